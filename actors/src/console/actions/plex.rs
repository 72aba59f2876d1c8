//! The members of the common service layer, and its audit trail.

use downey_config::settings::{Audit, Environment};
use downey_runtime::record::Record;
use downey_runtime::{QueueId, Space, Timestamp};
use downey_wire::http::Role;

use crate::console::call::{Call, Outcome};
use crate::console::csl::audit::{Audited, MESSAGES, Told};
use crate::console::csl::automation::TOKEN_QUEUES;
use crate::console::csl::ways_in::WayIn;
use crate::console::csl::{rm, sci, timetable};
use crate::console::grammar::Kind::{Count, Generic, Topic, Word, WordOrAll};
use crate::console::grammar::Takes::{Any, Nothing, One, Several};
use crate::console::grammar::{Clause, Command};
use crate::console::mistake::Mistake;
use crate::console::report::{Fields, MAX_ROWS, Report, calendar, cut, harmless, stamp};
use crate::message::QueueKind;

const PLEX_NAME: &str = "CSLPLEX1";
const VERSION: &str = env!("CARGO_PKG_VERSION");
const USUAL_ENTRIES: usize = 50;
/// How much of an entry's text a table shows.
const BRIEF_CHARS: usize = 100;

pub const COMMANDS: &[Command] = &[
    Command::reads("QUERY IMSPLEX", |call| Box::pin(query_plex(call)))
        .with(&[
            Clause::optional("NAME", Several(Generic)),
            Clause::optional("TYPE", Several(Word(&["IMS", "OM", "RM", "SCI"]))),
            Clause::optional("SHOW", Several(WordOrAll(&["STATUS", "TYPE", "SUBTYPE", "JOB"]))),
        ])
        .about("Lists the members: each system with its OM, RM and SCI, and those that have failed. SHOW changes nothing.")
        .example("QRY IMSPLEX"),
    Command::shows("QUERY MEMBER", query_member)
        .with(&[
            Clause::optional("TYPE", One(Word(&["IMS"]))),
            Clause::optional("SHOW", Several(WordOrAll(&["ATTRIB", "STATUS"]))),
        ])
        .about("Shows each system's role and state; in a plex, ALL adds its address and its load.")
        .example("QRY MEMBER TYPE(IMS) SHOW(ALL)"),
    Command::changes("/STOP VGRS", |call| Box::pin(std::future::ready(drain(call, true))))
        .out_of_turn()
        .about("Drains a member of a plex: gateways send their work to the others.")
        .example("/STO VGRS ROUTE(IMS1)"),
    Command::changes("/START VGRS", |call| Box::pin(std::future::ready(drain(call, false))))
        .with(&[Clause { takes: One(Topic), ..Clause::inert("GRSNAME", "a gateway's address is the group's name") }])
        .out_of_turn()
        .about("Undoes /STOP VGRS, as a restart does.")
        .example("/STA VGRS ROUTE(IMS1)"),
    Command::reads("/DISPLAY QCNT", |call| Box::pin(display_counts(call)))
        .with(&[Clause::required("TRAN|LTERM", Nothing), Clause::optional("MSGAGE", One(Count))])
        .about("Counts the stored messages of each queue, which in a plex all members share. MSGAGE keeps the queues whose oldest has waited so many days.")
        .example("/DIS QCNT TRAN MSGAGE 0"),
    Command::reads("/DISPLAY STRUCTURE", |call| Box::pin(query_structures(call)))
        .taking(Any(Generic))
        .about("As QUERY STRUCTURE.")
        .example("/DIS STRUCTURE ALL"),
    Command::reads("QUERY STRUCTURE", |call| Box::pin(query_structures(call)))
        .with(&[
            Clause::optional("NAME", Several(Generic)),
            Clause::optional("SHOW", Several(WordOrAll(&["STATISTICS", "TYPE"]))),
        ])
        .about("Counts the entries of the stored queues, the schedule and the audit trail.")
        .example("QRY STRUCTURE"),
    Command::reads("QUERY AUDIT", |call| Box::pin(query_audit(call)))
        .with(&[
            Clause::optional("TYPE", Several(Word(&["CMD", "MSG"]))),
            Clause::optional("USER", Several(Topic)),
            Clause::optional("FROM", One(Topic)),
            Clause::optional("UNTIL", One(Topic)),
            Clause::optional("LIMIT", One(Count)),
            Clause::optional("SHOW", One(Word(&["ALL"]))),
        ])
        .about(
            "Lists the newest 50 commands and system messages. FROM and UNTIL take an RFC 3339 \
             time, or a span ago such as 2H. SHOW(ALL) adds the answers.",
        )
        .example("QRY AUDIT TYPE(CMD) FROM(2H)"),
];

fn environment(call: &Call) -> &'static str {
    match call.hub.settings.system.environment {
        Environment::Dbdc => "DBDC",
        Environment::Dbctl => "DBCTL",
        Environment::Dcctl => "DCCTL",
    }
}

async fn query_plex(call: &Call) -> Outcome {
    let mut report = Report::new(call, "IMSplex");
    let members = call.hub.csl.members.borrow().clone();
    for ((kind, name), member) in members {
        if call.covers(PLEX_NAME) && call.lets_pass("TYPE", &[kind.word()]) {
            let fields = vec![
                ("Member", name.as_str().into()),
                ("Type", kind.word().into()),
                ("Subtype", if kind == sci::Kind::Ims { environment(call) } else { "" }.into()),
                ("Status", if member.is_present { "READY,ACTIVE" } else { "NOTREACHABLE" }.into()),
                ("Joined", format!("{:.0}", calendar(member.joined)).into()),
                ("Restarts", (member.lives - 1).into()),
            ];
            report.add(PLEX_NAME, fields);
        }
    }
    if call.is_master && call.covers(PLEX_NAME) && call.lets_pass("TYPE", &["IMS"]) {
        for member in call.hub.failed_members().await? {
            let fields = vec![
                ("Member", member.name.as_str().into()),
                ("Type", "IMS".into()),
                ("Subtype", environment(call).into()),
                ("Status", "NOTREACHABLE".into()),
                ("Joined", format!("{:.0}", calendar(member.joined)).into()),
                ("Failed", member.failed.map(|at| format!("{:.0}", calendar(at))).into()),
            ];
            report.add(PLEX_NAME, fields);
        }
    }
    report.finish()
}

fn query_member(call: &Call) -> Outcome {
    let (hub, mut report) = (&call.hub, Report::new(call, "Member"));
    let status = hub.presence.status();
    let states = super::words_for([
        (status.role == Role::Starting, "RESTART"),
        (status.role == Role::Active, "ACTIVE"),
        (status.role == Role::Alternate, "XRFALT"),
        (status.role == Role::Tracker, "RSRTRK"),
        (status.protected, "PROTECTED"),
        (hub.presence.shutdown().is_some(), "SHUTDOWN"),
        (hub.csl.ways_in.is_stopped(WayIn::Dc), "STODC"),
        (hub.csl.ways_in.is_stopped(WayIn::Otma), "STOOTMA"),
        (hub.presence.is_drained(), "STOVGRS"),
    ]);
    let mut fields = vec![("Type", "IMS".into()), ("LclStat", states.join(",").into())];
    if call.lists("SHOW", "ALL") || call.lists("SHOW", "ATTRIB") {
        fields.extend([("LclAttr", environment(call).into()), ("Version", VERSION.into())]);
    }
    if call.lists("SHOW", "ALL") && hub.store.plex().is_some() {
        let processed: u64 = hub.queues.values().map(|queue| queue.counters.processed()).sum();
        fields.extend([
            ("Address", status.endpoints.http.into()),
            ("Sessions", sessions(call).into()),
            ("Regions", hub.seats.all().len().into()),
            ("Processed", processed.into()),
        ]);
    }
    report.add(hub.settings.system.id, fields);
    report.finish()
}

/// How many IMS Connect clients and 3270 terminals are connected.
fn sessions(call: &Call) -> usize {
    let is_session = |name: &str| name.starts_with("connect ") || name.starts_with("tn3270 ");
    call.hub.supervisor.actors().iter().filter(|actor| is_session(&actor.name)).count()
}

fn drain(call: &Call, is_drained: bool) -> Outcome {
    let (hub, mut report) = (&call.hub, Report::new(call, "Member"));
    let member = hub.settings.system.id;
    if hub.store.plex().is_none() {
        report.note(format!(
            "{} has no effect: this system is the only member.",
            call.command().name
        ));
        return report.finish();
    }
    hub.presence.update(|status| status.plex.get_or_insert_default().draining = is_drained);
    report.add(member, Vec::new());
    report.note(match is_drained {
        true => format!("Gateways now prefer the other members to {member}. QRY MEMBER SHOW(ALL) counts its sessions."),
        false => format!("Gateways send work to {member} again."),
    });
    report.finish()
}

async fn display_counts(call: &Call) -> Outcome {
    let (hub, mut report) = (&call.hub, Report::new(call, "QueueName"));
    let kind = if call.has("TRAN") { QueueKind::Input } else { QueueKind::Output };
    let days = call.values("MSGAGE").first().and_then(|word| word.text.parse::<u64>().ok());
    report.line("QUEUENAME QCNT-TOTAL TSTMP-OLD");
    for (name, count) in hub.store.filled_queues(kind as u8) {
        let mut oldest = None;
        super::inspection::read_queue(hub, kind.of(name), None, |_, message| {
            oldest = Some(message.arrived);
            false
        })
        .await?;
        let age_in_days = |time| hub.env().now().since(time).as_secs() / (24 * 3600);
        if let Some(oldest) = oldest.filter(|&time| Some(age_in_days(time)) >= days) {
            let time = format!("{:.0}", calendar(oldest));
            report.add(name, vec![("QCnt", count.into()), ("TmStmpOld", time.into())]);
            report.line(format!("{name:9} {count:10} {}", stamp(oldest)));
        }
    }
    report.finish()
}

async fn query_structures(call: &Call) -> Outcome {
    let (hub, mut report) = (&call.hub, Report::new(call, "StructureName"));
    let queued = |kind: u8| hub.store.filled_queues(kind).iter().map(|it| it.1).sum::<u64>();
    let mut commands = 0;
    hub.read_backwards((Space::AUDIT.key(&[]), Space::AUDIT.end()), |_, _| {
        commands += 1;
        Ok(true)
    })
    .await?;
    let is_display = !call.command().is_type_2();
    if is_display {
        report.line("STRUCTURE NAME   TYPE    ENTRIES");
    }
    let audited = Some(u64::from(hub.settings.console.audit_entries));
    for (name, kind, used, most) in [
        ("INPUT", "MSGQ", queued(QueueKind::Input as u8), None),
        ("SUSPEND", "MSGQ", queued(QueueKind::Suspended as u8), None),
        ("DEAD", "MSGQ", queued(QueueKind::DeadLetters as u8), None),
        ("OUTPUT", "MSGQ", queued(QueueKind::Output as u8), None),
        ("AOITOKEN", "MSGQ", queued(TOKEN_QUEUES), None),
        ("SCHEDULE", "RSRC", rm::entries(hub).await?.len() as u64, Some(rm::MAX_ENTRIES as u64)),
        ("AUDITCMD", "LOG", commands, audited),
        ("AUDITMSG", "LOG", hub.store.queue_depth(MESSAGES), audited),
    ] {
        if call.covers(name) {
            let fields =
                [("Type", kind.into()), ("LeInUse", used.into()), ("LeAlloc", most.into())];
            report.add(name, fields.into());
            if is_display {
                report.line(format!("{name:16} {kind:4} {used:10}"));
            }
        }
    }
    report.finish()
}

fn bound(call: &Call, keyword: &str) -> Result<Option<Timestamp>, Mistake> {
    let Some(word) = call.values(keyword).first() else { return Ok(None) };
    let now = call.hub.env().now().0;
    let ago = timetable::span(&word.text).map(|span| now.saturating_sub(span.as_micros() as u64));
    let expected = "Expected a time such as 2031-01-15T02:30Z, or a span ago such as 90S or 2H.";
    let time = ago.map(Timestamp).or_else(|| timetable::moment(&word.text));
    time.map(Some).ok_or_else(|| Mistake::new(word, expected))
}

/// An entry of either kind. The first field orders them as they were written.
struct Listed((u64, bool), Timestamp, Fields, Vec<String>);

fn shortened(call: &Call, text: &str) -> serde_json::Value {
    cut(text, if call.has("SHOW") { usize::MAX } else { BRIEF_CHARS }).into()
}

fn list_command(call: &Call, key: &[u8], entry: Audited) -> Listed {
    // A stamp starts with the log's end at its time.
    let position = key[4..].iter().take(6).fold(0, |sum, &byte| sum << 8 | u64::from(byte));
    let (code, lines) = entry.answer.unzip();
    let fields = vec![
        ("Type", "CMD".into()),
        ("User", harmless(&entry.user).into()),
        ("Source", format!("{} {}", entry.source, entry.address).trim_end().into()),
        ("RC", code.map_or("?".into(), |code| format!("{code:X}")).into()),
        ("Text", shortened(call, &entry.text)),
    ];
    Listed((position, true), entry.time, fields, lines.unwrap_or_default())
}

fn list_message(call: &Call, key: &[u8], told: Told) -> Listed {
    let position = QueueId::place_of(key).unwrap_or_default().0;
    let fields = vec![
        ("Type", "MSG".into()),
        ("User", "".into()),
        ("Source", "SYSTEM".into()),
        ("RC", "".into()),
        ("Text", shortened(call, &told.text)),
    ];
    let edited = told.edited.map(|text| format!("An exit changed it to: {}", harmless(&text)));
    let suppressed = told.is_suppressed.then(|| "An exit suppressed it.".into());
    Listed((position, false), told.time, fields, edited.into_iter().chain(suppressed).collect())
}

async fn query_audit(call: &Call) -> Outcome {
    let (hub, mut report) = (&call.hub, Report::new(call, "Time"));
    let (from, until) = (bound(call, "FROM")?, bound(call, "UNTIL")?);
    let is_timely = |time| Some(time) >= from && until.is_none_or(|until| time <= until);
    let limit = call.values("LIMIT").first().and_then(|word| word.text.parse().ok());
    let limit = limit.unwrap_or(USUAL_ENTRIES).min(MAX_ROWS);
    let (mut listed, mut messages) = (Vec::new(), Vec::new());
    if call.lets_pass("TYPE", &["CMD"]) {
        hub.read_backwards((Space::AUDIT.key(&[]), Space::AUDIT.end()), |key, value| {
            let entry = Audited::from_value(value)?;
            if is_timely(entry.time) && call.lets_pass("USER", &[&entry.user.to_ascii_uppercase()])
            {
                listed.push(list_command(call, key, entry));
            }
            Ok(listed.len() <= limit)
        })
        .await?;
    }
    if call.lets_pass("TYPE", &["MSG"]) && !call.has("USER") {
        hub.read_backwards((MESSAGES.start(), MESSAGES.end()), |key, value| {
            let told = Told::from_value(value)?;
            messages.extend(is_timely(told.time).then(|| list_message(call, key, told)));
            Ok(messages.len() <= limit)
        })
        .await?;
    }
    listed.append(&mut messages);
    listed.reverse();
    listed.sort_by_key(|entry| entry.0);
    let earlier = listed.len().saturating_sub(limit);
    for Listed(_, time, mut fields, answer) in listed.into_iter().skip(earlier) {
        let time = format!("{:.3}", calendar(time));
        let heading = fields.last().and_then(|(_, text)| text.as_str()).unwrap_or_default();
        let lines = call.has("SHOW") && !answer.is_empty();
        let lines = lines.then(|| format!("{time} {heading}"));
        fields.push(("Answer", answer.clone().into()));
        report.add(time, fields);
        if let Some(heading) = lines {
            report.line(heading);
            answer.iter().for_each(|line| report.line(format!("    {line}")));
        }
    }
    if earlier > 0 {
        report.note("There are earlier entries. LIMIT or UNTIL reaches them.");
    }
    if hub.settings.console.audit == Audit::None {
        report.note("console.audit is none, so no command is being recorded.");
    }
    report.finish()
}
