//! HALDB, DEDB, MSDB, GSAM and the delete rules of virtual pairs, on the databases of `bank.asm`.

use std::collections::BTreeSet;
use std::path::Path;
use std::pin::pin;
use std::sync::Arc;

use downey_config::{Dbd, Definitions, Depth, HighKey, Name, Source, read_sources};
use downey_dli::{Layout, Parts, Rewriting, Status, Stops, sequential};
use downey_postgres::scratch;
use downey_runtime::Store;

use crate::school::faults;
use crate::support::{Program, now, poll, text};

const PARTITIONS: &str = "
  INIT.DB DBD(LEDGER) TYPHALDB
  INIT.PART DBD(LEDGER) PART(MIDDLE) -   /* not the first */
            KEYSTRNG('m') DSNPREFX(BANK.LEDGER)
  INIT.PART DBD(LEDGER) PART(LOW) KEYSTRNG(X'64')
  init.part dbd(ledger) part(high) KEYSTRNG(t5) REUSE
";

pub fn program(store: &Store) -> Program {
    let sources = [Source::new("bank", include_str!("bank.asm")), Source::new("dbrc", PARTITIONS)];
    let report = read_sources(&sources, Depth::Full);
    assert!(report.problems.is_empty(), "{}", report.render(false));
    let Definitions { dbds, psbs, .. } = report.definitions;
    let dbds: Vec<Dbd> = dbds.into_values().map(Arc::unwrap_or_clone).collect();
    Program::new(store, &dbds, &psbs[&Name::new("BANK")])
}

pub fn give_files(program: &mut Program, folder: &Path) {
    program.schedule.set_files(|dd| (dd.as_str() != "ABSENT").then(|| folder.join(dd.as_str())));
}

/// Stops the parts that `names` lists, and starts all others. `NAME=READ` stops only updates.
pub fn stop(program: &mut Program, names: &str) {
    program.commit();
    let Program { layouts, schedule, .. } = program;
    schedule.set_parts(|database| {
        let mut parts = Parts::declared(layouts.iter().find(|it| it.dbd().name == database)?.dbd());
        for word in names.split_whitespace() {
            let (name, how) = word.split_once('=').unwrap_or((word, ""));
            let stops = Stops { access: how.is_empty(), updates: true, ..Stops::default() };
            parts.change_stops(Some(Name::new(name)), |_| stops);
        }
        Some(Arc::new(parts))
    });
}

fn layout(program: &Program, name: &str) -> Arc<Layout> {
    program.layouts.iter().find(|layout| layout.dbd().name.as_str() == name).unwrap().clone()
}

fn scan(store: &Store, layout: &Arc<Layout>, area: &str, most: usize) -> (String, u64) {
    let end = sequential::end(&store.begin());
    let mut pass = sequential::Pass::new(layout, area.parse().ok(), end).unwrap();
    while !pass.is_done() {
        now(pass.scan(&mut store.begin(), most, usize::MAX)).unwrap();
    }
    let (found, before) = pass.found();
    (found.iter().map(|it| text(&it.data)).collect::<Vec<_>>().join(" "), before)
}

fn delete(store: &Store, layout: &Arc<Layout>, before: u64) -> usize {
    let (mut pass, mut count) = (sequential::Pass::new(layout, None, before).unwrap(), 0);
    while !pass.is_done() {
        let mut unit = store.begin();
        count += now(pass.delete(&mut unit)).unwrap();
        let _ = unit.commit().unwrap();
    }
    count
}

#[test]
fn a_delete_of_sequential_dependents_removes_only_what_the_scan_showed() {
    let store = scratch::store();
    let mut program = program(&store);
    let tills = layout(&program, "TILLS");
    (1..=6).for_each(|till| drop(program.run(&format!("TILLS: ISRT TILL 't{till}%00%0C%00%00o'"))));
    for slip in 0..1200 {
        program.run(&format!("TILLS: ISRT TILL(ID=t{}) SLIP '{:02}'", 6 - slip % 6, slip % 100));
    }
    program.commit();
    let [north, south] =
        ["NORTH", "SOUTH"].map(|area| scan(&store, &tills, area, 5000).0.len() + 1);
    assert!(north > 3 && south > 3 && north + south == 3600, "{north} {south}");

    let (oldest, before) = scan(&store, &tills, "", 4);
    assert_eq!((oldest.as_str(), delete(&store, &tills, before)), ("00 01 02 03", 4));
    let (_, before) = scan(&store, &tills, "", 5000);
    program.run("TILLS: ISRT TILL(ID=t1) SLIP 'zz'");
    program.commit();
    assert_eq!(delete(&store, &tills, before), 1196);
    assert_eq!(scan(&store, &tills, "", 5000).0, "zz");
    assert_eq!(faults(&mut program), [""; 0]);
}

#[test]
fn pos_locates_sequential_dependents() {
    let store = scratch::store();
    let mut program = program(&store);
    program.run("TILLS: ISRT TILL 't1%00%0C%00%00o'");
    assert_eq!(program.status("TILLS: POS TILL(ID=t1)"), Status::GE);
    program.run("TILLS: ISRT TILL(ID=t1) SLIP 's1'");
    program.run("TILLS: ISRT TILL(ID=t1) SLIP 's2'");
    program.commit();
    let mut locate = |line: &str, length: u8| {
        program.run(line);
        assert_eq!((&program.area[..2], program.area.len()), (&[0, length][..], length.into()));
        assert!(matches!(&program.area[2..10], b"NORTH   " | b"SOUTH   "));
        program.area[10..18].to_vec()
    };
    let newest = locate("TILLS: POS TILL(ID=t1)", 26);
    assert_eq!(locate("TILLS: POS SLIP", 26), newest);
    assert!(locate("TILLS: POS SLIP(WHAT=s1)", 26) < newest);
    assert!(newest < locate("TILLS: POS", 50));
    let refused = ["TILLS: POS 'small'", "TILLS: POS TASK", "TILLS: POS TILL SLIP", "RATES: POS"];
    let statuses = [Status::AG, Status::AC, Status::AJ, Status::AD];
    assert_eq!(refused.map(|line| program.status(line)), statuses);
}

#[test]
fn command_code_q_keeps_a_record_that_a_bmp_has_left_until_deq() {
    let store = scratch::store();
    let (mut bmp, mut other) = (program(&store), program(&store));
    ["b1", "b2", "b3"].iter().for_each(|key| drop(bmp.run(&format!("BANKS: ISRT BANK '{key}'"))));
    bmp.commit();
    for ssa in ["BANK*QB(ID=b1)", "BANK(ID=b2)", "BANK(ID=b3)"] {
        bmp.run(&format!("BANKS: GU {ssa}"));
    }
    let mut is_free = |bmp: &mut Program, key: &str| {
        now(bmp.schedule.release_left_records(&mut bmp.unit)).unwrap();
        let is_free = poll(pin!(other.call(&format!("BANKS: GHU BANK(ID={key})")))).is_some();
        other.back_out();
        is_free
    };
    assert!(is_free(&mut bmp, "b2") && !is_free(&mut bmp, "b1"));
    assert_eq!([b"K", b"A"].map(|class| bmp.schedule.dequeue(class)), [Status::GL, Status::OK]);
    assert!(!is_free(&mut bmp, "b1"));
    assert_eq!(bmp.schedule.dequeue(b"B"), Status::OK);
    assert!(is_free(&mut bmp, "b1") && !is_free(&mut bmp, "b3"));
}

#[test]
fn a_bmp_locks_nothing_ahead_and_sees_what_is_committed_there() {
    let store = scratch::store();
    let (mut bmp, mut other) = (program(&store), program(&store));
    let mut keys: Vec<_> = (10..90).map(|number| number.to_string()).collect();
    keys.iter().for_each(|key| drop(bmp.run(&format!("BANKS: ISRT BANK '{key}'"))));
    bmp.commit();
    let mut seen = Vec::new();
    while bmp.status("BANKS: GN").is_success() {
        now(bmp.schedule.release_left_records(&mut bmp.unit)).unwrap();
        let key = String::from_utf8(bmp.area[..2].to_vec()).unwrap();
        let mut can_hold = |key: &str| {
            other.back_out();
            poll(pin!(other.call(&format!("BANKS: GHU BANK(ID={key})")))).is_some()
        };
        if key == "40" || key == "70" {
            let next = format!("{}1", &key[..1]);
            assert!(!can_hold(&key) && can_hold(&next));
            other.run(&format!("BANKS: DLET '{next}'"));
            other.commit();
            keys.retain(|it| *it != next);
        }
        seen.push(key);
    }
    assert_eq!((seen.len(), seen), (78, keys));
}

#[test]
fn a_rewrite_covers_one_partition_and_changes_nothing() {
    let store = scratch::store();
    let mut program = program(&store);
    for key in ["a1", "e1", "m9", "n1"] {
        program.run(&format!("ISRT ACCT '{key}x'"));
        (0..200).for_each(|_| drop(program.run("ISRT LINE 'li'")));
    }
    program.commit();
    let ledger = layout(&program, "LEDGER");
    let parts = Parts::declared(ledger.dbd());
    let (_, from, to) = parts.ranges(&ledger).nth(1).unwrap();
    let mut rewriting = Rewriting::default();
    while !now(rewriting.advance(&mut program.unit, &ledger, (&from, &to))).unwrap() {
        program.commit();
    }
    assert_eq!((rewriting.roots, rewriting.segments, rewriting.bytes), (2, 402, 806));
    assert_eq!(faults(&mut program), [""; 0]);
}

/// The model is a set of keys and a list of high keys.
#[test]
fn random_partitions_agree_with_a_model() {
    for seed in 0..40 {
        let (mut random, store) = (fastrand::Rng::with_seed(seed), scratch::store());
        let mut program = program(&store);
        let dbd = layout(&program, "LEDGER").dbd().clone();
        let mut roots = BTreeSet::new();
        for _ in 0..8 {
            let mut parts = Parts::declared(&dbd);
            ["LOW", "MIDDLE", "HIGH"].iter().for_each(|name| parts.remove(Name::new(name)));
            let mut model = Vec::new();
            for high in ('a'..='h').filter(|&it| it == 'h' || random.bool()).collect::<Vec<_>>() {
                let (name, is_stopped) =
                    (Name::new(&format!("P{}", high as u8)), random.u8(..3) == 0);
                parts
                    .set_high_key(&dbd, name, &HighKey::parse(&high.to_string()).unwrap())
                    .unwrap();
                parts
                    .change_stops(Some(name), |_| Stops { access: is_stopped, ..Stops::default() });
                model.push((high, is_stopped));
            }
            program.commit();
            program.schedule.set_parts(|it| (it == dbd.name).then(|| Arc::new(parts.clone())));
            let part = |key: &str| model.iter().position(|(high, _)| key[..1] <= *high.to_string());
            for _ in 0..10 {
                let key = format!("{}{}", random.char('a'..='i'), random.u8(..3));
                let (barred, inserts) = (part(&key).map(|at| model[at].1), random.bool());
                let expected = match (barred, inserts) {
                    (None, _) => Status::FM,
                    (Some(true), _) => Status::BA,
                    (_, true) if !roots.insert(key.clone()) => Status::II,
                    (_, false) if !roots.contains(&key) => Status::GE,
                    _ => Status::OK,
                };
                let line = if inserts {
                    format!("ISRT ACCT '{key}x'")
                } else {
                    format!("GU ACCT(NO={key})")
                };
                assert_eq!(program.status(&line), expected, "seed {seed}: {line}");
            }
            program.commit();
            let expected =
                model.iter().enumerate().flat_map(|(at, (_, is_stopped))| match is_stopped {
                    true => vec!["BA".to_owned()],
                    false => roots.iter().filter(|key| part(key) == Some(at)).cloned().collect(),
                });
            let scanned = std::iter::from_fn(|| match program.status("GN") {
                Status::GB => None,
                Status::OK => Some(text(&program.area[..2])),
                status => Some(status.to_string()),
            });
            assert_eq!(
                scanned.take(99).collect::<Vec<_>>(),
                expected.collect::<Vec<_>>(),
                "{seed}"
            );
        }
    }
}

#[test]
fn random_deletes_on_both_paths_leave_sound_databases() {
    for seed in 0..30 {
        let (mut random, mut program) =
            (fastrand::Rng::with_seed(seed), program(&scratch::store()));
        for step in 0..120 {
            let (firm, owner) = (format!("f{}", random.u8(..3)), format!("o{}", random.u8(..3)));
            let (pcb, root, child, pair) =
                [("BANKS", "BANK", "LOAN", "DEBT"), ("FUNDS", "FUND", "BOND", "ISSUE")]
                    [random.usize(..2)];
            let (in_firm, in_root) = (format!("FIRM(ID={firm})"), format!("{root}(ID={owner})"));
            let line = match random.u8(..11) {
                0 => format!("OWING: ISRT FIRM '{firm}'"),
                1 => format!("{pcb}: ISRT {root} '{owner}'"),
                2 | 3 => format!("{pcb}: ISRT {in_root} {child} '{firm}a'"),
                4 | 5 => format!("OWING: ISRT {in_firm} {pair} '{owner}b{owner}'"),
                6 => format!("{pcb}: GHU {in_root}"),
                7 => format!("OWING: GHU {in_firm}"),
                8 => format!("{pcb}: GHU {in_root} {child}"),
                _ => format!("OWING: GHU {in_firm} {pair}"),
            };
            if program.status(&line).is_success() && line.contains("GHU") {
                let (pcb, held) = (line.split(':').next().unwrap(), text(&program.area));
                let status = program.status(&format!("{pcb}: DLET '{held}'"));
                assert!(matches!(status, Status::OK | Status::DX), "seed {seed}: {line}: {status}");
            }
            assert_eq!(faults(&mut program), [""; 0], "seed {seed}, step {step}: {line}");
        }
    }
}

#[test]
fn a_gsam_file_is_cut_back_to_a_checkpoint() {
    let (store, folder) = (scratch::store(), tempfile::tempdir().unwrap());
    let mut first = program(&store);
    give_files(&mut first, folder.path());
    let punch = first.schedule.find(Name::new("PUNCH")).unwrap();
    first.run("PUNCH: ISRT 'one'");
    first.schedule.sync_files().unwrap();
    let position = first.schedule.file_position(punch).unwrap();
    first.run("PUNCH: ISRT 'badbad'");
    first.run("PUNCH: ISRT 'bad'");
    drop(first);

    let mut second = program(&store);
    give_files(&mut second, folder.path());
    assert!(second.schedule.reposition_file(punch, 99).unwrap_err().contains("it has 9 bytes"));
    second.schedule.reposition_file(punch, position).unwrap();
    second.run("PUNCH: ISRT 'two'");
    second.run("PUNCH: CLSE");
    assert_eq!(std::fs::read(folder.path().join("FIXED")).unwrap(), b"onetwo");
}
