//! Pieces that messages are made of.

use crate::Name;

/// As in "A, B or C".
pub fn alternatives(words: &[&str]) -> String {
    match words {
        [] => String::new(),
        [only] => (*only).into(),
        [others @ .., last] => format!("{} or {last}", others.join(", ")),
    }
}

/// As in "1 file" and "2 files".
pub fn counted(count: u64, noun: &str) -> String {
    format!("{count} {noun}{}", if count == 1 { "" } else { "s" })
}

/// The names, with `separator` between them.
pub fn joined<'n>(names: impl IntoIterator<Item = &'n Name>, separator: &str) -> String {
    names.into_iter().map(Name::as_str).collect::<Vec<_>>().join(separator)
}

/// Whether a character could steer a terminal, break a line, or reorder or hide text.
pub fn is_deceptive(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{61c}' | '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}')
        || matches!(character, '\u{2060}'..='\u{2069}' | '\u{feff}')
}
