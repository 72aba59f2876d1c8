//! The outside transaction managers that are connected, and their threads.
//!
//! Invariant: a coordinator's name stays taken until its connection and every one of its threads
//! have ended. So when it signs on again, nothing of its last life can still be prepared, and the
//! list of its in-doubt units is complete.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use downey_config::{Name, Psb};
use downey_runtime::Timestamp;
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::Hub;
use crate::prepared::UnitName;
use crate::scheduler::MAX_REGIONS;
use crate::security::{Principal, secrets};

/// All coordinators that have a connection or a thread.
#[derive(Default)]
pub struct Coordinators {
    named: Mutex<BTreeMap<Name, Weak<Coordinator>>>,
    last_scheduling: AtomicU64,
}

/// One connection of a coordinator.
#[non_exhaustive]
pub struct Coordinator {
    /// What it calls itself.
    pub name: Name,
    /// The user whom it named.
    pub user: String,
    /// Whose authority it has.
    pub principal: Principal,
    /// What its threads must show.
    pub key: u64,
    /// Raised when the connection has ended, or must.
    pub ended: Flag,
    state: Mutex<State>,
}

struct State {
    is_ready: bool,
    threads: BTreeMap<u16, Slot>,
    statistics: Statistics,
    at_maximum_since: Option<Timestamp>,
}

struct Slot {
    task: Option<Task>,
    doomed: Flag,
}

/// What a thread is doing.
#[derive(Clone)]
pub struct Task {
    /// The PSB that it has scheduled.
    pub psb: Arc<Psb>,
    /// Tells it from every other task.
    pub scheduling: u64,
    /// The coordinator's half of its recovery token.
    pub unit: u64,
    /// Whether it has voted.
    pub is_prepared: bool,
}

/// What a coordinator has done in one connection.
#[derive(Debug, Clone, PartialEq, Eq, bincode::Encode, bincode::Decode)]
#[non_exhaustive]
pub struct Statistics {
    /// The system that it is connected to.
    pub system: Name,
    /// When it connected.
    pub connected: Timestamp,
    /// When these figures were taken.
    pub taken: Timestamp,
    /// The threads that it keeps.
    pub min_threads: u16,
    /// The most threads that it may have.
    pub max_threads: u16,
    /// The most that have had a PSB at once.
    pub peak_threads: u16,
    /// How often its threads have fallen back to the minimum.
    pub times_at_minimum: u64,
    /// How often all the threads that it may have got a PSB.
    pub times_at_maximum: u64,
    /// How long that lasted in all.
    pub time_at_maximum: Duration,
    /// The PSBs that it has scheduled.
    pub schedules: u64,
}

/// Raised once, for any number of waiters.
#[derive(Clone, Default)]
pub struct Flag(watch::Sender<bool>);

impl Flag {
    /// Wakes the waiters.
    pub fn raise(&self) {
        self.0.send_replace(true);
    }

    /// Whether it has been raised.
    pub fn is_raised(&self) -> bool {
        *self.0.borrow()
    }

    /// Waits until it is raised.
    pub async fn raised(&self) {
        let _ = self.0.subscribe().wait_for(|&raised| raised).await;
    }
}

/// The name under which a coordinator's unit is prepared.
pub fn unit_name(coordinator: Name, unit: u64) -> UnitName {
    UnitName { coordinator, id: format!("{unit:016X}") }
}

impl Coordinators {
    /// All of them, by name.
    pub fn all(&self) -> Vec<Arc<Coordinator>> {
        self.named.lock().values().filter_map(Weak::upgrade).collect()
    }

    /// The one of this name.
    pub fn get(&self, name: Name) -> Option<Arc<Coordinator>> {
        self.named.lock().get(&name)?.upgrade()
    }

    /// Each thread that has a PSB, with its task.
    pub fn tasks(&self) -> Vec<(u16, Task)> {
        let threads = self.all().into_iter().flat_map(|coordinator| coordinator.threads());
        threads.filter_map(|(number, task)| Some((number, task?))).collect()
    }

    /// Whether any thread has a PSB.
    pub fn are_busy(&self) -> bool {
        self.all().iter().any(|coordinator| coordinator.state.lock().busy() > 0)
    }

    /// Whether a thread has this number.
    pub fn has_thread(&self, number: u16) -> bool {
        self.all().iter().any(|coordinator| coordinator.state.lock().threads.contains_key(&number))
    }

    /// Ends the thread with this number, and says whether there is one.
    pub fn stop_thread(&self, number: u16) -> bool {
        let doom = |it: &Arc<Coordinator>| {
            it.state.lock().threads.get(&number).map(|it| it.doomed.clone())
        };
        self.all().iter().find_map(doom).inspect(Flag::raise).is_some()
    }
}

impl Hub {
    /// Enters a coordinator with its least and most `threads`. None if its name is taken.
    pub fn connect_coordinator(
        &self,
        name: Name,
        (user, principal): (&str, Principal),
        (min_threads, max_threads): (u16, u16),
    ) -> Option<Arc<Coordinator>> {
        let mut all = self.coordinators.named.lock();
        all.retain(|_, coordinator| coordinator.strong_count() > 0);
        if all.contains_key(&name) {
            return None;
        }
        let now = self.env().now();
        let statistics = Statistics {
            system: self.settings.system.id,
            connected: now,
            taken: now,
            min_threads,
            max_threads,
            peak_threads: 0,
            times_at_minimum: 0,
            times_at_maximum: 0,
            time_at_maximum: Duration::ZERO,
            schedules: 0,
        };
        let threads = BTreeMap::new();
        let state = State { is_ready: false, threads, statistics, at_maximum_since: None };
        let (user, key) = match principal.user() {
            Some(user) => (user.to_string(), secrets::random_number()),
            None => (user.into(), self.env().random()),
        };
        let ended = Flag::default();
        let coordinator =
            Arc::new(Coordinator { name, user, principal, key, ended, state: state.into() });
        all.insert(name, Arc::downgrade(&coordinator));
        Some(coordinator)
    }

    /// Gives a coordinator another thread. None if it, or the system, has as many as it may.
    /// Threads count down from the highest region number, to keep out of the regions' way.
    pub fn add_thread(self: &Arc<Self>, coordinator: &Arc<Coordinator>) -> Option<Thread> {
        let all = self.coordinators.named.lock();
        let numbers = |it: Arc<Coordinator>| it.threads().into_iter().map(|(number, _)| number);
        let mut taken: Vec<_> = all.values().filter_map(Weak::upgrade).flat_map(numbers).collect();
        let mut state = coordinator.state.lock();
        if taken.len() >= usize::from(self.settings.dbctl.threads)
            || state.threads.len() >= usize::from(state.statistics.max_threads)
        {
            return None;
        }
        taken.extend(self.seats.all().iter().map(|seat| seat.id));
        let number = (1..=MAX_REGIONS).rev().find(|number| !taken.contains(number))?;
        let doomed = Flag::default();
        state.threads.insert(number, Slot { task: None, doomed: doomed.clone() });
        Some(Thread { hub: self.clone(), coordinator: coordinator.clone(), number, doomed })
    }
}

impl State {
    fn busy(&self) -> u16 {
        self.threads.values().filter(|slot| slot.task.is_some()).count() as u16
    }

    fn set_task(&mut self, number: u16, task: Option<Task>, now: Timestamp) {
        self.threads.entry(number).and_modify(|slot| slot.task = task);
        let (busy, figures) = (self.busy(), &mut self.statistics);
        figures.peak_threads = figures.peak_threads.max(busy);
        if busy < figures.max_threads {
            let since = self.at_maximum_since.take();
            figures.time_at_maximum += since.map_or(Duration::ZERO, |since| now.since(since));
        } else if self.at_maximum_since.is_none() {
            self.at_maximum_since = Some(now);
            figures.times_at_maximum += 1;
        }
    }
}

impl Coordinator {
    /// Whether it has resynchronised, and may schedule.
    pub fn is_ready(&self) -> bool {
        self.state.lock().is_ready
    }

    /// Notes that it has resynchronised.
    pub fn set_ready(&self) {
        self.state.lock().is_ready = true;
    }

    /// Its threads, by number.
    pub fn threads(&self) -> Vec<(u16, Option<Task>)> {
        self.state
            .lock()
            .threads
            .iter()
            .map(|(&number, slot)| (number, slot.task.clone()))
            .collect()
    }

    /// Its figures as of `now`.
    pub fn statistics(&self, now: Timestamp) -> Statistics {
        let state = self.state.lock();
        let mut figures = Statistics { taken: now, ..state.statistics.clone() };
        figures.time_at_maximum += now.since(state.at_maximum_since.unwrap_or(now));
        figures
    }
}

/// One thread of a coordinator, until this is dropped.
#[non_exhaustive]
pub struct Thread {
    /// The system.
    pub hub: Arc<Hub>,
    /// Whose it is.
    pub coordinator: Arc<Coordinator>,
    /// What operators call it.
    pub number: u16,
    /// Raised by `/STOP THREAD`.
    pub doomed: Flag,
}

impl Thread {
    /// Gives it a task. False if the coordinator has another unit with that token.
    pub fn begin(&self, psb: &Arc<Psb>, unit: u64) -> bool {
        let mut state = self.coordinator.state.lock();
        let name = unit_name(self.coordinator.name, unit).to_string();
        if state.threads.values().any(|slot| slot.task.as_ref().is_some_and(|it| it.unit == unit))
            || self.hub.store.is_prepared(&name)
        {
            return false;
        }
        state.statistics.schedules += 1;
        let scheduling = self.hub.coordinators.last_scheduling.fetch_add(1, Ordering::Relaxed);
        let task = Task { psb: psb.clone(), scheduling, unit, is_prepared: false };
        state.set_task(self.number, Some(task), self.hub.env().now());
        true
    }

    /// Notes that its task has voted.
    pub fn note_vote(&self) {
        let mut state = self.coordinator.state.lock();
        let task = state.threads.get_mut(&self.number).and_then(|slot| slot.task.as_mut());
        task.into_iter().for_each(|task| task.is_prepared = true);
    }

    /// Notes that its task has ended.
    pub fn end(&self) {
        self.coordinator.state.lock().set_task(self.number, None, self.hub.env().now());
    }
}

impl Drop for Thread {
    fn drop(&mut self) {
        self.end();
        let mut state = self.coordinator.state.lock();
        state.threads.remove(&self.number);
        let is_at_minimum = state.threads.len() == usize::from(state.statistics.min_threads);
        state.statistics.times_at_minimum += u64::from(is_at_minimum);
    }
}
