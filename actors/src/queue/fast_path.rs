//! Expedited message handling: input that goes straight to a program's IFP regions.
//!
//! A *balancing group* is a [`Queue`] with no actor and no stored part, which the scheduler never
//! sees. Its input is always live. Input that a group lets go of returns to its terminal, which
//! logs it under its transaction code. The scheduler refers an exclusive code that has logged input
//! to its group. A group with no region gives it back, so nothing is stranded when the last stops.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use downey_config::{Definitions, Name, Transaction};
use downey_runtime::supervision::Handle;
use downey_runtime::{Store, UnitError};

use super::{Queue, Queues};
use crate::current::Table;
use crate::exchange::Live;
use crate::message::Message;
use crate::switches::{Resource, Switches};
use crate::work::Work;
use crate::{Hub, Program, Refusal};

/// Chooses the way for the input of Fast Path codes, as IMS's DBFHAGU0 does.
pub trait FastPathExit: Send + Sync + 'static {
    /// It runs on the terminals' thread, and must be quick. If it panics, the input is refused.
    fn route(&self, code: Name, input: &[u8]) -> Routing;
}

/// What a [`FastPathExit`] decides.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Routing {
    /// The routing code that is named as the transaction code is. A potential code with none is queued.
    Default,
    /// This routing code.
    Code(Name),
    /// The code's ordinary queue, which an exclusive code refuses.
    Queue,
}

/// The balancing groups, and the routing codes that lead to them.
#[derive(Default)]
pub(crate) struct FastPath {
    pub groups: Table<Name, Arc<Queue>>,
    /// Each routing code's group, and whether it is for inquiries.
    pub routes: Table<Name, (Arc<Queue>, bool)>,
}

impl FastPath {
    /// Makes the groups and routes those that `programs` and `queues` call for.
    pub fn follow(
        &self,
        store: &Store,
        programs: &Table<Name, Arc<Program>>,
        queues: &Queues,
        definitions: &Definitions,
    ) {
        let (mut groups, mut routes) = (BTreeMap::new(), BTreeMap::new());
        for (&name, program) in programs.iter() {
            let definition = &program.definition;
            if definition.fast_path.is_none() && definition.routing_codes.is_empty() {
                continue;
            }
            let known = self.groups.get(&name).filter(|it| Arc::ptr_eq(&it.program, program));
            let group = known.cloned().unwrap_or_else(|| Arc::new(Queue::group(store, program)));
            let exclusive = (definitions.transactions.values())
                .filter(|it| it.program == name && definition.fast_path.is_some());
            for code in exclusive.filter(|it| queues.contains_key(&it.code)) {
                routes.entry(code.code).or_insert((group.clone(), false));
            }
            for route in &definition.routing_codes {
                routes.insert(route.code, (group.clone(), route.inquiry));
            }
            groups.insert(name, group);
        }
        self.groups.become_like(groups, Arc::ptr_eq);
        self.routes.become_like(routes, |old, new| Arc::ptr_eq(&old.0, &new.0) && old.1 == new.1);
    }
}

impl Queue {
    fn group(store: &Store, program: &Arc<Program>) -> Self {
        let name = program.definition.name;
        let definition =
            Transaction { single_mode: true, wait_for_input: true, ..Transaction::new(name, name) };
        let class = Arc::new(Switches::new(Resource::Class(0)));
        let (stored, suspended, dead_letters) = Default::default();
        let queue = Self::new(store, definition, program.clone(), class, &Handle::default());
        Self { is_group: true, shared: None, stored, suspended, dead_letters, ..queue }
    }

    /// Whether the code has no other way than Fast Path for input whose sender waits.
    pub fn is_exclusive(&self) -> bool {
        self.program.definition.fast_path.is_some()
    }

    /// Hands input to a group's regions.
    pub(crate) fn offer(&self, live: Live) {
        let mut line = self.line.lock();
        if line.members > 0 {
            line.live.push_back(live);
            drop(line);
            self.stirred.notify_one();
        }
    }

    pub(crate) fn member_joined(&self) {
        self.line.lock().members += 1;
    }

    pub(crate) fn member_left(&self) {
        let mut line = self.line.lock();
        line.members -= 1;
        if line.members == 0 {
            drop(line);
            self.return_input();
        }
    }

    pub(crate) fn members(&self) -> u16 {
        self.line.lock().members
    }

    /// Gives a group's waiting input back to its terminals, and its codes to the scheduler.
    pub(crate) fn return_input(&self) {
        let mut line = self.line.lock();
        let (live, referred) = (std::mem::take(&mut line.live), std::mem::take(&mut line.referred));
        drop((line, live));
        referred.iter().for_each(|queue| queue.reconsider());
    }

    /// Takes the next logged message of the codes that were referred to a group, each in turn.
    pub(crate) async fn take_logged(&self, store: &Store) -> Result<Option<Work>, UnitError> {
        let count = self.line.lock().referred.len();
        for _ in 0..count {
            let Some(queue) = self.next_referred() else { break };
            if let Some(work) = Box::pin(queue.take(store)).await? {
                self.stirred.notify_one();
                return Ok(Some(work));
            }
        }
        Ok(None)
    }

    /// A code that is dropped here is referred again when it has input, or is started.
    fn next_referred(&self) -> Option<Arc<Self>> {
        let referred = &mut self.line.lock().referred;
        referred.retain(|queue| queue.is_started() && queue.waiting() > 0);
        let queue = referred.pop_front()?;
        referred.push_back(queue.clone());
        Some(queue)
    }
}

impl Hub {
    /// Gives new balancing groups their regions, and stops those of groups that are gone.
    pub(crate) async fn staff_fast_path(&self) -> Result<(), UnitError> {
        let (groups, mut served) = (&self.fast_path.groups, Vec::new());
        for seat in self.seats.all() {
            let crate::scheduler::Kind::FastPath(group) = &seat.kind else { continue };
            match groups.get(&group.definition.code).filter(|now| Arc::ptr_eq(now, group)) {
                Some(_) => served.push(group.definition.code),
                None => self.stop_region(seat.id).await?,
            }
        }
        for (&program, group) in groups.iter().filter(|(name, _)| !served.contains(name)) {
            for _ in (0..self.settings.regions.fast_path).filter(|_| *group.program.installed) {
                if let Err(problem) = self.start_fast_path_region(program) {
                    tracing::warn!("{program} lacks an IFP region: {problem}");
                }
            }
        }
        Ok(())
    }

    /// Leaves the logged input of an exclusive code to its IFP regions, if it has any.
    pub(crate) fn refer_to_group(&self, queue: &Arc<Queue>) -> bool {
        let code = &queue.definition;
        if !queue.is_exclusive() || code.serial || self.presence.shutdown().is_some() {
            return false;
        }
        let Some(group) = self.fast_path.groups.get(&code.program) else { return false };
        let mut line = group.line.lock();
        if line.members > 0 {
            line.referred.retain(|other| other.definition.code != code.code);
            line.referred.push_back(queue.clone());
            group.stirred.notify_one();
        }
        line.members > 0
    }

    /// The queue of the code that `message`, which was taken from `queue`, was entered under.
    pub fn queue_of<'q>(&'q self, queue: &'q Arc<Queue>, message: &Message) -> &'q Arc<Queue> {
        if queue.is_group { &self.queues[&message.destination] } else { queue }
    }

    /// The balancing group that takes input for `queue`, and whether only as an inquiry. None if
    /// the input is to be queued.
    pub(crate) fn expedite(
        &self,
        queue: &Queue,
        message: &Message,
    ) -> Result<Option<(&Arc<Queue>, bool)>, Refusal> {
        let Some(most_bytes) = queue.definition.fast_path.or(queue.program.definition.fast_path)
        else {
            return Ok(None);
        };
        let (code, mut segments) = (queue.definition.code, message.segments.iter());
        let input = segments.next().unwrap_or_default();
        let routing = self.exits.fast_path.as_ref().map_or(Ok(Routing::Default), |exit| {
            catch_unwind(AssertUnwindSafe(|| exit.route(code, input)))
                .map_err(|_| Refusal::NoFastPath(code, "its routing exit panicked"))
        })?;
        let route = match routing {
            Routing::Default => self.fast_path.routes.get(&code),
            Routing::Code(name) => Some(self.fast_path.routes.get(&name).ok_or(
                Refusal::NoFastPath(code, "its routing exit chose a code that no RTCODE defines"),
            )?),
            Routing::Queue => None,
        };
        let chosen = if let Routing::Code(name) = routing { name } else { code };
        if route.is_some() && self.csl.ways_in.is_route_stopped(chosen) {
            let why = "its routing code is stopped; see /DISPLAY RTCODE and /START RTCODE";
            return Err(Refusal::NoFastPath(code, why));
        }
        let refusal = match route {
            None => Refusal::NoFastPath(code, "its routing exit would queue it"),
            Some(_) if segments.next().is_some() => Refusal::MultiSegment(code),
            Some(_) if input.len() > usize::from(most_bytes) => Refusal::TooLong(code, most_bytes),
            Some(_) if !queue.is_started() => Refusal::Stopped(code),
            Some((group, inquiry)) if group.is_schedulable() && group.members() > 0 => {
                return Ok(Some((group, *inquiry)));
            }
            Some(_) => Refusal::NoFastPath(
                code,
                "no IFP region runs its program; see /START PGM and /START REGION PGM",
            ),
        };
        if queue.is_exclusive() { Err(refusal) } else { Ok(None) }
    }
}
