//! Makes the hub's tables, and the tree's children, follow a change of definitions.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use downey_config::resources::Kind;
use downey_config::settings::Environment;
use downey_config::{Definitions, Name};
use downey_dli::Layout;
use downey_runtime::UnitError;

use super::DefinitionError;
use crate::current::Current;
use crate::database::{Database, DatabaseActor};
use crate::queue::{Queue, QueueActor};
use crate::switches::{Resource, Switches};
use crate::{Hub, Program, groups};

/// The most memory that the tables' earlier versions may hold, by the estimates below.
const MAX_RETAINED_BYTES: usize = 512 << 20;
const BYTES_FOR_A_CHANGE: usize = 4 << 10;
const BYTES_FOR_A_RESOURCE: usize = 1 << 10;
const BYTES_IN_A_LIBRARY: usize = 200;

/// The actors that must come and go, on a system that runs any.
#[derive(Default)]
#[must_use]
pub(super) struct Staffing {
    databases: Vec<(Name, Option<Arc<Database>>)>,
    queues: Vec<(Name, Option<Arc<Queue>>)>,
    /// The codes that were there, and have changed.
    changed: BTreeSet<Name>,
    programs_changed: bool,
}

impl Hub {
    /// Refuses a change for which there is no memory to spare.
    pub(super) fn require_room_for_change(&self) -> Result<(), DefinitionError> {
        if self.registry.state.lock().retained_bytes < MAX_RETAINED_BYTES {
            return Ok(());
        }
        Err(DefinitionError::Refused(format!(
            "earlier versions of the definitions hold {} MiB. Restart the system, which frees them.",
            MAX_RETAINED_BYTES >> 20
        )))
    }

    /// Puts `new`, which rests on the library `base`, into the tables. Each database whose DBD has
    /// changed needs its layout in `layouts`, unless its actor has yet to start.
    pub(super) fn install(
        &self,
        base: &Arc<Definitions>,
        new: Definitions,
        layouts: &BTreeMap<Name, Arc<Layout>>,
    ) -> Staffing {
        let old = self.registry.in_force();
        let (ids, (dbds, psbs)) = (old.differences(&new), old.differing_members(&new));
        let mut retained = BYTES_FOR_A_CHANGE + new.transactions.len() / 2;
        retained += ids.len() * BYTES_FOR_A_RESOURCE;
        if !Arc::ptr_eq(&self.definitions, base) {
            let files = self.registry.start.provenance.files().iter();
            retained += base.transactions.len() * BYTES_IN_A_LIBRARY;
            retained += files.map(|file| file.bytes.len()).sum::<usize>();
            self.definitions.publish(base.clone());
        }
        let named = |kind: Kind| -> BTreeSet<Name> {
            ids.iter().filter(|id| **id == kind.id(id.name)).map(|id| id.name).collect()
        };
        let (databases, programs) = (&named(Kind::Db) | &dbds, &named(Kind::Pgm) | &psbs);
        let mut staffing = Staffing::default();
        self.install_databases(&new, &databases, layouts, &mut staffing);
        self.install_programs(&new);
        if self.settings.system.environment != Environment::Dbctl {
            self.install_queues(&new, &named(Kind::Tran), &mut staffing);
        }
        self.fast_path.follow(&self.store, &self.programs, &self.queues, &new);
        staffing.programs_changed = !programs.is_empty() || !named(Kind::Rtc).is_empty();
        if !(databases.is_empty() && programs.is_empty()) {
            self.registry.staleness.send_replace(());
        }
        let mut state = self.registry.state.lock();
        state.in_force = Arc::new(new);
        state.retained_bytes += retained;
        staffing
    }

    fn install_databases(
        &self,
        new: &Definitions,
        names: &BTreeSet<Name>,
        layouts: &BTreeMap<Name, Arc<Layout>>,
        staffing: &mut Staffing,
    ) {
        for &name in names {
            let database = match (
                self.databases.get(&name),
                new.dbds.get(&name).zip(new.databases.get(&name)),
            ) {
                (None, None) => continue,
                (Some(_), None) => {
                    staffing.databases.push((name, None));
                    continue;
                }
                (Some(database), Some((dbd, wanted))) => {
                    database.dbd.publish(dbd.clone());
                    database.updatable.publish(wanted.updatable);
                    database.reconsider();
                    database.clone()
                }
                (None, Some((dbd, wanted))) => {
                    let database = Arc::new(Database::new(dbd.clone(), wanted.updatable));
                    staffing.databases.push((name, Some(database.clone())));
                    database
                }
            };
            if let Some(layout) = layouts.get(&name) {
                database.layout.store(Some(layout.clone()));
            }
        }
        self.databases.edit(staffing.databases.iter().cloned());
    }

    fn install_programs(&self, new: &Definitions) {
        let gone = self.programs.keys().filter(|name| !new.programs.contains_key(name));
        let mut edits: Vec<_> = gone.map(|&name| (name, None)).collect();
        for (&name, definition) in &new.programs {
            let psb = new.psbs.get(&name).cloned();
            let Some(program) = self.programs.get(&name) else {
                let program = Program {
                    definition: Current::new(definition.clone()),
                    psb: Current::new(psb),
                    installed: Current::new(self.installed_programs.contains(&name)),
                    switches: Switches::new(Resource::Program(name)),
                };
                edits.push((name, Some(Arc::new(program))));
                continue;
            };
            if *program.definition != *definition {
                program.definition.publish(definition.clone());
            }
            if *program.psb != psb {
                program.psb.publish(psb);
            }
        }
        self.programs.edit(edits);
    }

    fn install_queues(&self, new: &Definitions, codes: &BTreeSet<Name>, staffing: &mut Staffing) {
        let mut checks = Vec::new();
        for &code in codes {
            let Some(wanted) = new.transactions.get(&code) else {
                staffing.queues.push((code, None));
                continue;
            };
            if !self.classes.contains_key(&wanted.class) {
                let switches = Arc::new(Switches::new(Resource::Class(wanted.class)));
                self.classes.edit([(wanted.class, Some(switches))]);
            }
            let (class, program) = (&self.classes[&wanted.class], &self.programs[&wanted.program]);
            if wanted.spa_bytes.is_some() || wanted.response_mode {
                self.desks.in_use.store(true, Ordering::Relaxed);
            }
            let existing = self.queues.get(&code);
            if existing.is_none_or(|queue| queue.definition.program != wanted.program) {
                let check = self.registry.hooks.json_checks.get(&wanted.program).cloned();
                if check.is_some() || self.json_checks.contains_key(&code) {
                    checks.push((code, check));
                }
            }
            if let Some(queue) = existing {
                queue.program.publish(program.clone());
                queue.class.publish(class.clone());
                queue.definition.publish(wanted.clone());
                staffing.changed.insert(code);
            } else {
                let (wanted, program, class) = (wanted.clone(), program.clone(), class.clone());
                let queue = Queue::new(&self.store, wanted, program, class, &self.scheduler);
                staffing.queues.push((code, Some(Arc::new(queue))));
            }
        }
        self.json_checks.edit(checks);
        self.queues.edit(staffing.queues.iter().cloned());
    }

    /// Starts and stops the actors and regions that a change calls for.
    pub(super) async fn staff(self: &Arc<Self>, staffing: Staffing) -> Result<(), UnitError> {
        self.follow_network().await?;
        self.load_switches().await?;
        for (name, database) in &staffing.databases {
            match database {
                Some(it) => self.supervisor.add(groups::DATABASES, DatabaseActor::child(self, it)),
                None => self.supervisor.remove(groups::DATABASES, name.as_str()),
            }
        }
        for (code, queue) in &staffing.queues {
            match queue {
                Some(queue) => self.supervisor.add(groups::QUEUES, QueueActor::child(self, queue)),
                None => self.supervisor.remove(groups::QUEUES, code.as_str()),
            }
        }
        // A region that keeps its program would keep the code's earlier class and limits too.
        for seat in self.seats.all().iter().filter(|seat| seat.is_general()) {
            if seat.running().is_some_and(|queue| staffing.changed.contains(&queue.definition.code))
            {
                seat.dismiss();
            }
        }
        let is_stirred = |queue: &Queue| {
            staffing.changed.contains(&queue.definition.code)
                || staffing.programs_changed && queue.waiting() > 0
        };
        self.queues.made().filter(|it| is_stirred(it)).for_each(|it| it.reconsider());
        if staffing.programs_changed {
            self.staff_fast_path().await?;
        }
        Ok(())
    }
}
