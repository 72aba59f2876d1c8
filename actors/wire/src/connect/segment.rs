//! Data segments: a two-byte length that counts itself, two reserved bytes, and the data.

use std::borrow::Cow;

use super::Code;

/// The most data that one segment holds.
pub const MAX_SEGMENT_BYTES: usize = i16::MAX as usize - PREFIX_BYTES;

pub(super) const PREFIX_BYTES: usize = 4;

/// Data that a request cannot carry.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("a segment of {0} bytes cannot be sent: each must hold 1 to {MAX_SEGMENT_BYTES} bytes")]
pub struct SegmentError(pub(super) usize);

/// The data of each segment of a message, as a program sees it.
///
/// Items borrow from the frame unless they had to be translated from EBCDIC.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Segments<'a> {
    /// Whole segments only: the decoder has checked their lengths.
    pub(super) bytes: &'a [u8],
    pub(super) code: Code,
}

impl<'a> Iterator for Segments<'a> {
    type Item = Cow<'a, [u8]>;

    fn next(&mut self) -> Option<Self::Item> {
        let (segment, rest) = split_first(self.bytes)?;
        self.bytes = rest;
        let mut data = Cow::Borrowed(&segment[PREFIX_BYTES..]);
        if self.code != Code::Ascii {
            self.code.decode(data.to_mut());
        }
        Some(data)
    }
}

/// The length that the segment at the start of `bytes` claims.
pub(super) fn claimed_length(bytes: &[u8]) -> Option<usize> {
    bytes.first_chunk().map(|&length| u16::from_be_bytes(length).into())
}

pub(super) fn is_valid_length(length: usize) -> bool {
    (PREFIX_BYTES..=PREFIX_BYTES + MAX_SEGMENT_BYTES).contains(&length)
}

/// Splits off the first segment, with its prefix, if it is valid and whole.
pub(super) fn split_first(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    bytes.split_at_checked(claimed_length(bytes).filter(|&length| is_valid_length(length))?)
}

pub(super) fn append(data: &[u8], code: Code, out: &mut Vec<u8>) {
    assert!(data.len() <= MAX_SEGMENT_BYTES, "callers check the length");
    let [high, low] = ((PREFIX_BYTES + data.len()) as u16).to_be_bytes();
    out.extend_from_slice(&[high, low, 0, 0]);
    let start = out.len();
    out.extend_from_slice(data);
    code.encode(&mut out[start..]);
}

/// Fills in the four-byte length of the frame that runs from `start` to the end of `out`.
pub(super) fn set_frame_length(out: &mut [u8], start: usize) {
    // No peer accepts 4 GiB, so a frame that is longer still is refused as too long.
    let length = u32::try_from(out.len() - start).unwrap_or(u32::MAX);
    out[start..start + 4].copy_from_slice(&length.to_be_bytes());
}
