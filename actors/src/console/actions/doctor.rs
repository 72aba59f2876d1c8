//! What is wrong now, and what mends it.
//!
//! Its answer goes around the gate, since a held gate is among the things that it must explain. So
//! it gives names and counts, and never a user's data.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use downey_config::Name;
use downey_config::wording::counted;
use downey_runtime::UnitError;
use downey_wire::http::Role;

use super::inspection::{database_of, read_queue, regions_by_unit, work_of};
use crate::Hub;
use crate::console::call::{Call, Outcome};
use crate::console::csl::rm::{self, Ending};
use crate::console::csl::ways_in::WayIn;
use crate::console::report::{Report, harmless, rc};
use crate::database::Access;
use crate::message::QueueKind;
use crate::msc::STRAYS;
use crate::queue::Queue;
use crate::switches::Stopped;

/// A queue whose oldest message has waited this long is starved.
const STARVED_AFTER: Duration = Duration::from_secs(10);
/// A lock that has kept another waiting for this long is a problem.
const BLOCKED_AFTER: Duration = Duration::from_secs(1);
const LAGGING_AFTER_MS: u64 = 1000;
const DAY_SECONDS: u64 = 24 * 3600;
/// A certificate is a problem from this many days before it expires.
const RENEWAL_DAYS: u64 = 21;
const MOST_SHOWN: usize = 100;

/// What mends a problem.
enum Remedy {
    /// This command.
    Enter(String),
    /// No command, but what this sentence says.
    Advice(String),
}

use Remedy::{Advice, Enter};

/// The problems, by the kind and name of their resource.
#[derive(Default)]
struct Findings(Vec<(&'static str, String, String, Remedy)>);

impl Findings {
    fn add(&mut self, kind: &'static str, name: impl ToString, problem: String, remedy: Remedy) {
        self.0.push((kind, name.to_string(), problem, remedy));
    }
}

/// A command that the other members of a plex must not run.
fn enter_here(hub: &Hub, command: &str) -> Remedy {
    let route = hub.store.plex().map(|_| format!(" ROUTE({})", hub.settings.system.id));
    Enter(format!("{command}{}", route.unwrap_or_default()))
}

pub async fn examine(call: &Call) -> Outcome {
    let (hub, mut found) = (&*call.hub, Findings::default());
    system(hub, &mut found);
    certificates(hub, &mut found).await;
    standby(hub, &mut found);
    if hub.presence.role() == Role::Active {
        locks(hub, &mut found);
        shared_stops(hub, &mut found);
        links(hub, &mut found);
        for queue in hub.queues.values() {
            tokio::task::consume_budget().await;
            transaction(hub, queue, &mut found).await?;
        }
        for member in if call.is_master { hub.failed_members().await? } else { Vec::new() } {
            let advice = "Start it again. To retire it, start it and shut it down.";
            found.add("MEMBER", member.name, "has failed".into(), Advice(advice.into()));
        }
        for (name, entry) in rm::entries(hub).await? {
            if matches!(entry.last, Some((_, Ending::Failed(_)))) {
                let remedy = Enter(format!("QRY SCHEDULE NAME({name})"));
                found.add("SCHEDULE", name, "failed when it last ran".into(), remedy);
            }
        }
    }
    let (mut report, mut text) = (Report::new(call, "Name"), Vec::new());
    let count = found.0.len();
    for (number, (kind, name, problem, remedy)) in found.0.into_iter().enumerate() {
        let (problem, (command, advice)) = match remedy {
            Enter(command) => (harmless(&problem), (Some(command), None)),
            Advice(advice) => (harmless(&problem), (None, Some(advice))),
        };
        if number < MOST_SHOWN {
            text.push(format!("{kind} {name} {problem}."));
            text.extend(command.iter().map(|command| format!("    Enter: {command}")));
            text.extend(advice.iter().map(|advice| format!("    {advice}")));
        }
        let fields = vec![
            ("Type", kind.into()),
            ("Problem", problem.into()),
            ("Command", command.into()),
            ("Advice", advice.into()),
        ];
        report.add(name, fields);
    }
    text.push(match count {
        0 => format!("Nothing is wrong with {}.", hub.settings.system.id),
        1..=MOST_SHOWN => format!("{}.", counted(count as u64, "problem")),
        _ => format!("{count} problems, of which these are the first {MOST_SHOWN}."),
    });
    let rows = report.finish()?.rows;
    Ok(downey_wire::http::CommandReply { rc: if count == 0 { 0 } else { rc::WARNING }, text, rows })
}

fn system(hub: &Hub, found: &mut Findings) {
    let id = hub.settings.system.id;
    let mut add = |problem: String, remedy| found.add("SYSTEM", id, problem, remedy);
    if hub.presence.role() == Role::Starting {
        add("is not active yet".into(), Advice("Its trace says what it waits for.".into()));
    }
    if hub.presence.shutdown().is_some() {
        add("is shutting down".into(), Enter("/DISPLAY SHUTDOWN STATUS".into()));
    }
    if hub.presence.is_drained() {
        add("is drained".into(), enter_here(hub, "/START VGRS"));
    }
    let reserve = hub.settings.console.disk_reserve.as_u64();
    if let Some((free, _)) = hub.env().disk().space(&hub.csl.data).filter(|it| it.0 < reserve) {
        let advice = "Free some space: a full disk stops the system. /CHECKPOINT lets old log go.";
        add(format!("has only {} MiB free on its disk", free >> 20), Advice(advice.into()));
    }
    if hub.store.is_behind() {
        let advice = "Send less, or give the data folder a faster disk.";
        add(
            "holds input back until its log and checkpoints catch up".into(),
            Advice(advice.into()),
        );
    }
    if let count @ 1.. = hub.seats.stuck_threads() {
        let problem = format!("has {} stuck in ended programs", counted(count as u64, "thread"));
        add(problem, Advice("Only a restart of the process frees them.".into()));
    }
    if let Some(prepared) = hub.registry.prepared() {
        let codes = counted(prepared.quiesced.len() as u64, "code");
        let advice = "Enter /MODIFY COMMIT or /MODIFY ABORT. /DISPLAY MODIFY shows the change.";
        add(
            format!("has an online change prepared, which bars input to {codes}"),
            Advice(advice.into()),
        );
    }
    for way in WayIn::ALL.into_iter().filter(|&way| hub.csl.ways_in.is_stopped(way)) {
        add(format!("has {} stopped", way.word()), Enter(format!("/START {}", way.word())));
    }
}

async fn certificates(hub: &Hub, found: &mut Findings) {
    let files = crate::tls::files(&hub.settings.tls);
    if files.identity.is_none() && files.authority.is_none() {
        return;
    }
    let mut add = |problem, advice: &str| {
        found.add("TLS", hub.settings.system.id, problem, Advice(advice.into()));
    };
    match hub.env().off_thread(move || files.expiries()).await {
        Err(error) => add(
            "keeps what it had read before its files became unfit".into(),
            &format!("Mend this: {error}"),
        ),
        Ok(expiries) => {
            for (file, end) in expiries {
                let left = end.duration_since(SystemTime::now()).unwrap_or_default();
                let days = left.as_secs().div_ceil(DAY_SECONDS);
                if days <= RENEWAL_DAYS {
                    let problem = format!(
                        "has {}, which lasts {} more",
                        file.display(),
                        counted(days, "day")
                    );
                    add(problem, "Replace the file with a renewed one. No restart is needed.");
                }
            }
        }
    }
}

fn standby(hub: &Hub, found: &mut Findings) {
    let Some(standby) = hub.presence.standby().filter(|standby| !standby.is_retired()) else {
        return;
    };
    let (status, view) = (hub.presence.status(), standby.view());
    let mut add = |problem: String, advice: &str| {
        let advice = Advice(format!("{advice} /DISPLAY HSB says more."));
        found.add("STANDBY", hub.settings.system.id, problem, advice);
    };
    let is_paired = !hub.settings.xrf.witness.is_empty() && status.role != Role::Starting;
    if is_paired && !status.protected && status.role != Role::Tracker {
        add("has no alternate that could take over".into(), "Start both systems of the pair.");
    }
    if status.role == Role::Tracker && status.lag.is_none() {
        add("has no link to the active site".into(), "Check rsr.active and the network.");
    }
    for (partner, lag) in [("partner", status.lag), ("tracker", status.tracker_lag)] {
        if let Some(lag) = lag.filter(|lag| lag.milliseconds >= LAGGING_AFTER_MS) {
            let (seconds, records) = (lag.milliseconds / 1000, counted(lag.records, "record"));
            let problem = format!("and its {partner} are {seconds} s and {records} apart");
            add(problem, "Check the follower's disk, and the network.");
        }
    }
    if !view.missing_programs.is_empty() {
        let problem = format!("has a follower that lacks {}", view.missing_programs.join(", "));
        add(problem, "Run the same binary on both.");
    }
    if let Some(trouble) = &view.trouble {
        add(format!("reports: {}", trouble.trim_end_matches('.')), "Mend that.");
    }
}

/// Names the holders at the head of each line of waiters.
fn locks(hub: &Hub, found: &mut Findings) {
    let mut waits = hub.store.survey_locks();
    waits.retain(|lock| lock.held == 0);
    let mut heads = BTreeMap::new();
    for wait in waits.iter().filter(|wait| wait.waited >= BLOCKED_AFTER) {
        for head in wait.blockers.iter().filter(|unit| waits.iter().all(|it| it.unit != **unit)) {
            let (count, longest, _) = heads.entry(*head).or_insert((0, wait.waited, &wait.key));
            (*count, *longest) = (*count + 1, wait.waited.max(*longest));
        }
    }
    let regions = regions_by_unit(hub);
    for (unit, (count, longest, key)) in heads {
        let place = database_of(hub, key).map(|name| format!(" in {name}")).unwrap_or_default();
        let (waiters, seconds) = (counted(count, "region"), longest.as_secs());
        let problem = format!("holds a lock{place} that has held up {waiters} for {seconds} s");
        match regions.get(&unit) {
            Some(seat) => {
                let remedy = enter_here(hub, &format!("/STOP REGION {} ABDUMP", seat.id));
                found.add(
                    "REGION",
                    seat.id,
                    format!("runs {} and {problem}", work_of(seat)),
                    remedy,
                );
            }
            None => found.add("SYSTEM", hub.settings.system.id, problem, Enter("QRY LOCK".into())),
        }
    }
}

/// The commands that undo the stops of a resource, each with the state that it ends.
fn undoing(kind: &str, name: impl ToString, stops: Stopped) -> Vec<(&'static str, Remedy)> {
    // Only the end of a change of definitions clears these.
    let (name, stops) = (name.to_string(), stops.difference(Stopped::QUIESCED | Stopped::CHANGING));
    let states = [
        (!stops.difference(Stopped::LOCKED).is_empty(), "stopped", "/START"),
        (stops.contains(Stopped::LOCKED), "locked", "/UNLOCK"),
    ];
    let states = states.into_iter().filter(|(holds, ..)| *holds);
    states.map(|(_, state, verb)| (state, Enter(format!("{verb} {kind} {name}")))).collect()
}

/// What holds up several codes at once.
fn shared_stops(hub: &Hub, found: &mut Findings) {
    for (name, database) in hub.databases.iter() {
        let how = if database.access() == Access::Unavailable { "" } else { " for updates" };
        for (state, remedy) in undoing("DB", name, database.switches.get()) {
            found.add("DB", name, format!("is {state}{how}"), remedy);
        }
    }
    let mut waiting: BTreeMap<Name, u64> = BTreeMap::new();
    for queue in hub.queues.values().filter(|queue| !queue.is_remote()) {
        *waiting.entry(queue.definition.program).or_default() += queue.waiting();
    }
    for (name, program) in hub.programs.iter() {
        let count = waiting.get(name).copied();
        let with = format!("with {} waiting", counted(count.unwrap_or(0), "message"));
        for (state, remedy) in undoing("PGM", name, program.switches.get()) {
            found.add("PGM", name, format!("is {state}, {with}"), remedy);
        }
        let (problem, advice) = if program.definition.batch || count.is_none() {
            continue;
        } else if !*program.installed {
            ("is missing", "Build it with downey build, or serve with a binary that has it.")
        } else if program.psb.is_none() {
            ("has no PSB", "Add one to defs/, and enter /MODIFY PREPARE ACBLIB and /MODIFY COMMIT.")
        } else {
            continue;
        };
        found.add("PGM", name, format!("{problem}, {with}"), Advice(advice.into()));
    }
    for (class, switches) in hub.classes.iter() {
        for (state, remedy) in undoing("CLASS", class, switches.get()) {
            found.add("CLASS", class, format!("is {state}"), remedy);
        }
    }
    for code in hub.fast_path.routes.keys().filter(|it| hub.csl.ways_in.is_route_stopped(**it)) {
        found.add("RTCODE", code, "is stopped".into(), Enter(format!("/START RTCODE {code}")));
    }
    for lterm in hub.lterms.by_name().values().filter(|lterm| !lterm.stops().is_empty()) {
        let problem = format!("is stopped, with {} waiting", counted(lterm.depth(), "message"));
        for (_, remedy) in undoing("LTERM", lterm.name, lterm.stops()) {
            found.add("LTERM", lterm.name, problem.clone(), remedy);
        }
    }
}

/// What keeps messages from other systems.
fn links(hub: &Hub, found: &mut Findings) {
    let layout = hub.msc.layout();
    for (&name, link) in layout.links.iter().filter(|(_, link)| !link.is_active()) {
        if link.is_with_another_member(hub) {
            continue;
        }
        let waiting = layout.paths_on(name).map(|path| hub.waiting_for(&layout, path)).sum();
        let (number, waiting) = (layout.network.links[&name].number, counted(waiting, "message"));
        let (state, remedy) = match link.is_stopped() {
            true => ("stopped", Enter(format!("/RSTART LINK {number}"))),
            false => ("down", Advice(format!("/DISPLAY LINK {number} says why."))),
        };
        found.add("LINK", number, format!("is {state}, with {waiting} waiting"), remedy);
    }
    for path in layout.paths.values().filter(|path| path.link.is_none()) {
        let (name, waiting) = (path.name, counted(hub.waiting_for(&layout, path), "message"));
        let advice = Advice(format!("Give it one with /MSASSIGN MSNAME {name} TO LINK."));
        found.add("MSNAME", name, format!("has no link, with {waiting} waiting"), advice);
    }
    report_dead_letters(STRAYS, hub.strays(), found);
}

fn report_dead_letters(code: Name, count: u64, found: &mut Findings) {
    if count > 0 {
        let problem = format!("has {}; QRY DEADLETTER says why", counted(count, "dead letter"));
        let remedy = Enter(format!("UPD DEADLETTER NAME({code}) OPTION(REQUEUE)"));
        found.add("TRAN", code, problem, remedy);
    }
}

async fn transaction(hub: &Hub, queue: &Queue, found: &mut Findings) -> Result<(), UnitError> {
    let (code, waiting) = (queue.definition.code, queue.waiting());
    let with = || format!("with {} waiting", counted(waiting, "message"));
    for (state, remedy) in undoing("TRAN", code, queue.switches.get()) {
        found.add("TRAN", code, format!("is {state}, {}", with()), remedy);
    }
    report_dead_letters(code, queue.dead_letters(), found);
    let mut add = |problem: String, remedy| found.add("TRAN", code, problem, remedy);
    if let count @ 1.. = queue.suspended() {
        let stopped = hub.databases.iter().find(|(name, database)| {
            !database.switches.get().is_empty() && queue.program.uses(**name)
        });
        let remedy = stopped.and_then(|(name, it)| undoing("DB", name, it.switches.get()).pop());
        let remedy = remedy.map_or_else(|| Enter(format!("/START TRAN {code}")), |it| it.1);
        add(format!("has {}", counted(count, "suspended message")), remedy);
    }
    if waiting == 0 {
        return Ok(());
    }
    if waiting >= hub.settings.limits.queue_depth - hub.settings.limits.queue_depth / 10 {
        let advice = Advice("Input is refused at limits.queue_depth. Let the queue drain.".into());
        add(format!("is nearly full, {}", with()), advice);
    }
    if queue.is_started()
        && !queue.is_remote()
        && let Some((why, remedy)) = starvation(hub, queue).await?
    {
        add(format!("is starved, {}: {why}", with()), remedy);
    }
    Ok(())
}

/// Why the messages of a code that is not stopped do not run, if they do not.
async fn starvation(hub: &Hub, queue: &Queue) -> Result<Option<(String, Remedy)>, UnitError> {
    let downey_config::Transaction { code, program, class, .. } = *queue.definition;
    let another_region = || enter_here(hub, &format!("/START REGION CLASS {class}"));
    let serves = |classes: Vec<u16>| classes.is_empty() || classes.contains(&class);
    let is_served = || hub.seats.all().iter().any(|it| it.is_general() && serves(it.classes()));
    if queue.program.definition.batch {
        let advice =
            Advice(format!("Start {program} with downey run, and name {code} as its input."));
        return Ok((queue.regions() == 0).then(|| ("only a batch job takes them".into(), advice)));
    } else if !queue.program.is_whole() {
        return Ok(None);
    } else if !is_served() {
        return Ok(Some((format!("no region serves class {class}"), another_region())));
    } else if queue.priority() == 0 {
        return Ok(Some((
            "its priority is 0".into(),
            Enter(format!("/ASSIGN NPRI 1 TRAN {code}")),
        )));
    }
    let mut arrived = None;
    read_queue(hub, QueueKind::Input.of(code), None, |_, message| {
        arrived = Some(message.arrived);
        false
    })
    .await?;
    let age = arrived.map(|arrived| hub.env().now().since(arrived));
    Ok(age.filter(|age| *age >= STARVED_AFTER).map(|age| {
        let waited = format!("the oldest came {} s ago", age.as_secs());
        match queue.regions() {
            0 => (format!("{waited}, and it gets no region"), another_region()),
            count => {
                let why = format!("{waited}, although it has {}", counted(count.into(), "region"));
                (why, Advice("Look for a slow program with /DISPLAY ACTIVE and QRY LOCK.".into()))
            }
        }
    }))
}
