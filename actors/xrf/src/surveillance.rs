//! Decides when silence has lasted too long. It is handed the time.
//!
//! An observer that was itself stalled has not been listening, so it starts counting again. Then a
//! pause of the whole machine, or of this process, accuses nobody.

use std::time::Duration;

use tokio::time::Instant;

/// How a system watches its partner.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Intervals {
    /// The longest time between two signals. A pair uses the shorter of its two.
    pub interval: Duration,
    /// How much silence counts as a failure.
    pub timeout: Duration,
    /// False while an operator has stopped surveillance. A closed link still counts.
    pub watching: bool,
}

impl Intervals {
    /// Whether a healthy partner is sure to signal in time.
    pub fn are_sound(&self) -> bool {
        self.interval >= Duration::from_millis(10)
            && self.timeout >= self.interval.saturating_mul(3)
            && self.timeout <= Duration::from_secs(3600)
    }
}

pub(crate) struct Surveillance {
    heard: Instant,
    looked: Instant,
}

impl Surveillance {
    pub fn new(now: Instant) -> Self {
        Self { heard: now, looked: now }
    }

    pub fn heard(&mut self, now: Instant) {
        self.heard = now;
    }

    /// Whether the partner has been silent too long. Call it at least once in each interval.
    pub fn is_overdue(&mut self, now: Instant, intervals: Intervals) -> bool {
        let stalled = now - self.looked > intervals.interval + intervals.timeout / 4;
        self.looked = now;
        if stalled || !intervals.watching {
            self.heard = now;
        }
        now - self.heard >= intervals.timeout
    }
}

/// Knows whether this process has lately stood still for long enough to have been replaced. Until
/// it has had time to hear of that, what it believes about the pair may be stale.
#[derive(Debug, Default)]
pub(crate) struct Wakefulness {
    /// When it counts as stalled, unless it looks at its partner again.
    due: Option<Instant>,
    doubt_until: Option<Instant>,
}

impl Wakefulness {
    /// Notes a look at a link. `is_first` if the link is new, so that no look was due.
    pub fn looked(&mut self, now: Instant, intervals: Intervals, is_first: bool) {
        if !is_first && self.due.is_some_and(|due| now > due) {
            self.doubt_until = Some(now + intervals.timeout / 2);
        }
        self.due = Some(now + (intervals.interval + intervals.timeout) / 2);
    }

    pub fn is_in_doubt(&self, now: Instant) -> bool {
        self.due.is_some_and(|due| now > due) || self.doubt_until.is_some_and(|until| now < until)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The first of `looks`, in milliseconds after the last signal, at which it accuses.
    fn accuses_at(watching: bool, mut looks: impl Iterator<Item = u64>) -> Option<u64> {
        let (start, ms) = (Instant::now(), Duration::from_millis);
        let intervals = Intervals { interval: ms(100), timeout: ms(1000), watching };
        let mut surveillance = Surveillance::new(start);
        looks.find(|&at| surveillance.is_overdue(start + ms(at), intervals))
    }

    #[test]
    fn a_process_that_wakes_from_a_stall_doubts_itself_for_a_while() {
        let (start, ms) = (Instant::now(), Duration::from_millis);
        let intervals = Intervals { interval: ms(100), timeout: ms(1000), watching: true };
        let mut wakefulness = Wakefulness::default();
        wakefulness.looked(start, intervals, true);
        assert!(!wakefulness.is_in_doubt(start + ms(500)));
        assert!(wakefulness.is_in_doubt(start + ms(1100)));
        wakefulness.looked(start + ms(1100), intervals, false);
        assert!(wakefulness.is_in_doubt(start + ms(1150)));
        wakefulness.looked(start + ms(1600), intervals, false);
        assert!(!wakefulness.is_in_doubt(start + ms(1650)));
    }

    #[test]
    fn silence_counts_only_while_it_is_watched() {
        assert_eq!(accuses_at(true, (0..9000).step_by(50)), Some(1000));
        assert_eq!(accuses_at(false, (0..9000).step_by(50)), None);
    }

    #[test]
    fn a_stalled_observer_counts_again() {
        let looks = (0..900).step_by(50).chain((5000..9000).step_by(50));
        assert_eq!(accuses_at(true, looks), Some(6000));
    }
}
