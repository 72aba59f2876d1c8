//! Commits on their way to the shared engine, and the news that other members get of them.
//!
//! Invariant: batches are stored in order, each in one transaction that fails if the member is
//! fenced. A batch with news takes its positions from one row, so positions become visible in
//! order, and a reader that has passed a message's key will find nothing new before it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering;

use bincode::{Decode, Encode};
use downey_config::Name;

use super::link::{BEAT, Link};
use super::{Batch, Incarnation, MAX_KEY_BYTES, Notice, Plex, Trouble};
use crate::gate::Limiter;
use crate::record::Record;
use crate::store::overlay::{Overlay, weight};
use crate::store::{Commit, Shared};
use crate::{Position, QueueId, Space, StoredQueue, Token, Unit, UnitError, Value};

/// What is put on this queue is not stored, but told to the other members.
const NOTES: QueueId = QueueId { kind: u8::MAX, name: Name::new("NOTES") };
/// Spaces that change with every message, and of which nobody keeps a copy.
const UNWATCHED: [Space; 9] = [
    Space::MEMBERS,
    Space::QUEUES,
    Space::RECEIPTS,
    Space::TIMERS,
    Space::EFFECTS,
    Space::PROGRAMS,
    Space::AUDIT,
    Space::STATISTICS,
    Space::CAPTURE,
];

#[derive(Default, Encode, Decode)]
pub(super) struct News {
    from: Incarnation,
    /// By kind and owner: how many messages came, and how many left.
    queues: BTreeMap<(u8, Name), (u64, u64)>,
    /// The first five bytes of the changed keys.
    changed: BTreeSet<(u32, u8)>,
    notes: Vec<Vec<u8>>,
}

impl Record for News {
    const KIND: &'static str = "member's news";
    const VERSION: u8 = 1;
}

/// What the next batch has beside the active overlay.
#[derive(Default)]
pub(super) struct Pending {
    /// The messages of each unit that has any.
    messages: Vec<Vec<(QueueId, Value)>>,
    news: News,
}

impl Unit {
    /// Gives `note` to every other member of the plex, if there is one and the unit commits.
    pub fn tell_members(&mut self, note: Value) -> Result<(), UnitError> {
        if self.store().plex().is_some() { self.enqueue(NOTES, note) } else { Ok(()) }
    }
}

impl Plex {
    /// Changes a queue's length. This member may take a message before it has heard of its coming.
    fn count(&self, id: QueueId, queue: &StoredQueue, (came, left): (u64, u64)) {
        let mut unheard = self.taken_unheard.lock();
        let (had, left) = (queue.depth() + came, left + unheard.remove(&id).unwrap_or(0));
        queue.set_depth(had.saturating_sub(left));
        unheard.extend((left > had).then(|| (id, left - had)));
    }
}

impl Shared {
    /// Publishes a commit on this member, and adds it to the next batch.
    pub(in crate::store) fn commit_to_plex(
        &self,
        plex: &Plex,
        commit: Commit,
    ) -> Result<Token, UnitError> {
        if let Some(key) = commit.changes.keys().find(|key| key.len() > MAX_KEY_BYTES) {
            return Err(UnitError::KeyTooLongToShare(key.len()));
        }
        let mut tables = self.tables.write();
        if tables.halted {
            return Err(UnitError::Halted);
        }
        let (position, mut pending) = (self.log.advance(), plex.pending.lock());
        let (notes, messages): (Vec<_>, _) =
            commit.enqueued.into_iter().partition(|(queue, _)| *queue == NOTES);
        pending.news.notes.extend(notes.iter().map(|(_, note)| note.to_vec()));
        let added = messages.iter().map(|(queue, _)| (*queue, (1, 0)));
        let removed = commit.dequeued.iter().filter_map(|key| Some((QueueId::of(key)?, (0, 1))));
        for (id, (came, left)) in added.chain(removed) {
            plex.count(id, tables.queues.entry(id).or_default(), (came, left));
            let counts = pending.news.queues.entry((id.kind, id.name)).or_default();
            *counts = (counts.0 + came, counts.1 + left);
        }
        tables.active.weight += messages.iter().map(|it| weight(&[], Some(&it.1))).sum::<u64>();
        if !messages.is_empty() {
            pending.messages.push(messages);
            plex.last_queued.store(position, Ordering::Release);
        }
        for (key, value) in commit.changes {
            let space = Space::of(&key);
            if space < Space::FIRST_DATABASE && !UNWATCHED.contains(&space) {
                pending.news.changed.insert((space.0, key.get(4).copied().unwrap_or(0)));
            }
            tables.active.apply(key, value);
        }
        if self.is_overfull(&tables, 0) {
            self.behind.store(true, Ordering::Release);
        }
        drop((pending, tables));
        plex.batch_due.notify_one();
        plex.step_until(|| self.gate.safe_point() >= position);
        Ok(Token::at(position))
    }
}

impl Link {
    /// Stores whatever has gathered, batch after batch. An empty batch is a heartbeat, and shows
    /// output that has no commit of its own that this member was not fenced.
    pub(super) async fn store_batches(&self) -> Trouble {
        let (shared, plex) = (&self.store.0, self.plex());
        let limiter = Limiter(&shared.gate);
        loop {
            let round = limiter.begin_round();
            let (overlay, Pending { messages, mut news }) = {
                let mut tables = shared.tables.write();
                let overlay = std::mem::take(&mut tables.active);
                let overlay = Arc::new(Overlay { through: shared.log.end(), ..overlay });
                tables.frozen.push_back(overlay.clone());
                (overlay, std::mem::take(&mut *plex.pending.lock()))
            };
            let has_news =
                !(news.queues.is_empty() && news.changed.is_empty() && news.notes.is_empty());
            news.from = plex.incarnation;
            let (news, beat) = (news.to_value(), self.sent.get().0 + 1);
            let mut batch = Batch { beat, heard: plex.heard(), news: &news, ..Batch::default() };
            batch.positions = (messages.len() as u64).max(has_news.into());
            for (key, value) in overlay.changes.iter() {
                match value {
                    Some(value) => batch.puts.push((key, value)),
                    None => batch.deletes.push(key),
                }
            }
            for (position, of_unit) in (1..).zip(&messages) {
                let each = (0..).zip(of_unit);
                batch.messages.extend(each.map(|(index, it)| (it.0, position, index, &it.1[..])));
            }
            self.sent.set((beat, overlay.through));
            let stored = self.commits.commit(plex.incarnation, &batch);
            let stored = self.in_time(overlay.weight, stored).await;
            if let Err(trouble) = stored.and_then(|news| self.hear(news.ok_or_else(fenced)?)) {
                return trouble;
            }
            plex.cache.lock().apply(&overlay.changes);
            shared.tables.write().frozen.pop_front();
            self.note_stored(overlay.through);
            limiter.answer_round(round);
            if !plex.has_gate_actor.load(Ordering::SeqCst) {
                shared.gate.wake_ripe();
            }
            shared.syncs.fetch_add(1, Ordering::Relaxed);
            shared.log_bytes.fetch_add(overlay.weight, Ordering::Relaxed);
            shared.reconsider_room();
            let due = async {
                while shared.log.end() == overlay.through {
                    plex.batch_due.notified().await;
                }
            };
            tokio::select! {
                () = due => {}
                () = limiter.round_wanted() => {}
                () = tokio::time::sleep(BEAT) => {}
            }
        }
    }

    fn note_stored(&self, position: Position) {
        let plex = self.plex();
        let mut locking = plex.locking.lock();
        plex.stored.store(position, Ordering::Release);
        if locking.claims.note_stored(position) && !locking.claims.is_alone {
            plex.posting_due.notify_one();
        }
        self.store.0.gate.synced(position);
        self.store.0.checkpointed.send_replace(position);
    }

    /// Takes in the news that it has not heard yet.
    pub(super) fn hear(&self, news: Vec<(Position, Value)>) -> Result<(), Trouble> {
        let plex = self.plex();
        for (position, news) in news.into_iter().filter(|news| news.0 > plex.heard()) {
            let news = News::from_file(&news).map_err(|it| Trouble::Refused(it.to_string()))?;
            let is_own = news.from == plex.incarnation;
            let mut tables = self.store.0.tables.write();
            plex.heard.store(position, Ordering::Release);
            for ((kind, name), (came, left)) in news.queues {
                let id = QueueId { kind, name };
                let queue = match came {
                    0 => tables.queues.entry(id).or_default(),
                    _ => tables.growing_queue(id),
                };
                if !is_own {
                    plex.count(id, queue, (came, left));
                }
                if came > 0 {
                    queue.grew(position);
                }
            }
            drop(tables);
            let changed = news.changed.into_iter().map(|it| Notice::Changed(Space(it.0), it.1));
            let notes = news.notes.into_iter().map(|note| Notice::Note(note.into()));
            changed.chain(notes).filter(|_| !is_own).for_each(|notice| plex.notify(notice));
        }
        Ok(())
    }
}

pub(super) fn fenced() -> Trouble {
    Trouble::Away("the other members have fenced it, because it was silent for too long".into())
}
