//! The IMS calls: what a scheduled program, in any language, can ask of the system.
//!
//! A call that ends the unit of work returns an [`Abend`], and the session remembers it. Every
//! later call fails too, and the region acts on that first cause whatever the program returns. So a
//! program that swallows an error can never commit half of its work.

mod abend;
mod conversation;
mod further_areas;
mod given;
mod grants;
mod input;
mod job;
mod masks;
mod message_calls;
mod operator;
mod output;
mod outside;
mod print;
pub(crate) mod print_options;
mod probing;
mod savepoints;
mod subsystem;
mod system_calls;
mod thread;

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

pub use abend::Abend;
pub(crate) use abend::{Cause, code};
use downey_actors::Hub;
use downey_actors::database::Access;
use downey_actors::monitor::Probe;
use downey_actors::queue::Queue;
use downey_actors::scheduler::{Occupant, Post};
use downey_config::settings::Environment;
use downey_config::{Dbd, Name, Psb};
use downey_dli::{Feedback, Function, Layout, Schedule, Status};
use downey_runtime::{Store, Unit, UnitError};
pub(crate) use given::Facts;
pub use given::Input;
use input::{Job, Source};
use job::Batch;
pub use job::Checkpoint;
pub use masks::AIB_BYTES;
pub use operator::CommandAnswer;
use output::Alternate;
pub use outside::CalloutCodes;
use savepoints::Point;
use smallvec::SmallVec;
pub(crate) use subsystem::NOT_AVAILABLE;
use system_calls::Tolerance;

const IO_PCB_NAME: Name = Name::new("IOPCB");

/// One of a program's PCBs. Each kind is numbered from 0, in the order of the PSB.
#[derive(Debug, Clone, Copy, PartialEq, Eq, bincode::Encode, bincode::Decode)]
pub enum Pcb {
    /// Input messages, and replies to them.
    Io,
    /// Output for another destination.
    Alternate(usize),
    /// A view of a database.
    Database(usize),
}

/// How far a call has got without a wait.
#[derive(Clone, Copy)]
pub(crate) enum Begun {
    Not,
    /// DL/I has begun it on this database PCB, or has even given a status.
    Partly(usize, Option<Status>),
    Done(Status),
}

/// A scheduled PSB, with the unit of work that its calls run in.
pub struct Session {
    store: Store,
    /// None in offline batch.
    hub: Option<Arc<Hub>>,
    psb: Arc<Psb>,
    schedule: Schedule,
    /// What each database PCB was granted at this scheduling.
    access: Vec<Access>,
    reaches: Vec<grants::Reach>,
    unit: Unit,
    abend: Option<Abend>,
    /// Where input comes from; none unless the program is message-driven.
    source: Option<Source>,
    /// The messages that the unit has had, the newest last. A batch program has one with no input.
    jobs: SmallVec<[Job; 1]>,
    alternates: Vec<Alternate>,
    prints: print::Prints,
    branches: subsystem::Branches,
    probe: Probe,
    /// A callout's response that was too long for its area.
    kept_response: Option<Vec<u8>>,
    returned_areas: Vec<(usize, Vec<u8>)>,
    /// The output that the unit holds.
    output_bytes: u64,
    /// Owns the messages of which `jobs` has shadows. None outside a region.
    post: Option<Arc<Post>>,
    /// None in a message region.
    batch: Option<Box<Batch>>,
    /// Set when its program's build has been replaced.
    outdated: Option<Arc<AtomicBool>>,
    /// False in the DCCTL environment.
    has_databases: bool,
    tolerance: Tolerance,
    unread: operator::Unread,
    points: Vec<Point>,
    /// The last status of the I/O PCB, and then of each alternate PCB.
    statuses: Vec<Status>,
}

impl Session {
    pub(crate) fn offline(
        store: &Store,
        psb: &Arc<Psb>,
        mut layouts: impl FnMut(Name) -> Option<Arc<Layout>>,
    ) -> Result<Self, Abend> {
        let schedule = Schedule::new(psb, &mut layouts);
        let mut schedule = schedule.map_err(|error| Abend::with_code(code::BAD_PSB, error))?;
        schedule.set_offline(true);
        Ok(Self {
            store: store.clone(),
            hub: None,
            psb: psb.clone(),
            reaches: grants::Reach::of_each(&schedule, layouts),
            schedule,
            access: vec![Access::Update; psb.databases.len()],
            unit: store.begin(),
            abend: None,
            source: None,
            jobs: SmallVec::new(),
            alternates: psb.alternates.iter().map(Alternate::new).collect(),
            output_bytes: 0,
            prints: print::Prints::default(),
            branches: subsystem::Branches::default(),
            kept_response: None,
            returned_areas: Vec::new(),
            probe: Probe::default(),
            post: None,
            batch: None,
            outdated: None,
            has_databases: true,
            tolerance: Tolerance::None,
            unread: operator::Unread::default(),
            points: Vec::new(),
            statuses: vec![Status::OK; 1 + psb.alternates.len()],
        })
    }

    pub(crate) fn online(hub: &Arc<Hub>, psb: &Arc<Psb>) -> Result<Self, Abend> {
        let mut ims = Self::offline(&hub.store, psb, |name| hub.databases.get(&name)?.layout())?;
        ims.schedule.set_offline(false);
        ims.hub = Some(hub.clone());
        ims.has_databases = hub.settings.system.environment != Environment::Dcctl;
        ims.take_grants();
        Ok(ims)
    }

    /// Begins a scheduling for the messages of `queue`.
    pub(crate) fn attach(&mut self, occupant: &Rc<Occupant>, queue: &Arc<Queue>) {
        self.source = Some(Source::new(occupant, queue));
        self.note_scheduling(occupant.id(), Some(queue));
        self.schedule.set_read_only(queue.definition.inquiry);
        self.post = Some(occupant.post().clone());
        self.unit = self.store.begin();
        self.restart_clock();
        self.tolerance = Tolerance::None;
        self.unread = operator::Unread::default();
        self.take_grants();
        self.show_availability();
    }

    /// Tells the watchdog which unit the program has, and that it has got on.
    fn restart_clock(&self) {
        if let Some(mut charge) = self.post.as_ref().and_then(|post| post.charge()) {
            charge.advance(self.unit.age());
        }
    }

    /// The program's PSB. Hidden, as `dbd` is, because the definitions' types are not public API.
    #[doc(hidden)]
    pub fn psb(&self) -> &Psb {
        &self.psb
    }

    /// The PSB, and the DBD of each of its database PCBs.
    pub(crate) fn definitions(&self) -> (&Arc<Psb>, impl Iterator<Item = &Arc<Dbd>> + Clone) {
        (&self.psb, (0..self.access.len()).map(|index| self.schedule.layout(index).dbd()))
    }

    /// The PCB with this label or `PCBNAME`. The I/O PCB is `IOPCB`.
    pub fn pcb(&self, name: Name) -> Option<Pcb> {
        let alternate = || self.psb.alternates.iter().position(|pcb| pcb.name == Some(name));
        (self.schedule.find(name).map(Pcb::Database))
            .or_else(|| alternate().map(Pcb::Alternate))
            .or((name == IO_PCB_NAME).then_some(Pcb::Io))
    }

    /// The database that `pcb` reads, if it is a database PCB.
    #[doc(hidden)]
    pub fn dbd(&self, pcb: Pcb) -> Option<&Dbd> {
        self.database_index(pcb).map(|index| &**self.schedule.layout(index).dbd())
    }

    /// What the last call left in `pcb`, if it is a database PCB.
    pub fn feedback(&self, pcb: Pcb) -> Option<&Feedback> {
        self.database_index(pcb).map(|index| self.schedule.feedback(index))
    }

    /// As [`Schedule::sure_replacement`], and only if this program may update the database now.
    pub(crate) fn sure_replacement(&self, pcb: Pcb) -> Option<std::ops::Range<usize>> {
        let index = self.database_index(pcb).filter(|&it| self.access[it] == Access::Update)?;
        self.schedule.sure_replacement(index)
    }

    fn may(&self, index: usize, function: Function) -> bool {
        self.access[index] >= if function.is_update() { Access::Update } else { Access::Read }
    }

    fn database_index(&self, pcb: Pcb) -> Option<usize> {
        match pcb {
            Pcb::Database(index) if index < self.access.len() => Some(index),
            _ => None,
        }
    }

    /// Makes a call. A get replaces the contents of `io_area`, and an update reads them. Message
    /// segments start with their length and two zero bytes, as in IMS.
    pub async fn call(
        &mut self,
        pcb: Pcb,
        function: Function,
        ssas: &[&[u8]],
        io_area: &mut Vec<u8>,
    ) -> Result<Status, Abend> {
        match self.begin_call(pcb, function, ssas, io_area) {
            Begun::Done(status) => Ok(status),
            begun => Box::pin(self.finish_call(begun, pcb, function, ssas, io_area)).await,
        }
    }

    /// Does as much of an ordinary database call as needs no wait.
    pub(crate) fn begin_call(
        &mut self,
        pcb: Pcb,
        function: Function,
        ssas: &[&[u8]],
        io_area: &mut Vec<u8>,
    ) -> Begun {
        let is_ordinary = |&index: &usize| {
            self.has_databases
                && self.may(index, function)
                && !self.schedule.needs_terminal(index)
                && self.probe.before_call().is_none()
                && self.abend.is_none()
                && !self.is_revoked()
        };
        let Some(index) = self.database_index(pcb).filter(is_ordinary) else { return Begun::Not };
        let called = self.schedule.begin_call(&mut self.unit, index, function, ssas, io_area);
        match called {
            Some(status) if self.batch.is_none() && status != Status::BA => {
                self.count_database_call(index, function);
                Begun::Done(status)
            }
            _ => Begun::Partly(index, called),
        }
    }

    /// Does what [`Session::begin_call`] has left.
    pub(crate) async fn finish_call(
        &mut self,
        begun: Begun,
        pcb: Pcb,
        function: Function,
        ssas: &[&[u8]],
        io_area: &mut Vec<u8>,
    ) -> Result<Status, Abend> {
        let (index, called) = match begun {
            Begun::Done(status) => return Ok(status),
            Begun::Not => return Box::pin(self.call_with_care(pcb, function, ssas, io_area)).await,
            Begun::Partly(index, Some(status)) => (index, Ok(status)),
            Begun::Partly(index, None) => {
                let unit = &mut self.unit;
                (index, self.schedule.finish_call(unit, index, function, ssas, io_area).await)
            }
        };
        self.count_database_call(index, function);
        match called {
            Ok(status) if self.batch.is_none() && status != Status::BA => Ok(status),
            called => self.follow_call(index, function, called).await,
        }
    }

    /// A call that is not on a database, may be refused, or is watched.
    async fn call_with_care(
        &mut self,
        pcb: Pcb,
        function: Function,
        ssas: &[&[u8]],
        io_area: &mut Vec<u8>,
    ) -> Result<Status, Abend> {
        self.alive()?;
        let Some(index) = self.database_index(pcb) else {
            let code = function.as_str().as_bytes();
            return Box::pin(self.message_call(pcb, code, ssas, io_area)).await;
        };
        if !self.has_databases {
            self.schedule.set_status(index, Status::AD);
            return Ok(Status::AD);
        }
        if !self.may(index, function) {
            return Box::pin(self.meet_unavailable_data(index, function, false)).await;
        }
        if self.schedule.needs_terminal(index) {
            self.name_terminal();
        }
        let began = self.probe.before_call();
        let called = self.schedule.call(&mut self.unit, index, function, ssas, io_area).await;
        self.note_database_call(began, (index, function), ssas, io_area, called.as_ref().ok());
        self.follow_call(index, function, called).await
    }

    async fn follow_call(
        &mut self,
        index: usize,
        function: Function,
        called: Result<Status, UnitError>,
    ) -> Result<Status, Abend> {
        match called {
            Ok(Status::BA) => Box::pin(self.meet_unavailable_data(index, function, true)).await,
            Ok(status) if self.batch.is_none() => Ok(status),
            Ok(status) => self.move_on(index, status).await,
            Err(error) => Box::pin(self.meet_lost_lock(index, error)).await,
        }
    }

    /// As [`Session::call`], with the function as IMS spells it. This reaches the message and system
    /// calls too, whose further parameters go in `ssas`: the MOD name of `ISRT` and `PURG`, the
    /// token of `SETS`, `SETU` and `ROLS`, the areas of a symbolic `CHKP` and of `XRST`, and the
    /// options list and feedback area of `CHNG` and `SETO`. What a call writes to those is in
    /// [`Session::returned_areas`]. An unknown function gives AD.
    pub async fn call_by_code(
        &mut self,
        pcb: Pcb,
        code: &[u8],
        ssas: &[&[u8]],
        io_area: &mut Vec<u8>,
    ) -> Result<Status, Abend> {
        self.alive()?;
        self.returned_areas.clear();
        match (self.database_index(pcb), Function::parse(code)) {
            (Some(_), Some(function)) => self.call(pcb, function, ssas, io_area).await,
            (Some(index), None) if code == b"ROLS" => {
                // Input that waited for a database that is available would run again at once.
                let is_held_up = self.access[index] < Access::Update
                    || self.schedule.feedback(index).status() == Status::BA;
                let cause = match is_held_up {
                    true => Cause::Unavailable(self.unavailable(index, true)),
                    false => Cause::Suspended,
                };
                Err(self.end(Abend::of(cause)))
            }
            (Some(index), None) => {
                self.schedule.set_status(index, Status::AD);
                Ok(Status::AD)
            }
            (None, _) => self.message_call(pcb, code.trim_ascii_end(), ssas, io_area).await,
        }
    }

    /// Commits, and waits until that is safe. Every position is lost. In a message-driven program
    /// it also ends the message in hand.
    pub async fn checkpoint(&mut self) -> Result<(), Abend> {
        self.sync_files()?;
        let token = self.commit().await?;
        let safe = self.store.gate().pass(token).await;
        self.store.room().await;
        if self.batch.is_some() {
            self.take_grants();
        }
        self.unless_ended(safe.map_err(|_| UnitError::Halted))
    }

    #[inline]
    fn is_revoked(&self) -> bool {
        self.post.as_ref().is_some_and(|post| post.is_revoked())
    }

    fn alive(&self) -> Result<(), Abend> {
        if self.is_revoked() {
            return Err(Abend::of(Cause::Revoked));
        }
        self.abend.clone().map_or(Ok(()), Err)
    }

    /// Remembers the first cause.
    fn end(&mut self, abend: Abend) -> Abend {
        self.abend.get_or_insert(abend).clone()
    }

    fn unless_ended<T>(&mut self, result: Result<T, UnitError>) -> Result<T, Abend> {
        result.map_err(|error| self.end(Abend::of_unit(error)))
    }

    /// Commits once the program has returned, unless it or one of its calls abended.
    pub(crate) async fn conclude(&mut self, returned: Result<(), Abend>) -> Result<(), Abend> {
        self.alive().and(returned)?;
        if self.source.as_ref().is_some_and(|source| !source.was_asked) {
            let reason = "the program ended without asking for a message";
            return Err(Abend::with_code(code::NO_MESSAGE_CALL, reason));
        }
        self.sync_files()?;
        self.forget_checkpoint()?;
        self.commit().await.map(drop)
    }
}
