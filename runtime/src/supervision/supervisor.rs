//! The way to a running tree, from any thread.

use std::collections::BTreeMap;
use std::sync::Arc;

use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use parking_lot::Mutex;
use tokio::sync::{mpsc, oneshot, watch};
use tokio::task::AbortHandle;
use tracing::Instrument;

use super::{Child, Fault};
use crate::prefetch::Prefetched;
use crate::simulation::process;

pub(super) type Path = (&'static str, String);

pub(super) enum Event {
    Add(&'static str, Child),
    Fill(&'static str, Vec<Child>, oneshot::Sender<()>),
    Remove(Path),
    Kill(Path),
    Exited { path: Path, instance: u64, outcome: Result<(), Fault> },
    StopAfterCore(oneshot::Sender<()>),
    Stop,
}

/// One actor, as an operator sees it.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ActorStatus {
    /// Its group.
    pub group: &'static str,
    /// Its name within the group.
    pub name: String,
    /// How often it has been built again.
    pub restarts: u64,
}

/// Adds, removes, kills and lists the actors of a [`Tree`](super::Tree).
#[derive(Clone)]
pub struct Supervisor {
    pub(super) events: mpsc::UnboundedSender<Event>,
    pub(super) roll: Arc<Mutex<Roll>>,
    pub(super) started: watch::Sender<bool>,
}

/// Who is in the tree.
#[derive(Default)]
pub(super) struct Roll {
    pub groups: Vec<&'static str>,
    pub restarts: BTreeMap<Path, u64>,
    pub sessions: BTreeMap<Path, AbortHandle>,
}

impl Supervisor {
    /// Starts `child` in `group`, unless one of its name is there.
    pub fn add(&self, group: &'static str, child: Child) {
        let _ = self.events.send(Event::Add(group, child));
    }

    /// Starts `children` in `group` as the tree starts a group: it waits until they are built, and
    /// one that cannot be built ends the tree.
    pub async fn fill(&self, group: &'static str, children: Vec<Child>) {
        let (done, built) = oneshot::channel();
        let _ = self.events.send(Event::Fill(group, children, done));
        let _ = built.await;
    }

    /// Stops a child for good.
    pub fn remove(&self, group: &'static str, name: &str) {
        let _ = self.events.send(Event::Remove((group, name.into())));
    }

    /// Runs `session` on this thread, under a name that no other has. It stops with its group, and
    /// is never restarted: its client connects again.
    pub fn adopt(&self, group: &'static str, name: String, session: LocalBoxFuture<'static, ()>) {
        struct Enrolled(Arc<Mutex<Roll>>, Path);

        impl Drop for Enrolled {
            fn drop(&mut self) {
                self.0.lock().sessions.remove(&self.1);
            }
        }

        let path = (group, name);
        let enrolled = Enrolled(self.roll.clone(), path.clone());
        let life = |session: LocalBoxFuture<'static, ()>| session.map(|()| drop(enrolled));
        let task = process::spawn(Prefetched::new(session, |it| life(it).in_current_span()));
        self.roll.lock().sessions.insert(path, task.abort_handle());
    }

    /// Ends an actor as a crash would, wherever it has got to. Says whether there is one.
    pub fn kill(&self, group: &'static str, name: &str) -> bool {
        let (path, roll) = ((group, name.to_owned()), self.roll.lock());
        match roll.sessions.get(&path) {
            Some(session) => {
                session.abort();
                true
            }
            None => {
                roll.restarts.contains_key(&path) && self.events.send(Event::Kill(path)).is_ok()
            }
        }
    }

    /// Every actor, by group and then by name.
    pub fn actors(&self) -> Vec<ActorStatus> {
        let roll = self.roll.lock();
        let sessions = roll.sessions.keys().map(|path| (path, &0));
        let status = |((group, name), &restarts): (&Path, &u64)| ActorStatus {
            group,
            name: name.clone(),
            restarts,
        };
        let mut actors: Vec<_> = roll.restarts.iter().chain(sessions).map(status).collect();
        actors.sort_by_key(|actor| roll.groups.iter().position(|group| *group == actor.group));
        actors
    }

    /// Waits until every group has started.
    pub async fn started(&self) {
        let _ = self.started.subscribe().wait_for(|&started| started).await;
    }

    /// Stops every group but the core, last first.
    pub async fn stop_after_core(&self) {
        let (done, stopped) = oneshot::channel();
        let _ = self.events.send(Event::StopAfterCore(done));
        let _ = stopped.await;
    }

    /// Stops the whole tree, last group first.
    pub fn stop(&self) {
        let _ = self.events.send(Event::Stop);
    }
}
