//! The control region: it declares the tree, runs it, and builds it again when its core fails.

mod listeners;
mod plex;
mod restart;
mod standby;
mod tree;

use std::path::PathBuf;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use downey_actors::definitions::Occasion;
use downey_actors::shutdown::Shutdown;
use downey_actors::{Hub, Presence};
use downey_config::{Definitions, Settings, Transaction};
use downey_runtime::supervision::{Budget, Ending, Fault, Tree};
use downey_runtime::{Core, DataFolder, Env, OpenError, Restart, Store};
use downey_wire::http::{Endpoints, Role, Status};
use listeners::Listeners;
use tokio::sync::watch;
use tokio::time::Instant;

use crate::Programs;

const REBUILDS: usize = 10;
const REBUILD_PERIOD: Duration = Duration::from_secs(10);

/// What a system is made of.
#[derive(Clone)]
pub struct Setup {
    /// Its clock, disk and network.
    pub env: Env,
    /// Its settings.
    pub settings: Arc<Settings>,
    /// Its checked definitions.
    pub definitions: Arc<Definitions>,
    /// The code of its programs.
    pub programs: Arc<Programs>,
    /// Its data folder.
    pub data: PathBuf,
    /// Whether it opens its listeners. Without them it is reached through its [`System`] alone.
    pub listen: bool,
}

/// Why a system did not start, or stopped by itself.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum SystemError {
    #[error(transparent)]
    Open(#[from] OpenError),
    #[error(
        "NET001 {setting} cannot be {address}: {cause}. Choose another address with --set \
         {setting}=HOST:PORT, or any free port with --free-ports."
    )]
    Listen { setting: &'static str, address: std::net::SocketAddr, cause: std::io::Error },
    #[error(
        "NET002 {setting} is {address}, which other machines can reach, and anyone who reaches it \
         may do anything. Give it TLS, use a loopback address, or accept that with \
         listen.insecure=true."
    )]
    Exposed { setting: &'static str, address: std::net::SocketAddr },
    #[error("TLS001 {0}")]
    Tls(std::io::Error),
    #[error("{0}")]
    Failed(Fault),
}

/// A system that has its data folder and its addresses, and is ready to run.
pub struct ControlRegion {
    setup: Setup,
    folder: DataFolder,
    listeners: Listeners,
    presence: Arc<Presence>,
    hub: watch::Sender<Option<Arc<Hub>>>,
    /// Whether the shutdown was asked of this process, and not by an operator's command.
    signalled: Arc<AtomicBool>,
    /// Only the first life of a process waits for a restart command, or gives up on a plex.
    has_asked: std::cell::Cell<bool>,
}

/// The way to a system from any thread.
#[derive(Clone)]
pub struct System {
    presence: Arc<Presence>,
    hub: watch::Receiver<Option<Arc<Hub>>>,
    signalled: Arc<AtomicBool>,
}

impl System {
    /// The running tree, once it has started. None if the system has ended.
    pub async fn hub(&self) -> Option<Arc<Hub>> {
        self.hub.clone().wait_for(Option::is_some).await.ok()?.clone()
    }

    /// Its role and its addresses.
    pub fn status(&self) -> Status {
        self.presence.status()
    }

    /// Asks for an orderly shutdown, which keeps the queues. A protected active hands its work to
    /// the alternate.
    pub fn shut_down(&self) {
        self.signalled.store(true, Ordering::Release);
        self.presence.request_shutdown(Shutdown::Freeze);
    }
}

impl ControlRegion {
    /// Claims the data folder, binds the listeners, and writes their addresses to
    /// `endpoints.json`. It must be called on the [thread](downey_runtime::env::Thread) that will
    /// run the system.
    pub fn open(mut setup: Setup) -> Result<Self, SystemError> {
        setup.env = downey_actors::tls::with_secure_calls(setup.env, &setup.settings.tls);
        let folder = DataFolder::open(&setup.env, &setup.data, &setup.settings)?;
        let (mut listeners, endpoints) = match setup.listen {
            true => Listeners::bind(&setup)?,
            false => (Listeners::default(), Endpoints::default()),
        };
        let standby = listeners.peer.take().map(|peer| standby::open(&setup, peer, &endpoints));
        let presence = Presence::new(setup.settings.system.id, endpoints);
        let presence = Arc::new(presence.with_standby(standby.transpose()?));
        let (hub, signalled) = (watch::Sender::new(None), Arc::default());
        Ok(Self { setup, folder, listeners, presence, hub, signalled, has_asked: false.into() })
    }

    /// The way to this system once it runs.
    pub fn system(&self) -> System {
        System {
            presence: self.presence.clone(),
            hub: self.hub.subscribe(),
            signalled: self.signalled.clone(),
        }
    }

    /// Runs until a shutdown, or until a fault that no restart mends.
    pub async fn run(self) -> Result<(), SystemError> {
        let mut rebuilds = Budget::new(REBUILDS, REBUILD_PERIOD);
        loop {
            let ending = self.live_once().await;
            if let Some(hub) = self.hub.send_replace(None) {
                hub.interrupt_senders();
            }
            self.presence.update(|status| status.role = Role::Starting);
            match ending? {
                Ending::Stopped => {
                    tracing::info!("DFS994I {} has shut down", self.setup.settings.system.id);
                    return Ok(());
                }
                Ending::Rebuild(fault) if self.setup.settings.plex.is_on() => {
                    tracing::warn!("{fault}; joining the plex again");
                    if !rebuilds.spend(Instant::now()) {
                        tokio::time::sleep(REBUILD_PERIOD / REBUILDS as u32).await;
                    }
                }
                Ending::Rebuild(fault) if rebuilds.spend(Instant::now()) => {
                    tracing::warn!("{fault}; building the system again from its log");
                }
                Ending::Rebuild(fault) | Ending::Fatal(fault) => {
                    return Err(SystemError::Failed(fault));
                }
            }
        }
    }

    /// One life of the core, and of the tree above it.
    async fn live_once(&self) -> Result<Ending, SystemError> {
        if let Some(standby) = self.presence.standby()
            && let Some(ending) = self.live_with(standby).await?
        {
            return Ok(ending);
        }
        let Some((core, is_cold)) = self.prepare_core().await? else { return Ok(Ending::Stopped) };
        let ending = self.live_on(&core, is_cold).await;
        self.unless_place_is_lost(&core, ending).await
    }

    async fn live_on(&self, core: &Core, is_cold: bool) -> Result<Ending, SystemError> {
        let Setup { env, settings, programs, .. } = &self.setup;
        let restart = core.begin_run().await.map_err(|error| SystemError::Failed(error.into()))?;
        let mut tree = Tree::new(env);
        let hub = self.hub_for(core.store(), &tree);
        let loaded = hub.load_definitions(Occasion::Start).await;
        loaded.map_err(|error| SystemError::Failed(error.into()))?;
        tree::declare(&mut tree, core, &hub, programs, &self.listeners);
        hub.start_network().await.map_err(|error| SystemError::Failed(error.into()))?;
        if restart == Restart::Emergency {
            hub.begin_probation(&self.setup.data).await.map_err(SystemError::Failed)?;
        }
        hub.seat_fast_path();
        hub.enrol().await.map_err(|error| SystemError::Failed(error.into()))?;
        // The terminals start last, so no input is taken before all that it needs is there.
        self.presence.update(|status| status.role = Role::Active);

        let mut tree = pin!(tree.run());
        let life = async {
            hub.supervisor.started().await;
            // This fails only if the core has stopped, and then the tree ends.
            let _ = hub.store_definitions().await;
            self.announce(&hub, if is_cold { Restart::Cold } else { restart });
            self.presence.shutdown_requested().await;
            hub.quiesce(settings.system.shutdown_timeout).await;
            hub.supervisor.stop_after_core().await;
            if let Err(error) = core.end_run().await {
                tracing::warn!(
                    "the shutdown is not recorded, so the next start will redo the log: {error}"
                );
            }
            hub.close_log().await;
            hub.supervisor.stop();
        };
        tokio::select! {
            biased;
            ending = &mut tree => Ok(ending),
            () = life => Ok(tree.await),
            () = self.lose_place(&hub) => {
                hub.supervisor.stop();
                Ok(tree.await)
            }
        }
    }

    fn hub_for(&self, store: &Store, tree: &Tree) -> Arc<Hub> {
        Hub::new(
            store.clone(),
            self.setup.settings.clone(),
            self.setup.definitions.clone(),
            self.setup.programs.installed(&self.setup.data),
            self.presence.clone(),
            tree.supervisor(),
        )
    }

    fn announce(&self, hub: &Arc<Hub>, restart: Restart) {
        let kind = match restart {
            Restart::Cold => "cold start",
            Restart::Warm => "warm start",
            Restart::Emergency => "emergency restart",
        };
        let Status { id, endpoints, .. } = self.presence.status();
        let listening = endpoints.http.zip(endpoints.connect);
        let listening =
            listening.map(|(http, connect)| format!(": HTTP on {http}, IMS Connect on {connect}"));
        let screens = endpoints.tn3270.map(|address| format!(", TN3270 on {address}"));
        let listening: String = listening.into_iter().chain(screens).collect();
        let secure =
            (!endpoints.tls.is_empty()).then(|| format!("; TLS on {}", endpoints.tls.join(", ")));
        tracing::info!("DFS994I {id} {kind} completed{listening}{}", secure.unwrap_or_default());
        warn_of_absent_programs(hub);
        self.hub.send_replace(Some(hub.clone()));
    }
}

fn warn_of_absent_programs(hub: &Hub) {
    const MOST_NAMED: usize = 10;
    let absent = hub.programs.iter().filter(|(_, it)| !*it.installed && !it.definition.batch);
    let absent = Vec::from_iter(absent.map(|(&name, _)| name));
    if absent.is_empty() || hub.queues.is_empty() {
        return;
    }
    let (definitions, remote) = (hub.registry.in_force(), hub.queues.made());
    let remote = Vec::from_iter(remote.filter(|it| it.is_remote()).map(|it| it.definition.code));
    let waits = |code: &&Transaction| {
        absent.binary_search(&code.program).is_ok() && remote.binary_search(&code.code).is_err()
    };
    let mut waiting = definitions.transactions.values().filter(waits).map(|it| it.code.as_str());
    let named = Vec::from_iter(waiting.by_ref().take(MOST_NAMED));
    if !named.is_empty() {
        let (count, some) = (named.len() + waiting.count(), named.join(", "));
        tracing::warn!(
            "this binary lacks the programs of {count} transactions, whose messages will wait: {some}"
        );
    }
}
