//! `XDFLD`, whose fields may be defined after it, and so are looked up when the DBD ends.

use std::collections::BTreeMap;

use super::Call;
use crate::deck::Value;
use crate::report::{Problems, Spot, suggest};
use crate::{FieldKind, IndexPart, Name, Origin, SecondaryIndex, SegmentType};

/// The `/SX` and `/CK` fields, by segment type and name.
pub type SystemFields = BTreeMap<(usize, String), IndexPart>;

pub struct IndexDraft {
    index: SecondaryIndex,
    source: Option<(Name, Spot)>,
    /// `SRCH`, `SUBSEQ` and `DDATA`.
    lists: [Vec<(String, Spot)>; 3],
}

impl IndexDraft {
    /// `dbd` is the index that the `LCHILD` before the statement names.
    pub fn read(call: &mut Call, target: usize, dbd: Option<Name>) -> Option<Self> {
        if !call.has("EXTERNALNAME") {
            call.required("NAME");
        }
        let name = call.name(call.value("NAME"));
        let written = call.value("SEGMENT");
        let source = call.name(written).map(|name| (name, call.spot(written)));
        let lists = [call.required("SRCH"), call.value("SUBSEQ"), call.value("DDATA")];
        let lists = lists.map(|list| {
            let fields = call.list::<5>(list).into_iter().filter(|field| !field.is_empty());
            fields.map(|field| (field.text.to_owned(), call.spot(field))).collect()
        });
        let written = call.value("NULLVAL").bare();
        let null = byte(written);
        if null.is_none() && !written.is_empty() {
            call.invalid(written, "give one byte, as in BLANK, ZERO, C'*', X'FF' or 255");
        }
        let exit = call.name(call.value("EXTRTN"));
        if dbd.is_none() && !call.is_faulty() {
            call.reject("XDFLD has no LCHILD", "put LCHILD NAME=(segment,index DBD) before it");
        }
        let dbd = dbd.filter(|_| !call.is_faulty())?;
        let index = SecondaryIndex {
            name: name.unwrap_or(dbd),
            dbd,
            target,
            source: target,
            search: Vec::new(),
            subsequence: Vec::new(),
            data: Vec::new(),
            unique: false,
            null,
            exit,
        };
        Some(Self { index, source, lists })
    }

    pub fn finish(
        mut self,
        segments: &[SegmentType],
        system: &SystemFields,
        problems: &mut Problems,
    ) -> Option<SecondaryIndex> {
        if let Some((name, spot)) = self.source {
            let Some(source) = segments.iter().position(|segment| segment.name == name) else {
                let known = segments.iter().map(|segment| segment.name.as_str());
                let remedy = suggest(name.as_str(), known, "name a SEGM of this DBD");
                problems.error(spot, format!("there is no segment named {name}"), remedy);
                return None;
            };
            self.index.source = source;
        }
        let source = self.index.source;
        let SegmentType { name: owner, fields, .. } = &segments[source];
        let mut part = |(name, spot): (String, Spot)| {
            let field = fields.iter().find(|field| field.name.as_str() == name);
            let part = field.map(|field| IndexPart {
                origin: if field.kind == FieldKind::Character {
                    Origin::Text
                } else {
                    Origin::Bytes
                },
                offset: field.offset,
                bytes: field.bytes,
            });
            let part = part.or_else(|| system.get(&(source, name.clone())).copied());
            if part.is_none() {
                let known = fields.iter().map(|field| field.name.as_str());
                let remedy = suggest(&name, known, "define it with FIELD in the source segment");
                problems.error(spot, format!("segment {owner} has no field {name:.40}"), remedy);
            }
            part
        };
        let [search, subsequence, data] =
            self.lists.map(|list| list.into_iter().map(&mut part).collect::<Option<Vec<_>>>());
        Some(SecondaryIndex {
            search: search?,
            subsequence: subsequence?,
            data: data?,
            ..self.index
        })
    }
}

/// A self-defining term of one byte.
fn byte(value: Value) -> Option<u8> {
    match value.text.strip_suffix('\'').and_then(|text| text.split_once('\'')) {
        Some(("X", digits)) => u8::from_str_radix(digits, 16).ok(),
        Some(("B", digits)) => u8::from_str_radix(digits, 2).ok(),
        Some(("C", text)) if text.len() == 1 => text.bytes().next(),
        None if value.text == "BLANK" => Some(b' '),
        None if value.text == "ZERO" => Some(0),
        _ => value.text.parse().ok(),
    }
}
