//! The actor that orders a code's input, and logs what cannot run soon.

use std::sync::Arc;
use std::time::Duration;

use actix::{Actor, ActorFutureExt, AsyncContext, Context, Handler, WrapFuture};
use downey_runtime::Position;
use downey_runtime::supervision::{Child, Fault, Place};
use downey_wire::http::Role;

use super::Queue;
use crate::Hub;
use crate::exchange::Live;

/// Live input is logged once it has waited between one and two of these.
const PATIENCE: Duration = Duration::from_millis(100);
/// Behind this many stored messages, new input has no hope of running soon.
const LONG_BACKLOG: u64 = 4096;

/// The actor of one [`Queue`].
pub struct QueueActor {
    hub: Arc<Hub>,
    queue: Arc<Queue>,
}

/// Returns a code's suspended messages to its queue.
#[derive(actix::Message)]
#[rtype(result = "()")]
pub struct ReleaseSuspended;

impl QueueActor {
    /// The recipe for the actor of `queue`.
    pub fn child(hub: &Arc<Hub>, queue: &Arc<Queue>) -> Child {
        let (hub, shared) = (hub.clone(), queue.clone());
        let build = move || Self::build(hub.clone(), shared.clone());
        Child::actor(queue.definition.code.as_str(), Place::Shared, &queue.actor, build)
    }

    async fn build(hub: Arc<Hub>, queue: Arc<Queue>) -> Result<Self, Fault> {
        queue.switches.load(&hub.store).await?;
        Ok(Self { hub, queue })
    }

    fn follow_stored(&mut self, seen: Position, context: &mut Context<Self>) {
        self.queue.announce(&mut self.queue.line.lock());
        let stored = self.queue.stored.clone();
        let grown = async move { stored.grown_past(seen).await }.into_actor(self);
        context.spawn(grown.map(|seen, actor, context| actor.follow_stored(seen, context)));
    }

    /// Logs the input that was already waiting at the last review.
    fn review(&mut self, context: &mut Context<Self>) {
        let recent = self.queue.line.lock().recent.take().unwrap_or(0);
        self.log_all_but(recent, context);
        if recent > 0 {
            self.review_later(context);
        }
    }

    fn review_later(&mut self, context: &mut Context<Self>) {
        self.queue.line.lock().recent = Some(0);
        context.run_later(PATIENCE, Self::review);
    }

    fn log_all_but(&mut self, newest: usize, context: &mut Context<Self>) {
        let mut line = self.queue.line.lock();
        let overdue = line.live.len().saturating_sub(newest);
        let overdue: Vec<Live> = line.live.drain(..overdue).collect();
        drop(line);
        if overdue.is_empty() {
            return;
        }
        let hub = self.hub.clone();
        let log = async move {
            // Together, because one whose key is locked must not hold up the rest.
            let hub = &hub;
            futures_util::future::join_all(overdue.into_iter().map(|live| async move {
                if hub.log_input(&live.exchange, None, true).await.is_ok() {
                    live.settle();
                }
            }))
            .await;
        };
        context.spawn(log.into_actor(self));
    }
}

impl Actor for QueueActor {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        self.follow_stored(self.queue.stored.grown_at(), context);
        if self.queue.suspended() > 0 {
            context.notify(ReleaseSuspended);
        }
    }
}

/// The state dies with the actor: live input returns to its terminals, and the next instance reads
/// the stored queue from its start.
impl Drop for QueueActor {
    fn drop(&mut self) {
        let mut line = self.queue.line.lock();
        line.window.clear();
        line.recent = None;
        (line.unread_from, line.read_through, line.hinted) = (None, 0, false);
        let live = std::mem::take(&mut line.live);
        drop((line, live));
    }
}

impl Handler<Live> for QueueActor {
    type Result = ();

    fn handle(&mut self, live: Live, context: &mut Context<Self>) {
        let queue = &self.queue;
        let mut line = queue.line.lock();
        line.live.push_back(live);
        queue.announce(&mut line);
        drop(line);
        if !queue.may_run_soon() {
            return self.log_all_but(0, context);
        }
        if queue.line.lock().recent.is_none() {
            self.review_later(context);
        }
        self.queue.line.lock().recent.iter_mut().for_each(|recent| *recent += 1);
    }
}

impl Queue {
    /// Takes input whose sender waits. While the actor has a review due, that review covers this
    /// input too, so it goes straight into line. A region can then begin on it while the terminals'
    /// thread still reads other requests, which the actor would have to wait for.
    pub(crate) fn receive(&self, live: Live) {
        if self.may_run_soon() {
            let mut line = self.line.lock();
            if let Some(recent) = &mut line.recent {
                *recent += 1;
                line.live.push_back(live);
                return self.announce(&mut line);
            }
        }
        self.actor.tell(live);
    }

    fn may_run_soon(&self) -> bool {
        (self.is_schedulable() || self.may_leave_from_here()) && self.stored.depth() <= LONG_BACKLOG
    }
}

impl Handler<ReleaseSuspended> for QueueActor {
    type Result = ();

    fn handle(&mut self, _: ReleaseSuspended, context: &mut Context<Self>) {
        let (hub, queue) = (self.hub.clone(), self.queue.clone());
        let release = async move {
            let _ = hub.presence.watch().wait_for(|status| status.role == Role::Active).await;
            if let Err(error) = hub.release_suspended(&queue).await {
                tracing::warn!("suspended messages of {} stay: {error}", queue.definition.code);
            }
        };
        context.spawn(release.into_actor(self));
    }
}
