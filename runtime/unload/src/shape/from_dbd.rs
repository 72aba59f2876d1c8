//! A shape from a DBD's fields, which may overlap and leave gaps.
//!
//! A field that holds others is taken for a group, so the innermost field decides each byte.

use std::collections::BTreeSet;

use downey_config::copybook::{Kind, Number};
use downey_config::{Dbd, DescribedField, Field, FieldKind, Name, SegmentType};

use super::{Form, Node, Selection, Shape};
use crate::number::{Numeric, Storage};

const MAX_ZONED_BYTES: usize = 38;
const MAX_PACKED_BYTES: usize = 19;
const MAX_BINARY_BYTES: usize = 8;

/// A `FIELD`, with what the catalog keywords add to it.
struct Member {
    /// What JSON calls it.
    name: String,
    /// Its `NAME`.
    own_name: Option<Name>,
    offset: usize,
    bytes: usize,
    kind: Kind,
}

pub fn shape(
    dbd: &Dbd,
    segment: &SegmentType,
    selections: &[Selection],
    used: &mut [bool],
) -> Shape {
    let start = if segment.min_bytes.is_some() { 2.min(segment.bytes) } else { 0 };
    let members = members(dbd, segment);
    let mut fields: Vec<&Member> = members.iter().filter(|field| field.offset >= start).collect();
    let selection = |field: &Member| {
        selections.iter().position(|it| it.when.is_none() && field.is_called(&it.item))
    };
    fields.iter().filter_map(|field| selection(field)).for_each(|at| used[at] = true);
    fields.sort_by_key(|field| (selection(field).is_none(), field.bytes));

    let (mut nodes, mut conflict) = (Vec::new(), None);
    let mut owners: Vec<Option<&Member>> = vec![None; segment.bytes];
    for field in fields {
        let Some(span) = owners.get_mut(field.offset..field.end()) else { continue };
        let rival = span.iter().flatten().find(|owner| {
            let inside = owner.bytes < field.bytes
                && field.offset <= owner.offset
                && owner.end() <= field.end();
            is_text(owner.kind) != is_text(field.kind) && !inside && selection(owner).is_none()
        });
        conflict = conflict.or(rival.map(|rival| {
            format!(
                "fields {} and {} share bytes, and only one is text; give a copybook, or choose \
                 with --redefines FIELD",
                rival.name, field.name
            )
        }));
        if span.iter().all(Option::is_none) {
            let (name, offset, bytes) = (field.name.clone(), field.offset, field.bytes);
            let form = field.form();
            nodes.push(Node { name, offset, bytes, count: None, optional: false, form });
        }
        span.iter_mut().for_each(|owner| *owner = owner.or(Some(field)));
    }

    let mut offset = start;
    let is_same = |one: &Option<&Member>, next: &Option<&Member>| {
        one.map(|it| &it.name) == next.map(|it| &it.name)
    };
    for run in owners[start..].chunk_by(is_same) {
        if !nodes.iter().any(|node| node.offset == offset) {
            let form = match run[0] {
                Some(field) if is_text(field.kind) => Form::Text,
                Some(_) => Form::Bytes,
                None => Form::Undescribed,
            };
            nodes.push(Node::gap(offset..offset + run.len(), form));
        }
        offset += run.len();
    }
    nodes.sort_by_key(|node| node.offset);
    Shape { nodes, conflict }
}

/// The fields of `segment` whose place and kind are known, each under a name of its own.
fn members(dbd: &Dbd, segment: &SegmentType) -> Vec<Member> {
    let described = dbd.described.get(&segment.name).map_or(&[][..], Vec::as_slice);
    let named = segment.fields.iter().filter_map(|field| {
        let described = described.iter().find(|it| it.field == Some(field.name));
        // An array's own TYPE says nothing of its elements, which may mix text and numbers.
        described.is_none_or(|it| !it.is_array).then(|| Member::named(field, described))
    });
    let unnamed = described.iter().filter(|it| it.field.is_none()).filter_map(Member::unnamed);
    let (mut members, mut names) = (Vec::from_iter(named.chain(unnamed)), BTreeSet::new());
    for member in &mut members {
        while !names.insert(member.name.to_ascii_uppercase()) {
            member.name += &format!("@{}", member.offset + 1);
        }
    }
    members
}

impl Member {
    fn named(field: &Field, described: Option<&DescribedField>) -> Self {
        let whole = Number { digits: 0, scale: 0, signed: true };
        let stored = match field.kind {
            FieldKind::Character => Kind::Text,
            FieldKind::Packed => Kind::Packed(whole),
            FieldKind::Fullword | FieldKind::Halfword => Kind::Binary(whole),
            FieldKind::Hex => Kind::Group,
        };
        // A data type says how a program sees the bytes, and never changes which are text.
        let refines = |kind: &Kind| *kind != Kind::Group && is_text(*kind) == is_text(stored);
        Self {
            name: described.map_or_else(|| field.name.to_string(), json_name),
            own_name: Some(field.name),
            offset: field.offset,
            bytes: field.bytes,
            kind: described.and_then(|it| it.kind).filter(refines).unwrap_or(stored),
        }
    }

    fn unnamed(field: &DescribedField) -> Option<Self> {
        let (name, offset, bytes) = (json_name(field), field.offset, field.bytes);
        Some(Self { name, own_name: None, offset, bytes, kind: field.kind? })
    }

    fn is_called(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name) || self.own_name.is_some_and(|it| it.as_str() == name)
    }

    fn end(&self) -> usize {
        self.offset + self.bytes
    }

    fn form(&self) -> Form {
        let (storage, Number { signed, scale, .. }) = match self.kind {
            Kind::Zoned(it, sign) if self.bytes <= MAX_ZONED_BYTES => (Storage::Zoned(sign), it),
            Kind::Packed(it) if self.bytes <= MAX_PACKED_BYTES => (Storage::Packed, it),
            Kind::Binary(it) if self.bytes <= MAX_BINARY_BYTES => (Storage::Binary, it),
            kind if is_text(kind) => return Form::Text,
            _ => return Form::Bytes,
        };
        Form::Number(Numeric { storage, signed, scale })
    }
}

fn is_text(kind: Kind) -> bool {
    matches!(kind, Kind::Text | Kind::Zoned(..))
}

/// A quoted name may have characters that JSON would have to escape.
fn json_name(field: &DescribedField) -> String {
    field.name.replace(|it: char| !it.is_ascii_alphanumeric() && !"@#$- ".contains(it), "_")
}
