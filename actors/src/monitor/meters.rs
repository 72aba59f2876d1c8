//! The counters that are always on.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use downey_config::Name;
use parking_lot::Mutex;

use super::stopwatch::Stopwatch;

/// The upper limits of the latency histogram's buckets. One more bucket takes the rest.
pub const LATENCY_LIMITS_MICROS: [u64; 16] = [
    50, 100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000, 250_000, 500_000,
    1_000_000, 2_500_000, 10_000_000,
];
const BUCKETS: usize = LATENCY_LIMITS_MICROS.len() + 1;

/// What has become of one code's messages. What each message writes comes first, and together.
#[derive(Default)]
#[repr(C)]
pub struct Counters {
    total_micros: AtomicU64,
    queue_micros: AtomicU64,
    /// How many commits came within each limit after arrival, and how many later still.
    buckets: [AtomicU64; BUCKETS],
    untimed: AtomicU64,
    lock_micros: AtomicU64,
    /// Messages that abended.
    pub abends: AtomicU64,
    /// Runs that were repeated after a deadlock.
    pub reruns: AtomicU64,
}

/// A reading of the [`Counters`] of one code or of many.
#[derive(Default, Clone, Copy)]
pub(crate) struct Totals {
    pub processed: u64,
    pub buckets: [u64; BUCKETS],
    pub total_micros: u64,
    pub queue_micros: u64,
    pub lock_micros: u64,
    pub abends: u64,
    pub reruns: u64,
}

impl Counters {
    #[inline]
    pub(crate) fn count(&self, total_micros: u64, queue_micros: u64, lock_micros: u64) {
        let bucket = LATENCY_LIMITS_MICROS.partition_point(|&limit| limit < total_micros);
        self.buckets[bucket].fetch_add(1, Relaxed);
        self.total_micros.fetch_add(total_micros, Relaxed);
        self.queue_micros.fetch_add(queue_micros, Relaxed);
        if lock_micros > 0 {
            self.lock_micros.fetch_add(lock_micros, Relaxed);
        }
    }

    pub(super) fn count_untimed(&self) {
        self.untimed.fetch_add(1, Relaxed);
    }

    /// How many messages were processed.
    pub fn processed(&self) -> u64 {
        self.buckets.iter().chain([&self.untimed]).map(|count| count.load(Relaxed)).sum()
    }
}

impl Totals {
    pub fn add(&mut self, counters: &Counters) {
        for (sum, bucket) in self.buckets.iter_mut().zip(&counters.buckets) {
            *sum += bucket.load(Relaxed);
        }
        self.processed += counters.processed();
        self.total_micros += counters.total_micros.load(Relaxed);
        self.queue_micros += counters.queue_micros.load(Relaxed);
        self.lock_micros += counters.lock_micros.load(Relaxed);
        self.abends += counters.abends.load(Relaxed);
        self.reruns += counters.reruns.load(Relaxed);
    }
}

/// One region's counters, on a cache line that no other region writes.
#[derive(Default)]
#[repr(align(64))]
pub(crate) struct RegionMeter {
    pub messages: AtomicU64,
    pub schedulings: AtomicU64,
    pub busy: Stopwatch,
    databases: Mutex<BTreeMap<Name, Arc<DatabaseMeter>>>,
}

/// One region's calls on one database.
#[derive(Default)]
#[repr(align(64))]
pub(super) struct DatabaseMeter {
    pub gets: AtomicU64,
    pub updates: AtomicU64,
    pub lock_waits: AtomicU64,
    pub lock_micros: AtomicU64,
    pub deadlocks: AtomicU64,
}

/// All regions' calls on a database.
#[derive(Default, Clone, Copy)]
pub(crate) struct DatabaseTotals {
    pub gets: u64,
    pub updates: u64,
    pub lock_waits: u64,
    pub lock_micros: u64,
    pub deadlocks: u64,
}

/// A meter for each region number that has had work. It outlives its region, so no sum ever falls.
#[derive(Default)]
pub(crate) struct Meters(Mutex<BTreeMap<u16, Arc<RegionMeter>>>);

impl RegionMeter {
    pub(super) fn database(&self, name: Name) -> Arc<DatabaseMeter> {
        self.databases.lock().entry(name).or_default().clone()
    }
}

impl Meters {
    pub fn region(&self, id: u16) -> Arc<RegionMeter> {
        self.0.lock().entry(id).or_default().clone()
    }

    pub fn databases(&self) -> BTreeMap<Name, DatabaseTotals> {
        let regions: Vec<_> = self.0.lock().values().cloned().collect();
        let mut totals = BTreeMap::<Name, DatabaseTotals>::new();
        for region in regions {
            for (name, meter) in region.databases.lock().iter() {
                let sum = totals.entry(*name).or_default();
                sum.gets += meter.gets.load(Relaxed);
                sum.updates += meter.updates.load(Relaxed);
                sum.lock_waits += meter.lock_waits.load(Relaxed);
                sum.lock_micros += meter.lock_micros.load(Relaxed);
                sum.deadlocks += meter.deadlocks.load(Relaxed);
            }
        }
        totals
    }
}
