//! `downey log`: reads the log and its archives, also while the system runs.

mod owners;
mod print;
mod report;
mod verify;

use downey_recovery::{parse_time as time, shown};
use downey_runtime::Env;
use downey_runtime::journal::{Site, Trail};

use crate::cli::folder::Folder;
use crate::cli::{Failure, Outcome, Product, process};

#[derive(clap::Subcommand)]
pub enum Log {
    /// Print the log's records, one on each line
    Print(print::Print),
    /// Analyse the logged messages: by code, terminal and hour, or one on each line
    Report(report::Report),
    /// Check every log file and archive; the status is 1 if any is damaged or missing
    Verify(verify::Verify),
}

impl Log {
    pub fn run(self, product: &Product) -> Outcome {
        process::trace("warn")?;
        match self {
            Self::Print(print) => print.run(product),
            Self::Report(report) => report.run(),
            Self::Verify(verify) => verify.run(),
        }
    }
}

/// All of the log that `folder` has.
fn trail(folder: &Folder) -> Outcome<Trail> {
    let (data, settings) = (folder.data(), folder.settings()?);
    let site = Site::new(&Env::real(), &data, &settings)?;
    let origin = site.origin()?.ok_or_else(|| {
        let data = data.display();
        Failure::new(format_args!("there is no log in {data}. Correct DIR or --data."))
    })?;
    Ok(downey_recovery::whole_trail(&Env::real(), &settings, &site, origin)?)
}
