//! `downey plex`

use std::path::PathBuf;

use downey_runtime::{Env, plex};
use indicatif::HumanCount;

use crate::cli::folder::{Folder, SETTINGS_FILE};
use crate::cli::{Failure, Outcome, output, process};

#[derive(clap::Subcommand)]
pub enum Plex {
    /// Move a stopped single system into the empty IMSplex that plex.url names
    Enter(Folder),
    /// Move a stopped IMSplex into the data folder, as a single system
    Leave(Folder),
    /// Copy an IMSplex, also while it runs, to a single system's data folder
    Copy {
        #[command(flatten)]
        folder: Folder,
        /// The new data folder
        #[arg(value_name = "PATH")]
        into: PathBuf,
    },
}

impl Plex {
    pub fn run(self) -> Outcome {
        process::trace("warn")?;
        let (Self::Enter(folder) | Self::Leave(folder) | Self::Copy { folder, .. }) = &self;
        folder.require_finished()?;
        let (env, settings, data) = (Env::real(), folder.settings()?, folder.data());
        if !settings.plex.is_on() {
            return Err(Failure::new(format_args!(
                "plex.url is not set. Give it in {SETTINGS_FILE}, or with --set plex.url=URL."
            )));
        }
        let spinner = process::spinner("copying".into());
        let (count, place, next) = match &self {
            Self::Enter(_) if !data.is_dir() => {
                let data = data.display();
                let remedy = "Correct DIR or --data.";
                return Err(Failure::new(format_args!("there is no data folder {data}. {remedy}")));
            }
            Self::Enter(_) => (
                plex::enter(&env, &data, &settings)?,
                "the plex".into(),
                "Start each member with this plex.url, and a system.id and data folder of its own.",
            ),
            Self::Leave(_) => (
                plex::leave(&env, &data, &settings)?,
                data.display().to_string(),
                "The plex is closed. Start the system without plex.url, and run `downey db copy`.",
            ),
            Self::Copy { into, .. } => (
                plex::copy(&env, into, &settings)?,
                into.display().to_string(),
                "`downey plex enter` with that as --data fills a new plex from it.",
            ),
        };
        drop(spinner);
        output::line(format_args!("Wrote {} entries to {place}. {next}", HumanCount(count)))
    }
}
