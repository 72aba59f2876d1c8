//! The catalog's record of a database's indexes.
//!
//! Invariant: an index is listed as ready only while it matches the data of `generation`. Whoever
//! is given a layout maintains exactly the ready indexes, so handing one out retires all others,
//! the half-built included. Hence a build that a crash cut short can go on where it stopped.

use bincode::{Decode, Encode};
use downey_runtime::record::Record;
use downey_runtime::{Key, Mode, Order, Space, Unit};

use super::{BindError, Layout, next_generation};
use crate::index::{Index, Recipe};
use crate::keys;

/// The most segments that one piece of a build reads, and the most entries that one removes.
const PIECE: usize = 512;

#[derive(Clone, Default, PartialEq, Encode, Decode)]
struct StoredIndexes {
    generation: u32,
    /// Each with its space.
    ready: Vec<(Recipe, u32)>,
    building: Vec<(Recipe, u32)>,
    /// The key from which the build goes on.
    resume: Vec<u8>,
    remnants: Option<u32>,
    /// Spaces that have yet to be emptied.
    retired: Vec<u32>,
}

impl Record for StoredIndexes {
    const KIND: &'static str = "list of indexes";
    const VERSION: u8 = 1;
}

/// The spaces that a stored list gives to indexes and to remnants.
pub(super) fn spaces_in(value: &[u8]) -> Vec<Space> {
    let list = StoredIndexes::from_file(value).unwrap_or_default();
    let indexes = list.ready.iter().chain(&list.building).map(|(_, space)| *space);
    indexes.chain(list.remnants).map(Space).collect()
}

/// Does one piece of the work that gives `layout` its indexes. True if that was the last.
pub(super) async fn attach(unit: &mut Unit, layout: &mut Layout) -> Result<bool, BindError> {
    let mut indexes = Index::all_of(layout)?;
    let old = StoredIndexes::read(unit, layout).await?;
    let mut record = old.clone();
    let done = record.build(unit, layout, &mut indexes).await? && record.tidy(unit).await?;
    if record != old {
        record.write(unit, layout)?;
    }
    (layout.indexes, layout.remnants) = (indexes, record.remnants.map(Space));
    Ok(done)
}

fn record_key(layout: &Layout) -> Key {
    Space::CATALOG.key(&[b"I", layout.dbd.name.padded()])
}

/// Whether it has relationships that outlast a delete, or subset pointers.
fn needs_remnants(layout: &Layout) -> bool {
    let mut relations = layout.dbd.segments.iter().map(|segment| &segment.relations);
    relations.any(|it| !it.logical_children.is_empty() || it.pair.is_some())
        || !layout.dbd.storage.subset_pointers.is_empty()
}

impl StoredIndexes {
    /// The record as it applies to the layout's generation: what served another is retired.
    async fn read(unit: &mut Unit, layout: &Layout) -> Result<Self, BindError> {
        let (database, generation) = (layout.dbd.name, layout.space.0);
        let Some(bytes) = unit.get(&record_key(layout)).await? else {
            return Ok(Self { generation, ..Self::default() });
        };
        let record = Self::from_file(&bytes).map_err(|_| BindError::Unreadable { database })?;
        if record.generation == generation {
            return Ok(record);
        }
        let indexes = record.ready.iter().chain(&record.building).map(|(_, space)| *space);
        let retired = indexes.chain(record.remnants).chain(record.retired).collect();
        let fresh = Self { generation, retired, ..Self::default() };
        fresh.write(unit, layout)?;
        Ok(fresh)
    }

    fn write(&self, unit: &mut Unit, layout: &Layout) -> Result<(), BindError> {
        Ok(unit.put(&record_key(layout), self.to_value())?)
    }

    /// Builds a piece of the indexes that are not ready and, after the last, switches to them.
    async fn build(
        &mut self,
        unit: &mut Unit,
        layout: &Layout,
        wanted: &mut [Index],
    ) -> Result<bool, BindError> {
        let database = layout.dbd.name;
        let mut missing = Vec::new();
        for index in wanted.iter_mut() {
            match self.ready.iter().find(|(recipe, _)| *recipe == index.recipe) {
                Some(&(_, space)) => index.space = Space(space),
                None => missing.push(index),
            }
        }
        if !missing.iter().map(|it| &it.recipe).eq(self.building.iter().map(|(recipe, _)| recipe)) {
            self.retired.extend(self.building.drain(..).map(|(_, space)| space));
            self.resume = layout.space.prefix().into();
            for index in &missing {
                self.building.push((index.recipe.clone(), next_generation(unit, database).await?));
            }
        }
        for (index, (_, space)) in missing.iter_mut().zip(&self.building) {
            index.space = Space(*space);
        }
        if !missing.is_empty() && !self.add_entries(unit, layout, &missing).await? {
            return Ok(false);
        }
        self.ready.append(&mut self.building);
        let unwanted =
            self.ready.extract_if(.., |(recipe, _)| wanted.iter().all(|it| it.recipe != *recipe));
        self.retired.extend(unwanted.map(|(_, space)| space));
        if !needs_remnants(layout) {
            self.retired.extend(self.remnants.take());
        } else if self.remnants.is_none() {
            self.remnants = Some(next_generation(unit, database).await?);
        }
        Ok(true)
    }

    async fn add_entries(
        &mut self,
        unit: &mut Unit,
        layout: &Layout,
        indexes: &[&mut Index],
    ) -> Result<bool, BindError> {
        for index in indexes {
            unit.lock_range(&index.space.prefix(), &index.space.end(), Mode::Exclusive).await?;
        }
        let end = layout.space.end();
        let piece = unit.scan(&self.resume, &end, Order::Ascending, PIECE, Mode::Shared).await?;
        for (key, value) in &piece {
            let segment = layout.segment_at(key);
            for index in indexes.iter().filter(|index| Some(index.source) == segment) {
                let value = layout.widen(index.source, value.clone());
                let Some(entry) = index.entry(layout, key, &value) else { continue };
                let fields = entry.value.clone();
                if !index.add(unit, entry).await? {
                    let key = fields[..index.recipe.key_bytes].escape_ascii().to_string();
                    let (database, index) = (layout.dbd.name, index.recipe.name);
                    return Err(BindError::DuplicateKey { database, index, key });
                }
            }
        }
        let Some((last, _)) = piece.get(PIECE - 1) else { return Ok(true) };
        self.resume = keys::join(last, &[0]).to_vec();
        Ok(false)
    }

    /// Empties a piece of the retired spaces. True if none is left.
    async fn tidy(&mut self, unit: &mut Unit) -> Result<bool, BindError> {
        let Some(&space) = self.retired.last() else { return Ok(true) };
        let (start, end) = (Space(space).prefix(), Space(space).end());
        let from = if self.resume.starts_with(&start) { &self.resume[..] } else { &start };
        let piece = unit.range(from, &end, Order::Ascending, PIECE).await?;
        piece.iter().try_for_each(|(key, _)| unit.delete(key))?;
        self.resume = piece.get(PIECE - 1).map(|(last, _)| last.to_vec()).unwrap_or_default();
        if self.resume.is_empty() {
            self.retired.pop();
        }
        Ok(self.retired.is_empty())
    }
}
