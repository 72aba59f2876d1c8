//! Online change, and the export and import of definitions.

use std::collections::BTreeSet;
use std::sync::Arc;

use downey_config::Name;
use downey_config::resources::{Id, Type};

use super::definitions::{deny, refused, require_dynamic};
use crate::console::call::{Call, Outcome};
use crate::console::grammar::Kind::{self, Generic, Word, WordOrAll};
use crate::console::grammar::Takes::{Any, Clauses, Nothing, One, Several};
use crate::console::grammar::{Clause, Command};
use crate::console::mistake::Mistake;
use crate::console::report::{Code, Report};
use crate::console::words::fits;
use crate::definitions::DefinitionError::{self, Refused};
use crate::definitions::exports::{self, Contents, Place};
use crate::definitions::library::Part;
use crate::definitions::modify::{Prepared, Request};

const PARTS: Kind = WordOrAll(&["MODBLKS", "ACBLIB", "FMTLIB"]);
const NAMES: Clause = Clause::optional("NAME", Several(Generic));
const TYPES: Clause = Clause::optional("TYPE", Several(WordOrAll(&TYPE_WORDS)));
const TYPE_WORDS: [&str; 10] = {
    let [a, b, c, d, e, f, g, h] = Type::KEYWORDS;
    ["ALLRSC", "ALLDESC", a, b, c, d, e, f, g, h]
};
const SYSTEMS: &[Clause] = &[Clause::required("IMSID", Several(Kind::Name))];

pub const ONLINE_CHANGE: &[Command] = &[
    Command::changes("/MODIFY PREPARE", |call| Box::pin(prepare(call)))
        .taking(Several(PARTS))
        .with(&[Clause::optional("NOQSTOP", Nothing)])
        .about(
            "Reads defs/, checks it against the data, and shows the differences. The codes that it \
             affects refuse input until the commit, unless it has NOQSTOP.",
        )
        .example("/MOD PREPARE ALL"),
    Command::changes("/MODIFY COMMIT", |call| Box::pin(commit(call)))
        .about("Puts the prepared change in force, whole or not at all.")
        .example("/MOD COMMIT"),
    Command::changes("/MODIFY ABORT", |call| Box::pin(abort(call)))
        .about("Drops the prepared change.")
        .example("/MOD ABORT"),
    Command::reads("/DISPLAY MODIFY", |call| Box::pin(display(call)))
        .taking(Any(WordOrAll(&[])))
        .about("Shows the libraries, the prepared change, and the work that holds up its commit.")
        .example("/DIS MODIFY ALL"),
    Command::changes("INITIATE OLC", |call| Box::pin(initiate(call)))
        .with(&[
            Clause::required("PHASE", One(Word(&["PREPARE", "COMMIT"]))),
            Clause::optional(
                "TYPE",
                Several(WordOrAll(&["MODBLKS", "ACBLIB", "FMTLIB", "ACBMBR"])),
            ),
            Clause::optional("NAME", Several(Kind::Name)),
            Clause::optional(
                "OPTION",
                Several(Word(&["NOQSTOP", "NAMEONLY", "FRCNRML", "FRCABND"])),
            ),
        ])
        .about(
            "As /MODIFY. TYPE(ACBMBR) takes only the DBDs and PSBs in NAME; a DBD brings its PSBs \
             and related DBDs, unless there is OPTION(NAMEONLY).",
        )
        .example("INIT OLC PHASE(PREPARE) TYPE(ACBMBR) NAME(ACCTDB)"),
    Command::changes("TERMINATE OLC", |call| Box::pin(abort(call)))
        .about("As /MODIFY ABORT.")
        .example("TERM OLC"),
    Command::shows("QUERY OLC", query)
        .with(&[
            Clause::optional("LIBRARY", One(Word(&["OLCSTAT"]))),
            Clause::optional(
                "SHOW",
                Several(WordOrAll(&["ACTVLIB", "DSN", "LASTOLC", "MBRLIST", "MODID"])),
            ),
        ])
        .about("Shows the active libraries and the last online change.")
        .example("QRY OLC LIBRARY(OLCSTAT) SHOW(ALL)"),
];

pub const EXPORTS: &[Command] = &[
    Command::changes("EXPORT DEFN", |call| Box::pin(export(call)))
        .with(&[
            Clause::required("TARGET", One(Word(&["RDDS", "REPO"]))),
            TYPES,
            NAMES,
            Clause::optional("SET", Clauses(SYSTEMS)),
        ])
        .about(
            "Writes definitions where a cold start finds them. An RDDS takes them all; the \
             repository takes those named, for this system or for those in IMSID.",
        )
        .example("EXP DEFN TARGET(RDDS)"),
    Command::changes("IMPORT DEFN", |call| Box::pin(import(call)))
        .with(&[
            Clause::required("SOURCE", One(Word(&["RDDS", "REPO", "DEFS"]))),
            TYPES,
            NAMES,
            Clause::optional("OPTION", Several(Word(&["UPDATE", "ABORT", "ALLRSP"]))),
        ])
        .about(
            "Creates what is missing and, with UPDATE, replaces what differs. ABORT makes it all or \
             nothing. DEFS is the source in force.",
        )
        .example("IMP DEFN SOURCE(RDDS) OPTION(UPDATE)"),
    Command::changes("DELETE DEFN", |call| Box::pin(delete(call)))
        .with(&[
            Clause::required("TARGET", One(Word(&["REPO"]))),
            Clause { required: true, ..TYPES },
            Clause { required: true, ..NAMES },
            Clause::optional("FOR", Clauses(SYSTEMS)),
        ])
        .about("Removes definitions from the repository. The running system keeps them.")
        .example("DEL DEFN TARGET(REPO) TYPE(TRAN) NAME(PEEK)"),
];

/// Adds the state of the libraries: a row, and for a type-1 command a line.
fn libraries(call: &Call, report: &mut Report<'_>) {
    let library = call.hub.registry.library();
    let mut fields = Vec::new();
    for part in [Part::Acblib, Part::Fmtlib, Part::Modblks] {
        fields.push((part.keyword(), library.copy_of(part).to_string().into()));
    }
    fields.push(("Modid", library.modify_id.into()));
    let system = call.hub.settings.system.id;
    if call.command().name == "QUERY OLC" {
        let phase = if call.hub.registry.prepared().is_some() { "PREPARED" } else { "" };
        let members = call.hub.store.plex().map_or(vec![system.to_string()], |plex| {
            plex.members().into_iter().map(|member| member.name).collect()
        });
        let members = members.join(",");
        let more = [
            ("LastOLC", library.last_change.as_str()),
            ("MbrList", members.as_str()),
            ("Phase", phase),
        ];
        fields.extend(more.map(|(column, value)| (column, value.into())));
    }
    report.add(system, fields);
    if !call.command().is_type_2() {
        let [modblks, acblib, formats] = Part::ALL.map(|part| library.copy_of(part));
        report.line(format!(
            "DFS3499I ACTIVE DDNAMES: MODBLKS{modblks} IMSACB{acblib} FORMAT{formats} MODSTAT ID: {}",
            library.modify_id
        ));
    }
}

fn show_differences(prepared: &Prepared, report: &mut Report<'_>) {
    const MOST: usize = 1000;
    for it in prepared.differences.iter().take(MOST) {
        report.line(format!("  {:8} {:8} {:7} {}", it.kind, it.name, it.change, it.detail));
    }
    match prepared.differences.len() {
        0 => report.line("  There are no differences."),
        count if count > MOST => report.line(format!("  And {} more differences.", count - MOST)),
        _ => {}
    }
    prepared.remarks.iter().for_each(|remark| report.note(remark));
    let codes: Vec<_> = prepared.quiesced.iter().take(20).map(|id| id.name.as_str()).collect();
    if !codes.is_empty() {
        let more = if prepared.quiesced.len() > codes.len() { ", ..." } else { "" };
        report
            .note(format!("These codes refuse input until the commit: {}{more}", codes.join(", ")));
    }
}

async fn initiate(call: &Call) -> Outcome {
    let word = |keyword| call.word(keyword).unwrap_or(&call.parsed.end);
    let by_member = call.lists("TYPE", "ACBMBR");
    let (word, problem) = if call.lists("PHASE", "COMMIT") {
        match ["TYPE", "NAME", "OPTION"].into_iter().find(|keyword| call.has(keyword)) {
            Some(keyword) => (word(keyword), "Only PHASE(PREPARE) takes this."),
            None => return commit(call).await,
        }
    } else if !call.has("TYPE") {
        (word("TYPE"), "Expected TYPE, but the command ends here.")
    } else if by_member && call.values("TYPE").len() > 1 {
        (word("TYPE"), "ACBMBR cannot be combined with another type.")
    } else if by_member != call.has("NAME") {
        (word("NAME"), "TYPE(ACBMBR) and NAME go only together.")
    } else {
        return prepare(call).await;
    };
    Err(Mistake::new(word, problem).into())
}

async fn prepare(call: &Call) -> Outcome {
    let keyword = if call.command().is_type_2() { "TYPE" } else { "PREPARE" };
    if call.lists(keyword, "MODBLKS") && call.hub.has_dynamic_definitions() {
        let remedy = "definitions.modblks is dyn. Use CREATE, UPDATE and DELETE, or prepare ALL.";
        return refused(Refused(remedy.into()));
    }
    let is_asked = |part: &Part| call.lists(keyword, "ALL") || call.lists(keyword, part.keyword());
    let request = Request {
        parts: Part::ALL.into_iter().filter(is_asked).collect(),
        members: call.values("NAME").iter().filter_map(|word| word.text.parse().ok()).collect(),
        members_only: call.lists("OPTION", "NAMEONLY"),
        keeps_input: call.has("NOQSTOP") || call.lists("OPTION", "NOQSTOP"),
    };
    let prepared = match call.hub.prepare_change(request).await {
        Ok(prepared) => prepared,
        Err(error) => return refused(error),
    };
    let mut report = Report::new(call, "Member");
    libraries(call, &mut report);
    show_differences(&prepared, &mut report);
    for option in ["FRCNRML", "FRCABND"].into_iter().filter(|it| call.lists("OPTION", it)) {
        report.note(format!("{option} has no effect: no member that is down holds up a change."));
    }
    report.finish()
}

async fn commit(call: &Call) -> Outcome {
    let obstacles = match call.hub.commit_change().await {
        Ok(obstacles) => obstacles,
        Err(error) => return refused(error),
    };
    let mut report = Report::new(call, "Member");
    if obstacles.is_empty() {
        libraries(call, &mut report);
    } else {
        report.names_resources_of("MEMBER");
        report.fail(call.hub.settings.system.id, Code::InUse, "work is in progress");
        obstacles.iter().for_each(|it| report.note(format!("  {}: {}", it.id, it.text)));
        report
            .note("Nothing was changed. Commit again once that has ended or is stopped, or abort.");
    }
    report.finish()
}

async fn abort(call: &Call) -> Outcome {
    let mut report = Report::new(call, "Member");
    match call.hub.abort_change().await {
        Ok(true) => libraries(call, &mut report),
        Ok(false) => return refused(Refused("no online change is prepared.".into())),
        Err(error) => return refused(error),
    }
    report.finish()
}

async fn display(call: &Call) -> Outcome {
    let mut report = Report::new(call, "Member");
    libraries(call, &mut report);
    let Some(prepared) = call.hub.registry.prepared() else {
        report.line("No online change is prepared.");
        return report.finish();
    };
    show_differences(&prepared, &mut report);
    let obstacles = call.hub.obstacles(&prepared).await?;
    report.note(if obstacles.is_empty() { "NO WORK PENDING" } else { "WORK PENDING:" });
    obstacles.iter().for_each(|it| report.note(format!("  {}: {}", it.id, it.text)));
    report.finish()
}

fn query(call: &Call) -> Outcome {
    let mut report = Report::new(call, "Member");
    libraries(call, &mut report);
    report.finish()
}

/// Keeps what `TYPE` and `NAME` ask for, and records each name that stands for nothing.
fn narrow(call: &Call, contents: &mut Contents, report: &mut Report<'_>) {
    contents.retain(|id, _| {
        let class = if id.of.descriptor { "ALLDESC" } else { "ALLRSC" };
        call.lets_pass("TYPE", &["ALL", class, id.of.keyword()])
            && (!call.has("NAME") || call.names().iter().any(|it| fits(&it.text, id.name.as_str())))
    });
    for word in call.names().iter().filter(|word| !word.is("*")) {
        if !contents.keys().any(|id| fits(&word.text, id.name.as_str())) {
            report.fail(&word.text, Code::NotFound, "not found");
        }
    }
}

/// The systems after `keyword`, or else this one.
fn systems(call: &Call, keyword: &str, report: &mut Report<'_>) -> BTreeSet<Name> {
    if call.has(keyword) && call.hub.store.plex().is_some() {
        report.note("IMSID has no effect: the members of a plex have one set of definitions.");
        return [call.hub.settings.system.id].into();
    }
    let named = call.values(keyword).iter().filter_map(|word| word.text.parse().ok());
    named.chain((!call.has(keyword)).then_some(call.hub.settings.system.id)).collect()
}

async fn export(call: &Call) -> Outcome {
    let (hub, mut report) = (&call.hub, Report::new(call, "Name"));
    let place = if call.lists("TARGET", "RDDS") { Place::Rdds } else { Place::Repository };
    let is_part = |keyword: &&str| {
        call.has(keyword) && !call.values(keyword).iter().any(|it| it.is("ALL") || it.is("*"))
    };
    let part = ["TYPE", "NAME", "SET"].into_iter().find(is_part).and_then(|it| call.word(it));
    if let Some(word) = part.filter(|_| place == Place::Rdds) {
        let problem = "An RDDS holds all of this system's definitions. For some, use TARGET(REPO).";
        return Err(Mistake::new(word, problem).into());
    }
    let mut contents = exports::contents(&hub.registry.in_force(), &hub.definitions);
    narrow(call, &mut contents, &mut report);
    let is_whole = !["TYPE", "NAME"].iter().any(is_part);
    let (count, contents) = (contents.values().flatten().count(), Arc::new(contents));
    let work = async {
        hub.note_export().await?;
        for system in systems(call, "SET.IMSID", &mut report)
            .into_iter()
            .filter(|_| is_whole || !contents.is_empty())
        {
            let contents = contents.clone();
            let merge = move |stored: &mut Contents| {
                stored.retain(|_, _| !is_whole);
                stored.extend(Contents::clone(&contents));
            };
            match hub.export((place, system), merge).await {
                Ok(file) => {
                    let file = file.display().to_string();
                    report.add(system, vec![("Count", count.into()), ("File", file.into())]);
                }
                Err(error) => report.fail(system, Code::WrongState, error.to_string()),
            }
        }
        Ok::<_, DefinitionError>(())
    };
    work.await.map_or_else(refused, |()| report.finish())
}

async fn delete(call: &Call) -> Outcome {
    let (hub, mut report) = (&call.hub, Report::new(call, "Name"));
    let work = async {
        for system in systems(call, "FOR.IMSID", &mut report) {
            let mut doomed = hub.exported(Place::Repository, system).await?.unwrap_or_default();
            narrow(call, &mut doomed, &mut report);
            let ids = Vec::from_iter(doomed.keys().copied());
            if !ids.is_empty() {
                let remove =
                    move |stored: &mut Contents| stored.retain(|id, _| !doomed.contains_key(id));
                hub.export((Place::Repository, system), remove).await?;
            }
            for Id { of, name } in ids {
                report.add(
                    name,
                    vec![("Type", of.keyword().into()), ("IMSid", system.as_str().into())],
                );
            }
        }
        Ok::<_, DefinitionError>(())
    };
    work.await.map_or_else(refused, |()| report.finish())
}

async fn import(call: &Call) -> Outcome {
    let mut report = Report::new(call, "Name");
    import_into(call, &mut report).await.map_or_else(refused, |()| report.finish())
}

async fn import_into(call: &Call, report: &mut Report<'_>) -> Result<(), DefinitionError> {
    let (hub, system) = (&call.hub, call.hub.settings.system.id);
    let mut contents = if call.lists("SOURCE", "DEFS") {
        exports::contents(&hub.definitions, &hub.definitions)
    } else {
        require_dynamic(call)?;
        let place = if call.lists("SOURCE", "RDDS") { Place::Rdds } else { Place::Repository };
        let found = hub.exported(place, system).await?;
        let absent = || Refused(format!("nothing has been exported there for {system}."));
        found.ok_or_else(absent)?
    };
    contents.retain(|_, resource| resource.is_some());
    narrow(call, &mut contents, report);
    let (all, mut edits, mut unchanged) = (hub.registry.in_force(), Vec::new(), 0);
    for (id, resource) in contents.into_iter().filter_map(|(id, it)| Some((id, it?))) {
        match all.resource(id) {
            Some(own) if own.values() == resource.values() => unchanged += 1,
            Some(_) if !call.lists("OPTION", "UPDATE") => {
                let why = "it exists, and differs; OPTION(UPDATE) replaces it";
                report.fail(id.name, Code::Exists, format!("{}: {why}", id.of.keyword()));
            }
            _ => edits.push(exports::edit_for(&all, id, resource)),
        }
    }
    let whole = call.lists("OPTION", "ABORT");
    let mut done: BTreeSet<Id> = edits.iter().map(|(id, _)| *id).collect();
    if !whole || report.failures() == 0 {
        for denial in hub.redefine(edits, whole).await? {
            let label = format!("{}: ", denial.id.of.keyword());
            done.remove(&denial.id);
            deny(report, denial, &label);
        }
    }
    if whole && report.failures() > 0 {
        report.note("Nothing was changed, because of OPTION(ABORT).");
        return Ok(());
    }
    for id in &done {
        let how = if all.resource(*id).is_some() { "UPDATE" } else { "CREATE" };
        report.add(id.name, vec![("Type", id.of.keyword().into()), ("ImpType", how.into())]);
    }
    report.note(format!("{} imported; {unchanged} were the same already.", done.len()));
    Ok(())
}
