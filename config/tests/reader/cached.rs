//! A read that is given the cache of an earlier one.

use std::fs;

use downey_config::{Depth, Name, Reader, Report, Source};

use super::files::folder;
use super::{LIBRARY, clean};

const BUILD: &[u8] = b"one";
const SCREEN: &str = "
CLOCK    FMT
         DEV   TYPE=(3270,2),FEAT=IGNORE
         DIV   TYPE=INOUT
NOW      DFLD  POS=(1,2),LTH=10
         FMTEND
CLOCKO   MSG   TYPE=OUTPUT,SOR=(CLOCK,IGNORE)
         SEG
         MFLD  (NOW,DATEEUR)
         MSGEND
";

fn reader(library: &str) -> Reader {
    Reader::new()
        .source(Source::new("library", library))
        .source(Source::new("screen", SCREEN))
        .source(Source::new("model", "CREATE TRANDESC NAME(QUICK) SET(CLASS(7))\n"))
        .source(Source::new("doubt", " APPLCTN GPSB=ODD\n TRANSACT CODE=ODD MODE=SNGL\n"))
}

fn cache_of(reader: Reader) -> Vec<u8> {
    let (report, cache) = reader.finish_cached(BUILD, &[]);
    cache.unwrap_or_else(|| panic!("{}", report.render(false)))
}

#[track_caller]
fn assert_same(found: &Report, wanted: &Report) {
    assert_eq!(found.definitions, wanted.definitions);
    assert_eq!(found.definitions.provenance.files(), wanted.definitions.provenance.files());
    assert_eq!((found.render(false), found.to_json()), (wanted.render(false), wanted.to_json()));
}

#[test]
fn the_same_inputs_give_the_same_definitions_and_warnings() {
    let (recalled, fresh) = reader(LIBRARY).finish_cached(BUILD, &cache_of(reader(LIBRARY)));
    assert!(fresh.is_none() && recalled.warnings > 0);
    assert_same(&recalled, &reader(LIBRARY).finish(Depth::Full));
    assert_same(&recalled.definitions.provenance.read_again(), &recalled);
}

#[test]
fn any_other_input_is_checked_afresh() {
    let cache = cache_of(reader(LIBRARY));
    let more = " APPLCTN GPSB=MORE\n TRANSACT CODE=MORE\n";
    for (other, build) in [
        (reader(LIBRARY), &b"two"[..]),
        (reader(&format!("{LIBRARY}{more}")), BUILD),
        (reader(LIBRARY).source(Source::new("more", more)), BUILD),
        (reader(LIBRARY).declared(clean(more)), BUILD),
    ] {
        let (report, fresh) = other.clone().finish_cached(build, &cache);
        assert!(fresh.is_some_and(|fresh| fresh != cache));
        assert_same(&report, &other.finish(Depth::Full));
    }
}

#[test]
fn a_damaged_cache_is_made_again() {
    let (cache, wanted) = (cache_of(reader(LIBRARY)), reader(LIBRARY).finish(Depth::Full));
    for at in (0..48).chain((48..cache.len()).step_by(97)) {
        let mut flipped = cache.clone();
        flipped[at] ^= 1;
        for damaged in [&flipped, &cache[..at]] {
            let (report, fresh) = reader(LIBRARY).finish_cached(BUILD, damaged);
            assert_eq!(fresh.as_ref(), Some(&cache), "at {at}");
            assert_same(&report, &wanted);
        }
    }
}

#[test]
fn errors_and_unreadable_paths_are_never_hidden() {
    let (report, cache) = reader(" TRANSACT CODE=LOST\n").finish_cached(BUILD, &[]);
    assert!(report.has_errors() && cache.is_none());

    let empty = folder(&[]);
    let missing = reader(LIBRARY).path(empty.path().join("missing"));
    assert!(missing.finish_cached(BUILD, &cache_of(reader(LIBRARY))).0.has_errors());
}

#[test]
fn a_copied_member_counts_wherever_it_lies() {
    let system =
        folder(&[("main", " APPLCTN GPSB=P\n COPY CODES\n"), ("codes", " TRANSACT CODE=A\n")]);
    let by_name = Reader::new().path(system.path().join("main"));
    let (report, cache) = by_name.finish_cached(BUILD, &[]);
    assert!(!report.has_errors() && cache.is_none());

    let whole = Reader::new().path(system.path());
    let cache = cache_of(whole.clone());
    fs::write(system.path().join("codes"), " TRANSACT CODE=B\n").unwrap();
    let codes = whole.finish_cached(BUILD, &cache).0.definitions.transactions;
    assert_eq!(Vec::from_iter(codes.into_keys()), [Name::new("B")]);
}
