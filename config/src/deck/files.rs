//! Finds the files under some paths and loads each once, in a fixed order.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::io::{self, Read as _};
use std::path::{Path, PathBuf};

use super::{Refusal, member_name};
use crate::limits;

pub struct File {
    pub name: String,
    pub content: Result<Vec<u8>, Refusal>,
    /// It was asked for by name, not met in a folder.
    pub named: bool,
}

/// Hands over each file, and each path that cannot be read.
pub fn walk(paths: &[PathBuf], mut each: impl FnMut(File)) {
    let mut walk = Walk {
        pending: paths.iter().rev().map(|path| (path.clone(), true)).collect(),
        ..Walk::default()
    };
    while let Some((path, named)) = walk.pending.pop() {
        let Some(mut content) = walk.visit(&path).transpose() else { continue };
        walk.bytes += content.as_ref().map_or(0, Vec::len);
        if walk.bytes > limits::TOTAL_BYTES {
            let most = limits::TOTAL_BYTES >> 20;
            content = Err(walk.give_up(format!("with this file the source passes {most} MiB")));
        }
        each(File { name: path.display().to_string(), content, named });
    }
}

/// Loads members by name. It lists each folder once.
#[derive(Default)]
pub struct Neighbours {
    folders: BTreeMap<PathBuf, BTreeMap<String, Vec<PathBuf>>>,
    bytes: usize,
}

impl Neighbours {
    /// The files of `folder`, other than `except`, that hold `member`. It gives each only once.
    pub fn load(&mut self, folder: &Path, member: &str, except: &Path) -> Vec<File> {
        let members = self.folders.entry(folder.to_owned()).or_insert_with(|| {
            let mut members = BTreeMap::<_, Vec<_>>::new();
            let entries = fs::read_dir(folder.join(".")).into_iter().flatten().flatten();
            for name in entries.take(limits::FOLDER_ENTRIES).map(|entry| entry.file_name()) {
                if !is_clutter(&name.to_string_lossy()) {
                    members.entry(member_name(name.as_ref())).or_default().push(folder.join(name));
                }
            }
            members
        });
        let mut paths = members.remove(member).unwrap_or_default();
        paths.retain(|path| path != except && path.is_file() && self.bytes <= limits::TOTAL_BYTES);
        paths.sort();
        let mut files = Vec::new();
        walk(&paths, |file| files.push(File { named: false, ..file }));
        self.bytes += files.iter().flat_map(|file| &file.content).map(Vec::len).sum::<usize>();
        files
    }
}

#[derive(Default)]
struct Walk {
    /// The next path is the last.
    pending: Vec<(PathBuf, bool)>,
    /// Real paths, so that links lead neither in circles nor to a second copy.
    seen: BTreeSet<PathBuf>,
    entries: usize,
    bytes: usize,
}

impl Walk {
    fn visit(&mut self, path: &Path) -> Result<Option<Vec<u8>>, Refusal> {
        if !self.seen.insert(fs::canonicalize(path)?) {
            return Ok(None);
        }
        let metadata = fs::metadata(path)?;
        if metadata.is_dir() {
            return self.list(path).map(|()| None);
        }
        if !metadata.is_file() {
            let message = "this is neither a file nor a folder".to_owned();
            return Err(Refusal { message, remedy: "save the source in an ordinary file" });
        }
        if metadata.len() > limits::FILE_BYTES as u64 {
            return Err(Refusal::too_large());
        }
        Ok(Some(read_source_file(path)?))
    }

    fn list(&mut self, folder: &Path) -> Result<(), Refusal> {
        let defs = folder.join("defs");
        if defs.is_dir() {
            self.pending.push((defs, false));
            return Ok(());
        }
        let mut paths = Vec::new();
        for entry in fs::read_dir(folder)? {
            self.entries += 1;
            if self.entries > limits::FOLDER_ENTRIES {
                let most = limits::FOLDER_ENTRIES;
                return Err(self.give_up(format!("with this folder there are over {most} files")));
            }
            let entry = entry?;
            if !is_clutter(&entry.file_name().to_string_lossy()) {
                paths.push(entry.path());
            }
        }
        paths.sort();
        self.pending.extend(paths.into_iter().rev().map(|path| (path, false)));
        Ok(())
    }

    fn give_up(&mut self, message: String) -> Refusal {
        self.pending.clear();
        Refusal { message, remedy: "name a folder that holds only this system's definitions" }
    }
}

/// Hidden files, and what editors, patches and file managers leave behind.
fn is_clutter(name: &str) -> bool {
    const ENDINGS: [&str; 8] =
        ["~", ".bak", ".orig", ".rej", ".swp", ".tmp", "thumbs.db", "desktop.ini"];
    let name = name.to_ascii_lowercase();
    name.starts_with('.')
        || (name.starts_with('#') && name.ends_with('#'))
        || ENDINGS.iter().any(|ending| name.ends_with(ending))
}

impl From<io::Error> for Refusal {
    fn from(error: io::Error) -> Self {
        let message = format!("this path cannot be read: {error}");
        Self { message, remedy: "check its spelling and its permissions" }
    }
}

/// The bytes of a file that a person wrote. One of over 16 MiB is refused.
pub fn read_source_file(path: &Path) -> std::io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    fs::File::open(path)?.take(limits::FILE_BYTES as u64 + 1).read_to_end(&mut bytes)?;
    if bytes.len() > limits::FILE_BYTES {
        return Err(std::io::Error::other(format!("it is over {} MiB", limits::FILE_BYTES >> 20)));
    }
    Ok(bytes)
}
