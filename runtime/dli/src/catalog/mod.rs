//! The stored layouts of databases, which a DBD must agree with before it may read their data.

pub mod bulk;
mod indexes;
pub mod owner;
mod paths;
mod stored;

use std::collections::BTreeMap;
use std::sync::Arc;

use downey_config::{Dbd, Name};
use downey_runtime::record::Record;
use downey_runtime::{Key, Mode, Order, Space, Store, Unit, UnitError, Value};

use crate::collation::Collation;
use crate::index::Index;
use crate::keys::{self, GENERATION_BYTES};
use stored::StoredLayout;

/// The most segment types that a database may have.
const MAX_TYPES: usize = 255;
/// The most levels that a database may have.
const MAX_LEVELS: usize = 15;

/// A DBD that agrees with the stored data, and where that data is.
#[derive(Debug)]
pub struct Layout {
    dbd: Arc<Dbd>,
    space: Space,
    /// The permanent id of each of the DBD's segment types.
    pub(crate) type_ids: Vec<u8>,
    /// How each type's sequence field is stored.
    pub(crate) collations: Vec<Collation>,
    pub(crate) indexes: Vec<Index>,
    /// Where deleted segments are kept that a relationship still reaches, and subset pointers.
    pub(crate) remnants: Option<Space>,
    /// What is captured of each type; empty if nothing is of any.
    pub(crate) captures: Vec<Option<downey_config::Capture>>,
}

impl Layout {
    /// The segments alone, without their indexes.
    fn new(dbd: &Arc<Dbd>, stored: &StoredLayout) -> Self {
        Self {
            dbd: dbd.clone(),
            space: Space(stored.generation),
            type_ids: stored.types.iter().map(|stored| stored.id).collect(),
            collations: dbd.segments.iter().map(|segment| Collation::of(dbd, segment)).collect(),
            indexes: Vec::new(),
            remnants: None,
            captures: Vec::new(),
        }
    }

    /// Every space that holds a part of the database: its segments first, then its indexes.
    pub fn spaces(&self) -> impl Iterator<Item = Space> {
        let indexes = self.indexes.iter().map(|index| index.space);
        std::iter::once(self.space).chain(indexes).chain(self.remnants)
    }

    /// The description.
    pub fn dbd(&self) -> &Arc<Dbd> {
        &self.dbd
    }

    /// The generation that holds the database's segments and nothing else.
    pub fn space(&self) -> Space {
        self.space
    }
}

/// Why a DBD cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum BindError {
    /// The DBD would misread stored data.
    #[error(
        "DBD {database} does not fit the stored data: {}. Nothing was changed. Restore the earlier \
         DBD; or unload the database with it, empty the database, and load the converted data \
         with the new one.",
        differences.join("; ")
    )]
    Incompatible {
        /// The database.
        database: Name,
        /// Each change that is in the way.
        differences: Vec<String>,
    },
    /// The DBD is not a valid hierarchy.
    #[error("DBD {database} is invalid: {problem}. Correct the definition.")]
    Invalid {
        /// The database.
        database: Name,
        /// What is wrong.
        problem: String,
    },
    /// An index names an exit that this program does not have.
    #[error(
        "an index of DBD {database} needs the exit {exit}, which is not registered. Call \
         register_index_exit before the system starts, or remove EXTRTN."
    )]
    UnknownExit {
        /// The database.
        database: Name,
        /// The exit.
        exit: Name,
    },
    /// The stored data does not allow a unique index.
    #[error(
        "the unique index {index} of DBD {database} cannot be built: two segments have the key \
         '{key}'. No segment was changed. Add a /SX field to SUBSEQ, or restore the earlier DBD \
         and change one of them."
    )]
    DuplicateKey {
        /// The database.
        database: Name,
        /// The index.
        index: Name,
        /// The key, with unprintable bytes escaped.
        key: String,
    },
    /// The catalog has a record that this release cannot read.
    #[error(
        "the catalog entry for database {database} is damaged or comes from a later release. Run \
         the release that wrote it, or recover the system from a copy."
    )]
    Unreadable {
        /// The database.
        database: Name,
    },
    /// The unit of work ended.
    #[error(transparent)]
    Unit(#[from] UnitError),
}

/// Stores the layout of a new database, or checks `dbd` against the stored one.
///
/// An unchanged DBD writes nothing. New segment types, new fields and longer segments are
/// accepted; a change that would misread data is refused unless the database is empty. The layout
/// holds once `unit` commits. No program may go on using an earlier layout of a changed database.
///
/// A new or changed index is built within `unit`, which a large database outgrows. [`open`] has no
/// such limit.
pub async fn bind(unit: &mut Unit, dbd: &Arc<Dbd>) -> Result<Arc<Layout>, BindError> {
    loop {
        if let Some(layout) = bind_piece(unit, dbd).await? {
            return Ok(layout);
        }
    }
}

/// As [`bind`], in as many units of its own as the indexes need.
pub async fn open(store: &Store, dbd: &Arc<Dbd>) -> Result<Arc<Layout>, BindError> {
    loop {
        store.room().await;
        let mut unit = store.begin();
        let bound = match bind_piece(&mut unit, dbd).await {
            Err(BindError::Unit(UnitError::Deadlock)) => continue,
            bound => bound?,
        };
        let _ = unit.commit()?;
        if let Some(layout) = bound {
            return Ok(layout);
        }
    }
}

/// Opens the databases `names` and all that they are related to, leaving out any that `dbds` lacks.
pub async fn open_related(
    store: &Store,
    dbds: &BTreeMap<Name, Arc<Dbd>>,
    mut names: Vec<Name>,
) -> Result<BTreeMap<Name, Arc<Layout>>, BindError> {
    let mut layouts = BTreeMap::new();
    while let Some(name) = names.pop() {
        if let Some(dbd) = dbds.get(&name).filter(|_| !layouts.contains_key(&name)) {
            layouts.insert(name, open(store, dbd).await?);
            names.extend(dbd.related());
        }
    }
    Ok(layouts)
}

/// Does a bounded piece of [`bind`]. Until it gives the layout, commit and call it again.
pub async fn bind_piece(unit: &mut Unit, dbd: &Arc<Dbd>) -> Result<Option<Arc<Layout>>, BindError> {
    let database = dbd.name;
    check_shape(dbd).map_err(|problem| BindError::Invalid { database, problem })?;
    let key = Space::CATALOG.key(&[b"D", database.padded()]);
    unit.lock(&key, Mode::Exclusive).await?;
    let old = match unit.get(&key).await? {
        Some(bytes) => {
            Some(StoredLayout::from_file(&bytes).ok().ok_or(BindError::Unreadable { database })?)
        }
        None => None,
    };
    let new = match &old {
        Some(old) if keeps_data(unit, old, dbd).await? => {
            StoredLayout::of(dbd, old.generation, &old.types)
        }
        _ => StoredLayout::of(dbd, next_generation(unit, database).await?, &[]),
    };
    let mut layout = Layout::new(dbd, &new);
    // Until the indexes are ready, the earlier DBD can be restored. But no piece may repeat the
    // search for segments of a removed type.
    let is_new = old
        .as_ref()
        .is_none_or(|old| old.generation != new.generation || !old.removed_types(dbd).is_empty());
    let ready = indexes::attach(unit, &mut layout).await?;
    if (ready || is_new) && old.as_ref() != Some(&new) {
        unit.put(&key, new.to_value())?;
    }
    if ready {
        crate::capture::attach(unit, &mut layout).await?;
    }
    Ok(ready.then(|| Arc::new(layout)))
}

/// Checks what keys and positions rely on, since a program can build a `Dbd` by itself.
fn check_shape(dbd: &Dbd) -> Result<(), String> {
    if dbd.segments.len() > MAX_TYPES {
        return Err(format!("it has more than {MAX_TYPES} segment types"));
    }
    let mut levels: Vec<usize> = Vec::new();
    for (index, segment) in dbd.segments.iter().enumerate() {
        let name = segment.name;
        let level = match segment.parent {
            None if index == 0 => 1,
            Some(parent) if parent < index => levels[parent] + 1,
            _ => return Err(format!("segment {name} does not come after a parent")),
        };
        levels.push(level);
        if level > MAX_LEVELS {
            return Err(format!("segment {name} is more than {MAX_LEVELS} levels deep"));
        }
        if dbd.segments[..index].iter().any(|earlier| earlier.name == name) {
            return Err(format!("it has two segments named {name}"));
        }
        if segment.key.is_some_and(|key| key.field >= segment.fields.len()) {
            return Err(format!("the key of segment {name} is none of its fields"));
        }
        let mut fields = segment.fields.iter();
        if let Some(field) = fields.find(|f| f.bytes == 0 || f.offset + f.bytes > segment.bytes) {
            return Err(format!("field {} does not lie within segment {name}", field.name));
        }
        let relations = &segment.relations;
        if relations.logical_parent.is_some()
            && !(1..=segment.bytes).contains(&relations.logical_key_bytes)
        {
            return Err(format!("segment {name} does not hold the key of its logical parent"));
        }
    }
    for index in &dbd.indexes {
        if let Some(problem) = dbd.index_problem(index) {
            return Err(format!("index {} {problem}", index.name));
        }
    }
    Ok(())
}

/// Whether `dbd` can read the stored generation. If it cannot, that must be empty.
async fn keeps_data(unit: &mut Unit, old: &StoredLayout, dbd: &Dbd) -> Result<bool, BindError> {
    let mut differences = old.differences(dbd);
    let removed = old.removed_types(dbd);
    if differences.is_empty() && removed.is_empty() {
        return Ok(true);
    }
    let space = Space(old.generation);
    let (start, end) = (space.prefix(), space.end());
    unit.lock_range(&start, &end, Mode::Exclusive).await?;
    if unit.range(&start, &end, Order::Ascending, 1).await?.is_empty() {
        return Ok(false);
    }
    for name in populated(unit, old, removed).await? {
        differences.push(format!("segment {name} was removed but has data"));
    }
    if differences.is_empty() {
        return Ok(true);
    }
    Err(BindError::Incompatible { database: dbd.name, differences })
}

/// Those of the types `wanted` that have a segment. This may read the whole database.
async fn populated(
    unit: &mut Unit,
    layout: &StoredLayout,
    mut wanted: Vec<Name>,
) -> Result<Vec<Name>, UnitError> {
    let space = Space(layout.generation);
    let mut from = keys::Path::from_slice(&space.prefix());
    let mut found = Vec::new();
    while !wanted.is_empty() {
        let batch: Vec<(Key, Value)> =
            unit.range(&from, &space.end(), Order::Ascending, 1024).await?;
        let Some((last, _)) = batch.last() else { break };
        from = keys::join(last, &[0]);
        for name in batch.iter().filter_map(|(key, _)| layout.type_of(&key[GENERATION_BYTES..])) {
            found.extend(wanted.extract_if(.., |wanted| *wanted == name));
        }
    }
    Ok(found)
}

async fn next_generation(unit: &mut Unit, database: Name) -> Result<u32, BindError> {
    let key = Space::CATALOG.key(&[b"G"]);
    unit.lock(&key, Mode::Exclusive).await?;
    let generation = match unit.get(&key).await? {
        Some(bytes) => bytes[..].try_into().ok().map(u32::from_be_bytes),
        None => Some(Space::FIRST_DATABASE.0),
    };
    let generation = generation.filter(|&generation| generation < u32::MAX);
    let generation = generation.ok_or(BindError::Unreadable { database })?;
    unit.put(&key, Value::from(&(generation + 1).to_be_bytes()[..]))?;
    Ok(generation)
}
