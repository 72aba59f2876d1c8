//! Starts, kills and talks to real `downey` processes.
//!
//! ```text
//! let folder = Folder::bank();
//! let mut server = folder.serve(&["--set", "regions.count=2"]);
//! assert_eq!(server.transact("DEBCRED 7 1 1 5"), "OK 5");
//! server.kill();
//! assert_eq!(folder.serve(&[]).transact("BALANCE 7"), "OK 5");
//! ```
//!
//! Every server takes free ports, and is killed when it is dropped. Nothing waits for ever.

#![allow(dead_code, unused_imports, reason = "some of it serves only the tests behind a feature")]

mod folder;
mod process;
mod server;
mod wire;

use std::time::{Duration, Instant};

pub use folder::Folder;
pub use process::{Finished, Process, command, downey, run};
pub use rustix::process::Signal;
pub use server::{Books, Server};
pub use wire::{Connection, Response};

/// How long anything may take before a test fails. Machines that run tests are often busy.
pub const PATIENCE: Duration = Duration::from_secs(120);

/// Asks `probe` until it has an answer.
#[track_caller]
pub fn wait_for<T>(what: &str, mut probe: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(found) = probe() {
            return found;
        }
        assert!(Instant::now() < deadline, "gave up waiting for {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

/// Asks `holds` until it does.
#[track_caller]
pub fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    wait_for(what, || holds().then_some(()));
}

/// Fails unless `text` contains `part`.
#[track_caller]
pub fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "expected {part:?} in:\n{text}");
}

/// The project's files under `folder`, named from its root. Hidden and built ones are left out.
pub fn files_under(folder: &str) -> Vec<String> {
    let mut files = Vec::new();
    let path = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join(folder);
    for entry in std::fs::read_dir(path).unwrap().map(Result::unwrap) {
        let name = entry.file_name().into_string().unwrap();
        if name.starts_with('.') || ["target", "node_modules"].contains(&&*name) {
            continue;
        }
        let name = if folder.is_empty() { name } else { format!("{folder}/{name}") };
        match entry.file_type().unwrap().is_dir() {
            true => files.extend(files_under(&name)),
            false => files.push(name),
        }
    }
    files.sort();
    files
}
