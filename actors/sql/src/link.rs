//! A session's socket, and every way in which its thread waits.
//!
//! Invariant: no wait outlasts an operator's order to end. A wait for data also ends at a cancel
//! request, at a timeout, and soon after the client has gone.

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use bytes::BytesMut;
use downey_actors::odbm::{Order, Signal};
use downey_config::Settings;
use downey_runtime::env::{Encrypt, Stream};
use futures_util::FutureExt;
use parking_lot::Mutex;
use pgwire::messages::{DecodeContext, PgWireFrontendMessage};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{sleep, timeout};

use crate::error::{Error, Result, error, fail};
use crate::listener::Reactor;

/// How often a busy or waiting session looks at its clock and its client.
const GLANCE: Duration = Duration::from_millis(20);
const READ_BYTES: usize = 8 << 10;
const SYNC: &[u8] = b"S\0\0\0\x04";

pub struct Link {
    socket: Mutex<Socket>,
    reactor: Reactor,
    pub signal: Arc<Signal>,
    message_bytes: usize,
    client_timeout: Duration,
}

struct Socket {
    stream: Stream,
    /// The TLS that the client has yet to ask for.
    encrypt: Option<Encrypt>,
    input: BytesMut,
    closed: bool,
    glanced: Instant,
    /// When the running statement has had its time.
    deadline: Option<Instant>,
}

fn lost() -> Error {
    error!(CONNECTION_LOST, "the client has gone")
}

pub fn ended() -> Error {
    error!(
        ENDED,
        "an operator or a shutdown has ended the session; its open transaction was backed out"
    )
}

impl Link {
    pub fn new(
        reactor: Reactor,
        stream: Stream,
        encrypt: Option<Encrypt>,
        signal: Arc<Signal>,
        settings: &Settings,
    ) -> Self {
        let (input, glanced) = (BytesMut::new(), Instant::now());
        Self {
            socket: Mutex::new(Socket {
                stream,
                encrypt,
                input,
                closed: false,
                glanced,
                deadline: None,
            }),
            reactor,
            signal,
            message_bytes: settings.limits.message_size.as_u64() as usize,
            client_timeout: settings.limits.client_timeout,
        }
    }

    /// The next message, or none if the client starts none within `patience`.
    pub fn receive(
        &self,
        context: &DecodeContext,
        patience: Option<Duration>,
    ) -> Result<Option<PgWireFrontendMessage>> {
        let socket = &mut *self.socket.lock();
        let mut began = None;
        loop {
            if self.signal.order() == Order::End {
                return Err(ended());
            }
            let length = socket.input.get(usize::from(!context.awaiting_frontend_startup)..);
            let length = length.and_then(<[u8]>::first_chunk).copied().map(u32::from_be_bytes);
            if length.is_some_and(|length| length as usize > self.message_bytes) {
                fail!(LIMIT, "a message is longer than limits.message_size; send less at a time");
            }
            let message = PgWireFrontendMessage::decode(&mut socket.input, context);
            if let Some(message) =
                message.map_err(|why| error!(PROTOCOL, "a message is malformed: {why}"))?
            {
                return Ok(Some(message));
            }
            let left = || {
                self.client_timeout.saturating_sub(began.get_or_insert_with(Instant::now).elapsed())
            };
            let limit = (!socket.input.is_empty()).then(left).or(patience);
            socket.input.reserve(READ_BYTES);
            let read = self.wait_to_end(async {
                let read = socket.stream.read_buf(&mut socket.input);
                match limit {
                    Some(limit) => timeout(limit, read).await.ok(),
                    None => Some(read.await),
                }
            });
            match read? {
                Some(Ok(1..)) => {}
                Some(_) => return Err(lost()),
                None if socket.input.is_empty() => return Ok(None),
                None => fail!(PROTOCOL, "a message was not finished within limits.client_timeout"),
            }
        }
    }

    /// Whether the listener has TLS, and this connection is still in the clear.
    pub fn lacks_tls(&self) -> bool {
        self.socket.lock().encrypt.is_some()
    }

    /// Puts TLS under all that follows.
    pub fn begin_tls(&self, peer: SocketAddr) -> Result<()> {
        let socket = &mut *self.socket.lock();
        // It came in the clear, from anyone on the way, and would pass for the client's.
        if !socket.input.is_empty() {
            fail!(PROTOCOL, "plain text followed the request for TLS");
        }
        if let Some(encrypt) = socket.encrypt.take() {
            let bare = std::mem::replace(&mut socket.stream, Box::new(tokio::io::empty()));
            socket.stream = encrypt(bare, peer);
        }
        Ok(())
    }

    /// Whether the client has already ended its batch of messages.
    pub fn is_sync_next(&self) -> bool {
        self.socket.lock().input.starts_with(SYNC)
    }

    /// Sends what has passed the gate.
    pub fn send(&self, bytes: &[u8]) -> Result<()> {
        let socket = &mut *self.socket.lock();
        if socket.closed {
            return Err(lost());
        }
        // Whatever followed part of a message would be taken for the rest of it.
        socket.closed = true;
        let write = async {
            socket.stream.write_all(bytes).await?;
            socket.stream.flush().await
        };
        self.wait_to_end(async { timeout(self.client_timeout, write).await })?
            .ok()
            .and_then(Result::ok)
            .ok_or_else(lost)?;
        socket.closed = false;
        Ok(())
    }

    /// Starts a statement's clock. A cancel request that came before it is void.
    pub fn begin_statement(&self, limit: Duration) {
        self.signal.forget_cancel();
        let deadline = (!limit.is_zero()).then(|| Instant::now().checked_add(limit));
        self.socket.lock().deadline = deadline.flatten();
    }

    /// Fails if the running statement must stop.
    pub fn check(&self) -> Result<()> {
        match self.signal.order() {
            Order::End => return Err(ended()),
            Order::Cancel => {
                fail!(CANCELLED, "the statement was cancelled at its client's request")
            }
            Order::None => {}
        }
        let (socket, now) = (&mut *self.socket.lock(), Instant::now());
        if socket.deadline.is_some_and(|deadline| now >= deadline) {
            fail!(CANCELLED, "the statement was cancelled: it ran for statement_timeout");
        }
        if now - socket.glanced >= GLANCE && socket.input.len() < self.message_bytes {
            socket.glanced = now;
            socket.input.reserve(READ_BYTES);
            let read = self.reactor.block_on(async {
                // This lets the runtime learn what has become of the socket.
                tokio::task::yield_now().await;
                socket.stream.read_buf(&mut socket.input).now_or_never()
            });
            socket.closed |= matches!(read, Some(Ok(0) | Err(_)));
        }
        if socket.closed { Err(lost()) } else { Ok(()) }
    }

    /// Runs a part of a statement. Gives none if it waits for longer than `limit`, unless that is 0.
    /// `work` must not need a runtime to start.
    #[inline]
    pub fn wait<T>(&self, limit: Duration, work: impl Future<Output = T>) -> Result<Option<T>> {
        let mut work = pin!(work);
        if let Poll::Ready(value) = work.as_mut().poll(&mut Context::from_waker(Waker::noop())) {
            return Ok(Some(value));
        }
        let began = Instant::now();
        while limit.is_zero() || began.elapsed() < limit {
            if let Ok(value) = self.reactor.block_on(async { timeout(GLANCE, &mut work).await }) {
                return Ok(Some(value));
            }
            self.check()?;
        }
        Ok(None)
    }

    pub fn sleep(&self, time: Duration) -> Result<()> {
        let pause = {
            let _current = self.reactor.enter();
            sleep(time)
        };
        self.wait(Duration::ZERO, pause).map(drop)
    }

    /// Runs what a cancel request must not cut short.
    pub fn wait_to_end<T>(&self, work: impl Future<Output = T>) -> Result<T> {
        self.reactor.block_on(async {
            tokio::select! {
                biased;
                value = work => Ok(value),
                () = self.signal.ended() => Err(ended()),
            }
        })
    }
}
