//! Index entries, which are a function of their source segment and its key.
//!
//! ```text
//! key    index's space (4)   search field   subsequence   source's key, less its generation
//! value                      search field   subsequence   duplicate data
//! ```
//!
//! So no two sources make the same key, an entry leads to its source and every ancestor of it, and
//! an index can be rebuilt at any time. A logical child has an index of its own, the *links*, whose
//! search field is its logical parent's concatenated key.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::{Arc, PoisonError, RwLock};

use bincode::{Decode, Encode};
use downey_config::{IndexPart, Name, Origin};
use downey_runtime::{Mode, Order, Space, Unit, UnitError, Value};

use crate::collation::Collation;
use crate::keys::{self, GENERATION_BYTES, Path};
use crate::{BindError, Layout};

/// The routine that an `XDFLD` names in `EXTRTN`.
pub trait IndexExit: Send + Sync + 'static {
    /// Whether a source segment is to have an entry. The answer must depend on nothing else, for it
    /// is asked again to find the entry to remove. Rename an exit whose answers change, and its
    /// index is rebuilt.
    fn includes(&self, source: &[u8]) -> bool;
}

impl<F: Fn(&[u8]) -> bool + Send + Sync + 'static> IndexExit for F {
    fn includes(&self, source: &[u8]) -> bool {
        self(source)
    }
}

static EXITS: RwLock<BTreeMap<Name, Arc<dyn IndexExit>>> = RwLock::new(BTreeMap::new());

/// Makes an exit known to every DBD that this process binds from now on.
pub fn register_index_exit(name: Name, exit: impl IndexExit) {
    EXITS.write().unwrap_or_else(PoisonError::into_inner).insert(name, Arc::new(exit));
}

/// All that decides an index's entries. The catalog stores it, and rebuilds when it differs.
#[derive(Debug, Clone, PartialEq, Encode, Decode)]
pub(crate) struct Recipe {
    /// The `XDFLD`'s name, or the logical child's.
    pub name: Name,
    source_id: u8,
    parts: Vec<IndexPart>,
    pub search_bytes: usize,
    pub key_bytes: usize,
    pub unique: bool,
    null: Option<u8>,
    exit: Option<Name>,
    pub collation: Collation,
    /// Whether these are a logical child's links, and its parent's concatenated key is sought.
    pub links: bool,
}

#[derive(Clone)]
pub(crate) struct Index {
    pub recipe: Recipe,
    pub space: Space,
    pub source: usize,
    pub target: usize,
    /// The index's DBD; none for links.
    pub dbd: Option<Name>,
    exit: Option<Arc<dyn IndexExit>>,
}

#[derive(PartialEq)]
pub(crate) struct Entry {
    pub key: Path,
    pub value: Value,
}

impl Index {
    /// The indexes that a database needs, as yet without spaces of their own.
    pub fn all_of(layout: &Layout) -> Result<Vec<Self>, BindError> {
        let (dbd, mut all) = (layout.dbd(), Vec::new());
        for index in &dbd.indexes {
            let mut new =
                Self::new(layout, index.name, index.source, &index.search, &index.subsequence);
            // A generated value is there to tell entries apart, which their keys do anyway.
            let generated = index.subsequence.iter().any(|part| part.origin == Origin::Generated);
            new.recipe.unique = index.unique && !generated;
            new.recipe.parts.extend(&index.data);
            (new.recipe.null, new.recipe.exit) = (index.null, index.exit);
            (new.target, new.dbd) = (index.target, Some(index.dbd));
            if let Some(exit) = index.exit {
                let known =
                    EXITS.read().unwrap_or_else(PoisonError::into_inner).get(&exit).cloned();
                new.exit = Some(known.ok_or(BindError::UnknownExit { database: dbd.name, exit })?);
            }
            all.push(new);
        }
        for (at, segment) in dbd.segments.iter().enumerate() {
            let relations = &segment.relations;
            if relations.logical_parent.is_some() {
                let bytes = relations.logical_key_bytes;
                let search = [IndexPart { origin: Origin::Bytes, offset: 0, bytes }];
                let mut new = Self::new(layout, segment.name, at, &search, &relations.pair_key);
                (new.recipe.unique, new.recipe.links) = (relations.pair_key_unique, true);
                all.push(new);
            }
        }
        Ok(all)
    }

    fn new(
        layout: &Layout,
        name: Name,
        source: usize,
        search: &[IndexPart],
        subsequence: &[IndexPart],
    ) -> Self {
        let parts = [search, subsequence].concat();
        let (mut key_bytes, mut collation) = (0, Collation::default());
        for part in &parts {
            if layout.dbd().ebcdic_order && part.origin == Origin::Text {
                collation.0.push(key_bytes..key_bytes + part.bytes);
            }
            key_bytes += part.bytes;
        }
        let recipe = Recipe {
            name,
            source_id: layout.type_ids[source],
            parts,
            search_bytes: search.iter().map(|part| part.bytes).sum(),
            key_bytes,
            unique: false,
            null: None,
            exit: None,
            collation,
            links: false,
        };
        Self { recipe, space: layout.space(), source, target: source, dbd: None, exit: None }
    }

    /// The entry of the source segment stored under `key`, if it makes one.
    pub fn entry(&self, layout: &Layout, key: &[u8], segment: &[u8]) -> Option<Entry> {
        let (recipe, path) = (&self.recipe, &key[GENERATION_BYTES..]);
        let mut value = Path::new();
        for &IndexPart { origin, offset, bytes } in &recipe.parts {
            let (start, place) = (value.len(), offset..offset + bytes);
            let mut take =
                |from: &[u8]| value.extend_from_slice(from.get(place.clone()).unwrap_or_default());
            match origin {
                Origin::Text | Origin::Bytes => take(segment),
                Origin::Key => take(&layout.concatenated_key(key)),
                Origin::Generated => take(&digest(path)),
            }
            // A variable segment is too short for the field.
            if value.len() == start && start < recipe.search_bytes {
                return None;
            }
            value.resize(start + bytes, 0);
        }
        let only = |null: u8| value[..recipe.search_bytes].iter().all(|&byte| byte == null);
        // Source from a mainframe writes the blank as X'40'.
        if recipe.null.is_some_and(|null| only(null) || (null == 0x40 && only(b' ')))
            || self.exit.as_ref().is_some_and(|exit| !exit.includes(segment))
        {
            return None;
        }
        let mut key = keys::join(&self.space.prefix(), &value[..recipe.key_bytes]);
        recipe.collation.encode(&mut key[GENERATION_BYTES..]);
        key.extend_from_slice(path);
        Some(Entry { key, value: Value::from(&value[..]) })
    }

    /// What the keys of the entries with the same search field and subsequence start with.
    pub fn equals<'a>(&self, entry: &'a [u8]) -> &'a [u8] {
        &entry[..entry.len().min(GENERATION_BYTES + self.recipe.key_bytes)]
    }

    /// The stored key of an entry's source.
    pub fn source_key(&self, layout: &Layout, entry: &[u8]) -> Path {
        keys::join(&layout.space().prefix(), &entry[self.equals(entry).len()..])
    }

    /// The stored key of an entry's target.
    pub fn target_key(&self, layout: &Layout, entry: &[u8]) -> Path {
        Path::from_slice(layout.ancestor(&self.source_key(layout, entry), self.target))
    }

    /// Adds an entry. False if the index is unique and has its key already.
    pub async fn add(&self, unit: &mut Unit, entry: Entry) -> Result<bool, UnitError> {
        if self.recipe.unique {
            let equals = self.equals(&entry.key);
            let end = keys::after(equals);
            unit.lock_range(equals, &end, Mode::Exclusive).await?;
            if !unit.range(equals, &end, Order::Ascending, 1).await?.is_empty() {
                return Ok(false);
            }
        } else {
            unit.lock(&entry.key, Mode::Exclusive).await?;
        }
        unit.put(&entry.key, entry.value).map(|()| true)
    }

    /// Replaces the entry `old` by `new`. False, with the work half done, for a duplicate.
    pub async fn update(
        &self,
        unit: &mut Unit,
        old: Option<Entry>,
        new: Option<Entry>,
    ) -> Result<bool, UnitError> {
        if old == new {
            return Ok(true);
        }
        if let Some(old) = old {
            unit.lock(&old.key, Mode::Exclusive).await?;
            unit.delete(&old.key)?;
        }
        match new {
            Some(new) => self.add(unit, new).await,
            None => Ok(true),
        }
    }
}

impl fmt::Debug for Index {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} in {:?}", self.recipe.name, self.space)
    }
}

/// The value of a `/SX` field: FNV-1a, which is part of the stored format.
fn digest(path: &[u8]) -> [u8; 8] {
    let mix = |hash: u64, &byte: &u8| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01B3);
    path.iter().fold(0xCBF2_9CE4_8422_2325, mix).to_le_bytes()
}
