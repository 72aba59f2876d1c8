//! Copies, recoveries and restarts of real processes.

mod copies;
mod databases;
mod dbrc;
mod encryption;
mod formats;
mod printing;
mod restart;
mod runbook;
#[cfg(feature = "outside-tests")]
mod s3;
mod system;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use serde_json::{Value, json};

use crate::harness::{Books, Folder, Server};

/// Small enough that a few deposits fill a file.
const SETTINGS: &str = "[log]\nfile_size = \"16 KiB\"\n";

/// The small bank, with more lines for its settings, the first of them in `[log]`.
fn bank(settings: &str) -> Folder {
    let folder = Folder::bank();
    folder.write("downey.toml", format!("{SETTINGS}{settings}"));
    folder
}

fn deposit(server: &Server, account: u32, count: u64) {
    for _ in 0..count {
        assert!(server.transact(&format!("DEBCRED {account} 1 1 1")).starts_with("OK"));
    }
}

fn books(deposits: u64) -> Books {
    Books { sum: deposits as i64, history: deposits }
}

fn now() -> String {
    jiff::Timestamp::now().to_string()
}

/// The lines of a command's answer.
fn said(reply: &Value) -> String {
    reply["text"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| format!("{}\n", it.as_str().unwrap()))
        .collect()
}

#[track_caller]
fn refused(server: &Server, command: &str) -> String {
    let reply = server.post("/v1/commands", &[], json!({ "command": command })).json();
    assert_ne!(reply["rc"], 0, "{command}: {reply}");
    said(&reply)
}

/// Every file at or under `path`, in order.
fn files(path: &Path) -> Vec<PathBuf> {
    let mut found = match fs::read_dir(path) {
        Ok(entries) => entries.flat_map(|entry| files(&entry.unwrap().path())).collect(),
        Err(_) => Vec::from_iter(path.is_file().then(|| path.into())),
    };
    found.sort();
    found
}

fn contents(path: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    files(path).into_iter().map(|file| (file.clone(), fs::read(file).unwrap())).collect()
}

/// The finished copies, the oldest first.
fn copies(folder: &Folder) -> Vec<PathBuf> {
    let mut all = files(&folder.join("copies"));
    all.retain(|file| file.extension().is_some_and(|it| it == "copy"));
    all
}

fn flip(file: &Path) {
    let mut bytes = fs::read(file).unwrap();
    let middle = bytes.len() / 2;
    bytes[middle] ^= 1;
    fs::write(file, bytes).unwrap();
}

fn lose(path: &Path) {
    fs::remove_dir_all(path).or_else(|_| fs::remove_file(path)).unwrap();
}

/// Loses all of the data folder but the log and its archives.
fn lose_store(folder: &Folder) {
    for entry in fs::read_dir(folder.join("data")).unwrap().map(Result::unwrap) {
        if entry.file_name() != "log" && entry.file_name() != "archive" {
            lose(&entry.path());
        }
    }
}
