//! A transaction manager and hierarchical database that runs IMS applications.
//!
//! An [`Application`] declares its [`Segment`](derive@Segment)s and its transactions. Each handler
//! gets a [`Message`](derive@Message) and a [`Unit`] of work; [`Ims`] has the calls under it.
//! [`testing`] runs an application in a test.

// The derives name this crate, and the samples use them.
extern crate self as downey;

mod cli;
pub mod prelude;

pub use cli::main;
#[doc(hidden)]
pub use cli::{Sample, command_line, fuzz, main_with_samples};
pub use downey_gateway::{BadAddress, BlockingClient, Client, ClientError};
#[doc(hidden)]
pub use downey_regions::__private;
pub use downey_regions::{
    AIB_BYTES, Abend, Application, Checkpoint, Child, Encoding, Error, ErrorKind, Feedback, Field,
    FromMessage, Function, Held, Ims, ImsProgram, Input, IntoProgram, KeyField, Message, Name, Pcb,
    Program, Result, Root, Scan, Segment, Status, Timestamp, ToMessage, Transaction, Unit,
    async_trait, exits, reject, retry_later, testing,
};
pub use downey_regions::{
    Attempt, Attempted, BadUrl, Call, CallResult, Caller, CalloutCodes, CommandAnswer, Http,
};
pub use downey_regions::{Rows, SqlError, dbctl};
pub use downey_tls::{Tls, TlsError};
pub use downey_wire::credentials::Credentials;
pub use downey_wire::http::{CommandReply, Problem};
