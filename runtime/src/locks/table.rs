//! Who holds and who awaits which keys. A plain state machine: it has no clock and wakes nobody.
//!
//! A release grants nothing. It names the waiters that should try again, and until they do, a
//! running unit may take the lock first. Handing a hot lock to a sleeping thread would make every
//! later unit sleep too. A waiter that has lost a few times turns *hungry*, and from then on
//! younger units queue behind it, so nobody starves.
//!
//! No deadlock is missed. A cycle consists of waiters, and an edge between two waiters appears only
//! when one of them starts to wait or turns hungry. Both happen in that waiter's own attempt, which
//! then searches for cycles through it. The victim is the youngest unit of the cycle, and keeps its
//! age when it runs again, so in the end it is the oldest and wins.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::sync::Arc;
use std::time::Duration;

use smallvec::SmallVec;

use super::grants::Grants;
use super::{Age, Mode};
use crate::Key;

const LOSSES_BEFORE_HUNGRY: u8 = 4;

/// One key, or the keys from `from` up to but not including `to`.
#[derive(Debug, Clone, PartialEq, Eq, bincode::Encode, bincode::Decode)]
pub(crate) struct Claim {
    pub from: Key,
    pub to: Option<Key>,
    pub mode: Mode,
}

impl Claim {
    pub fn contains(&self, key: &Key) -> bool {
        match &self.to {
            Some(to) => self.from <= *key && key < to,
            None => self.from == *key,
        }
    }

    pub fn conflicts_with(&self, other: &Self) -> bool {
        self.mode.conflicts_with(other.mode)
            && (self.contains(&other.from) || other.contains(&self.from))
    }
}

#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Attempt {
    /// `new` is false if the unit's locks were only strengthened or widened.
    Granted {
        new: bool,
    },
    Wait,
    Victim,
    /// The in-doubt unit of this name has the lock.
    Refused(Arc<str>),
}

struct Waiter {
    claim: Claim,
    losses: u8,
    /// It yields to every older waiter, so as not to repeat the deadlock that it lost.
    rerun: bool,
    victim: bool,
    /// How long it has been seen waiting.
    waited: Duration,
}

#[derive(Default)]
pub(crate) struct Table {
    grants: Grants,
    waiters: BTreeMap<Age, Waiter>,
    /// The holders that nobody may wait for, with their names.
    pub in_doubt: BTreeMap<Age, Arc<str>>,
    /// Waiters that should try again, for the caller to take.
    pub to_wake: Vec<Age>,
}

impl Table {
    /// Takes the lock if that is plain to see: it is a key that nobody holds, and nobody waits.
    #[inline]
    pub fn take_if_free(&mut self, unit: Age, claim: &Claim) -> bool {
        self.waiters.is_empty()
            && claim.to.is_none()
            && self.grants.take_if_free(unit, &claim.from, claim.mode)
    }

    /// Takes the lock if it can be had, or else notes that `unit` waits for it.
    pub fn attempt(&mut self, unit: Age, claim: &Claim, rerun: bool) -> Attempt {
        if claim.to.is_some() {
            self.grants.order_keys();
        }
        if self.waiters.get(&unit).is_some_and(|waiter| waiter.victim) {
            self.stop_waiting(unit);
            return Attempt::Victim;
        }
        let blockers = self.blockers(unit, claim, rerun);
        if blockers.is_empty() {
            self.stop_waiting(unit);
            return Attempt::Granted { new: self.grants.grant(unit, claim) };
        }
        if let Some(name) = blockers.iter().find_map(|it| self.in_doubt.get(it)).cloned() {
            self.stop_waiting(unit);
            return Attempt::Refused(name);
        }
        let newcomer = || Waiter {
            claim: claim.clone(),
            losses: 0,
            rerun,
            victim: false,
            waited: Duration::ZERO,
        };
        let waiter = self.waiters.entry(unit).or_insert_with(newcomer);
        waiter.losses = waiter.losses.saturating_add(1);
        while let Some(victim) = self.youngest_of_cycle_through(unit) {
            if victim == unit {
                self.stop_waiting(unit);
                return Attempt::Victim;
            }
            self.waiters.entry(victim).and_modify(|waiter| waiter.victim = true);
            self.to_wake.push(victim);
        }
        Attempt::Wait
    }

    /// Forgets that `unit` waits, and wakes those who may have queued behind it.
    pub fn stop_waiting(&mut self, unit: Age) {
        if let Some(gone) = self.waiters.remove(&unit) {
            let behind = self.waiters.range(unit..);
            let behind = behind.filter(|(_, waiter)| waiter.claim.conflicts_with(&gone.claim));
            self.to_wake.extend(behind.map(|(&age, _)| age));
        }
    }

    /// Frees the ranges of `unit`, and its locks on `keys`.
    pub fn release(&mut self, unit: Age, keys: impl IntoIterator<Item = Key>) {
        self.release_up_to(Mode::Exclusive, unit, keys);
    }

    /// As [`Table::release`], but keeps the ranges that are stronger than `mode`.
    pub fn release_up_to(&mut self, mode: Mode, unit: Age, keys: impl IntoIterator<Item = Key>) {
        self.stop_waiting(unit);
        for key in keys {
            if !self.waiters.is_empty() {
                let wanting = self.waiters.iter().filter(|(_, it)| it.claim.contains(&key));
                self.to_wake.extend(wanting.map(|(&age, _)| age));
            }
            self.grants.release_key(unit, key);
        }
        if !self.grants.has_ranges() {
            return;
        }
        for freed in [Mode::Shared, Mode::Exclusive].into_iter().filter(|&it| it <= mode) {
            for range in self.grants.release_ranges(unit, freed) {
                let wanting = self.waiters.iter();
                let wanting = wanting.filter(|(_, waiter)| waiter.claim.conflicts_with(&range));
                self.to_wake.extend(wanting.map(|(&age, _)| age));
            }
        }
    }

    /// Adds `time` to the wait of `unit` and gives the sum, if it waits.
    pub fn add_to_wait(&mut self, unit: Age, time: Duration) -> Option<Duration> {
        let waiter = self.waiters.get_mut(&unit)?;
        waiter.waited += time;
        Some(waiter.waited)
    }

    /// Frees all that `unit` holds, without its help. It looks at every lock.
    pub fn strip(&mut self, unit: Age) {
        let held = self.grants.keys().into_iter().filter(|&(_, holder, _)| holder == unit);
        let keys: Vec<Key> = held.map(|(key, ..)| key.clone()).collect();
        self.release(unit, keys);
    }

    /// The exclusive locks of `unit`: its ranges, and those on any of `keys`.
    pub fn owned_by(&self, unit: Age, keys: &[Key]) -> Vec<Claim> {
        let keys = keys.iter().filter(|key| self.owns(unit, key));
        let keys = keys.map(|key| Claim { from: key.clone(), to: None, mode: Mode::Exclusive });
        keys.chain(self.grants.ranges_of(unit, Mode::Exclusive)).collect()
    }

    /// Gives `claims` to `unit`, whoever else has them.
    pub fn impose(&mut self, unit: Age, claims: &[Claim]) {
        for claim in claims {
            self.grants.grant(unit, claim);
        }
    }

    /// Makes the locks of `unit` refuse, and has every waiter look again.
    pub fn put_in_doubt(&mut self, unit: Age, name: Arc<str>) {
        self.in_doubt.insert(unit, name);
        self.to_wake.extend(self.waiters.keys());
    }

    /// Whether `unit` holds `key` exclusively.
    pub fn owns(&self, unit: Age, key: &Key) -> bool {
        self.grants.owns(unit, key)
    }

    /// Every lock that is held: its holder, its first key and its mode.
    pub fn granted(&self) -> impl Iterator<Item = (Age, &Key, Mode)> {
        let all = self.grants.keys().into_iter().chain(self.grants.range_starts());
        all.map(|(key, unit, mode)| (unit, key, mode))
    }

    /// Every waiter: what it wants, for how long, and whom it waits for.
    pub fn awaited(&self) -> impl Iterator<Item = (Age, &Claim, Duration, Vec<Age>)> {
        self.waiters.iter().map(|(&unit, waiter)| {
            let blockers = self.blockers(unit, &waiter.claim, waiter.rerun);
            (unit, &waiter.claim, waiter.waited, blockers.into_vec())
        })
    }

    /// The units that `unit` must wait for: holders, and older waiters that it may not pass.
    pub fn blockers(&self, unit: Age, claim: &Claim, rerun: bool) -> SmallVec<[Age; 4]> {
        let mut blockers = self.grants.holders(unit, claim);
        for (&age, waiter) in self.waiters.range(..unit) {
            if (rerun || waiter.losses > LOSSES_BEFORE_HUNGRY)
                && waiter.claim.conflicts_with(claim)
                // Queueing behind one who waits for us would be a deadlock of our own making.
                && !self.grants.holders(age, &waiter.claim).contains(&unit)
            {
                blockers.push(age);
            }
        }
        blockers
    }

    fn youngest_of_cycle_through(&self, unit: Age) -> Option<Age> {
        let mut reached_from = BTreeMap::new();
        let mut frontier = vec![unit];
        while let Some(current) = frontier.pop() {
            let Some(waiter) = self.waiters.get(&current).filter(|waiter| !waiter.victim) else {
                continue;
            };
            for blocker in self.blockers(current, &waiter.claim, waiter.rerun) {
                if blocker == unit {
                    let back = |age: &Age| reached_from.get(age).copied();
                    return std::iter::successors(Some(current), back).max();
                }
                if let Entry::Vacant(unreached) = reached_from.entry(blocker) {
                    unreached.insert(current);
                    frontier.push(blocker);
                }
            }
        }
        None
    }
}
