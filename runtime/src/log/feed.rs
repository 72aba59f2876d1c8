//! Hands the log's records to a follower, in order and from any position that is still kept.
//!
//! The writer copies each batch to every tap before it syncs, so that both disks work at once. A
//! tap holds little: a feed that falls behind reads the log's files until it reaches the tap again.

use std::collections::VecDeque;
use std::io;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::recovery::Cursor;
use super::{Files, Position, Record};
use crate::Env;

const MAX_TAP_BYTES: usize = 16 << 20;
/// How much one read of the files gathers, unless a single batch is larger.
const READ_BYTES: usize = 1 << 20;

/// A file's number, and an offset in it.
type Place = (u64, u64);

/// Whole records that follow one another, as the log holds them.
#[derive(Debug, Clone)]
pub struct Shipment {
    first: Position,
    /// The position of the last.
    pub last: Position,
    /// Their bytes.
    pub records: Arc<[u8]>,
}

/// Why a feed cannot go on.
#[derive(Debug, thiserror::Error)]
pub enum FeedError {
    /// The follower needs a new copy.
    #[error("the log has dropped position {0}, or is damaged there")]
    Trimmed(Position),
    /// The disk failed.
    #[error("the log cannot be read: {0}")]
    Disk(#[from] io::Error),
}

/// The feeds that listen to the writer.
#[derive(Default)]
pub(crate) struct Taps {
    listening: Vec<Weak<Tap>>,
    /// The last position that the writer has offered.
    offered: Position,
}

#[derive(Default)]
struct Tap {
    batches: Mutex<(VecDeque<Shipment>, usize)>,
    filled: Notify,
}

impl Taps {
    pub(super) fn new(end: Position) -> Self {
        Self { listening: Vec::new(), offered: end }
    }

    pub(super) fn offer(&mut self, first: Position, last: Position, records: &[u8]) {
        self.offered = last;
        self.listening.retain(|tap| tap.strong_count() > 0);
        if self.listening.is_empty() {
            return;
        }
        let shipment = Shipment { first, last, records: records.into() };
        for tap in self.listening.iter().filter_map(Weak::upgrade) {
            let mut guard = tap.batches.lock();
            let (batches, bytes) = &mut *guard;
            while *bytes > MAX_TAP_BYTES {
                *bytes -= batches.pop_front().map_or(0, |oldest| oldest.records.len());
            }
            *bytes += records.len();
            batches.push_back(shipment.clone());
            drop(guard);
            tap.filled.notify_one();
        }
    }
}

/// The log's records from some position on, including those that are not yet synced.
pub struct Feed {
    env: Env,
    files: Arc<Files>,
    tap: Arc<Tap>,
    /// The tap has seen nothing up to here.
    untapped: Position,
    next: Position,
    /// Where the last read of the files ended.
    place: Option<Place>,
}

impl Feed {
    pub(crate) fn new(env: Env, files: Arc<Files>, taps: &mut Taps, next: Position) -> Self {
        let tap = Arc::new(Tap::default());
        taps.listening.push(Arc::downgrade(&tap));
        Self { env, files, tap, untapped: taps.offered, next, place: None }
    }

    /// Waits for the next records. Dropping the future loses none.
    pub async fn next(&mut self) -> Result<Shipment, FeedError> {
        let outcome = self.find_next().await;
        if let Err(error) = &outcome {
            // Otherwise the follower would ask for the same record again, for ever.
            self.files.note_unreadable(self.next);
            tracing::warn!("{error}, so a follower that lacks that part gets a new copy");
        }
        outcome
    }

    async fn find_next(&mut self) -> Result<Shipment, FeedError> {
        loop {
            let found = match self.oldest_tapped() {
                Ok(shipment) => shipment,
                Err(true) => match self.read_files().await? {
                    Some(shipment) => shipment,
                    None => {
                        // The writer has taken the batch, and is still writing it.
                        tokio::time::sleep(Duration::from_millis(1)).await;
                        continue;
                    }
                },
                Err(false) => {
                    self.tap.filled.notified().await;
                    continue;
                }
            };
            let shipment = found.from(self.next).ok_or(FeedError::Trimmed(self.next))?;
            self.next = shipment.last + 1;
            return Ok(shipment);
        }
    }

    /// The batch that holds the next record, or else whether the files do.
    fn oldest_tapped(&self) -> Result<Shipment, bool> {
        let (batches, bytes) = &mut *self.tap.batches.lock();
        while let Some(batch) = batches.pop_front_if(|batch| batch.first <= self.next) {
            *bytes -= batch.records.len();
            if batch.last >= self.next {
                return Ok(batch);
            }
        }
        Err(!batches.is_empty() || self.next <= self.untapped)
    }

    async fn read_files(&mut self) -> Result<Option<Shipment>, FeedError> {
        let (files, next, place) = (self.files.clone(), self.next, self.place);
        let read = self.env.off_thread(move || read(&files, next, place)).await?;
        Ok(read.map(|(shipment, place)| {
            self.place = Some(place);
            shipment
        }))
    }
}

impl Shipment {
    /// The part that starts at `position`, if that record is here.
    fn from(self, position: Position) -> Option<Self> {
        let before = Record::all_in(&self.records).take_while(|record| record.position < position);
        let skipped: usize = before.map(|record| record.bytes()).sum();
        let rest = &self.records[skipped..];
        (Record::all_in(rest).next()?.position == position).then_some(())?;
        Some(if skipped == 0 {
            self
        } else {
            Self { first: position, records: rest.into(), ..self }
        })
    }
}

/// Reads synced batches, from the one that holds `next`. Gives none if that is not synced yet.
fn read(
    files: &Files,
    next: Position,
    place: Option<Place>,
) -> Result<Option<(Shipment, Place)>, FeedError> {
    let synced = files.synced();
    if next > synced {
        return Ok(None);
    }
    let file = files.open_holding(next)?.ok_or(FeedError::Trimmed(next))?;
    let number = file.label.file_number;
    let mut offset = place.filter(|place| place.0 == number).map_or(0, |place| place.1);
    let (mut records, mut cursor, mut span) =
        (Vec::new(), Cursor::new(file, &files.halves.keys), None);
    while records.len() < READ_BYTES {
        let header = cursor.header(offset)?.filter(|header| header.last <= synced);
        let Some(header) = header else { break };
        if header.last >= next {
            if !cursor.is_whole(offset, header)? {
                break;
            }
            let Some(body) = cursor.records(offset, header)? else { break };
            records.extend_from_slice(body);
            span = Some((span.map_or(header.first, |(first, _)| first), header.last));
        }
        offset += header.padded_bytes() as u64;
    }
    let Some((first, last)) = span else {
        return read_either_half(files, next, (number, offset)).map(Some);
    };
    Ok(Some((Shipment { first, last, records: records.into() }, (number, offset))))
}

/// Reads on from damage to the batch that holds `next`, which is synced.
fn read_either_half(
    files: &Files,
    next: Position,
    (number, mut offset): Place,
) -> Result<(Shipment, Place), FeedError> {
    let mut batches = files.halves.batches(number)?;
    while let Some(batch) = batches.at(offset)? {
        let (first, last) = (batch.header.first, batch.header.last);
        offset += batch.header.padded_bytes() as u64;
        if last >= next {
            let records = batches.records(&batch)?.unwrap_or_default().into();
            return Ok((Shipment { first, last, records }, (number, offset)));
        }
    }
    Err(FeedError::Trimmed(next))
}
