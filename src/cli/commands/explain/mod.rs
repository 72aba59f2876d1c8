//! `downey explain`: what a code means, and what to do about it.

mod catalogue;

use std::fmt::Write;

use catalogue::{Entry, key};
use downey_config::wording;

use crate::cli::{Failure, Outcome, output};

const COLUMNS: usize = 80;
const MAX_SUGGESTIONS: usize = 3;
/// More of an unknown code is neither compared nor repeated.
const MAX_CODE_CHARACTERS: usize = 32;

#[derive(clap::Args)]
pub struct Explain {
    /// Such as STO003, DFS065, QUEUE_FULL, U0777 or GE, in any letter case; without one, all are listed
    code: Option<String>,
}

impl Explain {
    pub fn run(self) -> Outcome {
        let entries = catalogue::entries();
        let Some(code) = self.code else { return output::line(listing(&entries)) };
        let wanted = key(&code);
        match entries.iter().find(|entry| key(entry.code) == wanted) {
            Some(entry) => output::line(explanation(entry)),
            None => Err(unknown(code.trim(), &entries)),
        }
    }
}

fn listing(entries: &[Entry]) -> String {
    let mut text = String::new();
    for group in entries.chunk_by(|one, next| one.group == next.group) {
        let width = group.iter().map(|entry| entry.code.len()).max().unwrap_or_default();
        let _ = writeln!(text, "{}", group[0].group);
        for Entry { code, summary, .. } in group {
            let _ = writeln!(text, "  {code:width$}  {summary}");
        }
        text.push('\n');
    }
    text + "`downey explain CODE` says more about one."
}

fn explanation(Entry { code, summary, detail, remedy, page, .. }: &Entry) -> String {
    let paragraphs = [
        format!("{code}: {summary}"),
        detail.to_string(),
        format!("What to do: {remedy}"),
        format!("In the manual: {page}"),
    ];
    let filled = paragraphs.iter().filter(|text| !text.is_empty()).map(|text| fill(text));
    filled.collect::<Vec<_>>().join("\n\n")
}

/// Breaks lines between words, but never within a `quoted command`, so that it can be copied.
fn fill(text: &str) -> String {
    let (text, mut is_quoted) = (text.replace('\n', " "), false);
    let words = text.split(|character| {
        is_quoted ^= character == '`';
        character == ' ' && !is_quoted
    });
    let mut lines: Vec<String> = Vec::new();
    for word in words {
        match lines.last_mut() {
            Some(line) if line.len() + word.len() < COLUMNS => line.extend([" ", word]),
            _ => lines.push(word.into()),
        }
    }
    lines.join("\n")
}

fn unknown(code: &str, entries: &[Entry]) -> Failure {
    let code: String = code.chars().take(MAX_CODE_CHARACTERS).collect();
    let spelt = code.to_uppercase();
    let slips = |entry: &Entry| {
        let as_written = wording::slips(&spelt, entry.code);
        as_written.min(wording::slips(&key(&code), &key(entry.code)) + 1)
    };
    let fewest = entries.iter().map(slips).min().filter(|&fewest| fewest <= spelt.len() / 2);
    let mut nearest: Vec<_> = entries.iter().filter(|it| Some(slips(it)) == fewest).collect();
    // Among equals, those that begin alike are of the same family.
    let shared =
        |it: &Entry| spelt.chars().zip(it.code.chars()).take_while(|(a, b)| a == b).count();
    nearest.sort_by_key(|entry| std::cmp::Reverse(shared(entry)));
    let nearest: Vec<_> = nearest.iter().take(MAX_SUGGESTIONS).map(|entry| entry.code).collect();
    let hint = match nearest.is_empty() {
        true => String::new(),
        false => format!(" Did you mean {}?", nearest.join(" or ")),
    };
    Failure::new(format_args!(
        "Downey has no code {code:?}.{hint}\n`downey explain` lists all. The numbers of IMS \
         Connect, DBCTL and SQL are in docs/http.md, docs/dbctl.md and docs/sql.md."
    ))
}

/// Looks for a fuzzer's code among a few entries, since a comparison with all is slow.
pub(super) fn fuzz(code: &str) {
    static SOME: std::sync::LazyLock<Vec<Entry>> =
        std::sync::LazyLock::new(|| catalogue::entries().into_iter().step_by(100).collect());

    key(code);
    let _ = unknown(code, &SOME);
}
