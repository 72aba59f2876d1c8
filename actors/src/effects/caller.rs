//! An outside call as an application sees it: what it asks for, who makes it, and what comes back.

use std::fmt::Write;
use std::time::Duration;

use async_trait::async_trait;
use bincode::{Decode, Encode};
use downey_runtime::Env;
use serde::{Deserialize, Serialize};

/// Headers that frame or identify a request, which the system writes itself.
const RESERVED_HEADERS: [&str; 5] =
    ["host", "content-length", "transfer-encoding", "connection", "idempotency-key"];

/// A call to something outside the system, to be made once its unit of work has committed.
///
/// It has the shape of an HTTP request. Another kind of [`Caller`] reads it as it sees fit.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
#[non_exhaustive]
#[must_use = "a call is made only when it is passed to a unit of work"]
pub struct Call {
    /// What to do.
    pub method: String,
    /// The path, percent-encoded.
    pub path: String,
    /// The query, percent-encoded, without its `?`.
    pub query: String,
    /// Each header's name and value.
    pub headers: Vec<(String, String)>,
    /// The body.
    pub body: Vec<u8>,
    pub(super) context: String,
    pub(super) timeout: Duration,
    pub(super) patience: Duration,
    /// The first thing that could not be built.
    flaw: Option<String>,
}

impl Call {
    /// A call with no body. `path` is a literal; [`segment`](Self::segment) adds text to it.
    pub fn new(method: &'static str, path: &'static str) -> Self {
        let parts: Vec<_> = path.trim_start_matches('/').split('/').map(percent_encoded).collect();
        Self {
            method: method.into(),
            path: format!("/{}", parts.join("/")),
            query: String::new(),
            headers: Vec::new(),
            body: Vec::new(),
            context: String::new(),
            timeout: Duration::from_secs(30),
            patience: Duration::from_secs(3600),
            flaw: None,
        }
    }

    /// A `GET`.
    pub fn get(path: &'static str) -> Self {
        Self::new("GET", path)
    }

    /// A `POST`.
    pub fn post(path: &'static str) -> Self {
        Self::new("POST", path)
    }

    /// Adds `text` to the path as one segment, whatever characters it has.
    pub fn segment(mut self, text: impl ToString) -> Self {
        let text = text.to_string();
        // Servers resolve these even when they are encoded.
        if matches!(&*text, "" | "." | "..") {
            self.flaw.get_or_insert(format!("{text:?} cannot be a segment of a path"));
        }
        self.path = format!("{}/{}", self.path.trim_end_matches('/'), percent_encoded(&text));
        self
    }

    /// Adds a parameter to the query.
    pub fn query(mut self, name: &str, value: impl ToString) -> Self {
        self.query.extend((!self.query.is_empty()).then_some('&'));
        self.query += &format!("{}={}", percent_encoded(name), percent_encoded(&value.to_string()));
        self
    }

    /// Adds a header. A value with a control character makes the call invalid.
    pub fn header(mut self, name: &str, value: impl ToString) -> Self {
        self.headers.push((name.into(), value.to_string()));
        self
    }

    /// Sets the body.
    pub fn body(mut self, body: impl Into<Vec<u8>>) -> Self {
        self.body = body.into();
        self
    }

    /// Sets the body to the JSON of `value`, and says so in `Content-Type`.
    pub fn json(mut self, value: &impl Serialize) -> Self {
        match serde_json::to_vec(value) {
            Ok(body) => self.body = body,
            Err(error) => self.flaw = Some(format!("the body has no JSON form: {error}")),
        }
        self.header("Content-Type", "application/json")
    }

    /// Up to 4 KiB of text that is not sent, and comes back with the result.
    pub fn context(mut self, context: impl ToString) -> Self {
        self.context = context.to_string();
        self
    }

    /// How long one attempt may take. At first 30 seconds.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    /// An attempt that fails this long after the call was asked for is the last. At first an hour.
    pub fn give_up_after(mut self, patience: Duration) -> Self {
        self.patience = patience;
        self
    }

    /// Why it cannot be made, if it cannot.
    #[doc(hidden)]
    pub fn flaw(&self) -> Option<String> {
        let is_token = |text: &str| {
            let allowed = |c: char| c.is_ascii_alphanumeric() || "!#$%&'*+-.^_`|~".contains(c);
            !text.is_empty() && text.chars().all(allowed)
        };
        let of_header = |(name, value): &(String, String)| {
            if !is_token(name) || RESERVED_HEADERS.contains(&&*name.to_ascii_lowercase()) {
                return Some(format!("a call cannot set a header named {name:?}"));
            }
            let breaks = value.contains(|c: char| c.is_ascii_control());
            breaks.then(|| format!("the header {name} has a control character"))
        };
        (self.flaw.clone())
            .or_else(|| (!is_token(&self.method)).then(|| "the method is not one word".into()))
            .or_else(|| (self.context.len() > 4096).then(|| "the context is over 4 KiB".into()))
            .or_else(|| self.timeout.is_zero().then(|| "the timeout is zero".into()))
            .or_else(|| self.headers.iter().find_map(of_header))
    }
}

fn percent_encoded(text: &str) -> String {
    text.bytes().fold(String::new(), |mut encoded, byte| {
        if byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) {
            encoded.push(byte.into());
        } else {
            let _ = write!(encoded, "%{byte:02X}");
        }
        encoded
    })
}

/// One try at a [`Call`].
#[non_exhaustive]
pub struct Attempt<'a> {
    /// What to do.
    pub call: &'a Call,
    /// The same for every attempt at this call, also after a restart or a takeover.
    pub key: &'a str,
    /// The longest body that may come back.
    pub max_reply_bytes: usize,
    pub(super) env: &'a Env,
}

/// How an [`Attempt`] ended.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Attempted {
    /// The destination gave its last word, good or bad.
    Answered {
        /// An HTTP status, or a number that is read like one.
        status: u16,
        /// What it said.
        body: Vec<u8>,
    },
    /// Another attempt may do better.
    Retry(String),
    /// No attempt will.
    Failed(String),
}

/// Makes the calls to one destination. It runs on a thread of its own, and holds no lock.
#[async_trait(?Send)]
pub trait Caller: Send + Sync + 'static {
    /// Tries once. The future is dropped at the call's timeout; that and a panic count as
    /// [`Attempted::Retry`]. A call can be made more than once, so pass its key on.
    async fn attempt(&self, attempt: Attempt<'_>) -> Attempted;
}

/// The message that tells a transaction how a [`Call`] ended.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct CallResult {
    /// Where the call went.
    pub destination: String,
    /// Its idempotency key.
    pub key: String,
    /// What [`Call::context`] was given.
    pub context: String,
    /// The answer's status; 0 if there is no answer.
    pub status: u16,
    /// The answer: UTF-8 where it is valid, and otherwise one character for each byte.
    pub body: String,
    /// Why there is no answer. The destination may have acted all the same.
    pub error: Option<String>,
}

impl CallResult {
    /// Whether the status is from 200 to 299.
    pub fn is_success(&self) -> bool {
        (200..300).contains(&self.status)
    }
}
