//! The RECON: what DBRC knows of copies, recoveries and databases.
//!
//! Its changes are logged, so a standby has it and a recovery finds its latest state. Each copy
//! carries it, and two files outside the store mirror it. Whatever is lost, the copies and archives
//! describe themselves, so only flags and groups depend on it alone.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;
use std::time::Duration;

use bincode::{Decode, Encode};
use downey_config::settings::RecoverySettings;
use downey_config::{Name, Settings};
use downey_runtime::journal::{FolderShelf, FrameReader, FrameWriter, Journal, Shelf, Site};
use downey_runtime::record::Record;
use downey_runtime::{Env, Key, Position, Space, Store, Timestamp, UnitError, Value};

use crate::image::{self, Image, Scope};
use crate::{Error, Result};

const MAGIC: &[u8; 8] = b"DOWNEYRC";
const MAX_RECOVERIES: usize = 1000;
const DAY: Duration = Duration::from_secs(24 * 3600);

/// What DBRC knows.
#[derive(Debug, Clone, Default, PartialEq, Encode, Decode)]
pub struct Recon {
    /// Counts its changes.
    pub(crate) serial: u64,
    /// The oldest first.
    pub(crate) images: Vec<Listed>,
    pub(crate) recoveries: Vec<Recovered>,
    pub(crate) databases: BTreeMap<Name, Flags>,
    pub(crate) groups: BTreeMap<Name, Group>,
}

impl Record for Recon {
    const KIND: &'static str = "RECON";
    const VERSION: u8 = 1;
}

/// A copy or an accumulation.
#[derive(Debug, Clone, PartialEq, Encode, Decode)]
pub(crate) struct Listed {
    pub name: String,
    pub scope: Scope,
    pub position: Position,
    pub time: Timestamp,
    pub bytes: u64,
}

impl Listed {
    pub fn of(image: &Image, bytes: u64) -> Self {
        let Image { position, time, .. } = *image;
        Self { name: image.name(), scope: image.scope.clone(), position, time, bytes }
    }
}

/// A recovery that was made.
#[derive(Debug, Clone, PartialEq, Encode, Decode)]
pub(crate) struct Recovered {
    /// None stands for the whole system.
    pub databases: Vec<Name>,
    pub time: Timestamp,
    /// The position whose state was restored.
    pub to: Position,
    /// The position from which that state holds. What lies between the two was left out.
    pub resumed_at: Position,
}

impl Recovered {
    pub fn left_out(&self, position: Position) -> bool {
        self.to < position && position < self.resumed_at
    }
}

/// What DBRC notes of one database.
#[derive(Debug, Clone, Copy, Default, PartialEq, Encode, Decode)]
pub struct Flags {
    pub(crate) prohibited: bool,
    pub(crate) read_only: bool,
    pub(crate) copy_needed: bool,
    pub(crate) recovery_needed: bool,
    /// The last position before an unfinished recovery began to change it.
    pub(crate) whole_until: Option<Position>,
    pub(crate) genmax: Option<u8>,
    pub(crate) period_days: Option<u16>,
}

impl Flags {
    /// Why `database` may not be used at all, if it may not.
    pub fn bar(&self, database: Name) -> Option<String> {
        if self.recovery_needed {
            return Some(format!(
                "DFS047A recovery is needed (reason 06); run `downey db recover DIR {database}`"
            ));
        }
        self.prohibited.then(|| {
            format!("DFS047A authorization is prohibited (reason 03); enter CHANGE.DB DBD({database}) AUTH")
        })
    }

    /// Why `database` may not be changed, if it may not.
    pub fn update_bar(&self, database: Name) -> Option<String> {
        self.bar(database).or_else(|| match (self.copy_needed, self.read_only) {
            (true, _) => Some(format!(
                "DFS047A a copy is needed (reason 05); run `downey db copy DIR {database}`"
            )),
            (_, true) => Some(format!(
                "DFS047A it is read only (reason 04); enter CHANGE.DB DBD({database}) READOFF"
            )),
            _ => None,
        })
    }
}

/// Databases that a command can name together.
#[derive(Debug, Clone, PartialEq, Encode, Decode)]
pub(crate) struct Group {
    pub members: Vec<Name>,
    /// Whether a copy or a recovery of one takes all.
    pub is_inseparable: bool,
}

/// Refuses an offline program the databases that DBRC bars.
pub async fn require_usable(store: &Store, databases: &[(Name, bool)]) -> Result<()> {
    let recon = Recon::load(store).await?;
    databases.iter().try_for_each(|&(name, updates)| {
        let flags = recon.flags(name);
        let bar = if updates { flags.update_bar(name) } else { flags.bar(name) };
        bar.map_or(Ok(()), |why| Err(Error(format!("{name} cannot be used: {why}."))))
    })
}

/// Refuses a database whose data is a mixture, because its recovery has not finished.
pub async fn require_whole(store: &Store, database: Name) -> Result<()> {
    match Recon::load(store).await?.flags(database).whole_until {
        Some(_) => Err(half_recovered(database)),
        None => Ok(()),
    }
}

pub(crate) fn half_recovered(name: Name) -> Error {
    Error(format!(
        "RCV019 a recovery of {name} has not finished, so its data is a mixture. Nothing was \
         changed. Run `downey db recover DIR {name}`."
    ))
}

impl Recon {
    pub(crate) fn key() -> Key {
        Space::RECON.key(&[b"recon"])
    }

    /// Reads it from the store.
    pub async fn load(store: &Store) -> Result<Self, UnitError> {
        let stored = store.begin_without_blocking().get(&Self::key()).await?;
        Ok(stored.map(|value| Self::from_value(&value)).transpose()?.unwrap_or_default())
    }

    /// The flags of a database.
    pub fn flags(&self, database: Name) -> Flags {
        self.databases.get(&database).copied().unwrap_or_default()
    }

    pub(crate) fn flags_mut(&mut self, database: Name) -> &mut Flags {
        self.databases.entry(database).or_default()
    }

    /// The changes that store it as its next version, and keep the log that its copies need, or
    /// that after `copying_from`.
    pub(crate) fn changes(&mut self, copying_from: Option<Position>) -> Vec<(Key, Option<Value>)> {
        self.serial += 1;
        self.databases.retain(|_, flags| *flags != Flags::default());
        self.recoveries.drain(..self.recoveries.len().saturating_sub(MAX_RECOVERIES));
        let floor = self.copies().map(|copy| copy.position).chain(copying_from).min();
        vec![(Self::key(), Some(self.to_value())), Journal::floor_change(floor)]
    }

    pub(crate) fn copies(&self) -> impl DoubleEndedIterator<Item = &Listed> {
        self.images.iter().filter(|image| image.scope.is_copy())
    }

    /// Whether it shows a state that a recovery of the whole system has left out.
    pub(crate) fn is_left_out(&self, image: &Listed) -> bool {
        let of_system = self.recoveries.iter().rev().filter(|it| it.databases.is_empty());
        let mut end = Position::MAX;
        for recovery in of_system.filter(|it| it.resumed_at > image.position) {
            end = if recovery.resumed_at <= end { recovery.to } else { end };
        }
        end < image.position
    }

    pub(crate) fn add(&mut self, image: Listed) {
        self.images.retain(|known| known.name != image.name);
        let place = self.images.partition_point(|known| known.position <= image.position);
        self.images.insert(place, image);
    }

    /// The images that are past both GENMAX and the recovery period. Only those that `is_there`
    /// count towards GENMAX.
    pub(crate) fn expired(
        &self,
        settings: &RecoverySettings,
        now: Timestamp,
        is_there: impl Fn(&Listed) -> bool,
    ) -> Vec<String> {
        let keeps_copy = |copy: &Listed| {
            let needed_by = |databases: &[Name], flags: Flags| {
                let newer = self.copies().filter(|it| it.position > copy.position && is_there(it));
                let newer = newer.filter(|it| it.scope.covers(databases) && !self.is_left_out(it));
                let period = flags.period_days.map_or(settings.period, |days| DAY * days.into());
                newer.count() < flags.genmax.unwrap_or(settings.genmax).into()
                    || now.since(copy.time) < period
                    || flags.whole_until.is_some()
            };
            let by_database = |&name: &Name| needed_by(&[name], self.flags(name));
            match &copy.scope {
                Scope::Databases(names) => names.iter().any(by_database),
                _ => needed_by(&[], Flags::default()) || self.databases.keys().any(by_database),
            }
        };
        let keeps = |image: &Listed| match image.scope {
            Scope::ChangesAfter(from) => {
                let replaces =
                    |it: &Listed| it.scope == image.scope && it.position > image.position;
                self.copies().any(|copy| copy.position == from && keeps_copy(copy))
                    && !self.images.iter().any(replaces)
            }
            _ => keeps_copy(image),
        };
        self.images.iter().filter(|image| !keeps(image)).map(|image| image.name.clone()).collect()
    }
}

/// The RECON as a file holds it.
#[derive(Debug, Clone, PartialEq, Encode, Decode)]
pub(crate) struct Mirror {
    pub origin: u64,
    /// A position that the log is known to have reached.
    pub reached: Position,
    pub recon: Recon,
}

impl Record for Mirror {
    const KIND: &'static str = "RECON file";
    const VERSION: u8 = 1;
}

impl Mirror {
    /// Where the two files are. The second lies with the second log, if there is one.
    pub fn places(env: &Env, site: &Site, settings: &Settings) -> [(Arc<dyn Shelf>, String); 2] {
        let first = site.data().join("recon");
        let second = Some(&settings.log.second).filter(|it| !it.is_empty());
        let second = second.map_or_else(|| first.clone(), Into::into);
        [(first, "recon1"), (second, "recon2")].map(|(folder, name)| {
            (Arc::new(FolderShelf::new(env, folder, site.keys())) as _, name.into())
        })
    }

    /// The name of a backup among the copies.
    pub fn backup_name(origin: u64) -> String {
        format!("{origin:016x}.recon")
    }

    pub fn read(shelf: &dyn Shelf, name: &str) -> io::Result<Self> {
        let mut frames = FrameReader::new(shelf.read(name)?, MAGIC, shelf.keys())?;
        Self::from_file(frames.next_frame()?.unwrap_or_default()).map_err(io::Error::other)
    }

    pub fn write(&self, shelf: &dyn Shelf, name: &str) -> io::Result<()> {
        let mut frames = FrameWriter::new(shelf.create(name)?, MAGIC, shelf.keys())?;
        frames.write(&self.to_value())?;
        image::finish(frames).map(drop)
    }
}
