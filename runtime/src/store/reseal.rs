//! Writes a data folder's log and store anew with the current key, whatever they had before.
//!
//! Invariant: no record, checkpoint or safe point changes, so one of a pair carries on where it
//! was. Each step is atomic, and mixed keys can be read, so after a crash it is simply done again.
//! The store comes last: until then, a folder that was plain is refused as not wholly encrypted.

use std::path::Path;

use downey_config::Settings;

use super::folder::write_identity;
use super::{Core, DataFolder, OpenError, Snapshot};
use crate::Env;

impl DataFolder {
    /// Claims a folder, plain or not, and reseals its log and its store. It blocks.
    pub fn reseal(env: &Env, path: &Path, settings: &Settings) -> Result<Self, OpenError> {
        let folder = Self::open_even_if_plain(env, path, settings)?;
        write_identity(env, &path.join("log"), folder.identity, folder.site.keys().is_on())?;
        // This mends a dual log, cuts a torn tail, and refuses damage.
        Core::recover(&folder, settings)?;
        let alone = Self { site: folder.site.alone(), ..folder.clone() };
        alone.log_files(settings)?.halves.reseal()?;

        let (mut snapshot, mut copy) =
            (Snapshot::of_engine(folder.engine())?, folder.begin_copy()?);
        while let Some(piece) = Some(snapshot.next_piece()?).filter(|piece| !piece.is_empty()) {
            copy.add(&piece)?;
        }
        let position = snapshot.position();
        drop(snapshot);
        copy.replace_store(position, 0)?;
        // This removes the old store, and fills a second log, which has gone stale, from the first.
        Core::recover(&folder, settings)?;
        Ok(folder)
    }
}
