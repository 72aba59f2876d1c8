//! The system's actors: terminals, queues, the scheduler, LTERMs, databases and the console.
//!
//! One message's way reads in this order: [`terminal`] takes it off the wire, [`input`] admits and
//! routes it, [`queue`] orders it, [`scheduler`] finds it a region, [`work`] ties it to that
//! region's unit of work, and [`exchange`] carries the answer back through the gate.

pub mod abend;
pub mod confirm;
pub mod console;
pub mod coordinators;
pub mod current;
pub mod database;
pub mod dbrc;
pub mod dead_letters;
pub mod definitions;
pub mod desk;
pub mod effects;
pub mod exchange;
mod exits;
pub mod hosts;
mod hub;
pub mod input;
pub mod json_forms;
pub mod lterm;
pub mod message;
mod metrics;
pub mod monitor;
pub mod msc;
pub mod odbm;
pub mod plex;
pub mod prepared;
mod presence;
pub mod probation;
pub mod queue;
mod receipt;
mod refusal;
pub mod restart;
mod routing;
pub mod scheduler;
pub mod security;
pub mod session;
pub mod shutdown;
mod standby;
pub mod subsystem;
pub mod sweeper;
pub mod switches;
pub mod terminal;
pub mod timers;
pub mod tls;
pub mod work;

pub use exits::Exits;
pub use hub::{Hub, Installed, JsonCheck, Program};
pub use presence::Presence;
pub use refusal::Refusal;

/// The groups of the tree, in the order in which they start.
pub mod groups {
    /// The log, the store and the locks.
    pub const CORE: &str = "core";
    /// One actor for each database.
    pub const DATABASES: &str = "databases";
    /// One actor for each transaction code, the scheduler and the timers.
    pub const QUEUES: &str = "queues";
    /// One actor for each logical terminal.
    pub const LTERMS: &str = "lterms";
    /// The dependent regions.
    pub const REGIONS: &str = "regions";
    /// Listeners and their terminals.
    pub const NETWORK: &str = "network";
    /// The console.
    pub const CSL: &str = "csl";
}
