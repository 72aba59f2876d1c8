//! The peer protocol's bytes. Numbers are little-endian.
//!
//! Each side opens with `DOWNEYXR`, its version and the oldest that it speaks, two bytes each. Then
//! come frames: a length (4), a CRC-32 of what follows (4), a kind (1) and a body. The caller says
//! hello and is welcomed or turned down. After that the leader sends beats and parcels, and the
//! follower acknowledges.
//!
//! The follower never stops reading, so a signal never waits behind its disk. Instead the leader
//! keeps the parcels that are not yet consumed within [`WINDOW_BYTES`].

use std::io::{self, ErrorKind};

use bincode::{Decode, Encode};
use downey_runtime::env::Stream;
use downey_runtime::replication::History;
use downey_runtime::{Position, Timestamp};
use tokio::io::{AsyncReadExt, AsyncWriteExt, ReadHalf, WriteHalf};

use crate::witness::Member;

const MAGIC: &[u8; 8] = crate::Greeting::Standby.bytes();
const VERSION: u16 = 1;
const OLDEST_VERSION: u16 = 1;
const OPENING_BYTES: usize = 12;
const HEADER_BYTES: usize = 8;
/// A longer parcel travels in parts.
const MAX_BODY_BYTES: usize = 1 << 20;
const READ_BYTES: usize = 128 << 10;
pub const WINDOW_BYTES: u64 = 8 << 20;

const MESSAGE: u8 = 0;
const PART: u8 = 1;
const LAST_PART: u8 = 2;

#[derive(Debug, Clone, Encode, Decode)]
pub enum Message {
    Hello(Hello),
    Welcome(Welcome),
    TurnedDown(String),
    Beat(Beat),
    Acknowledgement(Acknowledgement),
    Goodbye(Goodbye),
}

#[derive(Debug, Clone, Encode, Decode)]
pub struct Hello {
    pub member: Member,
    /// The epoch that an alternate read from the witness. A tracker gives none.
    pub epoch: Option<u64>,
    /// None if it has no data.
    pub lineage: Option<u64>,
    pub history: History,
    pub safe_point: Position,
    /// Why it could not lead. Then it gets the log, but is never waited for or named.
    pub objection: Option<String>,
}

#[derive(Debug, Clone, Encode, Decode)]
pub struct Welcome {
    pub member: Member,
    pub lineage: u64,
    pub programs: Vec<String>,
    pub plan: Plan,
}

/// How a follower comes into line.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub enum Plan {
    /// Parcels are the records after its last.
    Stream,
    /// It drops what follows this position, and calls again.
    CutBack(Position),
    /// Parcels are a snapshot at this position, ended by an empty one. Then it calls again.
    Copy(Position),
}

#[derive(Debug, Clone, Copy, Default, Encode, Decode)]
pub struct Beat {
    pub round: u64,
    /// No parcel follows, so no sync will prompt the answer.
    pub bare: bool,
    pub safe_point: Position,
    pub end: Position,
    pub time: Timestamp,
    /// Whether the witness names the follower.
    pub named: bool,
    pub interval_ms: u64,
}

#[derive(Debug, Clone, Copy, Default, Encode, Decode)]
pub struct Acknowledgement {
    pub synced: Position,
    pub round: u64,
    pub consumed_bytes: u64,
    pub interval_ms: u64,
}

/// The leader's last word.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub enum Goodbye {
    /// The follower has everything, and should lead.
    TakeOver,
    /// The follower should shut down.
    Stop,
}

pub enum Frame<'a> {
    Message(Message),
    Part { bytes: &'a [u8], last: bool },
}

pub fn malformed(what: impl Into<String>) -> io::Error {
    io::Error::new(ErrorKind::InvalidData, what.into())
}

/// One connection.
pub struct Link {
    pub reader: Reader,
    pub writer: Writer,
}

impl Link {
    /// Exchanges openings. The side that is called has already read the caller's greeting.
    pub async fn open(stream: Stream, calling: bool) -> io::Result<Self> {
        let (mut from, mut to) = tokio::io::split(stream);
        let ours = [&MAGIC[..], &VERSION.to_le_bytes(), &OLDEST_VERSION.to_le_bytes()].concat();
        if calling {
            to.write_all(&ours).await?;
        }
        let (mut theirs, mut filled) = ([0; OPENING_BYTES], if calling { 0 } else { MAGIC.len() });
        theirs[..filled].copy_from_slice(&MAGIC[..filled]);
        while filled < OPENING_BYTES {
            match from.read(&mut theirs[filled..]).await? {
                0 => return Err(closed()),
                count => filled += count,
            }
            if theirs.starts_with(crate::Greeting::TLS_ONLY) {
                return Err(malformed("it speaks only TLS; set tls.certificate here too"));
            }
            if !MAGIC.starts_with(&theirs[..filled.min(MAGIC.len())]) {
                return Err(malformed("it does not speak the peer protocol"));
            }
        }
        if !calling {
            to.write_all(&ours).await?;
        }
        let [version, oldest] = [8, 10].map(|at| u16::from_le_bytes([theirs[at], theirs[at + 1]]));
        if version < OLDEST_VERSION || oldest > VERSION {
            let cause = format!(
                "it speaks versions {oldest} to {version} of the peer protocol, and this build \
                 {OLDEST_VERSION} to {VERSION}; upgrade through a build that speaks both"
            );
            return Err(io::Error::new(ErrorKind::Unsupported, cause));
        }
        let reader = Reader { from, buffer: Vec::new(), used: 0 };
        Ok(Self { reader, writer: Writer { to, buffer: Vec::new() } })
    }
}

fn closed() -> io::Error {
    io::Error::new(ErrorKind::UnexpectedEof, "the connection closed")
}

pub struct Reader {
    from: ReadHalf<Stream>,
    buffer: Vec<u8>,
    used: usize,
}

impl Reader {
    /// The next frame. It calls `heard` whenever bytes arrive.
    pub async fn next(&mut self, heard: impl Fn()) -> io::Result<Frame<'_>> {
        let (length, checksum) = loop {
            let unread = &self.buffer[self.used..];
            if let Some(header) = unread.first_chunk::<HEADER_BYTES>() {
                let header = u64::from_le_bytes(*header);
                let length = header as u32 as usize;
                if !(1..=MAX_BODY_BYTES + 1).contains(&length) {
                    return Err(malformed("a frame has an impossible length"));
                }
                if unread.len() >= HEADER_BYTES + length {
                    break (length, (header >> 32) as u32);
                }
            }
            self.buffer.drain(..std::mem::take(&mut self.used));
            self.buffer.reserve(READ_BYTES);
            if self.from.read_buf(&mut self.buffer).await? == 0 {
                return Err(closed());
            }
            heard();
        };
        let frame = &self.buffer[self.used + HEADER_BYTES..][..length];
        self.used += HEADER_BYTES + length;
        if crc32fast::hash(frame) != checksum {
            return Err(malformed("a frame has the wrong checksum"));
        }
        match (frame[0], &frame[1..]) {
            (kind @ (PART | LAST_PART), bytes) => {
                Ok(Frame::Part { bytes, last: kind == LAST_PART })
            }
            (MESSAGE, bytes) => {
                let format = bincode::config::standard().with_limit::<{ 8 * MAX_BODY_BYTES }>();
                let decoded = bincode::decode_from_slice(bytes, format);
                decoded.map(|read| Frame::Message(read.0)).map_err(|e| malformed(e.to_string()))
            }
            _ => Err(malformed("a frame is of an unknown kind")),
        }
    }
}

pub struct Writer {
    to: WriteHalf<Stream>,
    buffer: Vec<u8>,
}

impl Writer {
    /// Sends a message.
    pub async fn send(&mut self, message: Message) -> io::Result<()> {
        self.add_message(message);
        self.flush().await
    }

    /// Sends a beat and a parcel, in one write unless the parcel is long.
    pub async fn send_parcel(&mut self, beat: Beat, mut parcel: &[u8]) -> io::Result<()> {
        self.add_message(Message::Beat(beat));
        while let Some(part) = parcel.split_off(..MAX_BODY_BYTES) {
            self.add(PART, part);
            self.flush().await?;
        }
        self.add(LAST_PART, parcel);
        self.flush().await
    }

    fn add_message(&mut self, message: Message) {
        let body = bincode::encode_to_vec(message, bincode::config::standard());
        self.add(MESSAGE, &body.expect("writing to memory cannot fail"));
    }

    fn add(&mut self, kind: u8, body: &[u8]) {
        let mut checksum = crc32fast::Hasher::new();
        checksum.update(&[kind]);
        checksum.update(body);
        self.buffer.extend_from_slice(&(body.len() as u32 + 1).to_le_bytes());
        self.buffer.extend_from_slice(&checksum.finalize().to_le_bytes());
        self.buffer.push(kind);
        self.buffer.extend_from_slice(body);
    }

    async fn flush(&mut self) -> io::Result<()> {
        let written = self.to.write_all(&self.buffer).await;
        self.buffer.clear();
        written
    }
}
