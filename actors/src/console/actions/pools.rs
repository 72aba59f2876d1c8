//! IMS's database buffer pools, which here are two caches that all databases share.

use serde_json::Value;

use crate::console::call::{Call, Outcome};
use crate::console::grammar::Kind::{Count, Topic, Word, WordOrAll};
use crate::console::grammar::Takes::{Any, Clauses, One, Several};
use crate::console::grammar::{Clause, Command};
use crate::console::mistake::Mistake;
use crate::console::report::{Code, Report};

const MIB: u64 = 1 << 20;
const MAX_MIB: u64 = 1 << 20;
const NAME_COLUMN: &str = "Subpool";
const NO_LIBRARY: Option<&str> =
    Some("all databases share one cache, which SET(SIZE(MiB)) resizes");
const TYPES: &[&str] = &["DBAS", "FPBP64"];

pub const COMMANDS: &[Command] = &[
    Command::shows("/DISPLAY POOL", show)
        .taking(Any(WordOrAll(&["DBAS", "FPDB"])))
        .about("Shows the caches, which all databases share: ROWS holds segments, and BLOCKS the store's files.")
        .example("/DIS POOL DBAS"),
    Command::shows("QUERY POOL", show)
        .with(&[
            Clause::optional("TYPE", One(Word(TYPES))),
            Clause::optional("SHOW", Several(WordOrAll(&["STATISTICS"]))),
        ])
        .about("Lists the caches, with their sizes and the hits of keyed reads.")
        .example("QRY POOL TYPE(DBAS)"),
    Command::changes("UPDATE POOL", |call| Box::pin(resize(call)))
        .with(&[
            Clause::optional("TYPE", One(Word(TYPES))),
            Clause::optional("SET", Clauses(&[Clause::required("SIZE", One(Count))])),
            Clause { inert_because: NO_LIBRARY, ..Clause::optional("SECTION", Several(Topic)) },
            Clause { inert_because: NO_LIBRARY, ..Clause::optional("MEMBER", One(Topic)) },
        ])
        .about("Gives the cache of segments a size in MiB, until the process ends. The setting store.cache_size lasts.")
        .example("UPD POOL TYPE(DBAS) SET(SIZE(512))"),
];

fn show(call: &Call) -> Outcome {
    let (mut report, is_type_1) = (Report::new(call, NAME_COLUMN), !call.command().is_type_2());
    let Some(rows) = call.hub.store.row_cache() else {
        report.line(match call.hub.store.plex() {
            Some(_) => "A member of a plex has no such cache. It caches only while it is alone.",
            None => "This system's store is in memory, and has no cache.",
        });
        return report.finish();
    };
    let blocks = call.hub.settings.store.cache_size.as_u64() / 3;
    let counts = [rows.used_bytes, rows.rows, rows.hits, rows.misses];
    if is_type_1 {
        report
            .line("SUBPOOL           SIZE          USED      SEGMENTS          HITS        MISSES");
    }
    for (name, bytes, counts) in [("ROWS", rows.bytes, &counts[..]), ("BLOCKS", blocks, &[])] {
        let numbers = || [bytes].into_iter().chain(counts.iter().copied());
        let columns = ["Size", "Used", "Segments", "Hits", "Misses"].into_iter();
        report.add(name, columns.zip(numbers().map(Value::from)).collect());
        if is_type_1 {
            let cells: String = numbers().map(|number| format!("{number:14}")).collect();
            report.line(format!("{name:8}{cells}"));
        }
    }
    report.finish()
}

async fn resize(call: &Call) -> Outcome {
    let Some(word) = call.values("SET.SIZE").first() else { return show(call) };
    let mut report = Report::new(call, NAME_COLUMN);
    let size = word.text.parse::<u64>().ok().filter(|size| *size <= MAX_MIB);
    let size =
        size.ok_or_else(|| Mistake::new(word, format!("Expected at most {MAX_MIB} MiB.")))?;
    let store = call.hub.store.clone();
    // Emptying a large cache takes a while.
    let resize = move || {
        store.resize_row_cache(size * MIB);
        store.row_cache()
    };
    match call.hub.env().off_thread(resize).await {
        Some(cache) => report.add("ROWS", vec![("Size", cache.bytes.into())]),
        None => report.fail("ROWS", Code::WrongState, "does not exist in this kind of store"),
    }
    report.finish()
}
