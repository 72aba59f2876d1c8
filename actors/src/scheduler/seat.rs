//! A region's place in the system: what it serves, and what it has been given to do.
//!
//! The seat outlives the region's actor and the scheduler's, so either can restart and read here
//! how things stand.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Weak};

use downey_config::Name;
use downey_config::settings::Environment;
use downey_runtime::record::Record;
use downey_runtime::{Key, Mode, Order, Space, UnitError};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use super::seat_set::{SeatSet, SharedSeatSet};
use super::{Hint, Job, Post};
use crate::Hub;
use crate::queue::Queue;
use crate::switches::Resource;

/// The most regions that a system has.
pub const MAX_REGIONS: u16 = 999;

/// Who chooses a region's program.
pub enum Kind {
    /// The scheduler: an MPP region.
    Message,
    /// Nobody, since it serves one balancing group: an IFP region.
    FastPath(Arc<Queue>),
    /// A job: a BMP region.
    Batch(Arc<Job>),
}

/// One dependent region.
pub struct Seat {
    /// Its number, from 1.
    pub id: u16,
    /// What it is for.
    pub kind: Kind,
    /// It runs a program. This changes only while the state is locked.
    busy: AtomicBool,
    pub(super) state: Mutex<SeatState>,
    /// Its program gets no further message.
    pub(super) leaving: AtomicBool,
    /// Counts the region's actors, so that one that was left behind cannot disturb the next. It
    /// changes only while the state is locked.
    pub(super) occupant: AtomicU64,
    pub(super) wake: Notify,
}

#[derive(Default)]
pub(super) struct SeatState {
    pub classes: Vec<u16>,
    pub queue: Option<Arc<Queue>>,
    /// A region's actor is there to be given work.
    pub attended: bool,
    /// Its program waits for input, and will leave if other work needs the region.
    pub lingering: bool,
    pub closing: bool,
    pub post: Option<Arc<Post>>,
    schedulings: u64,
    job_name: Option<Name>,
}

impl Seat {
    fn new(id: u16, kind: Kind) -> Arc<Self> {
        let (busy, state, leaving, occupant, wake) = Default::default();
        Arc::new(Self { id, kind, busy, state, leaving, occupant, wake })
    }

    /// Whether the scheduler gives it work.
    pub fn is_general(&self) -> bool {
        matches!(self.kind, Kind::Message)
    }

    /// Whether it runs a program.
    pub fn is_busy(&self) -> bool {
        self.busy.load(Ordering::SeqCst)
    }

    pub(super) fn post(&self) -> Option<Arc<Post>> {
        self.state.lock().post.clone()
    }

    /// Has the watchdog abend its program.
    pub(crate) fn doom(&self) {
        let state = self.state.lock();
        if let Some(post) = state.post.as_ref().filter(|_| self.is_busy()) {
            post.doomed.store(true, Ordering::Relaxed);
        }
    }

    /// Ends the region once its program has ended.
    pub(super) fn close(&self) {
        let was_closing = std::mem::replace(&mut self.state.lock().closing, true);
        if let (Kind::FastPath(group), false) = (&self.kind, was_closing) {
            group.member_left();
        }
        self.dismiss();
        self.wake.notify_one();
    }

    pub(super) fn engage(&self, hub: &Hub, state: &mut SeatState, queue: Option<&Arc<Queue>>) {
        queue.iter().for_each(|queue| queue.region_joined());
        state.queue = queue.cloned();
        state.schedulings += 1;
        self.leaving.store(state.closing, Ordering::SeqCst);
        self.busy.store(true, Ordering::SeqCst);
        hub.seats.at_work.set(self.id, true);
        hub.seats.engaged.notify_one();
    }

    /// The classes that it serves, in order; none means all.
    pub fn classes(&self) -> Vec<u16> {
        self.state.lock().classes.clone()
    }

    /// The name that `/START REGION` gave it.
    pub(crate) fn job_name(&self) -> Option<Name> {
        self.state.lock().job_name
    }

    /// Its classes, if the scheduler could give it work now.
    pub(super) fn classes_if_free(&self) -> Option<Vec<u16>> {
        let state = (self.is_general() && !self.is_busy()).then(|| self.state.lock())?;
        (state.attended && !state.closing).then(|| state.classes.clone())
    }

    /// The code that it runs.
    pub fn running(&self) -> Option<Arc<Queue>> {
        self.state.lock().queue.clone()
    }

    /// The code that it runs, and a number that tells this scheduling from its others.
    pub(crate) fn scheduling(&self) -> Option<(Arc<Queue>, u64)> {
        let state = self.state.lock();
        state.queue.clone().map(|queue| (queue, state.schedulings))
    }

    /// Whether its program has been dismissed.
    pub(crate) fn is_leaving(&self) -> bool {
        self.leaving.load(Ordering::SeqCst)
    }

    /// Whether it has been told to stop, and is finishing its message.
    pub fn is_closing(&self) -> bool {
        self.state.lock().closing
    }

    /// Makes its program's next request for a message, or the one that waits now, find none.
    pub fn dismiss(&self) {
        if self.state.lock().queue.is_some() {
            self.leaving.store(true, Ordering::SeqCst);
            self.wake.notify_one();
        }
    }

    /// Gives a free seat work; says whether it was still free.
    pub(super) fn assign(&self, hub: &Hub, queue: &Arc<Queue>) -> bool {
        let mut state = self.state.lock();
        let free = state.attended && !state.closing && state.queue.is_none();
        if free {
            self.engage(hub, &mut state, Some(queue));
            drop(state);
            self.wake.notify_one();
        }
        free
    }

    pub(super) fn vacate(&self, hub: &Hub, state: &mut SeatState) {
        state.lingering = false;
        let queue = state.queue.take();
        queue.iter().for_each(|queue| queue.region_left());
        self.busy.store(false, Ordering::SeqCst);
        hub.seats.at_work.set(self.id, false);
        let queue = queue.filter(|queue| !queue.is_group);
        hub.scheduler.tell(queue.map_or(Hint::Regions, |queue| Hint::Queue(queue.definition.code)));
    }
}

/// What a command has said of a region, which overrides the settings.
#[derive(bincode::Encode, bincode::Decode)]
struct StoredRegion {
    started: bool,
    classes: Option<Vec<u16>>,
}

impl Record for StoredRegion {
    const KIND: &'static str = "region";
    const VERSION: u8 = 1;
}

/// The job name of a started region. It is stored beside the [`StoredRegion`], in the same commit.
#[derive(bincode::Encode, bincode::Decode)]
struct StoredJobName(Name);

impl Record for StoredJobName {
    const KIND: &'static str = "job name of a region";
    const VERSION: u8 = 1;
}

fn job_name_key(id: u16) -> Key {
    Space::STATUSES.key(&[b"J", &id.to_be_bytes()])
}

/// The system's regions, by number.
#[derive(Default)]
pub struct Seats {
    pub(super) by_id: watch::Sender<BTreeMap<u16, Arc<Seat>>>,
    loaded: watch::Sender<bool>,
    /// Those that run a program.
    pub(super) at_work: SharedSeatSet,
    /// The message regions that are started, by the classes that they serve.
    pub(super) alike: Mutex<BTreeMap<Vec<u16>, SeatSet>>,
    /// Wakes the watchdog when a region takes up work.
    pub(super) engaged: Notify,
    /// The posts of programs that were ended from outside. Each lives until its thread lets go.
    abandoned: Mutex<Vec<Weak<Post>>>,
}

impl Seats {
    /// The regions now.
    pub fn all(&self) -> Vec<Arc<Seat>> {
        self.by_id.borrow().values().cloned().collect()
    }

    /// Waits until the stored regions have been read. Until then there seem to be none.
    pub(crate) async fn loaded(&self) {
        let _ = self.loaded.subscribe().wait_for(|&loaded| loaded).await;
    }

    /// Follows the regions as they are started and stopped.
    pub fn watch(&self) -> watch::Receiver<BTreeMap<u16, Arc<Seat>>> {
        self.by_id.subscribe()
    }

    /// Gives a region a job name, in memory.
    pub(crate) fn name(&self, id: u16, job_name: Name) {
        if let Some(seat) = self.by_id.borrow().get(&id) {
            seat.state.lock().job_name = Some(job_name);
        }
    }

    /// How many threads are still stuck in programs that were ended.
    pub fn stuck_threads(&self) -> usize {
        let mut abandoned = self.abandoned.lock();
        abandoned.retain(|post| post.strong_count() > 0);
        abandoned.len()
    }

    pub(super) fn busy(&self) -> Vec<Arc<Seat>> {
        let seats = self.by_id.borrow();
        self.at_work.now().filter_map(|id| seats.get(&id).cloned()).collect()
    }

    /// The message regions that run no program.
    pub(super) fn idle(&self) -> SeatSet {
        let mut idle = SeatSet::default();
        self.alike.lock().values().for_each(|alike| idle.add_all(alike));
        idle.remove_all(&self.at_work.now());
        idle
    }

    fn file_under(&self, id: u16, classes: Option<Vec<u16>>) {
        let mut alike = self.alike.lock();
        alike.retain(|_, seats| {
            seats.set(id, false);
            *seats != SeatSet::default()
        });
        classes.into_iter().for_each(|classes| alike.entry(classes).or_default().set(id, true));
    }

    /// Frees the seat of the actor that has `post`, without its help.
    pub(super) fn evict(&self, hub: &Hub, seat: &Seat, post: &Arc<Post>) {
        self.abandoned.lock().push(Arc::downgrade(post));
        let mut state = seat.state.lock();
        if state.post.take_if(|its| Arc::ptr_eq(its, post)).is_some() {
            state.attended = false;
            seat.occupant.fetch_add(1, Ordering::SeqCst);
            seat.vacate(hub, &mut state);
        }
    }

    /// Starts an IFP or BMP region under the highest free number, away from the message regions.
    pub(super) fn add(&self, kind: Kind) -> Result<u16, String> {
        let mut outcome = Err(format!("all {MAX_REGIONS} regions are in use; stop one."));
        self.by_id.send_if_modified(|seats| {
            // Two runs of one job would share its checkpoint.
            let repeats = |seat: &&Arc<Seat>| match (&seat.kind, &kind) {
                (Kind::Batch(old), Kind::Batch(new)) if !seat.is_closing() || seat.is_busy() => {
                    let (old, new) = (&old.request, &new.request);
                    (old.program, old.psb(), old.input) == (new.program, new.psb(), new.input)
                }
                _ => false,
            };
            if let Some(seat) = seats.values().find(repeats) {
                outcome = Err(format!("it is running already, in region {}.", seat.id));
            } else if let Some(id) = (1..=MAX_REGIONS).rev().find(|id| !seats.contains_key(id)) {
                if let Kind::FastPath(group) = &kind {
                    group.member_joined();
                }
                seats.insert(id, Seat::new(id, kind));
                outcome = Ok(id);
            }
            outcome.is_ok()
        });
        outcome
    }

    /// Says whether the seat is gone, which it is not if it has just been started again.
    pub(super) fn remove_if_closed(&self, seat: &Seat) -> bool {
        self.by_id.send_if_modified(|seats| {
            let state = seat.state.lock();
            state.closing && state.queue.is_none() && seats.remove(&seat.id).is_some()
        })
    }
}

impl Hub {
    /// Brings the regions into line with the settings and with what commands have stored.
    pub async fn load_regions(&self) -> Result<(), UnitError> {
        if self.settings.system.environment == Environment::Dbctl {
            self.seats.loaded.send_replace(true);
            return Ok(());
        }
        let by_default = || StoredRegion { started: true, classes: None };
        let mut regions: BTreeMap<u16, _> =
            (1..=self.settings.regions.count).map(|id| (id, by_default())).collect();
        regions.extend(self.stored_by_region(|id| Resource::Region(id).key()).await?);
        let job_names = self.stored_by_region(job_name_key).await?;
        regions.into_iter().for_each(|(id, region)| self.apply_to_region(id, region));
        job_names.into_iter().for_each(|(id, StoredJobName(name))| self.seats.name(id, name));
        self.seat_fast_path();
        self.seats.loaded.send_replace(true);
        Ok(())
    }

    /// This system's records under the keys that end in a region's number.
    async fn stored_by_region<R: Record>(
        &self,
        key_of: fn(u16) -> Key,
    ) -> Result<Vec<(u16, R)>, UnitError> {
        let (from, to) = [0, u16::MAX].map(|id| self.store.own_key(key_of(id))).into();
        let stored = self.store.begin().range(&from, &to, Order::Ascending, usize::MAX).await?;
        let id_in = |key: &Key| key.last_chunk().copied().map_or(0, u16::from_be_bytes);
        stored.iter().map(|(key, value)| Ok((id_in(key), R::from_value(value)?))).collect()
    }

    /// Gives each balancing group the IFP regions that the settings ask for. A system does this
    /// before it takes input, which a group with no region would refuse.
    pub fn seat_fast_path(&self) {
        if self.settings.system.environment == Environment::Dbctl {
            return;
        }
        let groups = self.fast_path.groups.iter().filter(|(_, group)| *group.program.installed);
        for (&program, group) in groups {
            for _ in group.members()..self.settings.regions.fast_path {
                if let Err(problem) = self.start_fast_path_region(program) {
                    tracing::warn!("{program} lacks an IFP region: {problem}");
                }
            }
        }
    }

    /// Adds an IFP region to a program's balancing group, until the system stops. Gives its number.
    pub fn start_fast_path_region(&self, program: Name) -> Result<u16, String> {
        match self.fast_path.groups.get(&program) {
            Some(group) if *group.program.installed => {
                let added = self.seats.add(Kind::FastPath(group.clone()));
                self.scheduler.tell(Hint::Regions);
                added
            }
            Some(_) => Err("this binary lacks the program".into()),
            None => Err("no program of this name has FPATH or an RTCODE".into()),
        }
    }

    /// Durably starts region `id` or changes its classes; with no classes it has those of the settings.
    pub async fn start_region(&self, id: u16, classes: Option<Vec<u16>>) -> Result<(), UnitError> {
        self.start_region_as(id, classes, None).await
    }

    /// As [`Hub::start_region`]. With no `job_name`, the region keeps any that it has.
    pub(crate) async fn start_region_as(
        &self,
        id: u16,
        classes: Option<Vec<u16>>,
        job_name: Option<Name>,
    ) -> Result<(), UnitError> {
        self.store_region(id, StoredRegion { started: true, classes }, job_name).await
    }

    /// Durably stops region `id`, once it has finished its message.
    pub async fn stop_region(&self, id: u16) -> Result<(), UnitError> {
        self.store_region(id, StoredRegion { started: false, classes: None }, None).await
    }

    async fn store_region(
        &self,
        id: u16,
        region: StoredRegion,
        job_name: Option<Name>,
    ) -> Result<(), UnitError> {
        let seat = self.seats.by_id.borrow().get(&id).cloned();
        if let Some(seat) = seat.filter(|seat| !seat.is_general()) {
            if !region.started {
                seat.close();
            }
            return Ok(());
        }
        let key = self.store.own_key(Resource::Region(id).key());
        let name_key = self.store.own_key(job_name_key(id));
        let store = async |unit: &mut downey_runtime::Unit| {
            unit.lock(&key, Mode::Exclusive).await?;
            match job_name {
                Some(name) => unit.put(&name_key, StoredJobName(name).to_value())?,
                None if region.started => {}
                None => unit.delete(&name_key)?,
            }
            unit.put(&key, region.to_value())
        };
        let ((), _) = self.transact(store).await?;
        self.apply_to_region(id, region);
        job_name.into_iter().for_each(|name| self.seats.name(id, name));
        Ok(())
    }

    fn apply_to_region(&self, id: u16, region: StoredRegion) {
        self.seats.by_id.send_modify(|seats| {
            if region.started {
                seats.entry(id).or_insert_with(|| Seat::new(id, Kind::Message));
            }
            if let Some(seat) = seats.get(&id).filter(|seat| seat.is_general()) {
                let mut state = seat.state.lock();
                state.classes =
                    region.classes.unwrap_or_else(|| self.settings.regions.classes.clone());
                state.closing = !region.started;
                let classes = region.started.then(|| state.classes.clone());
                drop(state);
                self.seats.file_under(id, classes);
                seat.dismiss();
                seat.wake.notify_one();
            }
        });
        self.scheduler.tell(Hint::Regions);
    }
}
