//! The data folder: its lock, its identity and its engine, all of which outlive a core's restart.

use std::any::Any;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use downey_config::Settings;
use parking_lot::Mutex;

use super::rebase::Generation;
use super::{Pairing, Site};
use crate::engine::Engine;
use crate::keys::KeyError;
use crate::log::or_absent;
use crate::{Env, Position};

/// Covers the folder's layout and the store's keys. Log batches and stored values carry their own.
/// An encrypted folder has this version, so that a build which cannot decrypt it leaves it alone.
const FORMAT_VERSION: u32 = 2;
const PLAIN_VERSION: u32 = 1;

/// Why a data folder cannot be used. None of these changes it.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum OpenError {
    #[error(
        "STO001 {} is in use by another Downey process. Stop that one first, or name another \
         folder with --data.",
        .0.display()
    )]
    InUse(PathBuf),
    #[error(
        "STO002 {} has format version {version}, and this build reads up to {FORMAT_VERSION}. \
         Use the newer Downey that wrote it.",
        .folder.display()
    )]
    Newer { folder: PathBuf, version: u32 },
    #[error(
        "STO003 the log is damaged in {} at byte {offset}, and acknowledged work follows the \
         damage; or the store that it belongs to is lost. Nothing was changed. Run `downey db recover`.",
        .file.display()
    )]
    Damaged { file: PathBuf, offset: u64 },
    #[error(
        "STO004 the log does not reach the store's checkpoint at position {checkpoint}: its files \
         were lost or damaged. Nothing was changed. Put them back, or run `downey db recover`."
    )]
    LogMissing { checkpoint: Position },
    #[error(
        "STO005 {} is missing or damaged, and the data beside it cannot be read without it. \
         Nothing was changed. Run `downey db recover`.",
        .0.display()
    )]
    Identity(PathBuf),
    #[error("STO006 the data folder cannot be used: {0}. Check its permissions and free space.")]
    Io(#[source] io::Error),
    #[error(
        "STO008 log.second names {}, which holds another log. Nothing was changed. Name an empty \
         folder that only this system uses.",
        .0.display()
    )]
    SecondTaken(PathBuf),
    #[error(
        "STO009 the store in {} cannot be read: {cause}. Nothing was changed. If the disk and the \
         permissions are in order, run `downey db recover`.",
        .folder.display()
    )]
    Store { folder: PathBuf, cause: io::Error },
    #[error("{0}. Nothing was changed.")]
    Key(#[from] KeyError),
    #[error(
        "STO017 a key is set, and {} is not encrypted, or not wholly. Nothing was changed. Encrypt \
         it with `downey key apply DIR`.",
        .0.display()
    )]
    Plain(PathBuf),
    #[error(transparent)]
    Plex(#[from] crate::plex::Trouble),
}

impl From<io::Error> for OpenError {
    fn from(error: io::Error) -> Self {
        error.downcast().map_or_else(Self::Io, Self::Key)
    }
}

/// A data folder that this process has to itself.
#[derive(Clone)]
pub struct DataFolder {
    pub(super) env: Env,
    pub(super) path: PathBuf,
    pub(super) site: Site,
    pub(super) identity: u64,
    pub(super) archives: bool,
    pub(super) cache_bytes: u64,
    pub(super) contents: Arc<Mutex<Contents>>,
    pub(super) _lock: Arc<dyn Any + Send + Sync>,
}

/// What joining a pair can change.
pub(super) struct Contents {
    pub engine: Arc<dyn Engine>,
    pub generation: Generation,
    pub pairing: Option<Pairing>,
}

impl DataFolder {
    /// Claims the folder, and makes it if it is new.
    pub fn open(env: &Env, path: &Path, settings: &Settings) -> Result<Self, OpenError> {
        let folder = Self::open_even_if_plain(env, path, settings)?;
        let is_sealed =
            || is_encrypted(env, &path.join("log")).map(|it| it && folder.engine().is_sealed());
        match folder.site.keys().is_on() && !is_sealed()? {
            true => Err(OpenError::Plain(path.into())),
            false => Ok(folder),
        }
    }

    pub(super) fn open_even_if_plain(
        env: &Env,
        path: &Path,
        settings: &Settings,
    ) -> Result<Self, OpenError> {
        let (lock, site) = (Self::claim(env, path)?, Site::new(env, path, settings)?);
        site.mend_notes()?;
        let identity = read_or_make_identity(env, path, site.keys().is_on())?;
        let (generation, pairing) = (Generation::read(env, path)?, Pairing::read(env, path)?);
        let (folder, cache_bytes) =
            (path.join(generation.engine_name()), settings.store.cache_size.as_u64());
        let engine = site.open_engine(&generation.engine_name(), cache_bytes);
        let engine = engine.map_err(|cause| match cause.kind() {
            io::ErrorKind::InvalidData | io::ErrorKind::UnexpectedEof | io::ErrorKind::NotFound => {
                OpenError::Store { folder, cause }
            }
            io::ErrorKind::Unsupported => cause.into(),
            _ => named(path, &cause),
        })?;
        Ok(Self {
            env: env.clone(),
            path: path.into(),
            site,
            identity,
            archives: settings.log.archive,
            cache_bytes,
            contents: Arc::new(Contents { engine, generation, pairing }.into()),
            _lock: lock,
        })
    }

    pub(super) fn claim(env: &Env, path: &Path) -> Result<Arc<dyn Any + Send + Sync>, OpenError> {
        if env.disk().list(path).is_ok_and(|names| names.is_empty()) {
            // Someone made it for us. If it is another's, the folders inside it are still private.
            let _ = env.disk().make_private(path);
        }
        let made = env.disk().create_folder(&path.join("log"));
        let lock = made.and_then(|()| env.disk().lock(path));
        Ok(lock.map_err(|error| named(path, &error))?.into())
    }

    pub(super) fn engine(&self) -> Arc<dyn Engine> {
        self.contents.lock().engine.clone()
    }

    /// Where it is.
    pub fn path(&self) -> &Path {
        &self.path
    }
}

fn named(folder: &Path, error: &io::Error) -> OpenError {
    match error.kind() {
        io::ErrorKind::WouldBlock => OpenError::InUse(folder.into()),
        kind => io::Error::new(kind, format!("{}: {error}", folder.display())).into(),
    }
}

/// The identity lies with the log, whose batches carry it.
fn read_or_make_identity(env: &Env, folder: &Path, encrypts: bool) -> Result<u64, OpenError> {
    let (disk, log) = (env.disk(), folder.join("log"));
    if let Some(identity) = identity_in(env, &log)? {
        return Ok(identity);
    }
    // Whatever is left of a system must not be taken for a new one.
    let is_left = |name: &String| name.starts_with("store") || name == "archive";
    if disk.list(folder)?.iter().any(is_left)
        || disk.list(&log)?.iter().any(|it| it.ends_with(".log"))
    {
        return Err(OpenError::Identity(log.join("identity")));
    }
    let identity = env.random();
    write_identity(env, &log, identity, encrypts)?;
    Ok(identity)
}

pub(super) fn write_identity(
    env: &Env,
    log: &Path,
    identity: u64,
    encrypts: bool,
) -> io::Result<()> {
    let version = if encrypts { FORMAT_VERSION } else { PLAIN_VERSION };
    let line = format!("downey {version} {identity:016x}");
    let checksum = crc32fast::hash(line.as_bytes());
    env.disk().replace(&log.join("identity"), format!("{line} {checksum:08x}\n").as_bytes())
}

/// Whether the file in the folder `log` says that its system needs keys.
pub(super) fn is_encrypted(env: &Env, log: &Path) -> io::Result<bool> {
    let line = or_absent(env.disk().read(&log.join("identity")))?;
    Ok(line.starts_with(format!("downey {FORMAT_VERSION} ").as_bytes()))
}

/// What the file in the folder `log` says, if it is there.
pub(super) fn identity_in(env: &Env, log: &Path) -> Result<Option<u64>, OpenError> {
    let (disk, file, folder) = (env.disk(), log.join("identity"), log.parent().unwrap_or(log));
    if !or_absent(disk.list(log))?.iter().any(|name| name == "identity") {
        return Ok(None);
    }
    let text = String::from_utf8_lossy(&disk.read(&file)?).into_owned();
    let mut words = text.split_whitespace().skip(1);
    match words.next().and_then(|version| version.parse().ok()) {
        Some(version) if version > FORMAT_VERSION => {
            Err(OpenError::Newer { folder: folder.into(), version })
        }
        _ => {
            let (line, checksum) = text.trim_end().rsplit_once(' ').unwrap_or_default();
            let whole = u32::from_str_radix(checksum, 16) == Ok(crc32fast::hash(line.as_bytes()));
            let identity = words.next().and_then(|hex| u64::from_str_radix(hex, 16).ok());
            identity.filter(|_| whole).map(Some).ok_or(OpenError::Identity(file))
        }
    }
}
