//! The data folder: its lock, its identity and its engine, all of which outlive a core's restart.

use std::any::Any;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use downey_config::Settings;
use parking_lot::Mutex;

use super::Pairing;
use super::rebase::Generation;
use crate::engine::Engine;
use crate::log::Files;
use crate::{Env, Position};

/// Covers the folder's layout and the store's keys. Log batches and stored values carry their own.
const FORMAT_VERSION: u32 = 1;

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
        "STO002 {} has format version {version}, and this build reads version {FORMAT_VERSION}. \
         Use the newer Downey that wrote it.",
        .folder.display()
    )]
    Newer { folder: PathBuf, version: u32 },
    #[error(
        "STO003 the log is damaged in {} at byte {offset}, and acknowledged work follows the \
         damage. Nothing was changed. Restore the data folder from a backup.",
        .file.display()
    )]
    Damaged { file: PathBuf, offset: u64 },
    #[error(
        "STO004 the log does not reach the store's checkpoint at position {checkpoint}: its files \
         were lost or damaged. Nothing was changed. Put them back, or restore the data folder from \
         a backup."
    )]
    LogMissing { checkpoint: Position },
    #[error(
        "STO005 {} is missing or damaged, and the data beside it cannot be read without it. \
         Nothing was changed. Restore the data folder from a backup.",
        .0.display()
    )]
    Identity(PathBuf),
    #[error("STO006 the data folder cannot be used: {0}. Check its permissions and free space.")]
    Io(#[from] io::Error),
}

/// A data folder that this process has to itself.
#[derive(Clone)]
pub struct DataFolder {
    pub(super) env: Env,
    pub(super) path: PathBuf,
    pub(super) identity: u64,
    pub(super) cache_bytes: u64,
    pub(super) contents: Arc<Mutex<Contents>>,
    _lock: Arc<dyn Any + Send + Sync>,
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
        let named = |error: io::Error| match error.kind() {
            io::ErrorKind::WouldBlock => OpenError::InUse(path.into()),
            kind => io::Error::new(kind, format!("{}: {error}", path.display())).into(),
        };
        let disk = env.disk();
        disk.create_folder(&path.join("log")).map_err(named)?;
        let lock = disk.lock(path).map_err(named)?;
        let identity = read_or_make_identity(env, path)?;
        let (generation, pairing) = (Generation::read(env, path)?, Pairing::read(env, path)?);
        let cache_bytes = settings.store.cache_size.as_u64();
        let engine = disk.open_engine(&path.join(generation.engine_name()), cache_bytes);
        Ok(Self {
            env: env.clone(),
            path: path.into(),
            identity,
            cache_bytes,
            contents: Arc::new(
                Contents { engine: engine.map_err(named)?, generation, pairing }.into(),
            ),
            _lock: lock.into(),
        })
    }

    pub(super) fn engine(&self) -> Arc<dyn Engine> {
        self.contents.lock().engine.clone()
    }

    pub(super) fn log_files(&self, settings: &Settings) -> Files {
        let file_size = settings.log.file_size.as_u64();
        Files::new(self.env.clone(), self.path.join("log"), self.identity, file_size)
    }

    /// Where it is.
    pub fn path(&self) -> &Path {
        &self.path
    }
}

/// The identity lies with the log, whose batches carry it.
fn read_or_make_identity(env: &Env, folder: &Path) -> Result<u64, OpenError> {
    let (disk, file) = (env.disk(), folder.join("log/identity"));
    let names = disk.list(&folder.join("log"))?;
    if !names.iter().any(|name| name == "identity") {
        let has_store = disk.list(folder)?.iter().any(|name| name == "store");
        if has_store || names.iter().any(|name| name.ends_with(".log")) {
            return Err(OpenError::Identity(file));
        }
        let line = format!("downey {FORMAT_VERSION} {:016x}", env.random());
        let checksum = crc32fast::hash(line.as_bytes());
        disk.replace(&file, format!("{line} {checksum:08x}\n").as_bytes())?;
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
            identity.filter(|_| whole).ok_or(OpenError::Identity(file))
        }
    }
}
