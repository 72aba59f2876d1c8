//! Archives: runs of safe records, compressed, and named for what they hold.
//!
//! Invariant: only safe records are archived, and a safe position is never written again. So two
//! archives of one origin agree wherever they overlap, whichever member of a pair made them.

use std::io;
use std::ops::ControlFlow;

use super::frames::{FrameReader, FrameWriter, damaged};
use super::shelf::{Draft, FolderDraft, FolderShelf, Shelf};
use super::{Position, Record};

const MAGIC: &[u8; 8] = b"DOWNEYAR";
const FRAME_BYTES: usize = 256 << 10;

/// One archive on a shelf.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Archive {
    /// The system whose log it holds.
    pub origin: u64,
    /// The position of its first record.
    pub first: Position,
    /// The position of its last.
    pub last: Position,
    /// Its length.
    pub bytes: u64,
}

impl Archive {
    /// Every archive on `shelf`, by origin and then by position.
    pub fn list(shelf: &dyn Shelf) -> io::Result<Vec<Self>> {
        let parse = |(name, bytes): (String, u64)| {
            let mut parts = name.strip_suffix(".arc")?.split('-');
            let origin = u64::from_str_radix(parts.next()?, 16).ok()?;
            let (first, last) = (parts.next()?.parse().ok()?, parts.next()?.parse().ok()?);
            let is_sane = (1..=last).contains(&first) && last < Position::MAX / 2;
            Some(Self { origin, first, last, bytes }).filter(|it| is_sane && it.name() == name)
        };
        let mut found: Vec<_> = shelf.list()?.into_iter().filter_map(parse).collect();
        found.sort();
        Ok(found)
    }

    /// Its file's name.
    pub fn name(&self) -> String {
        format!("{:016x}-{:015}-{:015}.arc", self.origin, self.first, self.last)
    }

    /// Gives `visit` each record, until that has had enough.
    pub fn read(
        &self,
        shelf: &dyn Shelf,
        visit: &mut dyn FnMut(Record<'_>) -> ControlFlow<()>,
    ) -> io::Result<ControlFlow<()>> {
        let misnamed = || damaged("it does not hold what its name says");
        let mut frames = FrameReader::new(shelf.read(&self.name())?, MAGIC, shelf.keys())?;
        if frames.next_frame()? != Some(&self.origin.to_le_bytes()) {
            return Err(misnamed());
        }
        let mut next = self.first;
        while let Some(frame) = frames.next_frame()? {
            Record::check_all(frame, next - 1).ok_or_else(misnamed)?;
            for record in Record::all_in(frame) {
                next += 1;
                if visit(record).is_break() {
                    return Ok(ControlFlow::Break(()));
                }
            }
        }
        if next == self.last + 1 { Ok(ControlFlow::Continue(())) } else { Err(misnamed()) }
    }

    /// Removes the oldest archives of `origin` until `most_bytes` hold the rest, but none that
    /// has a record after `needed_after`.
    pub fn prune(
        shelf: &dyn Shelf,
        origin: u64,
        needed_after: Option<Position>,
        most_bytes: u64,
    ) -> io::Result<()> {
        let mut archives = Self::list(shelf)?;
        archives.retain(|archive| archive.origin == origin);
        let mut bytes: u64 = archives.iter().map(|archive| archive.bytes).sum();
        for archive in archives {
            if bytes <= most_bytes || needed_after.is_some_and(|needed| archive.last > needed) {
                break;
            }
            shelf.remove(&archive.name())?;
            bytes -= archive.bytes;
        }
        Ok(())
    }
}

/// Makes archives of the records that it is given: one for each run that leaves none out.
pub(crate) struct Packer {
    shelf: FolderShelf,
    origin: u64,
    draft_name: &'static str,
    run: Option<(FrameWriter<FolderDraft>, Archive)>,
    frame: Vec<u8>,
}

impl Packer {
    /// Packers that may work at the same time need different draft names.
    pub fn new(shelf: FolderShelf, origin: u64, draft_name: &'static str) -> Self {
        Self { shelf, origin, draft_name, run: None, frame: Vec::new() }
    }

    /// Adds whole records. Says whether that filled a frame.
    pub fn add(&mut self, first: Position, last: Position, records: &[u8]) -> io::Result<bool> {
        if records.is_empty() {
            return Ok(false);
        }
        if self.run.as_ref().is_some_and(|(_, archive)| archive.last + 1 != first) {
            self.finish()?;
        }
        let (frames, archive) = match &mut self.run {
            Some(run) => run,
            run => {
                let draft = self.shelf.draft(self.draft_name)?;
                let mut frames = FrameWriter::new(draft, MAGIC, self.shelf.keys())?;
                frames.write(&self.origin.to_le_bytes())?;
                run.insert((frames, Archive { origin: self.origin, first, last, bytes: 0 }))
            }
        };
        archive.last = last;
        self.frame.extend_from_slice(records);
        let is_full = self.frame.len() >= FRAME_BYTES;
        if is_full {
            frames.write(&self.frame)?;
            self.frame.clear();
        }
        Ok(is_full)
    }

    /// Makes what it has been given durable.
    pub fn finish(&mut self) -> io::Result<()> {
        let Some((mut frames, archive)) = self.run.take() else { return Ok(()) };
        frames.write(&self.frame)?;
        self.frame.clear();
        let (mut draft, _) = frames.finish()?;
        draft.name = archive.name();
        Box::new(draft).finish()
    }
}
