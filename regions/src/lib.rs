//! The application API, the dependent regions that host programs, and the control region.

mod application;
pub mod batch;
mod calls;
mod child;
pub mod control;
pub mod dbctl;
mod ims;
mod message_region;
mod programs;
mod shelf;
pub mod testing;
mod typed;

/// Exits: a site's own code, which the system calls at fixed points.
pub mod exits {
    pub use downey_actors::Exits;
    pub use downey_actors::abend::{AbendExit, Abended, Disposal};
    pub use downey_actors::console::{
        Asked, CommandAuthorisation, Handling, Issuer, OperatorExit, Seen, Source,
    };
    pub use downey_actors::desk::{ConversationEnd, EndCause, SignOn, Spa};
    pub use downey_actors::input::InputEdit;
    pub use downey_actors::lterm::DestinationCreation;
    pub use downey_actors::msc::{MscRouting, Paths, Routed};
    pub use downey_actors::queue::{FastPathExit, Routing};
    pub use downey_actors::security::TransactionAuthorisation;
    pub use downey_actors::session::Logon;
    pub use downey_config::{Aoi, ResponseMode};
    pub use downey_dli::{IndexExit, register_index_exit};
}

pub use application::{Application, Transaction};
pub use async_trait::async_trait;
pub use calls::Ims;
#[doc(hidden)]
pub use child::{Host, protocol};
pub use downey_actors::effects::{Attempt, Attempted, BadUrl, Call, CallResult, Caller, Http};
pub use downey_actors::subsystem::{Rows, SqlError};
pub use downey_config::Name;
pub use downey_dli::{Feedback, Function, Status};
pub use downey_runtime::Timestamp;
pub use ims::{AIB_BYTES, Abend, Checkpoint, Input, Pcb};
pub use ims::{CalloutCodes, CommandAnswer};
pub use programs::{ImsProgram, Programs};
#[doc(hidden)]
pub use typed::__private;
pub use typed::{
    Child, Encoding, Error, ErrorKind, Field, FromMessage, Held, IntoProgram, KeyField, Message,
    Program, Result, Root, Scan, Segment, ToMessage, Unit, reject, retry_later,
};

/// Gives a fuzzer's input to the readers of what coordinators, children and programs send.
#[doc(hidden)]
pub fn fuzz(input: &[u8]) {
    static SETTINGS: std::sync::LazyLock<downey_config::Settings> =
        std::sync::LazyLock::new(Default::default);

    let _ = dbctl::protocol::decode_request(input);
    let _ = dbctl::protocol::decode_answer::<Vec<dbctl::protocol::Scheduled>>(input);
    let _ = protocol::decode::<protocol::Request<'_>>(input);
    let _ = protocol::decode::<protocol::Run>(input);
    for is_seto in [false, true] {
        if let Err(errors) = ims::print_options::parse(input, is_seto, &SETTINGS) {
            errors.report(&mut input.to_vec());
        }
    }
}

/// Reads a fuzzer's lines as the segments of a queued message.
#[doc(hidden)]
pub fn fuzz_message<M: FromMessage>(input: &[u8], may_have_code: bool) -> Option<M> {
    typed::decode(input.split(|&byte| byte == b'\n'), may_have_code).ok()
}
