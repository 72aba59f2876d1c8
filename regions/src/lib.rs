//! The application API, the dependent regions that host programs, and the control region.

mod application;
pub mod batch;
pub mod control;
mod ims;
mod message_region;
mod programs;
pub mod testing;
mod typed;

pub use application::{Application, Transaction};
pub use async_trait::async_trait;
pub use downey_config::Name;
pub use downey_dli::{Feedback, Function, Status};
pub use downey_runtime::Timestamp;
pub use ims::{Abend, Ims, Input, Pcb};
pub use programs::{ImsProgram, Programs};
#[doc(hidden)]
pub use typed::__private;
pub use typed::{
    Child, Encoding, Error, ErrorKind, Field, FromMessage, Held, IntoProgram, KeyField, Message,
    Program, Result, Root, Scan, Segment, ToMessage, Unit, reject, retry_later,
};
