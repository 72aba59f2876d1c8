//! Cuts a command into words, each of which knows its place, and reads the sorts of value.

use std::ops::{Range, RangeInclusive};

use downey_config::Name;
use downey_config::wording::alternatives;
pub(super) use downey_config::wording::nearest_in_full as nearest;

use super::grammar::Kind;
use crate::message::MessageId;
use crate::scheduler::MAX_REGIONS;

const MAX_CLASS: u16 = 999;
const MAX_GENERIC_BYTES: usize = 16;

/// A word or a punctuation mark.
#[derive(Debug, Clone)]
pub(crate) struct Word {
    /// In upper case, unless it is a free text. It is empty for the end of the command.
    pub text: String,
    /// Its bytes in the command.
    pub at: Range<usize>,
}

impl Word {
    pub fn is(&self, text: &str) -> bool {
        self.text == text
    }

    pub(super) fn is_end(&self) -> bool {
        self.text.is_empty()
    }
}

/// The words of `text`, and then its end. Commas separate words, as blanks do.
pub(super) fn split(text: &str) -> Vec<Word> {
    let separates = |c: char| c.is_whitespace() || matches!(c, ',' | '\u{feff}');
    let stands_alone = |c: char| matches!(c, '(' | ')' | '=');
    let (mut words, mut end) = (Vec::new(), 0);
    while let Some(skipped) = text[end..].find(|c| !separates(c)) {
        let start = end + skipped;
        let length = text[start..].find(|c| separates(c) || stands_alone(c));
        end = length.map_or(text.len(), |length| start + length.max(1));
        words.push(Word { text: text[start..end].to_ascii_uppercase(), at: start..end });
    }
    words.push(Word { text: String::new(), at: end..end });
    words
}

/// Reads a text that starts at `start`, up to the parenthesis that closes it. Gives that one's place.
pub(super) fn free_text(command: &str, start: usize) -> Option<(Word, usize)> {
    let start = command.len() - command[start..].trim_start().len();
    let rest = &command[start..];
    if let Some(quoted) = rest.strip_prefix('\'') {
        let mut end = 0;
        loop {
            end += quoted[end..].find('\'')? + 1;
            if !quoted[end..].starts_with('\'') {
                break;
            }
            end += 1;
        }
        let after = quoted[end..].trim_start();
        let word = Word { text: quoted[..end - 1].replace("''", "'"), at: start..start + 1 + end };
        return after.starts_with(')').then_some((word, command.len() - after.len()));
    }
    let mut depth = 0;
    let length = rest.find(|c| {
        depth += i32::from(c == '(') - i32::from(c == ')');
        depth < 0
    })?;
    let text = rest[..length].trim_end();
    Some((Word { text: text.into(), at: start..start + text.len() }, start + length))
}

fn number_up_to(text: &str, most: u16) -> Option<u16> {
    text.parse().ok().filter(|number| (1..=most).contains(number))
}

/// The regions that `3`, `3-5` or `ALL` stands for.
pub(crate) fn regions(text: &str) -> Option<RangeInclusive<u16>> {
    if text == "ALL" {
        return Some(1..=MAX_REGIONS);
    }
    let (first, last) = text.split_once('-').unwrap_or((text, text));
    let range = number_up_to(first, MAX_REGIONS)?..=number_up_to(last, MAX_REGIONS)?;
    (!range.is_empty()).then_some(range)
}

/// Whether `name` fits a generic name, in which `*` is any run of characters and `%` is one.
pub(crate) fn fits(generic: &str, name: &str) -> bool {
    let (generic, name) = (generic.as_bytes(), name.as_bytes());
    // Only the last `*` ever needs to take more: the place after it, and where its run ends.
    let (mut at, mut read, mut star) = (0, 0, None);
    while read < name.len() {
        match (generic.get(at), star) {
            (Some(b'*'), _) => (at, star) = (at + 1, Some((at + 1, read))),
            (Some(&wanted), _) if wanted == b'%' || wanted == name[read] => {
                (at, read) = (at + 1, read + 1);
            }
            (_, Some((after, end))) => (at, read, star) = (after, end + 1, Some((after, end + 1))),
            (_, None) => return false,
        }
    }
    generic[at..].iter().all(|&byte| byte == b'*')
}

impl Kind {
    pub(super) fn accepts(self, text: &str) -> bool {
        match self {
            Self::Name => text.parse::<Name>().is_ok_and(|name| name.as_str() == text),
            Self::Generic => {
                let allowed = |c: char| c.is_ascii_alphanumeric() || "@#$*%".contains(c);
                (1..=MAX_GENERIC_BYTES).contains(&text.len())
                    && text.chars().all(allowed)
                    && text.chars().filter(|&c| c != '*').count() <= 8
            }
            Self::Class => text == "ALL" || number_up_to(text, MAX_CLASS).is_some(),
            Self::Regions => regions(text).is_some(),
            Self::RegionsOrMember => {
                let is_number = text.starts_with(|c: char| c.is_ascii_digit());
                regions(text).is_some() || !is_number && Self::Name.accepts(text)
            }
            Self::Count => text.parse::<u64>().is_ok(),
            Self::MessageId => text.parse::<MessageId>().is_ok(),
            Self::Word(words) => words.contains(&text),
            Self::WordOrAll(words) => text == "ALL" || words.contains(&text),
            Self::Topic => !text.is_empty(),
        }
    }

    /// The fixed words that it takes.
    pub(super) fn choices(self) -> Vec<&'static str> {
        match self {
            Self::Word(words) => words.to_vec(),
            Self::WordOrAll(words) => [&["ALL"], words].concat(),
            _ => Vec::new(),
        }
    }

    /// Finishes the sentence "Expected ...".
    pub(super) fn expectation(self) -> String {
        match self {
            Self::Name => "one name, of one to eight of A-Z, 0-9, @, # and $".into(),
            Self::Generic => {
                "a name of one to eight of A-Z, 0-9, @, # and $, or a generic name with * or %"
                    .into()
            }
            Self::Class => format!("a class from 1 to {MAX_CLASS}, or ALL"),
            Self::Regions => {
                format!("a region number from 1 to {MAX_REGIONS}, a range such as 2-4, or ALL")
            }
            Self::RegionsOrMember => {
                format!("a region number from 1 to {MAX_REGIONS}, a range such as 2-4, or a member")
            }
            Self::Count => "a whole number".into(),
            Self::MessageId => "an id such as 17.0, as QRY DEADLETTER shows it".into(),
            Self::Word(_) | Self::WordOrAll(_) => alternatives(&self.choices()),
            Self::Topic => "a word".into(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::fits;

    #[test]
    fn a_generic_name_fits_names_of_any_length() {
        for length in [0, 1, 31, 32, 33, 200] {
            let name = "A".repeat(length) + "B";
            for generic in ["*", "*B", "*%", "**B*", &name] {
                assert!(fits(generic, &name), "{generic} {name}");
            }
            for generic in ["", "*A", "*B%", "C*", &name[1..]] {
                assert!(!fits(generic, &name), "{generic} {name}");
            }
        }
    }
}
