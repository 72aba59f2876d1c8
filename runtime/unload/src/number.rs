//! Numeric fields, to and from exact decimal text.

use std::io::Write;

use downey_config::copybook::SignPlace;
use downey_dli::packed;

/// The longest numeric field: 38 digits and a sign.
pub const MAX_BYTES: usize = 39;
/// A zoned digit that carries a sign, as code page 037 shows it.
const POSITIVE: &[u8; 10] = b"{ABCDEFGHI";
const NEGATIVE: &[u8; 10] = b"}JKLMNOPQR";

#[derive(Clone, Copy)]
pub enum Storage {
    Zoned(SignPlace),
    Packed,
    /// Big-endian, of up to eight bytes.
    Binary,
}

#[derive(Clone, Copy)]
pub struct Numeric {
    pub storage: Storage,
    pub signed: bool,
    pub scale: i8,
}

impl Numeric {
    /// The byte of a zoned field that holds both a digit and the sign.
    pub fn overpunch(self, bytes: usize) -> Option<usize> {
        match self.storage {
            Storage::Zoned(sign) if self.signed && !sign.separate => {
                Some(if sign.leading { 0 } else { bytes - 1 })
            }
            _ => None,
        }
    }

    /// The stored number, with no point, if the bytes are one.
    pub fn decode(self, field: &[u8]) -> Option<i128> {
        match self.storage {
            Storage::Packed => packed::decode_i128(field).ok(),
            Storage::Binary => {
                let start = -i128::from(self.signed && field[0] >= 0x80);
                Some(field.iter().fold(start, |number, &byte| number << 8 | i128::from(byte)))
            }
            Storage::Zoned(sign) => {
                let sign_at = self.signed.then_some(if sign.leading { 0 } else { field.len() - 1 });
                let (mut number, mut negative) = (0, false);
                for (at, byte) in field.iter().enumerate() {
                    let digit = match byte {
                        b'+' | b'-' if sign_at == Some(at) && sign.separate => {
                            negative = *byte == b'-';
                            continue;
                        }
                        _ if sign_at == Some(at) && sign.separate => return None,
                        b'0'..=b'9' => usize::from(byte - b'0'),
                        _ if sign_at == Some(at) => {
                            negative = NEGATIVE.contains(byte);
                            POSITIVE.iter().chain(NEGATIVE).position(|sign| sign == byte)? % 10
                        }
                        _ => return None,
                    };
                    number = number * 10 + digit as i128;
                }
                Some(if negative { -number } else { number })
            }
        }
    }

    /// Stores a number as a COBOL program would. None if it does not fit.
    pub fn encode(self, number: i128, field: &mut [u8]) -> Option<()> {
        if number < 0 && !self.signed {
            return None;
        }
        let bytes = field.len();
        match self.storage {
            Storage::Packed => {
                packed::encode_i128(number, field).ok()?;
                field[bytes - 1] |= if self.signed { 0 } else { 0xF };
            }
            Storage::Binary => {
                field.copy_from_slice(&number.to_be_bytes()[16 - bytes..]);
                return (self.decode(field) == Some(number)).then_some(());
            }
            Storage::Zoned(sign) => {
                let mut rest = number.unsigned_abs();
                let sign_at = if sign.leading { 0 } else { bytes - 1 };
                for (at, byte) in field.iter_mut().enumerate().rev() {
                    if sign.separate && at == sign_at {
                        *byte = if number < 0 { b'-' } else { b'+' };
                    } else {
                        (*byte, rest) = (b'0' + (rest % 10) as u8, rest / 10);
                    }
                }
                if let Some(at) = self.overpunch(bytes) {
                    let signs = if number < 0 { NEGATIVE } else { POSITIVE };
                    field[at] = signs[usize::from(field[at] - b'0')];
                }
                return (rest == 0).then_some(());
            }
        }
        Some(())
    }

    /// Writes JSON: a number, or a string if a reader that uses doubles could round it.
    pub fn write(self, number: i128, output: &mut Vec<u8>) {
        let magnitude = number.unsigned_abs();
        let quote = if magnitude < 10u128.pow(15) && self.scale >= 0 { "" } else { "\"" };
        output.extend_from_slice(quote.as_bytes());
        output.extend((number < 0).then_some(b'-'));
        let places = usize::from(self.scale.unsigned_abs());
        let width = if self.scale > 0 { places + 1 } else { 0 };
        write!(output, "{magnitude:0width$}").expect("writing to memory cannot fail");
        if self.scale > 0 {
            output.insert(output.len() - places, b'.');
        } else if number != 0 {
            output.resize(output.len() + places, b'0');
        }
        output.extend_from_slice(quote.as_bytes());
    }

    /// The stored number that JSON text stands for. None if that would need rounding.
    pub fn parse(self, json: &str) -> Option<i128> {
        let text = json.trim_matches('"');
        let (text, exponent) = match text.split_once(['e', 'E']) {
            Some((text, exponent)) => (text, exponent.parse::<i8>().ok()?),
            None => (text, 0),
        };
        let unsigned = text.strip_prefix(['-', '+']).unwrap_or(text);
        let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
        let count = whole.len() + fraction.len();
        let shift = i64::from(self.scale) + i64::from(exponent) - fraction.len() as i64;
        let mut number = (count > 0).then_some(0i128)?;
        for (at, digit) in (0..).zip(whole.chars().chain(fraction.chars())) {
            let digit = digit.to_digit(10)?;
            if at < count as i64 + shift {
                number = number.checked_mul(10)?.checked_add(digit.into())?;
            } else if digit != 0 {
                return None;
            }
        }
        let number = (0..shift).try_fold(number, |number, _| number.checked_mul(10))?;
        Some(if text.starts_with('-') { -number } else { number })
    }
}
