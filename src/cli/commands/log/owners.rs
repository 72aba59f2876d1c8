//! Names what a key of the log belongs to.

use std::collections::BTreeMap;
use std::ops::ControlFlow::{Break, Continue};

use downey_dli::catalog::owner::{self, Owner};
use downey_runtime::journal::{Entry, Record, Trail};
use downey_runtime::{Position, Space};

use crate::Name;

/// Which database each space belongs to, as the log's own changes to the catalog say.
pub(super) struct Owners<'t> {
    trail: &'t Trail,
    known: BTreeMap<Space, Owner>,
    /// Where a search of the log goes on. None once it has reached the end.
    unsearched: Option<Position>,
}

impl<'t> Owners<'t> {
    pub fn new(trail: &'t Trail) -> Self {
        Self { trail, known: BTreeMap::new(), unsearched: Some(1) }
    }

    pub fn learn(&mut self, record: &Record<'_>) {
        let own = record.changes().take_while(|(key, _)| Space::of(key) <= Space::CATALOG);
        self.known.extend(own.filter_map(|(key, it)| Some(owner::claims(key, it?))).flatten());
    }

    /// What kind of thing a key belongs to, and which.
    pub fn of(&mut self, key: &[u8]) -> (String, Option<Name>) {
        let space = Space::of(key);
        let queue = || key.get(5..13).and_then(Name::from_bytes);
        match (space, space.name()) {
            (Space::DEPTHS, _) => ("depth".into(), queue()),
            (Space::QUEUES, _) => ("queue".into(), queue()),
            (_, Some(name)) => (name.to_ascii_lowercase(), None),
            (_, None) => match self.find(space) {
                Some(Owner::Database(name)) => ("db".into(), Some(name)),
                Some(Owner::Index(name)) => ("index".into(), Some(name)),
                None => (format!("generation:{}", space.0), None),
            },
        }
    }

    /// The record that names a space may lie before those that are printed, or after a load's.
    fn find(&mut self, space: Space) -> Option<Owner> {
        if !self.known.contains_key(&space)
            && let Some(from) = self.unsearched.take()
        {
            let trail = self.trail;
            // A failure is reported when the printing itself comes to it.
            let _ = trail.read(from, &mut |entry| {
                let Entry::Record(record) = entry else { return Continue(()) };
                self.learn(&record);
                self.unsearched = self.known.contains_key(&space).then_some(record.position + 1);
                if self.unsearched.is_some() { Break(()) } else { Continue(()) }
            });
        }
        self.known.get(&space).copied()
    }
}
