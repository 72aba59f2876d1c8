//! Moves a single system's state into a plex, and a plex's into a data folder.
//!
//! Invariant: at most one of the two places will start. A plex that is being filled, or has been
//! left, holds a mark that refuses members; a data folder whose state is in a plex holds a file
//! that refuses a single system. A move that is cut short is finished by running it again.

use std::collections::BTreeMap;
use std::path::Path;

use downey_config::Settings;

use super::{MAX_KEY_BYTES, Purpose, Session, Trouble, facility_of};
use crate::env::Thread;
use crate::log::{Recovery, or_absent};
use crate::store::{Commit, Core, DataFolder, OpenError, Rebuild, Snapshot, Store};
use crate::{Env, Key, Order, QueueId, Space, UnitError, Value};

const FOLDER_MARK: &str = "in-plex";
const PAGE: usize = 1024;
/// What belongs to one data folder's log, or to one member.
const STAYING: [Space; 5] =
    [Space::STORE, Space::DEPTHS, Space::RECON, Space::RESTARTS, Space::MEMBERS];

/// Holds one of the two bytes below while the plex takes no members.
fn mark_key() -> Key {
    Space::STORE.key(&[b"plex"])
}
const FILLING: u8 = 1;
const LEFT: u8 = 2;

fn refused(why: impl Into<String>) -> OpenError {
    Trouble::Refused(why.into()).into()
}

fn failed(error: impl ToString) -> OpenError {
    Trouble::Away(format!("PLX014 the move has stopped: {}. Run it again.", error.to_string()))
        .into()
}

/// Runs `work` to its end, whether or not this thread runs tasks already.
fn finish<T: Send>(
    work: impl AsyncFnOnce() -> Result<T, OpenError> + Send,
) -> Result<T, OpenError> {
    let outcome = std::thread::scope(|scope| scope.spawn(|| Thread::new()?.run(work())).join());
    outcome.unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

fn alone(settings: &Settings) -> Settings {
    let mut settings = settings.clone();
    settings.plex.url.clear();
    settings
}

fn require_open(mark: Option<&[u8]>) -> Result<(), Trouble> {
    let why = match mark {
        None => return Ok(()),
        Some([LEFT]) => "has been left for a single system. Remove plex.url, or enter it again",
        Some(_) => "is not whole, because a move into it has not ended. Run that again",
    };
    Err(Trouble::Refused(format!("PLX013 the plex {why} with `downey plex enter`.")))
}

/// Refuses a plex that takes no members.
pub(super) async fn check_mark(session: &dyn Session) -> Result<(), Trouble> {
    require_open(session.get(&[mark_key()]).await?.first().map(|mark| &mark.1[..]))
}

impl DataFolder {
    fn has(&self, folder: &Path, is_it: impl Fn(&str) -> bool) -> Result<bool, OpenError> {
        Ok(or_absent(self.env.disk().list(folder))?.iter().any(|name| is_it(name)))
    }

    fn is_in_plex(&self) -> Result<bool, OpenError> {
        self.has(&self.path, |name| name == FOLDER_MARK)
    }

    fn has_log(&self) -> Result<bool, OpenError> {
        self.has(&self.path.join("log"), |name| name.ends_with(".log"))
    }

    fn mark_in_plex(&self) -> Result<(), OpenError> {
        let text =
            b"The state of this system is in an IMSplex. `downey plex leave` brings it here.\n";
        Ok(self.env.disk().replace(&self.path.join(FOLDER_MARK), text)?)
    }

    /// Refuses a folder that holds a single system, whose data a plex would pass over.
    pub(in crate::store) fn require_member(&self) -> Result<(), OpenError> {
        if self.has_log()? && !self.is_in_plex()? {
            return Err(refused(format!(
                "PLX012 {} holds a single system, and plex.url is set. Move it into the plex with \
                 `downey plex enter`, or give this member a new folder with --data.",
                self.path.display()
            )));
        }
        Ok(())
    }

    /// Notes that a member has used the folder.
    pub(in crate::store) fn note_member(&self) -> Result<(), OpenError> {
        if self.is_in_plex()? { Ok(()) } else { self.mark_in_plex() }
    }

    /// Refuses a folder whose state is in a plex.
    pub(in crate::store) fn require_single(&self) -> Result<(), OpenError> {
        if self.is_in_plex()? {
            return Err(refused(format!(
                "PLX012 the state of {} is in an IMSplex, and plex.url is not set. Set it, or \
                 bring the state here with `downey plex leave`.",
                self.path.display()
            )));
        }
        Ok(())
    }
}

async fn store_durably(store: &Store, changes: Vec<(Key, Option<Value>)>) -> Result<(), OpenError> {
    let commit = Commit { changes: changes.into_iter().collect(), ..Commit::default() };
    let token = store.0.commit(commit).map_err(failed)?;
    store.gate().pass(token).await.map_err(failed)
}

async fn set_mark(store: &Store, mark: Option<u8>) -> Result<(), OpenError> {
    store_durably(store, vec![(mark_key(), mark.map(|mark| Value::from([mark])))]).await
}

/// Moves the stopped single system in `data` into the plex that the settings name, which must be
/// new or have been left. Gives how many entries it had. It blocks.
pub fn enter(env: &Env, data: &Path, settings: &Settings) -> Result<u64, OpenError> {
    let folder = DataFolder::open(env, data, settings)?;
    let shown = data.display();
    if !folder.has_log()? {
        return Err(refused(format!(
            "PLX012 {shown} holds no single system. Correct DIR or --data."
        )));
    } else if folder.is_bound() {
        return Err(refused(format!(
            "PLX012 {shown} is one of a pair. Make a single system of it first, with `downey db \
             recover --leave-pair`."
        )));
    }
    let single = Core::redo(&folder, &alone(settings))?;
    let plex = Core::of_plex(super::join(env, settings, super::Role::Mover)?);
    let (single, store) = (single.store(), plex.store());
    finish(async || {
        if !single.prepared_units("").await.map_err(failed)?.is_empty() {
            return Err(refused(format!(
                "PLX012 {shown} has units that are in doubt. Start it, and settle them first."
            )));
        }
        let (first, end) = (mark_key().successor(), Space::END.key(&[]));
        let page = async || store.begin().range(&first, &end, Order::Ascending, PAGE).await;
        let mark = store.begin().get(&mark_key()).await.map_err(failed)?;
        if mark.is_none() && !page().await.map_err(failed)?.is_empty() {
            return Err(refused("PLX013 the plex has data already. Name an empty database."));
        } else if mark.as_deref() != Some(&[FILLING]) {
            folder.require_single()?;
        }
        set_mark(store, Some(FILLING)).await?;
        while let old @ [_, ..] = &page().await.map_err(failed)?[..] {
            store_durably(store, old.iter().map(|(key, _)| (key.clone(), None)).collect()).await?;
        }
        let (mut snapshot, mut count) = (Snapshot::take(&single.0).without(&STAYING), 0);
        let session = facility_of(settings)?.connect(Purpose::Commits).await?;
        session.raise(snapshot.position() + 1).await?;
        while let piece @ [_, ..] = &snapshot.next_piece()?[..] {
            let entries = Snapshot::entries_of(piece).expect("a snapshot reads what it writes");
            if let Some((key, _)) = entries.iter().find(|(key, _)| key.len() > MAX_KEY_BYTES) {
                return Err(refused(format!(
                    "PLX012 {}.",
                    UnitError::KeyTooLongToShare(key.len())
                )));
            }
            count += entries.len() as u64;
            let changes = entries.into_iter().map(|(key, value)| (key.into(), Some(value.into())));
            store_durably(store, changes.collect()).await?;
        }
        folder.mark_in_plex()?;
        set_mark(store, None).await.map(|()| count)
    })
}

/// Moves the stopped plex that the settings name into `data`, which is a member's folder or a new
/// one, and closes the plex. Gives how many entries it had. It blocks.
pub fn leave(env: &Env, data: &Path, settings: &Settings) -> Result<u64, OpenError> {
    let folder = DataFolder::open(env, data, settings)?;
    folder.require_member()?;
    let plex = Core::of_plex(super::join(env, settings, super::Role::Mover)?);
    finish(async || {
        let mark = plex.store().begin().get(&mark_key()).await.map_err(failed)?;
        require_open(mark.as_deref().filter(|mark| *mark != [LEFT]))?;
        folder.mark_in_plex()?;
        set_mark(plex.store(), Some(LEFT)).await
    })?;
    drop(folder);
    let count = finish(async || export(env, data, settings, false).await)?;
    env.disk().remove(&data.join(FOLDER_MARK))?;
    Ok(env.disk().sync_folder(data).map(|()| count)?)
}

/// Makes a single system's data folder at `data` of the plex as it is at one moment, while its
/// members run. Gives how many entries it had. It blocks.
pub fn copy(env: &Env, data: &Path, settings: &Settings) -> Result<u64, OpenError> {
    if !or_absent(env.disk().list(data))?.is_empty() {
        return Err(refused(format!("PLX012 {} is not empty. Name a new folder.", data.display())));
    }
    let mut settings = settings.clone();
    settings.log.second.clear();
    finish(async || export(env, data, &settings, true).await)
}

async fn export(
    env: &Env,
    data: &Path,
    settings: &Settings,
    must_be_open: bool,
) -> Result<u64, OpenError> {
    let session = facility_of(settings)?.connect(Purpose::Commits).await?;
    session.hold_still(true).await?;
    if must_be_open {
        check_mark(&*session).await?;
    }
    let mut rebuild = Rebuild::open(env, data, &alone(settings))?;
    rebuild.begin()?;
    let (mut from, end) = (Space::STORE.end(), Space::END.key(&[]));
    let (mut count, mut depths) = (0, BTreeMap::<QueueId, u64>::new());
    while let page @ [.., (last, _)] =
        &session.range((&from, &end), Order::Ascending, PAGE).await?[..]
    {
        for (key, value) in page.iter().filter(|(key, _)| !STAYING.contains(&Space::of(key))) {
            if let Some(queue) = QueueId::of(key).filter(|_| Space::of(key) == Space::QUEUES) {
                *depths.entry(queue).or_default() += 1;
            }
            rebuild.apply(key, Some(value))?;
            count += 1;
        }
        from = last.successor();
    }
    for (queue, depth) in depths {
        rebuild.apply(&queue.depth_key(), Some(&depth.to_le_bytes()))?;
    }
    session.hold_still(false).await?;
    let end = session.raise(0).await?;
    let recovery = Recovery { carries_on_from: end, ended_at: end };
    rebuild.install(env.random(), end + 1, recovery, Vec::new()).map(|_| count)
}
