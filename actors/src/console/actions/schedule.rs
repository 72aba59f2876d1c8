//! Time-controlled operations: commands and input that are entered at set times.

use std::collections::BTreeMap;

use downey_config::Name;
use downey_runtime::Timestamp;
use jiff::tz::TimeZone;

use crate::console::call::{Call, Outcome, Trouble};
use crate::console::csl::authority;
use crate::console::csl::rm::{self, Ending, Entry, MAX_ENTRIES};
use crate::console::csl::timetable::{self, DAYS, EVERY_DAY, Repeat};
use crate::console::grammar::Kind::{Generic, Name as OneName, Topic, Word};
use crate::console::grammar::Takes::{One, Several, Text};
use crate::console::grammar::{Clause, Command};
use crate::console::mistake::Mistake;
use crate::console::parse;
use crate::console::report::{Code, Report, harmless, time_cell};

const NAME_COLUMN: &str = "Name";
const NAMES: Clause = Clause::required("NAME", Several(Generic));

pub const COMMANDS: &[Command] = &[
    Command::changes("CREATE SCHEDULE", |call| Box::pin(create(call)))
        .with(&[
            Clause::required("NAME", One(OneName)),
            Clause::required("CMD|INPUT", Text),
            Clause::required("AT|AFTER|EVERY", One(Topic)),
            Clause::optional("DAYS", Several(Word(DAYS))),
            Clause::optional("ZONE", One(Topic)),
            Clause::optional("MISSED", One(Word(&["RUN", "SKIP"]))),
        ])
        .about(
            "Has a command or a transaction entered at set times. AT takes a time of day, or one \
             RFC 3339 time; AFTER and EVERY take a span such as 90S, 5M, 2H or 1D.",
        )
        .example("CRE SCHEDULE NAME(NIGHTLY) AT(02:30) CMD(/CHE)"),
    Command::reads("QUERY SCHEDULE", |call| Box::pin(query(call)))
        .with(&[Clause::optional("NAME", Several(Generic))])
        .about("Lists the schedule, with each entry's next time and last outcome.")
        .example("QRY SCHEDULE"),
    Command::changes("UPDATE SCHEDULE", |call| Box::pin(update(call)))
        .with(&[NAMES, Clause::required("START|STOP", One(Word(&["SCHD"])))])
        .about("Pauses entries, or resumes them. START also forgets a failure.")
        .example("UPD SCHEDULE NAME(NIGHTLY) STOP(SCHD)"),
    Command::changes("DELETE SCHEDULE", |call| Box::pin(delete(call)))
        .with(&[NAMES])
        .about("Removes entries.")
        .example("DEL SCHEDULE NAME(NIGHTLY)"),
];

async fn entries(call: &Call) -> Result<BTreeMap<Name, Entry>, Trouble> {
    Ok(rm::entries(&call.hub).await?.into_iter().collect())
}

/// How the entry repeats, and its first time.
fn timing(call: &Call, now: Timestamp) -> Result<(Repeat, Option<Timestamp>), Mistake> {
    let first = |keyword| call.values(keyword).first();
    let time = first("AT").and_then(|word| timetable::time_of_day(&word.text));
    if let Some(time) = time {
        let listed = DAYS.iter().enumerate().filter(|(_, day)| call.lists("DAYS", day));
        let days = if call.has("DAYS") { listed.map(|(bit, _)| 1 << bit).sum() } else { EVERY_DAY };
        let zone = first("ZONE").map(|word| {
            let zone = TimeZone::get(&word.text).ok();
            zone.and_then(|zone| zone.iana_name().map(String::from)).ok_or_else(|| {
                Mistake::new(word, "Expected a time zone of this machine, such as Europe/Paris.")
            })
        });
        let zone = zone.transpose()?.unwrap_or_else(|| "UTC".into());
        let (hour, minute, second) = (time.hour(), time.minute(), time.second());
        let repeat = Repeat::Daily { hour, minute, second, days, zone };
        let next = repeat.next(now, now);
        return Ok((repeat, next));
    } else if let Some(word) = call.word("DAYS").or(call.word("ZONE")) {
        return Err(Mistake::new(word, "This goes only with a time of day, such as AT(02:30)."));
    } else if let Some(word) = first("AT") {
        let expected = "Expected a time of day such as 02:30, or a time such as 2031-01-15T02:30Z.";
        return match timetable::moment(&word.text) {
            Some(moment) if moment > now => Ok((Repeat::Never, Some(moment))),
            Some(_) => Err(Mistake::new(word, "This time has passed.")),
            None => Err(Mistake::new(word, expected)),
        };
    }
    let word = first("AFTER").or(first("EVERY")).unwrap_or(&call.parsed.end);
    let expected = || Mistake::new(word, "Expected a span such as 90S, 5M, 2H or 1D.");
    let span = timetable::span(&word.text).ok_or_else(expected)?;
    let every = Repeat::Every { seconds: span.as_secs() };
    Ok((if call.has("EVERY") { every } else { Repeat::Never }, Some(now.plus(span))))
}

/// The entry's text, which must be fit to enter now.
fn checked_text(call: &Call) -> Result<String, Mistake> {
    if let Some(word) = call.values("CMD").first() {
        let parsed = parse::parse(&word.text).map_err(|mistake| mistake.within(word))?;
        // Otherwise the schedule would be a way around its maker's authority.
        if parsed.command.is_of_security() || crate::console::redacted(&word.text).is_some() {
            return Err(Mistake::new(word, "The schedule takes no command of security."));
        }
        authority::check(&call.hub, &call.issuer, (parsed.command, Some(&parsed)), &word.text)
            .map_err(|(_, why)| Mistake::new(word, format!("You may not enter this: {why}")))?;
        return Ok(word.text.clone());
    }
    let word = call.values("INPUT").first().unwrap_or(&call.parsed.end);
    let code = word.text.split_whitespace().next().unwrap_or_default();
    match code.parse().ok().and_then(|code| call.hub.queues.get(&code)) {
        Some(queue) if queue.definition.spa_bytes.is_none() => Ok(word.text.clone()),
        Some(_) => Err(Mistake::new(word, "A conversational transaction needs a terminal.")),
        None => Err(Mistake::new(word, "Expected a transaction code first. QRY TRAN lists them.")),
    }
}

async fn create(call: &Call) -> Outcome {
    let (hub, mut report) = (&call.hub, Report::new(call, NAME_COLUMN));
    let (repeat, next) = timing(call, hub.env().now())?;
    let entry = Entry {
        text: checked_text(call)?,
        is_command: call.has("CMD"),
        user: call.issuer.user.clone(),
        repeat,
        next,
        skips_missed: call.lists("MISSED", "SKIP"),
        is_stopped: false,
        runs: 0,
        last: None,
    };
    let existing = entries(call).await?;
    for name in call.names().iter().filter_map(|word| word.text.parse::<Name>().ok()) {
        if existing.contains_key(&name) {
            report.fail(name, Code::Exists, "exists already; DEL SCHEDULE removes it");
        } else if existing.len() >= MAX_ENTRIES {
            let why = format!("the schedule has {MAX_ENTRIES} entries; DEL SCHEDULE removes some");
            report.fail(name, Code::WrongState, why);
        } else {
            rm::edit(hub, name, |_| Some(entry.clone())).await?;
            report.add(name, vec![("Next", time_cell(next))]);
        }
    }
    report.finish()
}

async fn query(call: &Call) -> Outcome {
    let mut report = Report::new(call, NAME_COLUMN);
    report.leave_out_of_table(&["User", "Failure"]);
    for (name, entry) in call.select(&entries(call).await?, &mut report) {
        let (outcome, failure) = match entry.last.as_ref().map(|(_, ending)| ending) {
            None => ("", None),
            Some(Ending::Running) => ("RUNNING", None),
            Some(Ending::Done) => ("DONE", None),
            Some(Ending::Skipped) => ("SKIPPED", None),
            Some(Ending::Failed(why)) => ("FAILED", Some(harmless(why))),
        };
        let fields = vec![
            ("When", entry.repeat.to_string().into()),
            ("Next", time_cell(entry.next.filter(|_| !entry.is_stopped))),
            ("Runs", entry.runs.into()),
            ("Last", time_cell(entry.last.as_ref().map(|(time, _)| *time))),
            ("Outcome", outcome.into()),
            ("LclStat", if entry.is_stopped { "STOSCHD" } else { "" }.into()),
            ("Type", if entry.is_command { "CMD" } else { "INPUT" }.into()),
            ("Text", harmless(&entry.text).into()),
            ("User", entry.user.as_deref().map(harmless).into()),
            ("Failure", failure.clone().into()),
        ];
        report.add(name, fields);
        failure.into_iter().for_each(|why| report.line(format!("{name}: {why}")));
    }
    report.finish()
}

async fn update(call: &Call) -> Outcome {
    let (hub, mut report) = (&call.hub, Report::new(call, NAME_COLUMN));
    let (is_stopped, now) = (call.has("STOP"), hub.env().now());
    let switch = |mut entry: Entry| {
        if !is_stopped {
            entry.last.take_if(|(_, ending)| matches!(ending, Ending::Failed(_)));
            // What a pause has held back of a repeating entry is not made up for.
            if let Some(due) = entry.next.filter(|due| entry.is_stopped && *due <= now) {
                entry.next = entry.repeat.next(due, now).or(entry.next);
            }
        }
        Entry { is_stopped, ..entry }
    };
    for name in call.select(&entries(call).await?, &mut report).into_keys() {
        rm::edit(hub, name, |entry| entry.map(switch)).await?;
        report.add(name, Vec::new());
    }
    report.finish()
}

async fn delete(call: &Call) -> Outcome {
    let mut report = Report::new(call, NAME_COLUMN);
    for name in call.select(&entries(call).await?, &mut report).into_keys() {
        rm::edit(&call.hub, name, |_| None).await?;
        report.add(name, Vec::new());
    }
    report.finish()
}
