//! Typed batch programs, with their checkpoints, and savepoints for any program.

use async_trait::async_trait;
use downey_dli::Status;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Error, FromMessage, Program, Result, ToMessage, Unit};
use crate::{Abend, Ims, ImsProgram};

/// A typed batch program as the IMS layer sees it. Its input is the job's parameters, and its
/// output is printed.
pub(crate) struct JobHost<P>(pub P);

#[async_trait(?Send)]
impl<P: Program> ImsProgram for JobHost<P> {
    async fn run(&mut self, ims: &mut Ims) -> Result<(), Abend> {
        let input = P::Input::read_message(ims.parameters(), true).map_err(|problem| {
            Abend::new(format_args!("the parameters cannot be read: {problem}"))
        })?;
        let mut text = String::new();
        match self.0.handle(&mut Unit::new(ims), input).await {
            Ok(output) => output.write_message(&mut text).map_err(Abend::new)?,
            // All that it did up to its checkpoint stands, and the report says so.
            Err(_) if ims.was_interrupted() => ims.roll_back(),
            Err(error) => return Err(error.into()),
        }
        text.lines().try_for_each(|line| ims.print(line))
    }
}

impl Unit<'_> {
    /// What an unfinished run of this batch job last passed to [`Unit::save_progress`], or none if
    /// the job starts from its beginning. Call it first.
    pub async fn resume_progress<T: DeserializeOwned>(&mut self) -> Result<Option<T>> {
        let checkpoint = self.ims().restart(b"").await?;
        let area = checkpoint.as_ref().and_then(|checkpoint| checkpoint.areas.first());
        area.map(|area| serde_json::from_slice(area)).transpose().map_err(|error| {
            Error::abend(format_args!(
                "the checkpoint cannot be read: {error}; --fresh starts again"
            ))
        })
    }

    /// Commits a batch job's work so far, together with `progress`. Scans go on; segments must be
    /// held again. If the region or the system is stopping it then fails, so that `?` ends the job.
    pub async fn save_progress(&mut self, progress: &impl Serialize) -> Result<()> {
        let area = serde_json::to_vec(progress)?;
        self.forget_holds();
        match self.ims().symbolic_checkpoint(b"PROGRESS", &[&area]).await? {
            Status::OK => Ok(()),
            Status::XD => Err(Error::abend(Status::XD.meaning())),
            _ => Err(Error::abend("only a job that has called `resume_progress` can save it")),
        }
    }

    /// Runs `work` under a savepoint. If it fails, its changes and output are dropped, and the rest
    /// of the unit's stay; segments must then be held again.
    pub async fn attempt<T>(
        &mut self,
        work: impl AsyncFnOnce(&mut Self) -> Result<T>,
    ) -> Result<T> {
        let point = self.ims().mark();
        let outcome = work(self).await;
        // Without its point, the work since the last commit is all its own.
        if !self.ims().unmark(point, outcome.is_err()) && outcome.is_err() {
            self.ims().roll_back();
        }
        if outcome.is_err() {
            self.forget_holds();
        }
        outcome
    }
}
