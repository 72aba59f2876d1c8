//! A region's busy time, which includes that of the message in hand.
//!
//! One word holds the whole state, so a reader never sees a message both counted and still
//! running, and the region needs only plain stores. At rest the word is the total. While running
//! it is the time of day at which the total would have been zero.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use downey_runtime::Timestamp;

const RUNNING: u64 = 1 << 63;

#[derive(Default)]
pub(crate) struct Stopwatch {
    state: AtomicU64,
    /// The highest reading. A reader's clock may be a little ahead of the region's, and a counter
    /// that falls would be taken for one that has been reset.
    shown: AtomicU64,
}

/// One run of a stopwatch. A thread that has been replaced cannot stop its successor's.
#[derive(Clone, Copy)]
pub(super) struct Lap {
    state: u64,
    began: Timestamp,
}

impl Stopwatch {
    #[inline]
    pub(super) fn start(&self, now: Timestamp) -> Lap {
        let state = RUNNING | now.0.saturating_sub(total(self.state.load(Relaxed), now));
        self.state.store(state, Relaxed);
        Lap { state, began: now }
    }

    #[inline]
    pub(super) fn stop(&self, lap: Lap, now: Timestamp) {
        if self.state.load(Relaxed) == lap.state {
            self.state.store(total(lap.state, now.max(lap.began)), Relaxed);
        }
    }

    /// Stops it for a thread that has lost its region.
    pub fn interrupt(&self, now: Timestamp) {
        self.state.store(self.micros(now), Relaxed);
    }

    /// The busy time until `now`. It never falls.
    pub fn micros(&self, now: Timestamp) -> u64 {
        let micros = total(self.state.load(Relaxed), now);
        self.shown.fetch_max(micros, Relaxed).max(micros)
    }
}

#[inline]
fn total(state: u64, now: Timestamp) -> u64 {
    if state & RUNNING == 0 { state } else { now.0.saturating_sub(state & !RUNNING) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_time_of_laps_counts() {
        let watch = Stopwatch::default();
        let lap = watch.start(Timestamp(100));
        assert_eq!(watch.micros(Timestamp(130)), 30);
        watch.stop(lap, Timestamp(150));
        assert_eq!(watch.micros(Timestamp(900)), 50);
        watch.start(Timestamp(1000));
        assert_eq!(watch.micros(Timestamp(1005)), 55);
    }

    #[test]
    fn a_clock_that_steps_back_takes_nothing_away() {
        let watch = Stopwatch::default();
        watch.stop(watch.start(Timestamp(100)), Timestamp(150));
        let lap = watch.start(Timestamp(200));
        assert_eq!([210, 20].map(|now| watch.micros(Timestamp(now))), [60, 60]);
        watch.stop(lap, Timestamp(30));
        watch.stop(watch.start(Timestamp(400)), Timestamp(420));
        assert_eq!(watch.micros(Timestamp(500)), 70);
    }

    #[test]
    fn a_replaced_thread_stops_nothing() {
        let watch = Stopwatch::default();
        let stuck = watch.start(Timestamp(100));
        watch.interrupt(Timestamp(200));
        assert_eq!(watch.micros(Timestamp(250)), 100);
        watch.start(Timestamp(300));
        watch.stop(stuck, Timestamp(310));
        assert_eq!(watch.micros(Timestamp(350)), 150);
    }
}
