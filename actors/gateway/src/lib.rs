//! Two ways to use a pair or an IMSplex as if it never failed: a [`Gateway`] for any client, and a [`Client`]
//! for Rust.
//!
//! Both stand on the same parts: `finder` knows which systems are active, `spread` chooses among
//! them, `delivery` decides whether a request may be sent again, and `upstream` carries HTTP
//! requests there.

mod blocking;
mod client;
mod delivery;
mod finder;
mod front;
mod spread;
mod upstream;

pub use blocking::BlockingClient;
pub use client::{Client, ClientError};
pub use finder::BadAddress;
#[doc(hidden)]
pub use front::http::fuzz;
pub use front::{Gateway, GatewayError, Options};
