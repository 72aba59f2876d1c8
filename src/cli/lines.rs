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
    (1..).map_while(|number| read(number).transpose())
}

fn read(number: u64) -> Outcome<Option<Line>> {
    let failure = |cause: &str| Failure::new(format_args!("line {number} of the input {cause}"));
    let mut bytes = Vec::new();
    let read = io::stdin().lock().take(MAX_LINE_BYTES + 1).read_until(b'\n', &mut bytes);
    match read.map_err(|error| failure(&format!("cannot be read: {error}")))? as u64 {
        0 => return Ok(None),
        1..=MAX_LINE_BYTES => {}
        _ => return Err(failure("is over 8 MiB. Give one request on each line.")),
    }
    let text = str::from_utf8(&bytes).map_err(|_| failure("is not UTF-8. Save it as UTF-8."))?;
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}').trim_ascii();
    Ok(Some(Line { number, text: text.into() }))
}
