//! Starts groups of actors in order, restarts those that fail, and stops them in reverse.
//!
//! A failed actor is built afresh and keeps its [`Handle`]. When a group runs out of restarts, it
//! and the groups after it restart. The core group is never mended in place: its failure ends the
//! tree, and the caller rebuilds everything from the log.
//!
//! actix's own supervisor neither catches a panic nor rebuilds an actor, which is why this exists.

mod child;
mod handle;
mod supervisor;
mod tree;

use std::collections::VecDeque;
use std::fmt;
use std::time::Duration;

pub use child::{Child, Place};
pub use handle::{Handle, Unavailable};
pub use supervisor::{ActorStatus, Supervisor};
use tokio::time::Instant;
pub use tree::{Ending, Tree};

/// Why an actor ended. Any error converts to it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Fault {
    message: String,
    fatal: bool,
}

impl Fault {
    /// A fault that a restart may mend.
    pub fn new(message: impl Into<String>) -> Self {
        Self { message: message.into(), fatal: false }
    }

    /// A fault that must stop the system.
    pub fn fatal(message: impl Into<String>) -> Self {
        Self { message: message.into(), fatal: true }
    }
}

impl<E: std::error::Error> From<E> for Fault {
    fn from(error: E) -> Self {
        Self::new(error.to_string())
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.message)
    }
}

/// Allows so many restarts in a period.
#[derive(Debug, Clone)]
pub struct Budget {
    most: usize,
    period: Duration,
    spent: VecDeque<Instant>,
}

impl Budget {
    /// Allows `most` restarts in any `period`.
    pub fn new(most: usize, period: Duration) -> Self {
        Self { most, period, spent: VecDeque::new() }
    }

    /// Counts a restart, and says whether it is allowed.
    pub fn spend(&mut self, now: Instant) -> bool {
        self.spent.retain(|&then| now.duration_since(then) < self.period);
        self.spent.push_back(now);
        self.spent.len() <= self.most
    }
}
