//! EBCDIC code pages. Each is a one-to-one map to ISO 8859-1, so a conversion loses nothing.

use std::str::FromStr;
use std::sync::LazyLock;

use anyxml_encoding::*;
use downey_config::mfs::from_ebcdic;

pub(crate) type Table = [u8; 256];

/// Segment names and the signs of zoned numbers are the same bytes in every country.
pub(crate) static US: LazyLock<CodePage> =
    LazyLock::new(|| CodePage::from_table(std::array::from_fn(|byte| from_ebcdic(byte as u8))));

/// An EBCDIC code page, parsed from its number. The default is 037.
#[derive(Debug, Clone)]
pub struct CodePage {
    pub(crate) to_ascii: Table,
    pub(crate) to_ebcdic: Table,
}

impl CodePage {
    /// The ISO 8859-1 byte for an EBCDIC one.
    pub fn decode(&self, byte: u8) -> u8 {
        self.to_ascii[usize::from(byte)]
    }

    fn of(mut decoder: impl Decoder) -> Self {
        let every_byte: Vec<u8> = (0..=u8::MAX).collect();
        // The decoder fills spare capacity only.
        let mut text = String::with_capacity(4 * every_byte.len());
        decoder.decode(&every_byte, &mut text, true).expect("the code page assigns every byte");
        // Some tables have an overline where ISO 8859-1 has its macron.
        let mut bytes = text.chars().map(|character| u8::try_from(character).unwrap_or(0xAF));
        Self::from_table(std::array::from_fn(|_| bytes.next().unwrap_or_default()))
    }

    fn from_table(to_ascii: Table) -> Self {
        let mut to_ebcdic = [0; 256];
        for (ebcdic, ascii) in (0..=u8::MAX).zip(to_ascii) {
            to_ebcdic[usize::from(ascii)] = ebcdic;
        }
        Self { to_ascii, to_ebcdic }
    }

    /// Whether converting a zoned number as text would give it the right sign.
    pub(crate) fn keeps_signs(&self) -> bool {
        [0xC0, 0xD0].into_iter().all(|zero| self.decode(zero) == US.decode(zero))
    }
}

impl Default for CodePage {
    fn default() -> Self {
        US.clone()
    }
}

impl FromStr for CodePage {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let number = text.trim_start_matches(|c: char| c.is_ascii_alphabetic() || c == '-');
        Ok(match number.parse().unwrap_or(0) {
            37 => Self::default(),
            273 => Self::of(IBM273Decoder),
            277 => Self::of(IBM277Decoder),
            278 => Self::of(IBM278Decoder),
            280 => Self::of(IBM280Decoder),
            284 => Self::of(IBM284Decoder),
            285 => Self::of(IBM285Decoder),
            297 => Self::of(IBM297Decoder),
            500 => Self::of(IBM500Decoder),
            871 => Self::of(IBM871Decoder),
            1047 => {
                // It is 037 with the caret and the brackets moved.
                let mut table = US.to_ascii;
                for (one, other) in [(0x5F, 0xB0), (0xAD, 0xBA), (0xBD, 0xBB)] {
                    table.swap(one, other);
                }
                Self::from_table(table)
            }
            _ => return Err("use 037, 273, 277, 278, 280, 284, 285, 297, 500, 871 or 1047".into()),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn our_own_code_page_037_is_the_librarys() {
        assert_eq!(US.to_ascii, CodePage::of(IBM037Decoder).to_ascii);
    }

    #[test]
    fn every_code_page_is_one_to_one() {
        for number in "037 273 277 278 280 284 285 297 IBM-500 871 cp1047".split(' ') {
            let page: CodePage = number.parse().unwrap();
            for byte in 0..=u8::MAX {
                assert_eq!(page.to_ebcdic[usize::from(page.decode(byte))], byte, "{number}");
            }
            assert_eq!([0xC1, 0xF0, 0x40].map(|byte| page.decode(byte)), *b"A0 ");
        }
    }
}
