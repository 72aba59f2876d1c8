//! The console: the actor that runs operator commands. They reach it only by way of [`Csl`].
//!
//! One table says what each command looks like, what it does and who takes it. The parser, `HELP`
//! and the manual's [`reference()`] all read that table, so a new command is a row and an action.
//!
//! Invariant: a command is checked whole before any of it is carried out, so a mistake changes
//! nothing. Changes run one at a time, in the order of their arrival; displays never wait for them.
//! Each resource is changed in a commit of its own, so a crash can leave a list half done.

mod actions;
pub(crate) mod call;
pub(crate) mod complete;
pub(crate) mod csl;
mod format_ids;
pub(crate) mod grammar;
mod help;
pub(crate) mod imsout;
mod lacking;
pub(crate) mod mistake;
mod parse;
mod redaction;
pub(crate) mod report;
mod table;
pub(crate) mod words;

use std::rc::Rc;
use std::sync::Arc;

use actix::{Actor, Context, Handler, ResponseActFuture, WrapFuture};
use call::{Call, Outcome, Trouble};
pub use csl::Csl;
pub use csl::authority::{Asked, CommandAuthorisation, Denial, Issuer, Source};
pub use csl::automation::{Handling, OperatorExit, Seen};
pub use csl::om::{Answered, Request};
use csl::sci::{Kind, Membership};
use downey_config::settings::Environment;
use downey_runtime::supervision::{Child, Place};
use downey_wire::http::{CommandReply, Role};
use grammar::{Action, Command};
pub use help::reference;
pub(crate) use parse::{MAX_COMMAND_BYTES, MAX_ROUTE};
pub use redaction::redacted;
use report::{rc, refusal};
use tokio::sync::{Mutex, Semaphore};

use crate::definitions::exports;
use crate::{Hub, Refusal};

/// The most changes that wait for their turn; and, apart from them, the most other commands at once.
const MAX_PENDING: usize = 64;

/// The console's actor.
pub struct Console {
    hub: Arc<Hub>,
    desk: Rc<Desk>,
    _membership: Membership,
}

/// What the commands in progress share.
struct Desk {
    turn: Mutex<()>,
    room_in_turn: Semaphore,
    room_out_of_turn: Semaphore,
}

#[derive(actix::Message)]
#[rtype(result = "Result<CommandReply, Refusal>")]
struct Entered {
    text: String,
    issuer: Issuer,
    is_master: bool,
}

impl Console {
    /// The recipe for the actor.
    pub fn child(hub: &Arc<Hub>) -> Child {
        let shared = hub.clone();
        Child::actor("console", Place::Shared, &hub.console, move || {
            let desk = Desk {
                turn: Mutex::new(()),
                room_in_turn: Semaphore::new(MAX_PENDING),
                room_out_of_turn: Semaphore::new(MAX_PENDING),
            };
            let _membership = Membership::join(&shared, Kind::Ims);
            std::future::ready(Ok(Self { hub: shared.clone(), desk: Rc::new(desk), _membership }))
        })
    }
}

impl Actor for Console {
    type Context = Context<Self>;
}

impl Handler<Entered> for Console {
    /// The actor owns the future, so a command goes on when its operator hangs up.
    type Result = ResponseActFuture<Self, Result<CommandReply, Refusal>>;

    fn handle(&mut self, entered: Entered, _: &mut Context<Self>) -> Self::Result {
        let Entered { text, issuer, is_master } = entered;
        let (hub, desk) = (self.hub.clone(), self.desk.clone());
        let answer = async move {
            let parsed = match parse::parse(&text) {
                Ok(parsed) => parsed,
                Err(mistake) => return Ok(mistake.into_reply(&text)),
            };
            let command = parsed.command;
            match desk.run(Call { hub, issuer, is_master, repository: None, parsed }).await {
                Ok(reply) => Ok(reply),
                Err(Trouble::Mistake(mistake)) => Ok(mistake.in_command(command).into_reply(&text)),
                Err(Trouble::Refused(refusal)) => Err(refusal),
            }
        };
        Box::pin(answer.into_actor(self))
    }
}

impl Desk {
    async fn run(&self, mut call: Call) -> Outcome {
        let (command, hub) = (call.command(), call.hub.clone());
        let room = if command.takes_turn { &self.room_in_turn } else { &self.room_out_of_turn };
        let Ok(_place) = room.try_acquire() else {
            let busy = format!("{MAX_PENDING} commands are in progress. Try again shortly.");
            return Ok(refusal(rc::WRONG_STATE, format!("CMD004 {busy} Nothing was changed.")));
        };
        let _turn = if command.takes_turn { Some(self.turn.lock().await) } else { None };
        if hub.presence.role() == Role::Active {
            hub.seats.loaded().await;
        }
        let role = hub.presence.role();
        if role != Role::Active && !command.on_alternate {
            return Ok(not_active(&hub, command.name, role));
        }
        if role != Role::Active && !command.changes {
            hub.refresh_switches().await?;
            hub.load_ways_in().await?;
        }
        if let Some(reply) = not_in_environment(&hub, command) {
            return Ok(reply);
        }
        if call.lists("SHOW", "DEFN") {
            let stored = hub.exported(exports::Place::Repository, hub.settings.system.id).await;
            call.repository =
                Some(stored.map(Option::unwrap_or_default).map_err(|it| it.to_string()));
        }
        match command.action {
            Action::Look(look) => hub.env().off_thread(move || look(&call)).await,
            Action::Work(work) => work(&call).await,
        }
    }
}

/// Refuses a change to what this kind of system does not have. A display just shows none of it.
fn not_in_environment(hub: &Hub, command: &Command) -> Option<CommandReply> {
    let (environment, lacks, subjects) = match hub.settings.system.environment {
        Environment::Dbdc => return None,
        Environment::Dbctl => ("dbctl", "messages", &["TRAN", "CLASS", "RTC", "SUSPEND"][..]),
        Environment::Dcctl => ("dcctl", "databases", &["DB", "AREA", "PART", "OLREORG"][..]),
    };
    let starts_region = command.name == "/START REGION" && environment == "dbctl";
    (command.changes && subjects.contains(&command.subject()) || starts_region).then(|| {
        let why = format!("system.environment is {environment}, so there are no {lacks}");
        refusal(rc::WRONG_STATE, format!("CMD006 {why} for {}. Nothing was changed.", command.name))
    })
}

fn not_active(hub: &Hub, command: &str, role: Role) -> CommandReply {
    let (state, remedy) = match role {
        Role::Alternate => ("is the alternate", "Enter it on the active system."),
        Role::Tracker => ("is a tracker", "Enter it on the active system."),
        _ => ("is not active yet", "Try again shortly."),
    };
    let system = hub.settings.system.id;
    let why = format!("{system} {state}, and only an active system takes {command}.");
    refusal(rc::WRONG_STATE, format!("CMD003 {why} {remedy} Nothing was changed."))
}

/// The word at which `text` is no command of a console or a terminal, and the complaint. The word
/// is empty if the command only ends too soon.
#[doc(hidden)]
pub fn mistake_in(text: &str) -> Option<(&str, String)> {
    let is_of_terminal = crate::desk::commands::Order::parse(text).is_some();
    let mistake = parse::parse(text).err().filter(|_| !is_of_terminal)?;
    Some((&text[mistake.at.clone()], mistake.into_reply(text).text.swap_remove(0)))
}

/// Gives the readers of commands a fuzzer's input.
#[doc(hidden)]
pub fn fuzz(text: &str) {
    if let Err(mistake) = parse::parse(text) {
        assert!(mistake.into_reply(text).text.iter().all(|line| !line.contains('\x1B')));
    }
    crate::desk::commands::Order::parse(text);
    crate::desk::credentials::Typed::read(text);
    crate::desk::requests::Request::parse(text);
    redacted(text);
    for word in text.split([' ', '(', ')']) {
        words::fits(word, "IMS1");
        csl::timetable::span(word);
        csl::timetable::time_of_day(word);
        csl::timetable::moment(word);
        crate::security::secrets::user_of_token(word);
        let _ = word.parse::<crate::message::MessageId>();
        let _ = word.parse::<downey_dli::capture::Cursor>();
    }
}
