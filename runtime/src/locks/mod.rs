//! Locks on keys and ranges, present or absent, which a unit keeps until it ends.

mod grants;
mod retained;
mod survey;
mod table;
#[cfg(test)]
mod tests;
mod waits;

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::task::{Poll, Waker};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use smallvec::SmallVec;
pub use survey::LockStatus;
pub(crate) use table::Claim;
use table::{Attempt, Table};
pub use waits::LockWait;

use crate::{Key, Space, Store, UnitError};

/// A range keeps out more than a key does, and counts as this many locks.
const RANGE_WEIGHT: u32 = 32;

/// What a lock allows.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, bincode::Encode, bincode::Decode)]
pub enum Mode {
    /// Others may read too.
    Shared,
    /// Nobody else may read or write.
    Exclusive,
}

impl Mode {
    fn conflicts_with(self, other: Self) -> bool {
        self == Self::Exclusive || other == Self::Exclusive
    }
}

/// When a unit first began. In a deadlock the youngest is backed out.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, bincode::Encode, bincode::Decode)]
pub struct Age(pub(crate) u64);

pub(crate) struct Locks {
    state: Mutex<State>,
    next_age: AtomicU64,
    escalate_after: u32,
    /// Whether any unit is condemned, so that the others need not look.
    any_condemned: AtomicBool,
    pub waits: AtomicU64,
    pub deadlocks: AtomicU64,
}

#[derive(Default)]
struct State {
    table: Table,
    wakers: BTreeMap<Age, Waker>,
    /// Units that were revoked or timed out, until they are dropped.
    condemned: BTreeMap<Age, UnitError>,
}

/// What one unit holds.
pub(crate) struct Holdings {
    pub age: Age,
    rerun: bool,
    keys: SmallVec<[Key; 6]>,
    /// So many of the first keys are known to be held exclusively.
    owned: usize,
    /// The mode in which it holds the last of `keys`, if that is known.
    last_mode: Option<Mode>,
    /// The weight of its locks in each space and mode. Past the limit it holds the whole space.
    weights: SmallVec<[(Space, Mode, u32); 6]>,
    pub waits: Vec<LockWait>,
}

impl Holdings {
    pub fn is_empty(&self) -> bool {
        self.weights.is_empty()
    }

    /// The place in `weights` of its locks of one space and mode.
    #[inline]
    fn tally(&mut self, space: Space, mode: Mode) -> usize {
        let found = self.weights.iter().position(|tally| (tally.0, tally.1) == (space, mode));
        found.unwrap_or_else(|| {
            self.weights.push((space, mode, 0));
            self.weights.len() - 1
        })
    }
}

impl Locks {
    pub fn new(escalate_after: u32) -> Self {
        let (state, next_age, any_condemned, waits, deadlocks) = Default::default();
        Self { state, next_age, escalate_after, any_condemned, waits, deadlocks }
    }

    /// Starts a unit, with the age that it had before if it is a deadlock's victim.
    pub fn begin(&self, earlier: Option<Age>) -> Holdings {
        let age = earlier.unwrap_or_else(|| Age(self.next_age.fetch_add(1, Ordering::Relaxed)));
        Holdings {
            age,
            rerun: earlier.is_some(),
            keys: SmallVec::new(),
            owned: 0,
            last_mode: None,
            weights: SmallVec::new(),
            waits: Vec::new(),
        }
    }

    /// Grants the usual request: for the key that the unit locked last, or for a free one.
    #[inline]
    pub fn take_at_once(&self, held: &mut Holdings, claim: &Claim) -> bool {
        if claim.to.is_some() || self.any_condemned.load(Ordering::Acquire) {
            return false;
        }
        if held.last_mode >= Some(claim.mode) && held.keys.last() == Some(&claim.from) {
            return true;
        }
        let tally = held.tally(Space::of(&claim.from), claim.mode);
        if held.weights[tally].2 >= self.escalate_after {
            return false;
        }
        let mut state = self.state.lock();
        if !state.condemned.is_empty() || !state.table.take_if_free(held.age, claim) {
            return false;
        }
        drop(state);
        held.weights[tally].2 += 1;
        held.keys.push(claim.from.clone());
        held.last_mode = Some(claim.mode);
        true
    }

    /// Grants any request, once it can.
    pub async fn contend(&self, held: &mut Holdings, mut claim: Claim) -> Result<(), UnitError> {
        let space = Space::of(&claim.from);
        let within_space = claim.from.starts_with(&space.prefix())
            && space != Space::END
            && claim.to.as_ref().is_none_or(|to| *to <= space.end());
        let covers = |&(its_space, mode, weight): &(Space, Mode, u32)| {
            its_space == space && mode >= claim.mode && weight == u32::MAX
        };
        if within_space && held.weights.iter().any(covers) {
            return Ok(());
        }
        let tally = held.tally(space, claim.mode);
        let escalating = within_space && held.weights[tally].2 >= self.escalate_after;
        if escalating {
            claim = Claim { from: space.key(&[]), to: Some(space.end()), mode: claim.mode };
        }
        let new = self.wait_for(held, &claim).await?;
        let weight = &mut held.weights[tally].2;
        match claim.to {
            _ if escalating => *weight = u32::MAX,
            Some(_) if new => *weight = weight.saturating_add(RANGE_WEIGHT),
            None if new => {
                *weight = weight.saturating_add(1);
                held.keys.push(claim.from);
                held.last_mode = Some(claim.mode);
            }
            _ => {}
        }
        Ok(())
    }

    async fn wait_for(&self, held: &mut Holdings, claim: &Claim) -> Result<bool, UnitError> {
        let mut waiting = Waiting { locks: self, age: held.age, registered: false };
        let mut since = None;
        let outcome = std::future::poll_fn(|context| {
            let mut state = self.state.lock();
            if let Some(error) = state.condemned.get(&held.age) {
                return Poll::Ready(Err(error.clone()));
            }
            let attempt = state.table.attempt(held.age, claim, held.rerun);
            if since.is_none() && !matches!(attempt, Attempt::Granted { .. }) {
                let holder = state.table.blockers(held.age, claim, held.rerun).first().copied();
                since = Some((tokio::time::Instant::now(), holder));
            }
            let was_waiting = std::mem::replace(&mut waiting.registered, attempt == Attempt::Wait);
            if waiting.registered {
                state.wakers.insert(held.age, context.waker().clone());
                self.waits.fetch_add(u64::from(!was_waiting), Ordering::Relaxed);
            } else if was_waiting {
                state.wakers.remove(&held.age);
            }
            wake_and_unlock(state);
            match attempt {
                Attempt::Granted { new } => Poll::Ready(Ok(new)),
                Attempt::Wait => Poll::Pending,
                Attempt::Refused(unit) => Poll::Ready(Err(UnitError::InDoubt(unit))),
                Attempt::Victim => {
                    self.deadlocks.fetch_add(1, Ordering::Relaxed);
                    Poll::Ready(Err(UnitError::Deadlock))
                }
            }
        })
        .await;
        if let Some((since, holder)) = since {
            let (key, lost) = (claim.from.clone(), outcome == Err(UnitError::Deadlock));
            held.note_wait(LockWait { key, holder, time: since.elapsed(), lost });
        }
        outcome
    }

    /// Makes every unit that begins from now on at least this young, as another member's would be.
    pub fn raise_age(&self, age: u64) {
        self.next_age.fetch_max(age, Ordering::Relaxed);
    }

    /// Each unit that waits, with those that it waits for.
    pub fn waits_for(&self) -> Vec<(Age, Vec<Age>)> {
        self.state.lock().table.awaited().map(|(unit, .., blockers)| (unit, blockers)).collect()
    }

    /// Fails if the unit was revoked or timed out.
    pub fn check(&self, age: Age) -> Result<(), UnitError> {
        if !self.any_condemned.load(Ordering::Acquire) {
            return Ok(());
        }
        self.state.lock().condemned.get(&age).cloned().map_or(Ok(()), Err)
    }

    fn condemn(&self, state: &mut State, age: Age, error: UnitError) {
        state.condemned.insert(age, error);
        self.any_condemned.store(true, Ordering::Release);
        state.table.to_wake.push(age);
    }

    /// Frees the unit's shared locks, except those on the keys `kept`.
    pub fn release_shared(&self, held: &mut Holdings, kept: &[Key]) {
        let mut state = self.state.lock();
        let (mut freed, mut still_shared) = (Vec::new(), Vec::new());
        for key in held.keys.drain(held.owned..).collect::<Vec<_>>() {
            if state.table.owns(held.age, &key) {
                held.keys.push(key);
            } else if kept.contains(&key) {
                still_shared.push(key);
            } else {
                freed.push(key);
            }
        }
        (held.owned, held.last_mode) = (held.keys.len(), None);
        held.keys.extend(still_shared);
        held.weights.iter_mut().filter(|it| it.1 == Mode::Shared).for_each(|it| it.2 = 0);
        state.table.release_up_to(Mode::Shared, held.age, freed);
        wake_and_unlock(state);
    }

    pub fn release(&self, held: &mut Holdings) {
        if !held.weights.is_empty() {
            held.weights.clear();
            let mut state = self.state.lock();
            state.table.release(held.age, held.keys.drain(..));
            if state.condemned.remove(&held.age).is_some() {
                self.any_condemned.store(!state.condemned.is_empty(), Ordering::Release);
            }
            wake_and_unlock(state);
        }
    }
}

impl Store {
    /// Takes the locks of a unit that another thread has. It gets no more, and cannot commit. The
    /// caller must make sure that it is not committing at this moment.
    pub fn revoke(&self, unit: Age) {
        let locks = &self.0.locks;
        let mut state = locks.state.lock();
        state.table.strip(unit);
        locks.condemn(&mut state, unit, UnitError::Revoked);
        wake_and_unlock(state);
        if let Some(plex) = self.plex() {
            plex.interrupt(unit, UnitError::Revoked);
            plex.release(self, unit);
        }
    }

    /// Says whether a unit waits for a lock. If so, `time` is added to that wait, which fails once
    /// it has reached `limit`. So the lock table itself needs no clock.
    pub fn note_lock_wait(&self, unit: Age, time: Duration, limit: Option<Duration>) -> bool {
        if self.plex().is_some_and(|plex| plex.note_wait(unit, limit)) {
            return true;
        }
        let locks = &self.0.locks;
        let mut state = locks.state.lock();
        let Some(waited) = state.table.add_to_wait(unit, time) else { return false };
        if limit.is_some_and(|limit| waited >= limit) {
            locks.condemn(&mut state, unit, UnitError::LockTimeout);
            wake_and_unlock(state);
        }
        true
    }
}

/// Withdraws a request whose future is dropped.
struct Waiting<'a> {
    locks: &'a Locks,
    age: Age,
    registered: bool,
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        if self.registered {
            let mut state = self.locks.state.lock();
            state.table.stop_waiting(self.age);
            state.wakers.remove(&self.age);
            wake_and_unlock(state);
        }
    }
}

fn wake_and_unlock(mut guard: MutexGuard<'_, State>) {
    let State { table, wakers, .. } = &mut *guard;
    if !table.to_wake.is_empty() {
        let woken: Vec<_> = table.to_wake.drain(..).filter_map(|age| wakers.remove(&age)).collect();
        drop(guard);
        woken.into_iter().for_each(Waker::wake);
    }
}
