//! The form of stored values: a version byte, then bincode.

use crate::{UnitError, Value};

/// A value that is kept in the store.
///
/// Any change to its fields needs a new `VERSION`, and a `migrate` that reads the old ones.
pub trait Record: bincode::Encode + bincode::Decode<()> {
    /// What it is, for error messages.
    const KIND: &'static str;
    /// The version that this build writes.
    const VERSION: u8;

    /// Reads the bytes of another version, if this build knows it.
    fn migrate(_version: u8, _bytes: &[u8]) -> Option<Self> {
        None
    }

    /// The bytes to store.
    fn to_value(&self) -> Value {
        let mut bytes = Vec::with_capacity(128);
        bytes.push(Self::VERSION);
        bincode::encode_into_std_write(self, &mut bytes, bincode::config::standard())
            .expect("writing to memory cannot fail");
        bytes.into()
    }

    /// Reads stored bytes.
    fn from_value(value: &[u8]) -> Result<Self, UnitError> {
        let (&version, bytes) = value.split_first().unwrap_or((&0, &[]));
        let record = if version == Self::VERSION {
            bincode::decode_from_slice(bytes, bincode::config::standard()).ok().map(|read| read.0)
        } else {
            Self::migrate(version, bytes)
        };
        record.ok_or(UnitError::Unreadable { kind: Self::KIND, version })
    }
}
