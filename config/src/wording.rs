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

/// How many characters must be added, dropped, changed or swapped to make one word the other.
pub fn slips(word: &str, other: &str) -> usize {
    strsim::osa_distance(word, other)
}

/// The known word of which `word` is most likely a misspelling.
pub fn nearest<'a>(word: &str, known: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    near(word, known, |_| false).min().map(|(_, known)| known)
}

/// As [`nearest`], where people abbreviate: to stop after three letters or more is one slip.
/// Among equals the first wins, so that a command comes before its synonyms.
pub fn nearest_in_full<'a>(
    word: &str,
    known: impl IntoIterator<Item = &'a str>,
) -> Option<&'a str> {
    let near = near(word, known, |known| word.len() > 2 && known.starts_with(word));
    near.min_by_key(|&(slips, _)| slips).map(|(_, known)| known)
}

/// The known words that `word` may be meant for, each after its number of slips.
fn near<'a>(
    word: &str,
    known: impl IntoIterator<Item = &'a str>,
    is_abbreviated: impl Fn(&str) -> bool,
) -> impl Iterator<Item = (usize, &'a str)> {
    let tolerated = match word.len() {
        0..=1 => 0,
        2..=5 => 1,
        _ => 2,
    };
    // The lengths are compared first, so a very long word costs nothing.
    let distance = move |known: &str| match is_abbreviated(known) {
        true => Some(1),
        false => (known.len().abs_diff(word.len()) <= tolerated).then(|| slips(word, known)),
    };
    let distances = known.into_iter().filter_map(move |known| Some((distance(known)?, known)));
    distances.filter(move |&(distance, _)| distance <= tolerated)
}

/// Whether a character could steer a terminal, break a line, or reorder or hide text.
pub fn is_deceptive(character: char) -> bool {
    character.is_control()
        || matches!(character, '\u{61c}' | '\u{200b}'..='\u{200f}' | '\u{2028}'..='\u{202e}')
        || matches!(character, '\u{2060}'..='\u{2069}' | '\u{feff}')
}

#[cfg(test)]
mod tests {
    use super::{nearest, nearest_in_full};

    const KNOWN: [&str; 4] = ["TRANSACT", "PGM", "PSB", "DB"];

    #[test]
    fn a_longer_word_may_have_more_slips() {
        assert_eq!(nearest("PMG", KNOWN), Some("PGM"));
        assert_eq!(nearest("TARNSCT", KNOWN), Some("TRANSACT"));
        for far in ["", "D", "MGP", "TARNSC", &"TRANSACT".repeat(1000)] {
            assert_eq!(nearest(far, KNOWN), None, "{far}");
        }
    }

    #[test]
    fn an_abbreviation_is_near_only_where_people_abbreviate() {
        assert_eq!(nearest("TRA", KNOWN), None);
        assert_eq!(nearest_in_full("TRA", KNOWN), Some("TRANSACT"));
        assert_eq!(nearest_in_full("TR", KNOWN), None);
        assert_eq!(nearest_in_full("QURY", ["QUERY", "QRY"]), Some("QUERY"));
    }
}
