//! Recovers some databases while the rest keep running.
//!
//! Their state is first rebuilt in a scratch store. What differs from the real store is then
//! changed through ordinary units of work, so the standby follows, and a later recovery that redoes
//! the log ends in the same state without knowing of this one.
//!
//! Invariant: from the first change to the last, the RECON bars the databases and names the
//! position until which they were whole. No copy expires meanwhile. So an interrupted recovery is
//! never used, and can be run again, to any time or to the state that it began to replace.

use std::time::Duration;

use downey_config::Name;
use downey_config::wording::joined;
use downey_dli::catalog;
use downey_runtime::journal::{Rebuild, Recovery};
use downey_runtime::{Core, Key, Mode, Order, Position, Space, Store, Timestamp, Unit, Value};
use tokio::time::{sleep, timeout};

use crate::plan::Goal;
use crate::recon::{Recon, Recovered};
use crate::system::{for_scratch, inputs, require_past};
use crate::{Error, Librarian, Result, blocking};

const PATIENCE: Duration = Duration::from_secs(30);
const BATCH: usize = 1024;
/// About how much one log record holds.
const PIECE_BYTES: usize = 4 << 20;

/// The entries of one space, less its prefix.
struct Cursor {
    unit: Unit,
    space: Space,
    unread_from: Key,
    /// In reverse order.
    batch: Vec<(Key, Value)>,
}

impl Cursor {
    fn new(store: &Store, space: Space) -> Self {
        Self { unit: store.begin(), space, unread_from: space.key(&[]), batch: Vec::new() }
    }

    async fn peek(&mut self) -> Result<Option<&[u8]>> {
        if self.batch.is_empty() {
            let end = self.space.end();
            let read = self.unit.range(&self.unread_from, &end, Order::Ascending, BATCH).await;
            self.batch = read.map_err(|cause| {
                Error(format!("RCV015 {cause}. Stop the system, and recover all of it with `downey db recover DIR`."))
            })?;
            self.unread_from = self.batch.last().map_or(end, |(last, _)| last.successor());
            self.batch.reverse();
            tokio::task::yield_now().await;
        }
        Ok(self.batch.last().map(|(key, _)| &key[4..]))
    }
}

/// The changes of a recovery, which are committed in pieces.
struct Mending<'l> {
    librarian: &'l Librarian,
    databases: &'l [Name],
    whole_until: Position,
    unit: Unit,
    bytes: usize,
    count: u64,
}

impl Mending<'_> {
    /// Makes the space `real` hold what `wanted` does in `scratch`.
    async fn mend(&mut self, real: Space, scratch: &Store, wanted: Space) -> Result<()> {
        let mut ours = Cursor::new(&self.librarian.store, real);
        let mut theirs = Cursor::new(scratch, wanted);
        loop {
            let order = match (ours.peek().await?, theirs.peek().await?) {
                (None, None) => return Ok(()),
                (Some(ours), Some(theirs)) => ours.cmp(theirs),
                (ours, theirs) => theirs.cmp(&ours),
            };
            let old = ours.batch.pop_if(|_| order.is_le());
            match (old, theirs.batch.pop_if(|_| order.is_ge())) {
                (Some((_, old)), Some((_, new))) if old == new => {}
                (_, Some((key, new))) => self.set(&real.key(&[&key[4..]]), Some(new)).await?,
                (Some((key, _)), None) => self.set(&key, None).await?,
                (None, None) => {}
            }
        }
    }

    async fn set(&mut self, key: &Key, value: Option<Value>) -> Result<()> {
        let most = PIECE_BYTES.min(self.librarian.settings.limits.unit_size.as_u64() as usize / 4);
        if self.bytes >= most {
            let (databases, until) = (self.databases, self.whole_until);
            let unit = std::mem::replace(&mut self.unit, self.librarian.store.begin());
            let mark = |recon: &mut Recon| {
                for &name in databases {
                    let flags = recon.flags_mut(name);
                    (flags.recovery_needed, flags.whole_until) = (true, Some(until));
                }
                Ok(())
            };
            self.librarian.commit_recon(unit, None, mark).await?;
            self.librarian.store.room().await;
            self.bytes = 0;
        }
        self.bytes += 64 + key.len() + value.as_ref().map_or(0, |value| value.len());
        self.count += 1;
        Ok(match value {
            Some(value) => self.unit.put(key, value),
            None => self.unit.delete(key),
        }?)
    }
}

impl Librarian {
    async fn goal(&self, names: &[Name], time: Option<Timestamp>, reapply: bool) -> Result<Goal> {
        require_past(self.env(), time)?;
        let recon = Recon::load(&self.store).await?;
        let databases = self.with_related(&recon, names);
        let whole_until = databases.iter().filter_map(|name| recon.flags(*name).whole_until).min();
        let limit = whole_until.unwrap_or(self.log_end());
        self.store.gate().pass(self.store.token()).await?;
        Ok(Goal { databases, time, limit: Some(limit), reapply })
    }

    /// The plan for recovering `names`.
    pub(crate) async fn plan(
        &self,
        names: &[Name],
        time: Option<Timestamp>,
        reapply: bool,
    ) -> Result<Vec<String>> {
        let (goal, origin) = (self.goal(names, time, reapply).await?, self.journal.origin().await?);
        let (env, settings, site) =
            (self.env().clone(), self.settings.clone(), self.journal.site().clone());
        let recon = Recon::load(&self.store).await?;
        blocking(self.env(), move |abandoned| {
            let mut inputs = inputs(&env, &settings, &site, origin)?;
            inputs.recon = recon;
            let plan = inputs.plan(&goal, abandoned)?;
            Ok(inputs.describe(&goal, &plan))
        })
        .await
    }

    /// Recovers `names` and all that they are related to. Gives the plan, and then the outcome.
    pub(crate) async fn recover(
        &self,
        names: &[Name],
        time: Option<Timestamp>,
        reapply: bool,
    ) -> Result<Vec<String>> {
        require_past(self.env(), time)?;
        let before = Recon::load(&self.store).await?;
        let databases = self.with_related(&before, names);
        let bar = |recon: &mut Recon| {
            databases.iter().for_each(|name| recon.flags_mut(*name).recovery_needed = true);
            Ok(())
        };
        self.change_recon(bar).await?;
        let outcome = self.recover_barred(&databases, time, reapply).await;
        let scratch = self.journal.site().data().join("scratch");
        let _ = self.env().disk().remove(&scratch);
        if outcome.is_err() {
            let restore = |recon: &mut Recon| {
                for &name in &databases {
                    let flags = recon.flags_mut(name);
                    flags.recovery_needed =
                        before.flags(name).recovery_needed || flags.whole_until.is_some();
                }
                Ok(())
            };
            self.change_recon(restore).await?;
        }
        outcome
    }

    async fn recover_barred(
        &self,
        databases: &[Name],
        time: Option<Timestamp>,
        reapply: bool,
    ) -> Result<Vec<String>> {
        let stored = databases.iter().filter_map(|name| self.dbds.get(name));
        let mut layouts = Vec::new();
        // The locks wait for units that no region runs, and keep out any that ignore the flags.
        let mut guard = self.store.begin();
        let quiet = async {
            while databases.iter().any(|name| self.host.is_in_use(*name)) {
                sleep(Duration::from_millis(5)).await;
            }
            for dbd in stored.filter(|dbd| dbd.is_stored()) {
                layouts.push(catalog::open(&self.store, dbd).await?);
            }
            for space in layouts.iter().flat_map(|layout| layout.spaces()) {
                guard.lock_range(&space.prefix(), &space.end(), Mode::Exclusive).await?;
            }
            Ok(())
        };
        timeout(PATIENCE, quiet).await.unwrap_or_else(|_| {
            Err(Error(format!(
                "RCV017 a program still uses {}. Nothing was changed. /DISPLAY ACTIVE shows it; let it end, or stop it.",
                joined(databases, ", ")
            )))
        })?;

        let (goal, origin) =
            (self.goal(databases, time, reapply).await?, self.journal.origin().await?);
        let (env, settings, site) =
            (self.env().clone(), self.settings.clone(), self.journal.site().clone());
        let (whole_until, recon) =
            (goal.limit.unwrap_or_default(), Recon::load(&self.store).await?);
        let rebuilt = blocking(self.env(), move |abandoned| {
            let (mut inputs, mut lines) = (inputs(&env, &settings, &site, origin)?, Vec::new());
            inputs.recon = recon;
            let mut settings = for_scratch(&settings);
            settings.log.archive = false;
            settings.store.cache_size.0 = settings.store.cache_size.0.min(32 << 20);
            let _ = env.disk().remove(&site.data().join("scratch"));
            // A new name each time, since the engine of an earlier attempt may not have closed yet.
            let path = site.data().join(format!("scratch/{:x}", env.random()));
            let mut rebuild = Rebuild::open(&env, &path, &settings)?;
            let plan =
                inputs.restore(&goal, &mut rebuild, abandoned, &mut |line| lines.push(line))?;
            let recovery = Recovery { carries_on_from: plan.target, ended_at: plan.end };
            let folder = rebuild.install(env.random(), plan.end + 1, recovery, Vec::new())?;
            Ok((Core::recover(&folder, &settings)?, folder, plan.target, lines))
        });
        let (core, _folder, to, mut lines) = rebuilt.await?;

        let scratch = core.store().clone();
        let unit = self.store.begin();
        let mut mending =
            Mending { librarian: self, databases, whole_until, unit, bytes: 0, count: 0 };
        let mend = async {
            let mut pairs = Vec::new();
            for real in &layouts {
                // This fits the earlier data to today's DBD, and builds any index that it lacked.
                let wanted = catalog::open(&scratch, real.dbd()).await?;
                if !real.has_keys_like(&wanted) {
                    return Err(Error(format!(
                        "RCV018 the segment types of {} were numbered differently at that time. Nothing \
                         was changed. Rehearse with --into, unload it there, and load it here.",
                        real.dbd().name
                    )));
                }
                pairs.extend(real.spaces().zip(wanted.spaces()));
            }
            for (real, wanted) in pairs {
                mending.mend(real, &scratch, wanted).await?;
            }
            Ok(())
        };
        core.run_while(mend).await.map_err(|fault| Error(fault.to_string()))??;

        let Mending { unit, count, .. } = mending;
        let finish = |recon: &mut Recon| {
            for &name in databases {
                let flags = recon.flags_mut(name);
                (flags.recovery_needed, flags.whole_until) = (false, None);
            }
            let (time, resumed_at) = (self.env().now(), self.log_end() + 1);
            recon.recoveries.push(Recovered { databases: databases.into(), time, to, resumed_at });
            Ok(())
        };
        self.commit_recon(unit, None, finish).await?;
        lines.push(format!(
            "Recovered {} to position {to}: {count} segments and index entries changed.",
            joined(databases, ", ")
        ));
        Ok(lines)
    }
}
