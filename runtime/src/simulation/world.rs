//! The simulated machines of one run, under a paused clock.

use std::net::IpAddr;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::time::Instant;

use super::network::{Interface, SimulatedNetwork};
use super::{Delays, SimulatedDisk, process};
use crate::Env;

/// The world of one run.
pub struct World {
    network: Arc<SimulatedNetwork>,
    random: Mutex<fastrand::Rng>,
    began: Instant,
    delays: Delays,
}

impl World {
    /// Runs `story` in a new world, whose clock jumps ahead whenever every task waits.
    pub fn run<T>(seed: u64, story: impl AsyncFnOnce(World) -> T) -> T {
        Self::run_with(seed, Delays::Random, story)
    }

    /// Runs `story` in a world where every disk call and every hop takes one millisecond, so that
    /// the order of events does not depend on who has drawn random numbers.
    pub fn run_calm<T>(story: impl AsyncFnOnce(World) -> T) -> T {
        Self::run_with(1, Delays::Fixed, story)
    }

    fn run_with<T>(seed: u64, delays: Delays, story: impl AsyncFnOnce(World) -> T) -> T {
        let mut runtime = tokio::runtime::Builder::new_current_thread();
        let runtime = runtime.enable_time().start_paused(true).build();
        tokio::task::LocalSet::new().block_on(&runtime.expect("it needs no resources"), async {
            let mut random = fastrand::Rng::with_seed(seed);
            let network = Arc::new(SimulatedNetwork::new(random.u64(..), delays));
            story(World { network, random: Mutex::new(random), began: Instant::now(), delays })
                .await
        })
    }

    /// A number below `bound`, from the world's seed.
    pub fn random(&self, bound: u64) -> u64 {
        self.random.lock().u64(..bound)
    }

    /// An empty disk.
    pub fn disk(&self) -> SimulatedDisk {
        SimulatedDisk::new(self.random(u64::MAX))
    }

    /// The surroundings of a process on the machine that has `disk`, until that next loses power.
    pub fn env(&self, disk: &SimulatedDisk) -> Env {
        self.env_of(disk, None)
    }

    /// As [`World::env`], for a machine whose calls come from `host`, and so can be cut off.
    pub fn env_at(&self, disk: &SimulatedDisk, host: IpAddr) -> Env {
        self.env_of(disk, Some(host))
    }

    fn env_of(&self, disk: &SimulatedDisk, host: Option<IpAddr>) -> Env {
        let network = Arc::new(Interface { network: self.network.clone(), host });
        Env::simulated(disk, network, self.random(u64::MAX), self.began, self.delays)
    }

    /// Holds up all that one host sends to another, or lets it pass again.
    pub fn set_cut(&self, from: IpAddr, to: IpAddr, is_cut: bool) {
        self.network.set_cut((from, to), is_cut);
    }

    /// Closes the connections between two hosts, and drops what was on its way.
    pub fn reset_connections(&self, one: IpAddr, other: IpAddr) {
        self.network.reset((one, other));
    }

    /// Runs `main` as a process, whose tasks take turns in an order that the seed decides. They all
    /// stand still while this future is not polled, and end at once when it is dropped.
    pub async fn process<T: 'static>(&self, main: impl Future<Output = T> + 'static) -> T {
        process::run(self.random(u64::MAX), main).await
    }
}
