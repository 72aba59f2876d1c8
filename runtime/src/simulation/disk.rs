//! A disk that keeps only what was synced, and any part of the rest.

use std::any::Any;
use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use crate::engine::{Change, Engine, Entries, Memory, Reader, Sealed, needs_sealing};
use crate::env::{Disk, DiskFile};
use crate::keys::Keys;
use crate::{Key, Order, Value};

const SECTOR_BYTES: usize = 512;

/// One machine's disk, with the faults that a test can give it.
#[derive(Clone)]
pub struct SimulatedDisk(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    random: fastrand::Rng,
    /// Counts power cuts and ended processes. What was opened before the last one fails.
    boot: u64,
    names: BTreeMap<PathBuf, usize>,
    synced_names: BTreeMap<PathBuf, usize>,
    contents: Vec<Contents>,
    engines: BTreeMap<PathBuf, Arc<Memory>>,
    locked: BTreeSet<PathBuf>,
    full: bool,
    failing_syncs: bool,
    coming_cut: Option<Cut>,
    /// How many more syncs work before one fails.
    syncs_before_failure: Option<u64>,
    slowness: Duration,
}

/// When the power is to be cut, or only the process to die.
#[derive(Clone, Copy, PartialEq)]
enum Cut {
    AfterCalls { calls: u64, keeps_power: bool },
    InCheckpoint,
}

impl State {
    fn cut_power(&mut self) {
        for contents in self.contents.iter_mut() {
            contents.write_back(|| self.random.bool());
            contents.cached.clone_from(&contents.synced);
        }
        if self.random.bool() {
            self.synced_names = self.names.clone();
        }
        self.names = self.synced_names.clone();
        self.coming_cut = None;
        self.end_process();
    }

    fn try_sync(&mut self) -> io::Result<()> {
        let is_due = self.syncs_before_failure == Some(0);
        self.syncs_before_failure = self.syncs_before_failure.and_then(|it| it.checked_sub(1));
        if self.failing_syncs || is_due {
            Err(io::Error::other("input/output error"))
        } else {
            Ok(())
        }
    }

    fn end_process(&mut self) {
        self.locked.clear();
        self.boot += 1;
    }
}

#[derive(Default)]
struct Contents {
    cached: Vec<u8>,
    synced: Vec<u8>,
    dirty_sectors: BTreeSet<usize>,
    /// The bits that were flipped, and have not been written over.
    flipped: Vec<usize>,
}

impl Contents {
    fn flip(&mut self, bit: usize) {
        for bytes in [&mut self.cached, &mut self.synced] {
            if let Some(byte) = bytes.get_mut(bit / 8) {
                *byte ^= 1 << (bit % 8);
            }
        }
    }

    fn write_back(&mut self, mut chosen: impl FnMut() -> bool) {
        for sector in std::mem::take(&mut self.dirty_sectors).into_iter().filter(|_| chosen()) {
            let bytes = sector * SECTOR_BYTES..((sector + 1) * SECTOR_BYTES).min(self.cached.len());
            self.synced.resize(self.synced.len().max(bytes.end), 0);
            self.synced[bytes.clone()].copy_from_slice(&self.cached[bytes]);
        }
    }
}

impl SimulatedDisk {
    /// An empty one, whose faults `seed` decides.
    pub fn new(seed: u64) -> Self {
        Self(Arc::new(Mutex::new(State {
            random: fastrand::Rng::with_seed(seed),
            ..State::default()
        })))
    }

    pub(crate) fn mount(&self) -> Arc<dyn Disk> {
        Arc::new(Mount { disk: self.clone(), boot: self.0.lock().boot })
    }

    /// Keeps or loses, at random, each sector that was not synced, and all such names together.
    pub fn cut_power(&self) {
        self.0.lock().cut_power();
    }

    /// Cuts the power once `calls` more calls have been served, even within code that never waits.
    pub fn cut_power_after(&self, calls: u64) {
        self.0.lock().coming_cut = Some(Cut::AfterCalls { calls, keeps_power: false });
    }

    /// As [`SimulatedDisk::cut_power_after`], but it only ends the process.
    pub fn end_process_after(&self, calls: u64) {
        self.0.lock().coming_cut = Some(Cut::AfterCalls { calls, keeps_power: true });
    }

    /// Cuts the power while an engine next takes a batch, which is then kept or lost whole.
    pub fn cut_power_in_checkpoint(&self) {
        self.0.lock().coming_cut = Some(Cut::InCheckpoint);
    }

    /// Calls off a cut that has not come yet.
    pub fn spare_power(&self) {
        self.0.lock().coming_cut = None;
    }

    /// Closes all that is open, as the death of a process does. What was not synced stays readable
    /// until the power is cut.
    pub fn end_process(&self) {
        self.0.lock().end_process();
    }

    /// Changes whenever the power is cut or a process is ended.
    pub fn boot(&self) -> u64 {
        self.0.lock().boot
    }

    /// Flips a bit of a file, if there is such a file.
    pub fn flip_bit(&self, file: &Path, bit: usize) {
        let state = &mut *self.0.lock();
        if let Some(&index) = state.names.get(file) {
            state.contents[index].flip(bit);
            state.contents[index].flipped.push(bit);
        }
    }

    /// Sets right each flipped bit that has not been written over.
    pub fn mend_bits(&self) {
        for contents in &mut self.0.lock().contents {
            std::mem::take(&mut contents.flipped).into_iter().for_each(|bit| contents.flip(bit));
        }
    }

    /// Loses, for good, each file and engine whose path begins with this text.
    pub fn lose(&self, beginning: &str) {
        let state = &mut *self.0.lock();
        let is_kept = |path: &Path| !path.to_string_lossy().starts_with(beginning);
        state.names.retain(|path, _| is_kept(path));
        state.synced_names.retain(|path, _| is_kept(path));
        state.engines.retain(|path, _| is_kept(path));
    }

    /// Makes each call that others wait for take this much longer.
    pub fn set_slowness(&self, slowness: Duration) {
        self.0.lock().slowness = slowness;
    }

    pub(crate) fn slowness(&self) -> Duration {
        self.0.lock().slowness
    }

    /// Makes every write that needs more room fail, or work again.
    pub fn set_full(&self, full: bool) {
        self.0.lock().full = full;
    }

    /// Makes syncs fail, or work again. As on Linux, a failed sync forgets what it should have
    /// written, which stays readable until the power is cut.
    pub fn set_failing_syncs(&self, failing: bool) {
        self.0.lock().failing_syncs = failing;
    }

    /// Makes one sync fail, once so many more have worked; or calls that off.
    pub fn fail_one_sync_after(&self, syncs: Option<u64>) {
        self.0.lock().syncs_before_failure = syncs;
    }
}

#[derive(Clone)]
struct Mount {
    disk: SimulatedDisk,
    boot: u64,
}

impl Mount {
    fn state(&self) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.disk.0.lock();
        match state.coming_cut.filter(|_| state.boot == self.boot) {
            Some(Cut::AfterCalls { calls: 0, keeps_power: false }) => state.cut_power(),
            Some(Cut::AfterCalls { calls: 0, .. }) => {
                state.coming_cut = None;
                state.end_process();
            }
            Some(Cut::AfterCalls { calls, keeps_power }) => {
                state.coming_cut = Some(Cut::AfterCalls { calls: calls - 1, keeps_power });
            }
            _ => {}
        }
        if state.boot == self.boot { Ok(state) } else { Err(io::Error::other("the power was cut")) }
    }
}

struct Lock(Mount, PathBuf);

impl Drop for Lock {
    fn drop(&mut self) {
        if let Ok(mut state) = self.0.state() {
            state.locked.remove(&self.1);
        }
    }
}

impl Disk for Mount {
    fn create_folder(&self, _: &Path) -> io::Result<()> {
        self.state().map(drop)
    }

    fn lock(&self, folder: &Path) -> io::Result<Box<dyn Any + Send + Sync>> {
        if !self.state()?.locked.insert(folder.into()) {
            return Err(ErrorKind::WouldBlock.into());
        }
        Ok(Box::new(Lock(self.clone(), folder.into())))
    }

    fn list(&self, folder: &Path) -> io::Result<Vec<String>> {
        let state = self.state()?;
        let paths = state.names.keys().chain(state.engines.keys());
        let within: BTreeSet<_> = paths.filter(|path| path.parent() == Some(folder)).collect();
        Ok(within.iter().filter_map(|path| Some(path.file_name()?.to_str()?.into())).collect())
    }

    fn open(&self, file: &Path) -> io::Result<Box<dyn DiskFile>> {
        let state = &mut *self.state()?;
        let index = *state.names.entry(file.into()).or_insert_with(|| {
            state.contents.push(Contents::default());
            state.contents.len() - 1
        });
        Ok(Box::new(File(self.clone(), index)))
    }

    fn rename(&self, from: &Path, to: &Path) -> io::Result<()> {
        let mut state = self.state()?;
        let index = state.names.remove(from).ok_or(ErrorKind::NotFound)?;
        state.names.insert(to.into(), index);
        Ok(())
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        let mut state = self.state()?;
        let removed = state.names.extract_if(.., |name, _| name.starts_with(path)).count();
        let engine = state.engines.remove(path);
        if removed > 0 || engine.is_some() { Ok(()) } else { Err(ErrorKind::NotFound.into()) }
    }

    fn sync_folder(&self, folder: &Path) -> io::Result<()> {
        let state = &mut *self.state()?;
        state.try_sync()?;
        state.synced_names.retain(|path, _| path.parent() != Some(folder));
        let within = state.names.iter().filter(|(path, _)| path.parent() == Some(folder));
        state.synced_names.extend(within.map(|(path, &index)| (path.clone(), index)));
        Ok(())
    }

    fn open_engine(&self, folder: &Path, _: u64, keys: &Keys) -> io::Result<Arc<dyn Engine>> {
        let memory = self.state()?.engines.entry(folder.into()).or_default().clone();
        let engine = MountedEngine(self.clone(), memory);
        Ok(match needs_sealing(&engine, keys)? {
            true => Arc::new(Sealed::open(Box::new(engine), keys)?),
            false => Arc::new(engine),
        })
    }
}

struct File(Mount, usize);

impl DiskFile for File {
    fn length(&self) -> io::Result<u64> {
        Ok(self.0.state()?.contents[self.1].cached.len() as u64)
    }

    fn read_at(&self, offset: u64, bytes: &mut [u8]) -> io::Result<()> {
        let state = self.0.state()?;
        let there = state.contents[self.1].cached.get(offset as usize..).unwrap_or_default();
        let count = there.len().min(bytes.len());
        bytes[..count].copy_from_slice(&there[..count]);
        bytes[count..].fill(0);
        Ok(())
    }

    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let state = &mut *self.0.state()?;
        let (contents, start) = (&mut state.contents[self.1], offset as usize);
        let end = start + bytes.len();
        if end > contents.cached.len() {
            if state.full {
                return Err(ErrorKind::StorageFull.into());
            }
            contents.cached.resize(end, 0);
        }
        contents.cached[start..end].copy_from_slice(bytes);
        contents.flipped.retain(|bit| !(start..end).contains(&(bit / 8)));
        contents.dirty_sectors.extend(start / SECTOR_BYTES..end.div_ceil(SECTOR_BYTES));
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let state = &mut *self.0.state()?;
        let outcome = state.try_sync();
        state.contents[self.1].write_back(|| outcome.is_ok());
        outcome
    }
}

struct MountedEngine(Mount, Arc<Memory>);

impl Reader for MountedEngine {
    fn get(&self, key: &Key) -> io::Result<Option<Value>> {
        self.1.get(key)
    }

    fn range(&self, from: &Key, to: &Key, order: Order) -> Entries<'_> {
        self.1.range(from, to, order)
    }
}

impl Engine for MountedEngine {
    fn write(&self, changes: &mut dyn Iterator<Item = Change<'_>>) -> io::Result<()> {
        let mut state = self.0.state()?;
        if state.coming_cut == Some(Cut::InCheckpoint) {
            if state.random.bool() {
                self.1.write(changes)?;
            }
            state.cut_power();
            return Err(io::Error::other("the power was cut"));
        }
        if state.full {
            return Err(ErrorKind::StorageFull.into());
        }
        state.try_sync()?;
        self.1.write(changes)
    }

    fn snapshot(&self) -> Arc<dyn Reader> {
        self.1.snapshot()
    }
}
