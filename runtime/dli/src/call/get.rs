//! GU, GN, GNP and their hold forms.

use std::cmp::Ordering;

use downey_runtime::{Mode, UnitError};

use super::search::{Goal, Outcome};
use super::twins::Reading;
use super::{Call, Failure, Segments};
use crate::position::Place;
use crate::ssa::Refusal;
use crate::view::ROOT;
use crate::{Function, Status, keys};

/// What is left of a get that has begun.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Begun {
    /// Nothing: it has a blank status.
    Done,
    /// It may go straight to its segment, but not without a wait or further reads.
    Jump,
    Search,
}

impl Call<'_> {
    /// Begins a get, and ends a GU or GHU that names one segment by key and need not wait for it.
    #[inline]
    pub fn begin_get(&mut self, function: Function, area: &mut Vec<u8>) -> Result<Begun, Failure> {
        let (view, request) = (self.view, self.request);
        self.check_get()?;
        if !matches!(function, Function::Gu | Function::Ghu) {
            return Ok(Begun::Search);
        }
        match view.locking {
            true => self.state.reader.slow_down(),
            false => self.state.reader.clear(),
        }
        let Some(target) = request.target else { return Ok(Begun::Search) };
        let kind = &view.kinds[target];
        let Some(root_end) = self.aim(&kind.path) else { return Ok(Begun::Search) };
        let (lock, key) = (self.lock_for(function), &self.state.key);
        if !kind.allows.read
            || request.levels.iter().any(|level| level.path)
            || lock.is_some_and(|mode| !self.unit.lock_at_once(&key[..root_end], mode))
        {
            return Ok(Begun::Jump);
        }
        let Some(found) = self.unit.get_at_once(key) else { return Ok(Begun::Jump) };
        let Some(stored) = found? else { return Ok(Begun::Search) };
        let stored = view.widen(kind, stored);
        kind.show(&stored, area);
        self.arrive(&kind.path, Goal::First, stored);
        self.set_parentage(&kind.path, Some(target));
        self.state.describe(view, &kind.path);
        self.state.previous = Some(target);
        let returned = Segments { lowest: target, levels: 1 << kind.level() };
        self.state.hold = function.holds().then_some(returned);
        Ok(Begun::Done)
    }

    fn lock_for(&self, function: Function) -> Option<Mode> {
        self.view.locking.then_some(if function.holds() { Mode::Exclusive } else { Mode::Shared })
    }

    /// Ends a get that has `begun`.
    pub async fn finish_get(
        &mut self,
        begun: Begun,
        function: Function,
        area: &mut Vec<u8>,
    ) -> Result<Status, Failure> {
        let (view, request) = (self.view, self.request);
        let (lock, jumps) = (self.lock_for(function), begun == Begun::Jump);
        let (lowest, status) = match request.target {
            Some(target)
                if jumps && self.jump(&view.kinds[target].path, Goal::First, lock).await? =>
            {
                self.set_parentage(&view.kinds[target].path, Some(target));
                (target, Status::OK)
            }
            // A search has a large future. Boxed, it does not weigh on other calls.
            _ => Box::pin(self.find(function, lock, area)).await?,
        };
        let path = &view.kinds[lowest].path;
        self.state.describe(view, path);
        self.state.previous = Some(lowest);
        let levels = self.deliver(path, true, area).await?;
        if function.holds() {
            self.state.hold = Some(Segments { lowest, levels });
        }
        Ok(status)
    }

    fn check_get(&self) -> Result<(), Failure> {
        let Some(target) = self.request.target else {
            return if self.view.allows.find { Ok(()) } else { Err(self.not_allowed()) };
        };
        let target = &self.view.kinds[target];
        for (at, (level, &kind)) in self.request.levels.iter().zip(&target.path).enumerate() {
            let allows = self.view.kinds[kind].allows;
            if level.path && !(allows.path && allows.find) {
                return Err(Refusal::at(Status::AM, at).into());
            }
        }
        if target.allows.find { Ok(()) } else { Err(self.not_allowed()) }
    }

    /// Moves to the segment that the call returns, and gives its kind and the call's status.
    async fn find(
        &mut self,
        function: Function,
        lock: Option<Mode>,
        area: &mut Vec<u8>,
    ) -> Result<(usize, Status), Failure> {
        let request = self.request;
        let goal = match function {
            Function::Gu | Function::Ghu => Goal::First,
            Function::Gnp | Function::Ghnp => Goal::Next { fixed: self.parent_levels()? },
            _ => Goal::Next { fixed: 0 },
        };
        let anywhere = goal == Goal::Next { fixed: 0 };
        if (anywhere && request.restart) || (goal == Goal::First && request.target.is_none()) {
            self.state.rewind();
        }
        let sweeping = anywhere && !self.is_root_confined();
        let reading = Reading { lock, sweeping };
        let found = match request.target {
            Some(target) => (self.find_path(target, goal, reading, area).await?, Status::OK),
            None => {
                let kind = self.find_next(goal, reading).await?;
                (kind, self.movement_to(kind))
            }
        };
        if lock == Some(Mode::Exclusive) {
            self.lock_record().await?;
        }
        Ok(found)
    }

    /// The number of levels down to the parent of a GNP.
    fn parent_levels(&mut self) -> Result<usize, Status> {
        let view = self.view;
        let parentage = self.state.parentage.ok_or(Status::GP)?;
        let parent = &view.kinds[parentage.kind];
        let target = self.request.target.map(|target| &view.kinds[target]);
        if target.is_some_and(|target| target.level() <= parent.level()) {
            return Err(Status::GP);
        }
        if !self.state.position.is_within(view, parentage)
            || target.is_some_and(|target| !target.is_below(parentage.kind))
        {
            self.state.describe(view, &[]);
            return Err(Status::GE);
        }
        Ok(parent.path.len())
    }

    /// Whether the SSAs keep a GN from running off the end of the database.
    fn is_root_confined(&self) -> bool {
        let place = self.state.position.place(self.view, ROOT);
        self.request.levels.first().is_some_and(|root| {
            self.request.is_limited(root)
                || (root.stay && matches!(place, Place::On | Place::Deleted))
        })
    }

    /// A get with SSAs.
    async fn find_path(
        &mut self,
        target: usize,
        goal: Goal,
        reading: Reading,
        area: &mut Vec<u8>,
    ) -> Result<usize, Failure> {
        let path = &self.view.kinds[target].path;
        let satisfied = match self.search(path, goal, reading).await? {
            Outcome::Found => path.len(),
            Outcome::Missing { satisfied } => satisfied,
            Outcome::ParentDeleted => 0,
        };
        let found = satisfied == path.len();
        let path = &path[..satisfied];
        if !matches!(goal, Goal::Next { fixed: 1.. }) {
            self.set_parentage(path, found.then_some(target));
        } else if let Some(kind) = self.marked_parent(path) {
            self.state.parentage = Some(self.state.position.parentage(kind));
        }
        if found {
            return Ok(target);
        }
        if self.deliver(path, false, area).await? == 0 && reading.sweeping {
            return Err(self.end_of_database().into());
        }
        self.state.describe(self.view, path);
        Err(Status::GE.into())
    }

    /// A get with no SSA.
    async fn find_next(&mut self, goal: Goal, reading: Reading) -> Result<usize, Failure> {
        let within = matches!(goal, Goal::Next { fixed: 1.. });
        let parent = self.state.parentage.filter(|_| within).map(|parentage| parentage.kind);
        match (self.walk(parent, reading).await?, parent) {
            (Some(kind), Some(_)) => Ok(kind),
            (Some(kind), None) => {
                self.state.parentage = Some(self.state.position.parentage(kind));
                Ok(kind)
            }
            (None, Some(parent)) => {
                self.state.describe(self.view, &self.view.kinds[parent].path);
                Err(Status::GE.into())
            }
            (None, None) => {
                let status = self.end_of_database();
                Err(if goal == Goal::First { Status::GE } else { status }.into())
            }
        }
    }

    /// Moves to the next readable segment in hierarchic order, staying under `parent`.
    async fn walk(
        &mut self,
        parent: Option<usize>,
        reading: Reading,
    ) -> Result<Option<usize>, UnitError> {
        let view = self.view;
        let mut kind = self.state.position.tip();
        // Whether the twins of `kind` are tried from the first, rather than from position.
        let mut afresh = false;
        let mut descend = self.state.position.place(view, kind) == Place::On;
        loop {
            if let Some(child) = view.kinds[kind].first_child.filter(|_| descend) {
                (kind, afresh) = (child, true);
            }
            if Some(kind) == parent {
                return Ok(None);
            }
            let twins = self.state.position.twins(view, kind);
            let (key_at, end) = (twins.len(), keys::after(&twins));
            let from = if afresh { twins } else { self.state.position.ahead(view, kind) };
            let twin = self.twin_in(kind, key_at, from, &end, reading).await?;
            (descend, afresh) = (twin.is_some(), false);
            if let Some((key, value)) = twin {
                self.state.position.land(view, kind, &key, Some(value));
                if view.kinds[kind].allows.read {
                    return Ok(Some(kind));
                }
            } else if let Some(sibling) = view.kinds[kind].next_sibling {
                (kind, afresh) = (sibling, true);
            } else if let Some(above) = view.kinds[kind].parent {
                if Some(above) == parent {
                    self.state.position.stop_before(view, kind, end);
                }
                kind = above;
            } else {
                return Ok(None);
            }
        }
    }

    fn end_of_database(&mut self) -> Status {
        self.state.rewind();
        self.state.describe(self.view, &[]);
        Status::GB
    }

    /// How a get with no SSA reports its move to `kind`.
    #[inline]
    pub(super) fn movement_to(&self, kind: usize) -> Status {
        let Some(previous) = self.state.previous else { return Status::OK };
        match self.view.kinds[kind].level().cmp(&self.view.kinds[previous].level()) {
            Ordering::Less => Status::GA,
            Ordering::Equal if kind != previous => Status::GK,
            _ => Status::OK,
        }
    }

    /// The lowest kind on `path` whose SSA has command code P.
    fn marked_parent(&self, path: &[usize]) -> Option<usize> {
        let mut levels = path.iter().zip(&self.request.levels);
        levels.rfind(|(_, level)| level.parent).map(|(&kind, _)| kind)
    }

    fn set_parentage(&mut self, satisfied: &[usize], returned: Option<usize>) {
        let kind = self.marked_parent(satisfied).or(returned);
        self.state.parentage = kind.map(|kind| self.state.position.parentage(kind));
    }

    /// Appends the segments on `path` that have command code D and, if the call `found` its target,
    /// the last one. Returns a bit for each level appended.
    async fn deliver(
        &mut self,
        path: &[usize],
        found: bool,
        area: &mut Vec<u8>,
    ) -> Result<u16, Failure> {
        let mut levels = 0;
        for (at, &kind) in path.iter().enumerate() {
            let wanted = (found && at + 1 == path.len())
                || self.request.levels.get(at).is_some_and(|level| level.path);
            if wanted && self.view.kinds[kind].allows.read {
                self.read_current(kind).await?;
                let value = self.state.position.slots[kind].value.as_deref();
                self.view.kinds[kind].show(value.ok_or(Status::GG)?, area);
                levels |= 1 << at;
            }
        }
        Ok(levels)
    }
}
