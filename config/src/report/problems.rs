//! Collects problems during a read, in bounded memory.

use std::collections::BTreeSet;

use super::{Problem, Report, Severity};
use crate::deck::harmless;
use crate::gaps::{Feature, GAPS};
use crate::wording::nearest;
use crate::{Definitions, Depth, Name, limits};

const DECLARED: &str = "declared in Rust";

/// Bytes `start..end` of a deck's decoded text, all on one line. Line 0 is the whole deck.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Spot {
    pub deck: usize,
    pub line: usize,
    pub start: usize,
    pub end: usize,
}

impl Spot {
    pub fn whole(deck: usize) -> Self {
        Self { deck, line: 0, start: 0, end: 0 }
    }

    /// At most `length` bytes of this spot, from `offset`.
    pub fn slice(self, offset: usize, length: usize) -> Self {
        let start = self.end.min(self.start + offset);
        Self { start, end: self.end.min(start + length), ..self }
    }
}

struct Noted {
    severity: Severity,
    spot: Option<Spot>,
    message: String,
    remedy: String,
}

/// The problems so far. A problem without a spot is in a Rust declaration.
pub struct Problems {
    pub depth: Depth,
    decks: Vec<String>,
    noted: Vec<Noted>,
    errors: usize,
    warnings: usize,
    warned: BTreeSet<(Feature, Option<usize>)>,
}

impl Problems {
    pub fn new(depth: Depth) -> Self {
        let (decks, noted, warned) = Default::default();
        Self { depth, decks, noted, errors: 0, warnings: 0, warned }
    }

    /// Returns the number by which spots name the deck.
    pub fn add_deck(&mut self, name: &str) -> usize {
        self.decks.push(name.chars().map(harmless).collect());
        self.decks.len() - 1
    }

    pub fn error(&mut self, spot: Spot, message: impl Into<String>, remedy: impl Into<String>) {
        self.add(Severity::Error, Some(spot), message.into(), || remedy.into());
    }

    pub fn warning(&mut self, spot: Spot, message: impl Into<String>, remedy: impl Into<String>) {
        self.add(Severity::Warning, Some(spot), message.into(), || remedy.into());
    }

    /// The remedy is worked out only if the problem is kept, so it may search every name.
    pub fn add(
        &mut self,
        severity: Severity,
        spot: Option<Spot>,
        message: String,
        remedy: impl FnOnce() -> String,
    ) {
        let count = match severity {
            Severity::Error => &mut self.errors,
            Severity::Warning => &mut self.warnings,
        };
        *count += 1;
        if *count <= limits::PROBLEMS {
            self.noted.push(Noted { severity, spot, message, remedy: remedy() });
        }
    }

    /// Says that a feature has no effect, if that is so. A warning is given once for each deck.
    pub fn gap(&mut self, feature: Feature, spot: Option<Spot>, subject: Option<&str>) {
        let Some(gap) = GAPS.iter().find(|gap| gap.feature == feature) else { return };
        let severity = if self.depth == Depth::Full { gap.severity } else { Severity::Warning };
        if severity == Severity::Error || self.warned.insert((feature, spot.map(|at| at.deck))) {
            let subject = subject.map(|subject| format!("{subject}: ")).unwrap_or_default();
            let message = format!("{subject}Downey does not act on {}", gap.what);
            self.add(severity, spot, message, || gap.remedy.to_owned());
        }
    }

    pub fn errors(&self) -> usize {
        self.errors
    }

    /// Completes "the other is".
    pub fn describe(&self, spot: Option<Spot>) -> String {
        spot.map_or(DECLARED.to_owned(), |at| format!("at {}:{}", self.decks[at.deck], at.line))
    }

    pub fn into_report(
        mut self,
        definitions: Definitions,
        others: Vec<(&'static str, Name)>,
        texts: &[String],
    ) -> Report {
        self.noted.sort_by_key(|noted| noted.spot);
        let resolve = |Noted { severity, spot, message, remedy }| {
            let file = spot.map_or(DECLARED, |spot| &self.decks[spot.deck]).to_owned();
            let (mut line, mut source, mut marked) = (0, String::new(), 0..0);
            if let Some(spot) = spot.filter(|spot| spot.line > 0) {
                let text = &texts[spot.deck];
                let start = text[..spot.start].rfind('\n').map_or(0, |end| end + 1);
                source = text[start..].lines().next().unwrap_or_default().to_owned();
                (line, marked) = (spot.line, spot.start - start..spot.end - start);
            }
            Problem { severity, file, line, message, remedy, source, marked }
        };
        let problems = self.noted.into_iter().map(resolve).collect();
        let others = others.into_iter().map(|(kind, name)| (kind.into(), name)).collect();
        Report { definitions, problems, errors: self.errors, warnings: self.warnings, others }
    }
}

/// A remedy that offers the nearest known word, if one is near.
pub fn suggest<'a>(
    word: &str,
    known: impl IntoIterator<Item = &'a str>,
    otherwise: impl Into<String>,
) -> String {
    nearest(word, known).map_or_else(|| otherwise.into(), |near| format!("did you mean {near}?"))
}
