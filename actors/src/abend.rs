//! What becomes of a message whose unit was backed out, and the dead letters that result.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use downey_config::Name;
use downey_runtime::record::Record;
use downey_runtime::{Key, Order, QueueId, Timestamp, Unit, UnitError};

use crate::Hub;
use crate::message::{Answer, Message, QueueKind, Route, excerpt};
use crate::queue::Queue;
use crate::switches::{Resource, Stopped};
use crate::work::{Settlement, Work};

const MAX_REASON_BYTES: usize = 4096;
const MAX_BACKTRACE_BYTES: usize = 16 << 10;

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

/// A message that abended.
#[derive(Debug, Clone, PartialEq, Eq, bincode::Encode, bincode::Decode)]
pub struct DeadLetter {
    /// The input.
    pub message: Message,
    /// Why it abended.
    pub failure: Failure,
    /// When.
    pub time: Timestamp,
}

impl Record for DeadLetter {
    const KIND: &'static str = "dead letter";
    const VERSION: u8 = 1;
}

/// Names a message within its stored queue, as `POSITION.INDEX`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct MessageId(u64, u32);

impl MessageId {
    pub(crate) fn of(key: &Key) -> Self {
        let (position, index) = QueueId::place_of(key).unwrap_or_default();
        Self(position, index)
    }

    /// No message that was committed at `position` or later lies before this.
    pub(crate) fn first_at(position: u64) -> Self {
        Self(position, 0)
    }

    pub(crate) fn next(self) -> Self {
        Self(self.0, self.1 + 1)
    }

    pub(crate) fn key(self, queue: QueueId) -> Key {
        queue.message_key(self.0, self.1)
    }
}

impl std::fmt::Display for MessageId {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{}.{}", self.0, self.1)
    }
}

impl std::str::FromStr for MessageId {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (position, index) = text.split_once('.').unwrap_or((text, "0"));
        Ok(Self(position.parse()?, index.parse()?))
    }
}

impl Queue {
    /// Notes a commit, which ends any run of abends.
    pub fn committed(&self) {
        self.abends_running.store(0, Ordering::Relaxed);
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

    /// Makes a dead letter of the message, and tells its sender and the master terminal. A run of
    /// abends stops the code and its program. `work` is none if the program had no message.
    pub async fn abend(
        &self,
        queue: &Queue,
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
        let (code, program) = (queue.definition.code, queue.definition.program);
        let running = queue.abends_running.fetch_add(1, Ordering::Relaxed) + 1;
        let stops = running >= self.settings.messages.abend_limit
            || queue.dead_letters() >= self.settings.limits.queue_depth;
        queue.counters.abends.fetch_add(1, Ordering::Relaxed);
        if stops {
            queue.abends_running.store(0, Ordering::Relaxed);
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
            self.dispose(work, async |work, unit| self.bury(work, unit, &failure).await).await?;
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

    /// Sets aside a message that met unavailable data, until that is started again. A serial code
    /// keeps its order instead: the message stays first, and the code stops. So does a code whose
    /// program had no message yet.
    pub async fn suspend(
        &self,
        queue: &Arc<Queue>,
        work: Option<Work>,
        database: Name,
    ) -> Result<(), UnitError> {
        let code = queue.definition.code;
        let first = queue.suspended() == 0;
        match work {
            Some(work) if !queue.definition.serial => {
                let set_aside = async |work: &Work, unit: &mut Unit| {
                    unit.enqueue(QueueKind::Suspended.of(code), work.message().to_value())?;
                    work.pass_on(self, unit, 1).await
                };
                self.dispose(work, set_aside).await?;
            }
            _ => {
                self.switch(
                    Resource::Transaction(code),
                    Stopped::UNAVAILABLE_DATA,
                    Stopped::empty(),
                )
                .await?
            }
        }
        if first {
            self.tell_master(format!(
                "DFS3324I TRAN {code} U3303: its input waits because database {database} is \
                 unavailable. /START DB {database} releases it."
            ))?;
        }
        Ok(())
    }

    /// Up to `limit` of a code's dead letters, oldest first, from `from` on.
    pub async fn dead_letters(
        &self,
        code: Name,
        from: Option<MessageId>,
        limit: usize,
    ) -> Result<Vec<(MessageId, DeadLetter)>, UnitError> {
        let queue = QueueKind::DeadLetters.of(code);
        let (start, end) = (from.map_or_else(|| queue.start(), |id| id.key(queue)), queue.end());
        let mut unit = self.store.begin_without_blocking();
        let found = unit.range(&start, &end, Order::Ascending, limit).await?;
        found
            .iter()
            .map(|(key, value)| Ok((MessageId::of(key), DeadLetter::from_value(value)?)))
            .collect()
    }

    /// Removes one of a code's dead letters, or all, and gives their number. If they are to be
    /// `requeued`, they run again; their senders have had an answer, and get no other.
    pub async fn remove_dead_letters(
        &self,
        code: Name,
        only: Option<MessageId>,
        requeued: bool,
    ) -> Result<u64, UnitError> {
        let queue = QueueKind::DeadLetters.of(code);
        let one = |id: MessageId| (id.key(queue), id.key(queue).successor());
        let extent = only.map_or_else(|| self.present_extent(queue), one);
        let handle = |unit: &mut Unit, letter: downey_runtime::Value| {
            if !requeued {
                return Ok(());
            }
            let Message { destination, segments, origin, route, .. } =
                DeadLetter::from_value(&letter)?.message;
            let route = if let Route::Lterm(_) = route { route } else { Route::Nowhere };
            self.send(
                unit,
                &Message { route, ..Message::new(destination, segments, origin, self.env().now()) },
            )
        };
        self.drain(extent, handle).await
    }
}
