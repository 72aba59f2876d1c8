//! How a PCB gets from a segment to the twins below it, where that is not the stored hierarchy.

use std::sync::Arc;

use downey_config::{DatabasePcb, Organisation};

use super::{Allows, Kind};
use crate::Layout;
use crate::index::Index;
use crate::related::{Databases, Stored};

/// Where the twins of a kind are found. A number is that of an index of [`Kind::own`]'s database.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Route {
    /// Under the segment above, or they are the roots.
    Down,
    /// The one twin is the physical parent of the segment above.
    Up,
    /// Each entry of the index stands for its target.
    Targets(usize),
    /// Each of the links to the segment above stands for a virtual child.
    Links(usize),
    /// The entries of the index are the segments.
    Entries(usize),
    /// The keys of the roots are the segments, as in a primary index.
    RootKeys,
}

/// The stored types behind a sensitive one.
pub(super) struct Way {
    pub own: Stored,
    pub destination: Option<Stored>,
    pub route: Route,
    pub from_destination: bool,
}

impl Way {
    /// The way to the type `segment` of the PCB's DBD from the kind `above`, if there is one.
    pub fn find(
        databases: &Databases,
        layout: &Arc<Layout>,
        pcb: &DatabasePcb,
        segment: usize,
        above: Option<&Kind>,
    ) -> Option<Self> {
        let dbd = layout.dbd();
        let mut own = Stored { layout: layout.clone(), segment };
        let mut destination = None;
        if dbd.organisation == Organisation::Logical {
            let sources = &dbd.segments[segment].relations.sources;
            own = databases.find(sources.first()?.0);
            destination = sources.get(1).map(|(name, _)| databases.find(*name));
        }
        let real =
            own.definition().relations.sources.first().map(|(real, _)| databases.find(*real));
        let Some(above) = above else {
            let route = match (dbd.index_of, pcb.sequence) {
                (Some(target), _) => {
                    own = Stored { layout: databases.get(target).clone(), segment: 0 };
                    let index = own.layout.indexes.iter().position(|it| it.dbd == Some(dbd.name));
                    index.map_or(Route::RootKeys, Route::Entries)
                }
                (None, Some(name)) => {
                    let points_here = |it: &Index| it.dbd == Some(name) && it.target == own.segment;
                    Route::Targets(own.layout.indexes.iter().position(points_here)?)
                }
                (None, None) => (own.segment == 0).then_some(Route::Down)?,
            };
            return Some(Self { own, destination, route, from_destination: false });
        };
        let starts = [(Some(&above.own), false), (above.destination.as_ref(), true)];
        let starts = starts.into_iter().filter_map(|(start, far)| Some((start?, far)));
        let down = starts.clone().find(|(start, _)| own.parent().is_some_and(|it| it.is(start)));
        let up = starts.rev().find(|(start, _)| start.parent().is_some_and(|it| it.is(&own)));
        let (route, from_destination) = match (down, up, real) {
            (Some((_, far)), _, Some(real)) => {
                own = real;
                let is_links = |it: &Index| it.recipe.links && it.source == own.segment;
                (Route::Links(own.layout.indexes.iter().position(is_links)?), far)
            }
            (Some((_, far)), _, None) => (Route::Down, far),
            (None, Some((_, far)), _) => (Route::Up, far),
            (None, None, _) => return None,
        };
        Some(Self { own, destination, route, from_destination })
    }
}

impl Kind {
    /// Gives the kind the key and the options of its route. None if its DBD cannot show that.
    pub(super) fn follow_route(&mut self) -> Option<()> {
        let layout = self.own.layout.clone();
        let read_only = Allows { insert: false, replace: false, delete: false, ..self.allows };
        let in_place = Allows { replace: self.allows.replace, ..read_only };
        match self.route {
            Route::Down => {}
            Route::Up => self.allows = in_place,
            Route::Targets(index) => {
                let recipe = &layout.indexes[index].recipe;
                (self.key, self.key_field, self.allows) = (0..recipe.search_bytes, None, in_place);
                self.unique = recipe.unique && recipe.key_bytes == recipe.search_bytes;
                self.collation = recipe.collation.within(0..recipe.search_bytes);
                self.indexes.insert(0, index);
            }
            Route::Links(index) => {
                let recipe = &layout.indexes[index].recipe;
                self.collation = recipe.collation.within(recipe.search_bytes..recipe.key_bytes);
                return (self.key.len() == recipe.key_bytes - recipe.search_bytes).then_some(());
            }
            Route::Entries(index) => {
                let recipe = &layout.indexes[index].recipe;
                self.unique &= recipe.unique && self.key.end == recipe.key_bytes;
                (self.collation, self.allows) =
                    (recipe.collation.within(self.key.clone()), read_only);
                return (self.key.start == 0 && self.key.end <= recipe.key_bytes).then_some(());
            }
            Route::RootKeys => {
                let root = layout.dbd().segments.first()?;
                self.allows = read_only;
                return (self.key == (0..root.key_range().len())).then_some(());
            }
        }
        Some(())
    }

    /// The index that the kind's twins are entries of.
    pub fn index(&self) -> Option<&Index> {
        match self.route {
            Route::Targets(index) | Route::Links(index) | Route::Entries(index) => {
                Some(&self.own.layout.indexes[index])
            }
            Route::Down | Route::Up | Route::RootKeys => None,
        }
    }
}
