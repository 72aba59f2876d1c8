//! The one way to files, so that tests can lose, tear and reorder writes that were not synced.

use std::any::Any;
use std::fs::{self, File, TryLockError};
use std::io;
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::Path;
use std::sync::Arc;

use super::direct::{Uncached, Way};
use crate::engine::{CachedRows, Engine, Fjall, Sealed, needs_sealing};
use crate::keys::Keys;

/// Folders and files. A new, renamed or removed name is durable once its folder is synced.
pub trait Disk: Send + Sync {
    /// Makes a folder and those above it, durably.
    fn create_folder(&self, folder: &Path) -> io::Result<()>;
    /// Claims a folder until the result is dropped or the process ends. Fails with `WouldBlock` if
    /// another has it.
    fn lock(&self, folder: &Path) -> io::Result<Box<dyn Any + Send + Sync>>;
    /// The names in a folder, in order.
    fn list(&self, folder: &Path) -> io::Result<Vec<String>>;
    /// Opens a file for reading and writing, and makes it if need be.
    fn open(&self, file: &Path) -> io::Result<Box<dyn DiskFile>>;
    /// Renames a file, replacing any that has the new name.
    fn rename(&self, from: &Path, to: &Path) -> io::Result<()>;
    /// Removes a file, or a folder with all that it holds.
    fn remove(&self, path: &Path) -> io::Result<()>;
    /// Makes the names in a folder durable.
    fn sync_folder(&self, folder: &Path) -> io::Result<()>;
    /// Opens or makes the storage engine that lives in `folder`.
    #[doc(hidden)]
    fn open_engine(
        &self,
        folder: &Path,
        cache_bytes: u64,
        keys: &Keys,
    ) -> io::Result<Arc<dyn Engine>>;

    /// Shuts all but its owner out of a folder.
    fn make_private(&self, _folder: &Path) -> io::Result<()> {
        Ok(())
    }

    /// As [`Disk::open`], for a file that only its owner may read.
    fn open_private(&self, file: &Path) -> io::Result<Box<dyn DiskFile>> {
        self.open(file)
    }

    /// As [`Disk::open_private`], for a file that is written in whole blocks and seldom read.
    fn open_uncached(&self, file: &Path) -> io::Result<Box<dyn DiskFile>> {
        self.open(file)
    }

    /// As [`Disk::open`], for a file that is only read, and that another may remove at any time.
    fn open_to_read(&self, file: &Path) -> io::Result<Box<dyn DiskFile>> {
        let names = self.list(file.parent().unwrap_or(file))?;
        let is_there = names.iter().any(|name| file.ends_with(name));
        if is_there { self.open(file) } else { Err(io::ErrorKind::NotFound.into()) }
    }

    /// As [`Disk::open_to_read`], for a file that is read once, in large pieces of whole blocks.
    fn open_to_stream(&self, file: &Path) -> io::Result<Box<dyn DiskFile>> {
        self.open_to_read(file)
    }

    /// The free bytes and all bytes of the disk that holds `folder`, if they are known.
    fn space(&self, _folder: &Path) -> Option<(u64, u64)> {
        None
    }

    /// Reads a whole small file.
    fn read(&self, file: &Path) -> io::Result<Vec<u8>> {
        let file = self.open_to_read(file)?;
        let mut bytes = vec![0; file.length()?.min(1 << 20) as usize];
        file.read_at(0, &mut bytes)?;
        Ok(bytes)
    }

    /// Replaces a whole small file, atomically and durably.
    fn replace(&self, file: &Path, bytes: &[u8]) -> io::Result<()> {
        let draft = file.with_extension("new");
        if let Err(error) = self.remove(&draft)
            && error.kind() != io::ErrorKind::NotFound
        {
            return Err(error);
        }
        let written = self.open(&draft)?;
        written.write_at(0, bytes)?;
        written.sync()?;
        self.rename(&draft, file)?;
        self.sync_folder(file.parent().unwrap_or(file))
    }
}

/// An open file.
pub trait DiskFile: Send + Sync {
    /// Its length in bytes.
    fn length(&self) -> io::Result<u64>;
    /// Fills `bytes` from `offset` on. What lies past the file's end reads as zeros.
    fn read_at(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()>;
    /// Writes all of `bytes`, and lengthens the file if need be.
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    /// Makes the writes so far durable. After a failure nothing is known about them.
    fn sync(&self) -> io::Result<()>;
}

pub(super) struct RealDisk;

/// Files that root adds to another user's data folder would fail that user's next start.
fn refuse_root(data: &Path) -> io::Result<()> {
    match fs::metadata(data.join("log")).map(|log| log.uid()) {
        Ok(owner) if owner != 0 => Err(io::Error::other(format!(
            "it belongs to user {owner}, who could not read what root would write in it. Run the \
             command with sudo -u '#{owner}'"
        ))),
        _ => Ok(()),
    }
}

fn open_with_mode(file: &Path, mode: u32) -> io::Result<Box<dyn DiskFile>> {
    let mut options = File::options();
    Ok(Box::new(options.read(true).write(true).create(true).truncate(false).mode(mode).open(file)?))
}

impl Disk for RealDisk {
    fn create_folder(&self, folder: &Path) -> io::Result<()> {
        let folder = std::path::absolute(folder)?;
        let missing = folder.ancestors().take_while(|ancestor| !ancestor.exists()).count();
        fs::DirBuilder::new().recursive(true).mode(0o700).create(&folder)?;
        folder.ancestors().skip(1).take(missing).try_for_each(|parent| self.sync_folder(parent))
    }

    fn lock(&self, folder: &Path) -> io::Result<Box<dyn Any + Send + Sync>> {
        let lock = File::open(folder)?;
        match lock.try_lock() {
            Ok(()) if rustix::process::geteuid().is_root() => {
                refuse_root(folder).map(|()| Box::new(lock) as _)
            }
            Ok(()) => Ok(Box::new(lock)),
            Err(TryLockError::WouldBlock) => Err(io::ErrorKind::WouldBlock.into()),
            Err(TryLockError::Error(error)) => Err(error),
        }
    }

    fn list(&self, folder: &Path) -> io::Result<Vec<String>> {
        let mut names = fs::read_dir(folder)?
            .map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned()))
            .collect::<io::Result<Vec<_>>>()?;
        names.sort();
        Ok(names)
    }

    fn open(&self, file: &Path) -> io::Result<Box<dyn DiskFile>> {
        open_with_mode(file, 0o666)
    }

    fn make_private(&self, folder: &Path) -> io::Result<()> {
        fs::set_permissions(folder, fs::Permissions::from_mode(0o700))
    }

    fn open_private(&self, file: &Path) -> io::Result<Box<dyn DiskFile>> {
        open_with_mode(file, 0o600)
    }

    fn open_uncached(&self, file: &Path) -> io::Result<Box<dyn DiskFile>> {
        Ok(Uncached::over(self.open_private(file)?, file, Way::Writes))
    }

    fn open_to_read(&self, file: &Path) -> io::Result<Box<dyn DiskFile>> {
        Ok(Box::new(File::open(file)?))
    }

    fn open_to_stream(&self, file: &Path) -> io::Result<Box<dyn DiskFile>> {
        Ok(Uncached::over(self.open_to_read(file)?, file, Way::Reads))
    }

    fn space(&self, folder: &Path) -> Option<(u64, u64)> {
        let disk = rustix::fs::statvfs(folder).ok()?;
        Some((disk.f_bavail * disk.f_frsize, disk.f_blocks * disk.f_frsize))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        fs::rename(from, to)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        if path.is_dir() { fs::remove_dir_all(path) } else { fs::remove_file(path) }
    }

    fn sync_folder(&self, folder: &Path) -> io::Result<()> {
        File::open(folder)?.sync_all()
    }

    fn open_engine(
        &self,
        folder: &Path,
        cache_bytes: u64,
        keys: &Keys,
    ) -> io::Result<Arc<dyn Engine>> {
        let blocks = cache_bytes / 3;
        let (engine, rows) = (Fjall::open(self, folder, blocks)?, cache_bytes - blocks);
        Ok(match needs_sealing(&engine, keys)? {
            true => Arc::new(CachedRows::new(Sealed::open(Box::new(engine), keys)?, rows)),
            false => Arc::new(CachedRows::new(engine, rows)),
        })
    }
}

impl DiskFile for File {
    fn length(&self) -> io::Result<u64> {
        Ok(self.metadata()?.len())
    }

    fn read_at(&self, mut offset: u64, mut bytes: &mut [u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            match FileExt::read_at(self, bytes, offset) {
                Ok(0) => break,
                Ok(count) => (bytes, offset) = (&mut bytes[count..], offset + count as u64),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        bytes.fill(0);
        Ok(())
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.write_all_at(bytes, offset)
    }

    fn sync(&self) -> io::Result<()> {
        self.sync_data()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn root_is_kept_out_of_another_users_data() {
        let folder = tempfile::tempdir().unwrap();
        refuse_root(folder.path()).expect("nobody has used it");
        let log = folder.path().join("log");
        fs::create_dir(&log).unwrap();
        if rustix::process::geteuid().is_root() {
            RealDisk.lock(folder.path()).expect("it is root's own");
            std::os::unix::fs::chown(&log, Some(1), None).unwrap();
            assert!(RealDisk.lock(folder.path()).is_err());
        }
        let owner = fs::metadata(&log).unwrap().uid();
        let refusal = refuse_root(folder.path()).unwrap_err().to_string();
        assert!(refusal.contains(&format!("sudo -u '#{owner}'")), "{refusal}");
    }
}
