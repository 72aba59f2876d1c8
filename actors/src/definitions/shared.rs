//! Changes of definitions in a plex, which take effect on every member or on none.
//!
//! The member at which a change is entered is its *master*, and masters take turns. The master has
//! the others hold what the change affects, just as it does itself, then commits, and releases them.
//!
//! Invariant: the store alone says what is in force. A member lets go only after it has read the
//! store again, and does so unasked once its master is fenced, after which that can commit nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bincode::{Decode, Encode};
use downey_config::Name;
use downey_config::resources::{Id, Kind, Type};
use downey_runtime::UnitError;
use downey_runtime::plex::{Incarnation, Plex, Reservation};
use tokio::sync::MutexGuard;

use super::in_use::{Sort, Use, names, until};
use super::library::Library;
use super::{DefinitionError, Occasion, stored};
use crate::Hub;
use crate::plex::{Question, Reply};
use crate::switches::Stopped;

/// How long a master waits for a member that is not fenced.
const PATIENCE: Duration = Duration::from_secs(30);

/// A resource, by its type's keyword and its name.
type Named = (String, Name);

/// What a master asks of the others.
#[derive(Encode, Decode)]
pub(crate) enum Step {
    /// An online change is prepared, for which these codes refuse input; or with none, it is over.
    Prepared(Option<Vec<Named>>),
    /// End the work that uses `all`, and keep new work out. Those `upset` must have no input left.
    Hold {
        all: Vec<Named>,
        upset: Vec<Named>,
    },
    Release,
}

/// A member's work that is in the way, and what it is.
pub(crate) type Hindrance = (Named, String);

/// What this member does for masters.
#[derive(Default)]
pub(crate) struct Guest {
    prepared: parking_lot::Mutex<Option<(Incarnation, BTreeSet<Id>)>>,
    held: tokio::sync::Mutex<Option<(Incarnation, BTreeSet<Id>)>>,
}

fn named(ids: &BTreeSet<Id>) -> Vec<Named> {
    ids.iter().map(|id| (id.of.keyword().into(), id.name)).collect()
}

fn id_of((keyword, name): &Named) -> Option<Id> {
    Some(Type::named(keyword)?.id(*name))
}

fn ids_of(all: &[Named]) -> BTreeSet<Id> {
    all.iter().filter_map(id_of).collect()
}

impl Hub {
    /// Waits until nobody else changes definitions, and takes in what other members have changed.
    pub(super) async fn take_turn(
        self: &Arc<Self>,
    ) -> Result<(MutexGuard<'_, ()>, Option<Reservation>), DefinitionError> {
        let duty = self.duty("definitions").await?;
        let turn = self.registry.turn.lock().await;
        if duty.is_some() {
            self.catch_up().await?;
        }
        Ok((turn, duty))
    }

    /// The same for a system that has read nothing yet. It also gives the occasion: a member that
    /// joins others keeps their definitions.
    pub(super) async fn turn_to_load(
        &self,
        occasion: Occasion,
    ) -> Result<(Option<Reservation>, Occasion), UnitError> {
        let Some(plex) = self.store.plex() else { return Ok((None, occasion)) };
        let duty = tokio::select! {
            duty = self.duty("definitions") => duty?,
            never = self.pass_on_questions(plex) => never,
        };
        Ok((duty, if plex.others().is_empty() { occasion } else { Occasion::Takeover }))
    }

    pub(crate) async fn follow_members_definitions(
        self: &Arc<Self>,
    ) -> Result<(), downey_runtime::supervision::Fault> {
        // Whoever has the turn catches up, and may be waiting for the actor that calls this.
        let Ok(_turn) = self.registry.turn.try_lock() else { return Ok(()) };
        self.catch_up().await.map_err(|error| match error {
            DefinitionError::Unit(error) => error.into(),
            refused => downey_runtime::supervision::Fault::fatal(format!(
                "PLX008 this member cannot follow the plex's definitions: {refused}"
            )),
        })
    }

    /// Installs what the store has. The caller has the turn.
    async fn catch_up(self: &Arc<Self>) -> Result<(), DefinitionError> {
        let (registry, unit) = (&self.registry, &mut self.store.begin_without_blocking());
        let revision = stored::revision(unit).await?;
        if registry.state.lock().revision == revision {
            return Ok(());
        }
        let found = Library::read(unit).await?;
        let library = match found {
            Some(library) => {
                registry.state.lock().is_unstored = false;
                Some(library.meeting(&registry.start, Occasion::Takeover))
            }
            None => registry.state.lock().library.as_deref().cloned(),
        };
        let (staffing, _) = self.adopt(library).await?;
        registry.state.lock().revision = revision;
        let is_staffed = registry.state.lock().staffed;
        if is_staffed {
            self.staff(staffing).await?;
        }
        Ok(())
    }

    /// The other member that has prepared an online change, if one has.
    pub(crate) fn preparer(&self) -> Option<Incarnation> {
        self.sharing.guest.prepared.lock().as_ref().map(|prepared| prepared.0)
    }

    /// Refuses a change that would cross an online change which another member has prepared.
    pub(super) fn require_none_prepared_elsewhere(&self) -> Result<(), DefinitionError> {
        self.preparer().zip(self.store.plex()).map_or(Ok(()), |(master, plex)| {
            let master = plex.name_of(master);
            let remedy =
                format!("an online change is prepared on {master}. Commit or abort it first.");
            Err(DefinitionError::Refused(remedy))
        })
    }

    /// Tells the others which codes a prepared change quiesces; or with none, that it is over.
    pub(super) async fn announce_prepared(
        &self,
        quiesced: Option<&BTreeSet<Id>>,
    ) -> Result<(), UnitError> {
        let step = Step::Prepared(quiesced.map(named));
        self.ask_members(Question::Change(step), PATIENCE).await.map(drop)
    }

    /// Has the others hold `all` until [`Hub::release_members`], and gives their work that is in
    /// the way.
    pub(super) async fn hold_members(
        &self,
        all: &BTreeSet<Id>,
        upset: &BTreeSet<Id>,
    ) -> Result<Vec<Use>, UnitError> {
        let Some(&first) = all.first() else { return Ok(Vec::new()) };
        let (step, mut uses) = (Step::Hold { all: named(all), upset: named(upset) }, Vec::new());
        for (member, reply) in self.ask_members(Question::Change(step), PATIENCE).await? {
            let using =
                |id, text| Use { id, sort: Sort::Job, text: format!("on {member}, {text}") };
            match reply {
                Some(Reply::Hindered(found)) => {
                    let found = found.into_iter();
                    uses.extend(found.map(|(it, text)| using(id_of(&it).unwrap_or(first), text)));
                }
                Some(_) => {}
                None => uses.extend(all.iter().map(|&id| using(id, "nothing answers".into()))),
            }
        }
        Ok(uses)
    }

    pub(super) async fn release_members(&self) -> Result<(), UnitError> {
        self.ask_members(Question::Change(Step::Release), PATIENCE).await.map(drop)
    }

    pub(crate) async fn take_step(self: &Arc<Self>, master: Incarnation, step: Step) -> Reply {
        match step {
            Step::Prepared(codes) => self.note_prepared(codes.map(|it| (master, ids_of(&it)))),
            Step::Hold { all, upset } => {
                let mut held = self.sharing.guest.held.lock().await;
                self.let_go(held.take()).await;
                let all = &held.insert((master, ids_of(&all))).1;
                let uses = self.hold(all, &ids_of(&upset)).await.into_iter();
                let hindrances = uses.map(|it| ((it.id.of.keyword().into(), it.id.name), it.text));
                return Reply::Hindered(hindrances.collect());
            }
            Step::Release => {
                let mut held = self.sharing.guest.held.lock().await;
                self.let_go(held.take()).await;
            }
        }
        Reply::Done
    }

    fn note_prepared(&self, prepared: Option<(Incarnation, BTreeSet<Id>)>) {
        let mut noted = self.sharing.guest.prepared.lock();
        noted.iter().for_each(|(_, codes)| self.mark(codes, Stopped::QUIESCED, false));
        prepared.iter().for_each(|(_, codes)| self.mark(codes, Stopped::QUIESCED, true));
        *noted = prepared;
    }

    async fn hold(&self, all: &BTreeSet<Id>, upset: &BTreeSet<Id>) -> Vec<Use> {
        // The databases are barred last, or a program's final call would find one unavailable.
        let programs = all.iter().copied().filter(|id| id.of.kind != Kind::Db).collect();
        self.mark(upset, Stopped::QUIESCED, true);
        self.mark(&programs, Stopped::CHANGING, true);
        self.dismiss_users(all).await;
        let mut uses = self.queued_uses(upset);
        uses.retain(|it| it.sort == Sort::Waiting);
        uses.extend(self.running_uses(all));
        if !uses.is_empty() {
            return uses;
        }
        self.mark(all, Stopped::CHANGING, true);
        let databases = names(all, Kind::Db).filter_map(|name| self.databases.get(&name));
        let taken: BTreeMap<_, _> =
            databases.filter_map(|it| Some((it.dbd.name, it.layout.swap(None)?))).collect();
        self.registry.staleness.send_replace(());
        let shared = || taken.iter().filter(|(_, layout)| Arc::strong_count(layout) > 1);
        until(|| shared().next().is_none()).await;
        let text = || "a client, or a program that is stuck, still has it open".into();
        shared()
            .map(|(&name, _)| Use { id: Kind::Db.id(name), sort: Sort::Job, text: text() })
            .collect()
    }

    async fn let_go(self: &Arc<Self>, held: Option<(Incarnation, BTreeSet<Id>)>) {
        let Some((_, all)) = held else { return };
        let reopen = async {
            let _turn = self.registry.turn.lock().await;
            self.catch_up().await?;
            for database in names(&all, Kind::Db).filter_map(|name| self.databases.get(&name)) {
                database.layout.store(Some(self.open_database(&database.dbd).await?));
                database.follow_state(self).await?;
            }
            Ok::<_, DefinitionError>(())
        };
        if let Err(error) = reopen.await {
            return tracing::error!(
                "PLX008 this member cannot follow a change of definitions, and keeps what that \
                 affects stopped until it is started again: {error}"
            );
        }
        self.mark(&all, Stopped::CHANGING | Stopped::QUIESCED, false);
        let prepared = self.sharing.guest.prepared.lock().clone();
        self.note_prepared(prepared);
    }

    /// Undoes what a master that has gone had asked for.
    pub(crate) fn outlive_master(self: &Arc<Self>, plex: &Plex) {
        let is_gone = |plex: &Plex, asked: &(Incarnation, _)| !plex.is_member(asked.0);
        if self.sharing.guest.prepared.lock().as_ref().is_some_and(|it| is_gone(plex, it)) {
            self.note_prepared(None);
        }
        let hub = self.clone();
        tokio::task::spawn_local(async move {
            let mut held = hub.sharing.guest.held.lock().await;
            let left = held.take_if(|it| hub.store.plex().is_some_and(|plex| is_gone(plex, it)));
            hub.let_go(left).await;
        });
    }
}
