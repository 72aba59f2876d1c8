//! Units that have voted in a two-phase commit, and wait for its outcome.
//!
//! Preparing commits a record that holds the unit's changes and locks as data. Settling commits one
//! that removes it and, if the decision is to commit, makes those changes. Both are ordinary
//! records, so checkpoints, the standby and recovery carry prepared units without knowing them.
//!
//! Invariant: in a store that may be changed, the exclusive locks of exactly the stored units are
//! retained. The register is locked around both commits, and is filled from the store before any
//! unit can run: at a restart, and when a follower begins to lead. Shared locks end at the vote,
//! since a unit that reads no more needs them no longer.
//!
//! While a coordinator is known to be deciding, others wait for those locks as for any. After that
//! the wait could be endless, so they are refused.

use std::collections::BTreeMap;
use std::sync::Arc;

use downey_config::Name;
use parking_lot::Mutex;

use super::overlay::Window;
use super::{Commit, QueueId, Shared, Store};
use crate::locks::{Claim, Holdings};
use crate::record::Record;
use crate::{Age, Key, Mode, Order, Position, Space, Timestamp, Token, UnitError, Value};

const VOTE: &[u8] = b"V";
const WORK: &[u8] = b"W";

/// Why a unit was not prepared. It has been backed out.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum PrepareError {
    #[error("another unit is prepared under that name, so this one was backed out; choose another")]
    Duplicate,
    #[error(
        "{0} units are prepared, which is limits.prepared_units, so this one was backed out; \
         settle some, or raise the limit"
    )]
    TooMany(u32),
    #[error(
        "an IMSplex takes no two-phase commit, so the unit was backed out; commit it in one phase"
    )]
    InPlex,
    #[error(transparent)]
    Unit(#[from] UnitError),
}

/// The outcome of a two-phase commit.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs, reason = "the names say it")]
pub enum Decision {
    Commit,
    Abort,
}

/// What is listed of a prepared unit.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct PreparedUnit {
    /// The name that it was prepared under.
    pub name: String,
    /// Greater than that of every unit that was prepared before it.
    pub number: Position,
    /// When it was prepared.
    pub time: Timestamp,
    /// What its preparer stored with it.
    pub note: Vec<u8>,
}

/// Shows that a prepared unit's decision is on its way. Once it is dropped, the unit's locks refuse.
pub struct Deciding {
    store: Store,
    name: Arc<str>,
    holder: Age,
}

impl Drop for Deciding {
    fn drop(&mut self) {
        let shared = &self.store.0;
        let mut register = shared.prepared.0.lock();
        if let Some(entry) = register.get_mut(&self.name).filter(|it| it.holder == self.holder) {
            entry.in_doubt = true;
            shared.locks.refuse_for(self.holder, self.name.clone());
        }
    }
}

/// A prepared unit that has been settled.
#[derive(Debug, Clone, Copy)]
#[non_exhaustive]
pub struct Settled {
    /// What the acknowledgement waits for.
    pub token: Token,
    /// Whether its locks had begun to refuse.
    pub was_in_doubt: bool,
}

#[derive(Default)]
pub(crate) struct Register(Mutex<BTreeMap<Arc<str>, Entry>>);

struct Entry {
    holder: Age,
    claims: Vec<Claim>,
    in_doubt: bool,
}

/// The part that a restart reads.
#[derive(bincode::Encode, bincode::Decode)]
struct Vote {
    number: Position,
    time: Timestamp,
    note: Vec<u8>,
    /// Each key, or the two ends of each range.
    locks: Vec<(Vec<u8>, Option<Vec<u8>>)>,
}

impl Record for Vote {
    const KIND: &'static str = "vote of a prepared unit";
    const VERSION: u8 = 1;
}

/// The part that only a commit reads.
#[derive(bincode::Encode, bincode::Decode)]
struct Work {
    changes: Vec<(Vec<u8>, Option<Value>)>,
    enqueued: Vec<(u8, Name, Value)>,
    dequeued: Vec<Vec<u8>>,
}

impl Record for Work {
    const KIND: &'static str = "write set of a prepared unit";
    const VERSION: u8 = 1;
}

impl From<Commit> for Work {
    fn from(Commit { changes, enqueued, dequeued }: Commit) -> Self {
        Self {
            changes: changes.into_iter().map(|(key, value)| (key.to_vec(), value)).collect(),
            enqueued: enqueued.into_iter().map(|(id, value)| (id.kind, id.name, value)).collect(),
            dequeued: dequeued.iter().map(|key| key.to_vec()).collect(),
        }
    }
}

impl From<Work> for Commit {
    fn from(Work { changes, enqueued, dequeued }: Work) -> Self {
        let dequeued: Vec<Key> = dequeued.iter().map(|key| key[..].into()).collect();
        let changes = changes.into_iter().map(|(key, value)| (key[..].into(), value));
        let enqueued = enqueued.into_iter().map(|(kind, name, it)| (QueueId { kind, name }, it));
        Self {
            changes: changes.chain(dequeued.iter().map(|key| (key.clone(), None))).collect(),
            enqueued: enqueued.collect(),
            dequeued,
        }
    }
}

fn key(part: &[u8], name: &str) -> Key {
    Space::PREPARED.key(&[part, name.as_bytes()])
}

fn name_in(key: &Key) -> String {
    String::from_utf8_lossy(&key[Space::PREPARED.prefix().len() + VOTE.len()..]).into()
}

impl Store {
    pub(crate) fn prepare(
        &self,
        name: &str,
        note: &[u8],
        held: &Holdings,
        work: Commit,
    ) -> Result<(Deciding, Token), PrepareError> {
        let (shared, vote_key) = (&self.0, key(VOTE, name));
        if vote_key.len() > Key::MAX_BYTES {
            return Err(UnitError::KeyTooLong(vote_key.len()).into());
        }
        if shared.plex.is_some() {
            return Err(PrepareError::InPlex);
        }
        let claims = shared.locks.owned_by(held);
        let ends = |claim: &Claim| (claim.from.to_vec(), claim.to.as_ref().map(|to| to.to_vec()));
        let locks = claims.iter().map(ends).collect();
        let mut commit = Commit::default();
        commit.changes.insert(key(WORK, name), Some(Work::from(work).to_value()));

        let mut register = shared.prepared.0.lock();
        let limit = shared.settings.limits.prepared_units;
        if register.contains_key(name) {
            return Err(PrepareError::Duplicate);
        } else if register.len() >= limit as usize {
            return Err(PrepareError::TooMany(limit));
        }
        let (number, time) = (shared.log.end() + 1, shared.env.now());
        let vote = Vote { number, time, note: note.into(), locks };
        commit.changes.insert(vote_key, Some(vote.to_value()));
        let holder = shared.locks.retain_from(held, &claims)?;
        let token = shared
            .commit(commit)
            .inspect_err(|_| shared.locks.release_retained(holder, &claims))?;
        let name = Arc::<str>::from(name);
        register.insert(name.clone(), Entry { holder, claims, in_doubt: false });
        shared.wake_log_writer();
        Ok((Deciding { store: self.clone(), name, holder }, token))
    }

    /// The prepared units whose names start with `prefix`, in the order of their names. What is
    /// said of them must wait for [`Store::token`].
    pub async fn prepared_units(&self, prefix: &str) -> Result<Vec<PreparedUnit>, UnitError> {
        let (from, mut unit) = (key(VOTE, prefix), self.begin_without_blocking());
        let votes = unit.range(&from, &from.prefix_end(), Order::Ascending, usize::MAX).await?;
        let listed = |(key, value): &(Key, Value)| {
            let Vote { number, time, note, .. } = Vote::from_value(value)?;
            Ok(PreparedUnit { name: name_in(key), number, time, note })
        };
        votes.iter().map(listed).collect()
    }

    /// Whether a unit is prepared under `name`.
    pub fn is_prepared(&self, name: &str) -> bool {
        self.0.prepared.0.lock().contains_key(name)
    }

    /// Whether a unit is prepared under `name`, and its locks refuse.
    pub fn is_in_doubt(&self, name: &str) -> bool {
        self.0.prepared.0.lock().get(name).is_some_and(|entry| entry.in_doubt)
    }

    /// How many prepared units have locks that refuse.
    pub fn units_in_doubt(&self) -> usize {
        self.0.prepared.0.lock().values().filter(|entry| entry.in_doubt).count()
    }

    /// Commits or backs out the unit that is prepared under `name`, and frees its locks. It gives
    /// none if there is no such unit; that answer must wait for [`Store::token`].
    pub async fn settle(
        &self,
        name: &str,
        decision: Decision,
    ) -> Result<Option<Settled>, UnitError> {
        let shared = &self.0;
        if self.is_read_only() {
            return Err(UnitError::NotActive);
        }
        let Some(holder) = shared.prepared.0.lock().get(name).map(|entry| entry.holder) else {
            return Ok(None);
        };
        let mut commit = Commit::default();
        if decision == Decision::Commit {
            let Some(work) = self.begin_without_blocking().get(&key(WORK, name)).await? else {
                return Ok(None);
            };
            commit = Work::from_value(&work)?.into();
        }
        commit.changes.extend([VOTE, WORK].map(|part| (key(part, name), None)));

        let mut register = shared.prepared.0.lock();
        // Another may have settled it meanwhile, and a third have taken its name.
        let Some(entry) = register.get(name).filter(|entry| entry.holder == holder) else {
            return Ok(None);
        };
        let settled = Settled { token: shared.commit(commit)?, was_in_doubt: entry.in_doubt };
        shared.locks.release_retained(holder, &entry.claims);
        register.remove(name);
        shared.wake_log_writer();
        Ok(Some(settled))
    }
}

impl Shared {
    /// Frees the locks of all prepared units, in a store that is about to follow another.
    pub(super) fn forget_prepared(&self) {
        for entry in std::mem::take(&mut *self.prepared.0.lock()).into_values() {
            self.locks.release_retained(entry.holder, &entry.claims);
        }
    }

    /// Takes the locks of the stored units. It blocks, and nothing may change the store meanwhile.
    pub(super) fn restore_prepared(&self) -> Result<(), UnitError> {
        self.forget_prepared();
        let from = key(VOTE, "");
        let mut window = Window::new(from.clone(), from.prefix_end(), Order::Ascending);
        self.cover(&mut window, usize::MAX);
        let votes = window.read(&*self.engine, usize::MAX);
        let mut register = self.prepared.0.lock();
        for (key, vote) in votes.map_err(|error| UnitError::Disk(error.to_string()))? {
            let claims = Vote::from_value(&vote)?.locks.into_iter().map(|(from, to)| Claim {
                from: from[..].into(),
                to: to.map(|to| to[..].into()),
                mode: Mode::Exclusive,
            });
            let (claims, name): (Vec<_>, Arc<str>) = (claims.collect(), name_in(&key).into());
            let holder = self.locks.retain(&claims);
            self.locks.refuse_for(holder, name.clone());
            register.insert(name, Entry { holder, claims, in_doubt: true });
        }
        Ok(())
    }
}
