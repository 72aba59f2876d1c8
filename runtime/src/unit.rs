//! The unit of work: the one interface to durable state.
//!
//! Changes collect in a write set, which the unit's own reads see and nobody else's do. Commit
//! logs them as one record; backout drops them. There is no undo log.

use std::io;
use std::sync::Arc;

use crate::engine::Reader;
use crate::locks::{Claim, Holdings};
use crate::store::Commit;
use crate::store::overlay::{self, Window};
use crate::{Age, Deciding, Key, Mode, Order, PrepareError, QueueId, Space, Store, Token, Value};

/// Why a unit cannot go on. It must be dropped, which backs it out.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
// With a tag of one word, a result that may hold it is copied in whole words.
#[repr(usize)]
#[allow(missing_docs, reason = "the messages say it")]
pub enum UnitError {
    #[error("the unit of work was backed out to end a deadlock; run it again")]
    Deadlock,
    #[error("the unit of work waited for a lock for regions.lock_timeout, and was backed out")]
    LockTimeout,
    #[error("the unit of work was ended from outside, and its locks were taken away")]
    Revoked,
    #[error(
        "the data is locked by the in-doubt unit {}; its coordinator must settle that, or an \
         operator with /CHANGE CCTL",
        .0.escape_debug()
    )]
    InDoubt(Arc<str>),
    #[error(
        "the unit of work changed more than {limit} bytes and was backed out; commit more often, \
         or raise limits.unit_size"
    )]
    TooLarge { limit: u64 },
    #[error("a key of {0} bytes is longer than the {max} that the store takes", max = Key::MAX_BYTES)]
    KeyTooLong(usize),
    #[error("a key of {0} bytes is longer than the {max} that an IMSplex takes", max = crate::store::plex::MAX_KEY_BYTES)]
    KeyTooLongToShare(usize),
    #[error("the key is empty or one of the store's own; make keys with Space::key")]
    KeyReserved,
    #[error("the system is stopping, so the unit of work was backed out")]
    Halted,
    #[error(
        "STO007 this data folder belongs to a standby pair or a remote site, and only the active \
         system may change it. Nothing was changed. Start it with its xrf.witness or rsr.active \
         setting, and make the change on the active system."
    )]
    NotActive,
    #[error("the store cannot be read: {0}; check the disk")]
    Disk(String),
    #[error("a stored {kind} of version {version} cannot be read; use the Downey that wrote it")]
    Unreadable { kind: &'static str, version: u8 },
}

/// A place in a unit's changes that it can go back to.
#[derive(Debug, Clone, Copy)]
pub struct Savepoint {
    replaced: usize,
    enqueued: usize,
    weight: u64,
}

/// Reads, locks and changes that take effect together or not at all. Dropping it backs it out.
pub struct Unit {
    store: Store,
    held: Holdings,
    commit: Commit,
    /// What each change replaced in the write set; kept from the first savepoint on.
    replaced: Option<Vec<(Key, Option<Option<Value>>)>>,
    weight: u64,
    revision: u64,
    reads: u64,
    may_block: bool,
}

impl Unit {
    pub(crate) fn new(store: Store, held: Holdings, may_block: bool) -> Self {
        let commit = Commit::default();
        Self { store, held, commit, replaced: None, weight: 0, revision: 0, reads: 0, may_block }
    }

    /// The store that it belongs to.
    pub fn store(&self) -> &Store {
        &self.store
    }

    /// What to begin again with after a deadlock.
    pub fn age(&self) -> Age {
        self.held.age
    }

    /// Whether it has taken no lock and changed nothing.
    pub fn is_untouched(&self) -> bool {
        self.revision == 0 && self.weight == 0 && self.held.is_empty()
    }

    /// The waits for locks that it has had since it was last asked.
    #[inline]
    pub fn take_lock_waits(&mut self) -> Vec<crate::LockWait> {
        std::mem::take(&mut self.held.waits)
    }

    /// The value of `key`. It takes no lock.
    pub async fn get(&mut self, key: &[u8]) -> Result<Option<Value>, UnitError> {
        match self.get_at_once(key) {
            Some(found) => found,
            None => Box::pin(self.get_from_afar(key)).await,
        }
    }

    /// As [`Unit::get`], or none if another thread or a shared engine would have to read it.
    pub fn get_at_once(&mut self, key: &[u8]) -> Option<Result<Option<Value>, UnitError>> {
        if key.len() > Key::MAX_BYTES {
            return Some(Err(UnitError::KeyTooLong(key.len())));
        }
        let (key, shared) = (Key::from(key), &*self.store.0);
        let own = self.commit.changes.get(&key).cloned();
        let found = match own.or_else(|| shared.get_from_memory(&key)) {
            Some(found) => Ok(found),
            None if shared.plex.is_none() && self.reads_in_place() => {
                shared.engine.get(&key).map_err(unreadable)
            }
            None => return None,
        };
        self.reads += 1;
        Some(found)
    }

    async fn get_from_afar(&mut self, key: &[u8]) -> Result<Option<Value>, UnitError> {
        let key = Key::from(key);
        self.reads += 1;
        match self.store.plex() {
            Some(plex) => plex.get(self.held.age, key).await,
            None => self.read_engine(move |engine| engine.get(&key)).await,
        }
    }

    /// Up to `limit` entries from `from` up to, but not including, `to`. It takes no lock.
    pub async fn range(
        &mut self,
        from: &[u8],
        to: &[u8],
        order: Order,
        limit: usize,
    ) -> Result<Vec<(Key, Value)>, UnitError> {
        let (mut from, mut to) = (bound(from)?, bound(to)?);
        let mut entries = Vec::new();
        // Deleted keys fill a window without filling the result, so each window is larger.
        let mut window_size = limit.min(256);
        while from < to && entries.len() < limit {
            window_size = (window_size * 2).min(4096);
            let mut window = Window::new(from.clone(), to.clone(), order);
            self.store.0.cover(&mut window, window_size);
            window.cover(&self.commit.changes, window_size);
            match order {
                Order::Ascending => from = window.to.clone(),
                Order::Descending => to = window.from.clone(),
            }
            let wanted = limit - entries.len();
            let mut found = match self.store.plex() {
                Some(plex) => Box::pin(plex.read(&self.store, window, wanted)).await?,
                None => self.read_engine(move |engine| window.read(engine, wanted)).await?,
            };
            if entries.is_empty() {
                entries = found;
            } else {
                entries.append(&mut found);
            }
        }
        self.reads += entries.len().max(1) as u64;
        Ok(entries)
    }

    /// As [`Unit::range`], and locks the keys and gaps from its start through the last entry
    /// returned. If fewer than `limit` are returned, it locks the whole range.
    pub async fn scan(
        &mut self,
        from: &[u8],
        to: &[u8],
        order: Order,
        limit: usize,
        mode: Mode,
    ) -> Result<Vec<(Key, Value)>, UnitError> {
        if limit == 0 {
            return Ok(Vec::new());
        }
        let mut locked: Option<(Key, Key)> = None;
        loop {
            let before = self.store.revision();
            let entries = self.range(from, to, order, limit).await?;
            let (low, high) = match (entries.last().filter(|_| entries.len() == limit), order) {
                (Some((last, _)), Order::Ascending) => (from.into(), last.successor()),
                (Some((last, _)), Order::Descending) => (last.clone(), to.into()),
                (None, _) => (Key::from(from), Key::from(to)),
            };
            if locked.as_ref().is_some_and(|locked| locked.0 <= low && high <= locked.1) {
                return Ok(entries);
            }
            self.lock_range(&low, &high, mode).await?;
            // Only a commit between the read and the lock could have made the read stale.
            if self.store.revision() == before {
                return Ok(entries);
            }
            locked = Some((low, high));
        }
    }

    /// Locks `key`, present or absent, until the unit ends.
    pub async fn lock(&mut self, key: &[u8], mode: Mode) -> Result<(), UnitError> {
        if self.lock_at_once(key, mode) {
            return Ok(());
        }
        Box::pin(self.acquire(Claim { from: checked(key)?, to: None, mode })).await
    }

    /// Locks `key` if it is plainly free, or was the last to be locked. Says whether it has.
    pub fn lock_at_once(&mut self, key: &[u8], mode: Mode) -> bool {
        let shared = &self.store.0;
        key.len() <= Key::MAX_BYTES
            && shared.plex.is_none()
            && shared
                .locks
                .take_at_once(&mut self.held, &Claim { from: key.into(), to: None, mode })
    }

    /// Locks every key from `from` up to, but not including, `to`, until the unit ends.
    pub async fn lock_range(
        &mut self,
        from: &[u8],
        to: &[u8],
        mode: Mode,
    ) -> Result<(), UnitError> {
        if from >= to {
            return Ok(());
        }
        Box::pin(self.acquire(Claim { from: bound(from)?, to: Some(bound(to)?), mode })).await
    }

    async fn acquire(&mut self, claim: Claim) -> Result<(), UnitError> {
        let shared = &self.store.0;
        let Some(plex) = &shared.plex else {
            return shared.locks.contend(&mut self.held, claim).await;
        };
        if !shared.locks.take_at_once(&mut self.held, &claim) {
            shared.locks.contend(&mut self.held, claim.clone()).await?;
        }
        Box::pin(plex.acquire(self.held.age, claim, true)).await?;
        shared.locks.check(self.held.age)
    }

    /// Frees the locks of all that it has only read, except the keys `kept`, which it must have
    /// locked singly. It is then no longer serializable.
    pub fn release_reads(&mut self, kept: &[Key]) {
        self.store.0.locks.release_shared(&mut self.held, kept);
        self.store.plex().iter().for_each(|plex| plex.release_shared(self.held.age, kept));
    }

    /// Sets `key`. The caller holds whatever lock guards it.
    pub fn put(&mut self, key: &[u8], value: Value) -> Result<(), UnitError> {
        self.change(checked(key)?, Some(value))
    }

    /// Deletes `key`. The caller holds whatever lock guards it.
    pub fn delete(&mut self, key: &[u8]) -> Result<(), UnitError> {
        self.change(checked(key)?, None)
    }

    /// Adds a message to the end of a queue, at commit.
    pub fn enqueue(&mut self, queue: QueueId, message: Value) -> Result<(), UnitError> {
        self.grow(overlay::weight(&[], Some(&message)))?;
        self.commit.enqueued.push((queue, message));
        Ok(())
    }

    /// Locks a queued message and takes it, to leave its queue at commit. Gives none if it has
    /// left already, so a message that is handed out twice is taken once.
    pub async fn claim(&mut self, message_key: &Key) -> Result<Option<Value>, UnitError> {
        self.lock(message_key, Mode::Exclusive).await?;
        let Err(place) = self.commit.dequeued.binary_search(message_key) else {
            return Ok(None);
        };
        let message = self.get(message_key).await?;
        if message.is_some() {
            self.commit.dequeued.insert(place, message_key.clone());
        }
        Ok(message)
    }

    /// Takes queued messages without locking each. The caller has read them under a lock that
    /// keeps all other takers out.
    pub fn discard(&mut self, message_keys: impl IntoIterator<Item = Key>) {
        self.commit.dequeued.extend(message_keys);
        self.commit.dequeued.sort_unstable();
        self.commit.dequeued.dedup();
    }

    /// Bytes that are unique, and greater than those of every stamp that was stored before.
    pub fn stamp(&self) -> [u8; 12] {
        self.store.0.stamp()
    }

    /// Changes whenever the unit's own view does, which makes what it has read ahead stale.
    pub fn revision(&self) -> u64 {
        self.revision
    }

    /// How many entries it has read, counting one for each read that found none.
    pub fn reads(&self) -> u64 {
        self.reads
    }

    /// Marks the present state of the changes.
    pub fn savepoint(&mut self) -> Savepoint {
        let replaced = self.replaced.get_or_insert_default().len();
        Savepoint { replaced, enqueued: self.commit.enqueued.len(), weight: self.weight }
    }

    /// Drops the changes and output since `savepoint`. Locks and claims stay. Savepoints that were
    /// made after it must not be used again.
    pub fn roll_back_to(&mut self, savepoint: Savepoint) {
        let replaced = self.replaced.get_or_insert_default();
        for (key, earlier) in replaced.drain(savepoint.replaced.min(replaced.len())..).rev() {
            match earlier {
                Some(value) => self.commit.changes.insert(key, value),
                None => self.commit.changes.remove(&key),
            };
        }
        self.commit.enqueued.truncate(savepoint.enqueued);
        (self.weight, self.revision) = (savepoint.weight, self.revision + 1);
    }

    /// Drops all changes, output and savepoints. Locks and claims stay.
    pub fn roll_back(&mut self) {
        self.commit.changes.clear();
        self.commit.enqueued.clear();
        (self.replaced, self.weight, self.revision) = (None, 0, self.revision + 1);
    }

    /// Logs and publishes the changes and frees the locks, without waiting for the disk. Whatever
    /// depends on the unit must wait at the gate for the token.
    pub fn commit(mut self) -> Result<Token, UnitError> {
        self.store.0.locks.check(self.held.age)?;
        let mut commit = std::mem::take(&mut self.commit);
        for key in &commit.dequeued {
            commit.changes.insert(key.clone(), None);
        }
        if commit.changes.is_empty() && commit.enqueued.is_empty() {
            // The next core writes to the same engine, so what was read may be a mixture.
            let halted = self.store.gate().is_closed();
            return if halted { Err(UnitError::Halted) } else { Ok(self.store.token()) };
        }
        let shared = &self.store.0;
        let token = shared.commit(commit)?;
        shared.locks.release(&mut self.held);
        shared.wake_log_writer();
        Ok(token)
    }

    /// Whether a commit would log anything.
    pub fn has_changes(&self) -> bool {
        let Commit { changes, enqueued, dequeued } = &self.commit;
        !(changes.is_empty() && enqueued.is_empty() && dequeued.is_empty())
    }

    /// Logs the changes under `name` without making them, so that [`Store::settle`] can go either
    /// way after any crash. Its exclusive locks stay until then. The vote must wait at the gate
    /// for the token.
    pub fn prepare(mut self, name: &str, note: &[u8]) -> Result<(Deciding, Token), PrepareError> {
        self.store.prepare(name, note, &self.held, std::mem::take(&mut self.commit))
    }

    fn change(&mut self, key: Key, value: Option<Value>) -> Result<(), UnitError> {
        // A checkpoint's batch must start with its position, or no checkpoint could be written.
        if key[..] <= Space::STORE.prefix()[..] {
            return Err(UnitError::KeyReserved);
        }
        self.grow(overlay::weight(&key, value.as_ref()))?;
        self.revision += 1;
        let earlier = self.commit.changes.insert(key.clone(), value);
        match (&mut self.replaced, earlier) {
            (Some(replaced), earlier) => replaced.push((key, earlier)),
            (None, Some(earlier)) => self.weight -= overlay::weight(&key, earlier.as_ref()),
            (None, None) => {}
        }
        Ok(())
    }

    fn grow(&mut self, weight: u64) -> Result<(), UnitError> {
        let limit = self.store.0.unit_bytes;
        if self.weight + weight > limit {
            return Err(UnitError::TooLarge { limit });
        }
        self.weight += weight;
        Ok(())
    }

    fn reads_in_place(&self) -> bool {
        self.may_block && !self.store.0.env.is_simulated()
    }

    async fn read_engine<T: Send + 'static>(
        &self,
        read: impl FnOnce(&dyn Reader) -> io::Result<T> + Send + 'static,
    ) -> Result<T, UnitError> {
        let shared = &self.store.0;
        let found = if self.reads_in_place() {
            read(&*shared.engine)
        } else {
            let engine = shared.engine.clone();
            Box::pin(shared.env.off_thread(move || read(&*engine))).await
        };
        found.map_err(unreadable)
    }
}

impl Drop for Unit {
    fn drop(&mut self) {
        if let Some(plex) = self.store.plex() {
            plex.release(&self.store, self.held.age);
        }
        self.store.0.locks.release(&mut self.held);
    }
}

#[cold]
fn unreadable(error: io::Error) -> UnitError {
    UnitError::Disk(error.to_string())
}

/// The end of a range, which may be the successor of the longest key.
fn bound(key: &[u8]) -> Result<Key, UnitError> {
    if key.len() == Key::MAX_BYTES + 1 { Ok(key.into()) } else { checked(key) }
}

#[inline]
fn checked(key: &[u8]) -> Result<Key, UnitError> {
    if key.len() > Key::MAX_BYTES {
        return Err(UnitError::KeyTooLong(key.len()));
    }
    Ok(key.into())
}
