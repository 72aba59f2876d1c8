//! The log, restart, and the way in to DBRC.

use downey_recovery::Request;
use downey_runtime::Restart;
use downey_runtime::journal::Journal;
use downey_wire::http::CommandReply;

use crate::Hub;
use crate::console::call::{Call, Outcome, Trouble};
use crate::console::grammar::Kind::{Count, Topic};
use crate::console::grammar::Takes::{Any, Nothing, One};
use crate::console::grammar::{Clause, Command};
use crate::console::mistake::Mistake;
use crate::console::report::{Code, Report, harmless, rc, refusal, stamp};
use crate::restart::Cold;

const DBRC: &[Clause] = &[Clause::required("DBRC", Any(Topic))];
const NO_RING: &str = "Has no effect: log files are made and reused as they are needed.";
const NO_WADS: &str = "Has no effect: the log itself is synced, and there is no WADS.";
const BY_SETTING: &str = "Has no effect: log.archive says whether each log file is archived.";
const BUILDQ: Clause = Clause::inert("BUILDQ", "every restart has the queues as they were");
const FORMAT: Clause =
    Clause { takes: Any(Topic), ..Clause::inert("FORMAT", "there are no data sets to format") };

const fn inert(name: &'static str, because: &'static str) -> Command {
    Command::shows(name, say_why).taking(Any(Topic)).about(because)
}

const fn of_dbrc(name: &'static str) -> Command {
    Command::changes(name, |call| Box::pin(dbrc(call))).with(DBRC).out_of_turn()
}

pub const COMMANDS: &[Command] = &[
    Command::shows("/DISPLAY OLDS", display_log)
        .about("Shows the online log's files, and which of them are archived.")
        .example("/DIS OLDS"),
    Command::changes("/SWITCH OLDS", |call| Box::pin(switch_log(call)))
        .with(&[Clause::optional("CHECKPOINT", Nothing)])
        .out_of_turn()
        .about("Ends the log file that is being written, so that it is archived.")
        .example("/SWI OLDS"),
    inert("/START OLDS", NO_RING),
    inert("/STOP OLDS", NO_RING),
    inert("/START WADS", NO_WADS),
    inert("/STOP WADS", NO_WADS),
    inert("/START AUTOARCH", BY_SETTING),
    inert("/STOP AUTOARCH", BY_SETTING),
    Command::changes("/NRESTART", |call| Box::pin(restart(call)))
        .with(&[Clause::optional("CHECKPOINT|CHKPT", One(Count)), BUILDQ, FORMAT])
        .of_standby()
        .about(
            "Starts a system that waits after an orderly shutdown. CHECKPOINT 0 makes it a cold \
             start, which discards messages and statuses.",
        )
        .example("/NRE"),
    Command::changes("/ERESTART", |call| Box::pin(restart(call)))
        .with(&[
            Clause::optional("COLDCOMM|COLDBASE|COLDSYS", Nothing),
            BUILDQ,
            FORMAT,
            Clause::inert("OVERRIDE", "the data folder's lock shows that the last run has ended"),
            Clause::inert("NOBMP", "work that did not commit was never written"),
        ])
        .of_standby()
        .about(
            "Starts a system that waits after a failure. COLDCOMM discards messages and their \
             statuses, COLDBASE the databases' statuses, and COLDSYS both.",
        )
        .example("/ERE"),
    Command::reads("/RMLIST", |call| Box::pin(dbrc(call)))
        .with(DBRC)
        .about("Lists the RECON, databases, copies, recoveries or the log. LIST.DB is short for /RMLIST DBRC='DB', and so for each /RM command.")
        .example("/RML DBRC='HISTORY'"),
    of_dbrc("/RMINIT")
        .about("Defines a group of databases, or a database's retention.")
        .example("/RMI DBRC='RECOVGRP GRPNAME(BANK) MEMBERS(ACCTDB,TELLERDB)'"),
    of_dbrc("/RMCHANGE")
        .about("Sets or clears a database's flags.")
        .example("/RMC DBRC='DB DBD(ACCTDB) NOAUTH'"),
    of_dbrc("/RMDELETE")
        .about("Deletes a copy, a group, or the archives that no copy needs.")
        .example("/RMD DBRC='LOG INACTIVE'"),
    of_dbrc("/RMNOTIFY")
        .about("Tells DBRC of what was done outside it.")
        .example("/RMN DBRC='IC'"),
    of_dbrc("/RMGENJCL")
        .about("Makes a copy, an accumulation or an archive, or recovers databases. It does the work, and writes no JCL.")
        .example("/RMG DBRC='IC DBD(ACCTDB)'"),
    of_dbrc("/RMBACKUP")
        .about("Writes the RECON to the place of the copies.")
        .example("BACKUP.RECON"),
    of_dbrc("/RMCLEANUP").about("Deletes the copies that have expired.").example("CLEANUP.RECON"),
];

/// The row for a DBRC command, whose words DBRC reads for itself.
pub fn dbrc_command(text: &str) -> Option<&'static Command> {
    let (verb, _) = Request::split(text)?;
    COMMANDS.iter().find(|command| command.name.strip_prefix("/RM") == Some(verb))
}

fn say_why(call: &Call) -> Outcome {
    let (command, mut report) = (call.command(), Report::new(call, "Name"));
    report.line(format!("{} {}", command.name, command.summary.replacen('H', "h", 1)));
    report.finish()
}

async fn dbrc(call: &Call) -> Outcome {
    let request = Request::read(call.text()).map_err(|it| Mistake::of_dbrc(it.at, it.why))?;
    let answer = match call.hub.ask_dbrc(request).await.map_err(Trouble::Refused)? {
        Ok(answer) => answer,
        Err(error) => {
            let text = error.to_string().lines().map(harmless).collect();
            return Ok(CommandReply { rc: rc::SOME_FAILED, text, rows: Vec::new() });
        }
    };
    let row = |(name, columns): (String, Vec<(&str, _)>)| {
        let columns = [("Name", name.into())].into_iter().chain(columns);
        columns.map(|(column, value)| (column.to_owned(), value)).collect()
    };
    Ok(CommandReply {
        rc: if answer.warnings.is_empty() { 0 } else { rc::WARNING },
        text: answer.lines.iter().chain(&answer.warnings).map(|line| harmless(line)).collect(),
        rows: answer.rows.into_iter().map(row).collect(),
    })
}

fn display_log(call: &Call) -> Outcome {
    let (hub, mut report) = (&call.hub, Report::new(call, "Olds"));
    let journal = hub.store.journal();
    report.line("OLDS                      FIRST            LAST STATUS");
    for file in journal.iter().flat_map(Journal::online_files) {
        let status = match file.last {
            None => "IN USE",
            Some(_) if !hub.settings.log.archive => "CLOSED",
            Some(_) if file.needs_archive => "ARC NEEDED",
            Some(_) => "ARCHIVED",
        };
        let (name, first) = (file.name, file.first);
        let last = file.last.unwrap_or(hub.store.statistics().log_end);
        let fields = [("First", first.into()), ("Last", last.into()), ("Status", status.into())];
        report.add(&name, fields.into());
        report.line(format!("{name:15} {first:15} {last:15} {status}"));
    }
    let kind = if hub.settings.log.second.is_empty() { "SINGLE" } else { "DUAL" };
    let archiving = if hub.settings.log.archive { "AUTOMATIC ARCHIVE" } else { "NO ARCHIVE" };
    report.line(format!("{kind} OLDS LOGGING, {archiving}"));
    if let Some(folder) = journal.as_ref().and_then(Journal::failed_folder) {
        let folder = folder.display();
        report.warn(format!("{folder} has failed, and is not written until the next start."));
    }
    if let Some(fault) = journal.as_ref().and_then(Journal::archive_fault) {
        report.warn(format!("STO012 the log cannot be archived: {fault}."));
    }
    report.finish()
}

/// Ends the log file that is being written; gives the message that says so, or why not.
async fn end_log_file(hub: &Hub) -> Result<String, String> {
    let journal = hub.store.journal().ok_or("the system has no log")?;
    journal.switch().await.map_err(|cause| cause.to_string())?;
    Ok("DFS3257I ONLINE LOG NOW SWITCHED".into())
}

/// `/DBDUMP` and `/DBRECOVERY` end the log file, so that a database's last changes are archived.
pub(super) async fn switch_log_after(call: &Call, report: &mut Report<'_>) {
    let by_default = matches!(call.command().name, "/DBDUMP DB" | "/DBRECOVERY DB");
    if by_default && !call.has("NOFEOV") && call.hub.store.plex().is_none()
        || call.lists("OPTION", "FEOV")
    {
        match end_log_file(&call.hub).await {
            Ok(switched) => report.note(switched),
            Err(why) => report.warn(format!("The log was not switched: {why}.")),
        }
    }
}

async fn switch_log(call: &Call) -> Outcome {
    let (hub, mut report) = (&call.hub, Report::new(call, "Olds"));
    match end_log_file(hub).await {
        Ok(switched) => {
            hub.tell_master(switched.clone())?;
            report.note(switched);
        }
        Err(why) => report.fail("LOG", Code::WrongState, why),
    }
    if call.has("CHECKPOINT") {
        hub.store.checkpoint().await.map_err(|closed| Trouble::Refused(closed.into()))?;
        report.note(format!("DFS994I *CHKPT {}**SIMPLE*", stamp(hub.env().now())));
    }
    report.finish()
}

async fn restart(call: &Call) -> Outcome {
    let (hub, mut report) = (&call.hub, Report::new(call, "Restart"));
    let refuse =
        |why: &str| Ok(refusal(rc::WRONG_STATE, format!("RCV023 {why} Nothing was changed.")));
    let not_asked = "The system does not wait for a restart command. It does when it is started \
                     with --set recovery.auto_restart=false.";
    let Some(due) = hub.dbrc.restart.due() else { return refuse(not_asked) };
    match (call.command().name, due) {
        ("/NRESTART", Restart::Emergency) => {
            return refuse("The last run did not end in order. Enter /ERESTART.");
        }
        ("/ERESTART", Restart::Cold | Restart::Warm) => {
            return refuse("No run has failed since the last shutdown. Enter /NRESTART.");
        }
        _ => {}
    }
    let mut checkpoints = call.values("CHECKPOINT").iter().chain(call.values("CHKPT"));
    let is_cold = match checkpoints.next().map(|word| word.text.parse::<u64>()) {
        None => call.has("COLDSYS"),
        Some(Ok(0)) => true,
        Some(_) => {
            return refuse(
                "A restart always begins at the last checkpoint, so only 0 may be named.",
            );
        }
    };
    let communications = is_cold || call.has("COLDCOMM");
    let databases = is_cold || call.has("COLDBASE");
    let cold = (communications || databases).then_some(Cold { communications, databases });
    if let Some(cold) = cold {
        let loss = cold.loss(&hub.store).await?;
        report.add("COLD", vec![("Messages", loss.messages.into()), ("Keys", loss.keys.into())]);
        report.note(format!("This discards {loss}. The databases keep all that was committed."));
    }
    if !hub.dbrc.restart.answer(cold) {
        return refuse(not_asked);
    }
    report.in_progress();
    report.finish()
}
