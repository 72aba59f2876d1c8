//! COBOL text as words, as far as finding statements needs.

/// A word, a literal with its quotes, or one other character.
#[derive(Debug, Clone, Copy)]
pub struct Word<'t> {
    pub text: &'t str,
    pub start: usize,
    /// Its file's place in [`Words::files`].
    pub file: usize,
    /// From 1.
    pub line: usize,
}

impl<'t> Word<'t> {
    pub fn is(&self, word: &str) -> bool {
        self.text.eq_ignore_ascii_case(word)
    }

    pub fn end(&self) -> usize {
        self.start + self.text.len()
    }

    /// What is between the quotes, after `prefix`.
    pub fn literal(&self, prefix: &str) -> Option<&'t str> {
        let (start, rest) = self.text.split_at_checked(prefix.len())?;
        let quote = rest.chars().next().filter(|it| matches!(it, '\'' | '"'))?;
        rest[1..].strip_suffix(quote).filter(|_| start.eq_ignore_ascii_case(prefix))
    }

    pub fn is_name(&self) -> bool {
        self.text.chars().all(is_in_name)
    }
}

pub struct Words<'t> {
    pub list: Vec<Word<'t>>,
    /// The files that `#line` marks name, after an empty name for the text itself.
    pub files: Vec<&'t str>,
}

pub fn is_in_name(character: char) -> bool {
    character.is_ascii_alphanumeric() || "-_#@$".contains(character)
}

/// Whether the words at the start of `words` are these.
pub fn begins(words: &[Word<'_>], phrase: &[&str]) -> bool {
    words.len() >= phrase.len() && words.iter().zip(phrase).all(|(word, text)| word.is(text))
}

/// Splits text that has no sequence numbers or comment lines. A literal ends with its line.
pub fn split(text: &str) -> Words<'_> {
    let mut words = Words { list: Vec::new(), files: vec![""] };
    let (mut offset, mut line) = (0, 0_usize);
    for whole in text.split_inclusive('\n') {
        let (card, start) = (whole.trim_end(), offset);
        (offset, line) = (offset + whole.len(), line.saturating_add(1));
        if let Some((number, file)) = card.strip_prefix("#line ").and_then(|it| it.split_once(' '))
        {
            line = number.parse::<usize>().unwrap_or(1).saturating_sub(1);
            words.files.push(file.trim_matches('"'));
            continue;
        }
        let mut rest = card.trim_start();
        while !rest.is_empty() && !rest.starts_with("*>") {
            let (text, after) = rest.split_at(word_bytes(rest));
            let (start, file) = (start + card.len() - rest.len(), words.files.len() - 1);
            words.list.push(Word { text, start, file, line });
            rest = after.trim_start();
        }
    }
    words
}

fn word_bytes(text: &str) -> usize {
    let name = text.find(|it| !is_in_name(it)).unwrap_or(text.len());
    let is_prefix = |prefix: &str| text[..name].eq_ignore_ascii_case(prefix);
    match text[name..].chars().next() {
        Some(quote @ ('\'' | '"')) if ["", "X", "Z", "N", "NX", "G"].into_iter().any(is_prefix) => {
            let mut end = name;
            // A doubled quote stands for one.
            while text[end..].starts_with(quote) {
                end = text[end + 1..].find(quote).map_or(text.len(), |at| end + at + 2);
            }
            end
        }
        Some(other) if name == 0 => other.len_utf8(),
        _ => name,
    }
}

/// Where a line stands, as far as that decides whether it is prose.
#[derive(Clone, Copy, PartialEq)]
enum Part {
    Code,
    Identification,
    /// The paragraphs after PROGRAM-ID, which hold any words at all.
    Prose,
}

impl Part {
    fn at(self, line: &str) -> Self {
        let mut words = line.split([' ', '.']).filter(|word| !word.is_empty());
        let (first, second) = (words.next().unwrap_or(""), words.next().unwrap_or(""));
        let starts = |words: &[&str]| words.iter().any(|word| word.eq_ignore_ascii_case(first));
        let is_division = starts(&["ENVIRONMENT", "DATA", "PROCEDURE"])
            && second.eq_ignore_ascii_case("DIVISION");
        let prose =
            ["AUTHOR", "INSTALLATION", "DATE-WRITTEN", "DATE-COMPILED", "SECURITY", "REMARKS"];
        match self {
            _ if starts(&["PROGRAM-ID"]) => Self::Identification,
            _ if is_division || starts(&["COPY"]) => Self::Code,
            Self::Identification if starts(&prose) => Self::Prose,
            same => same,
        }
    }
}

/// Leaves only the program text of a member, on the same lines.
pub fn program_text(source: &str) -> String {
    let (mut is_free, mut part) = (false, Part::Code);
    let mut text = String::with_capacity(source.len());
    for card in source.lines() {
        let start = text.len();
        if let Some((_, directive)) = card.to_ascii_uppercase().split_once(">>SOURCE") {
            is_free = directive.contains("FREE");
        } else if is_free {
            text.extend([" ", card]);
        } else if !matches!(card.chars().nth(6), Some('*' | '/' | 'D' | 'd')) {
            text.push(' ');
            text.extend(card.chars().take(72).skip(7));
        }
        part = part.at(&text[start..]);
        if part == Part::Prose {
            text.truncate(start);
        }
        text.push('\n');
    }
    text
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn literals_comments_and_line_marks() {
        let words = split("#line 7 \"copy/A\"\n MOVE 'IT''S.' TO X'F0'(1). *> no\n O'NEIL\n");
        let texts: Vec<_> = words.list.iter().map(|word| word.text).collect();
        assert_eq!(texts, ["MOVE", "'IT''S.'", "TO", "X'F0'", "(", "1", ")", ".", "O", "'NEIL"]);
        assert_eq!((words.files[words.list[8].file], words.list[8].line), ("copy/A", 8));
        assert_eq!((words.list[3].literal("X"), words.list[3].literal("")), (Some("F0"), None));
    }

    #[test]
    fn only_columns_8_to_72_of_fixed_cards_count() {
        let cards = format!("000100 A\n000200*B\n{:72}C\n       >>SOURCE FREE\nD\n", "");
        let text = program_text(&cards);
        let found: Vec<_> = split(&text).list.iter().map(|word| (word.text, word.line)).collect();
        assert_eq!(found, [("A", 1), ("D", 5)]);
    }
}
