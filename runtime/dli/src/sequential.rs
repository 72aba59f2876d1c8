//! Scans and deletes the sequential dependents of a DEDB, oldest first.
//!
//! A dependent's *position* starts with where the log ended when it was inserted. So whatever is
//! inserted from now on lies at or above [`end`], and whatever is committed lies below. An insert
//! that is under way holds its root's lock, for which a scan waits. Hence a scan below a position
//! that is at most `end` misses nothing, and a delete below the same position removes only what
//! the scan has shown.

use std::collections::BTreeMap;

use downey_runtime::{Key, Mode, Order, Unit, UnitError, Value};

use crate::change::Changes;
use crate::keys;
use crate::related::{Databases, Stored};
use crate::{Layout, Parts};

/// The most roots and dependents that one piece reads.
const PIECE: usize = 512;

/// A sequential dependent.
pub struct Dependent {
    /// Where it lies in the order of insertion.
    pub position: u64,
    /// Its root's key.
    pub root: Vec<u8>,
    /// Its data.
    pub data: Value,
}

/// A position above every committed dependent's, and not above that of any still to be inserted.
pub fn end(unit: &Unit) -> u64 {
    // In a plex, commits do not raise the high part of a stamp, and the low part never wraps.
    let low_part = if unit.store().plex().is_some() { 0 } else { 0xFF_FFFF };
    position(unit.stamp()) & !low_part
}

fn position(stamp: [u8; 12]) -> u64 {
    let [_, a, b, c, d, e, _, _, _, f, g, h] = stamp;
    u64::from_be_bytes([a, b, c, d, e, f, g, h])
}

/// Gives a load's dependents, which come newest first, positions that fall under each root.
#[derive(Default)]
pub(crate) struct Countdown {
    from: u64,
    last: u64,
}

impl Countdown {
    /// Starts again from the log's end, if that has moved.
    pub fn begin_root(&mut self, unit: &Unit) {
        let end = end(unit);
        if end > self.from {
            (self.from, self.last) = (end, end);
        }
    }

    /// The stamp of the next dependent; none if the positions have run out.
    pub fn next_stamp(&mut self) -> Option<[u8; 12]> {
        self.last = self.last.checked_sub(1)?;
        let [a, b, c, d, e, f, g, h] = self.last.to_be_bytes();
        Some([0, a, b, c, d, e, 0, 0, 0, f, g, h])
    }
}

/// The position of the dependent that is stored under `key`.
pub(crate) fn position_of(key: &[u8]) -> u64 {
    position(keys::stamp_of(key))
}

/// One pass over the dependents of an area, or of all, that lie below a position. Give each piece
/// a unit of its own. After a deadlock, the piece can be tried again.
pub struct Pass {
    of: Stored,
    parts: Parts,
    area: Option<downey_config::Name>,
    before: u64,
    next: Key,
    oldest: BTreeMap<(u64, Key), Value>,
    kept_bytes: usize,
}

impl Pass {
    /// None if the database has no sequential dependent.
    pub fn new(
        layout: &std::sync::Arc<Layout>,
        area: Option<downey_config::Name>,
        before: u64,
    ) -> Option<Self> {
        let of = Stored { layout: layout.clone(), segment: layout.dbd().storage.sequential? };
        let (parts, next) = (Parts::declared(layout.dbd()), layout.space().key(&[]));
        Some(Self { of, parts, area, before, next, oldest: BTreeMap::new(), kept_bytes: 0 })
    }

    /// Whether it has been through the database.
    pub fn is_done(&self) -> bool {
        self.next >= self.of.layout.space().end()
    }

    /// The dependents in the next piece, and where the one after starts.
    async fn read(&self, unit: &mut Unit) -> Result<(Vec<(Key, Value)>, Key), UnitError> {
        let (layout, end) = (&self.of.layout, self.of.layout.space().end());
        unit.lock(layout.ancestor(&self.next, 0), Mode::Shared).await?;
        let mut piece = unit.scan(&self.next, &end, Order::Ascending, PIECE, Mode::Shared).await?;
        let next = piece.get(PIECE - 1).map_or(end, |(last, _)| last.successor());
        piece.retain(|(key, _)| {
            let area = || self.parts.part_of(layout.root_field(key)).map(|part| part.name);
            layout.segment_at(key) == Some(self.of.segment)
                && position_of(key) < self.before
                && (self.area.is_none() || self.area == area())
        });
        Ok((piece, next))
    }

    /// Reads a piece. It keeps the oldest dependents that fit `most` and `most_bytes`, and lowers
    /// its position to leave out the rest.
    pub async fn scan(
        &mut self,
        unit: &mut Unit,
        most: usize,
        most_bytes: usize,
    ) -> Result<(), UnitError> {
        let piece;
        (piece, self.next) = self.read(unit).await?;
        for (key, data) in piece {
            self.kept_bytes += data.len();
            self.oldest.insert((position_of(&key), key), data);
        }
        while (self.oldest.len() > most || self.kept_bytes > most_bytes)
            && let Some(((position, _), data)) = self.oldest.pop_last()
        {
            (self.before, self.kept_bytes) = (position, self.kept_bytes - data.len());
        }
        Ok(())
    }

    /// What the scan has found, and the position that they are all of those below.
    pub fn found(self) -> (Vec<Dependent>, u64) {
        let Self { of: Stored { layout, segment }, before, oldest, .. } = self;
        let found = oldest.into_iter().filter(|((position, _), _)| *position < before);
        let found = found.map(|((position, key), data)| Dependent {
            position,
            root: layout.concatenated_key(&key).to_vec(),
            data: layout.widen(segment, data),
        });
        (found.collect(), before)
    }

    /// Deletes those in the next piece, and says how many.
    pub async fn delete(&mut self, unit: &mut Unit) -> Result<usize, UnitError> {
        let (piece, next) = self.read(unit).await?;
        let databases = Databases::only(&self.of.layout);
        let mut changes = Changes { unit, databases: &databases };
        for (key, data) in &piece {
            let old = self.of.layout.widen(self.of.segment, data.clone());
            // Nothing refuses a removal that applies no rule.
            if let Err(crate::call::Failure::Unit(error)) =
                changes.store(&self.of, key, Some(&old), None).await
            {
                return Err(error);
            }
        }
        self.next = next;
        Ok(piece.len())
    }
}
