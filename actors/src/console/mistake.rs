//! A command that cannot be run as it is written.

use std::ops::Range;

use downey_config::wording::alternatives;
use downey_wire::http::CommandReply;

use super::grammar::{Command, SYNONYMS};
use super::report::{harmless, rc};
use super::words::{Word, nearest};

/// How much of the command is repeated on each side of the word, and of the word itself.
const CONTEXT_BYTES: usize = 60;

/// What is wrong with a command, and where.
pub(crate) struct Mistake {
    code: &'static str,
    pub(super) at: Range<usize>,
    message: String,
    usage: Option<String>,
}

impl Mistake {
    /// `message` is one or more whole sentences.
    pub fn new(word: &Word, message: impl Into<String>) -> Self {
        Self { code: "CMD001", at: word.at.clone(), message: message.into(), usage: None }
    }

    /// IMS has it, and Downey does not.
    pub(super) fn lacking(word: &Word, message: String) -> Self {
        Self { code: "CMD002", ..Self::new(word, message) }
    }

    /// In the words that DBRC reads for itself.
    pub(super) fn of_dbrc(at: Range<usize>, message: String) -> Self {
        Self { code: "RCV020", at, message, usage: None }
    }

    /// `word` stands where `expected` should, and may be a slip for one of `choices`.
    pub(super) fn unexpected(word: &Word, expected: &str, choices: &[&'static str]) -> Self {
        let found = if word.is_end() { ", but the command ends here" } else { "" };
        Self::new(word, format!("Expected {expected}{found}.{}", suggestion(&word.text, choices)))
    }

    pub(super) fn not_among(word: &Word, choices: &[&'static str]) -> Self {
        Self::unexpected(word, &alternatives(choices), choices)
    }

    /// A mistake in a command that is the free `text` of another.
    pub(super) fn within(self, text: &Word) -> Self {
        // Quotes shift the places, so then it points at the whole text.
        let at = match text.at.len() == text.text.len() {
            true => text.at.start + self.at.start..text.at.start + self.at.end,
            false => text.at.clone(),
        };
        Self { at, ..self }
    }

    pub(super) fn is_lacking(&self) -> bool {
        self.code == "CMD002"
    }

    pub(super) fn in_command(self, command: &Command) -> Self {
        Self { usage: Some(command.brief_usage()), ..self }
    }

    pub(super) fn into_reply(self, command: &str) -> CommandReply {
        let Range { start, end } = self.at;
        let first = command.ceil_char_boundary(start.saturating_sub(CONTEXT_BYTES));
        let end = command.floor_char_boundary(end.min(start + CONTEXT_BYTES));
        let last = command.floor_char_boundary(end + CONTEXT_BYTES);
        let shown = |part: Range<usize>| harmless(&command[part].replace(char::is_whitespace, " "));
        let (before, word, after) = (shown(first..start), shown(start..end), shown(end..last));
        let indent = " ".repeat(before.chars().count() + usize::from(word.is_empty()));
        let mut text = vec![
            format!("{} {} Nothing was changed.", self.code, harmless(&self.message)),
            format!("  {before}{word}{after}").trim_end().into(),
            format!("  {indent}{}", "^".repeat(word.chars().count().max(1))),
        ];
        text.retain(|line| !line.is_empty());
        text.extend(self.usage.map(|usage| format!("Usage: {usage}")));
        CommandReply { rc: rc::SYNTAX, text, rows: Vec::new() }
    }
}

/// A sentence that offers the nearest of `choices`, with a blank before it; or nothing.
pub(super) fn suggestion(word: &str, choices: &[&'static str]) -> String {
    let synonyms = SYNONYMS.iter().filter(|line| choices.contains(&line[0]));
    let spellings = choices.iter().chain(synonyms.flat_map(|line| &line[1..])).copied();
    nearest(word, spellings).map_or_else(String::new, |near| format!(" Did you mean {near}?"))
}
