//! The counters that `downey top` and the web console show. Two readings give the rates.

use std::cmp::Reverse;
use std::sync::atomic::Ordering::Relaxed;

use downey_config::Name;
use downey_wire::http::Status;
use serde::{Deserialize, Serialize};

use super::{LATENCY_LIMITS_MICROS, Totals};
use crate::Hub;
use crate::scheduler::Kind;

/// The most codes, and the most databases, in an overview.
const MAX_ROWS: usize = 200;

/// What `GET /v1/monitor` answers. Counts run from the start of the tree.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[allow(missing_docs, reason = "the names say it")]
pub struct Overview {
    pub status: Status,
    pub time_micros: u64,
    pub processed: u64,
    pub abends: u64,
    pub waiting: u64,
    pub dead_letters: u64,
    pub log_syncs: u64,
    pub log_bytes: u64,
    pub lock_waits: u64,
    pub deadlocks: u64,
    pub restarts: u64,
    pub latency_limits_micros: Vec<u64>,
    /// The commits in each bucket, and in one past the last limit.
    pub latency_counts: Vec<u64>,
    /// How many codes are defined.
    pub codes: usize,
    /// Those that need attention, and then the busiest.
    pub transactions: Vec<TransactionRow>,
    pub regions: Vec<RegionRow>,
    pub databases: Vec<DatabaseRow>,
}

/// One transaction code.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[allow(missing_docs, reason = "the names say it")]
pub struct TransactionRow {
    pub code: Name,
    pub program: Name,
    /// Whether a region, a job or a link may take its messages.
    pub is_schedulable: bool,
    pub waiting: u64,
    pub suspended: u64,
    pub dead_letters: u64,
    pub processed: u64,
    pub total_micros: u64,
    pub regions: u16,
}

/// One region.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[allow(missing_docs, reason = "the names say it")]
pub struct RegionRow {
    pub id: u16,
    /// `MPP`, `IFP` or `BMP`.
    pub kind: String,
    pub program: Option<Name>,
    pub messages: u64,
    pub busy_micros: u64,
}

/// One database that programs have called.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[allow(missing_docs, reason = "the names say it")]
pub struct DatabaseRow {
    pub name: Name,
    pub gets: u64,
    pub updates: u64,
    pub lock_waits: u64,
    pub lock_micros: u64,
    pub deadlocks: u64,
}

impl Hub {
    /// It reads every queue, so it belongs off the actors' thread.
    pub(crate) fn overview(&self) -> Overview {
        let (mut all, mut transactions) = (Totals::default(), Vec::new());
        for queue in self.queues.values() {
            let before = all;
            all.add(&queue.counters);
            let is_open_to_jobs = queue.program.definition.batch && queue.is_started();
            transactions.push(TransactionRow {
                code: queue.definition.code,
                program: queue.definition.program,
                is_schedulable: queue.is_schedulable() || queue.may_leave() || is_open_to_jobs,
                waiting: queue.waiting(),
                suspended: queue.suspended(),
                dead_letters: queue.dead_letters(),
                processed: all.processed - before.processed,
                total_micros: all.total_micros - before.total_micros,
                regions: queue.regions(),
            });
        }
        let (codes, store) = (transactions.len(), self.store.statistics());
        let waiting = transactions.iter().map(|row| row.waiting).sum();
        let dead_letters =
            transactions.iter().map(|row| row.dead_letters).sum::<u64>() + self.strays();
        transactions.sort_by_key(|row| {
            let is_stuck = row.suspended > 0 || row.waiting > 0 && !row.is_schedulable;
            Reverse((is_stuck, row.dead_letters > 0, row.processed + row.waiting))
        });
        transactions.truncate(MAX_ROWS);
        let now = self.env().now();
        let regions = self.seats.all().into_iter().map(|seat| {
            let running = seat.running().map(|queue| queue.definition.program);
            let (kind, program) = match &seat.kind {
                Kind::FastPath(group) => ("IFP", Some(group.definition.program)),
                Kind::Batch(job) => ("BMP", Some(job.request.program)),
                _ => ("MPP", running),
            };
            let meter = self.monitor.meters.region(seat.id);
            let (messages, busy_micros) = (meter.messages.load(Relaxed), meter.busy.micros(now));
            RegionRow { id: seat.id, kind: kind.into(), program, messages, busy_micros }
        });
        let mut databases: Vec<_> = (self.monitor.meters.databases().into_iter())
            .map(|(name, sum)| DatabaseRow {
                name,
                gets: sum.gets,
                updates: sum.updates,
                lock_waits: sum.lock_waits,
                lock_micros: sum.lock_micros,
                deadlocks: sum.deadlocks,
            })
            .collect();
        databases.sort_by_key(|row| Reverse(row.gets + row.updates));
        databases.truncate(MAX_ROWS);
        Overview {
            status: self.presence.status(),
            time_micros: now.0,
            processed: all.processed,
            abends: all.abends,
            waiting,
            dead_letters,
            log_syncs: store.log_syncs,
            log_bytes: store.log_bytes,
            lock_waits: store.lock_waits,
            deadlocks: store.deadlocks,
            restarts: self.supervisor.actors().iter().map(|actor| actor.restarts).sum(),
            latency_limits_micros: LATENCY_LIMITS_MICROS.into(),
            latency_counts: all.buckets.into(),
            codes,
            transactions,
            regions: regions.collect(),
            databases,
        }
    }
}
