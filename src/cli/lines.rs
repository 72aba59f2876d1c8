//! Standard input, a line at a time.

use std::io::{self, BufRead, Read};

use super::{Failure, Outcome};

const MAX_LINE_BYTES: u64 = 8 << 20;

pub struct Line {
    /// Counted from 1.
    pub number: u64,
    /// With no blanks around it, so it may be empty.
    pub text: String,
}

/// The lines of standard input, however an editor ended them. The caller stops at a failure.
pub fn from_standard_input() -> impl Iterator<Item = Outcome<Line>> {
    let mut count = 0;
    let next = move || {
        let text = read(count + 1).transpose()?;
        let line = |text: &str| {
            count += 1;
            Ok(Line { number: count, text: text.trim_ascii().into() })
        };
        Some(text.map_or_else(|failure| vec![Err(failure)], |it| of(&it).map(line).collect()))
    };
    std::iter::from_fn(next).flatten()
}

/// The lines of a text, which LF, CRLF or CR may end, without the marks that editors put around it.
pub fn of(text: &str) -> impl Iterator<Item = &str> {
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
    text.lines().flat_map(|line| line.trim_end_matches('\r').split('\r'))
}

/// Reads up to the next LF.
fn read(number: u64) -> Outcome<Option<String>> {
    let failure = |cause: &str| Failure::new(format_args!("line {number} of the input {cause}"));
    let mut bytes = Vec::new();
    let read = io::stdin().lock().take(MAX_LINE_BYTES + 1).read_until(b'\n', &mut bytes);
    match read.map_err(|error| failure(&format!("cannot be read: {error}")))? as u64 {
        0 => return Ok(None),
        1..=MAX_LINE_BYTES => {}
        _ => return Err(failure("is over 8 MiB. Give one request on each line.")),
    }
    String::from_utf8(bytes).map(Some).map_err(|_| failure("is not UTF-8. Save it as UTF-8."))
}
