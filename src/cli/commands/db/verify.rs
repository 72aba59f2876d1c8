//! `downey db verify`

use std::collections::BTreeMap;
use std::sync::Arc;

use downey_config::Dbd;
use downey_dli::{Verified, catalog};
use downey_recovery::Librarian;
use downey_runtime::Store;
use indicatif::HumanCount;

use crate::Name;
use crate::cli::folder::Folder;
use crate::cli::{Failure, Outcome, Product, output, process};

const MAX_LISTED_FAULTS: u64 = 100;

#[derive(clap::Args)]
pub struct Verify {
    #[command(flatten)]
    folder: Folder,
    /// The database [default: every one]
    dbd: Option<Name>,
}

impl Verify {
    pub fn run(self, product: &Product) -> Outcome {
        let definitions = self.folder.definitions_in_force(product)?;
        let names: Vec<Name> = match self.dbd {
            Some(name) => {
                let dbd = super::find(&definitions, name)?;
                if dbd.is_stored() { vec![name] } else { dbd.related().collect() }
            }
            None => definitions.dbds.keys().copied().collect(),
        };
        let mut dbds = definitions.dbds.clone();
        dbds.retain(|name, dbd| names.contains(name) && dbd.is_stored());
        super::require_data(&self.folder)?;
        let unsound = super::with_store(&self.folder, async |store| {
            let mut unsound = Vec::new();
            if self.dbd.is_none() && store.plex().is_none() {
                let librarian = super::dbrc::librarian(&self.folder, store, &definitions)?;
                if !check_files(&librarian, &mut unsound).await? {
                    return Ok(unsound);
                }
            }
            for name in dbds.keys() {
                match check(store, &definitions.dbds, *name).await {
                    Ok(Verified { segments, entries, faults }) => {
                        let [segments, entries] = [segments, entries].map(HumanCount);
                        output::line(format_args!(
                            "{name}: segments {segments}, index entries {entries}, faults {faults}"
                        ))?;
                        unsound.extend((faults > 0).then_some(name.as_str()));
                    }
                    Err(failure) => {
                        output::line(format_args!("{name}: not checked: {failure}"))?;
                        unsound.push(name.as_str());
                    }
                }
            }
            Ok(unsound)
        })?;
        match unsound.is_empty() {
            true => output::line("no damage found"),
            false => Err(Failure::new(format_args!(
                "{} did not pass. Mend what is listed: `downey db recover` rebuilds the store, \
                 and `downey db copy` makes a new copy.",
                unsound.join(", ")
            ))),
        }
    }
}

/// Compares every checksum of the store and of the copies. Says whether the store can be read.
async fn check_files(librarian: &Librarian, unsound: &mut Vec<&str>) -> Outcome<bool> {
    let spinner = process::spinner("verifying the store and the copies".into());
    let (_, store_faults) = librarian.verify_store().await;
    let (sound, copy_faults) = match librarian.verify_copies().await {
        Ok(found) => found,
        Err(error) => (0, vec![error.to_string()]),
    };
    drop(spinner);
    for (what, faults) in [("the store", &store_faults), ("the copies", &copy_faults)] {
        faults.iter().try_for_each(|fault| output::line(format_args!("{what}: {fault}")))?;
        unsound.extend((!faults.is_empty()).then_some(what));
    }
    if sound > 0 {
        output::line(format_args!("the copies: {sound} sound"))?;
    }
    Ok(store_faults.is_empty())
}

async fn check(store: &Store, dbds: &BTreeMap<Name, Arc<Dbd>>, name: Name) -> Outcome<Verified> {
    let spinner = process::spinner(format!("verifying {name}"));
    downey_recovery::require_whole(store, name).await?;
    let layouts = catalog::open_related(store, dbds, vec![name]).await?;
    let (mut unit, mut found, mut written) = (store.begin(), 0, Ok(()));
    let report = |fault| {
        found += 1;
        if found <= MAX_LISTED_FAULTS && written.is_ok() {
            written = spinner.suspend(|| output::line(format_args!("{name}: {fault}")));
        }
    };
    let related = |name| layouts.get(&name).cloned();
    let verified = downey_dli::verify(&mut unit, &layouts[&name], related, report).await?;
    written.map(|()| verified)
}
