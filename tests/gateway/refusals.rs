//! Keys, bad input, and having no system at all.

use downey_wire::connect::{Header, Key, Status, Timer};

use super::{Gateway, silent_address};
use crate::harness::{Connection, Folder, assert_has, downey, wait_until};

fn frame(header: Header, key: &str, text: &str) -> Vec<u8> {
    let mut frame = Vec::new();
    header.encode_with_key(Key::new(key.as_bytes()), [text], &mut frame).unwrap();
    frame
}

fn header(datastore: &str) -> Header {
    Header::new(datastore.parse().unwrap())
}

#[test]
fn a_clients_own_key_is_kept_and_means_the_same_in_both_protocols() {
    let folder = Folder::bank();
    let server = folder.serve(&[]);
    let gateway = Gateway::start(&[server.address("http")]);
    let (mut http, pay) = (gateway.open("http"), "DEBCRED 1 1 1 5");
    assert_eq!(http.transact(pay, Some("mine")).unwrap().reply(), "OK 5");
    for mut connect in [gateway.open("connect"), server.open("connect")] {
        connect.write(frame(header("IMS1"), "mine", pay)).unwrap();
        assert_eq!(connect.connect_response().unwrap().unwrap(), "OK 5");
    }
    http.transact("BALANCE 1", Some("mine")).unwrap().is_problem(422, "KEY_REUSED");

    let mut brief = || http.transact("DEBCRED 2 1 1 5", Some("brief;keep=1")).unwrap().reply();
    assert_eq!(brief(), "OK 5");
    wait_until("the key to expire", || brief() == "OK 10");
    assert_eq!(http.transact(pay, Some("mine")).unwrap().reply(), "OK 5");
}

#[test]
fn commands_and_other_routes_pass_through() {
    let folder = Folder::bank();
    let server = folder.serve(&[]);
    let gateway = Gateway::serving(&[server.address("http"), "--datastore", "BANK"]);
    let (mut http, mut connect) = (gateway.open("http"), gateway.open("connect"));
    assert_has(&http.transact(" /DIS TRAN AUDIT", None).unwrap().reply(), "AUDIT");
    let escaped = "\u{feff}{\"text\":\"\\u002fDIS TRAN AUDIT\"}";
    assert_has(&http.request("POST", "/v1/transactions", &[], escaped).unwrap().reply(), "AUDIT");
    assert_has(&http.request("GET", "/metrics", &[], "").unwrap().body, "# TYPE");
    assert_eq!(gateway.status()["endpoints"]["connect"], gateway.address("connect"));
    assert_eq!(gateway.status()["id"], "BANK");

    connect.write(frame(header("BANK"), "", "/DIS TRAN AUDIT")).unwrap();
    assert_has(&connect.connect_response().unwrap().unwrap(), "AUDIT");
    assert_eq!(connect.connect_transact("BALANCE 1").unwrap(), Err(Status::UNKNOWN_DATASTORE));
}

#[test]
fn bad_input_is_refused_and_harms_nobody() {
    let folder = Folder::bank();
    let server = folder.serve(&[]);
    let gateway = Gateway::start(&[server.address("http"), "--set", "limits.message_size=2KiB"]);
    let post = |headers: &[(&str, &str)], body: &str| {
        gateway.open("http").request("POST", "/v1/transactions", headers, body).unwrap()
    };
    let balance = r#"{"text":"BALANCE 1"}"#;
    post(&[], "{").is_problem(400, "BAD_REQUEST");
    post(&[], r#"{"text":"NOSUCH"}"#).is_problem(404, "DFS064");
    post(&[], &" ".repeat(3000)).is_problem(413, "TOO_LARGE");
    post(&[("Origin", "http://other.example")], balance).is_problem(403, "FOREIGN_ORIGIN");
    post(&[("Idempotency-Key", "a"), ("Idempotency-Key", "b")], balance)
        .is_problem(400, "BAD_REQUEST");
    let own_origin = format!("http://{}", gateway.address("http"));
    assert_eq!(post(&[("Origin", &own_origin)], balance).reply(), "OK 0");
    let mut foreign = gateway.open("http");
    foreign.write("GET /v1/status HTTP/1.1\r\nHost: other.example\r\n\r\n").unwrap();
    foreign.response().unwrap().is_problem(403, "FOREIGN_HOST");

    for (length, status) in [(10u32, Status::BAD_LENGTH), (3000, Status::TOO_LARGE)] {
        let mut connect = gateway.open("connect");
        connect.write(length.to_be_bytes()).unwrap();
        assert_eq!(connect.connect_response().unwrap(), Err(status));
        assert_eq!(connect.until_closed(), b"");
    }
    let mut connect = gateway.open("connect");
    for byte in Connection::connect_frame("NOSUCH") {
        connect.write([byte]).unwrap();
    }
    connect.write(Connection::connect_frame("BALANCE 1")).unwrap();
    assert_has(&connect.connect_response().unwrap().unwrap(), "DFS064");
    assert_eq!(connect.connect_response().unwrap().unwrap(), "OK 0");
}

#[test]
fn slow_and_surplus_clients_are_dropped() {
    let (_held, address) = silent_address();
    let impatient = Gateway::start(&[&address, "--set", "limits.client_timeout=100ms"]);
    let mut slow = impatient.open("connect");
    slow.write(&Connection::connect_frame("BALANCE 1")[..20]).unwrap();
    assert_eq!(slow.until_closed(), b"");
    let mut slow = impatient.open("http");
    slow.write("POST /v1/transactions HTTP/1.1\r\nHost: localhost\r\nContent-Length: 9\r\n\r\n{")
        .unwrap();
    slow.response().unwrap().is_problem(408, "TOO_SLOW");

    let small = Gateway::start(&[&address, "--set", "limits.connections=1"]);
    let _first = small.open("connect");
    assert_eq!(small.open("connect").until_closed(), b"");
}

#[test]
fn with_no_active_a_request_is_held_and_then_refused() {
    let (_held, address) = silent_address();
    let mut gateway = Gateway::start(&[&address, "--hold", "100ms"]);
    let refusal = gateway.open("http").transact("BALANCE 1", None).unwrap();
    refusal.is_problem(503, "NOT_ACTIVE");
    assert_eq!(refusal.header("retry-after"), Some("1"));
    let status = gateway.open("connect").connect_transact("BALANCE 1").unwrap();
    assert_eq!(status, Err(Status::DATASTORE_STOPPED));
    assert_eq!(gateway.status()["role"], "starting");
    gateway.process.terminate().succeeds();

    let patient = Gateway::start(&[&address, "--hold", "1h"]);
    let mut hurried = patient.open("connect");
    hurried.write(frame(Header { timer: Timer(1), ..header("IMS1") }, "", "BALANCE 1")).unwrap();
    assert!(hurried.connect_response().unwrap().unwrap_err().is_timeout());
}

#[test]
fn a_gateway_that_cannot_start_says_why() {
    let (_held, address) = silent_address();
    let gateway = |args: &[&str]| downey(&[&["gateway", "--free-ports"], args].concat());
    assert_has(&gateway(&[]).exits_with(2).stderr, "ADDRESS");
    gateway(&["http://localhost/"]).fails_with("is not an address");
    gateway(&["--witness", "somewhere"]).fails_with("file:PATH");
    gateway(&[&address, "--hold", "2h"]).fails_with("10ms to 1h");
    gateway(&[&address, "--set", "regions.count=2"]).fails_with("no effect on a gateway");
    gateway(&[&address, "--set", "listen.http=0.0.0.0:0"]).fails_with("listen.insecure");
    gateway(&[&address, "--set", &format!("listen.http={address}")]).fails_with("cannot listen");
}
