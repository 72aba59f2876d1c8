//! Messages and answers, in the form in which they are also stored.

use bincode::{Decode, Encode};
use downey_config::Name;
use downey_runtime::record::Record;
use downey_runtime::{Key, QueueId, Timestamp};
pub use downey_wire::connect::MAX_SEGMENT_BYTES;

use crate::desk::Step;

/// What follows DFS2082, which tells a terminal that waits that there is no reply.
pub(crate) const NO_REPLY_TEXT: &str = "RESPONSE MODE TRANSACTION TERMINATED WITHOUT REPLY";

/// The kinds of stored queue. The numbers are part of the stored format.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum QueueKind {
    /// A transaction's input.
    Input = 1,
    /// A transaction's input that met unavailable data.
    Suspended = 2,
    /// A transaction's input that abended.
    DeadLetters = 3,
    /// An LTERM's output.
    Output = 4,
}

impl QueueKind {
    /// The queue of this kind that `name` owns.
    pub fn of(self, name: Name) -> QueueId {
        QueueId { kind: self as u8, name }
    }
}

/// What MFS knows of a message.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Label {
    /// The MOD that shows it, or for input its reply, as the program or the MID gave that.
    pub name: [u8; 8],
    /// The formatting option of input; otherwise 0.
    pub option: u8,
    /// A bit for each segment that is not to be put in capitals. The highest stands for the rest.
    pub keeps_case: u8,
}

impl Label {
    /// The name that leaves the choice of a MOD to the terminal.
    pub const NO_NAME: [u8; 8] = [b' '; 8];
    /// No segment's length starts with this byte.
    const MARK: u8 = 0xFF;
    const BYTES: usize = 11;

    /// One that only names a MOD.
    pub fn named(given: &[u8]) -> Self {
        let given = given.split(|&byte| byte == 0).next().unwrap_or_default();
        let name = std::array::from_fn(|at| given.get(at).copied().unwrap_or(b' '));
        Self { name, option: 0, keeps_case: 0 }
    }
}

/// The segments of one message, each of 1 to [`MAX_SEGMENT_BYTES`] bytes. A [`Label`] is stored
/// before them, so it goes wherever they go, and costs other messages nothing.
#[derive(Clone, Default, PartialEq, Eq, Encode, Decode)]
pub struct Segments(Vec<u8>);

impl Segments {
    /// Where the first segment's length is.
    fn start(&self) -> usize {
        if self.0.first() == Some(&Label::MARK) { Label::BYTES.min(self.0.len()) } else { 0 }
    }

    /// Starts to fetch their first bytes.
    pub(crate) fn prefetch(&self) {
        downey_runtime::prefetch::now(&self.0[..self.0.len().min(128)]);
    }

    /// Their label, if they have one.
    pub fn label(&self) -> Option<Label> {
        let &[Label::MARK, option, keeps_case, name @ ..] =
            self.0.first_chunk::<{ Label::BYTES }>()?
        else {
            return None;
        };
        Some(Label { name, option, keeps_case })
    }

    /// The MOD that their label names.
    pub fn mod_name(&self) -> Option<[u8; 8]> {
        self.label().map(|label| label.name).filter(|name| *name != Label::NO_NAME)
    }

    /// Replaces their label.
    pub fn set_label(&mut self, Label { name, option, keeps_case }: Label) {
        self.0.splice(..self.start(), [Label::MARK, option, keeps_case].into_iter().chain(name));
    }

    /// A copy that has no label.
    pub fn without_label(&self) -> Self {
        Self(self.0[self.start()..].into())
    }

    /// The same segments with the label of `other`, unless they have one of their own.
    pub(crate) fn labelled_like(mut self, other: &Self) -> Self {
        if let Some(label) = other.label().filter(|_| self.start() == 0) {
            self.set_label(label);
        }
        self
    }

    /// Appends `bytes`: as no segment if it is empty, and as several if it is too long for one.
    pub fn push(&mut self, bytes: &[u8]) {
        self.0.reserve(2 + bytes.len());
        for segment in bytes.chunks(MAX_SEGMENT_BYTES) {
            self.0.extend_from_slice(&(segment.len() as u16).to_be_bytes());
            self.0.extend_from_slice(segment);
        }
    }

    /// Each segment's data.
    pub fn iter(&self) -> impl Iterator<Item = &[u8]> + Clone {
        let mut rest = &self.0[self.start()..];
        std::iter::from_fn(move || {
            let (length, after) = rest.split_first_chunk()?;
            let segment;
            (segment, rest) = after.split_at_checked(u16::from_be_bytes(*length).into())?;
            Some(segment)
        })
    }

    /// Whether there is no segment.
    pub fn is_empty(&self) -> bool {
        self.bytes() == 0
    }

    /// The memory that they take.
    pub fn bytes(&self) -> usize {
        self.0.len() - self.start()
    }

    /// Their data, end to end.
    pub fn joined(&self) -> Vec<u8> {
        self.iter().collect::<Vec<_>>().concat()
    }

    /// Each segment as text: UTF-8 where it is valid, and otherwise one character for each byte.
    pub fn to_text(&self) -> Vec<String> {
        self.iter().map(text_of).collect()
    }

    /// The first word, which routes a message.
    pub fn first_word(&self) -> &[u8] {
        let first = self.iter().next().unwrap_or_default().trim_ascii_start();
        first.split(u8::is_ascii_whitespace).next().unwrap_or_default()
    }

    /// The same segments, with the first changed.
    pub(crate) fn with_first(&self, change: impl FnOnce(&[u8]) -> Vec<u8>) -> Self {
        let mut rest = self.iter();
        let first = change(rest.next().unwrap_or_default());
        let mut changed = Self::default().labelled_like(self);
        changed.push(&first);
        rest.for_each(|segment| changed.push(segment));
        changed
    }

    /// The first segment's data, to change in place.
    pub(crate) fn first_mut(&mut self) -> &mut [u8] {
        let (start, length) = (self.start() + 2, self.iter().next().map_or(0, <[u8]>::len));
        self.0.get_mut(start..start + length).unwrap_or_default()
    }

    pub(crate) fn make_upper_case(&mut self) {
        let (start, mut keeps_case) = (self.start(), self.label().map_or(0, |it| it.keeps_case));
        let mut rest = &mut self.0[start..];
        while let Some((length, after)) = rest.split_first_chunk_mut() {
            let segment;
            (segment, rest) = after.split_at_mut(u16::from_be_bytes(*length).into());
            if keeps_case & 1 == 0 {
                segment.make_ascii_uppercase();
            }
            keeps_case = keeps_case & 0x80 | keeps_case >> 1;
        }
    }

    pub(crate) fn fingerprint(&self) -> u64 {
        xxhash_rust::xxh3::xxh3_64(&self.0)
    }
}

impl<S: AsRef<[u8]>> FromIterator<S> for Segments {
    fn from_iter<I: IntoIterator<Item = S>>(parts: I) -> Self {
        let mut segments = Self::default();
        parts.into_iter().for_each(|part| segments.push(part.as_ref()));
        segments
    }
}

impl std::fmt::Debug for Segments {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.to_text().fmt(formatter)
    }
}

/// `bytes` as UTF-8 if they are valid as that, and otherwise as ISO 8859-1.
pub fn text_of(bytes: &[u8]) -> String {
    str::from_utf8(bytes)
        .map_or_else(|_| bytes.iter().map(|&byte| char::from(byte)).collect(), String::from)
}

/// Who entered a message. A program switch keeps it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub struct Origin {
    /// The source's LTERM name.
    pub lterm: Name,
    /// The user, if the source named one.
    pub user: Option<Name>,
}

/// Where the answer to a message goes.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub enum Route {
    /// It is dropped.
    Nowhere,
    /// To the terminal that waits under this ticket, if it still does.
    Sender(u128),
    /// Into the receipt of this idempotency key, and to all who wait for that.
    Receipt(Box<[u8]>),
    /// Onto an LTERM's queue.
    Lterm(Name),
    /// Back to the system with this SYSID, with the ticket that it gave out. An empty ticket wants no
    /// answer.
    Remote(u16, Box<[u8]>),
}

impl Route {
    /// The SYSID of the system at which the input was entered, if it came over a link.
    pub fn remote_system(&self) -> Option<u16> {
        if let Self::Remote(system, _) = self { Some(*system) } else { None }
    }
}

/// Ties output to the input that caused it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Encode, Decode)]
pub struct Tag(pub(crate) u64);

/// Has every answer to a message queued for an LTERM, beside going along its route.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub struct Hold {
    pub(crate) lterm: Name,
    pub(crate) tag: Tag,
    /// DFS2082 is queued if there is no reply.
    pub(crate) tells_no_reply: bool,
    /// A reply that the program has parted with PURG is still one message.
    pub(crate) ignores_purge: bool,
}

/// What a terminal asks for beyond a plain reply.
#[derive(Debug, Clone, Default, PartialEq, Eq, Encode, Decode)]
pub struct Terms {
    /// The reply must be [confirmed](crate::Hub::confirm) before its unit commits.
    pub confirm: Option<Tag>,
    /// Its terminal waits for it.
    pub step: Option<Step>,
    pub(crate) hold: Option<Hold>,
    /// It is dropped unless it starts by then.
    pub(crate) deadline: Option<Timestamp>,
    pub(crate) bars_conversation: bool,
    pub(crate) bars_response_mode: bool,
    /// It is output, and not a program's.
    pub(crate) is_system_text: bool,
}

static PLAIN: Terms = Terms {
    confirm: None,
    step: None,
    hold: None,
    deadline: None,
    bars_conversation: false,
    bars_response_mode: false,
    is_system_text: false,
};

impl Terms {
    /// Their form in a message, where the usual ones take no room.
    pub(crate) fn packed(self) -> Option<Box<Self>> {
        (self != PLAIN).then(|| Box::new(self))
    }
}

/// Input for a transaction, or output for an LTERM.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct Message {
    /// The transaction code or LTERM.
    pub destination: Name,
    /// The text.
    pub segments: Segments,
    /// Who entered it.
    pub origin: Origin,
    /// When it was entered.
    pub arrived: Timestamp,
    /// Where its answer goes.
    pub route: Route,
    /// Other messages share the route, so one of them may answer if this one does not.
    pub route_is_shared: bool,
    /// How often its program has asked to get it again later.
    pub retries: u32,
    /// What its terminal asked for, if that is more than usual.
    pub terms: Option<Box<Terms>>,
}

impl Record for Message {
    const KIND: &'static str = "message";
    const VERSION: u8 = 1;
}

impl Message {
    /// A message whose answer is dropped.
    pub fn new(destination: Name, segments: Segments, origin: Origin, arrived: Timestamp) -> Self {
        let route = Route::Nowhere;
        Self {
            destination,
            segments,
            origin,
            arrived,
            route,
            route_is_shared: false,
            retries: 0,
            terms: None,
        }
    }

    /// What its terminal asked for.
    pub fn terms(&self) -> &Terms {
        self.terms.as_deref().unwrap_or(&PLAIN)
    }

    /// `segments` as output that is held before this message's answer, if its terminal wants that.
    pub fn held_part(&self, segments: &Segments, now: Timestamp) -> Option<Self> {
        let hold = self.terms().hold.filter(|hold| !hold.ignores_purge)?;
        let terms = Terms { hold: Some(hold), ..Terms::default() }.packed();
        Some(Self { terms, ..Self::new(hold.lterm, segments.clone(), self.origin, now) })
    }

    /// `switched`, as one of `heirs` messages that are to answer in this one's place. An heir that
    /// continues a conversation gets the work `area`.
    pub fn bequeath(&self, switched: &Self, heirs: usize, area: Option<Vec<u8>>) -> Self {
        let terms = self.terms.as_deref().and_then(|terms| {
            let confirm = terms.confirm.filter(|_| heirs == 1);
            let step = terms.step.clone().map(|step| Step { area, ..step });
            Terms { confirm, step, deadline: None, ..terms.clone() }.packed()
        });
        let (route, route_is_shared) = (self.route.clone(), self.route_is_shared || heirs > 1);
        let mut heir = Self { route, route_is_shared, terms, ..switched.clone() };
        if let Some(name) = self.segments.mod_name().filter(|_| heir.segments.label().is_none()) {
            heir.segments.set_label(Label::named(&name));
        }
        heir
    }
}

/// Names a message within its stored queue, as `POSITION.INDEX`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct MessageId(u64, u32);

impl MessageId {
    pub(crate) fn of(key: &Key) -> Self {
        let (position, index) = QueueId::place_of(key).unwrap_or_default();
        Self(position, index)
    }

    /// No message that was committed at `position` or later lies before this.
    pub(crate) fn first_at(position: u64) -> Self {
        Self(position, 0)
    }

    pub(crate) fn next(self) -> Self {
        Self(self.0, self.1 + 1)
    }

    pub(crate) fn key(self, queue: QueueId) -> Key {
        queue.message_key(self.0, self.1)
    }
}

impl std::fmt::Display for MessageId {
    fn fmt(&self, formatter: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(formatter, "{}.{}", self.0, self.1)
    }
}

impl std::str::FromStr for MessageId {
    type Err = std::num::ParseIntError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (position, index) = text.split_once('.').unwrap_or((text, "0"));
        Ok(Self(position.parse()?, index.parse()?))
    }
}

/// What became of a message.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub enum Answer {
    /// Its program committed, with this reply.
    Reply(Segments),
    /// It was processed, and there is no reply.
    NoReply,
    /// Its program backed out and said why.
    Rejected(Segments),
    /// It abended and is a dead letter. The text starts with DFS555I.
    Abended(String),
    /// It was dropped unprocessed. The text starts with a code and says why.
    Discarded(String),
}

impl Answer {
    /// What a terminal shows.
    pub fn into_segments(self) -> Segments {
        match self {
            Self::Reply(segments) | Self::Rejected(segments) => segments,
            Self::NoReply => Segments::default(),
            Self::Abended(text) | Self::Discarded(text) => [text].into_iter().collect(),
        }
    }
}

/// The time of day in UTC, as IMS's messages show it.
pub fn clock_time(time: Timestamp) -> String {
    let seconds = time.0 / 1_000_000;
    format!("{:02}:{:02}:{:02}", seconds / 3600 % 24, seconds / 60 % 60, seconds % 60)
}

/// Up to `most` bytes of a user's text, fit to stand inside a message of ours.
pub fn excerpt(bytes: &[u8], most: usize) -> String {
    let printable = |&byte: &u8| if matches!(byte, b' '..=b'~') { char::from(byte) } else { '.' };
    bytes.iter().take(most).map(printable).collect()
}
