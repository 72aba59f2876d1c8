//! Finds a twin under the current parent, by seeking wherever the conditions allow.

use downey_runtime::{Mode, Order, UnitError, Value};

use super::Call;
use crate::keys::{self, Path};
use crate::ssa::Level;
use crate::view::ROOT;

/// A segment's stored key and its data.
pub(super) type Twin = (Path, Value);

/// How a search reads.
#[derive(Clone, Copy)]
pub(super) struct Reading {
    /// How it locks the roots that it comes to.
    pub lock: Option<Mode>,
    /// Whether it is free to run to the end of the database, so that reading ahead into later
    /// records is likely to pay.
    pub sweeping: bool,
}

impl Call<'_> {
    /// The first twin of `kind` in `from..to`. Its dependents are never read one by one.
    pub(super) async fn twin_in(
        &mut self,
        kind: usize,
        key_at: usize,
        mut from: Path,
        to: &[u8],
        reading: Reading,
    ) -> Result<Option<Twin>, UnitError> {
        if self.view.routed {
            let to = Path::from_slice(to);
            return Box::pin(self.routed_twin(kind, from, to, Order::Ascending, reading.lock))
                .await;
        }
        let (view, state) = (self.view, &mut *self.state);
        while from[..] < *to {
            if !state.reader.covers(self.unit, &from, to) {
                let (horizon, lock) = if reading.sweeping {
                    (keys::after(&view.generation), reading.lock)
                } else if kind == ROOT {
                    (Path::from_slice(to), reading.lock)
                } else {
                    (keys::after(&state.position.slots[ROOT].key), None)
                };
                state.reader.fill(self.unit, &from, &horizon, lock).await?;
            }
            let Some((key, value)) = state.reader.first(&from, to) else { break };
            let kind = &view.kinds[kind];
            let twin = kind.twin_key(key, key_at);
            if twin.len() == key.len() {
                return Ok(Some((Path::from_slice(key), view.widen(kind, value.clone()))));
            }
            // Only a read without locks can meet a dependent whose parent it missed.
            from = keys::after(twin);
        }
        Ok(None)
    }

    /// The first twin from `from` on that satisfies `level`.
    pub(super) async fn first_match(
        &mut self,
        kind: usize,
        level: &Level,
        mut from: Path,
        reading: Reading,
    ) -> Result<Option<Twin>, UnitError> {
        let (view, request) = (self.view, self.request);
        let twins = self.state.position.twins(view, kind);
        loop {
            let spans = request.spans(level, &view.kinds[kind], &twins);
            let ahead = spans.filter(|span| span.low < span.high && from < span.high);
            let Some(span) = ahead.min_by(|a, b| a.low.cmp(&b.low)) else { return Ok(None) };
            if span.single && from <= span.low {
                if let Some(mode) = reading.lock.filter(|_| kind == ROOT) {
                    self.unit.lock(&span.low, mode).await?;
                }
                if let Some(value) = self.read_match(kind, level, &span.low, twins.len()).await? {
                    return Ok(Some((span.low, value)));
                }
            } else {
                from = from.max(span.low);
                while let Some((key, value)) =
                    self.twin_in(kind, twins.len(), from, &span.high, reading).await?
                {
                    if self.is_match(kind, level, &key[twins.len()..], &value) {
                        return Ok(Some((key, value)));
                    }
                    from = keys::after(&key);
                }
            }
            from = span.high;
        }
    }

    /// The last twin from `from` on that satisfies `level`, which is not the root's.
    pub(super) async fn last_match(
        &mut self,
        kind: usize,
        level: &Level,
        from: Path,
    ) -> Result<Option<Twin>, UnitError> {
        let (view, request) = (self.view, self.request);
        let twins = self.state.position.twins(view, kind);
        let mut to = keys::after(&twins);
        loop {
            let span =
                request.first_span(level, &view.kinds[kind], &twins, &from..&to, Order::Descending);
            let Some((low, high)) = span else { return Ok(None) };
            let Some(key) = self.last_key_in(kind, twins.len(), &low, &high).await? else {
                to = low;
                continue;
            };
            if let Some(value) = self.read_match(kind, level, &key, twins.len()).await? {
                return Ok(Some((key, value)));
            }
            to = key;
        }
    }

    /// The key of the last twin in `from..to`, which the caller has locked.
    pub(super) async fn last_key_in(
        &mut self,
        kind: usize,
        key_at: usize,
        from: &[u8],
        to: &[u8],
    ) -> Result<Option<Path>, UnitError> {
        let last = self.unit.range(from, to, Order::Descending, 1).await?;
        let kind = &self.view.kinds[kind];
        Ok(last.first().map(|(key, _)| Path::from_slice(kind.twin_key(key, key_at))))
    }

    async fn read_match(
        &mut self,
        kind: usize,
        level: &Level,
        key: &[u8],
        key_at: usize,
    ) -> Result<Option<Value>, UnitError> {
        let stored = self.unit.get(key).await?;
        let value = stored.map(|stored| self.view.widen(&self.view.kinds[kind], stored));
        Ok(value.filter(|value| self.is_match(kind, level, &key[key_at..], value)))
    }

    /// Whether a twin satisfies `level`. `own_key` is what its key adds to its type's prefix.
    fn is_match(&self, kind: usize, level: &Level, own_key: &[u8], value: &[u8]) -> bool {
        self.request.accepts(level, &own_key[..self.view.kinds[kind].key.len()], value)
    }
}
