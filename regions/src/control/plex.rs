//! The lives of a member of an IMSplex.
//!
//! A life ends when the member loses the engine or is fenced, which to its work is a crash. Until
//! the next has joined, a tree with only the listeners and the console refuses all input.

use std::time::Duration;

use downey_actors::Hub;
use downey_runtime::plex::Trouble;
use downey_runtime::supervision::{Ending, Fault};
use downey_runtime::{Core, OpenError};
use downey_wire::http::Role;
use tokio::time::sleep;

use super::{ControlRegion, SystemError};

const REJOIN_PAUSE: Duration = Duration::from_millis(200);
const POLL: Duration = Duration::from_millis(5);
/// Lets the last answers be written before their connections are closed.
const LAST_WORDS: Duration = Duration::from_millis(50);

impl ControlRegion {
    /// Joins the plex. Only the first life of a process gives up on an engine that is away. None if
    /// the system was shut down instead.
    pub(super) async fn join_plex(&self) -> Result<Option<Core>, SystemError> {
        let (msc, network) = (&self.setup.settings.msc, &self.setup.definitions.network);
        if msc.name.is_empty()
            && (msc.listen || !msc.partners.is_empty() || !network.links.is_empty())
        {
            return Err(SystemError::Failed(Fault::fatal(
                "PLX015 to its MSC partners a plex is one system, and needs one name. Give every \
                 member the same msc.name.",
            )));
        }
        if !self.has_asked.replace(true) {
            return Ok(Some(self.join_once().await?));
        }
        let rejoin = async {
            let mut told = None;
            while self.presence.shutdown().is_none() {
                match self.join_once().await {
                    Err(OpenError::Plex(Trouble::Away(why))) => {
                        if told.replace(why.clone()).as_ref() != Some(&why) {
                            tracing::warn!("{why} Input is refused until then.");
                        }
                    }
                    joined => return joined.map(Some),
                }
                sleep(REJOIN_PAUSE).await;
            }
            Ok(None)
        };
        Ok(self.while_refusing_input(rejoin).await?)
    }

    async fn join_once(&self) -> Result<Core, OpenError> {
        let (folder, settings) = (self.folder.clone(), self.setup.settings.clone());
        let mut endpoints = self.presence.status().endpoints;
        if let Some(http) = endpoints.http.as_mut().filter(|_| !settings.xrf.host.is_empty()) {
            http.replace_range(..http.rfind(':').unwrap_or_default(), &settings.xrf.host);
        }
        let card = serde_json::to_vec(&endpoints).expect("it is plain data");
        self.setup.env.off_thread(move || Core::join(&folder, &settings, Some(&card))).await
    }

    /// Waits until this member has lost its place, and has told those who wait for it. In a single
    /// system it never ends.
    pub(super) async fn lose_place(&self, hub: &Hub) {
        let Some(plex) = hub.store.plex() else { return std::future::pending().await };
        plex.ending().await;
        self.presence.update(|status| status.role = Role::Starting);
        while !plex.is_over() {
            sleep(POLL).await;
        }
        hub.interrupt_senders();
        sleep(LAST_WORDS).await;
    }

    /// Whatever else went wrong in a life that lost its place came of that.
    pub(super) async fn unless_place_is_lost(
        &self,
        core: &Core,
        ending: Result<Ending, SystemError>,
    ) -> Result<Ending, SystemError> {
        let Some(plex) = core.store().plex().filter(|plex| plex.is_ending()) else { return ending };
        let (id, cause) = (self.setup.settings.system.id, plex.ending().await);
        let fault = format!("PLX009 {id} has lost its place in the plex: {cause}");
        Ok(match cause {
            Trouble::Away(_) => Ending::Rebuild(Fault::new(fault)),
            Trouble::Refused(_) => Ending::Fatal(Fault::fatal(fault)),
        })
    }
}
