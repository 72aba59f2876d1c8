//! A region's place in the system: what it serves, and what it has been given to do.
//!
//! The seat outlives the region's actor and the scheduler's, so either can restart and read here
//! how things stand.

use std::collections::BTreeMap;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use downey_runtime::record::Record;
use downey_runtime::{Mode, Order, UnitError};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

use super::{Hint, MayGoOn};
use crate::Hub;
use crate::queue::Queue;
use crate::switches::Resource;
use crate::work::Work;

/// The most regions that a system has.
pub const MAX_REGIONS: u16 = 999;

/// One message region.
pub struct Seat {
    /// Its number, from 1.
    pub id: u16,
    pub(super) state: Mutex<SeatState>,
    /// Its program gets no further message.
    leaving: AtomicBool,
    /// Counts the region's actors, so that one that was left behind cannot disturb the next. It
    /// changes only while the state is locked.
    occupant: AtomicU64,
    wake: Notify,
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
    schedulings: u64,
}

impl Seat {
    /// The classes that it serves, in order; none means all.
    pub fn classes(&self) -> Vec<u16> {
        self.state.lock().classes.clone()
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
    pub(super) fn assign(&self, queue: &Arc<Queue>) -> bool {
        let mut state = self.state.lock();
        let free = state.attended && !state.closing && state.queue.is_none();
        if free {
            queue.region_joined();
            state.queue = Some(queue.clone());
            state.schedulings += 1;
            self.leaving.store(false, Ordering::SeqCst);
            drop(state);
            self.wake.notify_one();
        }
        free
    }

    fn vacate(&self, hub: &Hub, state: &mut SeatState) {
        state.lingering = false;
        let queue = state.queue.take();
        queue.iter().for_each(|queue| queue.region_left());
        hub.scheduler.tell(queue.map_or(Hint::Regions, |queue| Hint::Queue(queue.definition.code)));
    }
}

/// A region's actor in its seat. Dropping it frees whatever the seat was given.
pub struct Occupant {
    hub: Arc<Hub>,
    seat: Arc<Seat>,
    number: u64,
}

impl Occupant {
    /// Takes the seat, from an earlier actor if one never left.
    pub fn new(hub: Arc<Hub>, seat: Arc<Seat>) -> Self {
        let mut state = seat.state.lock();
        state.attended = true;
        let number = seat.occupant.fetch_add(1, Ordering::SeqCst) + 1;
        seat.vacate(&hub, &mut state);
        drop(state);
        Self { hub, seat, number }
    }

    /// The region's number.
    pub fn id(&self) -> u16 {
        self.seat.id
    }

    /// Waits for the scheduler to give the region a code. Gives none once the region is stopped.
    pub async fn next_assignment(&self) -> Option<Arc<Queue>> {
        loop {
            if !self.is_seated() {
                return None;
            }
            if let Some(queue) = self.seat.running() {
                return Some(queue);
            }
            if self.seat.is_closing() && self.hub.seats.remove_if_closed(&self.seat) {
                return None;
            }
            self.seat.wake.notified().await;
        }
    }

    /// Whether its program is to get no further message from `queue`.
    pub fn must_leave(&self, queue: &Queue) -> bool {
        self.seat.leaving.load(Ordering::SeqCst) || !self.is_seated() || !queue.is_schedulable()
    }

    /// Gives the code back.
    pub fn end_assignment(&self) {
        self.if_seated(|state| self.seat.vacate(&self.hub, state));
    }

    /// The next message for a program that has had `count` in this scheduling, which it may reset.
    /// None tells the program to end. It waits for input only if `may_wait`.
    pub async fn next_message(
        &self,
        queue: &Arc<Queue>,
        count: &mut u32,
        may_wait: bool,
    ) -> Result<Option<Work>, UnitError> {
        let definition = &queue.definition;
        let must_leave = || self.must_leave(queue);
        if definition.processing_limit.is_some_and(|limit| *count >= limit.max(1).into()) {
            if must_leave() || !Box::pin(self.may_reschedule_quickly(queue)).await {
                return Ok(None);
            }
            *count = 0;
        }
        let pseudo_wfi = self.hub.settings.regions.pseudo_wfi
            && definition.single_mode
            && definition.processing_limit != Some(0);
        let mut waited = false;
        loop {
            if must_leave() {
                return Ok(None);
            }
            if let Some(work) = queue.take(&self.hub.store).await? {
                *count += 1;
                // One wake-up can stand for several messages, so it is passed on.
                if waited && queue.waiting() > 0 {
                    queue.stirred.notify_one();
                }
                return Ok(Some(work));
            }
            if !may_wait || !(definition.wait_for_input || pseudo_wfi) {
                return Ok(None);
            }
            Box::pin(self.wait_for_input(queue)).await;
            waited = true;
        }
    }

    async fn may_reschedule_quickly(&self, queue: &Queue) -> bool {
        let definition = &queue.definition;
        definition.processing_limit != Some(0)
            && !definition.wait_for_input
            && !queue.program.definition.dynamic
            && self.hub.scheduler.ask(MayGoOn(self.seat.clone())).await.unwrap_or(false)
    }

    async fn wait_for_input(&self, queue: &Queue) {
        let mut stirred = pin!(queue.stirred.notified());
        stirred.as_mut().enable();
        if queue.waiting() > 0 || !queue.is_schedulable() {
            return tokio::task::yield_now().await;
        }
        if !queue.definition.wait_for_input {
            self.if_seated(|state| state.lingering = true);
            self.hub.scheduler.tell(Hint::Regions);
        }
        tokio::select! {
            biased;
            () = stirred => {}
            () = self.seat.wake.notified() => {}
        }
        self.if_seated(|state| state.lingering = false);
    }

    fn is_seated(&self) -> bool {
        self.seat.occupant.load(Ordering::SeqCst) == self.number
    }

    fn if_seated(&self, act: impl FnOnce(&mut SeatState)) {
        let mut state = self.seat.state.lock();
        if self.is_seated() {
            act(&mut state);
        }
    }
}

impl Drop for Occupant {
    fn drop(&mut self) {
        self.if_seated(|state| {
            state.attended = false;
            self.seat.vacate(&self.hub, state);
        });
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

/// The system's message regions, by number.
#[derive(Default)]
pub struct Seats(watch::Sender<BTreeMap<u16, Arc<Seat>>>, watch::Sender<bool>);

impl Seats {
    /// The regions now.
    pub fn all(&self) -> Vec<Arc<Seat>> {
        self.0.borrow().values().cloned().collect()
    }

    /// Waits until the stored regions have been read. Until then there seem to be none.
    pub(crate) async fn loaded(&self) {
        let _ = self.1.subscribe().wait_for(|&loaded| loaded).await;
    }

    /// Follows the regions as they are started and stopped.
    pub fn watch(&self) -> watch::Receiver<BTreeMap<u16, Arc<Seat>>> {
        self.0.subscribe()
    }

    /// Says whether the seat is gone, which it is not if it has just been started again.
    fn remove_if_closed(&self, seat: &Seat) -> bool {
        self.0.send_if_modified(|seats| {
            let state = seat.state.lock();
            state.closing && state.queue.is_none() && seats.remove(&seat.id).is_some()
        })
    }
}

impl Hub {
    /// Brings the regions into line with the settings and with what commands have stored.
    pub async fn load_regions(&self) -> Result<(), UnitError> {
        let by_default = || StoredRegion { started: true, classes: None };
        let mut regions: BTreeMap<u16, _> =
            (1..=self.settings.regions.count).map(|id| (id, by_default())).collect();
        let (from, to) = (Resource::Region(0).key(), Resource::Region(u16::MAX).key());
        for (key, value) in
            self.store.begin().range(&from, &to, Order::Ascending, usize::MAX).await?
        {
            let id = key.last_chunk().copied().map_or(0, u16::from_be_bytes);
            regions.insert(id, StoredRegion::from_value(&value)?);
        }
        regions.into_iter().for_each(|(id, region)| self.apply_to_region(id, region));
        self.seats.1.send_replace(true);
        Ok(())
    }

    /// Durably starts region `id` or changes its classes; with no classes it has those of the settings.
    pub async fn start_region(&self, id: u16, classes: Option<Vec<u16>>) -> Result<(), UnitError> {
        self.store_region(id, StoredRegion { started: true, classes }).await
    }

    /// Durably stops region `id`, once it has finished its message.
    pub async fn stop_region(&self, id: u16) -> Result<(), UnitError> {
        self.store_region(id, StoredRegion { started: false, classes: None }).await
    }

    async fn store_region(&self, id: u16, region: StoredRegion) -> Result<(), UnitError> {
        let key = Resource::Region(id).key();
        let store = async |unit: &mut downey_runtime::Unit| {
            unit.lock(&key, Mode::Exclusive).await?;
            unit.put(&key, region.to_value())
        };
        let ((), _) = self.transact(store).await?;
        self.apply_to_region(id, region);
        Ok(())
    }

    fn apply_to_region(&self, id: u16, region: StoredRegion) {
        self.seats.0.send_modify(|seats| {
            if region.started {
                let (state, leaving, occupant, wake) = Default::default();
                seats
                    .entry(id)
                    .or_insert_with(|| Arc::new(Seat { id, state, leaving, occupant, wake }));
            }
            if let Some(seat) = seats.get(&id) {
                let mut state = seat.state.lock();
                state.classes =
                    region.classes.unwrap_or_else(|| self.settings.regions.classes.clone());
                state.closing = !region.started;
                drop(state);
                seat.dismiss();
                seat.wake.notify_one();
            }
        });
        self.scheduler.tell(Hint::Regions);
    }
}
