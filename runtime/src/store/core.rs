//! The group of actors that fail together and are rebuilt from the log.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use downey_config::Settings;
use parking_lot::{Mutex, RwLock};

use super::overlay::{Gathered, weight};
use super::plex::{self, Role};
use super::spaces::BySpace;
use super::{DataFolder, Home, OpenError, Replica, Shared, Store, Tables, checkpoint};
use crate::log::{self, Files, Log, Writer};
use crate::supervision::{Child, Ending, Fault, Place, Tree};
use crate::{Key, Order, Space, UnitError, Value};

/// How the last run ended, in IMS's words for the start that follows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Restart {
    /// There was none.
    Cold,
    /// In an orderly shutdown.
    Warm,
    /// In a crash.
    Emergency,
}

/// One life of the log, the store and the locks. Dropping it ends that life.
pub struct Core {
    store: Store,
    /// None in a plex.
    files: Option<Arc<Files>>,
    writer: Arc<Mutex<Option<Writer>>>,
    group_pause: Duration,
}

/// Present from a start until an orderly shutdown.
fn running_key(store: &Store) -> Key {
    store.own_key(Space::STORE.key(&[b"running"]))
}

/// Present once a member has run. A single system's log tells that.
fn joined_key(store: &Store) -> Key {
    store.own_key(Space::STORE.key(&[b"joined"]))
}

impl Core {
    /// As [`Core::recover`], for one of a pair or a tracker. It begins as a follower, whose log
    /// past the checkpoint is not safe until its leader says so, or until it leads.
    pub fn recover_replica(
        folder: &DataFolder,
        settings: &Settings,
    ) -> Result<(Self, Replica), OpenError> {
        let core = Self::recover(folder, settings)?;
        let shared = &core.store.0;
        shared.tables.write().read_only = true;
        shared.forget_prepared();
        shared.log.follow();
        shared.gate.distrust_after(*shared.checkpointed.borrow());
        let (store, files) = (core.store.clone(), core.files.clone().expect("it has a log"));
        Ok((core, Replica { store, files, folder: folder.clone() }))
    }

    /// Joins the plex that the settings name. A member gives a `card` for the others to see; with
    /// none, it has the plex to itself. It blocks.
    pub fn join(
        folder: &DataFolder,
        settings: &Settings,
        card: Option<&[u8]>,
    ) -> Result<Self, OpenError> {
        folder.require_member()?;
        let role = card.map_or(Role::Offline, Role::Member);
        let core = Self::of_plex(plex::join(&folder.env, settings, role)?);
        folder.note_member().map(|()| core)
    }

    pub(super) fn of_plex(store: Store) -> Self {
        Self { store, files: None, writer: Arc::default(), group_pause: Duration::ZERO }
    }

    /// Redoes the log from the last checkpoint. It blocks. If the folder is one of a pair, the
    /// store refuses every change. If the settings name a plex, it takes that to itself instead.
    pub fn recover(folder: &DataFolder, settings: &Settings) -> Result<Self, OpenError> {
        if settings.plex.is_on() {
            return Self::join(folder, settings, None);
        }
        folder.require_single()?;
        Self::redo(folder, settings)
    }

    pub(super) fn redo(folder: &DataFolder, settings: &Settings) -> Result<Self, OpenError> {
        folder.finish_rebase(settings)?;
        let (env, engine) = (folder.env.clone(), folder.engine());
        let checkpoint = checkpoint::position_in(&*engine)?;
        let mut tables = Tables { read_only: folder.is_bound(), ..Tables::default() };
        for depth in engine.range(&Space::DEPTHS.key(&[]), &Space::DEPTHS.end(), Order::Ascending) {
            let (key, depth) = depth?;
            tables.restore_depth(&key, Some(&depth), checkpoint);
        }
        folder.begin_dual_log(settings, checkpoint)?;
        let (files, mut redone) = (folder.log_files(settings)?, Gathered::default());
        let recovered = log::recover(&files, checkpoint, |record| {
            for (key, value) in record.changes() {
                if Space::of(key) == Space::DEPTHS {
                    tables.restore_depth(key, value, record.position);
                }
                tables.active.weight += weight(key, None) + value.map_or(0, <[u8]>::len) as u64;
                redone.apply(key, value);
            }
        })?;
        tables.active.changes = BySpace::of_sorted(redone.take_sorted());
        tracing::debug!("redid the log from {checkpoint} to {}", recovered.end);
        files.trim_before(checkpoint);
        // Only now has the log shown that the engine in use is the right one.
        folder.remove_other_engines()?;

        let log = Log::new(recovered.end, recovered.epoch);
        let shared = Shared::new(env, engine, settings, log, checkpoint);
        if tables.weight() >= shared.checkpoint_after {
            shared.checkpoint_due.notify_one();
        }
        let (site, identity) = (folder.site.clone(), folder.identity);
        let home = Home { site, identity, files: files.clone(), settings: settings.log.clone() };
        let (tables, home) = (RwLock::new(tables), Some(Arc::new(home)));
        let store = Store(Arc::new(Shared { tables, home, ..shared }));
        store.0.restore_prepared().map_err(std::io::Error::other)?;
        let writer = Arc::new(Mutex::new(Some(recovered.writer)));
        Ok(Self { store, files: Some(files), writer, group_pause: settings.log.group_pause })
    }

    /// The store that it serves.
    pub fn store(&self) -> &Store {
        &self.store
    }

    /// Its actors, for a group that does not restart them singly.
    pub fn children(&self) -> Vec<Child> {
        let Some(log_files) = &self.files else {
            // The rest of a member's core is one thread, which runs from its join on.
            let store = self.store.clone();
            return vec![Child::task("gate", Place::Shared, move || {
                let store = store.clone();
                async move { plex::run_gate(&store).await }
            })];
        };
        let (store, writer, pause) = (self.store.clone(), self.writer.clone(), self.group_pause);
        let log = Child::task("log", Place::OwnThread, move || {
            write_log(store.clone(), writer.lock().take(), pause)
        });
        let files = log_files.clone();
        let spares = Child::task("log-files", Place::OwnThread, move || {
            let files = files.clone();
            async move { files.run().await }
        });
        let (store, files) = (self.store.clone(), log_files.clone());
        let checkpoints = Child::task("checkpoint", Place::OwnThread, move || {
            let (store, files) = (store.clone(), files.clone());
            async move { store.0.run_checkpoints(&files).await.map_err(|e| disk_failed("store", &e)) }
        });
        let store = self.store.clone();
        let gate = Child::task("gate", Place::Shared, move || {
            let store = store.clone();
            async move { store.0.gate.run().await }
        });
        let journal = self.store.journal().expect("a core has files");
        let archiver = Child::task("archiver", Place::OwnThread, move || {
            let journal = journal.clone();
            async move {
                journal.run_archiver().await;
                Ok(())
            }
        });
        match self.is_read_only() {
            true => vec![gate],
            false => vec![gate, log, spares, checkpoints, archiver],
        }
    }

    /// Whether it only reads a pair's folder. The end of that log may yet be cut back, so it must
    /// take no checkpoint.
    fn is_read_only(&self) -> bool {
        self.store.0.tables.read().read_only && !self.store.0.log.is_following()
    }

    /// The kind of start that the end of the last run calls for.
    pub async fn restart_due(&self) -> Result<Restart, UnitError> {
        let (store, mut unit) = (&self.store, self.store.begin());
        let is_new = match store.plex() {
            Some(_) => unit.get(&joined_key(store)).await?.is_none(),
            None => store.0.log.end() == 0,
        };
        Ok(match unit.get(&running_key(store)).await? {
            Some(_) => Restart::Emergency,
            None if is_new => Restart::Cold,
            None => Restart::Warm,
        })
    }

    /// Records that a run has begun, and says how the one before it ended.
    pub async fn begin_run(&self) -> Result<Restart, UnitError> {
        let (restart, mut unit) = (self.restart_due().await?, self.store.begin());
        unit.put(&running_key(&self.store), Value::from([]))?;
        if self.store.plex().is_some() {
            unit.put(&joined_key(&self.store), Value::from([]))?;
        }
        unit.commit().map(|_| restart)
    }

    /// Records an orderly end, and takes a checkpoint so that the next start has nothing to redo.
    pub async fn end_run(&self) -> Result<(), UnitError> {
        self.store.note_orderly_end()?;
        self.store.checkpoint().await.map(drop).map_err(|_| UnitError::Halted)
    }

    /// Runs the core alone while `job` does, as offline tools need. What the job committed is safe
    /// when this returns its result.
    pub async fn run_while<T>(self, job: impl Future<Output = T>) -> Result<T, Fault> {
        let mut tree = Tree::new(self.store.env());
        tree.core("core", self.children());
        let supervisor = tree.supervisor();
        let mut tree = std::pin::pin!(tree.run());
        let job = async {
            let value = job.await;
            if self.is_read_only() {
                return Ok(value);
            }
            self.store.checkpoint().await.map(|_| value)
        };
        tokio::select! {
            biased;
            ending = &mut tree => Err(match ending {
                Ending::Rebuild(fault) | Ending::Fatal(fault) => fault,
                Ending::Stopped => Fault::new("the core was stopped"),
            }),
            value = job => {
                supervisor.stop();
                match tree.await {
                    Ending::Fatal(fault) => Err(fault),
                    _ => Ok(value?),
                }
            }
        }
    }
}

impl Store {
    /// Records that this run ends in good order, so that the next begins as a warm start.
    pub fn note_orderly_end(&self) -> Result<(), UnitError> {
        let mut unit = self.begin();
        unit.delete(&running_key(self))?;
        unit.commit().map(drop)
    }
}

impl Drop for Core {
    fn drop(&mut self) {
        match self.store.plex() {
            Some(plex) => plex.leave(),
            None => self.store.0.halt(),
        }
    }
}

async fn write_log(store: Store, writer: Option<Writer>, pause: Duration) -> Result<(), Fault> {
    let writer = writer.ok_or(Fault::new("the log can be restarted only with its whole core"))?;
    let shared = &store.0;
    let synced = |position, bytes: usize| {
        shared.gate.synced(position);
        shared.syncs.fetch_add(1, Ordering::Relaxed);
        shared.log_bytes.fetch_add(bytes as u64, Ordering::Relaxed);
        shared.reconsider_room();
    };
    let error = writer.run(&shared.env, &shared.log, pause, synced).await;
    shared.halt();
    Err(disk_failed("log", &error))
}

fn disk_failed(what: &str, error: &std::io::Error) -> Fault {
    Fault::fatal(format!(
        "STO010 the {what} cannot be written: {error}. The system has stopped, and all that it \
         acknowledged is safe. Make room on the disk or repair it, then start again."
    ))
}
