//! The console: the actor that runs operator commands.

use std::sync::Arc;

use actix::{Actor, Context, Handler, ResponseFuture};
use downey_runtime::supervision::{Child, Place};
use downey_wire::http::CommandReply;

use crate::{Hub, Refusal};

/// The console's actor.
pub struct Console {
    hub: Arc<Hub>,
}

#[derive(actix::Message)]
#[rtype(result = "CommandReply")]
struct Command(String);

impl Console {
    /// The recipe for the actor.
    pub fn child(hub: &Arc<Hub>) -> Child {
        let shared = hub.clone();
        let build = move || std::future::ready(Ok(Self { hub: shared.clone() }));
        Child::actor("console", Place::Shared, &hub.console, build)
    }
}

impl Actor for Console {
    type Context = Context<Self>;
}

impl Handler<Command> for Console {
    type Result = ResponseFuture<CommandReply>;

    fn handle(&mut self, Command(text): Command, _: &mut Context<Self>) -> Self::Result {
        let text = vec![format!("{} knows no command {text:?}", self.hub.settings.system.id)];
        Box::pin(async move { CommandReply { rc: 8, text, rows: Vec::new() } })
    }
}

impl Hub {
    /// Runs an operator command, and waits until what it changed or showed is safe. It takes no
    /// admission permit, because a command may be what unblocks the system.
    pub async fn command(&self, text: String) -> Result<CommandReply, Refusal> {
        self.supervisor.started().await;
        let reply = self.console.ask(Command(text)).await.map_err(|_| Refusal::Interrupted)?;
        self.once_safe(Ok(reply)).await
    }
}
