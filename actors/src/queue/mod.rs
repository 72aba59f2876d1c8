//! A transaction code's queue, which its actor fills and regions drain.
//!
//! It has two parts. *Stored* messages are in the store, in commit order, and only a window of
//! their keys is in memory. *Live* input is not logged, because its sender waits for the reply and
//! has been promised nothing yet. Stored messages go first, since they may have been acknowledged;
//! live input that cannot run soon is logged, and so joins their end.

mod actor;
mod fast_path;
mod moving;
mod porter;
mod shared;
mod table;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

pub use actor::{QueueActor, ReleaseSuspended};
use downey_config::Transaction;
use downey_runtime::plex::Reservation;
use downey_runtime::supervision::Handle;
use downey_runtime::{Key, Order, Position, Store, StoredQueue, Unit, UnitError, prefetch};
pub(crate) use fast_path::FastPath;
pub use fast_path::{FastPathExit, Routing};
use parking_lot::Mutex;
pub use table::Queues;
use tokio::sync::Notify;

use crate::Program;
use crate::abend::History;
use crate::current::Current;
use crate::exchange::Live;
use crate::message::QueueKind;
pub use crate::metrics::Counters;
use crate::msc::Link;
use crate::scheduler::{Hint, Scheduler};
use crate::switches::{Resource, Stopped, Switches};
use crate::work::Work;

const WINDOW_KEYS: usize = 256;

/// One transaction code.
pub struct Queue {
    /// Its `TRANSACT`.
    pub definition: Current<Transaction>,
    /// Its program.
    pub program: Current<Arc<Program>>,
    /// What operators and abends have stopped.
    pub switches: Switches,
    /// Its actor.
    pub actor: Handle<QueueActor>,
    /// What has become of its messages since the tree started.
    pub counters: Counters,
    /// Whether it is a Fast Path program's balancing group, and not a code's queue.
    pub is_group: bool,
    pub(crate) history: History,
    pub(crate) class: Current<Arc<Switches>>,
    scheduler: Handle<Scheduler>,
    stored: Arc<StoredQueue>,
    suspended: Arc<StoredQueue>,
    dead_letters: Arc<StoredQueue>,
    /// The store, if other members drain it too.
    shared: Option<Store>,
    /// An affinity ties it to another member.
    is_tied_elsewhere: bool,
    line: Mutex<Line>,
    /// A link drains it, and no region.
    is_remote: AtomicBool,
    /// Wakes the regions that wait for input.
    pub(crate) stirred: Notify,
}

#[derive(Default)]
struct Line {
    live: VecDeque<Live>,
    /// How much live input has come since the actor's last review; none if no review is due.
    recent: Option<usize>,
    /// Keys of stored messages that nobody has taken.
    window: VecDeque<Key>,
    /// Where the stored messages that have not been in the window begin; none for the very start.
    unread_from: Option<Key>,
    /// Every message up to this position has been in the window.
    read_through: Position,
    /// Stored messages that regions have taken and not yet finished.
    claimed: u64,
    /// In a plex, those by key, in place of the window.
    reserved: BTreeMap<Key, Option<Reservation>>,
    regions: u16,
    /// The IFP regions of a balancing group, at work or not.
    members: u16,
    /// The codes whose logged input waits for a balancing group.
    referred: VecDeque<Arc<Queue>>,
    /// The scheduler has been told to look, and has not yet.
    hinted: bool,
    at_limit_priority: bool,
    /// What an operator has made the current priority.
    assigned_priority: Option<u8>,
    /// The link that is hinted in place of the scheduler.
    outlet: Option<Arc<Link>>,
}

/// A stored message that is out of the window. If it is dropped, it goes back to its place.
pub(crate) struct Claim {
    pub key: Key,
    /// None in a shadow.
    queue: Option<Arc<Queue>>,
    finished: bool,
}

impl Claim {
    pub fn shadow(&self) -> Self {
        Self { key: self.key.clone(), queue: None, finished: true }
    }

    pub fn finish(mut self) {
        self.finished = true;
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        let Some(queue) = &self.queue else { return };
        let mut line = queue.line.lock();
        line.claimed -= 1;
        let was_reserved = line.reserved.remove(&self.key).is_some();
        if !self.finished {
            if let (false, Err(place)) = (was_reserved, line.window.binary_search(&self.key)) {
                line.window.insert(place, self.key.clone());
            }
            queue.announce(&mut line);
        }
    }
}

impl Queue {
    pub(crate) fn new(
        store: &Store,
        definition: Transaction,
        program: Arc<Program>,
        class: Arc<Switches>,
        scheduler: &Handle<Scheduler>,
    ) -> Self {
        let code = definition.code;
        Self {
            definition: Current::new(definition),
            program: Current::new(program),
            switches: Switches::new(Resource::Transaction(code)),
            actor: Handle::default(),
            counters: Counters::default(),
            is_group: false,
            history: History::default(),
            class: Current::new(class),
            scheduler: scheduler.clone(),
            stored: store.queue(QueueKind::Input.of(code)),
            suspended: store.queue(QueueKind::Suspended.of(code)),
            dead_letters: store.queue(QueueKind::DeadLetters.of(code)),
            shared: store.plex().map(|_| store.clone()),
            is_tied_elsewhere: (store.settings().plex.affinity_of(code))
                .is_some_and(|member| member != store.settings().system.id),
            line: Mutex::default(),
            is_remote: AtomicBool::new(false),
            stirred: Notify::new(),
        }
    }

    /// How many messages wait for a region.
    pub fn waiting(&self) -> u64 {
        self.waiting_in(&self.line.lock())
    }

    /// How many messages wait for their data to become available.
    pub fn suspended(&self) -> u64 {
        self.suspended.depth()
    }

    /// How many messages abended and have not been requeued or dropped.
    pub fn dead_letters(&self) -> u64 {
        self.dead_letters.depth()
    }

    /// How many regions run its program for it.
    pub fn regions(&self) -> u16 {
        self.line.lock().regions
    }

    /// The limit priority from the time that the queue reaches its limit count until it is empty;
    /// otherwise the normal one.
    pub fn priority(&self) -> u8 {
        let (line, code) = (self.line.lock(), &*self.definition);
        let own = if line.at_limit_priority { code.limit_priority } else { code.normal_priority };
        line.assigned_priority.unwrap_or(own)
    }

    /// Overrides the priority until a region takes the last message that waits.
    pub(crate) fn assign_priority(&self, priority: u8) {
        self.line.lock().assigned_priority = Some(priority);
        self.reconsider();
    }

    /// Whether nothing that is stopped or missing keeps its messages from running.
    pub fn is_schedulable(&self) -> bool {
        let program = &**self.program;
        self.is_started()
            && program.is_whole()
            && !program.definition.batch
            && !self.is_remote()
            && !self.is_tied_elsewhere
    }

    /// Whether it runs on another system.
    pub fn is_remote(&self) -> bool {
        self.is_remote.load(Ordering::Relaxed)
    }

    /// Whether it is remote, and nothing that is stopped keeps its messages from their link.
    pub(crate) fn may_leave(&self) -> bool {
        self.is_remote() && !self.switches.get().intersects(Stopped::BLOCKS_SCHEDULING)
    }

    pub(crate) fn is_fast_path(&self) -> bool {
        self.definition.fast_path.or(self.program.definition.fast_path).is_some()
    }

    /// Says whether it is remote, and which link drains it.
    pub(crate) fn set_outlet(&self, is_remote: bool, link: Option<Arc<Link>>) {
        if self.is_remote.swap(is_remote, Ordering::Relaxed) || is_remote {
            let mut line = self.line.lock();
            (line.outlet, line.hinted) = (link, false);
            drop(line);
            self.reconsider();
        }
    }

    /// Whether neither it, its program nor its class is stopped.
    pub fn is_started(&self) -> bool {
        let stopped = self.switches.get() | self.program.switches.get() | self.class.get();
        !stopped.intersects(Stopped::BLOCKS_SCHEDULING)
    }

    /// Takes the next message. It may block on the disk.
    pub async fn take(self: &Arc<Self>, store: &Store) -> Result<Option<Work>, UnitError> {
        self.take_through(|| store.begin()).await
    }

    /// Takes the next message if that needs no read, and says how many are left.
    pub(crate) fn take_at_once(self: &Arc<Self>) -> Option<(Work, u64)> {
        let line = &mut *self.line.lock();
        if self.shared.is_some() || !line.referred.is_empty() || self.must_read(line) {
            return None;
        }
        Some((self.take_from(line)?, self.waiting_in(line)))
    }

    /// Whether stored messages wait, and none of their keys is in the window.
    fn must_read(&self, line: &Line) -> bool {
        line.window.is_empty() && line.read_through < self.stored.grown_at()
    }

    /// As [`Queue::take`], reading through the units that `begin` gives.
    pub(crate) async fn take_through(
        self: &Arc<Self>,
        begin: impl Fn() -> Unit,
    ) -> Result<Option<Work>, UnitError> {
        if let Some(store) = &self.shared {
            return Box::pin(self.take_shared(store)).await;
        }
        loop {
            let (from, grown_at) = {
                let line = &mut *self.line.lock();
                if !self.must_read(line) {
                    return Ok(self.take_from(line));
                }
                (line.unread_from.clone(), self.stored.grown_at())
            };
            let id = QueueKind::Input.of(self.definition.code);
            let (start, end) = (from.clone().unwrap_or_else(|| id.start()), id.end());
            // A large message is read twice, so a window of them must not be large as well.
            let wanted = WINDOW_KEYS.min(self.stored.depth() as usize + 1);
            let found = Box::pin(begin().range(&start, &end, Order::Ascending, wanted)).await?;
            let mut line = self.line.lock();
            if line.unread_from == from {
                if found.len() < wanted {
                    line.read_through = line.read_through.max(grown_at);
                }
                line.unread_from = found.last().map(|(last, _)| last.successor()).or(from);
                line.window.extend(found.into_iter().map(|(key, _)| key));
            }
        }
    }

    fn take_from(self: &Arc<Self>, line: &mut Line) -> Option<Work> {
        let work = match line.window.pop_front() {
            Some(key) => {
                line.claimed += 1;
                Some(Work::stored(Claim { key, queue: Some(self.clone()), finished: false }))
            }
            None => line.live.pop_front().map(Work::live),
        };
        // Another processor wrote them. The next message was fetched one turn ago.
        line.live.front().iter().for_each(|next| next.exchange.message.segments.prefetch());
        line.live.get(1).iter().for_each(|later| prefetch::now(&*later.exchange));
        self.note_taking(line, work)
    }

    #[inline]
    fn note_taking(&self, line: &mut Line, work: Option<Work>) -> Option<Work> {
        if self.waiting_in(line) == 0 {
            line.at_limit_priority = false;
            line.assigned_priority.take_if(|_| work.is_some());
        }
        work
    }

    /// The waiting input that is not logged.
    pub(crate) fn live_input(&self) -> Vec<Arc<crate::exchange::Exchange>> {
        self.line.lock().live.iter().map(|live| live.exchange.clone()).collect()
    }

    pub(crate) fn stored_depth(&self) -> u64 {
        self.stored.depth()
    }

    fn waiting_in(&self, line: &Line) -> u64 {
        let mut stored = self.stored.depth().saturating_sub(line.claimed);
        if stored > 0 && self.shared.is_some() {
            stored = stored.saturating_sub(self.taken_elsewhere().len() as u64);
        }
        line.live.len() as u64 + stored
    }

    /// Tells regions that wait for input, and the scheduler if another region could help.
    fn announce(&self, line: &mut Line) {
        let waiting = self.waiting_in(line);
        line.at_limit_priority |= waiting >= self.definition.limit_count.into();
        if let Some(link) = &line.outlet {
            if !std::mem::replace(&mut line.hinted, true) {
                link.offer(self.definition.code);
            }
            return;
        }
        if line.regions > 0 {
            self.stirred.notify_one();
        }
        if !line.hinted
            && !self.is_group
            && crate::scheduler::wants_region(&self.definition, waiting, line.regions)
        {
            line.hinted = true;
            self.scheduler.tell(Hint::Queue(self.definition.code));
        }
    }

    /// Has its regions and the scheduler look again, after something was started or stopped.
    pub(crate) fn reconsider(&self) {
        self.stirred.notify_waiters();
        self.line.lock().outlet.iter().for_each(|link| link.offer(self.definition.code));
        self.scheduler.tell(Hint::Queue(self.definition.code));
    }

    /// How many messages wait, for the scheduler. The next change will be hinted again.
    pub(crate) fn observe(&self) -> u64 {
        let mut line = self.line.lock();
        line.hinted = false;
        self.waiting_in(&line)
    }

    pub(crate) fn region_joined(&self) {
        self.line.lock().regions += 1;
    }

    pub(crate) fn region_left(&self) {
        let mut line = self.line.lock();
        line.regions -= 1;
        // The wake-up that the region took with it may have been meant for work that is left.
        if line.regions > 0 {
            self.stirred.notify_one();
        }
    }
}
