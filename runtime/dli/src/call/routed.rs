//! Finds twins for a PCB that follows indexes or logical relationships.
//!
//! Such a position spans several records, so each segment is read under a lock on its own root, and
//! each run of index entries under a lock on its range.

use downey_runtime::{Mode, Order, UnitError, Value};

use super::Call;
use super::twins::{Reading, Twin};
use crate::keys::{self, Path};
use crate::reader::Cursor;
use crate::ssa::Level;
use crate::view::{ROOT, Route};

impl Call<'_> {
    /// The first or last twin of `kind` in `from..to`.
    pub(super) async fn routed_twin(
        &mut self,
        index: usize,
        mut from: Path,
        mut to: Path,
        order: Order,
        lock: Option<Mode>,
    ) -> Result<Option<Twin>, UnitError> {
        let (view, kind) = (self.view, &self.view.kinds[index]);
        let shared = lock.map(|_| Mode::Shared);
        let key_at = self.state.position.twins(view, index).len();
        while from < to {
            let found = match kind.route {
                Route::Up => {
                    let below = self.state.position.anchor(view, index);
                    let key = Path::from_slice(kind.own.layout.ancestor(below, kind.own.segment));
                    (from <= key && key < to).then_some((key, None))
                }
                _ if index == ROOT && order == Order::Ascending => {
                    let reader = &mut self.state.reader;
                    if !reader.covers(self.unit, &from, &to) {
                        reader.fill(self.unit, &from, &to, lock).await?;
                    }
                    reader
                        .first(&from, &to)
                        .map(|(key, it)| (Path::from_slice(key), Some(it.clone())))
                }
                route => {
                    // Below a root, its lock covers what is stored in its record.
                    let mut found = match shared.filter(|_| route != Route::Down) {
                        Some(mode) => self.unit.scan(&from, &to, order, 1, mode).await?,
                        None => self.unit.range(&from, &to, order, 1).await?,
                    };
                    found.pop().map(|(key, stored)| (Path::from_slice(&key), Some(stored)))
                }
            };
            let Some((mut key, mut stored)) = found else { break };
            if matches!(kind.route, Route::Down | Route::RootKeys) {
                let end = kind.twin_key(&key, key_at).len();
                stored = stored.filter(|_| end == key.len());
                key.truncate(end);
            }
            let mode = if index == ROOT { lock } else { shared };
            if let Some(value) = self.resolve(index, &key, stored, mode).await? {
                return Ok(Some((key, value)));
            }
            match order {
                Order::Ascending => from = keys::after(&key),
                Order::Descending => to = key,
            }
        }
        Ok(None)
    }

    /// The segment that the twin `key` stands for. `stored` is what is under that key, if known.
    pub(super) async fn resolve(
        &mut self,
        kind: usize,
        key: &[u8],
        stored: Option<Value>,
        lock: Option<Mode>,
    ) -> Result<Option<Value>, UnitError> {
        let kind = &self.view.kinds[kind];
        let (own, layout) = (&kind.own, &kind.own.layout);
        if kind.route == Route::Up {
            own.lock(self.unit, key, lock).await?;
        }
        let stored = if stored.is_some() { stored } else { self.unit.get(key).await? };
        let Some(stored) = stored else { return Ok(None) };
        let home = kind.home(key);
        let fitted = |head: &[u8]| {
            let mut entry = keys::join(head, &layout.concatenated_key(&home));
            entry.resize(kind.bytes, b' ');
            Some(Value::from(&entry[..]))
        };
        let near = match kind.route {
            Route::Down | Route::Up => Some(layout.widen(own.segment, stored)),
            Route::Targets(_) => own.read(self.unit, &home, lock).await?,
            Route::Links(_) => {
                own.reach(self.unit, &home, lock).await?.map(|it| own.turned(&home, &it))
            }
            Route::Entries(_) => fitted(&stored),
            Route::RootKeys => fitted(&[]),
        };
        let (Some(near), Some(far)) = (&near, &kind.destination) else { return Ok(near) };
        let far_key = far.layout.stored_key(far.segment, near);
        let found = far.reach(self.unit, &far_key, lock.map(|_| Mode::Shared)).await?;
        Ok(found.map(|found| Value::from(&keys::join(near, &found)[..])))
    }

    /// The first or last twin from `from` on that satisfies `level`.
    pub(super) async fn routed_match(
        &mut self,
        kind: usize,
        level: &Level,
        mut from: Path,
        order: Order,
        reading: Reading,
    ) -> Result<Option<Twin>, UnitError> {
        let (view, request) = (self.view, self.request);
        let twins = self.state.position.twins(view, kind);
        let mut to = keys::after(&twins);
        loop {
            let span = request.first_span(level, &view.kinds[kind], &twins, &from..&to, order);
            let Some((low, high)) = span else { return Ok(None) };
            let narrowed = match order {
                Order::Ascending => self.narrow_by_index(kind, &low, &high).await?,
                Order::Descending => Some((low.clone(), high.clone())),
            };
            let twin = match narrowed.clone() {
                Some((low, high)) => self.routed_twin(kind, low, high, order, reading.lock).await?,
                None => None,
            };
            let Some((key, value)) = twin else {
                match order {
                    Order::Ascending => from = narrowed.map_or(high, |(_, high)| high),
                    Order::Descending => to = low,
                }
                continue;
            };
            if self.satisfies(kind, level, &key, twins.len(), &value).await? {
                return Ok(Some((key, value)));
            }
            match order {
                Order::Ascending => from = keys::after(&key),
                Order::Descending => to = key,
            }
        }
    }

    /// Cuts `low..high` down to the first twin that is, or is above, a target of the entries that
    /// an SSA asks for through `INDICES`. None if there is no such twin.
    async fn narrow_by_index(
        &mut self,
        kind: usize,
        low: &Path,
        high: &Path,
    ) -> Result<Option<(Path, Path)>, UnitError> {
        let (view, request, upper) = (self.view, self.request, &self.view.kinds[kind]);
        let path = request.target.map_or(&[][..], |target| &view.kinds[target].path);
        let levels =
            path.iter().map(|&on| &view.kinds[on]).zip(&request.levels).skip(upper.level());
        let mut levels = levels.take_while(|(on, _)| {
            on.route == Route::Down && (!on.from_destination || on.level() == upper.level())
        });
        let Some(spans) = levels.find_map(|(on, level)| request.index_spans(level, on)) else {
            return Ok(Some((low.clone(), high.clone())));
        };
        let (layout, lock) = (&upper.own.layout, view.locking.then_some(Mode::Shared));
        let mut least: Option<Path> = None;
        for (index, span) in spans {
            let index = &layout.indexes[index];
            // The entries with one key lie in the order of their targets, so each key is one seek.
            let mut from = span.low;
            while let Some((entry, _)) =
                Cursor::new(from, span.high.clone(), lock).next(self.unit).await?
            {
                let source = index.source_key(layout, &entry);
                let twin = Path::from_slice(layout.ancestor(&source, upper.own.segment));
                if twin < *low {
                    let sought = keys::join(index.equals(&entry), &low[keys::GENERATION_BYTES..]);
                    from = sought.max(keys::after(&entry));
                    continue;
                }
                from = keys::after(index.equals(&entry));
                if twin < *high && least.as_ref().is_none_or(|least| twin < *least) {
                    least = Some(twin);
                }
            }
        }
        Ok(least.map(|twin| (twin.clone(), keys::after(&twin))))
    }

    /// Whether the twin `key` satisfies `level`, looking at its index entries if need be.
    pub(super) async fn satisfies(
        &mut self,
        kind: usize,
        level: &Level,
        key: &[u8],
        key_at: usize,
        segment: &[u8],
    ) -> Result<bool, UnitError> {
        let (request, kind) = (self.request, &self.view.kinds[kind]);
        let (layout, field) = (&kind.own.layout, &key[key_at..][..kind.key.len()]);
        for group in request.passed_groups(level, field, segment) {
            let mut open: Vec<_> = group.collect();
            if open.is_empty() {
                return Ok(true);
            }
            let mut sources = Cursor::under(&kind.home(key), None);
            while let Some((key, stored)) = sources.next(self.unit).await? {
                let Some(segment) = layout.segment_at(&key) else { continue };
                let stored = layout.widen(segment, stored);
                open.retain(|demand| {
                    let index =
                        Some(&layout.indexes[demand.index]).filter(|it| it.source == segment);
                    let entry = index.and_then(|index| index.entry(layout, &key, &stored));
                    !entry.is_some_and(|entry| {
                        request.meets(demand, &entry.key[keys::GENERATION_BYTES..])
                    })
                });
                if open.is_empty() {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    /// Reads the current segments again, after a change that may have reached any of them.
    pub async fn refresh(&mut self) -> Result<(), UnitError> {
        let view = self.view;
        for kind in 0..view.kinds.len() {
            if !self.state.position.is_on(view, kind) {
                continue;
            }
            let key = Path::from_slice(&self.state.position.slots[kind].key);
            match self.resolve(kind, &key, None, None).await? {
                None => self.state.position.forget(kind, &key),
                value => self.state.position.slots[kind].value = value,
            }
        }
        let state = &mut *self.state;
        state.hold = state.hold.filter(|hold| state.position.is_on(view, hold.lowest));
        state.check_parentage(view);
        Ok(())
    }
}
