//! What most applications need: `use downey::prelude::*;`.

pub use std::process::ExitCode;

pub use downey_gateway::{BlockingClient, Client, ClientError};
pub use downey_regions::{
    Application, Call, CallResult, Child, Held, Message, Program, Result, Root, Segment,
    Transaction, Unit, reject, retry_later,
};
