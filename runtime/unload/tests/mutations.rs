//! A mutated file is either refused, leaving the database as it was, or loaded whole.

use downey_unload::*;

use crate::support::*;

fn mutate(file: &[u8], random: &mut fastrand::Rng) -> Vec<u8> {
    let extras: [&[u8]; 8] =
        [b"\xFF\xFF", b"\0", b"e99", b"99999999999999999999", b"[[", b"\\u", b"\n", b".0"];
    let mut bytes = file.to_vec();
    for _ in 0..random.usize(1..4) {
        let at = random.usize(..bytes.len() - 8);
        match random.u8(..4) {
            0 => bytes[at] = random.u8(..),
            1 => bytes[at] ^= 1 << random.u8(..8),
            2 => drop(bytes.drain(at..at + random.usize(..8))),
            _ => drop(bytes.splice(at..at, random.choice(extras).unwrap().to_vec())),
        }
    }
    bytes
}

fn survives(make: impl Fn() -> Database, format: Format) {
    let (mut random, file, mut accepted) = (fastrand::Rng::with_seed(3), make().unload(format), 0);
    for _ in 0..1_000 {
        let database = make();
        let before = database.stored();
        match database.load(mutate(&file, &mut random)) {
            Ok(counts) => {
                let stored = database.stored();
                assert_eq!(stored.len() as u64, counts.iter().sum::<u64>());
                database.load(database.unload(format)).unwrap();
                assert_eq!(database.stored(), stored);
                accepted += 1;
            }
            Err(error) => {
                assert!(error.starts_with("record "), "{error}");
                assert_eq!(database.stored(), before);
            }
        }
    }
    assert!((1..900).contains(&accepted), "{accepted}");
}

#[test]
fn hd_unload_files() {
    survives(Database::shop, Format::Hd);
    survives(Database::shop, Format::HdBare);
}

#[test]
fn json_lines() {
    survives(Database::shop, Format::JsonRaw);
    let described = || {
        let database = Database::described("(31,3)", crate::fields::RECORD, &[]).unwrap();
        database.load(raw("R", b"\0\x1FAb 12L\0\0\x1C\0\0\x1F \x2CX-7000000000000")).unwrap();
        database
    };
    survives(described, Format::Json);
}
