//! Replies as bytes.
//!
//! Every part of a reply has the shape of a segment; the special ones are known by their length
//! and a tag. Limit: under [`Exit::Sample`] nothing else marks the end, so a data segment that
//! spells a closing tag ends the reply early.

use super::segment::{self, MAX_SEGMENT_BYTES, Segments};
use super::{Code, Dialect, Exit, Name, Status, status};

const MOD_NAME_TAG: [u8; 8] = *b"*REQMOD*";
const CLIENT_ID_TAG: [u8; 8] = *b"*GENCID*";
const NAME_PART_LENGTH: u8 = 20;
const COMPLETION_TAG: [u8; 8] = *b"*CSMOKY*";
const COMPLETION_LENGTH: u8 = 12;
const LEVEL_IS_SET: u8 = 0x10;
/// The protocol level that offers the no-wait ACK.
const LEVEL: u8 = 0x02;

/// The state of the session, which ends every reply and status message.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Flags {
    /// Output is held for this client.
    pub held_output: bool,
    /// A conversation is in progress.
    pub in_conversation: bool,
    /// The client must send an ACK or a NAK next.
    pub ack_required: bool,
}

impl Flags {
    /// No flag is set.
    pub const NONE: Self = Self::from_byte(0);

    pub(super) const fn from_byte(byte: u8) -> Self {
        Self {
            held_output: byte & 0x80 != 0,
            in_conversation: byte & 0x40 != 0,
            ack_required: byte & 0x20 != 0,
        }
    }

    pub(super) fn to_byte(self) -> u8 {
        u8::from(self.held_output) << 7
            | u8::from(self.in_conversation) << 6
            | u8::from(self.ack_required) << 5
    }
}

/// All of a reply but its segments.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Reply {
    /// The state of the session.
    pub flags: Flags,
    /// The MOD name. Set it only if the request asked, or the client will take it for data.
    pub mod_name: Option<Name>,
    /// The client id. Set it only if the request asked.
    pub client_id: Option<Name>,
}

impl Reply {
    /// Appends the reply. The two names are sent only along with data.
    ///
    /// A segment longer than [`MAX_SEGMENT_BYTES`] travels as several.
    pub fn encode(
        &self,
        dialect: Dialect,
        segments: impl IntoIterator<Item: AsRef<[u8]>>,
        out: &mut Vec<u8>,
    ) {
        let start = out.len();
        if dialect.exit == Exit::Sample1 {
            out.extend_from_slice(&[0; 4]);
        }
        let mut segments = segments.into_iter().peekable();
        if segments.peek().is_some() {
            for (tag, name) in [(MOD_NAME_TAG, self.mod_name), (CLIENT_ID_TAG, self.client_id)] {
                if let Some(name) = name {
                    out.extend_from_slice(&[0, NAME_PART_LENGTH, 0, 0]);
                    out.extend_from_slice(&dialect.code.encoded(tag));
                    out.extend_from_slice(&name.to_wire(dialect.code));
                }
            }
        }
        for data in segments {
            let mut data = data.as_ref();
            while data.len() > MAX_SEGMENT_BYTES {
                segment::append(&data[..MAX_SEGMENT_BYTES], dialect.segment_code(), out);
                data = &data[MAX_SEGMENT_BYTES..];
            }
            segment::append(data, dialect.segment_code(), out);
        }
        out.extend_from_slice(&[0, COMPLETION_LENGTH, self.flags.to_byte() | LEVEL_IS_SET, LEVEL]);
        out.extend_from_slice(&dialect.code.encoded(COMPLETION_TAG));
        if dialect.exit == Exit::Sample1 {
            segment::set_frame_length(out, start);
        }
    }
}

/// What a server sends.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Response<'a> {
    /// Output, or one of the system's own messages such as DFS064.
    Reply(Reply, Segments<'a>),
    /// A status message.
    Status(Status),
}

/// Bytes that are no response. The connection cannot be used further.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum MalformedResponse {
    /// The response is longer than the caller's limit.
    #[error("the response is longer than the limit of {0} bytes")]
    TooLarge(usize),
    /// A length is impossible, or the parts do not add up to the whole.
    #[error("the lengths in the response do not add up")]
    Lengths,
    /// The last part is neither a completion nor a lone status message.
    #[error("the response ends with neither a completion nor a lone status message")]
    Ending,
}

/// Reads the response at the start of `bytes`, and says how many bytes it took.
///
/// Returns `None` if more bytes are needed.
///
/// # Errors
///
/// Fails on a broken frame, and on one longer than `max_bytes`.
pub fn decode_response(
    bytes: &[u8],
    dialect: Dialect,
    max_bytes: usize,
) -> Result<Option<(Response<'_>, usize)>, MalformedResponse> {
    let code = dialect.code;
    let frame = match dialect.exit {
        Exit::Sample1 => frame_by_length(bytes, max_bytes)?,
        Exit::Sample => frame_by_tag(bytes, code, max_bytes)?,
    };
    let Some(Frame { mut leading, last, length }) = frame else { return Ok(None) };
    if let (Some(part), []) = (as_status(last, code), leading) {
        return Ok(Some((Response::Status(Status::from_wire(part)), length)));
    }
    if !is_completion(last, code) {
        return Err(MalformedResponse::Ending);
    }
    let reply = Reply {
        flags: Flags::from_byte(last[2]),
        mod_name: take_name(&mut leading, MOD_NAME_TAG, code),
        client_id: take_name(&mut leading, CLIENT_ID_TAG, code),
    };
    let segments = Segments { bytes: leading, code: dialect.segment_code() };
    Ok(Some((Response::Reply(reply, segments), length)))
}

/// A whole response, cut before its last part.
struct Frame<'a> {
    leading: &'a [u8],
    last: &'a [u8],
    length: usize,
}

fn frame_by_length(bytes: &[u8], max_bytes: usize) -> Result<Option<Frame<'_>>, MalformedResponse> {
    let Some(&length) = bytes.first_chunk() else { return Ok(None) };
    let length = u32::from_be_bytes(length) as usize;
    if length > max_bytes {
        return Err(MalformedResponse::TooLarge(max_bytes));
    }
    let Some(frame) = bytes.get(..length) else { return Ok(None) };
    let parts = frame.get(4..).ok_or(MalformedResponse::Lengths)?;
    let mut rest = parts;
    loop {
        let last;
        (last, rest) = segment::split_first(rest).ok_or(MalformedResponse::Lengths)?;
        if rest.is_empty() {
            return Ok(Some(Frame { leading: &parts[..parts.len() - last.len()], last, length }));
        }
    }
}

fn frame_by_tag(
    bytes: &[u8],
    code: Code,
    max_bytes: usize,
) -> Result<Option<Frame<'_>>, MalformedResponse> {
    let mut start = 0;
    while let Some(part_length) = segment::claimed_length(&bytes[start..]) {
        let end = start + part_length;
        if !segment::is_valid_length(part_length) {
            return Err(MalformedResponse::Lengths);
        }
        if end > max_bytes {
            return Err(MalformedResponse::TooLarge(max_bytes));
        }
        let Some(last) = bytes.get(start..end) else { break };
        if is_completion(last, code) || as_status(last, code).is_some() {
            return Ok(Some(Frame { leading: &bytes[..start], last, length: end }));
        }
        start = end;
    }
    Ok(None)
}

fn is_tagged(part: &[u8], length: u8, tag: [u8; 8], code: Code) -> bool {
    part.len() == usize::from(length) && part[4..12] == code.encoded(tag)
}

fn is_completion(part: &[u8], code: Code) -> bool {
    is_tagged(part, COMPLETION_LENGTH, COMPLETION_TAG, code)
}

fn as_status(part: &[u8], code: Code) -> Option<&[u8; status::LENGTH as usize]> {
    part.first_chunk().filter(|_| is_tagged(part, status::LENGTH, status::TAG, code))
}

fn take_name(parts: &mut &[u8], tag: [u8; 8], code: Code) -> Option<Name> {
    let (part, rest) = segment::split_first(parts)
        .filter(|(part, _)| is_tagged(part, NAME_PART_LENGTH, tag, code))?;
    *parts = rest;
    Some(Name::from_wire(*part.last_chunk()?, code))
}
