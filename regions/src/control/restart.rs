//! What may come before a start: the wait for a restart command, and the discards of a cold start.
//!
//! Both happen in a life of their own, which has only the core, the listeners and the console. So
//! no actor has read what is discarded.

use std::pin::pin;
use std::time::Duration;

use downey_actors::restart::Cold;
use downey_actors::{Hub, groups};
use downey_runtime::supervision::{Ending, Fault, Tree};
use downey_runtime::{Core, Restart, Store, UnitError};
use tokio::time::sleep;

use super::{ControlRegion, SystemError, tree};

/// Lets the answer to the restart command be written before its connection is closed.
const LAST_WORDS: Duration = Duration::from_millis(200);

/// Finishes a cold start that a crash has cut short. The core must be running.
pub(super) async fn finish_cold_start(store: &Store) -> Result<(), UnitError> {
    match Cold::unfinished(store).await? {
        Some(cold) => cold.discard(store).await,
        None => Ok(()),
    }
}

impl ControlRegion {
    /// A core that is ready to begin a run, and whether that follows a cold start. None if the
    /// system was shut down instead.
    pub(super) async fn prepare_core(&self) -> Result<Option<(Core, bool)>, SystemError> {
        let settings = &self.setup.settings;
        if settings.plex.is_on() {
            return Ok(self.join_plex().await?.map(|core| (core, false)));
        }
        let core = Core::recover(&self.folder, settings)?;
        let failed = |error: UnitError| SystemError::Failed(error.into());
        let is_unfinished = Cold::unfinished(core.store()).await.map_err(failed)?.is_some();
        let asks = !settings.recovery.auto_restart && !self.has_asked.replace(true);
        if !asks && !is_unfinished {
            return Ok(Some((core, false)));
        }
        let mut tree = Tree::new(&self.setup.env);
        let hub = self.hub_for(core.store(), &tree);
        tree.core(groups::CORE, core.children());
        tree::declare_terminals(&mut tree, &hub, &self.listeners);
        let life = async {
            hub.supervisor.started().await;
            let is_cold = match is_unfinished {
                true => finish_cold_start(core.store()).await.map(|()| Some(true))?,
                false => self.ask(&core, &hub).await?,
            };
            core.store().checkpoint().await?;
            sleep(LAST_WORDS).await;
            Ok::<_, Fault>(is_cold)
        };
        let mut tree = pin!(tree.run());
        let (ending, is_cold) = tokio::select! {
            biased;
            ending = &mut tree => (ending, Ok(None)),
            is_cold = life => {
                hub.supervisor.stop();
                (tree.await, is_cold)
            }
        };
        if let Ending::Rebuild(fault) | Ending::Fatal(fault) = ending {
            return Err(SystemError::Failed(fault));
        }
        drop(core);
        let Some(is_cold) = is_cold.map_err(SystemError::Failed)? else { return Ok(None) };
        Ok(Some((Core::recover(&self.folder, settings)?, is_cold)))
    }

    /// Waits for a restart command, and discards what that says. Gives whether it was a cold start.
    async fn ask(&self, core: &Core, hub: &Hub) -> Result<Option<bool>, UnitError> {
        let due = core.restart_due().await?;
        let loss = Cold { communications: true, databases: true }.loss(core.store()).await?;
        let answer = hub.dbrc.restart.ask(due);
        let command = if due == Restart::Emergency { "/ERESTART" } else { "/NRESTART" };
        let id = self.setup.settings.system.id;
        tracing::warn!(
            "DFS810A {id} is ready; enter {command}. A cold start would discard {loss}."
        );
        tokio::select! {
            biased;
            () = self.presence.shutdown_requested() => Ok(None),
            cold = answer => match cold {
                Ok(Some(cold)) => cold.discard(core.store()).await.map(|()| Some(cold.communications)),
                _ => Ok(Some(false)),
            },
        }
    }
}
