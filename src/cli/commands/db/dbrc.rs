//! `downey dbrc`, and the way to DBRC for the other commands: online if the system is up.

use std::io::BufRead;
use std::sync::Arc;
use std::time::Duration;

use downey_recovery::{Librarian, Offline, Request};
use downey_runtime::{DataFolder, Env, OpenError, Store};
use downey_wire::http::{CommandReply, Problem};
use serde_json::json;

use crate::cli::folder::Folder;
use crate::cli::{Failure, Outcome, Product, output, process};

const LONGEST_JOB: Duration = Duration::from_secs(24 * 3600);
/// The return code of a command that did its work, and has a warning.
const WARNING: u32 = 4;
/// The completion code of a system that is still at work, which also comes with a warning.
const TIMED_OUT: u32 = 0x91;

#[derive(clap::Args)]
pub struct Dbrc {
    #[command(flatten)]
    folder: Folder,
    /// The command, such as "LIST.DB DBD(ACCTDB)" [default: one on each line of standard input]
    command: Vec<String>,
}

impl Dbrc {
    pub fn run(self, product: &Product) -> Outcome {
        process::trace("warn")?;
        let commands = match self.command.is_empty() {
            true => read_deck(std::io::stdin().lock())?,
            false => vec![self.command.join(" ")],
        };
        commands.iter().try_for_each(|command| Request::parse(command).map(drop))?;
        commands.iter().try_for_each(|command| execute(&self.folder, product, command))
    }
}

/// A line that ends in `-` goes on in the next. Blank lines and `/* comments */` are left out.
pub fn read_deck(input: impl BufRead) -> Outcome<Vec<String>> {
    const MAX_BYTES: u64 = 1 << 20;
    let text = std::io::read_to_string(input.take(MAX_BYTES + 1))?;
    if text.len() as u64 > MAX_BYTES {
        return Err(Failure::new("the commands have more than 1 MiB. Nothing was changed."));
    }
    let (mut commands, mut command) = (Vec::new(), String::new());
    for line in crate::cli::lines::of(&text).chain([""]) {
        let line = without_comments(line);
        let line = line.trim();
        match line.strip_suffix('-') {
            Some(begun) => command = format!("{command}{begun} "),
            None => commands.push(std::mem::take(&mut command) + line),
        }
    }
    commands.retain(|command| !command.trim().is_empty());
    Ok(commands)
}

/// A comment ends at `*/`, or else with its line.
fn without_comments(mut line: &str) -> String {
    let mut kept = String::new();
    while let Some((before, comment)) = line.split_once("/*") {
        kept.extend([before, " "]);
        line = comment.split_once("*/").unwrap_or_default().1;
    }
    kept + line
}

/// Carries a DBRC command out, and prints its answer.
pub(super) fn execute(folder: &Folder, product: &Product, command: &str) -> Outcome {
    let (request, settings, data) = (Request::parse(command)?, folder.settings()?, folder.data());
    folder.require_finished()?;
    if !data.is_dir() {
        return Err(Failure::new(format_args!(
            "there is no data folder {}. Correct DIR or --data; or, if it is lost, run `downey db \
             recover DIR`.",
            data.display()
        )));
    }
    let spinner = process::spinner(command.into());
    let is_in_use =
        matches!(DataFolder::open(&Env::real(), &data, &settings), Err(OpenError::InUse(_)));
    let (lines, warnings) = match is_in_use {
        true => (process::block_on(submit(folder, command))?, Vec::new()),
        false => {
            let definitions = folder.definitions_in_force(product)?;
            let answer = super::with_store(folder, async |store| {
                let librarian = librarian(folder, store, &definitions)?;
                Ok(librarian.execute(&request).await?)
            })?;
            (answer.lines, answer.warnings)
        }
    };
    drop(spinner);
    warnings.iter().for_each(output::note);
    lines.iter().try_for_each(output::line)
}

/// DBRC for a store that this process has to itself.
pub(super) fn librarian(
    folder: &Folder,
    store: &Store,
    definitions: &downey_config::Definitions,
) -> Outcome<Librarian> {
    let (settings, dbds) = (Arc::new(folder.settings()?), definitions.dbds.clone());
    Ok(Librarian::new(store, settings, dbds, Arc::new(Offline))?)
}

async fn submit(folder: &Folder, command: &str) -> Outcome<Vec<String>> {
    let data = folder.data();
    let system = crate::cli::remote::holder(&data).ok_or(OpenError::InUse(data))?;
    if !folder.assignments.is_empty() {
        output::note("--set has no effect: the system is running, and goes by its own settings.");
    }
    let mut client = system.connect().await?;
    client.timeout = 2 * LONGEST_JOB;
    let body = json!({ "command": command, "timeout_ms": LONGEST_JOB.as_millis() as u64 });
    let (headers, body) = ([("Content-Type", "application/json")], serde_json::to_vec(&body)?);
    let response = client.request("POST", "/v1/commands", &headers, &body).await?;
    if response.status != 200 {
        return Err(serde_json::from_slice::<Problem>(&response.body)?.into());
    }
    let reply: CommandReply = serde_json::from_slice(&response.body)?;
    let has_ended = reply.rows.iter().all(|row| row.get("CC") != Some(&TIMED_OUT.into()));
    match reply.rc {
        0 | WARNING if has_ended => Ok(reply.text),
        _ => Err(Failure::new(reply.text.join("\n"))),
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_comment_hides_nothing_that_follows_it() {
        for end in ["\n", "\r\n", "\r"] {
            let deck =
                ["/* mine", "LIST.DB/* one */DBD(A) /* two */ -", "DBDS", "LIST.LOG"].join(end);
            let commands = super::read_deck(deck.as_bytes()).unwrap();
            let words = commands.iter().map(|it| Vec::from_iter(it.split_whitespace()).join(" "));
            assert_eq!(Vec::from_iter(words), ["LIST.DB DBD(A) DBDS", "LIST.LOG"]);
        }
    }
}
