//! What a batch job has beyond a message program: parameters, a report, and restart.
//!
//! Invariant: a symbolic checkpoint is stored in the commit that it ends, and the job's last commit
//! removes it. So the store holds one exactly while the job is part done, and it tells how far.

use std::collections::BTreeMap;
use std::rc::Rc;

use downey_actors::scheduler::{JobReport, JobRequest, Occupant};
use downey_config::{Name, Organisation};
use downey_dli::{Function, Status};
use downey_runtime::record::Record;
use downey_runtime::{Key, Space};

use super::{Abend, Pcb, Session, code};

const ID_BYTES: usize = 8;
const MAX_AREAS: usize = 7;
const MAX_REPORT_BYTES: usize = 1 << 20;

pub(super) struct Batch {
    pub request: JobRequest,
    /// None outside a BMP region.
    pub occupant: Option<Rc<Occupant>>,
    report: JobReport,
    report_bytes: usize,
    /// It has called XRST.
    restartable: bool,
    /// It has been told XD, so its return is not the end of its work.
    interrupted: bool,
    /// The record that each PCB was in when read locks were last freed.
    records: Vec<Vec<u8>>,
    /// By PCB and function, if the request asks for statistics.
    pub calls: Option<BTreeMap<(Name, Name), u64>>,
}

/// What a symbolic checkpoint saved.
#[derive(Debug, Clone, PartialEq, bincode::Encode, bincode::Decode)]
pub struct Checkpoint {
    /// The id that the program gave it.
    pub id: String,
    /// The program's areas.
    pub areas: Vec<Vec<u8>>,
    /// Each PCB's segment and concatenated key; for GSAM, its database and the offset in its file.
    positions: Vec<Option<(Name, Vec<u8>)>>,
}

impl Record for Checkpoint {
    const KIND: &'static str = "checkpoint of a job";
    const VERSION: u8 = 1;
}

fn id_in(area: &[u8]) -> String {
    let id = String::from_utf8_lossy(&area[..area.len().min(ID_BYTES)]);
    id.trim_end_matches([' ', '\0']).into()
}

impl Session {
    /// Makes this the session of a batch job.
    pub(crate) fn begin_job(&mut self, request: JobRequest, occupant: Option<&Rc<Occupant>>) {
        let (report, report_bytes, restartable, interrupted) = Default::default();
        let (records, occupant) = (vec![Vec::new(); self.access.len()], occupant.cloned());
        self.schedule.set_files(|dd| request.files.get(&dd).cloned());
        self.post = occupant.as_ref().map(|occupant| occupant.post().clone());
        occupant.iter().for_each(|occupant| self.note_scheduling(occupant.id(), None));
        let calls = request.statistics.then(BTreeMap::new);
        let batch = Batch {
            request,
            occupant,
            report,
            report_bytes,
            restartable,
            interrupted,
            records,
            calls,
        };
        self.batch = Some(Box::new(batch));
        self.restart_clock();
        self.show_availability();
    }

    pub(crate) fn take_report(&mut self) -> JobReport {
        let Some(batch) = &mut self.batch else { return JobReport::default() };
        let mut report = std::mem::take(&mut batch.report);
        if let Some(calls) = batch.calls.take() {
            let line = |((pcb, function), count)| format!("{pcb:8} {function:4} {count:10}");
            report.lines.push("PCB      CALL      COUNT".into());
            report.lines.extend(calls.into_iter().map(line));
        }
        report
    }

    /// None in a message region.
    pub(crate) fn job_request(&self) -> Option<&JobRequest> {
        self.batch.as_ref().map(|batch| &batch.request)
    }

    /// The parameters of the batch job. A message region has none.
    pub fn parameters(&self) -> &str {
        self.batch.as_ref().map_or("", |batch| &batch.request.parameters)
    }

    /// Sets the return code of the batch job. Above 4, `downey run` fails, although the job commits.
    /// In a message region it has no effect.
    pub fn set_return_code(&mut self, code: u16) {
        self.batch.iter_mut().for_each(|batch| batch.report.return_code = code);
    }

    /// Adds a line to what `downey run` prints when the job has ended, up to 1 MiB in all. In a
    /// message region it has no effect.
    pub fn print(&mut self, line: &str) -> Result<(), Abend> {
        let Some(batch) = &mut self.batch else { return Ok(()) };
        batch.report_bytes += line.len() + 1;
        if batch.report_bytes > MAX_REPORT_BYTES {
            let reason = "the job printed over 1 MiB; write a file instead";
            return Err(self.end(Abend::with_code(code::LIMIT, reason)));
        }
        batch.report.lines.push(line.into());
        Ok(())
    }

    /// XRST: gives the checkpoint that an unfinished run of this job left, and puts each PCB back
    /// where it was. None means a normal start. If `id` or the job names a checkpoint, it must be that.
    pub async fn restart(&mut self, id: &[u8]) -> Result<Option<Checkpoint>, Abend> {
        self.alive()?;
        let Some(batch) = &mut self.batch else {
            return Err(self.end(Abend::new("only a batch job can restart from a checkpoint")));
        };
        batch.restartable = true;
        let wanted = batch.request.restart.clone().or(Some(id_in(id))).filter(|id| !id.is_empty());
        let is_fresh = batch.request.fresh;
        let stored = self.unit.get(&self.checkpoint_key()).await;
        let stored =
            stored.map(|it| it.filter(|_| !is_fresh).map(|it| Checkpoint::from_value(&it)));
        let found = self.unless_ended(stored.and_then(Option::transpose))?;
        let last = found.as_ref().map(|checkpoint| checkpoint.id.as_str());
        if let Some(id) = wanted.filter(|id| last.is_none_or(|last| id != last && id != "LAST")) {
            let last = last.map_or("none".into(), |last| format!("only {last}"));
            let reason = format!("there is no checkpoint {id} to restart from; the job has {last}");
            return Err(self.end(Abend::with_code(code::NO_CHECKPOINT, reason)));
        }
        for (index, position) in found.iter().flat_map(|it| &it.positions).enumerate() {
            if let Some((segment, key)) = position.as_ref().filter(|_| index < self.access.len()) {
                if self.has_organisation(index, Organisation::Gsam) {
                    let offset = key.first_chunk().copied().map_or(0, u64::from_be_bytes);
                    let opened = self.schedule.reposition_file(index, offset);
                    opened.map_err(|why| self.end(Abend::with_code(code::NO_CHECKPOINT, why)))?;
                    continue;
                }
                let ssa = [segment.padded(), &b"*C("[..], key, b")"].concat();
                self.call(Pcb::Database(index), Function::Gu, &[&ssa], &mut Vec::new()).await?;
            }
        }
        Ok(found)
    }

    /// Symbolic CHKP: commits, and with that saves up to seven `areas` and each PCB's position for
    /// [`Session::restart`], which must have been called. XD asks the program to return now.
    pub async fn symbolic_checkpoint(
        &mut self,
        id: &[u8],
        areas: &[&[u8]],
    ) -> Result<Status, Abend> {
        self.alive()?;
        if !self.is_restartable() {
            return Ok(Status::AD);
        } else if areas.len() > MAX_AREAS {
            return Ok(Status::AP);
        }
        let position = |index| {
            let feedback = self.schedule.feedback(index);
            if let Some(offset) = self.schedule.file_position(index) {
                return Some((feedback.database(), offset.to_be_bytes().into()));
            }
            let segment = feedback.segment().filter(|_| !feedback.key().is_empty())?;
            Some((segment, feedback.key().into()))
        };
        let checkpoint = Checkpoint {
            id: id_in(id),
            areas: areas.iter().map(|&area| area.into()).collect(),
            positions: (0..self.access.len()).map(position).collect(),
        };
        let saved = self.unit.put(&self.checkpoint_key(), checkpoint.to_value());
        self.unless_ended(saved)?;
        self.checkpoint().await.map(|()| self.status_after_checkpoint())
    }

    /// A job that was told to resume, and does not ask where, would do its work a second time.
    #[inline]
    pub(super) fn require_restart_if_asked(&mut self) -> Result<(), Abend> {
        let batch = self.batch.as_ref().filter(|batch| !batch.restartable);
        let Some(id) = batch.and_then(|batch| batch.request.restart.as_ref()) else {
            return Ok(());
        };
        let reason = format!(
            "the program does not begin with XRST, so it cannot restart from {id}; without that \
             option it runs from its beginning"
        );
        Err(self.end(Abend::with_code(code::NO_CHECKPOINT, reason)))
    }

    pub(super) fn is_restartable(&self) -> bool {
        self.batch.as_ref().is_some_and(|batch| batch.restartable)
    }

    pub(super) fn status_after_checkpoint(&mut self) -> Status {
        match &mut self.batch {
            Some(batch) if batch.occupant.as_ref().is_some_and(|it| it.is_stopping()) => {
                batch.interrupted = true;
                Status::XD
            }
            _ => Status::OK,
        }
    }

    /// Whether a checkpoint has given XD.
    pub(crate) fn was_interrupted(&self) -> bool {
        self.batch.as_ref().is_some_and(|batch| batch.interrupted)
    }

    /// Makes the job's last commit remove its checkpoint.
    pub(crate) fn forget_checkpoint(&mut self) -> Result<(), Abend> {
        if !self.is_restartable() || self.was_interrupted() {
            return Ok(());
        }
        let deleted = self.unit.delete(&self.checkpoint_key());
        self.unless_ended(deleted)
    }

    fn checkpoint_key(&self) -> Key {
        let request = self.batch.as_ref().map(|batch| &batch.request);
        let program = request.map_or(self.psb.name, |request| request.program);
        let input = request.and_then(|request| request.input.as_ref());
        let input = input.map_or(&[][..], |code| code.padded());
        Space::PROGRAMS.key(&[b"C", program.padded(), self.psb.name.padded(), input])
    }

    /// After a database call, frees a BMP's read locks on the records that it has left.
    pub(super) async fn move_on(&mut self, index: usize, status: Status) -> Result<Status, Abend> {
        if matches!(status, Status::AF | Status::AI | Status::AO) {
            self.explain_file_status(status)?;
        }
        let Some(batch) = self.batch.as_mut().filter(|batch| batch.occupant.is_some()) else {
            return Ok(status);
        };
        let record = self.schedule.record(index);
        if batch.records[index] != record || matches!(status, Status::GE | Status::GB) {
            record.clone_into(&mut batch.records[index]);
            if let Err(error) = self.schedule.release_left_records(&mut self.unit).await {
                return Box::pin(self.meet_lost_lock(index, error)).await;
            }
        }
        Ok(status)
    }
}
