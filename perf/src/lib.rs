//! Downey's load generator: a client only, which checks every reply.
//!
//! The `downey load` command is [`LoadArgs`] and [`run`]. A program describes a [`Load`] instead:
//!
//! ```no_run
//! use std::time::Duration;
//!
//! use downey_perf::{Length, Load, Target, Workload};
//!
//! let target = Target::discover("127.0.0.1:8080")?;
//! let report = Load {
//!     clients: 32,
//!     length: Length::Time(Duration::from_secs(3)),
//!     ..Load::new(target, Workload::debit_credit(1))
//! }
//! .run()?;
//! println!("{report}");
//! # Ok::<(), downey_perf::LoadError>(())
//! ```

mod args;
mod error;
mod line;
mod load;
mod protocol;
mod report;
mod schedule;
mod tally;
mod target;
mod template;
mod worker;
mod workload;

pub use args::{LoadArgs, run};
pub use error::LoadError;
pub use load::{Length, Load};
pub use report::{ErrorKind, Latency, Report, Second};
pub use target::Target;
pub use workload::Workload;
