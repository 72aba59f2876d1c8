//! 3270 terminals and Message Format Service, with no clock, store or socket of their own.
//!
//! [`telnet`] carries records, [`stream`] says what is in them, and a [`Station`] turns messages into
//! screens and keys into messages. A [`Display`] is the terminal's own end, for the web console.

mod built_in;
mod display;
mod input;
mod master;
mod output;
mod paint;
mod station;
pub mod stream;
pub mod telnet;

pub use built_in::{DEFAULT_MOD, notice};
pub use display::{Display, Span};
pub use input::Input;
pub use station::{Action, Station, Surroundings};

/// MFS's null character, X'3F', as programs see it.
const NULL: u8 = 0x1A;
