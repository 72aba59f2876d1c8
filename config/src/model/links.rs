//! What ties segments together besides their hierarchy: indexes and logical relationships.

use bincode::{Decode, Encode};

use crate::Name;

/// An `XDFLD` with the `LCHILD` before it.
#[derive(Debug, Clone, PartialEq, Encode, Decode)]
pub struct SecondaryIndex {
    /// The name by which an SSA asks for the search field.
    pub name: Name,
    /// The index's own DBD, which `PROCSEQ` and `INDICES` name.
    pub dbd: Name,
    /// The type that entries point at, as an index in [`Dbd::segments`](crate::Dbd::segments).
    pub target: usize,
    /// The type that makes entries: the target or a dependent of it.
    pub source: usize,
    /// `SRCH`.
    pub search: Vec<IndexPart>,
    /// `SUBSEQ`, which orders entries with equal search fields.
    pub subsequence: Vec<IndexPart>,
    /// `DDATA`.
    pub data: Vec<IndexPart>,
    /// Whether the index's DBD gives it a unique key.
    pub unique: bool,
    /// `NULLVAL`: a search field of only this byte makes no entry.
    pub null: Option<u8>,
    /// `EXTRTN`: the exit that may decline an entry.
    pub exit: Option<Name>,
}

/// A run of bytes in an index entry.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub struct IndexPart {
    /// Where they come from.
    pub origin: Origin,
    /// The first of them there, counted from 0.
    pub offset: usize,
    /// How many there are.
    pub bytes: usize,
}

/// Where a part of an index entry comes from.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub enum Origin {
    /// A `TYPE=C` field of the source.
    Text,
    /// Other bytes of the source.
    Bytes,
    /// `/CK`: the source's concatenated key.
    Key,
    /// `/SX`: a generated value.
    Generated,
}

/// A segment type in any database.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub struct SegmentName {
    /// The database.
    pub dbd: Name,
    /// The type.
    pub segment: Name,
}

/// A segment type's part in logical relationships.
#[derive(Debug, Clone, Default, PartialEq, Encode, Decode)]
pub struct Relations {
    /// The first letter of `RULES=`.
    pub insert: Rule,
    /// The second.
    pub delete: Rule,
    /// Whether the second is B: as L, but the segment goes when the last of its virtually paired
    /// children leaves its logical parent.
    pub goes_with_children: bool,
    /// The third.
    pub replace: Rule,
    /// The type whose concatenated key starts this one's data.
    pub logical_parent: Option<SegmentName>,
    /// The length of that key. The checks fill it in.
    pub logical_key_bytes: usize,
    /// The types that have this one as their logical parent. The checks fill it in.
    pub logical_children: Vec<SegmentName>,
    /// The child of the logical parent that leads back, stored or virtual.
    pub pair: Option<SegmentName>,
    /// The sequence field of a virtual pair, in terms of this type. The checks fill it in.
    pub pair_key: Vec<IndexPart>,
    /// Whether that field is unique. The checks fill it in.
    pub pair_key_unique: bool,
    /// `SOURCE=`: the real child behind a virtual one, or what a LOGICAL DBD shows. With two, the
    /// second is the destination parent. Each says whether its data is shown, or only its key.
    pub sources: Vec<(SegmentName, bool)>,
}

/// How far an update through a logical relationship reaches.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, Encode, Decode)]
pub enum Rule {
    /// `P`.
    Physical,
    /// `L`.
    #[default]
    Logical,
    /// `V`.
    Virtual,
}

impl Relations {
    /// Every other type that it refers to.
    pub fn named(&self) -> impl Iterator<Item = SegmentName> {
        let sources = self.sources.iter().map(|(source, _)| source);
        sources.chain(&self.logical_parent).chain(&self.pair).chain(&self.logical_children).copied()
    }
}

impl SecondaryIndex {
    /// The length of the search field.
    pub fn search_bytes(&self) -> usize {
        self.search.iter().map(|part| part.bytes).sum()
    }
}
