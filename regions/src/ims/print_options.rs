//! The options lists of the Spool API's `CHNG` and `SETO`, and their feedback.

use downey_config::{Name, Settings};
use downey_dli::Status;

const UNKNOWN_KEYWORD: u16 = 0x2;
const BAD_VALUE_LENGTH: u16 = 0x4;
const BAD_LENGTH_FIELD: u16 = 0x6;
const BAD_CHARACTER: u16 = 0x8;
const MISSING_KEYWORD: u16 = 0xA;
const CONFLICT: u16 = 0xC;
const BAD_DESCRIPTOR: u16 = 0xE;

/// What a list asks for.
#[derive(Default)]
pub(crate) struct Options {
    /// The carriage control that `IAFP` gives.
    pub control: Option<char>,
    /// From `PRTO`, `TXTU` or `OUTN`.
    pub descriptors: Option<String>,
}

/// Each keyword that is in error, with its code.
pub(crate) struct Errors(Vec<(String, u16)>);

impl Errors {
    /// Fills an area of LL, ZZ, the length of the feedback with its own two bytes, and the
    /// feedback, as far as LL allows. Gives the call's status.
    pub fn report(&self, area: &mut [u8]) -> Status {
        let errors: Vec<_> =
            self.0.iter().map(|(word, code)| format!("{word}({code:04X})")).collect();
        write_feedback(area, errors.join(",").as_bytes());
        if self.0.iter().all(|(_, code)| *code == BAD_DESCRIPTOR) { Status::AS } else { Status::AR }
    }
}

pub(super) fn write_feedback(area: &mut [u8], text: &[u8]) {
    let size = length_at(area).unwrap_or(0).min(area.len());
    if let Some(room) = size.checked_sub(6) {
        let text = &text[..text.len().min(room)];
        area[4..6].copy_from_slice(&(text.len() as u16 + 2).to_be_bytes());
        area[6..][..text.len()].copy_from_slice(text);
    }
}

pub(super) fn length_at(bytes: &[u8]) -> Option<usize> {
    bytes.first_chunk().map(|length| u16::from_be_bytes(*length).into())
}

/// Reads a list of LL, ZZ and options, which a blank ends. `SETO` takes only `PRTO`.
pub(crate) fn parse(list: &[u8], is_seto: bool, settings: &Settings) -> Result<Options, Errors> {
    let Some(mut rest) = length_at(list).and_then(|length| list.get(4..length)) else {
        return Err(Errors(vec![("LL".into(), BAD_LENGTH_FIELD)]));
    };
    let (mut options, mut errors, mut has_iafp) = (Options::default(), Vec::new(), false);
    while rest.first().is_some_and(|byte| *byte != b' ') {
        let keyword = take_until(&mut rest, b"=(, ").to_ascii_uppercase();
        rest = rest.strip_prefix(b"=").unwrap_or(rest);
        let mut describe = |descriptors: Result<String, u16>| {
            options.descriptors.replace(descriptors?).map_or(Ok(()), |_| Err(CONFLICT))
        };
        let outcome = match &keyword[..] {
            b"PRTO" => describe(take_descriptors(&mut rest)),
            b"TXTU" if !is_seto => describe(take_descriptors(&mut rest)),
            b"OUTN" if !is_seto => describe(named(take_until(&mut rest, b", "), settings)),
            b"IAFP" if !is_seto => {
                has_iafp = true;
                control(take_until(&mut rest, b", ")).and_then(|control| {
                    options.control.replace(control).map_or(Ok(()), |_| Err(CONFLICT))
                })
            }
            _ => Err(UNKNOWN_KEYWORD),
        };
        if let Err(code) = outcome {
            errors.push((String::from_utf8_lossy(&keyword).into_owned(), code));
            take_until(&mut rest, b", ");
        }
        rest = rest.strip_prefix(b",").unwrap_or(rest);
    }
    if errors.is_empty() && is_seto && options.descriptors.is_none() {
        errors.push(("PRTO".into(), MISSING_KEYWORD));
    } else if !is_seto && !has_iafp && options.descriptors.is_some() {
        errors.push(("IAFP".into(), MISSING_KEYWORD));
    }
    if errors.is_empty() { Ok(options) } else { Err(Errors(errors)) }
}

fn take_until<'a>(rest: &mut &'a [u8], ends: &[u8]) -> &'a [u8] {
    let taken;
    (taken, *rest) =
        rest.split_at(rest.iter().position(|byte| ends.contains(byte)).unwrap_or(rest.len()));
    taken
}

fn control(value: &[u8]) -> Result<char, u16> {
    match value.to_ascii_uppercase()[..] {
        [control @ (b'A' | b'M' | b'N'), b'0'..=b'2', b'M' | b'C'] => Ok(control.into()),
        [_, _, _] => Err(BAD_CHARACTER),
        _ => Err(BAD_VALUE_LENGTH),
    }
}

fn named(name: &[u8], settings: &Settings) -> Result<String, u16> {
    if !(1..=8).contains(&name.len()) {
        return Err(BAD_VALUE_LENGTH);
    }
    let name = Name::from_bytes(name).ok_or(BAD_CHARACTER)?;
    let found = settings.effects.output(name).and_then(|text| descriptors(text.as_bytes()));
    found.ok_or(BAD_DESCRIPTOR)
}

/// Takes a length, which counts its own two bytes, and the descriptors that it covers.
fn take_descriptors(rest: &mut &[u8]) -> Result<String, u16> {
    let text = length_at(rest).and_then(|length| rest.get(2..length)).ok_or(BAD_LENGTH_FIELD)?;
    *rest = &rest[2 + text.len()..];
    descriptors(text).ok_or(BAD_DESCRIPTOR)
}

/// Checks the form `WORD(VALUE),WORD(VALUE)`. What the words mean is the printer's business.
pub(super) fn descriptors(text: &[u8]) -> Option<String> {
    let text = str::from_utf8(text).ok()?.trim_end_matches(' ');
    let (mut depth, mut quoted, mut last) = (0_u32, false, ',');
    for c in text.chars() {
        match c {
            _ if c.is_control() => return None,
            '\'' if depth > 0 => quoted = !quoted,
            _ if quoted => {}
            '(' if depth > 0 || last.is_ascii_alphanumeric() => depth += 1,
            ')' => depth = depth.checked_sub(1)?,
            _ if depth > 0 => {}
            ',' if last != ',' => {}
            _ if c.is_ascii_alphanumeric() && last != ')' => {}
            _ => return None,
        }
        last = c;
    }
    (depth == 0 && (text.is_empty() || last != ',')).then(|| text.into())
}
