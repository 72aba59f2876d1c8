//! Two ways to use a pair as if it never failed: a [`Gateway`] for any client, and a [`Client`]
//! for Rust.
//!
//! Both stand on the same three parts: `finder` knows which system is active, `delivery` decides
//! whether a request may be sent again, and `upstream` carries HTTP requests there.

mod blocking;
mod client;
mod delivery;
mod finder;
mod front;
mod upstream;

pub use blocking::BlockingClient;
pub use client::{Client, ClientError};
pub use finder::BadAddress;
pub use front::{Gateway, GatewayError, Options};
