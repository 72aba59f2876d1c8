//! Users, groups and profiles; sign-on; and every check of what a user may do.
//!
//! Invariant: whatever enters input, reads output, issues a command or starts a job needs a
//! [`Principal`], and only this module makes one that is more than nobody. So a listener that
//! forgets to sign its client on is refused, and cannot be the way around a check.
//!
//! A principal holds no authority, only a user's name and which secret proved it. Each check looks
//! both up in the directory of the moment, so a change reaches connections that are already open.

mod checks;
pub(crate) mod directory;
mod principal;
pub(crate) mod secrets;
mod sign_on;
mod stored;
mod terminals;
pub(crate) mod violations;

pub(crate) use secrets::without_group;

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};

use arc_swap::ArcSwap;
pub use checks::TransactionAuthorisation;
use directory::Directory;
pub use directory::{Access, Class};
pub use principal::{Principal, Way};
pub use secrets::check_password;
pub use stored::leave_administrator;
pub(crate) use terminals::Sight;

/// What the checks of one tree share.
pub struct Security {
    /// It is also true until the store has said otherwise.
    is_on: AtomicBool,
    /// The tree's store is not the system's, and is never read.
    has_stand_in: AtomicBool,
    directory: ArcSwap<Directory>,
    /// Held from a read or write of the store until `directory` agrees with it.
    turn: tokio::sync::Mutex<()>,
    verifier: sign_on::Verifier,
    violations: violations::Pending,
    /// The system's data folder.
    data: PathBuf,
}

impl Security {
    pub(crate) fn new(data: PathBuf) -> Self {
        Self {
            is_on: true.into(),
            has_stand_in: false.into(),
            directory: ArcSwap::default(),
            turn: tokio::sync::Mutex::default(),
            verifier: sign_on::Verifier::default(),
            violations: violations::Pending::default(),
            data,
        }
    }

    /// Whether clients must sign on.
    #[inline]
    pub fn is_on(&self) -> bool {
        self.is_on.load(Ordering::Acquire)
    }

    pub(crate) fn directory(&self) -> std::sync::Arc<Directory> {
        self.directory.load_full()
    }
}
