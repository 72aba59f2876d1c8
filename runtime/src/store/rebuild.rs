//! Builds a data folder's store anew from a copy and the log, beside whatever is left of the old.
//!
//! Invariant: until one small file is replaced, the folder is as it was, but for a draft store and
//! more archives. That file names the new store and the position at which the log begins again;
//! from then on, every start first finishes the job, as after a standby's copy.
//!
//! Positions never go back. The new log's first record says which earlier position its state
//! carries on from, so whoever reads the log later knows what was left out.

use std::any::Any;
use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use downey_config::Settings;

use super::folder::{Contents, write_identity};
use super::journal::origin_key;
use super::overlay::{Changes, Gathered, Overlay};
use super::pairing::{self, read_note, write_note};
use super::rebase::Generation;
use super::replica::epoch_key;
use super::spaces::BySpace;
use super::{Core, DataFolder, OpenError, Site, Snapshot, checkpoint};
use crate::engine::Engine;
use crate::log::{Record, Recovery, or_absent};
use crate::{Env, Key, Order, Position, Space, Value};

/// Names the draft store, so that the next attempt can remove it.
const DRAFT_NOTE: &str = "recovering";
/// How much gathers in memory before the engine takes it.
const BUFFER_BYTES: u64 = 128 << 20;

/// Holds the record with which the log begins again.
pub(super) fn first_record_key() -> Key {
    Space::STORE.key(&[b"first"])
}

/// A data folder that is locked for recovery. Dropping it leaves the folder's data as it was.
pub struct Rebuild {
    env: Env,
    path: PathBuf,
    settings: Settings,
    site: Site,
    lock: Arc<dyn Any + Send + Sync>,
    draft: Option<(Generation, Arc<dyn Engine>)>,
    gathered: Gathered,
}

impl Rebuild {
    /// Claims the folder, and makes it if it is not there. It blocks, as all that follows does.
    pub fn open(env: &Env, path: &Path, settings: &Settings) -> Result<Self, OpenError> {
        let site = Site::new(env, path, settings)?;
        site.identity()?;
        if Generation::read(env, path).is_ok_and(Generation::is_unfinished) {
            // Whatever keeps this from working is what the recovery is for.
            let _ = DataFolder::open(env, path, settings).and_then(|it| it.finish_rebase(settings));
        }
        let lock = DataFolder::claim(env, path)?;
        let (env, path, settings) = (env.clone(), path.into(), settings.clone());
        Ok(Self { env, path, settings, site, lock, draft: None, gathered: Gathered::default() })
    }

    /// Whether the folder is, or was, one of a pair or a tracker.
    pub fn is_paired(&self) -> bool {
        self.has(pairing::FILE)
    }

    fn has(&self, name: &str) -> bool {
        self.env.disk().list(&self.path).is_ok_and(|names| names.iter().any(|it| it == name))
    }

    /// The store that is there, as of its last checkpoint, if it opens.
    pub fn old_store(&self) -> Option<Snapshot> {
        let name = Generation::read(&self.env, &self.path).ok()?.engine_name();
        self.has(&name).then_some(())?;
        let open = || {
            let engine = self.site.open_engine(&name, 16 << 20).ok()?;
            Snapshot::of_engine(engine).ok()
        };
        catch_unwind(AssertUnwindSafe(open)).ok()?.filter(|snapshot| snapshot.position() > 0)
    }

    /// Begins an empty store, in place of any that an earlier attempt began.
    pub fn begin(&mut self) -> io::Result<()> {
        self.discard_draft()?;
        let generation = Generation::drawn(&self.env);
        write_note(&self.env, &self.path.join(DRAFT_NOTE), &[generation.number])?;
        let engine = self.site.open_engine(&generation.engine_name(), self.cache_bytes())?;
        self.draft = Some((generation, engine));
        Ok(())
    }

    fn cache_bytes(&self) -> u64 {
        self.settings.store.cache_size.as_u64()
    }

    fn discard_draft(&mut self) -> io::Result<()> {
        (self.draft, self.gathered) = (None, Gathered::default());
        let Ok(Some([number])) = read_note(&self.env, &self.path, DRAFT_NOTE) else {
            return Ok(());
        };
        let in_use = Generation::read(&self.env, &self.path).map(|it| it.number);
        if in_use.ok() != Some(number) {
            let name = Generation { number, new_log_at: 0 }.engine_name();
            or_absent(self.env.disk().remove(&self.path.join(name)))?;
        }
        self.env.disk().remove(&self.path.join(DRAFT_NOTE))
    }

    /// Sets or deletes a key of the new store.
    pub fn apply(&mut self, key: &[u8], value: Option<&[u8]>) -> io::Result<()> {
        if key <= &Space::STORE.prefix()[..] || key.len() > Key::MAX_BYTES {
            return Err(io::Error::new(io::ErrorKind::InvalidData, "a key is malformed"));
        }
        self.gathered.apply(key, value);
        if self.gathered.bytes() >= BUFFER_BYTES { self.flush() } else { Ok(()) }
    }

    fn draft(&self) -> io::Result<(Generation, Arc<dyn Engine>)> {
        self.draft.clone().ok_or(io::Error::other("no store has been begun"))
    }

    fn flush(&mut self) -> io::Result<()> {
        let changes = self.gathered.take_sorted();
        if changes.is_empty() {
            return Ok(());
        }
        self.draft()?.1.write(&mut changes.iter().map(|(key, value)| (key, value.as_ref())))
    }

    /// Makes the new store that of the system `origin`, and of no pair. Its log begins at
    /// `position`, with a record of `recovery` and `changes`.
    pub fn install(
        mut self,
        origin: u64,
        position: Position,
        recovery: Recovery,
        changes: Vec<(Key, Option<Value>)>,
    ) -> Result<DataFolder, OpenError> {
        self.flush()?;
        let (env, (generation, engine)) = (self.env.clone(), self.draft()?);
        let mut changes: Changes = changes.into_iter().collect();
        changes.insert(Recovery::key(), Some(recovery.to_value()));
        changes.insert(origin_key(), Some(origin.to_le_bytes().into()));
        for epoch in engine.range(&epoch_key(0), &epoch_key(u64::MAX), Order::Ascending) {
            changes.insert(epoch?.0, None);
        }
        let (mut record, all) = (Vec::new(), changes.iter());
        let all = all.map(|(key, value)| (&key[..], value.as_deref()));
        Record::write(&mut record, (position, 0, env.now()), all);
        changes.insert(first_record_key(), Some(record.into()));
        let changes = BySpace::of_sorted(changes);
        checkpoint::write(&*engine, &Overlay { changes, weight: 0, through: position })?;

        let site = self.site.clone();
        site.trail(origin)?.archive_rest(site.archive_shelf(), recovery.ended_at)?;
        site.mend_notes()?;
        let identity = site.identity()?.unwrap_or_else(|| env.random());
        site.note_origin(origin)?;
        write_identity(&env, &self.path.join("log"), identity, site.keys().is_on())?;
        let generation = Generation { new_log_at: position, ..generation };
        or_absent(env.disk().remove(&self.path.join(pairing::FILE)))?;
        generation.write(&env, &self.path)?;
        let folder = DataFolder {
            env,
            path: self.path.clone(),
            site,
            identity,
            archives: self.settings.log.archive,
            cache_bytes: self.cache_bytes(),
            contents: Arc::new(Contents { engine, generation, pairing: None }.into()),
            _lock: self.lock.clone(),
        };
        Core::redo(&folder, &self.settings)?;
        Ok(folder)
    }
}

impl Drop for Rebuild {
    fn drop(&mut self) {
        if let Err(error) = self.discard_draft() {
            tracing::warn!("cannot remove a draft store from {}: {error}", self.path.display());
        }
    }
}
