//! What a row of the command table is made of.

use futures_util::future::LocalBoxFuture;

use super::call::{Call, Outcome};

/// Keywords that mean the same. The table uses the first of each line.
pub(super) const SYNONYMS: &[&[&str]] = &[
    &["QUERY", "QRY"],
    &["UPDATE", "UPD"],
    &["CREATE", "CRE"],
    &["DELETE", "DEL"],
    &["TRAN", "TRANSACTION", "TRANS"],
    &["PGM", "PROGRAM", "PROG"],
    &["DB", "DATABASE"],
    &["RTC", "RTCODE"],
    &["EXPORT", "EXP"],
    &["IMPORT", "IMP"],
    &["INITIATE", "INIT"],
    &["TERMINATE", "TERM"],
    &["REGION", "REG", "THREAD"],
    &["CLASS", "CLS"],
    &["PRIORITY", "PRTY"],
    &["QUEUE", "Q", "QUE"],
    &["ACTIVE", "ACT", "A"],
    &["ASSIGNMENT", "ASMT"],
    &["CONV", "CONVERSATION"],
    &["TIMER", "TIMERS"],
    &["MESSAGE", "MESSAGES"],
    &["LOCK", "LOCKS"],
    &["CALL", "CALLS"],
    &["DEADLETTER", "DEADLETTERS"],
    &["SURVEILLANCE", "SURV"],
    &["VIOLATION", "VIOLATIONS"],
];

/// The table's spelling of a keyword that is in upper case.
pub(super) fn canonical(word: &str) -> &str {
    SYNONYMS.iter().find(|line| line.contains(&word)).map_or(word, |line| line[0])
}

/// A sort of value.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Kind {
    /// A resource's name.
    Name,
    /// A name, a generic name or, in a type-1 command, `ALL`.
    Generic,
    /// A class number or `ALL`.
    Class,
    /// A region number, a range of them or `ALL`.
    Regions,
    /// As [`Kind::Regions`], or the name of a stored region.
    RegionsOrMember,
    /// A whole number.
    Count,
    /// The id of a stored message.
    MessageId,
    /// One of these words.
    Word(&'static [&'static str]),
    /// One of these words, or `ALL`.
    WordOrAll(&'static [&'static str]),
    /// Any word.
    Topic,
}

/// What follows a keyword.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Takes {
    Nothing,
    One(Kind),
    Pair(Kind, Kind),
    /// One or more.
    Several(Kind),
    /// None or more.
    Any(Kind),
    /// A text as it is written, in a type-2 command. Quotes let it hold a lone parenthesis.
    Text,
    /// Keywords of its own, as in `SET(LOCK(ON))`. A [`Call`] knows that one as `SET.LOCK`.
    Clauses(&'static [Clause]),
}

/// A keyword and its values.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Clause {
    /// Its keyword, or several with `|` between, of which a command may have one.
    pub keywords: &'static str,
    pub takes: Takes,
    pub required: bool,
    /// Why it has no effect, if it has none.
    pub inert_because: Option<&'static str>,
}

impl Clause {
    /// Whom a change is for. [Routing](super::csl::routing) acts on these two, and says what they did.
    pub const SCOPE: Self = Self::optional("SCOPE", Takes::One(Kind::Word(&["ALL", "ACTIVE"])));
    pub const GLOBAL: Self = Self::optional("GLOBAL|LOCAL", Takes::Nothing);

    pub const fn optional(keywords: &'static str, takes: Takes) -> Self {
        Self { keywords, takes, required: false, inert_because: None }
    }

    pub const fn required(keywords: &'static str, takes: Takes) -> Self {
        Self { required: true, ..Self::optional(keywords, takes) }
    }

    /// A keyword that is accepted for the sake of existing scripts, and says that it has no effect.
    pub const fn inert(keywords: &'static str, because: &'static str) -> Self {
        Self { inert_because: Some(because), ..Self::optional(keywords, Takes::Nothing) }
    }

    pub(super) fn keywords(&self) -> impl Iterator<Item = &'static str> + Clone + use<> {
        self.keywords.split('|')
    }
}

type Work = for<'c> fn(&'c Call) -> LocalBoxFuture<'c, Outcome>;

/// What carries a command out.
#[derive(Clone, Copy)]
pub(super) enum Action {
    /// It only reads memory. It runs off the actors' thread, since a listing can be long.
    Look(fn(&Call) -> Outcome),
    /// It may wait.
    Work(Work),
}

/// One command.
#[derive(Clone, Copy)]
pub(crate) struct Command {
    /// The verb, with its slash if it is type 1, and the keyword that picks this command, if any.
    pub(super) name: &'static str,
    /// What follows the name.
    pub(super) takes: Takes,
    pub(super) clauses: &'static [Clause],
    pub(super) action: Action,
    pub(super) changes: bool,
    /// It waits for the changing commands that came before it.
    pub(super) takes_turn: bool,
    /// A system that is not active takes it.
    pub(super) on_alternate: bool,
    /// Its answer does not wait at the gate.
    pub(super) around_gate: bool,
    /// What follows its period is a text that it needs, and not a comment.
    pub(super) needs_text: bool,
    pub(super) summary: &'static str,
    pub(super) example: &'static str,
}

impl Command {
    const fn new(name: &'static str, action: Action, changes: bool) -> Self {
        Self {
            name,
            takes: Takes::Nothing,
            clauses: &[],
            action,
            changes,
            takes_turn: changes,
            on_alternate: !changes,
            around_gate: false,
            needs_text: false,
            summary: "",
            example: name,
        }
    }

    /// A display of what is in memory.
    pub const fn shows(name: &'static str, look: fn(&Call) -> Outcome) -> Self {
        Self::new(name, Action::Look(look), false)
    }

    /// A display that has to wait for the store or for an actor.
    pub const fn reads(name: &'static str, work: Work) -> Self {
        Self::new(name, Action::Work(work), false)
    }

    /// A change. Only an active system takes it, and one at a time.
    pub const fn changes(name: &'static str, work: Work) -> Self {
        Self::new(name, Action::Work(work), true)
    }

    pub const fn taking(self, takes: Takes) -> Self {
        Self { takes, ..self }
    }

    pub const fn with(self, clauses: &'static [Clause]) -> Self {
        Self { clauses, ..self }
    }

    pub const fn with_text(self) -> Self {
        Self { needs_text: true, ..self }
    }

    /// Lets a change pass those that wait, and hold up none.
    pub const fn out_of_turn(self) -> Self {
        Self { takes_turn: false, ..self }
    }

    /// Lets a system that is not active take a change.
    pub const fn on_alternate(self) -> Self {
        Self { on_alternate: true, ..self }
    }

    /// Marks a command of the standby. It shows no data, and must work in any role and while the
    /// gate is held or closed, which is when it is needed.
    pub const fn of_standby(self) -> Self {
        Self { around_gate: true, ..self.out_of_turn().on_alternate() }
    }

    pub const fn about(self, summary: &'static str) -> Self {
        Self { summary, ..self }
    }

    pub const fn example(self, example: &'static str) -> Self {
        Self { example, ..self }
    }

    pub(super) fn verb(&self) -> &'static str {
        self.name.split_once(' ').map_or(self.name, |(verb, _)| verb)
    }

    /// The keyword after the verb; empty if there is none.
    pub(super) fn subject(&self) -> &'static str {
        self.name.split_once(' ').map_or("", |(_, subject)| subject)
    }

    /// Whether its values stand in parentheses.
    pub(super) fn is_type_2(&self) -> bool {
        !self.name.starts_with('/') && !self.subject().is_empty()
    }

    /// Its syntax, on one line.
    pub(super) fn usage(&self) -> String {
        let mut parts = vec![self.name.to_string(), self.takes.usage(false)];
        parts.extend(self.clauses.iter().map(|clause| clause.usage(self.is_type_2())));
        parts.retain(|part| !part.is_empty());
        let text = if self.takes_only_text() { " text" } else { " . text" };
        parts.join(" ") + if self.needs_text { text } else { "" }
    }

    /// Whether all that follows its verb is its text, so that it needs no period.
    pub(super) fn takes_only_text(&self) -> bool {
        let has_words = !self.subject().is_empty() || !matches!(self.takes, Takes::Nothing);
        self.needs_text && !has_words && self.clauses.is_empty()
    }

    /// Its usage without a long list of attributes, which `HELP` has.
    pub(super) fn brief_usage(&self) -> String {
        let long = self.clauses.iter().map(|clause| clause.takes);
        let long = long.filter(|takes| matches!(takes, Takes::Clauses(all) if all.len() > 8));
        long.fold(self.usage(), |usage, takes| usage.replace(&takes.usage(true), "..."))
    }
}

impl Clause {
    fn usage(&self, type_2: bool) -> String {
        let usage = match (self.keywords, self.takes.usage(type_2)) {
            (keywords, values) if values.is_empty() => keywords.into(),
            (keywords, values) if type_2 => format!("{keywords}({values})"),
            (keywords, values) => format!("{keywords} {values}"),
        };
        if self.required { usage } else { format!("[{usage}]") }
    }
}

impl Takes {
    fn usage(self, type_2: bool) -> String {
        match self {
            Self::Nothing => String::new(),
            Self::Text => "text".into(),
            Self::One(kind) => kind.usage(),
            Self::Pair(first, second) => format!("{},{}", first.usage(), second.usage()),
            Self::Several(kind) => format!("{}...", kind.usage()),
            Self::Any(kind) => format!("[{}...]", kind.usage()),
            Self::Clauses(clauses) => {
                clauses.iter().map(|clause| clause.usage(type_2)).collect::<Vec<_>>().join(",")
            }
        }
    }
}

impl Kind {
    fn usage(self) -> String {
        match self {
            Self::Name | Self::Generic => "name".into(),
            Self::Class => "class".into(),
            Self::Regions => "region".into(),
            Self::RegionsOrMember => "region|member".into(),
            Self::Count => "number".into(),
            Self::MessageId => "id".into(),
            Self::Word(words) => words.join("|"),
            Self::WordOrAll(words) => format!("ALL|{}", words.join("|")),
            Self::Topic => "word".into(),
        }
    }
}
