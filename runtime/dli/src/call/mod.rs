//! One call on one PCB.
//!
//! Invariant: a record is read only under a lock on its root's key, and changed only under an
//! exclusive one. A search for a root locks the key that it tries, present or absent, or the range
//! that it scans. Locks last until the unit ends, so units are serializable, and whatever a
//! position has read stays true until this program changes it.

mod get;
mod insert;
mod involved;
mod load;
mod place;
mod routed;
mod search;
mod special;
mod step;
mod twins;
mod update;

use downey_runtime::{Mode, Unit, UnitError, Value};
pub(crate) use get::Begun;

use crate::position::{Parentage, Position};
use crate::reader::Reader;
use crate::ssa::{Refusal, Request};
use crate::view::{ROOT, View};
use crate::{Feedback, Status};

/// All that calls change in a PCB.
pub(crate) struct PcbState {
    pub feedback: Feedback,
    pub reader: Reader,
    pub hold: Option<Segments>,
    position: Position,
    parentage: Option<Parentage>,
    /// The type last returned or inserted, from which GA and GK follow.
    previous: Option<usize>,
    /// Whether a load found the database empty. It outlasts the load's checkpoints.
    load_started: bool,
    /// Room to build a key in.
    key: Vec<u8>,
    /// What the last REPL replaced. Once nobody else has it, it is room for the next one's data.
    spare: Option<Value>,
}

/// Some of the current segments on one path.
#[derive(Clone, Copy)]
pub(crate) struct Segments {
    /// The kind that ends the path.
    lowest: usize,
    /// A bit for each level.
    levels: u16,
}

/// What an update did, in terms of its own PCB's position.
#[derive(Clone, Copy)]
pub(crate) enum Change {
    Inserted,
    Replaced(Segments),
    Deleted {
        kind: usize,
    },
    /// Any segment of any database may have changed.
    Anything,
}

/// Why a call stopped short.
pub(crate) enum Failure {
    Refused(Refusal),
    Unit(UnitError),
}

pub(crate) struct Call<'a> {
    pub view: &'a View,
    pub state: &'a mut PcbState,
    pub unit: &'a mut Unit,
    pub request: &'a Request,
}

impl Segments {
    fn includes(self, level: usize) -> bool {
        self.levels & (1 << level) != 0
    }

    /// Their levels and kinds, from the top down.
    fn iter(self, view: &View) -> impl Iterator<Item = (usize, usize)> {
        let path = view.kinds[self.lowest].path.iter().copied().enumerate();
        path.filter(move |&(level, _)| self.includes(level))
    }
}

impl PcbState {
    pub fn new(view: &View, feedback: Feedback) -> Self {
        Self {
            feedback,
            reader: Reader::default(),
            hold: None,
            position: Position::new(view),
            parentage: None,
            previous: None,
            load_started: false,
            key: Vec::new(),
            spare: None,
        }
    }

    pub fn reset(&mut self) {
        self.reader.clear();
        self.hold = None;
        self.rewind();
    }

    /// The key of the root last entered.
    pub fn record(&self) -> &[u8] {
        self.position.slots.first().map_or(&[], |root| &root.key)
    }

    pub fn is_in_record(&self, view: &View) -> bool {
        self.position.is_on(view, ROOT)
    }

    /// The kind and data of the segment that is held, if there is just one.
    pub fn held_alone(&self) -> Option<(usize, &[u8])> {
        let hold = self.hold.filter(|hold| hold.levels.is_power_of_two())?;
        let is_lowest = hold.levels.ilog2() + 1 == u32::from(self.feedback.level);
        let data = self.position.slots[hold.lowest].value.as_deref().filter(|_| is_lowest)?;
        Some((hold.lowest, data))
    }

    /// Goes back to the top of the database.
    fn rewind(&mut self) {
        self.position.rewind();
        self.parentage = None;
        self.previous = None;
    }

    /// Follows a change that another PCB made to the same database.
    pub fn observe(&mut self, view: &View, change: Change, author_view: &View, author: &Self) {
        let own_kind = |kind: usize| view.kind_of(author_view.kinds[kind].segment);
        match change {
            Change::Inserted | Change::Anything => {}
            Change::Replaced(segments) => {
                for (_, kind) in segments.iter(author_view) {
                    let replaced = &author.position.slots[kind];
                    let Some(value) = &replaced.value else { continue };
                    self.reader.patch(&replaced.key, value);
                    if let Some(slot) = own_kind(kind).map(|own| &mut self.position.slots[own])
                        && slot.key == replaced.key
                    {
                        slot.value = Some(value.clone());
                    }
                }
            }
            Change::Deleted { kind } => {
                if let Some(own) = own_kind(kind) {
                    self.position.forget(own, &author.position.slots[kind].key);
                    self.hold = self.hold.filter(|hold| self.position.is_on(view, hold.lowest));
                    self.check_parentage(view);
                }
            }
        }
    }

    /// Cancels parentage if an update has left or deleted the parent.
    fn check_parentage(&mut self, view: &View) {
        self.parentage = self.parentage.filter(|&parent| self.position.is_within(view, parent));
    }

    /// Sets the feedback to the segments last entered on `path`.
    #[inline]
    fn describe(&mut self, view: &View, path: &[usize]) {
        let feedback = &mut self.feedback;
        feedback.level = path.len() as u8;
        feedback.segment = path.last().map(|&kind| view.kinds[kind].name);
        feedback.key_length = 0;
        for &kind in path {
            let key = self.position.sequence_field(view, kind);
            let shown = &mut feedback.key_area[feedback.key_length..][..key.len()];
            shown.copy_from_slice(key);
            view.kinds[kind].collation.decode(shown);
            feedback.key_length += key.len();
        }
    }
}

impl Call<'_> {
    /// AM, at the level of the last SSA if there is one.
    pub fn not_allowed(&self) -> Failure {
        let level = self.request.levels.len().checked_sub(1);
        Failure::Refused(Refusal { status: Status::AM, level })
    }

    /// Takes the current record for changes.
    async fn lock_record(&mut self) -> Result<(), UnitError> {
        let position = &self.state.position;
        if self.view.routed {
            let (tip, slots) = (position.tip(), &position.slots);
            let mut path = self.view.kinds[tip].path.iter().copied();
            let on = path.rfind(|&kind| position.is_on(self.view, kind)).unwrap_or(ROOT);
            let kind = &self.view.kinds[on];
            let home = kind.home(&slots[on].key);
            return Box::pin(kind.own.lock(self.unit, &home, Some(Mode::Exclusive))).await;
        }
        self.unit.lock(&position.slots[ROOT].key, Mode::Exclusive).await
    }

    /// Reads the data of the current segment of `kind`, if the search has not. It can be missing
    /// only for a PCB that takes no locks.
    async fn read_current(&mut self, kind: usize) -> Result<(), UnitError> {
        let slot = &mut self.state.position.slots[kind];
        if slot.value.is_none() {
            let stored = self.unit.get(&slot.key).await?;
            slot.value = stored.map(|stored| self.view.widen(&self.view.kinds[kind], stored));
        }
        Ok(())
    }
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        Self::Refused(refusal)
    }
}

impl From<Status> for Failure {
    fn from(status: Status) -> Self {
        Self::Refused(status.into())
    }
}

impl From<UnitError> for Failure {
    fn from(error: UnitError) -> Self {
        Self::Unit(error)
    }
}
