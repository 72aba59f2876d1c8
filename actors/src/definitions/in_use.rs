//! The work that stands in the way of a change, and how it is kept from growing meanwhile.
//!
//! Invariant: a region marks itself busy and then looks at its code's stops; a change sets
//! [`Stopped::CHANGING`] and then looks for busy regions. So one of the two sees the other.

use std::collections::BTreeSet;
use std::time::Duration;

use downey_config::Name;
use downey_config::resources::{Id, Kind};
use downey_runtime::{Unit, UnitError};
use tokio::time::{Instant, sleep};

use crate::Hub;
use crate::scheduler::{Kind as SeatKind, Seat};
use crate::switches::Stopped;

/// How long a change waits for work to end.
pub(super) const PATIENCE: Duration = Duration::from_secs(2);
const POLL: Duration = Duration::from_millis(1);

/// What sort of work it is.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Sort {
    /// Messages that wait for a region.
    Waiting,
    /// Suspended messages and dead letters.
    Kept,
    Conversation,
    /// A program that ends after its message, when it is told to.
    Program,
    /// A batch job, or other work that a change cannot end.
    Job,
}

/// Work that uses a resource.
pub(crate) struct Use {
    pub id: Id,
    pub sort: Sort,
    /// It reads on from the resource's name.
    pub text: String,
}

/// Waits until `is_done`, for no longer than [`PATIENCE`].
pub(super) async fn until(is_done: impl Fn() -> bool) {
    let deadline = Instant::now() + PATIENCE;
    while !is_done() && Instant::now() < deadline {
        sleep(POLL).await;
    }
}

/// The names among `ids` of one kind of resource.
pub(super) fn names(ids: &BTreeSet<Id>, kind: Kind) -> impl Iterator<Item = Name> {
    ids.iter().filter(move |id| **id == kind.id(id.name)).map(|id| id.name)
}

impl Hub {
    /// All the work that uses any of `ids`.
    pub(crate) async fn uses(
        &self,
        ids: &BTreeSet<Id>,
        unit: &mut Unit,
    ) -> Result<Vec<Use>, UnitError> {
        let mut uses = self.queued_uses(ids);
        uses.extend(self.running_uses(ids));
        if names(ids, Kind::Tran).next().is_some() {
            for (code, count) in crate::desk::conversations_by_code(unit).await? {
                let (id, text) = (Kind::Tran.id(code), format!("conversations: {count}"));
                uses.extend(ids.contains(&id).then_some(Use {
                    id,
                    sort: Sort::Conversation,
                    text,
                }));
            }
        }
        Ok(uses)
    }

    pub(crate) fn queued_uses(&self, ids: &BTreeSet<Id>) -> Vec<Use> {
        let queues = names(ids, Kind::Tran).filter_map(|code| self.queues.get(&code));
        let counts = queues.flat_map(|queue| {
            let id = Kind::Tran.id(queue.definition.code);
            [
                (id, Sort::Waiting, "messages waiting", queue.waiting()),
                (id, Sort::Kept, "messages suspended", queue.suspended()),
                (id, Sort::Kept, "dead letters", queue.dead_letters()),
            ]
        });
        let counts = counts.filter(|(.., count)| *count > 0);
        counts.map(|(id, sort, what, n)| Use { id, sort, text: format!("{what}: {n}") }).collect()
    }

    pub(crate) fn running_uses(&self, ids: &BTreeSet<Id>) -> Vec<Use> {
        let mut uses = Vec::new();
        for (thread, task) in self.coordinators.tasks() {
            let databases = task.psb.databases.iter().map(|it| Kind::Db.id(it.dbd));
            let used = databases.chain([Kind::Pgm.id(task.psb.name)]).filter(|id| ids.contains(id));
            let text = || format!("scheduled in a coordinator's thread {thread}");
            uses.extend(used.map(|id| Use { id, sort: Sort::Job, text: text() }));
        }
        for seat in self.seats.all() {
            let (sort, what) = match seat.kind {
                SeatKind::Batch(_) => (Sort::Job, "a job runs"),
                _ => (Sort::Program, "scheduled"),
            };
            let text = || format!("{what} in region {}", seat.id);
            uses.extend(self.used_by(&seat, ids).into_iter().map(|id| Use {
                id,
                sort,
                text: text(),
            }));
        }
        uses
    }

    /// Those of `ids` that the program in `seat` uses.
    fn used_by(&self, seat: &Seat, ids: &BTreeSet<Id>) -> Vec<Id> {
        let queue = seat.running();
        let program = match (&seat.kind, &queue) {
            (SeatKind::Batch(job), _) if seat.is_busy() || !seat.is_closing() => job.request.psb(),
            (_, Some(queue)) => queue.definition.program,
            _ => return Vec::new(),
        };
        let mut used = vec![Kind::Pgm.id(program)];
        let psb = self.programs.get(&program).and_then(|program| program.psb.as_ref());
        used.extend(psb.iter().flat_map(|psb| &psb.databases).map(|pcb| Kind::Db.id(pcb.dbd)));
        match queue {
            Some(queue) if queue.is_group => {
                let its = |code: &Name| {
                    self.queues.get(code).is_some_and(|it| it.definition.program == program)
                };
                used.extend(names(ids, Kind::Tran).filter(its).map(|code| Kind::Tran.id(code)));
            }
            queue => used.extend(queue.map(|queue| Kind::Tran.id(queue.definition.code))),
        }
        used.retain(|id| ids.contains(id));
        used.dedup();
        used
    }

    /// Sets or clears, in memory, stops that only a change of definitions uses.
    pub(super) fn mark(&self, ids: &BTreeSet<Id>, stops: Stopped, on: bool) {
        let mut programs: BTreeSet<Name> = names(ids, Kind::Pgm).collect();
        for queue in names(ids, Kind::Tran).filter_map(|code| self.queues.get(&code)) {
            queue.switches.mark(stops, on);
            // The regions of a balancing group heed only its program.
            let program = queue.definition.program;
            programs.extend(self.fast_path.groups.contains_key(&program).then_some(program));
        }
        // What a change has moved a code away from is cleared as well.
        for (_, program) in self.programs.iter().filter(|(name, _)| !on || programs.contains(name))
        {
            program.switches.mark(stops & Stopped::CHANGING, on);
        }
        for database in names(ids, Kind::Db).filter_map(|name| self.databases.get(&name)) {
            database.switches.mark(stops & Stopped::CHANGING, on);
            if !on {
                database.release_if_available();
            }
        }
        if !on {
            self.queues.made().filter(|queue| queue.waiting() > 0).for_each(|it| it.reconsider());
        }
    }

    /// Ends the programs that use `ids`, which are marked, and waits a while for that.
    pub(super) async fn dismiss_users(&self, ids: &BTreeSet<Id>) {
        until(|| {
            let seats = self.seats.all().into_iter();
            let seats = seats.filter(|seat| !matches!(seat.kind, SeatKind::Batch(_)));
            let users: Vec<_> = seats.filter(|seat| !self.used_by(seat, ids).is_empty()).collect();
            users.iter().for_each(|seat| seat.dismiss());
            users.is_empty()
        })
        .await;
    }
}
