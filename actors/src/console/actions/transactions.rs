//! Transaction codes and their queues.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::definitions::{self, Extras, and_extras};
use super::{Change, Column, Status, fields, show_words, states, status_words, stop_of, words_for};
use crate::Hub;
use crate::console::call::{Call, Outcome, select};
use crate::console::mistake::Mistake;
use crate::console::report::{Code, Report};
use crate::queue::Queue;
use crate::switches::{Resource, Stopped};

const NAME_COLUMN: &str = "Trancode";
/// How IMS shows a limit that is not set.
const UNLIMITED: u16 = u16::MAX;

const BOTH: Stopped = Stopped::INPUT.union(Stopped::SCHEDULING);
const HELD: Stopped = Stopped::SCHEDULING.union(Stopped::UNAVAILABLE_DATA);
pub const START: Change = Change { set: Stopped::empty(), clear: BOTH.union(HELD), release: true };
pub const STOP: Change = Change::new(BOTH, Stopped::empty());
pub const PSTOP: Change = Change::new(Stopped::SCHEDULING, Stopped::INPUT);
pub const PURGE: Change = Change::new(Stopped::INPUT, HELD);

const COLUMNS: [Column<Queue>; 17] = [
    Column("PGM", "LPSBName", |_, queue| queue.definition.program.as_str().into()),
    Column("CLASS", "LCls", |_, queue| queue.definition.class.into()),
    Column("QCNT", "LQCnt", |_, queue| queue.waiting().into()),
    Column("LCT", "LLCT", |_, queue| queue.definition.limit_count.into()),
    Column("PLCT", "LPLCT", |_, queue| {
        queue.definition.processing_limit.unwrap_or(UNLIMITED).into()
    }),
    Column("PLCTTIME", "LPLCTTime", |_, queue| {
        let (limit, unit) =
            (queue.definition.time_limit_seconds, if queue.is_exclusive() { 1 } else { 100 });
        limit.map_or(u32::from(UNLIMITED) * 100, |limit| u32::from(limit) * unit).into()
    }),
    Column("CPRI", "LCPRI", |_, queue| queue.priority().into()),
    Column("NPRI", "LNPRI", |_, queue| queue.definition.normal_priority.into()),
    Column("LPRI", "LLPRI", |_, queue| queue.definition.limit_priority.into()),
    Column("SEGSZ", "LSegSz", |_, queue| queue.definition.max_output_segment_bytes.into()),
    Column("SEGNO", "LSegNo", |_, queue| queue.definition.max_output_segments.into()),
    Column("PARLIM", "LParLim", |_, queue| {
        queue.definition.parallel_limit.unwrap_or(UNLIMITED).into()
    }),
    Column("RGC", "RegCnt", |_, queue| queue.regions().into()),
    Column("MAXRGN", "LMaxRgn", |_, queue| queue.definition.max_regions.into()),
    Column("SUSPEND", "LSuspCnt", |_, queue| queue.suspended().into()),
    Column("DEADLETTER", "LDeadCnt", |_, queue| queue.dead_letters().into()),
    Column("STATUS", "LclStat", |hub, queue| states(hub, &STATUSES, queue).join(",").into()),
];

const STATUSES: [Status<Queue>; 13] = [
    Status("STOQ", |_, queue| queue.switches.get().contains(Stopped::INPUT)),
    Status("STOSCHD", |_, queue| queue.switches.get().contains(Stopped::SCHEDULING)),
    Status("USTO", |_, queue| queue.switches.get().contains(Stopped::UNAVAILABLE_DATA)),
    Status("SUSPEND", |_, queue| queue.suspended() > 0),
    Status("LCK", |_, queue| queue.switches.get().contains(Stopped::LOCKED)),
    Status("CONV", |_, queue| queue.definition.spa_bytes.is_some()),
    Status("RESP", |_, queue| queue.definition.response_mode),
    Status("BAL", |_, queue| queue.definition.parallel_limit.is_some()),
    Status("NOTINIT", |_, queue| !queue.program.is_whole() && !queue.is_remote()),
    Status("QSTOP", |_, queue| queue.switches.get().contains(Stopped::QUIESCED)),
    Status("FPE", |_, queue| queue.is_exclusive()),
    Status("FPP", |_, queue| !queue.is_exclusive() && queue.definition.fast_path.is_some()),
    Status("RMT", |_, queue| queue.is_remote()),
];

pub const SHOW_WORDS: [&str; COLUMNS.len() + 2] = and_extras(show_words(&COLUMNS));
pub const STATUS_WORDS: [&str; STATUSES.len()] = status_words(&STATUSES);
pub const COMPARISONS: &[&str] = &["LT", "LE", "EQ", "NE", "GE", "GT"];

/// What is amiss with a code, in the words of `/DISPLAY`.
pub(super) fn conditions(queue: &Queue) -> Vec<&'static str> {
    let stopped = queue.switches.get();
    words_for([
        (stopped & BOTH == BOTH, "STOP"),
        (stopped & BOTH == Stopped::SCHEDULING, "PSTOP"),
        (stopped & BOTH == Stopped::INPUT, "PURGE"),
        (stopped.contains(Stopped::LOCKED), "LOCK"),
        (stopped.contains(Stopped::UNAVAILABLE_DATA), "USTOP"),
        (queue.suspended() > 0, "SPND"),
        (stopped.contains(Stopped::QUIESCED), "QSTOP"),
        (!queue.program.is_whole() && !queue.is_remote(), "NOTINIT"),
    ])
}

pub fn display(call: &Call) -> Outcome {
    let mut report = Report::new(call, NAME_COLUMN);
    report.line("TRAN     CLS    ENQCT      QCT   LCT  PLCT CP NP LP SEGSZ SEGNO PARLM  RC");
    for (code, queue) in call.select(&call.hub.queues, &mut report) {
        report.add(code, fields(call, &COLUMNS, queue));
        let (definition, waiting, regions) = (&queue.definition, queue.waiting(), queue.regions());
        let ended = queue.counters.processed() + queue.counters.abends.load(Relaxed);
        report.line(format!(
            "{code:8} {:>3} {:8} {waiting:8} {:5} {:5} {:2} {:2} {:2} {:5} {:5} {:>5} {regions:3}",
            if queue.is_remote() { "RMT".into() } else { definition.class.to_string() },
            ended + queue.suspended() + waiting,
            definition.limit_count,
            definition.processing_limit.unwrap_or(UNLIMITED),
            queue.priority(),
            definition.normal_priority,
            definition.limit_priority,
            definition.max_output_segment_bytes,
            definition.max_output_segments,
            definition.parallel_limit.map_or("NONE".into(), |limit| limit.to_string()),
        ));
        report.line(format!("    PSBNAME: {}", definition.program));
        let mut status: Vec<String> = conditions(queue).into_iter().map(String::from).collect();
        status.extend(definition.parallel_limit.map(|_| format!("BAL({regions})")));
        if !status.is_empty() {
            report.line(format!("    STATUS: {}", status.join(",")));
        }
    }
    report.finish()
}

pub fn display_queues(call: &Call) -> Outcome {
    if call.has("BALGRP") {
        return match ["TRAN", "CLASS", "PRIORITY"].iter().find_map(|filter| call.word(filter)) {
            Some(word) => Err(Mistake::new(word, "This cannot be combined with BALGRP.").into()),
            None => super::routing_codes::display_groups(call),
        };
    }
    let classes = call.classes("CLASS");
    let mut report = Report::new(call, NAME_COLUMN);
    report.line("CLS PTY   MSG CT TRAN     PSBNAME");
    for (code, queue) in select(call.values("TRAN"), &call.hub.queues, &mut report) {
        let (definition, waiting) = (&queue.definition, queue.waiting());
        if waiting > 0
            && (classes.is_empty() || classes.contains(&definition.class))
            && call.lets_pass("PRIORITY", &[&queue.priority().to_string()])
        {
            report.add(code, fields(call, &COLUMNS, queue));
            let (class, priority, program) =
                (definition.class, queue.priority(), definition.program);
            report.line(format!("{class:3} {priority:3} {waiting:8} {code:8} {program}"));
        }
    }
    report.finish()
}

pub fn query(call: &Call) -> Outcome {
    let (mut report, extras) = (Report::new(call, NAME_COLUMN), Extras::new(call));
    for queue in selected(call, &mut report) {
        if passes_count(call, queue.waiting())
            && call.lets_pass("STATUS", &states(&call.hub, &STATUSES, queue))
        {
            extras.add(&mut report, queue.definition.code, fields(call, &COLUMNS, queue));
        }
    }
    report.finish()
}

fn passes_count(call: &Call, waiting: u64) -> bool {
    let [comparison, bound] = call.values("QCNT") else { return true };
    let order = waiting.cmp(&bound.text.parse().unwrap_or_default());
    match comparison.text.as_str() {
        "LT" => order.is_lt(),
        "LE" => order.is_le(),
        "EQ" => order.is_eq(),
        "NE" => order.is_ne(),
        "GE" => order.is_ge(),
        _ => order.is_gt(),
    }
}

/// The codes that the command names, if they are in the classes that it names.
fn selected<'c>(call: &'c Call, report: &mut Report<'_>) -> Vec<&'c Arc<Queue>> {
    let classes = call.classes("CLASS");
    let named = call.select(&call.hub.queues, report).into_values();
    named.filter(|queue| classes.is_empty() || classes.contains(&queue.definition.class)).collect()
}

pub async fn update(call: &Call) -> Outcome {
    if definitions::sets_attributes(call) {
        return definitions::update(call).await;
    }
    let started = |word: &str| if word == "SCHD" { HELD } else { stop_of(word) };
    change(call, Change::of_update(call, started)?).await
}

pub async fn change(call: &Call, change: Change) -> Outcome {
    let (hub, mut report) = (&call.hub, Report::new(call, NAME_COLUMN));
    for queue in selected(call, &mut report) {
        let code = queue.definition.code;
        if matches!(call.command().verb(), "/LOCK" | "/UNLOCK")
            && let Err(refusal) = hub.authorise_destination(&call.principal(), code)
        {
            report.fail(code, Code::WrongState, refusal.to_string());
            continue;
        }
        // Fast Path has no queue to hold a waiting sender's input, so these would act as /STOP.
        if matches!(call.command().verb(), "/PSTOP" | "/LOCK") && queue.is_exclusive() {
            if !call.lists("TRAN", code.as_str()) {
                report.note(format!("{code} is left as it is: it is exclusive to Fast Path."));
                continue;
            }
            report
                .note(format!("{code} is exclusive to Fast Path: a sender that waits is refused."));
        }
        change.apply(hub, Resource::Transaction(code)).await?;
        super::traces::update(call, code, false);
        if change.release && queue.suspended() > 0 {
            hub.release_suspended(queue).await?;
        }
        report.add(code, Vec::new());
        if change.clear.intersects(Stopped::BLOCKS_SCHEDULING) {
            note_obstacle(hub, queue, &mut report);
        }
    }
    report.finish()
}

/// Tells an operator who expects a code to run what still keeps it from that, if anything does.
pub(super) fn note_obstacle(hub: &Hub, queue: &Queue, report: &mut Report<'_>) {
    let downey_config::Transaction { code, program, class, .. } = *queue.definition;
    let (own, programs) = (queue.switches.get(), queue.program.switches.get());
    let serves = |classes: Vec<u16>| classes.is_empty() || classes.contains(&class);
    let obstacle = if own.contains(Stopped::LOCKED) {
        format!("it is locked. Enter /UNLOCK TRAN {code}")
    } else if own.intersects(HELD) {
        format!("it is stopped. Enter /START TRAN {code}")
    } else if queue.is_remote() {
        return;
    } else if programs.contains(Stopped::LOCKED) {
        format!("its program is locked. Enter /UNLOCK PGM {program}")
    } else if programs.contains(Stopped::SCHEDULING) {
        format!("its program is stopped. Enter /START PGM {program}")
    } else if hub.classes.get(&class).is_some_and(|class| !class.get().is_empty()) {
        format!("its class is stopped. Enter /START CLASS {class}")
    } else if queue.program.definition.batch {
        return;
    } else if !*queue.program.installed {
        format!("this binary lacks its program, {program}")
    } else if queue.program.psb.is_none() {
        format!("its program, {program}, has no PSB. Add that to defs/, and enter /MODIFY")
    } else if !hub.seats.all().iter().any(|seat| serves(seat.classes())) {
        format!("no region serves its class. Enter /START REGION CLASS {class}")
    } else {
        return;
    };
    report.note(format!("{code} does not run yet: {obstacle}."));
}

pub async fn dequeue(call: &Call) -> Outcome {
    let mut report = Report::new(call, NAME_COLUMN);
    for (code, queue) in call.select(&call.hub.queues, &mut report) {
        if !queue.switches.get().contains(BOTH) {
            report.fail(
                code,
                Code::WrongState,
                format!("not stopped; enter /STOP TRAN {code} first"),
            );
            continue;
        }
        let most = if call.has("PURGE1") || call.lists("OPTION", "DEQ1") { 1 } else { u64::MAX };
        let count = call.hub.discard_waiting(queue, most).await?;
        report.add(code, vec![("Count", count.into())]);
        report.note(format!("{code}: {count} discarded, {} waiting.", queue.waiting()));
    }
    report.finish()
}

pub async fn release_all(call: &Call) -> Outcome {
    let mut report = Report::new(call, NAME_COLUMN);
    for (code, queue) in call.hub.queues.iter().filter(|(_, queue)| queue.suspended() > 0) {
        let count = call.hub.release_suspended(queue).await?;
        report.add(code, vec![("Count", count.into())]);
        report.note(format!("{code}: {count} returned to the queue."));
    }
    report.finish()
}
