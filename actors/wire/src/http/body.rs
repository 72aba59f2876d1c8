//! The JSON bodies of requests and replies.

use std::fmt;

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

/// What a system says about itself.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Status {
    /// The system's id, which is also its IMS Connect datastore name.
    pub id: String,
    /// What the system is doing.
    pub role: Role,
    /// Whether an alternate could take over now.
    #[serde(default)]
    pub protected: bool,
    /// Whether clients must sign on.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub secured: bool,
    /// Where the system listens.
    #[serde(default)]
    pub endpoints: Endpoints,
    /// Where the active listens, if this system follows one.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub active: Option<Endpoints>,
    /// How far this system is behind the active, or its alternate behind it, while they are linked.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub lag: Option<Lag>,
    /// How far this system's tracker is behind it, while they are linked.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tracker_lag: Option<Lag>,
    /// The IMSplex that this system is a member of, once it has joined.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub plex: Option<PlexStatus>,
}

/// What a member says about its IMSplex.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PlexStatus {
    /// The same on every member, and on no other plex.
    pub id: String,
    /// Whether this member asks gateways to send their work to the others.
    pub draining: bool,
    /// The members, this one included, in the order in which they joined.
    pub members: Vec<PlexMember>,
}

/// One member of an IMSplex.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PlexMember {
    /// Its system's id.
    pub id: String,
    /// The `HOST:PORT` of its HTTP listener.
    pub http: Option<String>,
}

/// How far one system is behind another.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Lag {
    /// The log records that it has not synced.
    pub records: u64,
    /// The age of the oldest of them.
    pub milliseconds: u64,
}

/// What a system is doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// It is not ready yet.
    Starting,
    /// It runs transactions.
    Active,
    /// It follows an active system, ready to take over.
    Alternate,
    /// It follows an active system from afar.
    Tracker,
    /// A role that this client does not know.
    #[serde(other)]
    Unknown,
}

/// The `HOST:PORT` of each listener that is open.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Endpoints {
    /// IMS Connect.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub connect: Option<String>,
    /// HTTP.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub http: Option<String>,
    /// 3270 terminals.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub tn3270: Option<String>,
    /// The standby and linked systems.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub peer: Option<String>,
    /// Outside coordinators.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dbctl: Option<String>,
    /// The PostgreSQL protocol.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub sql: Option<String>,
    /// The kinds of listener that speak TLS, such as `http`.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub tls: Vec<String>,
}

impl Endpoints {
    /// Whether a listener, such as `connect`, speaks TLS.
    pub fn has_tls(&self, listener: &str) -> bool {
        self.tls.iter().any(|kind| kind == listener)
    }
}

/// Input for a transaction.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct TransactionRequest {
    /// The message, which starts with the transaction code.
    pub text: String,
    /// Whether to wait for the reply, as by default, or only until the input is durable.
    #[serde(default = "waits_by_default")]
    pub wait: bool,
}

fn waits_by_default() -> bool {
    true
}

/// A transaction's reply.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct TransactionReply {
    /// The text of each segment.
    pub segments: Vec<String>,
}

/// An operator command.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct CommandRequest {
    /// The command, as an operator would type it.
    pub command: String,
}

/// A command's outcome.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct CommandReply {
    /// Not 0 if the command failed.
    pub rc: u32,
    /// The lines that an operator sees.
    #[serde(default)]
    pub text: Vec<String>,
    /// The same facts by column name.
    #[serde(default)]
    pub rows: Vec<Map<String, Value>>,
}

/// A refusal, as RFC 9457 defines it. Its type is always the default, `about:blank`.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
pub struct Problem {
    /// The name of the HTTP status, such as `Not Found`.
    pub title: String,
    /// The HTTP status.
    pub status: u16,
    /// A stable code for programs to test, such as `DFS064`.
    pub code: String,
    /// What happened, and what to do about it.
    pub detail: String,
}

impl Problem {
    /// The media type of a problem.
    pub const CONTENT_TYPE: &str = "application/problem+json";
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let text = if self.detail.is_empty() { &self.title } else { &self.detail };
        if text.starts_with(&self.code) {
            f.write_str(text)
        } else {
            write!(f, "{} {text}", self.code)
        }
    }
}

impl std::error::Error for Problem {}
