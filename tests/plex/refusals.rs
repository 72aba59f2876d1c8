//! What a member will not start with, and what it will not do.

use super::{Plex, borrowed};
use crate::harness::{Finished, Folder, assert_has};

#[track_caller]
fn start(plex: &Plex, number: usize, settings: &[&str]) -> Finished {
    let arguments = plex.arguments(number, settings);
    plex.folder.run("serve", &[&borrowed(&arguments)[..], &["--free-ports"]].concat())
}

#[test]
fn a_start_is_refused_with_its_cause() {
    let plex = Plex::new();
    let absent = plex.url.replace("bank@", "bank:hunter2@").replace("5432", "5433");
    let unknown = plex.url.replace("5432/postgres", "5432/other");
    for (setting, cause) in [
        ("plex.url=mysql://bank".into(), "PLX001 plex.url cannot be read"),
        (format!("plex.url={absent}"), "Connection refused"),
        (format!("plex.url={unknown}"), "database \"other\" does not exist"),
        ("xrf.witness=file:witness".into(), "xrf.witness"),
        ("listen.dbctl=127.0.0.1:0".into(), "no two-phase commit"),
        ("recovery.auto_restart=false".into(), "recovery.auto_restart"),
        ("msc.listen=true".into(), "PLX015"),
        ("subsystems.postgres=DB=postgresql://bank:hunter2@db".into(), "no two-phase commit"),
        ("encryption.key_file=keys".into(), "encryption.key_file is out of range"),
        ("encryption.key_command=true".into(), "plex.unencrypted=true"),
        (format!("plex.url={}", plex.url.replace("bank@", "thief:hunter2@")), "\"thief\""),
    ] {
        let said = start(&plex, 1, &[&setting]).exits_with(1).stderr;
        assert_has(&said, cause);
        assert!(!said.contains("hunter2"), "{said}");
    }
    plex.engine.query("UPDATE downey_plex SET version = 2");
    start(&plex, 1, &[]).fails_with("has format version 2");
    for table in ["downey_plex", "downey_turns"] {
        plex.engine.query(&format!("DELETE FROM {table}"));
        start(&plex, 1, &[]).fails_with("PLX007 the table downey_plex has lost its row");
    }
}

#[test]
fn tls_is_used_with_an_engine_that_the_authority_vouches_for_and_no_other() {
    let (mut plex, stranger) = (Plex::new(), Folder::empty());
    stranger.run("certificates", &[]).succeeds();
    let wrong = format!("plex.authority={}/authority.pem", stranger.path());
    start(&plex, 1, &[&wrong]).fails_with("server does not support TLS");
    let right = format!("plex.authority={}", plex.engine.secure());
    start(&plex, 1, &[&wrong]).fails_with("invalid peer certificate");
    start(&plex, 1, &["plex.authority=absent.pem"]).fails_with("absent.pem");
    let member = plex.serve(1, &[&right]);
    assert_eq!(member.transact("DEBCRED 7 1 1 5"), "OK 5");
    let sessions = "SELECT DISTINCT ssl FROM pg_stat_ssl JOIN pg_stat_activity USING (pid) \
                    WHERE application_name = 'downey IMS1'";
    assert_eq!(plex.engine.query(sessions), "t");
}

#[test]
fn a_running_member_keeps_its_name_and_keeps_offline_commands_out() {
    let plex = Plex::new();
    let member = plex.serve(1, &[]);
    start(&plex, 2, &["system.id=IMS1"]).fails_with("a member named IMS1 is running already");
    plex.folder
        .run("db verify", &["--set", &plex.setting()])
        .fails_with("the member IMS1 is running");
    assert_has(&member.client("cmd", &["/RMLIST DBRC='RECON'"]).exits_with(1).stdout, "PLX011");
    assert_eq!(member.transact("DEBCRED 7 1 1 5"), "OK 5");
}

#[test]
fn data_is_never_passed_over_or_used_in_two_places() {
    let (plex, single) = (Plex::new(), Folder::bank());
    let setting = ["--set", &plex.setting()];
    plex.folder
        .run("serve", &["--free-ports"])
        .fails_with("is in an IMSplex, and plex.url is not set");
    single
        .run("serve", &[&setting[..], &["--free-ports"]].concat())
        .fails_with("holds a single system");
    single.run("plex enter", &setting).fails_with("the plex has data already");
    single.run("plex leave", &setting).fails_with("holds a single system");
    single.run("plex enter", &[]).fails_with("plex.url is not set");
    plex.folder.run("plex leave", &setting).succeeds();
    start(&plex, 1, &[]).fails_with("has been left for a single system");
}
