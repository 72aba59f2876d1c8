//! The message processing region: a thread that runs whichever program the scheduler gives it.
//!
//! It hosts no system actor, so a program that blocks, or a read that waits for the disk, stalls
//! nothing but its own region.

use std::collections::BTreeMap;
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

/// The actor that gives each seat a region, as seats come and go.
pub(crate) fn roster(hub: &Arc<Hub>, programs: &Arc<Programs>) -> Child {
    let (hub, programs) = (hub.clone(), programs.clone());
    Child::task("roster", Place::Shared, move || keep_roster(hub.clone(), programs.clone()))
}

async fn keep_roster(hub: Arc<Hub>, programs: Arc<Programs>) -> Result<(), Fault> {
    hub.load_regions().await?;
    let (mut seats, mut staffed) = (hub.seats.watch(), BTreeMap::<u16, Arc<Seat>>::new());
    let name = |id: u16| format!("region-{id:03}");
    loop {
        let now = seats.borrow_and_update().clone();
        let is_in = |seats: &BTreeMap<u16, Arc<Seat>>, seat: &Arc<Seat>| {
            seats.get(&seat.id).is_some_and(|there| Arc::ptr_eq(there, seat))
        };
        for seat in staffed.values().filter(|seat| !is_in(&now, seat)) {
            hub.supervisor.remove(groups::REGIONS, &name(seat.id));
        }
        for seat in now.values().filter(|seat| !is_in(&staffed, seat)) {
            let (id, shared) = (seat.id, (hub.clone(), programs.clone(), seat.clone()));
            let region = move || Region::new(shared.clone()).run();
            hub.supervisor
                .add(groups::REGIONS, Child::task(name(id), Place::ReplaceableThread, region));
        }
        staffed = now;
        seats.changed().await?;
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
    fn new((hub, programs, seat): (Arc<Hub>, Arc<Programs>, Arc<Seat>)) -> Self {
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
        // The roster removes this actor, in step with starting any other of the same number.
        std::future::pending().await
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
            if !ims.has_reruns() || !queue.is_schedulable() {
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
