//! The log's numbered files: those in use, and spares that are written in advance.
//!
//! A sync inside a file's written length changes no metadata, and so is several times as fast as
//! one that lengthens it. Files that checkpoints have passed come back as spares.

use std::collections::VecDeque;
use std::io;
use std::path::PathBuf;
use std::sync::Weak;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::Position;
use super::format::{self, BATCH_HEADER_BYTES, Label};
use super::pin::Claim;
use crate::Env;
use crate::env::DiskFile;

/// The first file is small, so that a new system starts at once. Later ones grow fourfold.
const FIRST_FILE_BYTES: u64 = 1 << 20;
const MAX_SPARES: usize = 8;

pub(crate) struct Files {
    env: Env,
    folder: PathBuf,
    identity: u64,
    full_size: u64,
    state: Mutex<State>,
    chores: Notify,
    synced: AtomicU64,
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

/// A file that is open.
pub(super) struct LogFile {
    pub label: Label,
    pub file: Box<dyn DiskFile>,
    pub length: u64,
}

impl Files {
    pub fn new(env: Env, folder: PathBuf, identity: u64, full_size: u64) -> Self {
        let (state, chores, synced) = Default::default();
        Self { env, folder, identity, full_size, state, chores, synced }
    }

    pub(super) fn path(&self, number: u64) -> PathBuf {
        self.folder.join(format!("{number:010}.log"))
    }

    /// The numbers of the files on disk, in order.
    pub(super) fn list(&self) -> io::Result<Vec<u64>> {
        let names = self.env.disk().list(&self.folder)?;
        Ok(names.iter().filter_map(|name| name.strip_suffix(".log")?.parse().ok()).collect())
    }

    pub(super) fn open(&self, number: u64) -> io::Result<LogFile> {
        let file = self.env.disk().open_uncached(&self.path(number))?;
        let label = Label { identity: self.identity, file_number: number };
        Ok(LogFile { label, length: file.length()?, file })
    }

    /// Takes what recovery found, and sees that there is a file to write to.
    pub(super) fn restore(&self, used: Vec<(u64, Position)>, spares: Vec<u64>) -> io::Result<()> {
        let highest = spares.last().or(used.last().map(|(number, _)| number)).copied();
        let next_number = highest.map_or(1, |number| number + 1);
        *self.state.lock() =
            State { used: used.into(), spares: spares.into(), next_number, ..State::default() };
        match highest {
            // The last run may have died between naming a spare and syncing the name.
            Some(_) => self.env.disk().sync_folder(&self.folder),
            None => self.write_spare(FIRST_FILE_BYTES.min(self.full_size)),
        }
    }

    /// Replaces all files by one whose only batch is empty, and stands for the log up to `end`.
    pub fn begin_anew(&self, end: Position) -> io::Result<()> {
        for number in self.list()? {
            self.env.disk().remove(&self.path(number))?;
        }
        self.restore(Vec::new(), Vec::new())?;
        let first = self.take_spare()?.expect("an empty log gets a spare");
        let mut batch = vec![0; BATCH_HEADER_BYTES];
        format::seal(&mut batch, first.label, end, end);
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

    /// The first position that the files may hold.
    pub fn oldest(&self) -> Position {
        self.state.lock().used.front().map_or(1, |(_, first)| *first)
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
        self.state.lock().used.push_back((number, first));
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
                tracing::warn!("cannot prepare a log file in {}: {error}", self.folder.display());
                let _ = self.env.disk().remove(&self.draft_path());
                tokio::time::sleep(std::time::Duration::from_secs(1)).await;
                self.chores.notify_one();
            }
        }
    }

    fn do_chores(&self) -> io::Result<()> {
        while let Some((number, keep)) = self.oldest_unneeded() {
            let path = self.path(number);
            if keep && (self.full_size..self.full_size * 2).contains(&self.open(number)?.length) {
                self.name_spare(path)?;
            } else {
                self.env.disk().remove(&path)?;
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
        (next_begins <= state.needed_from && !pinned).then_some(())?;
        Some((state.used.pop_front()?.0, state.spares.len() < MAX_SPARES))
    }

    fn draft_path(&self) -> PathBuf {
        self.folder.join("spare.new")
    }

    fn write_spare(&self, bytes: u64) -> io::Result<()> {
        let file = self.env.disk().open_uncached(&self.draft_path())?;
        let zeros = vec![0; bytes.min(1 << 20) as usize];
        for offset in (0..bytes).step_by(zeros.len()) {
            file.write_at(offset, &zeros)?;
            // One large sync would hold up the writer's small ones.
            file.sync()?;
        }
        self.name_spare(self.draft_path())
    }

    fn name_spare(&self, from: PathBuf) -> io::Result<()> {
        // A failure uses up no number: recovery takes a gap or an unused file for a lost one.
        let number = self.state.lock().next_number;
        self.env.disk().rename(&from, &self.path(number))?;
        self.env.disk().sync_folder(&self.folder)?;
        let mut state = self.state.lock();
        state.next_number += 1;
        state.spares.push_back(number);
        Ok(())
    }
}
