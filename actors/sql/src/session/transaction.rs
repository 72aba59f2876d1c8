//! Transactions, savepoints and two-phase commit, on the session's unit of work.
//!
//! The unit begins with the first statement that needs it, so `BEGIN` alone holds nothing.

use std::rc::Rc;
use std::time::Duration;

use downey_actors::prepared::{Provenance, SQL, UnitName};
use downey_runtime::{Decision, PrepareError, Savepoint, Timestamp, UnitError};

use super::Session;
use super::command::{Command, Control};
use super::execute::no_portal;
use super::settings::Settings;
use super::sign_on::{require_access, require_active, require_started};
use crate::error::{Error, Result, error, fail};
use crate::schema::{Database, find_psb};
use crate::translate::Plan;

const MAX_SAVEPOINTS: usize = 4096;
const MAX_PREPARED_NAME_BYTES: usize = 199;
/// How often, and how many times, a session looks whether an online change has ended.
const CHANGE_POLL: Duration = Duration::from_millis(10);
const CHANGE_POLLS: usize = 1000;

#[derive(Default, Clone, Copy, PartialEq)]
pub enum Block {
    /// The transaction ends with its batch of messages.
    #[default]
    Implicit,
    Open,
    /// Only its end, or a return to a savepoint, is taken.
    Failed,
}

#[derive(Default)]
pub struct Transaction {
    pub block: Block,
    pub began: Timestamp,
    read_only: Option<bool>,
    /// A savepoint that was made before the unit began has no mark in it.
    savepoints: Vec<(String, Option<Savepoint>)>,
    /// The settings that a commit leaves, if `SET LOCAL` has made the present ones differ.
    lasting_settings: Option<Settings>,
    /// The settings that a backout leaves, if any have been set.
    earlier_settings: Option<Settings>,
}

/// The system stopped between a record and its safety.
fn unless_unknown(error: UnitError) -> Error {
    match error {
        UnitError::Halted => unknown(),
        other => other.into(),
    }
}

fn unknown() -> Error {
    error!(OUTCOME_UNKNOWN, "the session ended before the outcome was safe; see pg_prepared_xacts")
}

impl Session<'_> {
    pub(super) fn require_usable(&self, command: &Command) -> Result<()> {
        use Control::{Commit, Prepare, RollBackTo, Rollback};
        let mends = matches!(
            command,
            Command::Control(Commit | Rollback | RollBackTo(_) | Prepare(_)) | Command::Empty
        );
        if self.transaction.block == Block::Failed && !mends {
            fail!(
                FAILED_TRANSACTION,
                "the transaction has failed, and takes no command until ROLLBACK"
            );
        }
        Ok(())
    }

    /// The tables, which follow changes to the definitions between transactions.
    pub(super) fn current_database(&mut self) -> Result<Rc<Database>> {
        let (hub, database) = (&self.work.hub, self.work.database());
        if self.work.is_open() {
            if !self.work.is_frozen() {
                self.work.require_current()?;
            }
            return Ok(database);
        }
        if database.is_changing(hub) {
            database.release();
            self.work.link.begin_statement(self.settings.statement_timeout);
            for _ in (0..CHANGE_POLLS).take_while(|_| database.is_changing(hub)) {
                self.work.link.sleep(CHANGE_POLL)?;
            }
        }
        if database.is_current(hub) {
            return Ok(database);
        }
        database.release();
        let name = database.psb.name;
        let psb = find_psb(hub, name)
            .ok_or_else(|| error!(NO_DATABASE, "PSB {name} has been deleted"))?;
        self.work.database.replace(Rc::new(Database::new(
            hub,
            psb,
            self.copybooks,
            database.edition + 1,
        )?));
        Ok(self.work.database())
    }

    /// Makes sure of a unit in which `plan` may run.
    pub(super) fn open(&mut self, plan: &Plan) -> Result<()> {
        let (work, hub) = (self.work, &self.work.hub);
        let read_only = *self.transaction.read_only.get_or_insert(self.settings.read_only);
        let changes = plan.change.is_some() || plan.holds;
        require_access(hub, &self.principal, work.database().psb.name, changes)?;
        if read_only && changes {
            fail!(READ_ONLY, "the transaction is read-only");
        }
        if !work.is_open() {
            require_active(hub)?;
            require_started(hub, work.database().psb.name)?;
            if plan.change.is_some() {
                work.link.wait(Duration::ZERO, hub.store.room())?;
            }
            // Its own statement must not wait for a decision that only it can make.
            (self.deciding, self.transaction.began) = (None, hub.env().now());
            match read_only && self.transaction.block == Block::Open {
                true => work.begin_frozen(),
                false => work.begin(None),
            }
        }
        if self.current_database()?.edition != plan.edition {
            fail!(
                SERIALIZATION,
                "the PSB or a database was changed meanwhile; run the statement again"
            );
        }
        let own = Some(self.settings.lock_timeout).filter(|limit| !limit.is_zero());
        work.lock_timeout.set(own.unwrap_or(hub.settings.regions.lock_timeout));
        Ok(())
    }

    /// Commits a transaction that no `BEGIN` started.
    pub(super) fn end_batch(&mut self) -> Result<()> {
        if self.transaction.block == Block::Implicit { self.commit() } else { Ok(()) }
    }

    fn commit(&mut self) -> Result<()> {
        self.portals.clear();
        self.transaction.block = Block::Implicit;
        self.work.commit()?;
        self.leave();
        Ok(())
    }

    /// Ends the transaction, and keeps what it has set.
    fn leave(&mut self) {
        if let Some(settings) = std::mem::take(&mut self.transaction).lasting_settings {
            self.settings = settings;
        }
    }

    pub(super) fn back_out(&mut self) {
        self.portals.clear();
        self.work.back_out();
        if let Some(settings) = std::mem::take(&mut self.transaction).earlier_settings {
            self.settings = settings;
        }
    }

    /// Follows an error. The locks go at once, unless a savepoint may yet save some of the work.
    pub(super) fn abort(&mut self, error: &Error) {
        if self.transaction.block == Block::Implicit {
            return self.back_out();
        }
        self.transaction.block = Block::Failed;
        if error.ends_unit() || self.transaction.savepoints.is_empty() {
            self.transaction.savepoints.clear();
            self.portals.clear();
            self.work.back_out();
        }
    }

    /// Gives the command's tag.
    pub(super) fn control(&mut self, control: &Control) -> Result<&'static str> {
        let block = self.transaction.block;
        let outside = || error!(NO_TRANSACTION, "there is no transaction in progress");
        match control {
            Control::Commit | Control::Rollback if block == Block::Implicit => {
                self.outbox.warn(&outside())?
            }
            Control::Savepoint(_)
            | Control::Release(_)
            | Control::RollBackTo(_)
            | Control::Prepare(_)
                if block == Block::Implicit =>
            {
                return Err(outside());
            }
            Control::Begin(_) if block == Block::Open => {
                self.outbox
                    .warn(&error!(IN_TRANSACTION, "there is a transaction in progress already"))?;
            }
            Control::Settle(..) | Control::DiscardAll
                if block == Block::Open || self.work.is_open() =>
            {
                fail!(
                    IN_TRANSACTION,
                    "this command cannot be part of a transaction; end that first"
                );
            }
            _ => {}
        }
        Ok(match control {
            Control::Begin(read_only) => {
                self.set_mode(*read_only)?;
                self.transaction.block = Block::Open;
                "BEGIN"
            }
            Control::SetTransaction(read_only) => self.set_mode(*read_only).map(|()| "SET")?,
            Control::Commit if block != Block::Failed => self.commit().map(|()| "COMMIT")?,
            Control::Prepare(name) if block != Block::Failed => {
                self.prepare(name).map(|()| "PREPARE TRANSACTION")?
            }
            Control::Commit | Control::Prepare(_) | Control::Rollback => {
                self.back_out();
                "ROLLBACK"
            }
            Control::Settle(name, decision) => self.settle(name, *decision)?,
            Control::Savepoint(name) => {
                if self.transaction.savepoints.len() == MAX_SAVEPOINTS
                    || name.len() > MAX_PREPARED_NAME_BYTES
                {
                    fail!(
                        LIMIT,
                        "a transaction may have {MAX_SAVEPOINTS} savepoints, with short names"
                    );
                }
                let mark = self.work.unit.borrow_mut().as_mut().map(|unit| unit.savepoint());
                self.transaction.savepoints.push((name.clone(), mark));
                "SAVEPOINT"
            }
            Control::Release(name) => {
                self.transaction.savepoints.truncate(self.savepoint(name)?);
                "RELEASE"
            }
            Control::RollBackTo(name) => {
                let at = self.savepoint(name)?;
                self.transaction.savepoints.truncate(at + 1);
                match (self.work.unit.borrow_mut().as_mut(), self.transaction.savepoints[at].1) {
                    (Some(unit), Some(mark)) => unit.roll_back_to(mark),
                    (Some(unit), None) => unit.roll_back(),
                    (None, _) => {}
                }
                self.transaction.block = Block::Open;
                "ROLLBACK"
            }
            Control::Set { name, value, local } => {
                self.set(name, value.as_deref(), *local).map(|()| "SET")?
            }
            Control::ResetAll | Control::DiscardAll => {
                (self.settings, self.transaction.lasting_settings) =
                    (self.first_settings.clone(), None);
                if *control == Control::ResetAll {
                    return Ok("RESET");
                }
                self.statements.retain(|name, _| name.is_empty());
                "DISCARD ALL"
            }
            Control::Close(None) => {
                self.portals.clear();
                "CLOSE CURSOR ALL"
            }
            Control::Close(Some(name)) => {
                self.portals.remove(name).map(|_| "CLOSE CURSOR").ok_or_else(|| no_portal(name))?
            }
            Control::Deallocate(None) => {
                self.statements.retain(|name, _| name.is_empty());
                "DEALLOCATE ALL"
            }
            Control::Deallocate(Some(name)) => {
                self.statement(name)?;
                self.statements.remove(name);
                "DEALLOCATE"
            }
            Control::Show(_) => "SHOW",
        })
    }

    fn set_mode(&mut self, read_only: Option<bool>) -> Result<()> {
        if read_only == Some(false) && self.work.is_frozen() {
            fail!(IN_TRANSACTION, "the transaction reads a snapshot, and stays read-only");
        }
        self.transaction.read_only = read_only.or(self.transaction.read_only);
        Ok(())
    }

    fn set(&mut self, name: &str, value: Option<&str>, local: bool) -> Result<()> {
        let (transaction, settings) = (&mut self.transaction, &mut self.settings);
        transaction.earlier_settings.get_or_insert_with(|| settings.clone());
        if local {
            transaction.lasting_settings.get_or_insert_with(|| settings.clone());
        } else if let Some(lasting) = &mut transaction.lasting_settings {
            lasting.set(name, value)?;
        }
        settings.set(name, value)
    }

    fn savepoint(&self, name: &str) -> Result<usize> {
        let found = self.transaction.savepoints.iter().rposition(|(own, _)| own == name);
        found.ok_or_else(|| {
            error!(
                NO_SAVEPOINT,
                "there is no savepoint {name:.64}; after a deadlock, only ROLLBACK is left"
            )
        })
    }

    /// Whether it works or not, the session's transaction has ended.
    fn prepare(&mut self, id: &str) -> Result<()> {
        let (work, hub) = (self.work, &self.work.hub);
        self.portals.clear();
        self.transaction.block = Block::Implicit;
        if id.len() > MAX_PREPARED_NAME_BYTES {
            fail!(
                BAD_VALUE,
                "a prepared transaction's name may have {MAX_PREPARED_NAME_BYTES} bytes"
            );
        }
        require_access(hub, &self.principal, work.database().psb.name, true)?;
        let unit = work.conclude()?.unwrap_or_else(|| hub.store.begin());
        let provenance = Provenance {
            psb: work.database().psb.name,
            user: self.settings.user.clone(),
            thread: 0,
        };
        let name = UnitName { coordinator: SQL, id: id.into() };
        let vote =
            work.link.wait_to_end(hub.prepare(unit, &name, &provenance)).map_err(|_| unknown())?;
        self.deciding = Some(vote.map_err(|why| match why {
            PrepareError::Unit(error) => unless_unknown(error),
            PrepareError::Duplicate => error!(DUPLICATE_OBJECT, "{why}"),
            _ => error!(OUT_OF_MEMORY, "{why}"),
        })?);
        self.leave();
        Ok(())
    }

    fn settle(&mut self, id: &str, decision: Decision) -> Result<&'static str> {
        let (link, hub) = (&self.work.link, &self.work.hub);
        require_active(hub)?;
        let name = UnitName { coordinator: SQL, id: id.into() };
        if !hub.is_administrator(&self.principal) {
            require_access(hub, &self.principal, self.work.database().psb.name, true)?;
            let units = link.wait_to_end(hub.in_doubt(Some(SQL)))??;
            if units.iter().any(|it| it.name == name && it.provenance.user != self.settings.user) {
                let why = "only its own user, or an administrator, settles a transaction";
                fail!(NOT_ALLOWED, "{}", hub.violation(&self.principal, why.into()));
            }
        }
        if !link
            .wait_to_end(hub.settle(&name, decision))
            .map_err(|_| unknown())?
            .map_err(unless_unknown)?
        {
            fail!(
                NO_OBJECT,
                "no transaction is prepared as \"{id:.200}\"; pg_prepared_xacts lists them"
            );
        }
        self.deciding = None;
        Ok(if decision == Decision::Commit { "COMMIT PREPARED" } else { "ROLLBACK PREPARED" })
    }
}
