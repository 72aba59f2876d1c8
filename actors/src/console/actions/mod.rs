//! What the commands do. The type-1 and type-2 forms of a command share one action.

pub(super) mod areas;
pub(super) mod coordinators;
pub(super) mod databases;
pub(super) mod dead_letters;
pub(super) mod definitions;
mod doctor;
pub(super) mod effects;
pub(super) mod general;
pub(super) mod hosts;
pub(super) mod inert;
pub(super) mod inspection;
pub(super) mod libraries;
mod link_definitions;
pub(super) mod links;
pub(super) mod lterms;
pub(super) mod nodes;
pub(super) mod odbm;
pub(super) mod partitions;
mod placement;
pub(super) mod plex;
pub(super) mod pools;
pub(super) mod programs;
pub(super) mod recovery;
pub(super) mod regions;
mod router;
pub(super) mod routing_codes;
pub(super) mod schedule;
pub(super) mod security;
pub(super) mod standby;
pub(super) mod subsystems;
pub(super) mod system;
pub(super) mod traces;
pub(super) mod transactions;

use downey_runtime::UnitError;
use serde_json::Value;

use super::call::Call;
use super::mistake::Mistake;
use super::report::Fields;
use crate::Hub;
use crate::switches::{Resource, Stopped};

/// A change to what is stopped.
#[derive(Debug, Clone, Copy)]
pub(super) struct Change {
    set: Stopped,
    clear: Stopped,
    /// Suspended messages return to their queue.
    release: bool,
}

impl Change {
    pub const SCHEDULE: Self = Self::new(Stopped::empty(), Stopped::SCHEDULING);
    pub const HOLD: Self = Self::new(Stopped::SCHEDULING, Stopped::empty());
    pub const LOCK: Self = Self::new(Stopped::LOCKED, Stopped::empty());
    pub const UNLOCK: Self = Self::new(Stopped::empty(), Stopped::LOCKED);

    const fn new(set: Stopped, clear: Stopped) -> Self {
        Self { set, clear, release: false }
    }

    /// What the `START`, `STOP` and `SET` of an `UPDATE` ask for. `started` is what starting a word
    /// clears.
    fn of_update(call: &Call, started: fn(&str) -> Stopped) -> Result<Self, Mistake> {
        let (start, stop) = (call.values("START"), call.values("STOP"));
        match (call.word("SET"), start.is_empty() && stop.is_empty()) {
            (Some(set), false) => {
                return Err(Mistake::new(set, "SET cannot be combined with START or STOP."));
            }
            (Some(_), true) if call.lists("SET.LOCK", "ON") => return Ok(Self::LOCK),
            (Some(_), true) => return Ok(Self::UNLOCK),
            (None, true) => {
                return Err(Mistake::not_among(&call.parsed.end, &["START", "STOP", "SET"]));
            }
            (None, false) => {}
        }
        let clear: Stopped = start.iter().map(|word| started(&word.text)).collect();
        let is_undone = |word: &str| clear.intersects(stop_of(word)) || call.lists("START", word);
        if let Some(word) = stop.iter().find(|word| is_undone(&word.text)) {
            return Err(Mistake::new(word, "The command's START undoes this STOP."));
        }
        let set = stop.iter().map(|word| stop_of(&word.text)).collect();
        Ok(Self { set, clear, release: call.lists("START", "SUSPEND") })
    }

    async fn apply(self, hub: &Hub, resource: Resource) -> Result<(), UnitError> {
        // A long list of names must leave room for the other actors of the thread.
        tokio::task::consume_budget().await;
        hub.switch(resource, self.set, self.clear).await
    }
}

/// The stop that a word in `STOP(...)` stands for.
fn stop_of(word: &str) -> Stopped {
    match word {
        "Q" => Stopped::INPUT,
        "SCHD" => Stopped::SCHEDULING,
        "ACCESS" => Stopped::ACCESS,
        "UPDATES" => Stopped::UPDATES,
        _ => Stopped::empty(),
    }
}

/// A column of a `QUERY`: the word in `SHOW` that asks for it, its name, and how to read it.
struct Column<T>(&'static str, &'static str, fn(&Hub, &T) -> Value);

/// A state: its word in `QUERY`, and whether a resource is in it.
struct Status<T>(&'static str, fn(&Hub, &T) -> bool);

const fn show_words<T, const N: usize>(columns: &[Column<T>; N]) -> [&'static str; N] {
    let (mut words, mut index) = ([""; N], 0);
    while index < N {
        words[index] = columns[index].0;
        index += 1;
    }
    words
}

const fn status_words<T, const N: usize>(statuses: &[Status<T>; N]) -> [&'static str; N] {
    let (mut words, mut index) = ([""; N], 0);
    while index < N {
        words[index] = statuses[index].0;
        index += 1;
    }
    words
}

/// The columns that `SHOW` asks for. Without it, a query has those that say whether all is well.
/// A type-1 display has them all.
fn fields<T>(call: &Call, columns: &[Column<T>], resource: &T) -> Fields {
    let all = call.lists("SHOW", "ALL") || !call.command().is_type_2();
    let usual = |word| !call.has("SHOW") && matches!(word, "QCNT" | "STATUS");
    let wanted = |word| all || usual(word) || call.lists("SHOW", word) || call.has(word);
    let columns = columns.iter().filter(|Column(word, ..)| wanted(*word));
    columns.map(|Column(_, name, read)| (*name, read(&call.hub, resource))).collect()
}

fn states<T>(hub: &Hub, statuses: &[Status<T>], resource: &T) -> Vec<&'static str> {
    statuses.iter().filter(|Status(_, holds)| holds(hub, resource)).map(|status| status.0).collect()
}

/// The words whose conditions hold.
fn words_for<const N: usize>(conditions: [(bool, &'static str); N]) -> Vec<&'static str> {
    conditions.into_iter().filter(|(holds, _)| *holds).map(|(_, word)| word).collect()
}
