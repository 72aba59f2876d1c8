//! The simple layer of the application API: typed segments and messages, over ordinary IMS calls.

mod binding;
mod conversation;
#[allow(missing_docs, reason = "the derives need items that are no part of the API")]
mod conversion;
mod effects;
mod error;
mod field;
mod job;
#[allow(missing_docs, reason = "the derives need items that are no part of the API")]
mod json;
mod message;
mod operator;
mod program;
mod scan;
#[allow(missing_docs, reason = "the derives need items that are no part of the API")]
mod segment;
mod sql;
mod unit;

pub(crate) use binding::compare;
pub use downey_derive::{Message, Segment};
pub use error::{Error, ErrorKind, Result, reject, retry_later};
pub use field::{Encoding, Field, KeyField};
pub(crate) use job::JobHost;
pub(crate) use message::decode;
pub use message::{FromMessage, Message, ToMessage};
pub(crate) use program::{Host, JsonCheck};
pub use program::{IntoProgram, Program};
pub use scan::Scan;
pub(crate) use segment::Shape;
pub use segment::{Child, Root, Segment};
pub use unit::{Held, Unit};

/// What the derives' output names. No part of the API.
#[doc(hidden)]
pub mod __private {
    pub use downey_config::{Name, SequenceField};
    pub use serde;

    pub use super::conversion::{Key, Packed};
    pub use super::json::{Fallback, Slot, WithDefault, WithoutDefault};
    pub use super::segment::{FieldError, FieldShape, KeyBytes, Shape};
}
