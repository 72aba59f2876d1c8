//! Replaces or reads a whole database, while no program uses it and no other load runs.
//!
//! Invariant: every generation that a load has touched is either named by its database's layout or
//! marked as waste. A load marks its new generation before it writes there, and one record changes
//! the layout and moves the mark to the old one. So wherever a load stops, the database has all of
//! the old contents or all of the new, and [`reclaim`] finds the rest.

use std::sync::Arc;
use std::task::Poll;

use downey_config::Dbd;
use downey_runtime::{Key, Mode, Order, Space, Store, Unit, UnitError, Value};

use super::stored::StoredLayout;
use super::{BindError, Layout, bind, check_shape, next_generation};
use crate::keys;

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
}

impl Pieces {
    fn new(store: &Store) -> Self {
        Self { store: store.clone(), unit: store.begin(), bytes: 0 }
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
        let _ = std::mem::replace(&mut self.unit, self.store.begin()).commit()?;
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
    dbd: Arc<Dbd>,
    layout: StoredLayout,
    pieces: Pieces,
    /// The key of the last segment, and the type and key length of it and each one above it.
    key: Vec<u8>,
    path: Vec<(usize, usize)>,
    /// For each type, the greatest key under the last parent that had any.
    greatest: Vec<Vec<u8>>,
}

impl Loader {
    /// Begins a generation for `dbd`, which need not fit the data that it will replace.
    pub async fn begin(store: &Store, dbd: &Arc<Dbd>) -> Result<Self, BindError> {
        check_shape(dbd).map_err(|problem| BindError::Invalid { database: dbd.name, problem })?;
        let mut pieces = Pieces::new(store);
        let generation = next_generation(&mut pieces.unit, dbd.name).await?;
        pieces.unit.put(&waste_key(generation), Value::from([]))?;
        pieces.commit().await?;
        Ok(Self {
            dbd: dbd.clone(),
            layout: StoredLayout::of(dbd, generation, &[]),
            pieces,
            key: Space(generation).prefix().into(),
            path: Vec::new(),
            greatest: vec![Vec::new(); dbd.segments.len()],
        })
    }

    /// Adds a segment of the DBD's type `kind`, under the last parent that was added.
    ///
    /// Twins may come in any order; those that no key orders keep the order in which they come.
    /// After an error the loader must be dropped.
    pub async fn add(&mut self, kind: usize, data: &[u8]) -> Result<(), BulkError> {
        let segment = &self.dbd.segments[kind];
        let (name, most, length) = (segment.name, segment.bytes, data.len());
        let refuse = |problem| Err(BulkError::Refused(problem));
        let field = segment.key.map(|key| &segment.fields[key.field]);
        let field = field.map_or(0..0, |field| field.offset..field.offset + field.bytes);
        let least = segment.min_bytes.map_or(most, |_| field.end.max(2));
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
                self.key.push(self.layout.types[kind].id);
            }
            (Some(parent), None) => {
                let parent = self.dbd.segments[parent].name;
                return refuse(format!("this {name} is under no {parent}; put its parent first"));
            }
        }
        let twins_end = self.key.len();
        self.key.extend_from_slice(&data[field.clone()]);
        let greatest = &mut self.greatest[kind];
        if !segment.key.is_some_and(|key| key.unique) {
            self.key.extend_from_slice(&keys::last_rank(self.pieces.unit.stamp()));
        } else if self.key > *greatest || !greatest.starts_with(&self.key[..twins_end]) {
            greatest.clone_from(&self.key);
        } else if self.pieces.unit.get(&self.key).await?.is_some() {
            return refuse(format!(
                "an earlier {name} has the same unique key, \"{}\"; remove one of them",
                data[field].escape_ascii()
            ));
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

    /// Switches the database to the new contents, and waits until that is safe.
    pub async fn finish(mut self) -> Result<(), BulkError> {
        self.pieces.commit().await?;
        let key = self.layout_key();
        self.pieces.unit.lock(&key, Mode::Exclusive).await?;
        let old = self.old_generation().await?;
        let Pieces { store, mut unit, .. } = self.pieces;
        if let Some(old) = old {
            unit.put(&waste_key(old), Value::from([]))?;
        }
        unit.delete(&waste_key(self.layout.generation))?;
        unit.put(&key, Value::from(self.layout.encode()))?;
        Ok(store.gate().pass(unit.commit()?).await.map_err(|_| UnitError::Halted)?)
    }

    fn layout_key(&self) -> Key {
        Space::CATALOG.key(&[b"D", self.dbd.name.padded()])
    }

    async fn old_generation(&mut self) -> Result<Option<u32>, BindError> {
        let Some(bytes) = self.pieces.unit.get(&self.layout_key()).await? else { return Ok(None) };
        let old = StoredLayout::decode(&bytes);
        Ok(Some(old.ok_or(BindError::Unreadable { database: self.dbd.name })?.generation))
    }
}

fn waste_key(generation: u32) -> Key {
    Space::CATALOG.key(&[WASTE, &generation.to_be_bytes()])
}

/// Deletes the generations that loads have replaced or abandoned. Returns how many keys they had.
pub async fn reclaim(store: &Store) -> Result<u64, UnitError> {
    let (mut pieces, marks, mut count) = (Pieces::new(store), Space::CATALOG.key(&[WASTE]), 0);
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
    /// The type that each id stands for, and the length of its sequence field.
    types: Vec<Option<(usize, usize)>>,
}

impl Scanner {
    /// Begins before the first root. It changes nothing, even if `dbd` is new to the catalog.
    pub async fn begin(store: &Store, dbd: &Arc<Dbd>) -> Result<Self, BindError> {
        let mut unit = store.begin();
        let layout = bind(&mut unit, dbd).await?;
        let mut types = vec![None; 256];
        for (kind, (segment, &id)) in dbd.segments.iter().zip(&layout.type_ids).enumerate() {
            let key_bytes = segment.key.map_or(0, |key| segment.fields[key.field].bytes);
            types[usize::from(id)] = Some((kind, key_bytes));
        }
        let unread_from = layout.space.key(&[]);
        Ok(Self { layout, unit, batch: Vec::new().into_iter(), unread_from, types })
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
        let kind = self.kind_of(&key[keys::GENERATION_BYTES..]).ok_or_else(|| {
            BulkError::Refused(format!("the stored key {key:?} is damaged; run `downey db verify`"))
        })?;
        let segment = &self.layout.dbd.segments[kind];
        value[..].clone_into(data);
        if segment.min_bytes.is_none() {
            data.resize(segment.bytes, 0);
        }
        Ok(Some(kind))
    }

    fn kind_of(&self, mut path: &[u8]) -> Option<usize> {
        let mut id = *self.layout.type_ids.first()?;
        loop {
            let (kind, key_bytes) = self.types[usize::from(id)]?;
            path = path.get(key_bytes..)?;
            if !self.layout.dbd.segments[kind].key.is_some_and(|key| key.unique) {
                path = path.get(keys::rank_length(path)..)?;
            }
            let Some(&next) = path.split_off_first() else { return Some(kind) };
            id = next;
        }
    }
}
