//! The request status message (RSM), which takes the place of a reply.

use std::fmt;

use super::{Dialect, Exit, Flags, SocketType, Timer};

pub(super) const TAG: [u8; 8] = *b"*REQSTS*";
pub(super) const LENGTH: u8 = 20;

/// A status message: an error, a timeout, or the end of a confirmed transaction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status {
    /// Who reports: 4 the exit, 8 IMS Connect, 12 and 16 OTMA; 32, 36 and 40 are timeouts.
    pub return_code: u32,
    /// What happened. For a timeout, the request's timer byte.
    pub reason: u32,
    /// The state of the session.
    pub flags: Flags,
    /// The security or OTMA reason byte.
    pub detail: u8,
}

macro_rules! statuses {
    ($($name:ident = $return_code:literal / $reason:literal, $meaning:literal;)*) => {
        impl Status {
            $(
                #[doc = concat!("Codes ", $return_code, "/", $reason, ": ", $meaning, ".")]
                pub const $name: Self = Self::new($return_code, $reason);
            )*

            fn meaning(&self) -> Option<&'static str> {
                match (self.return_code, self.reason) {
                    $(($return_code, $reason) => Some($meaning),)*
                    _ if self.is_timeout() => Some("no output came before the timer expired"),
                    _ => None,
                }
            }
        }
    };
}

statuses! {
    TOO_LARGE = 4 / 4, "the input is larger than the server's limit";
    BAD_HEADER_LENGTH = 4 / 6, "the header's length is under 80 or does not fit the request";
    BAD_LENGTH = 4 / 7, "the request's length is under 88";
    BAD_CONTENTS = 4 / 9, "the request has an invalid or unsupported field";
    NO_DATA = 4 / 12, "the input has no data";
    OUT_OF_SEQUENCE = 4 / 36, "the request is out of sequence";
    BAD_SEGMENTS = 4 / 48, "the segments disagree with the request's length";
    RESUME_IN_MODE_1 = 4 / 93, "held output can be resumed only in commit mode 0";
    COMMITTED = 4 / 97, "the transaction committed and ended";
    ABORTED = 4 / 98, "the transaction was backed out";
    BAD_CREDENTIALS = 8 / 40, "the user or password is wrong";
    DUPLICATE_CLIENT_ID = 8 / 56, "another socket has this client id";
    TIMER_CANCELLED = 8 / 59, "the other socket's timer was cancelled";
    UNKNOWN_DATASTORE = 8 / 72, "the server has no such datastore";
    SHUTTING_DOWN = 8 / 73, "the server is shutting down";
    DATASTORE_STOPPED = 8 / 74, "the datastore is stopped";
    WAIT_CANCELLED = 44 / 59, "another socket cancelled the wait";
    INTERRUPTED = 44 / 0, "the datastore stopped before it could answer, so the input may have run";
}

impl Status {
    /// A status with no flags.
    pub const fn new(return_code: u32, reason: u32) -> Self {
        Self { return_code, reason, flags: Flags::NONE, detail: 0 }
    }

    /// The status for the expiry of `timer`.
    pub fn timeout(timer: Timer, socket: SocketType) -> Self {
        let return_code = match socket {
            SocketType::Persistent => 40,
            SocketType::Transaction if timer.is_default() => 36,
            SocketType::Transaction => 32,
        };
        Self::new(return_code, timer.0.into())
    }

    /// Whether a timer expired.
    pub fn is_timeout(&self) -> bool {
        matches!(self.return_code, 32 | 36 | 40)
    }

    /// Whether the codes are those of `other`, whatever the flags.
    pub fn is(&self, other: Self) -> bool {
        (self.return_code, self.reason) == (other.return_code, other.reason)
    }

    /// Whether the server closes a socket of the given type after sending this.
    pub fn closes(&self, socket: SocketType) -> bool {
        let ends_normally = self.is(Self::COMMITTED) || self.is(Self::ABORTED);
        !(self.return_code == 40 || (socket == SocketType::Persistent && ends_normally))
    }

    /// Appends the status message.
    pub fn encode(&self, dialect: Dialect, out: &mut Vec<u8>) {
        if dialect.exit == Exit::Sample1 {
            out.extend_from_slice(&[0, 0, 0, 4 + LENGTH]);
        }
        out.extend_from_slice(&[0, LENGTH, self.flags.to_byte(), self.detail]);
        out.extend_from_slice(&dialect.code.encoded(TAG));
        out.extend_from_slice(&self.return_code.to_be_bytes());
        out.extend_from_slice(&self.reason.to_be_bytes());
    }

    pub(super) fn from_wire(part: &[u8; LENGTH as usize]) -> Self {
        let &[_, _, flags, detail, .., a, b, c, d, e, f, g, h] = part;
        Self {
            return_code: u32::from_be_bytes([a, b, c, d]),
            reason: u32::from_be_bytes([e, f, g, h]),
            flags: Flags::from_byte(flags),
            detail,
        }
    }
}

impl fmt::Display for Status {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "return code {}, reason {}", self.return_code, self.reason)?;
        self.meaning().map_or(Ok(()), |meaning| write!(f, ": {meaning}"))
    }
}
