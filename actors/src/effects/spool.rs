//! Print files, whose data goes straight to disk and not through the log.
//!
//! Invariant: a file is written under a hidden name and synced before its unit commits. That commit
//! queues its release, and only once it is safe does the actor give the file its public name. So
//! after a crash, a hidden file whose release is queued is whole, and any other was backed out.
//!
//! Limit: the file is on one system's disk. After a takeover the new active can only note that it
//! is owed, and the old one releases it when it is next active.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use downey_config::Name;
use downey_runtime::env::DiskFile;
use downey_runtime::record::Record;
use downey_runtime::supervision::{Child, Fault, Place};
use downey_runtime::{Env, Key, QueueId, Unit, UnitError};

use super::{NOTES, await_entries, entries, kind, until_active};
use crate::Hub;

const HIDDEN: &str = ".open-";
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(10);

/// How a file is to be printed.
#[derive(Debug, Clone, PartialEq, Eq, bincode::Encode, bincode::Decode, serde::Serialize)]
pub struct Attributes {
    /// The name that the program gave it.
    pub destination: Name,
    /// The carriage control in each record's first byte: `A` (ASA), `M` (machine) or `N` (none).
    pub control: char,
    /// Output descriptors, such as `CLASS(A),COPIES(2)`.
    pub options: String,
}

#[derive(Clone, bincode::Encode, bincode::Decode)]
struct Release {
    hidden: String,
    /// Without its extension.
    public: String,
    attributes: Attributes,
}

impl Record for Release {
    const KIND: &'static str = "print file";
    const VERSION: u8 = 1;
}

/// A file that a program is writing. Dropping it deletes it, unless it has been
/// [kept](PrintFile::keep).
pub struct PrintFile {
    env: Env,
    folder: PathBuf,
    release: Release,
    file: Box<dyn DiskFile>,
    length: u64,
    most_bytes: u64,
    kept: bool,
}

impl PrintFile {
    /// Makes an empty file. This and the other methods block on the disk.
    pub fn create(hub: &Hub, attributes: Attributes) -> io::Result<Self> {
        if hub.settings.encryption.is_on() && !hub.settings.encryption.plain_print_files {
            let cause = "print files are not encrypted; encryption.plain_print_files allows them";
            return Err(io::Error::other(cause));
        }
        let (env, folder) = (hub.env().clone(), folder(hub));
        let id = format!("{}-{:08x}", env.now().0, env.random() as u32);
        let release = Release {
            hidden: format!("{HIDDEN}{}-{id}", hub.effects.life),
            public: format!("{}-{id}", attributes.destination),
            attributes,
        };
        env.disk().create_folder(&folder)?;
        let file = env.disk().open(&folder.join(&release.hidden))?;
        let most_bytes = hub.settings.effects.print_size.as_u64();
        Ok(Self { env, folder, release, file, length: 0, most_bytes, kept: false })
    }

    /// Appends `bytes`. After a failure the file may hold a part of them, and must be dropped,
    /// unless the failure is [`io::ErrorKind::FileTooLarge`].
    pub fn append(&mut self, bytes: &[u8]) -> io::Result<()> {
        if self.length + bytes.len() as u64 > self.most_bytes {
            let cause = "the file would be larger than effects.print_size";
            return Err(io::Error::new(io::ErrorKind::FileTooLarge, cause));
        }
        self.file.write_at(self.length, bytes)?;
        self.length += bytes.len() as u64;
        Ok(())
    }

    /// Makes the file durable.
    pub fn sync(&self) -> io::Result<()> {
        self.file.sync()?;
        self.env.disk().sync_folder(&self.folder)
    }

    /// Has the synced file released if `unit` commits.
    pub fn release_with(&self, unit: &mut Unit) -> Result<(), UnitError> {
        unit.enqueue(queue(unit.store()), self.release.to_value())
    }

    /// Says that the release has been committed.
    pub fn keep(mut self) {
        self.kept = true;
    }
}

impl Drop for PrintFile {
    fn drop(&mut self) {
        if !self.kept {
            // One that cannot be removed now is tidied at the next start.
            let _ = self.env.disk().remove(&self.folder.join(&self.release.hidden));
        }
    }
}

pub(crate) fn folder(hub: &Hub) -> PathBuf {
    hub.effects.spool.clone()
}

/// A file is on its member's disk, so each member of a plex has a queue of its own.
fn queue(store: &downey_runtime::Store) -> QueueId {
    let name = store.plex().map_or(Name::new("SPOOL"), |_| store.settings().system.id);
    QueueId { kind: kind::PRINTS, name }
}

fn owed(hidden: &str) -> Key {
    NOTES.key(&[b"print", hidden.as_bytes()])
}

pub(super) fn child(hub: &Arc<Hub>) -> Child {
    let hub = hub.clone();
    Child::task("spool", Place::Shared, move || run(hub.clone()))
}

async fn run(hub: Arc<Hub>) -> Result<(), Fault> {
    until_active(&hub).await?;
    let queue = queue(&hub.store);
    let (mut from, mut is_tidy) = (queue.start(), false);
    loop {
        // Earlier lives' releases come first, so what is still hidden after them was backed out.
        if !is_tidy && entries(&hub, queue, &from).await?.is_empty() {
            tidy(&hub).await?;
            is_tidy = true;
        }
        let found = await_entries(&hub, queue, &from).await?;
        hub.store.gate().pass(hub.store.token()).await?;
        for (entry, value) in found {
            let release = Release::from_value(&value)?;
            let was_here = publish(&hub, &release).await?;
            let done = async |unit: &mut Unit| {
                unit.claim(&entry).await?;
                if was_here { Ok(()) } else { unit.put(&owed(&release.hidden), value.clone()) }
            };
            let _ = hub.transact(done).await?;
            if !was_here {
                hub.tell_master(format!(
                    "DFS0014E PRINT FILE {} IS NOT HERE: IT HAS BEEN TAKEN, OR IS ON THE PARTNER",
                    release.public
                ))?;
            }
            from = entry.successor();
        }
    }
}

/// Deletes the hidden files of earlier lives, but for those that are owed.
async fn tidy(hub: &Hub) -> Result<(), Fault> {
    let (env, folder) = (hub.env().clone(), folder(hub));
    let listed = folder.clone();
    // There is no folder until something has been printed.
    let names = hub.env().off_thread(move || env.disk().list(&listed)).await.unwrap_or_default();
    for name in names {
        if name.strip_prefix(HIDDEN).is_none_or(|rest| rest.starts_with(&hub.effects.life)) {
            continue;
        }
        let note = hub.store.begin_without_blocking().get(&owed(&name)).await?;
        hub.store.gate().pass(hub.store.token()).await?;
        if let Some(value) = note {
            publish(hub, &Release::from_value(&value)?).await?;
            let _ = hub.transact(async |unit| unit.delete(&owed(&name))).await?;
        } else {
            let (env, file) = (hub.env().clone(), folder.join(&name));
            if let Err(error) = hub.env().off_thread(move || env.disk().remove(&file)).await {
                tracing::warn!("the unfinished print file {name} cannot be removed: {error}");
            }
        }
    }
    Ok(())
}

/// Gives a file its public name, however long the disk refuses. Says whether it is on this disk.
async fn publish(hub: &Hub, release: &Release) -> Result<bool, Fault> {
    loop {
        let (env, folder, file) = (hub.env().clone(), folder(hub), release.clone());
        let is_new = release.hidden.contains(&hub.effects.life);
        match hub.env().off_thread(move || rename(&env, &folder, &file, is_new)).await {
            Ok(was_here) => return Ok(was_here),
            Err(error) => hub.tell_master(format!(
                "DFS0014E PRINT FILE {} CANNOT BE RELEASED YET: {error}",
                release.public
            ))?,
        }
        tokio::time::sleep(PAUSE_AFTER_FAILURE).await;
    }
}

fn rename(env: &Env, folder: &Path, release: &Release, is_new: bool) -> io::Result<bool> {
    let (disk, public) = (env.disk(), format!("{}.prt", release.public));
    let ticket = folder.join(format!("{}.json", release.public));
    // A file of an earlier life may be gone, and must then get no new attributes.
    if !is_new {
        disk.create_folder(folder)?;
        let names = disk.list(folder)?;
        if !names.contains(&release.hidden) {
            return disk.sync_folder(folder).map(|()| names.contains(&public));
        }
    }
    let mut attributes = serde_json::json!(release.attributes);
    attributes["version"] = 1.into();
    disk.replace(&ticket, format!("{attributes}\n").as_bytes())?;
    match disk.rename(&folder.join(&release.hidden), &folder.join(public)) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
        // An earlier try may have renamed it.
        _ => disk.sync_folder(folder).map(|()| true),
    }
}
