//! A checked command, as its action sees it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use downey_config::Name;
use downey_runtime::UnitError;
use downey_wire::http::CommandReply;

use super::grammar::Command;
use super::mistake::Mistake;
use super::parse::{Argument, Parsed};
use super::report::{Code, Report};
use super::words::{Word, fits, nearest};
use crate::current::Listing;
use crate::definitions::exports::Contents;
use crate::{Hub, Refusal};

/// What an action gives.
pub(crate) type Outcome = Result<CommandReply, Trouble>;

/// Why an action has no report.
pub(crate) enum Trouble {
    /// Its words do not go together. It must say so before it changes anything.
    Mistake(Mistake),
    /// The system could not go on with it.
    Refused(Refusal),
}

impl From<Mistake> for Trouble {
    fn from(mistake: Mistake) -> Self {
        Self::Mistake(mistake)
    }
}

impl From<UnitError> for Trouble {
    fn from(error: UnitError) -> Self {
        Self::Refused(error.into())
    }
}

/// One command to carry out. Every value has been checked against the table.
pub(crate) struct Call {
    pub hub: Arc<Hub>,
    pub issuer: super::Issuer,
    /// Of the members that run it, this one does what only one should.
    pub is_master: bool,
    /// What `SHOW(DEFN)` shows of the repository, or why that cannot be read.
    pub repository: Option<Result<Contents, String>>,
    pub(super) parsed: Parsed,
}

impl Call {
    pub(super) fn command(&self) -> &'static Command {
        self.parsed.command
    }

    /// Whose authority the command has.
    pub fn principal(&self) -> crate::security::Principal {
        super::csl::authority::principal(&self.issuer, self.command())
    }

    fn argument(&self, keyword: &str) -> Option<&Argument> {
        self.parsed.arguments.iter().find(|argument| argument.keyword == keyword)
    }

    /// The word that gave `keyword`, for a [`Mistake`] to point at.
    pub fn word(&self, keyword: &str) -> Option<&Word> {
        self.argument(keyword).map(|argument| &argument.word)
    }

    pub fn has(&self, keyword: &str) -> bool {
        self.argument(keyword).is_some()
    }

    /// The values after `keyword`; none if it was not given.
    pub fn values(&self, keyword: &str) -> &[Word] {
        self.argument(keyword).map_or(&[], |argument| &argument.values)
    }

    /// Whether `value` is among those after `keyword`.
    pub fn lists(&self, keyword: &str, value: &str) -> bool {
        self.values(keyword).iter().any(|word| word.is(value))
    }

    /// Whether a filter lets something pass that has these `words`. One that is absent does.
    pub fn lets_pass(&self, keyword: &str, words: &[&str]) -> bool {
        !self.has(keyword) || words.iter().any(|word| self.lists(keyword, word))
    }

    /// The classes after `keyword`, in order; none for `ALL`.
    pub fn classes(&self, keyword: &str) -> Vec<u16> {
        let numbers = self.values(keyword).iter().map(|word| word.text.parse().ok());
        numbers.collect::<Option<_>>().unwrap_or_default()
    }

    /// What the command names: the values after its subject in type 1, and in `NAME` in type 2.
    pub fn names(&self) -> &[Word] {
        if self.command().is_type_2() {
            self.values("NAME")
        } else {
            &self.parsed.arguments[0].values
        }
    }

    /// What follows the period.
    pub fn text(&self) -> &str {
        &self.parsed.text
    }

    /// Whether one of the command's names stands for `name`, or it has none.
    pub fn covers(&self, name: &str) -> bool {
        self.names().is_empty() || self.names().iter().any(|word| fits(&word.text, name))
    }

    /// The resources that the command names, in order; all, if it names none. A name that stands
    /// for nothing goes into `report` as a failure.
    pub fn select<'r, T>(
        &self,
        resources: &'r impl Listing<Name, T>,
        report: &mut Report<'_>,
    ) -> BTreeMap<Name, &'r T> {
        select(self.names(), resources, report)
    }
}

/// As [`Call::select`], for any `names`.
pub(super) fn select<'r, T: 'r>(
    names: &[Word],
    resources: &'r impl Listing<Name, T>,
    report: &mut Report<'_>,
) -> BTreeMap<Name, &'r T> {
    let known = || Box::new(resources.iter().map(|(name, _)| name)) as Names<'r>;
    let mut selected = BTreeMap::new();
    for name in choose(names, &known, &|name| resources.get(name).is_some(), report) {
        selected.extend(resources.get(&name).map(|resource| (name, resource)));
    }
    selected
}

type Names<'r> = Box<dyn Iterator<Item = &'r Name> + 'r>;

/// The part of [`select`] that is compiled once for all kinds of resource.
fn choose<'r>(
    names: &[Word],
    known: &dyn Fn() -> Names<'r>,
    exists: &dyn Fn(&Name) -> bool,
    report: &mut Report<'_>,
) -> Vec<Name> {
    if names.is_empty() || names.iter().any(|word| word.is("*")) {
        return known().copied().collect();
    }
    let mut chosen = BTreeSet::new();
    for Word { text, .. } in names {
        let found: Vec<_> = match text.parse::<Name>() {
            Ok(name) => Some(name).filter(exists).into_iter().collect(),
            Err(_) => known().copied().filter(|name| fits(text, name.as_str())).collect(),
        };
        if found.is_empty() {
            // Only the first few, since each search reads every name.
            let near = (report.failures() < 3).then(|| nearest(text, known().map(Name::as_str)));
            let near =
                near.flatten().map_or_else(String::new, |near| format!("; did you mean {near}?"));
            report.fail(text, Code::NotFound, format!("not found{near}"));
        }
        chosen.extend(found);
    }
    chosen.into_iter().collect()
}
