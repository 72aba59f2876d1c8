//! Programs that no message drives: offline, with the data folder to themselves, or beside the
//! work of a running system.

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::Arc;

use downey_actors::Hub;
use downey_actors::definitions::{self, Occasion};
pub use downey_actors::scheduler::{JOBS_PATH, JobReport, JobRequest};
use downey_config::{Definitions, Name, Psb, Settings};
use downey_dli::{BindError, Parts, Stops, catalog};
use downey_runtime::supervision::Fault;
use downey_runtime::{Core, DataFolder, Env, OpenError, Store};

use crate::ims::Session;
use crate::{Abend, Ims, Programs};

/// Why a batch program did not run to its end.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum BatchError {
    #[error("there is no PSB named {name}. These are defined: {defined}.")]
    UnknownPsb { name: Name, defined: String },
    #[error("this binary has no program {0}.")]
    UnknownProgram(Name),
    #[error("a job with input or output messages needs a running system. Start it with `serve`.")]
    NeedsSystem,
    #[error(transparent)]
    Open(#[from] OpenError),
    #[error(transparent)]
    Bind(#[from] BindError),
    #[error(transparent)]
    Barred(#[from] downey_recovery::Error),
    #[error("the program abended, and its work since the last commit was backed out: {0}")]
    Abend(Abend),
    #[error("{0}")]
    System(Fault),
}

/// The definitions that a system would start with: `read`, unless its data folder has others. If
/// that is absent or cannot be opened, whoever goes on to use it finds out.
pub async fn definitions_in_force(
    env: &Env,
    settings: &Settings,
    data: &Path,
    read: Definitions,
) -> Result<Definitions, BatchError> {
    let exists = settings.plex.is_on() || env.disk().list(&data.join("log")).is_ok();
    let folder = exists.then(|| DataFolder::open(env, data, settings).ok()).flatten();
    let Some(core) = folder.as_ref().and_then(|it| Core::recover(it, settings).ok()) else {
        return Ok(read);
    };
    let definitions = definitions::in_force(core.store(), &read, Occasion::Start).await;
    definitions.map_err(|error| BatchError::System(error.into()))
}

/// Runs `job` on the PSB `psb` with no system around it, and commits when it returns.
pub async fn run_offline<T>(
    env: &Env,
    settings: &Settings,
    data: &Path,
    definitions: &Definitions,
    psb: Name,
    job: impl AsyncFnOnce(&mut Ims) -> Result<T, Abend>,
) -> Result<T, BatchError> {
    let folder = DataFolder::open(env, data, settings)?;
    let core = Core::recover(&folder, settings)?;
    let store = core.store().clone();
    let job = async {
        let definitions = definitions::in_force(&store, definitions, Occasion::Start).await;
        let definitions = definitions.map_err(|error| BatchError::System(error.into()))?;
        run(schedule_offline(&store, &definitions, find(&definitions, psb)?).await?, job).await
    };
    core.run_while(job).await.map_err(BatchError::System)?
}

/// Runs one of `programs` as offline batch.
pub async fn run_program_offline(
    env: &Env,
    settings: &Settings,
    data: &Path,
    definitions: &Definitions,
    programs: &Programs,
    request: JobRequest,
) -> Result<JobReport, BatchError> {
    let (program, psb) = (request.program, request.psb());
    if !programs.contains(program) {
        return Err(BatchError::UnknownProgram(program));
    } else if request.input.or(request.output).is_some() {
        return Err(BatchError::NeedsSystem);
    }
    let job = async |ims: &mut Ims| {
        ims.session().begin_job(request, None);
        programs.run(program, &mut None, ims).await.map(|()| ims.session().take_report())
    };
    run_offline(env, settings, data, definitions, psb, job).await
}

/// The outcome of a BMP that has returned and committed.
pub(crate) fn report(ims: &mut Session) -> JobReport {
    let mut report = ims.take_report();
    if ims.was_interrupted() {
        report.return_code = report.return_code.max(8);
        report.lines.push("The job was stopped at a checkpoint. Run it again to go on.".into());
    }
    report
}

/// Runs `job` on the PSB `psb` in a running system, and commits when it returns. Its reads may
/// block the calling thread.
pub async fn run_online<T>(
    hub: &Arc<Hub>,
    psb: Name,
    job: impl AsyncFnOnce(&mut Ims) -> Result<T, Abend>,
) -> Result<T, BatchError> {
    let ims =
        Session::online(hub, find(&hub.registry.in_force(), psb)?).map_err(BatchError::Abend)?;
    let outcome = run(ims, job).await;
    if outcome.is_err() {
        // Its reason may tell of what it read.
        let safe = hub.store.gate().pass(hub.store.token()).await;
        safe.map_err(|closed| BatchError::System(closed.into()))?;
    }
    outcome
}

fn find(definitions: &Definitions, name: Name) -> Result<&Arc<Psb>, BatchError> {
    definitions.psbs.get(&name).ok_or_else(|| {
        let defined: Vec<_> = definitions.psbs.keys().take(50).map(Name::as_str).collect();
        let defined = if defined.is_empty() { "none".into() } else { defined.join(", ") };
        BatchError::UnknownPsb { name, defined }
    })
}

async fn schedule_offline(
    store: &Store,
    definitions: &Definitions,
    psb: &Arc<Psb>,
) -> Result<Session, BatchError> {
    let updates = |pcb: &downey_config::DatabasePcb| b"AIRDL".iter().any(|&it| pcb.procopt.has(it));
    let intents: Vec<_> = psb.databases.iter().map(|pcb| (pcb.dbd, updates(pcb))).collect();
    downey_recovery::require_usable(store, &intents).await?;
    let names = psb.databases.iter().map(|pcb| pcb.dbd).collect();
    let layouts = catalog::open_related(store, &definitions.dbds, names).await?;
    let ims = Session::offline(store, psb, |name| layouts.get(&name).cloned());
    let (mut ims, mut divisions) = (ims.map_err(BatchError::Abend)?, BTreeMap::new());
    for (&name, layout) in &layouts {
        let mut parts =
            Parts::read(&mut store.begin(), layout.dbd()).await.map_err(BindError::from)?;
        // What operators have stopped is stopped for the online system.
        parts.change_stops(None, |_| Stops::default());
        divisions.insert(name, Arc::new(parts));
    }
    ims.set_parts(&divisions);
    Ok(ims)
}

async fn run<T>(
    mut session: Session,
    job: impl AsyncFnOnce(&mut Ims) -> Result<T, Abend>,
) -> Result<T, BatchError> {
    session.begin_job(JobRequest::new(session.psb().name), None);
    let mut ims = Ims::of(session);
    let value = job(&mut ims).await.map_err(BatchError::Abend)?;
    ims.session().forget_checkpoint().map_err(BatchError::Abend)?;
    ims.checkpoint().await.map(|()| value).map_err(BatchError::Abend)
}
