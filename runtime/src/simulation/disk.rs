//! A disk that keeps only what was synced, and any part of the rest.

use std::any::Any;
use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::{Mutex, MutexGuard};

use crate::engine::{Change, Engine, Entries, Memory, Reader};
use crate::env::{Disk, DiskFile};
use crate::{Key, Order, Value};

const SECTOR_BYTES: usize = 512;

/// One machine's disk, with the faults that a test can give it.
#[derive(Clone)]
pub struct SimulatedDisk(Arc<Mutex<State>>);

#[derive(Default)]
struct State {
    random: fastrand::Rng,
    /// Counts power cuts. What was opened before the last one fails.
    boot: u64,
    names: BTreeMap<PathBuf, usize>,
    synced_names: BTreeMap<PathBuf, usize>,
    contents: Vec<Contents>,
    engines: BTreeMap<PathBuf, Arc<Memory>>,
    locked: BTreeSet<PathBuf>,
    full: bool,
    failing_syncs: bool,
    calls_until_cut: Option<u64>,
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
        self.locked.clear();
        self.calls_until_cut = None;
        self.boot += 1;
    }
}

#[derive(Default)]
struct Contents {
    cached: Vec<u8>,
    synced: Vec<u8>,
    dirty_sectors: BTreeSet<usize>,
}

impl Contents {
    fn write_back(&mut self, mut chosen: impl FnMut() -> bool) {
        for sector in std::mem::take(&mut self.dirty_sectors).into_iter().filter(|_| chosen()) {
            let bytes = sector * SECTOR_BYTES..((sector + 1) * SECTOR_BYTES).min(self.cached.len());
            self.synced.resize(self.synced.len().max(bytes.end), 0);
            self.synced[bytes.clone()].copy_from_slice(&self.cached[bytes]);
        }
    }
}

impl SimulatedDisk {
    pub(crate) fn new(seed: u64) -> Self {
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
        self.0.lock().calls_until_cut = Some(calls);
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
}

#[derive(Clone)]
struct Mount {
    disk: SimulatedDisk,
    boot: u64,
}

impl Mount {
    fn state(&self) -> io::Result<MutexGuard<'_, State>> {
        let mut state = self.disk.0.lock();
        match state.calls_until_cut {
            Some(0) if state.boot == self.boot => state.cut_power(),
            Some(calls) if state.boot == self.boot => state.calls_until_cut = Some(calls - 1),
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
        if state.failing_syncs {
            return Err(io::Error::other("input/output error"));
        }
        state.synced_names.retain(|path, _| path.parent() != Some(folder));
        let within = state.names.iter().filter(|(path, _)| path.parent() == Some(folder));
        state.synced_names.extend(within.map(|(path, &index)| (path.clone(), index)));
        Ok(())
    }

    fn open_engine(&self, folder: &Path, _: u64) -> io::Result<Arc<dyn Engine>> {
        let memory = self.state()?.engines.entry(folder.into()).or_default().clone();
        Ok(Arc::new(MountedEngine(self.clone(), memory)))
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
        contents.dirty_sectors.extend(start / SECTOR_BYTES..end.div_ceil(SECTOR_BYTES));
        Ok(())
    }

    fn sync(&self) -> io::Result<()> {
        let state = &mut *self.0.state()?;
        let works = !state.failing_syncs;
        state.contents[self.1].write_back(|| works);
        if works { Ok(()) } else { Err(io::Error::other("input/output error")) }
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
        let state = self.0.state()?;
        match (state.full, state.failing_syncs) {
            (true, _) => Err(ErrorKind::StorageFull.into()),
            (_, true) => Err(io::Error::other("input/output error")),
            _ => self.1.write(changes),
        }
    }

    fn snapshot(&self) -> Arc<dyn Reader> {
        self.1.snapshot()
    }
}
