//! Counters, and their rendering as Prometheus text.

use std::fmt::{Display, Write};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use downey_wire::http::Role;

use crate::Hub;
use crate::queue::Queue;

const BUCKET_LIMITS_MICROS: [u64; 10] =
    [100, 250, 1_000, 2_500, 10_000, 25_000, 100_000, 250_000, 1_000_000, 10_000_000];

/// What has become of one code's messages.
#[derive(Default)]
pub struct Counters {
    /// Messages that abended.
    pub abends: AtomicU64,
    /// Runs that were repeated after a deadlock.
    pub reruns: AtomicU64,
    /// How many commits came within each limit after arrival, and how many later still.
    buckets: [AtomicU64; BUCKET_LIMITS_MICROS.len() + 1],
    total_micros: AtomicU64,
}

impl Counters {
    /// Counts a message that was processed, `latency` after it arrived.
    pub fn processed_after(&self, latency: Duration) {
        let micros = latency.as_micros() as u64;
        self.buckets[BUCKET_LIMITS_MICROS.partition_point(|&limit| limit < micros)]
            .fetch_add(1, Relaxed);
        self.total_micros.fetch_add(micros, Relaxed);
    }

    /// How many messages were processed.
    pub fn processed(&self) -> u64 {
        self.buckets.iter().map(|bucket| bucket.load(Relaxed)).sum()
    }
}

/// Label values are names and numbers, none of which needs escaping.
#[derive(Default)]
struct Page(String);

impl Page {
    fn family(&mut self, name: &str, help: &str) {
        let kind = match name {
            _ if name.ends_with("_total") => "counter",
            _ if name.ends_with("_seconds") => "histogram",
            _ => "gauge",
        };
        let _ = writeln!(self.0, "# HELP downey_{name} {help}\n# TYPE downey_{name} {kind}");
    }

    fn sample(&mut self, name: &str, labels: impl Display, value: impl Display) {
        let _ = writeln!(self.0, "downey_{name}{labels} {value}");
    }

    fn latency(&mut self, queue: &Queue) {
        let (code, counters, mut count) = (queue.definition.code, &queue.counters, 0);
        let limits = BUCKET_LIMITS_MICROS.iter().map(|&micros| (micros as f64 / 1e6).to_string());
        for (limit, bucket) in limits.chain(["+Inf".into()]).zip(&counters.buckets) {
            count += bucket.load(Relaxed);
            let labels = format_args!("{{transaction=\"{code}\",le=\"{limit}\"}}");
            self.sample("transaction_seconds_bucket", labels, count);
        }
        let labels = format!("{{transaction=\"{code}\"}}");
        self.sample(
            "transaction_seconds_sum",
            &labels,
            counters.total_micros.load(Relaxed) as f64 / 1e6,
        );
        self.sample("transaction_seconds_count", &labels, count);
    }
}

pub(crate) fn render(hub: &Hub) -> String {
    let (mut page, store, seats) = (Page::default(), hub.store.statistics(), hub.seats.all());
    let busy = seats.iter().filter(|seat| seat.running().is_some()).count();
    let restarts = hub.supervisor.actors().iter().map(|actor| actor.restarts).sum();
    for (name, help, value) in [
        (
            "active",
            "Whether this system takes input.",
            (hub.presence.role() == Role::Active).into(),
        ),
        ("log_end_position", "The last record that was committed.", store.log_end),
        ("log_safe_position", "The last record that no crash can lose.", store.safe_point),
        ("checkpoint_position", "The last record that restart need not redo.", store.checkpoint),
        ("log_syncs_total", "Syncs of the log.", store.log_syncs),
        ("log_bytes_total", "Bytes written to the log.", store.log_bytes),
        ("lock_waits_total", "Lock requests that had to wait.", store.lock_waits),
        ("deadlocks_total", "Units backed out to end a deadlock.", store.deadlocks),
        (
            "input_bytes",
            "Memory held by input that is not logged.",
            hub.admission.bytes_in_use() as u64,
        ),
        ("regions", "Message regions.", seats.len() as u64),
        ("regions_busy", "Message regions that have a program.", busy as u64),
        ("actor_restarts_total", "Actors that were built again.", restarts),
    ] {
        page.family(name, help);
        page.sample(name, "", value);
    }
    let standby = hub.presence.standby().map(|standby| crate::standby::metrics(&standby.view()));
    for (name, help, value) in standby.unwrap_or_default() {
        page.family(name, help);
        page.sample(name, "", value);
    }
    type Reading = fn(&Queue) -> u64;
    let readings: [(&str, &str, Reading); 6] = [
        ("transactions_total", "Messages that were processed.", |queue| queue.counters.processed()),
        ("abends_total", "Messages that abended.", |queue| queue.counters.abends.load(Relaxed)),
        ("reruns_total", "Runs repeated after a deadlock.", |queue| {
            queue.counters.reruns.load(Relaxed)
        }),
        ("queue_waiting", "Messages that wait for a region.", Queue::waiting),
        ("queue_suspended", "Messages that wait for a database.", Queue::suspended),
        ("dead_letters", "Messages that abended and are kept.", Queue::dead_letters),
    ];
    for (name, help, read) in readings {
        page.family(name, help);
        for (code, queue) in &hub.queues {
            page.sample(name, format_args!("{{transaction=\"{code}\"}}"), read(queue));
        }
    }
    page.family("transaction_seconds", "The time from a message's arrival to its commit.");
    let used = hub.queues.values().filter(|queue| queue.counters.processed() > 0);
    used.for_each(|queue| page.latency(queue));
    page.0
}
