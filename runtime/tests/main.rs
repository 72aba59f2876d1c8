//! The runtime, tested through its public interface.

mod archives;
mod conformance;
mod crashes;
mod encryption;
mod gate;
mod kills;
mod locking;
mod log;
mod members;
mod prepared;
mod supervision;
mod support;
