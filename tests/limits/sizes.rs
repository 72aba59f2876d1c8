//! Frames, bodies, statements, units and queues that are too large.

use std::io::ErrorKind;

use serde_json::json;

use super::{Capped, MEMORY_BYTES, post_head};
use crate::harness::{assert_has, wait_for, wait_until};

const BLOCK_BYTES: usize = 64 << 10;

#[test]
fn an_endless_frame_is_cut_off_on_every_listener() {
    let server = Capped::bank(&[]);
    let (head, chunked) = (
        post_head(1 << 40),
        post_head(0).replace("Content-Length: 0", "Transfer-Encoding: chunked"),
    );
    let chunked = chunked + "FFFFFFFF\r\n";
    for (listener, start) in [
        ("http", head.as_bytes()),
        ("http", chunked.as_bytes()),
        ("http", b"GET / HTTP/1.1\r\nNote: "),
        ("connect", b"\x7F\0\0\0"),
        ("tn3270", b""),
        ("tn3270", b"\xFF\xFA"),
        ("dbctl", b"\x7F\0\0\0"),
        ("peer", b"DOWNEYMS"),
        #[cfg(feature = "sql")]
        ("sql", b"\x7F\0\0\0"),
    ] {
        let (mut client, what) =
            (server.open(listener), format!("{} on {listener}", start.escape_ascii()));
        client.write(start).unwrap();
        let mut blocks = 0..100 * MEMORY_BYTES / BLOCK_BYTES;
        let ending = blocks.find_map(|_| client.write([b'A'; BLOCK_BYTES]).err()).expect(&what);
        assert!(
            matches!(ending.kind(), ErrorKind::ConnectionReset | ErrorKind::BrokenPipe),
            "{what}: {ending}"
        );
        server.withstood(&what);
    }
}

#[test]
fn many_unfinished_frames_share_a_bounded_memory() {
    let server = Capped::bank(&["limits.input_memory=8MiB"]);
    let (length, filler) = (1_000_000_u32.to_be_bytes(), vec![b' '; 900_000]);
    for (listener, start) in
        [("http", post_head(1_000_000).as_bytes()), ("connect", &length), ("dbctl", &length)]
    {
        let mut clients: Vec<_> =
            (0..MEMORY_BYTES / 600_000).map(|_| server.open(listener)).collect();
        for client in &mut clients {
            // It may be refused at any point.
            let _ = client.write(start).and_then(|()| client.write(&filler));
        }
        server.command("/DISPLAY TRAN ALL");
        drop(clients);
        wait_until("the memory to be free", || server.metric("downey_input_bytes") == 0.0);
        server.withstood(listener);
    }
}

#[test]
fn requests_that_wait_hold_a_bounded_memory() {
    let server = Capped::bank(&["limits.input_memory=2MiB"]);
    server.command("/PSTOP TRAN DEBCRED");
    let mut waiting = Vec::new();
    let mut wait_with = |body: &str| {
        let mut client = server.open("http");
        client.write(post_head(body.len()) + body).unwrap();
        waiting.push(client);
        wait_until("the input to be logged", || {
            let queued = server.command("QRY TRAN NAME(DEBCRED) SHOW(QCNT)");
            queued["rows"][0]["LQCnt"] == waiting.len()
                && server.metric("downey_input_bytes") == 0.0
        });
    };
    let padded = r#"{"text":"DEBCRED 2 1 1 1"}"#.to_owned() + &" ".repeat(1_000_000);
    (0..MEMORY_BYTES / 900_000).for_each(|_| wait_with(&padded));
    server.withstood("long bodies");

    let long = json!({ "segments": vec![format!("{:30000}", "DEBCRED 2 1 1 1"); 30] }).to_string();
    (0..(8 << 20) / 900_000).for_each(|_| wait_with(&long));
    server.post("/v1/transactions", &[], long).is_problem(503, "OVERLOADED");
    server.serves();
}

#[test]
fn what_is_too_deep_or_too_many_is_refused() {
    let server = Capped::bank(&["limits.queue_depth=2", "terminals.lterms=2"]);
    let post = |body: serde_json::Value| server.post("/v1/transactions", &[], body);
    for nested in ["[".repeat(900_000), r#"{"segments":"#.to_owned() + &"[".repeat(900_000)] {
        server.post("/v1/transactions", &[], nested).is_problem(400, "BAD_REQUEST");
    }
    post(json!({ "text": "BALANCE 1".to_owned() + &" ".repeat(40_000) }))
        .is_problem(413, "TOO_LARGE");
    let command = json!({ "command": format!("QRY TRAN NAME{}", "(".repeat(900_000)) });
    assert_has(&server.post("/v1/commands", &[], command).body, "4096");

    server.command("/PSTOP TRAN DEBCRED");
    let queue = || post(json!({ "text": "DEBCRED 2 1 1 1", "wait": false }));
    assert_eq!([queue().status, queue().status], [202; 2]);
    queue().is_problem(503, "QUEUE_FULL");
    let screen = |terminal: &str| server.post("/v1/screens", &[], json!({ "terminal": terminal }));
    assert_eq!([screen("DESK1").status, screen("DESK2").status], [200; 2]);
    screen("DESK3").is_problem(503, "TOO_MANY");
    server.withstood("all of them");
}

#[cfg(feature = "sql")]
#[test]
fn sql_cannot_outgrow_its_memory() {
    use crate::sql::Client;

    let server = Capped::bank(&["sql.memory=8MiB", "limits.unit_size=1MiB"]);
    let (mut client, mut other) =
        (Client::connect(&server, "bank"), Client::connect(&server, "bank"));
    for (query, state) in [
        (format!("SELECT {}1", "1,".repeat(500_000)), "53200"),
        (
            "SELECT repeat('x', 9999) || n FROM generate_series(1, 99999) n ORDER BY 1".into(),
            "53200",
        ),
        ("INSERT INTO account (id) SELECT * FROM generate_series(101, 999999999)".into(), "54000"),
    ] {
        assert_eq!(client.answer(&query).state, state, "{query:.60}");
        server.withstood(state);
    }
    let statement = format!("SELECT 1 IN ({}1)", "1,".repeat(2000));
    let prepare = |client: &mut Client, number: usize| {
        client.send(b'P', format!("s{number}\0{statement}\0\0\0").as_bytes());
        client.send(b'S', b"");
        Some(client.read().state).filter(|state| !state.is_empty())
    };
    assert_eq!((0..100).find_map(|number| prepare(&mut client, number)).unwrap(), "53200");
    assert_eq!(other.rows("SELECT count(*) FROM account"), ["100"]);
    client.rows("DEALLOCATE ALL");

    client.rows("BEGIN");
    client.send(b'P', b"echo\0SELECT $1::text\0\0\0");
    let value = [&900_000_u32.to_be_bytes()[..], &[b'x'; 900_000]].concat();
    let refused = (0..100).find(|number| {
        client.send(
            b'B',
            &[format!("p{number}\0echo\0\0\0\0\x01").as_bytes(), &value, &[0, 0]].concat(),
        );
        client.send(b'S', b"");
        client.read().state == "53200"
    });
    assert!(refused > Some(8), "{refused:?}");
    client.rows("ROLLBACK");
    assert_eq!((0..5).find_map(|number| prepare(&mut client, number)), None);
    server.withstood("statements and portals");
}

#[test]
fn work_waits_while_too_much_log_cannot_be_archived() {
    let server = Capped::bank(&["log.file_size=64KiB", "log.unarchived_size=128KiB"]);
    let (archive, aside) = (server.folder.join("data/archive"), server.folder.join("aside"));
    std::fs::create_dir_all(&archive).unwrap();
    std::fs::rename(&archive, &aside).unwrap();
    std::fs::write(&archive, "no folder").unwrap();
    let deposit = || server.post("/v1/transactions", &[], json!({ "text": "DEBCRED 2 1 1 1" }));
    let mut taken = 0;
    let refusal = wait_for("a refusal", || {
        server.command("/SWITCH OLDS");
        let response = deposit();
        taken += u32::from(response.status == 200);
        Some(response).filter(|it| it.status != 200)
    });
    refusal.is_problem(503, "OVERLOADED");
    assert_has(&server.stderr(), "DFS3258A");
    server.command("/DISPLAY TRAN ALL");

    std::fs::remove_file(&archive).unwrap();
    std::fs::rename(&aside, &archive).unwrap();
    let served = wait_for("room", || Some(deposit()).filter(|it| it.status == 200));
    assert_eq!(served.reply(), format!("OK {}", taken + 1));
    server.withstood("a log that is not archived");
}
