//! Clients that are wrong, slow or too many get a refusal, and harm no other.

use std::io::ErrorKind;

use downey_wire::connect::{Header, Status};
use serde_json::json;

use crate::harness::{Books, Connection, Folder, Server, assert_has, wait_for, wait_until};

const TRANSACTIONS: &str = "/v1/transactions";
/// It is only ever sent in a way that must be refused.
const DEPOSIT: &str = r#"{"text":"DEBCRED 1 1 1 1"}"#;

/// Requires that both listeners serve a new client, and that no deposit has run.
#[track_caller]
fn assert_unharmed(server: &Server) {
    assert_eq!(server.transact("BALANCE 1"), "OK 0");
    assert_eq!(server.open("connect").connect_transact("BALANCE 1").unwrap().unwrap(), "OK 0");
    assert_eq!(server.metric("downey_actor_restarts_total"), 0.0);
}

fn post_head(length: usize) -> String {
    format!("POST {TRANSACTIONS} HTTP/1.1\r\nHost: localhost\r\nContent-Length: {length}\r\n\r\n")
}

#[test]
fn a_malformed_http_request_gets_a_problem() {
    let folder = Folder::bank();
    let server = folder.serve(&[]);
    let nested = r#"{"text":"#.repeat(10_000);
    let misspelt = r#"{"text":"DEBCRED 1 1 1 1","weight":false}"#;
    for body in
        ["", "[]", "{}", r#"{"text":1}"#, r#"{"text":" "}"#, &DEPOSIT[..20], misspelt, &nested]
    {
        server.post(TRANSACTIONS, &[], body).is_problem(400, "BAD_REQUEST");
    }
    let not_utf8 = server.open("http").request("POST", TRANSACTIONS, &[], b"{\"text\":\"\xC3\"}");
    not_utf8.unwrap().is_problem(400, "BAD_REQUEST");
    let long_key = "k".repeat(256);
    server
        .post(TRANSACTIONS, &[("Idempotency-Key", &long_key)], DEPOSIT)
        .is_problem(400, "BAD_REQUEST");
    server.post(TRANSACTIONS, &[], json!({ "text": "NOWHERE" })).is_problem(404, "DFS064");
    server.get("/v1/nothing").is_problem(404, "NO_ROUTE");
    server.get(TRANSACTIONS).is_problem(405, "WRONG_METHOD");

    let mut stranger = server.open("http");
    stranger.write(Connection::connect_frame("DEBCRED 1 1 1 1")).unwrap();
    assert_has(&String::from_utf8_lossy(&stranger.until_closed()), "400 Bad Request");
    assert_unharmed(&server);
}

#[test]
fn a_malformed_ims_connect_request_gets_a_status() {
    let folder = Folder::bank();
    let server = folder.serve(&[]);
    let sound = Connection::connect_frame("DEBCRED 1 1 1 1");
    let changed =
        |at: usize, bytes: &[u8]| [&sound[..at], bytes, &sound[at + bytes.len()..]].concat();
    let mut elsewhere = Vec::new();
    Header::new("IMS2".parse().unwrap()).encode(["DEBCRED 1 1 1 1"], &mut elsewhere).unwrap();
    for (frame, status) in [
        (changed(0, &[0, 0, 0, 9]), Status::BAD_LENGTH),
        (changed(4, &[0xFF, 0xFF]), Status::BAD_HEADER_LENGTH),
        (changed(sound.len() - 4, &[0, 9]), Status::BAD_SEGMENTS),
        (elsewhere, Status::UNKNOWN_DATASTORE),
    ] {
        let mut client = server.open("connect");
        client.write(frame).unwrap();
        assert_eq!(client.connect_response().unwrap(), Err(status));
        assert_eq!(client.until_closed(), b"");
    }
    let mut stranger = server.open("connect");
    stranger.write(post_head(DEPOSIT.len()) + DEPOSIT).unwrap();
    assert_eq!(stranger.until_closed(), b"");

    let mut client = server.open("connect");
    assert_has(&client.connect_transact("NOWHERE").unwrap().unwrap(), "DFS064");
    assert_has(&client.connect_transact("PING IMS_CONNECT").unwrap().unwrap(), "PING RESPONSE");
    assert_unharmed(&server);
}

#[test]
fn an_oversized_request_is_refused_before_it_has_all_come() {
    let folder = Folder::bank();
    let server = folder.serve(&["--set", "limits.message_size=4KiB"]);
    let mut declared = server.open("http");
    declared.write(post_head(1 << 40)).unwrap();
    declared.response().unwrap().is_problem(413, "TOO_LARGE");

    let mut chunked = server.open("http");
    let head = "HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\n\r\n";
    chunked.write(format!("POST {TRANSACTIONS} {head}2000\r\n{}\r\n", " ".repeat(0x2000))).unwrap();
    chunked.response().unwrap().is_problem(413, "TOO_LARGE");

    let mut connect = server.open("connect");
    let frame = Connection::connect_frame(&format!("DEBCRED 1 1 1 1{}", " ".repeat(5000)));
    connect.write(&frame[..100]).unwrap();
    assert_eq!(connect.connect_response().unwrap(), Err(Status::TOO_LARGE));
    assert_unharmed(&server);
}

fn send_halves(server: &Server) -> [Connection; 3] {
    let (http, frame) =
        (post_head(DEPOSIT.len()) + DEPOSIT, Connection::connect_frame("DEBCRED 1 1 1 1"));
    let http = http.as_bytes();
    [
        ("http", &http[..30]),
        ("http", &http[..http.len() - 1]),
        ("connect", &frame[..frame.len() - 1]),
    ]
    .map(|(listener, part)| {
        let mut client = server.open(listener);
        client.write(part).unwrap();
        client
    })
}

#[test]
fn half_sent_requests_hold_up_nobody_and_never_run() {
    let folder = Folder::bank();
    let mut server = folder.serve(&["--set", "limits.client_timeout=1h"]);
    let mut stalled: Vec<_> = (0..30).map(|_| send_halves(&server)).collect();
    assert_unharmed(&server);
    stalled.truncate(15);
    assert_unharmed(&server);
    server.terminate().succeeds();
}

#[test]
fn a_half_sent_request_is_given_up() {
    let folder = Folder::bank();
    let server = folder.serve(&["--set", "limits.client_timeout=2s"]);
    let [in_head, mut in_body, in_frame] = send_halves(&server);
    assert_has(&String::from_utf8_lossy(&in_head.until_closed()), "408");
    in_body.response().unwrap().is_problem(408, "TOO_SLOW");
    assert_eq!(in_frame.until_closed(), b"");
    assert_unharmed(&server);
}

#[test]
fn a_client_that_never_reads_holds_up_nobody_and_is_dropped() {
    let folder = Folder::bank();
    let server = folder.serve(&["--set", "limits.client_timeout=2s"]);
    let requests = [
        ("http", b"GET /metrics HTTP/1.1\r\nHost: localhost\r\n\r\n".to_vec()),
        ("connect", Connection::connect_frame("PING IMS_CONNECT")),
    ];
    std::thread::scope(|scope| {
        let deaf = requests.map(|(listener, request)| {
            let (mut client, requests) = (server.open(listener), request.repeat(100));
            scope.spawn(move || {
                let ending =
                    std::iter::repeat_with(|| client.write(&requests)).find_map(Result::err);
                let ending = ending.unwrap().kind();
                assert!(
                    matches!(ending, ErrorKind::ConnectionReset | ErrorKind::BrokenPipe),
                    "{listener}: {ending}"
                );
            })
        });
        wait_until("both to be dropped", || {
            assert_unharmed(&server);
            deaf.iter().all(|thread| thread.is_finished())
        });
    });
}

#[test]
fn a_foreign_host_or_origin_is_refused() {
    let folder = Folder::bank();
    let server = folder.serve(&["--set", "listen.hosts=bank.test"]);
    let post = |headers: &str, body: &str| {
        let mut client = server.open("http");
        client.write(post_head(body.len()).replace("Host: localhost", headers) + body).unwrap();
        client.response().unwrap()
    };
    for host in ["other.test", "localhost.other.test:80", "127.0.0.1.test"] {
        post(&format!("Host: {host}"), DEPOSIT).is_problem(403, "FOREIGN_HOST");
    }
    for origin in ["http://other.test", "http://localhost:1", "null"] {
        post(&format!("Host: localhost\r\nOrigin: {origin}"), DEPOSIT)
            .is_problem(403, "FOREIGN_ORIGIN");
    }
    for headers in
        ["Host: BANK.test:80", "Host: [::1]:80", "Host: localhost\r\nOrigin: http://localhost"]
    {
        assert_eq!(post(headers, r#"{"text":"BALANCE 1"}"#).reply(), "OK 0");
    }
}

#[test]
fn a_full_queue_refuses_input_until_it_drains() {
    let folder = Folder::bank();
    let server = folder.serve(&["--set", "limits.queue_depth=3"]);
    server.command("/PSTOP TRAN DEBCRED");
    let queue =
        || server.post(TRANSACTIONS, &[], json!({ "text": "DEBCRED 1 1 1 1", "wait": false }));
    assert_eq!([queue().status, queue().status, queue().status], [202; 3]);
    let refusal = queue();
    refusal.is_problem(503, "QUEUE_FULL");
    assert_eq!(refusal.header("retry-after"), Some("1"));
    assert_has(
        &server.open("connect").connect_transact("DEBCRED 1 1 1 1").unwrap().unwrap(),
        "QUEUE_FULL",
    );
    assert_unharmed(&server);

    server.command("/START TRAN DEBCRED");
    wait_until("the queue to drain", || server.transact("BALANCE 1") == "OK 3");
    assert_eq!(server.transact("DEBCRED 1 1 1 1"), "OK 4");
}

#[test]
fn more_clients_than_there_is_memory_for_are_slowed() {
    let folder = Folder::bank();
    let server =
        folder.serve(&["--set", "limits.message_size=1KiB", "--set", "limits.input_memory=4KiB"]);
    let mut clients: Vec<_> = (0..200).map(|_| server.open("connect")).collect();
    for client in &mut clients {
        client.write(Connection::connect_frame("DEBCRED 1 1 1 1")).unwrap();
    }
    let replies = clients.iter_mut().map(|client| client.connect_response().unwrap().unwrap());
    let (taken, refused): (Vec<_>, Vec<_>) = replies.partition(|reply| reply.starts_with("OK "));
    assert!(
        taken.len() > 8 && refused.iter().all(|reply| reply.starts_with("OVERLOADED")),
        "{refused:?}"
    );
    assert_eq!(server.audit(), Books { sum: taken.len() as i64, history: taken.len() as u64 });
}

#[test]
fn unfinished_bodies_cannot_take_more_than_the_memory_for_input() {
    let folder = Folder::bank();
    let server = folder.serve(&[
        "--set",
        "limits.message_size=64KiB",
        "--set",
        "limits.input_memory=128KiB",
    ]);
    let mut clients: Vec<_> = (0..20).map(|_| server.open("http")).collect();
    for client in &mut clients {
        client.write(post_head(60_000) + &" ".repeat(59_000)).unwrap();
    }
    let mut refused = wait_for("a refusal", || {
        let has_answer = |client: &Connection| {
            client.stream.set_nonblocking(true).unwrap();
            let answered = client.stream.peek(&mut [0]).is_ok();
            client.stream.set_nonblocking(false).unwrap();
            answered
        };
        Some(clients.swap_remove(clients.iter().position(has_answer)?))
    });
    refused.response().unwrap().is_problem(503, "OVERLOADED");
    server.command("/DISPLAY TRAN ALL");
    drop(clients);
    wait_until("the memory to be free", || server.metric("downey_input_bytes") == 0.0);
    assert_unharmed(&server);
}

#[test]
fn a_connection_past_the_limit_is_closed() {
    let folder = Folder::bank();
    let server = folder.serve(&["--set", "limits.connections=4"]);
    let mut clients: Vec<_> = (0..4).map(|_| server.open("connect")).collect();
    assert_eq!(server.open("connect").until_closed(), b"");
    for client in &mut clients {
        assert_eq!(client.connect_transact("BALANCE 1").unwrap().unwrap(), "OK 0");
    }
    clients.pop();
    wait_until("room", || server.open("connect").connect_transact("BALANCE 1").is_ok());
}
