//! An HTTP client on one connection.
//!
//! Invariant: a request is written once. Whether to send it again is the caller's decision, since
//! a transaction without an idempotency key would run twice.

use std::io;
use std::pin::Pin;
use std::time::Duration;

use downey_tls::{Connection, Tls};
use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::{Instant, timeout};

use super::{
    COMMANDS_PATH, CommandReply, CommandRequest, IDEMPOTENCY_KEY, InvalidRequest,
    MalformedResponse, Problem, STATUS_PATH, Status, TRANSACTIONS_PATH, TransactionReply,
    TransactionRequest, decode_response, encode_request,
};
use crate::credentials::Credentials;

const DIAL_TIMEOUT: Duration = Duration::from_secs(10);
/// A server may close an idle connection just as we write to it, so one this old is replaced.
const MAX_IDLE: Duration = Duration::from_secs(1);

type Dial<S> = fn(String, Option<Tls>) -> Pin<Box<dyn Future<Output = io::Result<S>> + Send>>;

/// Why a request failed.
#[derive(Debug, thiserror::Error)]
pub enum ClientError {
    /// No connection could be opened, so nothing was sent.
    #[error(
        "cannot connect to {address}: {cause}. Check that `downey serve` is running, and that \
         this is the HOST:PORT of its HTTP listener."
    )]
    Unreachable {
        /// The server's address.
        address: String,
        /// The system's reason.
        cause: io::Error,
    },
    /// One end would not have the other's TLS, so the request was not read.
    #[error("no TLS with {address}: {cause}")]
    Tls {
        /// The server's address.
        address: String,
        /// What is wrong, and the remedy.
        cause: io::Error,
    },
    /// The connection broke or stayed silent, so the request may or may not have run.
    #[error(
        "no reply from {address}: {cause}. The request may have run; check the server before you \
         send it again."
    )]
    NoReply {
        /// The server's address.
        address: String,
        /// The system's reason; its kind is `TimedOut` if the client gave up.
        cause: io::Error,
    },
    /// The reply is not what Downey's HTTP listener sends.
    #[error(
        "cannot read the reply from {address}: {cause}. Check that this is the address of \
         Downey's HTTP listener."
    )]
    BadReply {
        /// The server's address.
        address: String,
        /// What is wrong with the reply.
        cause: String,
    },
    /// The server refused the request.
    #[error(transparent)]
    Refused(Problem),
    /// The request cannot be written, so nothing was sent.
    #[error(transparent)]
    Invalid(#[from] InvalidRequest),
}

/// A response of any status.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Response {
    /// The status code.
    pub status: u16,
    /// Each header's name and value.
    pub headers: Vec<(String, String)>,
    /// The body.
    pub body: Vec<u8>,
}

impl Response {
    /// The value of the first header called `name`, in any letter case.
    pub fn header(&self, name: &str) -> Option<&str> {
        let header = self.headers.iter().find(|(found, _)| found.eq_ignore_ascii_case(name));
        header.map(|(_, value)| value.as_str())
    }
}

/// A client that keeps its connection open, with one request in flight at a time.
///
/// ```no_run
/// # async fn example() -> Result<(), downey_wire::http::ClientError> {
/// let mut client = downey_wire::http::Client::connect("127.0.0.1:8080").await?;
/// let reply = client.transact("BALANCE 7", None, true).await?;
/// # Ok(())
/// # }
/// ```
#[derive(Debug)]
pub struct Client<S = Box<dyn Connection>> {
    /// The longest that one request may take. At first a minute.
    pub timeout: Duration,
    /// The longest response that is accepted. At first 64 MiB.
    pub max_response_bytes: usize,
    /// What it signs on with, in each request that has no `Authorization` of its own.
    pub credentials: Option<Credentials>,
    address: String,
    /// Absent after a failure or a cancelled request, when the stream's position is unknown.
    stream: Option<S>,
    dial: Option<Dial<S>>,
    tls: Option<Tls>,
    idle_since: Instant,
}

impl Client {
    /// Opens a TCP connection to `HOST:PORT`. Later requests reopen it when need be.
    pub async fn connect(address: &str) -> Result<Self, ClientError> {
        Self::connect_with(address, None).await
    }

    /// As [`Client::connect`], with TLS if that is given.
    pub async fn connect_with(address: &str, tls: Option<Tls>) -> Result<Self, ClientError> {
        let dial: Dial<Box<dyn Connection>> = |address, tls| {
            Box::pin(async move {
                within(DIAL_TIMEOUT, downey_tls::dial(&address, tls.as_ref())).await?
            })
        };
        let mut client = Self { tls, ..Self::with(address, None, Some(dial)) };
        client.stream = Some(client.take_stream().await?);
        client.idle_since = Instant::now();
        Ok(client)
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> Client<S> {
    /// Uses a stream that is already open. `address` goes into the `Host` header and into errors.
    pub fn new(stream: S, address: &str) -> Self {
        Self::with(address, Some(stream), None)
    }

    fn with(address: &str, stream: Option<S>, dial: Option<Dial<S>>) -> Self {
        Self {
            timeout: Duration::from_secs(60),
            max_response_bytes: 64 << 20,
            credentials: None,
            address: address.into(),
            stream,
            dial,
            tls: None,
            idle_since: Instant::now(),
        }
    }

    /// Asks the system about itself.
    pub async fn status(&mut self) -> Result<Status, ClientError> {
        let response = self.request("GET", STATUS_PATH, &[], &[]).await?;
        self.parse(&response)
    }

    /// Enters a transaction, with an idempotency key if one is given.
    ///
    /// Returns `None` if the server only queued the input, as it does when `wait` is false.
    pub async fn transact(
        &mut self,
        text: &str,
        key: Option<&str>,
        wait: bool,
    ) -> Result<Option<TransactionReply>, ClientError> {
        let request = TransactionRequest { text: text.into(), wait };
        let response = self.post(TRANSACTIONS_PATH, key, &request).await?;
        if response.status == 202 { Ok(None) } else { self.parse(&response).map(Some) }
    }

    /// Enters an operator command. One that fails is still `Ok`, with its `rc` set.
    pub async fn command(&mut self, text: &str) -> Result<CommandReply, ClientError> {
        let request = CommandRequest { command: text.into() };
        let response = self.post(COMMANDS_PATH, None, &request).await?;
        self.parse(&response)
    }

    /// Sends any request, and returns the response whatever its status.
    pub async fn request(
        &mut self,
        method: &str,
        path: &str,
        headers: &[(&str, &str)],
        body: &[u8],
    ) -> Result<Response, ClientError> {
        let (mut request, mut headers) = (Vec::new(), headers.to_vec());
        let authorization = self.credentials.as_ref().map(Credentials::authorization);
        if !headers.iter().any(|(name, _)| name.eq_ignore_ascii_case("Authorization")) {
            headers.extend(authorization.as_deref().map(|value| ("Authorization", value)));
        }
        encode_request(method, path, &self.address, &headers, body, &mut request)?;
        let mut stream = self.take_stream().await?;
        let exchange = exchange(&mut stream, &request, method, self.max_response_bytes);
        let (response, reusable) = within(self.timeout, exchange)
            .await
            .flatten()
            .map_err(|cause| self.failure(cause, true))?
            .map_err(|cause| self.bad_reply(cause))?;
        self.stream = reusable.then_some(stream);
        self.idle_since = Instant::now();
        Ok(response)
    }

    async fn post(
        &mut self,
        path: &str,
        key: Option<&str>,
        body: &impl Serialize,
    ) -> Result<Response, ClientError> {
        let mut headers = vec![("Content-Type", "application/json")];
        headers.extend(key.map(|key| (IDEMPOTENCY_KEY, key)));
        let body = serde_json::to_vec(body).expect("request bodies are plain structs");
        self.request("POST", path, &headers, &body).await
    }

    async fn take_stream(&mut self) -> Result<S, ClientError> {
        let stream = match (self.stream.take(), self.dial) {
            (Some(stream), None) => Ok(stream),
            (Some(stream), Some(_)) if self.idle_since.elapsed() < MAX_IDLE => Ok(stream),
            (_, Some(dial)) => dial(self.address.clone(), self.tls.clone()).await,
            (None, None) => {
                Err(io::Error::new(io::ErrorKind::NotConnected, "the connection has ended"))
            }
        };
        stream.map_err(|cause| self.failure(cause, false))
    }

    fn failure(&self, cause: io::Error, was_sent: bool) -> ClientError {
        let address = self.address.clone();
        match was_sent {
            _ if downey_tls::is_refusal(&cause) => ClientError::Tls { address, cause },
            true => ClientError::NoReply { address, cause },
            false => ClientError::Unreachable { address, cause },
        }
    }

    fn parse<T: DeserializeOwned>(&self, response: &Response) -> Result<T, ClientError> {
        let status = response.status;
        if (200..300).contains(&status) {
            return serde_json::from_slice(&response.body).map_err(|cause| self.bad_reply(cause));
        }
        match serde_json::from_slice::<Problem>(&response.body) {
            Ok(problem) if !problem.code.is_empty() => {
                Err(ClientError::Refused(Problem { status, ..problem }))
            }
            _ => Err(self.bad_reply(format!("status {status} came without a problem code"))),
        }
    }

    fn bad_reply(&self, cause: impl ToString) -> ClientError {
        ClientError::BadReply { address: self.address.clone(), cause: cause.to_string() }
    }
}

/// Returns the response, and whether the stream can take another request.
async fn exchange(
    stream: &mut (impl AsyncRead + AsyncWrite + Unpin),
    request: &[u8],
    method: &str,
    max_bytes: usize,
) -> io::Result<Result<(Response, bool), MalformedResponse>> {
    // A server may refuse a large body and close before we have written it all. Its answer says
    // more than our failed write does.
    let written = async {
        stream.write_all(request).await?;
        stream.flush().await
    }
    .await;
    let mut received = Vec::new();
    loop {
        received.reserve(8192);
        let closed = stream.read_buf(&mut received).await? == 0;
        match decode_response(&received, method, closed, max_bytes) {
            Ok(Some((raw, used))) => {
                let reusable = raw.keep_alive && written.is_ok() && used == received.len();
                let headers = raw.headers();
                let response = Response { status: raw.status, headers, body: raw.body.into() };
                return Ok(Ok((response, reusable)));
            }
            Ok(None) if closed => {
                written?;
                let closed = "the server closed the connection";
                return Err(io::Error::new(io::ErrorKind::UnexpectedEof, closed));
            }
            Ok(None) => {}
            Err(malformed) => return Ok(Err(malformed)),
        }
    }
}

async fn within<T>(limit: Duration, work: impl Future<Output = T>) -> io::Result<T> {
    timeout(limit, work)
        .await
        .map_err(|_| io::Error::new(io::ErrorKind::TimedOut, format!("gave up after {limit:?}")))
}
