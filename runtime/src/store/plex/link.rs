//! The thread that ties one life of a member to the engine: it joins, posts the board, watches the
//! other members, and leaves.
//!
//! Invariant: a life uses only the connections that it began with, and ends with the first of them
//! that fails. So nothing is committed or answered on the strength of a posting that a crash of the
//! engine has lost. Safety needs no clock: a timeout only decides when to fence.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use downey_config::Settings;
use tokio::time::{Instant, sleep, timeout};

use super::board::{Board, Verdict};
use super::commits::fenced;
use super::{
    Facility, Incarnation, Member, Notice, OFFLINE, Plex, Posted, Purpose, Session, Trouble,
};
use crate::engine::Memory;
use crate::gate::Limiter;
use crate::log::Log;
use crate::record::Record;
use crate::store::Shared;
use crate::{Env, Key, Position, QueueId, Store};

/// A member commits a batch at least this often.
pub(super) const BEAT: Duration = Duration::from_millis(100);
/// After this much silence, the engine is asked whether the member's connection has ended.
const SUSPICION: Duration = Duration::from_millis(300);
/// How often a member that has company looks for news.
const IDLE_POLL: Duration = Duration::from_millis(10);
/// A board shows the waits within its member once a want is this old.
const DEADLOCK_SEARCH_AFTER: Duration = Duration::from_millis(3);
const JOIN_PATIENCE: Duration = Duration::from_secs(30);
const TIDY_EVERY: Duration = Duration::from_secs(5);
/// How long a member tries to learn the outcome of its last batch, and to leave.
pub(super) const LOOK_UP_PATIENCE: Duration = Duration::from_secs(2);
/// New work waits once twice this much has yet to reach the engine.
const BATCH_BYTES: u64 = 4 << 20;

pub(super) struct Link {
    pub store: Store,
    pub facility: Arc<dyn Facility>,
    pub commits: Box<dyn Session>,
    boards: Box<dyn Session>,
    pub gets: Box<dyn Session>,
    pub ranges: Box<dyn Session>,
    /// The beat and the last position of the latest batch that was sent.
    pub sent: Cell<(u64, Position)>,
}

/// What has been seen of another member.
struct Watched {
    beat: u64,
    since: Instant,
    asked: Instant,
    /// Its beat when it was first seen.
    first_beat: u64,
}

impl Watched {
    /// One batch of a life that has ended may still be on its way, so it takes two to show.
    fn is_alive(&self) -> bool {
        self.beat > self.first_beat + 1
    }
}

/// Who is about to join.
pub(super) struct Joiner {
    pub env: Env,
    pub settings: Settings,
    pub facility: Arc<dyn Facility>,
    pub name: String,
    pub card: Vec<u8>,
    pub is_mover: bool,
}

impl Joiner {
    /// Lives one life. `joined` gets the store once it may be used, or why it may not.
    pub async fn live(self, joined: impl FnOnce(Result<Store, Trouble>)) {
        let (gets, mut got) = tokio::sync::mpsc::unbounded_channel();
        let (errands, mut received) = tokio::sync::mpsc::unbounded_channel();
        let link = match within(JOIN_PATIENCE, self.join((gets, errands))).await {
            Ok(link) => Rc::new(link),
            Err(trouble) => return joined(Err(trouble)),
        };
        let (plex, mut joined) = (link.plex(), Some(joined));
        let admit = || joined.take().into_iter().for_each(|tell| tell(Ok(link.store.clone())));
        let trouble = tokio::select! {
            trouble = link.store_batches() => Some(trouble),
            trouble = link.post_boards(&self, admit) => Some(trouble),
            trouble = link.serve_gets(&mut got) => Some(trouble),
            trouble = link.serve_errands(&mut received) => Some(trouble),
            () = plex.leaving.notified() => None,
        };
        let is_connected = trouble.is_none();
        let trouble = trouble.unwrap_or(Trouble::Away("it has left".into()));
        plex.ending.send_replace(Some(trouble.clone()));
        // Reads and locks wait, unanswered, until the outcome of the last batch is known.
        let _ = timeout(LOOK_UP_PATIENCE, link.leave(is_connected)).await;
        link.store.0.halt();
        plex.is_over.store(true, Ordering::Release);
        plex.locking.lock().waiters.clear();
        joined.into_iter().for_each(|tell| tell(Err(trouble.clone())));
    }

    async fn join(&self, requests: super::Requests) -> Result<Link, Trouble> {
        let connect = |purpose| self.facility.connect(purpose);
        let commits = connect(Purpose::Commits).await?;
        let (boards, gets, ranges) = tokio::try_join!(
            connect(Purpose::Boards),
            connect(Purpose::Reads),
            connect(Purpose::Reads)
        )?;
        let (incarnation, position, depths) = commits.join(&self.name, &self.card).await?;
        let (engine, log) = (Arc::new(Memory::default()), Log::new(0, 0));
        let mut shared = Shared::new(self.env.clone(), engine, &self.settings, log, 0);
        for (id, depth) in depths.iter().filter_map(|it| Some((QueueId::of(&it.0)?, it.1))) {
            let queue = shared.tables.get_mut().queues.entry(id).or_default();
            queue.set_depth(depth);
            queue.grew(position);
        }
        Limiter(&shared.gate).impose();
        Limiter(&shared.gate).allow(Position::MAX);
        shared.checkpoint_after = BATCH_BYTES;
        shared.plex = Some(Box::new(Plex::new(&self.settings, incarnation, position, requests)));
        let (store, facility) = (Store(Arc::new(shared)), self.facility.clone());
        Ok(Link { store, facility, commits, boards, gets, ranges, sent: Cell::default() })
    }
}

pub(super) async fn within<T>(
    patience: Duration,
    call: impl Future<Output = Result<T, Trouble>>,
) -> Result<T, Trouble> {
    let silent = |_| Trouble::Away(format!("the engine did not answer within {patience:?}"));
    timeout(patience, call).await.map_err(silent)?
}

impl Link {
    pub fn plex(&self) -> &Plex {
        self.store.plex().expect("a link's store is of a plex")
    }

    /// Waits for the engine for `plex.timeout`, and a second longer for each mebibyte that it got.
    pub async fn in_time<T>(
        &self,
        bytes: u64,
        call: impl Future<Output = Result<T, Trouble>>,
    ) -> Result<T, Trouble> {
        within(self.store.settings().plex.timeout + Duration::from_secs(bytes >> 20), call).await
    }

    /// Fences this life, which settles its last batch for good, and lets that batch's output go if
    /// it was stored.
    async fn leave(&self, is_connected: bool) {
        let us = self.plex().incarnation;
        let mut beat = if is_connected { self.commits.leave(us).await.ok() } else { None };
        while beat.is_none() {
            beat = match self.facility.connect(Purpose::Commits).await {
                Ok(session) => session.leave(us).await.ok(),
                Err(_) => None,
            };
            if beat.is_none() {
                sleep(BEAT).await;
            }
        }
        let (sent, through) = self.sent.get();
        if beat == Some(Some(sent)) {
            self.store.0.gate.synced(through);
        }
    }

    /// Posts whenever there is something to post or to wait for. It calls `admit` once no other
    /// member has this one's name, or believes itself alone.
    async fn post_boards(&self, joiner: &Joiner, mut admit: impl FnMut()) -> Trouble {
        let (plex, mut watched) = (self.plex(), BTreeMap::new());
        let (mut is_admitted, mut tidied, mut looked) = (false, Instant::now(), Instant::now());
        loop {
            let step = async {
                let others = self.post().await?;
                // A member that was held up itself knows nothing of the others' silence.
                let was_stalled = looked.elapsed() > SUSPICION + BEAT;
                self.watch(&others, &mut watched, was_stalled).await?;
                looked = Instant::now();
                if !is_admitted && self.may_enter(&joiner.name, &watched)? {
                    if !joiner.is_mover {
                        super::moving::check_mark(&*self.boards).await?;
                    }
                    is_admitted = true;
                    admit();
                }
                if tidied.elapsed() > TIDY_EVERY {
                    tidied = Instant::now();
                    self.store.0.tables.write().queues.retain(|_, queue| !queue.is_unused());
                    let is_eldest = watched.keys().all(|&other| other > plex.incarnation);
                    return if is_eldest { self.boards.tidy().await } else { Ok(()) };
                }
                Ok(())
            };
            if let Err(trouble) = self.in_time(0, step).await {
                return trouble;
            }
            let pause = {
                let locking = plex.locking.lock();
                let youngest = locking.waiters.values().map(|it| it.since.elapsed()).min();
                match youngest {
                    _ if locking.claims.is_alone => BEAT,
                    Some(waited) => (waited / 8).min(IDLE_POLL),
                    None => IDLE_POLL,
                }
            };
            // A timer takes at least a millisecond, which is longer than most holders do.
            if pause > Duration::from_micros(100) {
                let _ = timeout(pause, plex.posting_due.notified()).await;
            }
        }
    }

    /// Posts the board, and acts on what it then reads.
    async fn post(&self) -> Result<Vec<Posted>, Trouble> {
        let (shared, plex) = (&self.store.0, self.plex());
        let (mut board, mut fresh, may_be_deadlocked) = {
            let mut locking = plex.locking.lock();
            let fresh = locking.claims.fresh_keys().map(|(unit, key)| (unit, key.clone()));
            let fresh: BTreeMap<_, _> = fresh.collect();
            let is_old = |it: &super::locking::Waiter| it.since.elapsed() > DEADLOCK_SEARCH_AFTER;
            let may_be_deadlocked = locking.waiters.values().any(is_old);
            (locking.claims.board(), fresh, may_be_deadlocked)
        };
        if may_be_deadlocked {
            board.behind = shared.locks.waits_for();
        }
        // The engine may not have this member's own latest change yet.
        fresh.retain(|_, key| shared.get_from_memory(key).is_none());
        let keys: Vec<Key> = fresh.values().cloned().collect();
        let view =
            self.boards.post(plex.incarnation, &board.to_value(), plex.heard(), &keys).await?;
        let turn = view.turn.ok_or_else(fenced)?;
        self.hear(view.news)?;
        let read = |other: &Posted| match &other.board[..] {
            [] => Ok((other.incarnation, Board::default())),
            board => Ok((other.incarnation, Board::from_file(board)?.posted_at(other.turn))),
        };
        let others = view.others.iter().map(read).collect::<Result<_, crate::UnitError>>();
        let others = others.map_err(|error| Trouble::Refused(error.to_string()))?;
        let found: BTreeMap<_, _> = view.found.into_iter().collect();

        *plex.stamps.lock() = (turn, 0);
        shared.locks.raise_age(turn << 20);
        let mut locking = plex.locking.lock();
        let was_alone = locking.claims.is_alone;
        // Before any grant, so that whoever gets one knows that its earlier reads may be stale.
        plex.postings.fetch_add(u64::from(!was_alone), Ordering::SeqCst);
        let still_fresh: Vec<_> = locking.claims.fresh_keys().map(|(unit, _)| unit).collect();
        let claimed_sole = board.is_sole;
        let verdicts = locking.claims.judge((plex.incarnation, board), turn, others);
        plex.cache.lock().turn(locking.claims.is_alone);
        for (unit, verdict) in verdicts {
            let key = fresh.remove(&unit).filter(|_| !still_fresh.contains(&unit));
            if let Some(key) = key.filter(|_| verdict == Verdict::Granted) {
                locking.fetched.insert(unit, (key.clone(), found.get(&key).cloned()));
            }
            shared
                .locks
                .deadlocks
                .fetch_add((verdict == Verdict::Victim).into(), Ordering::Relaxed);
            if let Some(waiter) = locking.waiters.remove(&unit) {
                let _ = waiter.verdict.send(Ok(verdict));
            }
            // Others may be queued behind a want that has been given up.
            if verdict != Verdict::Granted {
                plex.posting_due.notify_one();
            }
        }
        if claimed_sole != locking.claims.is_alone {
            plex.posting_due.notify_one();
        }
        Ok(view.others)
    }

    /// Keeps the list of members true, and fences those that are silent.
    async fn watch(
        &self,
        others: &[Posted],
        watched: &mut BTreeMap<Incarnation, Watched>,
        was_stalled: bool,
    ) -> Result<(), Trouble> {
        let (plex, now) = (self.plex(), Instant::now());
        watched.retain(|member, _| others.iter().any(|other| other.incarnation == *member));
        for &Posted { incarnation, beat, .. } in others {
            let new = || Watched { beat, since: now, asked: now, first_beat: beat };
            let seen = watched.entry(incarnation).or_insert_with(new);
            if seen.beat != beat || was_stalled {
                *seen = Watched { first_beat: seen.first_beat, ..new() };
            }
            let silence = now - seen.since;
            if silence >= SUSPICION && now - seen.asked >= BEAT / 2 {
                seen.asked = now;
                let is_gone = silence >= self.store.settings().plex.timeout
                    || self.boards.has_hung_up(incarnation).await?;
                if is_gone && self.boards.fence(incarnation, beat).await? {
                    let name = plex.name_of(incarnation);
                    tracing::warn!("PLX010 {name} was silent for {silence:.1?}, and is fenced");
                    plex.posting_due.notify_one();
                }
            }
        }
        let known = plex.members().into_iter().map(|member| member.incarnation);
        let is_new = plex.members.lock().is_empty();
        if is_new || !known.filter(|&it| it != plex.incarnation).eq(watched.keys().copied()) {
            let members = self.boards.members().await?.into_iter();
            let members =
                members.map(|(incarnation, name, card)| Member { incarnation, name, card });
            *plex.members.lock() = members.collect();
            plex.notify(Notice::Members);
        }
        Ok(())
    }

    /// Refuses a member that may not run beside another that is alive.
    fn may_enter(
        &self,
        name: &str,
        watched: &BTreeMap<Incarnation, Watched>,
    ) -> Result<bool, Trouble> {
        let plex = self.plex();
        let mut rivals = plex.members();
        // Two that appear at once see each other, and both are refused.
        rivals.retain(|other| {
            other.incarnation != plex.incarnation
                && (other.name == name || other.name == OFFLINE || name == OFFLINE)
        });
        let is_alive = |it: &&Member| watched.get(&it.incarnation).is_some_and(Watched::is_alive);
        let refusal = match rivals.iter().find(is_alive).map(|rival| &rival.name[..]) {
            None => {
                let others = &plex.locking.lock().claims.others;
                return Ok(rivals.is_empty() && others.values().all(|board| !board.is_sole));
            }
            Some(OFFLINE) => {
                "PLX004 an offline command has the plex to itself. Wait for it to end.".to_owned()
            }
            Some(rival) if name == OFFLINE => format!(
                "PLX005 the member {rival} is running, and this command needs the plex to itself. \
                 Nothing was changed. Stop every member with SIGTERM."
            ),
            Some(_) => format!(
                "PLX003 a member named {name} is running already. Give this one another system.id."
            ),
        };
        Err(Trouble::Refused(refusal))
    }
}
