//! Codecs and clients for Downey's network protocols.
//!
//! The codecs do no I/O: they read from a slice and append to a `Vec<u8>`. The clients work over
//! any Tokio stream, so a test can give them an in-memory pipe.

pub mod connect;
pub mod credentials;
pub mod http;
pub mod key;
