//! What a running system can tell of its own work.
//!
//! A region's [`Probe`] counts each message and call. By default that takes two clock reads a
//! message, and counters that only this region writes, beside one histogram for each code. All
//! else waits behind one flag: the monitor's recording, the trace, and their lock.
//!
//! Nothing here is durable but the [`Statistics`] in the log. It starts afresh with the tree.

mod capture;
mod journal;
mod meters;
mod otlp;
mod overview;
mod probe;
pub(crate) mod recording;
mod ring;
mod statistics;
mod stopwatch;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

pub use capture::{Captured, CapturedBatch};
use downey_config::{Name, Settings};
use downey_runtime::Age;
pub use journal::{Event, Happening};
pub use meters::{Counters, LATENCY_LIMITS_MICROS};
pub(crate) use meters::{DatabaseTotals, Totals};
pub use otlp::exporter;
pub use overview::{DatabaseRow, Overview, RegionRow, TransactionRow};
use parking_lot::Mutex;
pub use probe::{CallNote, Ending, Outcome, Probe};
use recording::Recording;
use ring::Ring;
pub use statistics::{MessageStatistics, Statistics};

use crate::Hub;

/// The files of the web console, by name. They come from the binary's own crate, so that a change
/// to one builds nothing else again.
pub type WebFiles = &'static [(&'static str, &'static str)];

const JOURNAL_BYTES: usize = 16 << 20;
/// So many recent units are remembered, to name the holder of a lock.
const REMEMBERED_UNITS: usize = 4096;

/// The counters and traces of one life of the tree.
pub struct Monitor {
    /// Whether `traces` wants anything. It changes only while they are locked.
    is_watching: AtomicBool,
    traces: Mutex<Traces>,
    pub(crate) meters: meters::Meters,
    pub(crate) labels: Mutex<crate::metrics::Labels>,
    pub(crate) capture: capture::Capture,
    pub(crate) exports: otlp::Exports,
    pub(crate) web_files: WebFiles,
}

/// What operators have asked to have traced, and what has been.
pub(crate) struct Traces {
    pub codes: BTreeSet<Name>,
    pub programs: BTreeSet<Name>,
    pub everything: bool,
    pub locks: bool,
    /// The one that runs, or else the last.
    pub recording: Option<Recording>,
    pub journal: Ring<Event>,
    units: BTreeMap<Age, (u16, Name)>,
}

impl Monitor {
    pub(crate) fn new(settings: &Settings, web_files: WebFiles) -> Self {
        let (codes, programs, everything, locks, recording, units) = Default::default();
        let journal = Ring::new(JOURNAL_BYTES);
        let traces = Traces { codes, programs, everything, locks, recording, journal, units };
        Self {
            is_watching: AtomicBool::new(false),
            traces: Mutex::new(traces),
            meters: meters::Meters::default(),
            labels: Mutex::default(),
            capture: capture::Capture::default(),
            exports: otlp::Exports::new(&settings.monitor),
            web_files,
        }
    }

    #[inline]
    fn is_watching(&self) -> bool {
        self.is_watching.load(Relaxed)
    }
}

impl Traces {
    fn remember(&mut self, unit: Age, region: u16, program: Name) {
        if self.units.insert(unit, (region, program)).is_none()
            && self.units.len() > REMEMBERED_UNITS
        {
            self.units.pop_first();
        }
    }
}

impl Hub {
    /// Reads or changes the traces. A recording whose interval is over has ended by then.
    pub(crate) fn with_traces<T>(&self, act: impl FnOnce(&mut Traces) -> T) -> T {
        let mut traces = self.monitor.traces.lock();
        traces.recording.iter_mut().for_each(|recording| recording.end_if_due(self));
        let value = act(&mut traces);
        let is_wanted = traces.everything
            || traces.locks
            || !(traces.codes.is_empty() && traces.programs.is_empty())
            || traces.recording.as_ref().is_some_and(Recording::is_running);
        self.monitor.is_watching.store(is_wanted, Relaxed);
        value
    }

    /// Traces every program from now on.
    pub fn trace_everything(&self) {
        self.with_traces(|traces| traces.everything = true);
    }

    /// The traced events from the number `from` on that are still kept, with their numbers.
    pub fn trace_from(&self, from: u64) -> Vec<(u64, Event)> {
        self.with_traces(|traces| {
            traces.journal.from(from).map(|(number, event)| (number, event.clone())).collect()
        })
    }
}
