//! Has fjall's compactions take [rests](crate::rests), by way of a filter that keeps every entry.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use fjall::compaction::filter::{
    CompactionFilter, CompactionFilterResult, Context, Factory, ItemAccessor, Verdict,
};

use crate::rests::Rests;

/// A compaction stops resting once this many writes have begun since it did.
const MOST_WRITES_MEANWHILE: u64 = 3;
/// With this many runs to merge, compaction is behind already.
const MOST_UNMERGED_RUNS: usize = 8;

/// Counts what makes a compaction urgent.
#[derive(Clone, Default)]
pub(super) struct Leisure(Arc<AtomicU64>);

/// The count from which no compaction rests, whenever it began.
const NO_REST: u64 = 1 << 63;

impl Leisure {
    /// Notes that a write begins, above so many runs.
    pub fn note_write(&self, unmerged_runs: usize) {
        let writes = (self.0.load(Ordering::Relaxed) & !NO_REST) + 1;
        let is_behind = unmerged_runs >= MOST_UNMERGED_RUNS;
        self.0.store(if is_behind { writes | NO_REST } else { writes }, Ordering::Relaxed);
    }

    /// Notes that the engine is closing, which waits for its compaction.
    pub fn end(&self) {
        self.0.fetch_or(NO_REST, Ordering::Relaxed);
    }

    fn compaction(&self) -> Compaction {
        let began = self.0.load(Ordering::Relaxed) & !NO_REST;
        let (leisure, rests) = (self.clone(), Rests::new(3));
        Compaction { leisure, hurries_at: began + MOST_WRITES_MEANWHILE, rests }
    }
}

impl Factory for Leisure {
    fn name(&self) -> &str {
        "leisure"
    }

    fn make_filter(&self, _: &Context) -> Box<dyn CompactionFilter> {
        Box::new(self.compaction())
    }
}

struct Compaction {
    leisure: Leisure,
    hurries_at: u64,
    rests: Rests,
}

impl Compaction {
    fn may_rest(&self) -> bool {
        self.leisure.0.load(Ordering::Relaxed) < self.hurries_at
    }
}

impl CompactionFilter for Compaction {
    fn filter_item(&mut self, _: ItemAccessor<'_>, _: &Context) -> CompactionFilterResult {
        self.rests.step(|| self.may_rest());
        Ok(Verdict::Keep)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_compaction_rests_until_writes_catch_up_or_the_engine_closes() {
        let leisure = Leisure::default();
        let first = leisure.compaction();
        for may_rest in [true, true, false] {
            leisure.note_write(4);
            assert_eq!(first.may_rest(), may_rest);
        }
        leisure.note_write(MOST_UNMERGED_RUNS);
        let second = leisure.compaction();
        assert!(!second.may_rest());
        leisure.note_write(1);
        assert!(second.may_rest());
        leisure.end();
        assert!(!second.may_rest() && !leisure.compaction().may_rest());
    }
}
