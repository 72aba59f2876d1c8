//! Starts a queue's actor when its first message comes, so that a code that is not used costs little.
//!
//! Input for a queue without an actor returns to its terminal, which logs it, as it does while an
//! actor restarts. So every first message is a stored one, and the porter has only those to watch.

use std::collections::BTreeSet;
use std::sync::Arc;

use downey_config::Name;
use downey_runtime::supervision::{Child, Fault, Place};

use super::QueueActor;
use crate::message::QueueKind;
use crate::{Hub, groups};

/// A system with no more codes than this starts all their actors, whether they have work or not.
const FEW_CODES: usize = 256;
/// The queues that a code's actor looks after. Another member of a plex may fill the second alone.
const KINDS: [u8; 2] = [QueueKind::Input as u8, QueueKind::Suspended as u8];

impl QueueActor {
    /// The recipes for the queues' actors that start with the tree, and for one that starts the rest.
    pub fn children(hub: &Arc<Hub>) -> Vec<Child> {
        if hub.queues.keys().nth(FEW_CODES).is_none() {
            return hub.queues.values().map(|queue| Self::child(hub, queue)).collect();
        }
        let at_once = needed_at_once(hub);
        let queues = at_once.iter().filter_map(|code| hub.queues.get(code));
        let shared = hub.clone();
        let porter = Child::task("porter", Place::Shared, move || watch(shared.clone()));
        queues.map(|queue| Self::child(hub, queue)).chain([porter]).collect()
    }
}

/// The codes that have messages, and those of Fast Path, whose input can be suspended without ever
/// having been on its code's queue.
fn needed_at_once(hub: &Hub) -> BTreeSet<Name> {
    let filled =
        KINDS.into_iter().flat_map(|kind| hub.store.filled_queues(kind)).map(|(code, _)| code);
    let definitions = hub.registry.in_force();
    let exclusive = definitions.programs.values().filter(|program| program.fast_path.is_some());
    let exclusive = BTreeSet::from_iter(exclusive.map(|program| program.name));
    let expedited = (definitions.transactions.values())
        .filter(|code| code.fast_path.is_some() || exclusive.contains(&code.program));
    filled.chain(expedited.map(|code| code.code)).collect()
}

async fn watch(hub: Arc<Hub>) -> Result<(), Fault> {
    let mut codes = hub.store.first_messages(&KINDS);
    while let Some(code) = codes.recv().await {
        if let Some(queue) = hub.queues.get(&code) {
            hub.supervisor.add(groups::QUEUES, QueueActor::child(&hub, queue));
        }
    }
    Ok(())
}
