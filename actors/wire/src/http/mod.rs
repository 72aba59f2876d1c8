//! Downey's HTTP interface: the JSON bodies, and a small HTTP/1.1 client.
//!
//! Request bodies refuse unknown fields, so that a misspelling is not ignored. Reply bodies accept
//! them, so that an older client can talk to a newer server.

mod body;
mod client;
mod codec;

pub use body::{
    CommandReply, CommandRequest, Endpoints, Lag, PlexMember, PlexStatus, Problem, Role, Status,
    TransactionReply, TransactionRequest,
};
pub use client::{Client, ClientError, Response};
pub use codec::{InvalidRequest, MalformedResponse, RawResponse, decode_response, encode_request};

/// The route that answers `GET` with a [`Status`].
pub const STATUS_PATH: &str = "/v1/status";
/// The route that takes a [`TransactionRequest`] by `POST`.
pub const TRANSACTIONS_PATH: &str = "/v1/transactions";
/// The route that takes a [`CommandRequest`] by `POST`.
pub const COMMANDS_PATH: &str = "/v1/commands";
/// The header in which a 503 gives the `HOST:PORT` of the active's HTTP listener, if it is known.
pub const ACTIVE_HEADER: &str = "Downey-Active";
/// The header that makes a transaction run once, however often it is sent.
pub const IDEMPOTENCY_KEY: &str = "Idempotency-Key";
