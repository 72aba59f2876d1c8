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
#[derive(Default)]
struct Sighting {
    /// An address, only to tell posts apart.
    post: usize,
    step: u64,
    /// The program's own time at this message, and the part of that on a processor.
    spent: Duration,
    computed: Duration,
    reading: Option<Duration>,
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
                let sighting = match before.get(&seat.id).filter(same) {
                    Some(earlier) => earlier.after(cost, &post),
                    None => Sighting { post: address, step: charge.step, ..Sighting::default() },
                };
                let overrun =
                    queue.as_ref().and_then(|it| sighting.overrun(&hub, &seat, it, charge));
                seen.insert(seat.id, sighting);
                failure = accusation(&post, overrun);
                failure.is_some()
            });
            if let (Some(charge), Some(failure)) = (charge, failure) {
                hub.monitor.meters.region(seat.id).busy.interrupt(hub.env().now());
                let eviction = Eviction { hub: hub.clone(), seat, post, replace: replace.clone() };
                // The dead letter may have to wait for a lock that the next stuck program holds.
                let end = async move {
                    if let Err(error) = eviction.report(queue, charge, failure).await {
                        tracing::warn!("the message of a stuck program will run again: {error}");
                    }
                };
                let name = format!("abend-{}", hub.env().random());
                hub.supervisor.adopt(crate::groups::REGIONS, name, Box::pin(end));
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

impl Sighting {
    /// The next one at the same message. Where there is no processor clock, all time counts.
    fn after(&self, cost: Duration, post: &Post) -> Self {
        let child = Some(post.child.load(Ordering::Relaxed)).filter(|&id| id != 0);
        let reading = post.clock.filter(|_| !cost.is_zero()).and_then(|clock| clock.read(child));
        let computed = match (self.reading, reading) {
            (Some(earlier), Some(now)) => now.saturating_sub(earlier),
            (None, Some(_)) => Duration::ZERO,
            (_, None) => cost,
        };
        Self { spent: self.spent + cost, computed: self.computed + computed, reading, ..*self }
    }

    /// The limit that the program has passed, and how to raise that. `PROCLIM` bounds its processor
    /// time. The setting bounds its elapsed time, but never below `PROCLIM`, since a program that
    /// blocks uses no processor and still has its locks.
    fn overrun(
        &self,
        hub: &Hub,
        seat: &Seat,
        queue: &Arc<Queue>,
        charge: &Charge,
    ) -> Option<String> {
        let queue = charge.in_hand.last().map_or(queue, |work| hub.queue_of(queue, work.message()));
        let unit = Duration::from_millis(if queue.is_exclusive() { 10 } else { 1000 });
        let own = queue.definition.time_limit_seconds.map(|count| unit * count.into());
        if let Some(limit) = own.filter(|&limit| self.computed >= limit) {
            return Some(format!(
                "{limit:?} of processor time; mend it, or raise its PROCLIM time"
            ));
        }
        let limit = Some(hub.settings.regions.time_limit)
            .filter(|limit| !limit.is_zero() && !matches!(seat.kind, Kind::Batch(_)))?
            .max(own.unwrap_or_default());
        (self.spent >= limit).then(|| format!("{limit:?}; mend it, or raise regions.time_limit"))
    }
}

fn accusation(post: &Post, overrun: Option<String>) -> Option<Failure> {
    let (code, reason) = if post.doomed.load(Ordering::Relaxed) {
        (code::OPERATOR, "an operator ended the program".into())
    } else {
        (code::TIME_LIMIT, format!("the program took over {}", overrun?))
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
