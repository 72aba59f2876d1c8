//! Holds output back until all that it depends on is safe.
//!
//! Invariant: a unit sees only changes whose records come before its token. So once the token's
//! position is safe, no crash can take back anything that the unit read or wrote. This is the only
//! place that waits for the disk: locks are long gone by then.
//!
//! In a pair, safe means on both disks. An alternate stops acknowledging before it takes over, so
//! its acknowledgement of a new record also shows that we were still the active when we made it.
//! Output with no record of its own gets that proof from a round trip that began after it did.

use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering};
use std::task::{Poll, Waker};

use parking_lot::Mutex;
use tokio::sync::Notify;

use crate::Position;

/// What a piece of output waits for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[must_use = "output must not leave before the gate lets its token pass"]
pub struct Token {
    pub(crate) position: Position,
    /// The round trip that the alternate must have answered.
    round: u64,
}

impl Token {
    pub(crate) fn at(position: Position) -> Self {
        Self { position, round: 0 }
    }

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
    /// How many were waiting when that was last counted, which admission reads without the lock.
    unripe: AtomicUsize,
    advanced: Notify,
    bounds: Mutex<Bounds>,
    synced: Notify,
    rounds_begun: AtomicU64,
    /// All of them, unless an alternate is awaited.
    rounds_answered: AtomicU64,
    round_wanted: AtomicU64,
    round_asked_for: Notify,
}

/// The safe point advances to the lesser of these.
struct Bounds {
    own_disk: Position,
    other_system: Position,
}

impl Gate {
    pub(crate) fn new(safe: Position) -> Self {
        Self {
            safe: safe.into(),
            closed: AtomicBool::new(false),
            waiting: Mutex::default(),
            unripe: AtomicUsize::new(0),
            advanced: Notify::new(),
            bounds: Mutex::new(Bounds { own_disk: safe, other_system: Position::MAX }),
            synced: Notify::new(),
            rounds_begun: AtomicU64::new(0),
            rounds_answered: AtomicU64::new(u64::MAX),
            round_wanted: AtomicU64::new(0),
            round_asked_for: Notify::new(),
        }
    }

    /// Takes back the safety of a recovered log, before anyone has relied on it.
    pub(crate) fn distrust_after(&self, position: Position) {
        self.bounds.lock().other_system = position;
        self.safe.store(position, Ordering::Release);
    }

    /// The token for output that has seen the log up to `position`, and added nothing to it.
    pub(crate) fn fresh_token(&self, position: Position) -> Token {
        Token { position, round: self.rounds_begun.load(Ordering::SeqCst) + 1 }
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
        if waiting.len().is_multiple_of(1024) {
            self.unripe.store(waiting.len(), Ordering::Relaxed);
        }
        if self.verdict(token).is_some() {
            drop(waiting);
            self.advanced.notify_one();
        } else if token.round > self.rounds_answered.load(Ordering::Acquire)
            && self.round_wanted.fetch_max(token.round, Ordering::AcqRel) < token.round
        {
            drop(waiting);
            self.round_asked_for.notify_one();
        }
    }

    fn verdict(&self, token: Token) -> Option<Result<(), GateClosed>> {
        if token.position <= self.safe_point()
            && token.round <= self.rounds_answered.load(Ordering::Acquire)
        {
            return Some(Ok(()));
        }
        self.closed.load(Ordering::Acquire).then_some(Err(GateClosed))
    }

    /// Whether its core has stopped, so that nothing more will pass.
    pub fn is_closed(&self) -> bool {
        self.closed.load(Ordering::Acquire)
    }

    pub(crate) fn waiters(&self) -> usize {
        self.unripe.load(Ordering::Relaxed)
    }

    pub(crate) fn synced(&self, position: Position) {
        self.change_bounds(|bounds| bounds.own_disk = position);
        self.synced.notify_waiters();
    }

    fn change_bounds(&self, change: impl FnOnce(&mut Bounds)) {
        let mut bounds = self.bounds.lock();
        change(&mut bounds);
        let safe = bounds.own_disk.min(bounds.other_system);
        if !self.closed.load(Ordering::Acquire)
            && self.safe.fetch_max(safe, Ordering::AcqRel) < safe
        {
            drop(bounds);
            self.advanced.notify_one();
        }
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

    pub(crate) fn wake_ripe(&self) {
        let ripe = |(token, _): &mut (Token, Waker)| self.verdict(*token).is_some();
        let mut waiting = self.waiting.lock();
        let woken: Vec<_> = waiting.extract_if(.., ripe).collect();
        self.unripe.store(waiting.len(), Ordering::Relaxed);
        drop(waiting);
        woken.into_iter().for_each(|(_, waker)| waker.wake());
    }
}

/// Holds the safe point back to what another system has, or has announced.
#[derive(Clone, Copy)]
pub struct Limiter<'a>(pub(crate) &'a Gate);

impl Limiter<'_> {
    /// From now on the safe point advances only as far as [`Limiter::allow`] says, and output with
    /// no record of its own waits for [`Limiter::answer_round`].
    pub fn impose(self) {
        let gate = self.0;
        gate.change_bounds(|bounds| bounds.other_system = gate.safe_point());
        // Tokens that exist already are from a time when nobody could take over.
        gate.rounds_answered.store(self.begin_round(), Ordering::Release);
    }

    /// From now on our own disk is enough.
    pub fn lift(self) {
        self.0.rounds_answered.store(u64::MAX, Ordering::Release);
        self.0.change_bounds(|bounds| bounds.other_system = Position::MAX);
        self.0.advanced.notify_one();
    }

    /// Lets the safe point reach `position`.
    pub fn allow(self, position: Position) {
        self.0.change_bounds(|bounds| bounds.other_system = bounds.other_system.max(position));
    }

    /// Numbers a message that is about to go to the alternate.
    pub fn begin_round(self) -> u64 {
        self.0.rounds_begun.fetch_add(1, Ordering::SeqCst) + 1
    }

    /// Notes that the alternate has answered the message with that number.
    pub fn answer_round(self, round: u64) {
        let earlier = self.0.rounds_answered.fetch_max(round, Ordering::AcqRel);
        if earlier < round {
            self.0.advanced.notify_one();
        }
    }

    /// Waits until output needs a round trip that has not begun.
    pub async fn round_wanted(self) {
        let gate = self.0;
        while gate.round_wanted.load(Ordering::Acquire) <= gate.rounds_begun.load(Ordering::SeqCst)
        {
            gate.round_asked_for.notified().await;
        }
    }

    /// The last position on our own disk.
    pub fn synced(self) -> Position {
        self.0.bounds.lock().own_disk
    }

    /// Waits until our own disk has more than `position`.
    pub async fn synced_past(self, position: Position) {
        loop {
            let synced = self.0.synced.notified();
            if self.synced() > position {
                return;
            }
            synced.await;
        }
    }
}
