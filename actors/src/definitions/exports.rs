//! Definitions outside the data folder, where a cold start finds them.
//!
//! | File, in the folder of exports | Holds                                                    |
//! |--------------------------------|----------------------------------------------------------|
//! | `rdds/IMS1-000007.defn`        | All of one system's definitions; the newest few are kept |
//! | `repository/IMS1.defn`         | Those that have been exported for one system             |
//!
//! Each is a file of `CREATE` commands, and is replaced whole, so an update is atomic.
//!
//! The members of an IMSplex have the same definitions and no folder in common. So their repository
//! is one such text, in the store.

use std::collections::BTreeMap;
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use downey_config::resources::{Edit, Id, Resource, Type, read_export, write_export};
use downey_config::settings::{AutoExport, AutoImport};
use downey_config::{Definitions, Name};
use downey_runtime::record::Record;
use downey_runtime::{Env, Key, Mode, Space, Unit};

use super::DefinitionError::{self, Refused};
use super::stored;
use crate::Hub;

const RDDS_KEPT: usize = 3;
const MAX_SYSTEMS: usize = 64;
/// One byte more than the reader takes, so that it refuses a file that is too long.
const MAX_FILE_BYTES: u64 = (16 << 20) + 1;
const ENDING: &str = ".defn";

/// What an export holds. A resource that is none was deleted from what the source defines.
pub(crate) type Contents = BTreeMap<Id, Option<Resource>>;

/// The two places for exports.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Place {
    Rdds,
    Repository,
}

#[derive(bincode::Encode, bincode::Decode)]
struct SharedRepository(String);

impl Record for SharedRepository {
    const KIND: &'static str = "repository of a plex";
    const VERSION: u8 = 1;
}

/// What stands for the file of a plex's repository.
const SHARED_PLACE: &str = "(the plex)";

fn shared_key() -> Key {
    Space::CONSOLE.key(&[b"R"])
}

fn read_shared(value: &[u8]) -> Result<Contents, DefinitionError> {
    let edits = read_export(SHARED_PLACE, SharedRepository::from_value(value)?.0.as_bytes());
    Ok(edits.map_err(|problem| Refused(format!("{problem}.")))?.into_iter().collect())
}

fn text_of(contents: &Contents) -> Result<String, DefinitionError> {
    let text = Some(write_export(contents)).filter(|text| (text.len() as u64) < MAX_FILE_BYTES);
    text.ok_or_else(|| Refused("an export has at most 16 MiB. Export fewer resources.".into()))
}

/// The folder of exports. Its methods block.
#[derive(Clone)]
struct Exports {
    env: Env,
    folder: PathBuf,
}

fn failed(path: &Path) -> impl Fn(io::Error) -> DefinitionError {
    move |error| {
        Refused(format!("{} cannot be used: {error}. See definitions.folder.", path.display()))
    }
}

/// Everything in `definitions`, and the deletion of whatever else is in the library `base`.
pub(crate) fn contents(definitions: &Definitions, base: &Definitions) -> Contents {
    let ids = Type::all().flat_map(|of| {
        (&definitions.names(of) | &base.names(of)).into_iter().map(move |it| of.id(it))
    });
    ids.filter(|id| *id != id.of.kind.built_in()).map(|id| (id, definitions.resource(id))).collect()
}

impl Exports {
    fn folder(&self, place: Place) -> PathBuf {
        self.folder.join(if place == Place::Rdds { "rdds" } else { "repository" })
    }

    /// The names of the exports in `place`, without their ending.
    fn stems(&self, place: Place) -> Result<Vec<String>, DefinitionError> {
        let folder = self.folder(place);
        let names = match self.env.disk().list(&folder) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Vec::new(),
            names => names.map_err(failed(&folder))?,
        };
        Ok(names.iter().filter_map(|name| name.strip_suffix(ENDING)).map(String::from).collect())
    }

    /// The numbers and files of a system's RDDSs, oldest first.
    fn generations(&self, system: Name) -> Result<BTreeMap<u64, PathBuf>, DefinitionError> {
        let numbered = |stem: String| {
            let number = stem.strip_prefix(&format!("{system}-"))?.parse::<u32>().ok()?;
            Some((number.into(), self.folder(Place::Rdds).join(stem + ENDING)))
        };
        Ok(self.stems(Place::Rdds)?.into_iter().filter_map(numbered).collect())
    }

    fn repository_file(&self, system: Name) -> PathBuf {
        self.folder(Place::Repository).join(format!("{system}{ENDING}"))
    }

    /// What `place` has for `system`, with its file.
    fn read(
        &self,
        place: Place,
        system: Name,
    ) -> Result<Option<(PathBuf, Contents)>, DefinitionError> {
        let file = match place {
            Place::Rdds => self.generations(system)?.pop_last().map(|(_, file)| file),
            Place::Repository => self
                .stems(place)?
                .contains(&system.to_string())
                .then(|| self.repository_file(system)),
        };
        let Some(file) = file else { return Ok(None) };
        let bytes = self.env.disk().open(&file).and_then(|opened| {
            let mut bytes = vec![0; opened.length()?.min(MAX_FILE_BYTES) as usize];
            opened.read_at(0, &mut bytes).map(|()| bytes)
        });
        let edits = read_export(&file.display().to_string(), &bytes.map_err(failed(&file))?);
        let contents =
            edits.map_err(|problem| Refused(format!("{problem}.")))?.into_iter().collect();
        Ok(Some((file, contents)))
    }

    /// Makes `contents` all that `place` has for `system`. Gives the file.
    fn write(
        &self,
        place: Place,
        system: Name,
        contents: &Contents,
    ) -> Result<PathBuf, DefinitionError> {
        let (disk, folder) = (self.env.disk(), self.folder(place));
        let (file, earlier) = match place {
            Place::Rdds => {
                let earlier = self.generations(system)?;
                let number = earlier.last_key_value().map_or(1, |(last, _)| last + 1);
                (folder.join(format!("{system}-{number:06}{ENDING}")), earlier)
            }
            Place::Repository => {
                let others = self.stems(place)?.into_iter().filter(|stem| stem != system.as_str());
                if others.count() >= MAX_SYSTEMS {
                    let problem = format!("a repository is for at most {MAX_SYSTEMS} systems.");
                    return Err(Refused(format!(
                        "{problem} Remove a file from {}.",
                        folder.display()
                    )));
                }
                (self.repository_file(system), BTreeMap::new())
            }
        };
        let text = text_of(contents)?;
        disk.create_folder(&folder).map_err(failed(&folder))?;
        disk.replace(&file, text.as_bytes()).map_err(failed(&file))?;
        for old in earlier.values().rev().skip(RDDS_KEPT - 1) {
            disk.remove(old).map_err(failed(old))?;
        }
        Ok(file)
    }

    /// Changes what the repository has for `system`. Other processes are kept out meanwhile.
    fn update_repository(
        &self,
        system: Name,
        change: impl FnOnce(&mut Contents),
    ) -> Result<PathBuf, DefinitionError> {
        let (disk, folder) = (self.env.disk(), self.folder(Place::Repository));
        disk.create_folder(&folder).map_err(failed(&folder))?;
        let _lock = disk.lock(&folder).map_err(|error| match error.kind() {
            io::ErrorKind::WouldBlock => {
                Refused("another system is updating the repository. Try again.".into())
            }
            _ => failed(&folder)(error),
        })?;
        let mut contents = self.read(Place::Repository, system)?.unwrap_or_default().1;
        change(&mut contents);
        self.write(Place::Repository, system, &contents)
    }
}

/// The edit that makes `id` as an export has it. What has no keyword stays as it is.
pub(crate) fn edit_for(in_force: &Definitions, id: Id, exported: Resource) -> Edit {
    let updated = in_force.resource(id).and_then(|own| own.with(&exported.values()).ok());
    (id, Some(updated.unwrap_or(exported)))
}

impl Hub {
    fn exports(&self) -> Exports {
        let mut folder = std::ffi::OsString::from(&self.settings.definitions.folder);
        if folder.is_empty() {
            folder.push(self.registry.hooks.data.components().as_path());
            folder.push(".exports");
        }
        Exports { env: self.env().clone(), folder: folder.into() }
    }

    /// What `place` has for `system`.
    pub(crate) async fn exported(
        &self,
        place: Place,
        system: Name,
    ) -> Result<Option<Contents>, DefinitionError> {
        if place == Place::Repository && self.store.plex().is_some() {
            let found = self.store.begin_without_blocking().get(&shared_key()).await?;
            return found.map(|value| read_shared(&value)).transpose();
        }
        let exports = self.exports();
        Ok(self.env().off_thread(move || exports.read(place, system)).await?.map(|found| found.1))
    }

    /// Has `change` edit what the repository has for `system`, or fill a new RDDS. Gives the file.
    pub(crate) async fn export(
        &self,
        (place, system): (Place, Name),
        change: impl Fn(&mut Contents) + Send + 'static,
    ) -> Result<PathBuf, DefinitionError> {
        if place == Place::Repository && self.store.plex().is_some() {
            let update = async |unit: &mut Unit| {
                unit.lock(&shared_key(), Mode::Exclusive).await?;
                let found = unit.get(&shared_key()).await?;
                let text =
                    found.map_or(Ok(Contents::new()), |it| read_shared(&it)).and_then(|mut all| {
                        change(&mut all);
                        text_of(&all)
                    });
                match text {
                    Ok(text) => unit.put(&shared_key(), SharedRepository(text).to_value()).map(Ok),
                    Err(error) => Ok(Err(error)),
                }
            };
            return self.transact(update).await?.0.map(|()| SHARED_PLACE.into());
        }
        let exports = self.exports();
        let write = move || match place {
            Place::Repository => exports.update_repository(system, change),
            Place::Rdds => {
                let mut contents = Contents::new();
                change(&mut contents);
                exports.write(place, system, &contents)
            }
        };
        self.env().off_thread(write).await
    }

    /// Keeps the next start from passing for a cold one, which would import what was just exported.
    pub(crate) async fn note_export(&self) -> Result<(), DefinitionError> {
        Ok(self.transact(stored::revise).await.map(drop)?)
    }

    pub(super) async fn export_automatically(&self) {
        let place = match self.settings.definitions.autoexport {
            AutoExport::No => return,
            AutoExport::Rdds => Place::Rdds,
            AutoExport::Repo => Place::Repository,
        };
        let (in_force, base) = (self.registry.in_force(), Arc::clone(&self.definitions));
        let replace = move |stored: &mut Contents| *stored = contents(&in_force, &base);
        if self.store.gate().pass(self.store.token()).await.is_ok()
            && let Err(error) = self.export((place, self.settings.system.id), replace).await
        {
            let warning = format!("DEF002 the definitions changed, and were not exported: {error}");
            // This fails only if the core has stopped.
            let _ = self.tell_master(warning);
        }
    }

    pub(super) async fn import_at_cold_start(self: &Arc<Self>) -> Result<(), DefinitionError> {
        let places: &[Place] = match self.settings.definitions.autoimport {
            AutoImport::Auto => &[Place::Repository, Place::Rdds],
            AutoImport::Repo => &[Place::Repository],
            AutoImport::Rdds => &[Place::Rdds],
            AutoImport::No => &[],
        };
        let remedy = "Or start without it, with definitions.autoimport=no.";
        for &place in places {
            let found = self.exports().read(place, self.settings.system.id);
            let found = found.map_err(|error| Refused(format!("{error} {remedy}")))?;
            let Some((file, contents)) = found.filter(|(_, it)| !it.is_empty()) else { continue };
            let in_force = self.registry.in_force();
            let edit = |(id, it): Edit| it.map_or((id, None), |it| edit_for(&in_force, id, it));
            for denial in self.redefine(contents.into_iter().map(edit).collect(), false).await? {
                tracing::warn!("{} is not imported: {}", denial.id, denial.text);
            }
            tracing::info!("the definitions in {} are imported", file.display());
            self.load_switches().await?;
            return self.note_export().await;
        }
        Ok(())
    }
}
