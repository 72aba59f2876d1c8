//! A database description.

use crate::Name;

/// A database: its organisation and its hierarchy of segment types.
#[derive(Debug, Clone, PartialEq)]
pub struct Dbd {
    /// The database's name.
    pub name: Name,
    /// The first word of `ACCESS=`.
    pub organisation: Organisation,
    /// Segment types in hierarchic order; the root comes first.
    pub segments: Vec<SegmentType>,
}

/// How IMS would store a database.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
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
#[derive(Debug, Clone, PartialEq)]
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
}

/// Which field orders twins.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct SequenceField {
    /// Its index in [`SegmentType::fields`].
    pub field: usize,
    /// Whether two twins may not share a value.
    pub unique: bool,
}

/// Where a new twin goes among those with no key or an equal key.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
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
#[derive(Debug, Clone, PartialEq, Eq)]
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

/// The `TYPE=` of a field.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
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
