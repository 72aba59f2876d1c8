//! Reading definitions.

mod meaning;

use downey_config::{Definitions, Depth, Report, Source, read_sources};

/// A small system that has no problems.
const LIBRARY: &str = include_str!("library.asm");

fn read(source: impl Into<Vec<u8>>) -> Report {
    read_sources(&[Source::new("deck", source)], Depth::Full)
}

/// The definitions of source that must have no problems, not even warnings.
#[track_caller]
fn clean(source: impl Into<Vec<u8>>) -> Definitions {
    let report = read(source);
    assert!(report.problems.is_empty(), "{}", report.render(false));
    report.definitions
}
