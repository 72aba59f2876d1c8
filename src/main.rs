//! The stock `downey` binary: the command line, with the samples.

#[path = "../examples/bank/bank.rs"]
mod bank;

use downey::{Name, Sample};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const SAMPLES: &[Sample] = &[Sample {
    name: "bank",
    defs: bank::DEFS,
    application: bank::application,
    load_psb: Name::new("BANK"),
    load: |ims, scale| Box::pin(bank::load(ims, scale)),
}];

fn main() -> std::process::ExitCode {
    downey::main_with_samples(SAMPLES)
}
