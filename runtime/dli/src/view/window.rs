//! What a program sees of a segment, where that is not all of it: the fields of its `SENFLD`s, or
//! one half of a concatenated segment.

use std::ops::Range;

use downey_config::{Name, SegmentType, SensitiveField};

use super::Kind;
use crate::Status;

#[derive(Default)]
pub(crate) enum Window {
    #[default]
    Whole,
    Fields(Vec<Pane>),
    /// Only the logical child.
    Child,
    /// Only the destination parent.
    Destination,
}

/// One sensitive field.
pub(crate) struct Pane {
    name: Name,
    stored: Range<usize>,
    shown: Range<usize>,
    replace: bool,
}

impl Window {
    /// None if a field is not the segment's.
    pub(super) fn new(definition: &SegmentType, fields: &[SensitiveField]) -> Option<Self> {
        let panes = fields.iter().map(|&SensitiveField { name, offset, replace }| {
            let field = definition.fields.iter().find(|field| field.name == name)?;
            let (stored, shown) =
                (field.offset..field.offset + field.bytes, offset..offset + field.bytes);
            Some(Pane { name, stored, shown, replace })
        });
        Some(match definition.relations.sources[..] {
            _ if !fields.is_empty() => Self::Fields(panes.collect::<Option<_>>()?),
            [(_, true), (_, false)] => Self::Child,
            [(_, false), (_, true)] => Self::Destination,
            _ => Self::Whole,
        })
    }

    /// Whether an SSA may name a field; with no name, any bytes.
    #[inline]
    pub fn exposes(&self, name: Option<Name>) -> bool {
        match self {
            Self::Fields(panes) => panes.iter().any(|pane| Some(pane.name) == name),
            _ => true,
        }
    }
}

impl Kind {
    /// Appends what the program sees of a segment.
    #[inline]
    pub fn show(&self, segment: &[u8], area: &mut Vec<u8>) {
        match &self.window {
            Window::Whole => area.extend_from_slice(segment),
            Window::Child => area.extend_from_slice(self.halves(segment).0),
            Window::Destination => area.extend_from_slice(self.halves(segment).1),
            Window::Fields(panes) => self.show_fields(panes, segment, area),
        }
    }

    fn show_fields(&self, panes: &[Pane], segment: &[u8], area: &mut Vec<u8>) {
        let (start, padded) = (area.len(), self.padded(segment));
        area.resize(start + width(panes), b' ');
        for pane in panes {
            area[start..][pane.shown.clone()].copy_from_slice(&padded[pane.stored.clone()]);
        }
    }

    /// The logical child, or the only segment, and the destination parent.
    pub fn halves<'a>(&self, segment: &'a [u8]) -> (&'a [u8], &'a [u8]) {
        let far = self.destination.as_ref().map(|it| self.bytes - it.definition().bytes);
        segment.split_at(far.unwrap_or(usize::MAX).min(segment.len()))
    }

    /// A segment at its greatest length, with blank fields for what it lacks.
    fn padded(&self, segment: &[u8]) -> Vec<u8> {
        let mut padded = self.own.layout.blank(self.own.segment);
        let far =
            self.destination.as_ref().map(|it| it.layout.blank(it.segment)).unwrap_or_default();
        padded.resize(self.bytes - far.len(), 0);
        padded.extend(far);
        padded[..segment.len().min(self.bytes)]
            .copy_from_slice(&segment[..segment.len().min(self.bytes)]);
        padded
    }

    /// Takes what the program sees of a segment off the front of an I/O area, and makes it whole
    /// from `old`, which is empty for an insert. An insert that sees no parent gives only the child.
    pub fn take_whole(&self, area: &mut &[u8], old: &[u8]) -> Result<Vec<u8>, Status> {
        let (old_child, old_far) = self.halves(old);
        let child = |area: &mut &[u8], far: &SegmentType| {
            area.split_off(..self.bytes - far.bytes).map(<[u8]>::to_vec).ok_or(Status::AB)
        };
        Ok(match (&self.window, self.destination.as_ref().map(|it| it.definition())) {
            (Window::Fields(panes), _) => self.take_fields(panes, area, old)?,
            (_, None) => self.take(area)?.to_vec(),
            (Window::Whole, Some(far)) => [&child(area, far)?, take(far, area)?].concat(),
            (Window::Child, Some(far)) => [&child(area, far)?, old_far].concat(),
            (Window::Destination, _) if old.is_empty() => return Err(Status::AM),
            (Window::Destination, Some(far)) => [old_child, take(far, area)?].concat(),
        })
    }

    fn take_fields(&self, panes: &[Pane], area: &mut &[u8], old: &[u8]) -> Result<Vec<u8>, Status> {
        let given = area.split_off(..width(panes)).ok_or(Status::AB)?;
        let sees_key =
            |pane: &Pane| pane.stored.start <= self.key.start && self.key.end <= pane.stored.end;
        if old.is_empty() && !self.key.is_empty() && !panes.iter().any(sees_key) {
            return Err(Status::AM);
        }
        let before = self.padded(old);
        let (mut whole, mut length) = (before.clone(), old.len());
        for pane in panes {
            let field = &given[pane.shown.clone()];
            if old.is_empty() || *field != before[pane.stored.clone()] {
                if !pane.replace && !old.is_empty() {
                    return Err(Status::DA);
                }
                whole[pane.stored.clone()].copy_from_slice(field);
                length = length.max(pane.stored.end);
            }
        }
        // A variable segment grows to hold the fields that were set.
        let last = self.destination.as_ref().unwrap_or(&self.own).definition();
        if last.min_bytes.is_some() {
            let start = self.bytes - last.bytes;
            let own = length.saturating_sub(start).max(last.key_range().end).max(2);
            whole.truncate(start + own);
            whole[start..][..2].copy_from_slice(&(own as u16).to_be_bytes());
        }
        Ok(whole)
    }
}

fn width(panes: &[Pane]) -> usize {
    panes.iter().map(|pane| pane.shown.end).max().unwrap_or(0)
}

fn take<'a>(of: &SegmentType, area: &mut &'a [u8]) -> Result<&'a [u8], Status> {
    super::take(area, of.bytes, of.min_bytes.is_some(), of.key_range().end)
}
