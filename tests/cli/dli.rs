use std::io::Write;

use serde_json::{Value, json};

use crate::harness::{Folder, Process, assert_has, run};

const SOURCE: &str = "
         DBD   NAME=BOOKDB,ACCESS=HIDAM
         SEGM  NAME=BOOK,BYTES=4
         FIELD NAME=(ID,SEQ,U),START=1,BYTES=2
         DBDGEN
BOOKS    PCB   TYPE=DB,DBDNAME=BOOKDB,PROCOPT=A,KEYLEN=2
         SENSEG NAME=BOOK
         PSBGEN PSBNAME=SHELF,LANG=COBOL,CMPAT=YES
         END
";

fn library() -> Folder {
    Folder::with_defs(&[("library", SOURCE)])
}

fn insert(data: &str) -> String {
    format!("{}\n", json!({ "call": "ISRT", "pcb": "BOOKS", "ssas": ["BOOK     "], "data": data }))
}

fn replies(output: &str) -> Vec<Value> {
    output.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
}

fn contents(folder: &Folder) -> Vec<String> {
    let output = folder.dli("SHELF", &"{\"call\":\"GN\",\"pcb\":1}\n".repeat(9)).succeeds();
    let found = replies(&output).into_iter().take_while(|reply| reply["status"] == "  ");
    found.map(|reply| reply["data"].as_str().unwrap().into()).collect()
}

#[test]
fn calls_get_the_feedback_and_the_end_of_input_commits() {
    let folder = library();
    let calls = r#"{"call":"GHU","pcb":"BOOKS","ssas":["BOOK    (ID      = B1)"]}
        {"call":"REPL","pcb":1,"data":"B1yy"}
        {"call":"GU","pcb":1,"ssas":["BOOK    (ID      = B2)"],"data":"left"}
        {"call":"WHAT","pcb":1}"#;
    let output = folder.dli("SHELF", &(insert("B1xx") + calls)).succeeds();
    assert_has(
        &output,
        r#"{"status":"  ","level":"01","segment":"BOOK","key":"B1","data":"B1xx"}"#,
    );
    let seen = replies(&output).into_iter().map(|reply| json!([reply["status"], reply["data"]]));
    let expected = json!([["  ", ""], ["  ", "B1xx"], ["  ", ""], ["GE", ""], ["AD", ""]]);
    assert_eq!(Value::from_iter(seen), expected);
    assert_eq!(contents(&folder), ["B1yy"]);
}

#[test]
fn any_byte_comes_back_as_it_went() {
    let folder = library();
    folder.dli("SHELF", &insert("\0\u{1b}\u{9b}\u{ff}")).succeeds();
    assert_eq!(contents(&folder), ["\0\u{1b}\u{9b}\u{ff}"]);
}

#[test]
fn input_may_be_saved_as_windows_saves_it() {
    let folder = library();
    let calls = format!("\u{feff}{}\n{}\u{1a}", insert("B1xx"), insert("B2xx"));
    folder.dli("shelf", &calls.replace('\n', "\r\n").replace("ISRT", "isrt")).succeeds();
    assert_eq!(contents(&folder), ["B1xx", "B2xx"]);
}

#[test]
fn a_bad_line_backs_out_to_the_last_checkpoint() {
    let mistakes = [
        ("GU BOOK".into(), "line 4: expected value"),
        (br#"{"call":"GU","pcb":1,"ssa":[]}"#.to_vec(), "unknown field `ssa`"),
        (br#"{"call":"GU","pcb":0}"#.to_vec(), r#"Give one of: 1 or "BOOKS", "IOPCB""#),
        (br#"{"call":"GU","pcb":2}"#.to_vec(), "SHELF has no PCB 2"),
        (insert("B3\u{100}x").into_bytes(), "is not a byte"),
        (vec![0xFF], "line 4 of the input is not UTF-8"),
        (vec![b' '; 9 << 20], "line 4 of the input is over 8 MiB"),
    ];
    for (line, reason) in mistakes {
        let folder = library();
        let good = insert("B1xx") + "{\"call\":\"CHKP\",\"pcb\":\"IOPCB\"}\n" + &insert("B2xx");
        let mut command = folder.command("dli", &["--psb", "SHELF"]);
        run(&mut command, [good.into_bytes(), line].concat()).fails_with(reason);
        assert_eq!(contents(&folder), ["B1xx"], "{reason}");
    }
}

#[test]
fn each_reply_comes_at_once_and_a_kill_commits_nothing() {
    let folder = library();
    let mut process = Process::spawn(&mut folder.command("dli", &["--psb", "SHELF"]));
    let mut input = process.take_input();
    input.write_all(insert("B1xx").as_bytes()).unwrap();
    process.wait_for_output(r#""key":"B1""#);
    process.kill();
    assert_eq!(contents(&folder), [""; 0]);
}

#[test]
fn an_unknown_psb_is_refused() {
    library().dli("ATTIC", "").fails_with("These are defined: SHELF");
}
