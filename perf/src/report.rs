//! The result of a run, for people and for programs.

use std::collections::BTreeMap;
use std::fmt;

use indicatif::HumanCount;
use serde::Serialize;

/// The result of a run. Rate and latency cover only the requests that got the expected reply.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Report {
    /// The workload's name.
    pub workload: String,
    /// How the requests were sent.
    pub protocol: &'static str,
    /// Where they were sent.
    pub address: String,
    /// The number of connections.
    pub clients: usize,
    /// The requests a second that were asked for, in an open loop.
    pub target_rate: Option<f64>,
    /// The time from the end of the warm-up to the end of the run.
    pub seconds: f64,
    /// Measured requests that got the expected reply.
    pub ok: u64,
    /// Requests of the warm-up that got the expected reply.
    pub warm_up_ok: u64,
    /// Both together, by the reply that the workload expects.
    pub ok_by_reply: BTreeMap<String, u64>,
    /// `ok` for each second.
    pub rate: f64,
    /// Absent if `ok` is 0.
    pub latency_ms: Option<Latency>,
    /// The longest time in which no client got an expected reply.
    pub longest_gap_ms: f64,
    /// When that gap began, counted from the end of the warm-up.
    pub longest_gap_at_seconds: f64,
    /// Requests that failed, those of the warm-up included.
    pub errors: u64,
    /// The same, by kind.
    pub errors_by_kind: BTreeMap<String, ErrorKind>,
    /// Connections that ended early, busy or idle.
    pub lost_connections: u64,
    /// Each second of the run. The last may be a part of one.
    pub series: Vec<Second>,
}

/// Latency in milliseconds, to three digits.
#[derive(Clone, Copy, Debug, Serialize)]
#[non_exhaustive]
pub struct Latency {
    /// The mean.
    pub mean: f64,
    /// The median.
    pub p50: f64,
    /// The 90th percentile.
    pub p90: f64,
    /// The 99th percentile.
    pub p99: f64,
    /// The 99.9th percentile.
    pub p999: f64,
    /// The longest.
    pub max: f64,
}

/// The failures of one kind.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct ErrorKind {
    /// How many there were.
    pub count: u64,
    /// The text of one of the first.
    pub example: String,
}

/// The requests that ended within one second.
#[derive(Clone, Copy, Debug, Default, Serialize)]
#[non_exhaustive]
pub struct Second {
    /// Those that got the expected reply.
    pub ok: u64,
    /// Those that failed.
    pub errors: u64,
    /// The longest latency.
    pub max_ms: f64,
}

impl Report {
    /// Whether some requests were measured, and none failed.
    pub fn is_clean(&self) -> bool {
        self.ok > 0 && self.errors == 0
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { workload, protocol, address, clients, seconds, .. } = self;
        writeln!(f, "Workload     {workload}, over {protocol} to {address}")?;
        match self.target_rate {
            Some(rate) => writeln!(f, "Clients      {clients}, open loop at {rate} a second")?,
            None => writeln!(f, "Clients      {clients}, closed loop")?,
        }
        let (rate, ok) = (HumanCount(self.rate.round() as u64), HumanCount(self.ok));
        writeln!(f, "Throughput   {rate} a second ({ok} in {seconds:.2} s)")?;
        if let Some(Latency { mean, p50, p90, p99, p999, max }) = self.latency_ms {
            write!(f, "Latency, ms  mean {mean:.3}  p50 {p50:.3}  p90 {p90:.3}")?;
            writeln!(f, "  p99 {p99:.3}  p99.9 {p999:.3}  max {max:.3}")?;
        }
        let (gap, at) = (self.longest_gap_ms, self.longest_gap_at_seconds);
        writeln!(f, "Longest gap  {gap:.1} ms, at {at:.1} s")?;
        if self.lost_connections > 0 {
            writeln!(f, "Connections  {} lost", HumanCount(self.lost_connections))?;
        }
        write!(f, "Errors       {}", HumanCount(self.errors))?;
        for (kind, ErrorKind { count, example }) in &self.errors_by_kind {
            write!(f, "\n{:>11}  {kind}: {example}", HumanCount(*count).to_string())?;
        }
        Ok(())
    }
}
