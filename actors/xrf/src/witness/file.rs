//! A witness in a folder that both systems can reach.
//!
//! A swap writes and syncs a draft, and links it under the next version's name. Of two links to one
//! name only one succeeds, and no version is ever removed, so a system that wakes late cannot
//! succeed either. A lock would not do: its holder may freeze.

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};

use async_trait::async_trait;
use downey_runtime::Env;

use super::{Record, Witness};

const MAX_RECORD_BYTES: u64 = 64 << 10;

pub(super) struct Folder {
    env: Env,
    path: PathBuf,
}

impl Folder {
    pub fn at(env: &Env, path: &str) -> Self {
        Self { env: env.clone(), path: path.into() }
    }
}

#[async_trait]
impl Witness for Folder {
    async fn read(&self) -> io::Result<Option<Record>> {
        let folder = self.path.clone();
        self.env.off_thread(move || newest(&folder)).await
    }

    async fn swap(&self, expected: Option<&Record>, next: &Record) -> io::Result<Option<Record>> {
        let (env, folder) = (self.env.clone(), self.path.clone());
        let (expected, next) = (expected.cloned(), next.clone());
        let swap = move || {
            if expected.is_none() {
                env.disk().create_folder(&folder)?;
            }
            if newest(&folder)? == expected {
                let draft = folder.join(format!("{:016x}.draft", env.random()));
                let linked = link(&draft, &version_path(&folder, next.version), &next);
                let _ = fs::remove_file(&draft);
                linked?;
            }
            // Whoever made the newest version may have died before it synced the name.
            let record = newest(&folder)?;
            record.as_ref().map(|_| env.disk().sync_folder(&folder)).transpose()?;
            Ok(record)
        };
        self.env.off_thread(swap).await
    }
}

fn version_path(folder: &Path, version: u64) -> PathBuf {
    folder.join(format!("{version:010}.json"))
}

fn link(draft: &Path, name: &Path, record: &Record) -> io::Result<()> {
    let mut file = File::create_new(draft)?;
    file.write_all(&record.to_json())?;
    file.sync_all()?;
    match fs::hard_link(draft, name) {
        Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
        outcome => outcome,
    }
}

fn newest(folder: &Path) -> io::Result<Option<Record>> {
    let entries = match fs::read_dir(folder) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
        entries => entries?,
    };
    let mut version = 0;
    for entry in entries {
        let name = entry?.file_name();
        let number = name.to_str().and_then(|name| name.strip_suffix(".json")?.parse::<u32>().ok());
        version = version.max(number.map_or(0, u64::from));
    }
    // A listing can miss a name that is being made.
    while version_path(folder, version + 1).try_exists()? {
        version += 1;
    }
    if version == 0 {
        return Ok(None);
    }
    let mut bytes = Vec::new();
    File::open(version_path(folder, version))?.take(MAX_RECORD_BYTES).read_to_end(&mut bytes)?;
    Record::from_json(&bytes).map(Some)
}
