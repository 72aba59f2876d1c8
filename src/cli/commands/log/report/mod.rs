//! `downey log report`: transaction analysis and statistical analysis.

mod reading;
mod summary;

use std::ops::ControlFlow::{Break, Continue};

use downey_actors::message::excerpt;
use downey_runtime::Timestamp;
use downey_runtime::journal::Entry;
use reading::{Fact, Reader, Transaction};
use serde_json::{Map, Value, json};
use summary::{Summary, Table};

use super::{shown, time};
use crate::Name;
use crate::cli::folder::Folder;
use crate::cli::{Failure, Outcome, output};

/// The columns of `--transactions`, with their widths. A negative width aligns to the left.
const COLUMNS: [(&str, isize); 13] = [
    ("position", 10),
    ("entered", -27),
    ("code", -8),
    ("type", -4),
    ("lterm", -8),
    ("program", -8),
    ("region", 6),
    ("class", 5),
    ("priority", 8),
    ("input_us", 10),
    ("process_us", 10),
    ("output_us", 10),
    ("total_us", 10),
];

/// Those that `--times` adds.
const TIME_COLUMNS: [(&str, isize); 5] =
    [("out_lterm", -9), ("started", -27), ("ended", -27), ("committed", -27), ("sent", -27)];

#[derive(clap::Args)]
pub struct Report {
    #[command(flatten)]
    folder: Folder,
    /// Leave out what was committed before this time
    #[arg(long, value_name = "TIME", value_parser = time)]
    from: Option<Timestamp>,
    /// Leave out what was committed after this time
    #[arg(long, value_name = "TIME", value_parser = time)]
    to: Option<Timestamp>,
    /// Only this transaction code; may be repeated
    #[arg(long = "code", value_name = "CODE")]
    codes: Vec<Name>,
    /// Only this terminal; may be repeated
    #[arg(long = "lterm", value_name = "LTERM")]
    lterms: Vec<Name>,
    /// Print a line for each transaction, in place of the statistics
    #[arg(long)]
    transactions: bool,
    /// Add each transaction's output terminal, and the time of each of its steps
    #[arg(long, requires = "transactions")]
    times: bool,
    /// Add the start of each transaction's text
    #[arg(long, requires = "transactions")]
    text: bool,
    /// Print a JSON object for each row
    #[arg(long)]
    json: bool,
}

impl Report {
    pub fn run(self) -> Outcome {
        if self.from.zip(self.to).is_some_and(|(from, to)| from > to) {
            return Err(Failure::new("--from is later than --to. Exchange them."));
        }
        let trail = super::trail(&self.folder)?;
        if self.transactions && !self.json {
            let heads = self.columns().map(|(name, width)| padded(&name.to_uppercase(), width));
            let heads: Vec<_> = heads.collect();
            output::line(heads.join(" ") + if self.text { " TEXT" } else { "" })?;
        }
        let (mut reader, mut summary) = (Reader::default(), Summary::default());
        let (mut outcome, mut extent, mut is_damaged) = (Ok(()), None, false);
        trail.read(1, &mut |entry| {
            match entry {
                Entry::Record(record) => {
                    let at = record.time;
                    // A later record may still tell when output of the period was sent.
                    let is_within = self.from.is_none_or(|from| at >= from)
                        && self.to.is_none_or(|to| at <= to);
                    if is_within {
                        extent = Some((extent.map_or(at, |(first, _)| first), at));
                    }
                    outcome = self.take(reader.read(&record, is_within), &mut summary);
                }
                Entry::Gap { first, last } => {
                    output::note(format_args!("positions {first} to {last} are not kept"));
                }
                Entry::Damage(why) => {
                    is_damaged = true;
                    output::note(why);
                }
            }
            if outcome.is_ok() { Continue(()) } else { Break(()) }
        })?;
        outcome?;
        self.take(reader.finish(), &mut summary)?;
        if !self.transactions {
            if let Some((first, last)) = extent.filter(|_| !self.json) {
                let (first, last) = (shown(first), shown(last));
                output::line(format_args!("The log from {first} to {last}"))?;
            }
            let tables = summary.tables();
            tables.iter().filter(|it| !it.rows.is_empty()).try_for_each(|it| self.print(it))?;
        }
        if !summary.has_processed() {
            output::note(
                "no processed message was found. The log has their times only with TRANSTAT=YES \
                 on a TRANSACT, or the setting monitor.transtat=true.",
            );
        }
        if is_damaged {
            output::note("the report may be incomplete. `downey log verify` checks the log.");
        }
        reader.remarks().for_each(output::note);
        Ok(())
    }

    fn take(&self, facts: Vec<Fact>, summary: &mut Summary) -> Outcome {
        let is_among = |names: &[Name], name: Option<Name>| {
            names.is_empty() || name.is_some_and(|name| names.contains(&name))
        };
        for fact in facts {
            let (code, lterm) = fact.subjects();
            if is_among(&self.codes, code) && is_among(&self.lterms, Some(lterm)) {
                summary.add(&fact);
                if let (Fact::Transaction(transaction), true) = (&fact, self.transactions) {
                    output::line(self.line(transaction))?;
                }
            }
        }
        Ok(())
    }

    fn columns(&self) -> impl Iterator<Item = (&'static str, isize)> {
        COLUMNS.into_iter().chain(TIME_COLUMNS.into_iter().filter(|_| self.times))
    }

    fn line(&self, it: &Transaction) -> String {
        let run = it.run.as_ref();
        let values = [
            json!(it.position),
            json!(shown(it.entered)),
            json!(it.destination),
            json!(it.kind.letter()),
            json!(it.lterm),
            json!(run.map(|run| run.program)),
            json!(run.map(|run| run.region)),
            json!(run.map(|run| run.class)),
            json!(run.map(|run| run.priority)),
            json!(it.input_micros()),
            json!(it.process_micros()),
            json!(it.output_micros),
            json!(it.total_micros()),
            json!(it.output_lterm),
            json!(run.map(|run| shown(run.started))),
            json!(run.map(|run| shown(run.left))),
            json!(shown(it.ended)),
            json!(it.output_micros.map(|micros| shown(Timestamp(it.ended.0 + micros)))),
        ];
        let text = self.text.then(|| excerpt(&it.text, usize::MAX));
        let cells = self.columns().zip(values);
        if self.json {
            let fields = cells.map(|((name, _), value)| (name.to_string(), value));
            let text = text.map(|text| ("text".to_string(), text.into()));
            return Value::Object(fields.chain(text).collect()).to_string();
        }
        let cells = cells.map(|((_, width), value)| padded(&cell(&value), width));
        cells.chain(text).collect::<Vec<_>>().join(" ")
    }

    fn print(&self, table: &Table) -> Outcome {
        let columns = table.columns.split(' ');
        if self.json {
            return table.rows.iter().try_for_each(|row| {
                let mut fields = Map::from_iter([("report".to_string(), table.title.into())]);
                fields.extend(columns.clone().map(String::from).zip(row.iter().cloned()));
                output::line(Value::Object(fields))
            });
        }
        let mut lines = vec![Vec::new(); 1 + table.rows.len()];
        for (index, column) in columns.enumerate() {
            let cells = table.rows.iter().map(|row| cell(&row[index]));
            let cells: Vec<_> = std::iter::once(column.to_uppercase()).chain(cells).collect();
            let width = cells.iter().map(String::len).max().unwrap_or(0) as isize;
            let width = if table.rows[0][index].is_string() { -width } else { width };
            lines.iter_mut().zip(cells).for_each(|(line, cell)| line.push(padded(&cell, width)));
        }
        output::line(format_args!("\n{}", table.title))?;
        lines.iter().try_for_each(|line| output::line(format_args!("  {}", line.join("  "))))
    }
}

fn cell(value: &Value) -> String {
    match value {
        Value::Null => "-".into(),
        Value::String(text) => text.clone(),
        number => number.to_string(),
    }
}

fn padded(text: &str, width: isize) -> String {
    match (width < 0, width.unsigned_abs()) {
        (true, width) => format!("{text:width$}"),
        (false, width) => format!("{text:>width$}"),
    }
}
