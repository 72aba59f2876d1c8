//! IMS programs in COBOL and C: checking their source, building it, and running the result.
//!
//! Downey does not link to GnuCOBOL. [`build`] runs `cobc` as a command, and only a [`host`]
//! process loads its library, which keeps global state, takes signals and calls `exit`.

mod build;
mod exec_dli;
mod host;
mod manifest;
mod routines;
mod source;

pub use build::{Built, build};
pub use host::{HostOptions, host};
pub use source::{PROGRAMS_FOLDER, check, copybook, is_unbuilt};

/// Gives the private readers of this crate a fuzzer's input.
#[doc(hidden)]
pub fn fuzz(source: &[u8], date: &str, picture: &str) {
    use source::{Kind, Member};

    if let Ok(time) = host::dates::parse(date, picture, 2026) {
        host::dates::format(time, picture);
    }
    let Ok(text) = downey_config::decode_source(source) else { return };
    let _ = exec_dli::Command::parse(&text);
    let _ = build::translate::translate("P", &source::words::program_text(&text));
    let _ = build::translate::translate("P", &text);
    let member = Member { name: "P".into(), path: "P.cbl".into(), kind: Kind::Cobol, text };
    let mut report = downey_config::read_sources(&[], downey_config::Depth::SyntaxOnly);
    source::lint(&[member], &mut report);
    report.render(false);
}
