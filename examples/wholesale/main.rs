//! The wholesale sample as an application of its own. It serves a folder that
//! `downey init DIR --sample wholesale` has made.

#[allow(dead_code, reason = "`downey init` uses the source and the loader")]
mod wholesale;

fn main() -> std::process::ExitCode {
    downey::main(wholesale::application())
}
