//! `downey key`: the keys for encryption at rest.

use std::io::ErrorKind;
use std::path::PathBuf;

use downey_runtime::Env;
use downey_runtime::keys::{KeyId, Keys, add_key, new_key_file};

use crate::cli::folder::Folder;
use crate::cli::{Failure, Outcome, output, process};

const ENGINE_IS_PLAIN: &str =
    "No key reaches what the plex keeps in its engine, so encrypt the engine's disks and backups.";

#[derive(clap::Subcommand)]
pub enum Key {
    /// Make a key file with one new key
    New {
        /// Where; best on another disk than the data
        file: PathBuf,
    },
    /// Add a new key to a key file; each system uses it from its next start
    Add {
        /// The key file
        file: PathBuf,
    },
    /// Encrypt all that a stopped system has stored with the newest key, so that no other is needed
    Apply(Folder),
}

impl Key {
    pub fn run(self) -> Outcome {
        match self {
            Self::New { file } => {
                let path = file.display();
                let id = new_key_file(&file).map_err(|cause| match cause.kind() {
                    ErrorKind::AlreadyExists => Failure::new(format_args!(
                        "{path} is there already, and stays as it is. `downey key add` adds a key."
                    )),
                    _ => Failure::writing(&file)(cause),
                })?;
                output::line(format_args!(
                    "Wrote the key {id} to {path}. Keep a copy: without it the data cannot be read."
                ))
            }
            Self::Add { file } => {
                let path = file.display();
                let id = add_key(&file).map_err(|cause| {
                    Failure::new(format_args!("no key can be added to {path}: {cause}."))
                })?;
                output::line(format_args!(
                    "Added the key {id} to {path}. Renew your copy, and then restart the system."
                ))
            }
            Self::Apply(folder) => apply(&folder),
        }
    }
}

fn apply(folder: &Folder) -> Outcome {
    process::trace("warn")?;
    let (settings, data) = (folder.settings()?, folder.data());
    folder.require_finished()?;
    let mut earlier = Keys::of(&settings)?.ids();
    if settings.plex.is_on() && (earlier.is_empty() || !data.join("log").is_dir()) {
        return Err(Failure::new(format_args!("plex.url is set. {ENGINE_IS_PLAIN}")));
    } else if !data.join("log").is_dir() {
        let data = data.display();
        return Err(Failure::new(format_args!(
            "there is no log in {data}. Correct DIR or --data. A new system needs only the setting."
        )));
    }
    let current = earlier.pop().ok_or_else(|| {
        Failure::new("no key is set. Make one with `downey key new`, and give encryption.key_file.")
    })?;
    let spinner = process::spinner("encrypting".into());
    let resealed = downey_recovery::reseal_system(&Env::real(), &settings, &data)?;
    drop(spinner);
    output::line(if settings.plex.is_on() {
        format!(
            "Encrypted only this member's data folder, with the key {current}. {ENGINE_IS_PLAIN}"
        )
    } else {
        let files = resealed.files;
        format!("Encrypted the store, the log and {files} more files with the key {current}.")
    })?;
    if !resealed.faults.is_empty() {
        return Err(Failure::new(format_args!(
            "these files are as they were, so keep every key. Mend or remove them, and run this \
             again:\n  {}",
            resealed.faults.join("\n  ")
        )));
    }
    if data.join("spool").read_dir().is_ok_and(|mut files| files.next().is_some()) {
        output::note("The print files in spool/ are not encrypted.");
    }
    earlier.retain(|id| *id != current);
    if earlier.is_empty() {
        return Ok(());
    }
    output::line(format_args!(
        "This data folder and its copies no longer need {}. A partner's folder, or a copy that is \
         kept elsewhere, still may.",
        Vec::from_iter(earlier.iter().map(KeyId::to_string)).join(", ")
    ))
}
