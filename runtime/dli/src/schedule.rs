//! A program's database PCBs, and the entry point of every call.

use std::ops::{ControlFlow, Range};
use std::sync::Arc;

use downey_config::{Name, Psb};
use downey_runtime::{Mode, Unit, UnitError};

use crate::call::{Begun, Call, Change, Failure, PcbState};
use crate::special::{Extras, Reserved, gsam};
use crate::ssa::{Refusal, Request};
use crate::view::{ROOT, View};
use crate::{Feedback, Function, Layout, ScheduleError, Status};

/// A scheduled PSB: the position, parentage, hold and feedback of each database PCB.
///
/// Build one for each region and use it for unit after unit. Positions rely on the unit's locks, so
/// call [`reset`](Self::reset) whenever the unit commits, backs out or returns to a savepoint.
/// PCBs are numbered from 0, as in [`Psb::databases`].
pub struct Schedule {
    pub(crate) pcbs: Vec<Pcb>,
    /// The PCBs that have been called since the last reset.
    used: Vec<usize>,
    pub(crate) request: Request,
    pub(crate) read_only: bool,
    offline: bool,
    pub(crate) terminal: Option<Name>,
    pub(crate) reserved: Reserved,
    /// Between the beginning of a call and its finish.
    unfinished: Option<Result<Rest, UnitError>>,
}

pub(crate) struct Pcb {
    name: Option<Name>,
    pub view: View,
    pub state: PcbState,
    pub extras: Extras,
    used: bool,
}

impl Pcb {
    fn is_special(&self, function: Function) -> bool {
        self.extras.apply || !function.is_ordinary()
    }

    /// Whether it has `PROCOPT=E`, and has yet to lock its database.
    fn needs_database(&self) -> bool {
        self.view.exclusive && !self.used
    }
}

/// What is left of a call once it has done all that needs no wait.
#[derive(Clone, Copy)]
enum Rest {
    Get(Begun),
    Update,
    /// It has its status, and other PCBs must read a change again, or command code Q reserves.
    Sequels(Status, Option<Change>),
}

impl Schedule {
    /// Schedules `psb`, asking `layouts` for each database that it names or is related to.
    pub fn new(
        psb: &Psb,
        mut layouts: impl FnMut(Name) -> Option<Arc<Layout>>,
    ) -> Result<Self, ScheduleError> {
        let pcbs = psb.databases.iter().map(|pcb| {
            let view = View::new(psb, pcb, &mut layouts)?;
            let key_bytes =
                if view.kinds.is_empty() { gsam::FEEDBACK_BYTES } else { view.longest_key() };
            let state = PcbState::new(&view, Feedback::new(pcb.dbd, pcb.key_length.max(key_bytes)));
            let extras = Extras::new(&view, pcb.procopt.has(b'L'));
            Ok(Pcb { name: pcb.name, state, view, extras, used: false })
        });
        Ok(Self {
            pcbs: pcbs.collect::<Result<_, _>>()?,
            used: Vec::new(),
            request: Request::default(),
            read_only: false,
            offline: false,
            terminal: None,
            reserved: Reserved::default(),
            unfinished: None,
        })
    }

    /// The number of database PCBs.
    pub fn pcb_count(&self) -> usize {
        self.pcbs.len()
    }

    /// The number of the PCB that has this label or `PCBNAME`.
    pub fn find(&self, name: Name) -> Option<usize> {
        self.pcbs.iter().position(|pcb| pcb.name == Some(name))
    }

    /// The database that a PCB reads.
    ///
    /// # Panics
    /// If there is no such PCB.
    pub fn layout(&self, pcb: usize) -> &Arc<Layout> {
        &self.pcbs[pcb].view.layout
    }

    /// Every database that a call on a PCB may read or change: its own, and those related to it.
    ///
    /// # Panics
    /// If there is no such PCB.
    pub fn databases(&self, pcb: usize) -> impl Iterator<Item = Name> {
        self.pcbs[pcb].view.databases.all().map(|layout| layout.dbd().name)
    }

    /// The databases that a get on a PCB reads, with the indexes that it goes through.
    ///
    /// # Panics
    /// If there is no such PCB.
    pub fn read_databases(&self, pcb: usize) -> impl Iterator<Item = Name> {
        let view = &self.pcbs[pcb].view;
        let each = view.kinds.iter().flat_map(|kind| {
            let indexes = kind.indexes.iter().filter_map(|&it| kind.own.layout.indexes[it].dbd);
            std::iter::once(&kind.own)
                .chain(&kind.destination)
                .map(|it| it.layout.dbd().name)
                .chain(indexes)
        });
        each.chain([view.layout.dbd().name])
    }

    /// What the last call left in a PCB.
    ///
    /// # Panics
    /// If there is no such PCB.
    pub fn feedback(&self, pcb: usize) -> &Feedback {
        &self.pcbs[pcb].state.feedback
    }

    /// Puts a status in a PCB and changes nothing else, as for AD after an unknown function code.
    ///
    /// # Panics
    /// If there is no such PCB.
    pub fn set_status(&mut self, pcb: usize, status: Status) {
        self.pcbs[pcb].state.feedback.status = status;
    }

    /// Makes ISRT, REPL and DLET give AM, as they must for an inquiry transaction.
    pub fn set_read_only(&mut self, read_only: bool) {
        self.read_only = read_only;
    }

    /// Says that the program is offline batch, where a path insert needs no `PROCOPT=P`.
    pub fn set_offline(&mut self, offline: bool) {
        self.offline = offline;
    }

    /// Where the key lies in the segment that a get-hold has just returned, if a REPL with no SSA
    /// is sure of a blank status so long as it keeps that key and the length.
    pub fn sure_replacement(&self, pcb: usize) -> Option<Range<usize>> {
        let Pcb { view, state, extras, .. } = self.pcbs.get(pcb)?;
        let (kind, data) = state.held_alone()?;
        let kind = &view.kinds[kind];
        let is_plain = !view.involved && !extras.apply && kind.own.layout.captures.is_empty();
        let is_allowed = !self.read_only && view.allows.replace && kind.allows.replace;
        let fits =
            !kind.variable && data.len() == kind.bytes && view.check_size(data.len()).is_ok();
        (is_plain && is_allowed && fits).then(|| kind.key.clone())
    }

    /// The key of the record that a PCB last entered.
    ///
    /// # Panics
    /// If there is no such PCB.
    pub fn record(&self, pcb: usize) -> &[u8] {
        self.pcbs[pcb].state.record()
    }

    /// Frees the read locks of the records that every PCB has left and that command code Q has not
    /// reserved, as a BMP does. It frees none once a PCB has been used whose
    /// position may rest on other records than its root's.
    pub async fn release_left_records(&mut self, unit: &mut Unit) -> Result<(), UnitError> {
        if self.used.iter().any(|&index| self.pcbs[index].view.routed) {
            return Ok(());
        }
        let Some(mut kept) = self.reserved.keys() else { return Ok(()) };
        for &index in &self.used {
            let Pcb { view, state, .. } = &mut self.pcbs[index];
            if view.locking {
                state.reader.unlock();
                if state.is_in_record(view) {
                    // It may be covered only by a range.
                    unit.lock(state.record(), Mode::Shared).await?;
                    kept.push(state.record().into());
                }
            }
        }
        unit.release_reads(&kept);
        Ok(())
    }

    /// Cancels every position, parentage and hold. Feedback stays.
    pub fn reset(&mut self) {
        self.reserved.clear();
        for index in self.used.drain(..) {
            let pcb = &mut self.pcbs[index];
            pcb.used = false;
            pcb.state.reset();
        }
    }

    /// Runs a call. A get replaces the contents of `io_area` with what it returns, which may be
    /// nothing; an update reads it. A PCB that does not exist gives AD.
    ///
    /// # Errors
    /// Only if the unit has ended, as in a deadlock. Back it out and reset the schedule.
    pub async fn call(
        &mut self,
        unit: &mut Unit,
        pcb: usize,
        function: Function,
        ssas: &[&[u8]],
        io_area: &mut Vec<u8>,
    ) -> Result<Status, UnitError> {
        match self.begin_call(unit, pcb, function, ssas, io_area) {
            Some(status) => Ok(status),
            None => Box::pin(self.finish_call(unit, pcb, function, ssas, io_area)).await,
        }
    }

    /// Does as much of a [call](Self::call) as needs no wait. For a keyed get or a REPL that is
    /// usually all, and saves building futures, which would cost more than the call itself. If it
    /// gives no status, [`finish_call`](Self::finish_call) must follow with the same arguments.
    pub fn begin_call(
        &mut self,
        unit: &mut Unit,
        pcb: usize,
        function: Function,
        ssas: &[&[u8]],
        io_area: &mut Vec<u8>,
    ) -> Option<Status> {
        if self.pcbs.get(pcb).is_some_and(|own| own.is_special(function) || own.needs_database()) {
            return None;
        }
        if let Some(status) = self.step(unit, pcb, function, ssas, io_area) {
            return Some(status);
        }
        self.unfinished = Some(match self.begin_plainly(unit, pcb, function, ssas, io_area) {
            Ok(ControlFlow::Break(status)) => return Some(status),
            Ok(ControlFlow::Continue(rest)) => Ok(rest),
            Err(error) => Err(error),
        });
        None
    }

    /// Does what [`begin_call`](Self::begin_call) has left.
    ///
    /// # Errors
    /// As [`call`](Self::call).
    pub async fn finish_call(
        &mut self,
        unit: &mut Unit,
        pcb: usize,
        function: Function,
        ssas: &[&[u8]],
        io_area: &mut Vec<u8>,
    ) -> Result<Status, UnitError> {
        match self.unfinished.take().transpose()? {
            Some(rest) => self.finish_plainly(unit, pcb, function, rest, io_area).await,
            None if self.pcbs[pcb].is_special(function) => {
                Box::pin(self.call_special(unit, pcb, function, ssas, io_area)).await
            }
            None => self.call_plainly(unit, pcb, function, ssas, io_area).await,
        }
    }

    /// Makes a GN that needs only what has been read ahead.
    #[inline]
    pub(crate) fn step(
        &mut self,
        unit: &mut Unit,
        pcb: usize,
        function: Function,
        ssas: &[&[u8]],
        io_area: &mut Vec<u8>,
    ) -> Option<Status> {
        let is_plain = function == Function::Gn && ssas.is_empty();
        let Pcb { view, state, .. } = self.pcbs.get_mut(pcb).filter(|_| is_plain)?;
        self.request.clear();
        Call { view, state, unit, request: &self.request }.step(io_area)
    }

    /// One of the nine ordinary calls, under the rules that every organisation has.
    #[inline]
    pub(crate) async fn call_plainly(
        &mut self,
        unit: &mut Unit,
        pcb: usize,
        function: Function,
        ssas: &[&[u8]],
        io_area: &mut Vec<u8>,
    ) -> Result<Status, UnitError> {
        if self.pcbs.get(pcb).is_some_and(Pcb::needs_database) {
            Box::pin(lock_database(unit, &self.pcbs[pcb].view)).await?;
        }
        match self.begin_plainly(unit, pcb, function, ssas, io_area)? {
            ControlFlow::Break(status) => Ok(status),
            ControlFlow::Continue(rest) => {
                Box::pin(self.finish_plainly(unit, pcb, function, rest, io_area)).await
            }
        }
    }

    #[inline]
    fn begin_plainly(
        &mut self,
        unit: &mut Unit,
        pcb: usize,
        function: Function,
        ssas: &[&[u8]],
        io_area: &mut Vec<u8>,
    ) -> Result<ControlFlow<Status, Rest>, UnitError> {
        if function.is_get() {
            io_area.clear();
        }
        let Some(Pcb { view, state, used, .. }) = self.pcbs.get_mut(pcb) else {
            return Ok(ControlFlow::Break(Status::AD));
        };
        if !std::mem::replace(used, true) {
            self.used.push(pcb);
        }
        if !matches!(function, Function::Repl | Function::Dlet) {
            state.hold = None;
        }
        if let Err(refusal) = self.request.parse(view, ssas) {
            return Ok(ControlFlow::Break(refuse(&mut state.feedback, refusal)));
        }
        let revision = unit.revision();
        let is_plain = !view.involved && view.layout.captures.is_empty();
        let mut call = Call { view, state, unit, request: &self.request };
        let outcome = match function {
            _ if function.is_get() => match call.begin_get(function, io_area) {
                Ok(Begun::Done) => Ok((Status::OK, None)),
                Ok(begun) => return Ok(ControlFlow::Continue(Rest::Get(begun))),
                Err(failure) => Err(failure),
            },
            _ if self.read_only => Err(call.not_allowed()),
            Function::Repl if is_plain => call.replace_at_once(io_area).map(changed),
            _ => return Ok(ControlFlow::Continue(Rest::Update)),
        };
        self.conclude(pcb, outcome, revision..unit.revision())
    }

    async fn finish_plainly(
        &mut self,
        unit: &mut Unit,
        pcb: usize,
        function: Function,
        mut rest: Rest,
        io_area: &mut Vec<u8>,
    ) -> Result<Status, UnitError> {
        loop {
            let (Pcb { view, state, .. }, revision) = (&mut self.pcbs[pcb], unit.revision());
            let mut call = Call { view, state, unit, request: &self.request };
            let outcome = match (rest, function) {
                (Rest::Sequels(status, unseen), _) => {
                    if let Some(change) = unseen {
                        Box::pin(self.refresh(unit, change)).await?;
                    }
                    if self.request.classes != 0 {
                        Box::pin(self.reserve(unit, pcb)).await?;
                    }
                    return Ok(status);
                }
                (Rest::Get(begun), _) => {
                    call.finish_get(begun, function, io_area).await.map(|status| (status, None))
                }
                _ if call.view.involved => {
                    let update = call.update_involved(function, io_area, self.offline);
                    Box::pin(update).await.map(changed)
                }
                (_, Function::Repl) => call.replace(io_area).await.map(changed),
                (_, Function::Dlet) => call.delete(io_area).await.map(changed),
                _ => call.insert(io_area, self.offline).await.map(changed),
            };
            rest = match self.conclude(pcb, outcome, revision..unit.revision())? {
                ControlFlow::Break(status) => return Ok(status),
                ControlFlow::Continue(sequels) => sequels,
            };
        }
    }

    /// Gives a PCB the outcome of its call, which took the unit through `revisions`.
    #[inline]
    fn conclude(
        &mut self,
        pcb: usize,
        outcome: Result<(Status, Option<Change>), Failure>,
        revisions: Range<u64>,
    ) -> Result<ControlFlow<Status, Rest>, UnitError> {
        let feedback = &mut self.pcbs[pcb].state.feedback;
        let (status, change) = match outcome {
            Ok(outcome) => outcome,
            Err(Failure::Refused(refusal)) => {
                return Ok(ControlFlow::Break(refuse(feedback, refusal)));
            }
            Err(Failure::Unit(error)) => return Err(error),
        };
        feedback.status = status;
        let unseen = change.filter(|&it| self.announce(pcb, it, revisions.start, revisions.end));
        Ok(match unseen.is_some() || self.request.classes != 0 {
            true => ControlFlow::Continue(Rest::Sequels(status, unseen)),
            false => ControlFlow::Break(status),
        })
    }

    /// Shows a change that the PCB `author` made to the others. True if some must read their
    /// segments again to see it.
    fn announce(&mut self, author: usize, change: Change, before: u64, after: u64) -> bool {
        if matches!(change, Change::Anything) {
            return true;
        }
        let mut unaware = false;
        if matches!(change, Change::Replaced(_)) {
            self.pcbs[author].state.reader.carry_over(before, after);
        }
        for &other in &self.used {
            let Ok([author, other]) = self.pcbs.get_disjoint_mut([author, other]) else { continue };
            if other.view.routed {
                unaware = true;
                continue;
            }
            if other.view.generation == author.view.generation {
                other.state.observe(&other.view, change, &author.view, &author.state);
                if !matches!(change, Change::Replaced(_)) {
                    continue;
                }
            }
            other.state.reader.carry_over(before, after);
        }
        unaware
    }

    async fn refresh(&mut self, unit: &mut Unit, change: Change) -> Result<(), UnitError> {
        for &pcb in &self.used {
            let Pcb { view, state, .. } = &mut self.pcbs[pcb];
            // A load stays on the segment that it has just stored.
            if (view.routed || matches!(change, Change::Anything)) && !view.loading {
                Call { view, state, unit, request: &self.request }.refresh().await?;
            }
        }
        Ok(())
    }
}

async fn lock_database(unit: &mut Unit, view: &View) -> Result<(), UnitError> {
    for space in view.kinds[ROOT].own.layout.spaces() {
        unit.lock_range(&space.prefix(), &space.end(), Mode::Exclusive).await?;
    }
    Ok(())
}

fn changed(change: Change) -> (Status, Option<Change>) {
    (Status::OK, Some(change))
}

pub(crate) fn refuse(feedback: &mut Feedback, refusal: Refusal) -> Status {
    if let Some(level) = refusal.level {
        feedback.level = level as u8 + 1;
    }
    feedback.status = refusal.status;
    refusal.status
}
