//! Records with more segments than are read at once.

use downey_dli::Status;
use downey_postgres::scratch;

use crate::stock;
use crate::support::{Program, text};

const SIGNS: usize = 700;

/// Fills an aisle with signs numbered from 0, inserting each before the one that came last.
fn wide_record() -> Program {
    let mut program = stock::program(&scratch::store());
    stock::fill(&mut program);
    program.run("ISRT DEPOT(CODE=d4) AISLE 'a1n'");
    program.run("ISRT SIGN '0000'");
    program.run(&format!("ISRT SIGN*L '{:04}'", SIGNS - 1));
    for number in (1..SIGNS - 1).rev() {
        program.run(&format!("ISRT SIGN '{number:04}'"));
    }
    program.commit();
    program
}

#[test]
fn a_scan_that_replaces_as_it_goes_meets_each_segment_once() {
    let mut program = wide_record();
    program.run("GU DEPOT(CODE=d4)");
    for number in 0..SIGNS {
        assert_eq!(program.run("GHN SIGN"), format!("{number:04}"));
        program.run(&format!("REPL '{:04}'", number + 1));
    }
    assert_eq!(program.status("GHN SIGN"), Status::GB);
    program.run("GU DEPOT(CODE=d4) AISLE");
    let mut signs = Vec::new();
    while program.status("GNP") == Status::OK {
        signs.push(text(&program.area).parse::<usize>().unwrap());
    }
    assert_eq!(signs, Vec::from_iter(1..=SIGNS));
}

#[test]
fn a_delete_leaves_no_dependent_behind() {
    let mut program = wide_record();
    program.run("GHU DEPOT(CODE=d4)");
    program.run("DLET 'd4ely'");
    program.run("ISRT DEPOT*D AISLE 'd4elya1n'");
    assert_eq!(program.run("GN"), "d6ayr");
}
