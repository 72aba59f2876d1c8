//! The console, for a person at a terminal.

use std::time::Duration;

use rustyline::completion::Completer;
use rustyline::error::ReadlineError;
use rustyline::highlight::Highlighter;
use rustyline::hint::Hinter;
use rustyline::history::DefaultHistory;
use rustyline::validate::Validator;
use rustyline::{CompletionType, Config, Context, Editor, ExternalPrinter, Helper};
use serde::Deserialize;
use serde_json::json;

use super::history::{History, MAX_LINES};
use super::{Console, Tally, is_comment};
use crate::cli::operator::Operator;
use crate::cli::{Failure, Outcome, output, process};

const GREETING: &str =
    "HELP lists the commands, QRY HEALTH says what is wrong, Tab completes, and Ctrl-D leaves.";
const COMPLETION_PATIENCE: Duration = Duration::from_secs(2);
const POLL_MS: u64 = 20_000;
const RETRY_PAUSE: Duration = Duration::from_secs(1);

/// Asks the system what may come next.
struct Completions(Operator);

#[derive(Deserialize)]
struct Offer {
    replaces: String,
    candidates: Vec<String>,
}

impl Completer for Completions {
    type Candidate = String;

    fn complete(
        &self,
        line: &str,
        at: usize,
        _: &Context<'_>,
    ) -> rustyline::Result<(usize, Vec<String>)> {
        let offer = process::block_on(async {
            let mut client = self.0.connect().await?;
            client.timeout = COMPLETION_PATIENCE;
            let body = json!({ "text": &line[..at] });
            let response = self.0.call(&mut client, "/v1/completions", Some(body), None).await?;
            Ok(serde_json::from_slice::<Offer>(&response.body)?)
        });
        let offer = offer.ok().filter(|offer| line[..at].ends_with(&offer.replaces));
        let Some(Offer { replaces, mut candidates }) = offer else { return Ok((at, Vec::new())) };
        candidates.retain(|candidate| candidate.bytes().all(|byte| byte.is_ascii_graphic()));
        // Within parentheses, a comma or the closing one comes next.
        let is_open = line[..at].matches('(').count() > line[..at].matches(')').count();
        if let [only] = &mut candidates[..]
            && !only.ends_with('(')
            && !is_open
        {
            only.push(' ');
        }
        Ok((at - replaces.len(), candidates))
    }
}

impl Hinter for Completions {
    type Hint = String;
}

impl Highlighter for Completions {}

impl Validator for Completions {}

impl Helper for Completions {}

#[derive(Deserialize)]
struct Messages {
    messages: Vec<SystemMessage>,
    next: String,
}

#[derive(Deserialize)]
struct SystemMessage {
    time: String,
    text: String,
}

/// None if the user may not see them.
async fn fetch(operator: &Operator, after: Option<&str>) -> Outcome<Option<Messages>> {
    let mut client = operator.connect().await?;
    client.timeout = Duration::from_millis(2 * POLL_MS);
    let query = after.map(|after| format!("?after={after}&wait_ms={POLL_MS}")).unwrap_or_default();
    match operator.call(&mut client, &format!("/v1/messages{query}"), None, None).await {
        Err(downey_wire::http::ClientError::Refused(problem))
            if matches!(problem.status, 401 | 403) =>
        {
            Ok(None)
        }
        response => Ok(Some(serde_json::from_slice(&response?.body)?)),
    }
}

/// Shows each system message after `after`, through any outage, until the process ends.
async fn follow(operator: &Operator, mut after: String, mut show: impl FnMut(String)) -> Outcome {
    let mut is_reachable = true;
    loop {
        let fetched = fetch(operator, Some(&after)).await;
        if std::mem::replace(&mut is_reachable, fetched.is_ok()) != fetched.is_ok() {
            show(format!(
                "The system {}.",
                if is_reachable { "is back" } else { "does not answer" }
            ));
        }
        let Ok(fetched) = fetched else {
            tokio::time::sleep(RETRY_PAUSE).await;
            continue;
        };
        // Asking again with a password that has changed would lock its user out.
        let Some(Messages { messages, next }) = fetched else { return Ok(()) };
        for SystemMessage { time, text } in messages {
            show(output::harmless(&format!("{} {text}", time.get(11..19).unwrap_or(&time))));
        }
        after = next;
    }
}

pub fn converse(console: &Console) -> Outcome {
    let operator = &console.operator;
    let (status, start) = process::block_on(async {
        Ok((operator.connect().await?.status().await?, fetch(operator, None).await.ok().flatten()))
    })?;
    let config = Config::builder().completion_type(CompletionType::List);
    let mut editor =
        Editor::<_, DefaultHistory>::with_config(config.max_history_size(MAX_LINES)?.build())?;
    editor.set_helper(Some(Completions(operator.clone())));
    let mut history = History::at(console.history.as_deref());
    for line in history.load() {
        editor.add_history_entry(line)?;
    }
    if let Some(start) = start.filter(|_| !console.no_messages) {
        // A terminal that cannot be redrawn has no printer.
        let (mut printer, operator) = (editor.create_external_printer().ok(), operator.clone());
        let show = move |line: String| match &mut printer {
            Some(printer) => drop(printer.print(line + "\n")),
            None => output::note(line),
        };
        std::thread::spawn(move || process::block_on(follow(&operator, start.next, show)));
    }
    output::note(GREETING);
    let (prompt, mut tally) = (format!("{}> ", status.id.escape_debug()), Tally::default());
    loop {
        let typed = match editor.readline(&prompt) {
            Err(ReadlineError::Interrupted) => continue,
            Err(ReadlineError::Eof) => return tally.outcome(),
            typed => typed?,
        };
        // A paste may hold several lines.
        for line in typed.lines().map(str::trim).filter(|line| !is_comment(line)) {
            if super::is_farewell(line) {
                return tally.outcome();
            } else if History::takes(line) && editor.add_history_entry(line)? {
                history.append(line);
            }
            let reply = process::block_on(async {
                Ok(operator.command(&mut operator.connect().await?, line).await?)
            });
            reply.iter().flat_map(|reply| &reply.text).try_for_each(output::line)?;
            tally.count(reply.inspect_err(Failure::report).is_ok_and(|reply| reply.rc == 0));
        }
    }
}
