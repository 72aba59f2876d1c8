//! The log: commits append records in memory, and one thread writes and syncs what has gathered.

mod archive;
mod feed;
mod files;
mod format;
mod frames;
mod halves;
mod pin;
mod recovery;
mod shelf;
mod trail;
mod writer;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

pub use archive::Archive;
pub(crate) use archive::Packer;
use feed::Taps;
pub use feed::{Feed, FeedError, Shipment};
pub(crate) use files::Files;
pub use files::OnlineFile;
use format::BATCH_HEADER_BYTES;
pub use format::{Record, Recovery};
pub use frames::{FrameReader, FrameWriter, damaged, reseal};
pub(crate) use halves::Halves;
use parking_lot::{Mutex, MutexGuard};
pub use pin::Pin;
pub(crate) use recovery::{identity_of_batches, recover};
pub(crate) use shelf::or_absent;
pub use shelf::{Draft, FolderShelf, Shelf};
use tokio::sync::Notify;
pub use trail::{Entry, Trail};
pub(crate) use writer::Writer;

use crate::Timestamp;

/// A record's number. The first is 1, and none is left out.
pub type Position = u64;

/// The end of the log, and the records that are not yet written.
pub(crate) struct Log {
    pending: Mutex<Pending>,
    end: AtomicU64,
    filled: Notify,
    /// How many commits a region has said will follow.
    expected: AtomicU64,
    taps: Mutex<Taps>,
    /// Whether its records come from another system.
    following: AtomicBool,
}

struct Pending {
    /// Room for a batch's header, then records.
    batch: Vec<u8>,
    epoch: u64,
}

impl Log {
    pub fn new(end: Position, epoch: u64) -> Self {
        let pending = Mutex::new(Pending { batch: vec![0; BATCH_HEADER_BYTES], epoch });
        let (taps, following) = (Mutex::new(Taps::new(end)), AtomicBool::new(false));
        Self {
            pending,
            end: end.into(),
            filled: Notify::new(),
            expected: 0.into(),
            taps,
            following,
        }
    }

    pub fn follow(&self) {
        self.following.store(true, Ordering::Release);
    }

    pub fn is_following(&self) -> bool {
        self.following.load(Ordering::Acquire)
    }

    /// Gives `epoch` to the records that it appends from now on.
    pub fn lead(&self, epoch: u64) {
        self.pending.lock().epoch = epoch;
        self.following.store(false, Ordering::Release);
    }

    pub fn taps(&self) -> MutexGuard<'_, Taps> {
        self.taps.lock()
    }

    /// As [`Log::append`], for checked records that end with `last`.
    pub fn append_shipped(&self, records: &[u8], last: Record<'_>) -> usize {
        let pending = &mut *self.pending.lock();
        pending.batch.extend_from_slice(records);
        pending.epoch = last.epoch;
        self.end.store(last.position, Ordering::Release);
        pending.batch.len()
    }

    /// The position of the last record, safe or not.
    pub fn end(&self) -> Position {
        self.end.load(Ordering::Acquire)
    }

    /// Appends a record; returns how many bytes now wait to be written. The caller must follow
    /// with [`Log::wake_writer`], once it has let go of its own locks.
    pub fn append<'c>(
        &self,
        time: Timestamp,
        changes: impl Iterator<Item = (&'c [u8], Option<&'c [u8]>)>,
    ) -> usize {
        let pending = &mut *self.pending.lock();
        let position = self.end() + 1;
        Record::write(&mut pending.batch, (position, pending.epoch, time), changes);
        self.end.store(position, Ordering::Release);
        pending.batch.len()
    }

    /// Gives out a position for a commit that is stored elsewhere. Callers take turns.
    pub fn advance(&self) -> Position {
        self.end.fetch_add(1, Ordering::AcqRel) + 1
    }

    #[inline]
    pub fn expect(&self, commits: u64) {
        self.expected.store(commits, Ordering::Relaxed);
    }

    pub fn wake_writer(&self) {
        self.filled.notify_one();
    }

    pub fn unwritten_bytes(&self) -> usize {
        self.pending.lock().batch.len() - BATCH_HEADER_BYTES
    }

    /// Swaps what has gathered into `batch`; returns the position of its last record.
    pub fn take(&self, batch: &mut Vec<u8>) -> Position {
        batch.clear();
        batch.resize(BATCH_HEADER_BYTES, 0);
        let mut pending = self.pending.lock();
        std::mem::swap(&mut pending.batch, batch);
        self.end()
    }
}
