//! The system as a whole: what is amiss, its actors, checkpoints and shutdown.

use super::lterms::stop_words;
use super::{databases, programs, routing_codes, transactions, words_for};
use crate::console::call::{Call, Outcome, Trouble};
use crate::console::report::{Code, Report, harmless, stamp};
use crate::shutdown::Shutdown;

pub fn display_status(call: &Call) -> Outcome {
    let (hub, mut report) = (&call.hub, Report::new(call, "Name"));
    let (usual, rare) =
        (["TRAN", "PGM", "CLASS", "DB"], ["RTC", "LTERM", "NODE", "USER", "LINK", "MSNAME"]);
    let all = !usual.iter().chain(&rare).any(|kind| call.has(kind));
    let mut section = |kind: &str, resources: &mut dyn Iterator<Item = (String, Vec<&str>)>| {
        if !all && !call.has(kind) {
            return;
        }
        let mut amiss = resources.filter(|(_, conditions)| !conditions.is_empty()).peekable();
        if all && rare.contains(&kind) && amiss.peek().is_none() {
            return;
        }
        report.line(format!("**{kind:*<12}"));
        if amiss.peek().is_none() {
            report.line("STATUS UNRESTRICTED");
        }
        for (name, conditions) in amiss {
            let conditions = conditions.join(",");
            report.add(&name, vec![("Type", kind.into()), ("LclStat", conditions.as_str().into())]);
            report.line(format!("{name:8} {conditions}"));
        }
    };
    let codes = hub.queues.iter();
    section(
        "TRAN",
        &mut codes.map(|(code, queue)| (code.to_string(), transactions::conditions(queue))),
    );
    let programs = hub.programs.iter();
    section(
        "PGM",
        &mut programs.map(|(name, program)| (name.to_string(), programs::conditions(hub, program))),
    );
    let classes = hub.classes.iter().map(|(class, switches)| (class, !switches.get().is_empty()));
    section(
        "CLASS",
        &mut classes.map(|(class, stopped)| (class.to_string(), words_for([(stopped, "STOPPED")]))),
    );
    let databases = hub.databases.iter();
    section(
        "DB",
        &mut databases.map(|(name, database)| (name.to_string(), databases::conditions(database))),
    );
    let mut routes = hub.fast_path.routes.iter().map(|(code, (group, _))| {
        let states = routing_codes::states(hub, *code, group).into_iter();
        (code.to_string(), states.filter(|state| *state != "ACTIVE").collect())
    });
    section("RTC", &mut routes);
    let lterms = hub.lterms.by_name().into_iter();
    section(
        "LTERM",
        &mut lterms.map(|(name, it)| (name.to_string(), stop_words(it.stops(), "STOP"))),
    );
    let nodes = hub.desks.nodes.by_name().into_iter();
    section(
        "NODE",
        &mut nodes.map(|(name, it)| (name.to_string(), stop_words(it.state().stops(), "STOPPED"))),
    );
    let users = hub.desks.nodes.known_users().into_iter();
    let stopped = |user| words_for([(hub.desks.nodes.is_stopped(user), "STOPPED")]);
    section("USER", &mut users.map(|user| (user.to_string(), stopped(user))));
    let layout = hub.msc.layout();
    let mut links = layout.links.iter().map(|(name, link)| {
        let number = layout.network.links[name].number;
        (number.to_string(), words_for([(!link.is_active(), link.status())]))
    });
    section("LINK", &mut links);
    section("MSNAME", &mut layout.stopped_paths.iter().map(|it| (it.to_string(), vec!["STOPPED"])));
    report.finish()
}

pub fn query_actors(call: &Call) -> Outcome {
    let mut report = Report::new(call, "Group");
    let actors = call.hub.supervisor.actors();
    for group in call.values("GROUP") {
        if !actors.iter().any(|actor| actor.group.eq_ignore_ascii_case(&group.text)) {
            let name: String = group.text.chars().take(16).collect();
            report.fail(harmless(&name), Code::NotFound, "no actor is in this group");
        }
    }
    for actor in actors {
        if call.lets_pass("GROUP", &[&actor.group.to_ascii_uppercase()]) {
            let fields = vec![("Actor", actor.name.into()), ("Restarts", actor.restarts.into())];
            report.add(actor.group, fields);
        }
    }
    report.finish()
}

pub async fn checkpoint(call: &Call) -> Outcome {
    let (hub, mut report) = (&call.hub, Report::new(call, "Checkpoint"));
    let position =
        hub.store.checkpoint().await.map_err(|closed| Trouble::Refused(closed.into()))?;
    let stamp = stamp(hub.env().now());
    let taken = format!("DFS994I *CHKPT {stamp}**SIMPLE*");
    hub.tell_master(taken.clone())?;
    report.in_progress();
    report.add(stamp, vec![("Position", position.into())]);
    report.note(taken);
    report.finish()
}

/// The answer needs only the gate, and a shutdown keeps the terminals until the gate has let
/// everything pass.
pub async fn shut_down(call: &Call, kind: Shutdown) -> Outcome {
    let (hub, mut report) = (&call.hub, Report::new(call, "Checkpoint"));
    hub.presence.request_shutdown(kind);
    let when = match hub.presence.shutdown() {
        Some(Shutdown::Purge) => "every message that can run has run",
        _ => "its programs have finished their messages",
    };
    let system = hub.settings.system.id;
    report.in_progress();
    report.note(format!("{system} takes no more input, and shuts down once {when}."));
    report.finish()
}
