//! The places that the settings name.

use std::sync::Arc;

use downey_config::Settings;
use downey_runtime::journal::{FolderShelf, Shelf, Site, Trail};
use downey_runtime::keys::Keys;
use downey_runtime::{Env, OpenError};

use crate::Result;
use crate::s3::Bucket;

fn shelf(env: &Env, settings: &Settings, place: &str) -> Result<Arc<dyn Shelf>> {
    let keys = Keys::of(settings).map_err(OpenError::Key)?;
    Ok(match place.strip_prefix("s3://") {
        Some(path) => Arc::new(Bucket::open(settings, path, keys)?),
        None => Arc::new(FolderShelf::new(env, place, &keys)),
    })
}

pub(crate) fn copy_shelf(env: &Env, settings: &Settings) -> Result<Arc<dyn Shelf>> {
    shelf(env, settings, &settings.recovery.copies)
}

/// The second place for archives, if there is one.
pub fn second_archive_shelf(env: &Env, settings: &Settings) -> Result<Option<Arc<dyn Shelf>>> {
    let place = Some(&settings.recovery.archives).filter(|place| !place.is_empty());
    place.map(|place| shelf(env, settings, place)).transpose()
}

/// The log of the system `origin`, from `site` and from the second place for archives.
pub fn whole_trail(env: &Env, settings: &Settings, site: &Site, origin: u64) -> Result<Trail> {
    let second = second_archive_shelf(env, settings)?;
    Ok(second.into_iter().fold(site.trail(origin)?, Trail::with_shelf))
}
