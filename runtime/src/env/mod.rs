//! The clock, disk, network, randomness and threads, which everything else is handed.
//!
//! Intervals and timers are tokio's, which a [simulation](crate::simulation) can pause and advance.

mod direct;
mod disk;
mod network;
mod processor;

use std::io;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

pub use disk::{Disk, DiskFile};
use futures_util::future::LocalBoxFuture;
pub use network::{Dial, Duplex, Encrypt, Listener, Network, Stream};
use parking_lot::Mutex;
pub use processor::ProcessorClock;
pub(crate) use processor::lower_priority;
use tokio::time::Instant;

use crate::simulation::{Delays, SimulatedDisk, process};

/// Microseconds since 1970 began, in UTC.
#[derive(
    Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, bincode::Encode, bincode::Decode,
)]
pub struct Timestamp(pub u64);

impl Timestamp {
    /// This time, `duration` later.
    pub fn plus(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(u64::try_from(duration.as_micros()).unwrap_or(u64::MAX)))
    }

    /// How long after `earlier` this is; zero if it is not after it.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_micros(self.0.saturating_sub(earlier.0))
    }
}

/// A system's surroundings: the real ones, or simulated ones that one seed decides.
#[derive(Clone)]
pub struct Env(Arc<Surroundings>);

struct Surroundings {
    disk: Arc<dyn Disk>,
    network: Arc<dyn Network>,
    /// How other systems are called, if not on the bare network.
    peers: Option<Arc<dyn Dial>>,
    random: Mutex<fastrand::Rng>,
    /// When the simulation began, and how its disk takes time; none in the real world.
    simulation: Option<(Instant, Delays, SimulatedDisk)>,
}

impl Env {
    /// The real machine.
    pub fn real() -> Self {
        Self::with_disk(Arc::new(disk::RealDisk))
    }

    /// The real machine, with an empty disk in memory.
    pub fn in_memory() -> Self {
        Self::with_disk(SimulatedDisk::new(0).mount())
    }

    /// The real machine, but for its disk.
    pub fn with_disk(disk: Arc<dyn Disk>) -> Self {
        let (network, random) = (Arc::new(network::Tcp), Mutex::new(fastrand::Rng::new()));
        Self(Arc::new(Surroundings { disk, network, peers: None, random, simulation: None }))
    }

    #[cfg(feature = "simulation")]
    pub(crate) fn simulated(
        disk: &SimulatedDisk,
        network: Arc<dyn Network>,
        seed: u64,
        since: Instant,
        delays: Delays,
    ) -> Self {
        let random = Mutex::new(fastrand::Rng::with_seed(seed));
        let simulation = Some((since, delays, disk.clone()));
        Self(Arc::new(Surroundings {
            disk: disk.mount(),
            network,
            peers: None,
            random,
            simulation,
        }))
    }

    /// The files.
    pub fn disk(&self) -> &dyn Disk {
        &*self.0.disk
    }

    /// The network.
    pub fn network(&self) -> &dyn Network {
        &*self.0.network
    }

    /// The same surroundings, in which other systems are called through `peers`.
    #[must_use]
    pub fn with_peers(&self, peers: Arc<dyn Dial>) -> Self {
        Self(Arc::new(Surroundings {
            disk: self.0.disk.clone(),
            network: self.0.network.clone(),
            peers: Some(peers),
            random: Mutex::new(self.0.random.lock().fork()),
            simulation: self.0.simulation.clone(),
        }))
    }

    /// Connects to another system's `listen.peer`.
    pub async fn call_peer(&self, address: &str) -> io::Result<Stream> {
        match &self.0.peers {
            Some(peers) => peers.dial(address).await,
            None => self.0.network.connect(address).await,
        }
    }

    /// The time of day. It can step backwards.
    pub fn now(&self) -> Timestamp {
        const SIMULATION_BEGINS: Timestamp = Timestamp(1_800_000_000_000_000);
        match self.0.simulation {
            Some((since, ..)) => SIMULATION_BEGINS.plus(since.elapsed()),
            None => Timestamp(0).plus(SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default()),
        }
    }

    /// A random number. Not for secrets.
    pub fn random(&self) -> u64 {
        self.0.random.lock().u64(..)
    }

    /// The calling thread's processor time. A simulation has none, nor has a system without `/proc`.
    pub fn processor_clock(&self) -> Option<ProcessorClock> {
        (!self.is_simulated()).then(ProcessorClock::of_this_thread).flatten()
    }

    pub(crate) fn is_simulated(&self) -> bool {
        self.0.simulation.is_some()
    }

    /// Runs what `build` returns on a new thread, where it may block. A simulation runs it on its
    /// one thread.
    pub(crate) fn spawn_thread(
        &self,
        name: &str,
        build: impl FnOnce() -> LocalBoxFuture<'static, ()> + Send + 'static,
    ) -> io::Result<()> {
        if self.is_simulated() {
            process::spawn(tracing::Instrument::in_current_span(build()));
            return Ok(());
        }
        let (built, runtime_outcome) = std::sync::mpsc::sync_channel(1);
        let counted = processor::Counted::new();
        std::thread::Builder::new().name(name.into()).stack_size(8 << 20).spawn(move || {
            let _counted = counted;
            match Thread::new() {
                Ok(thread) => {
                    let _ = built.send(Ok(()));
                    thread.run(async { build().await });
                }
                Err(error) => drop(built.send(Err(error))),
            }
        })?;
        runtime_outcome.recv().map_err(io::Error::other)?
    }

    /// Lowers the priority of this thread, which must be an actor's own, and of those it starts.
    /// It still gets a share of a busy processor, so its work cannot fall behind for good.
    pub fn give_way_to_work(&self) {
        if !self.is_simulated() {
            lower_priority();
        }
    }

    /// Runs `work`, which may block, without holding up this thread's other tasks.
    pub async fn off_thread<T: Send + 'static>(
        &self,
        work: impl FnOnce() -> T + Send + 'static,
    ) -> T {
        if self.is_simulated() {
            self.disk_latency().await;
            return work();
        }
        match tokio::task::spawn_blocking(work).await {
            Ok(value) => value,
            Err(error) if error.is_panic() => std::panic::resume_unwind(error.into_panic()),
            // The thread is shutting down, and is about to drop this future.
            Err(_) => std::future::pending().await,
        }
    }

    /// Where a real disk call would take time, lets a simulation run other tasks.
    pub(crate) async fn disk_latency(&self) {
        if let Some((_, delays, disk)) = &self.0.simulation {
            tokio::time::sleep(delays.next(|| self.random() % 4) + disk.slowness()).await;
        }
    }

    /// Keeps this thread awake, serving its other tasks, for as long as `worthwhile` says and at
    /// most for `limit`. Waking a processor that has gone idle can take as long as a sync.
    pub async fn stay_awake(&self, limit: Duration, worthwhile: impl Fn() -> bool) {
        let began = Instant::now();
        while !self.is_simulated() && worthwhile() && began.elapsed() < limit {
            tokio::task::yield_now().await;
            std::thread::yield_now();
        }
    }

    /// Sleeps for less than tokio's timers can. It blocks, so the caller needs its own thread.
    pub(crate) async fn nap(&self, duration: Duration) {
        if self.is_simulated() {
            tokio::time::sleep(duration).await;
        } else {
            std::thread::sleep(duration);
        }
    }
}

/// The calling thread, made ready to run tasks that are not `Send`, as actors are.
pub struct Thread(tokio::runtime::Runtime);

impl Thread {
    /// Fails if the process is out of file descriptors.
    pub fn new() -> io::Result<Self> {
        tokio::runtime::Builder::new_current_thread().enable_all().build().map(Self)
    }

    /// Runs `future` to its end, and then drops the tasks that it spawned.
    pub fn run<T>(self, future: impl Future<Output = T>) -> T {
        let value = tokio::task::LocalSet::new().block_on(&self.0, future);
        self.0.shutdown_background();
        value
    }
}
