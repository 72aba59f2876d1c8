//! Reads a system's whole log: its archives, wherever they are, and then its online files.
//!
//! It takes no lock and changes nothing, so the system may be running. Each position is given at
//! most once, from any source that has it whole. What no source has is reported as a gap.

use std::collections::BTreeSet;
use std::io::{self, ErrorKind};
use std::ops::ControlFlow::{self, Break, Continue};
use std::sync::Arc;

use super::halves::{Halves, file_name};
use super::{Archive, FolderShelf, Packer, Position, Record, Shelf};

/// What a [`Trail`] comes upon.
#[derive(Debug, Clone, Copy)]
pub enum Entry<'a> {
    /// A commit.
    Record(Record<'a>),
    /// Positions that no source has: dropped by retention, lost, or passed over by a recovery.
    Gap {
        /// The first of them.
        first: Position,
        /// The last.
        last: Position,
    },
    /// A file that cannot be read in full, and why. Another source may make up for it.
    Damage(&'a str),
}

/// The log of one system.
#[derive(Clone)]
pub struct Trail {
    pub(crate) origin: u64,
    pub(crate) online: Option<Arc<Halves>>,
    pub(crate) shelves: Vec<Arc<dyn Shelf>>,
}

struct Walk<'v> {
    next: Position,
    epoch: u64,
    visit: &'v mut dyn FnMut(Entry<'_>) -> ControlFlow<()>,
}

impl Walk<'_> {
    fn take(&mut self, record: Record<'_>) -> ControlFlow<()> {
        if record.position != self.next {
            return Continue(());
        }
        (self.next, self.epoch) = (self.next + 1, record.epoch);
        (self.visit)(Entry::Record(record))
    }
}

impl Trail {
    /// The same, with one more place to find archives in.
    #[must_use]
    pub fn with_shelf(mut self, shelf: Arc<dyn Shelf>) -> Self {
        self.shelves.push(shelf);
        self
    }

    /// Whether any of the online log is there.
    pub fn has_online_log(&self) -> bool {
        let holds_batch = |halves: &Halves, number| {
            halves.batches(number).and_then(|mut it| it.at(0)).is_ok_and(|it| it.is_some())
        };
        self.online.iter().any(|halves| {
            halves.list().unwrap_or_default().into_iter().any(|it| holds_batch(halves, it))
        })
    }

    /// Its archives, each with its place.
    pub fn archives(&self) -> io::Result<Vec<(Archive, Arc<dyn Shelf>)>> {
        let mut all = Vec::new();
        for shelf in &self.shelves {
            let found = Archive::list(&**shelf)
                .map_err(|error| io::Error::new(error.kind(), format!("{shelf}: {error}")))?;
            let own = found.into_iter().filter(|archive| archive.origin == self.origin);
            all.extend(own.map(|archive| (archive, shelf.clone())));
        }
        Ok(all)
    }

    /// Gives `visit` all that there is from position `from` on, until that has had enough. It
    /// fails if a place cannot be listed, or a file needs a newer version or another key. It blocks.
    pub fn read(
        &self,
        from: Position,
        visit: &mut dyn FnMut(Entry<'_>) -> ControlFlow<()>,
    ) -> io::Result<()> {
        let mut walk = Walk { next: from.max(1), epoch: 0, visit };
        let (mut archives, mut tried) = (self.archives()?, BTreeSet::new());
        // Where a hole was last found. A running system may have archived that part meanwhile.
        let mut hole_at = 0;
        loop {
            let next = walk.next;
            let holding = archives.iter().find(|(archive, shelf)| {
                (archive.first..=archive.last).contains(&next)
                    && tried.insert(format!("{shelf}/{}", archive.name()))
            });
            if let Some((archive, shelf)) = holding {
                let flow = match archive.read(&**shelf, &mut |record| walk.take(record)) {
                    Ok(flow) => flow,
                    Err(error) => {
                        let why = format!("{shelf}/{}: {error}", archive.name());
                        if error.kind() == ErrorKind::Unsupported {
                            return Err(io::Error::new(error.kind(), why));
                        }
                        (walk.visit)(Entry::Damage(&why))
                    }
                };
                if flow.is_break() {
                    return Ok(());
                }
                continue;
            }
            let Continue(resumes) = self.read_online(&mut walk)? else { return Ok(()) };
            let next = walk.next;
            if resumes.is_none() && archives.iter().all(|(archive, _)| archive.last < next) {
                return Ok(());
            }
            if std::mem::replace(&mut hole_at, next) != next {
                archives = self.archives()?;
                continue;
            }
            let firsts = archives.iter().map(|(archive, _)| archive.first);
            let end = archives.iter().map(|(archive, _)| archive.last + 1).max();
            let resumes = firsts.filter(|&first| first > next).chain(resumes).min().or(end);
            walk.next = resumes.unwrap_or(0).max(next + 1);
            if (walk.visit)(Entry::Gap { first: next, last: walk.next - 1 }).is_break() {
                return Ok(());
            }
        }
    }

    /// Reads on through the online files. If they have a hole, gives the position after it.
    fn read_online(&self, walk: &mut Walk<'_>) -> io::Result<ControlFlow<(), Option<Position>>> {
        let Some(halves) = &self.online else { return Ok(Continue(None)) };
        let numbers = halves.list()?;
        let begins_in_time = |&number: &u64| {
            let first = halves.batches(number).and_then(|mut batches| batches.at(0));
            first.is_ok_and(|first| first.is_some_and(|it| it.header.first <= walk.next))
        };
        let start = numbers.iter().rposition(begins_in_time).unwrap_or(0);
        for &number in &numbers[start..] {
            let mut batches = match halves.batches(number) {
                Err(error) if error.kind() == ErrorKind::NotFound => continue,
                opened => opened?,
            };
            while let Some(batch) = batches.next_batch()? {
                let Some(records) = batches.records(&batch)? else { break };
                // An empty batch stands for all that came before it.
                let header = batch.header;
                let begins = if records.is_empty() { header.last + 1 } else { header.first };
                if begins > walk.next {
                    return Ok(Continue(Some(begins)));
                }
                for record in Record::all_in(records) {
                    // The unsafe end of a deposed active's log does not follow the next epoch.
                    let is_stale = record.epoch < walk.epoch && record.as_recovery().is_none();
                    if record.position == walk.next && is_stale {
                        return Ok(Continue(None));
                    }
                    if walk.take(record).is_break() {
                        return Ok(Break(()));
                    }
                }
            }
        }
        Ok(Continue(None))
    }

    /// Reads every file, also those that others make up for, and says what is wrong with each.
    pub fn damaged_files(&self) -> io::Result<Vec<String>> {
        let mut found = Vec::new();
        for (archive, shelf) in self.archives()? {
            match archive.read(&*shelf, &mut |_| Continue(())) {
                Err(error) if error.kind() != ErrorKind::NotFound => {
                    found.push(format!("{shelf}/{}: {error}", archive.name()));
                }
                _ => {}
            }
        }
        let Some(halves) = &self.online else { return Ok(found) };
        // The very last batch may be in one half only, after a crash or while it is being written.
        let mut lopsided = None;
        for number in halves.list()? {
            let mut batches = match halves.batches(number) {
                Err(error) if error.kind() == ErrorKind::NotFound => continue,
                opened => opened?,
            };
            let say = |half: usize, offset| {
                let file = halves.folders[half].join(file_name(number));
                format!("{}: it is damaged at byte {offset}", file.display())
            };
            let earlier = found.len();
            while let Some(batch) = batches.next_batch()? {
                let is_forged = batch.damage_at.is_none() && batches.records(&batch)?.is_none();
                let damage_at = batch.damage_at.or(is_forged.then_some(batch.offset));
                let damage = lopsided.take().or(damage_at.map(|offset| say(0, offset)));
                found.extend(damage.filter(|_| found.len() == earlier));
                if found.len() == earlier && !batches.halves_without(&batch).is_empty() {
                    batches.forget();
                    lopsided = batches.halves_without(&batch).pop().map(|it| say(it, batch.offset));
                }
            }
        }
        Ok(found)
    }

    /// Archives all of the online log that no archive has, up to `through`, which must be safe.
    pub(crate) fn archive_rest(&self, shelf: FolderShelf, through: Position) -> io::Result<()> {
        let is_sound = |archive: &Archive| archive.read(&shelf, &mut |_| Continue(())).is_ok();
        let online = Self { shelves: Vec::new(), ..self.clone() };
        let mut archives = Archive::list(&shelf)?;
        archives.retain(|archive| archive.origin == self.origin);
        let (mut packer, mut outcome) =
            (Packer::new(shelf.clone(), self.origin, "rest"), Ok(false));
        let (mut archived, mut bytes) = (0, Vec::new());
        online.read(1, &mut |entry| {
            let Entry::Record(record) = entry else { return Continue(()) };
            let position = record.position;
            if position > through {
                return Break(());
            }
            if position > archived {
                let holding =
                    archives.extract_if(.., |it| (it.first..=it.last).contains(&position));
                archived = holding.filter(is_sound).map(|it| it.last).max().unwrap_or(archived);
            }
            if position > archived {
                bytes.clear();
                Record::write(&mut bytes, (position, record.epoch, record.time), record.changes());
                outcome = packer.add(position, position, &bytes);
            }
            if outcome.is_ok() { Continue(()) } else { Break(()) }
        })?;
        outcome.and_then(|_| packer.finish())
    }
}
