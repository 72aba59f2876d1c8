//! An actor's address, which outlives the actor.

use std::sync::Arc;

use actix::{Actor, Addr, Context, Handler, Message};
use arc_swap::ArcSwapOption;

/// The actor is stopped or restarting, or failed before it answered.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("the actor is restarting; try again")]
pub struct Unavailable;

/// Reaches whichever instance of an actor is running.
///
/// What an instance had not yet handled is dropped with it. So a message is either a hint, which
/// the next instance makes up for by reading its state afresh, or its sender notices the drop.
pub struct Handle<A: Actor>(Arc<ArcSwapOption<Addr<A>>>);

impl<A: Actor> Clone for Handle<A> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<A: Actor> Default for Handle<A> {
    fn default() -> Self {
        Self(Arc::default())
    }
}

impl<A: Actor<Context = Context<A>>> Handle<A> {
    pub(super) fn bind(&self, address: Addr<A>) {
        self.0.store(Some(Arc::new(address)));
    }

    /// Sends a message without waiting. The mailbox has no bound, so the sender must have one.
    pub fn tell<M>(&self, message: M)
    where
        M: Message<Result: Send> + Send + 'static,
        A: Handler<M>,
    {
        if let Some(address) = &*self.0.load() {
            address.do_send(message);
        }
    }

    /// Sends a message and waits for the answer. If this future is dropped, the message may never
    /// be handled.
    pub async fn ask<M>(&self, message: M) -> Result<M::Result, Unavailable>
    where
        M: Message<Result: Send> + Send + 'static,
        A: Handler<M>,
    {
        let address = self.0.load_full().ok_or(Unavailable)?;
        address.send(message).await.map_err(|_| Unavailable)
    }
}
