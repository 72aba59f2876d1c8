//! The real engine on real files, in a process that is killed.

use std::io::{BufRead, BufReader};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use downey_runtime::Store;

use crate::support::{System, contents, key, number, on_this_thread, settings, value};

const FOLDER: &str = "DOWNEY_TEST_FOLDER_OF_THE_KILLED";
const KEYS: u64 = 300;

/// Sets two keys in three to the commit's position and deletes the rest, so that any mixture of
/// two commits shows.
fn rewrite_all(store: &Store) -> downey_runtime::Token {
    let (mut unit, round) = (store.begin(), store.token().position() + 1);
    for at in 0..KEYS {
        match (at + round) % 3 {
            0 => unit.delete(&key(at)).unwrap(),
            _ => unit.put(&key(at), value(round)).unwrap(),
        }
    }
    unit.commit().unwrap()
}

fn state_after(round: u64) -> Vec<(u64, u64)> {
    let present = (0..KEYS).filter(|at| round > 0 && !(at + round).is_multiple_of(3));
    present.map(|at| (at, round)).collect()
}

async fn write_until_killed(folder: &Path) -> ! {
    println!("\nopening");
    let system = System::start_real(folder, &settings());
    let store = &system.store;
    loop {
        let token = rewrite_all(store);
        store.gate().pass(token).await.unwrap();
        println!("safe {}", token.position());
        store.checkpoint().await.unwrap();
    }
}

/// Kills a writer `delay` after its `lines`th report, and returns the last position it called safe.
fn kill_a_writer(folder: &Path, lines: usize, delay: Duration) -> u64 {
    let mut child = Command::new(std::env::current_exe().unwrap())
        .args(["--exact", "kills::a_killed_process_keeps_what_was_safe", "--nocapture"])
        .env(FOLDER, folder)
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let said = BufReader::new(child.stdout.take().unwrap()).lines().map(Result::unwrap);
    let mut said = said.filter(|line| line == "opening" || line.starts_with("safe "));
    let mut reports: Vec<_> = said.by_ref().take(lines).collect();
    std::thread::sleep(delay);
    child.kill().unwrap();
    assert_eq!(child.wait().unwrap().code(), None, "the writer ended by itself");
    reports.extend(said);
    reports.iter().filter_map(|line| line.strip_prefix("safe ")?.parse().ok()).max().unwrap_or(0)
}

#[test]
fn a_killed_process_keeps_what_was_safe() {
    if let Some(folder) = std::env::var_os(FOLDER) {
        on_this_thread(write_until_killed(folder.as_ref()));
    }
    let (root, mut random) = (tempfile::tempdir().unwrap(), fastrand::Rng::with_seed(1));
    for round in 0..24 {
        // The first are killed as they make a new folder, and the rest as they checkpoint.
        let (name, lines) = if round < 10 { (round, 1) } else { (10, random.usize(2..5)) };
        let folder = root.path().join(name.to_string());
        let delay = Duration::from_micros(random.u64(..4_000) << random.u8(..4));
        let safe = kill_a_writer(&folder, lines, delay);
        on_this_thread(async {
            let system = System::start_real(&folder, &settings());
            let end = system.store.statistics().log_end;
            assert!(end >= safe, "round {round}: {safe} was safe, and the log ends at {end}");
            let found = contents(&system.store).await;
            let found = found.iter().map(|(key, value)| (number(&key[4..]), number(value)));
            assert!(found.eq(state_after(end)), "round {round}");
            system.stop().await;
        });
    }
}

fn files_under(folder: &Path) -> usize {
    let paths = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.map(|path| if path.is_dir() { files_under(&path) } else { 1 }).sum()
}

#[test]
fn checkpoints_do_not_pile_up_files() {
    let folder = tempfile::tempdir().unwrap();
    on_this_thread(async {
        let system = System::start_real(folder.path(), &settings());
        // Each checkpoint makes a table file and a version file.
        for taken in 1.. {
            let _ = rewrite_all(&system.store);
            system.store.checkpoint().await.unwrap();
            let files = files_under(&folder.path().join("store/keyspaces"));
            if taken >= 40 && files < 40 {
                break;
            }
            assert!(taken < 200, "{files} files are left");
        }
        system.stop().await;
    });
}
