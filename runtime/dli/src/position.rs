//! Where a PCB is in its database.
//!
//! Each sensitive type has one slot, which says where the PCB is among that type's twins.
//!
//! Invariant: a slot counts only while its parent's slot is on the very visit under which it was
//! set and, with single positioning, points to it as the active child. So moving a parent clears
//! all below it without touching them, and the two kinds of positioning differ in one test.

use downey_runtime::Value;

use crate::keys::{self, GENERATION_BYTES, Path};
use crate::view::{ROOT, Route, View};

/// Where a PCB is among the twins of one type.
#[derive(Clone, Copy, PartialEq, Default)]
pub(crate) enum Place {
    /// It has not been among them.
    #[default]
    Outside,
    /// On the twin `key`.
    On,
    /// Where the twin `key` was until it was deleted.
    Deleted,
    /// Between twins, before the bound `resume`.
    Between,
}

#[derive(Default)]
pub(crate) struct Slot {
    place: Place,
    /// The stored key of the twin last entered.
    pub key: Vec<u8>,
    /// Where the sequence field starts in `key`.
    key_at: usize,
    /// That twin's data, unless it has been left to be read when it is needed.
    pub value: Option<Value>,
    /// In a routed view, the stored keys of that twin's segment and of its destination parent.
    homes: [Vec<u8>; 2],
    resume: Path,
    /// Tells this stay on a twin from every other.
    visit: u64,
    parent_visit: u64,
    /// The child type that position last went into.
    child: Option<usize>,
}

/// The segment that confines GNP.
#[derive(Clone, Copy)]
pub(crate) struct Parentage {
    pub kind: usize,
    visit: u64,
}

pub(crate) struct Position {
    pub slots: Vec<Slot>,
    visits: u64,
}

impl Position {
    pub fn new(view: &View) -> Self {
        Self { slots: view.kinds.iter().map(|_| Slot::default()).collect(), visits: 0 }
    }

    /// Goes before the first root.
    pub fn rewind(&mut self) {
        self.slots[ROOT].place = Place::Outside;
    }

    /// The place among the twins of `kind`, given that position is on its parent.
    #[inline]
    pub fn place(&self, view: &View, kind: usize) -> Place {
        let slot = &self.slots[kind];
        let counts = view.kinds[kind].parent.is_none_or(|parent| {
            let parent = &self.slots[parent];
            parent.visit == slot.parent_visit
                && (view.multiple_positioning || parent.child == Some(kind))
        });
        if counts { slot.place } else { Place::Outside }
    }

    /// Whether position is on a segment of `kind`, or among its dependents.
    pub fn is_on(&self, view: &View, kind: usize) -> bool {
        view.kinds[kind].path.iter().all(|&above| self.place(view, above) == Place::On)
    }

    /// Whether position has gone on to a later type under the parent of `kind`.
    pub fn has_passed(&self, view: &View, kind: usize) -> bool {
        let active = view.kinds[kind].parent.and_then(|parent| self.slots[parent].child);
        !view.multiple_positioning && active.is_some_and(|active| active > kind)
    }

    /// The lowest type on the path of the last call.
    pub fn tip(&self) -> usize {
        let mut kind = ROOT;
        while let Slot { place: Place::On, child: Some(child), .. } = self.slots[kind] {
            kind = child;
        }
        kind
    }

    /// What the keys of all twins of `kind` under the current parent start with.
    pub fn twins(&self, view: &View, index: usize) -> Path {
        if index == ROOT {
            return Path::from_slice(&view.generation);
        }
        let (kind, anchor) = (&view.kinds[index], self.anchor(view, index));
        match (kind.route, kind.index(), kind.parent) {
            (Route::Up, ..) => {
                let step = kind.own.layout.steps(anchor).find(|it| it.segment == kind.own.segment);
                Path::from_slice(&anchor[..step.map_or(anchor.len(), |step| step.key_at)])
            }
            (_, Some(links), Some(parent)) => {
                let above = &view.kinds[parent];
                let far = above.destination.as_ref().filter(|_| kind.from_destination);
                let joined = far.unwrap_or(&above.own).layout.concatenated_key(anchor);
                keys::join(&links.space.prefix(), &joined)
            }
            _ => keys::join(anchor, &[kind.id]),
        }
    }

    /// The stored key of the segment from which the route to the dependent type `kind` starts.
    #[inline]
    pub fn anchor(&self, view: &View, kind: usize) -> &[u8] {
        let kind = &view.kinds[kind];
        let above = &self.slots[kind.parent.unwrap_or(ROOT)];
        if view.routed { &above.homes[usize::from(kind.from_destination)] } else { &above.key }
    }

    #[cold]
    fn find_homes(&mut self, view: &View, index: usize) {
        let (key_at, kind) = (self.twins(view, index).len(), &view.kinds[index]);
        let slot = &mut self.slots[index];
        let far = kind.destination.as_ref().zip(slot.value.as_ref());
        let far = far.map(|(far, segment)| far.layout.stored_key(far.segment, segment));
        slot.homes = [kind.home(&slot.key).to_vec(), far.unwrap_or_default().to_vec()];
        slot.key_at = key_at;
    }

    /// The bound from which the twins of `kind` lie ahead of position.
    pub fn ahead(&self, view: &View, kind: usize) -> Path {
        match self.place(view, kind) {
            Place::Outside => self.twins(view, kind),
            Place::On | Place::Deleted => keys::after(&self.slots[kind].key),
            Place::Between => self.slots[kind].resume.clone(),
        }
    }

    /// Where the sequence field starts in the key of the twin last entered.
    pub fn key_at(&self, kind: usize) -> usize {
        self.slots[kind].key_at
    }

    /// The sequence field of the twin last entered, in its stored form.
    #[inline]
    pub fn sequence_field(&self, view: &View, kind: usize) -> &[u8] {
        let slot = &self.slots[kind];
        &slot.key[slot.key_at..][..view.kinds[kind].key.len()]
    }

    /// Goes just after the segment `key`, before its dependents.
    #[inline]
    pub fn land(&mut self, view: &View, kind: usize, key: &[u8], value: Option<Value>) {
        let key_at = match view.kinds[kind].parent {
            Some(parent) => self.slots[parent].key.len() + 1,
            None => GENERATION_BYTES,
        };
        let slot = &mut self.slots[kind];
        slot.key.clear();
        slot.key.extend_from_slice(key);
        slot.key_at = key_at;
        slot.value = value;
        if view.routed {
            self.find_homes(view, kind);
        }
        self.revisit(view, kind);
    }

    /// Goes just after the twin last entered, before its dependents.
    #[inline]
    pub fn revisit(&mut self, view: &View, kind: usize) {
        self.visits += 1;
        let slot = &mut self.slots[kind];
        slot.place = Place::On;
        slot.visit = self.visits;
        slot.child = None;
        self.activate(view, kind);
    }

    /// Goes through `key` on the way to a dependent. If it is current, all below it is kept.
    pub fn pass_through(&mut self, view: &View, kind: usize, key: &[u8], value: Option<Value>) {
        if self.place(view, kind) == Place::On && self.slots[kind].key == key {
            self.slots[kind].value = value;
            self.activate(view, kind);
        } else {
            self.land(view, kind, key, value);
        }
    }

    /// Stops between twins, so that the next is the first from `bound` on.
    pub fn stop_before(&mut self, view: &View, kind: usize, bound: Path) {
        let slot = &mut self.slots[kind];
        slot.place = Place::Between;
        slot.resume = bound;
        self.activate(view, kind);
    }

    /// Makes `kind` the type that position is in under its parent.
    #[inline]
    pub fn activate(&mut self, view: &View, kind: usize) {
        if let Some(parent) = view.kinds[kind].parent {
            self.slots[parent].child = Some(kind);
            self.slots[kind].parent_visit = self.slots[parent].visit;
        }
    }

    /// Notes that the segment `key` is gone, in case position is on it.
    pub fn forget(&mut self, kind: usize, key: &[u8]) {
        let slot = &mut self.slots[kind];
        if slot.place == Place::On && slot.key == key {
            slot.place = Place::Deleted;
        }
    }

    /// Parentage on the twin of `kind` last entered.
    pub fn parentage(&self, kind: usize) -> Parentage {
        Parentage { kind, visit: self.slots[kind].visit }
    }

    /// Whether position has stayed on or under the parent.
    pub fn is_within(&self, view: &View, parentage: Parentage) -> bool {
        self.is_on(view, parentage.kind) && self.slots[parentage.kind].visit == parentage.visit
    }
}
