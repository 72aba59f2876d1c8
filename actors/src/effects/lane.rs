//! The actor that makes the calls to one destination.
//!
//! Invariant: an attempt begins only after its entry has been read and the gate has then passed
//! the log's end. So the commit that asked for the call is safe, and this system was still the
//! active one after it. The entry stays until the commit that queues the result, so a crash at any
//! point repeats the attempt, under the same key, and never the result.

use std::collections::BTreeMap;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use downey_config::Name;
use downey_runtime::record::Record;
use downey_runtime::supervision::{Child, Fault, Place};
use downey_runtime::{Key, UnitError};
use futures_util::FutureExt;
use futures_util::stream::{self, TryStreamExt};
use parking_lot::Mutex;
use tokio::sync::Semaphore;

use super::calls::{self, Pending};
use super::{Attempt, Attempted, Caller, await_entries, until_active};
use crate::Hub;

/// The most calls that are being made or waiting to be retried. The rest stay on disk.
const WINDOW: usize = 4096;
const FIRST_PAUSE: Duration = Duration::from_millis(200);
const LONGEST_PAUSE: Duration = Duration::from_secs(60);
const MAX_REASON_CHARS: usize = 500;

pub(super) struct Lane {
    name: Name,
    caller: Arc<dyn Caller>,
    /// For operators: how often each call in the window has failed, and the last reason.
    pub failures: Mutex<BTreeMap<Key, (u32, String)>>,
}

impl Lane {
    pub fn new(name: Name, caller: Arc<dyn Caller>) -> Self {
        Self { name, caller, failures: Mutex::default() }
    }
}

pub(super) fn child(hub: &Arc<Hub>, lane: &Arc<Lane>) -> Child {
    let (hub, lane) = (hub.clone(), lane.clone());
    Child::task(format!("calls {}", lane.name), Place::ReplaceableThread, move || {
        run(hub.clone(), lane.clone())
    })
}

async fn run(hub: Arc<Hub>, lane: Arc<Lane>) -> Result<(), Fault> {
    until_active(&hub).await?;
    let _duty = hub.duty(&format!("calls {}", lane.name)).await?;
    lane.failures.lock().clear();
    let (hub, queue) = (&*hub, calls::queue(lane.name));
    let slots = Semaphore::new(hub.settings.effects.concurrency.into());
    let batches = stream::try_unfold(queue.start(), |from| async move {
        let found = await_entries(hub, queue, &from).await?;
        let next = found.last().map_or(from, |(last, _)| last.successor());
        let keys: Vec<Result<Key, Fault>> = found.into_iter().map(|(key, _)| Ok(key)).collect();
        Ok::<_, Fault>(Some((stream::iter(keys), next)))
    });
    let see_through = |entry| see_through(hub, &lane, &slots, entry);
    batches.try_flatten().try_for_each_concurrent(WINDOW, see_through).await
}

/// Attempts one call until it has a result, or an operator has dropped it.
async fn see_through(hub: &Hub, lane: &Lane, slots: &Semaphore, entry: Key) -> Result<(), Fault> {
    for failures in 1.. {
        let slot = slots.acquire().await?;
        let Some(value) = hub.store.begin_without_blocking().get(&entry).await? else { break };
        let pending = Pending::from_value(&value)?;
        hub.store.gate().pass(hub.store.token()).await?;
        let attempted = attempt(hub, lane, &pending).await;
        let left = pending.deadline().since(hub.env().now());
        let outcome = match &attempted {
            Attempted::Retry(reason) if !left.is_zero() => {
                let reason = reason.chars().take(MAX_REASON_CHARS).collect();
                lane.failures.lock().insert(entry.clone(), (failures, reason));
                drop((slot, value, pending));
                tokio::time::sleep(pause(failures, hub.env().random()).min(left)).await;
                continue;
            }
            Attempted::Answered { status, body } => Ok((*status, &body[..])),
            Attempted::Retry(reason) | Attempted::Failed(reason) => {
                Err(&reason[..reason.floor_char_boundary(MAX_REASON_CHARS)])
            }
        };
        hub.store.room().await;
        let call = (lane.name, &entry);
        let conclude = |outcome| {
            hub.transact(async move |unit| calls::conclude(hub, unit, call, outcome).await)
        };
        let _ = match conclude(outcome).await {
            Err(UnitError::TooLarge { .. }) => {
                conclude(Err("the answer is larger than limits.unit_size")).await?
            }
            concluded => concluded?,
        };
        break;
    }
    lane.failures.lock().remove(&entry);
    Ok(())
}

async fn attempt(hub: &Hub, lane: &Lane, pending: &Pending) -> Attempted {
    let max_reply_bytes = hub.settings.limits.message_size.as_u64() as usize;
    let attempt =
        Attempt { call: &pending.call, key: &pending.key, max_reply_bytes, env: hub.env() };
    let attempt = AssertUnwindSafe(async { lane.caller.attempt(attempt).await }).catch_unwind();
    match tokio::time::timeout(pending.timeout(), attempt).await {
        Ok(Ok(Attempted::Answered { body, .. })) if body.len() > max_reply_bytes => {
            Attempted::Failed("the answer is larger than limits.message_size".into())
        }
        Ok(Ok(attempted)) => attempted,
        Ok(Err(_)) => Attempted::Retry("the caller panicked".into()),
        Err(_) => Attempted::Retry(format!("no answer came in {:?}", pending.timeout())),
    }
}

/// Doubles with each failure. Its second half is random, so that calls do not return in step.
fn pause(failures: u32, random: u64) -> Duration {
    let full = FIRST_PAUSE.saturating_mul(1 << (failures - 1).min(16)).min(LONGEST_PAUSE);
    full / 2 + full / 2 * (random % 1024) as u32 / 1024
}
