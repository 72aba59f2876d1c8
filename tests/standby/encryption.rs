//! A pair that is encrypted one side at a time, under load, and a tracker with a key of its own.

use super::pair::{PATIENT, Pair};
use super::remote::catches_up;
use crate::harness::{downey, wait_until};

const MARKER: &str = "once-gmtrb";

#[test]
fn a_pair_is_encrypted_while_it_serves_and_then_survives_a_kill() {
    let mut pair = Pair::new(&[PATIENT]);
    let marked = |pair: &Pair, at: usize| {
        let mut connection = pair[at].open("http");
        connection.transact("TRANSFER 50 51 0", Some(&format!("{MARKER}{at}"))).unwrap().reply();
    };
    marked(&pair, 0);
    assert!(!pair.folder.files_with("second", MARKER).is_empty());
    let [keys, remote_keys] = ["keys", "remote-keys"].map(|name| {
        let file = pair.folder.join(name).display().to_string();
        downey(&["key", "new", &file]).succeeds();
        format!("encryption.key_file={file}")
    });
    pair.settings.push(keys);
    for at in [1, 0] {
        pair[at].kill();
        pair.is_served();
        let arguments = pair.arguments(at);
        pair.folder
            .run("key apply", &Vec::from_iter(arguments.iter().map(String::as_str)))
            .succeeds();
        pair.start(at);
        pair.protected_active();
    }
    marked(&pair, 1);

    let active = format!("rsr.active={}", pair[1].address("peer"));
    let mut tracker =
        pair.folder.serve(&["--data", &pair.data(2), "--set", &active, "--set", &remote_keys]);
    pair[1].command("/CHECKPOINT");
    let books = pair.stop_load();
    catches_up(&tracker, &pair[1]);
    pair[1].kill();
    wait_until("a takeover", || pair.has(0, "active", false));
    assert_eq!(pair[0].audit(), books);
    tracker.command("/RTAKEOVER UNPLAN");
    wait_until("the new site", || tracker.status().is_some_and(|now| now["role"] == "active"));
    assert_eq!(tracker.audit(), books);
    pair[0].kill();
    tracker.kill();
    assert_eq!(pair.folder.files_with("", MARKER), [""; 0]);
}
