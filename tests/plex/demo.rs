//! `downey demo --plex`

use super::Plex;
use crate::harness::{assert_has, command, downey, run};

#[test]
fn it_survives_a_kill_and_leaves_the_plex_at_its_url_alone() {
    let plex = Plex::new();
    let member = plex.serve(1, &[]);
    member.transact("DEBCRED 7 1 1 5");
    let schemas = || plex.engine.query("SELECT count(*) FROM pg_namespace");
    let before = (member.audit(), schemas());
    let mut demo = command(&["demo", "--exit", "--plex", &plex.url]);
    let shown = run(demo.env("DOWNEY_PLEX_URL", &plex.url), "").succeeds();
    for part in ["Killed", "IMS3 ran", "0 errors and 0 lost connections", "The books balance."] {
        assert_has(&shown, part);
    }
    assert_eq!((member.audit(), schemas()), before);
    downey(&["demo", "--plex", "postgresql://bank@127.0.0.1:port/bank"]).fails_with("PLX001");
}

#[test]
fn it_gives_up_on_an_engine_that_never_answers() {
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("postgresql://bank@{}/bank", silent.local_addr().unwrap());
    let mut demo = command(&["demo", "--exit", "--plex", &url]);
    run(demo.env("DOWNEY_PLEX_TIMEOUT", "1s"), "").fails_with("did not answer within");
}
