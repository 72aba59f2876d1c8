//! What operators and clients see of a pair, and do to it.

use serde_json::json;

use super::pair::{PATIENT, Pair, refused};
use crate::harness::{Folder, Signal, assert_has, wait_until};

#[test]
fn switches_go_there_and_back_and_carry_operators_changes() {
    let pair = Pair::new(&[PATIENT]);
    pair[0].command("/STOP TRAN TRANSFER");
    assert_has(&refused(&pair[1], "/SWITCH SYSTEM"), "needs FORCE");
    for (at, command, active) in
        [(0, "/SWITCH SYSTEM", 1), (1, "/SWI SYSTEM FORCE", 0), (1, "/SWITCH SYSTEM FORCE", 1)]
    {
        assert_has(&pair[at].command(command)["text"].to_string(), "is now the active");
        assert_eq!(pair.protected_active(), active);
        pair.is_served();
        let response = pair[active].open("http").transact("TRANSFER 8 9 1", None).unwrap();
        response.is_problem(409, "DFS065");
    }
    pair.heals();
}

#[test]
fn an_alternate_names_the_active_and_shows_its_lag() {
    let mut pair = Pair::new(&[PATIENT]);
    pair.stop_load();
    let (active, response) =
        (pair[0].address("http"), pair[1].open("http").transact("BALANCE 1", None).unwrap());
    response.is_problem(503, "NOT_ACTIVE");
    assert_eq!(response.header("Downey-Active"), Some(active));
    assert_eq!(pair[1].status().unwrap()["active"]["http"], active);
    let no_lag = json!({ "records": 0, "milliseconds": 0 });
    wait_until("no lag", || (0..2).all(|at| pair[at].status().unwrap()["lag"] == no_lag));
    assert_eq!(pair[0].metric("downey_xrf_protected"), 1.0);
    wait_until("tracking", || {
        let rows = pair[0].command("/DIS HSB")["rows"].clone();
        rows[0]["Role"] == "ACTIVE" && rows[1]["Phase"] == "TRACKING IN PROGRESS"
    });
    assert_eq!(pair[1].command("/DIS HSB")["rows"][0]["Role"], "BACKUP");
    assert_has(&refused(&pair[1], "/STOP TRAN DEBCRED"), "is the alternate");
    assert_has(&pair[0].command("/UNLOCK SYSTEM")["text"].to_string(), "has no effect");
}

#[test]
fn a_signal_hands_over_and_a_freeze_ends_both() {
    let mut pair = Pair::new(&[PATIENT, "xrf.auto=false"]);
    pair[0].terminate().succeeds();
    pair.is_served();
    pair.start(0);
    assert_eq!(pair.protected_active(), 1);

    pair[1].command("/CHECKPOINT FREEZE");
    pair[1].wait().succeeds();
    assert!(!pair[0].wait().exits_with(0).stderr.contains("takeover"));
    (0..2).for_each(|at| pair.start(at));
    let books = pair.stop_load();
    assert_eq!(pair[pair.protected_active()].audit(), books);
}

#[test]
fn stop_backup_ends_only_the_alternate() {
    let mut pair = Pair::new(&[PATIENT]);
    for at in [0, 1] {
        pair[at].command("/STOP BACKUP");
        pair[1].wait().succeeds();
        pair.is_served();
        assert_has(&refused(&pair[0], "/SWITCH SYSTEM"), "no alternate is in sync");
        pair.start(1);
        assert_eq!(pair.protected_active(), 0);
    }
    pair.heals();
}

#[test]
fn without_auto_a_takeover_waits_for_the_operator() {
    let mut pair = Pair::new(&[PATIENT, "xrf.auto=false"]);
    pair[0].kill();
    pair[1].wait_for_output("DFS3869");
    assert!(pair.has(1, "alternate", true));
    assert_has(&pair[1].command("/DIS HSB")["text"].to_string(), "TAKEOVER REQUESTED");
    pair[1].command("/SWITCH SYSTEM FORCE");
    let books = pair.stop_load();
    assert_eq!(pair[1].audit(), books);
}

#[test]
fn surveillance_is_stopped_changed_and_started() {
    let mut pair = Pair::new(&[PATIENT]);
    assert_has(&refused(&pair[1], "/CHANGE SURV TIMEOUT 20MS"), "three intervals");
    assert_has(&refused(&pair[1], "/CHANGE SURV TIMEOUT SOON"), "250MS");
    pair[1].command("/STOP SURVEILLANCE");
    pair[1].command("/CHANGE SURVEILLANCE LNK INTERVAL 50MS TIMEOUT 300MS");
    pair[0].signal(Signal::STOP);
    // Only time can show that nothing happens.
    std::thread::sleep(std::time::Duration::from_secs(1));
    assert!(pair.has(1, "alternate", true));
    pair[1].command("/START SURVEILLANCE");
    pair.is_served();
    assert!(pair.has(1, "active", false));
}

#[test]
fn a_system_that_runs_alone_says_so() {
    let folder = Folder::unloaded_bank();
    let server = folder.serve(&[]);
    assert_has(&server.command("/DIS HSB")["text"].to_string(), "runs alone");
    assert_has(&refused(&server, "/SWITCH SYSTEM"), "xrf.witness");
    let bad = ["--data", &folder.join("other").display().to_string(), "--set", "xrf.witness=here"];
    folder.run("serve", &[&bad[..], &["--free-ports"]].concat()).fails_with("XRF001");
}
