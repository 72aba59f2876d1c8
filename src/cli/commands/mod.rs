//! One file for each command.

mod bts;
mod build;
mod capture;
mod certificates;
mod check;
mod cmd;
mod console;
mod db;
mod demo;
#[cfg(feature = "postgres")]
mod demo_plex;
mod dli;
mod doctor;
mod explain;
mod gateway;
mod host;
mod init;
mod key;
mod load;
mod log;
mod new;
mod part;
mod plex;
mod replay;
mod run;
mod secure;
mod send;
mod serve;
mod shell;
mod takeover;
mod top;

use super::{Outcome, Product};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Start the bank sample in a scratch folder, drive it, and audit its books
    Demo(demo::Demo),
    /// Write a system folder, empty or with a sample and its data
    Init(init::Init),
    /// Write a Rust application, with a test
    New(new::New),
    /// Read definition source, and report every problem in it
    Check(check::Check),
    /// Run a system until it is shut down
    Serve(serve::Serve),
    /// Turn security on, and make an administrator
    Secure(secure::Secure),
    /// Change a user's password
    Password(secure::Password),
    /// Give a pair or an IMSplex one address, and keep its clients connected through failures
    Gateway(gateway::Gateway),
    /// Make certificates for trying TLS, and print the settings that use them
    Certificates(certificates::Certificates),
    /// Enter a transaction, and print its reply
    Send(send::Send),
    /// Enter an operator command
    Cmd(cmd::Cmd),
    /// Enter operator commands at a prompt, or from a script on standard input
    Console(console::Console),
    /// Name what is wrong with a running system, and the command that mends it
    Doctor(doctor::Doctor),
    /// Say what a message, abend or status code means, and what to do about it
    Explain(explain::Explain),
    /// Watch rates, latencies, queues and regions as they change
    Top(top::Top),
    /// Record the input of a running system, with its replies
    Capture(capture::Capture),
    /// Enter captured input, and compare the replies
    Replay(replay::Replay),
    /// Run a script of messages with a trace of their calls, on a system that is not running
    Bts(bts::Bts),
    /// Run a batch program: as a BMP if the system is up, and otherwise offline
    Run(run::Run),
    /// Load, unload, copy, recover or verify databases
    #[command(subcommand)]
    Db(Box<db::Db>),
    /// Enter DBRC commands, whether the system is running or not
    Dbrc(db::dbrc::Dbrc),
    /// Make keys, and encrypt what a system has stored with them
    #[command(subcommand)]
    Key(key::Key),
    /// Move a system into an IMSplex or out of one, or copy one
    #[command(subcommand)]
    Plex(plex::Plex),
    /// Print or verify the log and its archives
    #[command(subcommand)]
    Log(log::Log),
    /// Make DL/I calls from JSON lines, a DFSDDLT0 deck or a prompt, on a system that is not running
    Dli(dli::Dli),
    /// Drive a system with checked transactions, and report rate and latency
    Load(downey_perf::LoadArgs),
    /// Compile the COBOL and C in a system's programs/
    Build(build::Build),
    /// Print a script that completes these commands in a shell
    Completions(shell::Completions),
    /// Write a man page for each command
    Man(shell::Man),
    /// Run programs for the region that started this process
    #[command(hide = true)]
    Host(host::Host),
}

impl Command {
    pub fn run(self, product: &Product) -> Outcome {
        match self {
            Self::Demo(demo) => demo.run(product),
            Self::Init(init) => init.run(product),
            Self::New(new) => new.run(),
            Self::Check(check) => check.run(product),
            Self::Serve(serve) => serve.run(product),
            Self::Secure(secure) => secure.run(product),
            Self::Password(password) => password.run(),
            Self::Gateway(gateway) => gateway.run(),
            Self::Certificates(certificates) => certificates.run(),
            Self::Run(run) => run.run(product),
            Self::Top(top) => top.run(),
            Self::Capture(capture) => capture.run(),
            Self::Replay(replay) => replay.run(),
            Self::Bts(bts) => bts.run(product),
            Self::Send(send) => send.run(),
            Self::Cmd(cmd) => cmd.run(),
            Self::Console(console) => console.run(),
            Self::Doctor(doctor) => doctor.run(),
            Self::Explain(explain) => explain.run(),
            Self::Db(db) => db.run(product),
            Self::Dbrc(dbrc) => dbrc.run(product),
            Self::Key(key) => key.run(),
            Self::Plex(plex) => plex.run(),
            Self::Log(log) => log.run(product),
            Self::Dli(dli) => dli.run(product),
            Self::Build(build) => build.run(),
            Self::Completions(completions) => completions.run(product),
            Self::Man(man) => man.run(product),
            Self::Host(host) => host.run(product),
            Self::Load(args) => load::run(&args),
        }
    }
}

/// Gives the readers of decks, scripts and codes a fuzzer's input.
#[doc(hidden)]
pub fn fuzz(input: &[u8], dbd: &downey_config::Dbd) {
    let text = String::from_utf8_lossy(input);
    explain::fuzz(&text);
    dli::cards::is_deck(input);
    let _ = dli::deck::parse(input);
    for current in [None, Some((&dbd.segments[0], &b"short"[..]))] {
        let _ = dli::shorthand::parse(Some(dbd), &[], &text, current);
    }
    let _ = bts::script::Script::parse(&text);
    let _ = db::dbrc::read_deck(input);
}
