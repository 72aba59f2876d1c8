//! Writes and syncs one batch at a time.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use super::files::LogFile;
use super::{Files, Log, Position, format};
use crate::Env;
use crate::keys::Keys;

/// This many records, in a batch or expected after it, are worth a pause.
const BUSY_RECORDS: u32 = 3;
/// A few clients, who all wait for this sync, lose little; many gain larger batches.
const PAUSE_FOR_EACH_RECORD: Duration = Duration::from_micros(20);
const MAX_IDLE_BUFFER_BYTES: usize = 4 << 20;

pub(crate) struct Writer {
    pub(super) files: Arc<Files>,
    pub(super) current: LogFile,
    pub(super) offset: u64,
    pub(super) written: Position,
}

impl Writer {
    /// Tells `synced` of each batch's last position and its bytes. Ends only with an error, after
    /// which the file's state is unknown: a second sync could succeed and yet have lost the data.
    pub async fn run(
        mut self,
        env: &Env,
        log: &Log,
        longest_pause: Duration,
        synced: impl Fn(Position, usize),
    ) -> io::Error {
        let mut batch = Vec::new();
        loop {
            if self.files.is_switch_due()
                && let Err(error) = self.switch(env).await
            {
                return self.named(&error);
            }
            if log.end() == self.written {
                log.filled.notified().await;
                continue;
            }
            let (first, last) = (self.written + 1, log.take(&mut batch));
            log.taps().offer(first, last, &batch[format::BATCH_HEADER_BYTES..]);
            if let Err(error) = self.write(env, &mut batch, first, last).await {
                return self.named(&error);
            }
            synced(last, batch.len());
            if batch.capacity() > MAX_IDLE_BUFFER_BYTES {
                batch = Vec::new();
            }
            // A follower's batches are paced by its leader.
            let expected = log.expected.swap(0, Ordering::Relaxed);
            let records = u32::try_from(last - first + 1 + expected).unwrap_or(u32::MAX);
            if records >= BUSY_RECORDS && !longest_pause.is_zero() && !log.is_following() {
                env.nap(longest_pause.min(PAUSE_FOR_EACH_RECORD * records)).await;
            }
        }
    }

    fn named(&self, error: &io::Error) -> io::Error {
        let file = self.files.path(self.current.label.file_number);
        io::Error::new(error.kind(), format!("{}: {error}", file.display()))
    }

    /// Begins the next file, if there is one yet, with a batch that holds no record.
    async fn switch(&mut self, env: &Env) -> io::Result<()> {
        let Some(spare) = self.files.take_spare()? else { return Ok(()) };
        (self.current, self.offset) = (spare, 0);
        let mut batch = vec![0; format::BATCH_HEADER_BYTES];
        self.write(env, &mut batch, self.written + 1, self.written).await
    }

    async fn write(
        &mut self,
        env: &Env,
        batch: &mut Vec<u8>,
        first: Position,
        last: Position,
    ) -> io::Result<()> {
        let keys = &self.files.halves.keys;
        let bytes = batch.len() + usize::from(keys.is_on()) * Keys::OVERHEAD_BYTES;
        if self.offset > 0
            && self.offset + bytes as u64 > self.current.length
            && let Some(spare) = self.files.take_spare()?
        {
            (self.current, self.offset) = (spare, 0);
        }
        format::seal(batch, self.current.label, keys, first, last);
        self.current.file.write_at(self.offset, batch)?;
        env.disk_latency().await;
        self.current.file.sync()?;
        if self.offset == 0 {
            self.files.began(self.current.label.file_number, first);
        }
        self.files.note_synced(last);
        (self.offset, self.written) = (self.offset + batch.len() as u64, last);
        if self.offset > self.current.length / 2 {
            self.files.want_spare(self.current.length);
        }
        Ok(())
    }
}
