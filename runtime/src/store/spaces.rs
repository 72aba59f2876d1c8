//! An overlay's changes, with each space's in the form that suits its use.
//!
//! A space starts ordered. One that has many changes, and is read by key but never as a range, moves
//! to a hash table, where a search waits for memory far less. Its order is then worked out once, for
//! the checkpoint or for a first range read, and such a read puts it back in order for good.
//!
//! No answer depends on the form, or on the hash table's order.

use std::ops::Range;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use foldhash::fast::RandomState;
use indexmap::IndexMap;

use super::overlay::Changes;
use crate::{Key, Value, prefetch};

/// A tree of up to so many keys stays in the processor's caches.
const MOST_ALWAYS_ORDERED: usize = 1024;
/// Changes that are read in order lie anywhere in a hash table, so each is fetched so many early.
const FETCHED_AHEAD: usize = 8;

type Table = IndexMap<Key, Option<Value>, RandomState>;
type Change<'c> = (&'c Key, &'c Option<Value>);

#[derive(Default)]
pub(crate) struct BySpace {
    /// In the order of their numbers.
    parts: Vec<Part>,
}

struct Part {
    number: u32,
    form: Form,
    was_read_by_key: AtomicBool,
    was_read_as_range: AtomicBool,
    /// How many changes a hash table is made for. Its growth would hold up everybody.
    room: usize,
}

#[derive(Clone)]
enum Form {
    Ordered(Changes),
    /// With the places of its keys in their order, once somebody has needed that.
    Hashed(Table, OnceLock<Vec<u32>>),
}

/// The space of a key. One that is too short to have a space counts to the space before it.
#[inline]
fn number_of(key: &[u8]) -> u32 {
    let padded = || std::array::from_fn(|at| key.get(at).copied().unwrap_or(0));
    let short = || u32::from_be_bytes(padded()).saturating_sub(1);
    key.first_chunk().copied().map_or_else(short, u32::from_be_bytes)
}

/// Readers on other processors share the flag, so it is written only once.
#[inline]
fn raise(flag: &AtomicBool) {
    if !flag.load(Ordering::Relaxed) {
        flag.store(true, Ordering::Relaxed);
    }
}

fn order_of(table: &Table, step: &dyn Fn()) -> Vec<u32> {
    let mut keys = Vec::from_iter(table.keys().inspect(|_| step()).cloned().zip(0..));
    let mut compared = 0_u32;
    keys.sort_unstable_by(|a, b| {
        compared = compared.wrapping_add(1);
        if compared.is_multiple_of(16) {
            step();
        }
        a.0.cmp(&b.0)
    });
    keys.into_iter().map(|(_, place)| place).collect()
}

impl BySpace {
    /// Takes changes that are in key order.
    pub fn of_sorted(changes: impl IntoIterator<Item = (Key, Option<Value>)>) -> Self {
        let (mut changes, mut parts) = (changes.into_iter().peekable(), Vec::new());
        while let Some(number) = changes.peek().map(|(key, _)| number_of(key)) {
            let own = std::iter::from_fn(|| changes.next_if(|(key, _)| number_of(key) == number));
            parts.push(Part::new(number, Form::Ordered(own.collect())));
        }
        Self { parts }
    }

    /// An empty one to follow it, which keeps in order the spaces that were changed and read as
    /// ranges here. A sort holds up everybody, so it must not recur with each overlay. It expects a
    /// hashed space to grow about as large again.
    pub fn sequel(&self) -> Self {
        let parts = self.parts.iter().filter_map(|part| {
            let next = Part::new(part.number, Form::Ordered(Changes::new()));
            match &part.form {
                Form::Ordered(changes) if changes.is_empty() => None,
                _ if part.was_read_as_range.load(Ordering::Relaxed) => {
                    Some(Part { was_read_as_range: true.into(), ..next })
                }
                Form::Hashed(table, _) => Some(Part { room: table.len() * 9 / 8, ..next }),
                Form::Ordered(_) => None,
            }
        });
        Self { parts: parts.collect() }
    }

    #[inline]
    fn place(&self, number: u32) -> Result<usize, usize> {
        self.parts.binary_search_by_key(&number, |part| part.number)
    }

    #[inline]
    pub fn get(&self, key: &Key) -> Option<&Option<Value>> {
        let part = &self.parts[self.place(number_of(key)).ok()?];
        raise(&part.was_read_by_key);
        match &part.form {
            Form::Ordered(changes) => changes.get(key),
            Form::Hashed(table, _) => table.get(key),
        }
    }

    #[inline]
    pub fn insert(&mut self, key: Key, value: Option<Value>) {
        let number = number_of(&key);
        let at = self.place(number).unwrap_or_else(|at| {
            self.parts.insert(at, Part::new(number, Form::Ordered(Changes::new())));
            at
        });
        match self.parts[at].form_for_a_change() {
            Form::Ordered(changes) => changes.insert(key, value),
            Form::Hashed(table, _) => table.insert(key, value),
        };
    }

    /// Says whether it had a change of `key`.
    pub fn remove(&mut self, key: &Key) -> bool {
        let Ok(at) = self.place(number_of(key)) else { return false };
        match self.parts[at].form_for_a_change() {
            Form::Ordered(changes) => changes.remove(key).is_some(),
            Form::Hashed(table, _) => table.swap_remove(key).is_some(),
        }
    }

    /// The changes within `keys`, in order. The range must not end before it starts.
    pub fn range<'c>(
        &'c self,
        keys: Range<&'c Key>,
    ) -> impl DoubleEndedIterator<Item = Change<'c>> {
        // A range that ends where a space begins does not read that space.
        let is_prefix = keys.end.len() == size_of::<u32>();
        let last = number_of(keys.end).saturating_sub(is_prefix.into());
        let first = number_of(keys.start);
        let parts = &self.parts[self.place(first).unwrap_or_else(|at| at)..];
        let count = parts.iter().take_while(|part| part.number <= last).count();
        parts[..count].iter().flat_map(move |part| {
            raise(&part.was_read_as_range);
            part.within(Some(keys.clone()))
        })
    }

    /// Every change, in order.
    pub fn iter(&self) -> impl Iterator<Item = Change<'_>> {
        self.parts.iter().flat_map(|part| part.within(None))
    }

    /// Works out the order ahead of its use, and calls `step` after each small piece of that work.
    /// A reader who needs the order meanwhile does not wait for this.
    pub fn find_order(&self, step: &dyn Fn()) {
        for part in &self.parts {
            if let Form::Hashed(table, order) = &part.form
                && order.get().is_none()
            {
                let _ = order.set(order_of(table, step));
            }
        }
    }

    /// Frees it, and calls `step` after each change.
    pub fn free(self, step: &dyn Fn()) {
        for part in self.parts {
            match part.form {
                Form::Ordered(changes) => changes.into_iter().for_each(|_| step()),
                Form::Hashed(table, _) => table.into_iter().for_each(|_| step()),
            }
        }
    }
}

impl Part {
    fn new(number: u32, form: Form) -> Self {
        let (was_read_by_key, was_read_as_range) = Default::default();
        Self { number, form, was_read_by_key, was_read_as_range, room: 0 }
    }

    #[inline]
    fn form_for_a_change(&mut self) -> &mut Form {
        let suits_hashing = *self.was_read_by_key.get_mut() && !*self.was_read_as_range.get_mut();
        let is_wrong = match &self.form {
            Form::Ordered(changes) => suits_hashing && changes.len() == MOST_ALWAYS_ORDERED,
            Form::Hashed(_, order) => order.get().is_some(),
        };
        if is_wrong {
            self.change_form();
        }
        &mut self.form
    }

    #[cold]
    fn change_form(&mut self) {
        self.form = match &mut self.form {
            Form::Ordered(changes) => {
                let mut table = Table::with_capacity_and_hasher(self.room, RandomState::default());
                table.extend(std::mem::take(changes));
                Form::Hashed(table, OnceLock::new())
            }
            Form::Hashed(..) => Form::Ordered(
                self.within(None).map(|(key, value)| (key.clone(), value.clone())).collect(),
            ),
        };
    }

    fn within<'c>(&'c self, keys: Option<Range<&Key>>) -> Sorted<'c> {
        match (&self.form, keys) {
            (Form::Ordered(changes), Some(keys)) => Sorted::Ordered(changes.range::<Key, _>(keys)),
            (Form::Ordered(changes), None) => Sorted::Ordered(changes.range::<Key, _>(..)),
            (Form::Hashed(table, order), keys) => {
                let order = order.get_or_init(|| order_of(table, &|| ()));
                let count_below =
                    |bound: &Key| order.partition_point(|&at| table.keys()[at as usize] < *bound);
                let places =
                    keys.map_or(0..order.len(), |it| count_below(it.start)..count_below(it.end));
                Sorted::Hashed(table, order[places].iter())
            }
        }
    }
}

enum Sorted<'c> {
    Ordered(std::collections::btree_map::Range<'c, Key, Option<Value>>),
    Hashed(&'c Table, std::slice::Iter<'c, u32>),
}

impl<'c> Iterator for Sorted<'c> {
    type Item = Change<'c>;

    #[inline]
    fn next(&mut self) -> Option<Change<'c>> {
        match self {
            Self::Ordered(changes) => changes.next(),
            Self::Hashed(table, places) => {
                let ahead = places.as_slice().get(FETCHED_AHEAD);
                ahead.and_then(|&at| table.get_index(at as usize)).iter().for_each(|(_, value)| {
                    prefetch::now(*value);
                });
                table.get_index(*places.next()? as usize)
            }
        }
    }
}

impl<'c> DoubleEndedIterator for Sorted<'c> {
    #[inline]
    fn next_back(&mut self) -> Option<Change<'c>> {
        match self {
            Self::Ordered(changes) => changes.next_back(),
            Self::Hashed(table, places) => table.get_index(*places.next_back()? as usize),
        }
    }
}

impl Clone for BySpace {
    fn clone(&self) -> Self {
        let parts = self.parts.iter().map(|part| Part::new(part.number, part.form.clone()));
        Self { parts: parts.collect() }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn is_hashed(part: &Part) -> bool {
        matches!(part.form, Form::Hashed(..))
    }

    fn key(random: &mut fastrand::Rng) -> Key {
        let [high, low] = random.u16(..4000).to_be_bytes();
        let bytes = [0, 0, random.u8(..2), [0, 255][random.usize(..2)], high, low];
        Key::from(&bytes[..if random.u8(..10) == 0 { random.usize(..6) } else { 6 }])
    }

    #[test]
    fn a_range_keeps_only_its_own_space_in_order_and_for_later_overlays_too() {
        let (scanned, next) = (crate::Space(257), crate::Space(258));
        let fill = |changes: &mut BySpace| {
            for key in
                (0..2000_u16).flat_map(|at| [scanned, next].map(|it| it.key(&[&at.to_be_bytes()])))
            {
                changes.get(&key);
                changes.insert(key, None);
            }
            Vec::from_iter(changes.parts.iter().map(is_hashed))
        };
        let mut first = BySpace::default();
        assert_eq!(fill(&mut first), [true, true]);
        assert_eq!(first.range(&scanned.key(&[])..&scanned.end()).count(), 2000);
        assert_eq!(fill(&mut first), [false, true]);
        assert_eq!(fill(&mut first.sequel()), [false, true]);
        assert_eq!(fill(&mut first.sequel().sequel()), [true, true]);
    }

    #[test]
    fn a_hash_table_starts_as_large_as_the_last_one_ended() {
        let fill = |changes: &mut BySpace, count: u16| {
            for key in (0..count).map(|at| crate::Space(257).key(&[&at.to_be_bytes()])) {
                changes.get(&key);
                changes.insert(key, None);
            }
            let Form::Hashed(table, _) = &changes.parts[0].form else { panic!("it is ordered") };
            table.capacity()
        };
        let mut first = BySpace::default();
        fill(&mut first, 20_000);
        let mut second = first.sequel();
        assert_eq!(fill(&mut second, 2000), fill(&mut second, 21_000));
    }

    #[test]
    fn it_agrees_with_a_tree_in_either_form() {
        for seed in 0..4 {
            let random = &mut fastrand::Rng::with_seed(seed);
            let (mut ours, mut tree) = (BySpace::default(), Changes::new());
            for step in 0..14_000_u32 {
                let (key, other) = (key(random), key(random));
                assert_eq!(ours.get(&other), tree.get(&other));
                if random.u8(..10) == 0 {
                    assert_eq!(ours.remove(&key), tree.remove(&key).is_some());
                } else {
                    let value = random.bool().then(|| Value::from(step.to_le_bytes()));
                    ours.insert(key.clone(), value.clone());
                    tree.insert(key.clone(), value);
                }
                if step == 12_000 {
                    assert!(ours.parts.iter().all(is_hashed));
                    let copy = ours.clone();
                    copy.find_order(&|| ());
                    assert!(copy.iter().eq(&tree));
                }
                if step > 12_000 && step % 40 == 0 {
                    let keys = (&key).min(&other)..(&key).max(&other);
                    assert!(ours.range(keys.clone()).eq(tree.range::<Key, _>(keys.clone())));
                    assert!(ours.range(keys.clone()).rev().eq(tree.range::<Key, _>(keys).rev()));
                }
            }
            assert!(!ours.parts.iter().any(is_hashed));
            assert!(ours.iter().eq(&tree) && BySpace::of_sorted(tree.clone()).iter().eq(&tree));
        }
    }
}
