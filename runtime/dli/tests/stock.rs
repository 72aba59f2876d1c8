//! The databases that the tests share.
//!
//! ```text
//! STOCK    DEPOT        CODE (unique), CITY
//!            AISLE      NUMBER (unique), ZONE
//!              BIN      SLOT (unique), ITEM
//!              SIGN     TEXT, no key, rule HERE
//!            VISIT      DAY (not unique), WHO, rule LAST
//!            ALERT      RANK (not unique), WHAT, rule FIRST
//!            NOTE       variable, up to 8 bytes: length, TAG (unique), BODY
//! JOURNAL  ENTRY        HOUR (not unique), WHAT; an HDAM root
//! ```

use downey_config::{Dbd, InsertRule, Organisation, Psb};
use downey_runtime::Store;

use crate::support::{Program, dbd, pcb, psb, segment};

pub fn stock() -> Dbd {
    let mut segments = vec![
        segment("DEPOT", None, Some(true), &[("CODE", 2), ("CITY", 3)]),
        segment("AISLE", Some(0), Some(true), &[("NUMBER", 2), ("ZONE", 1)]),
        segment("BIN", Some(1), Some(true), &[("SLOT", 2), ("ITEM", 3)]),
        segment("SIGN", Some(1), None, &[("TEXT", 4)]),
        segment("VISIT", Some(0), Some(false), &[("DAY", 2), ("WHO", 3)]),
        segment("ALERT", Some(0), Some(false), &[("RANK", 1), ("WHAT", 4)]),
        segment("NOTE", Some(0), Some(true), &[("TAG", 1), ("BODY", 5)]),
    ];
    segments[3].insert_rule = InsertRule::Here;
    segments[5].insert_rule = InsertRule::First;
    segments[6].fields.iter_mut().for_each(|field| field.offset += 2);
    (segments[6].bytes, segments[6].min_bytes) = (8, Some(4));
    dbd("STOCK", Organisation::Hidam, segments)
}

pub fn journal() -> Dbd {
    let entry = segment("ENTRY", None, Some(false), &[("HOUR", 2), ("WHAT", 3)]);
    dbd("JOURNAL", Organisation::Hdam, vec![entry])
}

fn views() -> Psb {
    let (stock, journal) = (stock(), journal());
    let mut multi = pcb("MULTI", &stock, "A", "");
    multi.multiple_positioning = true;
    psb(vec![
        pcb("MAIN", &stock, "AP", ""),
        pcb("OTHER", &stock, "A", ""),
        multi,
        pcb("TURNED", &stock, "A", "DEPOT VISIT AISLE SIGN"),
        pcb("MIXED", &stock, "GP", "DEPOT AISLE=K BIN=R VISIT=I"),
        pcb("DIRTY", &stock, "GO", ""),
        pcb("SOLE", &stock, "GE", ""),
        pcb("LOAD", &stock, "L", ""),
        pcb("LOG", &journal, "A", ""),
        pcb("LOADLOG", &journal, "L", ""),
    ])
}

/// A program with every view of both databases.
pub fn program(store: &Store) -> Program {
    Program::new(store, &[stock(), journal()], &views())
}

/// Loads and commits the sample depots.
pub fn fill(program: &mut Program) {
    let segments = "DEPOT:d2ayr AISLE:a1n BIN:b2nut BIN:b4cog SIGN:slow SIGN:exit \
                    AISLE:a5s BIN:b1pin VISIT:03ann VISIT:03bob VISIT:07cyd \
                    DEPOT:d4ely \
                    DEPOT:d6ayr AISLE:a2s BIN:b3cog VISIT:05dee";
    for (name, data) in segments.split_whitespace().filter_map(|word| word.split_once(':')) {
        program.run(&format!("LOAD: ISRT {name} '{data}'"));
    }
    program.commit();
}
