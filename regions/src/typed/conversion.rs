//! How the derive converts fields that are marked `key` or `packed`.

use std::fmt::Display;

use downey_dli::packed;

use super::{Encoding, KeyField};

/// Converts a `#[segment(key)]` field. Its items are named as those of `Field` are.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be the key of a segment",
    note = "use an integer of fixed size, String or [u8; N], or implement `KeyField`"
)]
pub trait Key: KeyField {
    const BYTES: Option<usize> = <Self as super::Field>::BYTES;
    const ENCODING: Encoding = Self::KEY_ENCODING;

    fn read(bytes: &[u8]) -> Result<Self, String> {
        Self::read_key(bytes)
    }

    fn write(&self, bytes: &mut [u8]) -> Result<(), String> {
        Self::write_key(self.as_key(), bytes)
    }

    fn write_borrowed(key: Self::Borrowed<'_>, bytes: &mut [u8]) -> Result<(), String> {
        Self::write_key(key, bytes)
    }
}

#[diagnostic::do_not_recommend]
impl<T: KeyField> Key for T {}

/// Converts a `#[segment(packed)]` field, which may be the `KEY`.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be packed decimal",
    note = "use an integer, counting in cents or another smallest unit"
)]
pub trait Packed<const KEY: bool>: Copy + Display + Into<i128> + TryFrom<i128> {
    const BYTES: Option<usize> = None;
    const ENCODING: Encoding = Encoding::Packed;

    fn read(bytes: &[u8]) -> Result<Self, String> {
        let number = match packed::decode_i128(bytes) {
            Ok(number) => number,
            Err(_) if bytes.iter().all(|&byte| byte == 0) => 0,
            Err(error) => return Err(format!("cannot be read: {error}")),
        };
        let name = std::any::type_name::<Self>;
        Self::try_from(number).map_err(|_| format!("holds {number}, which is no {}", name()))
    }

    fn write(&self, bytes: &mut [u8]) -> Result<(), String> {
        Self::write_borrowed(*self, bytes)
    }

    fn write_borrowed(value: Self, bytes: &mut [u8]) -> Result<(), String> {
        if KEY && value.into() < 0 {
            return Err(format!("is a packed key, so it cannot be negative, as {value} is"));
        }
        let digits = 2 * bytes.len() - 1;
        packed::encode_i128(value.into(), bytes)
            .map_err(|_| format!("holds at most {digits} digits, and {value} has more"))?;
        // An unsigned number has the sign F, as in COBOL. Keys match only if their signs do.
        if let (Err(_), Some(last)) = (Self::try_from(-1), bytes.last_mut()) {
            *last |= 0xF;
        }
        Ok(())
    }
}

macro_rules! packable {
    ($($type:ty)*) => {$(impl<const KEY: bool> Packed<KEY> for $type {})*};
}

packable!(u8 u16 u32 u64 i8 i16 i32 i64 i128);
