//! What threads cost: their processor time, and their memory.

use std::fs;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

/// An allocator gives each thread pages of its own. Backed by huge pages these take over a
/// megabyte for a thread that does nothing, so past this many threads the process goes without.
const MAX_THREADS_WITH_HUGE_PAGES: usize = 64;

static THREADS: AtomicUsize = AtomicUsize::new(0);

/// A thread that is counted until this is dropped.
pub(super) struct Counted(());

impl Counted {
    pub fn new() -> Self {
        if THREADS.fetch_add(1, Ordering::Relaxed) == MAX_THREADS_WITH_HUGE_PAGES {
            #[cfg(target_os = "linux")]
            let _ = rustix::thread::disable_transparent_huge_pages(true);
        }
        Self(())
    }
}

impl Drop for Counted {
    fn drop(&mut self) {
        THREADS.fetch_sub(1, Ordering::Relaxed);
    }
}

/// Does so for this thread, and those that it starts. Only Linux has a priority for each thread.
pub(crate) fn lower_priority() {
    #[cfg(target_os = "linux")]
    let _ = rustix::process::nice(5);
}

/// The processor time of one thread. Any thread can read it.
#[derive(Debug, Clone, Copy)]
pub struct ProcessorClock(u32);

impl ProcessorClock {
    pub(super) fn of_this_thread() -> Option<Self> {
        let path = fs::read_link("/proc/thread-self").ok()?;
        path.file_name()?.to_str()?.parse().ok().map(Self)
    }

    /// The time so far, to a hundredth of a second, with that of the process `child`.
    pub fn read(self, child: Option<u32>) -> Option<Duration> {
        let child = child.and_then(|id| ticks(&format!("/proc/{id}")));
        let total = ticks(&format!("/proc/self/task/{}", self.0))? + child.unwrap_or(0);
        Some(Duration::from_millis(total * 1000 / rustix::param::clock_ticks_per_second()))
    }
}

/// User and system time, which are the 12th and 13th fields after the name.
fn ticks(task: &str) -> Option<u64> {
    let status = fs::read_to_string(format!("{task}/stat")).ok()?;
    let times = status.rsplit_once(')')?.1.split_whitespace().skip(11).take(2);
    times.map(|ticks| ticks.parse::<u64>().ok()).sum()
}
