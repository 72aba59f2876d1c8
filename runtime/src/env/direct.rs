//! Writes whole blocks past the page cache. The log is written once and rarely read, so caching it
//! only costs a copy, a writeback at each sync, and memory that data could use.

use std::fs::File;
use std::io;
use std::path::Path;

use parking_lot::Mutex;

use super::DiskFile;

const BLOCK_BYTES: usize = 4096;
const MAX_WRITE_BYTES: usize = 1 << 20;

pub(super) struct Uncached {
    /// Serves reads and odd writes. The kernel keeps the two views of the file alike.
    cached: Box<dyn DiskFile>,
    direct: File,
    /// Has room to align a write in.
    staging: Mutex<Vec<u8>>,
}

impl Uncached {
    /// Gives `cached` back where the file system has no direct writes.
    pub fn over(cached: Box<dyn DiskFile>, path: &Path) -> Box<dyn DiskFile> {
        match open_direct(path) {
            Ok(direct) => Box::new(Self { cached, direct, staging: Mutex::default() }),
            Err(_) => cached,
        }
    }
}

#[cfg(target_os = "linux")]
fn open_direct(path: &Path) -> io::Result<File> {
    use rustix::fs::{Mode, OFlags, open};
    Ok(open(path, OFlags::WRONLY | OFlags::DIRECT | OFlags::CLOEXEC, Mode::empty())?.into())
}

#[cfg(not(target_os = "linux"))]
fn open_direct(_: &Path) -> io::Result<File> {
    Err(io::ErrorKind::Unsupported.into())
}

impl DiskFile for Uncached {
    fn length(&self) -> io::Result<u64> {
        self.cached.length()
    }

    fn read_at(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        self.cached.read_at(offset, bytes)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut staging = self.staging.lock();
        for (piece, offset) in
            bytes.chunks(MAX_WRITE_BYTES).zip((offset..).step_by(MAX_WRITE_BYTES))
        {
            if staging.len() < piece.len() + BLOCK_BYTES {
                staging.resize(piece.len() + BLOCK_BYTES, 0);
            }
            let padding = staging.as_ptr().addr().wrapping_neg() % BLOCK_BYTES;
            let aligned = &mut staging[padding..][..piece.len()];
            aligned.copy_from_slice(piece);
            match self.direct.write_at(offset, aligned) {
                // It is not in whole blocks of this device.
                Err(error) if error.kind() == io::ErrorKind::InvalidInput => {
                    self.cached.write_at(offset, piece)?
                }
                written => written?,
            }
        }
        Ok(())
    }

    /// A sync covers the file, whichever descriptor wrote to it.
    fn sync(&self) -> io::Result<()> {
        self.cached.sync()
    }
}
