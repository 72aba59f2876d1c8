//! Terminals, lines and users, and the assignment of LTERMs to them.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;

use downey_config::Name;
use downey_config::wording::joined;

use super::lterms::{Counts, Shift, send_text, stop_words};
use crate::console::call::{Call, Outcome, Trouble, select};
use crate::console::grammar::Kind::{self, Generic, Topic, Word, WordOrAll};
use crate::console::grammar::Takes::{Any, One, Several};
use crate::console::grammar::{Clause, Command};
use crate::console::mistake::Mistake;
use crate::console::report::{Code, Report, rc, refusal};
use crate::desk::{Attached, Fact, Manner, Node, Order, Owner, State, User};
use crate::{Hub, Refusal};

const NODE_STATUSES: &[&str] = &[
    "CON", "CONV-ACT", "CONV-HLD", "EXCL", "IDLE", "LOCK", "PRST", "PSTOP", "PURGE", "RESP",
    "SIGN", "STATIC", "STOPPED", "TEST",
];
const NAMES: Clause = Clause::optional("NAME", Several(Generic));
const PTERM: &[Clause] = &[Clause::optional("PTERM", Several(Generic))];

macro_rules! shift {
    ($name:literal, $shift:ident, $about:literal, $example:literal) => {
        Command::changes($name, |call| Box::pin(change(call, Shift::$shift)))
            .taking(Several(Generic))
            .about($about)
            .example($example)
    };
}

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::reads("/DISPLAY NODE", |call| Box::pin(display(call)))
        .taking(Any(Generic))
        .about("Shows terminals, with their users, output and states.")
        .example("/DIS NODE ALL"),
    Command::reads("/DISPLAY LINE", |call| Box::pin(display(call)))
        .taking(Any(Generic))
        .with(PTERM)
        .about("Shows the terminals that stage 1 puts on lines.")
        .example("/DIS LINE 2 PTERM ALL"),
    Command::reads("QUERY NODE", |call| Box::pin(display(call)))
        .with(&[
            NAMES,
            Clause::optional("STATUS", Several(Word(NODE_STATUSES))),
            Clause::optional("SHOW", Several(WordOrAll(&["COUNT", "LTERM", "STATUS", "USER"]))),
        ])
        .about("Lists terminals. Every column is always shown.")
        .example("QRY NODE STATUS(SIGN)"),
    shift!("/START NODE", Start, "Clears a terminal's stops, and ends its response, preset, test and exclusive modes.", "/STA NODE NODE1"),
    shift!("/RSTART NODE", Restart, "Clears its stops, and keeps its modes.", "/RST NODE NODE1"),
    shift!("/STOP NODE", Stop, "As /STOP LTERM, for all of a terminal's LTERMs.", "/STO NODE NODE1"),
    shift!("/PSTOP NODE", Pause, "Likewise /PSTOP.", "/PST NODE NODE1"),
    shift!("/PURGE NODE", Purge, "Likewise /PURGE.", "/PUR NODE NODE1"),
    shift!("/LOCK NODE", Lock, "Likewise /LOCK.", "/LOC NODE NODE1"),
    shift!("/UNLOCK NODE", Unlock, "Undoes /LOCK.", "/UNL NODE NODE1"),
    shift!("/START LINE", Start, "As /START NODE, for the terminals of a line.", "/STA LINE 2").with(PTERM),
    shift!("/RSTART LINE", Restart, "Likewise /RSTART.", "/RST LINE 2").with(PTERM),
    shift!("/STOP LINE", Stop, "Likewise /STOP.", "/STO LINE 2 PTERM 1").with(PTERM),
    shift!("/PSTOP LINE", Pause, "Likewise /PSTOP.", "/PST LINE 2").with(PTERM),
    shift!("/PURGE LINE", Purge, "Likewise /PURGE.", "/PUR LINE 2").with(PTERM),
    Command::changes("/CLSDST NODE", |call| Box::pin(log_off(call)))
        .taking(Several(Generic))
        .about("Signs a terminal's user off, ends its conversations and closes its connections.")
        .example("/CLS NODE NODE1"),
    Command::changes("/ASSIGN LTERM", |call| Box::pin(assign(call)))
        .taking(Several(Generic))
        .with(&[
            Clause::required("NODE|USER|LINE", One(Kind::Name)),
            Clause::optional("PTERM", One(Kind::Name)),
        ])
        .about("Moves LTERMs, with their queues, to a terminal or a user.")
        .example("/ASS LTERM PRINTER TO NODE NODE1"),
    Command::shows("/DISPLAY USER", display_users)
        .taking(Any(Generic))
        .about("Shows the users who are signed on or stopped, or have a descriptor or an assigned LTERM.")
        .example("/DIS USER ALL"),
    Command::shows("QUERY USER", display_users)
        .with(&[
            NAMES,
            Clause::optional("STATUS", Several(Word(&["ALLOC", "STOPPED"]))),
            Clause::optional("SHOW", Several(WordOrAll(&["COUNT", "LTERM", "NODE", "STATUS"]))),
        ])
        .about("Lists them. Every column is always shown.")
        .example("QRY USER STATUS(ALLOC)"),
    Command::changes("/START USER", |call| Box::pin(stop_users(call, false)))
        .taking(Several(Generic))
        .about("Undoes /STOP USER.")
        .example("/STA USER CLERK1"),
    Command::changes("/STOP USER", |call| Box::pin(stop_users(call, true)))
        .taking(Several(Generic))
        .about("Signs a user off, and refuses sign-on, input under that name and messages for its LTERMs.")
        .example("/STO USER CLERK1"),
    Command::changes("/BROADCAST NODE", |call| Box::pin(broadcast(call)))
        .taking(Several(Generic))
        .with_text()
        .about("Queues a text on the first LTERM of terminals.")
        .example("/BRO NODE ALL. Back at noon"),
    Command::changes("/BROADCAST LINE", |call| Box::pin(broadcast(call)))
        .taking(Several(Generic))
        .with(PTERM)
        .with_text()
        .about("The same, for the terminals of a line.")
        .example("/BRO LINE 2. Back at noon"),
    Command::changes("/BROADCAST ACTIVE", |call| Box::pin(broadcast(call)))
        .with_text()
        .about("The same, for every terminal that is connected or has a user.")
        .example("/BRO ACTIVE. Back at noon"),
    Command::changes("/BROADCAST USER", |call| Box::pin(broadcast_to_users(call)))
        .taking(Several(Generic))
        .with_text()
        .about("The same, for users, wherever they sign on.")
        .example("/BRO USER CLERK1. Back at noon"),
];

const fn of_terminal(name: &'static str, about: &'static str, example: &'static str) -> Command {
    Command::shows(name, needs_terminal).taking(Any(Topic)).about(about).example(example)
}

/// A terminal's own input has these before the console can. The rows are for `HELP` and the manual.
#[rustfmt::skip]
pub const OF_A_TERMINAL: &[Command] = &[
    of_terminal("/SIGN", "ON user [password] [GROUP group] [NEWPW password] [USERD descriptor] puts a user at the terminal. OFF ends that. GROUP and NEWPW need security.", "/SIGN ON CLERK1"),
    of_terminal("/FORMAT", "Shows the screen of a MOD at a 3270 terminal, and runs no program.", "/FOR PHONE"),
    of_terminal("/SET", "TRAN code or LTERM name sends all input there, with no first word to route it.", "/SET TRAN BALANCE"),
    of_terminal("/RESET", "Undoes /SET.", "/RESET"),
    of_terminal("/TEST", "Has all input come straight back. With MFS it has a 3270 session use the formats that are in defs/ now.", "/TEST"),
    of_terminal("/EXCLUSIVE", "Holds back all output but the replies to the terminal's own input.", "/EXC"),
    of_terminal("/END", "Undoes /TEST and /EXCLUSIVE.", "/END"),
    of_terminal("/RCLSDST", "Signs off, and closes the connection.", "/RCL"),
    of_terminal("/RDISPLAY", "Names the master terminal.", "/RDI MASTER"),
];

fn needs_terminal(call: &Call) -> Outcome {
    let verb = call.command().verb();
    let how = match verb {
        "/FORMAT" => "on a 3270 screen",
        _ => "as its input over IMS Connect, or at /v1/transactions with lterm",
    };
    Ok(refusal(rc::WRONG_STATE, format!("CMD005 A terminal enters {verb} about itself, {how}.")))
}

/// Fails one name if a limit refused it, and the whole command for any other cause.
fn note(report: &mut Report<'_>, name: Name, outcome: Result<(), Refusal>) -> Result<(), Trouble> {
    match outcome {
        Ok(()) => report.add(name, Vec::new()),
        Err(limit @ Refusal::TooMany(_)) => report.fail(name, Code::WrongState, limit.to_string()),
        Err(refusal) => return Err(Trouble::Refused(refusal)),
    }
    Ok(())
}

fn numbered(number: u16) -> Name {
    Name::new(&number.to_string())
}

/// The terminals of each line, by their numbers.
fn lines(hub: &Hub) -> BTreeMap<Name, BTreeMap<Name, Name>> {
    let mut lines: BTreeMap<_, BTreeMap<_, _>> = BTreeMap::new();
    for (name, node) in hub.desks.nodes.by_name() {
        if let Some((line, place)) = node.definition.and_then(|terminal| terminal.line) {
            lines.entry(numbered(line)).or_default().insert(numbered(place), name);
        }
    }
    lines
}

/// The terminals that a command names, by node or by line.
fn chosen(call: &Call, report: &mut Report<'_>) -> Vec<Attached> {
    let (hub, mut all) = (&call.hub, call.hub.desks.nodes.by_name());
    let mut names = Vec::new();
    if call.command().subject() == "LINE" {
        for terminals in call.select(&lines(hub), report).into_values() {
            names.extend(select(call.values("PTERM"), terminals, report).into_values());
        }
        if report.failures() == 0 {
            report.names_resources_of("NODE");
        }
    } else {
        // A dynamic terminal that is between two requests is known only by its LTERM.
        for name in call.names().iter().filter_map(|word| word.text.parse().ok()) {
            if hub.lterms.get(name).is_some() && hub.desks.nodes.owner_of(name) == Owner::Node(name)
            {
                all.insert(name, hub.make_node(name));
            }
        }
        names.extend(call.select(&all, report).into_keys());
    }
    names.iter().filter_map(|name| all.remove(name)).collect()
}

async fn status(hub: &Hub, node: &Node) -> Result<Vec<&'static str>, Trouble> {
    let (state, mut words) = (node.state(), Vec::new());
    let (mut waits, mut is_active, mut holds) = (false, false, false);
    for name in hub.desks_of(node) {
        let desk = hub.desk(name).await?;
        waits |= desk.awaited.is_some();
        is_active |= desk.active.is_some();
        holds |= !desk.held.is_empty();
    }
    words.extend(super::words_for([(!node.connections().is_empty(), "CON"), (!waits, "IDLE")]));
    words.extend(stop_words(state.stops(), "STOPPED"));
    words.extend(super::words_for([
        (state.user.is_some(), "SIGN"),
        (waits, "RESP"),
        (is_active, "CONV-ACT"),
        (holds, "CONV-HLD"),
        (state.preset.is_some(), "PRST"),
        (state.manner == Manner::Exclusive, "EXCL"),
        (state.manner == Manner::Echo, "TEST"),
        (hub.is_static(node), "STATIC"),
    ]));
    Ok(words)
}

async fn display(call: &Call) -> Outcome {
    let (hub, mut report) = (&call.hub, Report::new(call, "Node"));
    let (is_display, by_line) = (!call.command().is_type_2(), call.command().subject() == "LINE");
    if is_display {
        let first = if by_line { "LINE PTERM" } else { "NODE-USR  " };
        report.line(format!("{first} TYPE     CID    RECD   ENQCT   DEQCT     QCT    SENT"));
    }
    for node in chosen(call, &mut report) {
        tokio::task::consume_budget().await;
        let words = status(hub, &node).await?;
        if !call.lets_pass("STATUS", &words) {
            continue;
        }
        let (lterms, user, status) = (hub.lterms_at(&node), node.state().user, words.join(","));
        let (counts, received) = (Counts::of(hub, &lterms), node.received.load(Ordering::Relaxed));
        let user = user.as_ref().map_or("", |user| user.name.as_str());
        let mut fields = vec![("User", user.into()), ("LTerms", joined(&lterms, ",").into())];
        fields.push(("LRecdCnt", received.into()));
        report.add(node.name, [fields, counts.fields(&status)].concat());
        let first = match node.definition.and_then(|terminal| terminal.line) {
            Some((line, place)) if by_line => format!("{line:4} {place:5}"),
            _ => node.name.to_string(),
        };
        let kind = if hub.is_static(&node) { "STATIC" } else { "DYNAMIC" };
        let (connections, sent) = (node.connections().len(), counts.sent);
        if is_display {
            report.line(format!(
                "{first:10} {kind:8} {connections:3} {received:7} {counts} {sent:7} {status}"
            ));
        }
        if is_display && !user.is_empty() {
            report.line(format!("  -{user}"));
        }
    }
    report.finish()
}

async fn change(call: &Call, shift: Shift) -> Outcome {
    let (hub, mut report) = (&call.hub, Report::new(call, "Node"));
    for node in chosen(call, &mut report) {
        tokio::task::consume_budget().await;
        let changed = hub.change_node(&node, |state| {
            let (stops, user) = (shift.applied_to(state.stops()).bits(), state.user);
            State { stops, user, ..if shift == Shift::Start { State::default() } else { state } }
        });
        note(&mut report, node.name, changed.await)?;
        for name in hub.desks_of(&node).into_iter().filter(|_| shift == Shift::Start) {
            let _ = hub.order(name, Order::Reset).await?;
        }
    }
    report.finish()
}

async fn log_off(call: &Call) -> Outcome {
    let mut report = Report::new(call, "Node");
    for node in chosen(call, &mut report) {
        tokio::task::consume_budget().await;
        note(&mut report, node.name, call.hub.log_off(&node).await)?;
    }
    report.finish()
}

/// Where an `/ASSIGN` moves its LTERMs.
fn target(call: &Call) -> Result<Owner, Mistake> {
    let hub = &call.hub;
    let named =
        |keyword| call.values(keyword).first().and_then(|it| Some((it, it.text.parse().ok()?)));
    match (named("NODE"), named("USER"), named("LINE"), named("PTERM")) {
        (.., Some((word, line)), Some((_, place))) => {
            let node = lines(hub).get(&line).and_then(|terminals| terminals.get(&place).copied());
            let unknown = || Mistake::new(word, "There is no such terminal. /DIS LINE lists them.");
            node.map(Owner::Node).ok_or_else(unknown)
        }
        (.., Some((word, _)), None) => Err(Mistake::new(word, "A line needs its PTERM.")),
        (.., Some((word, _))) => Err(Mistake::new(word, "PTERM goes with LINE.")),
        (Some((word, name)), ..) if hub.queues.contains_key(&name) => {
            Err(Mistake::new(word, "A terminal cannot have a transaction's name."))
        }
        (Some((_, name)), ..) => Ok(Owner::Node(hub.attach(name).name)),
        (_, Some((_, name)), ..) => Ok(Owner::User(name)),
        _ => Err(Mistake::not_among(&call.parsed.end, &["NODE", "USER", "LINE"])),
    }
}

async fn assign(call: &Call) -> Outcome {
    let (hub, owner, mut report) = (&call.hub, target(call)?, Report::new(call, "LTerm"));
    let nodes = &hub.desks.nodes;
    let is_static = matches!(owner, Owner::Node(node) if hub.is_static(&hub.make_node(node)));
    for name in call.select(&hub.lterms.by_name(), &mut report).into_keys() {
        tokio::task::consume_budget().await;
        let _turn = nodes.turn.lock().await;
        if hub.lterms.master() == Some(name) && !is_static {
            report.fail(name, Code::WrongState, "the master terminal must be a static one");
            continue;
        }
        let home = nodes.home_of(name).unwrap_or(Owner::Node(name));
        let fact = Fact::Assigned(name, Some(owner).filter(|owner| *owner != home));
        note(&mut report, name, hub.establish(fact, async |_| Ok(())).await)?;
    }
    if let Owner::Node(node) = owner
        && !is_static
        && report.failures() == 0
        && hub.make_node(node).connections().is_empty()
    {
        report.note(format!("{node} is not static and has no connection, so its output waits."));
    }
    report.finish()
}

/// The users, each with the terminal and the LTERMs. With `any`, so are all that the command spells out.
fn users(call: &Call, any: bool) -> BTreeMap<Name, (Option<Name>, Vec<Name>)> {
    let (hub, nodes) = (&call.hub, &call.hub.desks.nodes);
    let described = hub.definitions.descriptors.users.keys().copied();
    let described = described.filter(|name| name.as_str() != "DFSUSER");
    let spelt = call.names().iter().filter_map(|word| word.text.parse().ok());
    let spelt = spelt.filter(|name| any || hub.lterms.get(*name).is_some());
    let describe = |name| {
        let node = nodes.terminal_of(name).and_then(|node| nodes.get(node));
        let lterms = match (&node, node.as_ref().and_then(|node| node.state().user)) {
            (Some(node), _) if hub.is_static(node) => hub.lterms_at(node),
            (_, user) => hub.lterms_of_user(user.unwrap_or(User { name, descriptor: name })),
        };
        (name, (node.map(|node| node.name), lterms))
    };
    nodes.known_users().into_iter().chain(described).chain(spelt).map(describe).collect()
}

fn display_users(call: &Call) -> Outcome {
    let (hub, mut report) = (&call.hub, Report::new(call, "User"));
    let is_display = !call.command().is_type_2();
    if is_display {
        report.line("USER       ENQCT   DEQCT     QCT");
    }
    for (name, (node, lterms)) in call.select(&users(call, false), &mut report) {
        let is_stopped = hub.desks.nodes.is_stopped(name);
        let words = super::words_for([(node.is_some(), "ALLOC"), (is_stopped, "STOPPED")]);
        if call.lets_pass("STATUS", &words) {
            let (counts, status) = (Counts::of(hub, lterms), words.join(","));
            let node = node.as_ref().map_or("", Name::as_str);
            let fields = vec![("Node", node.into()), ("LTerms", joined(lterms, ",").into())];
            report.add(name, [fields, counts.fields(&status)].concat());
            if is_display {
                let status = status.replace("ALLOC", &format!("ALLOC({node})"));
                report.line(format!("{name:8} {counts} {status}"));
            }
        }
    }
    report.finish()
}

async fn stop_users(call: &Call, is_stopped: bool) -> Outcome {
    let mut report = Report::new(call, "User");
    for name in call.select(&users(call, is_stopped), &mut report).into_keys() {
        tokio::task::consume_budget().await;
        note(&mut report, name, call.hub.stop_user(name, is_stopped).await)?;
    }
    report.finish()
}

async fn broadcast(call: &Call) -> Outcome {
    let mut report = Report::new(call, "Node");
    for node in chosen(call, &mut report) {
        // In a plex each member writes to its own connections, and one to the users that have none.
        if call.command().subject() != "ACTIVE"
            || !node.connections().is_empty()
            || call.is_master
                && node.state().user.is_some()
                && !call.hub.is_connected_elsewhere(node.name).await?
        {
            let lterm = call.hub.lterms_at(&node).first().copied();
            send_text(call, &mut report, node.name, lterm).await?;
        }
    }
    report.finish()
}

async fn broadcast_to_users(call: &Call) -> Outcome {
    let mut report = Report::new(call, "User");
    for (name, (_, lterms)) in call.select(&users(call, false), &mut report) {
        send_text(call, &mut report, name, lterms.first().copied()).await?;
    }
    report.finish()
}
