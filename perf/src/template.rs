//! The two small languages of a workload: the text to send, and the reply to expect.
//!
//! In both, braces hold a placeholder, and `{{` and `}}` stand for the braces themselves.

use std::fmt::Write;
use std::mem;
use std::ops::RangeInclusive;

use downey_wire::connect::MAX_SEGMENT_BYTES;
use fastrand::Rng;

/// Text with uniform random numbers in it, such as `BALANCE {1..100}`.
#[derive(Clone, Debug)]
pub(crate) struct Template(Vec<Piece<Range>>);

/// An expected reply, such as `OK {number}`.
#[derive(Clone, Debug)]
pub(crate) struct Pattern {
    pub text: String,
    pieces: Vec<Piece<Wildcard>>,
}

#[derive(Clone, Debug)]
enum Piece<T> {
    Text(String),
    Placeholder(T),
}

#[derive(Clone, Debug)]
struct Range {
    values: RangeInclusive<i64>,
    /// Numbers are padded with zeros to this width.
    width: usize,
    longest: usize,
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Wildcard {
    Number,
    Rest,
}

impl Template {
    pub fn parse(text: &str) -> Result<Self, String> {
        let pieces = split(text, Range::parse)?;
        let longest = pieces.iter().map(|piece| match piece {
            Piece::Text(text) => text.len(),
            Piece::Placeholder(range) => range.longest,
        });
        if !(1..=MAX_SEGMENT_BYTES).contains(&longest.sum()) {
            return Err(format!("the text must have 1 to {MAX_SEGMENT_BYTES} bytes"));
        }
        Ok(Self(pieces))
    }

    /// Replaces the contents of `out`.
    pub fn render(&self, rng: &mut Rng, out: &mut String) {
        out.clear();
        for piece in &self.0 {
            match piece {
                Piece::Text(text) => out.push_str(text),
                Piece::Placeholder(Range { values, width, .. }) => {
                    let value = rng.i64(values.clone());
                    write!(out, "{value:0width$}").expect("a String takes any write");
                }
            }
        }
    }
}

impl Range {
    fn parse(inside: &str) -> Result<Self, String> {
        let invalid = || format!("{{{inside}}} is not a range such as {{1..100}}, low end first");
        let (low, high) = inside.split_once("..").ok_or_else(invalid)?;
        let (low, high) = (low.trim(), high.trim());
        let width = if low.starts_with('0') { low.len() } else { 0 };
        match (low.parse(), high.parse()) {
            (Ok(first), Ok(last)) if first <= last => {
                Ok(Self { values: first..=last, width, longest: low.len().max(high.len()) })
            }
            _ => Err(invalid()),
        }
    }
}

impl Pattern {
    pub fn parse(text: &str) -> Result<Self, String> {
        let pieces = split(text.trim_ascii_end(), |inside| match inside {
            "number" => Ok(Wildcard::Number),
            "rest" => Ok(Wildcard::Rest),
            _ => Err(format!("a reply can have {{number}} or {{rest}}, but not {{{inside}}}")),
        })?;
        let mut before_last = pieces.iter().rev().skip(1);
        if before_last.any(|piece| matches!(piece, Piece::Placeholder(Wildcard::Rest))) {
            return Err("{rest} must come last in the reply".into());
        }
        Ok(Self { text: text.into(), pieces })
    }

    /// Whether `reply` fits. Blanks at its end do not count.
    pub fn matches(&self, reply: &[u8]) -> bool {
        let mut rest = reply;
        for piece in &self.pieces {
            let after = match piece {
                Piece::Text(text) => rest.strip_prefix(text.as_bytes()),
                Piece::Placeholder(Wildcard::Number) => strip_number(rest),
                Piece::Placeholder(Wildcard::Rest) => return true,
            };
            let Some(after) = after else { return false };
            rest = after;
        }
        rest.trim_ascii_end().is_empty()
    }
}

fn strip_number(text: &[u8]) -> Option<&[u8]> {
    let ([b'-' | b'+', digits @ ..] | digits) = text;
    let count = digits.iter().take_while(|byte| byte.is_ascii_digit()).count();
    (count > 0).then(|| &digits[count..])
}

fn split<T>(
    text: &str,
    placeholder: impl Fn(&str) -> Result<T, String>,
) -> Result<Vec<Piece<T>>, String> {
    let mut pieces = Vec::new();
    let mut literal = String::new();
    let mut rest = text;
    while let Some(at) = rest.find(['{', '}']) {
        literal.push_str(&rest[..at]);
        let (brace, after) = rest[at..].split_at(1);
        if let Some(after) = after.strip_prefix(brace) {
            literal.push_str(brace);
            rest = after;
        } else if let ("{", Some((inside, after))) = (brace, after.split_once('}')) {
            pieces.push(Piece::Text(mem::take(&mut literal)));
            pieces.push(Piece::Placeholder(placeholder(inside)?));
            rest = after;
        } else {
            return Err(format!("a {brace} has no partner; write {brace}{brace} for a plain one"));
        }
    }
    pieces.push(Piece::Text(literal + rest));
    pieces.retain(|piece| !matches!(piece, Piece::Text(text) if text.is_empty()));
    Ok(pieces)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn ranges_include_both_ends_and_keep_their_padding() {
        let template = Template::parse("{{é {-1..0} {09..10}}}").unwrap();
        let (mut rng, mut text) = (Rng::with_seed(1), String::new());
        let mut seen = BTreeSet::new();
        for _ in 0..100 {
            template.render(&mut rng, &mut text);
            seen.insert(text.clone());
        }
        assert_eq!(Vec::from_iter(seen), ["{é -1 09}", "{é -1 10}", "{é 0 09}", "{é 0 10}"]);
    }

    #[test]
    fn a_pattern_covers_the_whole_reply() {
        for (pattern, reply, fits) in [
            ("OK {number}", "OK -12  ", true),
            ("OK {number}", "OK -", false),
            ("OK {number}", "OK 12x", false),
            ("OK", "OKAY", false),
            ("OK{rest}", "OKAY\nMORE", true),
            ("OK{rest}", "ERROR", false),
        ] {
            let found = Pattern::parse(pattern).unwrap().matches(reply.as_bytes());
            assert_eq!(found, fits, "{pattern} on {reply}");
        }
    }
}
