//! Encryption at rest: what the files show, and what a want of the right key does.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use serde_json::json;

use super::{bank, books, contents, copies, deposit, files, flip, lose, lose_store};
use crate::harness::{Folder, assert_has, downey, run};

/// In a segment's key and its data, an idempotency key, a queued message, and the RECON.
const MARKERS: [&str; 5] = ["KEY-ZQJXW", "DATA-VKYHF", "once-gmtrb", "31415926", "PWLUGRP"];
const NOTES: &str = " DBD NAME=NOTES,ACCESS=HDAM\n SEGM NAME=NOTE,BYTES=19\n \
    FIELD NAME=(K,SEQ,U),START=1,BYTES=9\n FIELD NAME=TEXT,START=10,BYTES=10\n DBDGEN\n END\n";
const PLACES: &str = "second = \"second\"\n[recovery]\narchives = \"far\"\n";

fn note() -> String {
    json!({ "segment": "NOTE", "fields": { "K": MARKERS[0], "TEXT": MARKERS[1] } }).to_string()
        + "\n"
}

/// Leaves the markers in every kind of file, makes 12 deposits, and ends in a kill.
fn work(folder: &Folder) {
    folder.write("defs/NOTES.dbd", NOTES);
    run(&mut folder.command("db load", &["NOTES", "-"]), note()).succeeds();
    let mut server = folder.serve(&[]);
    server.command(&format!("INIT.DBDSGRP GRPNAME({}) MEMBERS(ACCTDB)", MARKERS[4]));
    server.command("/PSTOP TRAN TRANSFER");
    server.client("send", &["--no-wait", &format!("TRANSFER 1 2 {}", MARKERS[3])]).succeeds();
    server.open("http").transact("DEBCRED 1 1 1 1", Some(MARKERS[2])).unwrap().reply();
    server.terminate().succeeds();
    let mut server = folder.serve(&[]);
    for command in ["GENJCL.IC", "GENJCL.CA", "GENJCL.ARCHIVE"] {
        server.command(command);
        deposit(&server, 1, 3);
    }
    deposit(&server, 1, 2);
    server.kill();
}

#[track_caller]
fn is_intact(folder: &Folder, deposits: u64) {
    assert_eq!(folder.run("db unload", &["NOTES", "-"]).succeeds(), note());
    folder.run("db verify", &[]).succeeds();
    folder.run("log verify", &[]).succeeds();
    let mut server = folder.serve(&[]);
    assert_eq!(server.audit(), books(deposits));
    server.terminate().succeeds();
}

#[track_caller]
fn shows_nothing(folder: &Folder) {
    assert_eq!(MARKERS.map(|it| folder.files_with("", it)).concat(), [""; 0]);
}

fn encrypted_bank() -> Folder {
    let folder = bank(PLACES);
    folder.set_key();
    folder.run("key apply", &[]).succeeds();
    work(&folder);
    folder
}

#[test]
fn no_file_shows_the_data_and_every_tool_reads_it() {
    let folder = encrypted_bank();
    shows_nothing(&folder);
    assert_has(&folder.run("log print", &[]).succeeds(), "ACCTDB");
    assert_has(&folder.run("log report", &[]).succeeds(), "TRANSFER");
    is_intact(&folder, 12);
    folder.run("db recover", &["ACCTDB"]).succeeds();
    lose_store(&folder);
    lose(&folder.join("data/log"));
    assert_has(&folder.run("db recover", &[]).succeeds(), "restore the copy");
    is_intact(&folder, 12);
    shows_nothing(&folder);
}

#[test]
fn a_plain_system_is_refused_with_a_key_until_that_is_applied() {
    let folder = bank(PLACES);
    work(&folder);
    for marker in MARKERS {
        for place in ["data/store", "data/archive", "copies"] {
            assert!(!folder.files_with(place, marker).is_empty(), "no {marker} in {place}");
        }
    }
    folder.run("key apply", &[]).fails_with("no key is set");
    folder.set_key();
    folder.run("serve", &["--free-ports"]).fails_with("STO017");
    folder.run("db verify", &["--set", "encryption.key_file="]).succeeds();

    folder.run("key apply", &[]).succeeds();
    shows_nothing(&folder);
    is_intact(&folder, 12);
    lose_store(&folder);
    folder.run("db recover", &[]).succeeds();
    is_intact(&folder, 12);
}

#[test]
fn a_missing_or_wrong_key_is_refused_and_harms_nothing() {
    let folder = encrypted_bank();
    let other = folder.join("other").display().to_string();
    downey(&["key", "new", &other]).succeeds();
    downey(&["key", "new", &other]).fails_with("is there already");
    let secret = folder.read("keys").rsplit_once(':').unwrap().1[..64].to_owned();
    folder.write("open", folder.read("keys"));
    fs::set_permissions(folder.join("open"), fs::Permissions::from_mode(0o644)).unwrap();
    let kept =
        || ["data/log", "data/archive", "second", "copies"].map(|it| contents(&folder.join(it)));
    let before = kept();
    let cases = [
        ("key_file=".into(), "no key is set"),
        ("key_file=other".into(), "which is not among those given"),
        ("key_file=absent".into(), "No such file"),
        ("key_file=open".into(), "chmod 600"),
        (format!("key_command=echo {secret}0"), "line 1 is not"),
        (format!("key_command=echo {secret}; exit 3"), "exit status: 3"),
        ("key_command=yes".into(), "more than 64 KiB"),
    ];
    for (setting, cause) in cases {
        let set = ["--set", "encryption.key_file=", "--set", &format!("encryption.{setting}")];
        for command in ["serve", "db recover", "db copy", "log print", "log verify", "key apply"] {
            let ports = Vec::from_iter((command == "serve").then_some("--free-ports"));
            let ended = folder.run(command, &[&set[..], &ports].concat()).exits_with(1);
            assert_has(&ended.stderr, cause);
            assert!(!ended.stderr.contains(&secret[..16]), "{}", ended.stderr);
        }
    }
    assert!(before == kept());
    let by_command = format!("encryption.key_command=cat {}", folder.join("keys").display());
    let mut server = folder.serve(&["--set", "encryption.key_file=", "--set", &by_command]);
    assert_eq!(server.audit(), books(12));
    assert!(!server.terminate().stderr.contains(&secret[..16]));
    assert_eq!(folder.files_with("data", &secret[..16]), [""; 0]);
}

#[test]
fn an_old_key_is_needed_until_the_new_one_is_applied() {
    let folder = encrypted_bank();
    let old = folder.read("keys").rsplit_once("# ").unwrap().1.trim().to_owned();
    downey(&["key", "add", folder.join("keys").to_str().unwrap()]).succeeds();
    deposit(&folder.serve(&[]), 1, 3);
    is_intact(&folder, 15);
    let both = folder.read("keys");
    let newest = both.lines().last().unwrap();
    folder.write("keys", newest);
    folder.run("serve", &["--free-ports"]).fails_with(&format!("the key {old}"));

    folder.write("keys", &both);
    let copy = copies(&folder).remove(0);
    flip(&copy);
    folder.run("key apply", &[]).fails_with("keep every key");
    flip(&copy);
    assert_has(&folder.run("key apply", &[]).succeeds(), &format!("no longer need {old}."));
    folder.write("keys", newest);
    is_intact(&folder, 15);
    folder.run("dbrc", &["GENJCL.ARCHIVE"]).succeeds();
    lose(&folder.join("data"));
    folder.run("db recover", &[]).succeeds();
    is_intact(&folder, 15);
}

#[test]
fn data_copies_and_keys_are_private_to_their_owner() {
    let folder = Folder::unloaded_bank();
    folder.write("downey.toml", format!("[log]\n{PLACES}"));
    folder.set_key();
    fs::create_dir(folder.join("data")).unwrap();
    fs::set_permissions(folder.join("data"), fs::Permissions::from_mode(0o755)).unwrap();
    downey(&["key", "add", folder.join("keys").to_str().unwrap()]).succeeds();
    for command in ["GENJCL.IC", "GENJCL.ARCHIVE"] {
        folder.run("dbrc", &[command]).succeeds();
    }
    let mode = |path: &std::path::Path| path.metadata().unwrap().permissions().mode() & 0o777;
    for name in ["data", "data/store", "data/log", "data/archive", "second", "far", "copies"] {
        assert_eq!(mode(&folder.join(name)), 0o700, "{name}");
    }
    for name in ["keys", "data/log", "data/archive", "data/recon", "second", "far", "copies"] {
        let mut files = files(&folder.join(name));
        // These hold a number each.
        files.retain(|file| !["identity", "dual", "origin"].iter().any(|it| file.ends_with(it)));
        assert!(!files.is_empty() && files.iter().all(|file| mode(file) == 0o600), "{files:?}");
    }
}
