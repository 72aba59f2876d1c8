//! Sends fjall's new table files to the disk in small pieces, as they grow.
//!
//! fjall syncs a table once, at its end. Some 64 MiB would then go to the disk together, and the log's
//! next sync would wait behind them. Nothing depends on this for safety: fjall's own sync still comes,
//! and the kernel reports a failed write to every descriptor that was open.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

pub(super) const PIECE_BYTES: u64 = 1 << 20;
const LOOK_EVERY: Duration = Duration::from_millis(8);
/// A compaction may follow a checkpoint, so the thread stays until no file has grown for this long.
const PATIENCE: Duration = Duration::from_millis(500);

pub(super) struct Trickle {
    tables: PathBuf,
    is_running: Arc<AtomicBool>,
}

impl Trickle {
    pub fn new(tables: PathBuf) -> Self {
        Self { tables, is_running: Arc::default() }
    }

    /// Starts a thread for it, unless there is one.
    pub fn start(&self) {
        if self.is_running.swap(true, Ordering::AcqRel) {
            return;
        }
        let (tables, is_running) = (self.tables.clone(), self.is_running.clone());
        let run = move || {
            let (mut seen, mut grew) = (Seen::default(), Instant::now());
            while grew.elapsed() < PATIENCE {
                if seen.sync_grown(&tables).is_ok_and(|count| count > 0) {
                    grew = Instant::now();
                }
                std::thread::sleep(LOOK_EVERY);
            }
            is_running.store(false, Ordering::Release);
        };
        if std::thread::Builder::new().name("trickle".into()).spawn(run).is_err() {
            self.is_running.store(false, Ordering::Release);
        }
    }
}

/// The length that each of the newest tables had when it was last synced, by its number.
#[derive(Default)]
struct Seen(BTreeMap<u64, u64>);

impl Seen {
    /// A checkpoint and a compaction each write one table at a time, and number them as they begin.
    const NEWEST: usize = 4;

    /// Gives how many it synced.
    fn sync_grown(&mut self, tables: &Path) -> io::Result<usize> {
        let names = fs::read_dir(tables)?.flatten().map(|entry| entry.file_name());
        let mut numbers = Vec::<u64>::from_iter(names.filter_map(|it| it.to_str()?.parse().ok()));
        numbers.sort_unstable();
        let newest = &numbers[numbers.len().saturating_sub(Self::NEWEST)..];
        self.0.retain(|number, _| newest.contains(number));
        let mut count = 0;
        for &number in newest {
            let path = tables.join(number.to_string());
            let length = fs::metadata(&path)?.len();
            let synced = self.0.entry(number).or_insert(length);
            if length >= *synced + PIECE_BYTES {
                File::open(&path)?.sync_data()?;
                (*synced, count) = (length, count + 1);
            }
        }
        Ok(count)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_new_tables_that_have_grown_by_a_piece_are_synced() {
        let (folder, mut seen) = (tempfile::tempdir().unwrap(), Seen::default());
        let grow = |number: u64, bytes: u64| {
            File::create(folder.path().join(number.to_string())).unwrap().set_len(bytes).unwrap();
        };
        (7..=12).for_each(|number| grow(number, 1));
        assert_eq!(seen.sync_grown(folder.path()).unwrap(), 0);
        for (number, bytes, synced) in
            [(8, 9 * PIECE_BYTES, 0), (12, PIECE_BYTES, 0), (12, PIECE_BYTES + 1, 1), (12, 2, 0)]
        {
            grow(number, bytes);
            assert_eq!(seen.sync_grown(folder.path()).unwrap(), synced, "{number} {bytes}");
        }
    }
}
