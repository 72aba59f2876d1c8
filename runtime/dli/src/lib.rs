//! DL/I calls on Downey's unit of work.
//!
//! [`catalog::bind`] ties a DBD to its stored data. A [`Schedule`] holds a program's database PCBs
//! and runs their calls inside a [`Unit`](downey_runtime::Unit). Every interface to the databases
//! goes through it.

mod call;
pub mod catalog;
mod feedback;
mod function;
mod keys;
pub mod packed;
mod position;
mod reader;
mod schedule;
mod ssa;
mod status;
mod view;

pub use catalog::{BindError, Layout};
pub use feedback::Feedback;
pub use function::Function;
pub use schedule::Schedule;
pub use status::Status;
pub use view::ScheduleError;
