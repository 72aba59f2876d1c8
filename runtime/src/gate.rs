//! Holds output back until all that it depends on is safe.
//!
//! Invariant: a unit sees only changes whose records come before its token. So once the token's
//! position is safe, no crash can take back anything that the unit read or wrote. This is the only
//! place that waits for the disk: locks are long gone by then.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::task::{Poll, Waker};

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::Position;

/// What a piece of output waits for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[must_use = "output must not leave before the gate lets its token pass"]
pub struct Token {
    pub(crate) position: Position,
}

impl Token {
    /// The log position that must be safe.
    pub fn position(self) -> Position {
        self.position
    }

    /// Seals `output`, so that only the gate can open it.
    pub fn hold<T>(self, output: T) -> Held<T> {
        Held { token: self, output }
    }
}

/// Output that may not leave yet.
#[derive(Debug, Clone)]
pub struct Held<T> {
    token: Token,
    output: T,
}

impl<T> Held<T> {
    /// What it waits for.
    pub fn token(&self) -> Token {
        self.token
    }
}

/// The core stopped first, so whether the work was kept is unknown.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("the system stopped before the work was safe, so it may or may not have been kept")]
pub struct GateClosed;

/// Knows the safe point, and wakes those who wait for it.
pub struct Gate {
    safe: AtomicU64,
    closed: AtomicBool,
    waiting: Mutex<Vec<(Token, Waker)>>,
    advanced: Notify,
}

impl Gate {
    pub(crate) fn new(safe: Position) -> Self {
        let (closed, waiting, advanced) = Default::default();
        Self { safe: safe.into(), closed, waiting, advanced }
    }

    /// The last position that no crash can lose.
    pub fn safe_point(&self) -> Position {
        self.safe.load(Ordering::Acquire)
    }

    /// Waits until `token` is safe.
    pub async fn pass(&self, token: Token) -> Result<(), GateClosed> {
        std::future::poll_fn(|context| {
            if self.verdict(token).is_none() {
                self.wake_when_safe(token, context.waker().clone());
            }
            self.verdict(token).map_or(Poll::Pending, Poll::Ready)
        })
        .await
    }

    /// Waits until `held` is safe, and opens it.
    pub async fn release<T>(&self, held: Held<T>) -> Result<T, GateClosed> {
        self.pass(held.token).await.map(|()| held.output)
    }

    /// Wakes a task once `token` is safe. This spares it a wake-up just to start waiting.
    pub fn wake_when_safe(&self, token: Token, waker: Waker) {
        let mut waiting = self.waiting.lock();
        waiting.push((token, waker));
        if self.verdict(token).is_some() {
            drop(waiting);
            self.advanced.notify_one();
        }
    }

    fn verdict(&self, token: Token) -> Option<Result<(), GateClosed>> {
        if token.position <= self.safe_point() {
            return Some(Ok(()));
        }
        self.closed.load(Ordering::Acquire).then_some(Err(GateClosed))
    }

    pub(crate) fn waiters(&self) -> usize {
        self.waiting.lock().len()
    }

    pub(crate) fn synced(&self, position: Position) {
        self.safe.fetch_max(position, Ordering::AcqRel);
        self.advanced.notify_one();
    }

    pub(crate) fn close(&self) {
        self.closed.store(true, Ordering::Release);
        self.wake_ripe();
    }

    /// Wakes waiters as the safe point moves. It runs on the terminals' thread, so that a sync
    /// crosses threads once and not once for each reply.
    pub(crate) async fn run(&self) -> ! {
        loop {
            self.advanced.notified().await;
            self.wake_ripe();
        }
    }

    fn wake_ripe(&self) {
        let ripe = |(token, _): &mut (Token, Waker)| self.verdict(*token).is_some();
        let woken: Vec<_> = self.waiting.lock().extract_if(.., ripe).collect();
        woken.into_iter().for_each(|(_, waker)| waker.wake());
    }
}
