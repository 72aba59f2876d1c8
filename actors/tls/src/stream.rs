//! Streams with TLS that behave as sockets do.
//!
//! Invariant: bytes count as written only once the socket has them, so no caller needs to flush.
//! In return, a write that was left pending must be repeated with the same bytes at its start.

use std::io::{self, ErrorKind};
use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};

use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_rustls::TlsStream;

use crate::explain;

/// A connection whose handshake has ended.
#[derive(Debug)]
pub struct Secured<S: AsyncRead + AsyncWrite + Unpin> {
    stream: Box<TlsStream<S>>,
    /// How much of a pending write is encrypted already.
    taken: usize,
}

impl<S: AsyncRead + AsyncWrite + Unpin> Secured<S> {
    pub(crate) fn new(stream: TlsStream<S>) -> Self {
        Self { stream: Box::new(stream), taken: 0 }
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncRead for Secured<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Poll::Ready(match ready!(Pin::new(&mut *self.stream).poll_read(context, buffer)) {
            // Many leave without a word, and each protocol knows where its own messages end.
            Err(error) if error.kind() == ErrorKind::UnexpectedEof => Ok(()),
            // In TLS 1.3 a client learns only now that its certificate was refused.
            outcome => outcome.map_err(explain),
        })
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncWrite for Secured<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let Self { stream, taken } = &mut *self;
        if *taken == 0 {
            *taken = ready!(Pin::new(&mut **stream).poll_write(context, bytes))?;
        } else if bytes.len() < *taken {
            return Poll::Ready(Err(io::Error::other("a write was abandoned half way")));
        }
        ready!(Pin::new(&mut **stream).poll_flush(context))?;
        Poll::Ready(Ok(std::mem::take(taken)))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut *self.stream).poll_flush(context)
    }

    /// It does not wait to say goodbye to one who is not reading.
    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        match Pin::new(&mut *self.stream).poll_shutdown(context) {
            Poll::Pending => Pin::new(self.stream.get_mut().0).poll_shutdown(context),
            ended => ended,
        }
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> Drop for Secured<S> {
    /// OpenSSL reports an error unless it is told of the end.
    fn drop(&mut self) {
        let _ = Pin::new(self).poll_shutdown(&mut Context::from_waker(Waker::noop()));
    }
}

type Handshake<S> = Pin<Box<dyn Future<Output = io::Result<Secured<S>>> + Send>>;

/// A connection whose first use waits for its handshake.
pub struct Accepted<S: AsyncRead + AsyncWrite + Unpin>(State<S>);

enum State<S: AsyncRead + AsyncWrite + Unpin> {
    Secured(Secured<S>),
    Waiting(Handshake<S>),
    Failed,
}

impl<S: AsyncRead + AsyncWrite + Unpin> Accepted<S> {
    pub(crate) fn new(
        handshake: impl Future<Output = io::Result<Secured<S>>> + Send + 'static,
    ) -> Self {
        Self(State::Waiting(Box::pin(handshake)))
    }

    #[inline]
    fn poll_secured(
        &mut self,
        context: &mut Context<'_>,
    ) -> Poll<io::Result<Pin<&mut Secured<S>>>> {
        if let State::Waiting(handshake) = &mut self.0 {
            self.0 = ready!(handshake.as_mut().poll(context)).map_or(State::Failed, State::Secured);
        }
        Poll::Ready(match &mut self.0 {
            State::Secured(stream) => Ok(Pin::new(stream)),
            // The acceptor has logged the cause.
            _ => Err(ErrorKind::ConnectionAborted.into()),
        })
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncRead for Accepted<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        ready!(self.poll_secured(context))?.poll_read(context, buffer)
    }
}

impl<S: AsyncRead + AsyncWrite + Unpin> AsyncWrite for Accepted<S> {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        ready!(self.poll_secured(context))?.poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        match &mut self.0 {
            State::Secured(stream) => Pin::new(stream).poll_flush(context),
            _ => Poll::Ready(Ok(())),
        }
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        if let State::Secured(stream) = &mut self.0 {
            return Pin::new(stream).poll_shutdown(context);
        }
        self.0 = State::Failed;
        Poll::Ready(Ok(()))
    }
}
