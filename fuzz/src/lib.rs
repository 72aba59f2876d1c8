//! The fuzz targets. Each takes any bytes, and panics if the product mishandles them.
//!
//! A crate whose readers are private lets them be reached through a hidden function, `fuzz`.

#[cfg(test)]
mod quick;

use downey_config::{Definitions, Depth, Source, read_sources};

/// One reader of outside input, or a few close relatives.
pub struct Target {
    /// Its folder in `seeds/`.
    pub name: &'static str,
    /// Tries one input.
    pub run: fn(&[u8]),
}

/// Makes a target of each module, and a test that runs it on so many mutations of its seeds.
macro_rules! targets {
    ($($name:ident: $mutations:literal,)*) => {
        /// All the targets.
        pub const TARGETS: &[Target] = &[$(Target { name: stringify!($name), run: $name::run }),*];

        $(#[test]
        fn $name() {
            quick::run(stringify!($name), $name::run, $mutations);
        })*
    };
}

mod calls;
mod cobol;
mod commands;
mod connect;
mod copybook;
mod decks;
mod files;
mod frames;
mod http;
mod macros;
mod messages;
mod screens;
mod secrets;
mod settings;
mod sql;
mod statements;
mod unload;

targets! {
    calls: 100,
    cobol: 500,
    commands: 3000,
    connect: 20_000,
    copybook: 3000,
    decks: 2000,
    files: 500,
    frames: 3000,
    http: 2000,
    macros: 200,
    messages: 3000,
    screens: 200,
    secrets: 300,
    settings: 200,
    sql: 2000,
    statements: 400,
    unload: 500,
}

/// Runs a future to its end.
fn now<T>(future: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap().block_on(future)
}

/// The definitions of source that has no errors.
fn definitions(source: &str) -> Definitions {
    let report = read_sources(&[Source::new("source", source)], Depth::Full);
    assert!(!report.has_errors(), "{}", report.render(false));
    report.definitions
}

/// The parts that lines of `!!` set apart.
fn parts(input: &[u8]) -> impl Iterator<Item = &[u8]> {
    let mut rest = Some(input);
    std::iter::from_fn(move || {
        let bytes = rest.take()?;
        let end = bytes.windows(4).position(|window| window == b"\n!!\n");
        rest = end.map(|end| &bytes[end + 4..]);
        Some(&bytes[..end.unwrap_or(bytes.len())])
    })
}

/// The first two [`parts`].
fn split_member(input: &[u8]) -> (&[u8], &[u8]) {
    let mut parts = parts(input);
    (parts.next().unwrap_or_default(), parts.next().unwrap_or_default())
}

/// A connection whose other end has sent `bytes`, and no more, and takes whatever it is sent.
fn connection(bytes: &[u8]) -> tokio::io::Join<std::io::Cursor<Vec<u8>>, tokio::io::Sink> {
    tokio::io::join(std::io::Cursor::new(bytes.into()), tokio::io::sink())
}
