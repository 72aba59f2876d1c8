//! The message processing region: a thread that runs whichever program the scheduler gives it.
//!
//! It hosts no system actor, so a program that blocks, or a read that waits for the disk, stalls
//! nothing but its own region.

use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use downey_actors::abend::Failure;
use downey_actors::queue::Queue;
use downey_actors::scheduler::{Occupant, Seat};
use downey_actors::work::Work;
use downey_actors::{Hub, groups};
use downey_config::Name;
use downey_runtime::panics;
use downey_runtime::supervision::{Child, Fault, Place};

use crate::ims::{Cause, code};
use crate::{Abend, Ims, ImsProgram, Programs};

/// A region keeps this many programs loaded, and past that starts afresh.
const MAX_LOADED_PROGRAMS: usize = 64;
const NAME_PREFIX: &str = "region-";

/// The actor that gives each seat a region, as seats come and go.
pub(crate) fn roster(hub: &Arc<Hub>, programs: &Arc<Programs>) -> Child {
    let (hub, programs) = (hub.clone(), programs.clone());
    Child::task("roster", Place::Shared, move || keep_roster(hub.clone(), programs.clone()))
}

async fn keep_roster(hub: Arc<Hub>, programs: Arc<Programs>) -> Result<(), Fault> {
    hub.load_regions().await?;
    let mut seats = hub.seats.watch();
    // An earlier roster may have started regions, and missed their end.
    let actors = hub.supervisor.actors().into_iter().filter(|actor| actor.group == groups::REGIONS);
    let mut staffed: BTreeSet<u16> =
        actors.filter_map(|actor| actor.name.strip_prefix(NAME_PREFIX)?.parse().ok()).collect();
    let name = |id: u16| format!("{NAME_PREFIX}{id:03}");
    loop {
        let now: BTreeSet<u16> = seats.borrow_and_update().keys().copied().collect();
        for &id in staffed.difference(&now) {
            hub.supervisor.remove(groups::REGIONS, &name(id));
        }
        // Adding one that is there does nothing, and a removal may still be on its way.
        for &id in &now {
            let (shared, programs) = (hub.clone(), programs.clone());
            let region = move || staff(shared.clone(), programs.clone(), id);
            hub.supervisor
                .add(groups::REGIONS, Child::task(name(id), Place::ReplaceableThread, region));
        }
        staffed = now;
        seats.changed().await?;
    }
}

/// Serves in seat `id` whenever there is one, until the roster removes this actor.
async fn staff(hub: Arc<Hub>, programs: Arc<Programs>, id: u16) -> Result<(), Fault> {
    let mut seats = hub.seats.watch();
    loop {
        let seat = seats.wait_for(|seats| seats.contains_key(&id)).await?[&id].clone();
        Region::new(hub.clone(), programs.clone(), seat).run().await?;
        // An actor that was left behind ends here, and so does not take the seat back.
        tokio::task::yield_now().await;
    }
}

struct Region {
    hub: Arc<Hub>,
    programs: Arc<Programs>,
    occupant: Rc<Occupant>,
    loaded: BTreeMap<Name, Box<Loaded>>,
}

struct Loaded {
    ims: Ims,
    /// None until it first runs, and again after it has failed.
    program: Option<Box<dyn ImsProgram>>,
}

impl Region {
    fn new(hub: Arc<Hub>, programs: Arc<Programs>, seat: Arc<Seat>) -> Self {
        let occupant = Rc::new(Occupant::new(hub.clone(), seat));
        Self { hub, programs, occupant, loaded: BTreeMap::new() }
    }

    async fn run(mut self) -> Result<(), Fault> {
        while let Some(queue) = self.occupant.next_assignment().await {
            match self.load(&queue) {
                Ok(mut loaded) => {
                    self.schedule(&mut loaded, &queue).await?;
                    if !queue.program.definition.dynamic {
                        self.loaded.insert(queue.definition.program, loaded);
                    }
                }
                Err(abend) => self.handle(&queue, abend, None).await?,
            }
            self.occupant.end_assignment();
        }
        Ok(())
    }

    fn load(&mut self, queue: &Queue) -> Result<Box<Loaded>, Abend> {
        if let Some(loaded) = self.loaded.remove(&queue.definition.program) {
            return Ok(loaded);
        }
        if self.loaded.len() >= MAX_LOADED_PROGRAMS {
            self.loaded.clear();
        }
        let psb =
            queue.program.psb.as_ref().ok_or(Abend::with_code(code::BAD_PSB, "it has no PSB"))?;
        Ok(Box::new(Loaded { ims: Ims::online(&self.hub, psb)?, program: None }))
    }

    /// Runs the program, and runs it again for as long as it has messages that were backed out.
    async fn schedule(&self, loaded: &mut Loaded, queue: &Arc<Queue>) -> Result<(), Fault> {
        let Loaded { ims, program } = loaded;
        ims.attach(&self.occupant, queue);
        loop {
            let run = async {
                if program.is_none() {
                    *program = self.programs.make(queue.definition.program);
                }
                program.as_mut().expect("only installed programs are scheduled").run(ims).await
            };
            let returned = panics::catch(run).await.unwrap_or_else(|panic| {
                *program = None;
                let failure = Failure {
                    code: code::PANIC,
                    reason: panic.message,
                    backtrace: panic.backtrace,
                };
                Err(Abend::of(Cause::Failure(failure)))
            });
            if let Err(abend) = ims.conclude(returned).await {
                if let Cause::Failure(_) = *abend.0 {
                    *program = None;
                }
                let work = ims.recover(&abend);
                self.handle(queue, abend, work).await?;
            }
            if !ims.has_reruns() || self.occupant.must_leave(queue) {
                ims.detach();
                return Ok(());
            }
        }
    }

    async fn handle(
        &self,
        queue: &Arc<Queue>,
        abend: Abend,
        work: Option<Work>,
    ) -> Result<(), Fault> {
        let (hub, region) = (&self.hub, self.occupant.id());
        match (*abend.0, work) {
            (Cause::Deadlock, _) => drop(queue.counters.reruns.fetch_add(1, Ordering::Relaxed)),
            (Cause::Failure(failure), work) => hub.abend(queue, region, work, failure).await?,
            (Cause::Unavailable(database), work) => {
                hub.suspend(queue, work, database).await?;
                // It may have been started again since this program was scheduled.
                hub.databases[&database].release_if_available();
            }
            (Cause::Halted(error), _) => return Err(error.into()),
        }
        Ok(())
    }
}
