//! Creates, updates, deletes and shows the definitions of resources and descriptors.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use downey_config::resources::attributes::{self, Attribute, Form};
use downey_config::resources::{DEFAULT, Edit, Id, Kind, Resource, Type, Values};
use downey_config::{Definitions, Name};
use downey_runtime::UnitError;
use futures_util::FutureExt;
use serde_json::Value;

use super::link_definitions::place_like;
use super::placement::{self, Moves};
use crate::console::call::{Call, Outcome, Trouble, select};
use crate::console::grammar::Kind::{self as Sort, Class, Count, Generic, Word, WordOrAll};
use crate::console::grammar::Takes::{Clauses, One, Several};
use crate::console::grammar::{Clause, Command};
use crate::console::mistake::Mistake;
use crate::console::report::{Code, Fields, Report, harmless, rc, refusal};
use crate::console::words;
use crate::definitions::exports::Contents;
use crate::definitions::{DefinitionError, Denial, Reason};

/// A clause for each of `attributes`, and then `more`.
const fn clauses<T, const N: usize>(attributes: &[Attribute<T>], more: &[Clause]) -> [Clause; N] {
    let (mut clauses, mut at) = ([LOCK; N], 0);
    while at < attributes.len() {
        let keyword = attributes[at].keyword;
        let sort = match keyword.form {
            Form::Words(words) => Word(words),
            Form::Number(..) => Count,
            Form::Name => Sort::Name,
        };
        clauses[at] = Clause::optional(keyword.word, One(sort));
        at += 1;
    }
    while at < N {
        clauses[at] = more[at - attributes.len()];
        at += 1;
    }
    clauses
}

/// Lets `REMOTE` take Y, which no definition has but a [move](placement) does.
const fn with_remote_codes<const N: usize>(mut clauses: [Clause; N]) -> [Clause; N] {
    let mut at = 0;
    while at < N {
        if matches!(clauses[at].keywords.as_bytes(), b"REMOTE") {
            clauses[at].takes = One(Word(&["N", "Y"]));
        }
        at += 1;
    }
    clauses
}

/// The `SET` of a table of attributes, with any further clauses.
macro_rules! set {
    ($table:ident $(, $more:expr)*) => {{
        const MORE: &[Clause] = &[$($more),*];
        const ALL: [Clause; attributes::$table.len() + MORE.len()] = clauses(attributes::$table, MORE);
        Clause::optional("SET", Clauses(&ALL))
    }};
}

const LOCK: Clause = Clause::optional("LOCK", One(Word(&["ON", "OFF"])));
const IS_DEFAULT: Clause = Clause::optional(DEFAULT, One(Word(&["N", "Y"])));
pub const SET_TRAN: Clause = {
    const MORE: [Clause; 3] =
        [Clause::optional("MSNAME", One(Sort::Name)), Clause::optional("CPRI", One(Count)), LOCK];
    const ALL: [Clause; attributes::TRAN.len() + MORE.len()] =
        with_remote_codes(clauses(attributes::TRAN, &MORE));
    Clause::optional("SET", Clauses(&ALL))
};
pub const SET_PGM: Clause = set!(PGM, LOCK);
pub const SET_DB: Clause = set!(DB, LOCK, Clause::optional("TIMEOUT", One(Count)));

const NEW: Clause = Clause::required("NAME", Several(Sort::Name));
const LIKE: Clause =
    Clause::optional("LIKE", Clauses(&[Clause::required("DESC|RSC", One(Sort::Name))]));
const NAME: Clause = Clause::required("NAME", Several(Generic));
const ALL_ROWS: Clause = Clause::optional("OPTION", One(Word(&["ALLRSP"])));
const QUERY: &[Clause] = &[
    Clause::optional("NAME", Several(Generic)),
    Clause::optional("SHOW", Several(WordOrAll(&["DEFN", "WORK"]))),
];

const fn creates(name: &'static str, clauses: &'static [Clause]) -> Command {
    Command::changes(name, |call| Box::pin(create(call))).with(clauses)
}

const fn updates(name: &'static str, clauses: &'static [Clause]) -> Command {
    Command::changes(name, |call| Box::pin(update(call))).with(clauses)
}

const fn deletes(name: &'static str) -> Command {
    Command::changes(name, |call| Box::pin(delete(call))).with(&[NAME, ALL_ROWS])
}

const fn queries(name: &'static str) -> Command {
    Command::shows(name, query).with(QUERY)
}

const fn assigns(name: &'static str) -> Command {
    const TO_TRAN: &[Clause] = &[Clause::required("TRAN", Several(Generic))];
    Command::changes(name, |call| Box::pin(assign(call))).taking(One(Count)).with(TO_TRAN)
}

pub const RESOURCES: &[Command] = &[
    creates("CREATE TRAN", &[NEW, LIKE, set!(TRAN)])
        .about(
            "Defines codes. What SET leaves out comes from LIKE, or from the default descriptor.",
        )
        .example("CRE TRAN NAME(PEEK) SET(PGM(BALANCE),NPRI(5))"),
    creates("CREATE PGM", &[NEW, LIKE, set!(PGM)])
        .about("Defines programs. One without a PSB is NOTINIT until online change brings that.")
        .example("CRE PGM NAME(HELLO) SET(GPSB(Y))"),
    creates("CREATE DB", &[NEW, LIKE, set!(DB)])
        .about("Defines databases. One without a DBD is NOTINIT until online change brings that.")
        .example("CRE DB NAME(LOANDB) SET(ACCTYPE(READ))"),
    creates("CREATE RTC", &[NEW, LIKE, set!(RTC)])
        .about("Defines Fast Path routing codes.")
        .example("CRE RTC NAME(LOOK) SET(PGM(BALANCE),INQ(Y))"),
    Command::changes("UPDATE RTC", |call| Box::pin(super::routing_codes::update(call)))
        .with(&[NAME, Clause::optional("START|STOP", One(Word(&["Q"]))), set!(RTC), ALL_ROWS])
        .about("STOP(Q) is /STOP RTCODE, and START(Q) undoes it. Changes routing codes.")
        .example("UPD RTC NAME(LOOK) SET(INQ(N))"),
    queries("QUERY RTC").about("Lists routing codes.").example("QRY RTC"),
    deletes("DELETE TRAN").about("Removes codes that have no work.").example("DEL TRAN NAME(PEEK)"),
    deletes("DELETE PGM")
        .about("Removes programs that no code refers to.")
        .example("DEL PGM NAME(HELLO)"),
    deletes("DELETE DB")
        .about("Removes databases that no program refers to. Their data stays.")
        .example("DEL DB NAME(LOANDB)"),
    deletes("DELETE RTC").about("Removes routing codes.").example("DEL RTC NAME(LOOK)"),
    Command::changes("/ASSIGN TRAN", |call| Box::pin(assign(call)))
        .taking(Several(Generic))
        .with(&[Clause::required("CLASS", One(Class))])
        .about("Moves codes to a class.")
        .example("/ASS TRAN AUDIT TO CLASS 2"),
    assigns("/ASSIGN CPRI")
        .about("Sets the current priority, until the queue is next emptied or the system stops.")
        .example("/ASS CPRI 14 TO TRAN AUDIT"),
    assigns("/ASSIGN NPRI").about("Sets the normal priority.").example("/ASS NPRI 5 TO TRAN AUDIT"),
    assigns("/ASSIGN LPRI").about("Sets the limit priority.").example("/ASS LPRI 9 TO TRAN AUDIT"),
    assigns("/ASSIGN LCT")
        .about("Sets the queue length at which the limit priority applies.")
        .example("/ASS LCT 100 TO TRAN AUDIT"),
    assigns("/ASSIGN PLCT")
        .about("Sets how many messages one scheduling takes.")
        .example("/ASS PLCT 50 TO TRAN AUDIT"),
    assigns("/ASSIGN PARLIM")
        .about("Sets the queue length for each region at which another joins; 65535 is never.")
        .example("/ASS PARLIM 10 TO TRAN DEBCRED"),
    assigns("/ASSIGN SEGNO")
        .about("Sets the most output segments for a message; 0 is no limit.")
        .example("/ASS SEGNO 20 TO TRAN AUDIT"),
    assigns("/ASSIGN SEGSZ")
        .about("Sets the longest output segment; 0 is no limit.")
        .example("/ASS SEGSZ 4000 TO TRAN AUDIT"),
];

const TRAN_MODEL: Clause = set!(TRAN, IS_DEFAULT);
const PGM_MODEL: Clause = set!(PGM, IS_DEFAULT);
const DB_MODEL: Clause = set!(DB, IS_DEFAULT);
const RTC_MODEL: Clause = set!(RTC, IS_DEFAULT);

pub const DESCRIPTORS: &[Command] = &[
    creates("CREATE TRANDESC", &[NEW, LIKE, TRAN_MODEL])
        .about("Defines models for codes. DEFAULT(Y) makes one the model of a CREATE without LIKE.")
        .example("CRE TRANDESC NAME(URGENT) SET(NPRI(12),LPRI(14))"),
    creates("CREATE PGMDESC", &[NEW, LIKE, PGM_MODEL])
        .about("Defines models for programs.")
        .example("CRE PGMDESC NAME(JOB) SET(BMPTYPE(Y))"),
    creates("CREATE DBDESC", &[NEW, LIKE, DB_MODEL])
        .about("Defines models for databases.")
        .example("CRE DBDESC NAME(FROZEN) SET(ACCTYPE(READ))"),
    creates("CREATE RTCDESC", &[NEW, LIKE, RTC_MODEL])
        .about("Defines models for routing codes.")
        .example("CRE RTCDESC NAME(LOOKS) SET(INQ(Y))"),
    updates("UPDATE TRANDESC", &[NAME, Clause { required: true, ..TRAN_MODEL }, ALL_ROWS])
        .about("Changes models for codes. What was made from them stays as it is.")
        .example("UPD TRANDESC NAME(URGENT) SET(DEFAULT(Y))"),
    updates("UPDATE PGMDESC", &[NAME, Clause { required: true, ..PGM_MODEL }, ALL_ROWS])
        .about("Changes models for programs.")
        .example("UPD PGMDESC NAME(JOB) SET(SCHDTYPE(SERIAL))"),
    updates("UPDATE DBDESC", &[NAME, Clause { required: true, ..DB_MODEL }, ALL_ROWS])
        .about("Changes models for databases.")
        .example("UPD DBDESC NAME(FROZEN) SET(DEFAULT(Y))"),
    updates("UPDATE RTCDESC", &[NAME, Clause { required: true, ..RTC_MODEL }, ALL_ROWS])
        .about("Changes models for routing codes.")
        .example("UPD RTCDESC NAME(LOOKS) SET(PGM(BALANCE))"),
    queries("QUERY TRANDESC").about("Lists models for codes.").example("QRY TRANDESC"),
    queries("QUERY PGMDESC").about("Lists models for programs.").example("QRY PGMDESC"),
    queries("QUERY DBDESC").about("Lists models for databases.").example("QRY DBDESC"),
    queries("QUERY RTCDESC").about("Lists models for routing codes.").example("QRY RTCDESC"),
    deletes("DELETE TRANDESC")
        .about("Removes models for codes.")
        .example("DEL TRANDESC NAME(URGENT)"),
    deletes("DELETE PGMDESC")
        .about("Removes models for programs.")
        .example("DEL PGMDESC NAME(JOB)"),
    deletes("DELETE DBDESC")
        .about("Removes models for databases.")
        .example("DEL DBDESC NAME(FROZEN)"),
    deletes("DELETE RTCDESC")
        .about("Removes models for routing codes.")
        .example("DEL RTCDESC NAME(LOOKS)"),
];

/// What the command is about. A type-1 command here is about transactions.
fn type_of(call: &Call) -> Type {
    Type::named(call.command().subject()).unwrap_or(Type { descriptor: false, kind: Kind::Tran })
}

fn report_for(call: &Call) -> Report<'_> {
    let of = type_of(call);
    let column = match of.kind {
        _ if of.descriptor => "DescName",
        Kind::Db => "DBName",
        Kind::Pgm => "PgmName",
        Kind::Rtc => "Rtcode",
        Kind::Tran => "Trancode",
    };
    let mut report = Report::new(call, column);
    report.names_resources_of(of.keyword());
    report
}

/// The answer to a command that could do nothing.
pub(super) fn refused(error: DefinitionError) -> Outcome {
    let text = match error {
        DefinitionError::Unit(error @ UnitError::InDoubt(_)) => format!("{error}."),
        DefinitionError::Unit(error) => return Err(Trouble::from(error)),
        DefinitionError::Refused(text) => text.replace(" Nothing was changed.", ""),
    };
    let mut lines = text.lines().map(harmless);
    let first = lines.next().unwrap_or_default();
    let mut reply = refusal(rc::WRONG_STATE, format!("DEF001 Nothing was changed: {first}"));
    reply.text.extend(lines);
    Ok(reply)
}

/// Refuses what only a system with dynamic definitions takes.
pub(super) fn require_dynamic(call: &Call) -> Result<(), DefinitionError> {
    let remedy = "definitions.modblks is olc. Change defs/, and enter /MODIFY PREPARE MODBLKS.";
    call.hub.has_dynamic_definitions().then_some(()).ok_or(DefinitionError::Refused(remedy.into()))
}

fn check(word: &words::Word, form: Form) -> Result<(), Mistake> {
    form.check(&word.text).map_err(|form| Mistake::new(word, format!("Expected {form}.")))
}

/// The attributes in `SET` that have an effect.
fn values(call: &Call, report: &mut Report<'_>) -> Result<Values, Mistake> {
    let mut values = Values::new();
    for keyword in type_of(call).kind.keywords() {
        let [value] = call.values(&format!("SET.{}", keyword.word)) else { continue };
        if placement::takes(call, keyword.word) {
            continue;
        }
        check(value, keyword.form)?;
        match keyword.inert_because {
            Some(because) => report.note(format!("{} has no effect: {because}.", keyword.word)),
            None => values.push((keyword.word.into(), value.text.clone())),
        }
    }
    values.extend(call.values("SET.DEFAULT").iter().map(|it| (DEFAULT.into(), it.text.clone())));
    Ok(values)
}

/// Those of a type that `names` stand for. A generic name passes over the built-in descriptor.
fn selected(
    call: &Call,
    names: &[words::Word],
    all: &Definitions,
    report: &mut Report<'_>,
) -> Vec<Id> {
    let of = type_of(call);
    let known: BTreeMap<Name, ()> = all.names(of).into_iter().map(|name| (name, ())).collect();
    let ids = select(names, &known, report).into_keys().map(|name| of.id(name));
    let is_meant = |id: &Id| {
        *id != of.kind.built_in() || !call.command().changes || call.lists("NAME", id.name.as_str())
    };
    ids.filter(is_meant).collect()
}

/// Records why a resource was left as it was.
pub(super) fn deny(report: &mut Report<'_>, denial: Denial, label: &str) {
    let code = if denial.reason == Reason::InUse { Code::InUse } else { Code::Invalid };
    report.fail(denial.id.name, code, format!("{label}{}", denial.text));
}

/// Makes `edits`, and records each outcome. Gives the resources that were changed.
async fn apply(
    call: &Call,
    edits: Vec<Edit>,
    report: &mut Report<'_>,
) -> Result<BTreeSet<Id>, DefinitionError> {
    let mut done: BTreeSet<Id> = edits.iter().map(|(id, _)| *id).collect();
    for denial in call.hub.redefine(edits, false).await? {
        if done.remove(&denial.id) {
            deny(report, denial, "");
        }
    }
    done.iter().for_each(|id| report.add(id.name, Vec::new()));
    Ok(done)
}

async fn create(call: &Call) -> Outcome {
    let (of, all, mut report) = (type_of(call), call.hub.registry.in_force(), report_for(call));
    let values = values(call, &mut report)?;
    let like =
        [(true, "LIKE.DESC"), (false, "LIKE.RSC")].into_iter().find_map(|(descriptor, keyword)| {
            let word = call.values(keyword).first()?;
            Some((word, Type { descriptor, ..of }.id(word.text.parse().ok()?)))
        });
    if let Some((word, id)) = like.filter(|(_, id)| all.resource(*id).is_none()) {
        let remedy = format!("QRY {} lists those that there are.", id.of.keyword());
        return Err(Mistake::new(word, format!("There is no {id}. {remedy}")).into());
    }
    let resource = all.model(of, like.map(|(_, id)| id)).and_then(|it| it.with(&values).ok());
    let names: BTreeSet<Name> = call.names().iter().filter_map(|it| it.text.parse().ok()).collect();
    let work = async {
        require_dynamic(call)?;
        let mut edits = Vec::new();
        for id in names.into_iter().map(|name| of.id(name)) {
            match all.resource(id) {
                Some(_) => report.fail(id.name, Code::Exists, "it exists already"),
                None if id.name.as_str() == "ALL" && !of.descriptor => {
                    let why = "to a type-1 command this name means every one; choose another";
                    report.fail(id.name, Code::Invalid, why);
                }
                None => edits.extend(resource.clone().map(|resource| (id, Some(resource)))),
            }
        }
        let code = |id: &Id| (*id == Kind::Tran.id(id.name)).then_some(id.name);
        // A remote code that was deleted has left its SYSIDs behind, for an import to find.
        place_like(call, edits.iter().filter_map(|(id, _)| code(id)).collect(), None).await?;
        let done = apply(call, edits, &mut report).await?;
        let model = like.and_then(|(_, id)| code(&id));
        place_like(call, done.iter().filter_map(code).collect(), model).await?;
        Ok::<_, DefinitionError>(done)
    };
    let done = match work.await {
        Ok(done) => done,
        Err(error) => return refused(error),
    };
    for Id { name, .. } in done.into_iter().filter(|_| !of.descriptor) {
        let lacks = |member| format!("{name} is NOTINIT until online change brings its {member}.");
        match (of.kind, call.hub.queues.get(&name)) {
            (Kind::Tran, Some(queue)) => {
                super::transactions::note_obstacle(&call.hub, queue, &mut report)
            }
            (Kind::Db, _) if !call.hub.databases.contains_key(&name) => report.note(lacks("DBD")),
            (Kind::Pgm, _) if call.hub.programs[&name].psb.is_none() => report.note(lacks("PSB")),
            _ => {}
        }
    }
    report.finish()
}

async fn delete(call: &Call) -> Outcome {
    let (all, mut report) = (call.hub.registry.in_force(), report_for(call));
    let edits = selected(call, call.names(), &all, &mut report).into_iter().map(|id| (id, None));
    let work = async {
        require_dynamic(call)?;
        apply(call, edits.collect(), &mut report).await
    };
    work.await.map_or_else(refused, |_| report.finish())
}

/// Whether an `UPDATE` sets attributes, as opposed to starting, stopping or locking.
pub(super) fn sets_attributes(call: &Call) -> bool {
    let within_set = call.parsed.arguments.iter().filter(|it| it.keyword.starts_with("SET."));
    call.has("SET") && within_set.map(|it| it.keyword.as_str()).ne(["SET.LOCK"])
}

pub(super) async fn update(call: &Call) -> Outcome {
    let (all, mut report) = (call.hub.registry.in_force(), report_for(call));
    let opens = type_of(call).kind == Kind::Db && call.has("START");
    if let Some(lock) = call.word("SET.LOCK") {
        return Err(Mistake::new(lock, "LOCK cannot be combined with another attribute.").into());
    } else if let Some(set) = call.word("SET") {
        if call.has("STOP") || call.has("START") && !opens {
            return Err(Mistake::new(set, "SET cannot be combined with START or STOP.").into());
        } else if !call.parsed.arguments.iter().any(|it| it.keyword.starts_with("SET.")) {
            return Err(Mistake::new(set, "SET needs an attribute.").into());
        }
    }
    let values = values(call, &mut report)?;
    let priority = call.values("SET.CPRI").first().map(current_priority).transpose()?;
    let (mut ids, classes) =
        (selected(call, call.names(), &all, &mut report), call.classes("CLASS"));
    ids.retain(|id| classes.is_empty() || classes.contains(&all.transactions[&id.name].class));
    let moves = Moves::check(call, &mut ids, &mut report)?;
    match set(call, ids, &values, priority, &mut report).await {
        Ok(done) if opens => {
            for id in done {
                let database = crate::switches::Resource::Database(id.name);
                super::databases::START.apply(&call.hub, database).await?;
            }
        }
        Ok(done) => moves.make(call, &done).await?,
        Err(error) => return refused(error),
    }
    report.finish()
}

fn current_priority(word: &words::Word) -> Result<u8, Mistake> {
    check(word, Form::Number(0, 14)).map(|()| word.text.parse().unwrap_or_default())
}

async fn assign(call: &Call) -> Outcome {
    let (all, mut report) = (call.hub.registry.in_force(), report_for(call));
    let attribute =
        if call.command().subject() == "TRAN" { "CLASS" } else { call.command().subject() };
    let (value, mut values, mut priority) = (&call.values(attribute)[0], Values::new(), None);
    match Kind::Tran.keywords().iter().find(|keyword| keyword.word == attribute) {
        Some(keyword) => {
            check(value, keyword.form)?;
            values.push((attribute.into(), value.text.clone()));
        }
        None => priority = Some(current_priority(value)?),
    }
    let ids = selected(call, call.values("TRAN"), &all, &mut report);
    let outcome = set(call, ids, &values, priority, &mut report).await;
    outcome.map_or_else(refused, |_| report.finish())
}

/// Gives `ids` these values and, if they are codes, perhaps a current priority.
async fn set(
    call: &Call,
    ids: Vec<Id>,
    values: &Values,
    priority: Option<u8>,
    report: &mut Report<'_>,
) -> Result<BTreeSet<Id>, DefinitionError> {
    let (hub, of) = (&call.hub, type_of(call));
    let is_set = |word: &str| values.iter().any(|(given, _)| given == word);
    if of.descriptor || of.kind.keywords().iter().any(|it| is_set(it.word) && !it.tunable) {
        require_dynamic(call)?;
    }
    let all = hub.registry.in_force();
    let edit = |id| Some((id, Some(all.resource(id)?.with(values).ok()?)));
    let done = apply(call, ids.into_iter().filter_map(edit).collect(), report).await?;
    let codes = done.iter().filter(|id| **id == Kind::Tran.id(id.name));
    for queue in codes.filter_map(|id| hub.queues.get(&id.name)) {
        priority.into_iter().for_each(|priority| queue.assign_priority(priority));
        if is_set("CLASS") || is_set("PGM") {
            super::transactions::note_obstacle(hub, queue, report);
        }
    }
    Ok(done)
}

fn query(call: &Call) -> Outcome {
    let (mut report, extras) = (report_for(call), Extras::new(call));
    for id in selected(call, call.names(), &extras.all, &mut report) {
        let fields = extras.all.resource(id).map(|it| columns(id, &it)).unwrap_or_default();
        extras.add(&mut report, id.name, fields);
    }
    report.finish()
}

fn columns(id: Id, resource: &Resource) -> Fields {
    let keywords = id.of.kind.keywords();
    let column = |(word, value): (String, String)| match keywords.iter().find(|it| it.word == word)
    {
        Some(it) if matches!(it.form, Form::Number(..)) => {
            (it.column, value.parse::<u32>().ok().into())
        }
        Some(it) => (it.column, Value::from(value)),
        None => ("Dflt", value.into()),
    };
    resource.values().into_iter().map(column).collect()
}

/// The words in `SHOW` for some columns, and the two that [`Extras`] serves. `M` is `N + 2`.
pub(super) const fn and_extras<const N: usize, const M: usize>(
    words: [&'static str; N],
) -> [&'static str; M] {
    let mut all = ["DEFN"; M];
    all.split_at_mut(N).0.copy_from_slice(&words);
    all[N + 1] = "WORK";
    all
}

/// What `SHOW(DEFN)` and `SHOW(WORK)` add to a query. Making it may block.
pub(super) struct Extras {
    of: Type,
    pub all: Arc<Definitions>,
    /// The library and the repository, or why that cannot be read.
    sources: Option<(Arc<Definitions>, Result<Contents, String>)>,
    work: Option<BTreeMap<Name, Vec<String>>>,
}

impl Extras {
    pub fn new(call: &Call) -> Self {
        let (hub, of, all) = (&call.hub, type_of(call), call.hub.registry.in_force());
        let sources = call.repository.clone().map(|stored| (Arc::clone(&hub.definitions), stored));
        let work = call.lists("SHOW", "WORK").then(|| {
            let ids = all.names(of).into_iter().map(|name| of.id(name)).collect();
            // Counting conversations blocks and takes no locks, so only a simulated disk leaves it
            // pending.
            let uses = hub.uses(&ids, &mut hub.store.begin()).now_or_never().and_then(Result::ok);
            let in_memory = || hub.queued_uses(&ids).into_iter().chain(hub.running_uses(&ids));
            let mut work: BTreeMap<_, Vec<_>> = BTreeMap::new();
            for it in uses.unwrap_or_else(|| in_memory().collect()) {
                work.entry(it.id.name).or_default().push(it.text);
            }
            work
        });
        Self { of, all, sources, work }
    }

    /// Adds a resource's row, and another for what the repository has of it.
    pub fn add(&self, report: &mut Report<'_>, name: Name, mut fields: Fields) {
        let (id, mut stored) = (self.of.id(name), None);
        if let Some((base, repository)) = &self.sources {
            let resource = self.all.resource(id);
            let origin = match base.resource(id) {
                _ if id == id.of.kind.built_in() => "BUILTIN",
                None => "CREATE",
                source
                    if source.as_ref().map(Resource::values)
                        == resource.as_ref().map(Resource::values) =>
                {
                    "MODBLKS"
                }
                Some(_) => "UPDATE",
            };
            let mut more = resource.map(|it| columns(id, &it)).unwrap_or_default();
            more.retain(|(column, _)| fields.iter().all(|(shown, _)| shown != column));
            fields.extend([("DefnType", origin.into())].into_iter().chain(more));
            stored = match repository {
                Ok(contents) => {
                    contents.get(&id).cloned().flatten().map(|it| ("REPO", columns(id, &it)))
                }
                Err(error) => Some(("REPO", vec![("CCText", error.as_str().into())])),
            };
        }
        if let Some(work) = &self.work {
            let uses = work.get(&name).into_iter().flatten().cloned();
            fields.push((
                "Work",
                uses.chain(self.all.user_of(id)).collect::<Vec<_>>().join("; ").into(),
            ));
        }
        report.add(name, fields);
        if let Some((origin, columns)) = stored {
            report.add(name, [("DefnType", origin.into())].into_iter().chain(columns).collect());
        }
    }
}
