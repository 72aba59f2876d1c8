//! Errors, each with its SQLSTATE.

use std::fmt;

use downey_runtime::UnitError;
use rusqlite::ErrorCode;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// Starts the message of one of our errors while SQLite carries it.
const CARRIED: &str = "SQLSTATE ";

/// Five characters that say what kind of error it is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct State([u8; 5]);

macro_rules! states {
    ($($name:ident $code:literal)*) => {
        $(pub const $name: State = State(*$code);)*
    };
}

/// The codes, as PostgreSQL assigns them.
pub mod state {
    use super::State;

    states! {
        CONNECTION_LOST b"08006"
        OUTCOME_UNKNOWN b"08007"
        PROTOCOL b"08P01"
        UNSUPPORTED b"0A000"
        MANY_ROWS b"21000"
        TOO_LONG b"22001"
        OUT_OF_RANGE b"22003"
        DIVISION_BY_ZERO b"22012"
        BAD_PATTERN b"2201B"
        BAD_COUNT b"2201W"
        BAD_ENCODING b"22021"
        BAD_VALUE b"22023"
        BAD_TEXT b"22P02"
        BAD_BINARY b"22P03"
        UNTRANSLATABLE b"22P05"
        INTEGRITY b"23000"
        NOT_NULL b"23502"
        NO_PARENT b"23503"
        DUPLICATE_KEY b"23505"
        IN_TRANSACTION b"25001"
        READ_ONLY b"25006"
        NO_TRANSACTION b"25P01"
        FAILED_TRANSACTION b"25P02"
        IDLE_TIMEOUT b"25P03"
        NO_STATEMENT b"26000"
        NO_USER b"28000"
        BAD_PASSWORD b"28P01"
        NO_CURSOR b"34000"
        NO_SAVEPOINT b"3B001"
        NO_DATABASE b"3D000"
        SERIALIZATION b"40001"
        DEADLOCK b"40P01"
        NOT_ALLOWED b"42501"
        SYNTAX b"42601"
        DUPLICATE_COLUMN b"42701"
        AMBIGUOUS_COLUMN b"42702"
        NO_COLUMN b"42703"
        NO_OBJECT b"42704"
        DUPLICATE_OBJECT b"42710"
        DUPLICATE_ALIAS b"42712"
        GROUPING b"42803"
        TYPE_MISMATCH b"42804"
        CANNOT_CAST b"42846"
        NO_FUNCTION b"42883"
        NO_TABLE b"42P01"
        NO_PARAMETER b"42P02"
        DUPLICATE_CURSOR b"42P03"
        DUPLICATE_STATEMENT b"42P05"
        BAD_POSITION b"42P10"
        OUT_OF_MEMORY b"53200"
        TOO_MANY_CONNECTIONS b"53300"
        LIMIT b"54000"
        TOO_COMPLEX b"54001"
        UNAVAILABLE b"55000"
        LOCKED b"55P03"
        CANCELLED b"57014"
        ENDED b"57P01"
        NOT_ACTIVE b"57P03"
        IDLE_SESSION b"57P05"
        DISK b"58030"
        INTERNAL b"XX000"
        BAD_DATA b"XX001"
        // Never sent: the query has outgrown its locks, and starts again on a snapshot.
        WANTS_SNAPSHOT b"XXS01"
    }
}

/// Why a statement or a session failed.
#[derive(Debug, Clone, PartialEq)]
pub struct Error {
    pub state: State,
    pub message: String,
}

/// Returns an error: `fail!(NO_TABLE, "there is no table {name}")`.
macro_rules! fail {
    ($state:ident, $($message:tt)*) => {
        return Err($crate::error::error!($state, $($message)*).into())
    };
}

/// Makes an error, as [`fail`] does.
macro_rules! error {
    ($state:ident, $($message:tt)*) => {
        $crate::error::Error { state: $crate::error::state::$state, message: format!($($message)*) }
    };
}

pub(crate) use {error, fail};

impl Error {
    /// Whether the connection ends with it.
    pub fn is_fatal(&self) -> bool {
        use state::*;
        matches!(self.state, CONNECTION_LOST | OUTCOME_UNKNOWN | IDLE_TIMEOUT | ENDED)
    }

    /// Whether the unit of work is lost, so that no savepoint can save it.
    pub fn ends_unit(&self) -> bool {
        matches!(self.state, state::DEADLOCK | state::SERIALIZATION | state::INTERNAL)
    }
}

impl fmt::Display for State {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&String::from_utf8_lossy(&self.0))
    }
}

impl From<UnitError> for Error {
    fn from(error: UnitError) -> Self {
        let state = match error {
            UnitError::Deadlock => state::DEADLOCK,
            UnitError::Revoked => state::SERIALIZATION,
            UnitError::LockTimeout | UnitError::InDoubt(_) => state::LOCKED,
            UnitError::TooLarge { .. } | UnitError::KeyTooLong(_) => state::LIMIT,
            UnitError::Halted | UnitError::NotActive => state::ENDED,
            UnitError::Disk(_) => state::DISK,
            _ => state::INTERNAL,
        };
        Self { state, message: error.to_string() }
    }
}

impl From<Error> for rusqlite::Error {
    fn from(Error { state, message }: Error) -> Self {
        Self::ModuleError(format!("{CARRIED}{state}{}", message.replace('\0', " ")))
    }
}

impl From<rusqlite::Error> for Error {
    fn from(error: rusqlite::Error) -> Self {
        let code = error.sqlite_error_code();
        let message = match error {
            rusqlite::Error::SqlInputError { msg, .. } => msg,
            other => other.to_string(),
        };
        let carried = message.strip_prefix(CARRIED).and_then(|rest| rest.split_at_checked(5));
        if let Some((state, message)) = carried
            && let Ok(state) = state.as_bytes().try_into()
        {
            return Self { state: State(state), message: message.into() };
        }
        let says = |words: &[&str]| words.iter().any(|word| message.contains(word));
        match code {
            Some(ErrorCode::OutOfMemory) => error!(
                OUT_OF_MEMORY,
                "sorting and grouping need more than sql.memory; narrow the query, or raise that"
            ),
            Some(ErrorCode::OperationInterrupted) => error!(CANCELLED, "the statement was ended"),
            Some(ErrorCode::TooBig) => error!(LIMIT, "a value or a row is too long"),
            Some(ErrorCode::TypeMismatch) => error!(TYPE_MISMATCH, "{message}"),
            _ if says(&["aggregate", "window"]) => error!(GROUPING, "{message}"),
            _ if says(&["too many", "too large", "at most", "stack overflow"]) => {
                error!(TOO_COMPLEX, "{message}")
            }
            _ => error!(UNSUPPORTED, "the SQL engine refuses the statement: {message}"),
        }
    }
}

/// The error for syntax that is read but not carried out. It names the kind of `node`.
pub fn unsupported(what: &str, node: &dyn fmt::Debug) -> Error {
    /// Takes the first word and then refuses, so that a deep tree is not walked.
    struct FirstWord(String);

    impl fmt::Write for FirstWord {
        fn write_str(&mut self, text: &str) -> fmt::Result {
            self.0.push_str(text);
            Err(fmt::Error)
        }
    }

    let mut word = FirstWord(String::new());
    let _ = fmt::write(&mut word, format_args!("{node:?}"));
    error!(UNSUPPORTED, "this kind of {what} is not supported: {}", word.0)
}
