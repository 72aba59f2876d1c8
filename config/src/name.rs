//! The eight-character names that IMS gives to every resource.

use std::cmp::Ordering;
use std::fmt;
use std::str::FromStr;

/// One to eight of A-Z, 0-9, `@`, `#` and `$`, padded with blanks.
#[derive(Clone, Copy, PartialEq, Eq, Hash, bincode::Encode, bincode::Decode)]
pub struct Name([u8; 8]);

/// Why a text is not a [`Name`].
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0:?} is not a valid name: use one to eight of A-Z, 0-9, @, # and $")]
pub struct NameError(String);

impl Name {
    /// Reads a name in either letter case, ignoring blanks or zero bytes after it.
    pub const fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let mut length = bytes.len();
        while length > 0 && matches!(bytes[length - 1], b' ' | 0) {
            length -= 1;
        }
        if length == 0 || length > 8 {
            return None;
        }
        let mut padded = [b' '; 8];
        let mut at = 0;
        while at < length {
            padded[at] = bytes[at].to_ascii_uppercase();
            if !matches!(padded[at], b'A'..=b'Z' | b'0'..=b'9' | b'@' | b'#' | b'$') {
                return None;
            }
            at += 1;
        }
        Some(Self(padded))
    }

    /// A name written in source code.
    ///
    /// # Panics
    /// If `text` is not a valid name; in a constant, that stops the build.
    pub const fn new(text: &str) -> Self {
        Self::from_bytes(text.as_bytes()).expect("a name is one to eight of A-Z, 0-9, @, # and $")
    }

    /// The name with its padding, as control blocks hold it.
    pub const fn padded(&self) -> &[u8; 8] {
        &self.0
    }

    /// The name without its padding.
    pub fn as_str(&self) -> &str {
        std::str::from_utf8(self.0.trim_ascii_end()).unwrap_or("?")
    }
}

impl Ord for Name {
    #[inline]
    fn cmp(&self, other: &Self) -> Ordering {
        // The order of the bytes, without a call of `memcmp`.
        u64::from_be_bytes(self.0).cmp(&u64::from_be_bytes(other.0))
    }
}

impl PartialOrd for Name {
    #[inline]
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl FromStr for Name {
    type Err = NameError;

    fn from_str(text: &str) -> Result<Self, NameError> {
        Self::from_bytes(text.as_bytes()).ok_or_else(|| NameError(text.chars().take(40).collect()))
    }
}

impl fmt::Display for Name {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.as_str())
    }
}

impl fmt::Debug for Name {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.as_str())
    }
}

impl serde::Serialize for Name {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(self.as_str())
    }
}

impl<'de> serde::Deserialize<'de> for Name {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        String::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_ignore_case_and_padding() {
        assert_eq!("pay$1".parse::<Name>().unwrap().padded(), b"PAY$1   ");
        assert_eq!(Name::from_bytes(b"IMS1\0\0\0\0"), Some(Name::new("IMS1")));
    }

    #[test]
    fn names_sort_as_their_text_does() {
        let names = ["#", "A", "A0", "AAAAAAAA", "AAAAAAAB", "B"].map(Name::new);
        assert!(names.is_sorted_by(|first, second| first < second));
    }

    #[test]
    fn other_texts_are_refused() {
        for text in ["", "   ", "NINELONG9", "A B", "A-B", "É"] {
            assert!(text.parse::<Name>().is_err(), "{text:?}");
        }
    }
}
