//! Conditions on the search field of an index, other than the entry that position is on.

use super::{Condition, Level, Request, Span, Subject};
use crate::keys::{self, Path};
use crate::view::Kind;

/// Conditions that one of a segment's entries in `index` must satisfy together.
pub(crate) struct Demand<'a> {
    pub index: usize,
    /// Those that are not on the index do not count.
    run: &'a [Condition],
}

impl Demand<'_> {
    fn conditions(&self) -> impl Iterator<Item = &Condition> {
        self.run.iter().filter(|condition| condition.subject == Subject::Index(self.index))
    }
}

/// What a group of ANDed conditions asks of indexes. A `#` starts afresh.
fn demands(group: &[Condition]) -> impl Iterator<Item = Demand<'_>> {
    group.chunk_by(|_, next| !next.independent).flat_map(|run| {
        run.iter().enumerate().filter_map(move |(at, condition)| match condition.subject {
            Subject::Index(index) if run[..at].iter().all(|it| it.subject != condition.subject) => {
                Some(Demand { index, run })
            }
            _ => None,
        })
    })
}

impl Request {
    /// For each group of ANDed conditions that the segment itself satisfies, what is left to check.
    pub fn passed_groups(
        &self,
        level: &Level,
        sequence_field: &[u8],
        segment: &[u8],
    ) -> impl Iterator<Item = impl Iterator<Item = Demand<'_>>> {
        let keyed = self.key(level).is_none_or(|key| key == sequence_field);
        let passes = move |group: &&[Condition]| {
            keyed && group.iter().all(|it| self.holds(it, sequence_field, segment))
        };
        self.groups(level).filter(passes).map(demands)
    }

    /// Whether an entry satisfies a demand. `entry` starts with its stored search field.
    pub fn meets(&self, demand: &Demand, entry: &[u8]) -> bool {
        demand.conditions().all(|condition| {
            let value = &self.values[condition.value.clone()];
            condition.operator.accepts(entry[..value.len()].cmp(value))
        })
    }

    /// Ranges of indexes that between them point at every segment that satisfies `level`, if each
    /// of its groups has a condition on an index.
    pub fn index_spans(&self, level: &Level, kind: &Kind) -> Option<Vec<(usize, Span)>> {
        let span = |group| {
            let demand = demands(group).next()?;
            let space = kind.own.layout.indexes[demand.index].space.prefix();
            let mut span =
                Span { low: Path::from_slice(&space), high: keys::after(&space), single: false };
            for condition in demand.conditions() {
                span.narrow(
                    condition.operator,
                    keys::join(&space, &self.values[condition.value.clone()]),
                );
            }
            Some((demand.index, span))
        };
        self.groups(level).map(span).collect()
    }
}
