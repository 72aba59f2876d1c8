//! Finds the end of the log after a stop of any kind, and reads it from the checkpoint on.
//!
//! Invariant: a batch is written only after the one before it is synced, and never into a block
//! that holds synced data. So a crash can tear only the last batch.
//!
//! | The first bad batch is followed by | Meaning   | Action               |
//! |------------------------------------|-----------|----------------------|
//! | no later batch, in any file        | torn tail | cut it, and say so   |
//! | a later batch                      | damage    | refuse to start      |
//!
//! Cutting in the second case would drop acknowledged commits. Limit: decay inside the last batch
//! looks like a tear, unless a checkpoint has passed it.
//!
//! Checksums alone tell a good batch from a bad one, so no want of a key is ever taken for a tear.
//! A good batch whose records cannot be opened stops the start.

use std::io;
use std::path::Path;
use std::sync::Arc;

use super::files::LogFile;
use super::format::{BLOCK_BYTES, BatchHeader, Label};
use super::{Files, Position, Record, Writer};
use crate::keys::Keys;
use crate::{Env, OpenError};

const READ_AHEAD_BYTES: usize = 1 << 20;

pub(crate) struct Recovered {
    pub writer: Writer,
    pub end: Position,
    pub epoch: u64,
}

/// Reads one file from front to back.
pub(super) struct Cursor {
    file: LogFile,
    window: Vec<u8>,
    window_start: u64,
    keys: Keys,
    /// The last records that were decrypted.
    opened: Vec<u8>,
}

impl Cursor {
    pub fn new(file: LogFile, keys: &Keys) -> Self {
        Self { file, window: Vec::new(), window_start: 0, keys: keys.clone(), opened: Vec::new() }
    }

    pub fn length(&self) -> u64 {
        self.file.length
    }

    /// Drops what it has read ahead.
    pub fn forget(&mut self) {
        self.window.clear();
    }

    pub fn bytes(&mut self, offset: u64, length: usize) -> io::Result<&[u8]> {
        let window_end = self.window_start + self.window.len() as u64;
        if offset < self.window_start || offset + length as u64 > window_end {
            let left = self.file.length.saturating_sub(offset);
            self.window.resize(length.max(left.min(READ_AHEAD_BYTES as u64) as usize), 0);
            self.file
                .file
                .read_at(offset, &mut self.window)
                .inspect_err(|_| self.window.clear())?;
            self.window_start = offset;
        }
        Ok(&self.window[(offset - self.window_start) as usize..][..length])
    }

    pub fn header(&mut self, offset: u64) -> io::Result<Option<BatchHeader>> {
        Ok(BatchHeader::read(self.file.label, self.bytes(offset, BLOCK_BYTES)?))
    }

    /// Whether the body of the batch at `offset` is whole.
    pub fn is_whole(&mut self, offset: u64, header: BatchHeader) -> io::Result<bool> {
        let end = offset + header.body_bytes as u64;
        // The writer may have lengthened the file since it was opened.
        if end > self.file.length && end > self.file.file.length()? {
            return Ok(false);
        }
        Ok(header.body(self.bytes(offset, header.padded_bytes())?).is_some())
    }

    /// The records of a batch that has just been found whole, unless they were forged.
    pub fn records(&mut self, offset: u64, header: BatchHeader) -> io::Result<Option<&[u8]>> {
        self.bytes(offset, header.padded_bytes())?;
        let batch = &self.window[(offset - self.window_start) as usize..];
        Ok(header.records(batch, &self.keys, &mut self.opened)?)
    }

    /// Whether any batch starts at or after `offset`.
    fn has_batch_from(&mut self, offset: u64) -> io::Result<bool> {
        for offset in (offset..self.file.length).step_by(BLOCK_BYTES) {
            if self.header(offset)?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }
}

/// The identity that the batches in `folder` carry, for when the file that says it is lost.
pub(crate) fn identity_of_batches(env: &Env, folder: &Path) -> Option<u64> {
    env.disk().list(folder).ok()?.iter().find_map(|name| {
        let (file_number, mut block) = (name.strip_suffix(".log")?.parse().ok()?, [0; BLOCK_BYTES]);
        env.disk().open_to_read(&folder.join(name)).ok()?.read_at(0, &mut block).ok()?;
        let identity = u64::from_le_bytes(*block[8..].first_chunk()?);
        BatchHeader::read(Label { identity, file_number }, &block).map(|_| identity)
    })
}

/// Gives `redo` each record after `checkpoint`, and returns a writer that carries on from the last.
pub(crate) fn recover(
    files: &Arc<Files>,
    checkpoint: Position,
    mut redo: impl FnMut(Record<'_>),
) -> Result<Recovered, OpenError> {
    let numbers = files.list()?;
    let mut firsts = Vec::new();
    for &number in &numbers {
        let (file, mut block) = (files.open(number)?, [0; BLOCK_BYTES]);
        file.file.read_at(0, &mut block)?;
        firsts.push(BatchHeader::read(file.label, &block).map(|header| header.first));
    }
    let start = firsts.iter().rposition(|first| first.is_some_and(|first| first <= checkpoint));
    let mut end = start.and_then(|start| firsts[start]).map_or(checkpoint, |first| first - 1);
    let mut epoch = 0;
    // The file, the offset and the length of the last good batch.
    let mut tail: Option<(usize, u64, usize)> = None;
    let mut torn = None;
    let damage =
        |index: usize, offset| OpenError::Damaged { file: files.path(numbers[index]), offset };

    for index in start.unwrap_or(0)..numbers.len() {
        let mut cursor = Cursor::new(files.open(numbers[index])?, &files.halves.keys);
        let mut offset = 0;
        while let Some(header) = cursor.header(offset)? {
            if header.first != end + 1 {
                let (index, offset) = tail.map_or((index, offset), |t| (t.0, t.1 + t.2 as u64));
                return Err(damage(index, offset));
            }
            if !cursor.is_whole(offset, header)? {
                break;
            }
            let body = cursor.records(offset, header)?.ok_or_else(|| damage(index, offset))?;
            for record in Record::all_in(body) {
                epoch = record.epoch;
                if record.position > checkpoint {
                    redo(record);
                }
            }
            (end, tail) = (header.last, Some((index, offset, header.padded_bytes())));
            offset += header.padded_bytes() as u64;
        }
        // If the next file carries on from here, then nothing is missing.
        if offset > 0 && firsts.get(index + 1) == Some(&Some(end + 1)) {
            continue;
        }
        // A full file has no room for the damage, which is then at the start of the next.
        if offset > 0 && offset >= cursor.file.length && firsts.get(index + 1) == Some(&None) {
            continue;
        }
        if cursor.has_batch_from(offset + BLOCK_BYTES as u64)?
            || firsts[index + 1..].iter().any(Option::is_some)
        {
            return Err(damage(index, offset));
        }
        if cursor.file.label.marks(cursor.bytes(offset, BLOCK_BYTES)?) {
            torn = Some((index, offset));
        }
        if offset == 0 {
            break;
        }
    }
    if end < checkpoint || (checkpoint > 0 && start.is_none()) {
        return Err(OpenError::LogMissing { checkpoint });
    }
    // A file that is missing between the tail and a spare may have held the real tail.
    let next = tail.map_or((0, 1), |(index, ..)| (index + 1, numbers[index] + 1));
    if numbers.get(next.0).is_some_and(|&number| number != next.1) {
        return Err(OpenError::Damaged { file: files.path(next.1), offset: 0 });
    }

    if let Some((index, offset)) = torn {
        let path = files.path(numbers[index]);
        tracing::warn!(
            "cut a torn write, which was never acknowledged, from {} at byte {offset}",
            path.display()
        );
        let file = files.open(numbers[index])?.file;
        file.write_at(offset, &[0; BLOCK_BYTES])?;
        file.sync()?;
    }
    let in_use = tail.map_or(0, |(index, ..)| index + 1);
    let used = numbers.iter().zip(&firsts).take(in_use);
    let used = used.map(|(&number, first)| (number, first.unwrap_or(0))).collect();
    files.restore(used, numbers[in_use..].to_vec())?;
    files.note_synced(end);
    let (current, offset) = match tail {
        Some((index, offset, length)) => {
            let current = files.open(numbers[index])?;
            rewrite(&current, offset, length)?;
            (current, offset + length as u64)
        }
        None => (files.take_spare()?.expect("an empty log gets a spare"), 0),
    };
    Ok(Recovered {
        writer: Writer { files: files.clone(), current, offset, written: end },
        end,
        epoch,
    })
}

/// Makes the last batch durable. After a failed sync the system's cache may hold it, marked clean,
/// although the disk does not, so a sync alone would not do.
fn rewrite(current: &LogFile, offset: u64, length: usize) -> io::Result<()> {
    let mut batch = vec![0; length];
    current.file.read_at(offset, &mut batch)?;
    current.file.write_at(offset, &batch)?;
    current.file.sync()
}
