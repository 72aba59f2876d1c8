//! fjall as the engine.
//!
//! Every write is an ingestion: sorted changes go straight into new table files, which one atomic
//! switch of fjall's version makes current. Its journal and memtable stay empty.

use std::io;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, Instant};

use fjall::config::{CompressionPolicy, HashRatioPolicy};
use fjall::{CompressionType, Database, Keyspace, KeyspaceCreateOptions, Readable};

use super::leisure::Leisure;
use super::shrinker::Shrinker;
use super::trickle::{PIECE_BYTES, Trickle};
use super::{Change, Engine, Entries, Reader};
use crate::env::Disk;
use crate::{Key, Order, Value};

/// Each unmerged run slows every read, so past this many a write waits for compaction.
const MAX_UNMERGED_RUNS: usize = 16;
const LONGEST_STALL: Duration = Duration::from_secs(10);

pub(crate) struct Fjall {
    keyspace: Keyspace,
    database: Database,
    trickle: Trickle,
    leisure: Leisure,
    shrinker: Shrinker,
}

impl Drop for Fjall {
    fn drop(&mut self) {
        self.leisure.end();
    }
}

struct Frozen {
    snapshot: fjall::Snapshot,
    keyspace: Keyspace,
}

impl Fjall {
    pub(crate) fn open(disk: &dyn Disk, folder: &Path, cache_bytes: u64) -> io::Result<Self> {
        if !folder.exists() {
            // fjall makes its files in several steps, and cannot open a half-made folder.
            let draft = folder.with_extension("new");
            if draft.exists() {
                disk.remove(&draft)?;
            }
            // fjall would let anyone in.
            disk.create_folder(&draft)?;
            drop(Self::open_in(&draft, cache_bytes).map_err(to_io)?);
            disk.rename(&draft, folder)?;
            disk.sync_folder(&std::path::absolute(folder)?.with_file_name("."))?;
        }
        // Its thread for compactions gets the priority of the one that opens it.
        let open = || {
            crate::env::lower_priority();
            Self::open_in(folder, cache_bytes).map_err(to_io)
        };
        std::thread::scope(|scope| {
            let opener = std::thread::Builder::new().spawn_scoped(scope, open)?;
            opener.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
        })
    }

    fn open_in(folder: &Path, cache_bytes: u64) -> fjall::Result<Self> {
        let leisure = Leisure::default();
        let filter = Arc::new(leisure.clone());
        let database = Database::builder(folder)
            .cache_size(cache_bytes)
            .worker_threads(1)
            .with_compaction_filter_factories(Arc::new(move |_| Some(filter.clone())))
            .open()?;
        let keyspace = database.keyspace("state", || {
            KeyspaceCreateOptions::default()
                .data_block_hash_ratio_policy(HashRatioPolicy::all(1.33))
                .data_block_compression_policy(CompressionPolicy::all(CompressionType::None))
        })?;
        let tables = keyspace.path().join("tables");
        let (trickle, shrinker) = (Trickle::new(tables.clone()), Shrinker::new(folder, tables));
        Ok(Self { keyspace, database, trickle, leisure, shrinker })
    }
}

impl Reader for Fjall {
    fn get(&self, key: &Key) -> io::Result<Option<Value>> {
        value_of(self.keyspace.get(&key[..]))
    }

    fn range(&self, from: &Key, to: &Key, order: Order) -> Entries<'_> {
        entries_of(self.keyspace.range(&from[..]..&to[..]), order)
    }
}

impl Engine for Fjall {
    fn write(&self, changes: &mut dyn Iterator<Item = Change<'_>>) -> io::Result<()> {
        self.leisure.note_write(self.keyspace.l0_table_count());
        self.shrinker.start();
        let stalled = Instant::now();
        while self.keyspace.l0_table_count() > MAX_UNMERGED_RUNS
            && stalled.elapsed() < LONGEST_STALL
        {
            std::thread::sleep(Duration::from_millis(10));
        }
        let mut ingestion = self.keyspace.start_ingestion().map_err(to_io)?;
        let mut piece_bytes = 0;
        for (key, value) in changes {
            piece_bytes += (key.len() + value.map_or(0, |value| value.len())) as u64;
            if piece_bytes > PIECE_BYTES {
                piece_bytes = 0;
                self.trickle.start();
            }
            match value {
                Some(value) => ingestion.write(&key[..], &value[..]),
                None => ingestion.write_tombstone(&key[..]),
            }
            .map_err(to_io)?;
        }
        ingestion.finish().map_err(to_io)
    }

    fn snapshot(&self) -> Arc<dyn Reader> {
        Arc::new(Frozen { snapshot: self.database.snapshot(), keyspace: self.keyspace.clone() })
    }
}

impl Reader for Frozen {
    fn get(&self, key: &Key) -> io::Result<Option<Value>> {
        value_of(self.snapshot.get(&self.keyspace, &key[..]))
    }

    fn range(&self, from: &Key, to: &Key, order: Order) -> Entries<'_> {
        entries_of(self.snapshot.range(&self.keyspace, &from[..]..&to[..]), order)
    }
}

/// Copies the value, because fjall's slice would keep its whole block in memory.
fn value_of(found: fjall::Result<Option<fjall::Slice>>) -> io::Result<Option<Value>> {
    Ok(found.map_err(to_io)?.map(|value| Value::from(&value[..])))
}

fn entries_of(guards: fjall::Iter, order: Order) -> Entries<'static> {
    let entries = guards.map(|guard| {
        let (key, value) = guard.into_inner().map_err(to_io)?;
        Ok((Key::from(&key[..]), Value::from(&value[..])))
    });
    match order {
        Order::Ascending => Box::new(entries),
        Order::Descending => Box::new(entries.rev()),
    }
}

fn to_io(error: fjall::Error) -> io::Error {
    match error {
        fjall::Error::Io(error) | fjall::Error::Storage(fjall::LsmError::Io(error)) => error,
        other => io::Error::new(io::ErrorKind::InvalidData, other),
    }
}
