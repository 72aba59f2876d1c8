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
        decode(value, bincode::config::standard())
    }

    /// Reads bytes that anyone may have written, such as a file's, whose lengths must not be believed.
    fn from_file(value: &[u8]) -> Result<Self, UnitError> {
        decode(value, bincode::config::standard().with_limit::<{ 256 << 20 }>())
    }
}

fn decode<R: Record>(value: &[u8], format: impl bincode::config::Config) -> Result<R, UnitError> {
    let (&version, bytes) = value.split_first().unwrap_or((&0, &[]));
    let record = if version == R::VERSION {
        bincode::decode_from_slice(bytes, format).ok().map(|read| read.0)
    } else {
        R::migrate(version, bytes)
    };
    record.ok_or(UnitError::Unreadable { kind: R::KIND, version })
}
