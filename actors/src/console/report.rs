//! Gathers what a command did or saw, and words it in the form in which the command was written.
//!
//! An action adds one row for each resource. A type-2 answer is those rows as a table; a type-1
//! change answers DFS058I; a type-1 display lays out lines of its own. All of them carry the rows.

use std::fmt::Write;

use downey_config::wording::is_deceptive;
use downey_runtime::Timestamp;
use downey_wire::http::{CommandReply, Role};
use serde::Serialize;
use serde_json::{Map, Value};

use super::call::{Call, Outcome};
use super::format_ids;
use crate::message::clock_time;

/// The most rows in an answer.
pub(super) const MAX_ROWS: usize = 10_000;
/// The most remarks after them, and the most names after `EXCEPT`.
const MAX_NOTES: usize = 100;
pub(super) const NOTHING_MATCHES: &str = "Nothing matches.";

/// Return codes.
pub(crate) mod rc {
    pub const WARNING: u32 = 0x4;
    pub const SYNTAX: u32 = 0x8;
    pub const SOME_FAILED: u32 = 0xC;
    pub const WRONG_STATE: u32 = 0x10;
    pub const NOT_AUTHORISED: u32 = 0x14;
}

/// Why a command failed for one resource. The numbers are completion codes.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Code {
    NotFound = 0x10,
    Exists = 0x11,
    Invalid = 0x12,
    InUse = 0xB1,
    WrongState = 0xB2,
}

/// Columns beyond the name, `MbrName` and `CC`.
pub(crate) type Fields = Vec<(&'static str, Value)>;

/// An answer in the making.
pub(crate) struct Report<'c> {
    call: &'c Call,
    name_column: &'static str,
    /// The keyword for the kind of resource that the rows name.
    kind: &'static str,
    not_in_table: &'static [&'static str],
    rows: Vec<Map<String, Value>>,
    lines: Vec<String>,
    /// The first of the lines came before any resource.
    has_heading: bool,
    notes: Vec<String>,
    failed: Vec<(String, String)>,
    succeeded: usize,
    rows_left_out: usize,
    notes_left_out: usize,
    in_progress: bool,
    warned: bool,
}

impl<'c> Report<'c> {
    pub fn new(call: &'c Call, name_column: &'static str) -> Self {
        Self {
            call,
            name_column,
            kind: call.command().subject(),
            not_in_table: &[],
            rows: Vec::new(),
            lines: Vec::new(),
            has_heading: false,
            notes: Vec::new(),
            failed: Vec::new(),
            succeeded: 0,
            rows_left_out: 0,
            notes_left_out: 0,
            in_progress: false,
            warned: false,
        }
    }

    /// Records a resource that was shown or changed.
    pub fn add(&mut self, name: impl Serialize, fields: Fields) {
        self.succeeded += 1;
        let call = self.call;
        let only_failures = call.command().changes
            && fields.is_empty()
            && call.names().iter().any(|word| word.is("*"))
            && !call.lists("OPTION", "ALLRSP");
        if !only_failures {
            self.push_row(serde_json::json!(name), 0, fields);
        }
    }

    /// Records a resource for which the command failed. `why` reads on from its name.
    pub fn fail(&mut self, name: impl Serialize, code: Code, why: impl Into<String>) {
        let (name, why) = (serde_json::json!(name), why.into());
        self.failed.push((cell("", &name), why.clone()));
        self.push_row(name, code as u32, vec![("CCText", why.into())]);
    }

    pub(super) fn failures(&self) -> usize {
        self.failed.len()
    }

    fn push_row(&mut self, name: Value, code: u32, fields: Fields) {
        if self.rows.len() == MAX_ROWS {
            self.rows_left_out += 1;
            return;
        }
        let member = self.call.hub.settings.system.id.as_str().into();
        let first = [(self.name_column, name), ("MbrName", member), ("CC", code.into())];
        let row = first.into_iter().chain(fields).map(|(column, value)| (column.into(), value));
        self.rows.push(row.collect());
    }

    /// Adds a line to a type-1 display, or below a type-2 table. It follows the row that it shows.
    pub fn line(&mut self, line: impl Into<String>) {
        self.has_heading |= self.lines.is_empty() && self.succeeded == 0;
        if self.rows_left_out == 0 {
            self.lines.push(line.into());
        }
    }

    /// Adds a remark to the end of the answer.
    pub fn note(&mut self, note: impl Into<String>) {
        if self.notes.len() < MAX_NOTES {
            self.notes.push(note.into());
        } else {
            self.notes_left_out += 1;
        }
    }

    /// Adds a remark that a script must not miss, so the return code is not 0.
    pub fn warn(&mut self, warning: impl Into<String>) {
        self.warned = true;
        self.note(warning);
    }

    /// Says that the rows name resources of another kind than the command's subject.
    pub fn names_resources_of(&mut self, keyword: &'static str) {
        self.kind = keyword;
    }

    /// Keeps wide columns out of a type-2 table. They stay in the rows.
    pub fn leave_out_of_table(&mut self, columns: &'static [&'static str]) {
        self.not_in_table = columns;
    }

    /// Makes a type-1 change answer `COMMAND IN PROGRESS`.
    pub fn in_progress(&mut self) {
        self.in_progress = true;
    }

    pub fn finish(mut self) -> Outcome {
        let (command, now) = (self.call.command(), self.call.hub.env().now());
        let mut text = match (command.is_type_2(), command.changes) {
            (true, _) => self.type_2_table(),
            (false, true) => vec![self.type_1_verdict(now)],
            (false, false) => Vec::new(),
        };
        text.append(&mut self.lines);
        let laid_out = text.len();
        if !command.is_type_2() {
            let failed = self.failed.iter().take(MAX_NOTES);
            text.extend(failed.map(|(name, why)| format!("  {} {name}: {why}", self.kind)));
        }
        text.append(&mut self.notes);
        if !command.changes && self.call.hub.presence.role() == Role::Starting {
            text.push("The system is still starting, so this may be incomplete.".into());
        }
        if self.notes_left_out > 0 {
            text.push(format!("{} more remarks are left out.", self.notes_left_out));
        }
        text.extend(self.call.parsed.arguments.iter().filter_map(|argument| {
            Some(format!("{} has no effect: {}.", argument.keyword, argument.inert_because?))
        }));
        if self.rows_left_out > 0 {
            let more = self.rows_left_out;
            text.push(format!("{more} rows past the first {MAX_ROWS} are left out. Name fewer."));
        }
        let rc = match (
            self.failed.is_empty(),
            self.warned || self.rows_left_out > 0 && !command.changes,
        ) {
            (true, false) => 0,
            (true, true) => rc::WARNING,
            (false, _) => rc::SOME_FAILED,
        };
        match (command.is_type_2(), rc, self.succeeded) {
            (true, rc::SOME_FAILED, succeeded) => text.push(verdict(succeeded > 0)),
            (false, ..) if !command.changes => text.push(format!("*{}*", stamp(now))),
            _ => {}
        }
        if format_ids::are_wanted(self.call) {
            format_ids::mark(&mut text, command.subject(), laid_out, self.has_heading);
        }
        let text = text.iter().map(|line| harmless(line.trim_end())).collect();
        Ok(CommandReply { rc, text, rows: self.rows })
    }

    fn type_1_verdict(&self, now: Timestamp) -> String {
        let command = self.call.command();
        let state = if self.in_progress { "IN PROGRESS" } else { "COMPLETED" };
        let verb = command.verb().trim_start_matches('/');
        let mut verdict = format!("DFS058I {} {verb} COMMAND {state}", clock_time(now));
        if !self.failed.is_empty() {
            let names: Vec<_> =
                self.failed.iter().take(MAX_NOTES).map(|(name, _)| &**name).collect();
            let _ = write!(verdict, " EXCEPT {} {}", self.kind, names.join(", "));
        }
        verdict
    }

    fn type_2_table(&self) -> Vec<String> {
        if self.rows.is_empty() {
            return vec![match self.succeeded {
                0 => NOTHING_MATCHES.into(),
                count => format!("Done for all {count}."),
            }];
        }
        // Lists are for programs; an action that has one also gives it as lines.
        let mut columns: Vec<&str> = Vec::new();
        for (column, value) in self.rows.iter().flatten() {
            let column = column.as_str();
            if !value.is_array()
                && !self.not_in_table.contains(&column)
                && !columns.contains(&column)
            {
                columns.push(column);
            }
        }
        table(columns, &Vec::from_iter(&self.rows))
    }
}

/// Lays `rows` out under a line of headings.
pub(super) fn table(mut columns: Vec<&str>, rows: &[&Map<String, Value>]) -> Vec<String> {
    columns.sort_by_key(|column| *column == "CCText");
    let mut lines = vec![String::new(); 1 + rows.len()];
    for column in columns {
        let values = || rows.iter().map(|row| row.get(column).unwrap_or(&Value::Null));
        let cells = values().map(|value| cell(column, value));
        let cells: Vec<String> = std::iter::once(column.into()).chain(cells).collect();
        let width = cells.iter().map(|cell| cell.chars().count()).max().unwrap_or(0);
        let numeric = values().any(Value::is_number);
        for (line, cell) in lines.iter_mut().zip(cells) {
            let _ = match numeric {
                true => write!(line, "{cell:>width$} "),
                false => write!(line, "{cell:width$} "),
            };
        }
    }
    lines
}

/// The last line of a type-2 command that failed for some names.
pub(super) fn verdict(some_succeeded: bool) -> String {
    match some_succeeded {
        true => "RC=0C RSN=3000: only some succeeded.".into(),
        false => "RC=0C RSN=3004: none succeeded.".into(),
    }
}

pub(super) fn cell(column: &str, value: &Value) -> String {
    match (value, value.as_u64()) {
        (_, Some(code)) if column == "CC" => format!("{code:X}"),
        (Value::Null, _) => String::new(),
        (Value::String(text), _) => text.clone(),
        (other, _) => other.to_string(),
    }
}

/// An answer of one line, for a command that was not run.
pub(crate) fn refusal(rc: u32, text: String) -> CommandReply {
    CommandReply { rc, text: vec![text], rows: Vec::new() }
}

/// Why a command failed, in one line.
pub(crate) fn gist(reply: &CommandReply) -> String {
    let failure = reply.rows.iter().find_map(|row| {
        Some(format!("{}: {}", cell("", row.values().next()?), row.get("CCText")?.as_str()?))
    });
    let line = if reply.rc == rc::WARNING { reply.text.last() } else { reply.text.first() };
    harmless(&failure.or(line.cloned()).unwrap_or_default().chars().take(300).collect::<String>())
}

/// A time as `yyddd/hhmmss`, in UTC.
pub(crate) fn stamp(time: Timestamp) -> String {
    calendar(time).strftime("%y%j/%H%M%S").to_string()
}

pub(crate) fn calendar(time: Timestamp) -> jiff::Timestamp {
    jiff::Timestamp::from_microsecond(time.0 as i64).unwrap_or_default()
}

/// Spells out the characters that could steer a terminal, break a line, or reorder or hide text.
pub(crate) fn harmless(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for c in text.chars() {
        if is_deceptive(c) {
            safe.extend(c.escape_default());
        } else {
            safe.push(c);
        }
    }
    safe
}

/// Up to `most` characters of a user's text, and dots if there were more.
pub(crate) fn cut(text: &str, most: usize) -> String {
    match text.char_indices().nth(most) {
        Some((end, _)) => harmless(&text[..end]) + "...",
        None => harmless(text),
    }
}

/// A time, to the second, as the value of a column.
pub(crate) fn time_cell(time: Option<Timestamp>) -> Value {
    time.map(|time| format!("{:.0}", calendar(time))).into()
}
