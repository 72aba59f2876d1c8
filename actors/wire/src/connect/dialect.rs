//! How one client frames its replies and spells its text.
//!
//! Programs run in ISO 8859-1, which maps one to one to code page 037. So data is translated
//! exactly when it is EBCDIC on the wire, and nothing is lost either way. Lengths, flags and
//! return codes are never translated.

use downey_config::mfs::{from_ebcdic, to_ebcdic};

/// The user message exit that a request names, which decides how replies are framed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Exit {
    /// `*SAMPL1*` or `*IRMRE1*`: each reply starts with its length.
    #[default]
    Sample1,
    /// `*SAMPLE*` or `*IRMREQ*`: replies have no overall length.
    Sample,
}

/// A single-byte character code.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Code {
    /// ISO 8859-1.
    #[default]
    Ascii,
    /// Code page 037.
    Ebcdic,
}

/// The form of Unicode data.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum UnicodeForm {
    /// UTF-8.
    Utf8,
    /// UTF-16.
    Utf16,
}

/// How a client's data segments are spelled.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum DataCode {
    /// In the code of the exit id.
    #[default]
    Client,
    /// In EBCDIC, whatever the exit id: the client asked IMS Connect not to translate.
    Ebcdic,
    /// In Unicode, which reaches the program as it is.
    Unicode(UnicodeForm),
}

/// All that is needed to answer a client in its own terms.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Dialect {
    /// Decides whether replies start with their length.
    pub exit: Exit,
    /// The code of names, tags and the system's own messages.
    pub code: Code,
    /// The code of data segments.
    pub data: DataCode,
}

impl Dialect {
    /// The dialect for a reply that holds the system's own text, such as DFS064, and not a
    /// program's data. Such text follows the exit id.
    pub fn for_system_text(self) -> Self {
        Self { data: DataCode::Client, ..self }
    }

    /// The code from which data segments must be translated.
    pub(super) fn segment_code(self) -> Code {
        match self.data {
            DataCode::Client => self.code,
            DataCode::Ebcdic => Code::Ebcdic,
            DataCode::Unicode(_) => Code::Ascii,
        }
    }

    pub(super) fn from_exit_id(mut id: [u8; 8]) -> Option<Self> {
        let code = Code::of_exit_id(id[0])?;
        code.decode(&mut id);
        let exit = match &id {
            b"*SAMPL1*" | b"*IRMRE1*" => Exit::Sample1,
            b"*SAMPLE*" | b"*IRMREQ*" => Exit::Sample,
            _ => return None,
        };
        Some(Self { exit, code, data: DataCode::Client })
    }

    pub(super) fn exit_id(self) -> [u8; 8] {
        self.code.encoded(match self.exit {
            Exit::Sample1 => *b"*SAMPL1*",
            Exit::Sample => *b"*SAMPLE*",
        })
    }
}

impl Code {
    /// Turns text in this code into ISO 8859-1.
    pub fn decode(self, text: &mut [u8]) {
        if self == Self::Ebcdic {
            text.iter_mut().for_each(|byte| *byte = from_ebcdic(*byte));
        }
    }

    /// Turns ISO 8859-1 text into this code.
    pub fn encode(self, text: &mut [u8]) {
        if self == Self::Ebcdic {
            text.iter_mut().for_each(|byte| *byte = to_ebcdic(*byte));
        }
    }

    pub(super) fn encoded<const N: usize>(self, mut text: [u8; N]) -> [u8; N] {
        self.encode(&mut text);
        text
    }

    /// Every exit id starts with an asterisk, which gives its code away.
    pub(super) fn of_exit_id(first_byte: u8) -> Option<Self> {
        match first_byte {
            0x2A => Some(Self::Ascii),
            0x5C => Some(Self::Ebcdic),
            _ => None,
        }
    }
}
