//! The frames between a coordinator and the system, which `docs/dbctl-protocol.md` describes.
//!
//! It extends the protocol of a region's child. A request is one of that protocol's two DL/I calls,
//! or [`EXTENSION`] followed by a [`Request`]. Requests are only ever added, at the end.

use std::time::Duration;

use bincode::config::{BigEndian, Configuration, Fixint, Limit};
use bincode::error::DecodeError;
use bincode::{BorrowDecode, Decode, Encode};
use downey_config::Name;
use downey_runtime::Timestamp;

use crate::Pcb;
pub use crate::child::protocol::{Areas, Code, Ending, Request as Call};

pub const VERSION: u32 = 1;
/// "DBCT". It stands where a call has its number.
const EXTENSION: u32 = 0x4442_4354;
/// The longest frame: a path of fifteen long segments fits, with its SSAs.
pub const MAX_FRAME_BYTES: usize = 1 << 20;
/// A command's answer can be far longer than any request.
pub const MAX_ANSWER_BYTES: usize = 64 << 20;

const FORMAT: Configuration<BigEndian, Fixint, Limit<MAX_ANSWER_BYTES>> =
    bincode::config::standard().with_big_endian().with_fixed_int_encoding().with_limit();

/// The codes of an [`Ending`] that are not abends.
pub mod refusal {
    pub const BAD_REQUEST: u16 = 5000;
    pub const UNKNOWN_PSB: u16 = 5001;
    pub const PSB_STOPPED: u16 = 5002;
    pub const ALREADY_SCHEDULED: u16 = 5003;
    pub const NOT_SCHEDULED: u16 = 5004;
    pub const NO_PCB: u16 = 5005;
    pub const DUPLICATE_TOKEN: u16 = 5006;
    pub const NO_THREAD: u16 = 5007;
    pub const NOT_ACTIVE: u16 = 5008;
    pub const NAME_IN_USE: u16 = 5009;
    pub const NO_CONNECTION: u16 = 5010;
    pub const VERSION: u16 = 5011;
    pub const SETTLED: u16 = 5012;
    pub const NOT_AUTHORISED: u16 = 5013;
}

/// Who a coordinator is, and what it asks for.
#[derive(Encode, BorrowDecode)]
pub struct Identity<'a> {
    pub name: &'a str,
    pub user: &'a str,
    pub min_threads: u16,
    pub max_threads: u16,
    /// The silence after which the connection counts as lost; 0 is never.
    pub silence_ms: u32,
}

/// Each comment gives the answer.
#[derive(Encode, BorrowDecode)]
pub enum Request<'a> {
    /// Opens a connection, in a version: the system's name, and the key for its threads.
    Identify(u32, Identity<'a>),
    /// Opens a thread, with a version, a name and a key: its number.
    Attach(u32, &'a str, u64),
    /// The coordinator's prepared units.
    InDoubt,
    /// Commits one of them, or backs it out: whether it was there.
    Resolve(u64, bool),
    /// Nothing.
    Resynchronised,
    /// The connection's statistics.
    Statistics,
    /// The same, and the connection ends.
    Disconnect,
    /// With a PSB, a unit and whether the I/O PCB is wanted: each [`Scheduled`] PCB.
    Schedule(&'a str, u64, bool),
    /// Nothing, which is the vote to commit.
    Prepare,
    /// The [`Usage`].
    Commit,
    /// The [`Usage`].
    Abort,
    /// An operator command: its return code and its lines.
    Command(&'a str),
    /// As [`Request::Identify`], with the user's password, ticket or token.
    SignOn(u32, Identity<'a>, &'a str),
}

/// A PCB, its name or blanks, and its mask.
pub type Scheduled = (Pcb, [u8; 8], Vec<u8>);

/// What one PSB's scheduling used.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
pub struct Usage {
    /// The PSB.
    pub psb: Name,
    /// When it was scheduled.
    pub scheduled: Timestamp,
    /// How long ago that is.
    pub elapsed: Duration,
    /// The processor time of its thread.
    pub processor_time: Duration,
    /// Its calls of GU, GN, GNP, GHU, GHN, GHNP, ISRT, DLET and REPL, in that order.
    pub calls: [u32; 9],
    /// Its calls on DEDBs.
    pub dedb_calls: u32,
    /// The stored entries that its calls read.
    pub reads: u64,
    /// Its requests for a lock that had to wait.
    pub lock_waits: u32,
    /// How long they waited.
    pub lock_wait_time: Duration,
}

/// A request of either kind.
pub enum Heard<'a> {
    Own(Request<'a>),
    Call(Call<'a>),
}

/// What a request is answered with, if not with its value.
pub struct Refused(pub u16, pub String);

impl Refused {
    pub fn new(code: u16, why: impl ToString) -> Self {
        Self(code, why.to_string())
    }
}

/// Reads the start of `frame`.
fn decode<'f, T: BorrowDecode<'f, ()>>(frame: &'f [u8]) -> Result<T, DecodeError> {
    bincode::borrow_decode_from_slice(frame, FORMAT).map(|(value, _)| value)
}

pub fn decode_answer<T: Decode<()>>(frame: &[u8]) -> Result<Result<T, Ending>, DecodeError> {
    bincode::decode_from_slice(frame, FORMAT).map(|(value, _)| value)
}

pub fn decode_request(frame: &[u8]) -> Result<Heard<'_>, Refused> {
    let heard = match frame.strip_prefix(&EXTENSION.to_be_bytes()) {
        // The rest of an opening request may differ in another version.
        Some([0, 0, 0, 0 | 1 | 12, rest @ ..]) if !rest.starts_with(&VERSION.to_be_bytes()) => {
            let why = format!("this system speaks version {VERSION} of the protocol; use that");
            return Err(Refused(refusal::VERSION, why));
        }
        Some(own) => decode(own).map(Heard::Own),
        None if matches!(frame, [0, 0, 0, 1 | 2, ..]) => decode(frame).map(Heard::Call),
        None => return Err(Refused::new(refusal::BAD_REQUEST, "the protocol has no such request")),
    };
    heard.map_err(|error| Refused(refusal::BAD_REQUEST, format!("the request is garbled: {error}")))
}

pub fn own(request: Request<'_>) -> impl Encode {
    (EXTENSION, request)
}

/// Replaces the contents of `frame` with the length of `value` and its bytes.
pub fn frame(value: impl Encode, frame: &mut Vec<u8>) {
    frame.clear();
    bincode::encode_into_std_write((0_u32, value), frame, FORMAT).expect("memory takes any value");
    let length = (frame.len() - 4) as u32;
    frame[..4].copy_from_slice(&length.to_be_bytes());
}

pub fn answer<T: Encode>(outcome: Result<T, Refused>, out: &mut Vec<u8>) {
    frame(outcome.map_err(|Refused(code, why)| Ending::new(code, why)), out);
}

/// The answer to plain text on a listener with TLS.
pub fn tls_notice() -> Vec<u8> {
    let mut out = Vec::new();
    answer::<()>(
        Err(Refused::new(refusal::BAD_REQUEST, downey_actors::tls::TLS_REQUIRED)),
        &mut out,
    );
    out
}
