//! The application API, the dependent regions that host programs, and the control region.

pub mod batch;
pub mod control;
mod ims;
mod message_region;
mod programs;

pub use ims::{Abend, Ims, Input, Pcb};
pub use programs::{ImsProgram, Programs};
