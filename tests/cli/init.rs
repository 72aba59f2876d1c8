use std::fs;

use crate::harness::{Folder, Process, Signal, assert_has, command, downey, wait_until};

/// A load that is still going when the test has finished with it.
fn begin_long_load(path: &str) -> Process {
    let process =
        Process::spawn(&mut command(&["init", path, "--sample", "bank", "--scale", "9999"]));
    wait_until("the load to begin", || fs::exists(format!("{path}/data/log/identity")).unwrap());
    process
}

#[test]
fn an_empty_system_keeps_its_settings_and_can_be_served() {
    let folder = Folder::empty();
    folder.run("init", &["--set", "regions.count=3"]).succeeds();
    assert_has(&folder.read("downey.toml"), "[regions]\ncount = 3\n\n[system]\nid = \"IMS1\"\n");
    assert_has(&folder.run("check", &[]).succeeds(), "no problems");
    let server = folder.serve(&[]);
    assert_eq!(server.status().unwrap()["id"], "IMS1");
    assert_eq!(server.metric("downey_regions"), 3.0);
}

#[test]
fn the_sample_is_loaded_where_data_says() {
    let (folder, data) = (Folder::empty(), Folder::empty());
    folder.run("init", &["--sample", "bank", "--data", data.path()]).succeeds();
    assert!(!folder.join("data").exists());
    let server = folder.serve(&["--data", data.path()]);
    assert_eq!(server.transact("DEBCRED 100000 10 1 1"), "OK 1");
    assert_eq!(server.transact("BALANCE 100001"), "ERROR there is no account 100001");
}

#[test]
fn nothing_is_overwritten() {
    for name in ["downey.toml", "defs/mine", "data/mine"] {
        let folder = Folder::empty();
        folder.write(name, "mine");
        folder.run("init", &["--sample", "bank"]).fails_with("overwrites nothing");
        assert_eq!(folder.read(name), "mine");
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
    }
}

#[test]
fn a_failure_leaves_only_what_was_there() {
    let folder = Folder::empty();
    folder.write("notes", "mine");
    fs::create_dir(folder.join("data")).unwrap();
    folder.run("init", &["--sample", "shoes"]).fails_with("Choose from: bank");
    folder.run("init", &["--set", "regions.count=many"]).fails_with("regions.count cannot be");
    folder.run("init", &["--sample", "bank", "--scale", "999999"]).fails_with("was not loaded");
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 2);
    assert_eq!(fs::read_dir(folder.join("data")).unwrap().count(), 0);

    let under_a_file = format!("{}/notes/system", folder.path());
    downey(&["init", &under_a_file]).fails_with("Not a directory");
}

#[test]
fn an_interrupted_load_is_taken_back() {
    let parent = Folder::empty();
    let mut init = begin_long_load(&format!("{}/bank", parent.path()));
    init.signal(Signal::INT);
    init.wait().fails_with("a signal interrupted it");
    assert!(!parent.join("bank").exists());
}

#[test]
fn a_killed_load_is_refused_by_every_command() {
    let folder = Folder::empty();
    begin_long_load(folder.path()).kill();
    folder.run("serve", &["--free-ports"]).fails_with("`init` has not finished");
    folder.dli("BANK", "").fails_with("`init` has not finished");
    folder.run("init", &[]).fails_with("`init` has not finished");
}
