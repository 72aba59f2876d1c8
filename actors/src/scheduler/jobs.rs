//! Batch jobs beside the online work. Each has a region of its own, for as long as it runs.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use downey_config::Name;
use downey_runtime::UnitError;
use downey_runtime::plex::Reservation;
use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::sync::oneshot;

use super::{Kind, Seat};
use crate::message::excerpt;
use crate::plex::turn_key;
use crate::queue::Queue;
use crate::security::{Access, Class, Principal};
use crate::switches::Stopped;
use crate::{Hub, Refusal};

/// The route that takes a [`JobRequest`] by `POST`, and answers with a [`JobReport`].
pub const JOBS_PATH: &str = "/v1/jobs";
/// A job that has just ended on another member is free within this time.
const HAND_OVER: Duration = Duration::from_secs(1);

/// A batch job to run.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct JobRequest {
    /// The program.
    pub program: Name,
    /// Its PSB, if that has another name.
    pub psb: Option<Name>,
    /// `IN=`: the transaction code whose messages it gets.
    pub input: Option<Name>,
    /// `OUT=`: the code or LTERM that gets what it inserts on the I/O PCB.
    pub output: Option<Name>,
    /// Text for the program to read.
    #[serde(default)]
    pub parameters: String,
    /// The id of the checkpoint that it must resume from.
    pub restart: Option<String>,
    /// Starts from the beginning, although an earlier run left a checkpoint.
    #[serde(default)]
    pub fresh: bool,
    /// Adds the counts of its calls to its report.
    #[serde(default)]
    pub statistics: bool,
    /// The file for each DD name. No request over the network can name one.
    #[serde(skip)]
    pub files: BTreeMap<Name, PathBuf>,
    /// The DD names whose files hold lines of text, not raw records.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub text_files: BTreeSet<Name>,
    /// Finds `files` for a running system, in a list that [`JobRequest::leave_files`] has left.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub file_list: Option<u64>,
    /// The user who has signed on to start it. No request can name one.
    #[serde(skip)]
    pub user: Option<Name>,
}

impl JobRequest {
    /// A job for `program` on the PSB of its name.
    pub fn new(program: Name) -> Self {
        let (psb, input, output, parameters, restart, fresh) = Default::default();
        let (statistics, files, text_files, file_list) = Default::default();
        Self {
            program,
            psb,
            input,
            output,
            parameters,
            restart,
            fresh,
            statistics,
            files,
            text_files,
            file_list,
            user: None,
        }
    }

    /// Lists its files in the data folder of a running system, and gives the list's path.
    ///
    /// The system opens files with its own rights. So only someone who may write to its data
    /// folder, and could do worse there, can choose them.
    pub fn leave_files(&mut self, data: &Path, id: u64) -> std::io::Result<PathBuf> {
        let list = Self::list_path(data, id);
        std::fs::write(&list, serde_json::to_vec(&self.files)?)?;
        self.file_list = Some(id);
        Ok(list)
    }

    fn list_path(data: &Path, id: u64) -> PathBuf {
        data.join(format!("files-{id:016x}.json"))
    }

    /// Reads the list of files, which serves once.
    fn take_files(&mut self, hub: &Hub) -> Result<(), String> {
        let Some(id) = self.file_list else { return Ok(()) };
        let spool = crate::effects::spool::folder(hub);
        let list = Self::list_path(spool.parent().unwrap_or(&spool), id);
        let read = std::fs::read(&list).and_then(|it| std::fs::remove_file(&list).map(|()| it));
        let files = read.ok().and_then(|bytes| serde_json::from_slice(&bytes).ok());
        self.files = files.ok_or("its files are not listed; give them with `downey run --dd`.")?;
        Ok(())
    }

    /// The PSB that it runs on.
    pub fn psb(&self) -> Name {
        self.psb.unwrap_or(self.program)
    }
}

/// What a job that ended normally leaves.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct JobReport {
    /// The program's return code.
    pub return_code: u16,
    /// What it printed.
    pub lines: Vec<String>,
}

/// Why a job has no report.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum JobError {
    #[error("the job was not started: {0}")]
    NotStarted(String),
    #[error("the program abended, and its work since the last commit was backed out: {0}")]
    Abended(String),
    #[error(transparent)]
    Refused(#[from] Refusal),
}

/// A job in its region.
pub struct Job {
    /// What was asked for.
    pub request: JobRequest,
    /// The queue of `IN=`.
    pub input: Option<Arc<Queue>>,
    begun: AtomicBool,
    /// Keeps it from running on another member of a plex, where it would share its checkpoint.
    turn: Mutex<Option<Reservation>>,
    outcome: Mutex<Option<oneshot::Sender<Result<JobReport, String>>>>,
}

impl Job {
    /// True only the first time: a region that is built again does not repeat its job.
    pub fn begin(&self) -> bool {
        !self.begun.swap(true, Ordering::SeqCst)
    }

    /// Whether its last unit has committed or been backed out. Its region may linger a moment.
    pub(crate) fn has_ended(&self) -> bool {
        self.outcome.lock().is_none()
    }
}

impl Hub {
    /// Runs a BMP of the system's own process, and waits until its end is safe. If this future is
    /// dropped, the job goes on.
    pub async fn run_job(&self, request: JobRequest) -> Result<JobReport, JobError> {
        self.run_job_of(&Principal::SYSTEM, request).await
    }

    /// As [`Hub::run_job`], with the authority of `principal`.
    pub(crate) async fn run_job_of(
        &self,
        principal: &Principal,
        mut request: JobRequest,
    ) -> Result<JobReport, JobError> {
        if !self.presence.takes_input() {
            return Err(self.presence.not_active().into());
        }
        let used = [
            (Class::Psb, Some(request.psb())),
            (Class::Psb, Some(request.program)),
            (Class::Transaction, request.input),
        ];
        for (class, name) in used.into_iter().filter_map(|(class, name)| Some((class, name?))) {
            self.authorise(principal, class, name.as_str(), Access::Update)?;
        }
        request.output.map_or(Ok(()), |to| self.authorise_destination(principal, to))?;
        request.user = principal.user();
        request.take_files(self).map_err(JobError::NotStarted)?;
        let input = self.check_job(&request).map_err(JobError::NotStarted)?;
        let (sender, outcome) = oneshot::channel();
        let turn = self.turn_at_job(&request).await?.into();
        let job = Job { request, input, begun: false.into(), turn, outcome: Some(sender).into() };
        self.seats.add(Kind::Batch(Arc::new(job))).map_err(JobError::NotStarted)?;
        let outcome = outcome.await.map_err(|_| Refusal::from(UnitError::Halted));
        self.once_safe(outcome).await?.map_err(JobError::Abended)
    }

    async fn turn_at_job(&self, request: &JobRequest) -> Result<Option<Reservation>, JobError> {
        if self.store.plex().is_none() {
            return Ok(None);
        }
        let input = request.input.as_ref().map_or("", Name::as_str);
        let key = turn_key("job", &format!("{} {} {input}", request.program, request.psb()));
        let turn = match tokio::time::timeout(HAND_OVER, self.store.reserve(key.clone())).await {
            Ok(turn) => turn.map(Some),
            Err(_) => self.store.try_reserve(key).await,
        };
        let elsewhere = || JobError::NotStarted("it is running already, on another member.".into());
        turn.map_err(Refusal::from)?.ok_or_else(elsewhere).map(Some)
    }

    fn check_job(&self, request: &JobRequest) -> Result<Option<Arc<Queue>>, String> {
        let (program, psb) = (request.program, request.psb());
        if !self.installed_programs.contains(&program) {
            return Err(format!("the running binary has no program {program}."));
        }
        let Some(found) = self.programs.get(&psb).filter(|found| found.psb.is_some()) else {
            return Err(format!("there is no PSB named {psb}. QRY PGM lists them."));
        };
        if found.switches.get().intersects(Stopped::BLOCKS_SCHEDULING) {
            return Err(format!("{psb} is stopped. /START PGM {psb} starts it."));
        }
        let is_known = |name| self.queues.contains_key(&name) || self.lterms.get(name).is_some();
        if let Some(name) = request.output.filter(|&name| !is_known(name)) {
            return Err(format!("there is no transaction or LTERM named {name} for its output."));
        }
        let Some(code) = request.input else { return Ok(None) };
        match self.queues.get(&code) {
            None => Err(format!("there is no transaction {code}. QRY TRAN lists the codes.")),
            Some(queue) if !queue.program.definition.batch && queue.priority() > 0 => Err(format!(
                "{code} runs in message regions. A job's input needs PGMTYPE=BATCH or priority 0."
            )),
            Some(queue) if !queue.is_started() => {
                Err(format!("{code} is stopped. /START TRAN {code} starts it."))
            }
            Some(queue) => Ok(Some(queue.clone())),
        }
    }

    /// Closes a job's region, and tells whoever waits for it. Only the first outcome counts.
    pub fn end_job(&self, seat: &Seat, job: &Job, outcome: Result<JobReport, String>) {
        seat.close();
        job.turn.lock().take();
        let Some(sender) = job.outcome.lock().take() else { return };
        if let (Err(reason), None) = (&outcome, &job.input) {
            let (program, reason) = (job.request.program, excerpt(reason.as_bytes(), 200));
            // This fails only if the core has stopped.
            let _ = self.tell_master(format!("DFS554A REGION {} {program} {reason}", seat.id));
        }
        let _ = sender.send(outcome);
    }
}
