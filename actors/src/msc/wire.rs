//! Frames on a connection. Dropping any of these futures loses no byte.

use std::io::{self, ErrorKind};

use downey_msc::frame::{Frame, MAX_OPENING_BYTES};
use downey_runtime::env::Stream;
use downey_xrf::Greeting;
use tokio::io::{AsyncReadExt, AsyncWriteExt, ReadHalf, WriteHalf};

const READ_BYTES: usize = 64 << 10;

pub(super) struct Wire {
    pub reader: Reader,
    pub writer: Writer,
}

pub(super) struct Reader {
    from: ReadHalf<Stream>,
    buffer: Vec<u8>,
    used: usize,
}

pub(super) struct Writer {
    to: WriteHalf<Stream>,
    pub buffer: Vec<u8>,
    written: usize,
}

impl Wire {
    pub fn new(stream: Stream) -> Self {
        let (from, to) = tokio::io::split(stream);
        let reader = Reader { from, buffer: Vec::new(), used: 0 };
        Self { reader, writer: Writer { to, buffer: Vec::new(), written: 0 } }
    }

    pub async fn say(&mut self, frame: Frame) -> io::Result<()> {
        frame.write(&mut self.writer.buffer);
        self.writer.flush().await
    }

    /// Waits for one of the short frames that come before a session.
    pub async fn hear(&mut self) -> io::Result<Frame> {
        loop {
            if self.reader.buffer.starts_with(Greeting::TLS_ONLY) {
                return Err(io::Error::other("it speaks only TLS; set tls.certificate here too"));
            }
            match self.reader.next(MAX_OPENING_BYTES)? {
                Some(frame) => return Ok(frame),
                None => self.reader.fill().await?,
            }
        }
    }
}

impl Reader {
    /// The next frame that has come whole.
    pub fn next(&mut self, most_bytes: usize) -> io::Result<Option<Frame>> {
        let read = Frame::read(&self.buffer[self.used..], most_bytes).map_err(io::Error::other)?;
        self.used += read.as_ref().map_or(0, |(_, length)| *length);
        Ok(read.map(|(frame, _)| frame))
    }

    /// Waits for more bytes.
    pub async fn fill(&mut self) -> io::Result<()> {
        self.buffer.drain(..std::mem::take(&mut self.used));
        self.buffer.reserve(READ_BYTES);
        match self.from.read_buf(&mut self.buffer).await? {
            0 => Err(io::Error::new(ErrorKind::UnexpectedEof, "the partner closed the connection")),
            _ => Ok(()),
        }
    }
}

impl Writer {
    /// Writes all of the buffer.
    pub async fn flush(&mut self) -> io::Result<()> {
        while self.written < self.buffer.len() {
            match self.to.write(&self.buffer[self.written..]).await? {
                0 => return Err(ErrorKind::WriteZero.into()),
                count => self.written += count,
            }
            // A connection that never quite catches up must not keep all that it has sent.
            if self.written > self.buffer.len() / 2 && self.written < self.buffer.len() {
                self.buffer.drain(..std::mem::take(&mut self.written));
            }
        }
        self.to.flush().await?;
        self.buffer.clear();
        self.written = 0;
        Ok(())
    }
}
