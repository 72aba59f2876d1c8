//! `downey log print`

use std::fmt::Write;
use std::ops::ControlFlow::{Break, Continue};

use downey_runtime::journal::{Entry, Record};
use downey_runtime::{Position, Timestamp};
use serde_json::json;

use super::owners::Owners;
use super::{shown, time};
use crate::Name;
use crate::cli::folder::Folder;
use crate::cli::{Outcome, Product, output};

#[derive(clap::Args)]
pub struct Print {
    #[command(flatten)]
    folder: Folder,
    /// The first position
    #[arg(long, value_name = "POSITION", default_value_t = 1)]
    first: Position,
    /// The last position
    #[arg(long, value_name = "POSITION")]
    last: Option<Position>,
    /// Leave out records before this time
    #[arg(long, value_name = "TIME", value_parser = time)]
    from: Option<Timestamp>,
    /// Leave out records after this time
    #[arg(long, value_name = "TIME", value_parser = time)]
    to: Option<Timestamp>,
    /// Only changes to this database, or to the queues of this name; may be repeated
    #[arg(long = "name", value_name = "NAME")]
    names: Vec<Name>,
    /// Only changes whose key or value holds this text
    #[arg(long, value_name = "TEXT", allow_hyphen_values = true)]
    contains: Option<String>,
    /// Stop after this many records
    #[arg(long, value_name = "N")]
    limit: Option<u64>,
    /// Print each change's key and value too
    #[arg(long)]
    changes: bool,
    /// Print each change's key and value as a dump, in hexadecimal and as text
    #[arg(long, conflicts_with_all = ["changes", "json"])]
    hex: bool,
    /// Print a JSON object for each record, with its changes
    #[arg(long)]
    json: bool,
}

impl Print {
    pub fn run(self, _: &Product) -> Outcome {
        let trail = super::trail(&self.folder)?;
        let (mut left, mut outcome) = (self.limit.unwrap_or(u64::MAX), Ok(()));
        let mut owners = Owners::new(&trail);
        let last = self.last.unwrap_or(Position::MAX);
        trail.read(self.first, &mut |entry| {
            match entry {
                Entry::Record(record) if record.position > last || left == 0 => return Break(()),
                Entry::Record(record) => {
                    owners.learn(&record);
                    if let Some(text) = self.describe(&record, &mut owners) {
                        (left, outcome) = (left - 1, output::line(text));
                    }
                }
                Entry::Gap { first, .. } if first > last => return Break(()),
                Entry::Gap { first, last } => {
                    output::note(format_args!("positions {first} to {last} are not kept"));
                }
                Entry::Damage(why) => output::note(why),
            }
            if outcome.is_ok() { Continue(()) } else { Break(()) }
        })?;
        outcome
    }

    fn describe(&self, record: &Record<'_>, owners: &mut Owners<'_>) -> Option<String> {
        let (position, epoch, at) = (record.position, record.epoch, record.time);
        (self.from.is_none_or(|from| at >= from) && self.to.is_none_or(|to| at <= to))
            .then_some(())?;
        let holds = |bytes: &[u8], text: &str| {
            text.is_empty() || bytes.windows(text.len()).any(|part| part == text.as_bytes())
        };
        let mut changes = Vec::new();
        for (key, value) in record.changes() {
            let (kind, name) = owners.of(key);
            let is_named = self.names.is_empty() || name.is_some_and(|it| self.names.contains(&it));
            let has_text =
                |text: &String| holds(key, text) || value.is_some_and(|it| holds(it, text));
            if is_named && self.contains.as_ref().is_none_or(has_text) {
                let subject = name.map_or_else(|| kind.clone(), |name| format!("{kind}:{name}"));
                changes.push((subject, key.get(4..).unwrap_or_default(), value));
            }
        }
        (!changes.is_empty()).then_some(())?;
        let (at, recovery) = (shown(at), record.as_recovery().map(|it| it.carries_on_from));
        if self.json {
            let text = |bytes: &[u8]| bytes.iter().copied().map(char::from).collect::<String>();
            let changes = changes.iter().map(|(subject, key, value)| {
                json!({ "of": subject, "key": text(key), "value": value.map(text) })
            });
            let record = json!({
                "position": position, "time": at, "epoch": epoch, "recovered_to": recovery,
                "changes": changes.collect::<Vec<_>>(),
            });
            return Some(record.to_string());
        }
        let mut line = format!("{position} {at} epoch={epoch}");
        let _ = recovery.map(|to| write!(line, " RECOVERED-TO={to}"));
        for alike in changes.chunk_by(|a, b| a.0 == b.0) {
            let _ = write!(line, " {}={}", alike[0].0, alike.len());
        }
        for (subject, key, value) in changes.iter().filter(|_| self.changes) {
            let value = value.map_or("deleted".into(), |it| format!("\"{}\"", it.escape_ascii()));
            let _ = write!(line, "\n  {subject} \"{}\" {value}", key.escape_ascii());
        }
        for (subject, key, value) in changes.iter().filter(|_| self.hex) {
            dump(&mut line, &format!("{subject} key"), key);
            match value {
                Some(value) => dump(&mut line, &format!("{subject} value"), value),
                None => line += &format!("\n  {subject} deleted"),
            }
        }
        Some(line)
    }
}

/// Adds a title, and under it `bytes` in rows: the offset, words in hexadecimal, and the text.
fn dump(out: &mut String, title: &str, bytes: &[u8]) {
    const ROW_BYTES: usize = 16;
    let _ = write!(out, "\n  {title}, {} bytes", bytes.len());
    for (index, row) in bytes.chunks(ROW_BYTES).enumerate() {
        let word = |word: &[u8]| word.iter().map(|byte| format!("{byte:02X}")).collect::<String>();
        let words = row.chunks(4).map(word).collect::<Vec<_>>().join(" ");
        let shown = |&byte: &u8| if (b' '..=b'~').contains(&byte) { char::from(byte) } else { '.' };
        let text: String = row.iter().map(shown).collect();
        let _ = write!(out, "\n    {:06X}  {words:35}  *{text}*", index * ROW_BYTES);
    }
}
