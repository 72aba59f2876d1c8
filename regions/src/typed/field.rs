//! How values lie in a segment's bytes.
//!
//! Invariant: zero bytes, and the padding that DL/I gives to a field added later, read as the
//! type's empty value. Keys are compared as unsigned bytes, so their encodings keep values' order.

use downey_config::FieldKind;

/// What a field's bytes mean, which decides its `TYPE=` in the DBD.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Encoding {
    /// Text, padded with blanks.
    Text,
    /// Any bytes.
    Bytes,
    /// A big-endian integer with no sign.
    Unsigned,
    /// A big-endian integer in two's complement.
    Signed,
    /// A signed integer with its top bit inverted, so that negative keys come first.
    SignedKey,
    /// Packed decimal.
    Packed,
}

impl Encoding {
    /// The type that a declared DBD gives to such a field.
    pub(crate) fn kind(self, bytes: usize) -> FieldKind {
        match (self, bytes) {
            (Self::Text, _) => FieldKind::Character,
            (Self::Packed, _) => FieldKind::Packed,
            (Self::Signed, 2) => FieldKind::Halfword,
            (Self::Signed, 4) => FieldKind::Fullword,
            _ => FieldKind::Hex,
        }
    }

    /// Whether a DBD may give it this type. C is the macro's default, so it says little.
    pub(crate) fn suits(self, kind: FieldKind) -> bool {
        match (self, kind) {
            (Self::Bytes, _) | (_, FieldKind::Hex) => true,
            (Self::SignedKey, _) => false,
            (_, FieldKind::Character) => true,
            (_, FieldKind::Packed) => self == Self::Packed,
            _ => matches!(self, Self::Signed | Self::Unsigned),
        }
    }
}

/// A type that can be a field of a segment. Implement it for your own enums and newtypes.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be a field of a segment",
    note = "use an integer of fixed size, a float, bool, String or [u8; N], or implement `Field`",
    note = "for a list or an optional part, declare a child segment"
)]
pub trait Field: Sized {
    /// Its width, or none if each field states its own.
    const BYTES: Option<usize>;
    /// What its bytes mean.
    const ENCODING: Encoding = Encoding::Bytes;

    /// Reads a value, or says what is wrong with the bytes.
    fn read(bytes: &[u8]) -> Result<Self, String>;

    /// Fills all of `bytes`, or says why the value does not fit.
    fn write(&self, bytes: &mut [u8]) -> Result<(), String>;
}

/// A type that can be a key. Its bytes must sort as its values do.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be the key of a segment",
    note = "use an integer of fixed size, String or [u8; N], or implement `KeyField`"
)]
pub trait KeyField: Field {
    /// How a call names a key: `&str` for a `String`, and otherwise the type itself.
    type Borrowed<'a>: Copy;
    /// What its bytes mean in a key.
    const KEY_ENCODING: Encoding = Self::ENCODING;

    /// The value as a call would name it.
    fn as_key(&self) -> Self::Borrowed<'_>;

    /// Fills all of `bytes`, or says why the key does not fit.
    fn write_key(key: Self::Borrowed<'_>, bytes: &mut [u8]) -> Result<(), String>;

    /// Reads what [`write_key`](Self::write_key) wrote.
    fn read_key(bytes: &[u8]) -> Result<Self, String> {
        Self::read(bytes)
    }
}

macro_rules! numbers {
    ($encoding:ident: $($type:ty)*) => {$(
        impl Field for $type {
            const BYTES: Option<usize> = Some(size_of::<Self>());
            const ENCODING: Encoding = Encoding::$encoding;

            #[inline]
            fn read(bytes: &[u8]) -> Result<Self, String> {
                Field::read(bytes).map(Self::from_be_bytes)
            }

            #[inline]
            fn write(&self, bytes: &mut [u8]) -> Result<(), String> {
                self.to_be_bytes().write(bytes)
            }
        }
    )*};
}

/// `MIN` is the top bit of a signed integer, and zero for an unsigned one.
macro_rules! integers {
    ($encoding:ident, $key_encoding:ident: $($type:ty)*) => {$(
        numbers!($encoding: $type);

        impl KeyField for $type {
            type Borrowed<'a> = Self;
            const KEY_ENCODING: Encoding = Encoding::$key_encoding;

            fn as_key(&self) -> Self {
                *self
            }

            #[inline]
            fn write_key(key: Self, bytes: &mut [u8]) -> Result<(), String> {
                (key ^ Self::MIN).write(bytes)
            }

            #[inline]
            fn read_key(bytes: &[u8]) -> Result<Self, String> {
                Ok(Self::read(bytes)? ^ Self::MIN)
            }
        }
    )*};
}

integers!(Unsigned, Unsigned: u8 u16 u32 u64 u128);
integers!(Signed, SignedKey: i8 i16 i32 i64 i128);
numbers!(Bytes: f32 f64);

impl Field for bool {
    const BYTES: Option<usize> = Some(1);

    fn read(bytes: &[u8]) -> Result<Self, String> {
        match u8::read(bytes)? {
            byte @ (0 | 1) => Ok(byte == 1),
            byte => Err(format!("holds X'{byte:02X}', and a bool is X'00' or X'01'")),
        }
    }

    fn write(&self, bytes: &mut [u8]) -> Result<(), String> {
        u8::from(*self).write(bytes)
    }
}

impl<const N: usize> Field for [u8; N] {
    const BYTES: Option<usize> = Some(N);

    #[inline]
    fn read(bytes: &[u8]) -> Result<Self, String> {
        bytes.try_into().map_err(|_| format!("has {} bytes, not {N}", bytes.len()))
    }

    #[inline]
    fn write(&self, bytes: &mut [u8]) -> Result<(), String> {
        bytes.copy_from_slice(self);
        Ok(())
    }
}

impl<const N: usize> KeyField for [u8; N] {
    type Borrowed<'a> = Self;

    fn as_key(&self) -> Self {
        *self
    }

    fn write_key(key: Self, bytes: &mut [u8]) -> Result<(), String> {
        key.write(bytes)
    }
}

impl Field for String {
    const BYTES: Option<usize> = None;
    const ENCODING: Encoding = Encoding::Text;

    fn read(bytes: &[u8]) -> Result<Self, String> {
        if bytes.iter().all(|&byte| byte == 0) {
            return Ok(Self::new());
        }
        let text = str::from_utf8(bytes).map_err(|_| "is not UTF-8: read it as [u8; N]")?;
        Ok(text.trim_end_matches(' ').to_owned())
    }

    fn write(&self, bytes: &mut [u8]) -> Result<(), String> {
        Self::write_key(self, bytes)
    }
}

impl KeyField for String {
    type Borrowed<'a> = &'a str;

    fn as_key(&self) -> &str {
        self
    }

    fn write_key(key: &str, bytes: &mut [u8]) -> Result<(), String> {
        let (text, width) = (key.trim_end_matches(' '), bytes.len());
        let Some((used, padding)) = bytes.split_at_mut_checked(text.len()) else {
            return Err(format!("holds at most {width} bytes, and this text has {}", text.len()));
        };
        used.copy_from_slice(text.as_bytes());
        padding.fill(b' ');
        Ok(())
    }
}
