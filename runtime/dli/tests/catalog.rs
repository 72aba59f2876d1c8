//! Changing a DBD under stored data.

use std::sync::Arc;

use downey_config::{Dbd, Field, FieldKind, Name, SequenceField};
use downey_dli::{BindError, Schedule, ScheduleError, Status, catalog};
use downey_postgres::scratch;
use downey_runtime::Store;

use crate::stock::{self, journal, stock};
use crate::support::{Program, bind, now, pcb, psb, segment};

fn filled() -> Store {
    let store = scratch::store();
    stock::fill(&mut stock::program(&store));
    store
}

fn program(store: &Store, dbd: Dbd) -> Program {
    let psb = psb(vec![pcb("MAIN", &dbd, "A", "")]);
    Program::new(store, &[dbd], &psb)
}

#[test]
fn an_unchanged_dbd_writes_nothing() {
    let store = scratch::store();
    let first = bind(&store, &stock()).unwrap();
    assert_ne!(bind(&store, &journal()).unwrap().space().0, first.space().0);
    let mut unit = store.begin();
    let revision = unit.revision();
    let again = now(catalog::bind(&mut unit, &Arc::new(stock()))).unwrap();
    assert_eq!((unit.revision(), again.space().0), (revision, first.space().0));
}

#[test]
fn changes_that_misread_data_are_refused_unless_there_is_none() {
    type Edit = fn(&mut Dbd);
    let cases: [(Edit, &str); 9] = [
        (
            |dbd| dbd.segments[0].key = Some(SequenceField { field: 1, unique: true }),
            "the key of segment DEPOT was (SEQ,U),START=1,BYTES=2 and is now (SEQ,U),START=3",
        ),
        (|dbd| dbd.segments[0].fields[0].bytes = 1, "and is now (SEQ,U),START=1,BYTES=1"),
        (|dbd| dbd.segments[4].key.as_mut().unwrap().unique = true, "VISIT was (SEQ,M)"),
        (
            |dbd| dbd.segments[3].parent = Some(0),
            "parent of segment SIGN was AISLE and is now DEPOT",
        ),
        (
            |dbd| (dbd.segments[3].bytes, dbd.segments[3].fields) = (2, Vec::new()),
            "BYTES of segment SIGN was 4 and is now 2",
        ),
        (|dbd| dbd.segments[6].min_bytes = None, "NOTE was variable and is now fixed"),
        (|dbd| dbd.segments[2].fields[1].offset = 1, "field ITEM of segment BIN was START=3"),
        (|dbd| dbd.segments[2].fields[1].kind = FieldKind::Packed, "is now START=3,BYTES=3,TYPE=P"),
        (|dbd| drop(dbd.segments.remove(3)), "segment SIGN was removed but has data"),
    ];
    let store = filled();
    for (edit, expected) in cases {
        let mut changed = stock();
        edit(&mut changed);
        let message = bind(&store, &changed).unwrap_err().to_string();
        assert!(message.contains(expected) && message.contains("unload"), "{message}");
        let empty = scratch::store();
        bind(&empty, &stock()).unwrap();
        bind(&empty, &changed).unwrap();
    }
}

#[test]
fn types_come_and_go_around_stored_data() {
    let store = filled();
    let mut changed = stock();
    changed.segments.truncate(5);
    changed.segments.insert(4, segment("DOOR", Some(0), Some(true), &[("SIDE", 1)]));
    let mut program = program(&store, changed);
    assert_eq!(program.status("GN DOOR"), Status::GB);
    program.run("ISRT DEPOT(CODE=d6) DOOR 'w'");
    program.run("GU DEPOT(CODE=d6)");
    assert_eq!([(); 4].map(|()| program.run("GNP")), ["a2s", "b3cog", "w", "05dee"]);
}

#[test]
fn a_segment_stored_before_its_type_grew_reads_padded() {
    let store = filled();
    let mut changed = stock();
    let field = |name, offset, kind| Field { name: Name::new(name), offset, bytes: 2, kind };
    changed.segments[0].bytes = 12;
    changed.segments[0].fields.extend([
        field("OWNER", 5, FieldKind::Character),
        field("RENT", 7, FieldKind::Packed),
        field("DOORS", 9, FieldKind::Halfword),
    ]);
    let mut program = program(&store, changed);
    assert_eq!(program.run("GU DEPOT(CODE=d4)"), "d4ely__%00%0C%00%00%00");
    assert_eq!(program.run("GN DEPOT(RENT=%00%0C)"), "d6ayr__%00%0C%00%00%00");
    program.commit();
    assert!(matches!(bind(&store, &stock()), Err(BindError::Incompatible { .. })));
}

#[test]
fn definitions_that_are_no_hierarchy_are_refused() {
    let store = scratch::store();
    let mut looped = stock();
    looped.segments[1].parent = Some(2);
    assert!(matches!(bind(&store, &looped), Err(BindError::Invalid { .. })));

    let layout = bind(&store, &stock()).unwrap();
    for segments in ["AISLE", "DEPOT BIN", "DEPOT DEPOT", "DEPOT SHELF"] {
        let psb = psb(vec![pcb("MAIN", &stock(), "A", segments)]);
        let error = Schedule::new(&psb, |_| Some(layout.clone())).err();
        assert!(matches!(error, Some(ScheduleError::Sensitivity { .. })), "{segments}");
        let error = Schedule::new(&psb, |_| None).err();
        assert!(matches!(error, Some(ScheduleError::UnknownDatabase { .. })));
    }
}
