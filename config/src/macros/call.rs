//! Reads one statement's operands as names, numbers and choices.
//!
//! Each reader answers `None` for an empty value, and also for a bad one, which it reports. So a
//! parser falls back on the default in both cases and always reaches the end of the statement.

use std::ops::RangeInclusive;

use super::vocabulary::{Macro, Operands};
use crate::Name;
use crate::deck::{Statement, Value, malformed, split};
use crate::gaps::{Feature, GAPS};
use crate::members::Site;
use crate::report::{Problems, Spot, nearest, suggest};
use crate::wording::alternatives;

pub struct Call<'a> {
    pub name: &'static str,
    pub positional: Vec<Value<'a>>,
    statement: &'a Statement,
    keywords: Vec<Value<'a>>,
    problems: &'a mut Problems,
    faulty: bool,
    /// The operands could not be taken apart, so whatever else seems wrong may not be.
    garbled: bool,
    /// An operand was not understood. It may have been one that seems to be missing.
    strays: bool,
}

impl<'a> Call<'a> {
    pub fn new(known: &Macro, statement: &'a Statement, problems: &'a mut Problems) -> Self {
        let mut call = Self {
            name: known.name,
            positional: Vec::new(),
            statement,
            keywords: Vec::new(),
            problems,
            faulty: statement.truncated,
            garbled: statement.truncated,
            strays: false,
        };
        if matches!(known.operands, Operands::Unread) {
            return call;
        }
        if let Some((offset, message, remedy)) = malformed(&statement.operands) {
            call.error_at(statement.spot(offset, 1), message, remedy);
            call.garbled = true;
        }
        let whole = Value { keyword: known.name, text: &statement.operands, offset: 0 };
        for operand in split(whole).filter(|operand| !operand.is_empty()) {
            call.sort(known, operand);
        }
        call
    }

    fn sort(&mut self, known: &Macro, operand: Value<'a>) {
        let keyed = operand.text.split_once('=').filter(|(word, _)| !word.contains(['(', '\'']));
        let Some((word, text)) = keyed else {
            if matches!(known.operands, Operands::Mixed(_)) {
                return self.positional.push(operand);
            }
            self.strays = true;
            let message = format!("{} has no keyword", operand.shown());
            return self.error(operand, message, "write KEYWORD=value, with no blanks");
        };
        let written = Value { text: word, ..operand };
        let meaning = |word| known.spellings().find(|(spelling, _)| *spelling == word);
        let keyword = if let Some((_, keyword)) = meaning(word) {
            if self.keywords.iter().any(|earlier| earlier.keyword == keyword) {
                return self.error(written, format!("{keyword} is given twice"), "keep one");
            }
            keyword
        } else {
            let spellings = || known.spellings().map(|(spelling, _)| spelling);
            let all =
                format!("{} takes {}", known.name, alternatives(&Vec::from_iter(spellings())));
            let message = format!("{} has no keyword {}", known.name, written.shown());
            self.error(written, message, suggest(word, spellings(), all));
            self.strays = true;
            let meant = nearest(word, spellings()).and_then(meaning);
            let operands = &self.statement.operands;
            match meant.filter(|(spelling, _)| !operands.contains(&format!("{spelling}="))) {
                Some((_, keyword)) => keyword,
                None => return,
            }
        };
        self.keywords.push(Value { keyword, text, offset: operand.offset + word.len() + 1 });
    }

    /// The keyword's value; empty if it is not written.
    #[inline]
    pub fn value(&self, keyword: &'static str) -> Value<'a> {
        let written = self.keywords.iter().find(|value| value.keyword == keyword);
        written.copied().unwrap_or(Value { keyword, text: "", offset: 0 })
    }

    pub fn has(&self, keyword: &'static str) -> bool {
        !self.value(keyword).bare().is_empty()
    }

    pub fn required(&mut self, keyword: &'static str) -> Value<'a> {
        let value = self.value(keyword);
        if value.first().is_empty() {
            self.missing(&format!("{keyword}="));
        }
        value
    }

    pub fn missing(&mut self, what: &str) {
        self.faulty = true;
        if !self.strays {
            self.reject(format!("{} needs {what}", self.name), "add it to the operands");
        }
    }

    /// The first `N` items of a list that has no more.
    #[inline]
    pub fn list<const N: usize>(&mut self, value: Value<'a>) -> [Value<'a>; N] {
        if value.is_empty() { [value; N] } else { self.written_list(value) }
    }

    #[inline(never)]
    fn written_list<const N: usize>(&mut self, value: Value<'a>) -> [Value<'a>; N] {
        let mut items = value.items();
        let list = std::array::from_fn(|_| items.next().unwrap_or(Value { text: "", ..value }));
        if let Some(extra) = items.find(|item| !item.is_empty()) {
            let message = format!("{} takes at most {N} values here", value.keyword);
            self.error(extra, message, "remove this one");
        }
        list
    }

    pub fn name(&mut self, value: Value) -> Option<Name> {
        let value = value.bare();
        let name = Name::from_bytes(value.text.as_bytes());
        if name.is_none() && !value.is_empty() {
            self.bad_name(self.spot(value), &value.shown());
        }
        name
    }

    pub fn required_name(&mut self, keyword: &'static str) -> Option<Name> {
        let value = self.required(keyword);
        self.name(value)
    }

    /// The label, where it is a name that matters.
    pub fn label(&mut self) -> Option<Name> {
        let Statement { label, label_spot, .. } = self.statement;
        let name = Name::from_bytes(label.as_bytes());
        if name.is_none() && !label.is_empty() {
            self.bad_name(*label_spot, label);
        }
        name
    }

    pub fn required_label(&mut self) -> Option<Name> {
        if self.statement.label.is_empty() {
            self.reject(format!("{} needs a label", self.name), "put its name in column 1");
        }
        self.label()
    }

    fn bad_name(&mut self, spot: Spot, text: &str) {
        let remedy = if text.contains('&') {
            "variable symbols are not substituted; write the name itself"
        } else {
            "use one to eight of A-Z, 0-9, @, # and $"
        };
        self.error_at(spot, format!("{text} is not a valid name"), remedy);
    }

    /// A number in `range`, all of which `T` must hold.
    #[inline]
    pub fn number<T: TryFrom<u32>>(
        &mut self,
        value: Value,
        range: RangeInclusive<u32>,
    ) -> Option<T> {
        let value = Some(value).filter(|value| !value.is_empty())?;
        T::try_from(self.written_number(value, range)?).ok()
    }

    #[inline(never)]
    fn written_number(&mut self, value: Value, range: RangeInclusive<u32>) -> Option<u32> {
        let value = value.bare();
        let digits = Some(value.text).filter(|text| !text.starts_with('+'));
        let number = digits.and_then(|text| text.parse().ok()).filter(|n| range.contains(n));
        if number.is_none() && !value.is_empty() {
            self.invalid(value, format!("give a number from {} to {}", range.start(), range.end()));
        }
        number
    }

    #[inline]
    pub fn choice(&mut self, value: Value, choices: &[&'static str]) -> Option<&'static str> {
        self.written_choice(Some(value).filter(|value| !value.is_empty())?, choices)
    }

    #[inline(never)]
    fn written_choice(&mut self, value: Value, choices: &[&'static str]) -> Option<&'static str> {
        let value = Some(value.bare()).filter(|value| !value.is_empty())?;
        let choice = choices.iter().copied().find(|choice| *choice == value.text);
        if choice.is_none() {
            let choices = || choices.iter().copied();
            let all = format!("give {}", alternatives(&Vec::from_iter(choices())));
            // Any letter is one slip from any other, so short words get the whole list.
            let remedy =
                if value.text.len() < 3 { all } else { suggest(value.text, choices(), all) };
            self.invalid(value, remedy);
        }
        choice
    }

    /// The meaning of one of the words in a table.
    pub fn lookup<T: Copy>(&mut self, value: Value, table: &[(&'static str, T)]) -> Option<T> {
        let value = Some(value).filter(|value| !value.is_empty())?;
        let words: Vec<_> = table.iter().map(|(word, _)| *word).collect();
        let choice = self.choice(value, &words)?;
        table.iter().find(|(word, _)| *word == choice).map(|(_, meaning)| *meaning)
    }

    pub fn yes(&mut self, keyword: &'static str) -> Option<bool> {
        let word = self.choice(self.value(keyword), &["YES", "NO", "Y", "N"]);
        word.map(|word| word.starts_with('Y'))
    }

    /// The operands without a keyword, each of which must be one of `choices`.
    pub fn flags(&mut self, choices: &[&'static str]) -> Vec<&'static str> {
        let written = std::mem::take(&mut self.positional);
        let flags: Vec<_> = written.iter().filter_map(|&flag| self.choice(flag, choices)).collect();
        self.strays |= flags.len() < written.len();
        flags
    }

    /// Takes the operands without a keyword for the values of `keywords`, in their order.
    pub fn name_positional(&mut self, keywords: &[&'static str]) {
        for (at, value) in std::mem::take(&mut self.positional).into_iter().enumerate() {
            match keywords.get(at).filter(|keyword| !self.has(keyword)) {
                Some(keyword) => self.keywords.insert(0, Value { keyword, ..value }),
                None => {
                    let message = format!("{} has no keyword", value.shown());
                    self.error(value, message, "write KEYWORD=value, with no blanks");
                }
            }
        }
    }

    pub fn invalid(&mut self, value: Value, remedy: impl Into<String>) {
        self.error(value, format!("{} is not valid in {}", value.shown(), value.keyword), remedy);
    }

    pub fn error(&mut self, value: Value, message: impl Into<String>, remedy: impl Into<String>) {
        self.error_at(self.spot(value), message, remedy);
    }

    /// An error in the statement as a whole.
    pub fn reject(&mut self, message: impl Into<String>, remedy: impl Into<String>) {
        self.error_at(self.statement.operation_spot, message, remedy);
    }

    fn error_at(&mut self, spot: Spot, message: impl Into<String>, remedy: impl Into<String>) {
        self.faulty = true;
        if !self.garbled {
            self.problems.error(spot, message, remedy);
        }
    }

    /// Says that a feature has no effect, at a value or else at the macro's name.
    pub fn gap(&mut self, feature: Feature, value: Option<Value>) {
        let spot = value.map_or(self.statement.operation_spot, |value| self.spot(value));
        self.problems.gap(feature, Some(spot), None);
    }

    /// Reports the gaps that the macro or one of its keywords is enough to show.
    pub fn report_gaps(&mut self) {
        for gap in GAPS {
            for &(name, keyword) in gap.triggers {
                if name != self.name {
                    continue;
                }
                let value = keyword.map(|keyword| self.value(keyword));
                let is_on = |item: Value| !matches!(item.first().text, "" | "NO" | "NONE" | "0");
                let is_off = |value: Value| value.first().text == "NO" || !value.items().any(is_on);
                if !value.is_some_and(is_off) {
                    self.gap(gap.feature, value);
                }
            }
        }
    }

    pub fn spot(&self, value: Value) -> Spot {
        if value.is_empty() {
            return self.statement.operation_spot;
        }
        self.statement.spot(value.offset, value.text.len())
    }

    /// For problems that lie in other statements.
    pub fn problems(&mut self) -> &mut Problems {
        self.problems
    }

    pub fn is_faulty(&self) -> bool {
        self.faulty
    }

    /// Where the statement is. Ask last, when it is known whether it is faulty.
    pub fn site(&self) -> Site {
        let keywords = self.keywords.iter().map(|value| (value.keyword, self.spot(*value)));
        let operation = self.statement.operation_spot;
        Site { operation, keywords: keywords.collect(), faulty: self.faulty }
    }
}
