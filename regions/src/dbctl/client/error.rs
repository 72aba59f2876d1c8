//! Why a coordinator's request failed.

use crate::dbctl::protocol::{Ending, refusal};
use crate::dbctl::server::{DEADLOCK, UNAVAILABLE};
use crate::ims::code;

/// A request that failed.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{text}")]
pub struct Error {
    kind: ErrorKind,
    text: String,
}

/// What an [`Error`] means for the task and its unit of work.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The request makes no sense, and has changed nothing.
    BadRequest,
    /// There is no connection to an active system, so nothing was done.
    NotConnected,
    /// Another coordinator of this name is connected.
    NameInUse,
    /// The credentials are missing or wrong, or their user may not do this.
    NotAuthorised,
    /// No thread came free in time.
    NoThread,
    /// There is no such PSB.
    UnknownPsb,
    /// The PSB is stopped, or does not fit its databases.
    PsbUnavailable,
    /// Another unit has this recovery token.
    DuplicateToken,
    /// The task has ended, after an earlier error.
    NotScheduled,
    /// The unit was backed out to end a deadlock, and may be run again.
    Deadlock,
    /// The unit was backed out: it needs a stopped database, or data of an in-doubt unit.
    DataUnavailable,
    /// The unit was backed out, with this abend code.
    Abend(u16),
    /// The prepared unit has been settled by someone else.
    Settled,
    /// The thread has ended. A unit that had not voted is backed out, and one that had is settled by
    /// the resolver. The outcome of a commit in one phase is unknown.
    ConnectionLost,
}

impl Error {
    pub(super) fn new(kind: ErrorKind, text: impl Into<String>) -> Self {
        Self { kind, text: text.into() }
    }

    pub(super) fn of_ending(ending: Ending) -> Self {
        let (ended, text) = ending.into_code_and_reason();
        let kind = match ended {
            refusal::BAD_REQUEST | refusal::VERSION => ErrorKind::BadRequest,
            refusal::ALREADY_SCHEDULED | refusal::NO_PCB => ErrorKind::BadRequest,
            refusal::NOT_ACTIVE => ErrorKind::NotConnected,
            refusal::NAME_IN_USE => ErrorKind::NameInUse,
            refusal::NOT_AUTHORISED => ErrorKind::NotAuthorised,
            refusal::NO_THREAD => ErrorKind::NoThread,
            refusal::UNKNOWN_PSB => ErrorKind::UnknownPsb,
            refusal::PSB_STOPPED | code::BAD_PSB => ErrorKind::PsbUnavailable,
            refusal::DUPLICATE_TOKEN => ErrorKind::DuplicateToken,
            refusal::NOT_SCHEDULED => ErrorKind::NotScheduled,
            refusal::SETTLED => ErrorKind::Settled,
            DEADLOCK => ErrorKind::Deadlock,
            UNAVAILABLE => ErrorKind::DataUnavailable,
            code => ErrorKind::Abend(code),
        };
        Self { kind, text }
    }

    /// What it means.
    pub fn kind(&self) -> ErrorKind {
        self.kind
    }
}
