//! Message regions.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use downey_config::Name;

use crate::Hub;
use crate::console::call::{Call, Outcome};
use crate::console::mistake::Mistake;
use crate::console::report::{Code, Report};
use crate::console::words::{self, Word, fits};
use crate::queue::Queue;
use crate::scheduler::{Kind, MAX_REGIONS, Seat};
use crate::switches::Stopped;

const NAME_COLUMN: &str = "RegId";
const STILL_STOPPING: &str = "still stopping; try again once /DIS A no longer shows it";

pub fn display(call: &Call) -> Outcome {
    let (hub, mut report) = (&call.hub, Report::new(call, NAME_COLUMN));
    report.line("REGID JOBNAME   TYPE  TRAN/STEP PROGRAM  STATUS           CLASS");
    let seats = hub.seats.all();
    for seat in &seats {
        let running = seat.running();
        let status = match &running {
            Some(queue) if seat.is_leaving() && uses_stopped_database(hub, queue) => "ACTIVE-DBCMD",
            _ if seat.is_closing() => "TERMINATING",
            Some(_) => "ACTIVE",
            None if seat.is_busy() => "ACTIVE",
            None => "WAITING",
        };
        let definition = running.as_ref().map(|queue| &queue.definition);
        let code = definition.map_or("", |definition| definition.code.as_str());
        let program = definition.map_or("", |definition| definition.program.as_str());
        let (id, classes) = (seat.id, seat.classes());
        let (kind, code, program) = match &seat.kind {
            Kind::Message => ("TP", code, program),
            Kind::FastPath(group) => ("FPME", "", group.definition.program.as_str()),
            Kind::Batch(job) => ("BMP", code, job.request.program.as_str()),
        };
        let job = seat.job_name().map_or_else(|| numbered_name(seat), |name| name.to_string());
        let listed: Vec<_> = classes.iter().map(|class| format!("{class:3}")).collect();
        let listed =
            if classes.is_empty() && seat.is_general() { "ALL".into() } else { listed.join(",") };
        let fields = vec![
            ("JobName", job.as_str().into()),
            ("Type", kind.into()),
            ("Trancode", code.into()),
            ("PgmName", program.into()),
            ("LclStat", status.into()),
            ("Classes", classes.into()),
        ];
        report.add(id, fields);
        let line = format!("{id:5} {job:9} {kind:5} {code:9} {program:8} {status:16} {listed}");
        report.line(line.trim_end());
    }
    if !seats.iter().any(|seat| seat.is_general()) {
        report.line("      MSGRGN    TP    NONE");
    }
    if !seats.iter().any(|seat| matches!(seat.kind, Kind::Batch(_))) {
        report.line("      BATCHREG  BMP   NONE");
    }
    if let count @ 1.. = hub.seats.stuck_threads() {
        report.note(format!("Threads that are stuck in programs which were ended: {count}."));
    }
    report.finish()
}

/// The job name that every region answers to, whichever other it has.
fn numbered_name(seat: &Seat) -> String {
    let kind = match seat.kind {
        Kind::Message => "MPP",
        Kind::FastPath(_) => "IFP",
        Kind::Batch(_) => "BMP",
    };
    format!("{kind}{:03}", seat.id)
}

fn has_job_name(seat: &Seat, generic: &str) -> bool {
    fits(generic, &numbered_name(seat))
        || seat.job_name().is_some_and(|name| fits(generic, name.as_str()))
}

/// Whether a command has this region's own number or job name, and not only a range or a pattern.
fn is_singled_out(call: &Call, seat: &Seat) -> bool {
    call.names().iter().any(|word| word.text.parse() == Ok(seat.id))
        || call.lists("JOBNAME", &numbered_name(seat))
}

/// The regions that a command names, by number or by `JOBNAME`.
fn named(call: &Call, numbers: &[Word], report: &mut Report<'_>) -> Vec<Arc<Seat>> {
    let (seats, mut selected) = (call.hub.seats.all(), select(&call.hub, numbers, report));
    for word in call.values("JOBNAME") {
        let before = selected.len();
        selected.extend(seats.iter().filter(|seat| has_job_name(seat, &word.text)).cloned());
        if selected.len() == before {
            report.fail(&word.text, Code::NotFound, "no region has this job name; see /DIS A");
        }
    }
    selected.sort_by_key(|seat| seat.id);
    selected.dedup_by_key(|seat| seat.id);
    selected
}

/// The stored region that `/START REGION` names, if it names one, with its classes.
fn member(call: &Call) -> Result<Option<(Name, Vec<u16>)>, Mistake> {
    let Some(word) = call.names().iter().find(|word| words::regions(&word.text).is_none()) else {
        return Ok(None);
    };
    let mut members = call.hub.settings.console.region_members();
    match members.find(|(name, _)| word.is(name.as_str())) {
        None => Err(Mistake::new(
            word,
            "Expected a region number, or a member of console.region_members.",
        )),
        Some(_) if call.names().len() > 1 || call.has("CLASS") => {
            Err(Mistake::new(word, "A member takes no number and no class."))
        }
        member => Ok(member),
    }
}

fn uses_stopped_database(hub: &Hub, queue: &Queue) -> bool {
    hub.databases.iter().any(|(name, database)| {
        database.switches.get().intersects(Stopped::ACCESS | Stopped::UPDATES)
            && queue.program.uses(*name)
    })
}

/// The regions that `numbers` stand for. A range need not be full, but it must not be empty.
fn select(hub: &Hub, numbers: &[Word], report: &mut Report<'_>) -> Vec<Arc<Seat>> {
    let (seats, mut selected) = (hub.seats.all(), BTreeMap::new());
    for word in numbers {
        let Some(range) = words::regions(&word.text) else { continue };
        let mut found = seats.iter().filter(|seat| range.contains(&seat.id)).peekable();
        match (found.peek(), range.len()) {
            (None, 1) => report.fail(range.start(), Code::NotFound, "not started"),
            (None, _) => report.fail(&word.text, Code::NotFound, "none is started"),
            (Some(_), _) => selected.extend(found.map(|seat| (seat.id, seat.clone()))),
        }
    }
    selected.into_values().collect()
}

pub async fn start(call: &Call) -> Outcome {
    if let Some(all) = call.names().iter().find(|word| word.is("ALL")) {
        return Err(Mistake::new(all, "Say which regions to start, such as 1-8.").into());
    }
    let (hub, mut report) = (&call.hub, Report::new(call, NAME_COLUMN));
    let given_name = call.values("JOBNAME").first().and_then(|word| word.text.parse().ok());
    if let Some(word) = call.values("PGM").first() {
        if !call.names().is_empty() || call.has("CLASS") {
            return Err(Mistake::new(word, "An IFP region takes no number and no class.").into());
        }
        let program = word.text.parse().map_err(|_| "it is not a name".into());
        match program.and_then(|program| hub.start_fast_path_region(program)) {
            Ok(id) => {
                given_name.into_iter().for_each(|name| hub.seats.name(id, name));
                report.add(id, Vec::new());
                report.note(format!("Region {id} is started."));
            }
            Err(problem) => report.fail(&word.text, Code::WrongState, problem),
        }
        return report.finish();
    }
    let seats: BTreeMap<_, _> = hub.seats.all().into_iter().map(|seat| (seat.id, seat)).collect();
    let ranges = call.names().iter().filter_map(|word| words::regions(&word.text));
    let mut ids: BTreeSet<u16> = ranges.flatten().collect();
    if ids.is_empty() {
        match (1..=MAX_REGIONS).find(|id| !seats.contains_key(id)) {
            Some(id) => drop(ids.insert(id)),
            None => report.fail(MAX_REGIONS + 1, Code::WrongState, "every number is in use"),
        }
    }
    let (member_name, classes) = member(call)?.unzip();
    let classes = classes.or_else(|| call.has("CLASS").then(|| call.classes("CLASS")));
    for id in ids {
        match seats.get(&id) {
            Some(seat) if seat.is_closing() => report.fail(id, Code::WrongState, STILL_STOPPING),
            Some(_) if classes.is_some() => {
                report.fail(id, Code::WrongState, "started already; /ASSIGN changes its classes");
            }
            Some(seat) if given_name.is_some() && given_name != seat.job_name() => {
                report.fail(id, Code::WrongState, "started already, under another job name");
            }
            Some(_) => report.add(id, Vec::new()),
            None if hub.coordinators.has_thread(id) => {
                report.fail(id, Code::WrongState, "a coordinator's thread has this number");
            }
            None => {
                tokio::task::consume_budget().await;
                hub.start_region_as(id, classes.clone(), given_name.or(member_name)).await?;
                report.add(id, Vec::new());
                report.note(format!("Region {id} is started."));
            }
        }
    }
    report.finish()
}

pub async fn stop(call: &Call) -> Outcome {
    if call.names().is_empty() && !call.has("JOBNAME") {
        return Err(Mistake::unexpected(&call.parsed.end, "a region number or JOBNAME", &[]).into());
    } else if let Some(word) = call.word("TRAN") {
        let both = Mistake::new(word, "TRAN cannot be combined with CANCEL.");
        return if call.has("CANCEL") { Err(both.into()) } else { dismiss(call).await };
    }
    let (hub, mut report) = (&call.hub, Report::new(call, NAME_COLUMN));
    let mut regions = call.names().to_vec();
    // A coordinator's thread is named singly, and has no gentler end than ABDUMP.
    regions.retain(|word| {
        let number = word.text.parse::<u16>().ok();
        let stopped = number.filter(|&number| hub.coordinators.stop_thread(number));
        stopped.inspect(|number| report.add(number, Vec::new())).is_none()
    });
    for seat in named(call, &regions, &mut report) {
        tokio::task::consume_budget().await;
        if call.has("ABDUMP") {
            let (codes, running) = (call.values("ABDUMP"), seat.running());
            let code = running.as_ref().map_or("", |queue| queue.definition.code.as_str());
            if !seat.is_busy() {
                report.fail(seat.id, Code::WrongState, "it runs no program");
                continue;
            } else if !codes.is_empty() && !codes.iter().any(|word| fits(&word.text, code)) {
                report.fail(seat.id, Code::WrongState, "it runs something else");
                continue;
            }
        }
        let (id, abends) = (seat.id, call.has("ABDUMP") || call.has("CANCEL"));
        if abends {
            seat.doom();
        } else if matches!(seat.kind, Kind::Batch(_)) {
            // A script that recycles the message regions must not cut the night's batch short.
            if !is_singled_out(call, &seat) {
                let why = format!("it is a BMP, and goes on; /STOP REGION {id} ends it");
                report.fail(id, Code::WrongState, why);
                continue;
            }
            report.note(format!("Region {id} is a BMP, and gets XD at its next checkpoint."));
        }
        if !call.has("ABDUMP") || call.has("CANCEL") {
            hub.stop_region(seat.id).await?;
        }
        report.add(seat.id, Vec::new());
    }
    if hub.seats.all().iter().all(|seat| seat.is_closing()) {
        report.note("No region is left, so all input waits. /START REGION starts one.");
    }
    report.finish()
}

pub async fn dismiss(call: &Call) -> Outcome {
    let (codes, mut report) = (call.values("TRAN"), Report::new(call, NAME_COLUMN));
    for seat in named(call, call.names(), &mut report) {
        let named =
            |code: &str| codes.is_empty() || codes.iter().any(|word| fits(&word.text, code));
        match seat.running().map(|queue| queue.definition.code) {
            Some(code) if named(code.as_str()) => {
                seat.dismiss();
                report.add(seat.id, vec![("Trancode", code.as_str().into())]);
                report.note(format!("DFS0569I PSTOP COMPLETE FOR {code} IN REGION {}", seat.id));
            }
            Some(code) => report.fail(seat.id, Code::WrongState, format!("it runs {code}")),
            None => report.fail(seat.id, Code::WrongState, "it runs no program"),
        }
    }
    report.finish()
}

pub async fn assign(call: &Call) -> Outcome {
    let (hub, mut report) = (&call.hub, Report::new(call, NAME_COLUMN));
    report.names_resources_of("REGION");
    for seat in select(hub, call.values("REGION"), &mut report) {
        tokio::task::consume_budget().await;
        if !seat.is_general() {
            report.fail(seat.id, Code::WrongState, "only a message region has classes");
        } else if seat.is_closing() {
            report.fail(seat.id, Code::WrongState, STILL_STOPPING);
        } else {
            hub.start_region(seat.id, Some(call.classes("CLASS"))).await?;
            report.add(seat.id, Vec::new());
        }
    }
    report.finish()
}
