//! Rust types that stand for segments, and the layouts that their derive works out.

use std::fmt;

use downey_config::{InsertRule, Name, SegmentType, SequenceField};
use smallvec::SmallVec;

use super::{Encoding, Error, ErrorKind};

/// A struct that is stored as a segment. Derive it.
#[diagnostic::on_unimplemented(note = "add #[derive(Segment)] to `{Self}`")]
pub trait Segment: Sized + 'static {
    /// The value of its key field: `&str` for a `String`, and `()` if it has none.
    type OwnKey<'a>: Copy;
    /// What finds one: a root's own key, or `(parent's key, own key)` for a child.
    type Key<'a>: Copy;

    #[doc(hidden)]
    const SHAPE: &'static Shape;
    #[doc(hidden)]
    fn read(bytes: &[u8]) -> Result<Self, FieldError>;
    #[doc(hidden)]
    fn write(&self, bytes: &mut [u8]) -> Result<(), FieldError>;
    #[doc(hidden)]
    fn write_own_key(key: Self::OwnKey<'_>, out: &mut KeyBytes) -> Result<(), FieldError>;
    #[doc(hidden)]
    fn write_key(key: Self::Key<'_>, out: &mut KeyBytes) -> Result<(), FieldError>;
}

/// A segment at the top of its database.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a root segment",
    note = "for a child, use `insert_under` or `children`, which take its parent's key"
)]
pub trait Root: Segment {}

/// A segment that is kept under another, and deleted with it.
#[diagnostic::on_unimplemented(
    message = "`{Self}` is not a child segment",
    note = "for a root, use `insert` or `scan`; or add #[segment(parent = ..)]"
)]
pub trait Child: Segment {
    /// The segment above it.
    type Parent: Segment;
}

/// One key, or the keys from a root down, joined.
pub type KeyBytes = SmallVec<[u8; 32]>;

/// The layout of a segment type.
#[derive(Debug, PartialEq)]
pub struct Shape {
    pub type_name: &'static str,
    pub name: Name,
    pub database: Name,
    pub parent: Option<&'static Shape>,
    pub bytes: usize,
    pub fields: &'static [FieldShape],
    pub key: Option<SequenceField>,
}

/// The place of one field.
#[derive(Debug, PartialEq)]
pub struct FieldShape {
    /// Its name in Rust.
    pub label: &'static str,
    pub name: Name,
    pub offset: usize,
    pub bytes: usize,
    pub encoding: Encoding,
}

/// A value and its field do not convert.
#[derive(Debug)]
pub struct FieldError {
    label: &'static str,
    problem: String,
}

impl Shape {
    pub const fn is_unique(&self) -> bool {
        matches!(self.key, Some(SequenceField { unique: true, .. }))
    }

    pub(crate) fn key_field(&self) -> Option<&FieldShape> {
        self.key.map(|key| &self.fields[key.field])
    }

    /// The key in a segment's bytes; empty if it has none.
    pub(crate) fn key_in<'a>(&self, bytes: &'a [u8]) -> &'a [u8] {
        self.key_field().map_or(&[], |field| &bytes[field.offset..][..field.bytes])
    }

    /// The `SEGM` that declares it, under the segment at index `parent`.
    pub(crate) fn declaration(&self, parent: Option<usize>) -> SegmentType {
        let fields = self.fields.iter().map(|field| downey_config::Field {
            name: field.name,
            offset: field.offset,
            bytes: field.bytes,
            kind: field.encoding.kind(field.bytes),
        });
        SegmentType {
            name: self.name,
            parent,
            bytes: self.bytes,
            min_bytes: None,
            insert_rule: InsertRule::Last,
            fields: fields.collect(),
            key: self.key,
            relations: Default::default(),
        }
    }
}

impl FieldShape {
    pub const fn end_of(mut fields: &[Self]) -> usize {
        let mut end = 0;
        while let [field, rest @ ..] = fields {
            if field.offset + field.bytes > end {
                end = field.offset + field.bytes;
            }
            fields = rest;
        }
        end
    }

    pub const fn overlaps(&self, mut fields: &[Self]) -> bool {
        while let [other, rest @ ..] = fields {
            if self.offset < other.offset + other.bytes && other.offset < self.offset + self.bytes {
                return true;
            }
            fields = rest;
        }
        false
    }

    #[inline]
    pub fn read<T>(
        &self,
        segment: &[u8],
        read: impl FnOnce(&[u8]) -> Result<T, String>,
    ) -> Result<T, FieldError> {
        read(&segment[self.offset..][..self.bytes]).map_err(|problem| self.error(problem))
    }

    #[inline]
    pub fn write<T>(
        &self,
        value: T,
        segment: &mut [u8],
        write: impl FnOnce(T, &mut [u8]) -> Result<(), String>,
    ) -> Result<(), FieldError> {
        write(value, &mut segment[self.offset..][..self.bytes]).map_err(|it| self.error(it))
    }

    #[inline]
    pub fn append<T>(
        &self,
        key: T,
        out: &mut KeyBytes,
        write: impl FnOnce(T, &mut [u8]) -> Result<(), String>,
    ) -> Result<(), FieldError> {
        let start = out.len();
        out.resize(start + self.bytes, 0);
        write(key, &mut out[start..]).map_err(|problem| self.error(problem))
    }

    fn error(&self, problem: String) -> FieldError {
        FieldError { label: self.label, problem }
    }
}

impl FieldError {
    pub(crate) fn in_writing(&self, shape: &Shape) -> Error {
        Error::new(ErrorKind::DoesNotFit, format_args!("{}.{self}", shape.type_name))
    }

    pub(crate) fn in_reading(&self, shape: &Shape) -> Error {
        Error::abend(format_args!("in a stored segment, {}.{self}", shape.type_name))
    }
}

impl fmt::Display for FieldError {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} {}", self.label, self.problem)
    }
}
