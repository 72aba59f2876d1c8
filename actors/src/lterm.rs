//! Logical terminals: durable queues of output, which stays until its receiver acknowledges it.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use actix::{Actor, ActorFutureExt, AsyncContext, Context, Handler, ResponseActFuture, WrapFuture};
use downey_config::{Definitions, Name};
use downey_runtime::record::Record;
use downey_runtime::supervision::{Child, Handle, Place};
use downey_runtime::{Key, Order, Position, QueueId, Store, StoredQueue, UnitError};

use crate::abend::MessageId;
use crate::message::{Message, Origin, QueueKind};
use crate::{Hub, Refusal};

/// Nobody need read the master terminal, so it keeps only its newest messages.
const MASTER_BACKLOG: u64 = 1000;
const DEFAULT_MASTER: Name = Name::new("MASTER");

/// One logical terminal.
pub struct Lterm {
    /// Its name.
    pub name: Name,
    stored: Arc<StoredQueue>,
    actor: Handle<LtermActor>,
}

impl Lterm {
    /// How many messages wait for its receiver.
    pub fn depth(&self) -> u64 {
        self.stored.depth()
    }

    /// The oldest message, once it is safe. If there is none, it waits up to `patience` for one.
    pub async fn next(
        &self,
        hub: &Hub,
        patience: Duration,
    ) -> Result<Option<(MessageId, Message)>, Refusal> {
        let deadline = tokio::time::Instant::now() + patience;
        loop {
            let seen = self.stored.grown_at();
            let first = self.actor.ask(First).await.map_err(|_| Refusal::Interrupted)??;
            if first.is_some()
                || tokio::time::timeout_at(deadline, self.stored.grown_past(seen)).await.is_err()
            {
                return hub.once_safe(Ok(first)).await;
            }
        }
    }

    /// Durably removes a message that has been received. Says whether it was still there.
    pub async fn acknowledge(&self, hub: &Hub, id: MessageId) -> Result<bool, Refusal> {
        let key = id.key(QueueKind::Output.of(self.name));
        let (message, token) = hub.transact(async |unit| unit.claim(&key).await).await?;
        Ok(hub.store.gate().release(token.hold(message.is_some())).await?)
    }
}

/// The system's logical terminals.
pub struct Lterms {
    by_name: BTreeMap<Name, Arc<Lterm>>,
    master: Option<Name>,
}

impl Lterms {
    pub(crate) fn new(store: &Store, definitions: &Definitions) -> Self {
        let defined =
            definitions.lterms.values().find(|lterm| lterm.master).map(|lterm| lterm.name);
        let implied =
            (!definitions.transactions.contains_key(&DEFAULT_MASTER)).then_some(DEFAULT_MASTER);
        let master = defined.or(implied);
        let lterm = |name| {
            let stored = store.queue(QueueKind::Output.of(name));
            (name, Arc::new(Lterm { name, stored, actor: Handle::default() }))
        };
        Self {
            by_name: definitions.lterms.keys().copied().chain(master).map(lterm).collect(),
            master,
        }
    }

    /// The LTERM of this name.
    pub fn get(&self, name: Name) -> Option<&Arc<Lterm>> {
        self.by_name.get(&name)
    }

    /// All of them, by name.
    pub fn all(&self) -> impl Iterator<Item = &Arc<Lterm>> {
        self.by_name.values()
    }

    /// The one that receives system messages.
    pub fn master(&self) -> Option<Name> {
        self.master
    }
}

impl Hub {
    /// Traces a system message, and queues it for the master terminal.
    pub fn tell_master(&self, text: String) -> Result<(), UnitError> {
        tracing::warn!("{text}");
        let Some(master) = self.lterms.master else { return Ok(()) };
        let origin = Origin { lterm: self.settings.system.id, user: None };
        let mut unit = self.store.begin();
        self.send(
            &mut unit,
            &Message::new(master, [text].into_iter().collect(), origin, self.env().now()),
        )?;
        unit.commit().map(drop)
    }
}

/// The actor of one [`Lterm`].
pub struct LtermActor {
    hub: Arc<Hub>,
    queue: QueueId,
    stored: Arc<StoredQueue>,
    /// No message lies before this key, so a search need not wade through those that have left.
    head: Key,
}

#[derive(actix::Message)]
#[rtype(result = "Result<Option<(MessageId, Message)>, UnitError>")]
struct First;

impl LtermActor {
    /// The recipe for the actor of `lterm`.
    pub fn child(hub: &Arc<Hub>, lterm: &Arc<Lterm>) -> Child {
        let (hub, queue, stored) =
            (hub.clone(), QueueKind::Output.of(lterm.name), lterm.stored.clone());
        Child::actor(lterm.name.as_str(), Place::Shared, &lterm.actor, move || {
            std::future::ready(Ok(Self {
                hub: hub.clone(),
                queue,
                stored: stored.clone(),
                head: queue.start(),
            }))
        })
    }

    /// Drops the master terminal's oldest messages whenever it has too many.
    fn trim_after(&mut self, seen: Position, context: &mut Context<Self>) {
        let (hub, stored, queue, mut head) =
            (self.hub.clone(), self.stored.clone(), self.queue, self.head.clone());
        let trim = async move {
            let seen = stored.grown_past(seen).await;
            let excess = stored.depth().saturating_sub(MASTER_BACKLOG).min(MASTER_BACKLOG) as usize;
            if excess > 0 && hub.presence.role() == downey_wire::http::Role::Active {
                let mut unit = hub.store.begin_without_blocking();
                if let Ok(oldest) = unit.range(&head, &queue.end(), Order::Ascending, excess).await
                    && let Some((last, _)) = oldest.last()
                    && hub.drain((head.clone(), last.successor()), |_, _| Ok(())).await.is_ok()
                {
                    head = last.successor();
                }
            }
            (seen, head)
        };
        context.spawn(trim.into_actor(self).map(|(seen, head), actor, context| {
            actor.head = actor.head.clone().max(head);
            actor.trim_after(seen, context);
        }));
    }
}

impl Actor for LtermActor {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        if self.hub.lterms.master == Some(self.queue.name) {
            self.trim_after(0, context);
        }
    }
}

impl Handler<First> for LtermActor {
    type Result = ResponseActFuture<Self, Result<Option<(MessageId, Message)>, UnitError>>;

    fn handle(&mut self, _: First, _: &mut Context<Self>) -> Self::Result {
        let (mut unit, from, to) =
            (self.hub.store.begin_without_blocking(), self.head.clone(), self.queue.end());
        let wanted = self.stored.depth().min(1) as usize;
        let first = async move { unit.range(&from, &to, Order::Ascending, wanted).await };
        Box::pin(first.into_actor(self).map(|found, actor, _| {
            let Some((key, message)) = found?.pop() else { return Ok(None) };
            actor.head = actor.head.clone().max(key.clone());
            Ok(Some((MessageId::of(&key), Message::from_value(&message)?)))
        }))
    }
}
