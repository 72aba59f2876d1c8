//! Turns a file, however it was saved, into lines whose columns can be counted.

use std::borrow::Cow;

use super::Refusal;
use crate::limits;
use crate::wording::is_deceptive;

const RECORD: usize = 80;
const TAB_STOP: usize = 8;
const CTRL_Z: u8 = 0x1A;

/// A decoded file.
pub struct Text {
    /// Lines that end in `\n` and are safe to print. Each character is one column.
    pub lines: String,
    /// The file has tabs, so its author's columns may not be ours.
    pub tabbed: bool,
}

impl Text {
    /// Whether there is nothing but blanks and comments.
    pub fn is_blank(&self) -> bool {
        self.lines.lines().all(|line| line.trim_start().is_empty() || line.starts_with('*'))
    }
}

pub fn decode(bytes: &[u8]) -> Result<Text, Refusal> {
    if bytes.len() > limits::FILE_BYTES {
        return Err(Refusal::too_large());
    }
    if let Some(lines) = laid_out_already(bytes) {
        return Ok(Text { lines: lines.into(), tabbed: false });
    }
    let characters = characters(bytes);
    let characters = characters.trim_start_matches('\u{FEFF}');
    let characters = match characters.rfind(char::from(CTRL_Z)) {
        Some(end) if characters[end + 1..].trim_matches([' ', '\r', '\n', '\0']).is_empty() => {
            characters[..end].trim_end_matches(char::from(CTRL_Z))
        }
        _ => characters,
    };
    let controls = characters.chars().filter(|c| c.is_control() && !c.is_whitespace()).count();
    if characters.contains('\0') || controls > 8 + characters.len() / 50 {
        return Err(Refusal {
            message: "this file is binary, not source text".to_owned(),
            remedy: "give the macro source, not a generated module or data",
        });
    }
    lay_out(characters)
}

/// The usual file, which needs no change: several short lines of plain ASCII, each with its `\n`.
fn laid_out_already(bytes: &[u8]) -> Option<&str> {
    let is_plain = bytes.iter().fold(true, |all, byte| all & matches!(byte, b' '..=b'~' | b'\n'));
    let text = str::from_utf8(bytes).ok().filter(|_| is_plain)?;
    let body = text.strip_suffix('\n').filter(|it| it.contains('\n') && !it.ends_with('\n'))?;
    body.lines().all(|line| line.len() <= limits::LINE_COLUMNS).then_some(text)
}

/// Reads UTF-16 by its mark, EBCDIC by its blanks, then UTF-8, and failing that Latin-1.
fn characters(bytes: &[u8]) -> Cow<'_, str> {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let units: Vec<u16> = bytes.as_chunks().0.iter().copied().map(unit).collect();
        Cow::Owned(String::from_utf16_lossy(&units))
    };
    let count = |blank: u8| bytes.iter().filter(|&&byte| byte == blank).count();
    match (bytes, str::from_utf8(bytes)) {
        ([0xFF, 0xFE, ..], _) => utf16(u16::from_le_bytes),
        ([0xFE, 0xFF, ..], _) => utf16(u16::from_be_bytes),
        (_, Ok(text)) => Cow::Borrowed(text),
        _ if count(0x40) > count(b' ') => Cow::Owned(from_ebcdic(bytes)),
        _ => Cow::Owned(bytes.iter().copied().map(char::from).collect()),
    }
}

fn from_ebcdic(bytes: &[u8]) -> String {
    let character = |&byte: &u8| match byte {
        0x15 | b'\n' => '\n',
        CTRL_Z => char::from(CTRL_Z),
        // Code page 1047 has these where 037 has characters that source has no use for.
        0xAD => '[',
        0xBD => ']',
        0x5F => '^',
        _ => char::from(crate::mfs::from_ebcdic(byte)),
    };
    bytes.iter().map(character).collect()
}

fn lay_out(characters: &str) -> Result<Text, Refusal> {
    let is_end = |c: char| matches!(c, '\n' | '\r' | '\u{85}');
    let body = characters.trim_end_matches(is_end);
    let records = !body.contains(is_end) && body.chars().count().is_multiple_of(RECORD);
    let mut text = Text { lines: String::with_capacity(body.len() + 1), tabbed: false };
    let (mut line, mut column) = (1, 0);
    let mut rest = body.chars().peekable();
    while let Some(character) = rest.next() {
        match character {
            '\r' if matches!(rest.peek(), Some('\n')) => continue,
            '\t' => {
                let blanks = TAB_STOP - column % TAB_STOP;
                text.lines.extend(std::iter::repeat_n(' ', blanks));
                column += blanks;
                text.tabbed = true;
            }
            '\u{C}' if column == 0 => continue,
            _ if is_end(character) => {}
            _ => {
                text.lines.push(if character.is_whitespace() { ' ' } else { harmless(character) });
                column += 1;
            }
        }
        if is_end(character) || (records && column == RECORD) {
            text.lines.push('\n');
            (line, column) = (line + 1, 0);
        } else if column > limits::LINE_COLUMNS {
            return Err(Refusal {
                message: format!("line {line} is longer than {} columns", limits::LINE_COLUMNS),
                remedy: "give source with line ends, or in whole records of 80 bytes",
            });
        } else if text.lines.len() > 2 * limits::FILE_BYTES {
            return Err(Refusal::too_large());
        }
    }
    text.lines.push('\n');
    Ok(text)
}

/// Replaces a character that could steer a terminal or reorder the text around it.
pub fn harmless(character: char) -> char {
    if is_deceptive(character) { char::REPLACEMENT_CHARACTER } else { character }
}

#[cfg(test)]
mod tests {
    #[test]
    fn brackets_are_read_in_either_code_page() {
        assert_eq!(super::from_ebcdic(b"\xBA\xBB\xB0\xAD\xBD\x5F\x63\x25"), "[]^[]^Ä\n");
    }
}
