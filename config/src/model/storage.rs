//! What only some organisations have: partitions, areas, Fast Path's extras and GSAM's file.

use bincode::{Decode, Encode};

use crate::{Dbd, Name, Organisation};

/// The most partitions that a HALDB may have.
pub const MAX_PARTITIONS: usize = 1001;

/// The parts of a [`Dbd`] that depend on its organisation.
#[derive(Debug, Clone, Default, PartialEq, Encode, Decode)]
pub struct Storage {
    /// A HALDB's `INIT.PART` commands.
    pub partitions: Vec<Partition>,
    /// A DEDB's areas.
    pub areas: Vec<Name>,
    /// A DEDB's sequential dependent, as an index in [`Dbd::segments`].
    pub sequential: Option<usize>,
    /// The types of a DEDB that have subset pointers, and how many each has.
    pub subset_pointers: Vec<(usize, u8)>,
    /// The kind of an MSDB.
    pub ownership: Ownership,
    /// A GSAM database's file.
    pub file: Option<GsamFile>,
}

/// A range of a HALDB's root keys.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct Partition {
    /// Its name.
    pub name: Name,
    /// The highest root key that it takes.
    pub high_key: HighKey,
}

/// A partition's highest key. One that is shorter than the root's key is filled with X'FF'.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct HighKey {
    /// Its bytes.
    pub bytes: Vec<u8>,
    /// Whether it was written as text. Under `COLLATE=EBCDIC`, hexadecimal is EBCDIC already.
    pub is_text: bool,
}

impl HighKey {
    /// Reads `X'C1C2'`, `'AB'` or `AB`.
    pub fn parse(written: &str) -> Option<Self> {
        let quoted = |text: &'_ str| Some(text.strip_prefix('\'')?.strip_suffix('\'')?.to_owned());
        let latin = |text: &str| text.chars().map(|it| u8::try_from(it).ok()).collect();
        let hex = written.strip_prefix(['X', 'x']).and_then(quoted);
        let bytes: Option<Vec<u8>> = match (&hex, quoted(written)) {
            (Some(digits), _) => {
                let digit = |at: Option<&u8>| char::from(*at?).to_digit(16);
                let byte =
                    |pair: &[u8]| Some((digit(pair.first())? * 16 + digit(pair.get(1))?) as u8);
                digits.as_bytes().chunks(2).map(byte).collect()
            }
            (None, Some(text)) => latin(&text.replace("''", "'")),
            (None, None) if written.contains('\'') => None,
            (None, None) => latin(written),
        };
        Some(Self { bytes: bytes.filter(|bytes| !bytes.is_empty())?, is_text: hex.is_none() })
    }
}

/// How an MSDB's segments are keyed, and who may change them: `DATASET REL=`.
///
/// Where an LTERM is the key, its name is stored in eight bytes after the segment's own. They
/// count in [`SegmentType::bytes`](crate::SegmentType::bytes), and programs do not see them.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Encode, Decode)]
pub enum Ownership {
    /// `NO`: the key is in the segment.
    #[default]
    Unrelated,
    /// `TERM`: an LTERM is the key, but owns nothing.
    KeyedByTerminal,
    /// `FIXED`: only the LTERM that is the key may change a segment.
    Fixed,
    /// `DYNAMIC`: it may also insert and delete it.
    Dynamic,
}

/// A GSAM database's `DATASET`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub struct GsamFile {
    /// `DD1`: the name under which a job is given the file to read.
    pub input: Name,
    /// `DD2`: the same for the file to write.
    pub output: Name,
    /// `RECFM`.
    pub format: RecordFormat,
    /// `RECORD`: the length of a fixed record, or the greatest of any other.
    pub record_bytes: usize,
}

/// How a GSAM file is divided into records.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub enum RecordFormat {
    /// `F` and `FB`.
    Fixed,
    /// `V` and `VB`.
    Variable,
    /// `U`.
    Undefined,
}

/// `SENSEG SSPTR=`: a bit for each subset pointer, the first lowest.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Encode, Decode)]
pub struct SubsetSensitivity {
    /// Those that a program may start from.
    pub read: u8,
    /// Those that it may also move.
    pub update: u8,
}

impl Dbd {
    /// Whether it is a HALDB.
    pub fn is_partitioned(&self) -> bool {
        use Organisation::{Phdam, Phidam, Psindex};
        matches!(self.organisation, Phdam | Phidam | Psindex)
    }

    /// How many subset pointers the type `segment` has.
    pub fn subset_pointers(&self, segment: usize) -> u8 {
        let mut all = self.storage.subset_pointers.iter();
        all.find(|(at, _)| *at == segment).map_or(0, |(_, count)| *count)
    }
}
