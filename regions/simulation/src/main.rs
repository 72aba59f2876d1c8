//! Runs whole systems, with their standbys and links, through faults that one seed decides, and
//! checks what their clients were told. `docs/simulation.md` is the manual.

mod audit;
mod client;
mod faults;
mod history;
mod layout;
mod machine;
mod program;
mod run;
mod sweep;
mod witness;
mod workload;

use std::ops::Range;
use std::process::ExitCode;

use clap::Parser;
use tracing_subscriber::filter::Targets;
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::prelude::*;

use crate::faults::Fault;
use crate::layout::Shape;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Runs whole Downey systems through seeded faults, and checks what they acknowledge.
#[derive(Parser)]
#[command(name = "simulate")]
struct Options {
    /// One seed, or FROM..TO, which leaves out TO
    #[arg(default_value = "0..1000", value_parser = parse_seeds)]
    seeds: Range<u64>,
    /// The faults to choose from [default: all]
    #[arg(long, value_delimiter = ',')]
    faults: Vec<Fault>,
    /// The systems to run [default: as the seed says]
    #[arg(long)]
    shape: Option<Shape>,
    /// Run each seed twice, and fail if the two runs differ
    #[arg(long)]
    twice: bool,
    /// Print faults, requests, answers and the systems' messages, at this level or filter
    #[arg(long, value_name = "FILTER", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "info")]
    trace: Option<Targets>,
    /// How many seeds run at once [default: one for each core, or one with --trace]
    #[arg(long, value_parser = clap::value_parser!(u16).range(1..))]
    jobs: Option<u16>,
    /// Stop after so many seeds have failed
    #[arg(long, default_value_t = 10, value_parser = clap::value_parser!(u64).range(1..))]
    max_failures: u64,
}

fn parse_seeds(text: &str) -> Result<Range<u64>, String> {
    let number = |text: &str| text.replace('_', "").parse::<u64>().ok();
    let seeds = match text.split_once("..") {
        Some((from, to)) => number(from).zip(number(to)),
        None => number(text).map(|seed| (seed, seed.saturating_add(1))),
    };
    let seeds = seeds.map(|(from, to)| from..to).filter(|seeds| !seeds.is_empty());
    seeds.ok_or_else(|| "write one number, or two with the lower first, such as 0..1000".into())
}

fn write_time(writer: &mut Writer<'_>) -> std::fmt::Result {
    write!(writer, "{:6} ms", run::elapsed_ms())
}

fn main() -> ExitCode {
    let options = Options::parse();
    if let Some(filter) = &options.trace {
        let timer: fn(&mut Writer<'_>) -> std::fmt::Result = write_time;
        let tracer =
            tracing_subscriber::fmt::layer().with_timer(timer).with_target(false).with_ansi(false);
        tracing_subscriber::registry().with(tracer).with(filter.clone()).init();
    }
    let summary = sweep::sweep(&options);
    print!("{summary}");
    if summary.failures.is_empty() { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

#[cfg(test)]
mod tests {
    use clap::ValueEnum;

    use super::*;

    fn options(line: &str) -> Options {
        Options::parse_from(["simulate"].into_iter().chain(line.split(' ')))
    }

    #[test]
    fn three_hundred_seeds_pass_and_meet_every_fault() {
        let summary = sweep::sweep(&options("0..300"));
        assert!(summary.failures.is_empty(), "{:#?}", summary.failures);
        let struck = Fault::value_variants().iter().map(|fault| format!("fault: {fault}"));
        let outcomes = [
            "power cuts during a checkpoint",
            "crashes during a restart",
            "starts refused for damage",
            "stops for a failing disk",
            "databases recovered online",
            "disks lost",
            "swaps at the witness",
            "requests answered",
            "requests answered across a link",
            "requests of unknown fate",
        ];
        for name in struck.chain(outcomes.map(String::from)) {
            assert!(summary.tally.contains_key(&name), "there were no {name}:\n{summary}");
        }
    }

    #[test]
    fn a_lost_store_is_recovered_with_all_that_was_acknowledged() {
        let summary = sweep::sweep(&options("0..12 --shape alone --faults loss"));
        assert!(summary.failures.is_empty(), "{:#?}", summary.failures);
        assert!(summary.tally.contains_key("stores recovered"), "{summary}");
    }

    #[test]
    fn a_seed_reproduces_its_run() {
        let options = options("1000..1015 --twice");
        let summary = sweep::sweep(&options);
        assert!(summary.failures.is_empty(), "{:#?}", summary.failures);
        assert_ne!(run::run(1, &options).digest, run::run(2, &options).digest);
    }

    #[test]
    fn seeds_are_one_number_or_a_range() {
        assert_eq!(parse_seeds("7"), Ok(7..8));
        assert_eq!(parse_seeds("5..100_000"), Ok(5..100_000));
        assert!(["", "x", "5..5", "9..2", "3.."].iter().all(|text| parse_seeds(text).is_err()));
    }
}
