//! What a member remembers of the engine while it is the only member.
//!
//! Invariant: while the cache is on, nobody else writes, and each batch is laid over it before its
//! overlay is dropped. A read that overlapped a batch adds only what the cache does not know yet.

use std::collections::{BTreeMap, HashMap};

use foldhash::fast::RandomState;

use crate::store::overlay::weight;
use crate::store::spaces::BySpace;
use crate::{Key, Space, Value};

type Entries = HashMap<Key, Option<Value>, RandomState>;

#[derive(Default)]
pub(super) struct Cache {
    is_on: bool,
    /// Changes whenever it forgets something, which spoils the reads that are under way.
    era: u64,
    young: Entries,
    old: Entries,
    young_bytes: u64,
    half_bytes: u64,
    /// For each space, a key above all that the engine has there, and whether that is known yet.
    ceilings: BTreeMap<Space, (Key, bool)>,
}

impl Cache {
    pub fn new(bytes: u64) -> Self {
        Self { half_bytes: bytes / 2, ..Self::default() }
    }

    pub fn turn(&mut self, is_on: bool) {
        if is_on != self.is_on {
            let (era, half_bytes) = (self.era + 1, self.half_bytes);
            *self = Self { is_on, era, half_bytes, ..Self::default() };
        }
    }

    /// What to give back with the result of a read that begins now; none if it is off.
    pub fn era(&self) -> Option<u64> {
        self.is_on.then_some(self.era)
    }

    pub fn get(&mut self, key: &Key) -> Option<Option<Value>> {
        if let Some(value) = self.young.get(key) {
            return Some(value.clone());
        }
        let Some(value) = self.old.remove(key) else {
            return self.is_empty_from(key).then_some(None);
        };
        self.insert(key.clone(), value.clone());
        Some(value)
    }

    /// Whether the engine is known to have nothing from `key` to the end of its space.
    pub fn is_empty_from(&self, key: &Key) -> bool {
        self.ceilings.get(&Space::of(key)).is_some_and(|(ceiling, known)| *known && key >= ceiling)
    }

    /// Says whether the caller is to read the last key of `space`, for [`Cache::fill_ceiling`].
    /// Keys that come in order, as a load's do, then need no reads.
    pub fn wants_ceiling(&mut self, space: Space) -> bool {
        let is_new = self.is_on && space >= Space::FIRST_DATABASE;
        let is_new = is_new && !self.ceilings.contains_key(&space);
        self.ceilings.extend(is_new.then(|| (space, (space.key(&[]), false))));
        is_new
    }

    pub fn fill_ceiling(&mut self, era: Option<u64>, space: Space, last: Option<&Key>) {
        match self.ceilings.get_mut(&space) {
            Some((ceiling, known)) if era == Some(self.era) => {
                *ceiling =
                    last.map(Key::successor).max(Some(ceiling.clone())).expect("one is some");
                *known = true;
            }
            _ => drop(self.ceilings.remove(&space)),
        }
    }

    pub fn fill(&mut self, era: Option<u64>, key: &Key, value: &Option<Value>) {
        let is_known = self.young.contains_key(key) || self.old.contains_key(key);
        // Messages get their keys in the engine, so no batch would tell of them.
        if era == self.era() && self.is_on && !is_known && Space::of(key) != Space::QUEUES {
            self.insert(key.clone(), value.clone());
        }
    }

    pub fn apply(&mut self, changes: &BySpace) {
        let is_on = self.is_on;
        for (key, value) in changes.iter().take_while(|_| is_on) {
            let space = Space::of(key);
            if let Some((ceiling, _)) = self.ceilings.get_mut(&space).filter(|it| *key >= it.0) {
                *ceiling = key.successor();
            }
            if space != Space::QUEUES {
                self.old.remove(key);
                self.insert(key.clone(), value.clone());
            }
        }
    }

    fn insert(&mut self, key: Key, value: Option<Value>) {
        let size = |key: &Key, value: &Option<Value>| 2 * weight(key, value.as_ref());
        self.young_bytes += size(&key, &value);
        if let Some(earlier) = self.young.insert(key.clone(), value) {
            self.young_bytes -= size(&key, &earlier);
        }
        if self.young_bytes > self.half_bytes {
            self.old = std::mem::take(&mut self.young);
            (self.young_bytes, self.era) = (0, self.era + 1);
        }
    }
}
