//! One client's connection, with bounds on its buffer and on its time.

use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use downey_runtime::env::Stream;
use downey_runtime::prefetch;
use downey_wire::connect::{self, Dialect, Header, Status};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{Instant, Sleep};

use super::voice::Closed;
use crate::input::Permit;
use crate::message::Segments;
use crate::terminal::Host;

const IDLE_BUFFER_BYTES: usize = 512;
/// A buffer larger than this counts against the memory for input.
const FREE_BUFFER_BYTES: usize = 4096;
const PREFETCHED_BYTES: usize = 128;
const LINGER: Duration = Duration::from_secs(1);

/// One timer for a connection's whole life, because moving a timer is cheaper than making one.
pub struct Alarm(Pin<Box<Sleep>>);

impl Default for Alarm {
    fn default() -> Self {
        Self(Box::pin(tokio::time::sleep(Duration::ZERO)))
    }
}

impl Alarm {
    /// Runs `future`, and gives none if it takes longer than `limit`.
    pub async fn within<T>(
        &mut self,
        limit: Option<Duration>,
        future: impl Future<Output = T>,
    ) -> Option<T> {
        let (mut future, mut set) = (pin!(future), false);
        std::future::poll_fn(|context| {
            if let Poll::Ready(value) = future.as_mut().poll(context) {
                return Poll::Ready(Some(value));
            }
            let Some(limit) = limit else { return Poll::Pending };
            if !std::mem::replace(&mut set, true) {
                self.0.as_mut().reset(Instant::now() + limit);
                prefetch::later(&*self.0);
            }
            self.0.as_mut().poll(context).map(|()| None)
        })
        .await
    }
}

/// A request that owns its data.
pub struct Request {
    /// What it asks for.
    pub header: Header,
    /// The idempotency key, if it has one.
    pub key: Option<Box<[u8]>>,
    /// Stands in for the header's password.
    pub phrase: Option<Box<[u8]>>,
    /// Its input.
    pub segments: Segments,
}

/// The server's end of a connection.
pub struct Socket {
    host: Arc<dyn Host>,
    stream: Stream,
    input: Vec<u8>,
    consumed: usize,
    reserved: Option<Permit>,
    /// What [`Socket::flush`] sends.
    pub output: Vec<u8>,
    /// Free for the terminal's own waits.
    pub alarm: Alarm,
}

impl Socket {
    /// Keeps `stream` within the limits of `host`.
    pub fn new(host: Arc<dyn Host>, stream: Stream) -> Self {
        Self {
            host,
            stream,
            input: Vec::new(),
            consumed: 0,
            reserved: None,
            output: Vec::new(),
            alarm: Alarm::default(),
        }
    }

    /// The next request. None means that the connection is over, and that the client has been told
    /// why if it can be.
    pub async fn next_request(&mut self) -> Option<Request> {
        let limits = &self.host.settings().limits;
        let (max_bytes, timeout) = (limits.message_size.as_u64() as usize, limits.client_timeout);
        let mut began: Option<Instant> = None;
        loop {
            match connect::decode(&self.input[self.consumed..], max_bytes) {
                Ok(Some((request, length))) => {
                    let request = Request {
                        header: request.header,
                        key: request.key.map(|key| key.as_bytes().into()),
                        phrase: request.phrase.map(|phrase| phrase.as_bytes().into()),
                        segments: request.segments().collect(),
                    };
                    prefetch::later(&self.input[..length.min(PREFETCHED_BYTES)]);
                    self.consumed += length;
                    if self.consumed == self.input.len() && self.reserved.take().is_some() {
                        (self.input, self.consumed) = (Vec::new(), 0);
                    }
                    return Some(request);
                }
                Ok(None) => {}
                Err(refusal) => {
                    refusal.encode(&mut self.output);
                    return Box::pin(self.close()).await;
                }
            }
            // A client that sends ahead fills the buffer, and then has more read at a time.
            let capacity = self.input.capacity();
            let streams = self.input.len() == capacity && capacity * 2 <= FREE_BUFFER_BYTES;
            self.input.drain(..std::mem::take(&mut self.consumed));
            if (streams || self.input.len() == capacity) && !self.grow() {
                Status::TOO_LARGE.encode(Dialect::default(), &mut self.output);
                return Box::pin(self.close()).await;
            }
            // A client may be idle for ever, but not in the middle of a request.
            let left = (!self.input.is_empty())
                .then(|| timeout.saturating_sub(began.get_or_insert_with(Instant::now).elapsed()));
            match self.alarm.within(left, self.stream.read_buf(&mut self.input)).await {
                Some(Ok(1..)) => {}
                _ => return None,
            }
        }
    }

    /// Runs `future` for up to `limit`. While it `watches`, it also ends if the client has closed.
    pub(super) async fn while_open<T>(
        &mut self,
        limit: Option<Duration>,
        watches: impl Fn() -> bool,
        future: impl Future<Output = T>,
    ) -> Option<Result<T, Closed>> {
        let (mut future, input, stream) = (pin!(future), &mut self.input, &mut self.stream);
        let watched = std::future::poll_fn(|context| {
            if let Poll::Ready(value) = future.as_mut().poll(context) {
                return Poll::Ready(Ok(value));
            }
            // Requests that were sent ahead are kept, as far as the free buffer holds them.
            while watches() && (input.len() < input.capacity() || input.len() < FREE_BUFFER_BYTES) {
                if input.len() == input.capacity() {
                    input.reserve_exact(FREE_BUFFER_BYTES - input.len());
                }
                match pin!(stream.read_buf(input)).poll(context) {
                    Poll::Ready(Ok(1..)) => {}
                    Poll::Ready(_) => return Poll::Ready(Err(Closed)),
                    Poll::Pending => break,
                }
            }
            Poll::Pending
        });
        self.alarm.within(limit, watched).await
    }

    /// Runs `future` for up to `limit`. The inner option is none if the client closes first.
    pub async fn while_connected<T>(
        &mut self,
        limit: Option<Duration>,
        future: impl Future<Output = T>,
    ) -> Option<Option<T>> {
        self.while_open(limit, || true, future).await.map(Result::ok)
    }

    /// Doubles the buffer, so that memory follows the bytes that came and not the length claimed.
    fn grow(&mut self) -> bool {
        let capacity = (self.input.capacity() * 2).max(IDLE_BUFFER_BYTES);
        if capacity > FREE_BUFFER_BYTES {
            self.reserved = None;
            self.reserved = self.host.reserve(self.input.len());
            if self.reserved.is_none() {
                return false;
            }
        }
        self.input.reserve_exact(capacity - self.input.len());
        true
    }

    /// Sends the output. A client that does not read it holds up only itself, and not for long.
    pub async fn flush(&mut self) -> io::Result<()> {
        let timeout = Some(self.host.settings().limits.client_timeout);
        let written = self.alarm.within(timeout, self.stream.write_all(&self.output)).await;
        prefetch::later(&self.output[..self.output.len().min(1)]);
        self.output.clear();
        self.output.shrink_to(FREE_BUFFER_BYTES);
        written.unwrap_or(Err(io::ErrorKind::TimedOut.into()))
    }

    /// Sends the output and ends the connection. Closing with input unread would reset it, and the
    /// client might never see that output.
    pub async fn close<T>(&mut self) -> Option<T> {
        (self.input, self.consumed, self.reserved) = (Vec::new(), 0, None);
        self.flush().await.ok()?;
        self.stream.shutdown().await.ok()?;
        let (mut rest, mut sink) = ((&mut self.stream).take(1 << 20), tokio::io::sink());
        self.alarm.within(Some(LINGER), tokio::io::copy(&mut rest, &mut sink)).await;
        None
    }
}
