//! Why a run could not be made.

use std::io;

use downey_wire::http::ClientError;

/// Why a run could not be made. Requests that fail during a run are counted in its
/// [`Report`](crate::Report) instead.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum LoadError {
    /// A setting is out of range.
    #[error("{0}")]
    Setting(String),
    /// The workload cannot be read.
    #[error("workload {name}: {problem}")]
    Workload {
        /// The workload's name or path.
        name: String,
        /// What is wrong, and the remedy.
        problem: String,
    },
    /// The server did not give its status.
    #[error(transparent)]
    Status(#[from] ClientError),
    /// The server is up, but cannot take this load.
    #[error("the system at {address} {problem}")]
    NotReady {
        /// The server's HTTP address.
        address: String,
        /// What is wrong, and the remedy.
        problem: &'static str,
    },
    /// A certificate or a key cannot be used.
    #[error(transparent)]
    Tls(#[from] downey_tls::TlsError),
    /// The credentials cannot be read.
    #[error(transparent)]
    Credentials(#[from] downey_wire::credentials::BadCredentials),
    /// A client's first connection failed.
    #[error(
        "cannot connect to {address}: {cause}. Check that `downey serve` listens on this \
         HOST:PORT, and that `ulimit -n` allows a file for each client."
    )]
    Connect {
        /// The listener's address.
        address: String,
        /// The system's reason.
        cause: io::Error,
    },
    /// The operating system refused a thread or a poll.
    #[error("the load generator failed: {0}")]
    Io(#[from] io::Error),
}
