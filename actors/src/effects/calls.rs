//! The stored queues of outside calls that have no result yet.

use std::time::Duration;

use bincode::{Decode, Encode};
use downey_config::Name;
use downey_runtime::record::Record;
use downey_runtime::{Key, QueueId, Timestamp, Unit, UnitError};

use super::{Call, CallResult, kind};
use crate::Hub;
use crate::message::{Message, Origin, QueueKind, Route, text_of};

/// A call that has no result yet.
#[derive(Encode, Decode)]
pub(crate) struct Pending {
    pub call: Call,
    pub key: String,
    pub reply_to: Name,
    origin: Origin,
    pub asked: Timestamp,
    /// That of the result, which says whether input from a link caused the call.
    route: Route,
}

impl Record for Pending {
    const KIND: &'static str = "outside call";
    const VERSION: u8 = 2;

    /// Version 1 had no route.
    fn migrate(version: u8, bytes: &[u8]) -> Option<Self> {
        let read = bincode::decode_from_slice(bytes, bincode::config::standard());
        let ((call, key, reply_to, origin, asked), _) = read.ok().filter(|_| version == 1)?;
        Some(Self { call, key, reply_to, origin, asked, route: Route::Nowhere })
    }
}

impl Pending {
    pub(super) fn timeout(&self) -> Duration {
        self.call.timeout
    }

    pub(super) fn deadline(&self) -> Timestamp {
        self.asked.plus(self.call.patience)
    }
}

/// Why a call was not taken.
#[derive(Debug)]
#[allow(missing_docs, reason = "the names say it")]
pub enum Refused {
    UnknownDestination,
    UnknownTransaction,
    Flawed,
    TooLarge,
    BacklogFull,
    Unit(UnitError),
}

pub(crate) fn queue(destination: Name) -> QueueId {
    QueueId { kind: kind::CALLS, name: destination }
}

/// The destinations that have calls pending, even those that this binary does not know.
pub(crate) fn queues(hub: &Hub) -> Vec<QueueId> {
    let mut filled = hub.store.filled_queues(kind::CALLS);
    filled.sort();
    filled.into_iter().map(|(name, _)| queue(name)).collect()
}

/// Has `call` made if `unit` commits, and its result queued for the transaction `reply_to`.
pub fn add(
    hub: &Hub,
    unit: &mut Unit,
    (destination, call, reply_to): (Name, &Call, Name),
    (origin, route): (Origin, Route),
) -> Result<(), Refused> {
    if !hub.effects.lanes.contains_key(&destination) {
        return Err(Refused::UnknownDestination);
    } else if !hub.queues.contains_key(&reply_to) {
        return Err(Refused::UnknownTransaction);
    } else if call.flaw().is_some() {
        return Err(Refused::Flawed);
    } else if hub.store.queue(queue(destination)).depth() >= hub.settings.effects.backlog {
        return Err(Refused::BacklogFull);
    }
    let asked = hub.env().now();
    let key = format!("{:016x}{:016x}", hub.env().random(), asked.0);
    let value = Pending { call: call.clone(), key, reply_to, origin, asked, route }.to_value();
    if value.len() as u64 > hub.settings.limits.message_size.as_u64() {
        return Err(Refused::TooLarge);
    }
    unit.enqueue(queue(destination), value).map_err(Refused::Unit)
}

/// Ends the call at `entry` and queues its result. Says whether it was still pending.
pub(crate) async fn conclude(
    hub: &Hub,
    unit: &mut Unit,
    (destination, entry): (Name, &Key),
    outcome: Result<(u16, &[u8]), &str>,
) -> Result<bool, UnitError> {
    let Some(value) = unit.claim(entry).await? else { return Ok(false) };
    let Pending { call, key, reply_to, origin, route, .. } = Pending::from_value(&value)?;
    let (status, body) = outcome.unwrap_or_default();
    let result = CallResult {
        destination: destination.to_string(),
        key,
        context: call.context,
        status,
        body: text_of(body),
        error: outcome.err().map(String::from),
    };
    let text = format!("{reply_to} {}", serde_json::json!(result));
    let message = Message::new(reply_to, [text].into_iter().collect(), origin, hub.env().now());
    let message = Message { route, ..message };
    unit.enqueue(QueueKind::Input.of(reply_to), message.to_value()).map(|()| true)
}

/// How often the call at `entry` has failed since its actor started, and why it last did.
pub(crate) fn failures(hub: &Hub, destination: Name, entry: &Key) -> (u32, String) {
    match hub.effects.lanes.get(&destination) {
        Some(lane) => lane.failures.lock().get(entry).cloned().unwrap_or_default(),
        None => (0, "this system has no such destination".into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_call_that_was_stored_with_no_route_is_read() {
        let origin = Origin { lterm: Name::new("DESK"), user: Some(Name::new("ANN")) };
        let stored = (1u8, Call::get("/rates"), "key", Name::new("PAID"), origin, Timestamp(7));
        let value = bincode::encode_to_vec(stored, bincode::config::standard()).unwrap();
        let read = Pending::from_value(&value).unwrap();
        assert_eq!((read.call, &*read.key), (Call::get("/rates"), "key"));
        assert_eq!((read.reply_to, read.origin), (Name::new("PAID"), origin));
        assert_eq!((read.asked, read.route), (Timestamp(7), Route::Nowhere));
    }
}
