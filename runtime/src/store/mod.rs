//! All durable state: an overlay in memory, above the engine.
//!
//! Invariant: the engine, then the frozen overlays from oldest to newest, then the active one, give
//! the state after the log's last record. A commit takes its position and publishes its changes
//! under one lock, so whoever sees a change also sees a log end that covers it.

mod checkpoint;
mod core;
mod folder;
mod frozen;
mod journal;
pub(crate) mod overlay;
mod pace;
mod pairing;
pub(crate) mod plex;
pub(crate) mod prepared;
mod queues;
mod rebase;
mod rebuild;
mod replica;
mod reseal;
mod site;
mod snapshot;
mod spaces;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use downey_config::Settings;
pub use folder::{DataFolder, OpenError};
use foldhash::fast::RandomState;
use indexmap::IndexMap;
use journal::Home;
pub use journal::Journal;
use overlay::{Changes, Overlay, Window};
pub use pairing::{Pairing, Standing};
use parking_lot::RwLock;
pub use queues::{QueueId, StoredQueue};
pub use rebase::IncomingCopy;
pub use rebuild::Rebuild;
pub use replica::{AppendError, History, Replica};
pub use site::Site;
pub use snapshot::Snapshot;
use tokio::sync::{Notify, mpsc, watch};

pub use self::core::{Core, Restart};
use crate::engine::{Engine, Memory};
use crate::locks::Locks;
use crate::log::{Log, Record};
use crate::{Age, Env, Gate, Key, Position, Space, Token, Unit, UnitError, Value};

const MAX_UNWRITTEN_LOG_BYTES: usize = 64 << 20;
const MAX_GATE_WAITERS: usize = 1 << 18;

/// A handle on the running core. Once that core has stopped, it refuses every commit.
#[derive(Clone)]
pub struct Store(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    pub env: Env,
    pub engine: Arc<dyn Engine>,
    pub locks: Locks,
    pub unit_bytes: u64,
    pub plex: Option<Box<plex::Plex>>,
    settings: Settings,
    prepared: prepared::Register,
    tables: RwLock<Tables>,
    log: Log,
    gate: Gate,
    /// False in a store that lives in memory alone, where a commit is safe at once.
    durable: bool,
    home: Option<Arc<Home>>,
    stamps: AtomicU64,
    checkpoint_after: u64,
    checkpoint_due: Notify,
    checkpointed: watch::Sender<Position>,
    behind: AtomicBool,
    caught_up: Notify,
    syncs: AtomicU64,
    log_bytes: AtomicU64,
}

#[derive(Default)]
struct Tables {
    active: Overlay,
    frozen: VecDeque<Arc<Overlay>>,
    queues: IndexMap<QueueId, Arc<StoredQueue>, RandomState>,
    /// Who hears of the first message on each queue of some kinds.
    watcher: Option<(Vec<u8>, mpsc::UnboundedSender<downey_config::Name>)>,
    halted: bool,
    /// Set while only another system may make changes.
    read_only: bool,
}

/// What a unit asks to have committed.
#[derive(Default)]
pub(crate) struct Commit {
    pub changes: Changes,
    pub enqueued: Vec<(QueueId, Value)>,
    pub dequeued: Vec<Key>,
}

/// Counts since the core started, and its present positions.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the names say it")]
pub struct Statistics {
    pub log_end: Position,
    pub safe_point: Position,
    pub checkpoint: Position,
    pub log_syncs: u64,
    pub log_bytes: u64,
    pub lock_waits: u64,
    pub deadlocks: u64,
}

impl Tables {
    fn redo(&mut self, record: Record<'_>) {
        for (key, value) in record.changes() {
            if Space::of(key) == Space::DEPTHS {
                self.restore_depth(key, value, record.position);
            }
            self.active.apply(key.into(), value.map(Value::from));
        }
    }

    fn restore_depth(&mut self, key: &[u8], depth: Option<&[u8]>, position: Position) {
        if let Some(id) = QueueId::of(key) {
            let queue = self.growing_queue(id);
            queue.set_depth(
                depth.and_then(<[u8]>::first_chunk).copied().map_or(0, u64::from_le_bytes),
            );
            queue.grew(position);
        }
    }

    /// A queue that is about to grow.
    fn growing_queue(&mut self, id: QueueId) -> &Arc<StoredQueue> {
        let queue = self.queues.entry(id).or_default();
        if let Some((kinds, watcher)) = &self.watcher
            && kinds.contains(&id.kind)
            && queue.grown_at() == 0
        {
            let _ = watcher.send(id.name);
        }
        queue
    }

    /// Turns a commit's queue work into changes; returns the queues that grow.
    fn settle_queues(&mut self, commit: &mut Commit, position: Position) -> Vec<Arc<StoredQueue>> {
        let mut counts: BTreeMap<QueueId, (u64, u64)> = BTreeMap::new();
        for (index, (id, message)) in (0..).zip(commit.enqueued.drain(..)) {
            commit.changes.insert(id.message_key(position, index), Some(message));
            counts.entry(id).or_default().0 += 1;
        }
        for id in commit.dequeued.iter().filter_map(|key| QueueId::of(key)) {
            counts.entry(id).or_default().1 += 1;
        }
        let mut grown = Vec::new();
        for (id, (added, removed)) in counts {
            let queue = match added {
                0 => self.queues.entry(id).or_default(),
                _ => self.growing_queue(id),
            };
            let depth = (queue.depth() + added).saturating_sub(removed);
            queue.set_depth(depth);
            commit.changes.insert(id.depth_key(), (depth > 0).then(|| depth.to_le_bytes().into()));
            grown.extend((added > 0).then(|| queue.clone()));
        }
        grown
    }

    fn weight(&self) -> u64 {
        self.active.weight + self.frozen.iter().map(|overlay| overlay.weight).sum::<u64>()
    }
}

impl Store {
    /// A store with no files and no threads, for tests. Every commit is safe at once.
    pub fn in_memory() -> Self {
        let engine = Arc::new(Memory::default());
        let shared = Shared::new(Env::real(), engine, &Settings::default(), Log::new(0, 0), 0);
        Self(Arc::new(Shared { durable: false, ..shared }))
    }

    /// Begins a unit of work whose reads may block this thread on the disk.
    pub fn begin(&self) -> Unit {
        Unit::new(self.clone(), self.0.locks.begin(None), true)
    }

    /// Begins a unit again after a deadlock, as old as it was.
    pub fn begin_again(&self, age: Age) -> Unit {
        Unit::new(self.clone(), self.0.locks.begin(Some(age)), true)
    }

    /// Begins a unit for an actor that shares its thread: its disk reads happen elsewhere.
    pub fn begin_without_blocking(&self) -> Unit {
        Unit::new(self.clone(), self.0.locks.begin(None), false)
    }

    /// The surroundings that it was opened in.
    pub fn env(&self) -> &Env {
        &self.0.env
    }

    /// The settings that it was opened with.
    pub fn settings(&self) -> &Settings {
        &self.0.settings
    }

    /// Whether only another system may make changes.
    pub fn is_read_only(&self) -> bool {
        self.0.tables.read().read_only
    }

    /// The gate that output must pass.
    pub fn gate(&self) -> &Gate {
        &self.0.gate
    }

    /// The token for output that has no record of its own: it covers all that can be seen now.
    pub fn token(&self) -> Token {
        self.0.gate.fresh_token(self.0.log.end())
    }

    /// The length of a queue, kept current.
    pub fn queue(&self, id: QueueId) -> Arc<StoredQueue> {
        self.0.tables.write().queues.entry(id).or_default().clone()
    }

    /// How many messages a queue holds. It makes nothing for a queue that is unknown.
    pub fn queue_depth(&self, id: QueueId) -> u64 {
        self.0.tables.read().queues.get(&id).map_or(0, |queue| queue.depth())
    }

    /// Frees the memory of a queue, if it is empty and nobody has it.
    pub fn forget_queue_if_unused(&self, id: QueueId) {
        let queues = &mut self.0.tables.write().queues;
        if queues.get(&id).is_some_and(StoredQueue::is_unused) {
            queues.swap_remove(&id);
        }
    }

    /// The same for every queue of one kind.
    pub fn forget_unused_queues(&self, kind: u8) {
        self.0.tables.write().queues.retain(|id, queue| id.kind != kind || !queue.is_unused());
    }

    /// The owners of the queues of one kind that hold messages, in order, with their depths.
    pub fn filled_queues(&self, kind: u8) -> Vec<(downey_config::Name, u64)> {
        let tables = self.0.tables.read();
        let queues =
            tables.queues.iter().filter(|(id, queue)| id.kind == kind && queue.depth() > 0);
        let mut filled = Vec::from_iter(queues.map(|(id, queue)| (id.name, queue.depth())));
        filled.sort_unstable();
        filled
    }

    /// The owner of each queue of `kinds` that has had a message, and then of each other as it gets
    /// its first. It ends the news of an earlier call.
    pub fn first_messages(&self, kinds: &[u8]) -> mpsc::UnboundedReceiver<downey_config::Name> {
        let ((watcher, owners), mut tables) = (mpsc::unbounded_channel(), self.0.tables.write());
        for (id, queue) in &tables.queues {
            if kinds.contains(&id.kind) && (queue.grown_at() > 0 || queue.depth() > 0) {
                let _ = watcher.send(id.name);
            }
        }
        tables.watcher = Some((kinds.into(), watcher));
        owners
    }

    /// Whether the log or the checkpoints are so far behind that new work should wait.
    pub fn is_behind(&self) -> bool {
        self.0.behind.load(Ordering::Acquire) || self.0.gate.waiters() > MAX_GATE_WAITERS
    }

    /// Waits until the log and the checkpoints have room for more changes.
    #[inline]
    pub async fn room(&self) {
        while self.0.behind.load(Ordering::Acquire) {
            let caught_up = Box::pin(self.0.caught_up.notified());
            if self.0.behind.load(Ordering::Acquire) {
                caught_up.await;
            }
        }
    }

    /// Says that `count` messages wait for the caller, so that the log can wait for their commits.
    #[inline]
    pub fn expect_commits(&self, count: u64) {
        self.0.log.expect(count);
    }

    /// Its counters.
    pub fn statistics(&self) -> Statistics {
        let shared = &self.0;
        Statistics {
            log_end: shared.log.end(),
            safe_point: shared.gate.safe_point(),
            checkpoint: *shared.checkpointed.borrow(),
            log_syncs: shared.syncs.load(Ordering::Relaxed),
            log_bytes: shared.log_bytes.load(Ordering::Relaxed),
            lock_waits: shared.locks.waits.load(Ordering::Relaxed),
            deadlocks: shared.locks.deadlocks.load(Ordering::Relaxed),
        }
    }
}

impl Shared {
    fn new(
        env: Env,
        engine: Arc<dyn Engine>,
        settings: &Settings,
        log: Log,
        checkpoint: Position,
    ) -> Self {
        Self {
            env,
            engine,
            locks: Locks::new(settings.limits.locks),
            unit_bytes: settings.limits.unit_size.as_u64(),
            plex: None,
            settings: settings.clone(),
            prepared: prepared::Register::default(),
            tables: RwLock::default(),
            gate: Gate::new(log.end()),
            log,
            durable: true,
            home: None,
            stamps: AtomicU64::new(0),
            checkpoint_after: settings.store.checkpoint_after.as_u64(),
            checkpoint_due: Notify::new(),
            checkpointed: watch::Sender::new(checkpoint),
            behind: AtomicBool::new(false),
            caught_up: Notify::new(),
            syncs: AtomicU64::new(0),
            log_bytes: AtomicU64::new(0),
        }
    }

    /// What the overlays say of `key`, if they say anything.
    #[inline]
    pub fn get_from_memory(&self, key: &Key) -> Option<Option<Value>> {
        let tables = self.tables.read();
        let frozen = || tables.frozen.iter().rev().find_map(|overlay| overlay.changes.get(key));
        tables.active.changes.get(key).or_else(frozen).cloned()
    }

    pub fn cover(&self, window: &mut Window, most: usize) {
        let tables = self.tables.read();
        tables.frozen.iter().for_each(|overlay| window.cover_with(overlay, most));
        window.cover_with(&tables.active, most);
    }

    /// The log's end orders stamps across restarts, and the counter orders them within a run.
    pub fn stamp(&self) -> [u8; 12] {
        let (clock, count) = match &self.plex {
            Some(plex) => plex.stamp(),
            None => {
                let count = self.stamps.fetch_add(1, Ordering::Relaxed);
                (self.log.end(), count)
            }
        };
        let mut stamp = [0; 12];
        stamp[..6].copy_from_slice(&clock.to_be_bytes()[2..]);
        stamp[6..].copy_from_slice(&count.to_be_bytes()[2..]);
        stamp
    }

    /// Appends one record and publishes its changes. It does not wait for the disk.
    pub fn commit(&self, commit: Commit) -> Result<Token, UnitError> {
        match &self.plex {
            Some(plex) => self.commit_to_plex(plex, commit),
            None => self.commit_even_if(commit, false),
        }
    }

    fn commit_even_if(&self, mut commit: Commit, read_only: bool) -> Result<Token, UnitError> {
        let time = self.env.now();
        let mut tables = self.tables.write();
        if tables.halted {
            return Err(UnitError::Halted);
        }
        if tables.read_only && !read_only {
            return Err(UnitError::NotActive);
        }
        let position = self.log.end() + 1;
        let grown = tables.settle_queues(&mut commit, position);
        let changes = commit.changes.iter().map(|(key, value)| (&key[..], value.as_deref()));
        let unwritten = self.log.append(time, changes);
        let was_due = tables.active.weight >= self.checkpoint_after;
        for key in &commit.dequeued {
            // A message is written once. If that was in this overlay, the engine never saw it.
            if tables.active.changes.remove(key) {
                commit.changes.remove(key);
            }
        }
        for (key, value) in commit.changes {
            tables.active.apply(key, value);
        }
        if !self.durable {
            self.gate.synced(self.log.take(&mut Vec::new()));
        } else if self.is_overfull(&tables, unwritten) {
            self.behind.store(true, Ordering::Release);
        }
        if !was_due && tables.active.weight >= self.checkpoint_after {
            self.checkpoint_due.notify_one();
        }
        grown.iter().for_each(|queue| queue.grew(position));
        Ok(Token::at(position))
    }

    pub fn wake_log_writer(&self) {
        self.log.wake_writer();
    }

    fn is_overfull(&self, tables: &Tables, unwritten_bytes: usize) -> bool {
        unwritten_bytes > MAX_UNWRITTEN_LOG_BYTES
            || self.home.as_ref().is_some_and(|home| home.files.is_clogged())
            || tables.weight() >= 2 * self.checkpoint_after
    }

    /// Lets waiting work go on if the log or a checkpoint has made room.
    fn reconsider_room(&self) {
        if self.behind.load(Ordering::Acquire) {
            let tables = self.tables.read();
            if !self.is_overfull(&tables, self.log.unwritten_bytes()) {
                self.behind.store(false, Ordering::Release);
                self.caught_up.notify_waiters();
            }
        }
    }

    fn halt(&self) {
        self.tables.write().halted = true;
        self.gate.close();
        self.checkpointed.send_modify(|_| {});
        self.behind.store(false, Ordering::Release);
        self.caught_up.notify_waiters();
    }
}
