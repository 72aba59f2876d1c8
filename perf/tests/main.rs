//! The load generator against mock servers on loopback.

mod mock;
mod runs;
mod settings;

use clap::Parser;
use downey_perf::{LoadArgs, LoadError, Report};

#[derive(Parser)]
struct Command {
    #[command(flatten)]
    load: LoadArgs,
}

/// Runs `downey load` with these arguments.
fn load(arguments: &str) -> Result<Report, LoadError> {
    let words = ["load"].into_iter().chain(arguments.split(' '));
    downey_perf::run(&Command::try_parse_from(words).unwrap().load)
}
