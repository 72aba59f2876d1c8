//! DBRC across a takeover.

use super::pair::{Pair, refused};
use crate::harness::{assert_has, wait_until};

#[test]
fn a_copy_of_one_member_and_the_log_of_the_other_recover_a_lost_pair() {
    let mut pair = Pair::new(&["log.archive_size=1KiB", "recovery.genmax=9"]);
    let (active, alternate) = (pair.protected_active(), 1 - pair.protected_active());
    pair[active].command("INIT.DBDSGRP GRPNAME(MONEY) MEMBERS(ACCTDB)");
    pair.folder.run("db copy", &["--data", &pair.data(active)]).succeeds();
    let listing = pair[alternate].command("LIST.RECON").to_string();
    assert!(listing.contains("MONEY") && listing.contains("copy of the whole"), "{listing}");
    assert_has(&refused(&pair[alternate], "GENJCL.IC"), "CMD003");
    pair.is_served();
    pair[active].kill();
    wait_until("a takeover", || pair.has(alternate, "active", false));
    let books = pair.stop_load();
    pair[alternate].kill();

    let data = pair.data(alternate);
    pair.folder.run("db recover", &["--data", &data]).fails_with("RCV008");
    pair.folder.run("db recover", &["--data", &data, "--leave-pair"]).succeeds();
    assert_eq!(pair.folder.serve(&["--data", &data]).audit(), books);
}

#[test]
fn a_member_that_joined_after_the_last_copy_makes_one_when_it_takes_over() {
    let mut pair = Pair::half(&[]);
    pair.folder.run("db copy", &["--data", &pair.data(0)]).succeeds();
    pair.is_served();
    pair.start(1);
    assert_eq!(pair.protected_active(), 0);
    pair[0].kill();
    std::fs::remove_dir_all(pair.data(0)).unwrap();
    wait_until("a takeover", || pair.has(1, "active", false));
    let listing = || pair[1].command("LIST.RECON")["text"].to_string();
    wait_until("a second copy", || listing().matches("copy of the whole").count() == 2);
    let books = pair.stop_load();
    pair[1].kill();

    let data = pair.data(1);
    pair.folder.run("db recover", &["--data", &data, "--leave-pair"]).succeeds();
    assert_eq!(pair.folder.serve(&["--data", &data]).audit(), books);
}
