//! A message, and the place where its sender waits for the answer.
//!
//! Invariant: input that is not logged is owned by exactly one `Live`, which is in a mailbox, a
//! queue or a region. Whoever commits its effects, or logs it, settles the `Live` in the same step,
//! with no `await` between. Dropping it in any other way, as a crash of its holder does, returns it
//! to its terminal, which logs it. So it is neither lost nor run twice.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU16, AtomicU64, Ordering};
use std::task::{Poll, Waker};

use dashmap::DashMap;
use downey_runtime::{Gate, Held, prefetch};
use parking_lot::Mutex;
use smallvec::SmallVec;

use crate::Refusal;
use crate::input::Permit;
use crate::message::{Answer, Message, Route};

/// What a sender is told in the end.
pub(crate) type Outcome = Held<Result<Answer, Refusal>>;

/// A message on its way.
pub struct Exchange {
    /// The message.
    pub message: Message,
    /// Tells a repeat of the input from other input under the same key.
    pub(crate) fingerprint: u64,
    /// It came by a routing code that allows no update.
    pub inquiry: AtomicBool,
    /// The SYSID that it is to go to in place of its queue; 0 for none.
    pub(crate) detour: AtomicU16,
    slot: Mutex<Slot>,
}

#[derive(Default)]
struct Slot {
    outcome: Option<Outcome>,
    returned: bool,
    waker: Option<Waker>,
    registered: bool,
    abandoned: bool,
}

impl Exchange {
    pub(crate) fn new(message: Message, fingerprint: u64) -> Arc<Self> {
        Arc::new(Self {
            message,
            fingerprint,
            inquiry: false.into(),
            detour: 0.into(),
            slot: Mutex::default(),
        })
    }

    /// Hands over the outcome. The sender is woken once, when the gate lets it pass.
    pub(crate) fn conclude(&self, gate: &Gate, outcome: Outcome) {
        let (token, mut slot) = (outcome.token(), self.slot.lock());
        slot.outcome.get_or_insert(outcome);
        if let Some(waker) = slot.waker.take() {
            drop(slot);
            gate.wake_when_safe(token, waker);
        }
    }

    /// Whether the input is still live, or committed and not yet safe.
    pub(crate) fn is_imminent(&self, gate: &Gate) -> bool {
        let slot = self.slot.lock();
        let token = slot.outcome.as_ref().map(Held::token);
        !slot.returned
            && !slot.registered
            && token.is_none_or(|token| token.position() > gate.safe_point())
    }

    /// Waits for the outcome; gives none if the input came back unprocessed.
    pub(crate) async fn outcome(&self) -> Option<Outcome> {
        std::future::poll_fn(|context| {
            let mut slot = self.slot.lock();
            if slot.outcome.is_some() || std::mem::take(&mut slot.returned) {
                return Poll::Ready(slot.outcome.take());
            }
            prefetch::later(&self.slot);
            slot.waker = Some(context.waker().clone());
            Poll::Pending
        })
        .await
    }
}

/// The one claim on input that is not logged.
#[derive(actix::Message)]
#[rtype(result = "()")]
pub(crate) struct Live {
    pub exchange: Arc<Exchange>,
    settled: bool,
    _permit: Option<Permit>,
}

impl Live {
    pub fn new(exchange: Arc<Exchange>, permit: Permit) -> Self {
        Self { exchange, settled: false, _permit: Some(permit) }
    }

    /// The same input, without the claim on it.
    pub fn shadow(&self) -> Self {
        Self { exchange: self.exchange.clone(), settled: true, _permit: None }
    }

    /// Says that a commit has taken the input over, and gives its permit back.
    pub fn settle(mut self) {
        self.settled = true;
    }
}

impl Drop for Live {
    fn drop(&mut self) {
        if !self.settled {
            let mut slot = self.exchange.slot.lock();
            slot.returned = true;
            if let Some(waker) = slot.waker.take() {
                drop(slot);
                waker.wake();
            }
        }
    }
}

/// The senders who wait for messages that have been logged, by route.
pub(crate) struct Waiters {
    by_route: DashMap<Route, SmallVec<[Arc<Exchange>; 1]>>,
    /// Keeps this tree's tickets apart from those in messages that an earlier one logged.
    tree: u64,
    tickets: AtomicU64,
}

impl Waiters {
    pub fn new(tree: u64) -> Self {
        Self { by_route: DashMap::new(), tree, tickets: AtomicU64::new(0) }
    }

    pub fn new_ticket(&self) -> Route {
        let ticket = self.tickets.fetch_add(1, Ordering::Relaxed);
        Route::Sender(u128::from(self.tree) << 64 | u128::from(ticket))
    }

    /// Must come before the commit that logs the message, or its answer could come first.
    pub fn register(&self, exchange: &Arc<Exchange>) {
        let mut slot = exchange.slot.lock();
        if !slot.abandoned && !std::mem::replace(&mut slot.registered, true) {
            self.by_route.entry(exchange.message.route.clone()).or_default().push(exchange.clone());
        }
    }

    /// Notes that the sender waits no longer.
    pub fn forget(&self, exchange: &Arc<Exchange>) {
        let mut slot = exchange.slot.lock();
        slot.abandoned = true;
        if slot.registered {
            self.by_route.remove_if_mut(&exchange.message.route, |_, waiting| {
                waiting.retain(|other| !Arc::ptr_eq(other, exchange));
                waiting.is_empty()
            });
        }
    }

    pub fn conclude(&self, gate: &Gate, route: &Route, outcome: &Outcome) {
        for exchange in self.by_route.remove(route).into_iter().flat_map(|(_, waiting)| waiting) {
            exchange.conclude(gate, outcome.clone());
        }
    }

    pub fn conclude_all(&self, gate: &Gate, outcome: &Outcome) {
        let mut routes: Vec<Route> =
            self.by_route.iter().map(|entry| entry.key().clone()).collect();
        routes.sort();
        routes.iter().for_each(|route| self.conclude(gate, route, outcome));
    }
}
