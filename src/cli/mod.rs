//! The command line, which the stock binary and every application's binary share.

mod cache;
mod commands;
mod credentials;
mod failure;
mod folder;
mod hosting;
mod lines;
mod operator;
mod output;
mod process;
mod product;
mod remote;
mod server;
mod service;
mod web;

use std::process::ExitCode;

use clap::{CommandFactory, FromArgMatches, Parser};
pub use commands::fuzz;
use failure::{Failure, Outcome};
use product::Product;
pub use product::Sample;

use crate::Application;

/// A transaction manager and hierarchical database that runs IMS applications.
#[derive(Parser)]
#[command(name = "downey", version)]
struct CommandLine {
    #[command(subcommand)]
    command: commands::Command,
}

/// The grammar, for checking a command line without running it.
#[doc(hidden)]
pub fn command_line() -> clap::Command {
    CommandLine::command()
}

/// Runs Downey's command line, with the programs and declarations of `application`.
///
/// The status is 0 for success, 1 for a refusal or a failure, and 2 for bad usage.
///
/// ```no_run
/// use downey::prelude::*;
///
/// async fn hello(_: &mut Unit<'_>, name: String) -> Result<String> {
///     Ok(format!("Hello, {name}"))
/// }
///
/// fn main() -> ExitCode {
///     downey::main(Application::new().transaction("HELLO", hello))
/// }
/// ```
#[allow(clippy::needless_doctest_main, reason = "`main` is what the example shows")]
pub fn main(application: Application) -> ExitCode {
    run(&Product { application, samples: &[] })
}

/// The stock binary's `main`.
#[doc(hidden)]
pub fn main_with_samples(samples: &'static [Sample]) -> ExitCode {
    run(&Product { application: Application::new(), samples })
}

fn grammar(product: &Product) -> clap::Command {
    CommandLine::command().mut_subcommands(|command| match command.get_name() {
        "demo" | "new" => command.hide(product.samples.is_empty()),
        _ => command,
    })
}

fn run(product: &Product) -> ExitCode {
    let parsed = CommandLine::from_arg_matches(&grammar(product).get_matches());
    let CommandLine { command } = parsed.unwrap_or_else(|error| error.exit());
    #[cfg(feature = "postgres")]
    downey_postgres::install();
    match command.run(product) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => {
            failure.report();
            ExitCode::FAILURE
        }
    }
}
