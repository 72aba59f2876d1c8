//! Each failure that a pair must survive.

use std::fs;

use super::pair::{PATIENT, Pair, refused};
use super::relay::{BY_RELAY, Relay};
use crate::harness::{Signal, assert_has, wait_until};

pub fn kill_and_freeze_the_active(mut pair: Pair) -> Pair {
    let active = pair.protected_active();
    pair[active].kill();
    pair.is_served();
    pair.start(active);

    let active = pair.protected_active();
    pair[active].signal(Signal::STOP);
    pair.is_served();
    pair[active].signal(Signal::CONT);
    pair[active].wait_for_output("another system has taken over");
    pair
}

#[test]
fn a_killed_active_and_a_frozen_one_are_replaced_and_rejoin() {
    kill_and_freeze_the_active(Pair::new(&[])).heals();
}

#[test]
fn a_frozen_alternate_is_dropped_and_does_not_take_over_when_it_wakes() {
    let mut pair = Pair::new(&[]);
    let active = pair.protected_active();
    let epoch = pair[active].metric("downey_xrf_epoch");
    pair[1 - active].signal(Signal::STOP);
    wait_until("the active to go on alone", || pair.has(active, "active", false));
    pair.is_served();
    pair[1 - active].signal(Signal::CONT);
    assert_eq!(pair.protected_active(), active);
    assert_eq!(pair[active].metric("downey_xrf_epoch"), epoch);
    pair.heals();
}

#[test]
fn a_cut_link_leaves_one_active() {
    let mut pair = Pair::half(&[BY_RELAY]);
    let mut relays = vec![Relay::before(pair[0].address("peer"), u64::MAX)];
    pair.start(1);
    relays.push(Relay::before(pair[1].address("peer"), u64::MAX));
    pair.protected_active();
    relays.iter().for_each(|relay| relay.allow(0));
    let is_settled =
        |at: usize| pair.has(at, "active", false) && pair.has(1 - at, "alternate", false);
    wait_until("one to go on alone", || is_settled(0) || is_settled(1));
    pair.is_served();
    relays.iter().for_each(|relay| relay.allow(u64::MAX));
    pair.heals();
}

#[test]
fn both_are_killed_and_start_in_either_order() {
    let mut pair = Pair::new(&[PATIENT]);
    for first in [|active| active, |active| 1 - active] {
        let active = pair.protected_active();
        for at in 0..2 {
            pair[at].signal(Signal::STOP);
        }
        (0..2).for_each(|at| pair[at].kill());
        pair.start(first(active));
        pair.is_served();
        pair.start(1 - first(active));
    }
    pair.heals();
}

#[test]
fn either_may_crash_during_the_copy() {
    let mut pair = Pair::half(&[PATIENT, BY_RELAY]);
    for victim in [1, 0] {
        let _relay = Relay::before(pair[0].address("peer"), 4000);
        pair.start(1);
        pair[1].wait_for_output("copying the data");
        pair.is_served();
        pair[victim].kill();
        pair[1 - victim].kill();
        pair.start(0);
    }
    let _relay = Relay::before(pair[0].address("peer"), u64::MAX);
    pair.start(1);
    pair.protected_active();
    let names = fs::read_dir(pair.data(1)).unwrap().map(|entry| entry.unwrap().file_name());
    assert_eq!(names.filter(|name| name.to_string_lossy().starts_with("store")).count(), 1);
    pair.heals();
}

#[test]
fn the_alternate_may_crash_before_or_after_its_swap() {
    let mut pair = Pair::new(&[PATIENT]);
    for swaps in [0, 1] {
        let (active, witness) = (pair.protected_active(), pair.folder.join("witness"));
        let versions = || {
            let names = fs::read_dir(&witness).unwrap().map(|entry| entry.unwrap().path());
            names.filter(|name| name.extension().is_some_and(|kind| kind == "json")).count()
        };
        let before = versions();
        pair[active].kill();
        wait_until("the swap", || versions() >= before + swaps);
        pair[1 - active].kill();
        pair.start(active);
        pair.start(1 - active);
        pair.is_served();
    }
    pair.heals();
}

#[test]
fn an_active_that_returns_with_an_empty_disk_is_a_stranger() {
    let mut pair = Pair::new(&[PATIENT]);
    pair[1].signal(Signal::STOP);
    pair[0].kill();
    fs::remove_dir_all(pair.data(0)).unwrap();
    pair.start(0);
    assert!(pair.has(0, "alternate", false));
    assert_has(&refused(&pair[0], "/SWITCH SYSTEM FORCE"), "not in sync");
    pair[1].signal(Signal::CONT);
    assert_eq!(pair.protected_active(), 1);
    pair.heals();
}

#[test]
fn a_paired_folder_is_not_run_alone_or_from_an_old_copy() {
    let mut pair = Pair::half(&[]);
    pair[0].kill();
    pair.folder.run("serve", &["--free-ports"]).fails_with("STO007");
    let (file, arguments) = (pair.folder.join("data/pairing"), pair.arguments(0));
    let old = fs::read(&file).unwrap();
    pair.start(0);
    pair[0].kill();
    fs::write(&file, old).unwrap();
    let arguments: Vec<_> = arguments.iter().map(String::as_str).chain(["--free-ports"]).collect();
    pair.folder.run("serve", &arguments).fails_with("XRF014");

    fs::remove_file(&file).unwrap();
    assert!(pair.folder.serve(&[]).audit().history > 0);
}

#[test]
fn with_the_witness_out_of_reach_a_healthy_pair_works_and_a_takeover_waits() {
    let mut pair = Pair::new(&[PATIENT]);
    let obstacle = pair.folder.join("witness/0000009999.json");
    fs::create_dir(&obstacle).unwrap();
    pair.is_served();
    pair[0].kill();
    pair[1].wait_for_output("XRF006");
    assert_eq!(pair[1].status().unwrap()["role"], "alternate");
    fs::remove_dir(&obstacle).unwrap();
    pair.is_served();
    pair.start(0);
    pair.heals();
}

#[test]
fn an_alternate_whose_dbd_would_misread_the_data_says_so_and_protects_nothing() {
    let mut pair = Pair::half(&[PATIENT]);
    let (file, balance) = ("defs/ACCTDB.dbd", "START=5,BYTES=8,TYPE=P");
    let fitting = pair.folder.read(file);
    assert_has(&fitting, balance);
    pair.folder.write(file, fitting.replace(balance, "START=5,BYTES=8,TYPE=X"));
    pair.start(1);
    for at in 0..2 {
        pair[at].wait_for_output("XRF016 IMS2 follows the log, but cannot take over: DBD ACCTDB");
    }
    pair.is_served();
    assert!(pair.has(0, "active", false) && pair.has(1, "alternate", false));
    assert_has(&refused(&pair[1], "/SWITCH SYSTEM FORCE"), "field BALANCE");

    pair[1].kill();
    pair.folder.write(file, fitting);
    pair.start(1);
    pair.heals();
}

#[test]
fn an_alternate_notices_when_a_new_active_outgrows_its_dbd() {
    let mut pair = Pair::half(&[PATIENT]);
    let dbd = pair.folder.read("defs/ACCTDB.dbd");
    pair.folder.write("defs/ACCTDB.dbd", dbd.replace("BYTES=100", "BYTES=120"));
    pair.start(1);
    pair.protected_active();
    pair.stop_load();
    pair[0].command("/SWITCH SYSTEM");
    pair[0].wait_for_output("XRF016");
    wait_until("no protection", || pair.has(1, "active", false) && pair.has(0, "alternate", false));
    assert_has(&pair[1].command("/DIS HSB")["text"].to_string(), "was 120 and is now 100");
}
