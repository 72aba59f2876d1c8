//! Messages that programs have sent for later.
//!
//! Each stays on one stored queue until it is due, which counts it and gives it an id. An actor
//! follows that queue and sets a [timer](crate::timers) for each, in the commit that records how
//! far it has come. The timer claims the entry, so one that was dropped meanwhile does nothing.

use std::sync::Arc;

use downey_config::Name;
use downey_runtime::record::Record;
use downey_runtime::supervision::{Child, Fault, Place};
use downey_runtime::{Key, Mode, QueueId, Timestamp, Unit, UnitError};

use super::{NOTES, await_entries, kind, until_active};
use crate::Hub;
use crate::message::Message;
use crate::plex::Note;
use crate::timers::{Timer, key_at};

pub(crate) const QUEUE: QueueId = QueueId { kind: kind::DELAYED, name: Name::new("TIMERS") };
/// Late in the year 9999, the last that can be shown.
const LATEST: Timestamp = Timestamp(253_402_000_000_000_000);

/// A message, and when to deliver it.
#[derive(bincode::Encode, bincode::Decode)]
pub(crate) struct Delayed {
    pub due: Timestamp,
    pub message: Message,
}

impl Record for Delayed {
    const KIND: &'static str = "delayed message";
    const VERSION: u8 = 1;
}

/// The key of the actor's place in the queue.
#[derive(bincode::Encode, bincode::Decode)]
struct Progress(Vec<u8>);

impl Record for Progress {
    const KIND: &'static str = "timer position";
    const VERSION: u8 = 1;
}

/// Whether `effects.timers` messages wait already.
pub fn is_full(hub: &Hub) -> bool {
    hub.store.queue(QUEUE).depth() >= hub.settings.effects.timers
}

/// Has `message` queued at `due`, if `unit` commits.
pub fn add(unit: &mut Unit, due: Timestamp, message: Message) -> Result<(), UnitError> {
    unit.enqueue(QUEUE, Delayed { due: due.min(LATEST), message }.to_value())
}

/// Queues the message at `entry` for its destination, unless it has gone. Gives its size.
pub(crate) async fn release(hub: &Hub, unit: &mut Unit, entry: &Key) -> Result<u64, UnitError> {
    let Some(value) = unit.claim(entry).await? else { return Ok(0) };
    // It ages, and so expires, from now on.
    let message = Message { arrived: hub.env().now(), ..Delayed::from_value(&value)?.message };
    hub.send(unit, &message).map(|()| value.len() as u64)
}

/// Discards the message at `entry`. Says whether it was still there.
pub(crate) async fn discard(unit: &mut Unit, entry: &Key) -> Result<bool, UnitError> {
    let Some(value) = unit.claim(entry).await? else { return Ok(false) };
    let timer = key_at(Delayed::from_value(&value)?.due, entry);
    unit.lock(&timer, Mode::Exclusive).await?;
    unit.delete(&timer).map(|()| true)
}

pub(super) fn child(hub: &Arc<Hub>) -> Child {
    let hub = hub.clone();
    Child::task("delayed", Place::Shared, move || set_timers(hub.clone()))
}

async fn set_timers(hub: Arc<Hub>) -> Result<(), Fault> {
    until_active(&hub).await?;
    let _duty = hub.duty("delayed").await?;
    let progress = NOTES.key(&[b"timers"]);
    let mut from = match hub.store.begin_without_blocking().get(&progress).await? {
        Some(value) => Key::from(&Progress::from_value(&value)?.0[..]),
        None => QUEUE.start(),
    };
    loop {
        let found = await_entries(&hub, QUEUE, &from).await?;
        hub.store.room().await;
        let (mut unit, mut earliest) = (hub.store.begin_without_blocking(), Timestamp(u64::MAX));
        for (entry, value) in found {
            let due = Delayed::from_value(&value)?.due;
            unit.put(&key_at(due, &entry), Timer::Release(entry[..].into()).to_value())?;
            (from, earliest) = (entry.successor(), earliest.min(due));
        }
        unit.put(&progress, Progress(from.to_vec()).to_value())?;
        Note::tell(&mut unit, || Note::Timer(earliest))?;
        let _ = unit.commit()?;
        hub.timers.note(earliest);
    }
}
