//! Supervision, the log, the store, locks and the unit of work: one log, one commit, one redo.
//!
//! Code above this crate reads and writes through a [`Unit`], and holds back what it has to say
//! until the [`Gate`] lets the unit's [`Token`] pass.

mod engine;
pub mod env;
mod gate;
pub mod journal {
    //! What copies, recovery and reports need of the log and the store.

    pub use crate::log::{
        Archive, Draft, Entry, FolderShelf, FrameReader, FrameWriter, OnlineFile, Record, Recovery,
        Shelf, Trail, damaged, reseal,
    };
    pub use crate::store::overlay::Gathered;
    pub use crate::store::{Journal, Rebuild, Site, Snapshot};
}
mod key;
pub mod keys;
mod locks;
mod log;
pub mod panics;
pub mod plex {
    //! What the members of an IMSplex share, and what a shared engine must do.

    pub use crate::store::plex::{
        Batch, Driver, Facility, Incarnation, Member, Notice, Plex, Posted, Purpose, Reservation,
        Session, Trouble, View, copy, enter, fuzz, install, leave,
    };
}
pub mod prefetch;
pub mod record;
mod rests;
pub mod replication {
    //! What a standby needs of the log and the store.

    pub use crate::gate::Limiter;
    pub use crate::log::{Feed, FeedError, Pin, Shipment};
    pub use crate::store::{
        AppendError, History, IncomingCopy, Pairing, Replica, Snapshot, Standing,
    };
}
pub mod simulation;
mod store;
pub mod supervision;
mod unit;

pub use engine::RowCache;
pub use env::{Env, Timestamp};
pub use gate::{Gate, GateClosed, Held, Token};
pub use key::{Key, Order, Space, Value};
pub use locks::{Age, LockStatus, LockWait, Mode};
pub use log::Position;
pub use store::prepared::{Deciding, Decision, PrepareError, PreparedUnit, Settled};
pub use store::{Core, DataFolder, OpenError, QueueId, Restart, Statistics, Store, StoredQueue};
pub use unit::{Savepoint, Unit, UnitError};
