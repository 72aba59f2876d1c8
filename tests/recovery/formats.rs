//! Data of each format version still opens, and data of a newer one is refused untouched.
//!
//! `UPDATE_FIXTURES=1` makes the fixtures of this build's versions, where they are missing.

use std::fs;
use std::path::{Path, PathBuf};

use super::{SETTINGS, bank, books, contents, copies, deposit, files, lose, lose_store};
use crate::harness::{Folder, Server, assert_has, command, wait_until};

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");
const MAX_FIXTURE_BYTES: usize = 400_000;

fn copy_files(from: &Path, to: &Path) {
    for file in files(from) {
        let target = to.join(file.strip_prefix(from).unwrap());
        fs::create_dir_all(target.parent().unwrap()).unwrap();
        fs::copy(file, target).unwrap();
    }
}

fn key_setting() -> String {
    format!("[encryption]\nkey_command = \"echo {:064}\"\n", 1)
}

/// Where the fixture for the format of `folder` belongs.
fn fixture_for(folder: &Folder) -> PathBuf {
    let identity = folder.read("data/log/identity");
    Path::new(FIXTURES).join(format!("format-{}", identity.split(' ').nth(1).unwrap()))
}

/// A killed bank: a deposit each in the copy, the accumulation, an archive and the online log, and
/// one that is queued.
fn make_fixture(folder: &Folder) {
    // The audit trail stores paths, which must not be those of this machine.
    let mut serve = command(&["serve", ".", "--free-ports"]);
    let mut server = Server::start(serve.current_dir(folder.path()), &folder.join("data"));
    server.command("INIT.DBDSGRP GRPNAME(MONEY) MEMBERS(ACCTDB)");
    for command in ["GENJCL.IC", "GENJCL.CA", "GENJCL.ARCHIVE", "/PSTOP TRAN DEBCRED"] {
        deposit(&server, 1, 1);
        server.command(command);
    }
    server.client("send", &["--no-wait", "DEBCRED 1 1 1 1"]).succeeds();
    server.kill();
    lose(&folder.join("data/endpoints.json"));
    let fixture = fixture_for(folder);
    fs::create_dir(&fixture).unwrap();
    fs::write(fixture.join("downey.toml"), folder.read("downey.toml")).unwrap();
    ["data", "copies"].iter().for_each(|it| copy_files(&folder.join(it), &fixture.join(it)));
    assert!(contents(&fixture).values().map(Vec::len).sum::<usize>() < MAX_FIXTURE_BYTES);
}

fn unpack(fixture: &Path) -> Folder {
    let folder = Folder::unloaded_bank();
    folder.write("downey.toml", SETTINGS);
    copy_files(fixture, &folder.join(""));
    folder
}

#[test]
fn each_format_version_restarts_and_recovers() {
    let (plain, encrypted) = (bank(""), bank(&key_setting()));
    encrypted.run("key apply", &[]).succeeds();
    for folder in [plain, encrypted] {
        let ours = fixture_for(&folder);
        if !ours.is_dir() && std::env::var_os("UPDATE_FIXTURES").is_some() {
            make_fixture(&folder);
        }
        assert!(
            ours.is_dir(),
            "make {} by running this test with UPDATE_FIXTURES=1",
            ours.display()
        );
    }
    let entries = fs::read_dir(FIXTURES).unwrap().map(Result::unwrap);
    for fixture in entries.filter(|it| it.file_name().to_string_lossy().starts_with("format-")) {
        for recovers in [false, true] {
            let folder = unpack(&fixture.path());
            folder.run("log verify", &[]).succeeds();
            if recovers {
                lose_store(&folder);
                assert_has(&folder.run("db recover", &[]).succeeds(), "restore the accumulation");
            }
            assert_has(&folder.run("db verify", &[]).succeeds(), "the copies: 2 sound");
            assert_has(&folder.run("dbrc", &["LIST.DBDSGRP"]).succeeds(), "MONEY");
            let server = folder.serve(&[]);
            assert_eq!(server.audit(), books(4));
            server.command("/START TRAN DEBCRED");
            wait_until("the queued deposit", || server.transact("BALANCE 1") == "OK 5");
        }
    }
}

/// Raises the version of a copy or an archive, with the checksum that a newer writer would give it.
fn make_newer(file: &Path) {
    let mut bytes = fs::read(file).unwrap();
    bytes[8] += 1;
    let checksum = crc32fast::hash(&bytes[..10]);
    bytes[10..14].copy_from_slice(&checksum.to_le_bytes());
    fs::write(file, bytes).unwrap();
}

#[test]
fn a_newer_data_folder_is_refused_untouched() {
    let folder = bank("");
    folder.run("db copy", &[]).succeeds();
    folder.write("data/log/identity", "downey 999 whatever it may say\n");
    let before = contents(&folder.join(""));
    folder.run("serve", &["--free-ports"]).fails_with("STO002");
    for command in ["db recover", "db copy", "db verify", "log verify"] {
        folder.run(command, &[]).fails_with("STO002");
    }
    assert!(before == contents(&folder.join("")));
}

#[test]
fn a_newer_copy_or_archive_is_refused_and_not_passed_over() {
    for is_copy in [true, false] {
        let folder = bank("");
        folder.run("db copy", &[]).succeeds();
        deposit(&folder.serve(&[]), 1, 1);
        folder.run("dbrc", &["GENJCL.ARCHIVE"]).succeeds();
        lose_store(&folder);
        let newer = if is_copy { copies(&folder) } else { files(&folder.join("data/archive")) };
        newer.iter().for_each(|file| make_newer(file));
        let before = contents(&folder.join(""));
        folder.run("db recover", &[]).fails_with("Use the newer Downey");
        assert!(before == contents(&folder.join("")));
    }
}
