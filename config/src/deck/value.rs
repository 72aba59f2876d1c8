//! Operands and their lists, taken apart one level at a time, so that nothing recurses.

use crate::limits;

/// An operand, a keyword's value or an item of a list. An empty one stands for the default.
#[derive(Debug, Clone, Copy)]
pub struct Value<'a> {
    /// The keyword that it belongs to, or the macro's name if it is positional.
    pub keyword: &'static str,
    pub text: &'a str,
    /// Where it begins in the statement's operands.
    pub offset: usize,
}

impl<'a> Value<'a> {
    #[inline]
    pub fn is_empty(self) -> bool {
        self.text.is_empty()
    }

    #[inline]
    pub fn is_list(self) -> bool {
        self.text.starts_with('(') && self.text.ends_with(')')
    }

    /// The items of a list. Any other value is a list of itself.
    pub fn items(self) -> impl Iterator<Item = Value<'a>> {
        let edge = usize::from(self.is_list());
        let text = &self.text[edge..self.text.len() - edge];
        split(Value { text, offset: self.offset + edge, ..self })
    }

    /// The first item that is no list.
    pub fn first(mut self) -> Self {
        for _ in 0..limits::NESTING {
            if self.is_list() {
                self = self.items().next().unwrap_or(self);
            }
        }
        self
    }

    /// Itself, without parentheses around a single item.
    #[inline]
    pub fn bare(self) -> Self {
        if self.is_list() { self.unwrapped() } else { self }
    }

    #[inline(never)]
    fn unwrapped(self) -> Self {
        let first = self.first();
        if self.text.trim_matches(['(', ')', ',']) == first.text { first } else { self }
    }

    /// Its text, cut to a length that suits a message.
    pub fn shown(self) -> String {
        match self.text.char_indices().nth(40) {
            Some((end, _)) => format!("{}...", &self.text[..end]),
            None => self.text.to_owned(),
        }
    }
}

/// Cuts at each comma outside quotes and parentheses.
pub fn split(whole: Value<'_>) -> impl Iterator<Item = Value<'_>> {
    let (mut depth, mut quoted, mut offset) = (0_usize, false, whole.offset);
    let is_separator = move |character| {
        match character {
            '\'' => quoted = !quoted,
            '(' if !quoted => depth += 1,
            ')' if !quoted => depth = depth.saturating_sub(1),
            _ => {}
        }
        character == ',' && depth == 0 && !quoted
    };
    whole.text.split(is_separator).map(move |text| {
        let item = Value { text, offset, ..whole };
        offset += text.len() + 1;
        item
    })
}

/// The offset, message and remedy of the first quote or parenthesis that is out of place.
pub fn malformed(operands: &str) -> Option<(usize, &'static str, &'static str)> {
    let (mut open, mut quote) = (Vec::new(), None);
    for (at, byte) in operands.bytes().enumerate() {
        match byte {
            b'\'' => quote = quote.xor(Some(at)),
            _ if quote.is_some() => {}
            b'(' if open.len() == limits::NESTING => {
                return Some((at, "parentheses are nested too deeply", "remove the extra ones"));
            }
            b'(' => open.push(at),
            b')' if open.pop().is_none() => {
                return Some((at, "this parenthesis closes nothing", "remove it, or add its ("));
            }
            _ => {}
        }
    }
    let remedy = "add its ), and leave no blank among the operands";
    let parenthesis = open.pop().map(|at| (at, "this parenthesis is never closed", remedy));
    quote.map(|at| (at, "this quote is never closed", "add the closing quote")).or(parenthesis)
}
