//! Keys and values, of which all durable state is made.

use std::cmp::Ordering;
use std::fmt;
use std::hash::{Hash, Hasher};
use std::ops::Deref;
use std::sync::Arc;

use bincode::de::{Decode, Decoder};
use bincode::enc::{Encode, Encoder};
use bincode::error::{DecodeError, EncodeError};

const INLINE_BYTES: usize = 31;

/// Bytes that order as they compare. Short keys need no allocation and compare as two numbers.
#[derive(Clone, PartialEq, Eq)]
pub struct Key(Bytes);

#[derive(Clone, PartialEq, Eq)]
enum Bytes {
    Inline(Short),
    Long(Arc<[u8]>),
}

/// The bytes, zeros, and last their length. It is only ever copied in whole words, because a
/// processor stalls if it reads a word that it has just written in pieces.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(align(8))]
struct Short([u8; INLINE_BYTES + 1]);

impl Short {
    #[inline]
    fn of(bytes: &[u8]) -> Self {
        let length = bytes.len();
        // The last word overlaps the first, and is shifted to drop what they share.
        let excess = |width: usize| 8 * (2 * width - length) as u32;
        let (low, high) = if let Some((&first, &last)) = bytes.first_chunk().zip(bytes.last_chunk())
        {
            let rest = u128::from_le_bytes(last).checked_shr(excess(16)).unwrap_or(0);
            (u128::from_le_bytes(first), rest)
        } else if let Some((&first, &last)) = bytes.first_chunk().zip(bytes.last_chunk()) {
            let rest = u64::from_le_bytes(last).checked_shr(excess(8)).unwrap_or(0);
            (u128::from(u64::from_le_bytes(first)) | u128::from(rest) << 64, 0)
        } else {
            (bytes.iter().rfold(0, |word, &byte| word << 8 | u64::from(byte)).into(), 0)
        };
        let mut all = [0; INLINE_BYTES + 1];
        all[..16].copy_from_slice(&low.to_le_bytes());
        all[16..].copy_from_slice(&(high | (length as u128) << 120).to_le_bytes());
        Self(all)
    }

    #[inline]
    fn halves(&self) -> [[u8; 16]; 2] {
        let halves = self.0.as_chunks().0;
        [halves[0], halves[1]]
    }
}

impl Key {
    /// The longest key that the store takes.
    pub const MAX_BYTES: usize = 8192;

    /// The parts, end to end.
    #[inline]
    pub fn joined(parts: &[&[u8]]) -> Self {
        let length: usize = parts.iter().map(|part| part.len()).sum();
        if length > INLINE_BYTES {
            return Self(Bytes::Long(parts.concat().into()));
        }
        let mut bytes = [0; INLINE_BYTES + 1];
        let mut at = 0;
        for part in parts {
            bytes[at..at + part.len()].copy_from_slice(part);
            at += part.len();
        }
        bytes[INLINE_BYTES] = length as u8;
        Self(Bytes::Inline(Short(bytes)))
    }

    /// The least key that is greater than this one.
    pub fn successor(&self) -> Self {
        Self::joined(&[self, &[0]])
    }

    /// The least key that is greater than every key that starts with this one.
    pub fn prefix_end(&self) -> Self {
        match self.iter().rposition(|&byte| byte != 0xFF) {
            Some(at) => Self::joined(&[&self[..at], &[self[at] + 1]]),
            None => Space::END.key(&[]),
        }
    }
}

impl From<&[u8]> for Key {
    #[inline(always)]
    fn from(bytes: &[u8]) -> Self {
        Self(match bytes.len() {
            ..=INLINE_BYTES => Bytes::Inline(Short::of(bytes)),
            _ => Bytes::Long(bytes.into()),
        })
    }
}

impl Hash for Key {
    #[inline]
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        match &self.0 {
            Bytes::Inline(short) => {
                let [low, high] = short.halves().map(u128::from_le_bytes);
                hasher.write_u128(low);
                hasher.write_u128(high);
            }
            Bytes::Long(bytes) => hasher.write(bytes),
        }
    }
}

impl Deref for Key {
    type Target = [u8];

    #[inline]
    fn deref(&self) -> &[u8] {
        match &self.0 {
            Bytes::Inline(Short(bytes)) => &bytes[..usize::from(bytes[INLINE_BYTES])],
            Bytes::Long(bytes) => bytes,
        }
    }
}

impl Ord for Key {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        let (Bytes::Inline(ours), Bytes::Inline(theirs)) = (&self.0, &other.0) else {
            return self[..].cmp(other);
        };
        // Padding sorts lowest, so only the length can tell a key from itself plus zero bytes.
        let ([a, b], [c, d], number) = (ours.halves(), theirs.halves(), u128::from_be_bytes);
        number(a).cmp(&number(c)).then_with(|| number(b).cmp(&number(d)))
    }
}

impl PartialOrd for Key {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Encode for Key {
    fn encode<E: Encoder>(&self, encoder: &mut E) -> Result<(), EncodeError> {
        self[..].encode(encoder)
    }
}

impl<Context> Decode<Context> for Key {
    fn decode<D: Decoder<Context = Context>>(decoder: &mut D) -> Result<Self, DecodeError> {
        Ok(Vec::<u8>::decode(decoder)?[..].into())
    }
}

bincode::impl_borrow_decode!(Key);

impl fmt::Debug for Key {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}", self.escape_ascii())
    }
}

/// Bytes that are cheap to share.
pub type Value = Arc<[u8]>;

/// The direction of a range read.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Order {
    /// From the lowest key up.
    Ascending,
    /// From the highest key down.
    Descending,
}

/// The first four bytes of a key, which say whose it is. Locks escalate to a whole space.
///
/// The numbers are part of the stored format.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Space(pub u32);

/// Declares the fixed spaces, so that each has a name and no two have one number.
macro_rules! spaces {
    ($($(#[$doc:meta])* $vis:vis const $name:ident: Self = Self($number:literal);)*) => {
        impl Space {
            $($(#[$doc])* $vis const $name: Self = Self($number);)*

            /// The name of its constant. The spaces of databases have none.
            #[deny(unreachable_patterns)]
            pub fn name(self) -> Option<&'static str> {
                match self.0 {
                    $($number => Some(stringify!($name)),)*
                    _ => None,
                }
            }
        }
    };
}

spaces! {
    /// The store's own facts, such as the position of its checkpoint.
    pub(crate) const STORE: Self = Self(0);
    /// The length of each queue.
    pub const DEPTHS: Self = Self(1);
    /// Queued messages.
    pub const QUEUES: Self = Self(2);
    /// Stored database definitions.
    pub const CATALOG: Self = Self(3);
    /// What operators and abends have started and stopped.
    pub const STATUSES: Self = Self(4);
    /// Idempotency keys, with their replies.
    pub const RECEIPTS: Self = Self(5);
    /// Messages that wait for a time, in the order of that time.
    pub const TIMERS: Self = Self(6);
    /// Messages that are suspected of crashing the system, and have begun to run alone.
    pub const CRASH_MARKS: Self = Self(20);
    /// What is kept for terminals: their conversations and their stops.
    pub const TERMINALS: Self = Self(30);
    /// How far timers have been set, and the print files that a partner owes.
    pub const EFFECTS: Self = Self(32);
    /// The checkpoints of batch jobs, and what programs have logged.
    pub const PROGRAMS: Self = Self(40);
    /// Each database's partitions or areas, and the access that operators have given it.
    pub const PARTS: Self = Self(45);
    /// How far the reorganisation of each partition has come.
    pub const REORGANISATIONS: Self = Self(46);
    /// What is captured in each database, and how far its changes have been trimmed.
    pub const CAPTURE: Self = Self(50);
    /// The audit trail of commands.
    pub const AUDIT: Self = Self(60);
    /// Commands and input that are entered at set times.
    pub const SCHEDULE: Self = Self(61);
    /// The last remark that an operator logged.
    pub const CONSOLE: Self = Self(62);
    /// What DBRC knows. A recovery to an earlier time does not take it back.
    pub const RECON: Self = Self(75);
    /// A cold start that is under way.
    pub const RESTARTS: Self = Self(76);
    /// The times and counts of each region's last messages, which are stored for the log's sake.
    pub const STATISTICS: Self = Self(80);
    /// Units that have voted in a two-phase commit, and wait for its outcome.
    pub(crate) const PREPARED: Self = Self(90);
    /// What commands have made of the definitions. A cold start empties it.
    pub const DEFINITIONS: Self = Self(55);
    /// The source that online change has put in force. It outlasts a cold start.
    pub const LIBRARY: Self = Self(56);
    /// What MSC links keep: changed definitions, sequence numbers, and messages in doubt.
    pub const LINKS: Self = Self(70);
    /// Decisions that external subsystems have yet to confirm, and which of those are stopped.
    pub const SUBSYSTEMS: Self = Self(91);
    /// Users, groups and profiles.
    pub const SECURITY: Self = Self(100);
    /// The record of security violations.
    pub const VIOLATIONS: Self = Self(101);
    /// What each member of a plex keeps for itself.
    pub const MEMBERS: Self = Self(110);
    /// What the members of a plex reserve: duties, serial programs and names. Nothing is stored here.
    pub const RESERVATIONS: Self = Self(111);
}

impl Space {
    /// The first of the spaces that each hold one generation of one database.
    pub const FIRST_DATABASE: Self = Self(256);
    /// Above every space in use.
    pub(crate) const END: Self = Self(u32::MAX);

    /// The space that `key` lies in.
    #[inline]
    pub fn of(key: &[u8]) -> Self {
        Self(key.first_chunk().copied().map_or(0, u32::from_be_bytes))
    }

    /// The bytes that its keys start with.
    #[inline]
    pub const fn prefix(self) -> [u8; 4] {
        self.0.to_be_bytes()
    }

    /// The key in this space that is made of `parts`.
    #[inline]
    pub fn key(self, parts: &[&[u8]]) -> Key {
        let prefix = self.prefix();
        let mut all = smallvec::SmallVec::<[&[u8]; 8]>::new();
        all.push(&prefix);
        all.extend_from_slice(parts);
        Key::joined(&all)
    }

    /// The least key above this space.
    pub fn end(self) -> Key {
        Self(self.0.saturating_add(1)).key(&[])
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn keys_order_as_their_bytes_do() {
        let mut random = fastrand::Rng::with_seed(1);
        for _ in 0..50_000 {
            let shared: Vec<u8> = (0..random.usize(..34)).map(|_| random.u8(..2)).collect();
            let [a, b] = [(); 2].map(|()| {
                let own = (0..random.usize(..3)).map(|_| [0, 1, 255][random.usize(..3)]);
                shared.iter().copied().chain(own).collect::<Vec<u8>>()
            });
            assert_eq!(Key::from(&a[..]).cmp(&Key::from(&b[..])), a.cmp(&b), "{a:?} {b:?}");
        }
    }

    #[test]
    fn a_key_of_any_length_keeps_its_bytes_however_it_is_made() {
        let bytes = Vec::from_iter((200..=255).rev());
        for bytes in (0..bytes.len()).map(|length| &bytes[..length]) {
            let (head, tail) = bytes.split_at(bytes.len() / 2);
            assert_eq!(*Key::from(bytes), *bytes);
            assert_eq!(Key::from(bytes), Key::joined(&[head, tail]));
        }
    }

    #[test]
    fn a_prefix_ends_above_its_last_extension() {
        assert_eq!(*Key::from(&[1, 7, 255, 255][..]).prefix_end(), [1, 8]);
    }
}
