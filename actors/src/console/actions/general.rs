//! Commands that belong to no one kind of resource.

use std::collections::BTreeMap;

use downey_config::{Name, Psb};
use downey_runtime::record::Record;
use downey_runtime::{Space, Unit};

use super::{databases, programs, transactions};
use crate::console::call::{Call, Outcome};
use crate::console::csl::automation::token_queue;
use crate::console::csl::ways_in::WayIn;
use crate::console::grammar::Kind::{Generic, Name as OneName, Word};
use crate::console::grammar::Takes::{Any, Nothing, One, Several, Text};
use crate::console::grammar::{Clause, Command};
use crate::console::mistake::Mistake;
use crate::console::report::{Code, Report};
use crate::input::Entry;
use crate::message::{MAX_SEGMENT_BYTES, Message, Origin, Route, Terms};
use crate::security::{Principal, Way};
use crate::shutdown::Shutdown;
use crate::{Hub, Refusal};

pub const COMMANDS: &[Command] = &[
    Command::changes("QUEUE TRAN", |call| Box::pin(queue(call)))
        .with(&[
            Clause::required("NAME", One(OneName)),
            Clause::optional("DATA", Text),
            Clause::optional("OPTION", One(Word(&["ENQ", "DEQ1", "DEQALL"]))),
        ])
        .about(
            "Queues a message, whose reply goes to the master terminal. DEQ1 and DEQALL discard \
             the first waiting message of a stopped code, or all.",
        )
        .example("QUE TRAN NAME(BALANCE) DATA(7)"),
    Command::changes("/LOG", |call| Box::pin(log(call)))
        .with_text()
        .about("Writes a remark to the log and the audit trail.")
        .example("/LOG The night shift takes over"),
    Command::changes("/START DC", |call| Box::pin(switch(call, WayIn::Dc, false)))
        .about("Undoes /STOP DC.")
        .example("/STA DC"),
    Command::changes("/STOP DC", |call| Box::pin(switch(call, WayIn::Dc, true)))
        .about("Refuses input, other than commands, from all terminals but IMS Connect's.")
        .example("/STO DC"),
    Command::changes("/START OTMA", |call| Box::pin(switch(call, WayIn::Otma, false)))
        .about("Undoes /STOP OTMA.")
        .example("/STA OTMA"),
    Command::changes("/STOP OTMA", |call| Box::pin(switch(call, WayIn::Otma, true)))
        .about("Refuses input, other than commands, from IMS Connect's clients.")
        .example("/STO OTMA"),
    Command::shows("/DISPLAY OTMA", display_otma)
        .about("Shows whether IMS Connect takes input, and how many sockets it has.")
        .example("/DIS OTMA"),
    Command::shows("/DISPLAY PSB", display_psbs)
        .taking(Several(Generic))
        .about("Shows the codes that use a PSB, and the databases that it uses.")
        .example("/DIS PSB DEBCRED"),
    Command::shows("/DISPLAY DBD", display_dbds)
        .taking(Several(Generic))
        .about("Shows the programs that use a database, and whether they update it.")
        .example("/DIS DBD ACCTDB"),
    Command::shows("/DISPLAY MASTER", display_master)
        .about("Names the master terminal and the secondary master.")
        .example("/DIS MASTER"),
    Command::shows("/DISPLAY SHUTDOWN", display_shutdown)
        .with(&[Clause::optional("STATUS", Nothing)])
        .about("Shows what a shutdown still waits for.")
        .example("/DIS SHUTDOWN STATUS"),
    Command::shows("/DISPLAY AOITOKEN", display_tokens)
        .taking(Any(Generic))
        .about("Shows the tokens that have messages for GMSG, or programs that wait.")
        .example("/DIS AOITOKEN"),
    Command::changes("/DEQUEUE AOITOKEN", |call| Box::pin(dequeue_tokens(call)))
        .taking(Several(Generic))
        .about("Discards the messages under tokens.")
        .example("/DEQ AOITOKEN ALERTS"),
    Command::changes("/PSTOP AOITOKEN", |call| Box::pin(dismiss_tokens(call)))
        .taking(Several(Generic))
        .about("Ends the waits of programs in GMSG.")
        .example("/PST AOITOKEN ALERTS"),
];

/// Routes and edits `text` as a terminal's input would be, for the caller to queue.
pub async fn prepare_input(
    hub: &Hub,
    text: &str,
    user: Option<&str>,
    route: Route,
) -> Result<Message, Refusal> {
    let lterm = hub.settings.system.id;
    let origin = Origin { lterm, user: user.and_then(|user| user.parse().ok()) };
    let entry = Entry { segments: [text].into_iter().collect(), origin, key: None };
    let principal =
        user.map_or(Principal::SYSTEM, |_| Principal::on_behalf_of(origin.user, Way::Inside));
    let mut session = hub.session(lterm).used_by(principal);
    session.response = downey_config::ResponseMode::Never;
    match hub.route(&session, entry, route, Terms::default()).await? {
        (_, Some(obstacle)) => Err(obstacle),
        (exchange, None) if exchange.message.terms().step.is_some() => {
            Err(Refusal::Invalid("a conversational transaction needs a terminal."))
        }
        (exchange, None) => Ok(exchange.message.clone()),
    }
}

async fn queue(call: &Call) -> Outcome {
    let data = call.values("DATA").first();
    if call.lists("OPTION", "DEQ1") || call.lists("OPTION", "DEQALL") {
        return match data {
            Some(data) => Err(Mistake::new(data, "DATA goes only with OPTION(ENQ).").into()),
            None => transactions::dequeue(call).await,
        };
    }
    let (hub, mut report) = (&call.hub, Report::new(call, "Trancode"));
    for code in call.select(&hub.queues, &mut report).into_keys() {
        let text = data.map_or(code.to_string(), |data| format!("{code} {}", data.text));
        if let Some(data) = data.filter(|_| text.len() > MAX_SEGMENT_BYTES) {
            let limit = format!("The code and its data have at most {MAX_SEGMENT_BYTES} bytes.");
            return Err(Mistake::new(data, limit).into());
        }
        let route = hub.lterms.master().map_or(Route::Nowhere, Route::Lterm);
        let prepared = match hub.presence.takes_input() {
            true => prepare_input(hub, &text, call.issuer.user.as_deref(), route).await,
            false => Err(Refusal::NotActive),
        };
        match prepared {
            Ok(message) => {
                let ((), _) = hub.transact(async |unit| hub.send(unit, &message)).await?;
                report.add(code, Vec::new());
            }
            Err(refusal) => report.fail(code, Code::WrongState, refusal.to_string()),
        }
    }
    report.finish()
}

#[derive(bincode::Encode, bincode::Decode)]
struct Remark(String);

impl Record for Remark {
    const KIND: &'static str = "operator's log record";
    const VERSION: u8 = 1;
}

/// The log has every remark, and the store only the last.
async fn log(call: &Call) -> Outcome {
    let (key, remark) = (Space::CONSOLE.key(&[b"L"]), Remark(call.text().into()));
    let ((), _) =
        call.hub.transact(async |unit: &mut Unit| unit.put(&key, remark.to_value())).await?;
    Report::new(call, "Name").finish()
}

async fn switch(call: &Call, way: WayIn, stop: bool) -> Outcome {
    call.hub.stop_way_in(way, stop).await?;
    let mut report = Report::new(call, "Name");
    report.add(way.word(), Vec::new());
    report.finish()
}

fn display_otma(call: &Call) -> Outcome {
    let (hub, mut report) = (&call.hub, Report::new(call, "Member"));
    let takes_input = hub.presence.takes_input() && !hub.csl.ways_in.is_stopped(WayIn::Otma);
    let status = if takes_input { "ACTIVE" } else { "STOPPED" };
    let actors = hub.supervisor.actors();
    let sockets = actors.iter().filter(|actor| actor.name.starts_with("connect ")).count();
    let member = hub.settings.system.id;
    report.add(member, vec![("LclStat", status.into()), ("Sockets", sockets.into())]);
    report.line("GROUP/MEMBER      XCF-STATUS   USER-STATUS    SOCKETS");
    report.line(format!("-{member:16} {status:12} {:14} {sockets:7}", "SERVER"));
    report.finish()
}

/// Each database that a PSB uses, with `UP` if it may update it, and otherwise `RD`.
fn intents(psb: &Psb) -> BTreeMap<Name, &'static str> {
    let mut used = BTreeMap::new();
    for pcb in &psb.databases {
        let access = used.entry(pcb.dbd).or_insert("RD");
        if b"AIRDL".iter().any(|&letter| pcb.procopt.has(letter)) {
            *access = "UP";
        }
    }
    used
}

fn display_dbds(call: &Call) -> Outcome {
    let (hub, mut report) = (&call.hub, Report::new(call, "DBName"));
    let mut users: BTreeMap<Name, Vec<_>> = BTreeMap::new();
    for (name, program) in hub.programs.iter() {
        for (database, access) in program.psb.iter().flat_map(|psb| intents(psb)) {
            users.entry(database).or_default().push((name, program, access));
        }
    }
    report.line("DBD-NAME  PSB-NAME  ACCESS  STATUS");
    for (name, database) in call.select(&hub.databases, &mut report) {
        let users = users.remove(&name).unwrap_or_default();
        let status = databases::conditions(database).join(",");
        let names = users.iter().map(|(name, ..)| name.as_str()).collect();
        report.add(name, vec![("Programs", names), ("LclStat", status.as_str().into())]);
        report.line(format!("{name:27} {status}"));
        for (user, program, access) in users {
            let conditions = programs::conditions(hub, program).join(",");
            report.line(format!("{:9} {user:9} {access:7} {conditions}", ""));
        }
    }
    report.finish()
}

fn display_master(call: &Call) -> Outcome {
    let (lterms, mut report) = (&call.hub.lterms, Report::new(call, "LTerm"));
    for (role, lterm) in [("MASTER", lterms.master()), ("SECONDARY", lterms.secondary)] {
        if let Some(name) = lterm {
            report.add(name, vec![("LclStat", role.into())]);
            report.line(format!("LTERM {name:8} {role}"));
        }
    }
    report.finish()
}

fn display_psbs(call: &Call) -> Outcome {
    let (hub, mut report) = (&call.hub, Report::new(call, "PSBName"));
    let mut codes: BTreeMap<Name, Vec<Name>> = BTreeMap::new();
    for (code, queue) in hub.queues.iter() {
        codes.entry(queue.definition.program).or_default().push(*code);
    }
    let mut psbs = hub.definitions.psbs.clone();
    psbs.extend(
        hub.programs.iter().filter_map(|(name, it)| Some((*name, it.psb.as_ref()?.clone()))),
    );
    report.line("PSB-NAME  TRANCODE  DBD-NAME  ACCESS  STATUS");
    for (name, psb) in call.select(&psbs, &mut report) {
        let codes = codes.remove(&name).unwrap_or_default();
        let used = intents(psb);
        let status = hub.programs.get(&name).map(|it| programs::conditions(hub, it).join(","));
        let status = status.unwrap_or_default();
        let fields = vec![
            ("Trancodes", serde_json::json!(codes)),
            ("Databases", used.keys().map(Name::as_str).collect()),
            ("LclStat", status.as_str().into()),
        ];
        report.add(name, fields);
        report.line(format!("{name:37} {status}"));
        codes.iter().for_each(|code| report.line(format!("{:9} {code}", "")));
        for (database, access) in used {
            let conditions = hub.databases.get(&database).map(|it| databases::conditions(it));
            let conditions = conditions.unwrap_or_default().join(",");
            report.line(format!("{:19} {database:9} {access:7} {conditions}", ""));
        }
    }
    report.finish()
}

fn display_shutdown(call: &Call) -> Outcome {
    let (hub, mut report) = (&call.hub, Report::new(call, "Name"));
    let Some(kind) = hub.presence.shutdown() else {
        report.line("DFS134 SHUTDOWN CHECKPOINT NOT IN PROGRESS");
        return report.finish();
    };
    let purges = kind == Shutdown::Purge;
    report.line(if purges { "SYSTEM PURGING" } else { "SYSTEM FREEZING" });
    for seat in hub.seats.all().iter().filter(|seat| seat.is_busy()) {
        let work = super::inspection::work_of(seat);
        report.add(seat.id.to_string(), vec![("Type", "REGION".into())]);
        report.line(format!("REGION {} ACTIVE {work}", seat.id));
    }
    for (code, queue) in hub.queues.iter().filter(|(_, queue)| purges && queue.is_schedulable()) {
        if let waiting @ 1.. = queue.waiting() {
            report.add(code, vec![("Type", "TRAN".into()), ("LQCnt", waiting.into())]);
            report.line(format!("TRAN {code} MSGS IN QUEUE {waiting}"));
        }
    }
    report.finish()
}

fn display_tokens(call: &Call) -> Outcome {
    let mut report = Report::new(call, "Token");
    report.line("AOITOKEN      QCT  WAITING");
    for (token, &(depth, waiting)) in call.select(&call.hub.tokens(), &mut report) {
        report.add(token, vec![("LQCnt", depth.into()), ("Waiting", waiting.into())]);
        report.line(format!("{token:8} {depth:8} {waiting:8}"));
    }
    report.finish()
}

async fn dequeue_tokens(call: &Call) -> Outcome {
    let (hub, mut report) = (&call.hub, Report::new(call, "Token"));
    for token in call.select(&hub.tokens(), &mut report).into_keys() {
        let count = hub.drain(hub.present_extent(token_queue(token)), |_, _| Ok(())).await?;
        report.add(token, vec![("Count", count.into())]);
        report.note(format!("{token}: {count} discarded."));
    }
    report.finish()
}

async fn dismiss_tokens(call: &Call) -> Outcome {
    let (hub, mut report) = (&call.hub, Report::new(call, "Token"));
    for token in call.select(&hub.tokens(), &mut report).into_keys() {
        hub.dismiss_token_waits(token);
        report.add(token, Vec::new());
    }
    report.finish()
}
