//! Consecutive entries in one piece of memory, which a scan reads in the order of its addresses.
//!
//! ```text
//! entry   key's length (2)   value's length (4)   key   value
//! ```

use super::Batch;
use crate::{Key, Value};

const MOST_ENTRIES: usize = 128;
/// No entry starts beyond this, so an offset fits in 24 bits.
const MOST_BYTES: usize = 1 << 20;
const SLOTS: usize = 2 * MOST_ENTRIES;
const HEADER_BYTES: usize = 6;

/// A run that is being read.
#[derive(Default)]
pub(super) struct Draft {
    bytes: Vec<u8>,
    offsets: Vec<u32>,
}

pub(super) struct Run {
    bytes: Box<[u8]>,
    offsets: Box<[u32]>,
    /// The least key above the run.
    pub to: Key,
    /// A hash table that is at most half full. A slot is zero, or holds an entry's offset plus one
    /// above a byte of its hash, which spares most looks at the wrong entry.
    slots: [u32; SLOTS],
}

/// The key and value at `offset`, and the offset of the next entry.
#[inline]
fn entry_at(bytes: &[u8], offset: usize) -> (&[u8], &[u8], usize) {
    let (&[a, b, c, d, e, f], rest) =
        bytes[offset..].split_first_chunk().expect("an entry starts there");
    let (key, rest) = rest.split_at(u16::from_ne_bytes([a, b]).into());
    let value = &rest[..u32::from_ne_bytes([c, d, e, f]) as usize];
    (key, value, offset + HEADER_BYTES + key.len() + value.len())
}

impl Draft {
    pub fn push(&mut self, key: &[u8], value: &[u8]) {
        self.offsets.push(self.bytes.len() as u32);
        self.bytes.extend_from_slice(&(key.len() as u16).to_ne_bytes());
        self.bytes.extend_from_slice(&(value.len() as u32).to_ne_bytes());
        self.bytes.extend_from_slice(key);
        self.bytes.extend_from_slice(value);
    }

    pub fn len(&self) -> usize {
        self.offsets.len()
    }

    pub fn is_full(&self) -> bool {
        self.len() == MOST_ENTRIES || self.bytes.len() >= MOST_BYTES
    }

    pub fn last_key(&self) -> Option<Key> {
        Some(entry_at(&self.bytes, *self.offsets.last()? as usize).0.into())
    }

    /// The memory that it will take as a run.
    pub fn cost(&self) -> usize {
        cost(&self.bytes, &self.offsets)
    }

    /// Makes a run of what it holds.
    pub fn finish(&self, to: Key, hash: impl Fn(&Key) -> u64) -> Run {
        let mut slots = [0; SLOTS];
        for &offset in &self.offsets {
            let hash = hash(&entry_at(&self.bytes, offset as usize).0.into());
            let mut slot = hash as u8;
            while slots[usize::from(slot)] != 0 {
                slot = slot.wrapping_add(1);
            }
            slots[usize::from(slot)] = (offset + 1) << 8 | mark(hash);
        }
        Run { bytes: self.bytes[..].into(), offsets: self.offsets[..].into(), to, slots }
    }

    pub fn clear(&mut self) {
        self.bytes.clear();
        self.offsets.clear();
    }
}

fn mark(hash: u64) -> u32 {
    (hash >> 8) as u32 & 0xFF
}

fn cost(bytes: &[u8], offsets: &[u32]) -> usize {
    const BOOKKEEPING_BYTES: usize = 128;
    BOOKKEEPING_BYTES + size_of::<Run>() + bytes.len() + size_of_val(offsets)
}

impl Run {
    pub fn cost(&self) -> usize {
        cost(&self.bytes, &self.offsets)
    }

    #[inline]
    pub fn get(&self, key: &[u8], hash: u64) -> Option<Value> {
        let mut slot = hash as u8;
        while let held @ 1.. = self.slots[usize::from(slot)] {
            if held & 0xFF == mark(hash) {
                let (found, value, _) = entry_at(&self.bytes, (held >> 8) as usize - 1);
                if found == key {
                    return Some(value.into());
                }
            }
            slot = slot.wrapping_add(1);
        }
        None
    }

    /// The offset of the first entry from `bound` on.
    pub fn offset_of(&self, bound: &[u8]) -> usize {
        let is_before = |&offset: &u32| entry_at(&self.bytes, offset as usize).0 < bound;
        let index = match self.offsets.first() {
            Some(first) if is_before(first) => self.offsets.partition_point(is_before),
            _ => 0,
        };
        self.offsets.get(index).map_or(self.bytes.len(), |&offset| offset as usize)
    }

    /// Adds the entries from `offset` on that lie below `end`, until `batch` has `limit`.
    pub fn read_into(&self, offset: &mut usize, end: &Key, batch: &mut Batch, limit: usize) {
        let is_all_below = self.to <= *end;
        while *offset < self.bytes.len() && batch.len() < limit {
            let (key, value, next) = entry_at(&self.bytes, *offset);
            if !is_all_below && *key >= end[..] {
                break;
            }
            batch.push((key.into(), value.into()));
            *offset = next;
        }
    }

    /// The entry at `offset`, which it moves to the next.
    #[inline]
    pub fn read(&self, offset: &mut usize) -> Option<(Key, Value)> {
        if *offset == self.bytes.len() {
            return None;
        }
        let (key, value, next) = entry_at(&self.bytes, *offset);
        *offset = next;
        Some((key.into(), value.into()))
    }
}
