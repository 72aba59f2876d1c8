//! One file for each command.

mod check;
mod cmd;
mod init;
mod load;
mod send;
mod serve;

use super::{Outcome, Product};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Write a system folder, empty or with a sample and its data
    Init(init::Init),
    /// Read definition source, and report every problem in it
    Check(check::Check),
    /// Run a system until it is shut down
    Serve(serve::Serve),
    /// Enter a transaction, and print its reply
    Send(send::Send),
    /// Enter an operator command
    Cmd(cmd::Cmd),
    /// Drive a system with checked transactions, and report rate and latency
    Load(downey_perf::LoadArgs),
}

impl Command {
    pub fn run(self, product: &Product) -> Outcome {
        match self {
            Self::Init(init) => init.run(product),
            Self::Check(check) => check.run(product),
            Self::Serve(serve) => serve.run(product),
            Self::Send(send) => send.run(),
            Self::Cmd(cmd) => cmd.run(),
            Self::Load(args) => load::run(&args),
        }
    }
}
