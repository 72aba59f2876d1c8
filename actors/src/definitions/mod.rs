//! The definitions in force, and how they change while the system runs.
//!
//! They have two layers. The *library* is source: that in `defs/`, or that which an online change
//! has stored. On top lies what commands have created, updated and deleted. Both are in the store,
//! so they are durable and reach the standby, and the hub's tables are only a copy of their sum.
//!
//! Invariant: a change is one commit, and the tables follow it without a pause. Changes take turns,
//! and each runs in a task of its own, so that the end of whoever asked cannot leave one half done.

mod commands;
pub(crate) mod differences;
pub(crate) mod exports;
pub(crate) mod in_use;
mod install;
pub(crate) mod library;
pub(crate) mod modify;
mod shared;
mod stored;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

pub(crate) use commands::{Denial, Reason};
use downey_config::resources::Id;
use downey_config::settings::Modblks;
use downey_config::{Definitions, Name};
use downey_dli::BindError;
use downey_runtime::{Store, UnitError};
use library::Library;
use modify::Prepared;
use parking_lot::Mutex;
pub(crate) use shared::{Guest, Hindrance, Step};
use tokio::sync::watch;

use crate::{Hub, JsonCheck};

/// Says why an application's programs could not run with some definitions.
pub type Vet = Arc<dyn Fn(&Definitions) -> Result<(), String> + Send + Sync>;

/// What a change of definitions needs to know of the binary.
#[derive(Clone, Default)]
pub struct Hooks {
    /// Each must agree to an online change.
    pub vets: Vec<Vet>,
    /// The checks of the programs that take JSON, for codes that are given to them later.
    pub json_checks: BTreeMap<Name, JsonCheck>,
    /// The data folder.
    pub data: PathBuf,
}

/// Why definitions were not read or changed.
#[derive(Debug, thiserror::Error)]
pub enum DefinitionError {
    /// They are not as they must be. The text may have several lines.
    #[error("{0}")]
    Refused(String),
    /// The store failed.
    #[error(transparent)]
    Unit(#[from] UnitError),
}

impl From<BindError> for DefinitionError {
    fn from(error: BindError) -> Self {
        match error {
            BindError::Unit(error) => Self::Unit(error),
            other => Self::Refused(other.to_string()),
        }
    }
}

/// The occasions on which a system chooses between `defs/` and the stored library.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Occasion {
    /// It has just read `defs/`, where source that is new takes effect.
    Start,
    /// It goes on from another system, whose definitions it keeps.
    Takeover,
}

/// What the hub keeps of its definitions, beside its tables.
pub struct Registry {
    /// What this process read as it started.
    start: Arc<Definitions>,
    hooks: Hooks,
    state: Mutex<State>,
    turn: tokio::sync::Mutex<()>,
    staleness: watch::Sender<()>,
}

struct State {
    /// The store's count of changes, when it was last followed.
    revision: u64,
    /// The system is active, so nobody else changes the store.
    leads: bool,
    /// The tree has, or is about to get, a child for each resource.
    staffed: bool,
    library: Option<Arc<Library>>,
    /// The library has met a new `defs/`, and the store has yet to hear of that.
    is_unstored: bool,
    in_force: Arc<Definitions>,
    /// Stored changes that no longer fit the library.
    ignored: Vec<Id>,
    prepared: Option<Arc<Prepared>>,
    /// About how much memory the tables' earlier versions hold.
    retained_bytes: usize,
}

impl Registry {
    pub(crate) fn new(start: &Arc<Definitions>, hooks: Hooks) -> Self {
        let state = State {
            revision: 0,
            leads: false,
            staffed: false,
            library: None,
            is_unstored: false,
            in_force: start.clone(),
            ignored: Vec::new(),
            prepared: None,
            retained_bytes: 0,
        };
        let (turn, staleness) = Default::default();
        Self { start: start.clone(), hooks, state: Mutex::new(state), turn, staleness }
    }

    /// The library, with what commands have changed.
    pub fn in_force(&self) -> Arc<Definitions> {
        self.state.lock().in_force.clone()
    }

    /// Changes when whatever keeps a PSB or a database's layout for later must let go of it. An
    /// online change of a DBD waits for that.
    pub fn staleness(&self) -> watch::Receiver<()> {
        self.staleness.subscribe()
    }

    pub(crate) fn library(&self) -> Arc<Library> {
        let stored = self.state.lock().library.clone();
        stored.unwrap_or_else(|| Arc::new(Library::of(&self.start)))
    }

    pub(crate) fn prepared(&self) -> Option<Arc<Prepared>> {
        self.state.lock().prepared.clone()
    }
}

/// The definitions that a system with this store would run with, if it had read `start`. It changes
/// nothing.
pub async fn in_force(
    store: &Store,
    start: &Definitions,
    occasion: Occasion,
) -> Result<Definitions, DefinitionError> {
    let unit = &mut store.begin_without_blocking();
    let library = Library::read(unit).await?.map(|library| library.meeting(start, occasion));
    let assembled = library.map(|library| library.assemble(start)).transpose()?;
    let changes = stored::read_changes(unit).await?;
    Ok(stored::apply(assembled.as_ref().unwrap_or(start), &changes).0)
}

impl Hub {
    /// Brings the tables into line with the store, for a system that is about to become active.
    /// It must come before the actors of the databases and queues are declared.
    pub async fn load_definitions(
        self: &Arc<Self>,
        occasion: Occasion,
    ) -> Result<(), DefinitionError> {
        let registry = &self.registry;
        let (duty, occasion) = self.turn_to_load(occasion).await?;
        let turn = registry.turn.lock().await;
        let unit = &mut self.store.begin_without_blocking();
        let (revision, found) = (stored::revision(unit).await?, Library::read(unit).await?);
        let library = found.clone().map(|library| library.meeting(&registry.start, occasion));
        // The members of a plex must agree on their source from the first.
        let library = library.or_else(|| duty.as_ref().map(|_| Library::of(&registry.start)));
        registry.state.lock().is_unstored = library != found;
        registry.state.lock().revision = revision;
        if revision > 0 || library.is_some() {
            for (id, objection) in self.adopt(library).await?.1 {
                tracing::warn!(
                    "what commands made of {id} no longer fits the source, and is ignored: \
                     {objection}. The next change of a definition discards it."
                );
            }
        }
        registry.state.lock().leads = true;
        self.load_switches().await?;
        let (dbds, psbs) = self.definitions.differing_members(&registry.start);
        let is_start = Arc::ptr_eq(&self.definitions, &registry.start);
        if !is_start
            && dbds.len() + psbs.len() + self.definitions.differences(&registry.start).len() > 0
        {
            tracing::warn!(
                "defs/ differs from the source that online change has stored, which stays in \
                 force. /MODIFY PREPARE ALL NOQSTOP shows how, and /MODIFY COMMIT takes defs/."
            );
        }
        drop((turn, duty));
        if revision == 0 && occasion == Occasion::Start && self.has_dynamic_definitions() {
            self.import_at_cold_start().await?;
        }
        registry.state.lock().staffed = true;
        Ok(())
    }

    /// Stores what [`Hub::load_definitions`] took from `defs/`, once the databases are open. Any
    /// sooner, and a DBD that is refused would stay in force after it was corrected.
    pub async fn store_definitions(self: &Arc<Self>) -> Result<(), DefinitionError> {
        let (registry, _turn) = (&self.registry, self.take_turn().await?);
        let are_open = self.databases.values().all(|it| it.layout.load().is_some());
        if are_open && std::mem::take(&mut registry.state.lock().is_unstored) {
            let library = registry.library();
            let ((), _) = self.transact(async |unit| library.write(unit).await).await?;
        }
        Ok(())
    }

    /// Brings the tables of a system that is not active into line with what it has redone.
    pub async fn follow_definitions(&self) -> Result<(), DefinitionError> {
        let registry = &self.registry;
        let _turn = registry.turn.lock().await;
        // Redo takes no locks. If it overtakes this read, the next one sees another revision.
        let unit = &mut self.store.begin_without_blocking();
        let revision = stored::revision(unit).await?;
        let is_current = |state: &State| state.leads || state.revision == revision;
        if !is_current(&registry.state.lock()) {
            let library = Library::read(unit).await?;
            let library = library.map(|it| it.meeting(&registry.start, Occasion::Takeover));
            let _ = self.adopt(library).await?;
            registry.state.lock().revision = revision;
        }
        Ok(())
    }

    /// Installs `library` with the stored changes. Gives those that do not fit it.
    async fn adopt(
        &self,
        library: Option<Library>,
    ) -> Result<(install::Staffing, Vec<(Id, String)>), DefinitionError> {
        let registry = &self.registry;
        let known = registry.state.lock().library.clone();
        let base = match &library {
            _ if library.as_ref() == known.as_deref() => Arc::clone(&self.definitions),
            Some(library) => Arc::new(library.assemble(&registry.start)?),
            None => registry.start.clone(),
        };
        let changes = stored::read_changes(&mut self.store.begin_without_blocking()).await?;
        let (in_force, ignored) = stored::apply(&base, &changes);
        let staffing = self.install(&base, in_force, &BTreeMap::new());
        let mut state = registry.state.lock();
        state.library = library.map(Arc::new);
        state.ignored = ignored.iter().map(|(id, _)| *id).collect();
        Ok((staffing, ignored))
    }

    pub(crate) fn has_dynamic_definitions(&self) -> bool {
        self.settings.definitions.modblks == Modblks::Dyn
    }

    /// Runs `change` to its end when its turn comes, also if this future is dropped.
    async fn in_turn<T: 'static>(
        self: &Arc<Self>,
        change: impl AsyncFnOnce(&Arc<Self>) -> Result<T, DefinitionError> + 'static,
    ) -> Result<T, DefinitionError> {
        let hub = self.clone();
        let task = tokio::task::spawn_local(async move {
            let _turn = hub.take_turn().await?;
            change(&hub).await
        });
        task.await.map_err(|_| UnitError::Halted)?
    }
}
