//! The embedded engine under the overlay, which holds the state as of the last checkpoint.

mod fjall;
mod leisure;
mod memory;
mod row_table;
mod rows;
mod run;
mod runs;
mod sealed;
mod shrinker;
mod trickle;

use std::io;
use std::sync::Arc;

pub(crate) use self::fjall::Fjall;
pub(crate) use self::memory::Memory;
pub(crate) use self::rows::CachedRows;
pub(crate) use self::sealed::Sealed;
use crate::keys::Keys;
use crate::{Key, Order, Space, Value};

/// A key with its new value, or with none if it is deleted.
pub type Change<'a> = (&'a Key, Option<&'a Value>);

/// Entries in key order.
pub type Entries<'a> = Box<dyn Iterator<Item = io::Result<(Key, Value)>> + 'a>;

/// Entries that were read together.
pub type Batch = Vec<(Key, Value)>;

/// Ordered keys and values. Any call may block on the disk.
pub trait Reader: Send + Sync {
    /// The value of `key`.
    fn get(&self, key: &Key) -> io::Result<Option<Value>>;
    /// The entries from `from` up to, but not including, `to`.
    fn range(&self, from: &Key, to: &Key, order: Order) -> Entries<'_>;

    /// The first `limit` entries of [`Reader::range`].
    fn first(&self, bounds: [&Key; 2], order: Order, limit: usize) -> io::Result<Batch> {
        self.range(bounds[0], bounds[1], order).take(limit).collect()
    }
}

/// A durable [`Reader`] of the latest state.
pub trait Engine: Reader {
    /// Applies changes, given in ascending order, so that a crash leaves all of them or none.
    /// They are durable when it returns.
    fn write(&self, changes: &mut dyn Iterator<Item = Change<'_>>) -> io::Result<()>;
    /// The state as it is now, whatever is written later.
    fn snapshot(&self) -> Arc<dyn Reader>;

    /// As [`Engine::write`], and calls `step` after each small piece of the work, with no lock held
    /// that a reader needs.
    fn write_in_steps(
        &self,
        changes: &mut dyn Iterator<Item = Change<'_>>,
        step: &dyn Fn(),
    ) -> io::Result<()> {
        self.write(&mut changes.inspect(|_| step()))
    }

    /// Whether it encrypts what it stores.
    fn is_sealed(&self) -> bool {
        false
    }

    /// How its cache of rows is doing, if it has one.
    fn row_cache(&self) -> Option<RowCache> {
        None
    }

    /// Gives its cache of rows another size, if it has one.
    fn resize_row_cache(&self, _bytes: u64) {}
}

/// Whether a [`Sealed`] must go over `engine`: there are keys, and it holds no plain checkpoint.
pub(crate) fn needs_sealing(engine: &dyn Engine, keys: &Keys) -> io::Result<bool> {
    Ok(keys.is_on() && engine.get(&Space::STORE.key(&[]))?.is_none())
}

/// The state of the cache of segments, and its counts since the store was opened.
#[derive(Debug, Clone, Copy, Default)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the names say it")]
pub struct RowCache {
    pub bytes: u64,
    pub used_bytes: u64,
    pub rows: u64,
    pub hits: u64,
    pub misses: u64,
}

impl crate::Store {
    /// The cache of segments. A store that lives in memory has none.
    pub fn row_cache(&self) -> Option<RowCache> {
        self.0.engine.row_cache()
    }

    /// Gives the cache of segments another size, until the data folder is next opened.
    pub fn resize_row_cache(&self, bytes: u64) {
        self.0.engine.resize_row_cache(bytes);
    }
}
