//! Any deck gives a report, and one without errors can be opened and scheduled.
//!
//! What follows a line `!!` is the member `OTHER`, for `COPY`.

use downey_config::{Depth, Source, read_sources};
use downey_dli::{Schedule, catalog};
use downey_runtime::Store;

use crate::{now, split_member};

pub fn run(input: &[u8]) {
    let (deck, other) = split_member(input);
    let _ = downey_config::resources::read_export("deck", deck);
    let report =
        read_sources(&[Source::new("deck", deck), Source::new("OTHER", other)], Depth::Full);
    assert!(!report.render(false).contains('\x1B'));
    if report.has_errors() {
        return;
    }
    let (store, dbds) = (Store::in_memory(), &report.definitions.dbds);
    let Ok(layouts) = now(catalog::open_related(&store, dbds, dbds.keys().copied().collect()))
    else {
        return;
    };
    for psb in report.definitions.psbs.values() {
        let _ = Schedule::new(psb, |name| layouts.get(&name).cloned());
    }
}
