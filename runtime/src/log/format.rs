//! The bytes of the log, which `docs/storage.md` describes. Numbers are little-endian.

use super::Position;
use crate::keys::{KeyError, Keys};
use crate::{Key, Space, Timestamp, Value};

/// A batch starts on a block of its own, so that writing it cannot tear synced data.
pub const BLOCK_BYTES: usize = 4096;
pub const BATCH_HEADER_BYTES: usize = 56;
const RECORD_HEADER_BYTES: usize = 28;
/// The first bytes of a header, up to the length, are what a batch's records are sealed for.
const CONTEXT_BYTES: usize = 40;
const PLAIN: &[u8; 8] = b"DOWNEYL1";
const ENCRYPTED: &[u8; 8] = b"DOWNEYL2";

/// Says which file a batch was written for. Files are reused, and their old batches must not count.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Label {
    pub identity: u64,
    pub file_number: u64,
}

impl Label {
    fn bytes(self, is_encrypted: bool) -> [u8; 24] {
        let mut bytes = [0; 24];
        bytes[..8].copy_from_slice(if is_encrypted { ENCRYPTED } else { PLAIN });
        bytes[8..16].copy_from_slice(&self.identity.to_le_bytes());
        bytes[16..].copy_from_slice(&self.file_number.to_le_bytes());
        bytes
    }

    /// Whether `block` starts as a batch of this file does, however it goes on.
    pub fn marks(self, block: &[u8]) -> bool {
        block.starts_with(&self.bytes(block.starts_with(ENCRYPTED)))
    }
}

/// What a batch says of itself.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct BatchHeader {
    pub first: Position,
    pub last: Position,
    pub body_bytes: usize,
    body_checksum: u32,
}

impl BatchHeader {
    /// The header at the start of `block`, if it is whole and belongs to this file.
    pub fn read(label: Label, block: &[u8]) -> Option<Self> {
        let header = block.get(..BATCH_HEADER_BYTES)?;
        let (checked, checksum) = header.split_last_chunk()?;
        if !label.marks(header) || crc32fast::hash(checked) != u32::from_le_bytes(*checksum) {
            return None;
        }
        let mut fields = &checked[24..];
        let header = Self {
            first: u64::from_le_bytes(take(&mut fields)?),
            last: u64::from_le_bytes(take(&mut fields)?),
            body_bytes: u64::from_le_bytes(take(&mut fields)?).try_into().ok()?,
            body_checksum: u32::from_le_bytes(take(&mut fields)?),
        };
        let is_sane = header.last < Position::MAX / 2 && header.body_bytes < usize::MAX / 4;
        (is_sane && (1..=header.last + 1).contains(&header.first)).then_some(header)
    }

    /// The batch's length on disk.
    pub fn padded_bytes(&self) -> usize {
        (BATCH_HEADER_BYTES + self.body_bytes).next_multiple_of(BLOCK_BYTES)
    }

    /// The body of the batch that starts at `batch`, if it is whole. That takes no key to tell.
    pub fn body<'a>(&self, batch: &'a [u8]) -> Option<&'a [u8]> {
        let body = batch.get(BATCH_HEADER_BYTES..)?.get(..self.body_bytes)?;
        (crc32fast::hash(body) == self.body_checksum).then_some(body)
    }

    /// The records of a batch whose body is whole, unless they are not what the header says. If
    /// they are encrypted, they are opened in `room`.
    pub fn records<'a>(
        &self,
        batch: &'a [u8],
        keys: &Keys,
        room: &'a mut Vec<u8>,
    ) -> Result<Option<&'a [u8]>, KeyError> {
        let mut records = &batch[BATCH_HEADER_BYTES..][..self.body_bytes];
        if batch.starts_with(ENCRYPTED) {
            records.clone_into(room);
            if !keys.open(&batch[..CONTEXT_BYTES], room)? {
                return Ok(None);
            }
            records = room;
        }
        let last = Record::check_all(records, self.first - 1).map(|record| record.position);
        Ok((records.is_empty() || last == Some(self.last)).then_some(records))
    }
}

/// Fills in the header of `batch`, which has room for one before its records; encrypts those if
/// there are keys; and pads it.
pub fn seal(batch: &mut Vec<u8>, label: Label, keys: &Keys, first: Position, last: Position) {
    let mut context = [0; CONTEXT_BYTES];
    context[..24].copy_from_slice(&label.bytes(keys.is_on()));
    context[24..32].copy_from_slice(&first.to_le_bytes());
    context[32..].copy_from_slice(&last.to_le_bytes());
    keys.seal(&context, batch, BATCH_HEADER_BYTES);
    let (header, body) = batch.split_at_mut(BATCH_HEADER_BYTES);
    header[..CONTEXT_BYTES].copy_from_slice(&context);
    header[40..48].copy_from_slice(&(body.len() as u64).to_le_bytes());
    header[48..52].copy_from_slice(&crc32fast::hash(body).to_le_bytes());
    let checksum = crc32fast::hash(&header[..52]);
    header[52..].copy_from_slice(&checksum.to_le_bytes());
    batch.resize(batch.len().next_multiple_of(BLOCK_BYTES), 0);
}

/// One commit.
#[derive(Debug, Clone, Copy)]
pub struct Record<'a> {
    /// Its number.
    pub position: Position,
    /// Which active of a pair wrote it; zero outside a pair.
    pub epoch: u64,
    /// When it was committed.
    pub time: Timestamp,
    changes: &'a [u8],
}

impl<'a> Record<'a> {
    /// Appends a record to `out`.
    pub(crate) fn write<'c>(
        out: &mut Vec<u8>,
        (position, epoch, time): (Position, u64, Timestamp),
        changes: impl Iterator<Item = (&'c [u8], Option<&'c [u8]>)>,
    ) {
        let start = out.len();
        out.extend_from_slice(&[0; 4]);
        for field in [position, epoch, time.0] {
            out.extend_from_slice(&field.to_le_bytes());
        }
        for change in changes {
            bincode::encode_into_std_write(change, out, bincode::config::standard())
                .expect("writing to memory cannot fail");
        }
        let length = out.len() - start - RECORD_HEADER_BYTES;
        let length = u32::try_from(length).expect("a unit's size is limited");
        out[start..start + 4].copy_from_slice(&length.to_le_bytes());
    }

    /// The records in the body of a batch whose checksum was right.
    pub(crate) fn all_in(mut body: &'a [u8]) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || {
            let length = u32::from_le_bytes(take(&mut body)?) as usize;
            let position = u64::from_le_bytes(take(&mut body)?);
            let epoch = u64::from_le_bytes(take(&mut body)?);
            let time = Timestamp(u64::from_le_bytes(take(&mut body)?));
            Some(Self { position, epoch, time, changes: body.split_off(..length)? })
        })
    }

    /// Checks that bytes from elsewhere are whole records that follow `end`; returns the last.
    pub(crate) fn check_all(body: &'a [u8], end: Position) -> Option<Self> {
        let (mut last, mut bytes) = (None, 0);
        for (position, record) in (end + 1..).zip(Self::all_in(body)) {
            let mut rest = record.changes;
            while !rest.is_empty() {
                let ((key, _), length): ((&[u8], Option<&[u8]>), _) =
                    bincode::borrow_decode_from_slice(rest, bincode::config::standard()).ok()?;
                (1..=Key::MAX_BYTES).contains(&key.len()).then_some(())?;
                rest = &rest[length..];
            }
            (record.position == position).then_some(())?;
            (last, bytes) = (Some(record), bytes + record.bytes());
        }
        last.filter(|_| bytes == body.len())
    }

    /// The recovery of the whole system that it stands for, if it does.
    pub fn as_recovery(&self) -> Option<Recovery> {
        let mut own = self.changes().take_while(|(key, _)| Space::of(key) == Space::STORE);
        let mut value = own.find(|(key, _)| **key == *Recovery::key())?.1?;
        let mut field = || take(&mut value).map(u64::from_le_bytes);
        Some(Recovery { carries_on_from: field()?, ended_at: field()? })
    }

    /// Its length in the log.
    pub fn bytes(&self) -> usize {
        RECORD_HEADER_BYTES + self.changes.len()
    }

    /// Each key with its new value, or with none if it was deleted.
    pub fn changes(&self) -> impl Iterator<Item = (&'a [u8], Option<&'a [u8]>)> + use<'a> {
        let mut rest = self.changes;
        std::iter::from_fn(move || {
            (!rest.is_empty()).then(|| {
                let (change, length) =
                    bincode::borrow_decode_from_slice(rest, bincode::config::standard())
                        .expect("a record with the right checksum is as it was written");
                rest = &rest[length..];
                change
            })
        })
    }
}

/// What the first record after a recovery of the whole system says of the log before it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Recovery {
    /// The position whose state was restored. The records between it and this one were left out.
    pub carries_on_from: Position,
    /// The last position that was known. Any between it and this one were passed over on purpose.
    pub ended_at: Position,
}

impl Recovery {
    pub(crate) fn key() -> Key {
        Space::STORE.key(&[b"recovered"])
    }

    pub(crate) fn to_value(self) -> Value {
        [self.carries_on_from.to_le_bytes(), self.ended_at.to_le_bytes()].concat().into()
    }
}

fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    let (taken, rest) = bytes.split_first_chunk()?;
    *bytes = rest;
    Some(*taken)
}
