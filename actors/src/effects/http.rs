//! The built-in caller: HTTP/1.1, on a new connection for each attempt.

use std::io;
use std::time::Duration;

use async_trait::async_trait;
use downey_runtime::Env;
use downey_runtime::env::Stream;
use downey_tls::Tls;
use downey_wire::http::{Client, ClientError, IDEMPOTENCY_KEY};

use super::{Attempt, Attempted, Caller};

/// Sends each call as an HTTP request, with its key in `Idempotency-Key`.
#[derive(Debug, Clone)]
pub struct Http {
    /// As the `Host` header has it.
    host: String,
    address: String,
    prefix: String,
    /// For `https`.
    tls: Option<Tls>,
}

/// A URL that [`Http`] cannot call.
#[derive(Debug, thiserror::Error)]
#[error("{0:?} is not of the form http[s]://HOST[:PORT][/PATH].")]
pub struct BadUrl(String);

impl Http {
    /// Calls `http[s]://HOST[:PORT][/PATH]`. A call's own path follows that one. For `https` it
    /// trusts the authorities that this machine does.
    pub fn new(url: &str) -> Result<Self, BadUrl> {
        let (host, prefix) =
            downey_config::settings::split_http_url(url).ok_or_else(|| BadUrl(url.into()))?;
        let has_port = host.contains(':') && !host.ends_with(']');
        let tls = url.to_ascii_lowercase().starts_with("https:").then(Tls::trusting_machine);
        let port = if tls.is_some() { 443 } else { 80 };
        let address = if has_port { host.into() } else { format!("{host}:{port}") };
        Ok(Self { host: host.into(), address, prefix: prefix.trim_end_matches('/').into(), tls })
    }

    /// Sets whom an `https` URL trusts, and what it shows. It has no effect on `http`.
    #[must_use]
    pub fn with_tls(self, tls: Tls) -> Self {
        Self { tls: self.tls.and(Some(tls)), ..self }
    }

    pub(crate) fn path(&self) -> &str {
        &self.prefix
    }

    pub(crate) async fn connect(&self, env: &Env) -> io::Result<Client<Stream>> {
        let mut stream = env.network().connect(&self.address).await?;
        if let Some(tls) = &self.tls {
            stream = Box::new(tls.secure(&self.address, stream).await?);
        }
        Ok(Client::new(stream, &self.host))
    }
}

#[async_trait(?Send)]
impl Caller for Http {
    async fn attempt(&self, Attempt { call, key, max_reply_bytes, env }: Attempt<'_>) -> Attempted {
        let mut client = match self.connect(env).await {
            Ok(client) => client,
            Err(error) => {
                return Attempted::Retry(format!("cannot connect to {}: {error}", self.address));
            }
        };
        // The call's own timeout ends the attempt.
        (client.timeout, client.max_response_bytes) = (Duration::MAX, max_reply_bytes);
        let mark = if call.query.is_empty() { "" } else { "?" };
        let target = format!("{}{}{mark}{}", self.prefix, call.path, call.query);
        let headers = call.headers.iter().map(|(name, value)| (&**name, &**value));
        let headers: Vec<_> =
            headers.chain([(IDEMPOTENCY_KEY, key), ("Connection", "close")]).collect();
        match client.request(&call.method, &target, &headers, &call.body).await {
            Ok(response) if matches!(response.status, 408 | 425 | 429 | 500 | 502..=504) => {
                Attempted::Retry(format!("the server answered {}", response.status))
            }
            Ok(response) => Attempted::Answered { status: response.status, body: response.body },
            Err(ClientError::NoReply { cause, .. } | ClientError::Tls { cause, .. }) => {
                Attempted::Retry(cause.to_string())
            }
            Err(ClientError::BadReply { cause, .. }) => Attempted::Failed(cause),
            Err(error) => Attempted::Failed(error.to_string()),
        }
    }
}
