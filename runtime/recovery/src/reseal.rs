//! Brings all that a stopped system has stored, wherever it is, under the current key.

use std::path::Path;
use std::sync::Arc;

use downey_config::{DEFINITIONS_CACHE, Settings};
use downey_runtime::journal::{Shelf, Site, reseal};
use downey_runtime::{DataFolder, Env};

use crate::Result;
use crate::image::unusable;
use crate::places::{copy_shelf, second_archive_shelf};
use crate::recon::Mirror;

/// What became of the archives, copies and RECON files.
#[derive(Default)]
pub struct Resealed {
    /// How many were written anew.
    pub files: u64,
    /// Why each of those that are left as they were could not be.
    pub faults: Vec<String>,
}

/// Reseals the data folder `data`, and its files in the places that the settings name. It blocks.
pub fn reseal_system(env: &Env, settings: &Settings, data: &Path) -> Result<Resealed> {
    let (copies, archives) = (copy_shelf(env, settings)?, second_archive_shelf(env, settings)?);
    let _claim = DataFolder::reseal(env, data, settings)?;
    // A crash in the recovery of one database leaves this behind.
    let _ = env.disk().remove(&data.join("scratch"));
    // It is never sealed, so an encrypted system does without.
    let _ = env.disk().remove(&data.join(DEFINITIONS_CACHE));

    // Each place, with the start of the names that are ours there.
    let site = Site::new(env, data, settings)?;
    let origin = format!("{:016x}", site.origin()?.unwrap_or_default());
    let mut places = vec![(Arc::new(site.archive_shelf()) as Arc<dyn Shelf>, String::new())];
    places.extend(Mirror::places(env, &site, settings));
    places.extend(archives.into_iter().chain([copies]).map(|shelf| (shelf, origin.clone())));

    let mut resealed = Resealed::default();
    for (shelf, start) in places {
        let mut names = shelf.list().map_err(|cause| unusable(&*shelf, &cause))?;
        names.retain(|(name, _)| name.starts_with(&start));
        for (name, _) in names {
            let is_draft = name.ends_with(".new");
            match if is_draft {
                shelf.remove(&name).map(|()| false)
            } else {
                reseal(&*shelf, &name)
            } {
                Ok(is_written) => resealed.files += u64::from(is_written),
                Err(cause) => resealed.faults.push(format!("{shelf}/{name}: {cause}")),
            }
        }
    }
    Ok(resealed)
}
