//! `downey console`, `doctor`, and the forms of `cmd`.

use std::io::{BufRead, BufReader, Write};

use serde_json::{Value, json};

use crate::harness::{Folder, PATIENCE, assert_has, command, run};

#[test]
fn a_script_has_comments_and_continuations_and_can_stop_at_a_failure() {
    let folder = Folder::bank();
    let server = folder.serve(&[]);
    let console = |more: &[&str], script: &str| {
        run(
            command(&["console", "--to", server.address("http"), "--user", "ann"]).args(more),
            script,
        )
    };
    let stopped = || server.command("QRY TRAN STATUS(STOQ)")["rows"].as_array().unwrap().len();
    console(&[], "\u{feff}* Closing\r\n# for the night\r\nUPD TRAN NAME(AUDIT) +\r\n  STOP(Q)\r\n")
        .succeeds();
    console(&["--stop-on-error"], "/STO TRAN NOSUCH\n/STO TRAN BALANCE\n").fails_with("at line 1");
    console(&["--stop-on-error"], "# CR alone\r/STO TRAN NOSUCH\r").fails_with("at line 2");
    console(&[], "/DIS A\nquit\n/STO TRAN BALANCE\n").succeeds();
    console(&[], "/STO TRAN BALANCE +\n").fails_with("nothing follows");
    console(&["--route", "IMS2"], "/STO TRAN BALANCE\n").fails_with("1 of 1 commands failed");
    assert_eq!(stopped(), 1);
    let audited = &server.command("QRY AUDIT USER(ann)")["rows"][0];
    assert_eq!(audited["Text"], "UPD TRAN NAME(AUDIT) STOP(Q)");
    assert_eq!(audited["Source"], "HTTP 127.0.0.1");
}

#[test]
fn the_doctors_commands_mend_what_it_finds() {
    let folder = Folder::bank();
    let mut server = folder.serve(&["--set", "console.disk_reserve=1KiB"]);
    assert_has(&server.client("doctor", &[]).succeeds(), "Nothing is wrong");
    for change in
        ["/STO TRAN AUDIT", "/LOC PGM BALANCE", "/DBD DB ACCTDB", "/STO CLASS 1", "/STO DC"]
    {
        server.command(change);
    }
    assert_has(&server.client("doctor", &[]).exits_with(1).stdout, "5 problems");
    let found: Value = serde_json::from_str(&server.client("doctor", &["--json"]).stdout).unwrap();
    for row in found["rows"].as_array().unwrap() {
        server.command(row["Command"].as_str().unwrap());
    }
    server.client("doctor", &[]).succeeds();
    server.kill();
    let server = folder.serve(&["--set", "console.disk_reserve=1000TiB"]);
    assert_has(&server.client("doctor", &[]).exits_with(1).stdout, "free on its disk");
}

#[test]
fn the_doctor_names_a_prepared_change_and_no_remedy_that_fails() {
    let folder = Folder::bank();
    let server = folder.serve(&["--set", "console.disk_reserve=1KiB"]);
    folder.write("defs/AUDIT.psb", folder.read("defs/AUDIT.psb").replace("PROCOPT=G", "PROCOPT=A"));
    server.command("/MODIFY PREPARE ACBLIB");
    let said = server.client("doctor", &[]).exits_with(1).stdout;
    assert_has(&said, "has an online change prepared, which bars input to 1 code.");
    assert_has(&said, "1 problem.");
}

#[test]
fn xml_is_well_formed_whatever_its_text() {
    let folder = Folder::bank();
    let server = folder.serve(&[]);
    let document = server.client("cmd", &["--xml", "QRY TRAN NAME(AUDIT)"]).succeeds();
    for part in
        ["<verb>QRY</verb>", r#"slbl="TRAN""#, "<rsp>TRAN(AUDIT) MBR(IMS1) CC(0) LQ(0)</rsp>"]
    {
        assert_has(&document, part);
    }
    let odd = "/STO TRAN NOSUCH. <rc>00000000</rc> & \u{1b}[2J ]]>";
    let document = server.client("cmd", &["--xml", odd]).exits_with(1).stdout;
    assert_has(&document, "<rsn>00003004</rsn>");
    let (mut reader, mut codes) = (quick_xml::Reader::from_str(&document), 0);
    loop {
        match reader.read_event().unwrap() {
            quick_xml::events::Event::Start(tag) => codes += usize::from(tag.len() == "rc".len()),
            quick_xml::events::Event::Eof => break,
            _ => {}
        }
    }
    assert_eq!((codes, document.contains('\u{1b}')), (2, false));
}

#[test]
fn messages_stream_as_events_and_resume_after_a_crash() {
    let folder = Folder::bank();
    let mut server = folder.serve(&[]);
    let mut stream = std::net::TcpStream::connect(server.address("http")).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let headers = "Host: localhost\r\nAccept: text/event-stream";
    stream.write_all(format!("GET /v1/messages HTTP/1.1\r\n{headers}\r\n\r\n").as_bytes()).unwrap();
    let mut lines = BufReader::new(stream).lines().map(Result::unwrap);
    lines.find(|line| line.starts_with("id: ")).unwrap();
    server.command("/CHE");
    let event = lines.find_map(|line| serde_json::from_str(line.strip_prefix("data: ")?).ok());
    let event: Value = event.unwrap();
    assert_has(event["text"].as_str().unwrap(), "DFS994I *CHKPT");
    server.command("/STO DB ACCTDB");
    server.kill();
    let after = event["id"].as_str().unwrap();
    let missed = folder.serve(&[]).get(&format!("/v1/messages?after={after}")).json();
    assert_has(missed["messages"][0]["text"].as_str().unwrap(), "DFS0488I");
    assert_ne!(missed["next"], json!(after));
}

#[test]
#[cfg(feature = "outside-tests")]
fn the_prompt_completes_remembers_and_shows_messages() {
    let folder = Folder::bank();
    let server = folder.serve(&[]);
    let open = || {
        let mut script = std::process::Command::new("script");
        let line = r#""$BINARY" console --to "$TO" --history "$HISTORY""#;
        script.args(["--quiet", "--return", "--command", line, "/dev/null"]);
        script.env("BINARY", env!("CARGO_BIN_EXE_downey")).env("TO", server.address("http"));
        script.env("HISTORY", folder.join("history")).env("SHELL", "/bin/sh").env("TERM", "xterm");
        let mut terminal = crate::harness::Process::spawn(&mut script);
        terminal.wait_for_output("IMS1> ");
        (terminal.take_input(), terminal)
    };
    // Each line is typed at a prompt, since a terminal that is not raw would take Tab for text.
    let type_in =
        |(keyboard, terminal): &mut (std::process::ChildStdin, crate::harness::Process),
         keys: &str,
         shown: &str| {
            let before = terminal.stdout().len();
            keyboard.write_all(keys.as_bytes()).unwrap();
            crate::harness::wait_until(shown, || {
                terminal.stdout()[before..]
                    .split_once(shown)
                    .is_some_and(|it| it.1.contains("IMS1> "))
            });
        };
    let mut first = open();
    type_in(&mut first, "/pst\ttra\tdeb\t\r", "PSTOP COMMAND COMPLETED");
    assert_eq!(server.command("QRY TRAN STATUS(STOSCHD)")["rows"][0]["Trancode"], "DEBCRED");
    server.command("QUE TRAN NAME(DEBCRED) DATA(\u{1b}]0;owned\u{7})");
    type_in(&mut first, "qry message name(DEBCRED)\r", r"\u{1b}]0;");
    server.command("/CHE");
    first.1.wait_for_output("DFS994I *CHKPT");
    type_in(&mut first, "/DSIPLAY A\r", "Did you mean /DISPLAY?");
    first.0.write_all(b"\x04").unwrap();
    let shown = first.1.wait().exits_with(1).stdout;
    assert!(shown.contains("1 of 3 commands failed") && !shown.contains("\u{1b}]0;"), "{shown}");

    server.command("/STA TRAN DEBCRED");
    let mut second = open();
    type_in(&mut second, "\x10\x10\x10\r", "PSTOP COMMAND COMPLETED");
    second.0.write_all(b"quit\r").unwrap();
    second.1.wait().succeeds();
}
