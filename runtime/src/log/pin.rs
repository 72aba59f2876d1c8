//! Keeps log for a follower that has not got it yet, within a bound.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::{Files, Position};

/// A claim on the log's files. One that would keep more than its bound keeps only the newest.
pub struct Pin {
    claim: Arc<Claim>,
}

pub(super) struct Claim {
    pub needed_from: AtomicU64,
    pub most_bytes: u64,
}

impl Pin {
    pub(crate) fn new(files: &Files, most_bytes: u64) -> Self {
        let claim = Arc::new(Claim { needed_from: AtomicU64::new(0), most_bytes });
        files.add_claim(Arc::downgrade(&claim));
        Self { claim }
    }

    /// Keeps the records after `position`, and lets the next checkpoint trim the others.
    pub fn move_to(&self, position: Position) {
        self.claim.needed_from.store(position, Ordering::Release);
    }
}
