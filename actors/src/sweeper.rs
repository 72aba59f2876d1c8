//! Deletes what the databases no longer need: old captured changes, and what a killed load left.

use std::sync::Arc;
use std::time::Duration;

use downey_dli::capture;
use downey_dli::catalog::bulk;
use downey_runtime::supervision::{Child, Fault, Place};
use downey_wire::http::Role;

use crate::Hub;

/// How often the captured changes are looked at, while there are any.
const TRIM_INTERVAL: Duration = Duration::from_secs(1);

/// The actor.
pub fn child(hub: &Arc<Hub>) -> Child {
    let hub = hub.clone();
    Child::task("sweeper", Place::Shared, move || run(hub.clone()))
}

async fn run(hub: Arc<Hub>) -> Result<(), Fault> {
    hub.presence.watch().wait_for(|status| status.role == Role::Active).await?;
    let _duty = hub.duty("sweeper").await?;
    tokio::select! {
        biased;
        Err(fault) = reclaim(&hub) => Err(fault),
        ended = trim(&hub) => ended,
    }
}

/// Loads need a system that is stopped, so none is under way.
async fn reclaim(hub: &Hub) -> Result<(), Fault> {
    let count = bulk::reclaim(&hub.store).await?;
    if count > 0 {
        tracing::info!("deleted {count} entries that an interrupted load had left");
    }
    Ok(())
}

async fn trim(hub: &Hub) -> Result<(), Fault> {
    let queue = hub.store.queue(capture::QUEUE);
    loop {
        let seen = queue.grown_at();
        if queue.depth() == 0 {
            queue.grown_past(seen).await;
        }
        while hub.transact(async |unit| capture::trim(unit).await).await?.0 {
            hub.store.room().await;
        }
        tokio::time::sleep(TRIM_INTERVAL).await;
    }
}
