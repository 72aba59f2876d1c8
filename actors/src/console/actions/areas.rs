//! A DEDB's areas, and its sequential dependents.

use std::collections::BTreeMap;
use std::sync::Arc;

use downey_config::Name;
use downey_dli::sequential::{self, Pass};
use downey_runtime::Unit;

use super::Change;
use super::databases::{self, NAME_COLUMN, Target};
use crate::console::call::{Call, Outcome, Trouble};
use crate::console::grammar::Kind::{Generic, Name as AName, Topic, Word, WordOrAll};
use crate::console::grammar::Takes::{Any, One, Several};
use crate::console::grammar::{Clause, Command};
use crate::console::mistake::Mistake;
use crate::console::report::{Code, Report};
use crate::database::{Access, Database};

pub(super) const AREA_COLUMN: &str = "AreaName";
/// The most sequential dependents in one answer, and the most of their data.
const PAGE_ROWS: usize = 5000;
const PAGE_BYTES: usize = 4 << 20;

const ONE_NAME: Clause = Clause::required("NAME", One(AName));

pub const COMMANDS: &[Command] = &[
    Command::shows("/DISPLAY AREA", show)
        .taking(Any(Generic))
        .about("Shows the areas of DEDBs, and their states.")
        .example("/DIS AREA ALL"),
    Command::shows("QUERY AREA", show)
        .with(&[
            Clause::optional("NAME", Several(Generic)),
            Clause::optional("STATUS", Several(Word(&databases::STATUS_WORDS))),
            Clause::optional("SHOW", Several(WordOrAll(&["DB", "STATUS"]))),
        ])
        .about("Lists areas.")
        .example("QRY AREA STATUS(STOACC)"),
    Command::changes("/START AREA", |call| Box::pin(change(call, databases::START)))
        .taking(Several(Generic))
        .with(&[Clause::GLOBAL])
        .about("Undoes /STOP and /DBRECOVERY.")
        .example("/STA AREA EAST"),
    Command::changes("/STOP AREA", |call| Box::pin(change(call, Change::HOLD)))
        .taking(Several(Generic))
        .with(&[Clause::GLOBAL])
        .about("Makes calls for its records give FH, in programs that are scheduled from now on.")
        .example("/STO AREA EAST"),
    Command::changes("/DBRECOVERY AREA", |call| Box::pin(change(call, databases::CLOSE)))
        .taking(Several(Generic))
        .with(&[databases::NOFEOV, Clause::GLOBAL])
        .about("The same, and DFS0488I says when its users have finished.")
        .example("/DBR AREA EAST"),
    Command::changes("UPDATE AREA", |call| Box::pin(update(call)))
        .with(&[
            Clause::required("NAME", Several(Generic)),
            Clause::optional("START", One(Word(&["ACCESS"]))),
            Clause::optional("STOP", Several(Word(&["ACCESS", "SCHD"]))),
            Clause::optional("OPTION", One(Word(&["ALLRSP"]))),
            Clause::SCOPE,
        ])
        .about("Starts or stops areas. STOP(ACCESS) is /DBRECOVERY and STOP(SCHD) is /STOP.")
        .example("UPD AREA NAME(EAST) STOP(ACCESS)"),
    Command::reads("QUERY SDEP", |call| Box::pin(scan(call)))
        .with(&[ONE_NAME, Clause::optional("BEFORE", One(Topic))])
        .about("Lists the oldest sequential dependents of an area or a DEDB, and gives the position that they lie before.")
        .example("QRY SDEP NAME(EAST)"),
    Command::changes("DELETE SDEP", |call| Box::pin(delete(call)))
        .with(&[ONE_NAME, Clause::required("BEFORE", One(Topic))])
        .out_of_turn()
        .about("Deletes the sequential dependents before a position that QUERY SDEP or POS has given.")
        .example("DELETE SDEP NAME(EAST) BEFORE(00000004D2000000)"),
];

fn selected(call: &Call, report: &mut Report<'_>) -> Vec<Target> {
    let mut all = BTreeMap::<Name, Arc<Database>>::new();
    for database in call.hub.databases.values().filter(|it| it.parts().are_areas()) {
        all.extend(database.parts().all().iter().map(|part| (part.name, database.clone())));
    }
    let found = call.select(&all, report).into_iter();
    found.map(|(area, database)| Target { database: database.clone(), part: Some(area) }).collect()
}

fn show(call: &Call) -> Outcome {
    let (mut report, is_type_1) = (Report::new(call, AREA_COLUMN), !call.command().is_type_2());
    if is_type_1 {
        report.line("AREANAME DATABASE CONDITIONS");
    }
    for target in selected(call, &mut report) {
        let (area, database, states) =
            (target.name(), target.database.dbd.name, target.states(&call.hub));
        if call.lets_pass("STATUS", &states) {
            let status = states.join(",").into();
            report.add(area, vec![(NAME_COLUMN, database.as_str().into()), ("LclStat", status)]);
        }
        if is_type_1 {
            report.line(format!("{area:8} {database:8} {}", target.conditions().join(",")));
        }
    }
    report.finish()
}

async fn update(call: &Call) -> Outcome {
    change(call, Change::of_update(call, |_| databases::STARTABLE)?).await
}

async fn change(call: &Call, change: Change) -> Outcome {
    let mut report = Report::new(call, AREA_COLUMN);
    let targets = selected(call, &mut report);
    databases::apply(call, change, targets, report).await
}

/// The pass that a command asks for; none if the report says why not.
fn begin(call: &Call, report: &mut Report<'_>, needs: Access) -> Result<Option<Pass>, Trouble> {
    let (hub, word) = (&call.hub, &call.names()[0]);
    let end = sequential::end(&hub.store.begin_without_blocking());
    let before = call.values("BEFORE").first().map(|word| {
        let position = u64::from_str_radix(&word.text, 16).ok().filter(|_| word.text.len() == 16);
        position.ok_or_else(|| Mistake::new(word, "Expected a position of 16 hexadecimal digits."))
    });
    let before = before.transpose()?.map_or(end, |before| before.min(end));
    let name = word.text.parse::<Name>().ok();
    let found = name.and_then(|name| match hub.databases.get(&name) {
        Some(database) => Some((database, None)),
        None => Some((hub.owner_of_part(name)?, Some(name))),
    });
    let (code, why) = match found {
        None => (Code::NotFound, "not found; QRY AREA lists the areas"),
        Some((database, area)) => {
            let parts = database.parts();
            let mut within =
                parts.all().iter().filter(|it| area.is_none_or(|area| area == it.name));
            let is_started = database.access() >= needs && within.all(|it| it.stops.allow(true));
            match database.layout().and_then(|layout| Pass::new(&layout, area, before)) {
                None => (Code::WrongState, "has no sequential dependents, or is not open"),
                Some(_) if !is_started => (Code::WrongState, "is stopped, or an area of it is"),
                pass => return Ok(pass),
            }
        }
    };
    report.fail(&word.text, code, why);
    Ok(None)
}

async fn scan(call: &Call) -> Outcome {
    let (hub, mut report) = (&call.hub, Report::new(call, "Name"));
    let Some(mut pass) = begin(call, &mut report, Access::Read)? else { return report.finish() };
    while !pass.is_done() {
        let _ = hub
            .transact(async |unit: &mut Unit| pass.scan(unit, PAGE_ROWS, PAGE_BYTES).await)
            .await?;
        tokio::task::yield_now().await;
    }
    let ((found, before), name) = (pass.found(), &call.names()[0].text);
    let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02X}")).collect::<String>();
    let before = format!("{before:016X}");
    report.leave_out_of_table(&["Before"]);
    for dependent in found {
        let fields = vec![
            ("Position", format!("{:016X}", dependent.position).into()),
            ("Root", hex(&dependent.root).into()),
            ("Data", hex(&dependent.data).into()),
            ("Before", before.as_str().into()),
        ];
        report.add(name, fields);
    }
    report.line(format!("DELETE SDEP NAME({name}) BEFORE({before}) deletes exactly these."));
    report.finish()
}

async fn delete(call: &Call) -> Outcome {
    let (hub, mut report, mut count) = (&call.hub, Report::new(call, "Name"), 0);
    let Some(mut pass) = begin(call, &mut report, Access::Update)? else { return report.finish() };
    while !pass.is_done() {
        count += hub.transact(async |unit: &mut Unit| pass.delete(unit).await).await?.0;
        tokio::task::yield_now().await;
        hub.store.room().await;
    }
    report.add(&call.names()[0].text, vec![("Deleted", count.into())]);
    report.finish()
}
