//! An IMS Connect client on one socket.

use std::borrow::Cow;
use std::io;
use std::time::Duration;

use downey_tls::{Connection, Tls};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::timeout;

use super::{
    CommitMode, Header, Key, MalformedResponse, MessageType, Name, Reply, Response, ResumeMode,
    SegmentError, Status, SyncLevel, Timer, decode_response,
};

const MAX_RESPONSE_BYTES: usize = 64 << 20;
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(60);
const NO_SEGMENTS: [&[u8]; 0] = [];

/// A reply with its data.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Output {
    /// The flags and names that came with the data.
    pub reply: Reply,
    /// The data, translated from the client's dialect.
    pub segments: Vec<Vec<u8>>,
}

impl Output {
    /// The segments as ISO 8859-1 text.
    pub fn text(&self) -> Vec<String> {
        self.segments.iter().map(|data| data.iter().copied().map(char::from).collect()).collect()
    }
}

/// Why an exchange failed.
#[derive(Debug, thiserror::Error)]
pub enum ClientError {
    /// The server sent a status message. [`Status::closes`] says whether the socket survives.
    #[error("IMS Connect answered with {0}")]
    Status(Status),
    /// Nothing was sent, because a segment is empty or too long.
    #[error(transparent)]
    Segment(#[from] SegmentError),
    /// The server's bytes are not IMS Connect's.
    #[error("{0}; check that the address is that of an IMS Connect listener")]
    Malformed(#[from] MalformedResponse),
    /// The connection failed, closed or stayed silent. Input that was sent may have run.
    #[error("the IMS Connect connection failed: {0}; check that the server is up, and reconnect")]
    Io(#[from] io::Error),
}

/// A client that has one exchange in flight at a time.
///
/// ```no_run
/// # async fn example() -> Result<(), Box<dyn std::error::Error>> {
/// use downey_wire::connect::{Client, Header};
///
/// let mut client = Client::connect("127.0.0.1:9999", Header::new("IMS1".parse()?)).await?;
/// assert_eq!(client.transact(["BALANCE 7"]).await?.text(), ["OK 0"]);
/// # Ok(())
/// # }
/// ```
#[derive(Debug)]
pub struct Client<S = Box<dyn Connection>> {
    /// The pattern for every request: dialect, names, commit mode, sync level and timer.
    pub header: Header,
    /// The longest wait for the network, whatever the header's timer says. At first a minute.
    pub timeout: Duration,
    stream: S,
    received: Vec<u8>,
    /// The header of the exchange in progress, which an ACK or NAK repeats.
    exchange: Header,
    in_conversation: bool,
}

impl Client {
    /// Opens a TCP connection to `HOST:PORT`.
    pub async fn connect(address: &str, header: Header) -> Result<Self, ClientError> {
        Self::connect_with(address, None, header).await
    }

    /// As [`Client::connect`], with TLS if that is given.
    pub async fn connect_with(
        address: &str,
        tls: Option<&Tls>,
        header: Header,
    ) -> Result<Self, ClientError> {
        let stream = within(DEFAULT_TIMEOUT, downey_tls::dial(address, tls))
            .await
            .map_err(|error| io::Error::new(error.kind(), format!("{address}: {error}")))?;
        Ok(Self::new(stream, header))
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> Client<S> {
    /// Uses a stream that is already open.
    pub fn new(stream: S, header: Header) -> Self {
        Self {
            header,
            timeout: DEFAULT_TIMEOUT,
            stream,
            received: Vec::new(),
            exchange: header,
            in_conversation: false,
        }
    }

    /// Sends input and waits for its output, in the header's commit mode.
    ///
    /// If the reply's flags say so, call [`ack`](Self::ack) or [`nak`](Self::nak) next.
    pub async fn transact(
        &mut self,
        segments: impl IntoIterator<Item: AsRef<[u8]>>,
    ) -> Result<Output, ClientError> {
        self.begin(MessageType::SendReceive, self.header.commit_mode);
        self.send(self.exchange, segments).await?;
        self.receive().await
    }

    /// As [`transact`](Self::transact), but the input runs once however often `key` is sent.
    pub async fn transact_once(
        &mut self,
        key: Key<'_>,
        segments: impl IntoIterator<Item: AsRef<[u8]>>,
    ) -> Result<Output, ClientError> {
        self.begin(MessageType::SendReceive, self.header.commit_mode);
        self.send_with_key(self.exchange, Some(key), segments).await?;
        self.receive().await
    }

    /// Sends input and expects no answer. Its output is held.
    pub async fn send_only(
        &mut self,
        segments: impl IntoIterator<Item: AsRef<[u8]>>,
    ) -> Result<(), ClientError> {
        self.begin(MessageType::SendOnly, CommitMode::CommitThenSend);
        self.send(self.exchange, segments).await
    }

    /// Asks for held output. Returns `None` if there is none before `timer` expires.
    pub async fn resume(
        &mut self,
        mode: ResumeMode,
        timer: Timer,
    ) -> Result<Option<Output>, ClientError> {
        self.begin(MessageType::Resume(mode), CommitMode::CommitThenSend);
        self.send(Header { timer, ..self.exchange }, NO_SEGMENTS).await?;
        self.receive_unless(Status::is_timeout).await
    }

    /// Accepts output, and returns any more that comes before `timer` expires.
    ///
    /// In commit mode 1 this commits; a commit that fails is [`Status::ABORTED`]. In commit mode 0,
    /// [`Timer::NO_WAIT`] returns at once, unless held output is being streamed.
    pub async fn ack(&mut self, timer: Timer) -> Result<Option<Output>, ClientError> {
        self.confirm(MessageType::Ack, timer, Status::COMMITTED).await
    }

    /// Refuses output, and returns the system's message about that, if it sends one.
    pub async fn nak(&mut self, timer: Timer) -> Result<Option<Output>, ClientError> {
        self.confirm(MessageType::Nak, timer, Status::ABORTED).await
    }

    /// Ends the conversation. Returns the system's message about that, if it sends one.
    pub async fn deallocate(&mut self) -> Result<Option<Output>, ClientError> {
        self.begin(MessageType::Deallocate, CommitMode::SendThenCommit);
        self.send(self.exchange, NO_SEGMENTS).await?;
        self.receive_unless(|status| status.is(Status::COMMITTED)).await
    }

    /// Sends any request, and does not wait.
    pub async fn send(
        &mut self,
        header: Header,
        segments: impl IntoIterator<Item: AsRef<[u8]>>,
    ) -> Result<(), ClientError> {
        self.send_with_key(header, None, segments).await
    }

    async fn send_with_key(
        &mut self,
        mut header: Header,
        key: Option<Key<'_>>,
        segments: impl IntoIterator<Item: AsRef<[u8]>>,
    ) -> Result<(), ClientError> {
        let mut segments = segments.into_iter().peekable();
        if let Some(first) = segments.peek().filter(|_| header.trancode.is_blank()) {
            let word = first.as_ref().split(|&byte| byte == b' ').next();
            header.trancode = Name::from_bytes(word.unwrap_or_default());
        }
        let mut frame = Vec::new();
        header.encode_with_key(key, segments, &mut frame)?;
        within(self.timeout, self.stream.write_all(&frame)).await?;
        Ok(within(self.timeout, self.stream.flush()).await?)
    }

    /// Waits for the next response.
    pub async fn receive(&mut self) -> Result<Output, ClientError> {
        loop {
            let dialect = self.header.dialect;
            if let Some((response, used)) =
                decode_response(&self.received, dialect, MAX_RESPONSE_BYTES)?
            {
                let outcome = match response {
                    Response::Reply(reply, segments) => {
                        Ok(Output { reply, segments: segments.map(Cow::into_owned).collect() })
                    }
                    Response::Status(status) => Err(ClientError::Status(status)),
                };
                self.received.drain(..used);
                self.in_conversation =
                    outcome.as_ref().is_ok_and(|output| output.reply.flags.in_conversation);
                return outcome;
            }
            self.received.reserve(4096);
            if within(self.timeout, self.stream.read_buf(&mut self.received)).await? == 0 {
                let closed = "the server closed it before answering";
                return Err(io::Error::new(io::ErrorKind::UnexpectedEof, closed).into());
            }
        }
    }

    fn begin(&mut self, message_type: MessageType, commit_mode: CommitMode) {
        self.exchange = Header { message_type, commit_mode, ..self.header };
        if commit_mode == CommitMode::CommitThenSend {
            self.exchange.sync_level = SyncLevel::Confirm;
        }
    }

    async fn confirm(
        &mut self,
        message_type: MessageType,
        timer: Timer,
        normal_end: Status,
    ) -> Result<Option<Output>, ClientError> {
        let queued = self.exchange.commit_mode == CommitMode::CommitThenSend;
        let streaming = matches!(
            self.exchange.message_type,
            MessageType::Resume(ResumeMode::Auto | ResumeMode::NoAuto)
        );
        let no_wait = queued && !streaming && timer == Timer::NO_WAIT;
        let mut header = Header { message_type, timer, ..self.exchange };
        header.options.no_wait_ack |= no_wait;
        self.send(header, NO_SEGMENTS).await?;
        if no_wait || (self.in_conversation && message_type == MessageType::Ack) {
            return Ok(None);
        }
        self.receive_unless(|status| status.is(normal_end) || (queued && status.is_timeout())).await
    }

    async fn receive_unless(
        &mut self,
        is_normal_end: impl Fn(&Status) -> bool,
    ) -> Result<Option<Output>, ClientError> {
        match self.receive().await {
            Err(ClientError::Status(status)) if is_normal_end(&status) => Ok(None),
            outcome => outcome.map(Some),
        }
    }
}

async fn within<T>(limit: Duration, work: impl Future<Output = io::Result<T>>) -> io::Result<T> {
    timeout(limit, work).await.unwrap_or_else(|_| {
        Err(io::Error::new(io::ErrorKind::TimedOut, format!("nothing happened for {limit:?}")))
    })
}
