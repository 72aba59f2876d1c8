//! Spreads background work, so that it never holds a processor for long.
//!
//! The kernel may leave a thread that it has woken waiting behind a busy one for milliseconds, even
//! while another processor is idle. Work that ran flat out would do that to each message.

use std::cell::Cell;
use std::time::{Duration, Instant};

/// The clock is read once in this many steps.
const STEPS: u32 = 64;
const STRETCH: Duration = Duration::from_micros(200);
/// A longer stretch was mostly a wait, so it counts as this long.
const LONGEST_STRETCH: Duration = Duration::from_millis(1);

pub(crate) struct Rests {
    /// How many times as long as a stretch of work its rest is.
    ratio: u32,
    steps: Cell<u32>,
    rested: Cell<Instant>,
}

impl Rests {
    pub fn new(ratio: u32) -> Self {
        Self { ratio, steps: Cell::new(0), rested: Instant::now().into() }
    }

    /// Follows each small piece of work, such as one key's. The caller must hold no lock.
    #[inline]
    pub fn step(&self, may_rest: impl FnOnce() -> bool) {
        self.steps.set(self.steps.get().wrapping_add(1));
        if self.steps.get().is_multiple_of(STEPS) {
            self.stride(may_rest);
        }
    }

    /// As [`Rests::step`], after a large piece.
    pub fn stride(&self, may_rest: impl FnOnce() -> bool) {
        let stretch = self.rested.get().elapsed();
        if stretch > STRETCH {
            if may_rest() {
                std::thread::sleep(stretch.min(LONGEST_STRETCH) * self.ratio);
            }
            self.rested.set(Instant::now());
        }
    }
}
