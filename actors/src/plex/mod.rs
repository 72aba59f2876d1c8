//! What a member of an IMSplex does about the others, beyond what its store does.
//!
//! Members speak to each other only through the engine, in notes that commit with a unit.
//! So a note is told if and only if its unit's work is kept, and is heard after that work's changes.
//! The actor here, CQS, hears them, and keeps this member's copies of stored state true.

mod names;
mod questions;
mod roll;

use std::sync::Arc;
use std::time::Duration;

use bincode::{Decode, Encode};
use downey_config::Name;
use downey_runtime::plex::{Incarnation, Notice, Plex, Reservation};
use downey_runtime::record::Record;
use downey_runtime::supervision::{Child, Fault, Place};
use downey_runtime::{Key, Space, Timestamp, Unit, UnitError};
pub(crate) use names::NameClaim;
pub(crate) use questions::{Heard, Question, Reply};

use crate::Hub;
use crate::message::{Answer, QueueKind, Route};

/// How often a member looks for messages that others have taken and then let go.
const QUEUE_POLL: Duration = Duration::from_millis(25);

/// What one member tells the others.
#[derive(Encode, Decode)]
pub(crate) enum Note {
    /// For whoever waits under this route.
    Answer(Route, Answer),
    /// A timer has been set for this time.
    Timer(Timestamp),
    /// The connections of this terminal are to close.
    HangUp(Name),
    Question {
        from: Incarnation,
        number: u64,
        question: Question,
    },
    Reply {
        to: Incarnation,
        number: u64,
        from: Incarnation,
        reply: Reply,
    },
}

impl Record for Note {
    const KIND: &'static str = "member's note";
    const VERSION: u8 = 1;
}

/// Reads a fuzzer's input as another member's note.
#[doc(hidden)]
pub fn fuzz(note: &[u8]) {
    let _ = Note::from_file(note);
}

impl Note {
    /// Has the note that `make` gives told when `unit` commits, if there is a plex.
    #[inline]
    pub fn tell(unit: &mut Unit, make: impl FnOnce() -> Self) -> Result<(), UnitError> {
        if unit.store().plex().is_some() { unit.tell_members(make().to_value()) } else { Ok(()) }
    }
}

/// What one life of the tree keeps of its dealings with other members.
#[derive(Default)]
pub(crate) struct Sharing {
    asked: questions::Asked,
    members_changed: tokio::sync::Notify,
    pub guest: crate::definitions::Guest,
}

/// The key by which members take turns at the thing `name` of a `kind`.
pub(crate) fn turn_key(kind: &str, name: &str) -> Key {
    Space::RESERVATIONS.key(&[kind.as_bytes(), b" ", name.as_bytes()])
}

/// The actor, in a plex.
pub fn child(hub: &Arc<Hub>) -> Option<Child> {
    let hub = hub.store.plex().map(|_| hub.clone())?;
    Some(Child::task("cqs", Place::Shared, move || run(hub.clone())))
}

async fn run(hub: Arc<Hub>) -> Result<(), Fault> {
    let Some(plex) = hub.store.plex() else { return Ok(()) };
    let hear = async {
        loop {
            hub.heed(plex, plex.notice().await).await?;
        }
    };
    let offer = async {
        loop {
            tokio::time::sleep(QUEUE_POLL).await;
            let filled = hub.store.filled_queues(QueueKind::Input as u8);
            filled.iter().filter_map(|it| hub.queues.get(&it.0)).for_each(|queue| queue.remind());
        }
    };
    tokio::select! {
        fault = hear => fault,
        Err(error) = hub.keep_roll(plex) => Err(error.into()),
        never = offer => never,
    }
}

impl Hub {
    /// Waits until no other member does the duty `name`, and keeps it until the result is dropped or
    /// this member is fenced. A single system has every duty.
    pub(crate) async fn duty(&self, name: &str) -> Result<Option<Reservation>, UnitError> {
        match self.store.plex() {
            Some(_) => Box::pin(self.store.reserve(turn_key("duty", name))).await.map(Some),
            None => Ok(None),
        }
    }

    /// Tells the other members something, after all that this one has committed.
    pub(crate) fn tell_members(&self, note: Note) -> Result<(), UnitError> {
        let mut unit = self.store.begin();
        Note::tell(&mut unit, || note).and_then(|()| unit.commit()).map(drop)
    }

    async fn heed(self: &Arc<Self>, plex: &Plex, notice: Notice) -> Result<(), Fault> {
        match notice {
            Notice::Note(note) => self.heed_note(plex, Note::from_file(&note)?),
            Notice::Changed(space, kind) => self.follow(space, kind).await?,
            Notice::Members => {
                self.sharing.asked.forget_absent(plex);
                self.outlive_master(plex);
                self.sharing.members_changed.notify_one();
                self.free_names_of_the_departed(plex).await?;
            }
        }
        Ok(())
    }

    fn heed_note(self: &Arc<Self>, plex: &Plex, note: Note) {
        match note {
            Note::Answer(route, answer) => {
                // This member has heard of the commit, so the engine has it.
                let outcome = self.store.shared_token().hold(Ok(answer));
                self.waiters.conclude(self.store.gate(), &route, &outcome);
            }
            Note::Timer(due) => self.timers.note(due),
            Note::HangUp(terminal) => {
                let connections = self.desks.nodes.get(terminal).map(|node| node.connections());
                connections.iter().flatten().for_each(|connection| connection.hang_up());
            }
            Note::Question { from, number, question } => self.take_question(from, number, question),
            Note::Reply { to, number, from, reply } if to == plex.incarnation() => {
                self.sharing.asked.take_reply(number, from, reply);
            }
            Note::Reply { .. } => {}
        }
    }

    /// Reads again whatever this member copies of the keys that start with `space` and `kind`.
    async fn follow(self: &Arc<Self>, space: Space, kind: u8) -> Result<(), Fault> {
        match (space, kind) {
            (Space::STATUSES, _) => {
                self.follow_switches().await?;
                self.load_ways_in().await?;
            }
            (Space::PARTS, _) => {
                for database in self.databases.values() {
                    database.follow_state(self).await?;
                }
            }
            (Space::TERMINALS, b'S') => self.lterms.load().await?,
            (Space::TERMINALS, b'F') => self.load_nodes().await?,
            (Space::LINKS, b'C') => self.follow_network().await?,
            (Space::SECURITY, _) => self.refresh_security().await?,
            (Space::SCHEDULE, _) => self.csl.schedule_changed.notify_one(),
            (Space::DEFINITIONS | Space::LIBRARY, _) => self.follow_members_definitions().await?,
            _ => {}
        }
        Ok(())
    }
}
