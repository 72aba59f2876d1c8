//! Has a checkpoint or the archiver take [rests](crate::rests) while others commit.

use std::cell::Cell;
use std::time::{Duration, Instant};

use super::Shared;
use crate::Position;
use crate::rests::Rests;

/// A system that has committed nothing for this long has nobody to give way to.
const QUIET: Duration = Duration::from_millis(5);

pub(super) struct Pace<'s, F> {
    shared: &'s Shared,
    rests: Rests,
    /// Whether the work is not yet so far behind that admission may have to wait.
    has_time: F,
    /// The log's end, and when it was last seen to have moved.
    seen: Cell<(Position, Option<Instant>)>,
}

impl<'s, F: Fn() -> bool> Pace<'s, F> {
    pub fn new(shared: &'s Shared, has_time: F) -> Self {
        Self { shared, rests: Rests::new(2), has_time, seen: (shared.log.end(), None).into() }
    }

    /// See [`Rests::step`].
    pub fn step(&self) {
        self.rests.step(|| self.may_rest());
    }

    /// See [`Rests::stride`].
    pub fn stride(&self) {
        self.rests.stride(|| self.may_rest());
    }

    fn may_rest(&self) -> bool {
        !self.shared.env.is_simulated() && self.has_company() && (self.has_time)()
    }

    fn has_company(&self) -> bool {
        let end = self.shared.log.end();
        if end != self.seen.get().0 {
            self.seen.set((end, Some(Instant::now())));
        }
        self.seen.get().1.is_some_and(|moved| moved.elapsed() < QUIET)
    }
}
