//! The operations manager, which every command passes.
//!
//! Invariant: a command that is audited is in the trail before it is handed on. The log is in
//! order, so no crash can keep a command's effect and lose its entry.

use std::sync::Arc;
use std::time::Duration;

use actix::{Actor, AsyncContext, Context, Handler, ResponseActFuture, WrapFuture};
use downey_config::Name;
use downey_config::settings::Audit;
use downey_runtime::supervision::{Child, Place};
use downey_wire::http::{CommandReply, Role};

use super::authority::{self, Denial, Issuer, Source};
use super::automation::Seen;
use super::merging::{Merged, Part};
use super::routing;
use super::sci::{Kind, Membership};
use crate::console::grammar::Command;
use crate::console::report::{harmless, rc, refusal};
use crate::console::{parse, redacted, table};
use crate::message::Answer;
use crate::security::violations;
use crate::{Hub, Refusal};

/// A command, and how it is to be carried out.
#[derive(Debug, actix::Message)]
#[rtype(result = "Answered")]
#[non_exhaustive]
pub struct Request {
    /// The command.
    pub text: String,
    /// Who enters it.
    pub issuer: Issuer,
    /// The members that it is for, by name or generic name. With none, a command of a terminal, a
    /// program or the system is for this member, and any other for all.
    pub route: Vec<String>,
    /// How long to wait for them, if not `console.timeout`.
    pub timeout: Option<Duration>,
}

impl Request {
    /// A command with no route.
    pub fn new(text: String, issuer: Issuer) -> Self {
        Self { text, issuer, route: Vec::new(), timeout: None }
    }
}

/// What became of a command.
#[non_exhaustive]
pub struct Answered {
    /// Its answer, or why there is none.
    pub reply: Result<CommandReply, Refusal>,
    /// Why it was not run, if that was for want of authority.
    pub denial: Option<Denial>,
    /// Its row of the table, if it could be read.
    pub(crate) command: Option<&'static Command>,
    /// Its master, and what came of it at each member, if it was routed.
    pub(crate) routed: Option<(Name, Vec<Part>)>,
}

impl Answered {
    fn unread(reply: Result<CommandReply, Refusal>) -> Self {
        Self { reply, denial: None, command: None, routed: None }
    }
}

/// The actor.
pub(super) struct Om {
    hub: Arc<Hub>,
    _membership: Membership,
}

impl Om {
    pub fn child(hub: &Arc<Hub>) -> Child {
        let shared = hub.clone();
        Child::actor("om", Place::Shared, &hub.csl.om, move || {
            let _membership = Membership::join(&shared, Kind::Om);
            std::future::ready(Ok(Self { hub: shared.clone(), _membership }))
        })
    }
}

impl Actor for Om {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        context.spawn(super::audit::keep_bounded(self.hub.clone()).into_actor(self));
        context.spawn(violations::keep_stored(self.hub.clone()).into_actor(self));
    }
}

impl Handler<Request> for Om {
    /// The actor owns the future, so a command goes on when its operator hangs up.
    type Result = ResponseActFuture<Self, Answered>;

    fn handle(&mut self, request: Request, _: &mut Context<Self>) -> Self::Result {
        let hub = self.hub.clone();
        Box::pin(async move { manage(&hub, request).await }.into_actor(self))
    }
}

async fn manage(hub: &Hub, request: Request) -> Answered {
    let Request { text, issuer, .. } = &request;
    let (parsed, mistake) =
        parse::parse(text).map_or_else(|it| (None, Some(it)), |it| (Some(it), None));
    let mut routed = None;
    let carry_out = async {
        let Some(parsed) = &parsed else {
            return Ok(mistake.map(|mistake| mistake.into_reply(text)).unwrap_or_default());
        };
        let Merged { reply, master, parts } = routing::route(hub, &request, parsed).await?;
        routed = Some((master, parts));
        Ok(reply)
    };
    let command = parsed.as_ref().map(|parsed| parsed.command);
    let answered = oversee(hub, (issuer, text), (command, parsed.as_ref()), carry_out).await;
    Answered { routed, ..answered }
}

/// Has a command carried out if its issuer may enter it, in sight of the trail and the exits.
async fn oversee(
    hub: &Hub,
    (issuer, text): (&Issuer, &str),
    (command, parsed): (Option<&'static Command>, Option<&parse::Parsed>),
    carry_out: impl Future<Output = Result<CommandReply, Refusal>>,
) -> Answered {
    let redacted = redacted(text);
    let text = redacted.as_deref().unwrap_or(text);
    let denied =
        command.and_then(|command| authority::check(hub, issuer, (command, parsed), text).err());
    let changes = parsed.is_some_and(|parsed| parsed.command.changes);
    let is_audited = match hub.settings.console.audit {
        Audit::None => false,
        Audit::Changes => denied.is_some() || changes,
        Audit::All => true,
    };
    let entry = is_audited.then(|| hub.audit_command(issuer, text)).flatten();
    let is_watched = denied.is_none() && command.is_some_and(|command| !command.is_type_2());
    if is_watched {
        hub.show_to_exits(Seen::Command { issuer, text });
    }
    let mut reply = match &denied {
        Some((_, why)) => {
            let why = harmless(why);
            Ok(refusal(rc::NOT_AUTHORISED, format!("CMD020 {why} Nothing was changed.")))
        }
        None => carry_out.await,
    };
    if let (Some(_), Ok(reply @ CommandReply { rc: rc::SYNTAX, .. })) = (&redacted, &mut reply) {
        // These lines of a mistake's answer repeat the command.
        reply.text.retain(|line| !line.starts_with("  "));
    }
    let is_secret = command.is_some_and(Command::answers_with_secret);
    let shown =
        |reply: &CommandReply| if is_secret && reply.rc == 0 { 0 } else { reply.text.len() };
    match (entry, &reply) {
        (Some(entry), Ok(reply)) => hub.audit_answer(entry, reply.rc, &reply.text[..shown(reply)]),
        (Some(entry), Err(refusal)) => {
            hub.audit_answer(entry, rc::WRONG_STATE, &[refusal.to_string()])
        }
        (None, _) => {}
    }
    if let (true, Ok(reply)) = (is_watched, &reply) {
        let lines = &reply.text[..shown(reply)];
        hub.show_to_exits(Seen::Response { issuer, text, rc: reply.rc, lines });
    }
    Answered { reply, denial: denied.map(|(denial, _)| denial), command, routed: None }
}

fn first_word(text: &str) -> String {
    let text = text.trim_start_matches(|c: char| c.is_whitespace() || ",\u{feff}".contains(c));
    crate::console::words::split(&text[..text.floor_char_boundary(64)]).swap_remove(0).text
}

impl Hub {
    /// Runs a command of the system's own process. See [`Hub::issue`].
    pub async fn command(&self, text: String) -> Result<CommandReply, Refusal> {
        self.command_from(Issuer::new(Source::System, None::<&str>), text).await
    }

    /// Runs a command with no route. See [`Hub::issue`].
    pub async fn command_from(
        &self,
        issuer: Issuer,
        text: String,
    ) -> Result<CommandReply, Refusal> {
        self.issue(Request::new(text, issuer)).await.reply
    }

    /// Oversees a command by which a terminal changes only itself. It needs that terminal's session,
    /// so `work` carries it out on the terminal's own task. Only `console.audit=all` records it.
    pub(crate) async fn command_of_terminal(
        &self,
        issuer: &Issuer,
        text: &str,
        work: impl Future<Output = Result<Answer, Refusal>>,
    ) -> Result<Answer, Refusal> {
        let verb = parse::verb_of(first_word(text).split('.').next().unwrap_or_default());
        let command = table::commands().find(|command| Some(command.verb()) == verb);
        let mut answer = None;
        let carry_out = async {
            let answer = answer.insert(work.await?);
            let rc = if matches!(answer, Answer::Reply(_)) { 0 } else { rc::WRONG_STATE };
            Ok(CommandReply {
                rc,
                text: answer.clone().into_segments().to_text(),
                rows: Vec::new(),
            })
        };
        let reply = oversee(self, (issuer, text), (command, None), carry_out).await.reply;
        let refused = |reply: CommandReply| Answer::Rejected(reply.text.iter().collect());
        self.once_safe(reply.map(|reply| answer.unwrap_or_else(|| refused(reply)))).await
    }

    /// Runs an operator command, and waits until what it changed or showed is safe. It takes no
    /// admission permit, because a command may be what unblocks the system.
    pub async fn issue(&self, mut request: Request) -> Answered {
        let character = self.settings.console.command_character.as_str();
        if character != "/" && request.text.trim_start().starts_with(character) {
            request.text = request.text.replacen(character, "/", 1);
        }
        let follows = || matches!(self.presence.role(), Role::Alternate | Role::Tracker);
        let followed = follows();
        let Ok(answered) = self.csl.om.ask(request).await else {
            return Answered::unread(Err(Refusal::Interrupted));
        };
        // A follower changes nothing, and its gate stands still while it has no active.
        if answered.command.is_some_and(|command| command.around_gate) || (followed && follows()) {
            return answered;
        }
        Answered { reply: self.once_safe(answered.reply).await, ..answered }
    }
}
