//! Why a program's unit of work cannot go on.

use std::fmt;
use std::sync::Arc;

use downey_actors::abend::Failure;
pub(crate) use downey_actors::abend::code;
use downey_config::Name;
use downey_runtime::UnitError;

/// Ends the unit of work, which is backed out. Any error converts to it, so `?` abends.
#[derive(Debug, Clone)]
pub struct Abend(pub(crate) Box<Cause>);

#[derive(Debug, Clone)]
pub(crate) enum Cause {
    Failure(Failure),
    Deadlock,
    Unavailable(Name),
    /// The in-doubt unit of this name has a lock that it needs.
    InDoubt(Arc<str>),
    /// The program called ROLS without a token.
    Suspended,
    /// The watchdog has ended the program, and disposes of its message.
    Revoked,
    /// The system itself is stopping.
    Halted(UnitError),
}

impl Abend {
    /// An abend that the program asks for.
    pub fn new(reason: impl fmt::Display) -> Self {
        Self::with_code(code::ERROR, reason)
    }

    pub(crate) fn with_code(code: u16, reason: impl fmt::Display) -> Self {
        Self::of(Cause::Failure(Failure {
            code,
            reason: reason.to_string(),
            backtrace: String::new(),
        }))
    }

    pub(crate) fn of(cause: Cause) -> Self {
        Self(Box::new(cause))
    }

    pub(crate) fn of_unit(error: UnitError) -> Self {
        match error {
            UnitError::Deadlock => Self::of(Cause::Deadlock),
            UnitError::InDoubt(unit) => Self::of(Cause::InDoubt(unit)),
            UnitError::Revoked => Self::of(Cause::Revoked),
            UnitError::LockTimeout => Self::with_code(code::LOCK_TIMEOUT, error),
            UnitError::Halted | UnitError::NotActive => Self::of(Cause::Halted(error)),
            UnitError::TooLarge { .. }
            | UnitError::KeyTooLong(_)
            | UnitError::KeyTooLongToShare(_) => Self::with_code(code::LIMIT, error),
            _ => Self::with_code(code::STORE, error),
        }
    }
}

impl<E: std::error::Error> From<E> for Abend {
    fn from(error: E) -> Self {
        let causes = std::iter::successors(error.source(), |cause| cause.source());
        Self::new(causes.fold(error.to_string(), |text, cause| format!("{text}: {cause}")))
    }
}

impl fmt::Display for Abend {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &*self.0 {
            Cause::Failure(failure) => write!(formatter, "U{:04} {}", failure.code, failure.reason),
            Cause::Deadlock => write!(formatter, "U0777 {}", UnitError::Deadlock),
            Cause::Unavailable(database) => {
                write!(
                    formatter,
                    "U3303 database {database} is unavailable; /START DB {database} starts it"
                )
            }
            Cause::InDoubt(unit) => write!(formatter, "U3303 {}", UnitError::InDoubt(unit.clone())),
            Cause::Suspended => formatter.write_str("U3303 the program called ROLS"),
            Cause::Revoked => UnitError::Revoked.fmt(formatter),
            Cause::Halted(error) => error.fmt(formatter),
        }
    }
}
