//! The console: the actor that runs operator commands.
//!
//! One table says what each command looks like, what it does and who takes it. The parser, `HELP`
//! and the manual's [`reference()`] all read that table, so a new command is a row and an action.
//!
//! Invariant: a command is checked whole before any of it is carried out, so a mistake changes
//! nothing. Changes run one at a time, in the order of their arrival; displays never wait for them.
//! Each resource is changed in a commit of its own, so a crash can leave a list half done.

mod actions;
pub(crate) mod call;
pub(crate) mod grammar;
mod help;
mod lacking;
pub(crate) mod mistake;
mod parse;
pub(crate) mod report;
mod table;
mod words;

use std::rc::Rc;
use std::sync::Arc;

use actix::{Actor, Context, Handler, ResponseActFuture, WrapFuture};
use call::{Call, Outcome, Trouble};
use downey_runtime::supervision::{Child, Place};
use downey_wire::http::{CommandReply, Role};
use grammar::Action;
pub use help::reference;
use report::{rc, refusal};
use tokio::sync::{Mutex, Semaphore};

use crate::{Hub, Refusal};

/// The most changes that wait for their turn; and, apart from them, the most other commands at once.
const MAX_PENDING: usize = 64;

/// The console's actor.
pub struct Console {
    hub: Arc<Hub>,
    desk: Rc<Desk>,
}

/// What the commands in progress share.
struct Desk {
    turn: Mutex<()>,
    room_in_turn: Semaphore,
    room_out_of_turn: Semaphore,
}

#[derive(actix::Message)]
#[rtype(result = "Result<CommandReply, Refusal>")]
struct Entered(String);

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
            std::future::ready(Ok(Self { hub: shared.clone(), desk: Rc::new(desk) }))
        })
    }
}

impl Actor for Console {
    type Context = Context<Self>;
}

impl Handler<Entered> for Console {
    /// The actor owns the future, so a command goes on when its operator hangs up.
    type Result = ResponseActFuture<Self, Result<CommandReply, Refusal>>;

    fn handle(&mut self, Entered(text): Entered, _: &mut Context<Self>) -> Self::Result {
        let (hub, desk) = (self.hub.clone(), self.desk.clone());
        let answer = async move {
            let parsed = match parse::parse(&text) {
                Ok(parsed) => parsed,
                Err(mistake) => return Ok(mistake.into_reply(&text)),
            };
            let command = parsed.command;
            match desk.run(Call { hub, parsed }, &text).await {
                Ok(reply) => Ok(reply),
                Err(Trouble::Mistake(mistake)) => Ok(mistake.in_command(command).into_reply(&text)),
                Err(Trouble::Refused(refusal)) => Err(refusal),
            }
        };
        Box::pin(answer.into_actor(self))
    }
}

impl Desk {
    async fn run(&self, call: Call, text: &str) -> Outcome {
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
        if command.changes {
            tracing::info!("command: {}", report::harmless(text.trim()));
        }
        if role != Role::Active && !command.changes {
            hub.refresh_switches().await?;
        }
        match command.action {
            Action::Look(look) => hub.env().off_thread(move || look(&call)).await,
            Action::Work(work) => work(&call).await,
        }
    }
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

impl Hub {
    /// Runs an operator command, and waits until what it changed or showed is safe. It takes no
    /// admission permit, because a command may be what unblocks the system.
    pub async fn command(&self, text: String) -> Result<CommandReply, Refusal> {
        let around_gate = parse::parse(&text).is_ok_and(|parsed| parsed.command.around_gate);
        let follows = || matches!(self.presence.role(), Role::Alternate | Role::Tracker);
        let followed = follows();
        let reply = self.console.ask(Entered(text)).await.map_err(|_| Refusal::Interrupted)?;
        // A follower changes nothing, and its gate stands still while it has no active.
        if around_gate || (followed && follows()) {
            return reply;
        }
        self.once_safe(reply).await
    }
}
