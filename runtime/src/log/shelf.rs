//! A place that keeps whole files, which are written once and read from front to back.

use std::fmt;
use std::io::{self, ErrorKind, Read, Write};
use std::path::PathBuf;

use crate::Env;
use crate::env::DiskFile;
use crate::keys::Keys;

/// One large sync would hold up the log's small ones.
const SYNC_AFTER_BYTES: u64 = 4 << 20;

/// A folder, or a bucket. Any call may block.
pub trait Shelf: fmt::Display + Send + Sync {
    /// The name and length of each file, in order. A place that is not there has none.
    fn list(&self) -> io::Result<Vec<(String, u64)>>;
    /// Opens a file.
    fn read(&self, name: &str) -> io::Result<Box<dyn Read + Send>>;
    /// Begins a file, which appears only once it is finished.
    fn create(&self, name: &str) -> io::Result<Box<dyn Draft>>;
    /// Removes a file.
    fn remove(&self, name: &str) -> io::Result<()>;
    /// The keys with which frames are written here, and read.
    fn keys(&self) -> &Keys;
}

/// A file in the making. Dropping it discards it.
pub trait Draft: Write + Send {
    /// Makes it durable under its name.
    fn finish(self: Box<Self>) -> io::Result<()>;
}

/// A folder as a [`Shelf`].
#[derive(Clone)]
pub struct FolderShelf {
    env: Env,
    path: PathBuf,
    keys: Keys,
}

impl FolderShelf {
    /// The folder is made when the first file is.
    pub fn new(env: &Env, path: impl Into<PathBuf>, keys: &Keys) -> Self {
        Self { env: env.clone(), path: path.into(), keys: keys.clone() }
    }

    pub(super) fn draft(&self, name: &str) -> io::Result<FolderDraft> {
        let (disk, path) = (self.env.disk(), self.path.join(format!("{name}.new")));
        disk.create_folder(&self.path)?;
        self.remove(&format!("{name}.new"))?;
        let (file, name) = (disk.open_private(&path)?, name.into());
        Ok(FolderDraft { shelf: self.clone(), file, path: Some(path), name, length: 0, synced: 0 })
    }
}

/// Takes a file or folder that is not there for an empty one.
pub(crate) fn or_absent<T: Default>(result: io::Result<T>) -> io::Result<T> {
    match result {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(T::default()),
        other => other,
    }
}

impl fmt::Display for FolderShelf {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.path.display().fmt(formatter)
    }
}

impl Shelf for FolderShelf {
    fn list(&self) -> io::Result<Vec<(String, u64)>> {
        let disk = self.env.disk();
        let with_length = |name: String| {
            let length = disk.open_to_read(&self.path.join(&name)).and_then(|file| file.length());
            (name, length.unwrap_or(0))
        };
        Ok(or_absent(disk.list(&self.path))?.into_iter().map(with_length).collect())
    }

    fn read(&self, name: &str) -> io::Result<Box<dyn Read + Send>> {
        let file = self.env.disk().open_to_read(&self.path.join(name))?;
        Ok(Box::new(FileReader { length: file.length()?, file, offset: 0 }))
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn Draft>> {
        Ok(Box::new(self.draft(name)?))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        or_absent(self.env.disk().remove(&self.path.join(name)))
    }

    fn keys(&self) -> &Keys {
        &self.keys
    }
}

struct FileReader {
    file: Box<dyn DiskFile>,
    offset: u64,
    length: u64,
}

impl Read for FileReader {
    fn read(&mut self, bytes: &mut [u8]) -> io::Result<usize> {
        let count = (self.length - self.offset).min(bytes.len() as u64);
        self.file.read_at(self.offset, &mut bytes[..count as usize])?;
        self.offset += count;
        Ok(count as usize)
    }
}

pub(super) struct FolderDraft {
    shelf: FolderShelf,
    file: Box<dyn DiskFile>,
    /// None once it has its name.
    path: Option<PathBuf>,
    pub name: String,
    length: u64,
    synced: u64,
}

impl Write for FolderDraft {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.write_at(self.length, bytes)?;
        self.length += bytes.len() as u64;
        if self.length - self.synced >= SYNC_AFTER_BYTES {
            self.flush()?;
        }
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.synced = self.length;
        self.file.sync()
    }
}

impl Draft for FolderDraft {
    fn finish(mut self: Box<Self>) -> io::Result<()> {
        self.flush()?;
        let (disk, folder) = (self.shelf.env.disk(), &self.shelf.path);
        self.path.iter().try_for_each(|draft| disk.rename(draft, &folder.join(&self.name)))?;
        self.path = None;
        disk.sync_folder(folder)
    }
}

impl Drop for FolderDraft {
    fn drop(&mut self) {
        if let Some(path) = &self.path {
            let _ = self.shelf.env.disk().remove(path);
        }
    }
}
