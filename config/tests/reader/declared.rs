//! Definitions made in Rust get the checks and defaults of source.

use std::sync::Arc;

use downey_config::*;

use super::{LIBRARY, assert_only_error, clean, messages};

const BOOKDB: Name = Name::new("BOOKDB");
const STOCK: Name = Name::new("STOCK$");
const FIND: Name = Name::new("FIND@");

fn read(declared: Definitions, source: &str) -> Report {
    Reader::new().declared(declared).source(Source::new("deck", source)).finish(Depth::Full)
}

fn book(definitions: &mut Definitions) -> &mut SegmentType {
    &mut Arc::make_mut(definitions.dbds.get_mut(&BOOKDB).unwrap()).segments[0]
}

fn pcb(definitions: &mut Definitions) -> &mut DatabasePcb {
    &mut Arc::make_mut(definitions.psbs.get_mut(&STOCK).unwrap()).databases[0]
}

fn find(definitions: &mut Definitions) -> &mut Transaction {
    definitions.transactions.get_mut(&FIND).unwrap()
}

#[test]
fn declarations_get_the_defaults_of_source() {
    let mut declared = clean(LIBRARY);
    declared.databases.remove(&BOOKDB);
    declared.programs.remove(&STOCK);
    declared.transactions.get_mut(&Name::new("LEND")).unwrap().single_mode = false;
    pcb(&mut declared).key_length = 0;
    pcb(&mut declared).segments[1].procopt = Procopt(*b"    ");
    let report = read(declared, "");
    assert_eq!(messages(&report), [""; 0]);
    assert_eq!(report.definitions, clean(LIBRARY));
}

#[test]
fn a_pcb_without_segments_sees_them_all() {
    let mut declared = clean(LIBRARY);
    pcb(&mut declared).segments.clear();
    let mut definitions = read(declared, "").definitions;
    let seen: Vec<_> = pcb(&mut definitions).segments.iter().map(|it| it.name.as_str()).collect();
    assert_eq!(seen, ["BOOK", "COPY#", "LOAN", "REVIEW"]);
}

#[test]
fn references_cross_in_both_directions() {
    let library = clean(LIBRARY);
    let mut declared = Definitions::default();
    declared.dbds.insert(BOOKDB, library.dbds[&BOOKDB].clone());
    declared.transactions.insert(FIND, Transaction::new(FIND, Name::new("VIEW")));
    let source = " PCB TYPE=DB,DBDNAME=BOOKDB\n SENSEG NAME=BOOK\n PSBGEN PSBNAME=VIEW\n";
    assert_eq!(messages(&read(declared.clone(), source)), [""; 0]);
    assert_only_error(&read(declared, ""), "FIND@, declared in Rust: there is no PSB named VIEW");
}

#[test]
fn source_may_not_repeat_a_declaration() {
    let report = read(clean(LIBRARY), " PSBGEN PSBNAME=LEND\n NAME RENEW\n DATABASE DBD=BOOKIX\n");
    let expected = [
        "deck:1: PSB LEND: it is defined twice; the other is declared in Rust",
        "deck:2: LTERM RENEW: its name is taken by the transaction declared in Rust",
        "deck:3: DATABASE BOOKIX: it is defined twice; the other is declared in Rust",
    ];
    assert_eq!(messages(&report), expected);
}

#[test]
fn each_wrong_declaration_gets_one_error() {
    type Mistake = fn(&mut Definitions);
    let mistakes: [(Mistake, &str); 12] = [
        (|all| book(all).parent = Some(99), "the parent of segment BOOK"),
        (|all| book(all).parent = Some(0), "the parent of segment BOOK"),
        (|all| book(all).bytes = usize::MAX, "segment BOOK has"),
        (|all| book(all).key = Some(SequenceField { field: 7, unique: true }), "not one of its"),
        (|all| book(all).fields[1].offset = usize::MAX, "field PRICE of BOOK ends at"),
        (|all| pcb(all).dbd = STOCK, "there is no DBD named STOCK$"),
        (|all| pcb(all).key_length = 14, "take 15 bytes"),
        (|all| pcb(all).procopt = Procopt([0x1B; 4]), r"PROCOPT=\x1b"),
        (|all| drop(pcb(all).segments.drain(..1)), "its parent BOOK is not"),
        (|all| find(all).class = 0, "its class is 0"),
        (|all| find(all).program = STOCK, "PARLIM needs a parallel program"),
        (|all| find(all).spa_bytes = Some(10), "its scratchpad size is 10"),
    ];
    for (mistake, error) in mistakes {
        let mut declared = clean(LIBRARY);
        mistake(&mut declared);
        let report = read(declared, "");
        assert_only_error(&report, error);
        assert!(report.problems[0].message.contains("declared in Rust"));
        assert!(report.render(false).contains("help: "));
    }
}
