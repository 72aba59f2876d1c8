//! Reads ahead for a BMP, which must not lock records that it has yet to reach.
//!
//! Invariant: what was read without locks is served only after it has been locked, and only if
//! nothing at all has been committed since it was read. On a busy system that seldom holds, and
//! then nothing is read ahead.

use std::collections::VecDeque;

use downey_runtime::{Key, Mode, Order, Unit, UnitError, Value};

use crate::keys::{self, Path};
use crate::reader::{GROWTH, MAX_BATCH};

#[derive(Default)]
pub(crate) struct Preview {
    /// Every entry in `from..to`, as of `stamp`.
    entries: VecDeque<(Key, Value)>,
    from: Path,
    to: Path,
    stamp: Option<(u64, u64)>,
    served: usize,
}

/// Changes with the unit's own writes, and with anyone's commit.
fn stamp(unit: &Unit) -> (u64, u64) {
    (unit.revision(), unit.store().revision())
}

impl Preview {
    /// What [`Unit::scan`] would give and lock, or [`Unit::range`] if there is no `lock`. None if
    /// the caller must ask those.
    pub async fn read(
        &mut self,
        unit: &mut Unit,
        (from, horizon): (&[u8], &[u8]),
        limit: usize,
        lock: Option<Mode>,
    ) -> Result<Option<Vec<(Key, Value)>>, UnitError> {
        let now = stamp(unit);
        if self.stamp != Some(now) || *from < self.from[..] {
            let from = Path::from_slice(from);
            *self = Self { to: from.clone(), from, stamp: Some(now), ..Self::default() };
            return Ok(None);
        }
        self.from = Path::from_slice(from);
        while self.entries.pop_front_if(|(key, _)| key[..] < *from).is_some() {}
        if self.entries.len() < limit && self.to[..] < *horizon {
            // A read within one record shows nothing of the records after it.
            if lock.is_none() {
                return Ok(None);
            }
            let batch = (self.served.max(1) * GROWTH).min(MAX_BATCH).max(limit);
            self.entries = unit.range(from, horizon, Order::Ascending, batch).await?.into();
            self.to = end_of(self.entries.get(batch - 1), horizon);
            self.served = 0;
        }
        let within = self.entries.iter().take_while(|(key, _)| key[..] < *horizon);
        let found: Vec<_> = within.take(limit).cloned().collect();
        if let Some(mode) = lock {
            unit.lock_range(from, &end_of(found.get(limit - 1), horizon), mode).await?;
        }
        self.served += found.len();
        Ok((stamp(unit) == now).then_some(found))
    }
}

/// How far a read has looked: past its `last` entry if it met its limit, or else to its `horizon`.
pub(crate) fn end_of(last: Option<&(Key, Value)>, horizon: &[u8]) -> Path {
    last.map_or_else(|| Path::from_slice(horizon), |(key, _)| keys::join(key, &[0]))
}
