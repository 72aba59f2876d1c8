//! The formats, and what a load does when a file is not as it should be.

use downey_dli::catalog::bulk::{self, Loader};
use downey_unload::*;

use crate::support::*;

const CUST: &[u8] = b"\xC3\xE4\xE2\xE3\x40\x40\x40\x40";

/// The records of a file with one root, whose data is at `offset` and is followed by `tail`.
fn records(offset: u8, tail: &[u8]) -> [Vec<u8>; 3] {
    let table = |flag, count| [&[0, flag, 0, 40], CUST, &[0; 27], &[count, 0, 0, 0, 0]].concat();
    let control = vec![0; usize::from(offset) - 14];
    let segment = [&[1, 0x80, 0, offset, 0, 8], CUST, &control, b"\x40\x40\0\xFFwxyz", tail];
    [table(0x80, 0), segment.concat(), table(0x98, 1)]
}

fn prefixed(record: Vec<u8>) -> Vec<u8> {
    [&(record.len() as u16 + 4).to_be_bytes()[..], &[0, 0], &record].concat()
}

#[test]
fn a_file_built_by_hand_loads_in_every_framing_and_is_written_again() {
    let database = Database::new(Mapping::of(&dbd(" SEGM NAME=CUST,BYTES=8")));
    for records in [records(35, &[0]), records(35, &[]), records(60, &[0])] {
        let with_prefixes = records.clone().map(prefixed);
        let blocks = [prefixed(with_prefixes[..2].concat()), prefixed(with_prefixes[2].clone())];
        for file in [records.concat(), with_prefixes.concat(), blocks.concat()] {
            assert_eq!(database.load(file), Ok(vec![1]));
            assert_eq!(database.stored(), [b"\x40\x40\0\xFFwxyz"]);
        }
    }
    assert_eq!(database.unload(Format::Hd), records(35, &[0]).map(prefixed).concat());
    assert_eq!(database.unload(Format::HdBare), records(35, &[0]).concat());
}

#[test]
fn a_segment_needs_no_flag() {
    let database = Database::new(Mapping::of(&dbd(" SEGM NAME=CUST,BYTES=8")));
    for tail in [&[0][..], &[]] {
        let mut records = records(35, tail);
        records[1][1] = 0;
        for file in [records.concat(), records.map(prefixed).concat()] {
            assert_eq!(database.load(file), Ok(vec![1]));
        }
    }
}

#[test]
fn a_deleted_logical_parent_is_not_brought_back() {
    let linked = " SEGM NAME=CUST,BYTES=8\n FIELD NAME=(CNO,SEQ),START=1,BYTES=2
 LCHILD NAME=(KNOWS,SHOP)\n SEGM NAME=KNOWS,BYTES=2,PARENT=((CUST),(CUST,P,SHOP))";
    let (database, mut records) = (Database::new(Mapping::of(&dbd(linked))), records(35, &[0]));
    assert_eq!(database.load(records.concat()), Ok(vec![1, 0]));
    records[1][14] = 0x04;
    assert!(database.load(records.concat()).unwrap_err().contains("CUST is deleted"));
}

#[test]
fn keys_in_ebcdic_order_load_from_any_order() {
    let mut dbd = (*dbd(SHOP)).clone();
    dbd.ebcdic_order = true;
    let shop = Database::new(Mapping::of(&dbd.into()));
    let lines = |keys: &[u8]| {
        let record = |&key: &u8| raw("CUST", &[key; 8]) + &raw("ORDER", &[key; 3]);
        keys.iter().map(record).collect::<String>()
    };
    shop.load(lines(b"1aA")).unwrap();
    assert_eq!(shop.stored().iter().map(|data| data[0]).collect::<Vec<_>>(), b"aaAA11");
    assert!(shop.load(lines(b"a1Aa")).unwrap_err().contains("same unique key"));
}

#[test]
fn every_format_keeps_bytes_and_the_order_of_equal_twins() {
    let shop = Database::shop();
    for format in [Format::Hd, Format::HdBare, Format::Json, Format::JsonRaw] {
        let copy = Database::new(Mapping::of(&dbd(SHOP)));
        assert_eq!(copy.load(shop.unload(format)), Ok(vec![2, 3, 1]));
        assert_eq!((copy.stored(), &*copy.json()), (shop.stored(), LINES));
    }
}

#[test]
fn json_lines_load_alike_however_they_were_saved() {
    let shop = Database::shop();
    let windows = format!("\u{FEFF}\r\n{}\x1A", LINES.replace('\n', "\r\n \r\n"));
    let edited = LINES.replace("CUST", "cust").replace("CNO", "cno").replace("\\u00E9", "é");
    for file in [&windows, LINES.trim_end(), &edited, &LINES.replace("-5", " -0.50e1")] {
        shop.load(file).unwrap();
        assert_eq!(shop.json(), LINES);
    }
}

#[test]
fn an_unload_file_cut_anywhere_is_refused_and_changes_nothing() {
    let shop = Database::shop();
    let before = shop.stored();
    for file in [shop.unload(Format::Hd), shop.unload(Format::HdBare)] {
        for length in 1..file.len() {
            assert!(shop.load(&file[..length]).unwrap_err().contains(" at offset "), "{length}");
        }
    }
    assert_eq!(shop.stored(), before);
}

#[test]
fn damage_is_refused_with_its_record_and_offset() {
    let shop = Database::shop();
    let file = shop.unload(Format::Hd);
    let changed = |at: usize, byte| [&file[..at], &[byte], &file[at + 1..]].concat();
    let (root, order) = (raw("CUST", b"12345678"), raw("ORDER", b"123"));
    let cases: [(Vec<u8>, &str); 15] = [
        (changed(131, 1), "record 2 at offset 128: the record is damaged"),
        (changed(137, 10), "record 2 at offset 128: the record is damaged"),
        (changed(138, 0xC2), "record 2 at offset 128: SHOP has no segment named BUST"),
        (changed(8, 0xC2), "record 1 at offset 0: the file's root segment is BUST"),
        ([&file[..176], &file[219..]].concat(), "counts 3 ORDER segments, but the file has 2"),
        (file.repeat(2), "bytes follow the last record"),
        (order.into(), "record 1 at offset 0: this ORDER is under no CUST"),
        ([&*root, "\n", &root].concat().into(), "record 3 at offset 38: an earlier CUST has"),
        (raw("CUST", b"1").into(), "has 1 bytes, but the DBD allows 8"),
        ((root.clone() + &raw("NOTE", b"\0\x09a")).into(), "does not start with its length"),
        (LINES.replace("-5", "123456").into(), "field OWED cannot hold 123456"),
        (LINES.replace("OWED", "OWES").into(), "field OWES is unknown"),
        (LINES.replace("\"OWED\":-5,", "").into(), "field OWED is missing"),
        (LINES.replace('\n', "\r").into(), "end in CR alone"),
        (b"\n".into(), "--allow-empty"),
    ];
    for (file, expected) in cases {
        let error = shop.load(file).unwrap_err();
        assert!(error.contains(expected), "{error}");
        assert_eq!((&*shop.json(), shop.stored().len()), (LINES, 6));
    }
}

#[test]
fn a_line_without_end_is_refused_early() {
    let shop = Database::shop();
    let endless = std::io::repeat(b'{');
    let error = now(load(&shop.store, &shop.mapping, endless, LoadOptions::default()));
    assert!(error.unwrap_err().to_string().contains("over 16 MiB"));
}

#[test]
fn an_abandoned_load_is_invisible_and_is_reclaimed() {
    let shop = Database::shop();
    now(async {
        let mut loader = Loader::begin(&shop.store, shop.mapping.dbd()).await.unwrap();
        for number in 0..30_000u64 {
            loader.add(0, &number.to_le_bytes()).await.unwrap();
        }
    });
    assert!(shop.stored().len() > 6);
    assert_eq!(shop.json(), LINES);
    assert!(now(bulk::reclaim(&shop.store)).unwrap() > 0);
    assert_eq!((&*shop.json(), shop.stored().len()), (LINES, 6));
}

#[test]
fn a_load_may_bring_a_dbd_that_the_old_data_does_not_fit() {
    let mut shop = Database::shop();
    shop.mapping = Mapping::of(&dbd(" SEGM NAME=CUST,BYTES=2"));
    assert!(shop.try_unload(Format::Hd).unwrap_err().contains("does not fit the stored data"));
    shop.load(raw("CUST", b"ab")).unwrap();
    assert_eq!(shop.stored(), [b"ab"]);
}

#[test]
fn a_converted_unload_file_is_in_the_order_of_its_new_keys() {
    let mut shop = Database::shop();
    shop.conversion = Some(Conversion::ToEbcdic);
    let file = shop.unload(Format::Hd);
    // A load sorts, so the file is in order if loading it unconverted gives the same file.
    let host = Database::new(Mapping::of(&dbd(SHOP)));
    host.load(&file).unwrap();
    assert_eq!(host.unload(Format::Hd), file);
    assert_eq!(host.stored()[..2], [b"\xC1\x40\x40\x40\x40   ", b"\xF1\x40\0\0\x5Dabc"]);
    shop.conversion = Some(Conversion::ToAscii);
    shop.load(file).unwrap();
    shop.conversion = None;
    assert_eq!(shop.json(), LINES);
}

#[test]
fn a_draft_replaces_its_file_only_when_finished() {
    use std::io::Write;
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("out");
    std::fs::write(&path, "old").unwrap();
    for (finish, expected) in [(false, "old"), (true, "new")] {
        let mut draft = Draft::create(&path).unwrap();
        draft.write_all(b"new").unwrap();
        if finish {
            draft.finish().unwrap()
        } else {
            drop(draft)
        }
        assert_eq!(std::fs::read_to_string(&path).unwrap(), expected);
        assert_eq!(folder.path().read_dir().unwrap().count(), 1);
    }
}

#[test]
fn an_unload_follows_a_dbd_that_has_changed_since_the_load() {
    let mut shop = Database::shop();
    let (head, note) = SHOP.split_at(SHOP.find("\n SEGM NAME=NOTE").unwrap());
    let (root, order) = head.split_at(head.find("\n SEGM NAME=ORDER").unwrap());
    shop.mapping = Mapping::of(&dbd(&[root, note, &order.replace("BYTES=3", "BYTES=4")].concat()));
    let json = shop.json();
    let names: Vec<&str> = json.lines().map(|line| &line[12..16]).collect();
    assert_eq!(names, ["CUST", "NOTE", "ORDE", "ORDE", "ORDE", "CUST"]);
    assert_eq!(shop.load(shop.unload(Format::Hd)), Ok(vec![2, 1, 3]));
}

#[test]
fn a_root_that_has_no_partition_is_refused() {
    use downey_config::{Depth, Name, Source, read_sources};
    let haldb = |high_key: &str| {
        let sources = [
            Source::new("DBD", format!(" DBD NAME=SHOP,ACCESS=PHIDAM{SHOP}\n DBDGEN\n")),
            Source::new("DBRC", format!("INIT.PART DBD(SHOP) PART(ONE) KEYSTRNG({high_key})\n")),
        ];
        Mapping::of(&read_sources(&sources, Depth::Full).definitions.dbds[&Name::new("SHOP")])
    };
    let mut shop = Database::new(haldb("A"));
    assert_eq!(shop.load(LINES), Ok(vec![2, 3, 1]));
    shop.mapping = haldb("9");
    let refusal = shop.load(LINES).unwrap_err();
    assert!(refusal.starts_with("record 6 ") && refusal.contains("every partition"), "{refusal}");
    assert_eq!(shop.json(), LINES);

    let layout = now(downey_dli::catalog::open(&shop.store, shop.mapping.dbd())).unwrap();
    let (mut unit, mut keys) = (shop.store.begin(), Vec::new());
    now(downey_dli::verify(&mut unit, &layout, |_| None, |fault| keys.push(fault.key))).unwrap();
    assert_eq!(keys, [b"A "]);
}

#[test]
fn sequential_dependents_keep_their_order_and_their_age() {
    use downey_config::{Depth, Name, Source, read_sources};
    use downey_dli::sequential::{Pass, end};
    let source = " DBD NAME=D,ACCESS=DEDB\n SEGM NAME=R,BYTES=1\n \
                  FIELD NAME=(K,SEQ),START=1,BYTES=1\n SEGM NAME=S,PARENT=R,BYTES=1,TYPE=SEQ\n DBDGEN\n";
    let dbds = read_sources(&[Source::new("D", source)], Depth::Full).definitions.dbds;
    let dedb = Database::new(Mapping::of(&dbds[&Name::new("D")]));
    let line = |(segment, data): (&str, &str)| {
        format!("{{\"segment\":\"{segment}\",\"data\":\"{data}\"}}\n")
    };
    let file = [("R", "a"), ("S", "3"), ("S", "2"), ("S", "1")].map(line).concat();
    dedb.load(&file).unwrap();
    assert_eq!(dedb.unload(Format::JsonRaw), file.as_bytes());

    let layout = now(downey_dli::catalog::open(&dedb.store, dedb.mapping.dbd())).unwrap();
    let mut unit = dedb.store.begin();
    let mut pass = Pass::new(&layout, None, end(&unit)).unwrap();
    now(pass.scan(&mut unit, 10, 100)).unwrap();
    let oldest_first: Vec<u8> = pass.found().0.iter().map(|dependent| dependent.data[0]).collect();
    assert_eq!(oldest_first, b"123");
}
