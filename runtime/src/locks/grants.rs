//! The locks that are held, arranged so that a request finds its conflicts without passing the rest.
//!
//! Keys lie in a hash table. Only a request for a range needs their order, so that is kept just
//! from such a request until few keys are left. No answer depends on the hash table's order.

use std::collections::{BTreeMap, BTreeSet};

use foldhash::fast::RandomState;
use indexmap::IndexMap;
use indexmap::map::Entry;
use smallvec::SmallVec;

use super::{Age, Claim, Mode};
use crate::Key;

/// Up to this many keys, comparing a range with each is cheaper than keeping their order.
const MOST_UNORDERED: usize = 32;
const FEWEST_ORDERED: usize = 8;

/// The ends of ranges by their starts. No two overlap or touch.
type Ranges = BTreeMap<Key, Key>;

#[derive(Default)]
pub(super) struct Grants {
    keys: IndexMap<Key, SmallVec<[(Age, Mode); 1]>, RandomState>,
    ordered: Option<BTreeSet<Key>>,
    ranges: BTreeMap<(Age, Mode), Ranges>,
}

impl Grants {
    /// Grants a key that nobody holds, if no range is held at all.
    #[inline]
    pub fn take_if_free(&mut self, unit: Age, key: &Key, mode: Mode) -> bool {
        if !self.ranges.is_empty() || self.ordered.is_some() {
            return false;
        }
        let Entry::Vacant(free) = self.keys.entry(key.clone()) else { return false };
        free.insert(SmallVec::from_buf([(unit, mode)]));
        true
    }

    /// Makes the search for the holders of a range quick.
    pub fn order_keys(&mut self) {
        if self.keys.len() > MOST_UNORDERED {
            self.ordered.get_or_insert_with(|| self.keys.keys().cloned().collect());
        }
    }

    /// Says whether the lock is new, and not one of the unit's made stronger or wider.
    pub fn grant(&mut self, unit: Age, claim: &Claim) -> bool {
        let Some(to) = &claim.to else {
            let holders = self.keys.entry(claim.from.clone()).or_default();
            if let Some((_, mode)) = holders.iter_mut().find(|(holder, _)| *holder == unit) {
                *mode = claim.mode.max(*mode);
                return false;
            }
            holders.push((unit, claim.mode));
            self.ordered.iter_mut().for_each(|keys| _ = keys.insert(claim.from.clone()));
            return true;
        };
        let own = self.ranges.entry((unit, claim.mode)).or_default();
        let (mut from, mut to, mut is_new) = (claim.from.clone(), to.clone(), true);
        while let Some((start, end)) = own.range_mut(..=&to).next_back().filter(|it| *it.1 >= from)
        {
            to = to.max(end.clone());
            if *start <= from {
                *end = to;
                return false;
            }
            let start = start.clone();
            own.remove(&start);
            (from, is_new) = (from.min(start), false);
        }
        own.insert(from, to);
        is_new
    }

    #[inline]
    pub fn release_key(&mut self, unit: Age, key: Key) {
        let Entry::Occupied(mut holders) = self.keys.entry(key) else { return };
        holders.get_mut().retain(|(holder, _)| *holder != unit);
        if holders.get().is_empty() {
            let (key, _) = holders.swap_remove_entry();
            if let Some(ordered) = &mut self.ordered {
                ordered.remove(&key);
                self.ordered.take_if(|ordered| ordered.len() < FEWEST_ORDERED);
            }
        }
    }

    /// Frees the ranges that `unit` holds in `mode`, and gives them.
    pub fn release_ranges(&mut self, unit: Age, mode: Mode) -> impl Iterator<Item = Claim> + use<> {
        let ranges = self.ranges.remove(&(unit, mode)).into_iter().flatten();
        ranges.map(move |(from, to)| Claim { from, to: Some(to), mode })
    }

    pub fn has_ranges(&self) -> bool {
        !self.ranges.is_empty()
    }

    pub fn ranges_of(&self, unit: Age, mode: Mode) -> impl Iterator<Item = Claim> {
        let ranges = self.ranges.get(&(unit, mode)).into_iter().flatten();
        ranges.map(move |(from, to)| Claim { from: from.clone(), to: Some(to.clone()), mode })
    }

    /// Whether `unit` holds `key` exclusively.
    pub fn owns(&self, unit: Age, key: &Key) -> bool {
        self.keys.get(key).is_some_and(|holders| holders.contains(&(unit, Mode::Exclusive)))
    }

    /// Every key that is held, in order, with each holder and its mode.
    pub fn keys(&self) -> Vec<(&Key, Age, Mode)> {
        let each = self.keys.iter().flat_map(|(key, all)| all.iter().map(move |it| (key, it)));
        let mut keys: Vec<_> = each.map(|(key, &(unit, mode))| (key, unit, mode)).collect();
        keys.sort_unstable();
        keys
    }

    /// The start of every range that is held.
    pub fn range_starts(&self) -> impl Iterator<Item = (&Key, Age, Mode)> {
        let each = self.ranges.iter();
        each.flat_map(|(&(unit, mode), ranges)| ranges.keys().map(move |from| (from, unit, mode)))
    }

    /// The other units whose locks conflict with `claim`, oldest first.
    pub fn holders(&self, unit: Age, claim: &Claim) -> SmallVec<[Age; 4]> {
        let mut found = SmallVec::<[Age; 4]>::new();
        let conflicts =
            |&(holder, mode): &(Age, Mode)| holder != unit && mode.conflicts_with(claim.mode);
        let mut note = |holders: &[(Age, Mode)]| {
            holders.iter().filter(|it| conflicts(it)).for_each(|it| found.push(it.0));
        };
        match (&claim.to, &self.ordered) {
            (None, _) => self.keys.get(&claim.from).into_iter().for_each(|it| note(it)),
            (Some(_), Some(ordered)) => {
                let within = ordered.range(&claim.from..).take_while(|key| claim.contains(key));
                within.for_each(|key| note(&self.keys[key]));
            }
            (Some(_), None) => {
                let within = self.keys.iter().filter(|(key, _)| claim.contains(key));
                within.for_each(|(_, holders)| note(holders));
            }
        }
        for (holder, ranges) in self.ranges.iter().filter(|(holder, _)| conflicts(holder)) {
            let last_before_its_end = match &claim.to {
                Some(to) => ranges.range(..to).next_back(),
                None => ranges.range(..=&claim.from).next_back(),
            };
            if last_before_its_end.is_some_and(|(_, end)| claim.from < *end) {
                found.push(holder.0);
            }
        }
        found.sort_unstable();
        found.dedup();
        found
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn conflicts_are_those_that_a_plain_list_of_the_locks_gives() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut grants, mut list) = (Grants::default(), Vec::<(Age, Claim)>::new());
        let (key, mut was_ordered) = (|number: u16| Key::from(&number.to_be_bytes()[..]), 0);
        for _ in 0..10_000 {
            let (unit, start) = (Age(random.u64(..4)), random.u16(..400));
            let to = (random.u8(..4) == 0).then(|| key(start + random.u16(1..30)));
            let mode = if random.bool() { Mode::Shared } else { Mode::Exclusive };
            let claim = Claim { from: key(start), to, mode };
            if claim.to.is_some() {
                grants.order_keys();
            }
            was_ordered += usize::from(grants.ordered.is_some());
            let others = list.iter().filter(|it| it.0 != unit && it.1.conflicts_with(&claim));
            let expected: BTreeSet<_> = others.map(|it| it.0).collect();
            assert_eq!(grants.holders(unit, &claim).into_vec(), Vec::from_iter(expected));
            if claim.to.is_some() || !grants.take_if_free(unit, &claim.from, mode) {
                grants.grant(unit, &claim);
            }
            list.push((unit, claim));
            let leaving = match random.u8(..150) {
                0 => 0..4,
                1..4 => unit.0..unit.0 + 1,
                _ => continue,
            };
            for (unit, claim) in list.extract_if(.., |it| leaving.contains(&it.0.0)) {
                grants.release_ranges(unit, claim.mode).for_each(drop);
                grants.release_key(unit, claim.from);
            }
        }
        assert!((1_000..9_000).contains(&was_ordered), "{was_ordered}");
    }
}
