//! Reading definitions.

mod cached;
mod commands;
mod copies;
mod declared;
mod files;
mod formats;
mod forms;
mod limits;
mod meaning;
mod mutation;
mod problems;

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

/// Each problem as `file:line: message`.
fn messages(report: &Report) -> Vec<String> {
    report.problems.iter().map(|it| format!("{}:{}: {}", it.file, it.line, it.message)).collect()
}

/// Asserts that there is exactly one problem, an error whose message holds `text`.
#[track_caller]
fn assert_only_error(report: &Report, text: &str) {
    let found = messages(report);
    assert!(report.has_errors() && found.len() == 1 && found[0].contains(text), "{found:#?}");
}
