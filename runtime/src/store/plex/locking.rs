//! How a unit waits for the other members, once its own member's lock table has granted a claim.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering;
use std::time::Duration;

use tokio::sync::oneshot;
use tokio::time::Instant;

use super::Plex;
use super::board::{Claims, Verdict};
use crate::locks::Claim;
use crate::{Age, Key, Mode, Store, UnitError, Value};

/// The claims, and the tasks that wait for them.
#[derive(Default)]
pub(super) struct Locking {
    pub claims: Claims,
    pub waiters: BTreeMap<Age, Waiter>,
    /// The value that came with a unit's latest grant.
    pub fetched: BTreeMap<Age, (Key, Option<Value>)>,
}

pub(super) struct Waiter {
    pub verdict: oneshot::Sender<Result<Verdict, UnitError>>,
    pub since: Instant,
}

/// Withdraws a want whose future is dropped.
struct Wanting<'a>(&'a Plex, Age);

impl Drop for Wanting<'_> {
    fn drop(&mut self) {
        let mut locking = self.0.locking.lock();
        if locking.waiters.remove(&self.1).is_some() {
            locking.claims.withdraw(self.1);
            self.0.posting_due.notify_one();
        }
    }
}

impl Plex {
    /// Says whether the claim was granted, which it always is if it `waits`.
    pub(crate) async fn acquire(
        &self,
        unit: Age,
        claim: Claim,
        waits: bool,
    ) -> Result<bool, UnitError> {
        let verdict = {
            let mut locking = self.locking.lock();
            if self.is_over() {
                return Err(UnitError::Halted);
            } else if locking.claims.ask(unit, claim, waits) {
                return Ok(true);
            }
            let (verdict, decided) = oneshot::channel();
            locking.waiters.insert(unit, Waiter { verdict, since: Instant::now() });
            decided
        };
        let _wanting = Wanting(self, unit);
        self.posting_due.notify_one();
        match verdict.await.map_err(|_| UnitError::Halted)?? {
            Verdict::Victim => Err(UnitError::Deadlock),
            verdict => Ok(verdict == Verdict::Granted),
        }
    }

    pub(crate) fn release_shared(&self, unit: Age, kept: &[Key]) {
        let mut locking = self.locking.lock();
        locking.claims.release_shared(unit, kept);
        locking.fetched.remove(&unit);
        if !locking.claims.is_alone {
            self.posting_due.notify_one();
        }
    }

    /// Frees a unit's claims, once the engine has all that this member has committed so far.
    pub(crate) fn release(&self, store: &Store, unit: Age) {
        let mut locking = self.locking.lock();
        locking.fetched.remove(&unit);
        let claims = &mut locking.claims;
        if claims.end(unit, store.0.log.end())
            && claims.note_stored(self.stored.load(Ordering::Acquire))
            && !claims.is_alone
        {
            self.posting_due.notify_one();
        }
    }

    /// Ends a unit's wait, if it has one, with `error`.
    pub(crate) fn interrupt(&self, unit: Age, error: UnitError) {
        let mut locking = self.locking.lock();
        if let Some(waiter) = locking.waiters.remove(&unit) {
            locking.claims.withdraw(unit);
            let _ = waiter.verdict.send(Err(error));
        }
    }

    /// Says whether a unit waits for another member. The wait fails once it has reached `limit`.
    pub(crate) fn note_wait(&self, unit: Age, limit: Option<Duration>) -> bool {
        let waited = self.locking.lock().waiters.get(&unit).map(|waiter| waiter.since.elapsed());
        if waited.zip(limit).is_some_and(|(waited, limit)| waited >= limit) {
            self.interrupt(unit, UnitError::LockTimeout);
        }
        waited.is_some()
    }

    /// The single keys from `from` up to `to` that other members held or wanted when last seen.
    pub fn claimed_elsewhere(&self, from: &Key, to: &Key) -> Vec<Key> {
        let locking = self.locking.lock();
        let claims = locking.claims.others.values().flat_map(|board| board.claims());
        let within = claims.filter(|it| it.to.is_none() && *from <= it.from && it.from < *to);
        let mut keys: Vec<Key> = within.map(|claim| claim.from.clone()).collect();
        keys.sort_unstable();
        keys.dedup();
        keys
    }
}

/// Keeps every other member from locking or reserving a key, until it is dropped and all that this
/// member has committed by then is in the engine. It keeps out nothing of its own member's.
pub struct Reservation {
    store: Store,
    holder: Age,
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.store.0.plex.iter().for_each(|plex| plex.release(&self.store, self.holder));
    }
}

impl Store {
    /// Reserves `key`, when this member's turn comes. Outside a plex that is at once.
    pub async fn reserve(&self, key: Key) -> Result<Reservation, UnitError> {
        loop {
            match self.reservation(key.clone(), true).await {
                Ok(Some(reservation)) => return Ok(reservation),
                Ok(None) | Err(UnitError::Deadlock) => {}
                Err(error) => return Err(error),
            }
        }
    }

    /// Reserves `key`, unless another member has it or has asked for it.
    pub async fn try_reserve(&self, key: Key) -> Result<Option<Reservation>, UnitError> {
        self.reservation(key, false).await
    }

    async fn reservation(&self, key: Key, waits: bool) -> Result<Option<Reservation>, UnitError> {
        let holder = self.0.locks.begin(None).age;
        let reservation = Reservation { store: self.clone(), holder };
        let Some(plex) = &self.0.plex else { return Ok(Some(reservation)) };
        let claim = Claim { from: key, to: None, mode: Mode::Exclusive };
        Ok(plex.acquire(holder, claim, waits).await?.then_some(reservation))
    }
}
