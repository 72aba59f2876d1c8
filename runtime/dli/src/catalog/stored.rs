//! The catalog's record of a database.
//!
//! It holds what gives stored bytes their meaning. Organisation, insert rules and the order of
//! sibling types do not, so they may change freely.

use bincode::{Decode, Encode};
use downey_config::{Dbd, Field, FieldKind, Name, SegmentType};
use downey_runtime::record::Record;

use crate::collation::Collation;
use crate::keys;

#[derive(PartialEq, Encode, Decode)]
pub(super) struct StoredLayout {
    pub generation: u32,
    /// In the order of the DBD.
    pub types: Vec<StoredType>,
}

#[derive(PartialEq, Encode, Decode)]
pub(super) struct StoredType {
    pub id: u8,
    name: Name,
    parent: Option<Name>,
    bytes: usize,
    variable: bool,
    key: Option<StoredKey>,
    collation: Collation,
    fields: Vec<StoredField>,
}

#[derive(Clone, Copy, PartialEq, Encode, Decode)]
struct StoredKey {
    offset: usize,
    bytes: usize,
    unique: bool,
}

#[derive(PartialEq, Encode, Decode)]
struct StoredField {
    name: Name,
    offset: usize,
    bytes: usize,
    /// The letter of `TYPE=`.
    kind: char,
}

impl Record for StoredLayout {
    const KIND: &'static str = "database layout";
    const VERSION: u8 = 2;
}

impl StoredLayout {
    /// The layout of `dbd`, in which the types among `earlier` keep their ids.
    pub fn of(dbd: &Dbd, generation: u32, earlier: &[StoredType]) -> Self {
        let earlier_id = |name| earlier.iter().find(|old| old.name == name).map(|old| old.id);
        let kept: Vec<u8> = dbd.segments.iter().filter_map(|new| earlier_id(new.name)).collect();
        // A type is removed only when it has no segments, so its id is free again.
        let mut free = (0..=u8::MAX).filter(|id| !kept.contains(id));
        let types = dbd.segments.iter().map(|segment| {
            let id = earlier_id(segment.name).or_else(|| free.next());
            StoredType::of(dbd, segment, id.expect("a DBD has fewer types than there are ids"))
        });
        Self { generation, types: types.collect() }
    }

    /// The ways in which `dbd` would misread the types that it keeps.
    pub fn differences(&self, dbd: &Dbd) -> Vec<String> {
        let mut differences = Vec::new();
        for old in &self.types {
            // A type with a source has no data of its own.
            let stored = |it: &&SegmentType| it.name == old.name && it.relations.sources.is_empty();
            if let Some(segment) = dbd.segments.iter().find(stored) {
                old.compare(&StoredType::of(dbd, segment, old.id), &mut differences);
            }
        }
        differences
    }

    /// The stored types that `dbd` lacks.
    pub fn removed_types(&self, dbd: &Dbd) -> Vec<Name> {
        let names = self.types.iter().map(|old| old.name);
        names.filter(|&name| dbd.segments.iter().all(|segment| segment.name != name)).collect()
    }

    /// The type of the segment whose key, less its generation, is `path`.
    pub fn type_of(&self, mut path: &[u8]) -> Option<Name> {
        let mut stored = self.types.first()?;
        loop {
            path = path.get(stored.key.map_or(0, |key| key.bytes)..)?;
            if !stored.key.is_some_and(|key| key.unique) {
                path = path.get(keys::rank_length(path)..)?;
            }
            let Some((&id, rest)) = path.split_first() else { return Some(stored.name) };
            stored = self.types.iter().find(|stored| stored.id == id)?;
            path = rest;
        }
    }
}

impl StoredType {
    fn of(dbd: &Dbd, segment: &SegmentType, id: u8) -> Self {
        let key = segment.key.map(|key| {
            let Field { offset, bytes, .. } = segment.fields[key.field];
            StoredKey { offset, bytes, unique: key.unique }
        });
        Self {
            id,
            name: segment.name,
            parent: segment.parent.map(|parent| dbd.segments[parent].name),
            bytes: segment.bytes,
            variable: segment.min_bytes.is_some(),
            key,
            collation: Collation::of(dbd, segment),
            fields: segment.fields.iter().map(StoredField::of).collect(),
        }
    }

    fn compare(&self, new: &Self, differences: &mut Vec<String>) {
        let name = self.name;
        let mut compare = |what: &str, old: String, new: String| {
            if old != new {
                differences.push(format!("{what} of segment {name} was {old} and is now {new}"));
            }
        };
        let parent = |of: &Self| of.parent.map_or("0".into(), |parent| parent.to_string());
        compare("the parent", parent(self), parent(new));
        let form = |of: &Self| if of.variable { "variable" } else { "fixed" }.to_string();
        compare("the length", form(self), form(new));
        if new.bytes < self.bytes {
            compare("BYTES", self.bytes.to_string(), new.bytes.to_string());
        }
        let key = |of: &Self| of.key.map_or("absent".into(), StoredKey::describe);
        compare("the key", key(self), key(new));
        let order = |of: &Self| match &of.collation.0[..] {
            [] => "by bytes".into(),
            runs => format!("EBCDIC in bytes {runs:?}"),
        };
        compare("the key order", order(self), order(new));
        for old in &self.fields {
            if let Some(new) = new.fields.iter().find(|new| new.name == old.name) {
                compare(&format!("field {}", old.name), old.describe(), new.describe());
            }
        }
    }
}

impl StoredKey {
    fn describe(self) -> String {
        let sequence = if self.unique { 'U' } else { 'M' };
        format!("(SEQ,{sequence}),START={},BYTES={}", self.offset + 1, self.bytes)
    }
}

impl StoredField {
    fn of(field: &Field) -> Self {
        let kind = match field.kind {
            FieldKind::Character => 'C',
            FieldKind::Hex => 'X',
            FieldKind::Packed => 'P',
            FieldKind::Fullword => 'F',
            FieldKind::Halfword => 'H',
        };
        Self { name: field.name, offset: field.offset, bytes: field.bytes, kind }
    }

    fn describe(&self) -> String {
        format!("START={},BYTES={},TYPE={}", self.offset + 1, self.bytes, self.kind)
    }
}
