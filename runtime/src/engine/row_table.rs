//! A hash table whose rows lie where their hash says, so that one can be fetched before it is wanted.
//! The libraries' tables find a row by way of one or two other places, and do not say where.
//!
//! Invariant: no empty slot lies between a row's home and the row, and at least one slot is empty.

use std::hash::BuildHasher;

use foldhash::fast::RandomState;

use crate::{Key, Value, prefetch};

const FEWEST_SLOTS: usize = 4;

/// Each `hash` is the key's by the hasher that it was made with.
pub(super) struct RowTable {
    /// Their number is a power of two.
    slots: Vec<Option<(Key, Value)>>,
    len: usize,
    hasher: RandomState,
}

impl RowTable {
    pub fn new(hasher: RandomState) -> Self {
        Self { slots: vec![None; FEWEST_SLOTS], len: 0, hasher }
    }

    pub fn len(&self) -> usize {
        self.len
    }

    fn wrap(&self, at: usize) -> usize {
        at & (self.slots.len() - 1)
    }

    /// The slot of `key`, or the empty one that it would take.
    #[inline]
    fn place(&self, key: &Key, hash: u64) -> usize {
        let mut at = self.wrap(hash as usize);
        while self.slots[at].as_ref().is_some_and(|(other, _)| other != key) {
            at = self.wrap(at + 1);
        }
        at
    }

    #[inline]
    pub fn prefetch(&self, hash: u64) {
        let home = self.wrap(hash as usize);
        prefetch::now(&self.slots[home..self.slots.len().min(home + 2)]);
    }

    #[inline]
    pub fn get(&self, key: &Key, hash: u64) -> Option<&Value> {
        self.slots[self.place(key, hash)].as_ref().map(|(_, value)| value)
    }

    pub fn get_mut(&mut self, key: &Key, hash: u64) -> Option<&mut Value> {
        let at = self.place(key, hash);
        self.slots[at].as_mut().map(|(_, value)| value)
    }

    /// Gives the value that it replaces.
    pub fn insert(&mut self, key: Key, hash: u64, value: Value) -> Option<Value> {
        let at = self.place(&key, hash);
        let earlier = self.slots[at].replace((key, value));
        self.len += usize::from(earlier.is_none());
        if self.len * 4 > self.slots.len() * 3 {
            self.fit();
        }
        earlier.map(|(_, value)| value)
    }

    pub fn remove(&mut self, key: &Key, hash: u64) -> Option<Value> {
        self.remove_at(self.place(key, hash)).map(|(_, value)| value)
    }

    /// Removes a row by chance. Each is as likely as any other, or else the rest would bunch.
    pub fn remove_any(&mut self, random: &mut fastrand::Rng) -> Option<(Key, Value)> {
        if self.len * 16 < self.slots.len() {
            self.fit();
        }
        while self.len > 0 {
            if let row @ Some(_) = self.remove_at(random.usize(..self.slots.len())) {
                return row;
            }
        }
        None
    }

    fn remove_at(&mut self, mut gap: usize) -> Option<(Key, Value)> {
        let row = self.slots[gap].take()?;
        self.len -= 1;
        let mut at = self.wrap(gap + 1);
        while let Some((key, _)) = &self.slots[at] {
            let from_home = self.wrap(at.wrapping_sub(self.hasher.hash_one(key) as usize));
            if from_home >= self.wrap(at.wrapping_sub(gap)) {
                self.slots.swap(gap, at);
                gap = at;
            }
            at = self.wrap(at + 1);
        }
        Some(row)
    }

    /// Takes the fewest slots of which a quarter stay empty.
    pub fn fit(&mut self) {
        let count = (self.len * 4).div_ceil(3).next_power_of_two().max(FEWEST_SLOTS);
        for row in std::mem::replace(&mut self.slots, vec![None; count]).into_iter().flatten() {
            let at = self.place(&row.0, self.hasher.hash_one(&row.0));
            self.slots[at] = Some(row);
        }
    }

    #[cfg(test)]
    pub fn iter(&self) -> impl Iterator<Item = &(Key, Value)> {
        self.slots.iter().flatten()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn it_agrees_with_a_map_as_it_grows_and_shrinks() {
        let (hasher, mut random) = (RandomState::default(), fastrand::Rng::with_seed(1));
        let (mut table, mut map) = (RowTable::new(hasher.clone()), BTreeMap::new());
        for step in 0..40_000_u32 {
            let key = Key::from(&random.u16(..700).to_be_bytes()[..]);
            let (hash, value) = (hasher.hash_one(&key), Value::from(step.to_be_bytes()));
            assert_eq!(table.get(&key, hash), map.get(&key));
            let is_growing = step / 4000 % 2 == 0;
            match random.u8(..10) {
                0 => assert_eq!(table.remove(&key, hash), map.remove(&key)),
                chance if (chance > 2) == is_growing => {
                    assert_eq!(
                        table.insert(key.clone(), hash, value.clone()),
                        map.insert(key, value)
                    );
                }
                _ => match table.remove_any(&mut random) {
                    Some((key, value)) => assert_eq!(map.remove(&key), Some(value)),
                    None => assert!(map.is_empty()),
                },
            }
            assert_eq!(table.len(), map.len());
        }
    }
}
