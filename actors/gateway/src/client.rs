//! The client for Rust programs.

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use downey_runtime::Env;
use downey_tls::Tls;
use downey_wire::credentials::Credentials;
use downey_wire::http::{
    COMMANDS_PATH, CommandReply, IDEMPOTENCY_KEY, Problem, RawResponse, TRANSACTIONS_PATH,
};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::delivery::{Keys, LONGEST_HOLD, Miss, Repeat};
use crate::finder::{Asking, BadAddress, Finder};
use crate::spread::Placement;
use crate::upstream::{Failure, Request, is_command};

/// Why a call failed.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ClientError {
    /// The client was given something that is no address.
    #[error(transparent)]
    Address(#[from] BadAddress),
    /// Nothing was sent.
    #[error("the request cannot be sent: {0}")]
    Invalid(String),
    /// The request did not run. The text says what each address answered.
    #[error("no system is active, and none took the request ({0}). Check that one is running.")]
    NoActive(String),
    /// The request may have run, or may still run.
    #[error(
        "the system stopped before it could answer, so the request may or may not have run. Check \
         before you repeat it, unless it has a key of your own."
    )]
    InDoubt,
    /// The program rejected the input with this text, and changed nothing.
    #[error("{0}")]
    Rejected(String),
    /// The system refused the request, or the program abended. The problem's code says which.
    #[error(transparent)]
    Refused(Problem),
    /// The request was answered, but not with what was expected.
    #[error("the reply cannot be read: {0}")]
    BadReply(String),
}

/// Enters transactions and commands at whichever of several systems is active, or at the members of
/// an IMSplex.
///
/// Each transaction runs once, whatever restarts or takes over meanwhile. Calls may overlap, and
/// clones share their connections. Use a client within one Tokio runtime.
///
/// ```no_run
/// # async fn example() -> Result<(), downey_gateway::ClientError> {
/// let client = downey_gateway::Client::new(["127.0.0.1:8080", "127.0.0.1:8081"])?;
/// assert_eq!(client.send("TRANSFER 1 2 50").await?, ["OK"]);
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct Client {
    addresses: Arc<[String]>,
    finder: Arc<OnceLock<Finder>>,
    keys: Arc<Keys>,
    env: Env,
    tls: Option<Tls>,
    patience: Duration,
    key: Option<String>,
    credentials: Option<Credentials>,
}

#[derive(Deserialize)]
struct TextReply {
    segments: Vec<String>,
    #[serde(default)]
    rejected: bool,
}

impl Client {
    /// A client of the systems, or gateways, whose HTTP listeners are at these `HOST:PORT`s. They
    /// must all stand for the same data. Nothing is opened before the first call.
    pub fn new(addresses: impl IntoIterator<Item: Into<String>>) -> Result<Self, ClientError> {
        let addresses: Arc<[String]> = addresses.into_iter().map(Into::into).collect();
        if addresses.is_empty() {
            return Err(ClientError::Invalid("a client needs at least one address".into()));
        }
        addresses.iter().try_for_each(|address| BadAddress::check(address))?;
        let (env, patience) = (Env::real(), Duration::from_secs(30));
        let keys = Arc::new(Keys::new(&env, patience));
        Ok(Self {
            addresses,
            finder: Arc::default(),
            keys,
            env,
            tls: None,
            patience,
            key: None,
            credentials: None,
        })
    }

    /// Speaks TLS to the systems, and checks their certificates.
    #[must_use]
    pub fn with_tls(self, tls: Tls) -> Self {
        Self { tls: Some(tls), finder: Arc::default(), ..self }
    }

    /// Sets how long a call waits while no system is active: at first 30 seconds, at most an hour.
    #[must_use]
    pub fn with_patience(self, patience: Duration) -> Self {
        let patience = patience.min(LONGEST_HOLD);
        Self { keys: Arc::new(Keys::new(&self.env, patience)), patience, ..self }
    }

    /// Has it sign on, as it must where security is on.
    #[must_use]
    pub fn with_credentials(self, credentials: Credentials) -> Self {
        Self { credentials: Some(credentials), ..self }
    }

    /// A client that enters its transaction under your key, so that it runs once even if your
    /// program is restarted and enters it again. Use it for one transaction.
    #[must_use]
    pub fn with_key(&self, key: impl Into<String>) -> Self {
        Self { key: Some(key.into()), ..self.clone() }
    }

    /// Enters text that starts with a transaction code, and gives the segments of the reply.
    pub async fn send(&self, text: &str) -> Result<Vec<String>, ClientError> {
        let reply: TextReply = self.enter_text(text, true).await?;
        if reply.rejected {
            return Err(ClientError::Rejected(reply.segments.join("\n")));
        }
        Ok(reply.segments)
    }

    /// Enters text, and waits only until it is durably queued.
    pub async fn send_no_wait(&self, text: &str) -> Result<(), ClientError> {
        self.enter_text::<serde::de::IgnoredAny>(text, false).await.map(drop)
    }

    /// Calls a transaction that takes a typed message. One that gives no reply gives `()`.
    pub async fn call<R: DeserializeOwned>(
        &self,
        code: &str,
        message: &impl Serialize,
    ) -> Result<R, ClientError> {
        self.post(&typed_path(code)?, to_json(message)?, Repeat::Harmless).await
    }

    /// Enters a typed message, and waits only until it is durably queued.
    pub async fn call_no_wait(
        &self,
        code: &str,
        message: &impl Serialize,
    ) -> Result<(), ClientError> {
        let path = typed_path(code)? + "?wait=false";
        self.post::<serde::de::IgnoredAny>(&path, to_json(message)?, Repeat::Harmless)
            .await
            .map(drop)
    }

    /// Enters an operator command. One that fails is still `Ok`, with its `rc` set. A command is
    /// never repeated once a system may have taken it.
    pub async fn command(&self, command: &str) -> Result<CommandReply, ClientError> {
        self.post(COMMANDS_PATH, to_json(&json!({ "command": command }))?, Repeat::Never).await
    }

    async fn enter_text<R: DeserializeOwned>(
        &self,
        text: &str,
        wait: bool,
    ) -> Result<R, ClientError> {
        let repeat = if is_command(text.as_bytes()) { Repeat::Never } else { Repeat::Harmless };
        self.post(TRANSACTIONS_PATH, to_json(&json!({ "text": text, "wait": wait }))?, repeat).await
    }

    async fn post<R: DeserializeOwned>(
        &self,
        path: &str,
        body: Vec<u8>,
        repeat: Repeat,
    ) -> Result<R, ClientError> {
        let key = match (repeat, &self.key) {
            (Repeat::Harmless, key) => Some(key.clone().unwrap_or_else(|| self.keys.make())),
            (_, None) => None,
            (_, Some(_)) => {
                return Err(ClientError::Invalid("a command takes no key".into()));
            }
        };
        let finder = self.finder.get_or_init(|| {
            let finder = Finder::new(self.env.clone(), self.tls.clone(), Asking::OnDemand, false);
            finder.watch(&self.addresses);
            finder
        });
        let mut headers = vec![("Content-Type", "application/json")];
        headers.extend(key.as_deref().map(|key| (IDEMPOTENCY_KEY, key)));
        let authorization = self.credentials.as_ref().map(Credentials::authorization);
        headers.extend(authorization.as_deref().map(|value| ("Authorization", value)));
        let placement = if key.is_some() { Placement::LeastBusy } else { Placement::Eldest };
        let request =
            Request { method: "POST", path, headers: &headers, body: &body, repeat, placement };
        match request.deliver(finder, self.patience, read).await {
            Ok(reply) => reply,
            Err(Failure::Invalid(invalid)) => Err(ClientError::Invalid(invalid.to_string())),
            Err(Failure::Missed(Miss::NotTaken)) => Err(ClientError::NoActive(finder.reasons())),
            Err(Failure::Missed(Miss::InDoubt)) => Err(ClientError::InDoubt),
        }
    }
}

fn typed_path(code: &str) -> Result<String, ClientError> {
    let name = downey_config::Name::from_bytes(code.as_bytes())
        .ok_or_else(|| ClientError::Invalid(format!("{code:?} is not a transaction code")))?;
    Ok(format!("{TRANSACTIONS_PATH}/{name}").replace('#', "%23"))
}

fn to_json(message: &impl Serialize) -> Result<Vec<u8>, ClientError> {
    serde_json::to_vec(message).map_err(|error| ClientError::Invalid(error.to_string()))
}

fn read<R: DeserializeOwned>(response: RawResponse<'_>) -> Result<R, ClientError> {
    let bad_reply = |error: serde_json::Error| ClientError::BadReply(error.to_string());
    match response.status {
        204 => serde_json::from_slice(b"null").map_err(bad_reply),
        200..300 => serde_json::from_slice(&response.body).map_err(bad_reply),
        _ => match serde_json::from_slice::<Problem>(&response.body).map_err(bad_reply)? {
            problem if problem.code == "REJECTED" => Err(ClientError::Rejected(problem.detail)),
            problem => Err(ClientError::Refused(problem)),
        },
    }
}
