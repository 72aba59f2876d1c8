//! How security begins, and what it and a sign-on outlast.

use serde_json::{Value, json};

use super::screen::Screen;
use super::{
    ADMIN, GUEST, TELLER, administer, command, enrol, request, secret, secure, serve, site,
    transact,
};
use crate::gateway::Gateway;
use crate::harness::{Connection, Folder, Process, assert_has, run, wait_for, wait_until};

#[test]
fn a_running_system_is_secured_and_a_lost_password_is_replaced() {
    let folder = Folder::bank();
    let mut server = serve(&folder, &[]);
    let mut socket = server.open("connect");
    assert_eq!(socket.connect_transact("BALANCE 7").unwrap().unwrap(), "OK 0");
    let mut screen = Screen::open(server.address("tn3270"), None);
    assert_has(&screen.enter("/SIGN ON ADMIN"), "USER ADMIN");
    run(&mut folder.command("secure", &["ADMIN"]), "short").fails_with("8 to 100");
    secure(&folder);
    assert_eq!(server.status().unwrap()["secured"], true);
    assert!(socket.connect_transact("BALANCE 7").unwrap().is_err());
    assert_has(&screen.enter("BALANCE 7"), "DFS3649A");
    let again = || run(&mut folder.command("secure", &["ADMIN"]), "a newer phrase");
    again().fails_with("stop the system");

    server.kill();
    let mut server = serve(&folder, &[]);
    assert_eq!(transact(&server, ADMIN, "BALANCE 7").reply(), "OK 0");
    server.kill();
    assert_has(&again().succeeds(), "next start");
    let server = serve(&folder, &[]);
    transact(&server, ADMIN, "BALANCE 7").is_problem(401, "NOT_SIGNED_ON");
    let reply = command(&server, ("admin", "a newer phrase"), "UPD SECURITY STOP(CHECKS)");
    assert_eq!((&reply.json()["rc"], &*server.transact("BALANCE 7")), (&json!(0), "OK 0"));
}

#[test]
fn a_listener_leaves_loopback_only_while_security_is_on() {
    const EXPOSED: &str = "listen.connect=0.0.0.0:0";
    let folder = Folder::with_defs(&[]);
    folder.run("serve", &["--free-ports", "--set", EXPOSED]).fails_with("downey secure");
    secure(&folder);
    let server = serve(&folder, &[EXPOSED]);
    assert_has(&command(&server, ADMIN, "UPD SECURITY STOP(CHECKS)").body, "stays on");
}

#[test]
fn a_standby_has_the_users_and_a_screen_signs_on_again() {
    let folder = Folder::bank();
    secure(&folder);
    let witness = format!("xrf.witness=file:{}", folder.join("witness").display());
    let mut first = serve(&folder, &[&witness, "xrf.timeout=10m"]);
    let data = folder.join("second").display().to_string();
    let settings = [&witness, "xrf.timeout=10m", "system.id=IMS2"].map(|it| format!("--set={it}"));
    let second = folder.serve(&["--data", &data, &settings[0], &settings[1], &settings[2]]);
    wait_until("protection", || first.status().unwrap()["protected"] == true);
    enrol(&first);
    let (kept, revoked) = ["KEPT", "GONE"]
        .map(|it| secret(&first, &format!("CRE TOKEN NAME({it}) USERID(TELLER)")))
        .into();
    let ticket = secret(&first, "CRE TICKET USERID(TELLER)");
    assert_eq!(transact(&first, (TELLER.0, &ticket), "BALANCE 7").reply(), "OK 0");
    administer(&first, "DEL TOKEN NAME(GONE) USERID(TELLER)");
    wait_until("the alternate to know the user", || {
        command(&second, ("", &kept), "/DIS HSB").status == 200
    });
    assert_eq!(command(&second, GUEST, "/CHE FREEZE").json()["rc"], 0x14);
    second
        .post("/v1/commands", &[], json!({ "command": "/CHE FREEZE" }))
        .is_problem(401, "NOT_SIGNED_ON");

    let gateway = Gateway::serving(&["--secured", first.address("http"), second.address("http")]);
    let mut screen = Screen::open(gateway.address("tn3270"), Some("DESK1"));
    assert_has(&screen.sign_on(GUEST), "GUEST lacks UPDATE access to LTERM DESK1");
    assert_has(&screen.sign_on(TELLER), "USER TELLER");
    first.kill();
    assert_has(&screen.next_write(), "/SIGN COMMAND REQUIRED");
    assert_has(&screen.sign_on(TELLER), "USER TELLER");
    assert_has(&screen.enter("BALANCE 7"), "OK 0");
    assert_eq!(transact(&second, ("", &kept), "BALANCE 7").reply(), "OK 0");
    for spent in [revoked, ticket] {
        transact(&second, (TELLER.0, &spent), "BALANCE 7").is_problem(401, "NOT_SIGNED_ON");
    }

    // A system that is still reading its log cannot know the users, and must let nobody in.
    let again =
        Process::spawn(&mut folder.command("serve", &["--free-ports", &settings[0], &settings[1]]));
    let endpoints = wait_for("its address", || {
        let endpoints: Value = serde_json::from_str(&folder.read("data/endpoints.json")).unwrap();
        (endpoints["pid"] == again.id()).then_some(endpoints)
    });
    wait_until("it to know the users", || {
        let mut connection = Connection::open(endpoints["http"].as_str().unwrap()).unwrap();
        let status = connection.request("GET", "/metrics", &[], "").map_or(503, |it| it.status);
        assert!(matches!(status, 401 | 503), "{status}");
        status == 401
    });
}

#[test]
fn a_change_reaches_what_is_open() {
    let (_folder, server) = site(&[]);
    let post = |who, path| request(server.address("http"), Some(who), "POST", path, json!(null));
    let sessions = [(); 2].map(|()| post(TELLER, "/v1/sign-on").json()["token"].take());
    let [closed, open] = sessions.each_ref().map(|token| ("", token.as_str().unwrap()));
    post(open, "/v1/sign-on").is_problem(400, "BAD_REQUEST");
    assert_has(&command(&server, open, "CRE TOKEN NAME(MINE)").body, "needs a sign-on by password");
    assert_eq!(post(closed, "/v1/sign-off").status, 204);
    transact(&server, closed, "BALANCE 7").is_problem(401, "NOT_SIGNED_ON");
    assert_eq!(transact(&server, open, "BALANCE 7").reply(), "OK 0");

    #[cfg(feature = "sql")]
    let mut sql = {
        let connect =
            |who: super::Who| crate::sql::Client::sign_on(&server, "bank", who.0, who.1).unwrap();
        administer(&server, "UPD PROFILE TYPE(PSB) NAME(BANK) UPDATE(GUEST)");
        let (mut sql, mut guest) = (connect(TELLER), connect(GUEST));
        sql.rows("BEGIN; UPDATE account SET balance = 1 WHERE id = 9; PREPARE TRANSACTION 'a'");
        assert_eq!(guest.answer("ROLLBACK PREPARED 'a'").state, "42501");
        sql.rows("COMMIT PREPARED 'a'");
        administer(&server, "UPD PROFILE TYPE(PSB) NAME(BANK) READ(GUEST)");
        assert_eq!(guest.answer("UPDATE account SET balance = 2 WHERE id = 9").state, "42501");
        assert_eq!(guest.rows("SELECT balance FROM account WHERE id = 9"), ["1"]);
        sql
    };
    let mut screen = Screen::open(server.address("tn3270"), None);
    let misplaced = format!("/SIGN ON GUEST {} NEWPW Another one GROUP TELERS", GUEST.1);
    assert_has(&screen.enter(&misplaced), "cannot end in GROUP");
    let stranger = format!("/SIGN ON GUEST {} GROUP TELLERS", GUEST.1);
    assert_has(&screen.enter(&stranger), "GUEST is not in the group TELLERS");
    assert_has(
        &screen.enter(&format!("/sign on teller {} group tellers newpw A new. One", TELLER.1)),
        "USER TELLER",
    );
    assert_has(&screen.enter("BALANCE 7"), "OK 0");
    transact(&server, open, "BALANCE 7").is_problem(401, "NOT_SIGNED_ON");
    #[cfg(feature = "sql")]
    assert_eq!(sql.answer("SELECT id FROM account").state, "28P01");
    assert_eq!(transact(&server, (TELLER.0, "A new. One"), "BALANCE 7").reply(), "OK 0");
    administer(&server, "UPD USERID NAME(TELLER) STOP(SIGNON)");
    assert_has(&screen.enter("BALANCE 7"), "DFS3649A");
}

#[test]
fn a_screen_stays_signed_off_when_its_user_comes_back_by_another_way() {
    let (_folder, server) = site(&[]);
    let mut screen = Screen::open(server.address("tn3270"), Some("DESK1"));
    assert_has(&screen.sign_on(TELLER), "USER TELLER");
    assert_has(&screen.enter("/SIGN OFF"), "DFS3649A");
    let body = json!({ "text": "/SIGN ON TELLER", "lterm": "DESK1" });
    let signed_on = request(server.address("http"), Some(TELLER), "POST", "/v1/transactions", body);
    assert_has(&signed_on.body, "USER TELLER");
    assert_has(&screen.enter("BALANCE 7"), "DFS3649A");
}

#[test]
fn sessions_tickets_and_tokens_expire_and_are_bounded() {
    let (_folder, server) = site(&["security.session_lifetime=1s", "security.ticket_lifetime=1s"]);
    let ticket = secret(&server, "CRE TICKET USERID(TELLER)");
    let token = secret(&server, "CRE TOKEN NAME(BRIEF) USERID(TELLER) EXPIRES(1S)");
    let session = request(server.address("http"), Some(TELLER), "POST", "/v1/sign-on", json!(null));
    let session = session.json()["token"].as_str().unwrap().to_owned();
    wait_until("the newest to expire", || {
        transact(&server, ("", &session), "BALANCE 7").status == 401
    });
    for expired in [ticket, token] {
        transact(&server, (TELLER.0, &expired), "BALANCE 7").is_problem(401, "NOT_SIGNED_ON");
    }
    let create = |number: usize| format!("CRE TOKEN NAME(T{number}) USERID(TELLER)");
    (0..32).for_each(|number| drop(secret(&server, &create(number))));
    assert_has(&command(&server, ADMIN, &create(32)).body, "has 32 tokens");
}

#[test]
fn a_profile_that_fits_no_command_is_refused() {
    let (_folder, server) = site(&[]);
    for name in ["STOP.TRAN", "STO", "QUERY.*"] {
        let reply =
            command(&server, ADMIN, &format!("CRE PROFILE TYPE(CMD) NAME({name}) NONE(GUEST)"));
        assert_has(&reply.body, "fits no command");
    }
    administer(&server, "CRE PROFILE TYPE(CMD) NAME(STO.TRAN,CHE,*.DB) NONE(GUEST)");
}
