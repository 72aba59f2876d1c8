//! What can be learnt of a data folder's log from its small files, without its lock or its store.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use downey_config::Settings;

use super::folder::{identity_in, is_encrypted, write_identity};
use super::pairing::{read_note, write_note};
use super::{DataFolder, OpenError};
use crate::engine::Engine;
use crate::keys::{KeyError, Keys};
use crate::log::{self, Files, FolderShelf, Halves, Trail, or_absent};
use crate::{Env, Position};

/// Names the origin, where that is not the folder's own identity.
const ORIGIN_NOTE: &str = "origin";
/// Holds the same number in both halves of a dual log, for as long as both are written.
const DUAL_NOTE: &str = "dual";

/// The folders that one system keeps its log in.
#[derive(Clone)]
pub struct Site {
    env: Env,
    data: PathBuf,
    second: Option<PathBuf>,
    keys: Keys,
}

impl Site {
    /// The site of the data folder `data`, which need not be there. It fails if the keys cannot be
    /// had, or the folder needs some and none are set.
    pub fn new(env: &Env, data: &Path, settings: &Settings) -> Result<Self, OpenError> {
        let second = Some(&settings.log.second).filter(|it| !it.is_empty()).map(PathBuf::from);
        let site = Self { env: env.clone(), data: data.into(), second, keys: Keys::of(settings)? };
        if !site.keys.is_on() && is_encrypted(env, &site.first()).unwrap_or(false) {
            return Err(KeyError::none_for(data.display()).into());
        }
        Ok(site)
    }

    /// The keys for all that it stores.
    pub fn keys(&self) -> &Keys {
        &self.keys
    }

    /// Opens or makes the engine in the data folder's entry `name`.
    pub(super) fn open_engine(&self, name: &str, cache_bytes: u64) -> io::Result<Arc<dyn Engine>> {
        self.env.disk().open_engine(&self.data.join(name), cache_bytes, &self.keys)
    }

    /// The same, as if its log had no second folder.
    pub(super) fn alone(&self) -> Self {
        Self { second: None, ..self.clone() }
    }

    /// Its data folder.
    pub fn data(&self) -> &Path {
        &self.data
    }

    /// Where its log files are archived.
    pub fn archive_shelf(&self) -> FolderShelf {
        FolderShelf::new(&self.env, self.data.join("archive"), &self.keys)
    }

    /// The number that its archives and copies carry; none if nothing here tells.
    pub fn origin(&self) -> Result<Option<u64>, OpenError> {
        let identity = self.identity()?;
        Ok(self.folders().iter().find_map(|folder| self.note(folder, ORIGIN_NOTE)).or(identity))
    }

    /// The log of the system `origin`, as far as this site has it.
    pub fn trail(&self, origin: u64) -> Result<Trail, OpenError> {
        let identity =
            self.identity()?.filter(|_| self.origin().is_ok_and(|it| it == Some(origin)));
        let online =
            identity.map(|identity| Halves::new(&self.env, self.folders(), identity, &self.keys));
        Ok(Trail { origin, online, shelves: vec![Arc::new(self.archive_shelf())] })
    }

    fn first(&self) -> PathBuf {
        self.data.join("log")
    }

    fn note(&self, folder: &Path, name: &str) -> Option<u64> {
        read_note(&self.env, folder, name).ok().flatten().map(|[number]| number)
    }

    fn has_log_files(&self, folder: &Path) -> bool {
        self.env.disk().list(folder).is_ok_and(|names| names.iter().any(|it| it.ends_with(".log")))
    }

    /// The second folder, if it has been written whenever the first has, or the first is lost.
    fn current_second(&self) -> Option<&PathBuf> {
        let first = self.first();
        self.second.as_ref().filter(|second| {
            let ours = self.note(second, DUAL_NOTE);
            let is_lost =
                !self.has_log_files(&first) && matches!(identity_in(&self.env, &first), Ok(None));
            ours.is_some() && (ours == self.note(&first, DUAL_NOTE) || is_lost)
        })
    }

    fn folders(&self) -> Vec<PathBuf> {
        [self.first()].into_iter().chain(self.current_second().cloned()).collect()
    }

    /// The identity that its log's batches carry, from a file that says it or else from a batch.
    pub(super) fn identity(&self) -> Result<Option<u64>, OpenError> {
        for folder in self.folders() {
            match identity_in(&self.env, &folder) {
                Ok(None) | Err(OpenError::Identity(_)) => {}
                found => return found,
            }
        }
        Ok(self.folders().iter().find_map(|folder| log::identity_of_batches(&self.env, folder)))
    }

    pub(super) fn note_origin(&self, origin: u64) -> Result<(), OpenError> {
        if self.origin()? != Some(origin) {
            for folder in self.folders() {
                write_note(&self.env, &folder.join(ORIGIN_NOTE), &[origin])?;
            }
        }
        Ok(())
    }

    /// Gives a first folder that has lost its small files those of the second.
    pub(super) fn mend_notes(&self) -> Result<(), OpenError> {
        let (first, Some(second)) = (self.first(), self.current_second()) else { return Ok(()) };
        if let Ok(None) | Err(OpenError::Identity(_)) = identity_in(&self.env, &first)
            && let Some(identity) = identity_in(&self.env, second)?
        {
            self.copy_notes(second, &first)?;
            write_identity(&self.env, &first, identity, is_encrypted(&self.env, second)?)?;
        }
        Ok(())
    }

    fn copy_notes(&self, from: &Path, to: &Path) -> io::Result<()> {
        [ORIGIN_NOTE, DUAL_NOTE].into_iter().try_for_each(|name| match self.note(from, name) {
            Some(number) => write_note(&self.env, &to.join(name), &[number]),
            None => Ok(()),
        })
    }
}

impl DataFolder {
    /// The log's files, with each half of a dual log mended from the other.
    pub(super) fn log_files(&self, settings: &Settings) -> Result<Arc<Files>, OpenError> {
        let (site, disk) = (&self.site, self.env.disk());
        let halves = Halves::new(&self.env, site.folders(), self.identity, &site.keys);
        if halves.folders.len() == 2 {
            let mended = halves.mend()?;
            if mended > 0 {
                tracing::warn!("copied {mended} batches from one half of the log to the other");
            }
        } else if site.note(&site.first(), DUAL_NOTE).is_some() {
            // From here on the second half goes stale.
            disk.remove(&site.first().join(DUAL_NOTE))?;
            disk.sync_folder(&site.first())?;
        }
        Ok(Arc::new(Files::new(self.env.clone(), halves, &settings.log)))
    }

    /// Fills a second folder that is new or stale from the first, once that has proved sound.
    pub(super) fn begin_dual_log(
        &self,
        settings: &Settings,
        checkpoint: Position,
    ) -> Result<(), OpenError> {
        let (site, env, disk) = (&self.site, &self.env, self.env.disk());
        let Some(second) = site.second.as_ref().filter(|_| site.current_second().is_none()) else {
            return Ok(());
        };
        let named = |error: io::Error| {
            io::Error::new(error.kind(), format!("log.second, {}: {error}", second.display()))
        };
        disk.create_folder(second).map_err(named)?;
        log::recover(&self.log_files(settings)?, checkpoint, |_| {})?;
        // The note shows at once if both names lead to one folder.
        let number = env.random();
        write_note(env, &site.first().join(DUAL_NOTE), &[number])?;
        let is_ours = match identity_in(env, second) {
            Ok(Some(identity)) => identity == self.identity,
            _ => !site.has_log_files(second),
        };
        if !is_ours || site.note(second, DUAL_NOTE) == Some(number) {
            disk.remove(&site.first().join(DUAL_NOTE))?;
            return Err(OpenError::SecondTaken(second.clone()));
        }
        let fill = || {
            write_identity(env, second, self.identity, site.keys.is_on())?;
            for name in disk.list(second)?.iter().filter(|name| name.ends_with(".log")) {
                or_absent(disk.remove(&second.join(name)))?;
            }
            Halves::new(env, vec![site.first(), second.clone()], self.identity, &site.keys)
                .mend()?;
            site.copy_notes(&site.first(), second)
        };
        Ok(fill().map_err(named)?)
    }
}
