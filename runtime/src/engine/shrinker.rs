//! Gives the space of fjall's replaced tables back a little at a time.
//!
//! fjall deletes several tables of 64 MiB at once. A file system that discards freed blocks holds up
//! the log's syncs meanwhile, and so does a host that takes freed memory back from its guest. So each
//! table gets a second name in a folder of our own, and fjall's deletion frees nothing.
//!
//! Invariant: a file is cut only while ours is its one name. fjall removes a table's name when its
//! last reader has gone, so nobody reads what is cut. Nothing depends on this folder, and a file
//! system without hard links does without it.

use std::collections::BTreeSet;
use std::fs::{self, DirEntry, File};
use std::io;
use std::os::unix::fs::{DirBuilderExt, DirEntryExt, MetadataExt};
use std::path::{Path, PathBuf};
use std::sync::OnceLock;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

const FOLDER: &str = "held";
const LOOK_EVERY: Duration = Duration::from_secs(1);
const PIECE_BYTES: u64 = 512 << 10;
const LEAST_BYTES_A_SECOND: u64 = 8 << 20;
/// At the pace of any moment, all that waits would be freed in this time.
const SECONDS_TO_FREE: u64 = 16;
/// With more than this waiting, or less room than this on the disk, tables go at once.
const MOST_WAITING_BYTES: u64 = 1 << 30;

pub(super) struct Shrinker {
    folders: Folders,
    /// The thread ends when the sender is dropped.
    thread: OnceLock<Option<(mpsc::Sender<()>, JoinHandle<()>)>>,
}

#[derive(Clone)]
struct Folders {
    tables: PathBuf,
    held: PathBuf,
}

/// A table that fjall has deleted, with its length.
type Replaced = (PathBuf, u64);

impl Shrinker {
    /// It goes on with whatever a crash has left.
    pub fn new(engine: &Path, tables: PathBuf) -> Self {
        let folders = Folders { tables, held: engine.join(FOLDER) };
        let shrinker = Self { folders, thread: OnceLock::new() };
        if shrinker.folders.held.exists() {
            shrinker.start();
        }
        shrinker
    }

    /// Starts a thread for it, unless there is one.
    pub fn start(&self) {
        self.thread.get_or_init(|| {
            let (folders, (stop, stopped)) = (self.folders.clone(), mpsc::channel());
            let rest = move |time| stopped.recv_timeout(time) == Err(RecvTimeoutError::Timeout);
            let thread = std::thread::Builder::new().name("shrinker".into());
            Some((stop, thread.spawn(move || folders.run(rest)).ok()?))
        });
    }
}

impl Drop for Shrinker {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.thread.take().flatten() {
            drop(stop);
            let _ = thread.join();
            let _ = fs::remove_dir_all(&self.folders.held);
        }
    }
}

impl Folders {
    /// `rest` says whether to go on.
    fn run(&self, rest: impl Fn(Duration) -> bool) {
        let mut pause = LOOK_EVERY;
        while rest(pause) {
            let mut replaced = self.look().unwrap_or_default();
            let waiting = replaced.iter().map(|(_, length)| length).sum();
            let room = rustix::fs::statvfs(&self.held).map_or(0, |it| it.f_bavail * it.f_frsize);
            let Some(step) = pause_for(waiting, room) else {
                replaced.iter().for_each(|(path, _)| _ = fs::remove_file(path));
                pause = LOOK_EVERY;
                continue;
            };
            let looked = Instant::now();
            while cut(&mut replaced) && looked.elapsed() < LOOK_EVERY {
                if !rest(step) {
                    return;
                }
            }
            pause = if replaced.is_empty() { LOOK_EVERY } else { step };
        }
    }

    /// Gives each new table its second name, and lists those that have lost their first.
    fn look(&self) -> io::Result<Vec<Replaced>> {
        let list = |folder| fs::read_dir(folder).map(|it| Vec::from_iter(it.flatten()));
        let tables = list(&self.tables)?;
        fs::DirBuilder::new().mode(0o700).create(&self.held).or_else(|error| {
            if error.kind() == io::ErrorKind::AlreadyExists { Ok(()) } else { Err(error) }
        })?;
        let files = |all: &[DirEntry]| BTreeSet::from_iter(all.iter().map(DirEntry::ino));
        let held = list(&self.held)?;
        let (live, named) = (files(&tables), files(&held));
        for table in tables.iter().filter(|table| !named.contains(&table.ino())) {
            let _ = fs::hard_link(table.path(), self.held.join(table.file_name()));
        }
        let mut replaced = Vec::new();
        for entry in held.iter().filter(|entry| !live.contains(&entry.ino())) {
            // Some network file systems count one name for every file, so the name must be gone too.
            let is_gone = matches!(self.tables.join(entry.file_name()).try_exists(), Ok(false));
            match entry.metadata() {
                Ok(file)
                    if is_gone
                        && file.is_file()
                        && file.len() > PIECE_BYTES
                        && file.nlink() == 1 =>
                {
                    replaced.push((entry.path(), file.len()));
                }
                // It is small, or somebody's backup may have it too.
                _ => _ = fs::remove_file(entry.path()),
            }
        }
        Ok(replaced)
    }
}

/// The time between two cuts; none if there is no time for cuts.
fn pause_for(waiting_bytes: u64, room_bytes: u64) -> Option<Duration> {
    let bytes_a_second = LEAST_BYTES_A_SECOND.max(waiting_bytes / SECONDS_TO_FREE);
    (waiting_bytes <= MOST_WAITING_BYTES && room_bytes >= MOST_WAITING_BYTES)
        .then(|| Duration::from_micros(PIECE_BYTES * 1_000_000 / bytes_a_second))
}

/// Frees one piece, and says whether any is left.
fn cut(replaced: &mut Vec<Replaced>) -> bool {
    let Some((path, length)) = replaced.last_mut() else { return false };
    *length = length.saturating_sub(PIECE_BYTES);
    let shorten = |file: File| match file.metadata()?.nlink() {
        1 => file.set_len(*length),
        _ => Err(io::ErrorKind::TooManyLinks.into()),
    };
    if *length == 0 || File::options().write(true).open(&path).and_then(shorten).is_err() {
        let _ = fs::remove_file(path);
        replaced.pop();
    }
    !replaced.is_empty()
}

#[cfg(test)]
mod tests {
    use super::*;

    const TABLE_BYTES: u64 = 2 * PIECE_BYTES + 1;

    fn engine_with(tables: &[&str]) -> (tempfile::TempDir, Folders) {
        let engine = tempfile::tempdir().unwrap();
        let folders =
            Folders { tables: engine.path().join("tables"), held: engine.path().join(FOLDER) };
        fs::create_dir(&folders.tables).unwrap();
        for name in tables {
            File::create(folders.tables.join(name)).unwrap().set_len(TABLE_BYTES).unwrap();
        }
        (engine, folders)
    }

    fn length(path: PathBuf) -> Option<u64> {
        fs::metadata(path).ok().map(|file| file.len())
    }

    #[test]
    fn a_deleted_table_goes_in_pieces_and_a_live_one_stays_whole() {
        let (_engine, folders) = engine_with(&["1", "2"]);
        assert_eq!(folders.look().unwrap(), []);
        fs::remove_file(folders.tables.join("1")).unwrap();
        let mut replaced = folders.look().unwrap();
        for left in [Some(PIECE_BYTES + 1), Some(1), None] {
            assert_eq!(cut(&mut replaced), left.is_some());
            assert_eq!(length(folders.held.join("1")), left);
        }
        assert_eq!(length(folders.tables.join("2")), Some(TABLE_BYTES));
    }

    #[test]
    fn a_table_that_a_backup_links_to_is_never_cut() {
        let (engine, folders) = engine_with(&["1", "2"]);
        folders.look().unwrap();
        let back_up = |name| fs::hard_link(folders.held.join(name), engine.path().join(name));
        back_up("1").unwrap();
        ["1", "2"].iter().for_each(|name| fs::remove_file(folders.tables.join(name)).unwrap());
        let mut replaced = folders.look().unwrap();
        back_up("2").unwrap();
        while cut(&mut replaced) {}
        assert_eq!(["1", "2"].map(|it| length(engine.path().join(it))), [Some(TABLE_BYTES); 2]);
        assert_eq!(fs::read_dir(&folders.held).unwrap().count(), 0);
    }

    #[test]
    fn a_number_that_is_used_again_after_a_crash_names_another_table() {
        let (_engine, folders) = engine_with(&["1"]);
        folders.look().unwrap();
        fs::remove_file(folders.tables.join("1")).unwrap();
        fs::write(folders.tables.join("1"), "new").unwrap();
        assert_eq!([folders.look().unwrap(), folders.look().unwrap()], [[], []]);
        assert_eq!(fs::read(folders.held.join("1")).unwrap(), b"new");
    }

    #[test]
    fn what_a_crash_has_left_is_gone_after_the_next_close() {
        let (engine, folders) = engine_with(&["1"]);
        folders.look().unwrap();
        drop(Shrinker::new(engine.path(), folders.tables.clone()));
        assert!(!folders.held.exists());
        assert_eq!(length(folders.tables.join("1")), Some(TABLE_BYTES));
    }

    #[test]
    fn the_pace_rises_with_what_waits_and_a_full_disk_ends_it() {
        let micros = |waiting, room| pause_for(waiting, room).map(|it| it.as_micros());
        assert_eq!(micros(1 << 20, 1 << 40), Some(62_500));
        assert_eq!(micros(512 << 20, 1 << 40), Some(15_625));
        assert_eq!(micros(MOST_WAITING_BYTES + 1, 1 << 40), None);
        assert_eq!(micros(1 << 20, MOST_WAITING_BYTES - 1), None);
    }
}
