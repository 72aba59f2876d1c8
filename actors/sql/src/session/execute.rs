//! Plans and runs a command, and sends its rows as they come.
//!
//! A query that is a whole transaction starts with locks, which is cheapest for a few rows. If it
//! turns out to be long, it starts again on a snapshot before it has sent anything, so that no
//! update waits for a report or for a slow client.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::rc::Rc;

use pgwire::messages::extendedquery::PortalSuspended;
use pgwire::messages::response::{CommandComplete, EmptyQueryResponse};
use rusqlite::Row;
use rusqlite::types::{Value, ValueRef};

use super::allowance::Charge;
use super::command::{Command, Control};
use super::transaction::Block;
use super::{MAX_NAMED, Session};
use crate::catalog::time_text;
use crate::dli::{Change, Verb};
use crate::engine::Running;
use crate::error::{Error, Result, error, fail, state};
use crate::translate::{Output, Plan, Slot, Sql, Surroundings, translate};
use crate::types::{Type, UNMODIFIED};

/// The DL/I calls after which a query turns to a snapshot.
const LOCKING_CALLS: u32 = 512;
/// How often a statement that is a whole transaction is run again after a deadlock.
const RERUNS: u32 = 16;

pub struct Prepared {
    pub command: Command,
    /// The types that the client gave its parameters.
    pub oids: Vec<u32>,
    pub plan: RefCell<Option<Rc<Plan>>>,
    /// For the text that it came from.
    pub _charge: Rc<Charge>,
}

/// A command with its parameters.
pub struct Portal<'a> {
    prepared: Rc<Prepared>,
    pub plan: Option<Rc<Plan>>,
    pub values: Vec<Value>,
    pub formats: Vec<i16>,
    /// Whether `DECLARE` made it.
    is_cursor: bool,
    progress: Progress<'a>,
    /// For its name and its values, once it is kept.
    charge: Option<Charge>,
}

enum Progress<'a> {
    Fresh,
    Reading(Running<'a>),
    /// What `RETURNING` gave, and how many rows were changed.
    Changed(VecDeque<Vec<Value>>, u64),
}

impl Portal<'_> {
    /// The type of each parameter, and the object id by which its client knows that.
    pub fn parameters(&self) -> Vec<(Type, u32)> {
        let declared = |at: usize| {
            self.prepared.oids.get(at).copied().filter(|&oid| Type::of_oid(oid) != Type::Unknown)
        };
        let types = self.plan.iter().flat_map(|plan| plan.parameters.iter().enumerate());
        types.map(|(at, &type_)| (type_, declared(at).unwrap_or(type_.oid()))).collect()
    }
}

pub fn no_portal(name: &str) -> Error {
    error!(NO_CURSOR, "there is no cursor or portal \"{name:.64}\"; each ends with its transaction")
}

fn owned(row: &Row) -> Result<Vec<Value>> {
    (0..row.as_ref().column_count()).map(|at| Ok(row.get(at)?)).collect()
}

fn weight(row: &[Value]) -> u64 {
    let bytes = |value: &Value| ValueRef::from(value).as_bytes().map_or(0, <[u8]>::len);
    row.iter().map(|value| (size_of::<Value>() + bytes(value)) as u64).sum()
}

impl<'a> Session<'a> {
    /// A portal with no values yet. The command is planned, unless its plan still holds.
    pub(super) fn portal(&mut self, prepared: Rc<Prepared>) -> Result<Portal<'a>> {
        let (values, formats) = Default::default();
        let mut portal = Portal {
            prepared,
            plan: None,
            values,
            formats,
            is_cursor: false,
            progress: Progress::Fresh,
            charge: None,
        };
        self.require_usable(&portal.prepared.command)?;
        let (Command::Sql(statement) | Command::Declare(_, statement)) = &portal.prepared.command
        else {
            return Ok(portal);
        };
        let (database, earlier) = (self.current_database()?, portal.prepared.plan.borrow().clone());
        if let Some(plan) = earlier.as_ref().filter(|plan| plan.edition == database.edition) {
            portal.plan = Some(plan.clone());
            return Ok(portal);
        }
        let search_path = &self.settings.search_path(&database);
        let declared = || portal.prepared.oids.iter().copied().map(Type::of_oid).collect();
        let parameters = earlier.as_ref().map_or_else(declared, |plan| plan.parameters.clone());
        let surroundings = Surroundings { database: &database, engine: self.engine, search_path };
        let plan = Rc::new(translate(statement, parameters, &surroundings)?);
        if earlier.is_some_and(|earlier| earlier.outputs != plan.outputs) {
            fail!(
                UNSUPPORTED,
                "cached plan must not change result type; prepare the statement again"
            );
        }
        portal.prepared.plan.replace(Some(plan.clone()));
        portal.plan = Some(plan);
        Ok(portal)
    }

    pub(super) fn keep_portal(&mut self, name: String, mut portal: Portal<'a>) -> Result<()> {
        if !name.is_empty() && self.portals.contains_key(&name) {
            fail!(DUPLICATE_CURSOR, "a cursor or portal is called {name:.64} already");
        } else if self.portals.len() >= MAX_NAMED {
            fail!(LIMIT, "a transaction may have {MAX_NAMED} cursors and portals; close some");
        }
        let bytes = name.len() + weight(&portal.values) as usize + size_of_val(&portal.formats[..]);
        portal.charge.replace(self.allowance.charge(bytes)?);
        self.portals.insert(name, portal);
        Ok(())
    }

    /// None if it gives no rows.
    pub(super) fn outputs(&self, portal: &Portal) -> Result<Option<Vec<Output>>> {
        Ok(match &portal.prepared.command {
            Command::Declare(..) if !portal.is_cursor => None,
            Command::Fetch(name, _) => {
                self.portals.get(name).and_then(|it| it.plan.as_ref()?.outputs.clone())
            }
            Command::Control(Control::Show(name)) => {
                self.settings.get(name)?;
                Some(vec![Output { name: name.clone(), type_: Type::Text, modifier: UNMODIFIED }])
            }
            _ => portal.plan.as_ref().and_then(|plan| plan.outputs.clone()),
        })
    }

    pub(super) fn execute_portal(&mut self, name: &str, most: Option<u64>) -> Result<()> {
        let (name, mut portal) = self.portals.remove_entry(name).ok_or_else(|| no_portal(name))?;
        self.execute(&mut portal, most, most.is_none() && self.work.link.is_sync_next())?;
        if portal.plan.is_some() && self.work.is_open() {
            self.portals.insert(name, portal);
        }
        Ok(())
    }

    /// Runs a command, or goes on with it, for at most so many rows. `is_last` says that its batch
    /// ends with it.
    pub(super) fn execute(
        &mut self,
        portal: &mut Portal<'a>,
        most: Option<u64>,
        is_last: bool,
    ) -> Result<()> {
        let prepared = portal.prepared.clone();
        self.require_usable(&prepared.command)?;
        self.work.link.begin_statement(self.settings.statement_timeout);
        self.enrolled.count_statement();
        let tag = match (&prepared.command, portal.plan.clone()) {
            (Command::Control(Control::Show(name)), _) => {
                let (outputs, value) =
                    (self.outputs(portal)?.unwrap_or_default(), self.settings.get(name)?);
                self.outbox.row(&outputs, &portal.formats, |_| value.into())?;
                "SHOW".into()
            }
            (Command::Control(control), _) => self.control(control)?.into(),
            (Command::Declare(name, _), Some(plan)) if !portal.is_cursor => {
                if self.transaction.block == Block::Implicit {
                    fail!(NO_TRANSACTION, "a cursor needs a transaction; enter BEGIN first");
                }
                let (values, prepared) = (std::mem::take(&mut portal.values), prepared.clone());
                let progress = Progress::Fresh;
                let cursor = Portal {
                    prepared,
                    plan: Some(plan),
                    values,
                    formats: Vec::new(),
                    is_cursor: true,
                    progress,
                    charge: None,
                };
                self.keep_portal(name.clone(), cursor)?;
                "DECLARE CURSOR".into()
            }
            (Command::Fetch(name, count), _) => {
                let found = self
                    .portals
                    .remove_entry(name)
                    .and_then(|(name, it)| Some((name, it.plan.clone()?, it)));
                let (name, plan, mut cursor) = found.ok_or_else(|| no_portal(name))?;
                cursor.formats.clone_from(&portal.formats);
                let sent = self.run(&mut cursor, &plan, *count)?;
                self.portals.insert(name, cursor);
                format!("FETCH {sent}")
            }
            (_, Some(plan)) => {
                let is_whole =
                    is_last && self.transaction.block == Block::Implicit && !self.work.is_open();
                let sent = match is_whole {
                    true => self.run_whole(portal, &plan)?,
                    false => self.run(portal, &plan, most.unwrap_or(u64::MAX))?,
                };
                match (&portal.progress, plan.change.as_ref().map(|change| change.verb)) {
                    (Progress::Changed(left, _), _) if !left.is_empty() => {
                        return self.outbox.say(PortalSuspended::new());
                    }
                    (Progress::Changed(_, count), Some(Verb::Update)) => format!("UPDATE {count}"),
                    (Progress::Changed(_, count), Some(Verb::Delete)) => format!("DELETE {count}"),
                    (Progress::Changed(_, count), _) => format!("INSERT 0 {count}"),
                    _ if Some(sent) == most => return self.outbox.say(PortalSuspended::new()),
                    _ => format!("SELECT {sent}"),
                }
            }
            (_, None) => return self.outbox.say(EmptyQueryResponse::new()),
        };
        // A client must not hear that its last statement worked if the commit then fails.
        if is_last {
            self.end_batch()?;
        }
        self.outbox.say(CommandComplete::new(tag))
    }

    /// Runs a statement that is a whole transaction. It can start again, since nothing is sent
    /// while it might have to.
    fn run_whole(&mut self, portal: &mut Portal<'a>, plan: &Plan) -> Result<u64> {
        let (start, mut reruns) = (self.outbox.bytes.len(), 0);
        let only_reads = plan.change.is_none() && !plan.holds;
        self.open(plan)?;
        loop {
            let can_turn = only_reads && !self.work.is_frozen();
            self.work.allowance.set(can_turn.then_some(LOCKING_CALLS));
            let outcome = self.run(portal, plan, u64::MAX);
            self.work.allowance.set(None);
            let state = outcome.as_ref().err().map(|error| error.state);
            let is_victim = state == Some(state::DEADLOCK)
                && (can_turn || matches!(portal.progress, Progress::Fresh));
            if state != Some(state::WANTS_SNAPSHOT) && !(is_victim && reruns < RERUNS) {
                return outcome;
            }
            (portal.progress, reruns) = (Progress::Fresh, reruns + 1);
            self.outbox.bytes.truncate(start);
            match only_reads {
                true => self.work.begin_frozen(),
                false => self.work.begin(self.work.back_out()),
            }
            self.work.require_current()?;
        }
    }

    /// Gives the number of rows that it sent.
    fn run(&mut self, portal: &mut Portal<'a>, plan: &Plan, most: u64) -> Result<u64> {
        self.open(plan)?;
        if matches!(portal.progress, Progress::Fresh) {
            let running = self.start(&plan.query, &portal.values, |_| Ok(Value::Null))?;
            portal.progress = match &plan.change {
                Some(change) => self.change(running, change, plan, &portal.values)?,
                None => Progress::Reading(running),
            };
        }
        let (outputs, formats) = (plan.outputs.as_deref().unwrap_or_default(), &portal.formats);
        for sent in 0..most {
            let row = match &mut portal.progress {
                Progress::Reading(running) => running.step(|row| {
                    self.outbox
                        .row(outputs, formats, |at| row.get_ref(at).unwrap_or(ValueRef::Null))
                })?,
                Progress::Changed(rows, _) => rows
                    .pop_front()
                    .map(|row| self.outbox.row(outputs, formats, |at| (&row[at]).into()))
                    .transpose()?,
                Progress::Fresh => None,
            };
            if row.is_none() {
                return Ok(sent);
            } else if self.outbox.is_full() {
                if self.work.allowance.get().is_some() {
                    fail!(WANTS_SNAPSHOT, "the query gives many rows");
                }
                self.outbox.flush()?;
            }
        }
        Ok(most)
    }

    fn start(
        &self,
        sql: &Sql,
        parameters: &[Value],
        column: impl Fn(usize) -> Result<Value>,
    ) -> Result<Running<'a>> {
        let values = sql.slots.iter().map(|slot| match slot {
            Slot::Parameter(at) => Ok(parameters.get(*at).cloned().unwrap_or(Value::Null)),
            Slot::Value(value) => Ok(value.clone()),
            Slot::Column(at) => column(*at),
            Slot::Setting(name) => Ok(self.settings.get(name)?.to_owned().into()),
            Slot::Now => Ok(time_text(self.transaction.began).into()),
            Slot::SessionNumber => Ok(self.enrolled.number.into()),
        });
        self.engine.start(&sql.text, values)
    }

    fn change(
        &self,
        mut finding: Running,
        change: &Change,
        plan: &Plan,
        parameters: &[Value],
    ) -> Result<Progress<'a>> {
        let mut room = self.work.hub.settings.limits.unit_size.as_u64();
        let mut keep = |row: Vec<Value>| {
            let left = room.checked_sub(weight(&row));
            room = left.ok_or_else(|| {
                error!(LIMIT, "the statement's rows pass limits.unit_size; change fewer at a time")
            })?;
            Ok::<_, Error>(row)
        };
        let (mut rows, mut returned) = (Vec::new(), VecDeque::new());
        while let Some(row) = finding.step(owned)? {
            rows.push(keep(row)?);
        }
        drop(finding);
        let count = change.apply(self.work, rows, |key, data| {
            if let Some(returning) = &plan.returning {
                let mut running = self
                    .start(returning, parameters, |at| change.table.columns[at].read(key, data))?;
                returned.extend(running.step(owned)?.map(&mut keep).transpose()?);
            }
            Ok(())
        })?;
        Ok(Progress::Changed(returned, count))
    }
}
