//! Downey's databases as SQL tables, over the PostgreSQL protocol: its counterpart of IMS's ODBM.
//!
//! One statement's way reads in this order: `listener` gives each connection a thread, `session`
//! reads its messages, `translate` checks the statement's names and types and rewrites it for
//! SQLite, `engine` runs it on virtual tables, and `dli` makes their calls in a unit of work.
//! SQLite plans, joins, sorts and groups. It stores nothing, and does no arithmetic.

mod catalog;
mod decimal;
mod dli;
mod engine;
mod error;
mod link;
mod listener;
mod schema;
mod session;
mod translate;
mod types;

#[doc(hidden)]
pub use listener::fuzz_session;
pub use listener::odbm;
pub use schema::Copybooks;

/// Gives the readers of commands and parameters a fuzzer's input.
#[doc(hidden)]
pub fn fuzz(input: &[u8]) {
    let _ = session::command::parse(&String::from_utf8_lossy(input));
    for (kind, is_binary) in types::Type::ALL.into_iter().flat_map(|it| [(it, false), (it, true)]) {
        if let Ok(value) = kind.receive(kind.oid(), is_binary, input) {
            let _ = kind.show((&value).into(), &mut String::new());
        }
    }
}
