//! A queue that every member of a plex drains.
//!
//! A member reserves a stored message before it hands it to a region, and passes over those that
//! others have reserved. A reservation ends with its message, or with its member. This only spares
//! the members from waiting for each other: the unit's own claim is what makes a message run once.
//! A serial code passes over nothing, since the member that has its first message may let that go.

use std::sync::Arc;

use downey_runtime::plex::Reservation;
use downey_runtime::{Key, Order, Store, UnitError};

use super::{Claim, Line, Queue};
use crate::message::QueueKind;
use crate::plex::turn_key;
use crate::work::Work;

/// So many more messages are read than are known to be taken, as others may be about to take some.
const SPARE: usize = 4;

impl Queue {
    /// The messages that other members have, as far as this one knows.
    pub(super) fn taken_elsewhere(&self) -> Vec<Key> {
        let Some(plex) = self.shared.as_ref().and_then(Store::plex) else { return Vec::new() };
        let id = QueueKind::Input.of(self.definition.code);
        plex.claimed_elsewhere(&id.start(), &id.end())
    }

    pub(super) async fn take_shared(
        self: &Arc<Self>,
        store: &Store,
    ) -> Result<Option<Work>, UnitError> {
        let (id, elsewhere) = (QueueKind::Input.of(self.definition.code), self.taken_elsewhere());
        let (from, taken) = {
            let line = self.line.lock();
            (line.unread_from.clone().unwrap_or(id.start()), line.reserved.len() + elsewhere.len())
        };
        let mut found = Vec::new();
        if self.stored.depth() > taken as u64 {
            let mut unit = store.begin_without_blocking();
            found = unit.range(&from, &id.end(), Order::Ascending, taken + SPARE).await?;
        }
        if let Some((first, _)) = found.first() {
            let unread_from = &mut self.line.lock().unread_from;
            *unread_from = unread_from.take().max(Some(first.clone()));
        }
        // A stopped code's messages are taken only to be discarded.
        let keeps_order = self.definition.serial && self.is_started();
        for (key, _) in found.into_iter().filter(|(key, _)| keeps_order || !elsewhere.contains(key))
        {
            let Some(mut claim) = self.begin_claim(key) else { continue };
            if let Some(reservation) = store.try_reserve(claim.key.clone()).await? {
                let line = &mut *self.line.lock();
                line.reserved.insert(claim.key.clone(), Some(reservation));
                claim.finished = false;
                return Ok(self.note_taking(line, Some(Work::stored(claim))));
            } else if keeps_order {
                break;
            }
        }
        let line = &mut *self.line.lock();
        let work = line.live.pop_front().map(Work::live);
        Ok(self.note_taking(line, work))
    }

    /// Keeps this member's other regions from a message, unless one of them has it.
    fn begin_claim(self: &Arc<Self>, key: Key) -> Option<Claim> {
        let Line { reserved, claimed, .. } = &mut *self.line.lock();
        if reserved.contains_key(&key) {
            return None;
        }
        reserved.insert(key.clone(), None);
        *claimed += 1;
        Some(Claim { key, queue: Some(self.clone()), finished: true })
    }

    /// Has its regions and the scheduler look again, if anything waits. Nothing tells a member that
    /// another has let a message go.
    pub(crate) fn remind(&self) {
        let line = &mut *self.line.lock();
        if self.is_started() && self.waiting_in(line) > 0 {
            self.announce(line);
        }
    }

    /// Whether its input can take a link without being logged for the member that has that.
    pub(super) fn may_leave_from_here(&self) -> bool {
        let has_link = || self.line.lock().outlet.as_ref().is_some_and(|link| link.is_active());
        self.may_leave() && (self.shared.is_none() || has_link())
    }

    /// Whether its program may run on only one member of a plex at a time.
    #[inline]
    pub(crate) fn takes_turns(&self) -> bool {
        self.shared.is_some() && (self.definition.serial || !self.program.definition.parallel)
    }

    /// Waits until no other member runs its program.
    pub(crate) async fn turn(&self, store: &Store) -> Result<Reservation, UnitError> {
        let (kind, name) = match self.program.definition.parallel {
            true => ("transaction", self.definition.code),
            false => ("program", self.definition.program),
        };
        store.reserve(turn_key(kind, name.as_str())).await
    }
}
