//! What a program causes beyond its databases and its messages: timers, outside calls, synchronous
//! callouts and print files.
//!
//! Invariant: a timer, a call or the release of a file is an entry of a stored queue, put there by
//! the program's own unit of work. So it commits, backs out and reaches the standby as a message
//! does, and a unit that has none pays nothing. Whoever ends one claims its entry in the commit
//! that records the outcome, so there is one outcome.

mod caller;
pub mod callout;
pub mod calls;
pub mod delayed;
mod http;
mod lane;
pub mod spool;

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::sync::Arc;

pub use caller::{Attempt, Attempted, Call, CallResult, Caller};
use downey_config::{Name, Settings};
use downey_runtime::supervision::{Child, Fault};
use downey_runtime::{Key, Order, QueueId, Space, Store, UnitError, Value};
use downey_wire::http::Role;
pub use http::{BadUrl, Http};

use crate::Hub;

/// The kinds of stored queue, beside [`QueueKind`](crate::message::QueueKind). The numbers are part
/// of the stored format.
mod kind {
    pub const DELAYED: u8 = 32;
    pub const CALLS: u8 = 33;
    pub const PRINTS: u8 = 34;
}

/// The bookkeeping of this module's actors.
const NOTES: Space = Space::EFFECTS;
/// Entries can be large, so only so many are in memory at once.
const BATCH: usize = 32;

/// The places outside the system that an application names.
#[derive(Clone, Default)]
pub struct Destinations {
    /// Who makes the calls to each.
    pub callers: BTreeMap<Name, Arc<dyn Caller>>,
    /// Those whose clients come for synchronous callouts.
    pub callouts: BTreeSet<Name>,
}

impl Destinations {
    /// Adds those of `other`, which replace any of the same names.
    pub fn extend(&mut self, other: Self) {
        self.callers.extend(other.callers);
        self.callouts.extend(other.callouts);
    }
}

/// What one life of the tree knows of its effects.
pub struct Effects {
    lanes: BTreeMap<Name, Arc<lane::Lane>>,
    desks: BTreeMap<Name, callout::Desk>,
    /// Starts the name of each print file that this life makes.
    life: String,
    spool: PathBuf,
}

impl Effects {
    pub(crate) fn new(
        store: &Store,
        settings: &Settings,
        mut named: Destinations,
        spool: PathBuf,
    ) -> Self {
        for (name, url) in settings.effects.http_destinations() {
            match Http::new(url).map(|http| http.with_tls(crate::tls::for_outside(&settings.tls))) {
                Ok(http) => drop(named.callers.insert(name, Arc::new(http))),
                Err(error) => tracing::error!("effects.http has no use for {name}: {error}"),
            }
        }
        named.callouts.extend(&settings.effects.callouts);
        let lane = |(name, caller)| (name, Arc::new(lane::Lane::new(name, caller)));
        Self {
            lanes: named.callers.into_iter().map(lane).collect(),
            desks: named.callouts.into_iter().map(|name| (name, Default::default())).collect(),
            life: format!("{:016x}", store.env().random()),
            spool,
        }
    }

    /// The actors, which only an active system runs.
    pub fn children(hub: &Arc<Hub>) -> Vec<Child> {
        let lanes = hub.effects.lanes.values().map(|lane| lane::child(hub, lane));
        lanes.chain([delayed::child(hub), spool::child(hub)]).collect()
    }
}

async fn until_active(hub: &Hub) -> Result<(), Fault> {
    hub.presence.watch().wait_for(|status| status.role == Role::Active).await?;
    Ok(())
}

/// The next few entries of `queue`, from the key `from` on.
pub(crate) async fn entries(
    hub: &Hub,
    queue: QueueId,
    from: &Key,
) -> Result<Vec<(Key, Value)>, UnitError> {
    hub.store.begin_without_blocking().range(from, &queue.end(), Order::Ascending, BATCH).await
}

/// Waits until `queue` has entries from `from` on, and gives the first few.
async fn await_entries(
    hub: &Hub,
    queue: QueueId,
    from: &Key,
) -> Result<Vec<(Key, Value)>, UnitError> {
    let stored = hub.store.queue(queue);
    loop {
        let seen = stored.grown_at();
        if stored.depth() > 0 {
            let found = entries(hub, queue, from).await?;
            if !found.is_empty() {
                return Ok(found);
            }
        }
        stored.grown_past(seen).await;
    }
}
