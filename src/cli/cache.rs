//! The file in which `serve` keeps its checked definitions for the next start.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use downey_config::{DEFINITIONS_CACHE, Depth, Reader, Report};
use downey_runtime::Env;

/// A longer file is neither written nor read.
const MOST_BYTES: u64 = 1 << 30;

/// The cache of one data folder.
pub struct Cache {
    file: PathBuf,
    /// What the file should hold, if it does not.
    fresh: Option<Vec<u8>>,
}

impl Cache {
    pub fn of(data: &Path) -> Self {
        Self { file: data.join(DEFINITIONS_CACHE), fresh: None }
    }

    /// A full read, which checks nothing if its inputs are those of the last.
    pub fn finish(&mut self, reader: Reader) -> Report {
        let Some(build) = this_build() else { return reader.finish(Depth::Full) };
        let is_fit = self.file.metadata().is_ok_and(|it| it.is_file() && it.len() <= MOST_BYTES);
        let held = is_fit.then(|| std::fs::read(&self.file).ok()).flatten().unwrap_or_default();
        let (report, fresh) = reader.finish_cached(build.as_bytes(), &held);
        self.fresh = fresh.filter(|bytes| bytes.len() as u64 <= MOST_BYTES);
        report
    }

    /// The caller must have claimed the data folder. A failure only slows the next start.
    pub fn save(self, env: &Env) {
        if let Some(Err(error)) = self.fresh.map(|bytes| env.disk().replace(&self.file, &bytes)) {
            tracing::debug!("{} is not written: {error}", self.file.display());
        }
    }
}

/// Tells the running binary from any other, even one of the same version.
fn this_build() -> Option<String> {
    let binary = Path::new("/proc/self/exe");
    let is_loader = binary.read_link().ok()?.file_name()?.to_string_lossy().starts_with("ld-");
    let file = binary.metadata().ok().filter(|_| !is_loader)?;
    let identity = (file.dev(), file.ino(), file.len(), file.ctime(), file.ctime_nsec());
    Some(format!("{} {identity:?}", env!("CARGO_PKG_VERSION")))
}
