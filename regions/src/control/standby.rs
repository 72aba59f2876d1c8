//! The life of a system that is one of a pair, or a tracker.
//!
//! Such a system starts with its core, its listeners and its console. The core redoes the active's
//! log as it comes, so the data and the queues are always current. The actors above it keep nothing
//! that is not in the store, so a takeover only has to start them: its cost does not grow with the
//! data or with the load.

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use downey_actors::definitions::{self, DefinitionError, Occasion};
use downey_actors::{Hub, groups};
use downey_config::Definitions;
use downey_dli::{BindError, catalog};
use downey_runtime::env::Listener;
use downey_runtime::supervision::{Ending, Fault, Tree};
use downey_runtime::{Core, Restart, Store};
use downey_wire::http::{Endpoints, Role};
use downey_xrf::{Order, Profile, Standby, witness};
use tokio::time::{Instant, sleep, timeout};

use super::{ControlRegion, Setup, SystemError, tree};

/// Lets the terminals write the answers that the end of a life has given them.
const LAST_WORDS: Duration = Duration::from_millis(10);
/// How often a follower compares its DBDs with the data, which the active may change at any time.
const CHECK_INTERVAL: Duration = Duration::from_millis(250);
/// A check that has to search a database is followed by a pause this many times as long.
const CHECK_PAUSE_FACTOR: u32 = 50;
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

/// The standby that the settings ask for.
pub(super) fn open(
    setup: &Setup,
    peer: Box<dyn Listener>,
    endpoints: &Endpoints,
) -> Result<Standby, SystemError> {
    let Setup { env, settings, .. } = setup;
    let refused = |cause: String| SystemError::Failed(Fault::fatal(cause));
    if !settings.recovery.auto_restart {
        tracing::warn!("recovery.auto_restart has no effect: a takeover cannot wait for a command");
    }
    let url = Some(&settings.xrf.witness).filter(|url| !url.is_empty());
    let witness = url.map(|url| witness::open(env, url)).transpose().map_err(refused)?;
    if witness.is_some() && settings.xrf.host.is_empty() && peer.address().ip().is_unspecified() {
        return Err(refused(format!(
            "XRF015 listen.peer is {}, which tells the partner nothing. Set xrf.host to the name \
             or address of this machine.",
            peer.address()
        )));
    }
    let named =
        [("peer", &endpoints.peer), ("http", &endpoints.http), ("connect", &endpoints.connect)];
    let addresses = named.into_iter().filter_map(|(kind, address)| {
        let (host, port) = address.as_ref()?.rsplit_once(':')?;
        let host = if settings.xrf.host.is_empty() { host } else { &settings.xrf.host };
        Some((kind.into(), format!("{host}:{port}")))
    });
    let programs =
        setup.programs.installed(&setup.data).programs.iter().map(ToString::to_string).collect();
    let profile = Profile { addresses: addresses.collect(), programs };
    Ok(Standby::new(env, settings, witness, peer, profile))
}

impl ControlRegion {
    /// Lives lives until one ends in more than a change of role or of data. Gives none once the
    /// system is to run alone.
    pub(super) async fn live_with(&self, standby: &Standby) -> Result<Option<Ending>, SystemError> {
        let mut last_store = None;
        while standby.governs(&self.folder) {
            let (folder, settings) = (self.folder.clone(), self.setup.settings.clone());
            let recovery = self.setup.env.off_thread(move || {
                // It may be large, and freeing it would stall the terminals.
                drop::<Option<Store>>(last_store);
                Core::recover_replica(&folder, &settings)
            });
            let recovery = async {
                let (core, replica) = recovery.await?;
                let (store, read) = (core.store(), &self.setup.definitions);
                standby.set_objection(
                    match definitions::in_force(store, read, Occasion::Takeover).await {
                        Ok(definitions) => Self::misfit(store, &definitions).await,
                        Err(error) => Some(error.to_string()),
                    },
                );
                Ok::<_, SystemError>((core, replica))
            };
            let (core, replica) = self.while_refusing_input(recovery).await?;
            let is_new = core.store().statistics().log_end == 0;
            let mut tree = Tree::new(&self.setup.env);
            let hub = self.hub_for(core.store(), &tree);
            let core_actors = core.children().into_iter().chain([standby.begin_life(replica)]);
            tree.core(groups::CORE, core_actors.collect());
            for (group, _) in tree::workers(&hub, &self.setup.programs) {
                tree.group(group, Vec::new());
            }
            tree::declare_terminals(&mut tree, &hub, &self.listeners);

            let mut tree = pin!(tree.run());
            let ending = tokio::select! {
                biased;
                ending = &mut tree => return Ok(Some(ending)),
                ending = self.play_roles(standby, &core, &hub, is_new) => ending,
            };
            self.hub.send_replace(None);
            self.presence.update(|status| status.role = Role::Starting);
            sleep(LAST_WORDS).await;
            hub.supervisor.stop();
            match (tree.await, ending) {
                (Ending::Fatal(fault), _) => return Ok(Some(Ending::Fatal(fault))),
                (_, downey_xrf::Ending::Fatal(cause)) => {
                    return Ok(Some(Ending::Fatal(Fault::fatal(cause))));
                }
                (_, downey_xrf::Ending::Rebuild) if self.presence.shutdown().is_none() => {}
                _ => return Ok(Some(Ending::Stopped)),
            }
            last_store = Some(core.store().clone());
        }
        standby.retire();
        Ok(None)
    }

    /// Keeps the listeners answering during `work`, so that clients move on at once.
    pub(super) async fn while_refusing_input<T>(&self, work: impl Future<Output = T>) -> T {
        let mut tree = Tree::new(&self.setup.env);
        let hub = self.hub_for(&Store::in_memory(), &tree);
        hub.lack_real_store(&self.setup.env);
        tree::declare_terminals(&mut tree, &hub, &self.listeners);
        let work = async {
            let value = work.await;
            hub.supervisor.stop();
            value
        };
        tokio::join!(biased; tree.run(), work).1
    }

    /// Why the databases would not open at a takeover. It tries to open each, and commits nothing.
    async fn misfit(store: &Store, definitions: &Definitions) -> Option<String> {
        for dbd in definitions.dbds.values() {
            match catalog::bind_piece(&mut store.begin_without_blocking(), dbd).await {
                // Redo takes no locks, so a key that is moving may be seen twice.
                Ok(_) | Err(BindError::Unit(_) | BindError::DuplicateKey { .. }) => {}
                Err(error) => return Some(error.to_string()),
            }
        }
        None
    }

    /// Keeps the standby told of whether this follower could take over.
    async fn watch_fitness(&self, standby: &Standby, hub: &Hub) -> Infallible {
        let (store, mut checked, mut pause) = (&hub.store, None, CHECK_INTERVAL);
        loop {
            sleep(pause).await;
            let (end, began) = (store.statistics().log_end, Instant::now());
            if checked.replace(end) != Some(end) {
                standby.set_objection(match hub.follow_definitions().await {
                    Err(DefinitionError::Refused(objection)) => Some(objection),
                    _ => Self::misfit(store, &hub.definitions).await,
                });
            }
            pause = (began.elapsed() * CHECK_PAUSE_FACTOR).clamp(CHECK_INTERVAL, LONGEST_PAUSE);
        }
    }

    /// Takes each role that the standby gives, until the life must end.
    async fn play_roles(
        &self,
        standby: &Standby,
        core: &Core,
        hub: &Arc<Hub>,
        is_new: bool,
    ) -> downey_xrf::Ending {
        hub.supervisor.started().await;
        self.presence.set_input_closed(false);
        let mut role = downey_xrf::Role::Starting;
        loop {
            let follows = matches!(role, downey_xrf::Role::Alternate | downey_xrf::Role::Tracker);
            role = tokio::select! {
                biased;
                change = standby.change_from(role) => match change {
                    Ok(role) => role,
                    Err(ending) => return ending,
                },
                () = self.presence.shutdown_requested() => {
                    if role == downey_xrf::Role::Active {
                        self.step_down(standby, hub).await;
                    }
                    return downey_xrf::Ending::Shutdown;
                }
                never = self.watch_fitness(standby, hub), if follows => match never {},
            };
            let shown = match role {
                downey_xrf::Role::Active => match self.start_work(core, hub, is_new).await {
                    Ok(()) => continue,
                    // The standby is about to say why.
                    Err(_) if standby.view().role != role => continue,
                    Err(fault) => return downey_xrf::Ending::Fatal(fault.to_string()),
                },
                downey_xrf::Role::Alternate => Role::Alternate,
                downey_xrf::Role::Tracker => Role::Tracker,
                downey_xrf::Role::Starting => Role::Starting,
            };
            self.presence.update(|status| status.role = shown);
        }
    }

    async fn start_work(&self, core: &Core, hub: &Arc<Hub>, is_new: bool) -> Result<(), Fault> {
        super::restart::finish_cold_start(core.store()).await?;
        let restart = core.begin_run().await?;
        let followed = matches!(self.presence.role(), Role::Alternate | Role::Tracker);
        hub.load_definitions(if followed { Occasion::Takeover } else { Occasion::Start }).await?;
        hub.refresh_security().await?;
        hub.start_network().await?;
        if restart == Restart::Emergency {
            hub.begin_probation(&self.setup.data).await?;
        }
        for (group, children) in tree::workers(hub, &self.setup.programs) {
            hub.supervisor.fill(group, children).await;
        }
        hub.store_definitions().await?;
        hub.seat_fast_path();
        self.presence.update(|status| status.role = Role::Active);
        // A pair's log is never empty by now: it begins with its first epoch.
        self.announce(hub, if is_new { Restart::Cold } else { restart });
        Ok(())
    }

    /// A signal to a protected active hands its work over. A shutdown command ends both systems.
    async fn step_down(&self, standby: &Standby, hub: &Hub) {
        let patience = self.setup.settings.system.shutdown_timeout;
        let signalled = self.signalled.load(Ordering::Acquire);
        if signalled && standby.view().protected {
            let (Ok(outcome) | Err(outcome)) = hub.hand_over(standby, Order::HandOver).await;
            return tracing::info!("{outcome}");
        }
        hub.quiesce(patience).await;
        let _ = hub.store.note_orderly_end();
        // With the alternate and the witness both gone, nothing more becomes safe.
        if !matches!(timeout(patience, hub.store.checkpoint()).await, Ok(Ok(_))) {
            tracing::warn!("no last checkpoint was taken, so the next start will redo the log");
        }
        if !signalled {
            let _ = standby.order(Order::StopBoth).await;
        }
    }
}
