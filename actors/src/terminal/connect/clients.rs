//! Client ids, and how one socket reaches another that has an id.
//!
//! A terminal that waits for a plain reply does not watch its socket, which would cost every
//! message something. So whoever wants its id first tells it to look, and gives it a moment.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};
use std::task::Waker;
use std::time::Duration;

use downey_config::Name;
use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::Hub;
use crate::plex::{NameClaim, Note};

/// How long the holder of an id has to find that its peer is gone.
const GRACE: Duration = Duration::from_millis(250);

/// What one socket can ask of another.
#[derive(Clone, Copy)]
pub(super) enum Signal {
    WatchPeer = 1,
    CancelWait = 2,
    Close = 4,
}

/// The way to a terminal's task.
pub(super) struct Line {
    raised: AtomicU8,
    task: Waker,
    freed: Notify,
}

impl Line {
    /// The line to the task that awaits this.
    pub async fn open() -> Arc<Self> {
        let task = std::future::poll_fn(|context| context.waker().clone().into()).await;
        Arc::new(Self { raised: AtomicU8::new(0), task, freed: Notify::new() })
    }

    pub fn is_raised(&self, signal: Signal) -> bool {
        self.raised.load(Ordering::Relaxed) & signal as u8 != 0
    }

    /// Forgets what was meant for an earlier wait.
    pub fn clear(&self) {
        downey_runtime::prefetch::later(&self.raised);
        if self.raised.load(Ordering::Relaxed) != 0 {
            self.raised.fetch_and(Signal::Close as u8, Ordering::Relaxed);
        }
    }

    fn raise(&self, signal: Signal) {
        self.raised.fetch_or(signal as u8, Ordering::Relaxed);
        self.task.wake_by_ref();
    }
}

impl crate::desk::Connection for Line {
    fn hang_up(&self) {
        self.raise(Signal::Close);
    }
}

/// The ids in use on one listener.
#[derive(Default)]
pub(super) struct Clients(Mutex<BTreeMap<Name, Arc<Line>>>);

/// An id, until this is dropped.
pub(super) struct Claim {
    clients: Arc<Clients>,
    pub id: Name,
    shared: NameClaim,
}

impl Drop for Claim {
    fn drop(&mut self) {
        if let Some(line) = self.clients.0.lock().remove(&self.id) {
            line.freed.notify_waiters();
        }
    }
}

impl Claim {
    /// Takes the id from the other members of a plex too, if it is free or its holder lets go.
    pub async fn across_members(mut self, hub: &Hub, signal: Signal) -> Option<Self> {
        let mut shared = hub.claim_name(self.id).await.ok()?;
        if shared.is_none() && matches!(signal, Signal::Close) {
            hub.tell_members(Note::HangUp(self.id)).ok()?;
        }
        // A holder that has been killed is fenced within a second.
        for _ in 0..20 {
            if shared.is_none() {
                tokio::time::sleep(GRACE / 5).await;
                shared = hub.claim_name(self.id).await.ok()?;
            }
        }
        self.shared = shared?;
        Some(self)
    }
}

impl Clients {
    /// Takes `id`, or gives the line to its holder.
    pub fn try_claim(self: &Arc<Self>, id: Name, line: &Arc<Line>) -> Result<Claim, Arc<Line>> {
        match self.0.lock().entry(id) {
            Entry::Occupied(holder) => return Err(holder.get().clone()),
            Entry::Vacant(free) => free.insert(line.clone()),
        };
        Ok(Claim { clients: self.clone(), id, shared: NameClaim::default() })
    }

    /// Takes `id` if it is free, or if its holder lets go once it gets `signal`.
    pub async fn claim(
        self: &Arc<Self>,
        id: Name,
        line: &Arc<Line>,
        signal: Signal,
    ) -> Option<Claim> {
        let holder = match self.try_claim(id, line) {
            Ok(claim) => return Some(claim),
            Err(holder) => holder,
        };
        let freed = holder.freed.notified();
        holder.raise(signal);
        let _ = tokio::time::timeout(GRACE, freed).await;
        self.try_claim(id, line).ok()
    }

    pub fn cancel_wait(&self, id: Name) {
        if let Some(line) = self.0.lock().get(&id) {
            line.raise(Signal::CancelWait);
        }
    }
}
