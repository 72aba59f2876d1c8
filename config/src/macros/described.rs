//! What a DBD's catalog keywords say of its fields: `EXTERNALNAME`, `DATATYPE` and `DFSMARSH`.

use std::collections::BTreeMap;

use super::Call;
use crate::copybook::{Kind, Number, SignPlace};
use crate::{DescribedField, Name};

const MAX_DIGITS: u8 = 38;

#[derive(Default)]
pub struct Descriptions {
    pub by_segment: BTreeMap<Name, Vec<DescribedField>>,
    /// The segment whose last description a `DFSMARSH` would refine.
    refined: Option<Name>,
}

impl Descriptions {
    /// Follows a `FIELD`. `place` is its start and length, if it has fixed ones.
    pub fn field(
        &mut self,
        call: &mut Call,
        segment: Name,
        name: Option<Name>,
        place: Option<(usize, usize)>,
    ) {
        self.refined = None;
        let Some((start, bytes)) = place.filter(|_| !call.has("CASENAME")) else { return };
        let external = call.value("EXTERNALNAME").text.trim_matches('\'');
        let shown = Some(external).filter(|it| !it.is_empty()).or(name.as_ref().map(Name::as_str));
        let Some(shown) = shown.map(str::to_owned) else { return };
        let is_typed_here = name.is_none() && !call.has("DATATYPE");
        let kind = if is_typed_here { Some(type_kind(call)) } else { data_kind(call, bytes) };
        let is_array = call.value("DATATYPE").bare().text == "ARRAY";
        if kind.is_some() || is_array || !external.is_empty() {
            let offset = start - 1;
            let field = DescribedField { field: name, name: shown, offset, bytes, kind, is_array };
            self.by_segment.entry(segment).or_default().push(field);
            self.refined = Some(segment);
        }
    }

    /// Follows a `DFSMARSH`.
    pub fn marshalling(&mut self, call: &Call) {
        let fields = self.refined.take().and_then(|segment| self.by_segment.get_mut(&segment));
        let Some(field) = fields.and_then(|it| it.last_mut()) else { return };
        if field.field.is_none() && call.value("INTERNALTYPECONVERTER").text == "CHAR" {
            field.kind = Some(Kind::Text);
        }
        let Some(kind) = &mut field.kind else { return };
        if let Kind::Packed(number) = *kind {
            let number = Number { signed: call.value("ISSIGNED").text != "N", ..number };
            *kind = match call.value("INTERNALTYPECONVERTER").text {
                "ZONEDDECIMAL" => Kind::Zoned(number, SignPlace::default()),
                "" | "PACKEDDECIMAL" if !call.has("USERTYPECONVERTER") => Kind::Packed(number),
                _ => Kind::Group,
            };
        }
    }
}

/// What `TYPE` says of a field that has no `NAME`, and so is described nowhere else.
fn type_kind(call: &Call) -> Kind {
    let whole = Number { digits: 0, scale: 0, signed: true };
    match call.value("TYPE").bare().text {
        "" | "C" | "Z" => Kind::Text,
        "P" => Kind::Packed(whole),
        "F" | "H" => Kind::Binary(whole),
        _ => Kind::Group,
    }
}

fn data_kind(call: &mut Call, bytes: usize) -> Option<Kind> {
    let written = call.value("DATATYPE").bare();
    let (word, limits) = written.text.split_once('(').unwrap_or((written.text, ""));
    let binary = |signed| Kind::Binary(Number { digits: 0, scale: 0, signed });
    Some(match (word, bytes) {
        ("" | "DATE" | "TIME" | "TIMESTAMP" | "STRUCT" | "ARRAY" | "OTHER" | "XML", _) => {
            return None;
        }
        ("CHAR", _) => Kind::Text,
        ("DECIMAL", _) => {
            let mut limits = limits.trim_end_matches(')').split(',').filter(|it| !it.is_empty());
            let mut limit = || {
                limits.next().map_or(Some(0), |it| it.parse().ok().filter(|it| *it <= MAX_DIGITS))
            };
            let (Some(digits), Some(scale)) = (limit(), limit()) else {
                call.invalid(written, "give up to 38 digits and places, as in DECIMAL(9,2)");
                return None;
            };
            Kind::Packed(Number { digits, scale: scale as i8, signed: true })
        }
        ("BYTE", 1) | ("SHORT", 2) | ("INT", 4) | ("LONG", 8) => binary(true),
        ("UBYTE", 1) | ("USHORT", 2) | ("UINT", 4) | ("ULONG", 8) => binary(false),
        _ => Kind::Group,
    })
}
