//! REPL and DLET, which act on held segments. The hold has locked their record.

use downey_runtime::{Order, UnitError, Value};

use super::{Call, Change, Failure, Segments};
use crate::ssa::Refusal;
use crate::view::ROOT;
use crate::{Status, change, keys};

/// How many dependents a DLET reads at once.
const DELETE_BATCH: usize = 256;

/// A copy of `segment`. Memory that was just in use is far quicker to write than new memory.
#[inline]
fn value_in(mut spare: Option<Value>, segment: &[u8]) -> Value {
    let room = spare.as_mut().filter(|it| it.len() == segment.len()).and_then(Value::get_mut);
    room.map(|room| room.copy_from_slice(segment)).and(spare).unwrap_or_else(|| segment.into())
}

impl Call<'_> {
    pub async fn replace(&mut self, mut area: &[u8]) -> Result<Change, Failure> {
        let (view, (hold, replaced)) = (self.view, self.check_replace(area)?);
        for (at, kind) in hold.iter(view) {
            let segment = view.kinds[kind].take(&mut area)?;
            if replaced.includes(at) {
                let (key, value) = (&self.state.position.slots[kind].key, Value::from(segment));
                change::write(self.unit, &view.kinds[kind].own, key, Some(value.clone())).await?;
                self.note_replacement(kind, value);
            }
        }
        Ok(Change::Replaced(replaced))
    }

    /// A REPL in a database that has no index, relationship or capture, which never waits.
    #[inline]
    pub fn replace_at_once(&mut self, mut area: &[u8]) -> Result<Change, Failure> {
        let (view, (hold, replaced)) = (self.view, self.check_replace(area)?);
        for (at, kind) in hold.iter(view) {
            let segment = view.kinds[kind].take(&mut area)?;
            if replaced.includes(at) {
                let value = value_in(self.state.spare.take(), segment);
                self.unit.put(&self.state.position.slots[kind].key, value.clone())?;
                self.note_replacement(kind, value);
            }
        }
        Ok(Change::Replaced(replaced))
    }

    #[inline]
    fn note_replacement(&mut self, kind: usize, value: Value) {
        let slot = &mut self.state.position.slots[kind];
        self.state.reader.patch(&slot.key, &value);
        self.state.spare = slot.value.replace(value);
    }

    /// The segments that are held, and those of them that a REPL replaces.
    #[inline]
    fn check_replace(&mut self, area: &[u8]) -> Result<(Segments, Segments), Failure> {
        let view = self.view;
        let hold = self.held(view.allows.replace)?;
        let mut replaced = Segments { levels: 0, ..hold };
        let mut rest = area;
        for (at, index) in hold.iter(view) {
            let kind = &view.kinds[index];
            let segment = kind.take(&mut rest)?;
            if self.request.levels.get(at).is_some_and(|level| level.skip) {
                continue;
            }
            if kind.allows.replace {
                self.check_key(index, segment)?;
                replaced.levels |= 1 << at;
            } else if hold.levels.is_power_of_two()
                || self.state.position.slots[index].value.as_deref() != Some(segment)
            {
                return Err(Refusal::at(Status::AM, at).into());
            }
        }
        view.check_size(area.len() - rest.len())?;
        Ok((hold, replaced))
    }

    pub async fn delete(&mut self, area: &[u8]) -> Result<Change, Failure> {
        let kind = self.check_delete(area)?;
        let key = &self.state.position.slots[kind].key;
        change::write(self.unit, &self.view.kinds[kind].own, key, None).await?;
        let key = keys::Path::from_slice(key);
        if self.view.kinds[kind].has_dependents {
            Box::pin(self.delete_dependents(&key)).await?;
        }
        self.state.position.forget(kind, &key);
        self.state.hold = None;
        self.state.check_parentage(self.view);
        Ok(Change::Deleted { kind })
    }

    /// The kind that a DLET removes: the one that its SSA names, or else the highest held.
    fn check_delete(&mut self, mut area: &[u8]) -> Result<usize, Failure> {
        let (view, request) = (self.view, self.request);
        for (at, kind) in self.held_for_delete()?.iter(view) {
            let segment = view.kinds[kind].take(&mut area)?;
            if request.target.is_none_or(|target| target == kind) {
                if !view.kinds[kind].allows.delete {
                    return Err(Refusal::at(Status::AM, at).into());
                }
                self.check_key(kind, segment)?;
                return Ok(kind);
            }
        }
        Err(Status::DJ.into())
    }

    pub(super) fn held_for_delete(&mut self) -> Result<Segments, Failure> {
        let levels = &self.request.levels;
        if levels.iter().filter(|level| level.given).count() > 1 {
            return Err(Refusal::at(Status::AJ, levels.len() - 1).into());
        }
        self.held(self.view.allows.delete)
    }

    async fn delete_dependents(&mut self, key: &[u8]) -> Result<(), UnitError> {
        let mut of = self.view.kinds[ROOT].own.clone();
        let (mut from, end) = (keys::Path::from_slice(key), keys::after(key));
        loop {
            let batch = self.unit.range(&from, &end, Order::Ascending, DELETE_BATCH).await?;
            for (dependent, _) in &batch {
                of.segment = of.layout.segment_at(dependent).unwrap_or(of.segment);
                change::write(self.unit, &of, dependent, None).await?;
            }
            let Some((last, _)) = batch.get(DELETE_BATCH - 1) else { return Ok(()) };
            from = keys::join(last, &[0]);
        }
    }

    /// The hold, if the call is `allowed` and its SSAs are unqualified and on the held path.
    #[inline]
    pub(super) fn held(&mut self, allowed: bool) -> Result<Segments, Failure> {
        if let Some(at) = self.request.levels.iter().position(|level| level.qualified) {
            return Err(Refusal::at(Status::AJ, at).into());
        }
        if !allowed {
            return Err(self.not_allowed());
        }
        let hold = self.state.hold.filter(|hold| hold.levels != 0).ok_or(Status::DJ)?;
        let path = &self.view.kinds[hold.lowest].path;
        if self.request.target.is_some_and(|target| !path.contains(&target)) {
            return Err(Status::DJ.into());
        }
        // An update that was refused may have left another level there.
        self.state.feedback.level = path.len() as u8;
        Ok(hold)
    }

    #[inline]
    fn check_key(&self, kind: usize, segment: &[u8]) -> Result<(), Status> {
        let held = self.state.position.sequence_field(self.view, kind);
        let kind = &self.view.kinds[kind];
        if kind.collation.matches(&segment[kind.key.clone()], held) {
            Ok(())
        } else {
            Err(Status::DA)
        }
    }
}
