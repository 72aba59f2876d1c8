//! Why input gets no answer from a program.

use downey_config::Name;
use downey_runtime::{GateClosed, UnitError};

/// Input that was not queued, or whose fate cannot be told.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum Refusal {
    #[error("there is no transaction or LTERM named {0:?}. QRY TRAN lists the codes.")]
    Unknown(String),
    #[error("{0} is stopped and takes no input. /START TRAN {0} starts it.")]
    Stopped(Name),
    #[error("{0} takes no input while its definition changes. Try again shortly.")]
    Quiesced(Name),
    #[error("the LTERM {0} is stopped. /START LTERM {0} starts it.")]
    LtermStopped(Name),
    #[error("the {0} {1} is stopped. /START {0} {1} starts it.")]
    OwnerStopped(&'static str, Name),
    #[error("the {0} {1} is locked. /UNLOCK {0} {1} unlocks it.")]
    Locked(&'static str, Name),
    #[error("/SIGN COMMAND REQUIRED: {0} takes input only from a user. Enter /SIGN ON user.")]
    NeedsUser(Name),
    #[error(
        "{0} has not had the reply to its last input. Wait for that, or end the wait with /EXIT \
         in a conversation and /START LTERM {0} otherwise."
    )]
    AwaitsReply(Name),
    #[error("this conversation has ended or expired, or is held. Start another with its code.")]
    NoConversation,
    #[error("{0} is conversational or in response mode. Use send-receive in commit mode 1.")]
    WrongMode(Name),
    #[error("the logon exit refused this terminal: {0}")]
    LogonRefused(String),
    #[error("{0}")]
    NotSignedOn(&'static str),
    #[error("SECURITY VIOLATION: {0}. Ask an administrator.")]
    NotAuthorised(String),
    #[error("{0}")]
    BadMessage(String),
    #[error("the system has reached {0}. Try again later, or raise that setting.")]
    TooMany(&'static str),
    #[error("{0} takes one segment, and the input has several.")]
    MultiSegment(Name),
    #[error("{0} takes at most {1} bytes, which is its FPATH size.")]
    TooLong(Name, u16),
    #[error("Fast Path code {0} takes no input now: {1}.")]
    NoFastPath(Name, &'static str),
    #[error("this idempotency key was used for other input. Use a new key for new input.")]
    KeyReused,
    #[error("{0}")]
    Invalid(&'static str),
    #[error("the queue of {0} has reached limits.queue_depth. Try again once it has drained.")]
    QueueFull(Name),
    #[error("the system is overloaded, and did not take the input. Try again shortly.")]
    Overloaded,
    #[error(
        "this system is not active, and did not take the input. Try again, or try its partner."
    )]
    NotActive,
    #[error(
        "this system is not active, and did not take the input. The active has HTTP on {http} and \
         IMS Connect on {connect}."
    )]
    ActiveElsewhere { http: Box<str>, connect: Box<str> },
    #[error(
        "the system stopped before it could answer, so the input may or may not run. Repeating it \
         is safe under the same idempotency key."
    )]
    Interrupted,
    #[error("{0}")]
    Store(UnitError),
}

impl Refusal {
    /// A stable code for programs to test.
    pub fn code(&self) -> &'static str {
        match self {
            Self::Unknown(_) => "DFS064",
            Self::Stopped(_) | Self::LtermStopped(_) => "DFS065",
            Self::OwnerStopped(..) | Self::Locked(..) => "DFS065",
            Self::NeedsUser(_) => "DFS3649",
            Self::Quiesced(_) => "DFS3470",
            Self::AwaitsReply(_) => "DFS2162",
            Self::NoConversation => "NO_CONVERSATION",
            Self::WrongMode(_) => "WRONG_MODE",
            Self::LogonRefused(_) => "LOGON_REFUSED",
            Self::NotSignedOn(_) => "NOT_SIGNED_ON",
            Self::NotAuthorised(_) => "DFS1292E",
            Self::BadMessage(_) => "BAD_MESSAGE",
            Self::TooMany(_) => "TOO_MANY",
            Self::MultiSegment(_) => "DFS1290",
            Self::TooLong(..) => "DFS0444",
            Self::NoFastPath(..) => "DFS2533",
            Self::KeyReused => "KEY_REUSED",
            Self::Invalid(_) => "BAD_REQUEST",
            Self::QueueFull(_) => "QUEUE_FULL",
            Self::Overloaded => "OVERLOADED",
            Self::NotActive | Self::ActiveElsewhere { .. } => "NOT_ACTIVE",
            Self::Interrupted => "INTERRUPTED",
            Self::Store(_) => "STORE_FAILED",
        }
    }
}

impl From<GateClosed> for Refusal {
    fn from(_: GateClosed) -> Self {
        Self::Interrupted
    }
}

impl From<UnitError> for Refusal {
    fn from(error: UnitError) -> Self {
        if error == UnitError::Halted { Self::Interrupted } else { Self::Store(error) }
    }
}
