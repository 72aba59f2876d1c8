//! A shape from a DBD's fields, which may overlap and leave gaps.
//!
//! A field that holds others is taken for a group, so the innermost field decides each byte.

use downey_config::{Field, FieldKind, SegmentType};

use super::{Form, Node, Selection, Shape};
use crate::number::{Numeric, Storage};

const MAX_PACKED_BYTES: usize = 19;

pub fn shape(segment: &SegmentType, selections: &[Selection], used: &mut [bool]) -> Shape {
    let start = if segment.min_bytes.is_some() { 2.min(segment.bytes) } else { 0 };
    let fields = segment.fields.iter();
    let mut fields: Vec<&Field> = fields.filter(|field| field.offset >= start).collect();
    let selection = |field: &Field| {
        selections.iter().position(|s| s.when.is_none() && s.item == field.name.as_str())
    };
    fields.iter().filter_map(|field| selection(field)).for_each(|at| used[at] = true);
    fields.sort_by_key(|field| (selection(field).is_none(), field.bytes));

    let (mut nodes, mut conflict) = (Vec::new(), None);
    let mut owners: Vec<Option<&Field>> = vec![None; segment.bytes];
    for field in fields {
        let Some(span) = owners.get_mut(field.offset..end(field)) else { continue };
        let rival = span.iter().flatten().find(|owner| {
            let inside = owner.bytes < field.bytes
                && field.offset <= owner.offset
                && end(owner) <= end(field);
            is_text(owner) != is_text(field) && !inside && selection(owner).is_none()
        });
        conflict = conflict.or(rival.map(|rival| {
            format!(
                "fields {} and {} share bytes, and only one is text; give a copybook, or choose \
                 with --redefines FIELD",
                rival.name, field.name
            )
        }));
        if span.iter().all(Option::is_none) {
            let (name, offset, bytes) = (field.name.to_string(), field.offset, field.bytes);
            nodes.push(Node {
                name,
                offset,
                bytes,
                count: None,
                optional: false,
                form: form(field),
            });
        }
        span.iter_mut().for_each(|owner| *owner = owner.or(Some(field)));
    }

    let mut offset = start;
    for run in owners[start..].chunk_by(|one, next| one == next) {
        if !nodes.iter().any(|node| node.offset == offset) {
            let form = match run[0] {
                Some(field) if is_text(field) => Form::Text,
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

fn end(field: &Field) -> usize {
    field.offset + field.bytes
}

fn is_text(field: &Field) -> bool {
    field.kind == FieldKind::Character
}

fn form(field: &Field) -> Form {
    let storage = match field.kind {
        FieldKind::Character => return Form::Text,
        FieldKind::Packed if field.bytes <= MAX_PACKED_BYTES => Storage::Packed,
        FieldKind::Fullword | FieldKind::Halfword if field.bytes <= 8 => Storage::Binary,
        _ => return Form::Bytes,
    };
    Form::Number(Numeric { storage, signed: true, scale: 0 })
}
