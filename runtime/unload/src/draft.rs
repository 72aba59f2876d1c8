//! A file that takes its name only once it is whole.

use std::fs::{self, File};
use std::io::{self, Write};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::{Path, PathBuf};

use tempfile::NamedTempFile;

/// Output that replaces a file when it is finished, and leaves it alone if dropped.
///
/// Its first byte is written last, so the draft that a killed process leaves cannot be loaded.
pub struct Draft {
    file: NamedTempFile,
    destination: PathBuf,
    first_byte: Option<u8>,
}

impl Draft {
    /// Begins a draft beside `destination`, which is a regular file or absent.
    pub fn create(destination: &Path) -> io::Result<Self> {
        let destination = destination.canonicalize().or(std::path::absolute(destination))?;
        let existing = fs::metadata(&destination).ok();
        if existing.as_ref().is_some_and(|existing| !existing.is_file()) {
            return Err(io::Error::other("it is not a regular file; name one, or - for a pipe"));
        }
        let permissions = existing.map_or(PermissionsExt::from_mode(0o666), |e| e.permissions());
        let file = (tempfile::Builder::new().prefix(".unload-").suffix(".partial"))
            .permissions(permissions)
            .tempfile_in(destination.with_file_name("."))?;
        Ok(Self { file, destination, first_byte: None })
    }

    /// Syncs the file and gives it its name.
    pub fn finish(self) -> io::Result<()> {
        self.file.as_file().write_all_at(self.first_byte.as_slice(), 0)?;
        self.file.as_file().sync_all()?;
        self.file.persist(&self.destination)?;
        File::open(self.destination.with_file_name("."))?.sync_all()
    }
}

impl Write for Draft {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let (None, Some(&first)) = (self.first_byte, bytes.first()) else {
            return self.file.write(bytes);
        };
        self.file.write_all(b"?")?;
        self.first_byte = Some(first);
        Ok(1)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.file.flush()
    }
}
