//! Values and tables that change while the system runs, and are read as if they did not.
//!
//! Invariant: a version is never changed or freed while its holder lives. So a reader borrows it
//! for as long as it likes, at the cost of one atomic read: no lock, no count, no allocation. The
//! price is memory for each change, which whoever makes the changes must bound.

use std::collections::BTreeMap;
use std::ops::{Deref, Index};
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

/// The most rows that one change to a table copies.
const PAGE_ROWS: usize = 64;

/// Shelf `n` has the versions from `2^n`, up to the next shelf's.
type Shelves<T> = [OnceLock<Box<[OnceLock<T>]>>; 32];

/// Dereferences to the latest version of a value.
#[derive(Default)]
pub struct Current<T> {
    first: T,
    latest: AtomicUsize,
    later: OnceLock<Box<Shelves<T>>>,
}

impl<T> Current<T> {
    pub(crate) fn new(first: T) -> Self {
        Self { first, latest: AtomicUsize::new(0), later: OnceLock::new() }
    }

    /// Makes `value` the latest version.
    pub fn publish(&self, mut value: T) {
        let mut version = self.latest.load(Ordering::Acquire) + 1;
        while let Err(refused) = self.place(version).set(value) {
            (value, version) = (refused, version + 1);
        }
        self.latest.fetch_max(version, Ordering::Release);
    }

    fn place(&self, version: usize) -> &OnceLock<T> {
        let shelf = version.ilog2() as usize;
        let places = self.later.get_or_init(Box::default)[shelf]
            .get_or_init(|| (0..1_usize << shelf).map(|_| OnceLock::new()).collect());
        &places[version - (1 << shelf)]
    }
}

impl<T> Deref for Current<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        match self.latest.load(Ordering::Acquire) {
            0 => &self.first,
            version => self.place(version).get().expect("a version is set before it is named"),
        }
    }
}

#[derive(Clone)]
struct Row<K, V> {
    key: K,
    value: V,
    removed: bool,
}

/// Rows in order, with the key of the last. Versions share the pages that they agree on.
type Page<K, V> = (K, Arc<Vec<Row<K, V>>>);

/// An ordered map that is read like a `BTreeMap`. Each call sees one version of it.
pub struct Table<K, V>(Current<Vec<Page<K, V>>>);

impl<K: Ord + Copy, V: Clone> Table<K, V> {
    fn row(&self, key: &K) -> Option<&Row<K, V>> {
        let pages = &*self.0;
        let (_, rows) = pages.get(pages.partition_point(|(last, _)| last < key))?;
        rows.binary_search_by(|row| row.key.cmp(key)).ok().map(|at| &rows[at])
    }

    /// The value under `key`.
    pub fn get(&self, key: &K) -> Option<&V> {
        self.row(key).filter(|row| !row.removed).map(|row| &row.value)
    }

    /// Whether there is a value under `key`.
    pub fn contains_key(&self, key: &K) -> bool {
        self.get(key).is_some()
    }

    /// Whether `key` had a value, and has none now.
    pub fn has_lost(&self, key: &K) -> bool {
        self.row(key).is_some_and(|row| row.removed)
    }

    /// The keys with their values, in order.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (&K, &V)> + Clone {
        let rows = self.0.iter().flat_map(|(_, rows)| rows.iter());
        rows.filter(|row| !row.removed).map(|row| (&row.key, &row.value))
    }

    /// The keys, in order.
    pub fn keys(&self) -> impl DoubleEndedIterator<Item = &K> + Clone {
        self.iter().map(|(key, _)| key)
    }

    /// The values, in the order of their keys.
    pub fn values(&self) -> impl DoubleEndedIterator<Item = &V> + Clone {
        self.iter().map(|(_, value)| value)
    }

    /// How many values there are. It counts them.
    pub fn len(&self) -> usize {
        self.iter().count()
    }

    /// Whether there is no value.
    pub fn is_empty(&self) -> bool {
        self.iter().next().is_none()
    }

    /// Sets and removes values, all in one version. Only one caller may do so at a time.
    pub fn edit(&self, changes: impl IntoIterator<Item = (K, Option<V>)>) {
        let mut changes = changes.into_iter().peekable();
        if changes.peek().is_none() {
            return;
        }
        let mut pages = Vec::clone(&self.0);
        for (key, value) in changes {
            if pages.is_empty() {
                pages.push((key, Arc::default()));
            }
            let at = pages.partition_point(|(last, _)| *last < key).min(pages.len() - 1);
            let (last, rows) = &mut pages[at];
            let rows = Arc::make_mut(rows);
            match (rows.binary_search_by(|row| row.key.cmp(&key)), value) {
                (Ok(found), None) => rows[found].removed = true,
                (Ok(found), Some(value)) => rows[found] = Row { key, value, removed: false },
                (Err(gap), Some(value)) => rows.insert(gap, Row { key, value, removed: false }),
                (Err(_), None) => {}
            }
            *last = key.max(*last);
            if rows.len() > PAGE_ROWS {
                let lower: Vec<_> = rows.drain(..PAGE_ROWS / 2).collect();
                pages.insert(at, (lower[lower.len() - 1].key, Arc::new(lower)));
            }
        }
        self.0.publish(pages);
    }

    /// Makes it hold what `wanted` does, and changes no more than that takes.
    pub fn become_like(&self, mut wanted: BTreeMap<K, V>, is_same: impl Fn(&V, &V) -> bool) {
        let gone: Vec<K> = self.keys().copied().filter(|key| !wanted.contains_key(key)).collect();
        wanted.retain(|key, new| self.get(key).is_none_or(|old| !is_same(old, new)));
        let changed = wanted.into_iter().map(|(key, value)| (key, Some(value)));
        self.edit(gone.into_iter().map(|key| (key, None)).chain(changed));
    }
}

impl<K, V> Default for Table<K, V> {
    fn default() -> Self {
        Self(Current::default())
    }
}

impl<K: Copy, V> From<BTreeMap<K, V>> for Table<K, V> {
    fn from(map: BTreeMap<K, V>) -> Self {
        Self::of_sorted(map)
    }
}

impl<K: Copy, V> Table<K, V> {
    /// The keys must rise.
    pub(crate) fn of_sorted(rows: impl IntoIterator<Item = (K, V)>) -> Self {
        let mut rows = rows.into_iter().map(|(key, value)| Row { key, value, removed: false });
        let pages = std::iter::from_fn(|| {
            let page: Vec<_> = rows.by_ref().take(PAGE_ROWS).collect();
            Some((page.last()?.key, Arc::new(page)))
        });
        Self(Current::new(pages.collect()))
    }
}

/// A removed value is still found here, so a key that was once seen never causes a panic.
impl<K: Ord + Copy, V: Clone> Index<&K> for Table<K, V> {
    type Output = V;

    fn index(&self, key: &K) -> &V {
        &self.row(key).expect("the key has been in the table").value
    }
}

impl<'t, K: Ord + Copy, V: Clone> IntoIterator for &'t Table<K, V> {
    type Item = (&'t K, &'t V);
    type IntoIter = Box<dyn Iterator<Item = Self::Item> + 't>;

    fn into_iter(self) -> Self::IntoIter {
        Box::new(self.iter())
    }
}

/// A map of either kind, for code that only looks.
pub(crate) trait Listing<K: 'static, V> {
    fn get(&self, key: &K) -> Option<&V>;

    fn iter(&self) -> Box<dyn Iterator<Item = (&K, &V)> + '_>;
}

impl<K: Ord + 'static, V> Listing<K, V> for BTreeMap<K, V> {
    fn get(&self, key: &K) -> Option<&V> {
        Self::get(self, key)
    }

    fn iter(&self) -> Box<dyn Iterator<Item = (&K, &V)> + '_> {
        Box::new(Self::iter(self))
    }
}

impl<K: Ord + Copy + 'static, V: Clone> Listing<K, V> for Table<K, V> {
    fn get(&self, key: &K) -> Option<&V> {
        Self::get(self, key)
    }

    fn iter(&self) -> Box<dyn Iterator<Item = (&K, &V)> + '_> {
        Box::new(Self::iter(self))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_borrowed_version_outlives_its_successors() {
        let value = Current::new(0);
        let borrowed: Vec<&i32> = (1..=100)
            .map(|next| {
                value.publish(next);
                &*value
            })
            .collect();
        assert!(borrowed.into_iter().copied().eq(1..=100));
    }

    #[test]
    fn a_table_agrees_with_a_map() {
        for size in [0, 1, 64, 200] {
            let mut map: BTreeMap<u32, u32> = (0..size).map(|key| (key * 3, 0)).collect();
            let table = Table::from(map.clone());
            for step in 0..3000_u32 {
                let key = step.wrapping_mul(2_654_435_761) % 701;
                let value = (step % 4 != 0).then_some(step);
                table.edit([(key, value)]);
                let earlier = match value {
                    Some(value) => map.insert(key, value),
                    None => map.remove(&key),
                };
                assert_eq!(table.get(&key), map.get(&key));
                assert!(earlier.is_none() || table[&key] == value.or(earlier).unwrap());
            }
            assert!(table.iter().eq(map.iter()));
        }
    }
}
