//! The stock `downey` binary: the command line, with the samples.

#[path = "../examples/bank/bank.rs"]
mod bank;
#[path = "../examples/phonebook/sample.rs"]
mod phonebook;
#[path = "../examples/wholesale/wholesale.rs"]
mod wholesale;

use downey::{Application, Name, Sample};

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

const SAMPLES: &[Sample] = &[
    Sample {
        name: "bank",
        defs: bank::DEFS,
        programs: &[],
        application: bank::application,
        load_psb: Name::new("BANK"),
        load: |ims, scale| Box::pin(bank::load(ims, scale)),
    },
    Sample {
        name: "phonebook",
        defs: phonebook::DEFS,
        programs: phonebook::PROGRAMS,
        application: Application::new,
        load_psb: Name::new("PHONEBK"),
        load: |ims, scale| Box::pin(phonebook::load(ims, scale)),
    },
    Sample {
        name: "wholesale",
        defs: wholesale::DEFS,
        programs: &[],
        application: wholesale::application,
        load_psb: Name::new("WHOLESAL"),
        load: |ims, scale| Box::pin(wholesale::load(ims, scale)),
    },
];

fn main() -> std::process::ExitCode {
    downey::main_with_samples(SAMPLES)
}
