//! TLS 1.2 and 1.3 through rustls, on any stream.
//!
//! A server wraps what it accepts with an [`Acceptor`], and a client what it has connected with a
//! [`Tls`]. Either way the result behaves as a socket does, so protocol code need not know. Both
//! look at their [`Files`] at each handshake, which is all that renewing a certificate takes.

mod args;
mod client;
mod explain;
mod files;
mod issue;
mod lobby;
mod server;
mod stream;
mod verify;

use std::sync::Arc;

pub use args::TlsArgs;
pub use client::{Connection, Tls, authorities_with, dial};
pub use explain::{explain, is_refusal};
pub use files::{Files, TlsError};
pub use issue::{Authority, Issued, Purpose};
pub use lobby::Lobby;
pub use rustls::{ClientConnection, StreamOwned};
pub use server::{Acceptor, Callers, Notice};
pub use stream::{Accepted, Secured};

#[allow(deprecated, reason = "ring has no post-quantum key exchange, but builds with a C compiler")]
fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}
