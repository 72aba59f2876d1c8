//! Decides where a request goes next, and whether it may go at all.
//!
//! Invariant: a request that a system may have taken is sent again only if that does no harm. It
//! changes nothing, or it has a key that the system still remembers. A key is kept from its answer
//! on, which is after its first sending, so it is enough to stop repeating well within the key's
//! lifetime from that sending.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use downey_runtime::Env;
use tokio::time::{Instant, timeout, timeout_at};

use crate::finder::{Active, Belief, Finder};
use crate::spread::Placement;

/// The pause between attempts doubles from the one to the other. News of the active ends it.
const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(100);
/// How long a request may have run before an outage, and still be held for the whole hold time.
const LONGEST_RUN: Duration = Duration::from_secs(60);
/// Allows for a repeat's way to the system, and for clocks that disagree.
const KEY_MARGIN: Duration = Duration::from_secs(30);
/// How long a replaced system may still answer what cannot be repeated, such as `/SWITCH`.
const GRACE: Duration = Duration::from_secs(1);
/// A wait that a system has served for so long has seen the end of the outage before it.
const SETTLED: Duration = Duration::from_secs(1);
/// The longest hold time. With it, a key is needed for far less than a system's default lifetime.
pub(crate) const LONGEST_HOLD: Duration = Duration::from_secs(3600);

/// Makes keys that no other gateway or client makes, and that expire soon after their last use.
pub(crate) struct Keys {
    maker: u64,
    made: AtomicU64,
    suffix: String,
}

impl Keys {
    pub fn new(env: &Env, hold: Duration) -> Self {
        let suffix = downey_wire::key::suffix(hold + LONGEST_RUN + KEY_MARGIN);
        Self { maker: env.random() ^ env.now().0, made: AtomicU64::new(0), suffix }
    }

    /// One maker's keys ascend, so the system stores them side by side.
    pub fn make(&self) -> String {
        let number = self.made.fetch_add(1, Ordering::Relaxed);
        format!("{:016x}{number:010x}{}", self.maker, self.suffix)
    }
}

/// Whether a request may run twice.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Repeat {
    Harmless,
    /// It only waits for output, for any length of time, so each outage has the whole hold time.
    Waiting,
    Never,
}

/// Why a request has no answer.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Miss {
    /// It is certain that no system took it.
    NotTaken,
    /// It may have run, or may still run.
    InDoubt,
}

/// One request's attempts.
pub(crate) struct Delivery {
    belief: Belief,
    repeat: Repeat,
    placement: Placement,
    hold: Duration,
    began: Instant,
    pause: Duration,
    /// When the holding ends, once it has begun.
    deadline: Option<Instant>,
    /// The worst that any attempt has left behind.
    missed: Option<Miss>,
}

impl Delivery {
    pub fn new(finder: &Finder, repeat: Repeat, placement: Placement, hold: Duration) -> Self {
        let (belief, began) = (finder.belief(), Instant::now());
        Self {
            belief,
            repeat,
            placement,
            hold,
            began,
            pause: FIRST_PAUSE,
            deadline: None,
            missed: None,
        }
    }

    pub fn is_in_doubt(&self) -> bool {
        self.missed == Some(Miss::InDoubt)
    }

    /// Whether a session that is with `active` can send the request there.
    pub fn may_stay_with(&self, active: &Arc<Active>) -> bool {
        self.belief.borrow().iter().any(|now| Arc::ptr_eq(now, active))
    }

    /// Waits for the system to try next, or gives the request up.
    pub async fn target(&mut self) -> Result<Arc<Active>, Miss> {
        if self.missed.is_none()
            && let Some(active) = self.placement.choose(&self.belief.borrow())
        {
            return Ok(active);
        }
        let verdict = self.missed.unwrap_or(Miss::NotTaken);
        if self.is_in_doubt() && self.repeat == Repeat::Never {
            return Err(verdict);
        }
        let deadline = self.begin_holding(Instant::now());
        let _ = timeout(self.pause, self.belief.changed()).await;
        self.pause = LONGEST_PAUSE.min(self.pause * 2);
        let found = timeout_at(deadline, self.belief.wait_for(|now| !now.is_empty())).await;
        let active = found.ok().and_then(|active| self.placement.choose(&active.ok()?));
        active.filter(|_| Instant::now() < deadline).ok_or(verdict)
    }

    /// Runs a step that sends nothing of the request, such as connecting.
    pub async fn prepare<T>(
        &mut self,
        active: &Arc<Active>,
        step: impl Future<Output = Option<T>>,
    ) -> Option<T> {
        let outcome = self.until_replaced(active, Duration::ZERO, step).await.flatten();
        self.note(outcome.ok_or(Miss::NotTaken))
    }

    /// Runs the step that sends the request and reads its answer.
    pub async fn attempt<T>(
        &mut self,
        active: &Arc<Active>,
        step: impl Future<Output = Result<T, Miss>>,
    ) -> Option<T> {
        let grace = if self.repeat == Repeat::Never { GRACE } else { Duration::ZERO };
        let (is_waiting, sent) = (self.repeat == Repeat::Waiting, Instant::now());
        let earlier = self.deadline.take_if(|_| is_waiting);
        let outcome = self.until_replaced(active, grace, step).await;
        if earlier.is_some() && sent.elapsed() < SETTLED {
            self.deadline = earlier;
        }
        self.note(outcome.unwrap_or(Err(Miss::InDoubt)))
    }

    fn note<T>(&mut self, outcome: Result<T, Miss>) -> Option<T> {
        if let Err(miss) = &outcome
            && !self.is_in_doubt()
        {
            self.missed = Some(*miss);
        }
        outcome.ok()
    }

    fn begin_holding(&mut self, since: Instant) -> Instant {
        let since = match self.repeat {
            Repeat::Waiting => since,
            _ => since.min(self.began + LONGEST_RUN),
        };
        *self.deadline.get_or_insert(since + self.hold)
    }

    async fn until_replaced<T>(
        &mut self,
        active: &Arc<Active>,
        grace: Duration,
        step: impl Future<Output = T>,
    ) -> Option<T> {
        let mut step = std::pin::pin!(step);
        let since = tokio::select! {
            biased;
            outcome = &mut step => return Some(outcome),
            since = replaced(&mut self.belief, active, self.hold) => since,
        };
        self.begin_holding(since);
        timeout(grace, step).await.ok()
    }
}

/// Waits until `active` has gone and another is there, or it has been gone for `hold`. Says when it went.
pub(crate) async fn replaced(belief: &mut Belief, active: &Arc<Active>, hold: Duration) -> Instant {
    let _ = belief.wait_for(|now| !now.iter().any(|now| Arc::ptr_eq(now, active))).await;
    let since = Instant::now();
    let _ = timeout(hold, belief.wait_for(|now| !now.is_empty())).await;
    since
}
