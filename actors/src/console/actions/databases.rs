//! Databases. A command that names a partition or an area acts on that alone.

use std::sync::Arc;
use std::time::Duration;

use downey_config::{Name, Organisation};
use downey_dli::{Parts, Stops};
use tokio::time::{Instant, sleep, timeout, timeout_at};

use super::areas::AREA_COLUMN;
use super::definitions::{self, Extras, and_extras};
use super::{Change, Column, Status, fields, show_words, states, status_words, words_for};
use crate::console::call::{Call, Outcome, Trouble, select};
use crate::console::grammar::Kind::{Generic, Word, WordOrAll};
use crate::console::grammar::Takes::{Any, One, Several};
use crate::console::grammar::{Clause, Command};
use crate::console::mistake::Mistake;
use crate::console::report::{Code, Fields, Report};
use crate::console::words;
use crate::database::{Database, Intent};
use crate::scheduler::{Job, Kind, Seat};
use crate::switches::{Resource, Stopped};
use crate::{Hub, groups};

pub(super) const NAME_COLUMN: &str = "DBName";
/// How long a command waits for a database's users, before it leaves that to an actor of its own.
const PATIENCE: Duration = Duration::from_secs(2);
/// The return code in the DFS0488I of a command that a batch job has kept from its database.
const IN_USE_BY_JOB: u8 = 8;
const POLL: Duration = Duration::from_millis(5);
/// How long a quiesce waits for updates to commit, unless it says, and the longest that it may say.
const QUIESCE_SECONDS: u64 = 5;
const MAX_QUIESCE_SECONDS: u64 = 999;

const EXCLUDING: Stopped = Stopped::ACCESS.union(Stopped::UPDATES);
pub(super) const STARTABLE: Stopped = EXCLUDING.union(Stopped::SCHEDULING);
pub const START: Change = Change::new(Stopped::empty(), STARTABLE);
pub const DUMP: Change = Change::new(Stopped::UPDATES, Stopped::empty());
pub const CLOSE: Change = Change::new(Stopped::ACCESS, Stopped::empty());

/// Each access, with its word in type 1 and in type 2.
const INTENTS: [(Intent, &str, &str); 4] = [
    (Intent::Browse, "RO", "BRWS"),
    (Intent::Read, "RD", "READ"),
    (Intent::Update, "UP", "UPD"),
    (Intent::Exclusive, "EX", "EXCL"),
];

pub(super) const NOFEOV: Clause = Clause::inert("NOFEOV", "this command never switches the log");
const NO_SWITCH: Clause = Clause::optional("NOFEOV", crate::console::grammar::Takes::Nothing);

pub const COMMANDS: &[Command] = &[
    Command::shows("/DISPLAY DB", display)
        .taking(Any(Generic))
        .about("Shows databases with their partitions or areas, and their states.")
        .example("/DIS DB ALL"),
    Command::shows("QUERY DB", query)
        .with(&[
            Clause::optional("NAME", Several(Generic)),
            Clause::optional("STATUS", Several(Word(&STATUS_WORDS))),
            Clause::optional("SHOW", Several(WordOrAll(&SHOW_WORDS))),
        ])
        .about("Lists databases, with their partitions or areas.")
        .example("QRY DB NAME(ACCTDB) SHOW(ALL)"),
    Command::changes("/START DB", |call| Box::pin(change(call, START)))
        .taking(Several(Generic))
        .with(&[Clause::optional("ACCESS", One(Word(&["RO", "RD", "UP", "EX"]))), Clause::GLOBAL])
        .about("Undoes /STOP, /DBDUMP and /DBRECOVERY. It releases the messages that they held up. ACCESS=RO or RD bars updates until it is changed.")
        .example("/STA DB ACCTDB"),
    Command::changes("/STOP DB", |call| Box::pin(change(call, Change::HOLD)))
        .taking(Several(Generic))
        .with(&[Clause::GLOBAL])
        .about("Bars programs that are scheduled from now on. Messages that need it are suspended.")
        .example("/STO DB ACCTDB"),
    Command::changes("/DBDUMP DB", |call| Box::pin(change(call, DUMP)))
        .taking(Several(Generic))
        .with(&[NO_SWITCH, Clause::GLOBAL])
        .about("Stops updates and allows reads. DFS0488I says when its earlier users have finished. It fails for a database that a BMP uses.")
        .example("/DBD DB ACCTDB"),
    Command::changes("/DBRECOVERY DB", |call| Box::pin(change(call, CLOSE)))
        .taking(Several(Generic))
        .with(&[NO_SWITCH, Clause::GLOBAL])
        .about("Stops all access. DFS0488I says when its users have finished. Like /DBDUMP, it fails for a database that a BMP uses, and switches the log unless NOFEOV is given.")
        .example("/DBR DB ACCTDB"),
    Command::changes("/LOCK DB", |call| Box::pin(change(call, Change::LOCK)))
        .taking(Several(Generic))
        .about("Bars programs until /UNLOCK.")
        .example("/LOC DB ACCTDB"),
    Command::changes("/UNLOCK DB", |call| Box::pin(change(call, Change::UNLOCK)))
        .taking(Several(Generic))
        .about("Undoes /LOCK.")
        .example("/UNL DB ACCTDB"),
    Command::changes("UPDATE DB", |call| Box::pin(update(call)))
        .with(&[
            Clause::required("NAME", Several(Generic)),
            Clause::optional("START", One(Word(&["ACCESS", "QUIESCE"]))),
            Clause::optional("STOP", Several(Word(&["ACCESS", "UPDATES", "SCHD", "QUIESCE"]))),
            definitions::SET_DB,
            Clause::optional("OPTION", Several(Word(&["ALLRSP", "HOLD", "NOHOLD", "FEOV", "NOFEOV"]))),
            Clause::SCOPE,
        ])
        .about(
            "Starts, stops, locks or unlocks databases. STOP(ACCESS) is /DBRECOVERY, \
             STOP(UPDATES) is /DBDUMP and STOP(SCHD) is /STOP. START(QUIESCE) waits up to TIMEOUT \
             seconds for updates to commit, and makes later ones wait for STOP(QUIESCE).",
        )
        .example("UPD DB NAME(ACCTDB) STOP(UPDATES)"),
];

/// A database, or one of its parts.
#[derive(Clone)]
pub(super) struct Target {
    pub database: Arc<Database>,
    pub part: Option<Name>,
}

const COLUMNS: [Column<Target>; 4] = [
    Column("TYPE", "TYPE", |_, target| target.kind().into()),
    Column("ACCTYPE", "LAcc", |_, target| intent_words(&target.database).1.into()),
    Column("STATUS", "LclStat", |hub, target| states(hub, &STATUSES, target).join(",").into()),
    Column("HIGHKEY", "HighKey", |_, target| target.high_key().into()),
];

const STATUSES: [Status<Target>; 8] = [
    // A database in this state has no DBD, and so is not in the hub's table.
    Status("NOTINIT", |_, _| false),
    Status("OPEN", |_, target| target.is_open()),
    Status("NOTOPEN", |_, target| !target.is_open()),
    Status("STOACC", |_, target| target.stopped().contains(Stopped::ACCESS)),
    Status("STOSCHD", |_, target| target.stopped().contains(Stopped::SCHEDULING)),
    Status("STOUPDS", |_, target| target.stopped().contains(Stopped::UPDATES)),
    Status("LOCK", |_, target| target.stopped().contains(Stopped::LOCKED)),
    Status("QUIESCED", |_, target| target.database.is_quiesced(target.name())),
];

pub const SHOW_WORDS: [&str; COLUMNS.len() + 2] = and_extras(show_words(&COLUMNS));
pub const STATUS_WORDS: [&str; STATUSES.len()] = status_words(&STATUSES);

fn intent_words(database: &Database) -> (&'static str, &'static str) {
    let row = INTENTS.iter().find(|(intent, ..)| *intent == database.intent());
    row.map_or(("", ""), |&(_, short, long)| (short, long))
}

fn bits_of(stops: Stops) -> Stopped {
    let mut bits = Stopped::empty();
    bits.set(Stopped::SCHEDULING, stops.scheduling);
    bits.set(Stopped::ACCESS, stops.access);
    bits.set(Stopped::UPDATES, stops.updates);
    bits.set(Stopped::LOCKED, stops.locked);
    bits
}

fn stops_of(bits: Stopped) -> Stops {
    Stops {
        scheduling: bits.contains(Stopped::SCHEDULING),
        access: bits.contains(Stopped::ACCESS),
        updates: bits.contains(Stopped::UPDATES),
        locked: bits.contains(Stopped::LOCKED),
    }
}

impl Target {
    pub fn name(&self) -> Name {
        self.part.unwrap_or(self.database.dbd.name)
    }

    fn stopped(&self) -> Stopped {
        let Some(part) = self.part else { return self.database.switches.get() };
        self.database.parts().find(part).map_or(Stopped::empty(), |part| bits_of(part.stops))
    }

    fn is_open(&self) -> bool {
        let stopped = self.stopped() | self.database.switches.get();
        self.database.layout().is_some() && !stopped.contains(Stopped::ACCESS)
    }

    fn kind(&self) -> &'static str {
        match (self.database.dbd.organisation, self.part) {
            (Organisation::Dedb, Some(_)) => "AREA",
            (_, Some(_)) => "PART",
            (Organisation::Dedb, _) => "DEDB",
            (Organisation::Msdb, _) => "MSDB",
            (Organisation::Gsam, _) => "GSAM",
            (Organisation::Phdam, _) => "PHDAM",
            (Organisation::Phidam, _) => "PHIDAM",
            (Organisation::Psindex, _) => "PSINDEX",
            _ => "DL/I",
        }
    }

    fn high_key(&self) -> Option<String> {
        let parts = Some(self.database.parts()).filter(|parts| !parts.are_areas())?;
        Some(parts.find(self.part?)?.high_key(&self.database.dbd))
    }

    pub fn states(&self, hub: &Hub) -> Vec<&'static str> {
        states(hub, &STATUSES, self)
    }

    /// What is amiss with it, in the words of `/DISPLAY`.
    pub fn conditions(&self) -> Vec<&'static str> {
        let is_quiesced = self.database.is_quiesced(self.name());
        conditions_of(&self.database, self.stopped(), self.is_open(), is_quiesced)
    }

    /// The column that names the part, if it is one.
    fn identity(&self) -> Fields {
        let column = if self.kind() == "AREA" { AREA_COLUMN } else { "PartName" };
        self.part.iter().map(|part| (column, part.as_str().into())).collect()
    }

    /// A database, and after it its parts if they are wanted.
    fn all_of(database: &Arc<Database>, with_parts: bool) -> Vec<Self> {
        let parts = database.parts();
        let parts = parts.all().iter().filter(|_| with_parts).map(|part| Some(part.name));
        let each = [None].into_iter().chain(parts);
        each.map(|part| Self { database: database.clone(), part }).collect()
    }

    fn fields(&self, call: &Call) -> Fields {
        let shown = fields(call, &COLUMNS, self).into_iter().filter(|(_, value)| !value.is_null());
        self.identity().into_iter().chain(shown).collect()
    }
}

fn conditions_of(
    database: &Database,
    stopped: Stopped,
    is_open: bool,
    is_quiesced: bool,
) -> Vec<&'static str> {
    words_for([
        (stopped.intersects(Stopped::ACCESS | Stopped::SCHEDULING), "STOPPED"),
        (!is_open, "NOTOPEN"),
        (stopped.contains(Stopped::UPDATES), "INQONLY"),
        (stopped.contains(Stopped::LOCKED), "LOCK"),
        (is_quiesced, "QUIESCED"),
        (database.authorised() != crate::database::Access::Update, "DBRC"),
    ])
}

/// What is amiss with a database or any of its parts, in the words of `/DISPLAY`.
pub(super) fn conditions(database: &Database) -> Vec<&'static str> {
    let (stopped, parts) = (database.switches.get(), database.parts());
    let is_open = database.layout().is_some() && !stopped.contains(Stopped::ACCESS);
    let mut words =
        conditions_of(database, stopped, is_open, database.is_quiesced(database.dbd.name));
    if parts.all().iter().any(|part| !part.stops.allow(true) || database.is_quiesced(part.name)) {
        words.push(if parts.are_areas() { "AREA-STOPD" } else { "PART-STOPD" });
    }
    words
}

/// The parts that a command names, which it must do in full, and its other names.
fn parts_named(call: &Call) -> (Vec<Target>, Vec<words::Word>) {
    let (hub, mut targets, mut others) = (&call.hub, Vec::new(), Vec::new());
    for word in call.names() {
        let part = word.text.parse().ok().filter(|name| !hub.databases.contains_key(name));
        match part.and_then(|part| hub.owner_of_part(part)) {
            Some(database) => targets.push(Target { database: database.clone(), part }),
            None => others.push(word.clone()),
        }
    }
    (targets, others)
}

/// What a command names, and `with_parts` the parts of each database.
fn selected(call: &Call, report: &mut Report<'_>, with_parts: bool) -> Vec<Target> {
    let (mut targets, others) = parts_named(call);
    if !others.is_empty() || targets.is_empty() {
        let databases = select(&others, &call.hub.databases, report).into_values();
        targets.extend(databases.flat_map(|database| Target::all_of(database, with_parts)));
    }
    targets
}

pub fn display(call: &Call) -> Outcome {
    let mut report = Report::new(call, NAME_COLUMN);
    report.line("DATABASE TYPE    TOTAL UNUSED TOTAL UNUSED ACCESS CONDITIONS");
    for target in selected(call, &mut report, true) {
        report.add(target.database.dbd.name, target.fields(call));
        let (name, kind, (access, _)) =
            (target.name(), target.kind(), intent_words(&target.database));
        report.line(format!("{name:8} {kind:33} {access:6} {}", target.conditions().join(",")));
    }
    report.finish()
}

pub fn query(call: &Call) -> Outcome {
    let (hub, extras) = (&call.hub, Extras::new(call));
    let mut report = Report::new(call, NAME_COLUMN);
    let add = |report: &mut Report<'_>, targets: Vec<Target>| {
        for target in targets.iter().filter(|it| call.lets_pass("STATUS", &it.states(hub))) {
            let (name, fields) = (target.database.dbd.name, target.fields(call));
            match target.part {
                None => extras.add(report, name, fields),
                Some(_) => report.add(name, fields),
            }
        }
    };
    let (parts, others) = parts_named(call);
    let names_only_parts = others.is_empty() && !parts.is_empty();
    add(&mut report, parts);
    if names_only_parts {
        return report.finish();
    }
    for name in select(&others, &extras.all.databases, &mut report).into_keys() {
        match hub.databases.get(&name) {
            Some(database) => add(&mut report, Target::all_of(database, true)),
            None if call.lets_pass("STATUS", &["NOTINIT"]) => {
                extras.add(&mut report, name, vec![("LclStat", "NOTINIT".into())]);
            }
            None => {}
        }
    }
    report.finish()
}

/// Changes definitions. A new ACCTYPE also replaces an access that `/START` has given.
async fn redefine(call: &Call) -> Outcome {
    let outcome = definitions::update(call).await?;
    if let Some(&(intent, ..)) = INTENTS.iter().find(|row| call.lists("SET.ACCTYPE", row.2)) {
        let updates = matches!(intent, Intent::Update | Intent::Exclusive);
        let named = call.select(&call.hub.databases, &mut Report::new(call, NAME_COLUMN));
        for database in named.into_values() {
            if *database.updatable == updates && database.intent() != intent {
                database.set_intent(&call.hub, intent).await?;
            }
        }
    }
    Ok(outcome)
}

pub async fn update(call: &Call) -> Outcome {
    let (starts, stops) = (call.lists("START", "QUIESCE"), call.lists("STOP", "QUIESCE"));
    let sets_attributes = call.has("SET.ACCTYPE") || call.has("SET.RESIDENT");
    let changes = call.values("START").len() + call.values("STOP").len();
    let alone = changes == 1 && !call.has("SET.LOCK") && !sets_attributes;
    let holding = call.values("OPTION").iter().find(|word| word.is("HOLD") || word.is("NOHOLD"));
    let mistake = match call.word("SET.TIMEOUT").or(holding) {
        Some(word) if !starts => Some((word, "This goes only with START(QUIESCE).")),
        _ if (starts || stops) && !alone => {
            Some((&call.parsed.end, "QUIESCE cannot be combined with another change."))
        }
        _ if starts || stops => return quiesce(call, starts).await,
        _ if definitions::sets_attributes(call) => return redefine(call).await,
        _ => None,
    };
    if let Some((word, message)) = mistake {
        return Err(Mistake::new(word, message).into());
    }
    change(call, Change::of_update(call, |_| STARTABLE)?).await
}

/// Quiesces all that the command names, or none of it; or lets it go on.
async fn quiesce(call: &Call, starts: bool) -> Outcome {
    let (hub, mut report) = (&call.hub, Report::new(call, NAME_COLUMN));
    let seconds = call.values("SET.TIMEOUT").first().map(|word| {
        let seconds = word.text.parse().ok().filter(|it| (1..=MAX_QUIESCE_SECONDS).contains(it));
        let expected = || format!("Expected 1 to {MAX_QUIESCE_SECONDS} seconds.");
        seconds.ok_or_else(|| Mistake::new(word, expected()))
    });
    let seconds = seconds.transpose()?.unwrap_or(QUIESCE_SECONDS);
    let targets = selected(call, &mut report, false);
    let fresh: Vec<_> = targets.iter().filter(|it| !it.database.is_quiesced(it.name())).collect();
    let reach = async {
        for target @ Target { database, part } in fresh.iter().filter(|_| starts) {
            // The entries of an index change with the database that it points into.
            let holder = database.dbd.index_of.and_then(|base| hub.databases.get(&base));
            let Some(layout) = holder.unwrap_or(database).layout() else { continue };
            let parts: Arc<Parts> =
                if holder.is_some() { Arc::default() } else { database.parts() };
            let own = parts.ranges(&layout).find(|(it, ..)| Some(it.name) == *part);
            let whole = (layout.space().key(&[]), layout.space().end());
            database
                .quiesce(hub, target.name(), own.map_or(whole, |(_, from, to)| (from, to)))
                .await?;
        }
        Ok::<_, Trouble>(())
    };
    let reached = timeout(Duration::from_secs(seconds), reach).await;
    if !starts {
        targets.iter().for_each(|target| target.database.end_quiesce(target.name()));
    } else if !matches!(reached, Ok(Ok(()))) || call.lists("OPTION", "NOHOLD") {
        fresh.iter().for_each(|target| target.database.end_quiesce(target.name()));
    }
    let is_reached = reached.map_or(Ok(false), |reached| reached.map(|()| true))?;
    for target in &targets {
        if is_reached {
            report.add(target.database.dbd.name, target.identity());
        } else {
            let why = format!("updates did not commit within {seconds} s; nothing was quiesced");
            report.fail(target.name(), Code::WrongState, why);
        }
    }
    report.finish()
}

pub async fn change(call: &Call, change: Change) -> Outcome {
    if let Some(word) = call.word("GLOBAL").filter(|_| call.has("ACCESS")) {
        return Err(Mistake::new(word, "GLOBAL cannot be combined with ACCESS.").into());
    }
    let mut report = Report::new(call, NAME_COLUMN);
    let mut targets = selected(call, &mut report, false);
    let is_given = |(_, short, long): &&(_, &str, &str)| {
        call.lists("ACCESS", short) || call.lists("SET.ACCTYPE", long)
    };
    if let Some(&(intent, ..)) = INTENTS.iter().find(is_given) {
        for part in targets.extract_if(.., |target| target.part.is_some()) {
            let why = format!("has the access of {}; name that", part.database.dbd.name);
            report.fail(part.name(), Code::WrongState, why);
        }
        for target in &targets {
            target.database.set_intent(&call.hub, intent).await?;
        }
    }
    apply(call, change, targets, report).await
}

/// Makes a change to each of `targets`, and waits a little for their earlier users.
pub(super) async fn apply(
    call: &Call,
    change: Change,
    targets: Vec<Target>,
    mut report: Report<'_>,
) -> Outcome {
    let hub = &call.hub;
    let verb = match change {
        Change { set, .. } if set.contains(Stopped::ACCESS) => Some("DBR"),
        Change { set, .. } if set.contains(Stopped::UPDATES) => Some("DBD"),
        Change { set, .. } if set.contains(Stopped::SCHEDULING) => Some("STO"),
        Change { clear, .. } => clear.intersects(STARTABLE).then_some("STA"),
    };
    let (mut endings, named, mut refused) = (Vec::new(), targets.len(), 0);
    for target in targets {
        let (database, name) = (&target.database, target.database.dbd.name);
        if let Some((verb, job)) = verb.zip(job_in_the_way(call, change, &target)) {
            refuse_for_job(hub, (verb, name), job, &mut report)?;
            refused += 1;
            continue;
        }
        if was_refused_by_master(call, change, &target).await? {
            refused += 1;
            continue;
        }
        if target.part.is_none() {
            change.apply(hub, Resource::Database(name)).await?;
        } else {
            let switch = async |_: &mut _, parts: &mut Parts| {
                let after = |stops| stops_of((bits_of(stops) - change.clear) | change.set);
                parts.change_stops(target.part, after);
                Ok(Ok(()))
            };
            let _ = database.change_parts(hub, switch).await?;
        }
        match call.command().subject() {
            "AREA" => report.add(target.name(), Vec::new()),
            _ => report.add(name, target.identity()),
        }
        let users = if change.set.intersects(EXCLUDING) { users_of(hub, name) } else { Vec::new() };
        endings.extend(verb.map(|verb| Ending { verb, target, users }));
    }
    let deadline = Instant::now() + PATIENCE;
    for mut ending in endings {
        report.in_progress();
        if timeout_at(deadline, ending.users_gone(hub)).await.is_ok() {
            hub.tell_master(ending.message())?;
            report.note(ending.message());
        } else {
            let regions: Vec<_> = ending.users.iter().map(|it| it.number().to_string()).collect();
            report.warn(format!(
                "{} is still used in region {}. The master terminal gets DFS0488I when that ends.",
                ending.target.name(),
                regions.join(", ")
            ));
            ending.announce_later(hub);
        }
    }
    if refused == 0 || refused < named {
        super::recovery::switch_log_after(call, &mut report).await;
    }
    report.finish()
}

/// The region and the PSB of a batch job that the change would take a whole database away from.
///
/// Only the member that stores the change can refuse it. Jobs elsewhere, and one that starts before
/// the change is stored, are waited for as any user is.
fn job_in_the_way(call: &Call, change: Change, target: &Target) -> Option<(u16, Name)> {
    let takes_away = (change.set - target.stopped()).intersects(EXCLUDING);
    if !takes_away || !call.is_master || target.part.is_some() {
        return None;
    }
    users_of(&call.hub, target.name()).into_iter().find_map(|user| match user {
        User::Job(region, job) => Some((region, job.request.psb())),
        _ => None,
    })
}

/// A member repeats a command that has taken effect for any of its databases. It must not take away
/// one that the master has left to a job.
async fn was_refused_by_master(
    call: &Call,
    change: Change,
    target: &Target,
) -> Result<bool, Trouble> {
    let wanted = change.set & EXCLUDING;
    if call.is_master || target.part.is_some() || wanted.is_empty() {
        return Ok(false);
    }
    // That reads the stored stops, of which this member may not have heard yet.
    call.hub.switch(Resource::Database(target.name()), Stopped::empty(), Stopped::empty()).await?;
    Ok(!target.stopped().contains(wanted))
}

/// Automation waits for DFS0488I at the master terminal, so a refusal ends with one too.
fn refuse_for_job(
    hub: &Hub,
    (verb, name): (&str, Name),
    (region, psb): (u16, Name),
    report: &mut Report<'_>,
) -> Result<(), Trouble> {
    let why = format!("the BMP in region {region} uses it; enter this again once that has ended");
    report.fail(name, Code::InUse, why);
    let cause = format!("DFS0565I CANNOT PROCESS DBN={name}: IN USE BY PSB={psb} REG={region}");
    for message in [cause, completion(verb, name, IN_USE_BY_JOB)] {
        hub.tell_master(message.clone())?;
        report.note(message);
    }
    Ok(())
}

fn completion(verb: &str, name: Name, code: u8) -> String {
    format!("DFS0488I {verb} COMMAND COMPLETED. DBN={name} RC={code}")
}

/// One scheduling in a region or in a coordinator's thread, or the whole of a batch job.
enum User {
    Region(Arc<Seat>, u64),
    Job(u16, Arc<Job>),
    Thread(u16, u64),
}

impl User {
    fn number(&self) -> u16 {
        match self {
            Self::Region(seat, _) => seat.id,
            Self::Job(number, _) | Self::Thread(number, _) => *number,
        }
    }

    fn is_there(&self, hub: &Hub) -> bool {
        match self {
            Self::Region(seat, then) => seat.scheduling().is_some_and(|(_, now)| now == *then),
            Self::Job(_, job) => !job.has_ended(),
            Self::Thread(_, then) => {
                hub.coordinators.tasks().iter().any(|(_, task)| task.scheduling == *then)
            }
        }
    }
}

/// The programs that may have been granted `database`.
fn users_of(hub: &Hub, database: Name) -> Vec<User> {
    let (seats, leading) = (hub.seats.all().into_iter(), hub.leading_to(database));
    let reaches = |program: &crate::Program| leading.iter().any(|&name| program.uses(name));
    let user = |seat: Arc<Seat>| {
        if let Kind::Batch(job) = &seat.kind {
            let uses = reaches(hub.programs.get(&job.request.psb())?) && !job.has_ended();
            return uses.then(|| User::Job(seat.id, job.clone()));
        }
        let (queue, scheduling) = seat.scheduling()?;
        reaches(&queue.program).then_some(User::Region(seat, scheduling))
    };
    let threads = hub.coordinators.tasks().into_iter().filter_map(|(number, task)| {
        let uses = task.psb.databases.iter().any(|pcb| leading.contains(&pcb.dbd));
        uses.then_some(User::Thread(number, task.scheduling))
    });
    seats.filter_map(user).chain(threads).collect()
}

/// Waits a little for the programs that use `database` now, and says whether they have ended.
pub(super) async fn users_leave(hub: &Hub, database: &Arc<Database>) -> bool {
    let target = Target { database: database.clone(), part: None };
    let mut ending = Ending { verb: "", users: users_of(hub, target.name()), target };
    database.reconsider();
    timeout(PATIENCE, ending.users_gone(hub)).await.is_ok()
}

/// A change that is stored, and is complete once the programs that were scheduled before it end.
struct Ending {
    verb: &'static str,
    target: Target,
    users: Vec<User>,
}

impl Ending {
    async fn users_gone(&mut self, hub: &Hub) {
        loop {
            self.users.retain(|user| user.is_there(hub));
            if self.users.is_empty() {
                return;
            }
            sleep(POLL).await;
        }
    }

    fn message(&self) -> String {
        completion(self.verb, self.target.name(), 0)
    }

    /// A repeat of the command shares the first one's actor, so that their number has a bound.
    fn announce_later(mut self, hub: &Arc<Hub>) {
        let name = format!("/{} {}", self.verb, self.target.name());
        if hub.supervisor.actors().iter().any(|actor| actor.name == name) {
            return;
        }
        let shared = hub.clone();
        hub.supervisor.adopt(
            groups::CSL,
            name,
            Box::pin(async move {
                self.users_gone(&shared).await;
                let still_stopped = self.target.stopped().intersects(EXCLUDING);
                if still_stopped && let Err(error) = shared.tell_master(self.message()) {
                    tracing::warn!(
                        "the master terminal was not told of {}: {error}",
                        self.target.name()
                    );
                }
            }),
        );
    }
}
