//! Database access for an outside transaction manager, the coordinator, as IMS's DBCTL gives CICS.
//!
//! The coordinator runs its own programs. Its [`Adapter`] keeps the connection and a pool of
//! threads. Each [`Task`] has one PSB and one unit of work, which it commits by itself or offers to
//! the coordinator's two-phase commit as [`Prepared`].
//!
//! ```no_run
//! # use downey_regions::dbctl::{Adapter, Decision, Error, Options};
//! # use downey_regions::{Function, Name, Pcb};
//! # fn log_has_commit(unit: u64) -> bool { true }
//! # fn log_commit(unit: u64) {}
//! # fn main() -> Result<(), Error> {
//! let options = Options::new(Name::new("CICS1"), ["127.0.0.1:9997"]);
//! let adapter = Adapter::start(options, |unit| {
//!     Some(if log_has_commit(unit) { Decision::Commit } else { Decision::Abort })
//! });
//! adapter.wait_until_ready()?;
//!
//! let (mut task, mut area) = (adapter.schedule(Name::new("BANK"), 1)?, Vec::new());
//! task.call(Pcb::Database(0), Function::Ghu, &[b"ACCOUNT  "], &mut area)?;
//! task.call(Pcb::Database(0), Function::Dlet, &[], &mut area)?;
//! let prepared = task.prepare()?;
//! log_commit(1);
//! prepared.commit()?;
//! # Ok(())
//! # }
//! ```

mod client;
pub(crate) mod protocol;
pub(crate) mod server;

pub use client::{Adapter, Error, ErrorKind, Options, Prepared, State, Task};
pub use downey_actors::coordinators::Statistics;
pub use downey_runtime::Decision;
pub use protocol::Usage;
pub(crate) use protocol::tls_notice;
