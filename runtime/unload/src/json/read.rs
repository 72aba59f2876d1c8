//! Reads lines into segments.

use std::borrow::Cow;
use std::fmt;
use std::io::{BufRead, Read};

use serde::Deserialize;
use serde::de::{Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use crate::shape::{Form, Node};
use crate::{Error, Mapping, Place};

const MAX_LINE_BYTES: u64 = 16 << 20;

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "an object with a segment and its fields or data")]
struct Line<'a> {
    #[serde(borrow)]
    segment: Text<'a>,
    length: Option<usize>,
    data: Option<Text<'a>>,
    fields: Option<Members<'a>>,
}

#[derive(Deserialize)]
struct Text<'a>(#[serde(borrow)] Cow<'a, str>);

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Exact<'a> {
    #[serde(borrow)]
    value: Option<&'a RawValue>,
    hex: &'a str,
}

/// The members of an object that have not been used yet, the first last.
struct Members<'a>(Vec<(Text<'a>, &'a RawValue)>);

impl<'de: 'a, 'a> Deserialize<'de> for Members<'a> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct Object;
        impl<'de> Visitor<'de> for Object {
            type Value = Members<'de>;

            fn expecting(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                formatter.write_str("an object of fields")
            }

            fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
                let entries = std::iter::from_fn(|| map.next_entry().transpose());
                let mut members = entries.collect::<Result<Vec<_>, _>>()?;
                members.reverse();
                Ok(Members(members))
            }
        }
        deserializer.deserialize_map(Object)
    }
}

impl Members<'_> {
    fn find(&self, node: &Node) -> Option<usize> {
        self.0.iter().rposition(|(name, _)| name.0.eq_ignore_ascii_case(&node.name))
    }
}

pub struct Reader<'a, R> {
    input: R,
    mapping: &'a Mapping,
    line: Vec<u8>,
    pub place: Place,
}

impl<'a, R: BufRead> Reader<'a, R> {
    pub fn new(input: R, mapping: &'a Mapping) -> Self {
        Self { input, mapping, line: Vec::new(), place: Place::default() }
    }

    /// Puts the next segment in `data`, and returns its type.
    pub fn next(&mut self, data: &mut Vec<u8>) -> Result<Option<usize>, Error> {
        loop {
            self.place.record += 1;
            self.place.offset += self.line.len() as u64;
            self.line.clear();
            match self.input.by_ref().take(MAX_LINE_BYTES).read_until(b'\n', &mut self.line)? {
                0 => return Ok(None),
                length if length as u64 == MAX_LINE_BYTES => {
                    return Err(self
                        .place
                        .refuse("the line is over 16 MiB; give a segment a line"));
                }
                _ => {}
            }
            // Files that were joined have marks in the middle too.
            let line = self.line.strip_prefix("\u{FEFF}".as_bytes()).unwrap_or(&self.line);
            let line = line.trim_ascii();
            let line = line.strip_suffix(b"\x1A").unwrap_or(line);
            if !line.is_empty() {
                return self.segment(line, data).map(Some).map_err(|why| self.place.refuse(why));
            }
        }
    }

    fn segment(&self, line: &[u8], data: &mut Vec<u8>) -> Result<usize, String> {
        let line = str::from_utf8(line).map_err(|_| "the line is not UTF-8; save the file so")?;
        let line: Line =
            serde_json::from_str(line).map_err(|error| match line.contains("}\r{") {
                true => "the lines end in CR alone; save the file with LF or CRLF".into(),
                false => {
                    format!("{} at column {}; correct the line", cause(&error), error.column())
                }
            })?;
        let (dbd, name) = (self.mapping.dbd(), line.segment.0.trim_end());
        let kind = dbd.segments.iter().position(|s| s.name.as_str().eq_ignore_ascii_case(name));
        let kind = kind.ok_or_else(|| {
            format!("{} has no segment named {name:.20}; correct the name or the DBD", dbd.name)
        })?;
        let segment = &dbd.segments[kind];
        data.clear();
        match (line.data, line.fields) {
            (Some(text), None) if line.length.is_none() => {
                data.resize(text.0.chars().count(), 0);
                put_text(&text.0, data).map_err(|why| format!("data {why}"))?;
            }
            (None, Some(members)) => {
                let length = line.length.unwrap_or(segment.bytes);
                if !(2.min(segment.bytes)..=segment.bytes).contains(&length) {
                    return Err(format!("a {name} cannot have {length} bytes; correct its length"));
                }
                data.resize(length, b' ');
                object(&self.mapping.shapes[kind].nodes, members, (data, Need::All), 0)
                    .map_err(|why| format!("field {why}"))?;
                if segment.min_bytes.is_some() && length >= 2 {
                    data[..2].copy_from_slice(&(length as u16).to_be_bytes());
                }
            }
            _ => return Err("give either \"fields\", or \"data\" with no \"length\"".into()),
        }
        Ok(kind)
    }
}

/// Stores the fields that `json` has, and leaves the rest as they are.
pub fn some_fields(nodes: &[Node], json: &str, data: &mut [u8]) -> Result<(), String> {
    let members = serde_json::from_str(json).map_err(|error| cause(&error))?;
    object(nodes, members, (data, Need::Some), 0).map_err(|why| format!("field {why}"))
}

/// Which fields, and which entries of a table, must be given.
#[derive(Clone, Copy, PartialEq)]
enum Need {
    All,
    Some,
}

/// The message of `error`, without its place and at most a line long.
fn cause(error: &serde_json::Error) -> String {
    let message = error.to_string();
    format!("{:.200}", message.rsplit_once(" at line ").map_or(&*message, |(cause, _)| cause))
}

fn parse<'a, T: Deserialize<'a>>(json: &'a RawValue) -> Result<T, String> {
    serde_json::from_str(json.get()).map_err(|error| format!("is wrong: {}", cause(&error)))
}

/// Stores every member. An error starts with the name of the field.
fn object(
    nodes: &[Node],
    mut members: Members,
    (data, need): (&mut [u8], Need),
    shift: usize,
) -> Result<(), String> {
    let missing = store(nodes, &mut members, (data, need), shift)?;
    match (members.0.last(), missing.filter(|_| need == Need::All)) {
        (Some((name, _)), _) if need == Need::Some => {
            Err(format!("{:.64} is unknown or repeated; use the copybook's names", name.0))
        }
        (Some((name, _)), _) => Err(format!(
            "{:.64} is unknown, repeated or past the segment's length; correct it, or give the \
             copybooks that the file was unloaded with",
            name.0
        )),
        (None, Some(name)) => Err(format!("{name} is missing; give every field but the fillers")),
        (None, None) => Ok(()),
    }
}

/// Stores the members that `nodes` name. Returns the first that is missing.
fn store<'n>(
    nodes: &'n [Node],
    members: &mut Members,
    (data, need): (&mut [u8], Need),
    shift: usize,
) -> Result<Option<&'n str>, String> {
    let (length, mut missing) = (data.len(), None);
    for node in nodes.iter().take_while(|node| node.offset + shift < length) {
        if let Form::Choice(choice) = &node.form {
            let given = choice.arms.iter().find(|arm| members.find(&arm[0]).is_some());
            missing =
                missing.or(store(given.unwrap_or(&choice.arms[0]), members, (data, need), shift)?);
            continue;
        }
        let Some(at) = members.find(node) else {
            missing = missing.or((!node.optional).then_some(&*node.name));
            continue;
        };
        let json = members.0.remove(at).1;
        let stored = match node.count {
            Some(_) => table(node, json, (data, need), shift),
            None => value(node, json, (data, need), shift),
        };
        stored.map_err(|why| format!("{} {why}", node.name))?;
    }
    Ok(missing)
}

fn table(
    node: &Node,
    json: &RawValue,
    (data, need): (&mut [u8], Need),
    shift: usize,
) -> Result<(), String> {
    let (entries, shifts) = (parse::<Vec<&RawValue>>(json)?, node.shifts(shift, data.len()));
    if entries.len() > shifts.len() || (need == Need::All && entries.len() < shifts.len()) {
        return Err(format!("has {} entries; give {}", entries.len(), shifts.len()));
    }
    for (number, (entry, shift)) in (1..).zip(entries.into_iter().zip(shifts)) {
        value(node, entry, (data, need), shift).map_err(|why| format!("({number}) {why}"))?;
    }
    Ok(())
}

fn value(
    node: &Node,
    json: &RawValue,
    (data, need): (&mut [u8], Need),
    shift: usize,
) -> Result<(), String> {
    if let Form::Group(children) = &node.form {
        return object(children, parse(json)?, (data, need), shift)
            .map_err(|why| format!("> {why}"));
    }
    let span = node.span(shift, data.len());
    let field = &mut data[span];
    let numeric = match node.form {
        Form::Number(numeric) if field.len() == node.bytes => Some(numeric),
        _ => None,
    };
    if json.get().starts_with('{') {
        let Exact { value, hex } = parse(json)?;
        put_hex(hex, field).ok_or_else(|| format!("needs {} hex digits", 2 * field.len()))?;
        let agrees = |value: &RawValue| {
            numeric
                .is_some_and(|n| n.decode(field).is_some_and(|v| n.parse(value.get()) == Some(v)))
        };
        return match value.is_none_or(agrees) {
            true => Ok(()),
            false => Err("has a value that is not what its hex says; give the value alone".into()),
        };
    }
    match (numeric, &node.form) {
        (Some(numeric), _) => {
            let stored = numeric.parse(json.get()).and_then(|number| numeric.encode(number, field));
            let refusal = "give a number that fits its digits, decimal places and sign";
            stored.ok_or_else(|| format!("cannot hold {:.48}; {refusal}", json.get()))
        }
        (None, Form::Text | Form::Undescribed) => put_text(&parse::<Text>(json)?.0, field),
        _ => Err("is not text or a number; give it as {\"hex\":\"...\"}".into()),
    }
}

/// Writes over the start of `field`, a byte to a character.
fn put_text(text: &str, field: &mut [u8]) -> Result<(), String> {
    if text.is_ascii() && text.len() <= field.len() {
        field[..text.len()].copy_from_slice(text.as_bytes());
        return Ok(());
    }
    let length = field.len();
    for (at, character) in text.chars().enumerate() {
        let too_long = || format!("is longer than its {length} bytes; shorten it");
        *field.get_mut(at).ok_or_else(too_long)? = u8::try_from(character).map_err(|_| {
            format!("has U+{:04X}; use only U+0000 to U+00FF, one to a byte", u32::from(character))
        })?;
    }
    Ok(())
}

fn put_hex(hex: &str, field: &mut [u8]) -> Option<()> {
    let mut digits = hex.chars().map(|digit| digit.to_digit(16));
    for byte in field {
        *byte = (digits.next()?? << 4 | digits.next()??) as u8;
    }
    digits.next().is_none().then_some(())
}
