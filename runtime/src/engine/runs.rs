//! Keeps runs of consecutive segments that a scan has read, so that the next decodes nothing.
//!
//! Invariant: runs do not overlap, and outside a write each holds exactly the engine's entries
//! between its bounds. So a run also knows which keys are absent. A write drops the runs that it
//! touches, under the same rule as [`super::rows`] has for its rows.

use std::collections::BTreeMap;
use std::hash::BuildHasher;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use foldhash::fast::RandomState;
use parking_lot::RwLock;

use super::run::{Draft, Run};
use super::{Batch, Change, Entries};
use crate::{Key, Space, Value};

/// A shorter read is a probe, and is kept only where it leads up to a run.
const FEWEST_ENTRIES: usize = 32;
/// One probe in this many goes on to fill a run, so that an index that fits is soon cached whole.
const PROBES_FOR_A_RUN: usize = 8;
/// Once there is no room, one new run in this many replaces others. So a scan of far more than
/// fits does not flush the rest.
const OFFERS_FOR_A_REPLACEMENT: u8 = 16;

#[derive(Default)]
pub(super) struct Runs {
    table: RwLock<Table>,
    bytes: AtomicUsize,
    probes: AtomicUsize,
    pub hasher: RandomState,
}

#[derive(Default)]
struct Table {
    /// By their lower bounds.
    runs: BTreeMap<Key, Arc<Run>>,
    /// Evictions go round the keys. This is where the last one was.
    hand: Option<Key>,
    refusals: u8,
}

impl Runs {
    pub fn bytes(&self) -> usize {
        self.bytes.load(Ordering::Relaxed)
    }

    /// What is stored under `key`, if a run knows. `hash` is by [`Runs::hasher`].
    #[inline]
    pub fn get(&self, key: &Key, hash: u64) -> Option<Option<Value>> {
        if self.bytes() == 0 {
            return None;
        }
        let table = self.table.read();
        let (_, run) = table.runs.range(..=key).next_back()?;
        let found = run.get(key, hash);
        (found.is_some() || *key < run.to).then_some(found)
    }

    /// Counts a read of the engine that was too short to keep, and says whether to lengthen it.
    fn is_time_to_fill(&self) -> bool {
        self.probes.fetch_add(1, Ordering::Relaxed) % PROBES_FOR_A_RUN == PROBES_FOR_A_RUN - 1
    }

    /// The run that `key` lies in, or else where the next one starts.
    fn find(&self, key: &Key) -> Result<Arc<Run>, Option<Key>> {
        let runs = &self.table.read().runs;
        match runs.range(..=key).next_back() {
            Some((_, run)) if *key < run.to => Ok(run.clone()),
            _ => Err(runs.range(key..).next().map(|(from, _)| from.clone())),
        }
    }

    /// Keeps a run if it `is_current` and all fit in `room`.
    pub fn offer(
        &self,
        (from, to): (Key, Key),
        entries: &Draft,
        room: usize,
        is_current: impl FnOnce() -> bool,
    ) {
        let bytes = entries.cost();
        let table = &mut *self.table.write();
        let overlaps = table.runs.range(..&to).next_back().is_some_and(|(_, run)| from < run.to);
        if overlaps || bytes > room || !is_current() {
            return;
        }
        if self.bytes() + bytes > room {
            table.refusals = (table.refusals + 1) % OFFERS_FOR_A_REPLACEMENT;
            if table.refusals > 0 {
                return;
            }
            self.evict(table, room - bytes);
        }
        self.bytes.fetch_add(bytes, Ordering::Relaxed);
        table.runs.insert(from, Arc::new(entries.finish(to, |key| self.hasher.hash_one(key))));
    }

    pub fn shrink_to(&self, room: usize) {
        if self.bytes() > room {
            self.evict(&mut self.table.write(), room);
        }
    }

    fn evict(&self, table: &mut Table, room: usize) {
        while self.bytes() > room {
            let ahead = table.hand.as_ref().and_then(|hand| table.runs.range(hand..).next());
            table.hand = ahead.or(table.runs.first_key_value()).map(|(from, _)| from.clone());
            let Some(run) = table.hand.as_ref().and_then(|it| table.runs.remove(it)) else { break };
            self.bytes.fetch_sub(run.cost(), Ordering::Relaxed);
        }
    }

    /// Drops the runs in which any of `changes`, which ascend, lies.
    pub fn forget(&self, changes: &[Change<'_>]) {
        let is_touched = |from: &Key, run: &mut Arc<Run>| {
            let first = changes.partition_point(|(key, _)| *key < from);
            changes.get(first).is_some_and(|(key, _)| **key < run.to)
        };
        let mut table = self.table.write();
        let gone: Vec<_> = table.runs.extract_if(.., is_touched).collect();
        self.bytes.fetch_sub(gone.iter().map(|(_, run)| run.cost()).sum(), Ordering::Relaxed);
        // Readers need not wait while the entries are freed.
        drop(table);
    }
}

/// What lies behind the runs.
pub(super) trait Backing {
    fn runs(&self) -> &Runs;
    /// The stored entries in ascending order, and a count of the writes that came before them.
    fn read(&self, from: &Key, to: &Key) -> (Entries<'_>, u64);
    /// Offers a run that was read after so many writes.
    fn keep(&self, writes: u64, bounds: (Key, Key), entries: &Draft);
    /// Whether another run would displace nothing.
    fn has_room(&self) -> bool;
}

/// An ascending read, from runs where there are any and from the engine between them. It reads no
/// further than it is asked to, but for the probes that fill a run.
pub(super) struct Sweep<'a> {
    backing: &'a dyn Backing,
    /// Where the present part ends, and the next begins.
    reached: Key,
    to: Key,
    part: Part<'a>,
}

enum Part<'a> {
    None,
    /// With the offset of the next entry.
    Cached(Arc<Run>, usize),
    Stored(Gap<'a>),
}

struct Gap<'a> {
    entries: Entries<'a>,
    writes: u64,
    /// Every entry from `from` on that has been read.
    read: Draft,
    from: Key,
    ends_at_a_run: bool,
}

impl Gap<'_> {
    /// Offers what has been read, as a run that ends at `to` or else with its last entry.
    fn keep(&mut self, backing: &dyn Backing, to: Option<&Key>) {
        let Some(to) = to.cloned().or(self.read.last_key().map(|key| key.successor())) else {
            return;
        };
        let from = std::mem::replace(&mut self.from, to.clone());
        if from < to {
            backing.keep(self.writes, (from, to), &self.read);
        }
        self.read.clear();
    }

    /// Ends a read that has been given up, or has come to the end of its range.
    fn leave(&mut self, backing: &dyn Backing, end: Option<&Key>) {
        if self.read.len() >= FEWEST_ENTRIES || (self.ends_at_a_run && end.is_some()) {
            self.keep(backing, end);
        } else if self.read.len() > 0 && backing.runs().is_time_to_fill() && backing.has_room() {
            fill(backing, &self.from);
        }
    }
}

/// Reads one run from `from` on. What cannot be read is left for whoever asks for it.
fn fill(backing: &dyn Backing, from: &Key) {
    let Err(next) = backing.runs().find(from) else { return };
    let end = Space::of(from).end();
    let (mut to, mut draft) = (next.filter(|next| *next < end).unwrap_or(end), Draft::default());
    let (entries, writes) = backing.read(from, &to);
    for entry in entries {
        let Ok((key, value)) = entry else { return };
        if draft.is_full() {
            to = key;
            break;
        }
        draft.push(&key, &value);
    }
    backing.keep(writes, (from.clone(), to), &draft);
}

impl<'a> Sweep<'a> {
    pub fn new(backing: &'a dyn Backing, from: &Key, to: &Key) -> Self {
        Self { backing, reached: from.clone(), to: to.clone(), part: Part::None }
    }

    /// Its first `limit` entries.
    pub fn first(mut self, limit: usize) -> io::Result<Batch> {
        let mut batch = Batch::with_capacity(limit.min(1024));
        while batch.len() < limit
            && let Some(entry) = self.next()
        {
            batch.push(entry?);
            if let Part::Cached(run, offset) = &mut self.part {
                run.read_into(offset, &self.to, &mut batch, limit);
            }
        }
        Ok(batch)
    }

    fn next_part(&mut self) -> Part<'a> {
        let (backing, from) = (self.backing, self.reached.clone());
        match backing.runs().find(&from) {
            Ok(run) => {
                self.reached = run.to.clone();
                let offset = run.offset_of(&from);
                Part::Cached(run, offset)
            }
            Err(next) => {
                let next = next.filter(|next| *next <= self.to);
                let ends_at_a_run = next.is_some();
                self.reached = next.unwrap_or_else(|| self.to.clone());
                let (entries, writes) = backing.read(&from, &self.reached);
                Part::Stored(Gap { entries, writes, read: Draft::default(), from, ends_at_a_run })
            }
        }
    }
}

impl Iterator for Sweep<'_> {
    type Item = io::Result<(Key, Value)>;

    fn next(&mut self) -> Option<Self::Item> {
        loop {
            match &mut self.part {
                Part::None => {}
                Part::Cached(run, offset) => {
                    if let Some(entry) = run.read(offset).filter(|(key, _)| *key < self.to) {
                        return Some(Ok(entry));
                    }
                }
                Part::Stored(gap) => match gap.entries.next() {
                    Some(Ok(entry)) => {
                        gap.read.push(&entry.0, &entry.1);
                        if gap.read.is_full() {
                            gap.keep(self.backing, None);
                        }
                        return Some(Ok(entry));
                    }
                    Some(Err(error)) => {
                        (self.part, self.reached) = (Part::None, self.to.clone());
                        return Some(Err(error));
                    }
                    None => gap.leave(self.backing, Some(&self.reached)),
                },
            }
            self.part = Part::None;
            if self.reached >= self.to {
                return None;
            }
            self.part = self.next_part();
        }
    }
}

impl Drop for Sweep<'_> {
    fn drop(&mut self) {
        if let Part::Stored(gap) = &mut self.part {
            gap.leave(self.backing, None);
        }
    }
}
