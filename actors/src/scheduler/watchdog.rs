//! Ends programs that take too long, and lock waits that do.
//!
//! It looks at the busy regions at each tick, and counts the ticks for which it finds a program at
//! the same message. So programs read no clock, and a pause of the whole process accuses nobody.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use downey_runtime::supervision::{Child, Fault, Place};

use super::post::Charge;
use super::{Kind, Post, Seat};
use crate::Hub;
use crate::abend::{Failure, code};
use crate::queue::Queue;

const TICK: Duration = Duration::from_millis(100);

type Replace = Arc<dyn Fn(u16) + Send + Sync>;

/// What was seen of a region at the last tick.
struct Sighting {
    /// An address, only to tell posts apart.
    post: usize,
    step: u64,
    spent: Duration,
}

/// The recipe for the watchdog. It calls `replace` for each region that needs a new thread.
pub fn watchdog(hub: &Arc<Hub>, replace: impl Fn(u16) + Send + Sync + 'static) -> Child {
    let (hub, replace) = (hub.clone(), Arc::new(replace) as Replace);
    Child::task("watchdog", Place::Shared, move || keep_watch(hub.clone(), replace.clone()))
}

async fn keep_watch(hub: Arc<Hub>, replace: Replace) -> Result<(), Fault> {
    let mut seen = BTreeMap::new();
    loop {
        tokio::time::sleep(TICK).await;
        let (seats, before) = (hub.seats.busy(), std::mem::take(&mut seen));
        if seats.is_empty() {
            hub.seats.engaged.notified().await;
        }
        for seat in seats {
            let (Some(post), queue) = (seat.post(), seat.running()) else { continue };
            let (address, mut failure) = (Arc::as_ptr(&post).addr(), None);
            let charge = post.revoke_if(&hub.store, |charge| {
                let same = |it: &&Sighting| (it.post, it.step) == (address, charge.step);
                let cost = if is_working(&hub, &post, charge) { TICK } else { Duration::ZERO };
                let spent = before.get(&seat.id).filter(same).map(|it| it.spent + cost);
                let spent = spent.unwrap_or_default();
                seen.insert(seat.id, Sighting { post: address, step: charge.step, spent });
                let limit = queue.as_ref().and_then(|queue| time_limit(&hub, &seat, queue, charge));
                failure = accusation(&post, limit.filter(|&limit| spent >= limit));
                failure.is_some()
            });
            if let (Some(charge), Some(failure)) = (charge, failure) {
                let eviction = Eviction { hub: hub.clone(), seat, post, replace: replace.clone() };
                // The dead letter may have to wait for a lock that the next stuck program holds.
                let end = async move {
                    if let Err(error) = eviction.report(queue, charge, failure).await {
                        tracing::warn!("the message of a stuck program will run again: {error}");
                    }
                };
                let name = format!("abend-{}", hub.env().random());
                hub.supervisor.adopt(crate::groups::REGIONS, name, end);
            }
        }
    }
}

/// Whether this tick is the program's own time. It also times the program's lock wait.
fn is_working(hub: &Hub, post: &Post, charge: &Charge) -> bool {
    let limit = Some(hub.settings.regions.lock_timeout).filter(|limit| !limit.is_zero());
    !post.idle.load(Ordering::Relaxed)
        && charge.unit.is_some_and(|unit| !hub.store.note_lock_wait(unit, TICK, limit))
        && !hub.store.is_behind()
}

fn time_limit(hub: &Hub, seat: &Seat, queue: &Arc<Queue>, charge: &Charge) -> Option<Duration> {
    let queue = charge.in_hand.last().map_or(queue, |work| hub.queue_of(queue, work.message()));
    let unit = Duration::from_millis(if queue.is_exclusive() { 10 } else { 1000 });
    let default = Some(hub.settings.regions.time_limit)
        .filter(|limit| !limit.is_zero() && !matches!(seat.kind, Kind::Batch(_)));
    queue.definition.time_limit_seconds.map(|count| unit * count.into()).or(default)
}

fn accusation(post: &Post, passed_limit: Option<Duration>) -> Option<Failure> {
    let (code, reason) = if post.doomed.load(Ordering::Relaxed) {
        (code::OPERATOR, "an operator ended the program".into())
    } else {
        let remedy = "mend it, or raise its PROCLIM time or regions.time_limit";
        (code::TIME_LIMIT, format!("the program took over {:?}; {remedy}", passed_limit?))
    };
    Some(Failure { code, reason, backtrace: String::new() })
}

/// Frees a revoked region's seat when it is dropped, so even if the report is cut short.
struct Eviction {
    hub: Arc<Hub>,
    seat: Arc<Seat>,
    post: Arc<Post>,
    replace: Replace,
}

impl Eviction {
    async fn report(
        self,
        queue: Option<Arc<Queue>>,
        mut charge: Charge,
        failure: Failure,
    ) -> Result<(), downey_runtime::UnitError> {
        let (hub, id) = (&self.hub, self.seat.id);
        let text = format!("U{:04} {}", failure.code, failure.reason);
        tracing::warn!("region {id} is given a new thread: {text}");
        if let Some(queue) = queue {
            hub.abend(&queue, id, charge.in_hand.pop(), failure).await?;
        }
        if let Kind::Batch(job) = &self.seat.kind {
            hub.end_job(&self.seat, job, Err(text));
        }
        Ok(())
    }
}

impl Drop for Eviction {
    fn drop(&mut self) {
        self.hub.seats.evict(&self.hub, &self.seat, &self.post);
        (self.replace)(self.seat.id);
    }
}
