//! The eight-byte names of the protocol.

use std::fmt::{self, Write};
use std::str::FromStr;

use super::Code;

/// Up to eight ISO 8859-1 characters, padded with blanks.
///
/// The protocol allows any bytes, so this is not yet a valid IMS resource name.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Name([u8; 8]);

/// Text that does not fit a [`Name`].
#[derive(Debug, thiserror::Error)]
#[error("{0:?} is not an IMS Connect name: use at most 8 ASCII characters")]
pub struct NameError(String);

impl Name {
    /// The name of a field that is not set.
    pub const BLANK: Self = Self([b' '; 8]);

    /// Takes the first eight of `bytes`. Trailing zero bytes count as padding.
    pub fn from_bytes(bytes: &[u8]) -> Self {
        let mut name = Self::BLANK;
        let bytes = &bytes[..bytes.len().min(8)];
        name.0[..bytes.len()].copy_from_slice(bytes);
        for byte in name.0.iter_mut().rev().take_while(|byte| matches!(**byte, 0 | b' ')) {
            *byte = b' ';
        }
        name
    }

    /// The name without its padding.
    pub fn as_bytes(&self) -> &[u8] {
        let length = self.0.iter().rposition(|&byte| byte != b' ').map_or(0, |last| last + 1);
        &self.0[..length]
    }

    /// The name without its padding, if it is ASCII.
    pub fn as_str(&self) -> Option<&str> {
        str::from_utf8(self.as_bytes()).ok().filter(|text| text.is_ascii())
    }

    /// All eight bytes.
    pub fn padded(self) -> [u8; 8] {
        self.0
    }

    /// Whether the field was left empty.
    pub fn is_blank(self) -> bool {
        self == Self::BLANK
    }

    pub(super) fn from_wire(mut bytes: [u8; 8], code: Code) -> Self {
        code.decode(&mut bytes);
        Self::from_bytes(&bytes)
    }

    pub(super) fn to_wire(self, code: Code) -> [u8; 8] {
        code.encoded(self.0)
    }
}

impl Default for Name {
    fn default() -> Self {
        Self::BLANK
    }
}

impl FromStr for Name {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        if text.len() > 8 || !text.is_ascii() {
            return Err(NameError(text.into()));
        }
        Ok(Self::from_bytes(text.as_bytes()))
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.as_bytes().iter().try_for_each(|&byte| f.write_char(char::from(byte)))
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\"", self.as_bytes().escape_ascii())
    }
}
