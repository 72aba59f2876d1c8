//! What becomes of a message whose unit was backed out.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, AtomicU64, Ordering};
use std::time::Duration;

use downey_config::Name;
use downey_runtime::record::Record;
use downey_runtime::{Timestamp, Unit, UnitError};

use crate::Hub;
use crate::dead_letters::DeadLetter;
use crate::message::{Answer, Message, QueueKind, excerpt};
use crate::queue::Queue;
use crate::switches::{Resource, Stopped};
use crate::work::{Settlement, Work};

const MAX_REASON_BYTES: usize = 4096;
const MAX_BACKTRACE_BYTES: usize = 16 << 10;
const MAX_BACKOFF: Duration = Duration::from_secs(3600);
/// Past this many suspensions that no commits have made up for, a code stops.
const MAX_UNAVAILABLE: u32 = 10;

/// The abend codes, beside IMS's own for a deadlock and for unavailable data.
pub mod code {
    /// The program took too long.
    pub const TIME_LIMIT: u16 = 240;
    /// The program's PSB cannot be scheduled.
    pub const BAD_PSB: u16 = 456;
    /// The program ended without asking for a message.
    pub const NO_MESSAGE_CALL: u16 = 462;
    /// An operator ended the program.
    pub const OPERATOR: u16 = 474;
    /// The program called ROLL.
    pub const ROLL: u16 = 778;
    /// The checkpoint to restart from is not there.
    pub const NO_CHECKPOINT: u16 = 102;
    /// A subsystem is down, and the message is not to run again.
    pub const NO_SUBSYSTEM: u16 = 3047;
    /// A subsystem is down, and the message is to run again later.
    pub const NO_SUBSYSTEM_YET: u16 = 3051;
    /// The program waited too long for a lock.
    pub const LOCK_TIMEOUT: u16 = 3310;
    /// The program returned an error.
    pub const ERROR: u16 = 4001;
    /// The program panicked.
    pub const PANIC: u16 = 4002;
    /// The program went past a limit.
    pub const LIMIT: u16 = 4003;
    /// The store could not be read.
    pub const STORE: u16 = 4004;
    /// A link could not deliver the message.
    pub const UNDELIVERABLE: u16 = 4070;
    /// The program's child process ended, or could not be started.
    pub const PROCESS: u16 = 4006;
}

/// Why a program's unit ended badly.
#[derive(Debug, Clone, PartialEq, Eq, bincode::Encode, bincode::Decode)]
pub struct Failure {
    /// The abend code, shown as `U` and four digits.
    pub code: u16,
    /// What went wrong.
    pub reason: String,
    /// Where, if it was a panic.
    pub backtrace: String,
}

/// Decides what becomes of a message that abends, as IMS's DFSNDMX0 does.
pub trait AbendExit: Send + Sync + 'static {
    /// It runs after the backout, and must be quick. If it panics, the default applies.
    fn decide(&self, abended: &Abended<'_>) -> Disposal;

    /// Whether this abend is left out of the run that stops the code and its program.
    fn keeps_started(&self, _abended: &Abended<'_>) -> bool {
        false
    }
}

/// What an [`AbendExit`] is shown.
#[non_exhaustive]
pub struct Abended<'a> {
    /// The transaction code.
    pub code: Name,
    /// The first segment of the input.
    pub input: &'a [u8],
    /// How often the message has been retried.
    pub retries: u32,
    /// The abend code.
    pub abend: u16,
    /// What went wrong.
    pub reason: &'a str,
}

/// What becomes of a message that abends.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Disposal {
    /// What would without an exit.
    Default,
    /// It is kept as a dead letter, and its sender is told.
    DeadLetter,
    /// It is dropped, and its sender is told.
    Delete,
    /// It waits on the suspend queue until its code is started.
    Suspend,
    /// It runs again after this time, up to `messages.retry_limit` times.
    Retry(Duration),
    /// It goes, as it is, to another code or an LTERM, and its sender is told.
    SendTo(Name),
}

/// What has lately gone wrong for a code. It starts afresh with the tree.
#[derive(Default)]
pub(crate) struct History {
    abends_running: AtomicU32,
    /// Up by one for a message that is suspended for the first time, down by two for a commit.
    unavailable: AtomicU32,
    /// When suspended messages were last released. One that is older counts as one of them.
    released_at: AtomicU64,
}

impl History {
    pub fn note_release(&self, now: Timestamp) {
        self.released_at.store(now.0, Ordering::Relaxed);
    }

    /// Counts a suspension, and says whether the code is to stop.
    fn note_suspension(&self, message: &Message) -> bool {
        let stops = message.arrived.0 >= self.released_at.load(Ordering::Relaxed)
            && self.unavailable.fetch_add(1, Ordering::Relaxed) >= MAX_UNAVAILABLE;
        if stops {
            self.unavailable.store(0, Ordering::Relaxed);
        }
        stops
    }
}

impl Queue {
    /// Notes a commit, which ends any run of abends.
    pub fn committed(&self) {
        let History { abends_running, unavailable, .. } = &self.history;
        abends_running.store(0, Ordering::Relaxed);
        let _ =
            unavailable.fetch_update(Ordering::Relaxed, Ordering::Relaxed, |n| n.checked_sub(2));
    }
}

fn abended(message: &Message, failure: &Failure) -> Answer {
    Answer::Abended(format!(
        "DFS555I TRAN {} ABEND U{:04} ; MSG IN PROCESS: {}",
        message.destination,
        failure.code,
        excerpt(message.segments.iter().next().unwrap_or_default(), 78)
    ))
}

impl Hub {
    /// Disposes of work in a unit of its own. Says whether it was still there to dispose of.
    pub async fn dispose(
        &self,
        mut work: Work,
        how: impl AsyncFn(&Work, &mut Unit) -> Result<Settlement, UnitError>,
    ) -> Result<bool, UnitError> {
        let dispose = async |unit: &mut Unit| match work.open(unit).await? {
            Some(_) => how(&work, unit).await.map(Some),
            None => Ok(None),
        };
        let (settlement, token) = self.transact(dispose).await?;
        let disposed = settlement.is_some();
        match settlement {
            Some(settlement) => work.finish(self, settlement, token),
            None => work.skip(),
        }
        Ok(disposed)
    }

    /// What is to become of a message, and whether its abend counts towards stopping its code.
    fn judge(&self, queue: &Queue, message: &Message, failure: &Failure) -> (Disposal, bool) {
        let (settings, retries) = (&self.settings.messages, message.retries);
        let backoff = settings.retry_backoff.saturating_mul(2_u32.saturating_pow(retries));
        let retry = Disposal::Retry(backoff.min(MAX_BACKOFF));
        let may_retry = !queue.definition.serial && retries < settings.abend_retries;
        let default = match failure.code {
            code::ROLL => Disposal::Delete,
            code::LOCK_TIMEOUT if !queue.is_group => retry,
            code::NO_SUBSYSTEM_YET if !queue.is_group => retry,
            code::ERROR | code::PANIC if may_retry => retry,
            _ => Disposal::DeadLetter,
        };
        let abended = Abended {
            code: message.destination,
            input: message.segments.iter().next().unwrap_or_default(),
            retries,
            abend: failure.code,
            reason: &failure.reason,
        };
        let decided = self.exits.abend.as_ref().and_then(|exit| {
            let ask = || (exit.decide(&abended), exit.keeps_started(&abended));
            catch_unwind(AssertUnwindSafe(ask)).ok()
        });
        let (chosen, is_excused) = decided.unwrap_or((Disposal::Default, false));
        let can_take = |name| {
            (self.queues.contains_key(&name) || self.lterms.get(name).is_some())
                && name != message.destination
                && !self.is_full(name)
        };
        let disposal = match if chosen == Disposal::Default { default } else { chosen } {
            Disposal::Retry(_) if retries >= settings.retry_limit => Disposal::DeadLetter,
            Disposal::SendTo(name) if !can_take(name) => Disposal::DeadLetter,
            disposal => disposal,
        };
        let is_blameless = matches!(failure.code, code::ROLL | code::LOCK_TIMEOUT)
            || matches!(disposal, Disposal::Retry(_));
        (disposal, !is_excused && !is_blameless)
    }

    /// Disposes of the message, by default as a dead letter, and tells its sender and the master
    /// terminal. A run of abends stops the code and its program. `work` is none if the program had
    /// no message.
    pub async fn abend(
        &self,
        queue: &Arc<Queue>,
        region: u16,
        work: Option<Work>,
        mut failure: Failure,
    ) -> Result<(), UnitError> {
        if failure.code == crate::confirm::NOT_CONFIRMED {
            let tell = async |work: &Work, unit: &mut Unit| {
                work.answer(self, unit, abended(work.message(), &failure)).await
            };
            let Some(work) = work else { return Ok(()) };
            return self.dispose(work, tell).await.map(drop);
        }
        failure.reason.truncate(failure.reason.floor_char_boundary(MAX_REASON_BYTES));
        failure.backtrace.truncate(failure.backtrace.floor_char_boundary(MAX_BACKTRACE_BYTES));
        let message = work.as_ref().map(Work::message);
        let (disposal, counts) = message
            .map_or((Disposal::Default, failure.code != code::LOCK_TIMEOUT), |message| {
                self.judge(queue, message, &failure)
            });
        let program = queue.definition.program;
        let queue = message.map_or(queue, |message| self.queue_of(queue, message));
        let code = queue.definition.code;
        let running = queue.history.abends_running.fetch_add(counts.into(), Ordering::Relaxed) + 1;
        let stops = (counts && running >= self.settings.messages.abend_limit)
            || queue.dead_letters() >= self.settings.limits.queue_depth;
        queue.counters.abends.fetch_add(1, Ordering::Relaxed);
        if stops {
            queue.history.abends_running.store(0, Ordering::Relaxed);
            let (schedule, none) = (Stopped::SCHEDULING, Stopped::empty());
            self.switch(Resource::Transaction(code), Stopped::INPUT | schedule, none).await?;
            self.switch(Resource::Program(program), schedule, none).await?;
        }
        let reason = excerpt(failure.reason.as_bytes(), 200);
        let stopped = if stops { " PSB SMB" } else { "" };
        let abend = failure.code;
        self.tell_master(format!(
            "DFS554A REGION {region} {program} {code} U{abend:04}{stopped}: {reason}"
        ))?;
        if stops {
            self.tell_master(format!(
                "SCH004 transaction {code} and program {program} are stopped after {running} abends \
                 running. Their updates were backed out, and QRY DEADLETTER NAME({code}) shows their \
                 input. Mend the cause, then enter /START PGM {program} and /START TRAN {code}."
            ))?;
        }
        if let Some(work) = work {
            self.dispose(work, async |work, unit| {
                self.carry_out(disposal, work, unit, &failure).await
            })
            .await?;
        }
        Ok(())
    }

    pub(crate) async fn bury(
        &self,
        work: &Work,
        unit: &mut Unit,
        failure: &Failure,
    ) -> Result<Settlement, UnitError> {
        let (message, time) = (work.message(), self.env().now());
        let letter = DeadLetter { message: message.clone(), failure: failure.clone(), time };
        unit.enqueue(QueueKind::DeadLetters.of(message.destination), letter.to_value())?;
        work.answer(self, unit, abended(message, failure)).await
    }

    async fn carry_out(
        &self,
        disposal: Disposal,
        work: &Work,
        unit: &mut Unit,
        failure: &Failure,
    ) -> Result<Settlement, UnitError> {
        let message = work.message();
        match disposal {
            Disposal::Default | Disposal::DeadLetter => {
                return self.bury(work, unit, failure).await;
            }
            Disposal::Suspend => return self.put_on_suspend_queue(work, unit).await,
            Disposal::Retry(delay) => return work.postpone(self, unit, delay).await,
            Disposal::Delete => {}
            Disposal::SendTo(destination) => {
                let (segments, now) = (message.segments.clone(), self.env().now());
                self.send(unit, &Message::new(destination, segments, message.origin, now))?;
            }
        }
        work.answer(self, unit, abended(message, failure)).await
    }

    async fn put_on_suspend_queue(
        &self,
        work: &Work,
        unit: &mut Unit,
    ) -> Result<Settlement, UnitError> {
        let message = work.message();
        unit.enqueue(QueueKind::Suspended.of(message.destination), message.to_value())?;
        work.pass_on(self, unit, 1).await
    }

    /// Sets aside a message that met an unavailable `database`, or whose program called ROLS,
    /// until that or its code is started. A run of them stops the code. A serial code keeps its
    /// order instead: the message stays first, and the code stops. So does a code whose program
    /// had no message yet.
    pub async fn suspend(
        &self,
        queue: &Arc<Queue>,
        work: Option<Work>,
        database: Option<Name>,
    ) -> Result<(), UnitError> {
        let why = |code| match database {
            Some(name) => format!("database {name} is unavailable. /START DB {name}"),
            None => format!("its program called ROLS. /START TRAN {code}"),
        };
        self.suspend_because(queue, work, why).await
    }

    /// As [`Hub::suspend`]. `why` gives a code's reason, and then what releases its input.
    pub(crate) async fn suspend_because(
        &self,
        queue: &Arc<Queue>,
        work: Option<Work>,
        why: impl FnOnce(Name) -> String,
    ) -> Result<(), UnitError> {
        let queue = work.as_ref().map_or(queue, |work| self.queue_of(queue, work.message()));
        let code = queue.definition.code;
        let first = queue.suspended() == 0;
        let (resource, none) = (Resource::Transaction(code), Stopped::empty());
        match work {
            Some(work) if !queue.definition.serial => {
                if queue.history.note_suspension(work.message()) {
                    self.switch(resource, Stopped::UNAVAILABLE_DATA, none).await?;
                }
                self.dispose(work, async |work, unit| self.put_on_suspend_queue(work, unit).await)
                    .await?;
            }
            None if queue.is_group => {
                let program = Resource::Program(queue.definition.program);
                self.switch(program, Stopped::SCHEDULING, none).await?;
            }
            _ => self.switch(resource, Stopped::UNAVAILABLE_DATA, none).await?,
        }
        if first {
            let why = why(code);
            self.tell_master(format!(
                "DFS3324I TRAN {code} U3303: its input waits because {why} releases it."
            ))?;
        }
        Ok(())
    }
}
