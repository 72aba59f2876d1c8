//! Packed decimal: two digits to a byte, with the sign in the last half-byte.
//!
//! A decimal point is the caller's business: these are whole numbers.

/// Why a field and a number do not convert.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub enum PackedError {
    /// The field has no bytes.
    #[error("a packed decimal field needs at least one byte")]
    Empty,
    /// A half-byte is no digit, or the last one is no sign.
    #[error("the field is not packed decimal: byte {offset} is X'{byte:02X}'")]
    Invalid {
        /// Where the byte is, counted from 0.
        offset: usize,
        /// What it holds.
        byte: u8,
    },
    /// The number has more digits than its destination holds.
    #[error("the number has too many digits: use a longer field or a wider integer")]
    Overflow,
}

/// Reads a field. The signs B and D are negative; A, C, E and F are positive.
pub fn decode_i128(field: &[u8]) -> Result<i128, PackedError> {
    let (&last, pairs) = field.split_last().ok_or(PackedError::Empty)?;
    let pair = |offset: usize, byte: u8| match (byte >> 4, byte & 0xF) {
        (high @ 0..=9, low @ 0..=9) => Ok(high * 10 + low),
        _ => Err(PackedError::Invalid { offset, byte }),
    };
    // The first 18 digits cannot overflow, and are all that most fields have.
    let (head, tail) = pairs.split_at(pairs.len().min(9));
    let mut narrow = 0u64;
    for (offset, &byte) in head.iter().enumerate() {
        narrow = narrow * 100 + u64::from(pair(offset, byte)?);
    }
    let append = |magnitude: u128, scale: u128, digits: u8| {
        let shifted = magnitude.checked_mul(scale);
        shifted.and_then(|shifted| shifted.checked_add(digits.into())).ok_or(PackedError::Overflow)
    };
    let mut magnitude = u128::from(narrow);
    for (offset, &byte) in tail.iter().enumerate() {
        magnitude = append(magnitude, 100, pair(head.len() + offset, byte)?)?;
    }
    let (digit @ 0..=9, sign @ 0xA..) = (last >> 4, last & 0xF) else {
        return Err(PackedError::Invalid { offset: pairs.len(), byte: last });
    };
    magnitude = append(magnitude, 10, digit)?;
    match sign {
        0xB | 0xD => 0i128.checked_sub_unsigned(magnitude),
        _ => 0i128.checked_add_unsigned(magnitude),
    }
    .ok_or(PackedError::Overflow)
}

/// Fills a field, with the sign C or D. An error leaves it as it was.
pub fn encode_i128(number: i128, field: &mut [u8]) -> Result<(), PackedError> {
    let (last, pairs) = field.split_last_mut().ok_or(PackedError::Empty)?;
    let mut rest = number.unsigned_abs();
    if rest.checked_ilog10().is_some_and(|log| log as usize > 2 * pairs.len()) {
        return Err(PackedError::Overflow);
    }
    *last = take_digits::<10>(&mut rest) << 4 | if number < 0 { 0xD } else { 0xC };
    for byte in pairs.iter_mut().rev() {
        let pair = take_digits::<100>(&mut rest);
        *byte = (pair / 10) << 4 | (pair % 10);
    }
    Ok(())
}

/// Divides by `SCALE` and returns the remainder, avoiding slow 128-bit division where it can.
fn take_digits<const SCALE: u64>(number: &mut u128) -> u8 {
    let (quotient, remainder) = match u64::try_from(*number) {
        Ok(narrow) => (u128::from(narrow / SCALE), (narrow % SCALE) as u8),
        Err(_) => (*number / u128::from(SCALE), (*number % u128::from(SCALE)) as u8),
    };
    *number = quotient;
    remainder
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn signs_are_read_and_written() {
        let mut field = [0; 3];
        encode_i128(-1234, &mut field).unwrap();
        assert_eq!(field, [0x01, 0x23, 0x4D]);
        encode_i128(0, &mut field).unwrap();
        assert_eq!(field, [0x00, 0x00, 0x0C]);
        let values = [0x7A, 0x7B, 0x7C, 0x7D, 0x7E, 0x7F].map(|byte| decode_i128(&[byte]).unwrap());
        assert_eq!(values, [7, -7, 7, -7, 7, 7]);
    }

    #[test]
    fn numbers_of_every_size_come_back() {
        let mut random = fastrand::Rng::with_seed(1);
        let sizes = (0..128).map(|shift| random.i128(..) >> shift);
        for number in sizes.chain([i128::MIN, i128::MAX]) {
            let mut field = [0xFF; 21];
            encode_i128(number, &mut field).unwrap();
            assert_eq!(decode_i128(&field), Ok(number));
        }
    }

    #[test]
    fn overflow_leaves_the_field_alone() {
        let mut field = [0; 2];
        encode_i128(999, &mut field).unwrap();
        assert_eq!(encode_i128(-1000, &mut field), Err(PackedError::Overflow));
        assert_eq!(field, [0x99, 0x9C]);
    }

    #[test]
    fn bad_fields_are_refused() {
        assert_eq!(decode_i128(&[]), Err(PackedError::Empty));
        assert_eq!(decode_i128(&[0x1A, 0x1C]), Err(PackedError::Invalid { offset: 0, byte: 0x1A }));
        assert_eq!(decode_i128(&[0x40, 0x40]), Err(PackedError::Invalid { offset: 1, byte: 0x40 }));
        let nines = |bytes: usize| [vec![0x99; bytes - 1], vec![0x9C]].concat();
        assert_eq!(decode_i128(&nines(20)), Err(PackedError::Overflow));
    }
}
