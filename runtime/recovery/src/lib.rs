//! Copies, change accumulation, the RECON, and recovery from them.
//!
//! A copy is the state at one log position. A recovery picks one, and redoes the log from there
//! with the same records that a restart and a standby redo. [`recover_system`] does so for a whole
//! data folder; a [`Librarian`] does all that needs a running core, online or offline.

mod accumulate;
pub mod cold;
mod commands;
mod database;
mod image;
mod language;
mod librarian;
mod listings;
mod pace;
mod places;
mod plan;
mod recon;
mod reseal;
mod s3;
mod system;
mod verify;

#[doc(hidden)]
pub use s3::fuzz_s3;

use std::io;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

pub use commands::Answer;
use downey_runtime::{Env, GateClosed, OpenError, Timestamp, UnitError};
pub use language::{Request, Slip};
pub use librarian::{Host, Librarian, Offline};
pub use places::{second_archive_shelf, whole_trail};
pub use recon::{Flags, Recon, require_usable, require_whole};
pub use reseal::{Resealed, reseal_system};
pub use system::{SystemRecovery, recover_system};

/// Why something was not done, and what to do about it.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Error(String);

/// What this crate's work gives.
pub type Result<T, E = Error> = std::result::Result<T, E>;

macro_rules! from_errors {
    ($($error:ty),*) => {$(
        impl From<$error> for Error {
            fn from(error: $error) -> Self {
                Self(error.to_string())
            }
        }
    )*};
}

from_errors!(io::Error, OpenError, UnitError, GateClosed, downey_dli::BindError, String);

/// Reads a time in RFC 3339.
pub fn parse_time(text: &str) -> Result<Timestamp, &'static str> {
    let time = text.trim().parse::<jiff::Timestamp>().ok();
    let time = time.and_then(|time| u64::try_from(time.as_microsecond()).ok());
    time.map(Timestamp).ok_or("give a time with its offset, such as 2026-03-01T14:30:00.5Z")
}

/// A time as [`parse_time`] reads it.
pub fn shown(time: Timestamp) -> String {
    format!("{:.6}", jiff::Timestamp::from_microsecond(time.0 as i64).unwrap_or_default())
}

/// Tells long work that nobody waits for it any more.
#[derive(Clone, Default)]
struct Abandoned(Arc<AtomicBool>);

impl Abandoned {
    fn check(&self) -> io::Result<()> {
        match self.0.load(Ordering::Relaxed) {
            true => Err(io::Error::other("the system is stopping")),
            false => Ok(()),
        }
    }
}

/// Runs `work` off this thread. Dropping the future asks it to end.
async fn blocking<T: Send + 'static>(
    env: &Env,
    work: impl FnOnce(&Abandoned) -> Result<T> + Send + 'static,
) -> Result<T> {
    struct Waiter(Abandoned);

    impl Drop for Waiter {
        fn drop(&mut self) {
            self.0.0.store(true, Ordering::Relaxed);
        }
    }

    let waiter = Waiter(Abandoned::default());
    let abandoned = waiter.0.clone();
    // The engine may panic on damage that its checksums do not cover.
    let guarded = move || catch_unwind(AssertUnwindSafe(|| work(&abandoned)));
    env.off_thread(guarded).await.unwrap_or_else(|_| {
        Err(Error(
            "the work ended in a panic. If the store is damaged, run `downey db recover`.".into(),
        ))
    })
}

/// Reads a fuzzer's input as the frames of a copy, an accumulation or a RECON file.
#[doc(hidden)]
pub fn fuzz(shelf: &dyn downey_runtime::journal::Shelf, frames: &[&[u8]]) {
    use downey_runtime::record::Record;

    let Some((first, rest)) = frames.split_first() else { return };
    let _ = recon::Mirror::from_file(first);
    let Ok(image) = image::Image::from_file(first) else { return };
    let Ok(mut writer) = image.create(shelf) else { return };
    rest.iter().for_each(|frame| writer.write(frame).expect("the shelf is in memory"));
    image::finish(writer).expect("the shelf is in memory");
    let _ = Recon::from_file(&image.recon);
    let _ = image.read(shelf, &mut |key, _| {
        assert!((1..=downey_runtime::Key::MAX_BYTES).contains(&key.len()));
        Ok(())
    });
}

const NOT_IN_A_PLEX: &str = "PLX011 an IMSplex has no log or RECON of its own, so DBRC does not serve \
                             it. Nothing was changed. Copy and recover it with its engine's tools, \
                             or with `downey plex copy` and `downey plex enter`.";
