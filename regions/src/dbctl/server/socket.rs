//! Frames on a stream, within bounds of size and time.

use std::sync::Arc;
use std::time::Duration;

use bincode::Encode;
use downey_actors::Hub;
use downey_runtime::env::Stream;
use tokio::io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::time::timeout;

use crate::dbctl::protocol::{self, MAX_FRAME_BYTES, Refused, refusal};

/// The longest request on a socket that is not a thread. Anyone can open many of those.
const MAX_OPENING_BYTES: usize = 16 << 10;

/// The socket is of no more use.
pub struct Closed;

pub struct Socket {
    hub: Arc<Hub>,
    stream: BufReader<Stream>,
    said: Vec<u8>,
    most_bytes: usize,
}

impl Socket {
    pub fn new(hub: &Arc<Hub>, stream: Stream) -> Self {
        Self {
            hub: hub.clone(),
            stream: BufReader::new(stream),
            said: Vec::new(),
            most_bytes: MAX_OPENING_BYTES,
        }
    }

    /// Takes frames as long as a call may be.
    pub fn take_calls(&mut self) {
        self.most_bytes = MAX_FRAME_BYTES;
    }

    /// Waits until there is a byte to read, or never will be. Dropping the future loses nothing.
    pub async fn stirs(&mut self) {
        let _ = self.stream.fill_buf().await;
    }

    /// Reads a frame that begins within `patience`.
    pub async fn read_within(
        &mut self,
        patience: Option<Duration>,
        frame: &mut Vec<u8>,
    ) -> Result<(), Closed> {
        match patience {
            Some(patience) => timeout(patience, self.stirs()).await.map_err(|_| Closed)?,
            None => self.stirs().await,
        }
        let limit = self.hub.settings.limits.client_timeout;
        timeout(limit, self.read(frame)).await.unwrap_or(Err(Closed))
    }

    async fn read(&mut self, frame: &mut Vec<u8>) -> Result<(), Closed> {
        let length = self.stream.read_u32().await.map_err(|_| Closed)? as usize;
        if length > self.most_bytes {
            let why = format!(
                "a frame has at most {} bytes here; is this DBCTL's port?",
                self.most_bytes
            );
            self.answer::<()>(Err(Refused(refusal::BAD_REQUEST, why))).await?;
            return Err(Closed);
        }
        frame.clear();
        // Memory is taken only for the bytes that come.
        let read = (&mut self.stream).take(length as u64).read_to_end(frame).await;
        if read.is_ok_and(|read| read == length) { Ok(()) } else { Err(Closed) }
    }

    /// Sends an answer. The end of the system is not one, since it leaves the outcome open.
    pub async fn answer<T: Encode>(&mut self, outcome: Result<T, Refused>) -> Result<(), Closed> {
        if matches!(outcome, Err(Refused(refusal::NO_CONNECTION, _))) {
            return Err(Closed);
        }
        protocol::answer(outcome, &mut self.said);
        let write = async {
            self.stream.write_all(&self.said).await?;
            self.stream.flush().await
        };
        match timeout(self.hub.settings.limits.client_timeout, write).await {
            Ok(Ok(())) => Ok(()),
            _ => Err(Closed),
        }
    }
}
