//! MSC links and paths: showing, starting, stopping and verifying them.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use downey_config::{Name, Sysid};
use downey_wire::http::Role;
use serde_json::Value;

use super::link_definitions as define;
use super::router;
use crate::Hub;
use crate::console::call::{Call, Outcome, Trouble, select};
use crate::console::grammar::Kind::{Count, Generic, Name as OneName, Topic, Word, WordOrAll};
use crate::console::grammar::Takes::{Any, Clauses, Nothing, One, Several};
use crate::console::grammar::{Clause, Command};
use crate::console::report::{Code, Fields, Report};
use crate::console::words;
use crate::msc::{Layout, Link, Path, Phase};

pub(super) const LINK_COLUMN: &str = "MSLink";
pub(super) const PHYSICAL_COLUMN: &str = "MSPLink";
pub(super) const PATH_COLUMN: &str = "MSName";

const NAME: Clause = Clause::required("NAME", Several(Generic));
const NEW_NAME: Clause = Clause::required("NAME", One(OneName));
const NAME_OR_ALL: Clause = Clause::optional("NAME", Several(Generic));
const SHOW: Clause = Clause::optional("SHOW", Several(WordOrAll(&["STATUS", "STATISTICS"])));
const SET_PHYSICAL: Clause = Clause::optional(
    "SET",
    Clauses(&[
        Clause::optional("TYPE", One(Word(&downey_config::PhysicalLink::KINDS))),
        Clause::optional("RMTIMS", One(OneName)),
        Clause::optional("ADDRESS", Several(Topic)),
        Clause::optional("BUFSIZE", One(Count)),
        Clause::optional("SESSION", One(Count)),
    ]),
);
const SET_LINK: Clause = Clause::optional(
    "SET",
    Clauses(&[
        Clause::optional("PARTNER", One(OneName)),
        Clause::optional("MSPLINK", One(OneName)),
        Clause::optional("SYNCOPT", One(Word(&["SYNCSESS", "FORCSESS", "COLDSESS"]))),
        Clause {
            takes: One(Word(&["ON", "OFF"])),
            ..Clause::inert("BANDWIDTH", "every link sends batches")
        },
    ]),
);
const SET_PATH: Clause = Clause::required(
    "SET",
    Clauses(&[
        Clause::optional("MSLINK", One(OneName)),
        Clause::optional("SIDR", One(Count)),
        Clause::optional("SIDL", One(Count)),
    ]),
);
const TO_LINK: Clause = Clause::required("LINK", One(OneName));
const SUBJECT: Clause = Clause::required("TRAN|CLASS|SYSID", One(Generic));

#[rustfmt::skip]
pub const COMMANDS: &[Command] = &[
    Command::reads("/DISPLAY LINK", |call| Box::pin(show_links(call)))
        .taking(Any(Generic))
        .about("Shows links, by number or name, and why one is down.")
        .example("/DIS LINK ALL"),
    Command::reads("/DISPLAY MSNAME", |call| Box::pin(show_paths(call)))
        .taking(Any(Generic))
        .about("Shows paths, and how many messages wait for each.")
        .example("/DIS MSNAME ALL"),
    Command::reads("/DISPLAY ASSIGNMENT", |call| Box::pin(show_paths(call)))
        .with(&[Clause::required("LINK|MSPLINK|MSNAME|SYSID", Several(Generic))])
        .about("Shows the link, physical link and SYSIDs of paths.")
        .example("/DIS ASSIGNMENT LINK ALL"),
    Command::reads("QUERY MSLINK", |call| Box::pin(show_links(call)))
        .with(&[NAME_OR_ALL, SHOW])
        .about("Lists links, with their partners, states and counts.")
        .example("QRY MSLINK NAME(*)"),
    Command::reads("QUERY MSNAME", |call| Box::pin(show_paths(call)))
        .with(&[NAME_OR_ALL, SHOW])
        .about("Lists paths, with their links, depths, counts, waiting times and remote names.")
        .example("QRY MSNAME NAME(*)"),
    Command::reads("QUERY MSPLINK", |call| Box::pin(show_physical_links(call)))
        .with(&[NAME_OR_ALL, SHOW])
        .about("Lists physical links, and where their partners are.")
        .example("QRY MSPLINK NAME(*)"),
    Command::changes("/RSTART LINK", |call| Box::pin(set_stopped(call, false)))
        .taking(Several(Generic))
        .about("Starts a link that was stopped. For TCPIP and VTAM it starts the other end too.")
        .example("/RST LINK ALL"),
    Command::changes("/PSTOP LINK", |call| Box::pin(set_stopped(call, true)))
        .taking(Several(Generic))
        .with(&[Clause::optional("FORCE|PURGE", Nothing)])
        .about("Stops a link until /RSTART. It waits a second for what is in flight, unless forced.")
        .example("/PST LINK ALL"),
    Command::changes("/STOP MSNAME", |call| Box::pin(set_paths_stopped(call, true)))
        .taking(Several(Generic))
        .about("Refuses terminals' input for a path's codes and LTERMs, unless it continues a conversation.")
        .example("/STO MSNAME PATH2"),
    Command::changes("/START MSNAME", |call| Box::pin(set_paths_stopped(call, false)))
        .taking(Several(Generic))
        .about("Lets a path take input again.")
        .example("/STA MSNAME PATH2"),
    Command::changes("/CHANGE LINK", |call| Box::pin(define::change_link(call)))
        .taking(Several(Generic))
        .with(&[Clause::required("SYNCSESS|FORCSESS|COLDSESS", Nothing)])
        .about("Says whether ends that have lost step may start. COLDSESS allows it once.")
        .example("/CHA LINK ALL SYNCSESS"),
    Command::changes("/MSASSIGN LINK", |call| Box::pin(define::change_link(call)))
        .taking(One(OneName))
        .with(&[Clause::required("MSPLINK", One(OneName))])
        .about("Moves a stopped link to another physical link.")
        .example("/MSA LINK 1 TO MSPLINK PLINK3"),
    Command::changes("/MSASSIGN MSNAME", |call| Box::pin(define::change_path(call)))
        .taking(One(OneName))
        .with(&[TO_LINK])
        .about("Moves a path, with its messages, between stopped links.")
        .example("/MSA MSNAME PATH2 TO LINK 2"),
    Command::changes("/MSASSIGN SYSID", |call| Box::pin(define::change_path(call)))
        .taking(One(Count))
        .with(&[TO_LINK])
        .about("The same, for the path to a SYSID.")
        .example("/MSA SYSID 2 TO LINK 2"),
    Command::changes("/MSASSIGN TRAN", |call| Box::pin(define::assign_code(call)))
        .taking(One(OneName))
        .with(&[Clause::optional("MSNAME", One(OneName)), Clause::optional("LOCAL", Nothing)])
        .about("Makes a stopped code remote, or local. Its waiting messages go with it.")
        .example("/MSA TRAN DEBCRED TO MSNAME PATH2"),
    Command::changes("/DEQUEUE MSNAME", |call| Box::pin(dequeue(call)))
        .taking(One(OneName))
        .with(&[Clause::required("PURGE|PURGE1", Nothing)])
        .about("Discards all the messages on a path, or the first. Its link must not be active.")
        .example("/DEQ MSNAME PATH2 PURGE1"),
    Command::changes("/MSVERIFY MSNAME", |call| Box::pin(verify(call)))
        .out_of_turn()
        .taking(One(OneName))
        .about("Compares this system's definitions with those at the end of a path.")
        .example("/MSV MSNAME PATH2"),
    Command::changes("/MSVERIFY SYSID", |call| Box::pin(verify(call)))
        .out_of_turn()
        .taking(One(Count))
        .about("The same, for the path to a SYSID.")
        .example("/MSV SYSID 2"),
    Command::changes("CREATE MSPLINK", |call| Box::pin(define::physical_link(call)))
        .with(&[NEW_NAME, SET_PHYSICAL])
        .about("Defines a physical link to the system RMTIMS. ADDRESS overrides msc.partners.")
        .example("CREATE MSPLINK NAME(PLINK2) SET(RMTIMS(IMS2))"),
    Command::changes("UPDATE MSPLINK", |call| Box::pin(define::physical_link(call)))
        .with(&[NEW_NAME, SET_PHYSICAL])
        .about("Changes a physical link. A session that has begun goes on as it is.")
        .example("UPD MSPLINK NAME(PLINK2) SET(BUFSIZE(8192))"),
    Command::changes("DELETE MSPLINK", |call| Box::pin(define::delete(call)))
        .with(&[NEW_NAME])
        .about("Removes a physical link that no link uses.")
        .example("DELETE MSPLINK NAME(PLINK2)"),
    Command::changes("CREATE MSLINK", |call| Box::pin(define::create_link(call)))
        .with(&[NEW_NAME, SET_LINK])
        .about("Defines a link, which is stopped at first.")
        .example("CREATE MSLINK NAME(LINK2) SET(PARTNER(AB),MSPLINK(PLINK2))"),
    Command::changes("UPDATE MSLINK", |call| Box::pin(update(call)))
        .with(&[
            NAME,
            Clause::optional("START", Several(Word(&["COMM", "TRACE"]))),
            Clause::optional("STOP", Several(Word(&["COMM", "TRACE"]))),
            Clause::optional("OPTION", One(Word(&["FORCE"]))),
            SET_LINK,
        ])
        .about("Starts or stops a link or its trace, or changes it.")
        .example("UPD MSLINK NAME(*) START(COMM)"),
    Command::changes("DELETE MSLINK", |call| Box::pin(define::delete(call)))
        .with(&[NEW_NAME])
        .about("Removes a stopped link that has no path and no message in doubt.")
        .example("DELETE MSLINK NAME(LINK2)"),
    Command::changes("CREATE MSNAME", |call| Box::pin(define::create_path(call)))
        .with(&[NEW_NAME, SET_PATH])
        .about("Defines a path from this system's SIDL to the SYSID SIDR.")
        .example("CREATE MSNAME NAME(PATH2) SET(MSLINK(LINK2),SIDR(2),SIDL(1))"),
    Command::changes("UPDATE MSNAME", |call| Box::pin(define::change_path(call)))
        .with(&[NEW_NAME, SET_PATH])
        .about("Changes a path whose link is stopped.")
        .example("UPD MSNAME NAME(PATH2) SET(MSLINK(LINK3))"),
    Command::changes("DELETE MSNAME", |call| Box::pin(define::delete(call)))
        .with(&[NEW_NAME])
        .about("Removes an empty path that nothing uses.")
        .example("DELETE MSNAME NAME(PATH2)"),
    Command::changes("CREATE LTERM", |call| Box::pin(define::create_lterm(call)))
        .with(&[NEW_NAME, Clause::required("SET", Clauses(&[Clause::required("MSNAME", One(OneName))]))])
        .about("Defines a remote LTERM.")
        .example("CREATE LTERM NAME(FARPRT) SET(MSNAME(PATH2))"),
    Command::changes("DELETE LTERM", |call| Box::pin(define::delete(call)))
        .with(&[NEW_NAME])
        .about("Removes a remote LTERM.")
        .example("DELETE LTERM NAME(FARPRT)"),
    Command::shows("QUERY ROUTER", router::query)
        .about("Shows the workload router's goals and affinities, and what it has sent where."),
    Command::changes("UPDATE ROUTER", |call| Box::pin(std::future::ready(router::update(call))))
        .with(&[Clause::optional("GOALS", Several(Generic)), Clause::optional("START|STOP", One(Word(&["ROUTING"])))])
        .about("Sets its goals, as MSNAMEs or LOCAL with percentages, or turns it on or off.")
        .example("UPD ROUTER GOALS(LOCAL,100) START(ROUTING)"),
    Command::changes("CREATE AFFINITY", |call| Box::pin(std::future::ready(router::pin(call))))
        .with(&[SUBJECT, Clause::required("MSNAME", Several(OneName)), Clause::optional("OPTION", One(Word(&["QUEUE"])))])
        .about("Pins codes to paths. While all are down they run here, or with QUEUE they wait.")
        .example("CREATE AFFINITY TRAN(DEB*) MSNAME(LOCAL)"),
    Command::changes("DELETE AFFINITY", |call| Box::pin(std::future::ready(router::unpin(call))))
        .with(&[SUBJECT])
        .about("Removes an affinity.")
        .example("DELETE AFFINITY TRAN(DEB*)"),
];

/// The layout. A system that is not active has no actor that keeps it current.
async fn current(hub: &Hub) -> Result<Arc<Layout>, Trouble> {
    if matches!(hub.presence.role(), Role::Alternate | Role::Tracker) {
        hub.load_network().await?;
    }
    Ok(hub.msc.layout())
}

/// The links that `words` stand for, by number or by name, in the order of their numbers.
pub(super) fn links_named<'l>(
    words: &[words::Word],
    layout: &'l Layout,
    report: &mut Report<'_>,
) -> Vec<&'l Arc<Link>> {
    let numbered = layout.network.links_by_number();
    let as_name = |word: &words::Word| {
        let found = numbered.iter().find(|(_, link)| word.text.parse() == Ok(link.number));
        words::Word {
            text: found.map_or(word.text.clone(), |(name, _)| name.to_string()),
            ..word.clone()
        }
    };
    let chosen = select(&words.iter().map(as_name).collect::<Vec<_>>(), &layout.links, report);
    numbered.iter().filter_map(|(name, _)| chosen.get(name).copied()).collect()
}

pub(super) fn stopped_links(layout: &Layout) -> BTreeSet<Name> {
    layout.links.values().filter(|link| link.is_stopped()).map(|link| link.name).collect()
}

/// The path that a command names, by MSNAME or by SYSID.
pub(super) fn path_named<'l>(
    call: &Call,
    layout: &'l Layout,
    report: &mut Report<'_>,
) -> Option<&'l Arc<Path>> {
    if call.command().subject() != "SYSID" {
        return call.select(&layout.paths, report).into_values().next();
    }
    let sysid = &call.names()[0].text;
    let path = sysid.parse().ok().and_then(|sysid: Sysid| layout.path_to(sysid));
    if path.is_none() {
        report.fail(sysid, Code::NotFound, "no MSNAME leads there; /DISPLAY MSNAME lists them");
    }
    path
}

fn text(name: Option<Name>) -> Value {
    name.map_or(String::new(), |name| name.to_string()).into()
}

async fn show_links(call: &Call) -> Outcome {
    let (layout, mut report) = (current(&call.hub).await?, Report::new(call, LINK_COLUMN));
    let is_type_1 = !call.command().is_type_2();
    if is_type_1 {
        report.line("LINK PARTNER SYSTEM       RECD     SENT  INDOUBT      QCT STATUS");
    }
    report.leave_out_of_table(&["Trouble"]);
    for link in links_named(call.names(), &layout, &mut report) {
        let logical = &layout.network.links[&link.name];
        let system = layout.network.physical_of(logical).map(|physical| physical.system);
        let waiting: u64 =
            layout.paths_on(link.name).map(|it| call.hub.waiting_for(&layout, it)).sum();
        let [received, sent, in_doubt] =
            [&link.received, &link.sent, &link.in_doubt].map(|it| it.load(Relaxed));
        let (number, partner, trouble) = (logical.number, logical.partner, link.trouble());
        let trouble = if link.is_stopped() { String::new() } else { trouble };
        let marks = [
            (logical.forced, " FORCE"),
            (link.cold.load(Relaxed), " COLD"),
            (link.traced.load(Relaxed), " TRA"),
        ];
        let status = link.status().to_owned() + &super::words_for(marks).concat();
        report.add(
            link.name,
            vec![
                ("MSLinkNum", number.into()),
                ("PID", partner.as_str().into()),
                (PHYSICAL_COLUMN, text(logical.physical)),
                ("RmtIms", text(system)),
                ("LQCnt", waiting.into()),
                ("Sent", sent.into()),
                ("Received", received.into()),
                ("InDoubt", in_doubt.into()),
                ("Sessions", link.sessions.load(Relaxed).into()),
                ("LclStat", status.as_str().into()),
                ("Trouble", trouble.as_str().into()),
            ],
        );
        if is_type_1 {
            let system = system.as_ref().map_or("", Name::as_str);
            report.line(format!(
                "{number:4} {partner:7} {system:8} {received:8} {sent:8} {in_doubt:8} {waiting:8} {status}"
            ));
        }
        if !trouble.is_empty() {
            report.note(format!("Link {number} is down: {trouble}"));
        }
    }
    report.finish()
}

async fn show_paths(call: &Call) -> Outcome {
    let (layout, mut report) = (current(&call.hub).await?, Report::new(call, PATH_COLUMN));
    let (network, is_type_1) = (&layout.network, !call.command().is_type_2());
    if is_type_1 {
        report.line("LINK PLINK    SIDR SIDL MSNAME        QCT     SENT STATUS");
    }
    let links = links_named(call.values("LINK"), &layout, &mut report);
    let physical_links = select(call.values("MSPLINK"), &network.physical_links, &mut report);
    let is_assignment = call.command().subject() == "ASSIGNMENT";
    let names = if is_assignment { call.values("MSNAME") } else { call.names() };
    for (name, defined) in select(names, &network.paths, &mut report) {
        let logical = defined.link.and_then(|link| network.links.get(&link));
        let physical = logical.and_then(|link| link.physical);
        let sysids = [Some(defined.local), defined.remote].map(|it| it.unwrap_or(0).to_string());
        let is_wanted = call.lets_pass("SYSID", &["*", &sysids[0], &sysids[1]])
            && (!call.has("LINK") || links.iter().any(|link| Some(link.name) == defined.link))
            && (!call.has("MSPLINK")
                || physical.is_some_and(|it| physical_links.contains_key(&it)));
        if !is_wanted {
            continue;
        }
        let path = layout.paths.get(&name);
        let waiting = path.map_or(0, |path| call.hub.waiting_for(&layout, path));
        let [sent, waited_us] = path.map_or([0; 2], |it| {
            [&it.traffic.sent, &it.traffic.waited_us].map(|it| it.load(Relaxed))
        });
        let status = path.and_then(|path| path.link.as_ref()).map_or("LOCAL", |link| link.status());
        let stop = if layout.stopped_paths.contains(&name) { " STOQ" } else { "" };
        let status = format!("{status}{stop}");
        let codes = path.into_iter().flat_map(|path| layout.codes_on(path));
        let lterms = network.lterms.iter().filter(|(_, path)| **path == name).map(|(&it, _)| it);
        let fields: Fields = vec![
            ("SIDR", defined.remote.into()),
            ("SIDL", defined.local.into()),
            (LINK_COLUMN, text(defined.link)),
            ("MSLinkNum", logical.map(|link| link.number).into()),
            (PHYSICAL_COLUMN, text(physical)),
            ("RmtIms", text(logical.and_then(|it| Some(network.physical_of(it)?.system)))),
            ("LQCnt", waiting.into()),
            ("Sent", sent.into()),
            ("AvgWaitMs", (waited_us / sent.max(1) / 1000).into()),
            ("LclStat", status.as_str().into()),
            ("Trancodes", codes.map(|code| code.to_string()).collect()),
            ("LTerms", lterms.map(|lterm| lterm.to_string()).collect()),
        ];
        report.add(name, fields);
        if is_type_1 {
            let (number, local) = (logical.map_or(0, |link| link.number), defined.local);
            let (physical, remote) = (physical.as_ref().map_or("", Name::as_str), &sysids[1]);
            report.line(format!("{number:4} {physical:8} {remote:>4} {local:4} {name:8} {waiting:8} {sent:8} {status}"));
        }
    }
    report.finish()
}

async fn show_physical_links(call: &Call) -> Outcome {
    let (layout, mut report) = (current(&call.hub).await?, Report::new(call, PHYSICAL_COLUMN));
    let partners: &BTreeMap<_, _> = &call.hub.settings.msc.partners;
    for (name, link) in call.select(&layout.network.physical_links, &mut report) {
        let address = link.address.as_ref().or(partners.get(&link.system));
        report.add(
            name,
            vec![
                ("Type", link.kind.as_str().into()),
                ("RmtIms", link.system.as_str().into()),
                ("Address", address.map_or("", String::as_str).into()),
                ("BufSize", link.buffer_bytes.into()),
                ("Session", link.sessions.into()),
            ],
        );
    }
    report.finish()
}

async fn set_stopped(call: &Call, stops: bool) -> Outcome {
    let (layout, mut report) = (call.hub.msc.layout(), Report::new(call, LINK_COLUMN));
    let (links, mut stopped) =
        (links_named(call.names(), &layout, &mut report), stopped_links(&layout));
    for link in &links {
        let was_stopped =
            if stops { !stopped.insert(link.name) } else { stopped.remove(&link.name) };
        link.hurried.store(call.has("FORCE") || call.has("PURGE") || call.has("OPTION"), Relaxed);
        link.restarts.store(!stops && (was_stopped || link.phase() != Phase::Active), Relaxed);
    }
    call.hub.change_network(layout.network.clone(), &stopped).await?;
    for link in links {
        if stops && tokio::time::timeout(call.hub.settings.msc.timeout, link.idle()).await.is_err()
        {
            report.in_progress();
        }
        report.add(link.name, Vec::new());
    }
    report.finish()
}

async fn set_paths_stopped(call: &Call, stops: bool) -> Outcome {
    let (layout, mut report) = (call.hub.msc.layout(), Report::new(call, PATH_COLUMN));
    let (paths, mut stopped) =
        (call.select(&layout.paths, &mut report), layout.stopped_paths.clone());
    stopped.retain(|name| !paths.contains_key(name));
    stopped.extend(paths.keys().filter(|_| stops));
    call.hub.store_network(layout.network.clone(), &stopped_links(&layout), stopped).await?;
    paths.keys().for_each(|name| report.add(name, Vec::new()));
    report.finish()
}

async fn update(call: &Call) -> Outcome {
    let given = ["START", "STOP", "SET"].map(|keyword| call.word(keyword));
    match given.into_iter().flatten().collect::<Vec<_>>()[..] {
        [_] => {}
        [_, second, ..] => return Err(define::mistake(second, "Give one of START, STOP and SET.")),
        [] => return Err(define::mistake(&call.parsed.end, "Expected START, STOP or SET.")),
    }
    if call.has("SET") {
        return define::change_link(call).await;
    }
    let keyword = if call.has("STOP") { "STOP" } else { "START" };
    let (layout, mut report) = (call.hub.msc.layout(), Report::new(call, LINK_COLUMN));
    if call.lists(keyword, "TRACE") {
        for link in links_named(call.names(), &layout, &mut report) {
            link.traced.store(keyword == "START", Relaxed);
            report.add(link.name, Vec::new());
        }
    }
    if call.lists(keyword, "COMM") {
        set_stopped(call, keyword == "STOP").await
    } else {
        report.finish()
    }
}

async fn dequeue(call: &Call) -> Outcome {
    let (layout, mut report) = (call.hub.msc.layout(), Report::new(call, PATH_COLUMN));
    match path_named(call, &layout, &mut report) {
        Some(path) if path.is_live() => {
            report.fail(path.name, Code::WrongState, "its link is active; enter /PSTOP LINK first");
        }
        Some(path) => {
            let most = if call.has("PURGE1") { 1 } else { u64::MAX };
            let count = call.hub.discard_on_path(path, most).await?;
            report.add(path.name, vec![("Count", count.into())]);
            report.note(format!("{}: {count} discarded, {} waiting.", path.name, path.depth()));
            if call.hub.waiting_for(&layout, path) > path.depth() {
                report.note("The input of its remote codes stays; /DEQUEUE TRAN discards that.");
            }
        }
        None => {}
    }
    report.finish()
}

async fn verify(call: &Call) -> Outcome {
    let (layout, mut report) = (call.hub.msc.layout(), Report::new(call, PATH_COLUMN));
    report.names_resources_of("MSNAME");
    let Some(path) = path_named(call, &layout, &mut report) else { return report.finish() };
    match call.hub.verify(path).await? {
        Ok(mismatches) => {
            let messages = mismatches.iter().map(|mismatch| mismatch.message.as_str());
            report.add(path.name, vec![("Mismatches", messages.collect())]);
            for mismatch in &mismatches {
                report.warn(format!("{}: {}.", mismatch.message, mismatch.remedy));
            }
            if mismatches.is_empty() {
                report.note(format!("The definitions agree with those of SYSID {}.", path.remote));
            }
        }
        Err(why) => report.fail(path.name, Code::WrongState, format!("it is unusable: {why}")),
    }
    report.finish()
}
