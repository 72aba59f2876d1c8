//! The embedded engine under the overlay, which holds the state as of the last checkpoint.

mod fjall;
mod memory;
mod rows;

use std::io;
use std::sync::Arc;

pub(crate) use self::fjall::Fjall;
pub(crate) use self::memory::Memory;
pub(crate) use self::rows::CachedRows;
use crate::{Key, Order, Value};

/// A key with its new value, or with none if it is deleted.
pub type Change<'a> = (&'a Key, Option<&'a Value>);

/// Entries in key order.
pub type Entries<'a> = Box<dyn Iterator<Item = io::Result<(Key, Value)>> + 'a>;

/// Ordered keys and values. Any call may block on the disk.
pub trait Reader: Send + Sync {
    /// The value of `key`.
    fn get(&self, key: &Key) -> io::Result<Option<Value>>;
    /// The entries from `from` up to, but not including, `to`.
    fn range(&self, from: &Key, to: &Key, order: Order) -> Entries<'_>;
}

/// A durable [`Reader`] of the latest state.
pub trait Engine: Reader {
    /// Applies changes, given in ascending order, so that a crash leaves all of them or none.
    /// They are durable when it returns.
    fn write(&self, changes: &mut dyn Iterator<Item = Change<'_>>) -> io::Result<()>;
    /// The state as it is now, whatever is written later.
    fn snapshot(&self) -> Arc<dyn Reader>;
}
