//! Spreads a checkpoint's work, so that it never holds a processor for long.
//!
//! The kernel may leave a thread that it has woken waiting behind a busy one for milliseconds, even
//! while another processor is idle. A checkpoint that ran flat out would do that to each message.

use std::cell::Cell;
use std::time::{Duration, Instant};

use super::Shared;
use crate::Position;

/// The clock is read once in this many steps.
const STEPS: u32 = 64;
const STRETCH: Duration = Duration::from_micros(200);
const REST: Duration = Duration::from_micros(300);
/// A system that has committed nothing for this long has nobody to give way to.
const QUIET: Duration = Duration::from_millis(5);

pub(super) struct Pace<'s> {
    shared: &'s Shared,
    steps: Cell<u32>,
    rested: Cell<Instant>,
    /// The log's end, and when it was last seen to have moved.
    seen: Cell<(Position, Option<Instant>)>,
}

impl<'s> Pace<'s> {
    pub fn new(shared: &'s Shared) -> Self {
        let (rested, seen) = (Instant::now().into(), (shared.log.end(), None).into());
        Self { shared, steps: Cell::new(0), rested, seen }
    }

    /// Follows each small piece of work. The caller must hold no lock.
    pub fn step(&self) {
        self.steps.set(self.steps.get().wrapping_add(1));
        if self.steps.get().is_multiple_of(STEPS) && self.rested.get().elapsed() > STRETCH {
            if self.has_company() && self.has_time() && !self.shared.env.is_simulated() {
                std::thread::sleep(REST);
            }
            self.rested.set(Instant::now());
        }
    }

    fn has_company(&self) -> bool {
        let end = self.shared.log.end();
        if end != self.seen.get().0 {
            self.seen.set((end, Some(Instant::now())));
        }
        self.seen.get().1.is_some_and(|moved| moved.elapsed() < QUIET)
    }

    /// Whether the next checkpoint is still far off, so that admission will not have to wait.
    fn has_time(&self) -> bool {
        let tables = self.shared.tables.read();
        tables.frozen.len() <= 1 && tables.active.weight < self.shared.checkpoint_after / 3
    }
}
