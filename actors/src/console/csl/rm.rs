//! The resource manager, which keeps the schedule and carries it out.
//!
//! Invariant: each time that an entry is due, it fires at most once, whatever fails. Firing moves
//! the entry's time on, under its lock.
//!
//! | Entry   | That commit also has | So after a crash or takeover                              |
//! |---------|----------------------|-----------------------------------------------------------|
//! | input   | the message          | the message runs exactly once                             |
//! | command | a mark               | it is not repeated; a mark that is still there is reported |
//!
//! A command is several commits, and may end the system, so it cannot be part of that commit.

use std::sync::Arc;
use std::time::Duration;

use downey_config::Name;
use downey_runtime::record::Record;
use downey_runtime::supervision::{Child, Fault, Place};
use downey_runtime::{Key, Mode, Order, Space, Timestamp, Unit, UnitError};
use downey_wire::http::Role;

use super::authority::{Issuer, Source};
use super::sci::{Kind, Membership};
use super::timetable::Repeat;
use crate::Hub;
use crate::console::actions::general::prepare_input;
use crate::message::Route;

pub const MAX_ENTRIES: usize = 1000;
/// An entry that is later than this was missed.
const GRACE: Duration = Duration::from_secs(60);
/// The time of day can jump, so no sleep is longer than this.
const LONGEST_SLEEP: Duration = Duration::from_secs(10);
const WHILE_CLOSED: Duration = Duration::from_millis(100);

/// One entry of the schedule.
#[derive(Clone, bincode::Encode, bincode::Decode)]
pub struct Entry {
    pub text: String,
    /// The text is a command, and not a transaction's input.
    pub is_command: bool,
    /// Who made the entry.
    pub user: Option<String>,
    pub repeat: Repeat,
    pub next: Option<Timestamp>,
    pub skips_missed: bool,
    pub is_stopped: bool,
    pub runs: u64,
    pub last: Option<(Timestamp, Ending)>,
}

/// What came of a firing.
#[derive(Clone, PartialEq, bincode::Encode, bincode::Decode)]
pub enum Ending {
    Running,
    Done,
    Skipped,
    Failed(String),
}

impl Record for Entry {
    const KIND: &'static str = "entry of the schedule";
    const VERSION: u8 = 1;
}

impl Entry {
    fn due(&self) -> Option<Timestamp> {
        self.next.filter(|_| !self.is_stopped)
    }
}

fn key(name: Name) -> Key {
    Space::SCHEDULE.key(&[name.padded()])
}

async fn hold(unit: &mut Unit, name: Name) -> Result<Option<Entry>, UnitError> {
    unit.lock(&key(name), Mode::Exclusive).await?;
    unit.get(&key(name)).await?.map(|value| Entry::from_value(&value)).transpose()
}

/// Every entry, by name.
pub async fn entries(hub: &Hub) -> Result<Vec<(Name, Entry)>, UnitError> {
    let (from, to) = (Space::SCHEDULE.key(&[]), Space::SCHEDULE.end());
    let mut unit = hub.store.begin_without_blocking();
    let mut entries = Vec::new();
    for (key, value) in unit.range(&from, &to, Order::Ascending, MAX_ENTRIES).await? {
        if let Some(name) = Name::from_bytes(&key[from.len()..]) {
            entries.push((name, Entry::from_value(&value)?));
        }
    }
    Ok(entries)
}

/// Durably makes, changes or deletes an entry.
pub async fn edit(
    hub: &Hub,
    name: Name,
    change: impl Fn(Option<Entry>) -> Option<Entry>,
) -> Result<(), UnitError> {
    let store = async |unit: &mut Unit| match change(hold(unit, name).await?) {
        Some(entry) => unit.put(&key(name), entry.to_value()),
        None => unit.delete(&key(name)),
    };
    let ((), _) = hub.transact(store).await?;
    hub.csl.schedule_changed.notify_one();
    Ok(())
}

pub(super) fn child(hub: &Arc<Hub>) -> Child {
    let hub = hub.clone();
    Child::task("rm", Place::Shared, move || run(Membership::join(&hub, Kind::Rm), hub.clone()))
}

async fn run(_membership: Membership, hub: Arc<Hub>) -> Result<(), Fault> {
    hub.presence.watch().wait_for(|status| status.role == Role::Active).await?;
    let _duty = hub.duty("schedule").await?;
    loop {
        if !hub.presence.takes_input() {
            tokio::time::sleep(WHILE_CLOSED).await;
            continue;
        }
        match attend(&hub).await {
            Ok(None) => hub.csl.schedule_changed.notified().await,
            Ok(Some(pause)) => {
                let _ = tokio::time::timeout(pause, hub.csl.schedule_changed.notified()).await;
            }
            // The core is ending, and this tree with it.
            Err(UnitError::Halted | UnitError::NotActive) => tokio::time::sleep(WHILE_CLOSED).await,
            Err(error) => return Err(error.into()),
        }
    }
}

/// Fires what is due, in the order of its times. Gives how long to sleep; none if nothing is to come.
async fn attend(hub: &Hub) -> Result<Option<Duration>, UnitError> {
    let mut entries = entries(hub).await?;
    for (name, entry) in &entries {
        if matches!(entry.last, Some((_, Ending::Running))) {
            let why = "the system stopped while it ran, so it may be only partly done";
            conclude(hub, *name, Ending::Failed(why.into())).await?;
        }
    }
    entries.retain(|(_, entry)| entry.due().is_some());
    entries.sort_by_key(|(_, entry)| entry.due());
    let Some(first) = entries.first().and_then(|(_, entry)| entry.due()) else { return Ok(None) };
    let now = hub.env().now();
    for (name, _) in entries.iter().take_while(|(_, entry)| entry.due() <= Some(now)) {
        if hub.presence.takes_input() {
            hub.store.room().await;
            fire(hub, *name).await?;
        }
    }
    Ok(Some(first.since(now).min(LONGEST_SLEEP)))
}

async fn fire(hub: &Hub, name: Name) -> Result<(), UnitError> {
    let advance = async |unit: &mut Unit| {
        let Some(mut entry) = hold(unit, name).await? else { return Ok(None) };
        let now = hub.env().now();
        let Some(due) = entry.due().filter(|due| *due <= now) else { return Ok(None) };
        let ending = if entry.skips_missed && now.since(due) > GRACE {
            Ending::Skipped
        } else if entry.is_command {
            Ending::Running
        } else {
            match prepare_input(hub, &entry.text, entry.user.as_deref(), Route::Nowhere).await {
                Ok(message) => hub.send(unit, &message).map(|()| Ending::Done)?,
                Err(refusal) => Ending::Failed(refusal.to_string()),
            }
        };
        let is_news = entry.last.as_ref().is_none_or(|(_, earlier)| *earlier != ending);
        entry.runs += u64::from(ending != Ending::Skipped);
        (entry.next, entry.last) = (entry.repeat.next(due, now), Some((now, ending)));
        unit.put(&key(name), entry.to_value()).map(|()| Some((entry, is_news)))
    };
    let (Some((entry, is_news)), token) = hub.transact(advance).await? else { return Ok(()) };
    match entry.last {
        Some((_, Ending::Running)) => {
            hub.store.gate().pass(token).await.map_err(|_| UnitError::Halted)?;
            let issuer = Issuer::new(Source::Schedule(name), entry.user);
            let ending = match hub.command_from(issuer, entry.text).await {
                Ok(reply) if reply.rc == 0 => Ending::Done,
                Ok(reply) => Ending::Failed(crate::console::report::gist(&reply)),
                Err(refusal) => Ending::Failed(refusal.to_string()),
            };
            conclude(hub, name, ending).await
        }
        Some((_, Ending::Failed(why))) if is_news => report_failure(hub, name, &why),
        _ => Ok(()),
    }
}

/// Replaces the mark of a command with its ending.
async fn conclude(hub: &Hub, name: Name, ending: Ending) -> Result<(), UnitError> {
    let mark = |mut entry: Entry| {
        if let Some((_, last @ Ending::Running)) = &mut entry.last {
            *last = ending.clone();
        }
        entry
    };
    edit(hub, name, |entry| entry.map(mark)).await?;
    if let Ending::Failed(why) = &ending { report_failure(hub, name, why) } else { Ok(()) }
}

fn report_failure(hub: &Hub, name: Name, why: &str) -> Result<(), UnitError> {
    hub.tell_master(format!("CMD023 the schedule's entry {name} failed: {why}"))
}
