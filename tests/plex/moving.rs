//! Into a plex and out of it; copies.

use serde_json::json;

use super::{Depositors, Plex};
use crate::harness::{Books, Folder, Server, assert_has, wait_until};
use crate::two_phase::postgres::Postgres;

/// Leaves a deposit of 1 on the queue of a stopped transaction.
fn queue_a_deposit(server: &Server) {
    let body = json!({ "text": "DEBCRED 7 1 1 1", "wait": false });
    assert_eq!(server.post("/v1/transactions", &[], body).status, 202);
}

#[test]
fn data_queues_keys_stops_and_definitions_go_into_a_plex_and_come_back() {
    let (folder, engine) = (Folder::bank(), Postgres::new());
    let plex = Plex { folder, url: engine.url(), engine };
    let setting = ["--set", &plex.setting()];
    let deposit = |server: &Server| server.open("http").transact("DEBCRED 7 1 1 5", Some("once"));
    let check = |server: &Server, waiting: u64| {
        assert_eq!(deposit(server).unwrap().reply(), "OK 5");
        assert_eq!(server.transact("PEEK 7"), "OK 5");
        assert_eq!(
            server.command("QRY TRAN NAME(DEBCRED) SHOW(QCNT)")["rows"][0]["LQCnt"],
            waiting
        );
        queue_a_deposit(server);
    };
    let mut server = plex.folder.serve(&[]);
    assert_eq!(deposit(&server).unwrap().reply(), "OK 5");
    server.command("CRE TRAN NAME(PEEK) SET(PGM(BALANCE))");
    server.command("/PSTOP TRAN DEBCRED");
    check(&server, 0);
    for round in [1, 3] {
        server.kill();
        plex.folder.run("plex enter", &setting).succeeds();
        let mut member = plex.serve(2, &[]);
        check(&member, round);
        plex.folder.run("plex leave", &setting).fails_with("the member IMS2 is running");
        member.kill();
        plex.folder.run("plex leave", &setting).succeeds();
        server = plex.folder.serve(&[]);
        check(&server, round + 1);
    }
    server.command("/START TRAN DEBCRED");
    wait_until("the queue to drain", || server.transact("BALANCE 7") == "OK 10");
    assert_eq!(server.audit(), Books { sum: 10, history: 6 });
    server.terminate().succeeds();
    plex.folder.run("db copy", &[]).succeeds();
    plex.folder.run("db recover", &[]).succeeds();
    assert_has(&plex.folder.run("db verify", &[]).succeeds(), "no damage found");
}

#[test]
fn a_copy_that_is_made_under_load_balances_and_fills_a_new_plex() {
    let mut plex = Plex::new();
    let members = [1, 2].map(|number| plex.serve(number, &[]));
    let copy = plex.folder.join("copy").display().to_string();
    let all = Depositors::at(&members.each_ref()).during(|_| {
        plex.folder.run("plex copy", &[&copy, "--set", &plex.setting()]).succeeds();
    });
    drop(members);
    plex.engine = Postgres::new();
    plex.url = plex.engine.url();
    plex.folder.run("plex enter", &["--data", &copy, "--set", &plex.setting()]).succeeds();
    assert_has(&plex.folder.run("db verify", &["--set", &plex.setting()]).succeeds(), "no damage");
    let copied = plex.serve(1, &[]).audit();
    assert!((1..all.history).contains(&copied.history), "{copied:?} of {all:?}");
}

#[test]
fn the_engine_s_own_dump_of_a_running_plex_restores_it() {
    let mut plex = Plex::new();
    let (members, restored) = ([1, 2].map(|number| plex.serve(number, &[])), Postgres::new());
    let all = Depositors::at(&members.each_ref()).during(|_| plex.engine.dump_into(&restored));
    drop(members);
    (plex.url, plex.engine) = (restored.url(), restored);
    let copied = plex.serve(1, &[]).audit();
    assert!((1..all.history).contains(&copied.history), "{copied:?} of {all:?}");
}

#[test]
fn init_loads_a_sample_into_the_plex() {
    let (folder, engine) = (Folder::empty(), Postgres::new());
    let setting = format!("plex.url={}", engine.url());
    folder.run("init", &["--sample", "bank", "--set", &setting]).succeeds();
    let permissions = std::fs::metadata(folder.join("downey.toml")).unwrap().permissions();
    assert_eq!(std::os::unix::fs::PermissionsExt::mode(&permissions) & 0o077, 0);
    assert_eq!(folder.serve(&[]).transact("DEBCRED 100000 10 1 5"), "OK 5");
    assert_eq!(engine.query("SELECT count(*) > 100000 FROM downey_entries"), "t");
}

#[test]
fn an_init_that_fails_leaves_the_plex_fit_for_the_next_and_none_adds_to_a_plex() {
    let (folder, other, engine) = (Folder::empty(), Folder::empty(), Postgres::new());
    let setting = format!("plex.url={}", engine.url());
    let init =
        |folder: &Folder, sample| folder.run("init", &["--sample", sample, "--set", &setting]);
    engine.query(
        "CREATE TABLE downey_entries (
             key bytea PRIMARY KEY CONSTRAINT no_room CHECK (key < '\\x00000100'), value bytea)",
    );
    init(&folder, "phonebook").fails_with("Run it again");
    let member = Folder::unloaded_bank();
    member.run("serve", &["--free-ports", "--set", &setting]).fails_with("is not whole");
    engine.query("ALTER TABLE downey_entries DROP CONSTRAINT no_room");
    init(&folder, "phonebook").succeeds();
    assert_has(&folder.run("db verify", &[]).succeeds(), "no damage");
    assert!(!folder.join("data/sample").exists());
    init(&other, "phonebook").fails_with("the plex has data already. Name an empty database.");
}

#[test]
fn an_encrypted_system_enters_only_by_consent_and_leaves_encrypted() {
    let (folder, engine) = (Folder::bank(), Postgres::new());
    let plex = Plex { folder, url: engine.url(), engine };
    plex.folder.set_key();
    plex.folder.run("key apply", &[]).succeeds();
    let setting = ["--set", &plex.setting(), "--set", "plex.unencrypted=true"];
    plex.folder.run("plex enter", &setting[..2]).fails_with("gets the data unencrypted");
    plex.folder.run("plex enter", &setting).succeeds();
    let applied = plex.folder.run("key apply", &setting).succeeds();
    assert_has(&applied, "only this member's data folder");
    let keyless = [&setting[..2], &["--set", "encryption.key_file="]].concat();
    plex.folder.run("key apply", &keyless).fails_with("encrypt the engine's disks");
    let deposit = |server: Server| server.open("http").transact("DEBCRED 7 1 1 5", Some("MARKER"));
    assert_eq!(deposit(plex.folder.serve(&setting)).unwrap().reply(), "OK 5");
    plex.folder.run("plex leave", &setting).succeeds();
    assert_eq!(plex.folder.files_with("data", "MARKER"), [""; 0]);
    assert_eq!(deposit(plex.folder.serve(&[])).unwrap().reply(), "OK 5");
    plex.folder.write("downey.toml", "");
    plex.folder.run("db verify", &[]).fails_with("STO016");
}
