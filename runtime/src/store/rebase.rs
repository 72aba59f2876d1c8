//! Cuts a follower back, or replaces its data with a copy, so that a crash does all or nothing.
//!
//! Both end alike: the engine holds a checkpoint at some position, and the log begins anew there.
//! One small file, replaced atomically, names the engine in use and that position. Until the file
//! is written nothing has changed; from then on, every recovery first finishes the job.
//!
//! | Found at recovery                  | Done                                          |
//! |------------------------------------|-----------------------------------------------|
//! | a checkpoint before the position   | redo up to the position, checkpoint, go on    |
//! | a checkpoint at the position       | remove the log's files, begin a new log       |
//! | an engine that the file does not name | remove it: a half copy, or the replaced data |

use std::io;
use std::path::Path;
use std::sync::Arc;

use downey_config::Settings;

use super::overlay::{Overlay, weight};
use super::pairing::{read_note, write_note};
use super::rebuild::first_record_key;
use super::{DataFolder, OpenError, checkpoint};
use crate::engine::Engine;
use crate::log::{self, Record};
use crate::{Env, Key, Position, Value};

const FILE: &str = "generation";
/// How much of a copy gathers in memory before the engine takes it.
const COPY_BUFFER_BYTES: u64 = 32 << 20;

/// Which engine is in use, and where the log must begin anew.
#[derive(Debug, Clone, Copy, Default)]
pub(super) struct Generation {
    pub number: u64,
    /// Zero if the log is in order.
    pub new_log_at: Position,
}

impl Generation {
    pub fn read(env: &Env, folder: &Path) -> Result<Self, OpenError> {
        let [number, new_log_at] = read_note(env, folder, FILE)?.unwrap_or_default();
        Ok(Self { number, new_log_at })
    }

    /// A new one. A number is never used twice, since a dropped engine may not have closed yet.
    pub fn drawn(env: &Env) -> Self {
        Self { number: env.random() % 1_000_000_000 + 1, new_log_at: 0 }
    }

    pub fn write(self, env: &Env, folder: &Path) -> io::Result<()> {
        write_note(env, &folder.join(FILE), &[self.number, self.new_log_at])
    }

    /// Whether the log has yet to begin anew.
    pub fn is_unfinished(self) -> bool {
        self.new_log_at > 0
    }

    /// The name of its engine's folder.
    pub fn engine_name(self) -> String {
        if self.number == 0 { "store".into() } else { format!("store-{}", self.number) }
    }
}

impl DataFolder {
    /// Has the next recovery drop every record after `position`, which must be safe and not before
    /// the checkpoint. The running core must take no more checkpoints past it. It blocks.
    pub fn cut_back_to(&self, position: Position) -> io::Result<()> {
        // The log is about to begin anew, which would leave a hole in the archives.
        let archive = || {
            let origin = self.site.origin()?.unwrap_or(self.identity);
            let trail = self.site.trail(origin)?;
            Ok::<_, OpenError>(trail.archive_rest(self.site.archive_shelf(), position)?)
        };
        if self.archives
            && let Err(error) = archive()
        {
            tracing::warn!("the log up to position {position} was not archived: {error}");
        }
        let generation = self.contents.lock().generation;
        self.set_generation(Generation { new_log_at: position, ..generation })
    }

    /// Begins to receive a snapshot, beside the data that the folder has. It blocks.
    pub fn begin_copy(&self) -> io::Result<IncomingCopy> {
        self.remove_other_engines()?;
        let generation = Generation::drawn(&self.env);
        let engine = self.site.open_engine(&generation.engine_name(), self.cache_bytes)?;
        let (folder, entries) = (self.clone(), Vec::new());
        Ok(IncomingCopy {
            folder,
            generation,
            engine,
            entries,
            weight: 0,
            last: Key::from(&[][..]),
        })
    }

    /// Finishes a cut or a copy that has been decided.
    pub(super) fn finish_rebase(&self, settings: &Settings) -> Result<(), OpenError> {
        let generation = self.contents.lock().generation;
        let engine = self.engine();
        let position = generation.new_log_at;
        if position == 0 {
            return Ok(());
        }
        let checkpoint = checkpoint::position_in(&*engine)?;
        if checkpoint < position {
            let mut kept = Overlay { through: position, ..Overlay::default() };
            let recovered = log::recover(&self.log_files(settings)?, checkpoint, |record| {
                for (key, value) in record.changes().filter(|_| record.position <= position) {
                    kept.apply(key.into(), value.map(Value::from));
                }
            })?;
            if recovered.end < position {
                return Err(OpenError::LogMissing { checkpoint: position });
            }
            checkpoint::write(&*engine, &kept)?;
        }
        let end = position.max(checkpoint);
        let record = engine.get(&first_record_key())?;
        let record = record.filter(|it| Record::all_in(it).any(|record| record.position == end));
        self.log_files(settings)?.begin_anew(end, record.as_deref().unwrap_or_default())?;
        self.set_generation(Generation { new_log_at: 0, ..generation })?;
        Ok(self.remove_other_engines()?)
    }

    fn set_generation(&self, generation: Generation) -> io::Result<()> {
        generation.write(&self.env, &self.path)?;
        self.contents.lock().generation = generation;
        Ok(())
    }

    pub(super) fn remove_other_engines(&self) -> io::Result<()> {
        let in_use = self.contents.lock().generation.engine_name();
        for name in self.env.disk().list(&self.path)? {
            let number = name.strip_prefix("store-").map(|rest| rest.trim_end_matches(".new"));
            let is_engine = name == "store" || number.is_some_and(|n| n.parse::<u64>().is_ok());
            if is_engine
                && name != in_use
                && let Err(error) = self.env.disk().remove(&self.path.join(&name))
            {
                tracing::warn!("cannot remove {name}, which is no longer used: {error}");
            }
        }
        Ok(())
    }
}

/// A snapshot on its way into a data folder. Dropping it leaves the folder's data as it was.
pub struct IncomingCopy {
    folder: DataFolder,
    generation: Generation,
    engine: Arc<dyn Engine>,
    entries: Vec<(Key, Value)>,
    weight: u64,
    last: Key,
}

impl IncomingCopy {
    /// Takes the next piece that [`Snapshot::next_piece`](super::Snapshot::next_piece) gave. It
    /// blocks.
    pub fn add(&mut self, mut piece: &[u8]) -> io::Result<()> {
        let malformed = || io::Error::new(io::ErrorKind::InvalidData, "the copy is malformed");
        while !piece.is_empty() {
            let ((key, value), length): ((&[u8], &[u8]), _) =
                bincode::borrow_decode_from_slice(piece, bincode::config::standard())
                    .map_err(|_| malformed())?;
            if key <= &self.last[..] || key.len() > Key::MAX_BYTES {
                return Err(malformed());
            }
            let value = Value::from(value);
            (piece, self.last) = (&piece[length..], key.into());
            self.weight += weight(key, Some(&value));
            self.entries.push((self.last.clone(), value));
        }
        if self.weight >= COPY_BUFFER_BYTES { self.flush() } else { Ok(()) }
    }

    /// Makes the copy, a snapshot at `position`, the data of the next recovery. It blocks.
    pub fn install(self, position: Position) -> io::Result<()> {
        self.replace_store(position, position)
    }

    /// As [`IncomingCopy::install`]. With a `new_log_at` of zero, the log stays as it is.
    pub(super) fn replace_store(
        mut self,
        position: Position,
        new_log_at: Position,
    ) -> io::Result<()> {
        self.flush()?;
        checkpoint::write(&*self.engine, &Overlay { through: position, ..Overlay::default() })?;
        self.folder.set_generation(Generation { new_log_at, ..self.generation })?;
        let replaced = std::mem::replace(&mut self.folder.contents.lock().engine, self.engine);
        drop(replaced);
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        if !self.entries.is_empty() {
            self.engine.write(&mut self.entries.iter().map(|(key, value)| (key, Some(value))))?;
        }
        self.entries.clear();
        self.weight = 0;
        Ok(())
    }
}
