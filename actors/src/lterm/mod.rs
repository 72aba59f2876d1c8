//! Logical terminals: durable queues of output, which stays until its receiver acknowledges it.
//!
//! An IMS Connect tpipe is the LTERM that has its client's id for a name.

mod actor;
mod sending;
mod table;

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU64, Ordering};
use std::time::Duration;

pub use actor::{Housekeeper, LtermActor};
use downey_config::Name;
use downey_runtime::record::Record;
use downey_runtime::{Key, Order, QueueId, Store, StoredQueue, Unit, UnitError};
use parking_lot::Mutex;
pub(crate) use sending::Output;
pub use table::{DestinationCreation, Lterms};
use tokio::sync::Notify;

use crate::message::{Message, MessageId, Origin, QueueKind, Tag};
use crate::security::Sight;
use crate::switches::Stopped;
use crate::{Hub, Refusal};

/// It may enter nothing but commands.
pub(crate) const NO_INPUT: Stopped = Stopped::INPUT;
/// Its output stays queued.
pub(crate) const NO_SENDING: Stopped = Stopped::SCHEDULING;
/// Other terminals may not address it.
pub(crate) const NO_SWITCHES: Stopped = Stopped::ACCESS;

/// All three.
pub(crate) const STOP: Stopped = NO_INPUT.union(NO_SENDING).union(NO_SWITCHES);

/// What the stops of an LTERM or a terminal bar. A lock bars input and sending.
pub(crate) fn barred_by(stops: Stopped) -> Stopped {
    if stops.contains(Stopped::LOCKED) { stops | NO_INPUT | NO_SENDING } else { stops }
}

/// One logical terminal.
pub struct Lterm {
    /// Its name.
    pub name: Name,
    stored: Arc<StoredQueue>,
    stopped: AtomicU16,
    /// How many messages have left it since it was made.
    pub(crate) sent: AtomicU64,
    /// A reader has looked since the last sweep.
    is_read: AtomicBool,
    /// It is dynamic, and has output that nobody has come for in `terminals.idle`.
    pub(crate) is_dead: AtomicBool,
    /// No message lies before this key, so a search need not wade through those that have left.
    head: Mutex<Key>,
    leased: Mutex<BTreeSet<Leased>>,
    /// A lease has ended, or a stop.
    stirred: Notify,
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Leased {
    Message(MessageId),
    OutputOf(Tag),
}

/// Keeps other readers from output that is on its way to one. It is not stored, so whatever ends
/// that reader leaves the output queued.
pub(crate) struct Lease(Arc<Lterm>, Leased);

impl Drop for Lease {
    fn drop(&mut self) {
        self.0.leased.lock().remove(&self.1);
        self.0.stirred.notify_waiters();
    }
}

/// Which output a reader wants.
#[derive(Clone, Copy)]
pub(crate) enum Wanted {
    /// Any that is not leased.
    Free(Sight),
    /// The same, if it answers input.
    Replies(Sight),
    /// That of one input, from a place on.
    OutputOf(Tag, MessageId),
}

impl Lterm {
    fn new(store: &Store, name: Name) -> Arc<Self> {
        let queue = QueueKind::Output.of(name);
        Arc::new(Self {
            name,
            stored: store.queue(queue),
            stopped: AtomicU16::new(0),
            sent: AtomicU64::new(0),
            is_read: AtomicBool::new(false),
            is_dead: AtomicBool::new(false),
            head: Mutex::new(queue.start()),
            leased: Mutex::default(),
            stirred: Notify::new(),
        })
    }

    pub(crate) fn queue(&self) -> QueueId {
        QueueKind::Output.of(self.name)
    }

    /// How many messages wait for its receiver.
    pub fn depth(&self) -> u64 {
        self.stored.depth()
    }

    /// Has what [`Lterm::depth`] reads fetched for this task's next turns.
    pub(crate) fn prefetch_later(&self) {
        downey_runtime::prefetch::later(&self.stored);
        self.stored.prefetch_later();
    }

    pub(crate) fn stops(&self) -> Stopped {
        Stopped::from_bits_retain(self.stopped.load(Ordering::Relaxed))
    }

    fn set_stops(&self, stops: Stopped) {
        self.stopped.store(stops.bits(), Ordering::Relaxed);
        self.stirred.notify_waiters();
    }

    /// The oldest message, once it is safe. If there is none, it waits up to `patience` for one.
    pub async fn next(
        &self,
        hub: &Hub,
        patience: Duration,
    ) -> Result<Option<(MessageId, Message)>, Refusal> {
        let wanted = Wanted::Free(Sight::All);
        let mut first = self.find(hub, wanted).await?;
        if first.is_none() && !patience.is_zero() {
            let waited = tokio::time::timeout(patience, self.wait_for(hub, wanted)).await;
            first = waited.ok().transpose()?;
        }
        hub.once_safe(Ok(first)).await
    }

    /// Waits for a message, which may not be safe yet.
    pub(crate) async fn wait_for(
        &self,
        hub: &Hub,
        wanted: Wanted,
    ) -> Result<(MessageId, Message), UnitError> {
        loop {
            let (seen, stirred) = (self.stored.grown_at(), self.stirred.notified());
            if let Some(found) = self.find(hub, wanted).await? {
                return Ok(found);
            }
            tokio::select! {
                biased;
                _ = self.stored.grown_past(seen) => {}
                () = stirred => {}
            }
        }
    }

    /// The oldest message that is `wanted`, which may not be safe yet.
    pub(crate) async fn find(
        &self,
        hub: &Hub,
        wanted: Wanted,
    ) -> Result<Option<(MessageId, Message)>, UnitError> {
        self.is_read.store(true, Ordering::Relaxed);
        let is_free = !matches!(wanted, Wanted::OutputOf(..));
        if self.depth() == 0 || (is_free && barred_by(self.stops()).contains(NO_SENDING)) {
            return Ok(None);
        }
        let (mut unit, end) = (hub.store.begin_without_blocking(), self.queue().end());
        let (mut from, mut is_first) = (self.head.lock().clone(), is_free);
        if let Wanted::OutputOf(_, start) = wanted {
            from = from.max(start.key(self.queue()));
        }
        while let Some((key, value)) = unit.range(&from, &end, Order::Ascending, 1).await?.pop() {
            if std::mem::take(&mut is_first) {
                *self.head.lock() = key.clone();
            }
            let (id, message) = (MessageId::of(&key), Message::from_value(&value)?);
            let tag = message.terms().hold.map(|hold| hold.tag);
            let fits = match wanted {
                Wanted::OutputOf(wanted, _) => tag == Some(wanted),
                Wanted::Free(sight) => sight.takes_in(&message) && !self.is_leased(id, &message),
                Wanted::Replies(sight) => {
                    tag.is_some() && sight.takes_in(&message) && !self.is_leased(id, &message)
                }
            };
            if fits {
                return Ok(Some((id, message)));
            }
            from = key.successor();
            tokio::task::consume_budget().await;
        }
        Ok(None)
    }

    fn is_leased(&self, id: MessageId, message: &Message) -> bool {
        let (leased, hold) = (self.leased.lock(), message.terms().hold);
        leased.contains(&Leased::Message(id))
            || hold.is_some_and(|hold| leased.contains(&Leased::OutputOf(hold.tag)))
    }

    pub(crate) fn lease(self: &Arc<Self>, id: MessageId) -> Lease {
        self.leased.lock().insert(Leased::Message(id));
        Lease(self.clone(), Leased::Message(id))
    }

    pub(crate) fn lease_output_of(self: &Arc<Self>, tag: Tag) -> Lease {
        self.leased.lock().insert(Leased::OutputOf(tag));
        Lease(self.clone(), Leased::OutputOf(tag))
    }

    /// Durably removes a message that has been received. Says whether it was still there.
    pub async fn acknowledge(&self, hub: &Hub, id: MessageId) -> Result<bool, Refusal> {
        self.remove(hub, id, None).await
    }

    /// Durably removes a message, and puts it on the queue of `to` if there is one.
    pub(crate) async fn remove(
        &self,
        hub: &Hub,
        id: MessageId,
        to: Option<&Self>,
    ) -> Result<bool, Refusal> {
        let key = id.key(self.queue());
        let remove = async |unit: &mut Unit| match (unit.claim(&key).await?, to) {
            (Some(message), Some(to)) => unit.enqueue(to.queue(), message).map(|()| true),
            (message, _) => Ok(message.is_some()),
        };
        let (was_there, token) = hub.transact(remove).await?;
        self.sent.fetch_add(was_there.into(), Ordering::Relaxed);
        Ok(hub.store.gate().release(token.hold(was_there)).await?)
    }

    /// Discards up to `most` of the oldest messages, and gives their number.
    pub(crate) async fn discard(&self, hub: &Hub, most: Option<usize>) -> Result<u64, UnitError> {
        let (head, mut end) = (self.head.lock().clone(), hub.present_extent(self.queue()).1);
        if let Some(most) = most {
            let mut unit = hub.store.begin_without_blocking();
            let oldest = unit.range(&head, &end, Order::Ascending, most).await?;
            let Some((last, _)) = oldest.last() else { return Ok(0) };
            end = last.successor();
        }
        let count = hub.drain((head, end.clone()), |_, _| Ok(())).await?;
        *self.head.lock() = end;
        self.sent.fetch_add(count, Ordering::Relaxed);
        Ok(count)
    }
}

impl Hub {
    /// Traces a system message, and queues it for the master terminal and the secondary master.
    pub fn tell_master(&self, text: String) -> Result<(), UnitError> {
        tracing::warn!("{text}");
        let mut unit = self.store.begin();
        let (Some(text), Some(master)) =
            (self.screen_message(&mut unit, text)?, self.lterms.master())
        else {
            return unit.commit().map(drop);
        };
        let origin = Origin { lterm: self.settings.system.id, user: None };
        for lterm in [Some(master), self.lterms.secondary].into_iter().flatten() {
            let segments = [&text].into_iter().collect();
            self.send(&mut unit, &Message::new(lterm, segments, origin, self.env().now()))?;
        }
        unit.commit().map(drop)
    }
}
