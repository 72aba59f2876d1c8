//! A disk, a network and a clock that one seed decides, so that a test can run whole systems on
//! one thread and repeat the run exactly.
//!
//! `World` needs the Cargo feature `simulation`. The disk also serves systems that run in memory.

mod disk;
#[cfg(feature = "simulation")]
mod network;
pub(crate) mod process;
#[cfg(feature = "simulation")]
mod world;

use std::time::Duration;

pub use disk::SimulatedDisk;
#[cfg(feature = "simulation")]
pub use world::World;

/// How long a disk call takes, and bytes on the network.
#[derive(Clone, Copy)]
#[cfg_attr(not(feature = "simulation"), expect(dead_code, reason = "only a world chooses"))]
pub(crate) enum Delays {
    Random,
    Fixed,
}

impl Delays {
    /// One delay. Only a random one calls `draw_ms`.
    pub(crate) fn next(self, draw_ms: impl FnOnce() -> u64) -> Duration {
        Duration::from_millis(match self {
            Self::Random => draw_ms(),
            Self::Fixed => 1,
        })
    }
}
