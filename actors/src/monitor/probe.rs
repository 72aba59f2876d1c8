//! The instrument in a scheduled program: it sees each message begin and end, and each call.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use downey_config::{Name, Psb};
use downey_runtime::record::Record;
use downey_runtime::{Age, LockWait, Space, Timestamp, Unit};
use smallvec::SmallVec;
use tracing::Level;

use super::journal::{Event, Happening, shown};
use super::meters::{Counters, DatabaseMeter, RegionMeter};
use super::recording::Recording;
use super::stopwatch::Lap;
use super::{MessageStatistics, Statistics, Traces};
use crate::Hub;
use crate::message::{Message, Segments};
use crate::queue::Queue;

/// The `tracing` target of a message's span.
const TARGET: &str = "downey::message";
const LOGGED_TEXT_BYTES: usize = 64;

/// How a run of a message ended.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs, reason = "the names say it")]
pub enum Outcome {
    Committed,
    Rejected,
    Postponed,
    Abended,
    /// It will run again: it lost a deadlock, or its data is unavailable.
    BackedOut,
}

impl Outcome {
    /// Its name in spans and traces.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Committed => "committed",
            Self::Rejected => "rejected",
            Self::Postponed => "postponed",
            Self::Abended => "abended",
            Self::BackedOut => "backed-out",
        }
    }
}

/// What a program leaves of a message.
#[derive(Clone, Copy)]
#[allow(missing_docs, reason = "the names say it")]
pub struct Ending<'a> {
    pub outcome: Outcome,
    pub reply: &'a Segments,
    pub sent: &'a [Message],
}

/// A call that has returned.
#[allow(missing_docs, reason = "the names say it")]
pub struct CallNote<'a> {
    /// The PCB's name, or else its database's.
    pub pcb: Name,
    pub database: Option<Name>,
    pub function: Name,
    pub status: [u8; 2],
    pub segment: Option<Name>,
    pub ssas: &'a [&'a [u8]],
    pub data: &'a [u8],
}

/// One run of one message.
#[derive(Debug, Clone, Copy)]
pub(super) struct Span {
    pub code: Name,
    pub program: Name,
    pub region: u16,
    pub lterm: Name,
    pub outcome: Outcome,
    pub calls: u32,
    pub arrived: Timestamp,
    pub queue_micros: u64,
    /// Without its waits for locks.
    pub program_micros: u64,
    pub lock_micros: u64,
    /// From the program's last act until the locks are free. The disk's sync comes after it.
    pub commit_micros: u64,
}

/// Does nothing until it is [seated](Probe::seat), as in offline batch.
#[derive(Default)]
pub struct Probe(Option<Box<Seated>>);

struct Seated {
    hub: Arc<Hub>,
    region: u16,
    program: Name,
    /// The code of the message in hand, or of the last.
    code: Option<Name>,
    meter: Arc<RegionMeter>,
    /// One for each database PCB.
    databases: Vec<(Name, Arc<DatabaseMeter>)>,
    counts: bool,
    logs_statistics: bool,
    /// The messages of the unit, the newest last. One that nothing wants timed is not here.
    open: SmallVec<[Reading; 1]>,
    /// From the first message of a unit until the unit ends.
    lap: Option<Lap>,
    /// The lock time of the call that has just returned.
    call_lock_micros: u64,
    committing: Option<Timestamp>,
    until_export: u32,
}

#[derive(Default, Clone, Copy)]
struct Reading {
    started: Timestamp,
    /// When the program took a further message into the same unit.
    left: Option<Timestamp>,
    calls: u32,
    lock_micros: u64,
    has_span: bool,
    is_exported: bool,
}

fn micros(from: Timestamp, to: Timestamp) -> u64 {
    to.0.saturating_sub(from.0)
}

pub(super) fn text_bytes(segments: &Segments) -> u32 {
    segments.iter().map(|segment| segment.len() as u32).sum()
}

impl Probe {
    /// Begins a scheduling of `psb` in a region.
    pub fn seat(&mut self, hub: &Arc<Hub>, region: u16, psb: &Psb, queue: Option<&Queue>) {
        let seated = self.0.get_or_insert_with(|| {
            let meter = hub.monitor.meters.region(region);
            let databases = psb.databases.iter().map(|pcb| (pcb.dbd, meter.database(pcb.dbd)));
            Box::new(Seated {
                hub: hub.clone(),
                region,
                program: psb.name,
                code: None,
                databases: databases.collect(),
                meter,
                counts: hub.settings.monitor.enabled,
                logs_statistics: false,
                open: SmallVec::new(),
                lap: None,
                call_lock_micros: 0,
                committing: None,
                until_export: 0,
            })
        });
        seated.open.clear();
        seated.code = queue.map(|queue| queue.definition.code);
        seated.logs_statistics =
            hub.settings.monitor.transtat || queue.is_some_and(|queue| queue.definition.transtat);
        seated.meter.schedulings.fetch_add(seated.counts.into(), Relaxed);
        if hub.monitor.is_watching() {
            let depth = queue.map(|queue| (queue.definition.code, queue.waiting()));
            hub.with_traces(|traces| {
                if let Some(recording) = seated.recording(traces) {
                    recording.scheduled((region, psb.name), depth);
                }
            });
        }
    }

    /// The program has got `message`, which may be the first of its `unit`.
    #[inline]
    pub fn begin(&mut self, message: &Message, unit: Age, is_first: bool) {
        let Some(seated) = &mut self.0 else { return };
        let monitor = &seated.hub.monitor;
        if is_first {
            seated.open.clear();
        }
        let (is_exported, is_watching) =
            (monitor.exports.is_due(&mut seated.until_export), monitor.is_watching());
        let has_span =
            is_exported || is_watching || tracing::enabled!(target: TARGET, Level::DEBUG);
        seated.code = Some(message.destination);
        if !(seated.counts || has_span || seated.logs_statistics || !seated.open.is_empty()) {
            return;
        }
        let started = seated.hub.env().now();
        seated.lap.get_or_insert_with(|| seated.meter.busy.start(started));
        if let Some(earlier) = seated.open.last_mut() {
            earlier.left = Some(started);
        }
        seated.open.push(Reading { started, has_span, is_exported, ..Reading::default() });
        if is_watching {
            seated.watch_input(message, unit);
        }
    }

    /// The time, if the call that follows is to be [described](Probe::describe_call).
    #[inline]
    pub fn before_call(&self) -> Option<Timestamp> {
        let hub = &self.0.as_ref()?.hub;
        hub.monitor.is_watching().then(|| hub.env().now())
    }

    /// Counts a call on the database PCB `index`.
    #[inline]
    pub fn count_call(&mut self, index: usize, is_get: bool, unit: &mut Unit) {
        let Some(seated) = &mut self.0 else { return };
        let meter = &seated.databases[index].1;
        if seated.counts {
            (if is_get { &meter.gets } else { &meter.updates }).fetch_add(1, Relaxed);
        }
        let waits = unit.take_lock_waits();
        seated.call_lock_micros = if waits.is_empty() { 0 } else { seated.waited(index, &waits) };
        if let Some(reading) = seated.open.last_mut() {
            reading.calls = reading.calls.saturating_add(1);
            reading.lock_micros += seated.call_lock_micros;
        }
    }

    /// Gives the recording and the trace a call of `unit` that `began`.
    pub fn describe_call(&self, began: Timestamp, unit: Age, call: &CallNote<'_>) {
        let Some(seated) = &self.0 else { return };
        let time = micros(began, seated.hub.env().now());
        let lock_time = if call.database.is_some() { seated.call_lock_micros } else { 0 };
        seated.hub.with_traces(|traces| {
            traces.remember(unit, seated.region, seated.program);
            if let Some(recording) = seated.recording(traces) {
                recording.called((seated.region, seated.program), call, time, lock_time);
            }
            if seated.is_traced(traces) {
                let ssas = call.ssas.iter().map(|ssa| shown(ssa));
                let data = (!call.data.is_empty()).then(|| format!("'{}'", shown(call.data)));
                let found = call.segment.map(|segment| format!("-> {segment}"));
                let detail = ssas.chain(found).chain(data).collect::<Vec<_>>().join(" ");
                let CallNote { pcb, function, status, .. } = *call;
                let is_database = call.database.is_some();
                seated.note(traces, Happening::Call { pcb, function, status, is_database }, detail);
            }
        });
    }

    /// Whether it will look at the replies of the unit's messages.
    #[inline]
    pub fn wants_output(&self) -> bool {
        self.0.as_ref().is_some_and(|it| it.logs_statistics || it.open.iter().any(|it| it.has_span))
    }

    /// The unit is about to commit these messages, which are in their order.
    #[inline]
    pub fn before_commit<'a>(
        &mut self,
        unit: &mut Unit,
        queue: &Queue,
        messages: impl DoubleEndedIterator<Item = (&'a Message, Ending<'a>)>,
    ) {
        let Some(seated) = &mut self.0 else { return };
        let has_span = seated.open.iter().any(|reading| reading.has_span);
        seated.committing = has_span.then(|| seated.hub.env().now());
        if seated.logs_statistics {
            seated.log_statistics(unit, queue, &mut messages.rev());
        }
    }

    /// The newest message that has not ended yet does so. `counters` are its code's.
    #[inline]
    pub fn end(&mut self, counters: &Counters, message: &Message, ending: Ending<'_>) {
        let is_processed = matches!(ending.outcome, Outcome::Committed | Outcome::Rejected);
        let Some((reading, seated)) = self.0.as_mut().and_then(|it| Some((it.open.pop()?, it)))
        else {
            if is_processed {
                counters.count_untimed();
            }
            return;
        };
        let (now, arrived) = (seated.hub.env().now(), message.arrived);
        let queue_micros = micros(arrived, reading.started);
        if is_processed {
            counters.count(micros(arrived, now), queue_micros, reading.lock_micros);
            seated.meter.messages.fetch_add(1, Relaxed);
        }
        if let Some(lap) = seated.lap.take() {
            seated.meter.busy.stop(lap, now);
        }
        if reading.has_span {
            let busy_micros = micros(reading.started, reading.left.unwrap_or(now));
            let committing = seated.committing.filter(|&time| time >= reading.started);
            let left = reading.left.or(committing).unwrap_or(now);
            let span = Span {
                code: message.destination,
                program: seated.program,
                region: seated.region,
                lterm: message.origin.lterm,
                outcome: ending.outcome,
                calls: reading.calls,
                arrived,
                queue_micros,
                program_micros: micros(reading.started, left).saturating_sub(reading.lock_micros),
                lock_micros: reading.lock_micros,
                commit_micros: micros(left, now),
            };
            seated.report(&span, reading.is_exported, busy_micros, message, ending);
        }
    }

    /// The program has given up its messages, which have not ended.
    pub fn rest(&mut self) {
        self.0.iter_mut().for_each(|seated| seated.rest());
    }
}

impl Drop for Seated {
    fn drop(&mut self) {
        self.rest();
    }
}

impl Seated {
    fn rest(&mut self) {
        if let Some(lap) = self.lap.take() {
            self.meter.busy.stop(lap, self.hub.env().now());
        }
    }

    fn is_traced(&self, traces: &Traces) -> bool {
        traces.everything
            || traces.programs.contains(&self.program)
            || self.code.is_some_and(|code| traces.codes.contains(&code))
    }

    fn recording<'t>(&self, traces: &'t mut Traces) -> Option<&'t mut Recording> {
        traces.recording.as_mut().filter(|recording| recording.covers(self.region))
    }

    fn note(&self, traces: &mut Traces, what: Happening, detail: String) {
        let (time, bytes) = (self.hub.env().now(), detail.capacity());
        let (region, program) = (self.region, self.program);
        traces.journal.push(Event { time, region, program, what, detail }, bytes);
    }

    #[cold]
    fn watch_input(&self, message: &Message, unit: Age) {
        self.hub.with_traces(|traces| {
            traces.remember(unit, self.region, self.program);
            if self.is_traced(traces) {
                let (code, from) = (message.destination, message.origin.lterm);
                self.note(traces, Happening::Input { code, from }, quoted(&message.segments));
            }
        });
    }

    /// Gives the time that they took.
    #[cold]
    fn waited(&self, index: usize, waits: &[LockWait]) -> u64 {
        let (database, meter) = &self.databases[index];
        let time = waits.iter().map(|wait| wait.time.as_micros() as u64).sum();
        meter.lock_waits.fetch_add(waits.len() as u64, Relaxed);
        meter.lock_micros.fetch_add(time, Relaxed);
        meter.deadlocks.fetch_add(waits.iter().filter(|wait| wait.lost).count() as u64, Relaxed);
        if self.hub.monitor.is_watching() {
            self.hub.with_traces(|traces| {
                waits.iter().for_each(|wait| self.watch_wait(traces, *database, wait));
            });
        }
        time
    }

    fn watch_wait(&self, traces: &mut Traces, database: Name, wait: &LockWait) {
        let holder = wait.holder.and_then(|holder| traces.units.get(&holder)).copied();
        let resource = shown(wait.key.get(Space::FIRST_DATABASE.prefix().len()..).unwrap_or(&[]));
        let time = wait.time.as_micros() as u64;
        if traces.locks || self.is_traced(traces) {
            let held = holder.map_or_else(String::new, |(region, program)| {
                format!(", held by {program} in region {region}")
            });
            let detail = format!("{time} us for '{resource}'{held}");
            self.note(traces, Happening::Wait { database, lost: wait.lost }, detail);
        }
        if let Some(recording) = self.recording(traces) {
            let parties = (self.program, holder.map(|(_, program)| program));
            recording.waited((database, resource), parties, time, wait.lost);
        }
    }

    #[cold]
    fn report(
        &self,
        span: &Span,
        is_exported: bool,
        busy_micros: u64,
        message: &Message,
        ending: Ending<'_>,
    ) {
        let Span { queue_micros, program_micros, lock_micros, commit_micros, calls, .. } = *span;
        tracing::debug_span!(
            target: TARGET,
            "message",
            transaction = span.code.as_str(),
            program = span.program.as_str(),
            region = span.region,
            lterm = span.lterm.as_str(),
            calls,
            queue_us = queue_micros,
            program_us = program_micros,
            lock_us = lock_micros,
            commit_us = commit_micros,
        )
        .in_scope(|| tracing::debug!(target: TARGET, "{}", span.outcome.as_str()));
        if is_exported {
            self.hub.monitor.exports.offer(*span);
        }
        if !self.hub.monitor.is_watching() {
            return;
        }
        self.hub.with_traces(|traces| {
            if let Some(recording) = self.recording(traces) {
                recording.ended(span, busy_micros, message, ending);
            }
            if !self.is_traced(traces) {
                return;
            }
            let reply = (!ending.reply.is_empty()).then_some((span.lterm, ending.reply));
            let sent = ending.sent.iter().map(|sent| (sent.destination, &sent.segments));
            for (to, segments) in reply.into_iter().chain(sent) {
                self.note(traces, Happening::Output { to }, quoted(segments));
            }
            let times = format!(
                "queue {queue_micros} us, program {program_micros} us, lock {lock_micros} us, \
                 commit {commit_micros} us"
            );
            self.note(traces, Happening::End(span.outcome), times);
        });
    }

    #[cold]
    fn log_statistics(
        &self,
        unit: &mut Unit,
        queue: &Queue,
        newest_first: &mut dyn Iterator<Item = (&Message, Ending<'_>)>,
    ) {
        let describe = |((message, ending), reading): ((&Message, Ending<'_>), &Reading)| {
            let first = message.segments.iter().next().unwrap_or_default();
            let destinations = ending.sent.iter().map(|sent| sent.destination);
            (ending.outcome != Outcome::Postponed).then(|| MessageStatistics {
                code: message.destination,
                lterm: message.origin.lterm,
                is_conversational: message.terms().step.iter().any(|step| step.area.is_some()),
                arrived: message.arrived,
                started: reading.started,
                calls: reading.calls,
                lock_micros: reading.lock_micros,
                input_bytes: text_bytes(&message.segments),
                reply_bytes: text_bytes(ending.reply),
                switched_to: destinations.filter(|to| self.hub.queues.contains_key(to)).collect(),
                text: first[..first.len().min(LOGGED_TEXT_BYTES)].into(),
            })
        };
        let mut messages: Vec<_> =
            newest_first.zip(self.open.iter().rev()).filter_map(describe).collect();
        if messages.is_empty() {
            return;
        }
        messages.reverse();
        let (region, program) = (self.region, self.program);
        let (class, priority) = (queue.definition.class, queue.priority());
        let statistics = Statistics { region, program, class, priority, messages };
        // A unit that is at its size limit commits without them.
        let _ = unit.put(&Space::STATISTICS.key(&[&region.to_be_bytes()]), statistics.to_value());
    }
}

/// The first few segments.
fn quoted(segments: &Segments) -> String {
    let each = segments.iter().take(16).map(|segment| format!("'{}'", shown(segment)));
    each.collect::<Vec<_>>().join(" ")
}
