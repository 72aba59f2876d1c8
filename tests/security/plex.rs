//! Users and profiles reach every member of a plex.

use super::{GUEST, TELLER, administer, command, enrol, secure, transact};
use crate::harness::wait_until;
use crate::plex::Plex;

#[test]
fn a_change_at_one_member_holds_at_the_other_and_while_the_engine_is_away() {
    let mut plex = Plex::new();
    let quick = ["security.failure_delay=10ms", "security.hash_rate=1000"];
    let second = plex.serve(2, &quick);
    secure(&plex.folder);
    let first =
        plex.folder.serve(&["--set", &plex.setting(), "--set", quick[0], "--set", quick[1]]);
    enrol(&first);
    let anonymous = || second.open("http").transact("BALANCE 1", None).map(|it| it.status).ok();
    assert_eq!(anonymous(), Some(401));
    assert_eq!(transact(&second, TELLER, "BALANCE 1").reply(), "OK 0");
    assert_eq!(transact(&second, GUEST, "BALANCE 1").status, 403);
    let routed = |who, text: &str| command(&first, who, &format!("{text} ROUTE(IMS2)")).json();
    assert_eq!(routed(TELLER, "QRY MEMBER")["rows"][0]["MbrName"], "IMS2");
    assert_eq!(
        [routed(GUEST, "QRY MEMBER"), routed(TELLER, "/STOP VGRS")].map(|it| it["rc"].clone()),
        [20, 20]
    );
    assert_eq!(second.get("/readyz").status, 200);
    administer(&second, "DEL USERID NAME(TELLER)");
    assert_eq!(transact(&first, TELLER, "BALANCE 1").status, 401);

    plex.engine.kill();
    wait_until("the member to lose its place", || anonymous() == Some(503));
    let metrics = || second.open("http").request("GET", "/metrics", &[], "").map(|it| it.status);
    wait_until("the stand-in to refuse", || metrics().is_ok_and(|status| status == 503));
    plex.engine.start(0);
    wait_until("the member to be back", || anonymous() == Some(401));
    assert_eq!(transact(&second, TELLER, "BALANCE 1").status, 401);
}
