//! Goes through twins one at a time, whatever other calls come between.

use std::marker::PhantomData;

use downey_dli::Function;

use super::binding::Binding;
use super::segment::{FieldError, KeyBytes};
use super::unit::{Ssa, keyed};
use super::{Error, Held, Result, Segment, Unit};

/// A place among a database's roots, or among one parent's children. It does not borrow the unit,
/// so the loop's body can make other calls.
#[must_use = "a scan reads nothing until `next` is called"]
pub struct Scan<S> {
    /// The parent's concatenated key, which is empty for roots. None once there is no more to read.
    parent: Option<KeyBytes>,
    from: Option<KeyBytes>,
    through: Option<KeyBytes>,
    bad_bound: Option<FieldError>,
    place: Option<Place>,
    segment: PhantomData<fn() -> S>,
}

/// The twin last returned.
struct Place {
    key: KeyBytes,
    /// How many twins with that key have been returned.
    equals: u64,
    /// The PCB's count of changes when the first of them was.
    changes: u64,
    ticket: u64,
}

impl<S: Segment> Scan<S> {
    pub(super) fn new(parent: Option<KeyBytes>) -> Self {
        Self {
            parent,
            from: None,
            through: None,
            bad_bound: None,
            place: None,
            segment: PhantomData,
        }
    }

    /// Leaves out the keys below `key`.
    pub fn from(mut self, key: S::OwnKey<'_>) -> Self {
        self.from = self.bound(key);
        self
    }

    /// Leaves out the keys above `key`.
    pub fn through(mut self, key: S::OwnKey<'_>) -> Self {
        self.through = self.bound(key);
        self
    }

    /// Reads the next segment.
    pub async fn next(&mut self, unit: &mut Unit<'_>) -> Result<Option<S>> {
        Ok(self.step(unit, Function::Gu, Function::Gn).await?.map(Held::into_inner))
    }

    /// Reads the next segment for update.
    pub async fn hold_next(&mut self, unit: &mut Unit<'_>) -> Result<Option<Held<S>>> {
        self.step(unit, Function::Ghu, Function::Ghn).await
    }

    /// Reads the next segments, at most `limit` of them.
    pub async fn take(&mut self, unit: &mut Unit<'_>, limit: usize) -> Result<Vec<S>> {
        let mut segments = Vec::new();
        while segments.len() < limit
            && let Some(segment) = self.next(unit).await?
        {
            segments.push(segment);
        }
        Ok(segments)
    }

    fn bound(&mut self, key: S::OwnKey<'_>) -> Option<KeyBytes> {
        let mut bytes = KeyBytes::new();
        if let Err(error) = S::write_own_key(key, &mut bytes) {
            self.bad_bound = Some(error);
        }
        Some(bytes)
    }

    async fn step(
        &mut self,
        unit: &mut Unit<'_>,
        first: Function,
        next: Function,
    ) -> Result<Option<Held<S>>> {
        if let Some(error) = &self.bad_bound {
            return Err(error.in_writing(S::SHAPE));
        }
        let Some(mut key) = self.parent.clone() else { return Ok(None) };
        let binding = unit.binding::<S>()?;
        let pcb = &unit.state.pcbs[binding.pcb];
        let (function, lowest, skip) = match &self.place {
            None => (first, self.from.as_ref().map(|key| (b">=", key)), 0),
            Some(place) if place.ticket == pcb.ticket => (next, None, 0),
            Some(place) if S::SHAPE.is_unique() => (first, Some((b"> ", &place.key)), 0),
            Some(place) if place.changes == pcb.changes => {
                (next, Some((b">=", &place.key)), place.equals)
            }
            Some(_) => {
                return Err(Error::abend(format_args!(
                    "a scan of {}, which has no unique key, lost its place to an insert or delete \
                     in the same database: read the segments first, with `take`",
                    S::SHAPE.type_name
                )));
            }
        };
        let own = self.ssa(binding, lowest);
        let above = S::SHAPE.parent.map(|parent| keyed(parent, &key));
        let ssas: &[&[u8]] = match &above {
            Some(above) => &[above, &own],
            None => &[&own],
        };
        let mut found = true;
        for passed in 0..skip {
            let function = if passed == 0 { Function::Gu } else { Function::Gn };
            found = found && unit.fetch(binding.pcb, function, S::SHAPE, ssas).await?;
        }
        if !found || !unit.fetch(binding.pcb, function, S::SHAPE, ssas).await? {
            self.parent = None;
            return Ok(None);
        }

        let pcb = &unit.state.pcbs[binding.pcb];
        let own_key = S::SHAPE.key_in(&pcb.area);
        let (equals, changes) = match &self.place {
            Some(place) if *place.key == *own_key => (place.equals + 1, place.changes),
            _ => (1, pcb.changes),
        };
        let place =
            Place { key: KeyBytes::from_slice(own_key), equals, changes, ticket: pcb.ticket };
        self.place = Some(place);
        key.extend_from_slice(own_key);
        unit.fetched(binding.pcb, key).map(Some)
    }

    fn ssa(&self, binding: Binding, lowest: Option<(&[u8; 2], &KeyBytes)>) -> Ssa {
        let mut ssa = Ssa::from_slice(S::SHAPE.name.padded());
        let Some(field) = binding.key_name else { return ssa };
        let highest = self.through.as_ref().map(|key| (b"<=", key));
        for ((operator, key), opener) in lowest.into_iter().chain(highest).zip(*b"(&") {
            ssa.push(opener);
            ssa.extend_from_slice(field.padded());
            ssa.extend_from_slice(operator);
            ssa.extend_from_slice(key);
        }
        if lowest.or(highest).is_some() {
            ssa.push(b')');
        }
        ssa
    }
}
