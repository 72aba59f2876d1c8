//! Replaces or reads a whole database, while no program uses it and no other load runs.
//!
//! Invariant: every generation that a load has touched is either named by its database's layout or
//! marked as waste. A load marks its new generation before it writes there, and one record changes
//! the layout and moves the mark to the old one. So wherever a load stops, the database has all of
//! the old contents or all of the new, and [`reclaim`] finds the rest.
//!
//! Indexes are built after the switch, by [`open`], which carries on after a crash. That cannot be
//! refused, because the load has tried the keys of every unique index in a generation of waste.

use std::sync::Arc;
use std::task::Poll;

use downey_config::Dbd;
use downey_runtime::record::Record;
use downey_runtime::{Key, Mode, Order, Space, Store, Unit, UnitError, Value};

use super::stored::StoredLayout;
use super::{BindError, Layout, check_shape, next_generation, open};
use crate::index::Index;
use crate::sequential::Countdown;
use crate::{Parts, keys};

/// About how much one log record holds.
const PIECE_BYTES: usize = 256 << 10;
/// How many segments are read at once.
const BATCH: usize = 512;
/// Starts the catalog key that marks a generation as waste.
const WASTE: &[u8] = b"W";

/// Why a load or a scan cannot go on.
#[derive(Debug, thiserror::Error)]
pub enum BulkError {
    /// The segments do not make a database that the DBD allows.
    #[error("{0}")]
    Refused(String),
    /// The database cannot be used.
    #[error(transparent)]
    Bind(#[from] BindError),
}

impl From<UnitError> for BulkError {
    fn from(error: UnitError) -> Self {
        Self::Bind(error.into())
    }
}

/// Changes that are committed whenever they make a piece.
struct Pieces {
    store: Store,
    unit: Unit,
    bytes: usize,
    begin: fn(&Store) -> Unit,
}

impl Pieces {
    fn new(store: &Store) -> Self {
        Self::begun_by(store, Store::begin)
    }

    fn begun_by(store: &Store, begin: fn(&Store) -> Unit) -> Self {
        Self { store: store.clone(), unit: begin(store), bytes: 0, begin }
    }

    /// A new generation, marked as waste.
    async fn begin_waste(&mut self, dbd: &Dbd) -> Result<Space, BindError> {
        let generation = next_generation(&mut self.unit, dbd.name).await?;
        self.unit.put(&waste_key(generation), Value::from([]))?;
        self.commit().await?;
        Ok(Space(generation))
    }

    async fn set(&mut self, key: &[u8], value: Option<&[u8]>) -> Result<(), UnitError> {
        let change = |unit: &mut Unit| match value {
            Some(value) => unit.put(key, Value::from(value)),
            None => unit.delete(key),
        };
        // The limit on a unit may be below a piece.
        if self.bytes >= PIECE_BYTES || change(&mut self.unit).is_err() {
            self.commit().await?;
            change(&mut self.unit)?;
        }
        self.bytes += key.len() + value.map_or(0, <[u8]>::len);
        Ok(())
    }

    async fn commit(&mut self) -> Result<(), UnitError> {
        let _ = std::mem::replace(&mut self.unit, (self.begin)(&self.store)).commit()?;
        self.bytes = 0;
        self.store.room().await;
        give_way().await;
        Ok(())
    }
}

/// Lets the thread's other tasks run. The gate may be one, and checkpoints wait for it.
async fn give_way() {
    let mut given = false;
    std::future::poll_fn(|context| {
        if std::mem::replace(&mut given, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

/// Builds new contents for a database. If it is dropped, the old ones stay.
pub struct Loader {
    layout: Layout,
    stored: StoredLayout,
    unique_indexes: Vec<Index>,
    /// The highest root key that has a partition, if some have none.
    ceiling: Option<Vec<u8>>,
    countdown: Countdown,
    pieces: Pieces,
    /// The key of the last segment, and the type and key length of it and each one above it.
    key: keys::Path,
    path: Vec<(usize, usize)>,
    /// For each type, the greatest key under the last parent that had any.
    greatest: Vec<keys::Path>,
}

impl Loader {
    /// Begins a generation for `dbd`, which need not fit the data that it will replace.
    pub async fn begin(store: &Store, dbd: &Arc<Dbd>) -> Result<Self, BindError> {
        check_shape(dbd).map_err(|problem| BindError::Invalid { database: dbd.name, problem })?;
        let mut pieces = Pieces::new(store);
        let stored = StoredLayout::of(dbd, pieces.begin_waste(dbd).await?.0, &[]);
        let layout = Layout::new(dbd, &stored);
        let mut unique_indexes = Index::all_of(&layout)?;
        unique_indexes.retain(|index| index.recipe.unique);
        for index in &mut unique_indexes {
            index.space = pieces.begin_waste(dbd).await?;
        }
        Ok(Self {
            ceiling: Parts::read(&mut pieces.unit, dbd).await?.ceiling().map(Vec::from),
            countdown: Countdown::default(),
            pieces,
            key: keys::Path::from_slice(&layout.space.prefix()),
            layout,
            stored,
            unique_indexes,
            path: Vec::new(),
            greatest: vec![keys::Path::new(); dbd.segments.len()],
        })
    }

    /// Adds a segment of the DBD's type `kind`, under the last parent that was added.
    ///
    /// Twins may come in any order; those that no key orders keep the order in which they come.
    /// After an error the loader must be dropped.
    pub async fn add(&mut self, kind: usize, data: &[u8]) -> Result<(), BulkError> {
        let segment = &self.layout.dbd.segments[kind];
        let (name, most, length) = (segment.name, segment.bytes, data.len());
        let refuse = |problem| Err(BulkError::Refused(problem));
        if !segment.relations.sources.is_empty() {
            return refuse(format!("{name} is virtual, and comes from its pair; remove it"));
        }
        let field = segment.key_range();
        let keys_end = field.end.max(segment.relations.logical_key_bytes);
        let least = segment.min_bytes.map_or(most, |_| keys_end.max(2));
        if !(least..=most).contains(&length) {
            let allowed =
                if least < most { format!("{least} to {most}") } else { most.to_string() };
            return refuse(format!(
                "this {name} has {length} bytes, but the DBD allows {allowed}; correct the one or \
                 the other"
            ));
        }
        if segment.min_bytes.is_some() && data[..2] != (length as u16).to_be_bytes() {
            return refuse(format!(
                "this {name} does not start with its length, {length}; mend it"
            ));
        }
        while self.path.pop_if(|(above, _)| Some(*above) != segment.parent).is_some() {}
        match (segment.parent, self.path.last()) {
            (None, _) => self.key.truncate(keys::GENERATION_BYTES),
            (Some(_), Some(&(_, parent_end))) => {
                self.key.truncate(parent_end);
                self.key.push(self.layout.type_ids[kind]);
            }
            (Some(parent), None) => {
                let parent = self.layout.dbd.segments[parent].name;
                return refuse(format!("this {name} is under no {parent}; put its parent first"));
            }
        }
        let twins_end = self.key.len();
        self.layout.push_field(kind, &data[field.clone()], &mut self.key);
        if kind == 0 && self.ceiling.as_ref().is_some_and(|it| self.key[twins_end..] > it[..]) {
            return refuse(format!(
                "the key of this {name}, \"{}\", is above that of every partition; raise the last \
                 one's high key",
                data[field].escape_ascii()
            ));
        }
        let (greatest, sequential) = (&mut self.greatest[kind], self.layout.dbd.storage.sequential);
        if kind == 0 && sequential.is_some() {
            self.countdown.begin_root(&self.pieces.unit);
        }
        if sequential == Some(kind) {
            let Some(stamp) = self.countdown.next_stamp() else {
                return refuse(format!("this root has too many of {name}; remove the oldest"));
            };
            self.key.extend_from_slice(&keys::first_rank(stamp));
        } else if !segment.key.is_some_and(|key| key.unique) {
            self.key.extend_from_slice(&keys::last_rank(self.pieces.unit.stamp()));
        } else if self.key > *greatest || !greatest.starts_with(&self.key[..twins_end]) {
            greatest.clone_from(&self.key);
        } else if self.pieces.unit.get(&self.key).await?.is_some() {
            return refuse(format!(
                "an earlier {name} has the same unique key, \"{}\"; remove one of them",
                data[field].escape_ascii()
            ));
        }
        for index in self.unique_indexes.iter().filter(|index| index.source == kind) {
            let Some(entry) = index.entry(&self.layout, &self.key, data) else { continue };
            let key = index.equals(&entry.key);
            if self.pieces.unit.get(key).await?.is_some() {
                return refuse(format!(
                    "an earlier {name} has the same key in the unique index {}, \"{}\"; change \
                     one of them",
                    index.recipe.name,
                    entry.value[..index.recipe.key_bytes].escape_ascii()
                ));
            }
            self.pieces.set(key, Some(&[])).await?;
        }
        self.path.push((kind, self.key.len()));
        Ok(self.pieces.set(&self.key, Some(data)).await?)
    }

    /// Whether the database has segments that [`finish`](Self::finish) would discard.
    pub async fn replaces_data(&mut self) -> Result<bool, BindError> {
        let Some(old) = self.old_generation().await?.map(Space) else { return Ok(false) };
        let first = self.pieces.unit.range(&old.prefix(), &old.end(), Order::Ascending, 1).await?;
        Ok(!first.is_empty())
    }

    /// Switches the database to the new contents, waits until that is safe, and indexes them.
    pub async fn finish(mut self) -> Result<(), BulkError> {
        self.pieces.commit().await?;
        let key = self.layout_key();
        self.pieces.unit.lock(&key, Mode::Exclusive).await?;
        let old = self.old_generation().await?;
        let Pieces { store, mut unit, .. } = self.pieces;
        if let Some(old) = old {
            unit.put(&waste_key(old), Value::from([]))?;
        }
        unit.delete(&waste_key(self.stored.generation))?;
        unit.put(&key, self.stored.to_value())?;
        store.gate().pass(unit.commit()?).await.map_err(|_| UnitError::Halted)?;
        Ok(open(&store, &self.layout.dbd).await.map(drop)?)
    }

    fn layout_key(&self) -> Key {
        Space::CATALOG.key(&[b"D", self.layout.dbd.name.padded()])
    }

    async fn old_generation(&mut self) -> Result<Option<u32>, BindError> {
        let Some(bytes) = self.pieces.unit.get(&self.layout_key()).await? else { return Ok(None) };
        let old = StoredLayout::from_file(&bytes).ok();
        Ok(Some(old.ok_or(BindError::Unreadable { database: self.layout.dbd.name })?.generation))
    }
}

fn waste_key(generation: u32) -> Key {
    Space::CATALOG.key(&[WASTE, &generation.to_be_bytes()])
}

/// Deletes the generations that loads have replaced or abandoned. Returns how many keys they had.
pub async fn reclaim(store: &Store) -> Result<u64, UnitError> {
    let mut pieces = Pieces::begun_by(store, Store::begin_without_blocking);
    let (marks, mut count) = (Space::CATALOG.key(&[WASTE]), 0);
    let end = marks.prefix_end();
    for (mark, _) in pieces.unit.range(&marks, &end, Order::Ascending, usize::MAX).await? {
        let space = Space::of(&mark[marks.len()..]);
        let mut from = space.key(&[]);
        loop {
            let batch = pieces.unit.range(&from, &space.end(), Order::Ascending, BATCH).await?;
            let Some((last, _)) = batch.last() else { break };
            from = last.successor();
            count += batch.len() as u64;
            for (key, _) in batch {
                pieces.set(&key, None).await?;
            }
        }
        pieces.set(&mark, None).await?;
    }
    pieces.commit().await.map(|()| count)
}

/// Reads every segment of a database, each after its parent and its earlier twins.
pub struct Scanner {
    layout: Arc<Layout>,
    unit: Unit,
    batch: std::vec::IntoIter<(Key, Value)>,
    unread_from: Key,
}

impl Scanner {
    /// Begins before the first root.
    pub async fn begin(store: &Store, dbd: &Arc<Dbd>) -> Result<Self, BindError> {
        let (layout, unit) = (open(store, dbd).await?, store.begin());
        let unread_from = layout.space.key(&[]);
        Ok(Self { layout, unit, batch: Vec::new().into_iter(), unread_from })
    }

    /// Whether deleted logical parents are kept for their children. A scan does not return them.
    pub async fn has_remnants(&mut self) -> Result<bool, UnitError> {
        // A DEDB keeps its subset pointers there.
        let is_related = self.layout.dbd.storage.subset_pointers.is_empty();
        let Some(space) = self.layout.remnants.filter(|_| is_related) else { return Ok(false) };
        Ok(!self.unit.range(&space.prefix(), &space.end(), Order::Ascending, 1).await?.is_empty())
    }

    /// Whether sibling types come in the DBD's order. They keep the order in which they were added.
    pub fn is_hierarchic(&self) -> bool {
        self.layout.type_ids.is_sorted()
    }

    /// Puts the next segment in `data`, and returns its type.
    pub async fn next(&mut self, data: &mut Vec<u8>) -> Result<Option<usize>, BulkError> {
        if self.batch.len() == 0 {
            let end = self.layout.space.end();
            let batch = self.unit.range(&self.unread_from, &end, Order::Ascending, BATCH).await?;
            self.unread_from = batch.last().map_or(end, |(last, _)| last.successor());
            self.batch = batch.into_iter();
        }
        let Some((key, value)) = self.batch.next() else { return Ok(None) };
        let kind = self.layout.segment_at(&key).ok_or_else(|| {
            BulkError::Refused(format!("the stored key {key:?} is damaged; run `downey db verify`"))
        })?;
        self.layout.widen(kind, value)[..].clone_into(data);
        Ok(Some(kind))
    }
}
