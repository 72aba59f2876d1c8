//! Indexes and logical relationships, on the databases of `school.asm`.

use std::pin::pin;
use std::sync::Arc;

use downey_config::{Dbd, Definitions, Depth, Name, Source, read_sources};
use downey_dli::{BindError, Status, catalog, register_index_exit, verify};
use downey_postgres::scratch;
use downey_runtime::{Order, Store, Value};

use crate::support::{Program, bind, now, pcb, poll, psb};

const SOURCE: &str = include_str!("school.asm");

fn read(source: &str) -> Definitions {
    register_index_exit(Name::new("PASSED"), |skill: &[u8]| skill[2] != b'f');
    let report = read_sources(&[Source::new("school", source)], Depth::Full);
    assert!(report.problems.is_empty(), "{}", report.render(false));
    report.definitions
}

pub fn program(store: &Store) -> Program {
    let Definitions { dbds, psbs, .. } = read(SOURCE);
    let dbds: Vec<Dbd> = dbds.into_values().map(Arc::unwrap_or_clone).collect();
    Program::new(store, &dbds, &psbs[&Name::new("SCHOOL")])
}

/// Loads and commits three pupils, two classes and a room.
pub fn fill(program: &mut Program) {
    let segments = "PUPIL:p1zoe7 SKILL:arb SKILL:gof PUPIL:p2___8 SKILL:goa PUPIL:p3amy7 SKILL:arc";
    for (name, data) in segments.split_whitespace().filter_map(|word| word.split_once(':')) {
        program.run(&format!("LOAD: ISRT {name} '{data}'"));
    }
    program.run("CLASSES: ISRT CLASS 'c1ma'");
    program.run("CLASSES: ISRT CLASS 'c2en'");
    program.run("ROOMS: ISRT ROOM 'r1n'");
    program.commit();
}

/// What is wrong in the databases, as the program's unit sees them.
pub fn faults(program: &mut Program) -> Vec<String> {
    let (Program { layouts, unit, .. }, mut faults) = (program, Vec::new());
    let find = |name| layouts.iter().find(|layout| layout.dbd().name == name).cloned();
    for layout in layouts.iter() {
        now(verify(unit, layout, find, |fault| faults.push(fault.to_string()))).unwrap();
    }
    faults
}

fn filled() -> (Store, Program) {
    let store = scratch::store();
    let mut program = program(&store);
    fill(&mut program);
    (store, program)
}

#[test]
fn index_keys_and_scanned_ranges_are_locked() {
    let cases = [
        ("BYNICK: GU PUPIL(XNICK=bob)", "ISRT PUPIL 'p4bob7'", Some(Status::OK)),
        ("HELPED: GU PUPIL(XNICK=bob)", "ISRT PUPIL 'p4bob7'", Some(Status::OK)),
        ("ISRT PUPIL 'p4bob7'", "ISRT PUPIL 'p5bob7'", Some(Status::NI)),
        ("ISRT PUPIL 'p4bob7'", "NICKS: GU ENTRY(NICK>amy)", Some(Status::OK)),
        ("GHU PUPIL(ID=p3)", "BYNICK: GU PUPIL", Some(Status::OK)),
        ("CLASSES: ISRT CLASS(CODE=c1) USES 'r1m'", "ROOMS: GHU ROOM", Some(Status::OK)),
        // A search by index touches no other record, so it cannot have scanned.
        ("GHU PUPIL(ID=p1)", "HELPED: GU PUPIL(XNICK=amy)", None),
        ("GHU PUPIL(ID=p1)", "HELPED: GU SKILL(XMARK=c)", None),
        ("GHU PUPIL(ID=p1)", "BYSKILL: GU PUPIL(XSKILL=ar&ID=p1|XSKILL=zz)", Some(Status::OK)),
        ("BYNICK: GU PUPIL(XNICK=bob)", "ISRT PUPIL 'p4eve7'", None),
    ];
    for (earlier, later, after_waiting) in cases {
        let (store, mut first) = filled();
        let mut second = program(&store);
        first.status(earlier);
        let mut call = pin!(second.call(later));
        let at_once = (0..10).find_map(|_| poll(call.as_mut())).map(|done| done.unwrap().1);
        assert_eq!(at_once, after_waiting.is_none().then_some(Status::OK), "{earlier}, {later}");
        first.commit();
        if let Some(status) = after_waiting {
            assert_eq!(now(call).unwrap().1, status, "{earlier}, {later}");
        }
    }
}

#[test]
fn a_new_index_is_built_in_pieces_and_survives_an_interruption() {
    let indexed = read(SOURCE).dbds[&Name::new("PUPILDB")].clone();
    let mut indexed = Dbd::clone(&indexed);
    indexed.segments.truncate(2);
    indexed.segments[0].relations = Default::default();
    let bare = Dbd { indexes: Vec::new(), ..indexed.clone() };
    let store = scratch::store();
    let views = psb(vec![pcb("MAIN", &bare, "A", "")]);
    let open = |dbd: &Dbd| Program::new(&store, std::slice::from_ref(dbd), &views);
    let mut writer = open(&bare);
    for number in 0..1500 {
        let bytes = format!("%{:02X}%{:02X}", number / 256, number % 256);
        writer.run(&format!("ISRT PUPIL '{bytes}n{bytes}7'"));
    }
    writer.commit();

    let (shared, mut unit) = (Arc::new(indexed.clone()), store.begin());
    assert!(now(catalog::bind_piece(&mut unit, &shared)).unwrap().is_none());
    let _ = unit.commit().unwrap();
    // A change behind the half-built index must not be missed.
    let mut writer = open(&bare);
    writer.run("GHU PUPIL");
    writer.run("REPL '%00%00n%00%017'");
    writer.commit();
    let error = now(catalog::open(&store, &shared)).unwrap_err();
    assert!(matches!(error, BindError::DuplicateKey { .. }), "{error}");

    indexed.indexes[0].unique = false;
    let layout = now(catalog::open(&store, &Arc::new(indexed.clone()))).unwrap();
    let totals = now(verify(&mut store.begin(), &layout, |_| None, |it| panic!("{it}"))).unwrap();
    assert_eq!((totals.segments, totals.entries), (1500, 1500));

    bind(&store, &bare).unwrap();
    let left = layout.spaces().skip(1).flat_map(|space| {
        now(store.begin().range(&space.prefix(), &space.end(), Order::Ascending, 1)).unwrap()
    });
    assert_eq!(left.count(), 0);

    indexed.indexes[0].exit = Some(Name::new("NOSUCH"));
    assert!(matches!(bind(&store, &indexed), Err(BindError::UnknownExit { .. })));
}

#[test]
fn verify_reports_each_kind_of_damage() {
    type Bytes = &'static [u8];
    let cases: [(Bytes, Option<Bytes>, &str); 7] = [
        (b"p1", None, "SKILL 'p1ar': its parent is missing"),
        (b"p1", None, "SEAT 'c1p1': its logical parent PUPIL is missing"),
        (b"p1", None, "index XNICK has an entry 'zoe7' that it does not make"),
        (b"p2", Some(b"p2bob8"), "PUPIL 'p2': it has no entry in index XNICK"),
        (b"p2", Some(b"p9   8"), "its sequence field is not the key"),
        (b"p2", Some(b"p2   8 and more"), "its 15 bytes do not suit its type"),
        (b"p2\xEE", Some(b"?"), "is no path in the DBD"),
    ];
    for (key, value, expected) in cases {
        let (_store, mut program) = filled();
        program.run("CLASSES: ISRT CLASS(CODE=c1) SEAT 'p1a'");
        assert_eq!(faults(&mut program), [""; 0]);
        let key = program.schedule.layout(0).space().key(&[key]);
        match value {
            Some(value) => program.unit.put(&key, Value::from(value)).unwrap(),
            None => program.unit.delete(&key).unwrap(),
        }
        let faults = faults(&mut program);
        assert!(faults.iter().any(|fault| fault.contains(expected)), "{expected}: {faults:?}");
    }
}

#[test]
fn mistakes_in_indexes_and_relationships_are_named() {
    let cases = [
        ("SRCH=NICK", "SRCH=NIKC", "did you mean NICK?"),
        ("NULLVAL=X'40'", "NULLVAL=X'4040'", "give one byte"),
        ("XMARK,SRCH=MARK,SUBSEQ=/SX1", "XMARK,SEGMENT=PUPIL,SRCH=ID", "neither its target nor"),
        ("PROCSEQ=NICKIX", "PROCSEQ=CLASSIX", "CLASSIX is not a secondary index"),
        ("INDICES=MARKIX", "INDICES=NICKIX", "not an index that points at SKILL"),
        ("(ROOM,P,ROOMDB)", "(HALL,P,ROOMDB)", "there is no segment HALL"),
        ("NAME=JOINS,BYTES=3", "NAME=JOINS,BYTES=4", "are not a pair"),
        ("NAME=USES,BYTES=3", "NAME=USES,BYTES=1", "shorter than the 2 bytes"),
        ("(CLUB,,CLUBDB)", "(ROOM,,ROOMDB)", "JOINS does not lead to ROOM"),
        ("NAME=ID,START=3", "NAME=ID,START=1", "overlaps another"),
        ("HELPED   PCB", "         PCB", "can be found only by its name"),
    ];
    for (right, wrong, expected) in cases {
        let source = Source::new("school", SOURCE.replace(right, wrong));
        let report = read_sources(&[source], Depth::Full).render(false);
        assert!(report.contains(expected), "{wrong}: {report}");
    }
    let psb = &read(SOURCE).psbs[&Name::new("SCHOOL")];
    assert!(psb.lists(Some(Name::new("ROLL"))) && !psb.lists(Some(Name::new("HELPED"))));
}
