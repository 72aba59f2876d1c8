//! 3270 sessions, through the display that the web console uses. The modules below need s3270 or
//! GnuCOBOL.

#[cfg(feature = "outside-tests")]
pub mod emulator;
#[cfg(feature = "outside-tests")]
mod program;

use std::io::{Read, Write};
use std::net::TcpStream;

use downey_wire::connect::{Client, Header};
use serde_json::{Value, json};

use crate::harness::{Folder, PATIENCE, Response, Server, assert_has, wait_until};

const FORMAT: &str = "\
BALF     FMT
         DEV   TYPE=(3270,2),FEAT=IGNORE,SYSMSG=NOTE
         DFLD  'ACCOUNT',POS=(1,2)
ID       DFLD  POS=(1,12),LTH=6
SUM      DFLD  POS=(2,2),LTH=20,ATTR=PROT
NOTE     DFLD  POS=(23,2),LTH=150,ATTR=PROT
         FMTEND
BALO     MSG   TYPE=OUTPUT,SOR=BALF,NXT=BALI
         MFLD  LTH=3
         MFLD  SUM,LTH=20
         MSGEND
BALI     MSG   SOR=BALF,NXT=BALO
         MFLD  'BALANCE '
         MFLD  ID,LTH=6,FILL=NULL
         MSGEND
";
/// Where the built-in formats take input.
const PROMPT: u16 = 1761;
const ACCOUNT: u16 = 11;

struct Screen<'s>(&'s Server, String);

impl<'s> Screen<'s> {
    fn open(server: &'s Server, terminal: &str) -> Self {
        let opened = Self::try_open(server, terminal).json();
        Self(server, format!("/v1/screens/{}", opened["id"].as_str().unwrap()))
    }

    fn try_open(server: &Server, terminal: &str) -> Response {
        server.post("/v1/screens", &[], json!({ "terminal": terminal }))
    }

    fn post(&self, body: Value) -> Response {
        self.0.post(&format!("{}/keys", self.1), &[], body)
    }

    #[track_caller]
    fn press(&self, key: &str, typed: &[(u16, &str)]) -> &Self {
        let fields = Value::from_iter(typed.iter().map(|(at, text)| (at.to_string(), *text)));
        let response = self.post(json!({ "key": key, "fields": fields }));
        assert_eq!(response.status, 200, "{}", response.body);
        self
    }

    #[track_caller]
    fn enter(&self, text: &str) -> &Self {
        self.press("CLEAR", &[]).press("ENTER", &[(0, text)])
    }

    #[track_caller]
    fn shows(&self, part: &str) -> &Self {
        wait_until(part, || {
            let picture = self.0.get(&self.1).json();
            let fields = picture["fields"].as_array().unwrap().iter();
            Vec::from_iter(fields.filter_map(|field| field["text"].as_str()))
                .join("|")
                .contains(part)
        });
        self
    }
}

fn bank() -> Folder {
    let folder = Folder::bank();
    folder.write("defs/BALF.mfs", FORMAT);
    folder
}

#[test]
fn a_format_maps_both_ways_and_changes_online() {
    let folder = bank();
    let mut server = folder.serve(&[]);
    let screen = Screen::open(&server, "DESK1");
    screen.shows("NODE DESK1").press("ENTER", &[(PROMPT, "debcred 7 1 1 25")]).shows("OK 25");
    screen
        .press("PF1", &[(PROMPT, "balo")])
        .press("ENTER", &[(ACCOUNT, "7")])
        .shows("ACCOUNT|7|25");

    server.command("/STOP DC");
    screen.press("ENTER", &[(ACCOUNT, "8")]).shows("ACCOUNT|8|25|DFS065");
    server.command("/START DC");
    folder.write("defs/BALF.mfs", FORMAT.replace("'ACCOUNT'", "'NUMBER'"));
    assert_has(&server.command("/MODIFY PREPARE FMTLIB").to_string(), "BALF");
    server.command("/MODIFY COMMIT");
    screen.press("ENTER", &[]).shows("NUMBER||0");

    // The reply has not been left by a key, so it is there after a crash.
    server.kill();
    let server = folder.serve(&[]);
    Screen::open(&server, "DESK1").shows("NUMBER||0").enter("/FOR NONE").shows("DFS057I");
}

#[test]
fn one_terminal_tries_the_formats_that_are_not_in_force_yet() {
    let folder = bank();
    let server = folder.serve(&[]);
    let (tester, other) = (Screen::open(&server, "DESK1"), Screen::open(&server, "DESK2"));
    folder.write("defs/BALF.mfs", FORMAT.replace("POS=(1,2)", "POS=(99,2)"));
    tester.enter("/TEST MFS").shows("CMD008").enter("/FOR BALO").shows("ACCOUNT");

    folder.write("defs/BALF.mfs", FORMAT.replace("'ACCOUNT'", "'NUMBER'"));
    tester.enter("/tes mfs").shows("TEST COMMAND COMPLETED").enter("/FOR BALO").shows("NUMBER");
    tester.press("ENTER", &[(ACCOUNT, "7")]).shows("NUMBER|7|0");
    other.enter("/FOR BALO").shows("ACCOUNT");
    tester.enter("/END").shows("END COMMAND COMPLETED").enter("/FOR BALO").shows("ACCOUNT");

    folder.write("defs/BALF.mfs", FORMAT.replace("BAL", "NEW"));
    tester.enter("/TEST MFS").shows("TEST COMMAND COMPLETED").enter("/FOR NEWO").shows("ACCOUNT");
    tester.enter("/FOR BALO").shows("ACCOUNT");
    other.enter("/FOR NEWO").shows("DFS057I");
}

#[test]
fn format_takes_data_and_passes_over_the_rest_of_a_screen() {
    let folder = bank();
    let server = folder.serve(&[]);
    let screen = Screen::open(&server, "DESK1");
    screen.enter("/for balo ---CARRIED and more").shows("ACCOUNT||CARRI");
    screen.enter("/FOR BALO LTERM DESK2").shows("takes no LTERM");
    screen.enter("/FOR").shows("Expected /FORMAT mod");
}

#[test]
fn a_name_has_one_screen_and_a_user_signs_on() {
    let folder = bank();
    let terminals = " TYPE UNITYPE=SLUTYPE2\n TERMINAL NAME=TILL1,OPTIONS=SIGNON\n NAME COUNTER\n";
    folder.write("defs/terminals.asm", terminals);
    let server = folder.serve(&[]);
    server.command("/BROADCAST LTERM COUNTER. FOR THE USER");
    let screen = Screen::open(&server, "TILL1");
    Screen::try_open(&server, "COUNTER").is_problem(409, "IN_USE");
    for bad in ["BALANCE", "TOO-LONG-NAME"] {
        Screen::try_open(&server, bad).is_problem(400, "BAD_REQUEST");
    }
    for bad in [json!({ "key": "PF25" }), json!({ "key": "ENTER", "fields": { "1": "X" } })] {
        screen.post(bad).is_problem(400, "BAD_REQUEST");
    }
    screen.post(json!({ "key": "ENTER", "form": 0 })).is_problem(409, "SCREEN_CHANGED");
    screen.shows("DFS3649A").enter("BALANCE 7").shows("DFS3649A");
    screen.press("ENTER", &[(252, "clerk")]).shows("FOR THE USER");
    screen.press("PA3", &[]).shows("DFS290").enter("/DIS USER ALL").shows("CLERK");
    screen.press("DISCONNECT", &[]);
    wait_until("the name", || Screen::try_open(&server, "TILL1").body.contains("DFS3649A"));
    server.command("/CLSDST NODE TILL1");
    wait_until("the name again", || Screen::try_open(&server, "TILL1").status == 200);
}

#[test]
fn the_master_terminal_scrolls_and_long_messages_are_paged() {
    let folder = bank();
    let server = folder.serve(&[]);
    let master = Screen::open(&server, "MASTER");
    server.command("/BROADCAST LTERM MASTER. FIRST");
    server.command("/BROADCAST LTERM MASTER. SECOND");
    master.shows("FIRST").shows("SECOND");
    master.press("ENTER", &[(PROMPT, "/DIS PGM BALANCE")]).shows("--|PROGRAM  TRAN");
    master.press("ENTER", &[(PROMPT, "/STO PGM AUDIT")]).shows("STOP COMMAND COMPLETED");
    master.shows("IMS1").shows("SECOND").shows("--|PROGRAM  TRAN");
    let lines: Vec<_> = (1..=50).map(|line| format!("LINE {line}.")).collect();
    server.post(
        "/v1/transactions",
        &[],
        json!({ "text": format!("MASTER\n{}", lines.join("\n")) }),
    );
    master.shows("MORE: PA1").press("ENTER", &[(PROMPT, "=L")]).shows("LINE 50.");
}

#[tokio::test]
async fn ims_connect_carries_the_mod_name_and_maps_nothing() {
    let folder = bank();
    let server = folder.serve(&[]);
    let mut header = Header::new("IMS1".parse().unwrap());
    (header.mod_name, header.options.return_mod_name) = ("BALO".parse().unwrap(), true);
    let mut client = Client::connect(server.address("connect"), header).await.unwrap();
    let output = client.transact(["BALANCE 7"]).await.unwrap();
    assert_eq!(output.text(), ["OK 0"]);
    assert_eq!(output.reply.mod_name, Some(header.mod_name));
}

#[test]
fn a_malformed_stream_ends_only_its_own_session() {
    let folder = bank();
    let server = folder.serve(&[]);
    let screen = Screen::open(&server, "DESK1");
    let logon =
        b"\xFF\xFB\x28\xFF\xFA\x28\x02\x07IBM-3278-2\x01DESK2\xFF\xF0\xFF\xFA\x28\x03\x07\xFF\xF0";
    for record in [&b"\0\0\0\0\0\x7D\x7F\x7F"[..], b"\0\0\0\0\0\x7D\x40\x40\x11\x40", b"\0"] {
        let mut stream = TcpStream::connect(server.address("tn3270")).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream.write_all(&[&logon[..], record, b"\xFF\xEF"].concat()).unwrap();
        let mut heard = Vec::new();
        stream.read_to_end(&mut heard).unwrap();
        assert!(heard.ends_with(b"\xFF\xEF\xFF\xFB\x12"), "{heard:02X?}");
    }
    screen.enter("BALANCE 7").shows("OK 0");
}
