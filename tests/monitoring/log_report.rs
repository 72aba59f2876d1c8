use serde_json::{Value, json};

use super::{abend, bank};
use crate::harness::{Finished, Folder, assert_has, downey, wait_until};

fn report(folder: &Folder, options: &[&str]) -> Finished {
    downey(&[&["log", "report", folder.path()], options].concat())
}

/// The `columns` of the rows of the report with this `title`, or of the transactions.
fn rows(folder: &Folder, options: &[&str], title: Option<&str>, columns: &str) -> Value {
    let printed = report(folder, &[options, &["--json"]].concat()).succeeds();
    let rows = printed.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    rows.filter(|row| row["report"].as_str() == title)
        .map(|row| columns.split(' ').map(|column| row[column].clone()).collect::<Value>())
        .collect()
}

#[test]
fn the_log_tells_what_became_of_each_message() {
    let folder = bank();
    let server = folder.serve(&["--set", "monitor.transtat=true"]);
    for text in ["DEBCRED 7 1 1 5", "DEBCRED 8 1 1 50", "BALANCE 7"] {
        server.transact(text);
    }
    abend(&server, "BROKEN 1 2 3");
    server.post("/v1/transactions", &[], json!({ "text": "MASTER \u{1b}[2J", "wait": false }));
    server.command("/PSTOP TRAN BALANCE");
    server.post("/v1/transactions", &[], json!({ "text": "BALANCE 8", "wait": false }));

    let by_code = |options: &[&str]| {
        rows(&folder, options, Some("By code"), "code queued processed abended bytes_in bytes_out")
    };
    let debits = json!(["DEBCRED", 0, 2, 0, 31, 9]);
    assert_eq!(
        by_code(&[]),
        json!([["BALANCE", 1, 1, 0, 9, 4], ["BROKEN", 0, 0, 1, 0, 0], debits])
    );
    assert_eq!(by_code(&["--code", "debcred", "--lterm", "HTTP"]), json!([debits]));
    assert_eq!(by_code(&["--lterm", "NONESUCH"]), json!([]));
    assert_eq!(
        rows(&folder, &["--transactions", "--text"], None, "code type text"),
        json!([
            ["DEBCRED", "S", "DEBCRED 7 1 1 5"],
            ["DEBCRED", "S", "DEBCRED 8 1 1 50"],
            ["BALANCE", "S", "BALANCE 7"],
            ["BROKEN", "A", "BROKEN 1 2 3"],
            ["MASTER", "M", "MASTER .[2J"],
        ])
    );

    let only = ["--transactions", "--code", "BALANCE"];
    let times = &rows(&folder, &only, None, "input_us process_us total_us entered")[0];
    let micros = |index: usize| times[index].as_u64().unwrap();
    assert_eq!(micros(0) + micros(1), micros(2));
    let timed = [&only[..], &["--times"]].concat();
    let steps = &rows(&folder, &timed, None, "entered started ended committed out_lterm sent")[0];
    assert!((0..4).map(|index| steps[index].as_str().unwrap()).is_sorted(), "{steps}");
    assert_eq!((&steps[4], &steps[5]), (&json!("HTTP"), &Value::Null));
    assert_has(&report(&folder, &timed).succeeds(), "TOTAL_US OUT_LTERM STARTED");
    let responses = rows(&folder, &[], Some("Response time"), "longest_us p50_us shortest_us");
    assert_eq!(responses[0], json!([micros(2), micros(2), micros(2)]));
    let entered = times[3].as_str().unwrap();
    assert_eq!(by_code(&["--to", entered]), json!([debits]));
    assert_eq!(by_code(&["--from", entered]).as_array().unwrap().len(), 2);

    let printed = report(&folder, &[]).succeeds();
    assert_has(&printed, "\nAccounting\n  PROGRAM  CODE     MESSAGES  CALLS  ELAPSED_US");
    assert_has(&printed, "\n  BALANCE  BALANCE         1      1  ");
    report(&folder, &["--from", entered, "--to", "2001-01-01T00:00:00Z"]).fails_with("later than");
}

#[test]
fn queued_output_is_followed_until_it_leaves() {
    let folder = bank();
    let server = folder.serve(&[]);
    server.transact("BALANCE 7");
    server.post("/v1/transactions", &[], json!({ "text": "MASTER HELLO", "wait": false }));
    let switch = || rows(&folder, &["--transactions"], None, "type output_us")[0].clone();
    let master = || {
        let found = rows(&folder, &["--lterm", "MASTER"], Some("By terminal"), "queued unsent");
        [0, 1].map(|column| found[0][column].as_u64().unwrap())
    };
    assert_eq!(switch(), json!(["M", null]));
    assert!(master()[1] > 0);
    server.command("/STOP LTERM MASTER");
    server.command("/DEQUEUE LTERM MASTER PURGE");
    wait_until("it to leave", || switch()[1].is_u64());
    let sent = &rows(&folder, &["--transactions", "--times"], None, "out_lterm committed sent")[0];
    assert!(sent[0] == "MASTER" && sent[1].as_str() < sent[2].as_str(), "{sent}");
    assert!(master()[0] > master()[1]);
    assert_has(&report(&folder, &[]).stderr, "only with TRANSTAT=YES");
}
