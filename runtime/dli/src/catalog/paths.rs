//! Takes stored keys apart and puts them together, with no PCB.

use downey_config::FieldKind;
use downey_runtime::Value;
use smallvec::SmallVec;

use super::Layout;
use crate::keys::{self, GENERATION_BYTES, Path};

/// One level of a stored key.
#[derive(Clone, Copy)]
pub(crate) struct Step {
    /// The type, as an index in the DBD.
    pub segment: usize,
    /// Where its sequence field starts.
    pub key_at: usize,
    /// Where the key of its segment ends.
    pub end: usize,
}

impl Layout {
    /// The levels of `key` from the root down, for as long as it is well formed.
    pub(crate) fn steps(&self, key: &[u8]) -> impl Iterator<Item = Step> {
        let segments = &self.dbd.segments;
        let step = move |segment: usize, key_at: usize| {
            let definition = segments.get(segment)?;
            let mut end = key_at + definition.key_range().len();
            if !definition.key.is_some_and(|key| key.unique) {
                end += keys::rank_length(key.get(end..)?);
            }
            (end <= key.len()).then_some(Step { segment, key_at, end })
        };
        std::iter::successors(step(0, GENERATION_BYTES), move |above| {
            let id = key.get(above.end)?;
            let child = self.type_ids.iter().position(|known| known == id)?;
            step(child, above.end + 1).filter(|_| segments[child].parent == Some(above.segment))
        })
    }

    /// The type of the segment that `key` is the key of.
    pub(crate) fn segment_at(&self, key: &[u8]) -> Option<usize> {
        self.steps(key).last().filter(|step| step.end == key.len()).map(|step| step.segment)
    }

    /// The key of the segment of type `segment` on the path `key`, or else all of `key`.
    pub(crate) fn ancestor<'a>(&self, key: &'a [u8], segment: usize) -> &'a [u8] {
        self.steps(key).find(|step| step.segment == segment).map_or(key, |step| &key[..step.end])
    }

    /// The sequence fields on the path `key`, as a program sees them.
    pub(crate) fn concatenated_key(&self, key: &[u8]) -> Path {
        let mut joined = Path::new();
        for Step { segment, key_at, .. } in self.steps(key) {
            let (start, bytes) = (joined.len(), self.dbd.segments[segment].key_range().len());
            joined.extend_from_slice(&key[key_at..][..bytes]);
            self.collations[segment].decode(&mut joined[start..]);
        }
        joined
    }

    /// The stored key of the segment whose concatenated key starts `joined`. Every type on its
    /// path has a unique key.
    pub(crate) fn stored_key(&self, segment: usize, mut joined: &[u8]) -> Path {
        let mut key = Path::from_slice(&self.space.prefix());
        for on in self.dbd.ancestry(segment).collect::<SmallVec<[_; 15]>>().into_iter().rev() {
            key.extend((on != 0).then_some(self.type_ids[on]));
            let bytes = self.dbd.segments[on].key_range().len();
            let Some(field) = joined.split_off(..bytes) else { break };
            self.push_field(on, field, &mut key);
        }
        key
    }

    /// Appends the stored form of a sequence field.
    pub(crate) fn push_field(&self, segment: usize, field: &[u8], key: &mut Path) {
        let start = key.len();
        key.extend_from_slice(field);
        self.collations[segment].encode(&mut key[start..]);
    }

    /// Pads a fixed segment that was stored when its type was shorter.
    pub(crate) fn widen(&self, segment: usize, stored: Value) -> Value {
        let definition = &self.dbd.segments[segment];
        if definition.min_bytes.is_some() || stored.len() >= definition.bytes {
            return stored;
        }
        let mut padded = self.blank(segment);
        padded[..stored.len()].copy_from_slice(&stored);
        Value::from(&padded[..])
    }

    /// A segment of the greatest length, whose fields are blank or zero.
    pub(crate) fn blank(&self, segment: usize) -> Vec<u8> {
        let definition = &self.dbd.segments[segment];
        let (mut blank, fields) = (vec![0; definition.bytes], &definition.fields);
        // Text goes first, because a text field often spans a group of others.
        for field in fields.iter().filter(|field| field.kind == FieldKind::Character) {
            blank[field.offset..][..field.bytes].fill(b' ');
        }
        for field in fields.iter().filter(|field| field.kind != FieldKind::Character) {
            blank[field.offset..][..field.bytes].fill(0);
            if field.kind == FieldKind::Packed {
                blank[field.offset + field.bytes - 1] = 0x0C;
            }
        }
        blank
    }
}
