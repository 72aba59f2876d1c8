//! Keeps calls out of partitions and areas that are stopped.
//!
//! A call whose root key is known is judged before it runs. Any other is judged by where it went,
//! and is then undone: a get has changed nothing, and an insert has a savepoint.

use downey_config::Name;
use downey_runtime::{Key, Unit, UnitError};

use crate::keys::{self, Path};
use crate::schedule::Pcb;
use crate::view::{ROOT, Route, View};
use crate::{Function, Layout, Parts, Schedule, Status};

/// A status, and the part that is its cause.
type Barrier = (Status, Option<Name>);

impl Pcb {
    fn parts_of(&self, layout: &Layout) -> Option<&Parts> {
        let mut all = self.extras.parts.iter();
        all.find(|(name, _)| *name == layout.dbd().name).map(|(_, parts)| &**parts)
    }

    /// What bars the root whose sequence field is stored as `field`.
    fn barrier(&self, layout: &Layout, field: &[u8], updates: bool) -> Option<Barrier> {
        let parts = self.parts_of(layout)?;
        match parts.part_of(field) {
            None => Some((Status::FM, None)),
            Some(part) if part.stops.allow(updates) => None,
            Some(part) if parts.are_areas() => Some((Status::FH, Some(part.name))),
            Some(part) => Some((Status::BA, Some(part.name))),
        }
    }

    /// What bars one of the segments that position is on.
    fn barrier_here(&self, updates: bool) -> Option<Barrier> {
        let homes = self.state.homes(&self.view);
        homes
            .iter()
            .find_map(|(of, key)| self.barrier(&of.layout, of.layout.root_field(key), updates))
    }

    /// An update may follow a relationship to any record, so there it needs every part.
    fn barrier_anywhere(&self) -> Option<Barrier> {
        let mut related = self.view.databases.all().flat_map(|layout| &layout.dbd().segments);
        related.find(|segment| segment.relations.logical_parent.is_some())?;
        let mut parts = self.extras.parts.iter().flat_map(|(_, parts)| parts.all());
        parts.find(|part| !part.stops.allow(true)).map(|part| (Status::BA, Some(part.name)))
    }
}

/// The database whose roots a PCB reads in key order, if it does.
fn stored_roots(view: &View) -> Option<&Layout> {
    let root = &view.kinds[ROOT];
    matches!(root.route, Route::Down | Route::RootKeys).then_some(&*root.own.layout)
}

impl Schedule {
    pub(super) async fn call_in_parts(
        &mut self,
        unit: &mut Unit,
        pcb: usize,
        function: Function,
        ssas: &[&[u8]],
        area: &mut Vec<u8>,
    ) -> Result<Status, UnitError> {
        if let Err(refusal) = self.request.parse(&self.pcbs[pcb].view, ssas) {
            return Ok(self.turn_away(pcb, function, area, refusal));
        }
        let moves = self.moves_pointers();
        let updates = moves || !function.is_get();
        if let Some((status, part)) = self.barrier_before(pcb, function, moves) {
            self.pcbs[pcb].extras.refused_by = part;
            return Ok(self.turn_away(pcb, function, area, status));
        }
        let is_divided = !self.pcbs[pcb].extras.parts.is_empty();
        let savepoint = (is_divided && function == Function::Isrt).then(|| unit.savepoint());
        let searched = if is_divided { self.roots_ahead(pcb, function) } else { None };
        let status = match self.step(unit, pcb, function, ssas, area) {
            Some(status) => status,
            None => self.call_plainly(unit, pcb, function, ssas, area).await?,
        };
        let searches = !matches!(function, Function::Repl | Function::Dlet);
        let has_run = status.is_success() || matches!(status, Status::GE | Status::GB | Status::II);
        if is_divided && searches && has_run {
            let passed = searched.and_then(|range| self.partition_passed(pcb, range));
            let own = &self.pcbs[pcb];
            let (barrier, resume) = match passed {
                Some((name, end)) => (Some((Status::BA, Some(name))), Some(end)),
                None if status == Status::II && self.request.levels.len() == 1 => {
                    (self.barrier_of_duplicate(pcb), None)
                }
                None => (own.barrier_here(updates), None),
            };
            if let Some((status, part)) = barrier {
                savepoint.into_iter().for_each(|savepoint| unit.roll_back_to(savepoint));
                let Pcb { view, state, extras, .. } = &mut self.pcbs[pcb];
                state.withdraw(view, resume.as_deref().map(Path::from_slice));
                extras.refused_by = part;
                return Ok(self.turn_away(pcb, function, area, status));
            }
        }
        if moves && status.is_success() {
            self.move_pointers(unit, pcb).await?;
        }
        Ok(status)
    }

    fn barrier_before(&self, pcb: usize, function: Function, moves: bool) -> Option<Barrier> {
        let (own, levels) = (&self.pcbs[pcb], &self.request.levels);
        if moves && (self.read_only || !own.view.locking) {
            return Some((Status::AM, None));
        } else if moves && own.extras.frozen {
            return Some((Status::BA, None));
        } else if function == Function::Dlet && levels.iter().any(|it| it.pointers.names_a_twin()) {
            return Some((Status::AJ, None));
        } else if own.extras.parts.is_empty() {
            return None;
        }
        let updates = moves || !function.is_get();
        let by_record = if matches!(function, Function::Repl | Function::Dlet) {
            own.state.hold.and_then(|_| own.barrier_here(true))
        } else {
            let key = levels.first().and_then(|root| self.request.key(root));
            stored_roots(&own.view)
                .zip(key)
                .and_then(|(layout, key)| own.barrier(layout, key, updates))
        };
        by_record.or_else(|| if updates { own.barrier_anywhere() } else { None })
    }

    fn barrier_of_duplicate(&self, pcb: usize) -> Option<Barrier> {
        let own = &self.pcbs[pcb];
        let layout = stored_roots(&own.view)?;
        own.barrier(layout, layout.root_field(own.state.new_key()), true)
    }

    /// The stored keys among which the call may search for a root; none if it stays where it is.
    fn roots_ahead(&self, pcb: usize, function: Function) -> Option<(Path, Path)> {
        let (Pcb { view, state, .. }, request) = (&self.pcbs[pcb], &self.request);
        stored_roots(view)?;
        let (root, is_on) = (request.levels.first(), state.is_in_record(view));
        let top = Path::from_slice(&view.generation);
        let from = match function {
            _ if is_on && root.is_some_and(|root| root.stay) => return None,
            Function::Gn | Function::Ghn if !request.restart => state.roots_from(view),
            Function::Gn | Function::Ghn => top.clone(),
            Function::Isrt if request.levels.len() == 1 || root.is_some_and(|it| it.path) => {
                return None;
            }
            Function::Gu | Function::Ghu | Function::Isrt => {
                (!is_on || root.is_none_or(|root| root.given)).then(|| top.clone())?
            }
            _ => return None,
        };
        let Some(root) = root else { return Some((from, keys::after(&top))) };
        let spans = || request.spans(root, &view.kinds[ROOT], &top);
        Some((spans().map(|span| span.low).min()?.max(from), spans().map(|span| span.high).max()?))
    }

    /// The first stopped partition that a search went into or through, and where it ends.
    fn partition_passed(&self, pcb: usize, (from, mut to): (Path, Path)) -> Option<(Name, Key)> {
        let own = &self.pcbs[pcb];
        let layout = stored_roots(&own.view)?;
        let parts = own.parts_of(layout).filter(|parts| !parts.are_areas())?;
        if own.state.is_in_record(&own.view) {
            to = to.min(keys::after(own.state.record()));
        }
        let mut stopped = parts.ranges(layout).filter(|(part, ..)| !part.stops.allow(false));
        let passed =
            stopped.find(|(_, low, high)| from < to && from[..] < high[..] && low[..] < to[..]);
        passed.map(|(part, _, high)| (part.name, high))
    }
}
