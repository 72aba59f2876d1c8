//! A program's view of the system.

use bincode::{Decode, Encode};

use crate::{Name, SubsetSensitivity};

/// The PCBs that a program receives.
#[derive(Debug, Clone, PartialEq, Encode, Decode)]
pub struct Psb {
    /// The PSB's name.
    pub name: Name,
    /// Message destinations, in order.
    pub alternates: Vec<AlternatePcb>,
    /// Database views, in order.
    pub databases: Vec<DatabasePcb>,
    /// `CMPAT=YES`: offline batch gets an I/O PCB too.
    pub batch_io_pcb: bool,
    /// `IOASIZE`: the most data that one update may pass.
    pub max_data_bytes: Option<usize>,
    /// `SSASIZE`: the most that the SSAs of one call may take.
    pub max_ssa_bytes: Option<usize>,
    /// The PCBs with `LIST=NO`, which a program finds only by name.
    pub unlisted: Vec<Name>,
}

impl Psb {
    /// A PSB with only these database PCBs, and no limits.
    pub fn new(name: Name, databases: Vec<DatabasePcb>) -> Self {
        let (alternates, batch_io_pcb, max_data_bytes, max_ssa_bytes, unlisted) =
            Default::default();
        Self { name, alternates, databases, batch_io_pcb, max_data_bytes, max_ssa_bytes, unlisted }
    }

    /// Whether the PCB with this name, or with none, is in the list that a program receives.
    pub fn lists(&self, pcb: Option<Name>) -> bool {
        pcb.is_none_or(|name| !self.unlisted.contains(&name))
    }
}

/// A `PCB TYPE=TP`.
#[derive(Debug, Clone, PartialEq, Encode, Decode)]
pub struct AlternatePcb {
    /// Its label or `PCBNAME`.
    pub name: Option<Name>,
    /// The fixed LTERM or transaction code; none if `MODIFY=YES`.
    pub destination: Option<Name>,
    /// `EXPRESS=YES`.
    pub express: bool,
    /// `ALTRESP=YES`.
    pub response: bool,
    /// `SAMETRM=YES`.
    pub same_terminal: bool,
}

/// A `PCB TYPE=DB` or `TYPE=GSAM`.
#[derive(Debug, Clone, PartialEq, Encode, Decode)]
pub struct DatabasePcb {
    /// Its label or `PCBNAME`.
    pub name: Option<Name>,
    /// The database.
    pub dbd: Name,
    /// The calls that it allows.
    pub procopt: Procopt,
    /// The size of the key feedback area.
    pub key_length: usize,
    /// `POS=M`.
    pub multiple_positioning: bool,
    /// The segment types that it sees, in the order of reading.
    pub segments: Vec<SensitiveSegment>,
    /// `PROCSEQ` or `PROCSEQD`: the DBD of the index through which it reads.
    pub sequence: Option<Name>,
}

impl DatabasePcb {
    /// A PCB without a name, to which the checks give every segment and a key length.
    pub fn new(dbd: Name, procopt: Procopt) -> Self {
        let (name, key_length, multiple_positioning, segments, sequence) = Default::default();
        Self { name, dbd, procopt, key_length, multiple_positioning, segments, sequence }
    }
}

/// A `SENSEG`.
#[derive(Debug, Clone, PartialEq, Encode, Decode)]
pub struct SensitiveSegment {
    /// The segment type.
    pub name: Name,
    /// Its own options, or else the PCB's.
    pub procopt: Procopt,
    /// `INDICES`: the DBDs of the indexes whose search fields its SSAs may name.
    pub indexes: Vec<Name>,
    /// The only fields that the program sees; none for the whole segment.
    pub fields: Vec<SensitiveField>,
    /// The subset pointers that it may use.
    pub subsets: SubsetSensitivity,
}

impl SensitiveSegment {
    /// The whole segment.
    pub fn new(name: Name, procopt: Procopt) -> Self {
        let (indexes, fields, subsets) = Default::default();
        Self { name, procopt, indexes, fields, subsets }
    }
}

/// A `SENFLD`.
#[derive(Debug, Clone, Copy, PartialEq, Encode, Decode)]
pub struct SensitiveField {
    /// The field.
    pub name: Name,
    /// Its first byte in the I/O area, counted from 0.
    pub offset: usize,
    /// Whether REPL may change it.
    pub replace: bool,
}

/// Processing options: up to four letters, padded with blanks.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub struct Procopt(pub [u8; 4]);

impl Procopt {
    /// Whether `letter` is written or implied: A stands for G, I, R and D; R and D imply G.
    pub fn has(self, letter: u8) -> bool {
        let written = |letter: u8| self.0.contains(&letter);
        written(letter)
            || (matches!(letter, b'G' | b'I' | b'R' | b'D') && written(b'A'))
            || (letter == b'G' && (written(b'R') || written(b'D')))
    }
}
