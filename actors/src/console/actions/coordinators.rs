//! Outside coordinators, their threads, and their in-doubt units.

use std::collections::BTreeMap;

use downey_config::Name;
use downey_runtime::Decision;
use downey_wire::http::CommandReply;

use crate::console::call::{Call, Outcome};
use crate::console::csl::authority::{Issuer, Source};
use crate::console::grammar::Kind::{self, Generic, Topic};
use crate::console::grammar::Takes::{Any, Nothing, One, Several};
use crate::console::grammar::{Clause, Command};
use crate::console::mistake::Mistake;
use crate::console::parse::parse;
use crate::console::report::{Code, Report, calendar, harmless, rc, refusal};
use crate::coordinators::{Coordinator, Task, unit_name};
use crate::prepared::{InDoubt, SQL, UnitName};
use crate::{Hub, Refusal};

const NAME_COLUMN: &str = "Cctl";

pub const COMMANDS: &[Command] = &[
    Command::reads("/DISPLAY CCTL", |call| Box::pin(display(call)))
        .taking(Any(Generic))
        .with(&[Clause::optional("INDOUBT|STATISTICS", Nothing)])
        .about(
            "Shows coordinators, with their threads and their in-doubt units; or only those units; \
             or the figures of each connection. SQL clients' units stand under SQL.",
        )
        .example("/DIS CCTL ALL INDOUBT"),
    Command::changes("/CHANGE CCTL", |call| Box::pin(change(call)))
        .taking(One(Kind::Name))
        .with(&[
            Clause::required("PRTKN", Several(Topic)),
            Clause::required("COMMIT|ABORT", Nothing),
        ])
        .out_of_turn()
        .about(
            "Settles in-doubt units by their short tokens, or ALL, and frees their data. Nothing \
             checks that the coordinator decided the same.",
        )
        .example("/CHA CCTL CICS1 PRTKN 0000002A COMMIT"),
    Command::changes("/STOP CCTL", |call| Box::pin(stop(call)))
        .taking(Several(Generic))
        .out_of_turn()
        .about(
            "Ends a coordinator's connection, and so frees its name. Units that have not voted are \
             backed out. It may connect again.",
        )
        .example("/STO CCTL CICS1"),
];

/// The commands that a coordinator may not send.
const BARRED: [&str; 7] = [
    "/CHECKPOINT FREEZE",
    "/CHECKPOINT DUMPQ",
    "/CHECKPOINT PURGE",
    "/NRESTART",
    "/ERESTART",
    "/MODIFY",
    "/SSR",
];

impl Hub {
    /// Runs a coordinator's command, as an `ICMD` call under its name.
    pub async fn command_of_coordinator(
        &self,
        coordinator: &Coordinator,
        text: &str,
    ) -> Result<CommandReply, Refusal> {
        self.require_sign_on(&coordinator.principal)?;
        let name = parse(text).map_or("", |parsed| parsed.command.name);
        if BARRED.iter().any(|barred| name.starts_with(barred)) {
            let why = format!("CTL005 a coordinator cannot send {name}. Enter it at a console.");
            return Ok(refusal(rc::WRONG_STATE, why));
        }
        let user = Some(&coordinator.user).filter(|user| !user.is_empty());
        self.command_from(Issuer::new(Source::Icmd(coordinator.name), user), text.into()).await
    }
}

async fn display(call: &Call) -> Outcome {
    let (hub, mut report) = (&call.hub, Report::new(call, NAME_COLUMN));
    let connected = hub.coordinators.all();
    let mut known: BTreeMap<Name, Vec<InDoubt>> =
        connected.iter().map(|coordinator| (coordinator.name, Vec::new())).collect();
    for unit in hub.in_doubt(None).await? {
        known.entry(unit.name.coordinator).or_default().push(unit);
    }
    report.line(match call.has("STATISTICS") {
        true => "CCTL     MIN MAX PEAK AT-MIN AT-MAX MS-AT-MAX SCHEDULES CONNECTED",
        false => "CCTL     PSEUDO-RTKN RECOVERY-TOKEN   REGID PSBNAME  STATUS",
    });
    for (name, units) in call.select(&known, &mut report) {
        let coordinator = connected.iter().find(|it| it.name == name).map(|it| &**it);
        if call.has("STATISTICS") {
            coordinator.iter().for_each(|it| show_statistics(call, it, &mut report));
            continue;
        }
        if !call.has("INDOUBT") {
            show_connection(name, coordinator, &mut report);
        }
        for InDoubt { name: UnitName { id, .. }, short_token, time, provenance } in units {
            let (short_token, psb, thread) =
                (format!("{short_token:08X}"), provenance.psb, provenance.thread);
            let fields = vec![
                ("PseudoRtkn", short_token.as_str().into()),
                ("RecoveryToken", id.as_str().into()),
                ("RegId", thread.into()),
                ("PgmName", psb.as_str().into()),
                ("LclStat", "INDOUBT".into()),
                ("Since", calendar(*time).to_string().into()),
            ];
            report.add(name, fields);
            let id = harmless(id);
            report.line(format!("{name:8} {short_token:11} {id:16} {thread:5} {psb:8} INDOUBT"));
        }
    }
    report.finish()
}

fn show_connection(name: Name, coordinator: Option<&Coordinator>, report: &mut Report<'_>) {
    let status = match coordinator {
        None => "DETACHED",
        Some(coordinator) if coordinator.ended.is_raised() => "TERMINATING",
        Some(coordinator) if coordinator.is_ready() => "ATTACHED",
        Some(_) => "RESYNC",
    };
    report.add(name, vec![("LclStat", status.into())]);
    report.line(format!("{name:8} {:43} {status}", ""));
    for (number, task) in coordinator.map(Coordinator::threads).unwrap_or_default() {
        let (token, psb, status) = match &task {
            None => (String::new(), "", "AVAILABLE"),
            Some(task) => {
                let status = if task.is_prepared { "PREPARED" } else { "ACTIVE" };
                (unit_name(name, task.unit).id, task.psb.name.as_str(), status)
            }
        };
        let fields = vec![
            ("RecoveryToken", token.as_str().into()),
            ("RegId", number.into()),
            ("PgmName", psb.into()),
            ("LclStat", status.into()),
        ];
        report.add(name, fields);
        report.line(format!("{name:8} {:11} {token:16} {number:5} {psb:8} {status}", ""));
    }
}

fn show_statistics(call: &Call, coordinator: &Coordinator, report: &mut Report<'_>) {
    let (name, figures) = (coordinator.name, coordinator.statistics(call.hub.env().now()));
    let columns: [(&str, usize, u64); 7] = [
        ("MinThreads", 3, figures.min_threads.into()),
        ("MaxThreads", 3, figures.max_threads.into()),
        ("PeakThreads", 4, figures.peak_threads.into()),
        ("TimesAtMin", 6, figures.times_at_minimum),
        ("TimesAtMax", 6, figures.times_at_maximum),
        ("MsAtMax", 9, figures.time_at_maximum.as_millis() as u64),
        ("Schedules", 9, figures.schedules),
    ];
    let since = calendar(figures.connected).to_string();
    let fields = columns.iter().map(|&(column, _, value)| (column, value.into()));
    report.add(name, fields.chain([("Since", since.as_str().into())]).collect());
    let cells = columns.map(|(_, width, value)| format!("{value:width$}"));
    report.line(format!("{name:8} {} {since}", cells.join(" ")));
}

async fn change(call: &Call) -> Outcome {
    let (hub, mut report) = (&call.hub, Report::new(call, "PseudoRtkn"));
    report.names_resources_of("PRTKN");
    let name: Name = call.names()[0].text.parse().expect("the table has checked it");
    let mut tokens = Vec::new();
    for word in call.values("PRTKN").iter().filter(|word| !word.is("ALL")) {
        let expected = "Expected ALL, or a short token as /DISPLAY CCTL INDOUBT shows it.";
        tokens.push(u32::from_str_radix(&word.text, 16).map_err(|_| Mistake::new(word, expected))?);
    }
    let units = hub.in_doubt(Some(name)).await?;
    if call.lists("PRTKN", "ALL") {
        tokens = units.iter().map(|unit| unit.short_token).collect();
        if tokens.is_empty() {
            report.fail("ALL", Code::NotFound, format!("{name} has no in-doubt unit"));
        }
    }
    let (decision, done) = match call.has("COMMIT") {
        true => (Decision::Commit, "committed"),
        false => (Decision::Abort, "backed out"),
    };
    let threads = hub.coordinators.get(name).map(|it| it.threads()).unwrap_or_default();
    for token in tokens {
        let shown = format!("{token:08X}");
        let Some(unit) = units.iter().find(|unit| unit.short_token == token) else {
            report.fail(shown, Code::NotFound, format!("{name} has no such in-doubt unit"));
            continue;
        };
        let has_it = |task: &Option<Task>| {
            task.as_ref().is_some_and(|it| unit_name(name, it.unit) == unit.name)
        };
        if let Some((thread, _)) = threads.iter().find(|(_, task)| has_it(task)) {
            let why = format!("{name} is still deciding; /STOP THREAD {thread} comes first");
            report.fail(shown, Code::WrongState, why);
        } else if hub.settle(&unit.name, decision).await? {
            let owner = if name == SQL { "its client" } else { name.as_str() };
            hub.tell_master(format!(
                "CTL003 an operator has {done} the in-doubt unit {}. Check that {owner} decided \
                 the same.",
                harmless(&unit.name.to_string())
            ))?;
            report.add(shown, Vec::new());
        } else {
            report.fail(shown, Code::NotFound, "it has just been settled");
        }
    }
    report.finish()
}

async fn stop(call: &Call) -> Outcome {
    let mut report = Report::new(call, NAME_COLUMN);
    let connected: BTreeMap<_, _> =
        call.hub.coordinators.all().into_iter().map(|it| (it.name, it)).collect();
    for (name, coordinator) in call.select(&connected, &mut report) {
        coordinator.ended.raise();
        report.add(name, Vec::new());
    }
    report.finish()
}
