//! Durable first-in, first-out queues.
//!
//! A message's key ends in the position of the commit that queued it. So key order is commit
//! order, senders never contend, and a reader that has passed a key will find nothing new before it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use downey_config::Name;
use tokio::sync::Notify;

use crate::{Key, Position, Space};

/// Names a queue: what kind of thing owns it, and which.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct QueueId {
    /// Chosen by the caller, and part of the stored format.
    pub kind: u8,
    /// The owner.
    pub name: Name,
}

impl QueueId {
    /// The least key that a message can have.
    pub fn start(self) -> Key {
        Space::QUEUES.key(&[&[self.kind], self.name.padded()])
    }

    /// The least key above all of its messages.
    pub fn end(self) -> Key {
        self.start().prefix_end()
    }

    /// The key of the `index`th message that the commit at `position` queued.
    pub fn message_key(self, position: Position, index: u32) -> Key {
        Key::joined(&[&self.start(), &position.to_be_bytes(), &index.to_be_bytes()])
    }

    /// The position and index that [`QueueId::message_key`] made a key of.
    pub fn place_of(key: &[u8]) -> Option<(Position, u32)> {
        let (position, index) = key.get(13..)?.split_first_chunk()?;
        Some((u64::from_be_bytes(*position), u32::from_be_bytes(*index.first_chunk()?)))
    }

    pub(super) fn depth_key(self) -> Key {
        Space::DEPTHS.key(&[&[self.kind], self.name.padded()])
    }

    /// The queue that a message's key, or a depth's, belongs to.
    pub(super) fn of(key: &[u8]) -> Option<Self> {
        Some(Self { kind: *key.get(4)?, name: Name::from_bytes(key.get(5..13)?)? })
    }
}

/// The length of a queue, and news of its growth.
#[derive(Default)]
pub struct StoredQueue {
    depth: AtomicU64,
    grown_at: AtomicU64,
    grown: Notify,
}

impl StoredQueue {
    /// How many messages it holds, those being processed included.
    pub fn depth(&self) -> u64 {
        self.depth.load(Ordering::Acquire)
    }

    /// Has its depth fetched for this task's next turns.
    #[inline]
    pub fn prefetch_later(&self) {
        crate::prefetch::later(&self.depth);
    }

    /// A position that no message on it is newer than.
    pub fn grown_at(&self) -> Position {
        self.grown_at.load(Ordering::Acquire)
    }

    /// Waits until [`StoredQueue::grown_at`] is past `seen`, and returns it.
    pub async fn grown_past(&self, seen: Position) -> Position {
        loop {
            let grown = self.grown.notified();
            match self.grown_at() {
                position if position > seen => return position,
                _ => grown.await,
            }
        }
    }

    pub(super) fn is_unused(self: &Arc<Self>) -> bool {
        self.depth() == 0 && Arc::strong_count(self) == 1
    }

    pub(super) fn set_depth(&self, depth: u64) {
        self.depth.store(depth, Ordering::Release);
    }

    pub(super) fn grew(&self, position: Position) {
        self.grown_at.store(position, Ordering::Release);
        self.grown.notify_waiters();
    }
}
