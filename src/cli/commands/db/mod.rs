//! `downey db`: work on whole databases.

mod copy;
pub mod dbrc;
mod fields;
mod load;
mod recover;
mod unload;
mod verify;

use std::sync::Arc;

use downey_config::{Dbd, Definitions};
use downey_runtime::{Core, DataFolder, Env, OpenError, Store};
use indicatif::{HumanCount, ProgressBar, ProgressFinish, ProgressStyle};

use crate::Name;
use crate::cli::folder::Folder;
use crate::cli::{Failure, Outcome, Product, process};

#[derive(clap::Subcommand)]
pub enum Db {
    /// Replace a database's contents from an HD unload file or JSON Lines
    Load(load::Load),
    /// Write a database to an HD unload file or JSON Lines
    Unload(unload::Unload),
    /// Copy databases or the whole system, also while it runs
    Copy(copy::Copy),
    /// Recover databases or the whole system from a copy and the log
    Recover(recover::Recover),
    /// Check the store, hierarchies, indexes, relationships and copies; the status is 1 if any is damaged
    Verify(verify::Verify),
}

impl Db {
    pub fn run(self, product: &Product) -> Outcome {
        process::trace("warn")?;
        match self {
            Self::Load(load) => load.run(product),
            Self::Unload(unload) => unload.run(product),
            Self::Copy(copy) => copy.run(product),
            Self::Recover(recover) => recover.run(product),
            Self::Verify(verify) => verify.run(product),
        }
    }
}

fn find(definitions: &Definitions, name: Name) -> Outcome<&Arc<Dbd>> {
    definitions.dbds.get(&name).ok_or_else(|| {
        let defined: Vec<_> = definitions.dbds.keys().take(50).map(Name::as_str).collect();
        let defined = if defined.is_empty() { "none".into() } else { defined.join(", ") };
        Failure::new(format_args!("there is no DBD named {name}. These are defined: {defined}."))
    })
}

/// Runs `job` with the data folder to itself.
fn with_store<T>(folder: &Folder, job: impl AsyncFnOnce(&Store) -> Outcome<T>) -> Outcome<T> {
    let settings = folder.settings()?;
    process::block_on(async {
        let data = match DataFolder::open(&Env::real(), &folder.data(), &settings) {
            Err(OpenError::InUse(path)) => Err(Failure::new(format_args!(
                "STO001 {} is in use, and this command needs a system that is not running. Nothing \
                 was changed. Stop the system with SIGTERM, or wait for the other command to end.",
                path.display()
            ))),
            opened => Ok(opened?),
        }?;
        let core = Core::recover(&data, &settings)?;
        let store = core.store().clone();
        core.run_while(job(&store)).await.map_err(Failure::new)?
    })
}

/// Refuses to read a data folder that is not there, which would pass for an empty database.
fn require_data(folder: &Folder) -> Outcome {
    match &folder.data {
        Some(data) if !data.is_dir() => Err(Failure::new(format_args!(
            "there is no data folder {}. Correct --data.",
            data.display()
        ))),
        _ => Ok(()),
    }
}

/// A bar on standard error, drawn only at a terminal, and removed when it is dropped.
fn progress(length: Option<u64>, template: &str) -> ProgressBar {
    let style = ProgressStyle::with_template(template).expect("the template is valid");
    let bar = length.map_or_else(ProgressBar::no_length, ProgressBar::new);
    let bar = bar.with_style(style).with_finish(ProgressFinish::AndClear);
    bar.enable_steady_tick(std::time::Duration::from_millis(100));
    bar
}

/// Such as `5 segments (2 COURSE, 3 STUDENT)`.
fn tally(dbd: &Dbd, counts: &[u64]) -> String {
    let each = dbd.segments.iter().zip(counts);
    let each: Vec<_> = each.map(|(of, &n)| format!("{} {}", HumanCount(n), of.name)).collect();
    let total = counts.iter().sum();
    let noun = if total == 1 { "segment" } else { "segments" };
    format!("{} {noun} ({})", HumanCount(total), each.join(", "))
}
