//! Clients that are idle, slow or too many.

use std::io::{ErrorKind, Read};
use std::time::Duration;

use downey::Credentials;
use rustix::process::{Pid, Resource, Rlimit, getrlimit, prlimit, setrlimit};

use super::{Capped, post_head};
use crate::harness::{Connection, assert_has, wait_until};
use crate::security::{ADMIN, secure};

const STATUS: &str = "GET /v1/status HTTP/1.1\r\nHost: localhost\r\n\r\n";
/// A TN3270E terminal's whole side of the negotiation.
const LOGON: &[u8] =
    b"\xFF\xFB\x28\xFF\xFA\x28\x02\x07IBM-3278-2\xFF\xF0\xFF\xFA\x28\x03\x07\xFF\xF0";

fn sending(server: &Capped, listener: &str, bytes: impl AsRef<[u8]>) -> Connection {
    let mut client = server.open(listener);
    client.write(bytes).unwrap();
    client
}

#[test]
fn a_client_that_does_not_finish_is_dropped_on_every_listener() {
    let server = Capped::bank(&["limits.client_timeout=2s", "msc.timeout=2s"]);
    let starts = [
        ("http", &b"GET /"[..]),
        ("connect", b"\0\0"),
        ("tn3270", b"\xFF"),
        ("dbctl", b"\0\0"),
        ("peer", b"DOWN"),
        #[cfg(feature = "sql")]
        ("sql", b"\0\0"),
    ];
    let mut clients = Vec::from(starts.map(|(listener, start)| sending(&server, listener, start)));
    let silent = starts.iter().filter(|(listener, _)| *listener != "connect");
    clients.extend(silent.map(|(listener, _)| server.open(listener)));
    server.withstood("slow clients");
    clients.into_iter().for_each(|client| drop(client.until_closed()));
}

#[test]
fn a_later_http_request_cannot_trickle_in_for_ever() {
    let server = Capped::bank(&["limits.client_timeout=1s"]);
    server.command("/PSTOP TRAN DEBCRED");
    let body = r#"{"text":"DEBCRED 2 1 1 1"}"#;
    let mut patient = sending(&server, "http", post_head(body.len()) + body);
    let mut slow = sending(&server, "http", format!("{STATUS}GET /"));
    assert_eq!(slow.response().unwrap().status, 200);
    wait_until("it to be dropped", || {
        std::thread::sleep(Duration::from_millis(100));
        slow.write("a").is_err()
    });
    server.command("/START TRAN DEBCRED");
    assert_eq!(patient.response().unwrap().reply(), "OK 1");
    server.withstood("a slow head");
}

#[test]
fn an_idle_client_is_dropped_and_a_busy_one_is_not() {
    let server = Capped::bank(&["limits.idle_timeout=3s"]);
    let (mut busy, mut used) = (server.open("connect"), server.open("connect"));
    used.connect_transact("BALANCE 1").unwrap().unwrap();
    let (silent, terminal) = (server.open("connect"), sending(&server, "tn3270", LOGON));
    std::thread::scope(|scope| {
        let idle = scope.spawn(|| {
            #[cfg(feature = "sql")]
            assert_eq!(crate::sql::Client::connect(&server, "bank").read().state, "57P05");
            assert_eq!([silent.until_closed(), used.until_closed()], [b""; 2]);
            assert!(terminal.until_closed().len() > 100, "it never had a screen");
            server.open("connect").until_closed();
        });
        wait_until("the idle ones to go", || {
            assert_eq!(busy.connect_transact("BALANCE 1").unwrap().unwrap(), "OK 0");
            idle.is_finished()
        });
    });
    server.withstood("idle clients");
}

#[test]
fn a_terminal_that_never_reads_is_dropped() {
    let server = Capped::bank(&["limits.client_timeout=2s"]);
    let mut terminal = sending(&server, "tn3270", LOGON);
    // Each of these offers is declined, which fills the socket.
    let offers = b"\xFF\xFB\x63".repeat(10_000);
    let ending = std::iter::repeat_with(|| terminal.write(&offers)).find_map(Result::err).unwrap();
    assert!(
        matches!(ending.kind(), ErrorKind::ConnectionReset | ErrorKind::BrokenPipe),
        "{ending}"
    );
    server.withstood("a deaf terminal");
}

#[test]
fn one_connection_too_many_is_closed_on_every_listener() {
    let server = Capped::bank(&["limits.connections=8", "sql.connections=1"]);
    for (listener, most) in [
        ("tn3270", 8),
        ("dbctl", 8),
        #[cfg(feature = "sql")]
        ("sql", 33),
    ] {
        let _open: Vec<_> = (0..most).map(|_| server.open(listener)).collect();
        assert_eq!(server.open(listener).until_closed(), b"", "{listener}");
        server.withstood(listener);
    }
    let mut callers: Vec<_> = (0..65).map(|_| server.open("peer")).collect();
    assert_eq!(callers.remove(0).until_closed(), b"");
    server.withstood("peer");
    for listener in ["http", "connect"] {
        let _open: Vec<_> = (0..8).map(|_| server.open(listener)).collect();
        assert_eq!(server.open(listener).until_closed(), b"", "{listener}");
    }
}

#[test]
fn connections_leave_files_for_the_log() {
    let server = Capped::bank(&[]);
    let mut early = server.open("http");
    assert_eq!(early.transact("BALANCE 1", None).unwrap().reply(), "OK 0");
    let (process, most) = (Pid::from_raw(server.id() as i32), Some(400));
    prlimit(process, Resource::Nofile, Rlimit { current: most, maximum: most }).unwrap();
    let mut crowd: Vec<_> = (0..400).map(|_| server.open("connect")).collect();
    assert_eq!(crowd.pop().unwrap().stream.read(&mut [0]).unwrap(), 0);
    for command in ["/SWITCH OLDS", "/CHECKPOINT"] {
        assert_eq!(early.transact("DEBCRED 2 1 1 1", None).unwrap().status, 200);
        let body = serde_json::json!({ "command": command }).to_string();
        let reply = early.request("POST", "/v1/commands", &[], body).unwrap().json();
        assert_eq!(reply["rc"], 0, "{reply}");
    }
    assert_has(&server.stderr(), "NET003");
    drop(crowd);
    wait_until("room", || server.status().is_some());
    server.withstood("a crowd");
}

#[test]
fn wrong_passwords_are_hashed_one_at_a_time_and_only_so_many_wait() {
    const WAITING: usize = 1024;
    let server = Capped::bank(&["security.lockout_after=1000", "security.hash_rate=1"]);
    secure(&server.folder);
    let authorization =
        |user: &str, password: &str| Credentials::password(user, password).authorization();
    // A user whose password has never been seen, so that each guess needs a hash.
    let enrol = serde_json::json!({ "command": "CRE USERID NAME(VICTIM) PASSWORD(never given)" });
    let as_admin = authorization(ADMIN.0, ADMIN.1);
    assert_eq!(server.post("/v1/commands", &[("Authorization", &as_admin)], enrol).json()["rc"], 0);
    let ask = |user: &str, password: &str| {
        let header = format!("Authorization: {}", authorization(user, password));
        sending(
            &server,
            "http",
            format!("GET /v1/doctor HTTP/1.1\r\nHost: localhost\r\n{header}\r\n\r\n"),
        )
    };
    assert_eq!(ask(ADMIN.0, ADMIN.1).response().unwrap().status, 200);
    let files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files }).unwrap();
    let mut flood: Vec<_> =
        (0..WAITING + 200).map(|number| ask("VICTIM", &format!("guess {number}"))).collect();
    flood[0].response().unwrap().is_problem(401, "NOT_SIGNED_ON");
    flood.last_mut().unwrap().response().unwrap().is_problem(503, "TOO_MANY");
    assert_eq!(ask(ADMIN.0, ADMIN.1).response().unwrap().status, 200);
    let waiting = &flood[WAITING / 2].stream;
    waiting.set_nonblocking(true).unwrap();
    assert!(waiting.peek(&mut [0]).is_err(), "the right password waited for the whole flood");
    server.kept_its_size("wrong passwords");
}
