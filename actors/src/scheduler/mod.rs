//! Gives each free region a queue, by class and priority. The region then drains it unaided.
//!
//! The facts are in the queues and seats, and messages to the scheduler are only hints to look at
//! them. So a lost message, or a restart, costs nothing: a new scheduler looks at everything.

mod inspect;
mod jobs;
mod occupant;
mod plan;
mod post;
mod seat;
mod seat_set;
mod watchdog;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use actix::{Actor, ActorFutureExt, AsyncContext, Context, Handler, WrapFuture};
use downey_config::Name;
use downey_runtime::supervision::{Child, Fault, Place};
use downey_wire::http::Role;
pub use jobs::{JOBS_PATH, Job, JobError, JobReport, JobRequest};
pub use occupant::Occupant;
pub(crate) use plan::wants_region;
use plan::{Candidate, ProgramUse, Running};
pub use post::{Charge, Post};
pub use seat::{Kind, MAX_REGIONS, Seat, Seats};
pub use watchdog::watchdog;

use crate::Hub;
use crate::queue::Queue;

/// The scheduler's actor.
pub struct Scheduler {
    hub: Arc<Hub>,
    /// The codes that may have messages waiting, each with its turn.
    ready: BTreeMap<Name, u64>,
    turns: u64,
    frozen: bool,
}

/// A reason to look again.
#[derive(actix::Message)]
#[rtype(result = "()")]
pub(crate) enum Hint {
    /// A code has input, has lost a region, or was started.
    Queue(Name),
    /// A region has come, or waits for input.
    Regions,
}

/// Asks whether a region at its processing limit may go on, as nothing as urgent needs it.
#[derive(actix::Message)]
#[rtype(result = "bool")]
struct MayGoOn(Arc<Seat>);

/// Ends all scheduling, for a shutdown.
#[derive(actix::Message)]
#[rtype(result = "()")]
pub(crate) struct Freeze;

fn program_use(queue: &Queue) -> ProgramUse<'_> {
    let program = &queue.program;
    ProgramUse {
        name: program.definition.name,
        parallel: program.definition.parallel,
        psb: program.psb.as_deref(),
    }
}

impl Scheduler {
    /// The recipe for the actor.
    pub fn child(hub: &Arc<Hub>) -> Child {
        let shared = hub.clone();
        Child::actor("scheduler", Place::Shared, &hub.scheduler, move || {
            Self::build(shared.clone())
        })
    }

    async fn build(hub: Arc<Hub>) -> Result<Self, Fault> {
        let programs = hub.programs.values().map(|program| &program.switches);
        for switches in programs.chain(hub.classes.values().map(|class| &**class)) {
            switches.load(&hub.store).await?;
        }
        let filled = hub.queues.made().filter(|queue| queue.observe() > 0);
        let ready = filled.map(|queue| (queue.definition.code, 0)).collect();
        Ok(Self { hub, ready, turns: 0, frozen: false })
    }

    fn next_turn(&mut self) -> u64 {
        self.turns += 1;
        self.turns
    }

    /// The codes whose messages could run. The others are forgotten until they are hinted again.
    fn candidates<'h>(&mut self, hub: &'h Hub) -> Vec<Candidate<'h>> {
        let mut candidates = Vec::new();
        self.ready.retain(|code, &mut turn| {
            let queue = &hub.queues[code];
            let waiting = if queue.is_schedulable() { queue.observe() } else { 0 };
            if waiting > 0 && hub.refer_to_group(queue) {
                return false;
            }
            if waiting > 0 {
                let (transaction, program) = (&queue.definition, program_use(queue));
                candidates.push(Candidate {
                    transaction,
                    program,
                    waiting,
                    priority: queue.priority(),
                    turn,
                });
            }
            waiting > 0
        });
        candidates
    }

    fn dispatch(&mut self) {
        let hub = self.hub.clone();
        if self.frozen || hub.presence.role() != Role::Active {
            return;
        }
        let mut candidates = self.candidates(&hub);
        if candidates.is_empty() {
            return;
        }
        let wanted = |candidates: &[Candidate<'_>]| {
            candidates.iter().any(|candidate| {
                let regions = hub.queues[&candidate.transaction.code].regions();
                wants_region(candidate.transaction, candidate.waiting, regions)
            })
        };
        if !wanted(&candidates) {
            return;
        }
        let Survey { mut running, lingering } = Survey::of(&hub, |_| false);
        // Regions that serve the same classes get the same answer, so it is sought once.
        let mut without_work = BTreeSet::new();
        let (seats, mut untried) = (hub.seats.by_id.borrow(), hub.seats.idle());
        while let Some(id) = untried.next() {
            let Some(seat) = seats.get(&id) else { continue };
            let Some(classes) = seat.classes_if_free() else { continue };
            let Some(index) = plan::choose(&classes, &candidates, &running) else {
                if let Some(alike) = hub.seats.alike.lock().get(&classes) {
                    untried.remove_all(alike);
                }
                without_work.insert(classes);
                continue;
            };
            let candidate = &mut candidates[index];
            let code = candidate.transaction.code;
            if seat.assign(&hub, &hub.queues[&code]) {
                running.push(Running { code, program: candidate.program });
                // The region is about to take one.
                candidate.waiting -= 1;
                candidate.turn = self.next_turn();
                self.ready.insert(code, candidate.turn);
                if !wanted(&candidates) {
                    return;
                }
            }
        }
        drop(seats);
        if lingering.is_empty() {
            return;
        }
        // It may take several of them to leave before a program with exclusive intent can run.
        let has_input = |code| candidates.iter().any(|other| other.transaction.code == code);
        let idle: BTreeSet<u16> = lingering
            .iter()
            .filter(|(_, code)| !has_input(*code))
            .map(|(seat, _)| seat.id)
            .collect();
        let mut tried = BTreeSet::new();
        for (seat, its_code) in lingering {
            let its_classes = seat.classes();
            if !tried.insert((its_code, its_classes.clone())) {
                continue;
            }
            let Survey { running, .. } = Survey::of(&hub, |id| id == seat.id || idle.contains(&id));
            let other_code = |index: usize| candidates[index].transaction.code != its_code;
            if std::iter::once(&its_classes)
                .chain(&without_work)
                .any(|classes| plan::choose(classes, &candidates, &running).is_some_and(other_code))
            {
                return seat.dismiss();
            }
        }
    }
}

/// The message regions that are at work at one moment.
struct Survey<'h> {
    running: Vec<Running<'h>>,
    lingering: Vec<(Arc<Seat>, Name)>,
}

impl<'h> Survey<'h> {
    fn of(hub: &'h Hub, is_left_out: impl Fn(u16) -> bool) -> Self {
        let mut survey = Self { running: Vec::new(), lingering: Vec::new() };
        let seats = hub.seats.by_id.borrow();
        let busy = hub.seats.at_work.now().filter_map(|id| seats.get(&id));
        for seat in busy.filter(|seat| seat.is_general() && !is_left_out(seat.id)) {
            let state = seat.state.lock();
            if let Some(code) = state.queue.as_ref().map(|queue| queue.definition.code) {
                survey.running.push(Running { code, program: program_use(&hub.queues[&code]) });
                survey.lingering.extend(state.lingering.then(|| (seat.clone(), code)));
            }
        }
        survey
    }
}

impl Actor for Scheduler {
    type Context = Context<Self>;

    fn started(&mut self, context: &mut Context<Self>) {
        let mut status = self.hub.presence.watch();
        let active =
            async move { drop(status.wait_for(|status| status.role == Role::Active).await) };
        context.spawn(active.into_actor(self).map(|(), scheduler, _| scheduler.dispatch()));
    }
}

impl Handler<Hint> for Scheduler {
    type Result = ();

    fn handle(&mut self, hint: Hint, _: &mut Context<Self>) {
        if let Hint::Queue(code) = hint {
            let turn = self.next_turn();
            self.ready.entry(code).or_insert(turn);
        }
        self.dispatch();
    }
}

impl Handler<MayGoOn> for Scheduler {
    type Result = bool;

    fn handle(&mut self, MayGoOn(seat): MayGoOn, _: &mut Context<Self>) -> bool {
        let (hub, Some(queue)) = (self.hub.clone(), seat.running()) else { return false };
        // It takes a new turn, behind every code of its priority that waits.
        let turn = self.next_turn();
        self.ready.insert(queue.definition.code, turn);
        let candidates = self.candidates(&hub);
        let Survey { running, .. } = Survey::of(&hub, |id| id == seat.id);
        let chosen = plan::choose(&seat.classes(), &candidates, &running);
        chosen.is_some_and(|index| candidates[index].transaction.code == queue.definition.code)
    }
}

impl Handler<Freeze> for Scheduler {
    type Result = ();

    fn handle(&mut self, _: Freeze, _: &mut Context<Self>) {
        self.frozen = true;
        self.hub.seats.all().iter().for_each(|seat| seat.dismiss());
    }
}
