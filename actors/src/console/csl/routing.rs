//! Hands a command to the members that it is for, as its [reach](Reach) says.
//!
//! Commands and answers travel as notes through the engine, so they open no way in. A member checks
//! the issuer's authority again before it runs a command that another has sent.

use std::time::Duration;

use bincode::{Decode, Encode};
use downey_config::Name;
use downey_runtime::plex::Incarnation;
use downey_wire::http::{CommandReply, Role};
use futures_util::future::join;
use tokio::time::{Instant, timeout_at};

use super::authority::{self, Issuer, Source};
use super::merging::{Merged, Part};
use super::om::Request;
use super::reach::Reach;
use super::sci::Deliver;
use crate::console::Entered;
use crate::console::parse::{self, Parsed};
use crate::console::report::{harmless, rc, refusal};
use crate::console::words::fits;
use crate::plex::{Heard, Question, Reply};
use crate::{Hub, Refusal};

/// A command on its way to other members.
#[derive(Encode, Decode)]
pub(crate) struct Routed {
    text: String,
    issuer: Issuer,
    master: Name,
}

/// A member. Only the others have a life.
#[derive(Clone, Copy, PartialEq)]
struct Target {
    name: Name,
    life: Option<Incarnation>,
}

/// One command's way.
struct Trip<'a> {
    hub: &'a Hub,
    request: &'a Request,
    master: Target,
    patience: Duration,
    deadline: Instant,
}

/// The members, in the order of their names.
fn members(hub: &Hub, here: Target) -> Vec<Target> {
    let mut all = vec![here];
    if let Some(plex) = hub.store.plex() {
        let alive = plex.members().into_iter().filter(|it| plex.is_member(it.incarnation));
        let named = alive.filter_map(|it| Some((it.name.parse().ok()?, it.incarnation)));
        let others = named.filter(|(name, _)| *name != here.name);
        all.extend(others.map(|(name, life)| Target { name, life: Some(life) }));
    }
    all.sort_by_key(|member| member.name);
    all
}

fn listed(members: &[Target]) -> String {
    members.iter().map(|member| member.name.as_str()).collect::<Vec<_>>().join(", ")
}

pub(super) async fn route(
    hub: &Hub,
    request: &Request,
    parsed: &Parsed,
) -> Result<Merged, Refusal> {
    let (command, here) = (parsed.command, Target { name: hub.settings.system.id, life: None });
    let (all, reach) = (members(hub, here), parsed.reach());
    let names = if parsed.route.is_empty() { &request.route } else { &parsed.route };
    let means = |name: &String, it: &Target| fits(&name.to_ascii_uppercase(), it.name.as_str());
    let is_local = parsed.scope_keyword() == Some("LOCAL");
    let is_global = parsed.scope_keyword() == Some("GLOBAL") || parsed.lists("SCOPE", "ALL");
    // As in IMS, what a terminal or a program enters is for its own system.
    let is_wide = is_global
        || !names.is_empty()
        || command.verb() == "/BROADCAST"
        || matches!(request.issuer.source, Source::Http | Source::Rest | Source::Schedule(_));
    let mut addressed = all.clone();
    match names[..] {
        [] if is_wide && !is_local => {}
        [] => addressed = vec![here],
        _ => addressed.retain(|member| names.iter().any(|name| means(name, member))),
    }
    let unknown = names.iter().filter(|name| !all.iter().any(|member| means(name, member)));
    let unknown: Vec<_> = unknown.map(|name| Part::unknown(name)).collect();
    let Some(&first) = addressed.first() else {
        return Ok(Merged::of(here.name, command, unknown));
    };
    let is_stored_for_all = matches!(reach, Reach::Status | Reach::Shared);
    let is_narrowed = is_local || !is_global && !names.is_empty();
    if is_stored_for_all && is_narrowed && addressed.len() < all.len() {
        let why = format!(
            "CMD024 what {} changes is shared by {}, and cannot differ between them. Enter it for \
             every member. Nothing was changed.",
            command.name,
            listed(&all)
        );
        return Ok(Merged::plain(here.name, refusal(rc::WRONG_STATE, why)));
    }

    let preparer = hub.preparer().filter(|_| reach == Reach::Preparer);
    let master = match all.iter().find(|member| preparer.is_some() && member.life == preparer) {
        Some(&preparer) => preparer,
        None if reach == Reach::Here || addressed.contains(&here) => here,
        None => first,
    };
    let patience = request.timeout.unwrap_or(hub.settings.console.timeout);
    let trip = Trip { hub, request, master, patience, deadline: Instant::now() + patience };
    let rest: Vec<_> = all.iter().copied().filter(|member| *member != master).collect();
    let mut parts = match reach {
        // Once this member shuts down, it hears no more answers.
        Reach::Each if command.shuts_down() && addressed.len() > 1 && master == here => {
            addressed.retain(|member| *member != here);
            let mut parts = trip.send(&addressed).await?;
            let trip = Trip { deadline: Instant::now() + patience, ..trip };
            parts.push(trip.run_here().await.unwrap_or_else(|it| Part::refused(here.name, &it)));
            parts
        }
        Reach::Each => trip.send(&addressed).await?,
        Reach::LinkOwner => {
            let asked = trip.send(if names.is_empty() { &all } else { &addressed }).await?;
            let rank =
                |part: &Part| (!part.is_answer, part.reply.rc, part.member != here.name.as_str());
            asked.into_iter().min_by_key(rank).into_iter().collect()
        }
        _ => {
            let mut parts = trip.send(&[master]).await?;
            if reach == Reach::Status && is_wide && parts.iter().any(Part::has_effect) {
                // One that has left, or is starting, reads the status as it joins.
                let repeated = trip.send(&rest).await.map_err(|_| Refusal::Interrupted)?;
                parts.extend(repeated.into_iter().filter(|part| !part.is_absent));
            } else if command.changes {
                // This fails only if the core has stopped, which the gate reports.
                let _ = hub.until_members_have_heard().await;
            }
            parts
        }
    };
    if parts.iter().any(|part| part.is_answer) && names.is_empty() {
        parts.retain(|part| !part.is_starting);
    }
    let has_effect = parts.iter().any(Part::has_effect);
    parts.sort_by(|one, other| one.member.cmp(&other.member));
    parts.extend(unknown);
    let mut merged = Merged::of(master.name, command, parts);
    if has_effect {
        let is_for_all = is_stored_for_all && is_wide;
        merged.reply.text.extend(remark(hub, parsed, is_for_all.then_some(&all)));
    }
    Ok(merged)
}

/// What became of `SCOPE`, `GLOBAL` and `LOCAL`, and of a change that `all` members share.
fn remark(hub: &Hub, parsed: &Parsed, all: Option<&Vec<Target>>) -> Option<String> {
    let keyword = parsed.scope_keyword();
    if hub.store.plex().is_none() {
        let flags = if keyword? == "GLOBAL" { ", and CHANGE.DB sets DBRC's flags" } else { "" };
        return Some(format!("{} has no effect: this system is the only member{flags}.", keyword?));
    }
    let all = all.filter(|all| all.len() > 1 || keyword.is_some())?;
    let despite = match keyword {
        Some("LOCAL") => ", despite LOCAL",
        _ if parsed.lists("SCOPE", "ACTIVE") => ", despite SCOPE(ACTIVE)",
        _ => "",
    };
    Some(format!("This holds on {}, and on members that join later{despite}.", listed(all)))
}

impl Trip<'_> {
    /// Has `targets` run the command at the same time. It is refused only if it is for this member
    /// alone and that refuses, or if the store has stopped.
    async fn send(&self, targets: &[Target]) -> Result<Vec<Part>, Refusal> {
        let lives: Vec<_> = targets.iter().filter_map(|target| target.life).collect();
        let here = async {
            let is_addressed = targets.iter().any(|target| target.life.is_none());
            if is_addressed { Some(self.run_here().await) } else { None }
        };
        if lives.is_empty() {
            return here.await.into_iter().collect();
        }
        let Request { text, issuer, .. } = self.request;
        let routed =
            Routed { text: text.clone(), issuer: issuer.clone(), master: self.master.name };
        let question = Question::Command { to: lives.clone(), routed };
        let left = self.deadline.saturating_duration_since(Instant::now());
        let (own, heard) = join(here, self.hub.ask_these(&lives, question, left)).await;
        let heard = heard.map_err(|_| Refusal::Interrupted)?;
        let others = targets.iter().filter(|target| target.life.is_some());
        let parts = others.zip(heard).map(|(&Target { name, .. }, heard)| match heard {
            Heard::Reply(Reply::Answer(json)) => match serde_json::from_slice(&json) {
                Ok(reply) => Part::answer(name, reply),
                Err(error) => Part::refused(name, &error),
            },
            Heard::Reply(Reply::Refused(why)) => Part::refused(name, &why),
            Heard::Reply(_) => Part::starting(name),
            Heard::Nothing => Part::silent(name, self.patience),
            Heard::Left => Part::left(name),
        });
        let name = self.hub.settings.system.id;
        let own = own.map(|own| own.unwrap_or_else(|refusal| Part::refused(name, &refusal)));
        Ok(parts.chain(own).collect())
    }

    async fn run_here(&self) -> Result<Part, Refusal> {
        let (name, Request { text, issuer, .. }) = (self.hub.settings.system.id, self.request);
        let is_master = self.master.life.is_none();
        let entered = Entered { text: text.clone(), issuer: issuer.clone(), is_master };
        match timeout_at(self.deadline, self.hub.csl.sci.ask(Deliver(name, entered))).await {
            Ok(answer) => Ok(Part::answer(name, answer.map_err(|_| Refusal::Interrupted)??)),
            Err(_) => Ok(Part::silent(name, self.patience)),
        }
    }
}

impl Hub {
    /// Runs a command that another member has audited and sent.
    pub(crate) async fn take_command(&self, Routed { text, issuer, master }: Routed) -> Reply {
        let answer = |reply: CommandReply| {
            Reply::Answer(serde_json::to_vec(&reply).expect("it is plain data"))
        };
        let name = self.settings.system.id;
        let parsed = match parse::parse(&text) {
            Ok(parsed) => parsed,
            Err(mistake) => return answer(mistake.into_reply(&text)),
        };
        if self.presence.role() != Role::Active {
            return Reply::Passed;
        }
        let checked = authority::check(self, &issuer, (parsed.command, Some(&parsed)), &text);
        if let Err((_, why)) = checked {
            let why = format!("CMD020 {} Nothing was changed on {name}.", harmless(&why));
            return answer(refusal(rc::NOT_AUTHORISED, why));
        }
        let entered = Entered { text, issuer, is_master: master == name };
        match self.csl.sci.ask(Deliver(name, entered)).await {
            Ok(Ok(reply)) => answer(reply),
            Ok(Err(refusal)) => Reply::Refused(refusal.to_string()),
            Err(_) => Reply::Passed,
        }
    }
}
