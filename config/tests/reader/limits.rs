//! Each limit admits its last value and refuses the next.

use super::{assert_only_error, clean, read};

fn repeat(count: usize, line: impl Fn(usize) -> String) -> String {
    (1..=count).map(line).collect()
}

fn dbd(body: &str) -> String {
    format!(" DBD NAME=D,ACCESS=HDAM\n SEGM NAME=S1,BYTES=9\n{body} DBDGEN\n")
}

fn children(count: usize) -> String {
    dbd(&repeat(count, |n| format!(" SEGM NAME=C{n},PARENT=S1,BYTES=9\n")))
}

#[track_caller]
fn assert_limit(limit: usize, deck: impl Fn(usize) -> String, error: &str) {
    clean(deck(limit));
    assert_only_error(&read(deck(limit + 1)), error);
}

#[test]
fn a_dbd_has_limits() {
    let level = |n| format!(" SEGM NAME=S{},PARENT=S{n},BYTES=9\n", n + 1);
    assert_limit(15, |count| dbd(&repeat(count - 1, level)), "deeper than 15 levels");
    assert_limit(255, |count| children(count - 1), "256 segment types");
    let field = |n| format!(" FIELD NAME=F{n},START=1,BYTES=1\n FIELD EXTERNALNAME=COLUMN_{n}\n");
    assert_limit(1000, |count| dbd(&repeat(count, field)), "more than 1000 named fields");
}

#[test]
fn a_psb_has_limits() {
    let alternates = |count| " PCB TYPE=TP,MODIFY=YES\n".repeat(count) + " PSBGEN PSBNAME=P\n";
    assert_limit(2500, alternates, "2501 PCBs");
    let segment = |n| match (n - 1) % 200 {
        0 => " PCB TYPE=DB,DBDNAME=D\n SENSEG NAME=S1\n".to_owned(),
        child => format!(" SENSEG NAME=C{child}\n"),
    };
    let segments = |count| children(199) + &repeat(count, segment) + " PSBGEN PSBNAME=P\n";
    assert_limit(30_000, segments, "30001 sensitive segments");
}

#[test]
fn nesting_and_length_have_limits() {
    let nested = |depth| format!(" APPLCTN GPSB={}P{}\n", "(".repeat(depth), ")".repeat(depth));
    assert_limit(8, nested, "nested too deeply");
    assert_limit(4096, |columns| "*".repeat(columns) + "\n*\n", "line 1 is longer than 4096");
    let cards = format!("{:15}{:(<56}X\n", "", "").repeat(5000);
    let endless = format!("{:(<71}X\n{cards}", " DBD NAME=D,ACCESS=");
    assert_only_error(&read(endless), "longer than 16 KiB");
}

#[test]
fn noise_is_refused_as_binary() {
    let mut random = fastrand::Rng::with_seed(1);
    let noise: Vec<u8> = (0..50_000).map(|_| random.u8(1..)).collect();
    assert_only_error(&read(noise), "binary");
}

#[test]
fn ten_thousand_transactions_are_read() {
    let deck = repeat(10_000, |n| format!(" APPLCTN GPSB=P{n}\n TRANSACT CODE=T{n},MODE=SNGL\n"));
    assert_eq!(clean(deck).transactions.len(), 10_000);
}

#[test]
fn problems_are_capped_but_counted_and_warnings_hide_no_error() {
    let warnings = repeat(300, |n| format!(" PCB TYPE=TP,LTERM=L{n}\n")) + " PSBGEN PSBNAME=P\n";
    let report = read(warnings + &repeat(250, |n| format!(" APPLCTN PSB=Q{n}\n")));
    assert_eq!((report.errors, report.warnings, report.problems.len()), (250, 300, 400));
    assert!(report.render(false).contains("150 more problems not shown"));
}

#[test]
fn reading_stops_after_ten_thousand_errors() {
    let report = read(" DATABASE DBD=-\n".repeat(20_000) + " APPLCTN GPSB=UNREAD\n");
    assert_eq!((report.errors, report.definitions.programs.len()), (10_002, 0));
}
