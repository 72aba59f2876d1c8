//! The store of a member of an IMSplex, whose state lives in an engine that all members share.
//!
//! A unit runs as it does in a single system. It takes each lock from its own member's table, and
//! then [from the other members](board). Its commit is final at once, lands in the overlay, and
//! frees its locks on this member, so the next unit can build on it. [Batches](commits) carry the
//! overlay to the engine in place of the log, and the gate opens when one has arrived.
//!
//! Invariant: another member gets a lock only after the engine has all that was committed under it,
//! or after its holder is fenced, which keeps the rest from ever arriving. So the engine always
//! holds a serial history, and a member's end is a crash that loses nothing that passed the gate.

mod board;
mod cache;
mod commits;
mod facility;
mod link;
mod locking;
mod moving;
mod reads;

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use downey_config::Settings;
pub use facility::{
    Batch, Driver, Facility, Incarnation, Posted, Purpose, Session, Trouble, View, install,
};
use futures_util::FutureExt;
pub use locking::Reservation;
pub use moving::{copy, enter, leave};
use parking_lot::Mutex;
use tokio::sync::{Notify, mpsc, watch};

use super::{OpenError, Store};
use crate::record::Record;
use crate::{Env, Key, Position, QueueId, Space, Token, UnitError, Value};

/// The longest key that a shared engine's index is sure to take.
pub(crate) const MAX_KEY_BYTES: usize = 2600;
/// The name under which a command has the plex to itself. No system can have it.
const OFFLINE: &str = "(offline)";

type Requests = (mpsc::UnboundedSender<reads::Get>, mpsc::UnboundedSender<reads::Errand>);

/// One life of one member.
#[derive(Debug, Clone)]
pub struct Member {
    /// The number of the life.
    pub incarnation: Incarnation,
    /// Its `system.id`.
    pub name: String,
    /// What it said of itself as it joined.
    pub card: Value,
}

/// What a member hears of the others.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Notice {
    /// Another member has changed keys of this space that go on with this byte.
    Changed(Space, u8),
    /// Another member's unit has [told](crate::Unit::tell_members) this.
    Note(Value),
    /// A member has joined or left.
    Members,
}

/// A store's part in a plex.
pub struct Plex {
    incarnation: Incarnation,
    locking: Mutex<locking::Locking>,
    pending: Mutex<commits::Pending>,
    cache: Mutex<cache::Cache>,
    members: Mutex<Vec<Member>>,
    notices: Mutex<VecDeque<Notice>>,
    /// By how many messages a queue's length would be below zero.
    taken_unheard: Mutex<BTreeMap<QueueId, u64>>,
    gets: mpsc::UnboundedSender<reads::Get>,
    errands: mpsc::UnboundedSender<reads::Errand>,
    /// The last of this member's commits that the engine has, and the last that queued a message.
    stored: AtomicU64,
    last_queued: AtomicU64,
    /// The position of the latest news.
    heard: AtomicU64,
    /// The turn of the latest posting, and how many stamps have been made since.
    stamps: Mutex<(u64, u64)>,
    /// How many postings there have been in company.
    postings: AtomicU64,
    posting_due: Notify,
    batch_due: Notify,
    noticed: Notify,
    leaving: Notify,
    is_over: AtomicBool,
    is_in_step: AtomicBool,
    has_gate_actor: AtomicBool,
    ending: watch::Sender<Option<Trouble>>,
}

impl Plex {
    fn new(settings: &Settings, incarnation: Incarnation, heard: Position, to: Requests) -> Self {
        let (locking, pending, members, notices, stored, last_queued, stamps) = Default::default();
        let (postings, posting_due, batch_due, noticed, leaving, is_over, ending) =
            Default::default();
        Self {
            incarnation,
            locking,
            pending,
            cache: cache::Cache::new(settings.store.cache_size.as_u64()).into(),
            members,
            notices,
            taken_unheard: Mutex::default(),
            gets: to.0,
            errands: to.1,
            stored,
            last_queued,
            heard: heard.into(),
            stamps,
            postings,
            posting_due,
            batch_due,
            noticed,
            leaving,
            is_over,
            is_in_step: false.into(),
            has_gate_actor: false.into(),
            ending,
        }
    }

    /// The number of this life of this member.
    pub fn incarnation(&self) -> Incarnation {
        self.incarnation
    }

    /// The members, this one included, in the order in which they joined.
    pub fn members(&self) -> Vec<Member> {
        self.members.lock().clone()
    }

    /// The other members, as of the latest lock that this one got from them.
    pub fn others(&self) -> Vec<Incarnation> {
        self.locking.lock().claims.others.keys().copied().collect()
    }

    /// Whether a life is this one, or one of [`Plex::others`].
    pub fn is_member(&self, life: Incarnation) -> bool {
        life == self.incarnation || self.locking.lock().claims.others.contains_key(&life)
    }

    /// The name of a member, for an operator.
    pub fn name_of(&self, life: Incarnation) -> String {
        let members = self.members.lock();
        members.iter().find(|it| it.incarnation == life).map_or("a member", |it| &it.name).into()
    }

    /// Waits for the next notice, which only one task may do. They come in the order of their commits.
    pub async fn notice(&self) -> Notice {
        loop {
            if let Some(notice) = self.notices.lock().pop_front() {
                return notice;
            }
            self.noticed.notified().await;
        }
    }

    fn notify(&self, notice: Notice) {
        let mut notices = self.notices.lock();
        if notices.back() != Some(&notice) || matches!(notice, Notice::Note(_)) {
            notices.push_back(notice);
            self.noticed.notify_one();
        }
    }

    /// Whether this life has begun to end.
    pub fn is_ending(&self) -> bool {
        self.ending.borrow().is_some()
    }

    /// Whether this life has ended, and its gate is closed.
    pub fn is_over(&self) -> bool {
        self.is_over.load(Ordering::Acquire)
    }

    /// Waits until this life begins to end, and says why. It is over within a few seconds.
    pub async fn ending(&self) -> Trouble {
        let mut ending = self.ending.subscribe();
        let trouble = ending.wait_for(Option::is_some).await.ok().and_then(|it| it.clone());
        trouble.expect("the sender lives as long as this does")
    }

    /// Blocks until `holds`, if it [keeps in step](Store::keep_in_step).
    fn step_until(&self, holds: impl Fn() -> bool) {
        while self.is_in_step.load(Ordering::Relaxed) && !holds() && !self.is_over() {
            std::thread::sleep(Duration::from_micros(50));
        }
    }

    pub(super) fn heard(&self) -> Position {
        self.heard.load(Ordering::Acquire)
    }

    /// A posting's turn is its member's alone, and a lock from another member comes with a later one.
    pub(super) fn stamp(&self) -> (u64, u64) {
        let mut stamps = self.stamps.lock();
        stamps.1 += 1;
        *stamps
    }

    /// Leaves the plex. It blocks for a moment, so that a process can end straight after.
    pub(super) fn leave(&self) {
        self.leaving.notify_one();
        let began = std::time::Instant::now();
        while !self.is_over() && began.elapsed() < link::LOOK_UP_PATIENCE {
            std::thread::sleep(Duration::from_millis(1));
        }
    }
}

/// As what a process joins.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Role<'a> {
    /// As the system of its settings, with a card for the others to see.
    Member(&'a [u8]),
    /// To have the plex to itself.
    Offline,
    /// The same, even if the plex takes no members.
    Mover,
}

fn facility_of(settings: &Settings) -> Result<Arc<dyn Facility>, Trouble> {
    let lacking =
        "PLX001 plex.url is set, but this binary was built without the feature `postgres`.";
    let driver = facility::DRIVER.get().ok_or(Trouble::Refused(lacking.into()))?;
    driver(settings).map_err(Trouble::Refused)
}

/// Joins the plex that the settings name. It blocks.
pub(super) fn join(env: &Env, settings: &Settings, role: Role<'_>) -> Result<Store, OpenError> {
    let (name, card) = match role {
        Role::Member(card) => (settings.system.id.to_string(), card.into()),
        _ => (OFFLINE.into(), Vec::new()),
    };
    let joiner = link::Joiner {
        env: env.clone(),
        settings: settings.clone(),
        facility: facility_of(settings)?,
        name,
        card,
        is_mover: role == Role::Mover,
    };
    let (joined, outcome) = std::sync::mpsc::channel();
    let live = move || joiner.live(move |store| drop(joined.send(store))).boxed_local();
    Env::real().spawn_thread("plex", live)?;
    let store = outcome.recv().map_err(std::io::Error::other)??;
    if env.is_simulated() {
        store.keep_in_step();
    }
    Ok(store)
}

/// Wakes the gate's waiters on this thread, for as long as it runs. Before and after, the member's
/// own thread does, since a member is read and written before it has a tree.
pub(super) async fn run_gate(store: &Store) -> ! {
    struct Running<'a>(&'a Store);
    impl Drop for Running<'_> {
        fn drop(&mut self) {
            self.0.plex().iter().for_each(|it| it.has_gate_actor.store(false, Ordering::SeqCst));
            self.0.gate().wake_ripe();
        }
    }
    store.plex().iter().for_each(|plex| plex.has_gate_actor.store(true, Ordering::SeqCst));
    let _running = Running(store);
    store.gate().run().await
}

impl Store {
    /// Its part in a plex, if it has one.
    #[inline]
    pub fn plex(&self) -> Option<&Plex> {
        self.0.plex.as_deref()
    }

    /// Has the only member of a plex block for each read and commit, so that to a simulated clock
    /// the engine takes no time. It is for tests.
    #[doc(hidden)]
    pub fn keep_in_step(&self) {
        self.plex().iter().for_each(|plex| plex.is_in_step.store(true, Ordering::Relaxed));
        crate::gate::Limiter(self.gate()).lift();
    }

    /// Where this system keeps what has `key` in a single system, and is not for other members.
    pub fn own_key(&self, key: Key) -> Key {
        let member = self.plex().map(|_| self.settings().system.id);
        member.map_or(key.clone(), |member| Space::MEMBERS.key(&[member.padded(), &key]))
    }

    /// The token for output that depends only on what the shared engine has already.
    pub fn shared_token(&self) -> Token {
        Token::at(0)
    }

    /// Waits until this member has heard of all that any other has acknowledged so far.
    pub async fn catch_up(&self) -> Result<(), UnitError> {
        if self.plex().is_some_and(|plex| !plex.others().is_empty()) {
            self.gate().pass(self.token()).await.map_err(|_| UnitError::Halted)?;
        }
        Ok(())
    }

    /// A position that every message which is queued from now on is past.
    pub fn queue_position(&self) -> Position {
        self.plex().map_or_else(|| self.0.log.end(), Plex::heard)
    }

    /// Changes whenever a lock may have been granted on something that another unit has changed.
    #[inline]
    pub fn revision(&self) -> u64 {
        self.0.log.end() + self.plex().map_or(0, |plex| plex.postings.load(Ordering::SeqCst))
    }
}

/// Reads a fuzzer's input as another member's news, and as its board.
#[doc(hidden)]
pub fn fuzz(input: &[u8]) {
    let _ = commits::News::from_file(input);
    let _ = board::Board::from_file(input).map(|board| board.posted_at(1));
}
