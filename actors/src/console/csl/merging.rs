//! Makes one answer of the members' answers.
//!
//! Type-2 tables become one table. All other lines start with their member's name, unless only one
//! member has answered.

use std::fmt::Display;
use std::time::Duration;

use downey_config::Name;
use downey_wire::http::CommandReply;
use serde_json::{Map, Value};

use crate::console::grammar::Command;
use crate::console::report::{self, Code, NOTHING_MATCHES, gist, harmless, rc};
use crate::message::excerpt;

/// The completion code of a member that did not answer.
const TIMED_OUT: u32 = 0x91;

/// What came of a command at one member.
pub(crate) struct Part {
    pub member: String,
    pub reply: CommandReply,
    /// The reply is the member's own, and not a report that it gave none.
    pub is_answer: bool,
    /// It has yet to start, or has left.
    pub(super) is_absent: bool,
    pub(super) is_starting: bool,
}

fn member_row(member: &str, code: u32, why: &str) -> Map<String, Value> {
    let fields = [("MbrName", member.into()), ("CC", code.into()), ("CCText", why.into())];
    fields.into_iter().map(|(column, value): (&str, Value)| (column.into(), value)).collect()
}

impl Part {
    pub(super) fn answer(member: Name, reply: CommandReply) -> Self {
        let member = member.to_string();
        Self { member, reply, is_answer: true, is_absent: false, is_starting: false }
    }

    fn lacking(member: &str, (rc, code): (u32, u32), why: &str, line: String) -> Self {
        let reply =
            CommandReply { rc, text: vec![line], rows: vec![member_row(member, code, why)] };
        Self {
            member: member.into(),
            reply,
            is_answer: false,
            is_absent: false,
            is_starting: false,
        }
    }

    pub(super) fn silent(member: Name, patience: Duration) -> Self {
        let why = format!("did not answer within {patience:?}");
        let line = format!("CMD021 {member} {why}. The command goes on.");
        Self::lacking(member.as_str(), (rc::WARNING, TIMED_OUT), &why, line)
    }

    pub(super) fn left(member: Name) -> Self {
        let why = "left the plex before it answered";
        let line = format!("CMD021 {member} {why}. It may have run the command.");
        Self {
            is_absent: true,
            ..Self::lacking(member.as_str(), (rc::WARNING, TIMED_OUT), why, line)
        }
    }

    pub(super) fn starting(member: Name) -> Self {
        let part = Self::refused(member, &"it is not active yet. Try again shortly.");
        Self { is_absent: true, is_starting: true, ..part }
    }

    pub(super) fn refused(member: Name, why: &impl Display) -> Self {
        let why = harmless(&why.to_string());
        let line = format!("CMD025 {member} has no answer: {why}");
        Self::lacking(member.as_str(), (rc::WRONG_STATE, Code::WrongState as u32), &why, line)
    }

    pub(super) fn unknown(name: &str) -> Self {
        let name = excerpt(name.as_bytes(), 16);
        let line = format!("CMD022 no member is named {name}. QRY IMSPLEX lists them.");
        Self::lacking(&name, (rc::WRONG_STATE, Code::NotFound as u32), "no such member", line)
    }

    /// Whether the member did at least some of what it was asked.
    pub(super) fn has_effect(&self) -> bool {
        let CommandReply { rc, rows, text } = &self.reply;
        let some_succeeded = || {
            rows.iter().any(|row| row.get("CC") == Some(&0.into()))
                || text.iter().any(|line| *line == report::verdict(true))
        };
        self.is_answer && (*rc <= rc::WARNING || *rc == rc::SOME_FAILED && some_succeeded())
    }

    /// The columns of the table that its text starts with, and the lines after that table.
    fn table(&self) -> (Vec<&str>, &[String]) {
        let CommandReply { text, rows, .. } = &self.reply;
        let columns: Vec<_> = text.iter().take(1).flat_map(|it| it.split_whitespace()).collect();
        match text.get(1 + rows.len()..) {
            Some(rest) if !rows.is_empty() && columns.get(1) == Some(&"MbrName") => (columns, rest),
            _ => (Vec::new(), text),
        }
    }
}

/// A command's whole answer.
pub(crate) struct Merged {
    pub reply: CommandReply,
    pub master: Name,
    /// Empty if the command reached no member.
    pub parts: Vec<Part>,
}

impl Merged {
    pub(super) fn plain(master: Name, reply: CommandReply) -> Self {
        Self { reply, master, parts: Vec::new() }
    }

    pub(super) fn of(master: Name, command: &Command, mut parts: Vec<Part>) -> Self {
        // Every member finds the same mistake.
        if let Some(mistake) = parts.iter().position(|part| part.reply.rc == rc::SYNTAX) {
            parts = vec![parts.swap_remove(mistake)];
        }
        let (answers, lacking): (Vec<_>, Vec<_>) = parts.iter().partition(|part| part.is_answer);
        let worst = parts.iter().map(|part| part.reply.rc).max().unwrap_or_default();
        let has_effect = parts.iter().any(Part::has_effect);
        let rc = if has_effect { worst.min(rc::SOME_FAILED) } else { worst };
        let mut reply = CommandReply { rc, ..CommandReply::default() };
        for Part { member, reply: own, .. } in &answers {
            reply.rows.extend(own.rows.iter().cloned());
            if answers.len() > 1 && own.rows.is_empty() && own.rc > rc::WARNING {
                reply.rows.push(member_row(member, Code::WrongState as u32, &gist(own)));
            }
        }
        reply.text = match answers[..] {
            [only] => only.reply.text.clone(),
            _ => joined(&answers),
        };
        for part in lacking {
            reply.text.extend(part.reply.text.iter().cloned());
            reply.rows.extend(part.reply.rows.iter().cloned());
        }
        if command.is_type_2() && rc == rc::SOME_FAILED && answers.len() > 1 {
            reply.text.push(report::verdict(has_effect));
        }
        Self { reply, master, parts }
    }
}

fn joined(answers: &[&Part]) -> Vec<String> {
    let (mut columns, mut rows, mut remarks) = (Vec::new(), Vec::new(), Vec::new());
    for part in answers {
        let (own, rest) = part.table();
        if !own.is_empty() {
            rows.extend(&part.reply.rows);
        }
        for column in own {
            if !columns.contains(&column) {
                columns.push(column);
            }
        }
        let rest = rest.iter().filter(|line| !line.starts_with("RC="));
        remarks.extend(rest.map(|line| (&part.member, line)));
    }
    if rows.is_empty() && !remarks.is_empty() && remarks.iter().all(|it| it.1 == NOTHING_MATCHES) {
        return vec![NOTHING_MATCHES.into()];
    }
    let table = if rows.is_empty() { Vec::new() } else { report::table(columns, &rows) };
    let remarks = remarks.into_iter().filter(|(_, line)| *line != NOTHING_MATCHES);
    let lines = table.into_iter().chain(remarks.map(|(member, line)| format!("{member:8} {line}")));
    lines.map(|line| harmless(line.trim_end())).collect()
}
