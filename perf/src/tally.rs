//! Counts outcomes during a run, and sums them up after it.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use hdrhistogram::Histogram;

use crate::schedule::Start;
use crate::{ErrorKind, Latency, Length, Load, Report, Second, Target};

/// Kinds come from the server's text, so past this many they are lumped together.
const MAX_ERROR_KINDS: usize = 64;
const MAX_ERROR_TEXT_CHARS: usize = 200;
const MAX_LATENCY: Duration = Duration::from_secs(24 * 3600);

/// Why a request did not get the expected reply.
pub(crate) struct Failure {
    kind: String,
    example: String,
}

impl Failure {
    pub fn new(kind: impl ToString, example: impl ToString) -> Self {
        let tidy = |text: String| -> String {
            let printable = text.chars().map(|c| if c.is_control() { ' ' } else { c });
            printable.take(MAX_ERROR_TEXT_CHARS).collect()
        };
        Self { kind: tidy(kind.to_string()), example: tidy(example.to_string()) }
    }
}

/// What all threads count together, for the progress bar and the longest gap.
#[derive(Default)]
pub(crate) struct Totals {
    pub ok: AtomicU64,
    pub errors: AtomicU64,
    /// Measured requests that have ended, either way.
    pub finished: AtomicU64,
    last_ok_ns: AtomicU64,
}

/// One thread's counts.
pub(crate) struct Tally<'a> {
    totals: &'a Totals,
    warm_up: Duration,
    warm_up_ok: u64,
    ok_by_reply: BTreeMap<&'a str, u64>,
    latency_ns: Histogram<u64>,
    series: Vec<Second>,
    errors: BTreeMap<String, ErrorKind>,
    /// The gap's length and its start.
    longest_gap: (Duration, Duration),
    pub lost_connections: u64,
}

impl<'a> Tally<'a> {
    pub fn new(totals: &'a Totals, warm_up: Duration) -> Self {
        let latency_ns = Histogram::new_with_max(nanos(MAX_LATENCY), 3);
        Self {
            totals,
            warm_up,
            warm_up_ok: 0,
            ok_by_reply: BTreeMap::new(),
            latency_ns: latency_ns.expect("the bounds are valid"),
            series: Vec::new(),
            errors: BTreeMap::new(),
            longest_gap: Default::default(),
            lost_connections: 0,
        }
    }

    /// A good outcome is the pattern that the reply matched.
    pub fn record(&mut self, start: Start, now: Duration, outcome: Result<&'a str, Failure>) {
        self.totals.finished.fetch_add(start.measured.into(), Relaxed);
        match outcome {
            Ok(reply) => {
                *self.ok_by_reply.entry(reply).or_default() += 1;
                self.succeed(start, now);
            }
            Err(failure) => {
                if start.measured {
                    self.second(now).errors += 1;
                }
                self.fail(failure, 1);
            }
        }
    }

    fn succeed(&mut self, start: Start, now: Duration) {
        self.end_gap(now);
        if !start.measured {
            self.warm_up_ok += 1;
            return;
        }
        let latency = now.saturating_sub(start.due);
        self.latency_ns.saturating_record(nanos(latency));
        self.totals.ok.fetch_add(1, Relaxed);
        let second = self.second(now);
        second.ok += 1;
        second.max_ms = second.max_ms.max(millis(nanos(latency)));
    }

    pub fn fail(&mut self, Failure { mut kind, example }: Failure, count: u64) {
        if self.errors.len() >= MAX_ERROR_KINDS && !self.errors.contains_key(&kind) {
            kind = "other".into();
        }
        self.errors.entry(kind).or_insert(ErrorKind { count: 0, example }).count += count;
        self.totals.errors.fetch_add(count, Relaxed);
    }

    fn end_gap(&mut self, now: Duration) {
        let previous = Duration::from_nanos(self.totals.last_ok_ns.fetch_max(nanos(now), Relaxed));
        let began = previous.max(self.warm_up);
        self.longest_gap = self.longest_gap.max((now.saturating_sub(began), began - self.warm_up));
    }

    fn second(&mut self, now: Duration) -> &mut Second {
        let index = now.saturating_sub(self.warm_up).as_secs() as usize;
        self.extend_series(index + 1);
        &mut self.series[index]
    }

    fn extend_series(&mut self, length: usize) {
        self.series.resize(length.max(self.series.len()), Second::default());
    }

    pub fn absorb(&mut self, other: Self) {
        self.warm_up_ok += other.warm_up_ok;
        self.lost_connections += other.lost_connections;
        self.longest_gap = self.longest_gap.max(other.longest_gap);
        self.latency_ns.add(other.latency_ns).expect("the bounds are the same");
        for (reply, count) in other.ok_by_reply {
            *self.ok_by_reply.entry(reply).or_default() += count;
        }
        self.extend_series(other.series.len());
        for (sum, second) in self.series.iter_mut().zip(other.series) {
            sum.ok += second.ok;
            sum.errors += second.errors;
            sum.max_ms = sum.max_ms.max(second.max_ms);
        }
        for (kind, ErrorKind { count, example }) in other.errors {
            self.errors.entry(kind).or_insert(ErrorKind { count: 0, example }).count += count;
        }
    }

    /// Sums up a run that ended at `end`.
    pub fn report(mut self, load: &Load, end: Duration) -> Report {
        self.end_gap(end);
        let mut measured = end.saturating_sub(self.warm_up);
        if let Length::Time(time) = load.length {
            // At a fixed rate, the last reply can come before the time is up.
            measured = measured.max(time);
        }
        self.extend_series(measured.as_secs() as usize);
        let (ok, seconds) = (self.latency_ns.len(), measured.as_secs_f64());
        let at = |quantile| millis(self.latency_ns.value_at_quantile(quantile));
        Report {
            workload: load.workload.name().into(),
            protocol: match load.target {
                Target::Connect { .. } => "IMS Connect",
                Target::Http { idempotency_keys: false, .. } => "HTTP",
                Target::Http { idempotency_keys: true, .. } => "HTTP with idempotency keys",
            },
            address: load.target.address().into(),
            clients: load.clients,
            target_rate: load.rate,
            seconds,
            ok,
            warm_up_ok: self.warm_up_ok,
            ok_by_reply: self.ok_by_reply.iter().map(|(&it, &count)| (it.into(), count)).collect(),
            rate: if ok == 0 { 0.0 } else { ok as f64 / seconds },
            latency_ms: (ok > 0).then(|| Latency {
                mean: millis(self.latency_ns.mean() as u64),
                p50: at(0.5),
                p90: at(0.9),
                p99: at(0.99),
                p999: at(0.999),
                max: at(1.0),
            }),
            longest_gap_ms: millis(nanos(self.longest_gap.0)),
            longest_gap_at_seconds: self.longest_gap.1.as_secs_f64(),
            errors: self.errors.values().map(|kind| kind.count).sum(),
            errors_by_kind: self.errors,
            lost_connections: self.lost_connections,
            series: self.series,
        }
    }
}

fn nanos(time: Duration) -> u64 {
    time.as_nanos() as u64
}

fn millis(nanos: u64) -> f64 {
    nanos as f64 / 1e6
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Workload;

    #[test]
    fn threads_add_up_and_the_warm_up_counts_only_for_errors() {
        let ms = Duration::from_millis;
        let start = |due| Start { due: ms(due), measured: due >= 1000 };
        let totals = Totals::default();
        let [mut first, mut second] = [(); 2].map(|()| Tally::new(&totals, ms(1000)));
        first.record(start(0), ms(900), Ok("OK"));
        first.record(start(900), ms(950), Err(Failure::new("timeout", "early")));
        first.record(start(1000), ms(1100), Ok("OK"));
        second.record(start(1000), ms(1200), Ok("OK"));
        second.record(start(1200), ms(2500), Err(Failure::new("timeout", "late")));
        first.record(start(1100), ms(3100), Ok("OK"));
        first.absorb(second);

        let target = Target::Http { address: String::new(), idempotency_keys: false };
        let load = Load::new(target, Workload::debit_credit(1));
        let report = first.report(&Load { length: Length::Time(ms(3000)), ..load }, ms(4000));
        assert_eq!((report.ok, report.warm_up_ok, report.errors, report.rate), (3, 1, 2, 1.0));
        assert_eq!((report.longest_gap_ms, report.longest_gap_at_seconds), (1900.0, 0.2));
        assert_eq!(report.ok_by_reply, [("OK".into(), 4)].into());
        let series: Vec<_> = report.series.iter().map(|s| (s.ok, s.errors, s.max_ms)).collect();
        assert_eq!(series, [(2, 0, 200.0), (0, 1, 0.0), (1, 0, 2000.0)]);
        assert_eq!(report.latency_ms.unwrap().p50.round(), 200.0);
    }
}
