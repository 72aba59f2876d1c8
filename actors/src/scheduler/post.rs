//! What a region has in its charge, kept where it can be taken away.
//!
//! Invariant: a region's messages are owned by its post, and its thread has only their shadows. It
//! commits and finishes them while it has the post locked, and revoking locks the post too. So
//! either the commit comes first and the messages are gone, or it never happens: a message is
//! disposed of once, however long the thread stays stuck and whatever it does when it wakes.

use std::collections::VecDeque;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};

use downey_runtime::env::ProcessorClock;
use downey_runtime::plex::Reservation;
use downey_runtime::{Age, Store};
use parking_lot::{Mutex, MutexGuard};
use smallvec::SmallVec;

use crate::work::Work;

/// The charge of one life of a region.
#[derive(Default)]
pub struct Post {
    charge: Mutex<Charge>,
    revoked: AtomicBool,
    /// Its program waits for input, which costs it no time.
    pub(super) idle: AtomicBool,
    /// An operator wants its program ended.
    pub(super) doomed: AtomicBool,
    /// That of its region's thread.
    pub(super) clock: Option<ProcessorClock>,
    /// The process that its program runs in, or 0.
    pub(super) child: AtomicU32,
}

/// A region's unit of work and its messages.
#[derive(Default)]
pub struct Charge {
    /// The messages of the unit, the newest last.
    pub in_hand: SmallVec<[Work; 1]>,
    /// Messages that were backed out through no fault of their own, and come first.
    pub again: VecDeque<Work>,
    pub(super) unit: Option<Age>,
    /// Tells one message's time from the next one's.
    pub(super) step: u64,
    /// Keeps a serial program from running on other members of a plex.
    pub(super) turn: Option<Reservation>,
}

impl Charge {
    /// Says which unit the program has now. Its time goes on.
    pub fn set_unit(&mut self, unit: Age) {
        self.unit = Some(unit);
    }

    /// As [`Charge::set_unit`], and starts its time afresh.
    pub fn advance(&mut self, unit: Age) {
        (self.unit, self.step) = (Some(unit), self.step + 1);
    }
}

impl Post {
    pub(super) fn new(clock: Option<ProcessorClock>) -> Self {
        Self { clock, ..Self::default() }
    }

    /// The charge, unless it has been taken away.
    pub fn charge(&self) -> Option<MutexGuard<'_, Charge>> {
        Some(self.charge.lock()).filter(|_| !self.is_revoked())
    }

    /// Says whether the program waits for a client, which costs it no time.
    pub fn set_idle(&self, idle: bool) {
        self.idle.store(idle, Ordering::Relaxed);
    }

    /// Says which child process the program runs in, whose time is then the program's too.
    pub fn set_child(&self, process: Option<u32>) {
        self.child.store(process.unwrap_or(0), Ordering::Relaxed);
    }

    /// Whether the charge has been taken away.
    pub fn is_revoked(&self) -> bool {
        self.revoked.load(Ordering::Acquire)
    }

    /// Takes the charge away and frees its locks, if `is_due` agrees.
    pub(super) fn revoke_if(
        &self,
        store: &Store,
        is_due: impl FnOnce(&Charge) -> bool,
    ) -> Option<Charge> {
        let mut charge = self.charge().filter(|charge| is_due(charge))?;
        self.revoked.store(true, Ordering::Release);
        charge.unit.into_iter().for_each(|unit| store.revoke(unit));
        Some(std::mem::take(&mut charge))
    }

    /// Ends it for a region that is gone, and has dropped its unit.
    pub(super) fn close(&self) {
        let mut charge = self.charge.lock();
        self.revoked.store(true, Ordering::Release);
        *charge = Charge::default();
    }
}
