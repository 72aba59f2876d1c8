//! Writes and reads whole blocks past the page cache. The log is written once and rarely read, so caching it
//! only costs a copy, a writeback at each sync, and memory that data could use.

use std::fs::File;
use std::io;
use std::path::Path;

use parking_lot::Mutex;

use super::DiskFile;

const BLOCK_BYTES: usize = 4096;
const MAX_TRANSFER_BYTES: usize = 1 << 20;

/// What passes the cache by.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Way {
    Reads,
    Writes,
}

pub(super) struct Uncached {
    /// Serves the other way, and odd sizes. The kernel keeps the two views of the file alike.
    cached: Box<dyn DiskFile>,
    direct: File,
    way: Way,
    /// Has room to align a transfer in.
    staging: Mutex<Vec<u8>>,
}

impl Uncached {
    /// Gives `cached` back where the file system has no direct access.
    pub fn over(cached: Box<dyn DiskFile>, path: &Path, way: Way) -> Box<dyn DiskFile> {
        match open_direct(path, way == Way::Writes) {
            Ok(direct) => Box::new(Self { cached, direct, way, staging: Mutex::default() }),
            Err(_) => cached,
        }
    }
}

#[cfg(target_os = "linux")]
fn open_direct(path: &Path, writes: bool) -> io::Result<File> {
    use rustix::fs::{Mode, OFlags, open};
    let access = if writes { OFlags::WRONLY } else { OFlags::RDONLY };
    Ok(open(path, access | OFlags::DIRECT | OFlags::CLOEXEC, Mode::empty())?.into())
}

#[cfg(not(target_os = "linux"))]
fn open_direct(_: &Path, _: bool) -> io::Result<File> {
    Err(io::ErrorKind::Unsupported.into())
}

fn aligned(staging: &mut Vec<u8>, bytes: usize) -> &mut [u8] {
    if staging.len() < bytes + BLOCK_BYTES {
        staging.resize(bytes + BLOCK_BYTES, 0);
    }
    let padding = staging.as_ptr().addr().wrapping_neg() % BLOCK_BYTES;
    &mut staging[padding..][..bytes]
}

impl DiskFile for Uncached {
    fn length(&self) -> io::Result<u64> {
        self.cached.length()
    }

    fn read_at(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        if self.way == Way::Reads && bytes.len() <= MAX_TRANSFER_BYTES {
            let mut staging = self.staging.lock();
            let aligned = aligned(&mut staging, bytes.len());
            if self.direct.read_at(offset, aligned).is_ok() {
                bytes.copy_from_slice(aligned);
                return Ok(());
            }
        }
        self.cached.read_at(offset, bytes)
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let mut staging = self.staging.lock();
        for (piece, offset) in
            bytes.chunks(MAX_TRANSFER_BYTES).zip((offset..).step_by(MAX_TRANSFER_BYTES))
        {
            let aligned = aligned(&mut staging, piece.len());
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
