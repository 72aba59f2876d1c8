//! Chooses a member of an IMSplex for a request or a session.
//!
//! Any member can do any work, so a poor choice costs time, never safety. Members that are draining
//! get work only if there is no other.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use crate::finder::Active;

/// Which member is wanted.
#[derive(Clone, Copy)]
pub(crate) enum Placement {
    /// The one that has been there longest. It suits whatever reads one member's own state.
    Eldest,
    /// The one that has the fewest of this gateway's requests and sessions; of equals, each in turn.
    LeastBusy,
    /// The same one for the same name, at every gateway, for as long as that member is there.
    Affinity(u64),
}

fn digest(value: impl Hash) -> u64 {
    let mut hasher = DefaultHasher::new();
    value.hash(&mut hasher);
    hasher.finish()
}

impl Placement {
    /// For the terminal of this name.
    pub fn of_name(name: &[u8]) -> Self {
        Self::Affinity(digest(name.trim_ascii().to_ascii_uppercase()))
    }

    pub fn choose(self, actives: &[Arc<Active>]) -> Option<Arc<Active>> {
        if let [] | [_] = actives {
            return actives.first().cloned();
        }
        let rank = |active: &&Arc<Active>| {
            let preference = match self {
                Self::Eldest => (false, active.seniority(), 0),
                Self::LeastBusy => {
                    (active.is_slow(), active.open.load(Relaxed), active.last_turn.load(Relaxed))
                }
                Self::Affinity(name) => (false, digest((name, &active.id)), 0),
            };
            (active.is_draining(), preference)
        };
        actives.iter().min_by_key(rank).cloned()
    }
}

/// Whether `active` is draining, and another could have its sessions.
pub(crate) fn is_spared(active: &Active, actives: &[Arc<Active>]) -> bool {
    actives.len() > 1 && active.is_draining() && actives.iter().any(|other| !other.is_draining())
}

/// Counts as one request or session of a system, until it is dropped.
pub(crate) struct Share(Arc<Active>);

impl Share {
    pub fn of(active: &Arc<Active>) -> Self {
        active.open.fetch_add(1, Relaxed);
        active.last_turn.store(active.turns.fetch_add(1, Relaxed) + 1, Relaxed);
        Self(active.clone())
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.0.open.fetch_sub(1, Relaxed);
    }
}
