//! Things to do at a time: deliver a postponed or delayed message, or forget an idempotency key.
//!
//! They are stored in the order of their times, so they take disk and not memory.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use downey_runtime::record::Record;
use downey_runtime::supervision::{Child, Fault, Place};
use downey_runtime::{Key, Mode, Order, Space, Timestamp, Unit, UnitError};
use downey_wire::http::Role;
use futures_util::future::try_join_all;
use tokio::sync::Notify;

use crate::Hub;
use crate::effects::delayed;
use crate::message::Message;
use crate::receipt::Receipt;

const BATCH: usize = 128;
/// The time of day can jump, so no sleep is longer than this.
const LONGEST_SLEEP: Duration = Duration::from_secs(10);

#[derive(bincode::Encode, bincode::Decode)]
pub(crate) enum Timer {
    Deliver(Message),
    ExpireReceipt(Box<[u8]>),
    /// The key of a [delayed](crate::effects::delayed) message.
    Release(Box<[u8]>),
}

impl Record for Timer {
    const KIND: &'static str = "timer";
    const VERSION: u8 = 1;
}

impl Timer {
    /// Stores the timer. After the commit, the caller must [note](Timers::note) its time.
    pub fn set(&self, unit: &mut Unit, due: Timestamp) -> Result<(), UnitError> {
        unit.put(&key_at(due, &unit.stamp()), self.to_value())
    }
}

/// The key of a timer, which `unique` tells from others of the same time.
pub(crate) fn key_at(due: Timestamp, unique: &[u8]) -> Key {
    Key::joined(&[&first_key_at(due), unique])
}

fn first_key_at(time: Timestamp) -> Key {
    Space::TIMERS.key(&[&time.0.to_be_bytes()])
}

fn time_of(key: &[u8]) -> Timestamp {
    Timestamp(key.get(4..).and_then(<[u8]>::first_chunk).copied().map_or(0, u64::from_be_bytes))
}

/// The way to the actor that runs the timers.
#[derive(Default)]
pub struct Timers {
    /// No stored timer is due before this, so a search need not wade through those that are gone.
    earliest: AtomicU64,
    lowered: Notify,
}

impl Timers {
    pub(crate) fn note(&self, due: Timestamp) {
        if self.earliest.fetch_min(due.0, Ordering::AcqRel) > due.0 {
            self.lowered.notify_one();
        }
    }

    /// The actor.
    pub fn child(hub: &Arc<Hub>) -> Child {
        let hub = hub.clone();
        Child::task("timers", Place::Shared, move || run(hub.clone()))
    }
}

async fn run(hub: Arc<Hub>) -> Result<(), Fault> {
    hub.presence.watch().wait_for(|status| status.role == Role::Active).await?;
    let (timers, duty) = (&hub.timers, hub.duty("timers").await?);
    timers.note(Timestamp(0));
    let mut searched = hub.env().now();
    loop {
        let (now, earliest) = (hub.env().now(), Timestamp(timers.earliest.load(Ordering::Acquire)));
        if earliest > now {
            let sleep = earliest.since(now).min(LONGEST_SLEEP);
            let _ = tokio::time::timeout(sleep, timers.lowered.notified()).await;
            // Other members do not tell of the timers that only forget keys.
            if duty.is_some() && now.since(searched) >= LONGEST_SLEEP {
                searched = now;
                timers.note(Timestamp(0));
            }
            continue;
        }
        let mut from =
            Some(first_key_at(Timestamp(timers.earliest.swap(u64::MAX, Ordering::AcqRel))));
        while let Some(start) = from {
            hub.store.room().await;
            let mut expired = Vec::new();
            let fire =
                async |unit: &mut Unit| fire_due(&hub, unit, &start, now, &mut expired).await;
            (from, _) = hub.transact(fire).await?;
            try_join_all(expired.iter().map(|(timer, key)| forget(&hub, timer, key, now))).await?;
        }
    }
}

/// In a plex each lock and read is a round trip, which units that run together share. One after
/// another, keys would be forgotten more slowly than regions make them.
async fn forget(hub: &Hub, timer: &Key, key: &[u8], now: Timestamp) -> Result<(), UnitError> {
    let forget = async |unit: &mut Unit| {
        Receipt::expire(unit, key, now).await?;
        unit.delete(timer)
    };
    hub.transact(forget).await.map(drop)
}

/// Fires one batch; gives the key to go on from if more may be due. In a plex it leaves the timers
/// of idempotency keys in `expired`.
async fn fire_due(
    hub: &Hub,
    unit: &mut Unit,
    from: &Key,
    now: Timestamp,
    expired: &mut Vec<(Key, Box<[u8]>)>,
) -> Result<Option<Key>, UnitError> {
    expired.clear();
    let timers = unit.range(from, &Space::TIMERS.end(), Order::Ascending, BATCH).await?;
    let mut bytes = 0;
    for (key, value) in &timers {
        if time_of(key) > now {
            hub.timers.note(time_of(key));
            return Ok(None);
        }
        if bytes > hub.settings.limits.unit_size.as_u64() / 4 {
            return Ok(Some(key.clone()));
        }
        bytes += value.len() as u64;
        let timer = match Timer::from_value(value)? {
            Timer::ExpireReceipt(receipt) if hub.store.plex().is_some() => {
                expired.push((key.clone(), receipt));
                continue;
            }
            timer => timer,
        };
        unit.lock(key, Mode::Exclusive).await?;
        unit.delete(key)?;
        match timer {
            Timer::Deliver(message) => hub.send(unit, &message)?,
            Timer::Release(entry) => {
                bytes += delayed::release(hub, unit, &entry[..].into()).await?
            }
            Timer::ExpireReceipt(key) => Receipt::expire(unit, &key, now).await?,
        }
    }
    Ok(timers.get(BATCH - 1).map(|(last, _)| last.successor()))
}
