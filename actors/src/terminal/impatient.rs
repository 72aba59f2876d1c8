//! What every listener asks of a client: that it reads, and that it does not fall silent for good.

use std::io;
use std::pin::Pin;
use std::task::{Context, Poll, Waker, ready};
use std::time::Duration;

use downey_runtime::env::Stream;
use downey_runtime::prefetch;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::time::{Instant, Sleep, sleep};

/// Silence is counted in this many ticks, so that a read needs neither the clock nor a new timer.
const TICKS: u32 = 8;

/// A connection whose writes fail once the client has taken nothing for too long, and whose reads
/// fail once it has sent nothing for too long.
pub(super) struct Impatient {
    stream: Stream,
    patience: Duration,
    stall: Option<Pin<Box<Sleep>>>,
    silence: Option<Silence>,
}

struct Silence {
    tick: Duration,
    ticks: u32,
    timer: Pin<Box<Sleep>>,
    /// Whom the timer will wake.
    waker: Waker,
}

impl Silence {
    fn poll_too_long(&mut self, context: &mut Context<'_>) -> Poll<()> {
        if self.waker.will_wake(context.waker()) && !self.timer.is_elapsed() {
            return Poll::Pending;
        }
        self.waker.clone_from(context.waker());
        while self.ticks <= TICKS {
            ready!(self.timer.as_mut().poll(context));
            self.ticks += 1;
            self.timer.as_mut().reset(Instant::now() + self.tick);
        }
        Poll::Ready(())
    }
}

impl Impatient {
    /// An `idle` of zero lets the client be silent for ever.
    pub fn new(stream: Stream, patience: Duration, idle: Duration) -> Self {
        let (tick, waker) = (idle / TICKS, Waker::noop().clone());
        let silence = (!tick.is_zero()).then(|| Silence {
            tick,
            ticks: 0,
            timer: Box::pin(sleep(tick)),
            waker,
        });
        Self { stream, patience, stall: None, silence }
    }
}

impl AsyncWrite for Impatient {
    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let Self { stream, patience, stall, .. } = &mut *self;
        if let Poll::Ready(written) = Pin::new(stream).poll_write(context, bytes) {
            *stall = None;
            return Poll::Ready(written);
        }
        ready!(stall.get_or_insert_with(|| Box::pin(sleep(*patience))).as_mut().poll(context));
        Poll::Ready(Err(io::ErrorKind::TimedOut.into()))
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}

impl AsyncRead for Impatient {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let read = Pin::new(&mut self.stream).poll_read(context, buffer);
        if read.is_pending() {
            prefetch::later::<Self>(&self);
            prefetch::later(&*self.stream);
        }
        let Some(silence) = &mut self.silence else { return read };
        if read.is_ready() {
            silence.ticks = 0;
            return read;
        }
        silence.poll_too_long(context).map(|()| Err(io::ErrorKind::TimedOut.into()))
    }
}
