//! Dual logging: the log's files in one folder, or alike in two.
//!
//! A batch goes to the same offset of the same file in both, and is synced in both. If one folder
//! fails, the other carries on alone. Before each recovery, every batch that is whole in only one
//! is written to the other, so recovery sees a batch if either disk kept it.

use std::collections::BTreeSet;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::files::LogFile;
use super::format::{BATCH_HEADER_BYTES, BLOCK_BYTES, BatchHeader, Label, seal};
use super::recovery::Cursor;
use super::shelf::or_absent;
use crate::Env;
use crate::env::DiskFile;
use crate::keys::Keys;

const NONE_FAILED: usize = usize::MAX;

pub(super) fn file_name(number: u64) -> String {
    format!("{number:010}.log")
}

/// The folders of one log.
pub(crate) struct Halves {
    env: Env,
    pub folders: Vec<PathBuf>,
    pub keys: Keys,
    identity: u64,
    failed: AtomicUsize,
}

impl Halves {
    pub fn new(env: &Env, folders: Vec<PathBuf>, identity: u64, keys: &Keys) -> Arc<Self> {
        let (env, keys) = (env.clone(), keys.clone());
        Arc::new(Self { env, folders, keys, identity, failed: NONE_FAILED.into() })
    }

    /// The folder that has failed, and is no longer written.
    pub fn failed(&self) -> Option<&Path> {
        self.folders.get(self.failed.load(Ordering::Acquire)).map(PathBuf::as_path)
    }

    /// Does `act` for each half that works. The first half to fail is given up; the last is not.
    fn each_half(&self, mut act: impl FnMut(usize) -> io::Result<()>) -> io::Result<()> {
        for (half, folder) in self.folders.iter().enumerate() {
            if self.failed.load(Ordering::Acquire) == half {
                continue;
            }
            let Err(error) = act(half) else { continue };
            if self.folders.len() == 1 {
                return Err(error);
            }
            let (set, get) = (Ordering::AcqRel, Ordering::Acquire);
            match self.failed.compare_exchange(NONE_FAILED, half, set, get) {
                Ok(_) => tracing::error!(
                    "STO011 the log in {} has failed: {error}. Logging goes on in the other folder \
                     alone. Repair the disk; the next start brings the folder up to date.",
                    folder.display()
                ),
                Err(failed) if failed == half => {}
                Err(_) => return Err(error),
            }
        }
        Ok(())
    }

    pub(super) fn each(&self, mut act: impl FnMut(&Path) -> io::Result<()>) -> io::Result<()> {
        self.each_half(|half| act(&self.folders[half]))
    }

    /// The numbers of the files, in order.
    pub(super) fn list(&self) -> io::Result<Vec<u64>> {
        let mut numbers = BTreeSet::new();
        self.each(|folder| {
            let names = or_absent(self.env.disk().list(folder))?;
            let found = names.iter().filter_map(|it| it.strip_suffix(".log")?.parse::<u64>().ok());
            numbers.extend(found);
            Ok(())
        })?;
        Ok(numbers.into_iter().collect())
    }

    pub(super) fn label(&self, number: u64) -> Label {
        Label { identity: self.identity, file_number: number }
    }

    /// Opens the file `name` of every half as one.
    pub(super) fn open(self: &Arc<Self>, name: &str) -> io::Result<Box<dyn DiskFile>> {
        let open = |half: usize| self.env.disk().open_uncached(&self.folders[half].join(name));
        if self.folders.len() == 1 {
            return open(0);
        }
        let mut files = [None, None];
        self.each_half(|half| open(half).map(|file| files[half] = Some(file)))?;
        Ok(Box::new(Mirror { halves: self.clone(), files }))
    }

    /// Reads a file's batches, each from whichever half has it whole. It makes no file.
    pub(super) fn batches(&self, number: u64) -> io::Result<Batches> {
        self.batches_through(number, |file| self.env.disk().open_to_read(file))
    }

    /// The same for a file that nobody is likely to read again.
    pub(super) fn stream_batches(&self, number: u64) -> io::Result<Batches> {
        self.batches_through(number, |file| self.env.disk().open_to_stream(file))
    }

    fn batches_through(
        &self,
        number: u64,
        open_file: impl Fn(&std::path::Path) -> io::Result<Box<dyn DiskFile>>,
    ) -> io::Result<Batches> {
        let open = |folder: &PathBuf| {
            let file = open_file(&folder.join(file_name(number)))?;
            let file = LogFile { label: self.label(number), length: file.length()?, file };
            Ok(Cursor::new(file, &self.keys))
        };
        let mut opened: Vec<io::Result<Cursor>> = self.folders.iter().map(open).collect();
        if opened.iter().all(Result::is_err) {
            return opened.swap_remove(0).map(|_| Batches::default());
        }
        let cursors: Vec<_> = opened.into_iter().map(Result::ok).collect();
        let length = cursors.iter().flatten().map(Cursor::length).max().unwrap_or(0);
        Ok(Batches { cursors, length, offset: 0 })
    }

    /// Gives each half the files and batches that only the other has. Returns how many batches.
    pub fn mend(&self) -> io::Result<u64> {
        let (disk, mut mended) = (self.env.disk(), 0);
        for number in self.list()? {
            let mut batches = self.batches(number)?;
            let files =
                self.folders.iter().map(|it| disk.open_private(&it.join(file_name(number))));
            let files = files.collect::<io::Result<Vec<_>>>()?;
            while let Some(batch) = batches.next_batch()? {
                for half in batches.halves_without(&batch) {
                    files[half].write_at(batch.offset, batches.bytes(&batch)?)?;
                    mended += 1;
                }
            }
            for file in files {
                if file.length()? < batches.length {
                    file.write_at(batches.length - 1, &[0])?;
                }
                file.sync()?;
            }
        }
        self.folders.iter().try_for_each(|folder| disk.sync_folder(folder))?;
        Ok(mended)
    }

    /// Writes each file of a single log anew, with the current key. Each is replaced atomically,
    /// and has the same records as before. What an earlier use had left in it is gone.
    pub fn reseal(&self) -> io::Result<()> {
        let (disk, [folder]) = (self.env.disk(), &self.folders[..]) else {
            return Err(io::Error::other("the halves of a dual log would come to differ"));
        };
        let (draft, zeros) = (folder.join(super::files::DRAFT), vec![0; 1 << 20]);
        for number in self.list()? {
            or_absent(disk.remove(&draft))?;
            let (file, mut batches, mut offset) =
                (disk.open_private(&draft)?, self.batches(number)?, 0);
            while let Some(batch) = batches.next_batch()? {
                let Some(records) = batches.records(&batch)? else { continue };
                let mut bytes = [&[0; BATCH_HEADER_BYTES][..], records].concat();
                seal(
                    &mut bytes,
                    self.label(number),
                    &self.keys,
                    batch.header.first,
                    batch.header.last,
                );
                file.write_at(offset, &bytes)?;
                offset += bytes.len() as u64;
            }
            for offset in (offset..batches.length).step_by(zeros.len()) {
                file.write_at(
                    offset,
                    &zeros[..zeros.len().min((batches.length - offset) as usize)],
                )?;
            }
            file.sync()?;
            disk.rename(&draft, &folder.join(file_name(number)))?;
        }
        disk.sync_folder(folder)
    }
}

struct Mirror {
    halves: Arc<Halves>,
    files: [Option<Box<dyn DiskFile>>; 2],
}

impl Mirror {
    fn each(&self, mut act: impl FnMut(&dyn DiskFile) -> io::Result<()>) -> io::Result<()> {
        self.halves.each_half(|half| self.files[half].as_deref().map_or(Ok(()), &mut act))
    }
}

impl DiskFile for Mirror {
    fn length(&self) -> io::Result<u64> {
        let mut longest = 0;
        self.each(|file| file.length().map(|length| longest = longest.max(length)))?;
        Ok(longest)
    }

    fn read_at(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        let mut is_read = false;
        self.each(|file| match is_read {
            true => Ok(()),
            false => file.read_at(offset, bytes).map(|()| is_read = true),
        })
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.each(|file| file.write_at(offset, bytes))
    }

    fn sync(&self) -> io::Result<()> {
        self.each(|file| file.sync())
    }
}

/// The whole batches of one file, in order.
#[derive(Default)]
pub(super) struct Batches {
    cursors: Vec<Option<Cursor>>,
    length: u64,
    offset: u64,
}

/// Where a whole batch is.
pub(super) struct Batch {
    pub header: BatchHeader,
    pub offset: u64,
    half: usize,
    /// Where damage begins that lies between the last batch and this one.
    pub damage_at: Option<u64>,
}

fn whole_at(cursor: &mut Cursor, offset: u64) -> io::Result<Option<BatchHeader>> {
    let Some(header) = cursor.header(offset)? else { return Ok(None) };
    Ok(cursor.is_whole(offset, header)?.then_some(header))
}

impl Batches {
    /// The batch at `offset`. It fails only if no half can be read there.
    pub fn at(&mut self, offset: u64) -> io::Result<Option<Batch>> {
        let mut outcome = None;
        for (half, cursor) in self.cursors.iter_mut().enumerate() {
            match cursor.as_mut().map(|cursor| whole_at(cursor, offset)) {
                Some(Ok(Some(header))) => {
                    return Ok(Some(Batch { header, offset, half, damage_at: None }));
                }
                Some(Ok(None)) => outcome = Some(Ok(None)),
                Some(Err(error)) => outcome = outcome.or(Some(Err(error))),
                None => {}
            }
        }
        outcome.unwrap_or(Ok(None))
    }

    pub fn next_batch(&mut self) -> io::Result<Option<Batch>> {
        let expected = self.offset;
        for offset in (expected..self.length).step_by(BLOCK_BYTES) {
            let Some(mut batch) = self.at(offset)? else { continue };
            if offset > expected {
                // A running system may have written both since the first was looked for.
                self.forget();
                batch = self.at(expected)?.unwrap_or(Batch { damage_at: Some(expected), ..batch });
            }
            self.offset = batch.offset + batch.header.padded_bytes() as u64;
            return Ok(Some(batch));
        }
        self.offset = self.length.max(expected);
        Ok(None)
    }

    /// Drops what it has read ahead.
    pub fn forget(&mut self) {
        self.cursors.iter_mut().flatten().for_each(Cursor::forget);
    }

    fn bytes(&mut self, batch: &Batch) -> io::Result<&[u8]> {
        let cursor = self.cursors[batch.half].as_mut().expect("the batch came from it");
        cursor.bytes(batch.offset, batch.header.padded_bytes())
    }

    /// The records of the batch that was found last; none if a running system has just reused its
    /// file, or they were forged.
    pub fn records(&mut self, batch: &Batch) -> io::Result<Option<&[u8]>> {
        let cursor = self.cursors[batch.half].as_mut().expect("the batch came from it");
        if batch.damage_at.is_some() && !cursor.is_whole(batch.offset, batch.header)? {
            return Ok(None);
        }
        cursor.records(batch.offset, batch.header)
    }

    pub fn halves_without(&mut self, batch: &Batch) -> Vec<usize> {
        let lacks = |(half, cursor): (usize, &mut Option<Cursor>)| {
            let has = half == batch.half
                || cursor.as_mut().is_some_and(|cursor| {
                    whole_at(cursor, batch.offset).is_ok_and(|found| found == Some(batch.header))
                });
            (!has).then_some(half)
        };
        self.cursors.iter_mut().enumerate().filter_map(lacks).collect()
    }
}
