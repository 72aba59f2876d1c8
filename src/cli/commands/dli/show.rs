//! Results, as a person reads them.

use downey_config::{Field, FieldKind};
use downey_dli::packed;

use crate::{Feedback, Status};

/// Quoted text without its trailing blanks, in which other bytes are in hexadecimal.
pub fn bytes(bytes: &[u8]) -> String {
    let end = bytes.iter().rposition(|&byte| byte != b' ').map_or(0, |last| last + 1);
    let is_text = |byte: &u8| matches!(byte, b' '..=b'~');
    let run = |run: &[u8]| match is_text(&run[0]) {
        true => format!("'{}'", super::to_text(run).replace('\'', "''")),
        false => hex(run),
    };
    let runs: Vec<_> = bytes[..end].chunk_by(|a, b| is_text(a) == is_text(b)).map(run).collect();
    if runs.is_empty() { "''".into() } else { runs.join(" ") }
}

fn hex(bytes: &[u8]) -> String {
    format!("X'{}'", bytes.iter().map(|byte| format!("{byte:02X}")).collect::<String>())
}

/// The status, and the segment that the PCB names.
pub fn result(status: Status, feedback: Option<&Feedback>) -> String {
    let mut text = match status {
        Status::OK => "ok".to_owned(),
        _ => format!("{} ({})", status.as_str(), status.meaning().trim().trim_end_matches('.')),
    };
    if let Some((feedback, segment)) = feedback.and_then(|it| Some((it, it.segment()?))) {
        text += &format!(": {segment}, level {}, key {}", feedback.level(), bytes(feedback.key()));
    }
    text
}

/// The value of a field, by its type.
pub fn field(field: &Field, value: &[u8]) -> String {
    let number = match field.kind {
        FieldKind::Character => return bytes(value),
        FieldKind::Packed => packed::decode_i128(value).ok(),
        FieldKind::Fullword => value.try_into().ok().map(|it| i32::from_be_bytes(it).into()),
        FieldKind::Halfword => value.try_into().ok().map(|it| i16::from_be_bytes(it).into()),
        FieldKind::Hex => None,
    };
    number.map_or_else(|| hex(value), |number| number.to_string())
}
