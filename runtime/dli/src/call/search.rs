//! Finds a path that satisfies a call's SSAs.
//!
//! The search goes down a level when a twin satisfies its SSA, and back up to try the parent's next
//! twin when none does. It moves the PCB's position as it goes, so a failed call is left where it
//! gave up.

use downey_runtime::{Mode, Order, UnitError, Value};

use super::Call;
use super::twins::Reading;
use crate::keys::{self, Path};
use crate::position::Place;
use crate::view::ROOT;

/// What a search is for.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Goal {
    /// The first path in the database.
    First,
    /// The next path after position, without moving on the top `fixed` levels.
    Next { fixed: usize },
    /// The parent of an insert: as `First`, but what lies below it is kept.
    Parent,
}

pub(super) enum Outcome {
    Found,
    /// The last path tried was good for its top `satisfied` levels.
    Missing {
        satisfied: usize,
    },
    /// An insert relies on a current segment that has been deleted.
    ParentDeleted,
}

struct Search<'a> {
    path: &'a [usize],
    goal: Goal,
    reading: Reading,
    /// Whether twins behind position are left out.
    resuming: bool,
}

/// The result of trying one level.
#[derive(Clone, Copy, PartialEq)]
enum Step {
    /// Position is on a twin, and later ones may be tried.
    Candidate,
    /// Position is on the only twin that may be tried.
    OnlyCandidate,
    Exhausted,
    Deleted,
}

impl Search<'_> {
    /// Whether the segment found at `level` is the one that the call returns.
    fn returns(&self, level: usize) -> bool {
        self.goal != Goal::Parent && level + 1 == self.path.len()
    }
}

impl Call<'_> {
    /// Goes straight to the end of `path` with one lock and one read, if every level gives a
    /// unique key and nothing else. False, with position unmoved, if it cannot or nothing is there.
    pub(super) async fn jump(
        &mut self,
        path: &[usize],
        goal: Goal,
        lock: Option<Mode>,
    ) -> Result<bool, UnitError> {
        let Some(root_end) = self.aim(path) else { return Ok(false) };
        if let Some(mode) = lock {
            self.unit.lock(&self.state.key[..root_end], mode).await?;
        }
        let Some(stored) = self.unit.get(&self.state.key).await? else { return Ok(false) };
        self.arrive(path, goal, stored);
        Ok(true)
    }

    /// Builds the key that a jump goes to, and gives the length of its root's.
    #[inline]
    pub(super) fn aim(&mut self, path: &[usize]) -> Option<usize> {
        let (view, request, state) = (self.view, self.request, &mut *self.state);
        if view.routed {
            return None;
        }
        state.key.clear();
        state.key.extend_from_slice(&view.generation);
        let mut root_end = 0;
        for (&index, level) in path.iter().zip(&request.levels) {
            let kind = &view.kinds[index];
            let key = request.key(level)?;
            if !kind.unique || level.needs_data() || level.stay {
                return None;
            }
            if index == ROOT {
                root_end = state.key.len() + key.len();
            } else {
                state.key.push(kind.id);
            }
            state.key.extend_from_slice(key);
        }
        Some(root_end)
    }

    /// Moves to the segment that was aimed at.
    #[inline]
    pub(super) fn arrive(&mut self, path: &[usize], goal: Goal, stored: Value) {
        let (view, state) = (self.view, &mut *self.state);
        let (&lowest, above) = path.split_last().expect("a path has a root");
        let mut end = view.generation.len();
        for &kind in above {
            end += view.kinds[kind].key.len();
            state.position.pass_through(view, kind, &state.key[..end], None);
            end += 1;
        }
        let value = Some(view.widen(&view.kinds[lowest], stored));
        match goal {
            Goal::Parent => state.position.pass_through(view, lowest, &state.key, value),
            _ => state.position.land(view, lowest, &state.key, value),
        }
    }

    /// Searches for a segment on each level of `path`.
    pub(super) async fn search(
        &mut self,
        path: &[usize],
        goal: Goal,
        reading: Reading,
    ) -> Result<Outcome, UnitError> {
        let mut search =
            Search { path, goal, reading, resuming: matches!(goal, Goal::Next { .. }) };
        // A bit for each level that has later twins to try.
        let mut open = 0u16;
        let (mut level, mut satisfied) = (0, 0);
        let mut step = self.enter_level(&mut search, level).await?;
        loop {
            if step == Step::Deleted {
                return Ok(Outcome::ParentDeleted);
            }
            open &= (1 << level) - 1;
            if step == Step::Exhausted {
                let Some(above) = open.checked_ilog2() else {
                    return Ok(Outcome::Missing { satisfied });
                };
                level = above as usize;
                let from = self.state.position.ahead(self.view, path[level]);
                step = self.advance(&search, level, from, false).await?;
                continue;
            }
            open |= u16::from(step == Step::Candidate) << level;
            level += 1;
            satisfied = level;
            if level == path.len() {
                return Ok(Outcome::Found);
            }
            step = self.enter_level(&mut search, level).await?;
        }
    }

    /// Finds the first candidate at `at` under the parent just reached.
    async fn enter_level(&mut self, search: &mut Search<'_>, at: usize) -> Result<Step, UnitError> {
        let (view, kind, level) = (self.view, search.path[at], &self.request.levels[at]);
        let place = self.state.position.place(view, kind);
        let (forward, fixed) = match search.goal {
            Goal::Next { fixed } => (true, at < fixed),
            Goal::First | Goal::Parent => (false, false),
        };
        let first = level.first && forward && kind != ROOT;
        let last = level.last && kind != ROOT;
        let pinned = fixed || (!first && !last && (level.stay || (!forward && !level.given)));
        match place {
            Place::On if pinned => {
                let returns = search.returns(at);
                if (returns && search.resuming) || !self.current_matches(kind, at).await? {
                    return Ok(Step::Exhausted);
                }
                match returns {
                    true => self.state.position.revisit(view, kind),
                    false => self.state.position.activate(view, kind),
                }
                return Ok(Step::OnlyCandidate);
            }
            Place::Deleted if pinned && search.goal == Goal::Parent => return Ok(Step::Deleted),
            Place::Deleted if pinned && level.stay => return Ok(Step::Exhausted),
            _ => {}
        }
        search.resuming &= !first;
        let from = if level.pointers.start != 0 {
            Box::pin(self.subset_start(kind, level.pointers.start)).await?
        } else if !search.resuming {
            self.state.position.twins(view, kind)
        } else if self.state.position.has_passed(view, kind) {
            return Ok(Step::Exhausted);
        } else if place != Place::On || search.returns(at) {
            self.state.position.ahead(view, kind)
        } else if last {
            Path::from_slice(&self.state.position.slots[kind].key)
        } else if self.current_matches(kind, at).await? {
            self.state.position.activate(view, kind);
            return Ok(self.candidate(kind, at));
        } else {
            self.state.position.ahead(view, kind)
        };
        self.advance(search, at, from, search.resuming && place == Place::On).await
    }

    /// Moves to the candidate at `at` from `from` on, or else to where the search gives up.
    /// `leaving` says that position is on a twin that an earlier call found.
    async fn advance(
        &mut self,
        search: &Search<'_>,
        at: usize,
        from: Path,
        leaving: bool,
    ) -> Result<Step, UnitError> {
        let (view, request, kind) = (self.view, self.request, search.path[at]);
        let level = &request.levels[at];
        let last = level.last && kind != ROOT;
        let twin = match last {
            _ if view.routed => {
                let order = if last { Order::Descending } else { Order::Ascending };
                Box::pin(self.routed_match(kind, level, from.clone(), order, search.reading))
                    .await?
            }
            true => self.last_match(kind, level, from.clone()).await?,
            false => self.first_match(kind, level, from.clone(), search.reading).await?,
        };
        let position = &mut self.state.position;
        if let Some((key, value)) = twin {
            match search.returns(at) {
                true => position.land(view, kind, &key, Some(value)),
                false => position.pass_through(view, kind, &key, Some(value)),
            }
            return Ok(if last { Step::OnlyCandidate } else { self.candidate(kind, at) });
        }
        let twins = position.twins(view, kind);
        let limit = request.spans(level, &view.kinds[kind], &twins).map(|span| span.high).max();
        let limit = limit.unwrap_or_else(|| keys::after(&twins));
        // Position stays on a twin that is already too high, or has the one key asked for.
        let stays = leaving
            && (position.slots[kind].key[..] >= limit[..]
                || (view.kinds[kind].unique
                    && request.key(level) == Some(position.sequence_field(view, kind))));
        if !stays {
            position.stop_before(view, kind, limit.max(from));
        }
        Ok(Step::Exhausted)
    }

    /// Equality on a unique key keeps the search under the twin that has it.
    fn candidate(&self, kind: usize, at: usize) -> Step {
        let keyed = self.request.key(&self.request.levels[at]).is_some();
        if keyed && self.view.kinds[kind].unique { Step::OnlyCandidate } else { Step::Candidate }
    }

    async fn current_matches(&mut self, kind: usize, at: usize) -> Result<bool, UnitError> {
        let level = &self.request.levels[at];
        if self.view.routed {
            let position = &self.state.position;
            let (slot, key_at) = (&position.slots[kind], position.key_at(kind));
            let (key, data) = (Path::from_slice(&slot.key), slot.value.clone().unwrap_or_default());
            return Box::pin(self.satisfies(kind, level, &key, key_at, &data)).await;
        }
        if level.needs_data() {
            self.read_current(kind).await?;
        }
        let position = &self.state.position;
        let data = position.slots[kind].value.as_deref().unwrap_or_default();
        Ok(self.request.accepts(level, position.sequence_field(self.view, kind), data))
    }
}
