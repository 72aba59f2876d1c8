//! Changes that the engine does not hold yet, and range reads through them.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use foldhash::fast::RandomState;
use indexmap::IndexMap;
use indexmap::map::Entry;

use super::spaces::BySpace;
use crate::engine::Reader;
use crate::{Key, Order, Position, Value};

/// Each changed key with its value, or with none if it is deleted.
pub(crate) type Changes = BTreeMap<Key, Option<Value>>;

/// What a change counts for towards memory limits and the next checkpoint.
pub(crate) fn weight(key: &[u8], value: Option<&Value>) -> u64 {
    const BOOKKEEPING_BYTES: usize = 48;
    (BOOKKEEPING_BYTES + key.len() + value.map_or(0, |value| value.len())) as u64
}

/// The changes of a run of log records.
#[derive(Default)]
pub(super) struct Overlay {
    pub changes: BySpace,
    /// The weight of every change that was applied, whether or not a later one replaced it.
    pub weight: u64,
    /// The last of those records; set when the overlay is frozen.
    pub through: Position,
}

impl Overlay {
    #[inline]
    pub fn apply(&mut self, key: Key, value: Option<Value>) {
        self.weight += weight(&key, value.as_ref());
        self.changes.insert(key, value);
    }
}

/// The last value of each key in a run of changes. Nothing reads it meanwhile, so it needs no
/// order until the end, which makes redo far cheaper than the work was.
#[derive(Default)]
pub struct Gathered {
    changes: IndexMap<Key, Option<Value>, RandomState>,
    bytes: u64,
}

impl Gathered {
    /// Notes a key's new value, or its deletion.
    pub fn apply(&mut self, key: &[u8], value: Option<&[u8]>) {
        let size = |value: Option<&[u8]>| value.map_or(0, <[u8]>::len) as u64;
        self.bytes += size(value);
        match self.changes.entry(key.into()) {
            Entry::Vacant(place) => {
                self.bytes += weight(key, None);
                place.insert(value.map(Value::from));
            }
            Entry::Occupied(place) => {
                let held = place.into_mut();
                self.bytes -= size(held.as_deref());
                match (held.as_mut().and_then(Arc::get_mut), value) {
                    (Some(old), Some(new)) if old.len() == new.len() => old.copy_from_slice(new),
                    _ => *held = value.map(Value::from),
                }
            }
        }
    }

    /// About how much memory it takes.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Empties it, and gives the changes in key order.
    pub fn take_sorted(&mut self) -> Vec<(Key, Option<Value>)> {
        let mut changes: Vec<_> = std::mem::take(self).changes.into_iter().collect();
        changes.sort_unstable_by(|a, b| a.0.cmp(&b.0));
        changes
    }
}

/// The start of a range as the overlays see it, copied so that the engine can be read without
/// holding them.
pub(crate) struct Window {
    changes: Changes,
    /// The part of the range for which `changes` is complete.
    pub from: Key,
    pub to: Key,
    pub order: Order,
}

impl Window {
    pub fn new(from: Key, to: Key, order: Order) -> Self {
        Self { changes: Changes::new(), from, to, order }
    }

    /// Lays up to `most` of a unit's own changes over what is there.
    pub fn cover(&mut self, newer: &Changes, most: usize) {
        if !newer.is_empty() {
            self.lay(newer.range(&self.from..&self.to), most);
        }
    }

    /// As [`Window::cover`], with an overlay's.
    pub(super) fn cover_with(&mut self, newer: &Overlay, most: usize) {
        let (from, to) = (self.from.clone(), self.to.clone());
        self.lay(newer.changes.range(&from..&to), most);
    }

    /// Narrows the window if there are more than `most` changes `within` it.
    fn lay<'c>(
        &mut self,
        mut within: impl DoubleEndedIterator<Item = (&'c Key, &'c Option<Value>)>,
        most: usize,
    ) {
        let mut next =
            || if self.order == Order::Ascending { within.next() } else { within.next_back() };
        for (key, value) in std::iter::from_fn(&mut next).take(most) {
            self.changes.insert(key.clone(), value.clone());
        }
        match (next(), self.order) {
            (Some((beyond, _)), Order::Ascending) => self.to = beyond.clone(),
            (Some((beyond, _)), Order::Descending) => self.from = beyond.successor(),
            (None, _) => {}
        }
    }

    /// How many of the engine's entries [`Window::read`] may need for `limit`.
    pub fn reach(&self, limit: usize) -> usize {
        limit.saturating_add(self.changes.len())
    }

    /// The first `limit` entries of the window, with `engine` beneath it.
    pub fn read(&self, engine: &dyn Reader, limit: usize) -> io::Result<Vec<(Key, Value)>> {
        if self.changes.is_empty() {
            return engine.first([&self.from, &self.to], self.order, limit);
        }
        let changes = self.changes.range(&self.from..&self.to);
        let mut changes = match self.order {
            Order::Ascending => Box::new(changes) as Box<dyn Iterator<Item = _>>,
            Order::Descending => Box::new(changes.rev()),
        }
        .peekable();
        let mut stored = engine.range(&self.from, &self.to, self.order);
        let mut next_stored = stored.next().transpose()?;
        let mut entries = Vec::with_capacity(limit.min(1024));
        while entries.len() < limit {
            let comes_first = |(changed, _): &(&Key, _)| match (&next_stored, self.order) {
                (None, _) => true,
                (Some((key, _)), Order::Ascending) => *changed <= key,
                (Some((key, _)), Order::Descending) => *changed >= key,
            };
            if let Some((key, value)) = changes.next_if(comes_first) {
                entries.extend(value.clone().map(|value| (key.clone(), value)));
                if next_stored.as_ref().is_none_or(|(hidden, _)| hidden != key) {
                    continue;
                }
            } else if let Some(entry) = next_stored.take() {
                entries.push(entry);
            } else {
                break;
            }
            if entries.len() < limit {
                next_stored = stored.next().transpose()?;
            }
        }
        Ok(entries)
    }
}
