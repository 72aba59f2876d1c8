//! A database description.

use std::collections::BTreeMap;

use bincode::{Decode, Encode};

use crate::{Capture, Name, Origin, Relations, SecondaryIndex, Storage, limits};

/// A database: its organisation and its hierarchy of segment types.
#[derive(Debug, Clone, PartialEq, Encode, Decode)]
pub struct Dbd {
    /// The database's name.
    pub name: Name,
    /// The first word of `ACCESS=`.
    pub organisation: Organisation,
    /// Segment types in hierarchic order; the root comes first.
    pub segments: Vec<SegmentType>,
    /// Its secondary indexes.
    pub indexes: Vec<SecondaryIndex>,
    /// For an INDEX or PSINDEX, the database that it points into.
    pub index_of: Option<Name>,
    /// Whether text keys and fields compare as they would in EBCDIC.
    pub ebcdic_order: bool,
    /// What its organisation adds.
    pub storage: Storage,
    /// The segment types whose changes `EXIT=` captures.
    pub captures: BTreeMap<Name, Capture>,
    /// For each segment type, the fields that have an `EXTERNALNAME` or a `DATATYPE`.
    pub described: BTreeMap<Name, Vec<DescribedField>>,
}

impl Dbd {
    /// A hierarchy without indexes, in byte order.
    pub fn new(name: Name, organisation: Organisation, segments: Vec<SegmentType>) -> Self {
        let (indexes, storage, captures) = Default::default();
        Self {
            name,
            organisation,
            segments,
            indexes,
            index_of: None,
            ebcdic_order: false,
            storage,
            captures,
            described: BTreeMap::new(),
        }
    }

    /// Whether the store holds segments of its own. An index is kept with its database.
    pub fn is_stored(&self) -> bool {
        use Organisation::{Gsam, Index, Logical, Psindex};
        !matches!(self.organisation, Gsam | Index | Logical | Psindex)
    }

    /// The index of the segment type `name`.
    pub fn position(&self, name: Name) -> Option<usize> {
        self.segments.iter().position(|segment| segment.name == name)
    }

    /// The type `segment` and those above it, up to the root.
    pub fn ancestry(&self, segment: usize) -> impl Iterator<Item = usize> {
        std::iter::successors(Some(segment), |&at| self.segments[at].parent)
    }

    /// The length of the keys from the root down to `segment`.
    pub fn concatenated_key_bytes(&self, segment: usize) -> usize {
        self.ancestry(segment).map(|at| self.segments[at].key_range().len()).sum()
    }

    /// The parent of `segment` when `root` is the root, and its ancestors hang below it.
    pub fn parent_seen_from(&self, root: usize, segment: usize) -> Option<usize> {
        let below = self.ancestry(root).find(|&at| self.segments[at].parent == Some(segment));
        below.or(self.segments[segment].parent).filter(|_| segment != root)
    }

    /// The databases that a call on this one may go on to. Names may repeat, or be its own.
    pub fn related(&self) -> impl Iterator<Item = Name> {
        let segments = self.segments.iter().flat_map(|segment| segment.relations.named());
        segments.map(|segment| segment.dbd).chain(self.index_of)
    }

    /// What is wrong with an index on this hierarchy, to follow the index's name.
    pub fn index_problem(&self, index: &SecondaryIndex) -> Option<&'static str> {
        let source = self.segments.get(index.source);
        let Some(source) =
            source.filter(|_| self.ancestry(index.source).any(|at| at == index.target))
        else {
            return Some("has a source that is neither its target nor a dependent of it");
        };
        let key = || index.search.iter().chain(&index.subsequence);
        let fits = key().chain(&index.data).all(|part| {
            part.offset.saturating_add(part.bytes)
                <= match part.origin {
                    Origin::Text | Origin::Bytes => source.bytes,
                    Origin::Key => self.concatenated_key_bytes(index.source),
                    Origin::Generated => 8,
                }
        });
        if !fits {
            Some("has a field that lies outside its source or the concatenated key")
        } else if index.search_bytes() == 0 {
            Some("has no search field")
        } else if key().map(|part| part.bytes).sum::<usize>() > limits::KEY_BYTES {
            Some("has a key of more than 255 bytes")
        } else if self.segments[index.target].fields.iter().any(|field| field.name == index.name) {
            Some("has the name of a field of its target")
        } else {
            None
        }
    }
}

/// How IMS would store a database.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
#[allow(missing_docs, reason = "IMS's own names")]
pub enum Organisation {
    Hdam,
    Phdam,
    Hidam,
    Phidam,
    Hisam,
    Shisam,
    Hsam,
    Shsam,
    Dedb,
    Msdb,
    Gsam,
    Index,
    Psindex,
    Logical,
}

/// One `SEGM` and its fields.
#[derive(Debug, Clone, PartialEq, Encode, Decode)]
pub struct SegmentType {
    /// The segment's name.
    pub name: Name,
    /// The physical parent's index in [`Dbd::segments`].
    pub parent: Option<usize>,
    /// The length, or the greatest length of a variable segment.
    pub bytes: usize,
    /// The least length, if the segment is variable.
    pub min_bytes: Option<usize>,
    /// Where a twin goes when its key does not decide.
    pub insert_rule: InsertRule,
    /// The fields that an SSA can name.
    pub fields: Vec<Field>,
    /// The sequence field, if there is one.
    pub key: Option<SequenceField>,
    /// Its part in logical relationships.
    pub relations: Relations,
}

impl SegmentType {
    /// A fixed segment without fields or relationships, whose new twins go last.
    pub fn new(name: Name, parent: Option<usize>, bytes: usize) -> Self {
        let (min_bytes, insert_rule, fields, key, relations) = Default::default();
        Self { name, parent, bytes, min_bytes, insert_rule, fields, key, relations }
    }

    /// Where the sequence field is; empty if there is none.
    pub fn key_range(&self) -> std::ops::Range<usize> {
        let field = self.key.and_then(|key| self.fields.get(key.field));
        field.map_or(0..0, |field| field.offset..field.offset + field.bytes)
    }
}

/// Which field orders twins.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub struct SequenceField {
    /// Its index in [`SegmentType::fields`].
    pub field: usize,
    /// Whether two twins may not share a value.
    pub unique: bool,
}

/// Where a new twin goes among those with no key or an equal key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Encode, Decode)]
pub enum InsertRule {
    /// Ahead of them all.
    First,
    /// After them all.
    #[default]
    Last,
    /// Before the current one.
    Here,
}

/// A named run of bytes in a segment.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct Field {
    /// The field's name.
    pub name: Name,
    /// Its first byte, counted from 0.
    pub offset: usize,
    /// Its length.
    pub bytes: usize,
    /// What its bytes mean.
    pub kind: FieldKind,
}

/// A field as the catalog keywords describe it.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct DescribedField {
    /// Its `NAME`, if it has one.
    pub field: Option<Name>,
    /// Its `EXTERNALNAME`, or else its `NAME`.
    pub name: String,
    /// Its first byte, counted from 0.
    pub offset: usize,
    /// Its length.
    pub bytes: usize,
    /// What its `DATATYPE` makes of its bytes. A group stands for bytes with no known meaning.
    pub kind: Option<crate::copybook::Kind>,
    /// Whether it is `DATATYPE=ARRAY`.
    pub is_array: bool,
}

/// The `TYPE=` of a field.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Encode, Decode)]
pub enum FieldKind {
    /// `C`: text.
    #[default]
    Character,
    /// `X`: any bytes.
    Hex,
    /// `P`: packed decimal.
    Packed,
    /// `F`: a four-byte integer.
    Fullword,
    /// `H`: a two-byte integer.
    Halfword,
}
