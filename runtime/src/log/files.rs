//! The log's numbered files: those in use, and spares that are written in advance.
//!
//! A sync inside a file's written length changes no metadata, and so is several times as fast as
//! one that lengthens it. Files that checkpoints have passed come back as spares, once they
//! are archived.

use std::collections::VecDeque;
use std::io;
use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use downey_config::settings::LogSettings;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::format::{self, BATCH_HEADER_BYTES, Label};
use super::halves::{Halves, file_name};
use super::pin::Claim;
use super::{Packer, Position, or_absent};
use crate::Env;
use crate::env::DiskFile;

/// The first file is small, so that a new system starts at once. Later ones grow fourfold.
const FIRST_FILE_BYTES: u64 = 1 << 20;
const MAX_SPARES: usize = 8;
pub(super) const DRAFT: &str = "spare.new";

pub(crate) struct Files {
    env: Env,
    pub halves: Arc<Halves>,
    full_size: u64,
    /// How many ended files may wait to be archived; none if the log is not archived.
    most_unarchived: Option<usize>,
    is_clogged: AtomicBool,
    /// The files that end at or before this position are archived.
    archived: AtomicU64,
    pub archive_fault: Mutex<Option<String>>,
    pub file_ended: Notify,
    /// Unless it is zero, the file that holds this position is to end.
    switch_after: AtomicU64,
    state: Mutex<State>,
    chores: Notify,
    synced: AtomicU64,
    /// The last position that a feed has failed to read.
    unreadable: AtomicU64,
}

#[derive(Default)]
struct State {
    /// The number and first position of each file that holds records, oldest first.
    used: VecDeque<(u64, Position)>,
    spares: VecDeque<u64>,
    next_number: u64,
    /// The size of the spare that the writer will soon need.
    wanted_bytes: Option<u64>,
    needed_from: Position,
    claims: Vec<Weak<Claim>>,
}

/// A log file that is in use.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct OnlineFile {
    /// Its name in the log's folder.
    pub name: String,
    /// The position of its first record.
    pub first: Position,
    /// The position of its last; none for the file that is being written.
    pub last: Option<Position>,
    /// Whether it has ended, and has yet to be archived.
    pub needs_archive: bool,
}

/// A file that is open.
pub(super) struct LogFile {
    pub label: Label,
    pub file: Box<dyn DiskFile>,
    pub length: u64,
}

impl Files {
    pub fn new(env: Env, halves: Arc<Halves>, settings: &LogSettings) -> Self {
        let full_size = settings.file_size.as_u64();
        let most_unarchived = (settings.unarchived_size.as_u64() / full_size).max(1) as usize;
        let (state, chores, synced, unreadable) = Default::default();
        let (is_clogged, archived, archive_fault, file_ended, switch_after) = Default::default();
        Self {
            env,
            halves,
            full_size,
            most_unarchived: settings.archive.then_some(most_unarchived),
            is_clogged,
            archived,
            archive_fault,
            file_ended,
            switch_after,
            state,
            chores,
            synced,
            unreadable,
        }
    }

    pub(super) fn path(&self, number: u64) -> PathBuf {
        self.halves.folders[0].join(file_name(number))
    }

    /// The numbers of the files on disk, in order.
    pub(super) fn list(&self) -> io::Result<Vec<u64>> {
        self.halves.list()
    }

    pub(super) fn open(&self, number: u64) -> io::Result<LogFile> {
        let file = self.halves.open(&file_name(number))?;
        Ok(LogFile { label: self.halves.label(number), length: file.length()?, file })
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        self.halves.each(|folder| or_absent(self.env.disk().remove(&folder.join(name))))
    }

    fn sync_folders(&self) -> io::Result<()> {
        self.halves.each(|folder| self.env.disk().sync_folder(folder))
    }

    /// Takes what recovery found, and sees that there is a file to write to.
    pub(super) fn restore(&self, used: Vec<(u64, Position)>, spares: Vec<u64>) -> io::Result<()> {
        let highest = spares.last().or(used.last().map(|(number, _)| number)).copied();
        let next_number = highest.map_or(1, |number| number + 1);
        *self.state.lock() =
            State { used: used.into(), spares: spares.into(), next_number, ..State::default() };
        match highest {
            // The last run may have died between naming a spare and syncing the name.
            Some(_) => self.sync_folders(),
            None => self.write_spare(FIRST_FILE_BYTES.min(self.full_size)),
        }
    }

    /// Replaces all files by one whose only batch stands for the log up to `end`. It holds
    /// `record`, which is the one at `end` or else empty.
    pub fn begin_anew(&self, end: Position, record: &[u8]) -> io::Result<()> {
        for number in self.list()? {
            self.remove(&file_name(number))?;
        }
        self.restore(Vec::new(), Vec::new())?;
        let first = self.take_spare()?.expect("an empty log gets a spare");
        let mut batch = [&[0; BATCH_HEADER_BYTES][..], record].concat();
        format::seal(&mut batch, first.label, &self.halves.keys, end, end);
        first.file.write_at(0, &batch)?;
        first.file.sync()
    }

    pub(super) fn note_synced(&self, position: Position) {
        self.synced.store(position, Ordering::Release);
    }

    /// The last position that the files hold.
    pub(super) fn synced(&self) -> Position {
        self.synced.load(Ordering::Acquire)
    }

    /// The first position from which the files may hold every record.
    pub fn oldest(&self) -> Position {
        let oldest = self.state.lock().used.front().map_or(1, |(_, first)| *first);
        oldest.max(self.unreadable.load(Ordering::Acquire) + 1)
    }

    pub(super) fn note_unreadable(&self, position: Position) {
        self.unreadable.fetch_max(position, Ordering::AcqRel);
    }

    /// Opens the file that would hold `position`.
    pub(super) fn open_holding(&self, position: Position) -> io::Result<Option<LogFile>> {
        // Under the lock, since to open a file that has just been removed would make it again.
        let state = self.state.lock();
        let holding = state.used.iter().rfind(|(_, first)| *first <= position);
        holding.map(|(number, _)| self.open(*number)).transpose()
    }

    pub(super) fn add_claim(&self, claim: Weak<Claim>) {
        let claims = &mut self.state.lock().claims;
        claims.retain(|claim| claim.strong_count() > 0);
        claims.push(claim);
    }

    pub(super) fn take_spare(&self) -> io::Result<Option<LogFile>> {
        let number = self.state.lock().spares.pop_front();
        number.map(|number| self.open(number)).transpose()
    }

    /// Notes that the first batch of a file is synced.
    pub(super) fn began(&self, number: u64, first: Position) {
        let mut state = self.state.lock();
        state.used.push_back((number, first));
        let _ = self.switch_after.fetch_update(Ordering::AcqRel, Ordering::Acquire, |after| {
            (after < first).then_some(0)
        });
        self.reconsider_clog(&state);
        self.file_ended.notify_one();
    }

    /// Says whether the file that holds `position` has ended, and if not, asks that it does.
    pub fn switch_after(&self, position: Position) -> bool {
        let mut state = self.state.lock();
        if state.used.back().is_some_and(|(_, first)| *first > position) {
            return true;
        }
        self.switch_after.fetch_max(position, Ordering::AcqRel);
        if state.spares.is_empty() && state.wanted_bytes.is_none() {
            // A small one, so that many switches cost little room.
            state.wanted_bytes = Some(FIRST_FILE_BYTES.min(self.full_size));
            self.chores.notify_one();
        }
        false
    }

    pub(super) fn is_switch_due(&self) -> bool {
        (1..=self.synced()).contains(&self.switch_after.load(Ordering::Acquire))
    }

    /// The files that hold records, oldest first.
    pub fn online(&self) -> Vec<OnlineFile> {
        let (used, archived) = (&self.state.lock().used, self.archived());
        let describe = |(index, &(number, first)): (usize, &(u64, Position))| {
            let last = used.get(index + 1).map(|(_, next)| next.saturating_sub(1));
            let needs_archive = last.is_some_and(|last| last > archived);
            OnlineFile { name: file_name(number), first, last, needs_archive }
        };
        used.iter().enumerate().map(describe).collect()
    }

    /// The position up to which no ended file waits to be archived.
    pub fn archived(&self) -> Position {
        self.most_unarchived.map_or(Position::MAX, |_| self.archived.load(Ordering::Acquire))
    }

    /// The number and last position of each ended file that is not archived.
    fn unarchived(&self, state: &State) -> Vec<(u64, Position)> {
        let ended = state.used.iter().zip(state.used.iter().skip(1));
        let ended = ended.map(|((number, _), (_, next))| (*number, next.saturating_sub(1)));
        ended.filter(|(_, last)| *last > self.archived()).collect()
    }

    pub fn oldest_unarchived(&self) -> Option<(u64, Position)> {
        self.unarchived(&self.state.lock()).first().copied()
    }

    pub fn unarchived_count(&self) -> usize {
        self.unarchived(&self.state.lock()).len()
    }

    /// Gives `packer` the records of an ended file, whose last is at `last`. It calls `stride` after
    /// each batch.
    pub async fn archive(
        &self,
        number: u64,
        last: Position,
        mut packer: Packer,
        stride: impl Fn(),
    ) -> io::Result<()> {
        let (mut batches, mut reached, mut is_whole) =
            (self.halves.stream_batches(number)?, 0, true);
        while reached < last
            && let Some(batch) = batches.next_batch()?.filter(|it| it.header.last <= last)
        {
            let records = batches.records(&batch)?;
            is_whole &= batch.damage_at.is_none() && records.is_some();
            reached = batch.header.last;
            if packer.add(batch.header.first, reached, records.unwrap_or_default())? {
                // A stop need not wait for the whole file.
                tokio::task::yield_now().await;
            }
            stride();
        }
        self.env.disk_latency().await;
        packer.finish()?;
        if reached < last || !is_whole {
            tracing::error!(
                "STO013 {} is damaged, so the archives lack some of its records, and no recovery \
                 can pass them. The data is unharmed. Make a new copy now with `downey db copy`.",
                self.path(number).display()
            );
        }
        Ok(())
    }

    pub fn note_archived(&self, last: Position) {
        self.archived.store(last, Ordering::Release);
        self.reconsider_clog(&self.state.lock());
        self.chores.notify_one();
    }

    fn reconsider_clog(&self, state: &State) {
        let is_clogged = self.most_unarchived.is_some_and(|it| self.unarchived(state).len() > it);
        if !self.is_clogged.swap(is_clogged, Ordering::AcqRel) && is_clogged {
            tracing::warn!(
                "DFS3258A log.unarchived_size is used up, so new work waits for an archive"
            );
        }
    }

    /// Whether so much waits to be archived that new work should wait too.
    pub fn is_clogged(&self) -> bool {
        self.is_clogged.load(Ordering::Acquire)
    }

    /// Asks for a spare to follow a file of `current_bytes`, unless there is one.
    pub(super) fn want_spare(&self, current_bytes: u64) {
        let mut state = self.state.lock();
        if state.spares.is_empty() && state.wanted_bytes.is_none() {
            state.wanted_bytes =
                Some((current_bytes * 4).max(FIRST_FILE_BYTES).min(self.full_size));
            self.chores.notify_one();
        }
    }

    /// Lets go of the files that end before `position`.
    pub fn trim_before(&self, position: Position) {
        self.state.lock().needed_from = position;
        self.chores.notify_one();
    }

    /// Writes spares and recycles files, so that the writer never has to.
    pub async fn run(&self) -> ! {
        loop {
            self.chores.notified().await;
            self.env.disk_latency().await;
            if let Err(error) = self.do_chores() {
                // Nothing is lost: without a spare, the writer lengthens the file that it has.
                let folder = self.halves.folders[0].display();
                tracing::warn!("cannot prepare a log file in {folder}: {error}");
                let _ = self.remove(DRAFT);
                tokio::time::sleep(std::time::Duration::from_secs(1)).await;
                self.chores.notify_one();
            }
        }
    }

    fn do_chores(&self) -> io::Result<()> {
        while let Some((number, keep)) = self.oldest_unneeded() {
            let name = file_name(number);
            if keep && (self.full_size..self.full_size * 2).contains(&self.open(number)?.length) {
                self.name_spare(&name)?;
            } else {
                self.remove(&name)?;
            }
        }
        let wanted = {
            let state = self.state.lock();
            state.wanted_bytes.filter(|_| state.spares.is_empty())
        };
        wanted.map(|bytes| self.write_spare(bytes)).transpose()?;
        self.state.lock().wanted_bytes = None;
        Ok(())
    }

    /// Takes a file that is no longer needed, and says whether there is room for it as a spare.
    fn oldest_unneeded(&self) -> Option<(u64, bool)> {
        let mut state = self.state.lock();
        let (_, next_begins) = *state.used.get(1)?;
        let kept_bytes = (state.used.len() as u64 - 1) * self.full_size;
        let pinned = state.claims.iter().filter_map(Weak::upgrade).any(|claim| {
            next_begins > claim.needed_from.load(Ordering::Acquire)
                && kept_bytes <= claim.most_bytes
        });
        let is_archived = next_begins.saturating_sub(1) <= self.archived();
        (next_begins <= state.needed_from && is_archived && !pinned).then_some(())?;
        Some((state.used.pop_front()?.0, state.spares.len() < MAX_SPARES))
    }

    fn write_spare(&self, bytes: u64) -> io::Result<()> {
        let file = self.halves.open(DRAFT)?;
        let zeros = vec![0; bytes.min(1 << 20) as usize];
        for offset in (0..bytes).step_by(zeros.len()) {
            file.write_at(offset, &zeros)?;
            // One large sync would hold up the writer's small ones.
            file.sync()?;
        }
        self.name_spare(DRAFT)
    }

    fn name_spare(&self, from: &str) -> io::Result<()> {
        // A failure uses up no number: recovery takes a gap or an unused file for a lost one.
        let number = self.state.lock().next_number;
        let (disk, name) = (self.env.disk(), file_name(number));
        self.halves.each(|folder| disk.rename(&folder.join(from), &folder.join(&name)))?;
        self.sync_folders()?;
        let mut state = self.state.lock();
        state.next_number += 1;
        state.spares.push_back(number);
        Ok(())
    }
}
