//! Keeps segments that were read from the engine in a hash table. Finding one in the engine's own
//! cached blocks takes some twenty dependent memory reads; here it takes two.
//!
//! Invariant: outside a write, a cached row equals the engine's. A write counts itself once the
//! engine has it, and then corrects the rows that it changed; a read that began before that count
//! caches nothing. Until the write returns, the overlay still hides those rows.
//!
//! The memory that rows leave free is lent to [runs](super::runs), which serve scans.

use std::hash::BuildHasher;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;

use super::row_table::RowTable;
use super::run::Draft;
use super::runs::{Backing, Runs, Sweep};
use super::{Batch, Change, Engine, Entries, Reader, RowCache};
use crate::{Key, Order, Space, Value, prefetch};

const SHARDS: usize = 64;
const ROW_OVERHEAD_BYTES: usize = 128;
/// A write fetches each row this many changes before it corrects it.
const FETCHED_AHEAD: usize = 8;
const LARGEST_ROW_BYTES: usize = 2048;
/// While there is room, a miss also brings in this many of the rows that follow. They lie in the
/// same few blocks, so a database that fits is soon cached whole.
const NEIGHBOURS: usize = 64;
/// Once there is none, one miss in this many replaces a row. That soon admits a hot row, and costs
/// little when the data is far larger than the cache.
const MISSES_FOR_A_REPLACEMENT: u8 = 16;

pub(crate) struct CachedRows<E> {
    engine: E,
    shards: Vec<Mutex<Shard>>,
    writes: AtomicU64,
    runs: Runs,
    /// Misses of rows that a run answered.
    run_hits: AtomicU64,
}

struct Shard {
    rows: RowTable,
    bytes: isize,
    free_bytes: isize,
    hits: u64,
    misses: u64,
    random: fastrand::Rng,
}

fn cost(key: &Key, value: &Value) -> isize {
    (ROW_OVERHEAD_BYTES + key.len() + value.len()) as isize
}

fn is_segment(key: &Key) -> bool {
    Space::of(key) >= Space::FIRST_DATABASE
}

/// Fetches a later change, and the value of one that was fetched some steps ago.
#[inline]
fn fetch_ahead(changes: &[Change<'_>]) {
    if let Some(&(key, value)) = changes.get(2 * FETCHED_AHEAD) {
        prefetch::now(key);
        value.into_iter().for_each(prefetch::now);
    }
    let value = changes.get(FETCHED_AHEAD).and_then(|(_, value)| *value);
    value.iter().for_each(|value| prefetch::now(&value[..]));
}

impl Shard {
    /// Says whether the row is new, and found room without displacing another.
    fn admit(&mut self, key: Key, hash: u64, value: Value) -> bool {
        let has_room = cost(&key, &value) <= self.free_bytes;
        if !has_room && self.random.u8(..MISSES_FOR_A_REPLACEMENT) > 0 {
            return false;
        }
        self.set(key, hash, value) && has_room
    }

    /// Says whether the row is new.
    fn set(&mut self, key: Key, hash: u64, value: Value) -> bool {
        if value.len() > LARGEST_ROW_BYTES {
            self.remove(&key, hash);
            return false;
        }
        self.free_bytes -= cost(&key, &value);
        let earlier = self.rows.insert(key.clone(), hash, value);
        self.free_bytes += earlier.as_ref().map_or(0, |earlier| cost(&key, earlier));
        self.evict();
        earlier.is_none()
    }

    /// Changes a row, if it has it. It copies where it can, so that an overlay's memory is freed
    /// whole, and the next overlay's is not scattered among the rows.
    fn correct(&mut self, key: &Key, hash: u64, value: &Value) {
        let Some(held) = self.rows.get_mut(key, hash) else { return };
        match Arc::get_mut(held).filter(|held| held.len() == value.len()) {
            Some(held) => held.copy_from_slice(value),
            None => _ = self.set(key.clone(), hash, value.clone()),
        }
    }

    fn find(&mut self, key: &Key, hash: u64) -> Option<Value> {
        let found = self.rows.get(key, hash).cloned();
        *if found.is_some() { &mut self.hits } else { &mut self.misses } += 1;
        found
    }

    fn evict(&mut self) {
        while self.free_bytes < 0
            && let Some((key, value)) = self.rows.remove_any(&mut self.random)
        {
            self.free_bytes += cost(&key, &value);
        }
    }

    fn remove(&mut self, key: &Key, hash: u64) {
        self.free_bytes += self.rows.remove(key, hash).map_or(0, |value| cost(key, &value));
    }
}

impl<E: Engine> CachedRows<E> {
    pub fn new(engine: E, bytes: u64) -> Self {
        let free_bytes = isize::try_from(bytes / SHARDS as u64).unwrap_or(isize::MAX);
        // One hash of a key serves to find its shard, its row and its place in a run.
        let runs = Runs::default();
        let shard = |seed| Shard {
            rows: RowTable::new(runs.hasher.clone()),
            bytes: free_bytes,
            free_bytes,
            hits: 0,
            misses: 0,
            random: fastrand::Rng::with_seed(seed),
        };
        let shards = (0..SHARDS as u64).map(|seed| Mutex::new(shard(seed))).collect();
        let (writes, run_hits) = Default::default();
        Self { engine, shards, writes, runs, run_hits }
    }

    fn free_bytes(&self) -> usize {
        self.shards.iter().map(|shard| shard.lock().free_bytes.max(0).unsigned_abs()).sum()
    }

    fn repay_rows(&self) {
        if self.runs.bytes() > 0 {
            self.runs.shrink_to(self.free_bytes());
        }
    }

    fn shard_by(&self, hash: u64) -> &Mutex<Shard> {
        &self.shards[(hash >> 32) as usize % SHARDS]
    }

    fn prefetch(&self, key: &Key) {
        let hash = self.runs.hasher.hash_one(key);
        self.shard_by(hash).lock().rows.prefetch(hash);
    }

    /// Follows [`Self::prefetch`], which brings in where the value is.
    fn prefetch_value(&self, key: &Key) {
        let hash = self.runs.hasher.hash_one(key);
        self.shard_by(hash).lock().rows.get(key, hash).iter().for_each(|it| prefetch::now(&it[..]));
    }

    /// Offers a row that was read when `writes` had been counted.
    fn offer(&self, writes: u64, key: Key, value: Value) -> bool {
        let hash = self.runs.hasher.hash_one(&key);
        let mut shard = self.shard_by(hash).lock();
        self.writes.load(Ordering::SeqCst) == writes && shard.admit(key, hash, value)
    }
}

impl<E: Engine> Reader for CachedRows<E> {
    fn get(&self, key: &Key) -> io::Result<Option<Value>> {
        if !is_segment(key) {
            return self.engine.get(key);
        }
        let hash = self.runs.hasher.hash_one(key);
        if let Some(value) = self.shard_by(hash).lock().find(key, hash) {
            return Ok(Some(value));
        }
        if let Some(known) = self.runs.get(key, hash) {
            self.run_hits.fetch_add(1, Ordering::Relaxed);
            return Ok(known);
        }
        let writes = self.writes.load(Ordering::SeqCst);
        let found = self.engine.get(key)?;
        if found.clone().is_some_and(|value| self.offer(writes, key.clone(), value)) {
            // A neighbour that cannot be read is left for whoever asks for it.
            let neighbours =
                self.engine.range(&key.successor(), &Space::of(key).end(), Order::Ascending);
            neighbours
                .take(NEIGHBOURS)
                .map_while(Result::ok)
                .all(|(key, value)| self.offer(writes, key, value));
            self.repay_rows();
        }
        Ok(found)
    }

    fn range(&self, from: &Key, to: &Key, order: Order) -> Entries<'_> {
        match order {
            Order::Ascending if is_segment(from) => Box::new(Sweep::new(self, from, to)),
            _ => self.engine.range(from, to, order),
        }
    }

    fn first(&self, [from, to]: [&Key; 2], order: Order, limit: usize) -> io::Result<Batch> {
        match order {
            Order::Ascending if is_segment(from) => Sweep::new(self, from, to).first(limit),
            _ => self.engine.first([from, to], order, limit),
        }
    }
}

impl<E: Engine> Backing for CachedRows<E> {
    fn runs(&self) -> &Runs {
        &self.runs
    }

    fn read(&self, from: &Key, to: &Key) -> (Entries<'_>, u64) {
        let writes = self.writes.load(Ordering::SeqCst);
        (self.engine.range(from, to, Order::Ascending), writes)
    }

    fn keep(&self, writes: u64, bounds: (Key, Key), entries: &Draft) {
        let is_current = || self.writes.load(Ordering::SeqCst) == writes;
        self.runs.offer(bounds, entries, self.free_bytes(), is_current);
    }

    fn has_room(&self) -> bool {
        self.runs.bytes() + (1 << 20) < self.free_bytes()
    }
}

impl<E: Engine> Engine for CachedRows<E> {
    fn write(&self, changes: &mut dyn Iterator<Item = Change<'_>>) -> io::Result<()> {
        self.write_in_steps(changes, &|| ())
    }

    fn write_in_steps(
        &self,
        changes: &mut dyn Iterator<Item = Change<'_>>,
        step: &dyn Fn(),
    ) -> io::Result<()> {
        let changes: Vec<_> = changes.inspect(|_| step()).collect();
        let mut in_order = changes.iter().enumerate().map(|(at, &change)| {
            fetch_ahead(&changes[at..]);
            change
        });
        let written = self.engine.write_in_steps(&mut in_order, step);
        self.writes.fetch_add(1, Ordering::SeqCst);
        self.runs.forget(&changes);
        let has_rows = self.shards.iter().any(|shard| shard.lock().rows.len() > 0);
        for (at, &(key, value)) in
            changes.iter().enumerate().filter(|it| has_rows && is_segment(it.1.0))
        {
            step();
            fetch_ahead(&changes[at..]);
            changes.get(at + FETCHED_AHEAD).iter().for_each(|(ahead, _)| self.prefetch(ahead));
            changes
                .get(at + FETCHED_AHEAD / 2)
                .iter()
                .for_each(|(near, _)| self.prefetch_value(near));
            let hash = self.runs.hasher.hash_one(key);
            let mut shard = self.shard_by(hash).lock();
            match value.filter(|_| written.is_ok()) {
                Some(value) => shard.correct(key, hash, value),
                None => shard.remove(key, hash),
            }
        }
        self.repay_rows();
        written
    }

    fn snapshot(&self) -> Arc<dyn Reader> {
        self.engine.snapshot()
    }

    fn is_sealed(&self) -> bool {
        self.engine.is_sealed()
    }

    fn row_cache(&self) -> Option<RowCache> {
        let (hits, used_bytes) = (self.run_hits.load(Ordering::Relaxed), self.runs.bytes() as u64);
        let mut cache = RowCache { hits, used_bytes, ..RowCache::default() };
        for shard in self.shards.iter().map(Mutex::lock) {
            cache.bytes += shard.bytes as u64;
            cache.used_bytes += (shard.bytes - shard.free_bytes) as u64;
            cache.rows += shard.rows.len() as u64;
            cache.hits += shard.hits;
            cache.misses += shard.misses;
        }
        cache.misses = cache.misses.saturating_sub(hits);
        Some(cache)
    }

    fn resize_row_cache(&self, bytes: u64) {
        let bytes = isize::try_from(bytes / SHARDS as u64).unwrap_or(isize::MAX);
        for mut shard in self.shards.iter().map(Mutex::lock) {
            shard.free_bytes += bytes - shard.bytes;
            shard.bytes = bytes;
            shard.evict();
            shard.rows.fit();
        }
        self.repay_rows();
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::engine::Memory;

    fn key(number: u16) -> Key {
        Space::FIRST_DATABASE.key(&[&number.to_be_bytes()])
    }

    #[test]
    fn it_agrees_with_its_engine_and_keeps_to_its_size() {
        for bytes in [0, 40_000, 4_000_000] {
            let (cache, mut random) =
                (CachedRows::new(Memory::default(), bytes), fastrand::Rng::with_seed(bytes));
            for _ in 0..100 {
                let mut change = || {
                    let value = vec![random.u8(..); [1, 300, 3000][random.usize(..3)]];
                    (key(random.u16(..500)), (random.u8(..4) > 0).then(|| Value::from(value)))
                };
                let changes: BTreeMap<_, _> = (0..50).map(|_| change()).collect();
                cache.write(&mut changes.iter().map(|(key, value)| (key, value.as_ref()))).unwrap();
                for key in (0..200).map(|_| key(random.u16(..500))) {
                    assert_eq!(cache.get(&key).unwrap(), cache.engine.get(&key).unwrap());
                }
            }
            let held = |shard: &Mutex<Shard>| {
                shard.lock().rows.iter().map(|(k, v)| cost(k, v)).sum::<isize>()
            };
            let held = cache.shards.iter().map(held).sum::<isize>() as u64;
            assert!(held <= bytes && (held > 0) == (bytes > 0), "{held} of {bytes}");
            cache.resize_row_cache(bytes / 10);
            let state = cache.row_cache().unwrap();
            assert!(state.used_bytes <= bytes / 10 && state.hits + state.misses == 20_000);
        }
    }

    #[test]
    fn scans_agree_with_the_engine_and_keep_to_the_free_memory() {
        for bytes in [30_000, 4_000_000] {
            let (cache, mut random) =
                (CachedRows::new(Memory::default(), bytes), fastrand::Rng::with_seed(bytes));
            let mut served = 0;
            for round in 0..150 {
                let mut change = || {
                    let value = Value::from([random.u8(..); 20]);
                    (key(random.u16(..3000)), (random.u8(..4) > 0).then_some(value))
                };
                let count = if round == 0 { 3000 } else { 2 };
                let changes: BTreeMap<_, _> = (0..count).map(|_| change()).collect();
                cache.write(&mut changes.iter().map(|(key, value)| (key, value.as_ref()))).unwrap();
                let (start, limit) = (random.u16(..3000), random.usize(..400));
                let (from, to) = (key(start), key(start + random.u16(..700)));
                let [ours, theirs] = [&cache as &dyn Reader, &cache.engine].map(|reader| {
                    let entries = reader.range(&from, &to, Order::Ascending).take(limit);
                    entries.collect::<io::Result<Vec<_>>>().unwrap()
                });
                assert_eq!(ours, theirs);
                assert_eq!(cache.first([&from, &to], Order::Ascending, limit).unwrap(), theirs);
                for key in (start.saturating_sub(20)..start + 200).map(key) {
                    let Some(known) = cache.runs.get(&key, cache.runs.hasher.hash_one(&key)) else {
                        continue;
                    };
                    assert_eq!(known, cache.engine.get(&key).unwrap());
                    served += 1;
                }
                cache.get(&key(random.u16(..3000))).unwrap();
                assert!(cache.runs.bytes() <= cache.free_bytes());
            }
            assert!(served > 0, "{bytes}");
        }
    }

    #[test]
    fn probes_fill_runs_that_agree_with_the_engine() {
        let cache = CachedRows::new(Memory::default(), 1 << 24);
        let rows = Vec::from_iter((0..2000).map(|it| (key(it * 2), Value::from([it as u8]))));
        cache.write(&mut rows.iter().map(|(key, value)| (key, Some(value)))).unwrap();
        let mut random = fastrand::Rng::with_seed(1);
        for start in (0..5000).map(|_| random.u16(..4000)) {
            let bounds = [&key(start), &key(start + 1)];
            let [ours, theirs] = [&cache as &dyn Reader, &cache.engine]
                .map(|reader| reader.first(bounds, Order::Ascending, 1).unwrap());
            assert_eq!(ours, theirs);
        }
        let known = |key: &Key| cache.runs.get(key, cache.runs.hasher.hash_one(key)).is_some();
        assert!(rows.iter().filter(|(key, _)| known(key)).count() > 1900);
    }

    #[test]
    fn a_run_that_was_read_before_a_write_is_not_kept() {
        let cache = CachedRows::new(Memory::default(), 1 << 20);
        let (keys, value) = (Vec::from_iter((0..100).map(key)), Value::from([]));
        cache.write(&mut keys.iter().map(|key| (key, Some(&value)))).unwrap();
        let mut scan = cache.range(&key(0), &key(100), Order::Ascending);
        assert_eq!(scan.by_ref().take(50).count(), 50);
        cache.write(&mut [(&key(1), None)].into_iter()).unwrap();
        drop(scan);
        assert_eq!(cache.get(&key(1)).unwrap(), None);
    }

    #[test]
    fn a_row_that_was_read_before_a_write_is_not_kept() {
        let cache = CachedRows::new(Memory::default(), 1 << 20);
        let (before, new) = (cache.writes.load(Ordering::SeqCst), Value::from(*b"new"));
        cache.write(&mut [(&key(1), Some(&new))].into_iter()).unwrap();
        assert!(!cache.offer(before, key(1), Value::from(*b"old")));
        assert_eq!(cache.get(&key(1)).unwrap(), Some(new));
    }
}
