//! The actors of the LTERMs: one for each static one, and one that looks after all the rest.

use std::sync::Arc;
use std::time::Duration;

use actix::{Actor, ActorFutureExt, AsyncContext, Context, WrapFuture};
use downey_runtime::Position;
use downey_runtime::supervision::{Child, Fault, Handle, Place};
use downey_wire::http::Role;

use super::Lterm;
use crate::Hub;

/// Nobody need read the master terminal, so it keeps only its newest messages.
const MASTER_BACKLOG: u64 = 1000;
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

/// The actor of one static [`Lterm`].
pub struct LtermActor {
    hub: Arc<Hub>,
    lterm: Arc<Lterm>,
}

impl LtermActor {
    /// The recipe for the actor of `lterm`.
    pub fn child(hub: &Arc<Hub>, lterm: &Arc<Lterm>) -> Child {
        let (hub, shared) = (hub.clone(), lterm.clone());
        Child::actor(lterm.name.as_str(), Place::Shared, &Handle::default(), move || {
            std::future::ready(Ok(Self { hub: hub.clone(), lterm: shared.clone() }))
        })
    }

    /// Drops the master terminal's oldest messages whenever it has too many.
    fn trim_after(&mut self, seen: Position, context: &mut Context<Self>) {
        let (hub, lterm) = (self.hub.clone(), self.lterm.clone());
        let trim = async move {
            let seen = lterm.stored.grown_past(seen).await;
            let excess = lterm.depth().saturating_sub(MASTER_BACKLOG).min(MASTER_BACKLOG) as usize;
            if excess > 0 && hub.presence.role() == Role::Active {
                // What stays now goes with the next message.
                let _ = lterm.discard(&hub, Some(excess)).await;
            }
            seen
        };
        context.spawn(trim.into_actor(self).map(|seen, actor, it| actor.trim_after(seen, it)));
    }
}

impl Actor for LtermActor {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        if [self.hub.lterms.master(), self.hub.lterms.secondary].contains(&Some(self.lterm.name)) {
            self.trim_after(0, context);
        }
    }
}

/// The actor that loads the terminals' states, and ends idle LTERMs, conversations and sign-ons.
pub struct Housekeeper(Arc<Hub>);

impl Housekeeper {
    /// The recipe for the actor.
    pub fn child(hub: &Arc<Hub>) -> Child {
        let hub = hub.clone();
        let build = move || Self::build(hub.clone());
        Child::actor("housekeeper", Place::Shared, &Handle::default(), build)
    }

    async fn build(hub: Arc<Hub>) -> Result<Self, Fault> {
        hub.lterms.load().await?;
        hub.load_nodes().await?;
        let (ways_in, security) = tokio::join!(biased; hub.load_ways_in(), hub.start_security());
        ways_in?;
        security?;
        Ok(Self(hub))
    }
}

impl Actor for Housekeeper {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        let hub = self.0.clone();
        let sweep = async move {
            let settings = &hub.settings.terminals;
            let pause = LONGEST_PAUSE.min(settings.idle.min(settings.conversation_timeout) / 2);
            let _ = hub.presence.watch().wait_for(|status| status.role == Role::Active).await;
            loop {
                hub.lterms.sweep(settings.idle);
                if let Err(error) = hub.sweep_desks().await {
                    tracing::warn!("idle conversations stay for now: {error}");
                }
                if let Err(error) = hub.sweep_nodes().await {
                    tracing::warn!("idle terminals stay for now: {error}");
                }
                tokio::time::sleep(pause).await;
            }
        };
        context.spawn(sweep.into_actor(self));
    }
}
