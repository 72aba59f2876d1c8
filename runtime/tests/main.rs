//! The runtime, tested through its public interface.

mod conformance;
mod crashes;
mod gate;
mod kills;
mod locking;
mod log;
mod supervision;
mod support;
