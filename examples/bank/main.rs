//! The bank sample as an application of its own. It serves a folder that
//! `downey init DIR --sample bank` has made.

#[allow(dead_code, reason = "`downey init` uses the source and the loader")]
mod bank;

fn main() -> std::process::ExitCode {
    downey::main(bank::application())
}
