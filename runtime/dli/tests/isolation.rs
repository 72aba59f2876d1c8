//! Two units at once: who waits for whom.

use std::pin::pin;

use downey_dli::Status;
use downey_postgres::scratch;
use downey_runtime::UnitError;

use crate::stock;
use crate::support::{Program, now, poll, text};

fn two_programs() -> (Program, Program) {
    let store = scratch::store();
    let (mut first, second) = (stock::program(&store), stock::program(&store));
    stock::fill(&mut first);
    (first, second)
}

/// Asserts that `line` waits until the unit that made `calls` commits, and returns its result.
fn waits(calls: &[&str], line: &str) -> (Status, String) {
    let (mut first, mut second) = two_programs();
    for call in calls {
        first.status(call);
    }
    let status = {
        let mut call = pin!(second.call(line));
        assert!((0..10).all(|_| poll(call.as_mut()).is_none()), "{line} did not wait");
        first.commit();
        now(call).unwrap().1
    };
    (status, text(&second.area))
}

/// Runs `line`, which must not wait, while the unit that made `calls` is open.
fn passes(calls: &[&str], line: &str) -> String {
    let (mut first, mut second) = two_programs();
    for call in calls {
        first.status(call);
    }
    second.run(line)
}

#[test]
fn a_hold_keeps_others_out_of_its_record_until_commit() {
    let update = ["GHU DEPOT(CODE=d2) AISLE(NUMBER=a5)", "REPL 'a5w'"];
    for line in ["GU AISLE*C(d2a5)", "GHU DEPOT AISLE(ZONE=w)", "GN AISLE(NUMBER>a1)"] {
        assert_eq!(waits(&update, line), (Status::OK, "a5w".into()));
    }
    assert_eq!(passes(&update, "GHU DEPOT(CODE=d4)"), "d4ely");
}

#[test]
fn a_hold_on_a_segment_that_was_read_ahead_is_exclusive() {
    waits(&["GN BIN", "GN BIN", "GN BIN", "GHN BIN"], "GU DEPOT(CODE=d6)");
}

#[test]
fn readers_share_a_record_and_keep_writers_out() {
    assert_eq!(passes(&["GN", "GN"], "GU DEPOT(CODE=d2) VISIT"), "03ann");
    waits(&["GU DEPOT(CODE=d2) VISIT"], "GHU BIN*C(d2a1b2)");
    waits(&["GU DEPOT(CODE=d4) VISIT"], "ISRT DEPOT(CODE=d4) VISIT '01new'");
    waits(&["GU DEPOT(CODE=d4) VISIT"], "ISRT DEPOT(CITY=ely) VISIT '01new'");
}

#[test]
fn a_root_that_was_missed_cannot_appear() {
    waits(&["GU DEPOT(CODE=d3)"], "ISRT DEPOT 'd3new'");
    waits(&["GU DEPOT(CODE>d2&CODE<d4)"], "ISRT DEPOT 'd3new'");
    waits(&["GN DEPOT", "GN DEPOT"], "ISRT DEPOT 'd3new'");
    waits(&["GN DEPOT(CITY=new)"], "ISRT DEPOT 'd9new'");
    waits(&["LOG: GU ENTRY(HOUR=10)"], "LOG: ISRT ENTRY '10new'");
}

#[test]
fn keyed_searches_lock_only_what_they_ask_for() {
    passes(&["GU DEPOT(CODE=d3)"], "ISRT DEPOT 'd5new'");
    passes(&["GU DEPOT(CODE>d4)"], "GHU DEPOT(CODE=d4)");
    passes(&["GN DEPOT(CODE=d1|CODE=d6)"], "GHU DEPOT(CODE=d4)");
    passes(&["GU DEPOT(CODE=d2)", "GNP VISIT(WHO=zed)"], "GHU DEPOT(CODE=d4)");
    passes(&["LOG: ISRT ENTRY '10one'"], "LOG: ISRT ENTRY '10two'");
}

#[test]
fn a_scan_waits_for_inserts_and_deletes() {
    let scan = "GU DEPOT(CODE>d2)";
    assert_eq!(waits(&["ISRT DEPOT 'd3new'"], scan).1, "d3new");
    assert_eq!(waits(&["GHU DEPOT(CODE=d4)", "DLET 'd4ely'"], scan).1, "d6ayr");
    assert_eq!(waits(&["LOG: ISRT ENTRY '10new'"], "LOG: GN").1, "10new");
}

#[test]
fn the_second_insert_of_a_key_finds_the_first() {
    assert_eq!(waits(&["ISRT DEPOT 'd3one'"], "ISRT DEPOT 'd3two'").0, Status::II);
}

#[test]
fn an_insert_under_a_deleted_parent_fails() {
    let delete = ["GHU DEPOT(CODE=d4)", "DLET 'd4ely'"];
    assert_eq!(waits(&delete, "ISRT DEPOT(CODE=d4) AISLE 'a1n'").0, Status::GE);
}

#[test]
fn reading_without_locks_neither_waits_nor_blocks() {
    assert_eq!(passes(&["GHU DEPOT", "REPL 'd2new'"], "DIRTY: GN"), "d2ayr");
    passes(&["DIRTY: GN", "DIRTY: GU DEPOT(CODE=d2)"], "GHU DEPOT(CODE=d2)");
}

#[test]
fn reading_without_locks_goes_on_past_a_parent_that_has_gone() {
    let (mut reader, mut writer) = two_programs();
    reader.run("DIRTY: GU AISLE*C(d2a1)");
    writer.run("GHU DEPOT(CODE=d2)");
    writer.run("DLET 'd2ayr'");
    writer.commit();
    assert_eq!(reader.run("DIRTY: GN"), "d4ely");
}

#[test]
fn exclusive_use_takes_the_whole_database() {
    waits(&["SOLE: GU DEPOT(CODE=d2)"], "GU DEPOT(CODE=d6)");
}

#[test]
fn crossed_holds_end_one_unit() {
    let (mut first, mut second) = two_programs();
    first.run("GHU DEPOT(CODE=d2)");
    second.run("GHU DEPOT(CODE=d4)");
    let finish = async |mut program: Program, line| program.call(line).await.map(|_| ());
    let mut first = pin!(finish(first, "GHU DEPOT(CODE=d4)"));
    let mut second = pin!(finish(second, "GHU DEPOT(CODE=d2)"));
    let (mut one, mut other) = (None, None);
    for _ in 0..10 {
        one = one.or_else(|| poll(first.as_mut()));
        other = other.or_else(|| poll(second.as_mut()));
    }
    assert!(matches!(
        (one.unwrap(), other.unwrap()),
        (Ok(()), Err(UnitError::Deadlock)) | (Err(UnitError::Deadlock), Ok(()))
    ));
}
