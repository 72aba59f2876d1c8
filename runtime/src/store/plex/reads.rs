//! Reads of the shared engine, beneath the overlay of this member's latest commits.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::io;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use tokio::sync::{mpsc, oneshot};

use super::link::{Link, within};
use super::{Plex, Purpose, Session, Trouble};
use crate::engine::{Entries, Memory, Reader};
use crate::store::overlay::Window;
use crate::{Age, Key, Order, Space, Store, Token, UnitError, Value};

/// The most keys that one statement reads.
const MAX_KEYS: usize = 1024;
/// How many entries a snapshot reads at first, and at most.
const PAGES: (usize, usize) = (16, 4096);
const IDLE_SNAPSHOT_SESSIONS: usize = 4;
/// A range may be large, so it gets this many times `plex.timeout`.
const RANGE_PATIENCE: u32 = 5;

type Found = Vec<(Key, Value)>;

pub(super) struct Get(Key, oneshot::Sender<Option<Value>>);

pub(super) struct Span {
    from: Key,
    to: Key,
    order: Order,
    limit: usize,
}

pub(super) enum Errand {
    Range(Span, oneshot::Sender<Found>),
    /// Its ranges are to see one state, which has all that the token covers.
    Snapshot(Token, mpsc::UnboundedReceiver<(Span, std::sync::mpsc::Sender<io::Result<Found>>)>),
}

impl Plex {
    pub(crate) async fn get(&self, unit: Age, key: Key) -> Result<Option<Value>, UnitError> {
        let (era, wants_ceiling) = {
            let mut cache = self.cache.lock();
            if let Some(value) = cache.get(&key) {
                return Ok(value);
            }
            (cache.era(), cache.wants_ceiling(Space::of(&key)))
        };
        let fetched = self.locking.lock().fetched.remove(&unit);
        if let Some((_, value)) = fetched.filter(|fetched| fetched.0 == key) {
            return Ok(value);
        }
        if wants_ceiling {
            let (space, order) = (Space::of(&key), Order::Descending);
            let last = self.span(Span { from: space.key(&[]), to: space.end(), order, limit: 1 });
            let last = last.await?.pop().map(|(key, _)| key);
            self.cache.lock().fill_ceiling(era, space, last.as_ref());
        }
        let (answer, answered) = oneshot::channel();
        let _ = self.gets.send(Get(key.clone(), answer));
        self.step_until(|| !answered.is_empty());
        let value = answered.await.map_err(|_| UnitError::Halted)?;
        self.cache.lock().fill(era, &key, &value);
        Ok(value)
    }

    /// The first `limit` entries of `window`, with the engine beneath it.
    pub(crate) async fn read(
        &self,
        store: &Store,
        window: Window,
        limit: usize,
    ) -> Result<Found, UnitError> {
        let (from, to) = (window.from.clone(), window.to.clone());
        if Space::of(&from) == Space::QUEUES {
            // A message has no key until its batch is in the engine.
            let queued = Token::at(self.last_queued.load(Ordering::Acquire));
            store.gate().pass(queued).await.map_err(|_| UnitError::Halted)?;
        }
        let is_empty = to <= Space::of(&from).end() && self.cache.lock().is_empty_from(&from);
        let span = Span { from, to, order: window.order, limit: window.reach(limit) };
        let stored = if is_empty { Vec::new() } else { self.span(span).await? };
        let read = window.read(&Memory::from_iter(stored), limit);
        read.map_err(|error| UnitError::Disk(error.to_string()))
    }

    async fn span(&self, span: Span) -> Result<Found, UnitError> {
        let (answer, answered) = oneshot::channel();
        let _ = self.errands.send(Errand::Range(span, answer));
        self.step_until(|| !answered.is_empty());
        answered.await.map_err(|_| UnitError::Halted)
    }

    /// The engine as it is at the first read, which waits until the engine has all that `token`
    /// covers. Its reads block.
    pub(crate) fn snapshot(&self, token: Token) -> Arc<dyn Reader> {
        let (requests, received) = mpsc::unbounded_channel();
        let _ = self.errands.send(Errand::Snapshot(token, received));
        Arc::new(Still(requests))
    }
}

struct Still(mpsc::UnboundedSender<(Span, std::sync::mpsc::Sender<io::Result<Found>>)>);

impl Still {
    fn span(&self, span: Span) -> io::Result<Found> {
        let (answer, answered) = std::sync::mpsc::channel();
        let _ = self.0.send((span, answer));
        answered.recv().map_err(|_| io::Error::other("this member has left the plex"))?
    }
}

impl Reader for Still {
    fn get(&self, key: &Key) -> io::Result<Option<Value>> {
        let (from, to, order) = (key.clone(), key.successor(), Order::Ascending);
        Ok(self.span(Span { from, to, order, limit: 1 })?.pop().map(|(_, value)| value))
    }

    fn range(&self, from: &Key, to: &Key, order: Order) -> Entries<'_> {
        let (mut from, mut to, mut limit) = (from.clone(), to.clone(), PAGES.0);
        let mut page = Vec::new().into_iter();
        Box::new(std::iter::from_fn(move || {
            if page.as_slice().is_empty() && from < to {
                let found =
                    match self.span(Span { from: from.clone(), to: to.clone(), order, limit }) {
                        Ok(found) => found,
                        Err(error) => return Some(Err(error)),
                    };
                match (found.get(limit - 1), order) {
                    (Some((last, _)), Order::Ascending) => from = last.successor(),
                    (Some((last, _)), Order::Descending) => to = last.clone(),
                    (None, _) => from = to.clone(),
                }
                (page, limit) = (found.into_iter(), (limit * 4).min(PAGES.1));
            }
            page.next().map(Ok)
        }))
    }
}

impl Link {
    /// Reads in one statement whichever keys were asked for during the one before.
    pub(super) async fn serve_gets(&self, gets: &mut mpsc::UnboundedReceiver<Get>) -> Trouble {
        let mut asked = Vec::new();
        loop {
            gets.recv_many(&mut asked, MAX_KEYS).await;
            let keys: Vec<Key> = asked.iter().map(|get| get.0.clone()).collect();
            let found: BTreeMap<_, _> = match self.in_time(0, self.gets.get(&keys)).await {
                Ok(found) => found.into_iter().collect(),
                Err(trouble) => return trouble,
            };
            for Get(key, answer) in asked.drain(..) {
                let _ = answer.send(found.get(&key).cloned());
            }
        }
    }

    pub(super) async fn serve_errands(
        self: &Rc<Self>,
        errands: &mut mpsc::UnboundedReceiver<Errand>,
    ) -> Trouble {
        let (failed, mut failures) = mpsc::unbounded_channel();
        let idle = Rc::new(RefCell::new(Vec::new()));
        loop {
            let errand = tokio::select! {
                Some(errand) = errands.recv() => errand,
                Some(trouble) = failures.recv() => return trouble,
            };
            let (link, failed, idle) = (self.clone(), failed.clone(), idle.clone());
            tokio::task::spawn_local(async move {
                if let Err(trouble) = link.run_errand(errand, &idle).await {
                    let _ = failed.send(trouble);
                }
            });
        }
    }

    async fn run_errand(
        &self,
        errand: Errand,
        idle: &RefCell<Vec<Box<dyn Session>>>,
    ) -> Result<(), Trouble> {
        let patience = RANGE_PATIENCE * self.store.settings().plex.timeout;
        let read = async |session: &dyn Session, span: Span| {
            within(patience, session.range((&span.from, &span.to), span.order, span.limit)).await
        };
        match errand {
            Errand::Range(span, answer) => drop(answer.send(read(&*self.ranges, span).await?)),
            Errand::Snapshot(token, mut requests) => {
                let mut still: Option<Box<dyn Session>> = None;
                while let Some((span, answer)) = requests.recv().await {
                    let found = async {
                        if still.is_none() {
                            still = Some(self.begin_snapshot(token, idle).await?);
                        }
                        read(still.as_deref().expect("it has just been set"), span).await
                    };
                    // Too many connections, say, is the reader's trouble and not the member's.
                    let _ = answer.send(found.await.map_err(io::Error::other));
                }
                if let Some(session) = still
                    && self.in_time(0, session.hold_still(false)).await.is_ok()
                    && idle.borrow().len() < IDLE_SNAPSHOT_SESSIONS
                {
                    idle.borrow_mut().push(session);
                }
            }
        }
        Ok(())
    }

    async fn begin_snapshot(
        &self,
        token: Token,
        idle: &RefCell<Vec<Box<dyn Session>>>,
    ) -> Result<Box<dyn Session>, Trouble> {
        self.store.gate().pass(token).await.map_err(|closed| Trouble::Away(closed.to_string()))?;
        let kept = idle.borrow_mut().pop();
        if let Some(session) = kept
            && self.in_time(0, session.hold_still(true)).await.is_ok()
        {
            return Ok(session);
        }
        let session = self.facility.connect(Purpose::Reads).await?;
        self.in_time(0, session.hold_still(true)).await.map(|()| session)
    }
}
