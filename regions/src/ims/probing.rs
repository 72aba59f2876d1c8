//! Tells the monitor's probe what a program does.

use downey_actors::message::Segments;
use downey_actors::monitor::{CallNote, Ending, Outcome};
use downey_actors::queue::Queue;
use downey_config::Name;
use downey_dli::{Function, Status};
use downey_runtime::Timestamp;

use super::input::Job;
use super::{Abend, Cause, IO_PCB_NAME, Pcb, Session};

/// Stands for a function code or an alternate PCB that has no name.
const UNNAMED: Name = Name::new("UNNAMED");
/// Stands for the status of a call that ended the unit.
const NO_STATUS: [u8; 2] = *b"--";

impl Job {
    pub fn ending(&self) -> Ending<'_> {
        let outcome = match (self.is_processed(), self.is_rejected()) {
            (true, _) => Outcome::Committed,
            (_, true) => Outcome::Rejected,
            _ => Outcome::Postponed,
        };
        Ending { outcome, reply: &self.reply, sent: &self.sent }
    }
}

impl Session {
    pub(super) fn note_scheduling(&mut self, region: u16, queue: Option<&Queue>) {
        if let Some(hub) = &self.hub {
            self.probe.seat(hub, region, &self.psb, queue);
        }
    }

    #[inline]
    pub(super) fn count_database_call(&mut self, index: usize, function: Function) {
        self.probe.count_call(index, function.is_get(), &mut self.unit);
        if self.batch.is_some() {
            self.count_for_job(Pcb::Database(index), function.as_str().as_bytes());
        }
    }

    /// `status` is none if the call ended the unit.
    pub(super) fn note_database_call(
        &mut self,
        began: Option<Timestamp>,
        (index, function): (usize, Function),
        ssas: &[&[u8]],
        io_area: &[u8],
        status: Option<&Status>,
    ) {
        self.count_database_call(index, function);
        let Some(began) = began else { return };
        let succeeded = status.is_some_and(|it| it.is_success());
        let call = CallNote {
            pcb: self.name_of(Pcb::Database(index)),
            database: Some(self.psb.databases[index].dbd),
            function: Name::from_bytes(function.as_str().as_bytes()).unwrap_or(UNNAMED),
            status: status.map_or(NO_STATUS, |status| status.0),
            segment: self.schedule.feedback(index).segment().filter(|_| succeeded),
            ssas,
            data: if function.is_get() && !succeeded { &[] } else { io_area },
        };
        self.probe.describe_call(began, self.unit.age(), &call);
    }

    /// These are not timed, since a GU waits for input.
    pub(super) fn note_message_call(
        &mut self,
        pcb: Pcb,
        code: &[u8],
        io_area: &[u8],
        status: Status,
    ) {
        if status != Status::AD {
            self.count_for_job(pcb, code);
        }
        let Some(now) = self.probe.before_call() else { return };
        let call = CallNote {
            pcb: self.name_of(pcb),
            database: None,
            function: Name::from_bytes(code).unwrap_or(UNNAMED),
            status: status.0,
            segment: None,
            ssas: &[],
            data: if code.starts_with(b"G") && status != Status::OK { &[] } else { io_area },
        };
        self.probe.describe_call(now, self.unit.age(), &call);
    }

    fn name_of(&self, pcb: Pcb) -> Name {
        match pcb {
            Pcb::Database(index) => {
                let pcb = &self.psb.databases[index];
                pcb.name.unwrap_or(pcb.dbd)
            }
            Pcb::Alternate(index) => self.psb.alternates[index].name.unwrap_or(UNNAMED),
            _ => IO_PCB_NAME,
        }
    }

    #[inline]
    fn count_for_job(&mut self, pcb: Pcb, function: &[u8]) {
        if self.batch.as_ref().is_none_or(|batch| batch.calls.is_none()) {
            return;
        }
        let kind = (self.name_of(pcb), Name::from_bytes(function).unwrap_or(UNNAMED));
        if let Some(calls) = self.batch.as_mut().and_then(|batch| batch.calls.as_mut()) {
            *calls.entry(kind).or_default() += 1;
        }
    }

    #[inline]
    pub(super) fn note_commit(&mut self) {
        let Some(source) = &self.source else { return };
        let jobs = self.jobs.iter();
        let messages = jobs.filter_map(|job| Some((job.input.as_ref()?.0.message(), job.ending())));
        self.probe.before_commit(&mut self.unit, &source.queue, messages);
    }

    /// The message in hand takes the blame, if there is any. The others of the unit run again.
    pub(super) fn note_abend(&mut self, abend: &Abend) {
        let Some(source) = &self.source else { return };
        let is_failure = matches!(*abend.0, Cause::Failure(_) | Cause::Revoked);
        let mut outcome = if is_failure { Outcome::Abended } else { Outcome::BackedOut };
        for (work, _) in self.jobs.iter().rev().filter_map(|job| job.input.as_ref()) {
            let ending = Ending { outcome, reply: &Segments::default(), sent: &[] };
            self.probe.end(&source.queue.counters, work.message(), ending);
            outcome = Outcome::BackedOut;
        }
    }
}
