//! The counters as Prometheus text.
//!
//! Invariant: at most `monitor.labels` codes, and as many databases, have series of their own; the
//! rest are summed under `_other`. A name gets its label before it has added to that sum or never,
//! and keeps it, so no counter falls.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{Display, Write};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use downey_config::Name;
use downey_wire::http::Role;

use crate::Hub;
pub use crate::monitor::Counters;
use crate::monitor::{DatabaseTotals, LATENCY_LIMITS_MICROS, Totals};
use crate::msc::{Link, STRAYS};

const OTHER: &str = "_other";

/// The names that have series of their own.
#[derive(Default)]
pub(crate) struct Labels {
    codes: BTreeSet<Name>,
    databases: BTreeSet<Name>,
}

/// The label of `name`, which gets its own if it `deserves` one and there is room.
fn label(given: &mut BTreeSet<Name>, most: usize, name: Name, deserves: bool) -> String {
    if deserves && given.len() < most {
        given.insert(name);
    }
    if given.contains(&name) { name.to_string() } else { OTHER.into() }
}

#[derive(Default)]
struct Code {
    totals: Totals,
    waiting: u64,
    suspended: u64,
    dead_letters: u64,
    stopped: u64,
}

/// A family's name and help, and how to read its sample of a resource.
type Family<T> = (&'static str, &'static str, fn(&T) -> f64);

fn seconds(micros: u64) -> f64 {
    micros as f64 / 1e6
}

/// Label values are names and numbers, none of which needs escaping.
#[derive(Default)]
struct Page(String);

impl Page {
    fn family(&mut self, name: &str, help: &str) {
        let kind = match name {
            _ if name.ends_with("_total") => "counter",
            "transaction_seconds" => "histogram",
            _ => "gauge",
        };
        let _ = writeln!(self.0, "# HELP downey_{name} {help}\n# TYPE downey_{name} {kind}");
    }

    fn sample(&mut self, name: &str, labels: impl Display, value: impl Display) {
        let _ = writeln!(self.0, "downey_{name}{labels} {value}");
    }

    fn labelled<T>(&mut self, key: &str, resources: &BTreeMap<String, T>, families: &[Family<T>]) {
        for (name, help, read) in families {
            self.family(name, help);
            for (label, resource) in resources {
                self.sample(name, format_args!("{{{key}=\"{label}\"}}"), read(resource));
            }
        }
    }

    fn latency(&mut self, code: &str, totals: &Totals) {
        let limits = LATENCY_LIMITS_MICROS.iter().map(|&micros| seconds(micros).to_string());
        let mut count = 0;
        for (limit, bucket) in limits.chain(["+Inf".into()]).zip(totals.buckets) {
            count += bucket;
            let labels = format_args!("{{transaction=\"{code}\",le=\"{limit}\"}}");
            self.sample("transaction_seconds_bucket", labels, count);
        }
        let labels = format!("{{transaction=\"{code}\"}}");
        self.sample("transaction_seconds_sum", &labels, seconds(totals.total_micros));
        self.sample("transaction_seconds_count", &labels, count);
    }
}

/// It reads every queue, so it belongs off the actors' thread.
pub(crate) fn render(hub: &Hub) -> String {
    let (mut page, mut labels) = (Page::default(), hub.monitor.labels.lock());
    system(hub, &mut page);
    transactions(hub, &mut labels.codes, &mut page);
    regions(hub, &mut page);
    links(hub, &mut page);
    databases(hub, &mut labels.databases, &mut page);
    page.0
}

fn system(hub: &Hub, page: &mut Page) {
    let (store, seats, exports) = (hub.store.statistics(), hub.seats.all(), &hub.monitor.exports);
    let busy = seats.iter().filter(|seat| seat.is_busy()).count();
    let restarts = hub.supervisor.actors().iter().map(|actor| actor.restarts).sum();
    let is_active = hub.presence.role() == Role::Active;
    let (in_doubt, coordinators) = (hub.store.units_in_doubt(), hub.coordinators.all().len());
    let down = hub.subsystems.all().values().filter(|subsystem| subsystem.is_down()).count();
    let mut samples = vec![
        ("active", "Whether this system takes input.", is_active.into()),
        ("log_end_position", "The last record that was committed.", store.log_end),
        ("log_safe_position", "The last record that no crash can lose.", store.safe_point),
        ("checkpoint_position", "The last record that restart need not redo.", store.checkpoint),
        ("store_behind", "Whether input waits for the disk.", hub.store.is_behind().into()),
        ("log_syncs_total", "Syncs of the log.", store.log_syncs),
        ("log_bytes_total", "Bytes written to the log.", store.log_bytes),
        ("lock_waits_total", "Lock requests that had to wait.", store.lock_waits),
        ("deadlocks_total", "Units backed out to end a deadlock.", store.deadlocks),
        (
            "input_bytes",
            "Memory held by input that is not logged.",
            hub.admission.bytes_in_use() as u64,
        ),
        (
            "input_limit_bytes",
            "The most memory for such input.",
            hub.settings.limits.input_memory.as_u64(),
        ),
        ("regions", "Message regions.", seats.len() as u64),
        ("regions_busy", "Message regions that have a program.", busy as u64),
        ("stuck_threads", "Threads stuck in ended programs.", hub.seats.stuck_threads() as u64),
        ("units_in_doubt", "Prepared units whose outcome is overdue.", in_doubt as u64),
        ("coordinators", "Outside coordinators that are connected.", coordinators as u64),
        ("subsystems_down", "External subsystems that cannot be reached.", down as u64),
        ("security_violations_total", "Failed sign-ons and refusals.", hub.security.violations()),
        ("actor_restarts_total", "Actors that were built again.", restarts),
        ("spans_exported_total", "Spans that the collector took.", exports.sent.load(Relaxed)),
        ("spans_dropped_total", "Spans that were not exported.", exports.dropped.load(Relaxed)),
    ];
    if let Some(standby) = hub.presence.standby() {
        samples.extend(crate::standby::metrics(&standby.view()));
    }
    for (name, help, value) in samples {
        page.family(name, help);
        page.sample(name, "", value);
    }
}

fn transactions(hub: &Hub, given: &mut BTreeSet<Name>, page: &mut Page) {
    let most = hub.settings.monitor.labels as usize;
    let (mut codes, all_fit) = (BTreeMap::<String, Code>::new(), hub.queues.len() <= most);
    for queue in hub.queues.values() {
        let (waiting, suspended, dead) = (queue.waiting(), queue.suspended(), queue.dead_letters());
        let counters = &queue.counters;
        let runs =
            counters.processed() + counters.abends.load(Relaxed) + counters.reruns.load(Relaxed);
        let is_used = waiting + suspended + dead + runs > 0;
        let label = label(given, most, queue.definition.code, all_fit || is_used);
        if !is_used && label == OTHER {
            continue;
        }
        let code = codes.entry(label).or_default();
        code.totals.add(counters);
        code.waiting += waiting;
        code.suspended += suspended;
        code.dead_letters += dead;
        code.stopped += u64::from(!queue.is_started());
    }
    if hub.msc.is_used() || hub.strays() > 0 {
        codes.entry(STRAYS.to_string()).or_default().dead_letters = hub.strays();
    }
    let families: [Family<Code>; 9] = [
        ("transactions_total", "Messages that were processed.", |it| it.totals.processed as f64),
        ("abends_total", "Messages that abended.", |it| it.totals.abends as f64),
        ("reruns_total", "Runs repeated after a deadlock.", |it| it.totals.reruns as f64),
        ("queue_seconds_total", "The time that processed messages waited for a region.", |it| {
            seconds(it.totals.queue_micros)
        }),
        ("lock_seconds_total", "The time that processed messages waited for locks.", |it| {
            seconds(it.totals.lock_micros)
        }),
        ("queue_waiting", "Messages that wait for a region.", |it| it.waiting as f64),
        ("queue_suspended", "Messages that wait for a database.", |it| it.suspended as f64),
        ("queue_stopped", "Codes that are stopped, or whose program or class is.", |it| {
            it.stopped as f64
        }),
        ("dead_letters", "Messages that abended and are kept.", |it| it.dead_letters as f64),
    ];
    page.labelled("transaction", &codes, &families);
    page.family("transaction_seconds", "The time from a message's arrival to its commit.");
    for (label, code) in codes.iter().filter(|(_, code)| code.totals.buckets.iter().any(|&n| n > 0))
    {
        page.latency(label, &code.totals);
    }
}

fn regions(hub: &Hub, page: &mut Page) {
    let read = |id: u16| {
        let meter = hub.monitor.meters.region(id);
        let busy_micros = meter.busy.micros(hub.env().now());
        let (messages, schedulings) = (&meter.messages, &meter.schedulings);
        (id.to_string(), [messages.load(Relaxed), schedulings.load(Relaxed), busy_micros])
    };
    let regions = hub.seats.all().iter().map(|seat| read(seat.id)).collect();
    let families: [Family<[u64; 3]>; 3] = [
        ("region_messages_total", "Messages that the region processed.", |it| it[0] as f64),
        ("region_schedulings_total", "Programs that it was given.", |it| it[1] as f64),
        ("region_busy_seconds_total", "The time that it spent on messages.", |it| seconds(it[2])),
    ];
    page.labelled("region", &regions, &families);
}

/// A system has at most 676 links, and as many paths.
fn links(hub: &Hub, page: &mut Page) {
    let layout = hub.msc.layout();
    if layout.links.is_empty() {
        return;
    }
    let links = layout.links.values().map(|link| {
        let waiting: u64 = layout.paths_on(link.name).map(|it| hub.waiting_for(&layout, it)).sum();
        (link.name.to_string(), (link.clone(), waiting))
    });
    let families: [Family<(Arc<Link>, u64)>; 7] = [
        ("link_active", "Whether the link is in session.", |it| u8::from(it.0.is_active()).into()),
        ("link_stopped", "Whether it is stopped.", |it| u8::from(it.0.is_stopped()).into()),
        ("link_waiting", "Messages that wait for it.", |it| it.1 as f64),
        ("link_in_doubt", "Messages that have left, and are not known to have arrived.", |it| {
            it.0.in_doubt.load(Relaxed) as f64
        }),
        ("link_sent_total", "Messages that it has sent.", |it| it.0.sent.load(Relaxed) as f64),
        ("link_received_total", "Messages that it has brought.", |it| {
            it.0.received.load(Relaxed) as f64
        }),
        ("link_sessions_total", "Sessions that it has begun.", |it| {
            it.0.sessions.load(Relaxed) as f64
        }),
    ];
    page.labelled("link", &links.collect(), &families);
    let paths = layout.paths.values().map(|path| {
        let [sent, waited] =
            [&path.traffic.sent, &path.traffic.waited_us].map(|it| it.load(Relaxed));
        (path.name.to_string(), [hub.waiting_for(&layout, path), sent, waited])
    });
    let families: [Family<[u64; 3]>; 3] = [
        ("path_waiting", "Messages that wait for the MSNAME.", |it| it[0] as f64),
        ("path_sent_total", "Messages that have left along it.", |it| it[1] as f64),
        ("path_wait_seconds_total", "The time that they had waited.", |it| seconds(it[2])),
    ];
    page.labelled("msname", &paths.collect(), &families);
}

fn databases(hub: &Hub, given: &mut BTreeSet<Name>, page: &mut Page) {
    let mut databases = BTreeMap::<String, DatabaseTotals>::new();
    for (name, totals) in hub.monitor.meters.databases() {
        let label = label(given, hub.settings.monitor.labels as usize, name, true);
        let sum = databases.entry(label).or_default();
        sum.gets += totals.gets;
        sum.updates += totals.updates;
        sum.lock_waits += totals.lock_waits;
        sum.lock_micros += totals.lock_micros;
        sum.deadlocks += totals.deadlocks;
    }
    let families: [Family<DatabaseTotals>; 5] = [
        ("database_gets_total", "Get calls.", |it| it.gets as f64),
        ("database_updates_total", "Insert, replace and delete calls.", |it| it.updates as f64),
        ("database_lock_waits_total", "Waits of calls for locks.", |it| it.lock_waits as f64),
        ("database_lock_seconds_total", "The time of those waits.", |it| seconds(it.lock_micros)),
        ("database_deadlocks_total", "Calls that lost a deadlock.", |it| it.deadlocks as f64),
    ];
    page.labelled("database", &databases, &families);
}
