//! Decides when requests start and when a run is over. It is handed the time, which is counted
//! from the start of the warm-up.
//!
//! Invariant: at a fixed rate, the time at which a request is due depends only on its number. A
//! request that starts late, because every client was waiting, keeps that time. So a stall shows in
//! the latency of all the requests that it held up, and not just in the few that were in flight.

use std::time::Duration;

use crate::{Length, Load};

/// One thread's share of a load.
pub(crate) struct Schedule {
    rate: Option<f64>,
    warm_up: Duration,
    end: End,
    /// How long after the end a late request may still start.
    grace: Duration,
    /// The number, among all threads, of this thread's next request.
    next: u64,
    stride: u64,
}

enum End {
    At(Duration),
    After { remaining: u64 },
}

/// Permission to send one request.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Start {
    /// The time from which its latency counts.
    pub due: Duration,
    /// False during the warm-up.
    pub measured: bool,
}

impl Schedule {
    pub fn new(load: &Load, thread: usize) -> Self {
        let (first, stride) = (thread as u64, load.threads as u64);
        let end = match load.length {
            Length::Time(time) => End::At(load.warm_up + time),
            Length::Count(count) => {
                End::After { remaining: count.saturating_sub(first).div_ceil(stride) }
            }
        };
        Self {
            rate: load.rate,
            warm_up: load.warm_up,
            end,
            grace: load.timeout,
            next: first,
            stride,
        }
    }

    /// When the next request is due, at a fixed rate.
    pub fn next_due(&self) -> Option<Duration> {
        self.rate.map(|rate| Duration::from_secs_f64(self.next as f64 / rate))
    }

    /// Takes the next request, if one may start now.
    pub fn take(&mut self, now: Duration) -> Option<Start> {
        let due = self.next_due().unwrap_or(now);
        if due > now || self.is_over(now) {
            return None;
        }
        self.next += self.stride;
        let measured = now >= self.warm_up;
        if let (End::After { remaining }, true) = (&mut self.end, measured) {
            *remaining -= 1;
        }
        Some(Start { due, measured })
    }

    /// Whether no more requests will start.
    pub fn is_over(&self, now: Duration) -> bool {
        match self.end {
            End::At(end) => self.next_due().unwrap_or(now) >= end || now >= end + self.grace,
            End::After { remaining } => remaining == 0,
        }
    }

    /// Whether only sending requests can end the run.
    pub fn is_counted(&self) -> bool {
        matches!(self.end, End::After { .. })
    }

    /// How many requests were asked for and have not started.
    pub fn unsent(&self) -> u64 {
        match (&self.end, self.rate) {
            (End::After { remaining }, _) => *remaining,
            (End::At(end), Some(rate)) if self.next_due() < Some(*end) => {
                let total = (end.as_secs_f64() * rate).ceil() as u64;
                total.saturating_sub(self.next).div_ceil(self.stride)
            }
            (End::At(_), _) => 0,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::iter::from_fn;

    use super::*;
    use crate::{Target, Workload};

    fn ms(n: u64) -> Duration {
        Duration::from_millis(n)
    }

    /// A second of warm-up, and then a second of measurement.
    fn load(rate: Option<f64>) -> Load {
        let target = Target::Http { address: String::new(), idempotency_keys: false };
        let load = Load::new(target, Workload::debit_credit(1));
        Load { rate, warm_up: ms(1000), length: Length::Time(ms(1000)), timeout: ms(500), ..load }
    }

    #[test]
    fn requests_held_up_by_a_stall_keep_the_time_they_were_due() {
        let mut schedule = Schedule::new(&load(Some(4.0)), 0);
        assert_eq!(schedule.take(ms(0)), Some(Start { due: ms(0), measured: false }));
        assert_eq!(schedule.take(ms(249)), None);
        let late: Vec<_> = from_fn(|| schedule.take(ms(1100))).map(|start| start.due).collect();
        assert_eq!(late, [ms(250), ms(500), ms(750), ms(1000)]);
    }

    #[test]
    fn a_backlog_has_until_the_timeout_and_is_then_unsent() {
        let mut schedule = Schedule::new(&load(Some(4.0)), 0);
        assert!(schedule.take(ms(2499)).is_some());
        assert!(schedule.take(ms(2500)).is_none());
        assert_eq!(schedule.unsent(), 7);
    }

    #[test]
    fn a_closed_loop_stops_at_its_end() {
        let mut schedule = Schedule::new(&load(None), 0);
        assert_eq!(schedule.take(ms(1999)), Some(Start { due: ms(1999), measured: true }));
        assert_eq!((schedule.take(ms(2000)), schedule.unsent()), (None, 0));
    }

    #[test]
    fn threads_share_the_rate_and_the_count() {
        let load = Load { threads: 2, length: Length::Count(3), ..load(Some(4.0)) };
        let due = |thread| {
            let mut schedule = Schedule::new(&load, thread);
            from_fn(|| schedule.take(ms(9000))).map(|start| start.due).collect::<Vec<_>>()
        };
        assert_eq!((due(0), due(1)), (vec![ms(0), ms(500)], vec![ms(250)]));
    }
}
