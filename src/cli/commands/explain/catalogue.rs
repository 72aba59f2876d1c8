//! The explanations, which the text files of this folder hold.
//!
//! Blank lines separate the paragraphs of a file. `# Title: docs/page.md` begins a group, and any
//! other paragraph is an entry:
//!
//! ```text
//! CODE What happened, in one line.
//! More about it, if need be.
//! Do: What to do about it.
//! ```
//!
//! A DL/I status code stands alone on its first line, since [`Status::meaning`] has that text.

use crate::Status;

const FILES: [&str; 5] = [
    include_str!("own.txt"),
    include_str!("ims.txt"),
    include_str!("problems.txt"),
    include_str!("abends.txt"),
    include_str!("statuses.txt"),
];

pub struct Entry {
    pub code: &'static str,
    pub summary: String,
    pub detail: &'static str,
    pub remedy: &'static str,
    pub group: &'static str,
    /// The page of the manual.
    pub page: &'static str,
}

pub fn entries() -> Vec<Entry> {
    let (mut entries, mut group, mut page) = (Vec::new(), "", "");
    for paragraph in FILES.iter().flat_map(|file| file.split("\n\n")).map(str::trim) {
        if let Some(heading) = paragraph.strip_prefix("# ") {
            (group, page) = heading.rsplit_once(": ").unwrap_or((heading, ""));
            continue;
        }
        let (cause, remedy) = paragraph.split_once("\nDo: ").unwrap_or((paragraph, ""));
        let (first, detail) = cause.split_once('\n').unwrap_or((cause, ""));
        let (code, summary) = match first.split_once(' ') {
            Some((code, summary)) => (code, summary.to_owned()),
            None => (first, meaning_of_status(first)),
        };
        entries.push(Entry { code, summary, detail, remedy, group, page });
    }
    entries
}

fn meaning_of_status(code: &str) -> String {
    let meaning = Status(code.as_bytes().try_into().unwrap_or_default()).meaning();
    let (initial, rest) = meaning.split_at(1);
    format!("{}{rest}.", initial.to_uppercase())
}

/// What all spellings of a code have in common. Letter case, the letter of severity after a number,
/// leading zeros and the `U` of an abend make no difference.
pub fn key(code: &str) -> String {
    let marks = |c: char| c.is_whitespace() || "\u{feff}\"'`.,:;".contains(c);
    let code = code.trim_matches(marks).to_uppercase().replace('-', "_");
    let (prefix, rest) = code.split_at(code.find(|c: char| c.is_ascii_digit()).unwrap_or(0));
    let digits = rest.strip_suffix(['A', 'E', 'I', 'W']).unwrap_or(rest);
    match (prefix, digits.parse::<u32>()) {
        // The status A1 is not A01.
        _ if code.len() <= 2 => code,
        ("", Ok(number)) => format!("U{number}"),
        (_, Ok(number)) => format!("{prefix}{number}"),
        (_, Err(_)) => code,
    }
}
