//! Requests as bytes.
//!
//! Invariant: [`decode`] asks for more bytes only while the frame could still be valid and within
//! the limit, so a server never buffers more than that limit for one request.

use super::segment::{self, MAX_SEGMENT_BYTES, PREFIX_BYTES, SegmentError, Segments};
use super::{
    Code, CommitMode, DataCode, Dialect, Extensions, Header, Key, MessageType, Name, Options,
    Phrase, ResumeMode, SocketType, Status, SyncLevel, Timer, UnicodeForm,
};

/// Offsets from the start of the frame.
mod at {
    pub const HEADER_LENGTH: usize = 4;
    pub const LEVEL: usize = 6;
    pub const F0: usize = 7;
    pub const EXIT_ID: usize = 8;
    pub const NAK_REASON: usize = 16;
    pub const F5: usize = 20;
    pub const TIMER: usize = 21;
    pub const SOCKET_TYPE: usize = 22;
    pub const UNICODE_FORM: usize = 23;
    pub const CLIENT_ID: usize = 24;
    pub const F1: usize = 32;
    pub const F2: usize = 33;
    pub const F3: usize = 34;
    pub const MESSAGE_TYPE: usize = 35;
    pub const TRANCODE: usize = 36;
    pub const DATASTORE: usize = 44;
    pub const LTERM: usize = 52;
    pub const USER: usize = 60;
    pub const GROUP: usize = 68;
    pub const PASSWORD: usize = 76;
    pub const APPLICATION: usize = 84;
    pub const ALTERNATE_ID: usize = 92;
    pub const MOD_NAME: usize = 116;
    pub const END_OF_LEVEL_0: usize = 84;
    pub const END_OF_LEVEL_1: usize = 100;
    pub const END_OF_LEVEL_3: usize = 124;
    pub const EXTENSION_OFFSET: usize = 172;
    pub const END_OF_LEVEL_5: usize = 176;
}

/// Bits of the header: the offset of their byte, and a mask.
#[derive(Clone, Copy)]
struct Bits(usize, u8);

const CALLOUT: Bits = Bits(at::F0, 0xE0);
const NAK_REASON_GIVEN: Bits = Bits(at::F0, 0x10);
const EXTENSIONS: Bits = Bits(at::F0, 0x04);
const XML: Bits = Bits(at::F0, 0x03);
const RETURN_MOD_NAME: Bits = Bits(at::F1, 0x80);
const RETURN_CLIENT_ID: Bits = Bits(at::F1, 0x40);
const UNICODE_DATA: Bits = Bits(at::F1, 0x20);
const UNICODE_TRANCODE: Bits = Bits(at::F1, 0x10);
const NO_TEXT_IN_ACK: Bits = Bits(at::F1, 0x04);
const NO_WAIT_ACK: Bits = Bits(at::F1, 0x02);
const EXPIRE_INPUT: Bits = Bits(at::F1, 0x01);
const COMMIT_MODE_0: Bits = Bits(at::F2, 0x40);
const COMMIT_MODE_1: Bits = Bits(at::F2, 0x20);
const GENERATE_CLIENT_ID: Bits = Bits(at::F2, 0x01);
const CANCEL_DUPLICATE: Bits = Bits(at::F3, 0x80);
const DFS2082: Bits = Bits(at::F3, 0x40);
const IGNORE_PURG: Bits = Bits(at::F3, 0x20);
const ORDERED: Bits = Bits(at::F3, 0x10);
const REROUTE: Bits = Bits(at::F3, 0x08);
const PURGE: Bits = Bits(at::F3, 0x04);
const SYNCPOINT: Bits = Bits(at::F3, 0x02);
const CONFIRM: Bits = Bits(at::F3, 0x01);
const OWN_OTMA_HEADERS: Bits = Bits(at::F5, 0x80);
const DO_NOT_TRANSLATE: Bits = Bits(at::F5, 0x40);
const RESUME_SINGLE_WAIT: Bits = Bits(at::F5, 0x10);
const XID: Bits = Bits(at::F5, 0x08);
const RESUME_NO_AUTO: Bits = Bits(at::F5, 0x04);
const RESUME_AUTO: Bits = Bits(at::F5, 0x02);
const RESUME_SINGLE: Bits = Bits(at::F5, 0x01);

/// Features that are refused, because ignoring them would change what the request means.
const UNSUPPORTED: [Bits; 5] = [CALLOUT, XML, SYNCPOINT, OWN_OTMA_HEADERS, XID];

const END_MARKER: [u8; 4] = [0, 4, 0, 0];
const MIN_FRAME_BYTES: usize = at::END_OF_LEVEL_0 + END_MARKER.len();

/// A checked request, which borrows its data from the receive buffer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request<'a> {
    /// The header, with its names in ISO 8859-1.
    pub header: Header,
    /// The idempotency key, if the header has that extension.
    pub key: Option<Key<'a>>,
    /// The secret, if the header has that extension.
    pub phrase: Option<Phrase<'a>>,
    segments: &'a [u8],
}

impl<'a> Request<'a> {
    /// The segments, translated for a program. There is at least one, and none is empty, exactly
    /// when the message type [has data](MessageType::has_data).
    pub fn segments(&self) -> Segments<'a> {
        Segments { bytes: self.segments, code: self.header.dialect.segment_code() }
    }
}

/// Why a connection must end.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    /// Send this status, then close.
    #[error("{status}")]
    Status {
        /// The return and reason codes.
        status: Status,
        /// The client's dialect, as far as the bytes so far reveal it.
        dialect: Dialect,
    },
    /// Close without an answer: the peer speaks some other protocol, or names an unknown exit.
    #[error("the request does not name the exit *SAMPL1* or *SAMPLE*")]
    Close,
}

impl Refusal {
    /// Appends what to send before closing, which may be nothing.
    pub fn encode(&self, out: &mut Vec<u8>) {
        if let Self::Status { status, dialect } = self {
            status.encode(*dialect, out);
        }
    }
}

/// Reads the request at the start of `bytes`, and says how many bytes it took.
///
/// Returns `None` if more bytes are needed.
///
/// # Errors
///
/// Refuses a malformed frame, one longer than `max_bytes`, and one that asks for XML, callout,
/// sync level syncpoint or its own OTMA headers. A wrong length is refused as soon as it arrives.
pub fn decode(bytes: &[u8], max_bytes: usize) -> Result<Option<(Request<'_>, usize)>, Refusal> {
    let Some(&length) = bytes.first_chunk() else { return Ok(None) };
    let length = u32::from_be_bytes(length) as usize;
    let dialect = dialect_so_far(bytes).ok_or(Refusal::Close)?;
    let refuse = |status| Refusal::Status { status, dialect };
    if length < MIN_FRAME_BYTES {
        return Err(refuse(Status::BAD_LENGTH));
    }
    if length > max_bytes {
        return Err(refuse(Status::TOO_LARGE));
    }
    let Some(header_length) = segment::claimed_length(&bytes[at::HEADER_LENGTH..]) else {
        return Ok(None);
    };
    let header_end = at::HEADER_LENGTH + header_length;
    if header_end < at::END_OF_LEVEL_0 || header_end + END_MARKER.len() > length {
        return Err(refuse(Status::BAD_HEADER_LENGTH));
    }
    let Some(frame) = bytes.get(..length) else { return Ok(None) };
    let (header, body) = frame.split_at(header_end);
    let Extensions { key, phrase } = RawHeader(header).extensions(dialect.code).map_err(refuse)?;
    let header = RawHeader(header).parse(dialect).map_err(refuse)?;
    let segments = check_segments(body).ok_or(refuse(Status::BAD_SEGMENTS))?;
    match (header.message_type.has_data(), segments.is_empty()) {
        (true, true) => Err(refuse(Status::NO_DATA)),
        (false, false) => Err(refuse(Status::BAD_CONTENTS)),
        _ => Ok(Some((Request { header, key, phrase, segments }, length))),
    }
}

/// The best guess at the dialect, or `None` once the exit id is known to be foreign.
fn dialect_so_far(bytes: &[u8]) -> Option<Dialect> {
    let id = bytes.get(at::EXIT_ID..).unwrap_or_default();
    match (id.first_chunk(), id.first()) {
        (Some(&id), _) => Dialect::from_exit_id(id),
        (None, Some(&first)) => {
            Some(Dialect { code: Code::of_exit_id(first)?, ..Dialect::default() })
        }
        (None, None) => Some(Dialect::default()),
    }
}

/// Returns the segments of `body`, if they and the end marker fill it exactly.
fn check_segments(body: &[u8]) -> Option<&[u8]> {
    let segments = body.strip_suffix(&END_MARKER)?;
    let mut rest = segments;
    while !rest.is_empty() {
        // An empty segment would be an end marker that came too soon.
        (_, rest) = segment::split_first(rest).filter(|(first, _)| first.len() > PREFIX_BYTES)?;
    }
    Some(segments)
}

/// A frame up to the end of its header, which is at least of level 0.
struct RawHeader<'a>(&'a [u8]);

impl<'a> RawHeader<'a> {
    fn extensions(&self, code: Code) -> Result<Extensions<'a>, Status> {
        match self.0.get(at::END_OF_LEVEL_3..) {
            Some(rest) if self.has(EXTENSIONS) => Extensions::find(rest, code),
            _ => Ok(Extensions::default()),
        }
    }

    fn parse(&self, dialect: Dialect) -> Result<Header, Status> {
        if UNSUPPORTED.into_iter().any(|bits| self.has(bits)) {
            return Err(Status::BAD_CONTENTS);
        }
        let code = dialect.code;
        let message_type = self.message_type(code)?;
        let commit_mode = self.commit_mode(message_type)?;
        let confirm = self.has(CONFIRM) || commit_mode == CommitMode::CommitThenSend;
        let nak_reason = u16::from_be_bytes([self.0[at::NAK_REASON], self.0[at::NAK_REASON + 1]]);
        Ok(Header {
            dialect: Dialect { data: self.data_code()?, ..dialect },
            message_type,
            commit_mode,
            sync_level: if confirm { SyncLevel::Confirm } else { SyncLevel::None },
            socket_type: match self.0[at::SOCKET_TYPE] {
                0x10 => SocketType::Persistent,
                0x00 | 0x40 => SocketType::Transaction,
                _ => return Err(Status::BAD_CONTENTS),
            },
            timer: Timer(self.0[at::TIMER]),
            options: self.options(),
            nak_reason: self.has(NAK_REASON_GIVEN).then_some(nak_reason),
            client_id: self.name(at::CLIENT_ID, code),
            trancode: self.name(at::TRANCODE, code),
            datastore: self.name(at::DATASTORE, code),
            lterm: self.name(at::LTERM, code),
            user: self.name(at::USER, code),
            group: self.name(at::GROUP, code),
            password: self.name(at::PASSWORD, code),
            application: self.name(at::APPLICATION, code),
            alternate_id: self.name(at::ALTERNATE_ID, code),
            mod_name: self.name(at::MOD_NAME, code),
        })
    }

    fn has(&self, Bits(offset, mask): Bits) -> bool {
        self.0[offset] & mask != 0
    }

    fn name(&self, offset: usize, code: Code) -> Name {
        let field = self.0.get(offset..).and_then(<[u8]>::first_chunk);
        field.map_or(Name::BLANK, |&field| Name::from_wire(field, code))
    }

    fn message_type(&self, code: Code) -> Result<MessageType, Status> {
        let mut letter = [self.0[at::MESSAGE_TYPE]];
        code.decode(&mut letter);
        Ok(match &letter {
            b" " => MessageType::SendReceive,
            b"S" => MessageType::SendOnly,
            b"K" => MessageType::SendOnlyWithAck,
            b"J" => MessageType::SendOnlyWithErrors,
            b"A" => MessageType::Ack,
            b"N" => MessageType::Nak,
            b"D" => MessageType::Deallocate,
            b"C" => MessageType::CancelTimer,
            b"R" if self.has(RESUME_SINGLE_WAIT) => MessageType::Resume(ResumeMode::SingleWait),
            b"R" if self.has(RESUME_SINGLE) => MessageType::Resume(ResumeMode::Single),
            b"R" if self.has(RESUME_AUTO) => MessageType::Resume(ResumeMode::Auto),
            b"R" => MessageType::Resume(ResumeMode::NoAuto),
            _ => return Err(Status::BAD_CONTENTS),
        })
    }

    fn commit_mode(&self, message_type: MessageType) -> Result<CommitMode, Status> {
        if self.has(COMMIT_MODE_0) && self.has(COMMIT_MODE_1) {
            Err(Status::BAD_CONTENTS)
        } else if self.has(COMMIT_MODE_0) || message_type.is_send_only() {
            Ok(CommitMode::CommitThenSend)
        } else if matches!(message_type, MessageType::Resume(_)) {
            Err(Status::RESUME_IN_MODE_1)
        } else {
            Ok(CommitMode::SendThenCommit)
        }
    }

    fn data_code(&self) -> Result<DataCode, Status> {
        match (self.has(UNICODE_DATA), self.0[at::UNICODE_FORM]) {
            (true, 1) => Ok(DataCode::Unicode(UnicodeForm::Utf8)),
            (true, 2) => Ok(DataCode::Unicode(UnicodeForm::Utf16)),
            (true, 3..) => Err(Status::BAD_CONTENTS),
            _ if self.has(DO_NOT_TRANSLATE) => Ok(DataCode::Ebcdic),
            _ => Ok(DataCode::Client),
        }
    }

    fn options(&self) -> Options {
        Options {
            return_mod_name: self.has(RETURN_MOD_NAME),
            return_client_id: self.has(RETURN_CLIENT_ID),
            unicode_trancode: self.has(UNICODE_TRANCODE) && self.0[at::UNICODE_FORM] != 0,
            no_text_in_ack: self.has(NO_TEXT_IN_ACK),
            no_wait_ack: self.has(NO_WAIT_ACK),
            expire_input: self.has(EXPIRE_INPUT),
            generate_client_id: self.has(GENERATE_CLIENT_ID),
            purge: self.has(PURGE),
            reroute: self.has(REROUTE),
            ordered: self.has(ORDERED),
            ignore_purg: self.has(IGNORE_PURG),
            dfs2082: self.has(DFS2082),
            cancel_duplicate: self.has(CANCEL_DUPLICATE),
        }
    }
}

impl Header {
    /// Appends a request with this header, at the lowest level that holds its fields.
    ///
    /// # Errors
    ///
    /// Appends nothing if a segment is empty or longer than [`MAX_SEGMENT_BYTES`].
    pub fn encode(
        &self,
        segments: impl IntoIterator<Item: AsRef<[u8]>>,
        out: &mut Vec<u8>,
    ) -> Result<(), SegmentError> {
        self.encode_with_key(None, segments, out)
    }

    /// As [`encode`](Self::encode), with an idempotency key if one is given.
    pub fn encode_with_key(
        &self,
        key: Option<Key<'_>>,
        segments: impl IntoIterator<Item: AsRef<[u8]>>,
        out: &mut Vec<u8>,
    ) -> Result<(), SegmentError> {
        self.encode_extended(Extensions { key, phrase: None }, segments, out)
    }

    /// As [`encode`](Self::encode), with `extensions`.
    pub fn encode_extended(
        &self,
        extensions: Extensions<'_>,
        segments: impl IntoIterator<Item: AsRef<[u8]>>,
        out: &mut Vec<u8>,
    ) -> Result<(), SegmentError> {
        let start = out.len();
        self.append(extensions, out);
        for data in segments {
            let data = data.as_ref();
            if !(1..=MAX_SEGMENT_BYTES).contains(&data.len()) {
                out.truncate(start);
                return Err(SegmentError(data.len()));
            }
            segment::append(data, self.dialect.segment_code(), out);
        }
        out.extend_from_slice(&END_MARKER);
        segment::set_frame_length(out, start);
        Ok(())
    }

    fn append(&self, extensions: Extensions<'_>, out: &mut Vec<u8>) {
        let (code, is_extended) = (self.dialect.code, extensions != Extensions::default());
        let (level, end) = if is_extended {
            (5, at::END_OF_LEVEL_5)
        } else if !self.mod_name.is_blank() {
            (3, at::END_OF_LEVEL_3)
        } else if !self.application.is_blank() || !self.alternate_id.is_blank() {
            (1, at::END_OF_LEVEL_1)
        } else {
            (0, at::END_OF_LEVEL_0)
        };
        let mut raw = [0; at::END_OF_LEVEL_5];
        let fields = (end - at::HEADER_LENGTH) as u16;
        let length = fields + extensions.length();
        raw[at::HEADER_LENGTH..][..2].copy_from_slice(&length.to_be_bytes());
        raw[at::EXTENSION_OFFSET..][..2].copy_from_slice(&fields.to_be_bytes());
        raw[at::LEVEL] = level;
        raw[at::EXIT_ID..][..8].copy_from_slice(&self.dialect.exit_id());
        raw[at::NAK_REASON..][..2].copy_from_slice(&self.nak_reason.unwrap_or(0).to_be_bytes());
        raw[at::TIMER] = self.timer.0;
        raw[at::SOCKET_TYPE] = match self.socket_type {
            SocketType::Persistent => 0x10,
            SocketType::Transaction => 0x00,
        };
        raw[at::UNICODE_FORM] = match self.dialect.data {
            DataCode::Client | DataCode::Ebcdic => 0,
            DataCode::Unicode(UnicodeForm::Utf8) => 1,
            DataCode::Unicode(UnicodeForm::Utf16) => 2,
        };
        [raw[at::MESSAGE_TYPE]] = code.encoded(*match self.message_type {
            MessageType::SendReceive => b" ",
            MessageType::SendOnly => b"S",
            MessageType::SendOnlyWithAck => b"K",
            MessageType::SendOnlyWithErrors => b"J",
            MessageType::Ack => b"A",
            MessageType::Nak => b"N",
            MessageType::Deallocate => b"D",
            MessageType::Resume(_) => b"R",
            MessageType::CancelTimer => b"C",
        });
        for (Bits(offset, mask), set) in self.bits().into_iter().chain([(EXTENSIONS, is_extended)])
        {
            raw[offset] |= if set { mask } else { 0 };
        }
        for (offset, name) in [
            (at::CLIENT_ID, self.client_id),
            (at::TRANCODE, self.trancode),
            (at::DATASTORE, self.datastore),
            (at::LTERM, self.lterm),
            (at::USER, self.user),
            (at::GROUP, self.group),
            (at::PASSWORD, self.password),
            (at::APPLICATION, self.application),
            (at::ALTERNATE_ID, self.alternate_id),
            (at::MOD_NAME, self.mod_name),
        ] {
            raw[offset..][..8].copy_from_slice(&name.to_wire(code));
        }
        out.extend_from_slice(&raw[..end]);
        extensions.append(code, out);
    }

    fn bits(&self) -> [(Bits, bool); 23] {
        let options = &self.options;
        let resumes = |mode| self.message_type == MessageType::Resume(mode);
        [
            (NAK_REASON_GIVEN, self.nak_reason.is_some()),
            (COMMIT_MODE_0, self.commit_mode == CommitMode::CommitThenSend),
            (COMMIT_MODE_1, self.commit_mode == CommitMode::SendThenCommit),
            (CONFIRM, self.sync_level == SyncLevel::Confirm),
            (UNICODE_DATA, matches!(self.dialect.data, DataCode::Unicode(_))),
            (DO_NOT_TRANSLATE, self.dialect.data == DataCode::Ebcdic),
            (RESUME_SINGLE, resumes(ResumeMode::Single)),
            (RESUME_SINGLE_WAIT, resumes(ResumeMode::SingleWait)),
            (RESUME_NO_AUTO, resumes(ResumeMode::NoAuto)),
            (RESUME_AUTO, resumes(ResumeMode::Auto)),
            (RETURN_MOD_NAME, options.return_mod_name),
            (RETURN_CLIENT_ID, options.return_client_id),
            (UNICODE_TRANCODE, options.unicode_trancode),
            (NO_TEXT_IN_ACK, options.no_text_in_ack),
            (NO_WAIT_ACK, options.no_wait_ack),
            (EXPIRE_INPUT, options.expire_input),
            (GENERATE_CLIENT_ID, options.generate_client_id),
            (PURGE, options.purge),
            (REROUTE, options.reroute),
            (ORDERED, options.ordered),
            (IGNORE_PURG, options.ignore_purg),
            (DFS2082, options.dfs2082),
            (CANCEL_DUPLICATE, options.cancel_duplicate),
        ]
    }
}
