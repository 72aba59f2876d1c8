//! The stored queues of outside calls that have no result yet.

use std::time::Duration;

use bincode::{Decode, Encode};
use downey_config::Name;
use downey_runtime::record::Record;
use downey_runtime::{Key, QueueId, Timestamp, Unit, UnitError};

use super::{Call, CallResult, kind};
use crate::Hub;
use crate::message::{Message, Origin, QueueKind, text_of};

/// A call that has no result yet.
#[derive(Encode, Decode)]
pub(crate) struct Pending {
    pub call: Call,
    pub key: String,
    pub reply_to: Name,
    origin: Origin,
    pub asked: Timestamp,
}

impl Record for Pending {
    const KIND: &'static str = "outside call";
    const VERSION: u8 = 1;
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
    origin: Origin,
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
    let value = Pending { call: call.clone(), key, reply_to, origin, asked }.to_value();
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
    let Pending { call, key, reply_to, origin, .. } = Pending::from_value(&value)?;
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
    unit.enqueue(QueueKind::Input.of(reply_to), message.to_value()).map(|()| true)
}

/// How often the call at `entry` has failed since its actor started, and why it last did.
pub(crate) fn failures(hub: &Hub, destination: Name, entry: &Key) -> (u32, String) {
    match hub.effects.lanes.get(&destination) {
        Some(lane) => lane.failures.lock().get(entry).cloned().unwrap_or_default(),
        None => (0, "this system has no such destination".into()),
    }
}
