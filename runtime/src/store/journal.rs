//! A running core's log as operators and recovery see it, and the actor that archives it.
//!
//! Invariant: a log file is reused only once it is archived, and an archive is removed only if no
//! kept copy needs it. So a copy, the archives and the online files together leave nothing out.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use downey_config::settings::LogSettings;
use tokio::time::{Instant, sleep};

use super::pace::Pace;
use super::{Site, Snapshot, Store};
use crate::log::{Archive, Files, OnlineFile, Packer};
use crate::{Key, Position, Space, Token, Unit, UnitError};

const POLL: Duration = Duration::from_millis(2);
const RETRY_AFTER: Duration = Duration::from_secs(5);
const LONGEST_SWITCH: Duration = Duration::from_secs(30);

/// The least that a store which has files knows of them.
pub(super) struct Home {
    pub site: Site,
    pub identity: u64,
    pub files: Arc<Files>,
    pub settings: LogSettings,
}

/// The way to a core's log files and archives.
#[derive(Clone)]
pub struct Journal {
    store: Store,
    home: Arc<Home>,
}

/// Holds the origin, in a store that has left the folder where it began.
pub(super) fn origin_key() -> Key {
    Space::STORE.key(&[b"origin"])
}

fn floor_key() -> Key {
    Space::RECON.key(&[b"floor"])
}

async fn number_at(unit: &mut Unit, key: &Key) -> Result<Option<u64>, UnitError> {
    Ok(unit.get(key).await?.and_then(|value| value.first_chunk().copied()).map(u64::from_le_bytes))
}

impl Store {
    /// Its log; none if it lives in memory alone.
    pub fn journal(&self) -> Option<Journal> {
        Some(Journal { store: self.clone(), home: self.0.home.clone()? })
    }
}

impl Journal {
    /// Its folders.
    pub fn site(&self) -> &Site {
        &self.home.site
    }

    /// The number that the system's archives and copies carry. It is the identity of the folder in
    /// which the data began, and stays the same in a standby and after a recovery.
    pub async fn origin(&self) -> Result<u64, UnitError> {
        let stored = number_at(&mut self.store.begin_without_blocking(), &origin_key()).await?;
        Ok(stored.unwrap_or(self.home.identity))
    }

    /// Whether this system may change the data.
    pub fn is_writable(&self) -> bool {
        !self.store.0.tables.read().read_only
    }

    /// The state as of now, which may not be safe yet.
    pub fn snapshot(&self) -> Snapshot {
        Snapshot::take(&self.store.0)
    }

    /// The files that hold records, oldest first. The last is being written.
    pub fn online_files(&self) -> Vec<OnlineFile> {
        self.home.files.online()
    }

    /// The half of a dual log that has failed.
    pub fn failed_folder(&self) -> Option<PathBuf> {
        self.home.files.halves.failed().map(PathBuf::from)
    }

    /// Why the last attempt to archive failed, if it did.
    pub fn archive_fault(&self) -> Option<String> {
        self.home.files.archive_fault.lock().clone()
    }

    /// Ends the log file that is being written, if it holds a record. Returns a position up to
    /// which all records are in files that have ended.
    pub async fn switch(&self) -> io::Result<Position> {
        let (shared, files) = (&self.store.0, &self.home.files);
        let (end, deadline) = (shared.log.end(), Instant::now() + LONGEST_SWITCH);
        while end > 0 && !files.switch_after(end) {
            if shared.gate.is_closed() || Instant::now() > deadline {
                return Err(io::Error::other("no new log file could be begun; check the disk"));
            }
            shared.wake_log_writer();
            sleep(POLL).await;
        }
        Ok(end)
    }

    /// Switches, and waits until all that was committed before is archived.
    pub async fn archive_now(&self) -> io::Result<Position> {
        if !self.home.settings.archive {
            return Err(io::Error::other("log.archive is false"));
        }
        let (end, files) = (self.switch().await?, &self.home.files);
        while files.archived() < end {
            if let Some(fault) = self.archive_fault() {
                return Err(io::Error::other(fault));
            }
            if self.store.gate().is_closed() {
                return Err(io::Error::other("the system is stopping"));
            }
            sleep(POLL).await;
        }
        Ok(end)
    }

    /// The change that keeps every record after `position` archived; with none, no copy needs any.
    pub fn floor_change(position: Option<Position>) -> (Key, Option<crate::Value>) {
        (floor_key(), position.map(|position| position.to_le_bytes().into()))
    }

    /// The position after which kept copies need the log.
    pub async fn floor(&self) -> Result<Option<Position>, UnitError> {
        number_at(&mut self.store.begin_without_blocking(), &floor_key()).await
    }

    /// Archives each file that ends. It runs until the core stops.
    pub(super) async fn run_archiver(&self) {
        let files = &self.home.files;
        self.store.env().give_way_to_work();
        loop {
            let fault = self.archive_ended_files().await.err().map(|error| error.to_string());
            if self.store.gate().is_closed() {
                return;
            }
            let earlier = std::mem::replace(&mut *files.archive_fault.lock(), fault.clone());
            let Some(cause) = &fault else {
                files.file_ended.notified().await;
                continue;
            };
            if earlier != fault {
                tracing::warn!(
                    "STO012 the log cannot be archived in {}: {cause}. Its files are kept, and \
                     new work waits once they fill log.unarchived_size. Make room there.",
                    self.home.site.archive_shelf()
                );
            }
            sleep(RETRY_AFTER).await;
        }
    }

    async fn archive_ended_files(&self) -> io::Result<()> {
        let Home { site, files, settings, .. } = &*self.home;
        let shelf = site.archive_shelf();
        let origin = self.origin().await.map_err(io::Error::other)?;
        if origin != self.home.identity || self.store.0.log.end() > 0 {
            site.note_origin(origin).map_err(io::Error::other)?;
        }
        while let Some((number, last)) = files.oldest_unarchived() {
            self.store.gate().pass(Token::at(last)).await.map_err(io::Error::other)?;
            let origin = self.origin().await.map_err(io::Error::other)?;
            let is_there = |archive: &Archive| archive.origin == origin && archive.last == last;
            if Archive::list(&shelf)?.iter().any(is_there) {
                // The last run may have died between naming it and syncing the name.
                self.store.env().disk().sync_folder(&site.data().join("archive"))?;
            } else {
                let pace = Pace::new(&self.store.0, || files.unarchived_count() <= 1);
                let packer = Packer::new(shelf.clone(), origin, "next");
                files.archive(number, last, packer, || pace.stride()).await?;
            }
            files.note_archived(last);
            self.store.0.reconsider_room();
            // A floor that has risen may be relied on only once that is safe.
            let floor = self.floor().await.map_err(io::Error::other)?;
            let seen = Token::at(self.store.0.log.end());
            self.store.gate().pass(seen).await.map_err(io::Error::other)?;
            Archive::prune(&shelf, origin, floor, settings.archive_size.as_u64())?;
        }
        Ok(())
    }
}
