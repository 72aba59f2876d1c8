//! Segment search arguments: what a call asks for at each level.

mod indexed;
mod parse;

use std::cmp::Ordering;
use std::ops::Range;

use downey_runtime::Order;

use crate::keys::{self, Path};
use crate::view::Kind;
use crate::{Status, collation};

/// A call's SSAs, checked against a view. One is reused for every call, so none allocates.
#[derive(Default)]
pub(crate) struct Request {
    /// The kind that the last SSA names.
    pub target: Option<usize>,
    /// One for each level from the root down to the target, whether it has an SSA or not.
    pub levels: Vec<Level>,
    /// Command code A.
    pub restart: bool,
    /// A bit for the class of each command code Q, with A lowest.
    pub classes: u16,
    conditions: Vec<Condition>,
    /// The values that conditions compare with, end to end.
    values: Vec<u8>,
}

/// What a call asks of one level.
#[derive(Clone, Default)]
pub(crate) struct Level {
    /// Whether the level has an SSA, or a concatenated key covers it.
    pub given: bool,
    pub qualified: bool,
    /// Command code D.
    pub path: bool,
    /// Command code F.
    pub first: bool,
    /// Command code L.
    pub last: bool,
    /// Command code N.
    pub skip: bool,
    /// Command code P.
    pub parent: bool,
    /// Command code U, or V here or below.
    pub stay: bool,
    pub pointers: PointerCodes,
    /// The value that the sequence field must have, if only one can satisfy the level.
    key: Option<Range<usize>>,
    /// What must hold besides `key`.
    conditions: Range<usize>,
}

/// The command codes of a DEDB's subset pointers. Each but `start` has a bit for each pointer.
#[derive(Clone, Copy, Default)]
pub(crate) struct PointerCodes {
    /// The number after R, or 0.
    pub start: u8,
    /// S.
    pub set: u8,
    /// W.
    pub set_if_clear: u8,
    /// M.
    pub advance: u8,
    /// Z.
    pub clear: u8,
}

impl PointerCodes {
    pub fn moves(self) -> bool {
        self.names_a_twin() || self.clear != 0
    }

    pub fn names_a_twin(self) -> bool {
        self.set | self.set_if_clear | self.advance != 0
    }
}

struct Condition {
    field: Range<usize>,
    value: Range<usize>,
    operator: Operator,
    subject: Subject,
    /// Whether a `#` comes before it.
    independent: bool,
    /// Whether an OR comes before it.
    starts_group: bool,
}

/// What a condition compares. The value for a key or an index is in its stored form.
#[derive(Clone, Copy, PartialEq)]
enum Subject {
    Key,
    Bytes,
    /// A field in EBCDIC order.
    Text,
    /// A field of an MSDB that compares by its value.
    Number(downey_config::FieldKind),
    /// The search field of any entry for the segment in this index of its database.
    Index(usize),
}

#[derive(Clone, Copy, PartialEq)]
enum Operator {
    Equal,
    NotEqual,
    Greater,
    AtLeast,
    Less,
    AtMost,
}

/// A call that is refused for its form, and the level at fault if one is.
pub(crate) struct Refusal {
    pub status: Status,
    pub level: Option<usize>,
}

/// The stored keys that one group of ANDed conditions leaves possible.
pub(crate) struct Span {
    pub low: Path,
    /// Exclusive.
    pub high: Path,
    /// Whether `low` is the only twin that can lie in it.
    pub single: bool,
}

impl Operator {
    fn accepts(self, ordering: Ordering) -> bool {
        match self {
            Self::Equal => ordering.is_eq(),
            Self::NotEqual => ordering.is_ne(),
            Self::Greater => ordering.is_gt(),
            Self::AtLeast => ordering.is_ge(),
            Self::Less => ordering.is_lt(),
            Self::AtMost => ordering.is_le(),
        }
    }
}

impl Level {
    /// Whether the level cannot be decided from a segment's key.
    pub fn needs_data(&self) -> bool {
        !self.conditions.is_empty() || self.pointers.start != 0
    }
}

impl Request {
    /// The only value of the sequence field that can satisfy `level`.
    pub fn key(&self, level: &Level) -> Option<&[u8]> {
        level.key.clone().map(|key| &self.values[key])
    }

    /// Whether a segment satisfies `level`. A field that a short segment lacks satisfies nothing.
    pub fn accepts(&self, level: &Level, sequence_field: &[u8], segment: &[u8]) -> bool {
        self.passed_groups(level, sequence_field, segment).next().is_some()
    }

    /// Whether a condition holds. One on an index is left to its [`indexed::Demand`].
    fn holds(&self, condition: &Condition, sequence_field: &[u8], segment: &[u8]) -> bool {
        let (value, field) =
            (&self.values[condition.value.clone()], segment.get(condition.field.clone()));
        let ordering = match condition.subject {
            Subject::Key => Some(sequence_field.cmp(value)),
            Subject::Bytes => field.map(|field| field.cmp(value)),
            Subject::Text => field.map(|field| collation::compare(field, value)),
            Subject::Number(kind) => {
                let read = |bytes: &[u8]| crate::number::read(kind, bytes);
                field.and_then(read).zip(read(value)).map(|(field, value)| field.cmp(&value))
            }
            Subject::Index(_) => return true,
        };
        ordering.is_some_and(|ordering| condition.operator.accepts(ordering))
    }

    /// Whether `level` puts an upper limit on the sequence field.
    pub fn is_limited(&self, level: &Level) -> bool {
        let limits =
            |it: &Condition| it.subject == Subject::Key && !it.operator.accepts(Ordering::Greater);
        level.key.is_some() || self.groups(level).all(|group| group.iter().any(limits))
    }

    /// Where twins that satisfy `level` can be among `twins`, the prefix of their keys. There is
    /// at least one span. They may be empty, overlap and come in any order.
    pub fn spans(&self, level: &Level, kind: &Kind, twins: &[u8]) -> impl Iterator<Item = Span> {
        self.groups(level).map(move |group| {
            let mut span =
                Span { low: Path::from_slice(twins), high: keys::after(twins), single: false };
            let on_key = group.iter().filter(|condition| condition.subject == Subject::Key);
            let on_key = on_key.map(|it| (it.operator, &self.values[it.value.clone()]));
            for (operator, value) in on_key.chain(self.key(level).map(|key| (Operator::Equal, key)))
            {
                span.narrow(operator, keys::join(twins, value));
                span.single |= kind.unique && operator == Operator::Equal;
            }
            span
        })
    }

    /// The part of a span that a search in `order` meets first `within` these keys.
    pub fn first_span(
        &self,
        level: &Level,
        kind: &Kind,
        twins: &[u8],
        within: Range<&Path>,
        order: Order,
    ) -> Option<(Path, Path)> {
        let cut =
            |span: Span| (span.low.max(within.start.clone()), span.high.min(within.end.clone()));
        let spans = self.spans(level, kind, twins).map(cut).filter(|(low, high)| low < high);
        match order {
            Order::Ascending => spans.min(),
            Order::Descending => spans.max_by(|a, b| a.1.cmp(&b.1)),
        }
    }

    /// The groups of ANDed conditions; one empty group if there are no conditions.
    fn groups(&self, level: &Level) -> impl Iterator<Item = &[Condition]> {
        let conditions = &self.conditions[level.conditions.clone()];
        let groups = conditions.chunk_by(|_, next| !next.starts_group);
        groups.chain(conditions.is_empty().then_some(conditions))
    }
}

impl Span {
    /// Applies a condition on the sequence field. Twins equal to its value start with `equal`.
    fn narrow(&mut self, operator: Operator, equal: Path) {
        let above = keys::after(&equal);
        let (low, high) = match operator {
            Operator::Equal => (Some(equal), Some(above)),
            Operator::NotEqual => (None, None),
            Operator::Greater => (Some(above), None),
            Operator::AtLeast => (Some(equal), None),
            Operator::Less => (None, Some(equal)),
            Operator::AtMost => (None, Some(above)),
        };
        if let Some(low) = low.filter(|low| *low > self.low) {
            self.low = low;
        }
        if let Some(high) = high.filter(|high| *high < self.high) {
            self.high = high;
        }
    }
}

impl Refusal {
    pub fn at(status: Status, level: usize) -> Self {
        Self { status, level: Some(level) }
    }
}

impl From<Status> for Refusal {
    fn from(status: Status) -> Self {
        Self { status, level: None }
    }
}
