//! The frames between a region and its child, in bincode with big-endian integers of fixed size.
//!
//! The child greets with [`VERSION`] and its [`Offer`]s. The region then sends a [`Run`], and answers
//! each [`Request`] until [`Request::End`]. A server must be able to run an application that was
//! built with another release, so requests are only ever added, at the end.
//!
//! Outside coordinators send [`Request::Call`] and [`Request::CallByAib`] too, and are told of a
//! failure by an [`Ending`]. `docs/dbctl-protocol.md` has published their bytes.

#![allow(missing_docs, reason = "each request is a method of `Ims`")]

use std::time::Duration;

use bincode::config::{BigEndian, Configuration, Fixint, Limit};
use bincode::error::DecodeError;
use bincode::{BorrowDecode, Decode, Encode};
use downey_actors::abend::Failure;
pub use downey_actors::abend::code;
use downey_channel::MAX_FRAME_BYTES;
use downey_config::Name;
use downey_runtime::Timestamp;

use super::outline::Outline;
pub use super::views::{Called, JobFile, PcbView, SegmentView, Surroundings, Target};
use crate::ims::Cause;
use crate::{Abend, Call, Pcb};

pub const VERSION: u32 = 1;

const FORMAT: Configuration<BigEndian, Fixint, Limit<MAX_FRAME_BYTES>> =
    bincode::config::standard().with_big_endian().with_fixed_int_encoding().with_limit();

/// Replaces the contents of `frame`.
pub fn encode(value: impl Encode, frame: &mut Vec<u8>) {
    frame.clear();
    bincode::encode_into_std_write(value, frame, FORMAT).expect("memory takes any value");
}

/// Reads the start of `frame`.
pub fn decode<'f, T: BorrowDecode<'f, ()>>(frame: &'f [u8]) -> Result<T, DecodeError> {
    bincode::borrow_decode_from_slice(frame, FORMAT).map(|(value, _)| value)
}

/// A program that a child can run.
#[derive(Clone, Encode, Decode)]
pub struct Offer {
    pub program: Name,
    pub takes_json: bool,
}

/// Begins a scheduling.
#[derive(Encode, Decode)]
pub struct Run {
    pub program: Name,
    /// Left out if this child has had it for this program.
    pub outline: Option<Outline>,
    pub parameters: String,
}

/// An abend, as the other process sees it. The session keeps the true cause of one that it raised.
#[derive(Encode, Decode)]
pub struct Ending {
    code: u16,
    reason: String,
    backtrace: String,
}

impl From<Abend> for Ending {
    fn from(abend: Abend) -> Self {
        let text = abend.to_string();
        match *abend.0 {
            Cause::Failure(Failure { code, reason, backtrace }) => Self { code, reason, backtrace },
            _ => Self { code: code::ERROR, reason: text, backtrace: String::new() },
        }
    }
}

impl Ending {
    pub fn new(code: u16, reason: impl ToString) -> Self {
        Self { code, reason: reason.to_string(), backtrace: String::new() }
    }

    pub(crate) fn into_code_and_reason(self) -> (u16, String) {
        (self.code, self.reason)
    }

    /// Adds to the reason.
    pub fn and(mut self, more: &str) -> Self {
        self.reason += more;
        self
    }

    pub fn into_abend(self) -> Abend {
        let Self { code, reason, backtrace } = self;
        Abend::of(Cause::Failure(Failure { code, reason, backtrace }))
    }
}

/// A status code.
pub type Code = [u8; 2];
/// What a call wrote to its further parameters.
pub type Areas = Vec<(usize, Vec<u8>)>;

/// A method of [`Ims`](crate::Ims), with its arguments. The answer is a `Result` of an [`Ending`],
/// or of the method's value followed by whatever it wrote to its arguments.
#[derive(Encode, BorrowDecode)]
pub enum Request<'a> {
    End(Result<(), Ending>),
    Call(Pcb, &'a [u8], Vec<&'a [u8]>, &'a [u8]),
    CallByAib(&'a [u8], &'a [u8], Vec<&'a [u8]>, &'a [u8]),
    Pcb(Name),
    PcbList,
    Mask(Pcb),
    Checkpoint,
    NextMessage,
    Reject,
    RetryLater(Duration),
    RollBack,
    Reply(&'a [u8]),
    Send(Name, Vec<&'a [u8]>),
    SendAt(Timestamp, Name, Vec<&'a [u8]>),
    Now,
    CallOutside(Name, Box<Call>, Name),
    Callout(Name, &'a [u8], Duration, usize),
    ReceiveCallout(usize),
    Spa,
    KeepSpa(Option<Name>, &'a [u8]),
    PassSpa(Name, &'a [u8]),
    ChangeWithOptions(Pcb, &'a [u8], &'a [u8], &'a [u8]),
    SetOptions(&'a [u8], &'a [u8], &'a [u8]),
    PrintFile(Name, &'a str, &'a [u8]),
    SetReturnCode(u16),
    Print(&'a str),
    Restart(&'a [u8]),
    SymbolicCheckpoint(&'a [u8], Vec<&'a [u8]>),
    WasInterrupted,
    Mark,
    Unmark(usize, bool),
    File(Name),
    Command(&'a str),
    OperatorMessage(Name, bool),
    /// As `End`, from a child that then ends too.
    Last(Result<(), Ending>),
    /// Answered by [`Surroundings`], with no `Result`.
    Surroundings {
        with_views: bool,
    },
    /// Answered by [`Called`].
    CallWithMasks(Target<'a>, &'a [u8], Vec<&'a [u8]>, &'a [u8]),
    Sql(Name, &'a str, Vec<Option<&'a str>>),
    /// A REPL that [`Called`] said would succeed, and then the frame of the next request, whose
    /// answer serves for both. That saves a round trip.
    Replaced(Pcb, &'a [u8], &'a [u8]),
    /// The same for the I/O area of an ISRT on the I/O PCB.
    Replied(&'a [u8], &'a [u8]),
}
