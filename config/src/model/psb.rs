//! A program's view of the system.

use crate::Name;

/// The PCBs that a program receives.
#[derive(Debug, Clone, PartialEq)]
pub struct Psb {
    /// The PSB's name.
    pub name: Name,
    /// Message destinations, in order.
    pub alternates: Vec<AlternatePcb>,
    /// Database views, in order.
    pub databases: Vec<DatabasePcb>,
    /// `CMPAT=YES`: offline batch gets an I/O PCB too.
    pub batch_io_pcb: bool,
}

/// A `PCB TYPE=TP`.
#[derive(Debug, Clone, PartialEq)]
pub struct AlternatePcb {
    /// Its label or `PCBNAME`.
    pub name: Option<Name>,
    /// The fixed LTERM or transaction code; none if `MODIFY=YES`.
    pub destination: Option<Name>,
    /// `EXPRESS=YES`.
    pub express: bool,
    /// `ALTRESP=YES`.
    pub response: bool,
}

/// A `PCB TYPE=DB` or `TYPE=GSAM`.
#[derive(Debug, Clone, PartialEq)]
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
}

/// A `SENSEG`.
#[derive(Debug, Clone, PartialEq)]
pub struct SensitiveSegment {
    /// The segment type.
    pub name: Name,
    /// Its own options, or else the PCB's.
    pub procopt: Procopt,
}

/// Processing options: up to four letters, padded with blanks.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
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
