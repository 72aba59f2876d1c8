//! What the actors of one tree share: the store, the definitions, and each other's addresses.

use std::collections::BTreeMap;
use std::sync::Arc;

use downey_config::{Definitions, Name, Psb, Settings};
use downey_runtime::supervision::{Handle, Supervisor};
use downey_runtime::{Env, Store, Token, Unit, UnitError};

use crate::confirm::Confirmers;
use crate::console::{Console, Csl};
use crate::coordinators::Coordinators;
use crate::current::{Current, Table};
use crate::database::Database;
use crate::dbrc::Dbrc;
use crate::definitions::{Hooks, Registry};
use crate::desk::Desks;
use crate::effects::{Destinations, Effects};
use crate::exchange::Waiters;
use crate::hosts::Hosts;
use crate::input::Admission;
use crate::json_forms::JsonForm;
use crate::lterm::Lterms;
use crate::monitor::{Monitor, WebFiles};
use crate::probation::Probation;
use crate::queue::{FastPath, Queues};
use crate::scheduler::{Scheduler, Seats};
use crate::security::Security;
use crate::subsystem::{Driver, Subsystems};
use crate::switches::{Resource, Switches};
use crate::timers::Timers;
use crate::{Exits, Presence};

/// Says what is wrong with a JSON message, before it is queued.
pub type JsonCheck = Arc<dyn Fn(&str) -> Result<(), String> + Send + Sync>;

/// What the actors need to know of the application's code.
#[derive(Clone, Default)]
pub struct Installed {
    /// The programs that this binary can run.
    pub programs: Vec<Name>,
    /// The binaries from which some of them come, if any do.
    pub hosts: Option<Arc<dyn Hosts>>,
    /// Where its calls and callouts go.
    pub destinations: Destinations,
    /// The folder for its print files.
    pub spool: std::path::PathBuf,
    /// The web console.
    pub web_files: WebFiles,
    /// The checks of the transaction codes that take JSON.
    pub json_checks: BTreeMap<Name, JsonCheck>,
    /// The codes whose JSON is turned into fixed layouts.
    pub json_forms: BTreeMap<Name, Arc<dyn JsonForm>>,
    /// What it has to say when definitions change.
    pub hooks: Hooks,
    /// How it reaches PostgreSQL, if it can.
    pub postgres: Option<Arc<dyn Driver>>,
    /// Its exits.
    pub exits: Exits,
}

/// A program, as the scheduler and operators see it.
pub struct Program {
    /// Its `APPLCTN`.
    pub definition: Current<downey_config::Program>,
    /// Its PSB.
    pub psb: Current<Option<Arc<Psb>>>,
    /// Whether this binary has its code. If not, its messages wait.
    pub installed: Current<bool>,
    /// What operators and abends have stopped.
    pub switches: Switches,
}

impl Program {
    /// Whether it has both its code and its PSB.
    pub fn is_whole(&self) -> bool {
        *self.installed && self.psb.is_some()
    }

    /// Whether its PSB names `database`.
    pub fn uses(&self, database: Name) -> bool {
        self.psb.iter().flat_map(|psb| &psb.databases).any(|pcb| pcb.dbd == database)
    }
}

/// The shared part of one life of the tree. It is built again when the core is.
#[non_exhaustive]
#[allow(missing_docs, reason = "each is described by its type")]
pub struct Hub {
    pub store: Store,
    pub settings: Arc<Settings>,
    /// What the source in force defines. Commands change the tables below, and not this.
    pub definitions: Current<Arc<Definitions>>,
    pub registry: Registry,
    pub presence: Arc<Presence>,
    pub supervisor: Supervisor,
    pub databases: Table<Name, Arc<Database>>,
    pub programs: Table<Name, Arc<Program>>,
    pub classes: Table<u16, Arc<Switches>>,
    pub queues: Queues,
    pub lterms: Lterms,
    pub monitor: Monitor,
    pub seats: Seats,
    pub scheduler: Handle<Scheduler>,
    pub console: Handle<Console>,
    pub timers: Timers,
    pub dbrc: Dbrc,
    pub effects: Effects,
    pub odbm: crate::odbm::Odbm,
    pub probation: Probation,
    pub msc: crate::msc::Msc,
    pub coordinators: Coordinators,
    pub subsystems: Subsystems,
    pub security: Security,
    pub(crate) fast_path: FastPath,
    pub(crate) installed_programs: Current<Vec<Name>>,
    pub(crate) hosts: Option<Arc<dyn Hosts>>,
    pub(crate) admission: Admission,
    pub(crate) waiters: Waiters,
    pub(crate) csl: Csl,
    pub(crate) confirmers: Confirmers,
    pub(crate) desks: Desks,
    pub(crate) sharing: crate::plex::Sharing,
    pub(crate) exits: Exits,
    pub(crate) json_checks: Table<Name, JsonCheck>,
    pub(crate) json_forms: BTreeMap<Name, Arc<dyn JsonForm>>,
}

impl Hub {
    /// Lays out the tables. It reads nothing: each actor loads its own state as it starts.
    pub fn new(
        store: Store,
        settings: Arc<Settings>,
        definitions: Arc<Definitions>,
        installed: Installed,
        presence: Arc<Presence>,
        supervisor: Supervisor,
    ) -> Arc<Self> {
        let scheduler = Handle::default();
        let programs: BTreeMap<Name, Arc<Program>> = (definitions.programs.iter())
            .map(|(&name, definition)| {
                let program = Program {
                    definition: Current::new(definition.clone()),
                    psb: Current::new(definitions.psbs.get(&name).cloned()),
                    installed: Current::new(installed.programs.contains(&name)),
                    switches: Switches::new(Resource::Program(name)),
                };
                (name, Arc::new(program))
            })
            .collect();
        let (queues, classes) = Queues::new(&store, &definitions, &programs, &scheduler);
        let databases = definitions.dbds.iter().map(|(&name, dbd)| {
            let updatable =
                definitions.databases.get(&name).is_none_or(|database| database.updatable);
            (name, Arc::new(Database::new(dbd.clone(), updatable)))
        });
        let (programs, fast_path) = (programs.into(), FastPath::default());
        fast_path.follow(&store, &programs, &queues, &definitions);
        Arc::new(Self {
            databases: databases.collect::<BTreeMap<_, _>>().into(),
            fast_path,
            installed_programs: Current::new(installed.programs),
            hosts: installed.hosts,
            programs,
            classes,
            queues,
            lterms: Lterms::new(&store, &definitions),
            seats: Seats::default(),
            monitor: Monitor::new(&settings, installed.web_files),
            scheduler,
            console: Handle::default(),
            csl: Csl::new(installed.spool.parent()),
            security: Security::new(installed.spool.parent().map(Into::into).unwrap_or_default()),
            timers: Timers::default(),
            dbrc: Dbrc::default(),
            effects: Effects::new(&store, &settings, installed.destinations, installed.spool),
            odbm: crate::odbm::Odbm::default(),
            probation: Probation::default(),
            msc: crate::msc::Msc::new(&settings),
            coordinators: Coordinators::default(),
            subsystems: Subsystems::new(&store, &settings, installed.postgres),
            admission: Admission::new(settings.limits.input_memory.as_u64()),
            waiters: Waiters::new(store.env().random()),
            confirmers: Confirmers::new(),
            sharing: Default::default(),
            desks: Desks::new(&definitions),
            registry: Registry::new(&definitions, installed.hooks),
            exits: installed.exits,
            json_checks: installed.json_checks.into(),
            json_forms: installed.json_forms,
            store,
            settings,
            definitions: Current::new(definitions),
            presence,
            supervisor,
        })
    }

    /// The clock, network and disk.
    pub fn env(&self) -> &Env {
        self.store.env()
    }

    /// Runs `work` in a unit of its own and commits it; after a deadlock, runs it again. It does
    /// not block the thread, and does not wait for the gate.
    pub async fn transact<T>(
        &self,
        mut work: impl AsyncFnMut(&mut Unit) -> Result<T, UnitError>,
    ) -> Result<(T, Token), UnitError> {
        loop {
            let mut unit = self.store.begin_without_blocking();
            match work(&mut unit).await {
                Ok(value) => return Ok((value, unit.commit()?)),
                Err(UnitError::Deadlock) => {}
                Err(error) => return Err(error),
            }
        }
    }
}
