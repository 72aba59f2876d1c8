//! An engine that hides both keys and values from the one beneath it.
//!
//! Keys must stay in order, so they cannot be encrypted one by one. Instead, runs of entries are
//! compressed and sealed as pages, and the engine beneath sees only pages' numbers. Each page also
//! has a sealed fence, which holds its first key. The fences are kept in memory, in order.
//!
//! Invariant: a page is never changed. A write stores new pages under free numbers, in as many steps
//! as it likes, and then exchanges the fences in one atomic step. A page without a fence is unused.

use std::io;
use std::sync::Arc;

use arc_swap::ArcSwap;
use parking_lot::Mutex;

use super::{Change, Engine, Entries, Reader};
use crate::keys::Keys;
use crate::log::damaged;
use crate::store::Snapshot;
use crate::{Key, Order, Space, Value};

/// A page is split at this size once it has half as much again, so that no part is tiny.
const PAGE_BYTES: usize = 2048;
/// How much of new pages gathers in memory before the engine beneath takes it.
const BUFFER_BYTES: usize = if cfg!(test) { 16 << 10 } else { 32 << 20 };

#[derive(Clone, Copy)]
enum Kind {
    Fence = 1,
    Page = 2,
}

impl Kind {
    fn key(self, number: u64) -> Key {
        Space::END.key(&[&[self as u8], &number.to_be_bytes()])
    }
}

#[derive(Clone)]
struct Page {
    first: Key,
    number: u64,
}

pub(crate) struct Sealed {
    view: ArcSwap<View>,
    /// Set while the view may differ from the engine, as it may for good after a failed write.
    is_in_doubt: Mutex<bool>,
    engine: Box<dyn Engine>,
}

/// The state between two writes.
struct View {
    pages: Vec<Page>,
    stored: Arc<dyn Reader>,
    keys: Keys,
}

fn unseal(keys: &Keys, place: &Key, sealed: &[u8]) -> io::Result<Vec<u8>> {
    let mut bytes = sealed.to_vec();
    keys.open(place, &mut bytes)?.then_some(bytes).ok_or_else(|| damaged("a page has been changed"))
}

fn entries_of(page: &[u8]) -> io::Result<Vec<(&[u8], &[u8])>> {
    Snapshot::entries_of(page).ok_or_else(|| damaged("a page is malformed"))
}

impl Sealed {
    /// Reads every fence. A fence has its page's key, so it fails if any key is lacking.
    pub fn open(engine: Box<dyn Engine>, keys: &Keys) -> io::Result<Self> {
        let (stored, mut pages) = (engine.snapshot(), Vec::new());
        for fence in stored.range(&Kind::Fence.key(0), &Kind::Page.key(0), Order::Ascending) {
            let (place, sealed) = fence?;
            let first = unseal(keys, &place, &sealed)?[..].into();
            let number = place.last_chunk().copied().map_or(0, u64::from_be_bytes);
            pages.push(Page { first, number });
        }
        pages.sort_unstable_by(|a, b| a.first.cmp(&b.first));
        let view = ArcSwap::from_pointee(View { pages, stored, keys: keys.clone() });
        Ok(Self { view, is_in_doubt: Mutex::new(false), engine })
    }
}

impl View {
    /// The index of the page in which `key` belongs.
    fn locate(&self, key: &Key) -> usize {
        self.pages.partition_point(|page| page.first <= *key).saturating_sub(1)
    }

    /// The bytes of the page at `index`. An empty store has none.
    fn read(&self, index: usize) -> io::Result<Vec<u8>> {
        let Some(page) = self.pages.get(index) else { return Ok(Vec::new()) };
        let place = Kind::Page.key(page.number);
        let sealed = self.stored.get(&place)?.ok_or_else(|| damaged("a page is missing"))?;
        lz4_flex::decompress_size_prepended(&unseal(&self.keys, &place, &sealed)?)
            .map_err(|_| damaged("a page does not decompress"))
    }

    /// The entries in a range, for as long as `view` keeps them.
    fn entries<'v>(
        view: impl std::ops::Deref<Target = Self> + 'v,
        (from, to): (Key, Key),
        order: Order,
    ) -> Entries<'v> {
        let indexes = view.locate(&from)..view.pages.partition_point(|page| page.first < to);
        let within = move |index| -> io::Result<Vec<_>> {
            let page = view.read(index)?;
            let all = entries_of(&page)?.into_iter();
            let wanted = all.filter(|(key, _)| (&from[..]..&to[..]).contains(key));
            Ok(wanted.map(|(key, value)| Ok((key.into(), value.into()))).collect())
        };
        let entries = indexes.flat_map(move |index| within(index).unwrap_or_else(|e| vec![Err(e)]));
        match order {
            Order::Ascending => Box::new(entries),
            Order::Descending => Box::new(entries.rev()),
        }
    }
}

impl Reader for View {
    fn get(&self, key: &Key) -> io::Result<Option<Value>> {
        let page = self.read(self.locate(key))?;
        let found = entries_of(&page)?.into_iter().find(|(found, _)| **found == **key);
        Ok(found.map(|(_, value)| value.into()))
    }

    fn range(&self, from: &Key, to: &Key, order: Order) -> Entries<'_> {
        Self::entries(self, (from.clone(), to.clone()), order)
    }
}

impl Reader for Sealed {
    fn get(&self, key: &Key) -> io::Result<Option<Value>> {
        self.view.load().get(key)
    }

    fn range(&self, from: &Key, to: &Key, order: Order) -> Entries<'_> {
        View::entries(self.view.load_full(), (from.clone(), to.clone()), order)
    }
}

impl Engine for Sealed {
    fn write(&self, changes: &mut dyn Iterator<Item = Change<'_>>) -> io::Result<()> {
        let mut is_in_doubt = self.is_in_doubt.lock();
        if *is_in_doubt {
            return Err(io::Error::other("an earlier write failed"));
        }
        let view = self.view.load_full();
        let mut writing = Writing::new(&view, &*self.engine);
        writing.merge(changes)?;
        *is_in_doubt = true;
        let pages = writing.finish()?;
        let (stored, keys) = (self.engine.snapshot(), view.keys.clone());
        self.view.store(Arc::new(View { pages, stored, keys }));
        *is_in_doubt = false;
        Ok(())
    }

    fn snapshot(&self) -> Arc<dyn Reader> {
        self.view.load_full()
    }

    fn is_sealed(&self) -> bool {
        true
    }
}

/// One write, on its way through the pages in order.
struct Writing<'w> {
    old: &'w View,
    engine: &'w dyn Engine,
    /// The numbers of the old pages, which are not free, the highest first.
    taken: Vec<u64>,
    next_number: u64,
    /// The pages so far, old and new.
    pages: Vec<Page>,
    /// The entries that are in no page yet, and where they would be split.
    open: Vec<u8>,
    split_at: Option<usize>,
    unwritten: Vec<(Key, Option<Value>)>,
    unwritten_bytes: usize,
    /// What must be done in one step: the new fences, and the removal of what they replace.
    exchange: Vec<(Key, Option<Value>)>,
}

impl<'w> Writing<'w> {
    fn new(old: &'w View, engine: &'w dyn Engine) -> Self {
        let mut taken = Vec::from_iter(old.pages.iter().map(|page| page.number));
        taken.sort_unstable_by(|a, b| b.cmp(a));
        let (next_number, pages, open, split_at) = Default::default();
        let (unwritten, unwritten_bytes, exchange) = Default::default();
        Self {
            old,
            engine,
            taken,
            next_number,
            pages,
            open,
            split_at,
            unwritten,
            unwritten_bytes,
            exchange,
        }
    }

    fn merge(&mut self, changes: &mut dyn Iterator<Item = Change<'_>>) -> io::Result<()> {
        let (old, mut changes, mut passed) = (self.old, changes.peekable(), 0);
        while let Some(index) = changes.peek().map(|(key, _)| old.locate(key)) {
            self.keep(&old.pages[passed..index])?;
            passed = old.pages.len().min(index + 1);
            for page in &old.pages[index..passed] {
                self.exchange
                    .extend([Kind::Fence, Kind::Page].map(|it| (it.key(page.number), None)));
            }
            let (page, next) = (old.read(index)?, old.pages.get(index + 1));
            let mut stored = entries_of(&page)?.into_iter().peekable();
            let is_within = |(key, _): &Change<'_>| next.is_none_or(|next| **key < next.first);
            while let Some((key, value)) = changes.next_if(is_within) {
                while let Some(entry) = stored.next_if(|(found, _)| **found < **key) {
                    self.add(entry)?;
                }
                stored.next_if(|(found, _)| **found == **key);
                value.iter().try_for_each(|value| self.add((key, value)))?;
            }
            stored.try_for_each(|entry| self.add(entry))?;
        }
        self.keep(&old.pages[passed..])?;
        self.cut(self.open.len())
    }

    fn keep(&mut self, pages: &[Page]) -> io::Result<()> {
        if !pages.is_empty() {
            self.cut(self.open.len())?;
            self.pages.extend_from_slice(pages);
        }
        Ok(())
    }

    fn add(&mut self, entry: (&[u8], &[u8])) -> io::Result<()> {
        // A long entry has a page to itself, so that its neighbours are quick to read.
        let is_long = entry.0.len() + entry.1.len() > PAGE_BYTES;
        if is_long {
            self.cut(self.open.len())?;
        }
        bincode::encode_into_std_write(entry, &mut self.open, bincode::config::standard())
            .expect("writing to memory cannot fail");
        match self.open.len() {
            length if is_long => self.cut(length),
            ..PAGE_BYTES => Ok(()),
            length => match *self.split_at.get_or_insert(length) {
                split_at if length >= PAGE_BYTES * 3 / 2 => self.cut(split_at),
                _ => Ok(()),
            },
        }
    }

    /// Makes a page of the first `length` bytes of the open entries, if there are any.
    fn cut(&mut self, length: usize) -> io::Result<()> {
        let first = bincode::borrow_decode_from_slice(&self.open, bincode::config::standard());
        let Ok((first, _)): Result<(&[u8], _), _> = first else { return Ok(()) };
        while self.taken.pop_if(|taken| *taken == self.next_number).is_some() {
            self.next_number += 1;
        }
        let (number, keys) = (self.next_number, &self.old.keys);
        let seal = |kind: Kind, mut bytes: Vec<u8>| {
            keys.seal(&kind.key(number), &mut bytes, 0);
            (kind.key(number), Some(Value::from(bytes)))
        };
        self.exchange.push(seal(Kind::Fence, first.into()));
        self.unwritten
            .push(seal(Kind::Page, lz4_flex::compress_prepend_size(&self.open[..length])));
        self.pages.push(Page { first: first.into(), number });
        self.open.drain(..length);
        (self.next_number, self.split_at) = (number + 1, None);
        self.unwritten_bytes += length;
        if self.unwritten_bytes >= BUFFER_BYTES { self.flush() } else { Ok(()) }
    }

    fn flush(&mut self) -> io::Result<()> {
        let changes = std::mem::take(&mut self.unwritten);
        self.unwritten_bytes = 0;
        match changes.is_empty() {
            true => Ok(()),
            false => self.engine.write(&mut changes.iter().map(|(key, it)| (key, it.as_ref()))),
        }
    }

    fn finish(mut self) -> io::Result<Vec<Page>> {
        self.unwritten.append(&mut self.exchange);
        self.unwritten.sort_unstable_by(|(a, _), (b, _)| a.cmp(b));
        self.flush().map(|()| self.pages)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;
    use std::sync::atomic::{AtomicUsize, Ordering};

    use super::*;
    use crate::engine::Memory;

    /// An engine that outlasts those above it, and takes only so many more writes.
    #[derive(Clone, Default)]
    struct Beneath(Arc<(Memory, AtomicUsize)>);

    impl Reader for Beneath {
        fn get(&self, key: &Key) -> io::Result<Option<Value>> {
            self.0.0.get(key)
        }

        fn range(&self, from: &Key, to: &Key, order: Order) -> Entries<'_> {
            self.0.0.range(from, to, order)
        }
    }

    impl Engine for Beneath {
        fn write(&self, changes: &mut dyn Iterator<Item = Change<'_>>) -> io::Result<()> {
            let changes: Vec<_> = changes.collect();
            assert!(changes.is_sorted_by(|(a, _), (b, _)| a < b));
            match self.0.1.fetch_sub(1, Ordering::Relaxed) {
                0 => Err(io::Error::other("the power is cut")),
                _ => self.0.0.write(&mut changes.into_iter()),
            }
        }

        fn snapshot(&self) -> Arc<dyn Reader> {
            self.0.0.snapshot()
        }
    }

    fn key(number: u16) -> Key {
        Space::FIRST_DATABASE.key(&[b"marker", &number.to_be_bytes()])
    }

    fn read(reader: &dyn Reader, from: &Key, to: &Key, order: Order) -> Vec<(Key, Value)> {
        reader.range(from, to, order).map(Result::unwrap).collect()
    }

    #[test]
    fn it_agrees_with_a_plain_engine_through_crashes_and_new_keys() {
        let (beneath, plain) = (Beneath::default(), Memory::default());
        let (mut random, mut crashes) = (fastrand::Rng::with_seed(1), 0);
        let open = |round: u8| {
            let keys = Keys::for_test(&Vec::from_iter(0..=round / 20));
            Sealed::open(Box::new(beneath.clone()), &keys).unwrap()
        };
        let (mut sealed, everything) = (open(0), (key(0), key(u16::MAX)));
        for round in 0..100 {
            let (low, deleted) = (random.u16(..600), [0, 2, 8][random.usize(..3)]);
            let count = [1, 5, 150][random.usize(..3)];
            let mut change = || {
                let value = b"marker".repeat([0, 9, 9, 40, 700][random.usize(..5)]);
                (key(low + random.u16(..200)), (random.u8(..8) >= deleted).then(|| value.into()))
            };
            let changes: BTreeMap<_, Option<Value>> = (0..count).map(|_| change()).collect();
            let changes = || changes.iter().map(|(key, value)| (key, value.as_ref()));
            let before = [sealed.snapshot(), plain.snapshot()];
            beneath.0.1.store([0, 1, 99, 99, 99][random.usize(..5)], Ordering::Relaxed);
            match sealed.write(&mut changes()) {
                Ok(()) => plain.write(&mut changes()).unwrap(),
                Err(_) => (sealed, crashes) = (open(round), crashes + 1),
            }
            let (from, to) = (key(random.u16(..800)), key(random.u16(..800)));
            for [ours, theirs] in [before, [sealed.snapshot(), plain.snapshot()]] {
                assert_eq!(ours.get(&from).unwrap(), theirs.get(&from).unwrap());
                for order in [Order::Ascending, Order::Descending] {
                    assert_eq!(read(&*ours, &from, &to, order), read(&*theirs, &from, &to, order));
                }
            }
        }
        let all =
            |reader: &dyn Reader| read(reader, &everything.0, &everything.1, Order::Ascending);
        assert!(crashes > 10 && all(&plain).len() > 100 && all(&open(99)) == all(&plain));
        for (place, bytes) in read(&beneath, &key(0), &Kind::Page.key(u64::MAX), Order::Ascending) {
            assert!(
                !place
                    .iter()
                    .chain(&*bytes)
                    .copied()
                    .collect::<Vec<_>>()
                    .windows(6)
                    .any(|it| it == b"marker")
            );
        }
        let lacking = Sealed::open(Box::new(beneath.clone()), &Keys::for_test(&[0]));
        assert_eq!(lacking.err().unwrap().kind(), io::ErrorKind::Unsupported);
    }
}
