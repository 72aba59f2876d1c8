//! Keeps the copies, the archives and the RECON of a core that runs, online or offline.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::sync::Arc;

use downey_config::{Dbd, Name, Settings};
use downey_dli::catalog::owner::stored_layout;
use downey_runtime::journal::{Archive, Journal, Shelf};
use downey_runtime::record::Record;
use downey_runtime::{Env, Mode, Position, Store, Unit, UnitError};

use crate::image::{self, Image, Scope, unusable};
use crate::pace::Pace;
use crate::places::{copy_shelf, second_archive_shelf};
use crate::recon::{Listed, Mirror, Recon};
use crate::{Error, Result, blocking};

const MAX_IMAGES: usize = 4096;

/// What DBRC needs of the system around it.
pub trait Host: Send + Sync {
    /// Enforces the flags of a RECON that has just changed.
    fn enforce(&self, recon: &Recon);
    /// Whether a program that may use `database` is still scheduled.
    fn is_in_use(&self, database: Name) -> bool;
}

/// The host of an offline command, beside which nothing runs.
pub struct Offline;

impl Host for Offline {
    fn enforce(&self, _: &Recon) {}

    fn is_in_use(&self, _: Name) -> bool {
        false
    }
}

/// How far past `from` the `archives`, which are in order, go with no gap.
fn reach(archives: &[Archive], from: Position) -> Position {
    archives.iter().fold(from, |reached, archive| {
        if archive.first <= reached + 1 { reached.max(archive.last) } else { reached }
    })
}

/// DBRC's work on one core. Only one at a time may copy, accumulate, recover or tidy.
pub struct Librarian {
    pub(crate) store: Store,
    pub(crate) journal: Journal,
    pub(crate) settings: Arc<Settings>,
    pub(crate) dbds: BTreeMap<Name, Arc<Dbd>>,
    pub(crate) host: Arc<dyn Host>,
}

impl Librarian {
    /// Fails for a store that has no files.
    pub fn new(
        store: &Store,
        settings: Arc<Settings>,
        dbds: BTreeMap<Name, Arc<Dbd>>,
        host: Arc<dyn Host>,
    ) -> Result<Self> {
        if store.plex().is_some() {
            return Err(Error(crate::NOT_IN_A_PLEX.into()));
        }
        let journal =
            store.journal().ok_or(Error("the system has no log yet. Try again shortly.".into()))?;
        Ok(Self { store: store.clone(), journal, settings, dbds, host })
    }

    pub(crate) fn env(&self) -> &Env {
        self.store.env()
    }

    pub(crate) fn shelf(&self) -> Result<Arc<dyn Shelf>> {
        copy_shelf(self.env(), &self.settings)
    }

    pub(crate) fn log_end(&self) -> Position {
        self.store.statistics().log_end
    }

    /// Changes the RECON in `unit`, commits that, and waits until it is safe.
    pub(crate) async fn commit_recon(
        &self,
        mut unit: Unit,
        copying_from: Option<Position>,
        change: impl FnOnce(&mut Recon) -> Result<()>,
    ) -> Result<Recon> {
        unit.lock(&Recon::key(), Mode::Exclusive).await?;
        let before = Recon::load(&self.store).await?;
        let mut recon = before.clone();
        change(&mut recon)?;
        if recon != before || copying_from.is_some() {
            // The floor is only raised by a change of the images, and so not during a copy.
            let kept =
                if recon.images == before.images { self.journal.floor().await? } else { None };
            for (key, value) in recon.changes(kept.into_iter().chain(copying_from).min()) {
                match value {
                    Some(value) => unit.put(&key, value)?,
                    None => unit.delete(&key)?,
                }
            }
        }
        let token = unit.commit()?;
        self.host.enforce(&recon);
        self.store.gate().pass(token).await?;
        Ok(recon)
    }

    pub(crate) async fn change_recon(
        &self,
        change: impl FnOnce(&mut Recon) -> Result<()>,
    ) -> Result<Recon> {
        self.commit_recon(self.store.begin_without_blocking(), None, change).await
    }

    /// `names`, and every database that must be copied and recovered with them.
    pub(crate) fn with_related(&self, recon: &Recon, names: &[Name]) -> Vec<Name> {
        let related = self.dbds.values().map(|dbd| dbd.related().chain([dbd.name]).collect());
        let groups =
            recon.groups.values().filter(|it| it.is_inseparable).map(|it| it.members.clone());
        let sets: Vec<Vec<Name>> = related.chain(groups).collect();
        let mut all = names.to_vec();
        while let Some(set) = sets.iter().find(|set| {
            set.iter().any(|name| all.contains(name)) && !set.iter().all(|name| all.contains(name))
        }) {
            set.iter().for_each(|name| all.extend((!all.contains(name)).then_some(*name)));
        }
        all
    }

    /// Copies `databases`, or with none the whole system, while work goes on.
    pub(crate) async fn copy(&self, databases: &[Name]) -> Result<Listed> {
        if !self.journal.is_writable() {
            // The end of this log may yet be cut back.
            return Err(UnitError::NotActive.into());
        }
        let (shelf, origin) = (self.shelf()?, self.journal.origin().await?);
        let (unit, end) = (self.store.begin_without_blocking(), self.log_end());
        let mut all = Vec::new();
        let check = |recon: &mut Recon| {
            all = self.with_related(recon, databases);
            if recon.images.len() >= MAX_IMAGES {
                return Err(Error(format!(
                    "RCV013 {MAX_IMAGES} copies are kept. Shorten recovery.period, or use DELETE.IC."
                )));
            }
            let mut flagged = recon.databases.iter().filter(|(_, flags)| flags.recovery_needed);
            flagged.find(|(name, _)| all.contains(name)).map_or(Ok(()), |(name, _)| {
                Err(Error(format!("RCV014 {name} needs recovery, so a copy of it would be of no use. Recover it first.")))
            })
        };
        let recon = self.commit_recon(unit, Some(end), check).await?;
        let mut spaces = Vec::new();
        for dbd in self.dbds.values().filter(|dbd| dbd.is_stored()) {
            let layout = stored_layout(&self.store, dbd).await;
            spaces.extend(layout.map(|it| (dbd.name, it.spaces().map(|space| space.0).collect())));
        }
        let snapshot = self.journal.snapshot();
        let scope = if all.is_empty() { Scope::System } else { Scope::Databases(all.clone()) };
        let (position, time) = (snapshot.position(), self.env().now());
        let image =
            Image { origin, scope, position, time, spaces, recon: recon.to_value().to_vec() };
        self.store.gate().pass(self.store.token()).await?;
        let mut snapshot = snapshot.without(&image.spaces_beside(&all));
        let mut pace = Pace::new(&self.store, self.settings.recovery.copy_share);
        let written = blocking(self.env(), move |abandoned| {
            let mut frames = image.create(&*shelf).map_err(|cause| unusable(&*shelf, &cause))?;
            loop {
                pace.rest();
                abandoned.check()?;
                let piece = snapshot.next_piece().map_err(|cause| {
                    Error(format!("RCV015 the store cannot be read: {cause}. No copy was made. Run `downey db recover`."))
                })?;
                if piece.is_empty() {
                    let bytes = image::finish(frames).map_err(|cause| unusable(&*shelf, &cause))?;
                    return Ok(Listed::of(&image, bytes));
                }
                frames.write(&piece).map_err(|cause| unusable(&*shelf, &cause))?;
            }
        });
        let listed = match written.await {
            Ok(listed) => listed,
            Err(error) => return self.lift_floor().await.and(Err(error)),
        };
        let register = |recon: &mut Recon| {
            recon.add(listed.clone());
            let copied =
                recon.databases.iter_mut().filter(|(name, _)| listed.scope.covers(&[**name]));
            copied.for_each(|(_, flags)| flags.copy_needed = false);
            Ok(())
        };
        self.change_recon(register).await?;
        Ok(listed)
    }

    /// Lets go of the log that a copy which was never finished has kept.
    async fn lift_floor(&self) -> Result<()> {
        let mut unit = self.store.begin_without_blocking();
        unit.lock(&Recon::key(), Mode::Exclusive).await?;
        let needed = Recon::load(&self.store).await?.copies().map(|copy| copy.position).min();
        if self.journal.floor().await? != needed {
            match Journal::floor_change(needed) {
                (key, Some(value)) => unit.put(&key, value)?,
                (key, None) => unit.delete(&key)?,
            }
        }
        Ok(unit.commit().map(drop)?)
    }

    /// Lists the images that the RECON lacks. Gives the RECON, and the images that are there.
    pub(crate) async fn adopt(&self) -> Result<(Recon, Vec<Listed>)> {
        let (shelf, origin) = (self.shelf()?, self.journal.origin().await?);
        let place = shelf.clone();
        let found = blocking(self.env(), move |_| {
            let names = place.list().map_err(|cause| unusable(&*place, &cause))?;
            let is_ours = |name: &str| name.starts_with(&format!("{origin:016x}-"));
            for (draft, _) in names.iter().filter(|(it, _)| is_ours(it) && it.ends_with(".new")) {
                place.remove(draft)?;
            }
            Image::inventory(&*place, origin)
        });
        let found: Vec<_> =
            found.await?.sound.iter().map(|(it, bytes)| Listed::of(it, *bytes)).collect();
        let adopt = |recon: &mut Recon| {
            found.iter().cloned().for_each(|image| recon.add(image));
            Ok(())
        };
        Ok((self.change_recon(adopt).await?, found))
    }

    /// Lists the images that the RECON lacks, and removes those that have expired. Gives the names
    /// of the latter.
    pub async fn tidy(&self) -> Result<Vec<String>> {
        let (recon, found) = self.adopt().await?;
        let expired =
            recon.expired(&self.settings.recovery, self.env().now(), |it| found.contains(it));
        self.discard(expired.clone()).await?;
        self.lift_floor().await.map(|()| expired)
    }

    /// Removes images, and then their entries.
    pub(crate) async fn discard(&self, names: Vec<String>) -> Result<()> {
        let (shelf, files) = (self.shelf()?, names.clone());
        let remove = move |_: &_| {
            files
                .iter()
                .try_for_each(|name| shelf.remove(name))
                .map_err(|it| unusable(&*shelf, &it))
        };
        blocking(self.env(), remove).await?;
        let forget = |recon: &mut Recon| {
            recon.images.retain(|image| !names.contains(&image.name));
            Ok(())
        };
        self.change_recon(forget).await.map(drop)
    }

    /// The archives in the data folder.
    pub(crate) async fn archives(&self) -> Result<Vec<Archive>> {
        let (shelf, origin) = (self.journal.site().archive_shelf(), self.journal.origin().await?);
        let mut archives = blocking(self.env(), move |_| Ok(Archive::list(&shelf)?)).await?;
        archives.retain(|archive| archive.origin == origin);
        Ok(archives)
    }

    /// Sends the second place the archives that it lacks, and prunes it. Gives how many it sent.
    pub async fn ship(&self) -> Result<usize> {
        let Some(second) = second_archive_shelf(self.env(), &self.settings)? else { return Ok(0) };
        let (local, archives) = (self.journal.site().archive_shelf(), self.archives().await?);
        let (origin, floor) = (self.journal.origin().await?, self.journal.floor().await?);
        self.store.gate().pass(self.store.token()).await?;
        let most_bytes = self.settings.log.archive_size.as_u64();
        let place = second.clone();
        let ship = move |abandoned: &crate::Abandoned| {
            let mut there = Archive::list(&*second)?;
            there.retain(|archive| archive.origin == origin);
            // What lies before all that is there, and no copy needs, has been pruned there.
            let pruned_through =
                there.first().map_or(0, |it| it.first - 1).min(floor.unwrap_or(Position::MAX));
            let mut sent = 0;
            for archive in archives.iter().filter(|it| it.last > pruned_through) {
                if reach(&there, archive.first - 1) < archive.last {
                    abandoned.check()?;
                    let mut draft = second.create(&archive.name())?;
                    let mut file =
                        io::BufReader::with_capacity(1 << 20, local.read(&archive.name())?);
                    io::copy(&mut file, &mut draft)?;
                    draft.finish()?;
                    sent += 1;
                }
            }
            Archive::prune(&*second, origin, floor, most_bytes).map(|()| sent)
        };
        blocking(self.env(), move |it| ship(it).map_err(|cause| unusable(&*place, &cause))).await
    }

    pub(crate) async fn mirror_image(&self) -> Result<Mirror> {
        let (origin, recon) = (self.journal.origin().await?, Recon::load(&self.store).await?);
        let reached = self.archives().await?.iter().map(|it| it.last).max().unwrap_or(0);
        self.store.gate().pass(self.store.token()).await?;
        Ok(Mirror { origin, reached, recon })
    }

    /// Writes each RECON file that is missing, damaged or out of date.
    pub async fn mirror(&self) -> Result<()> {
        // Two writers of one file would share its draft.
        static WRITING: std::sync::Mutex<()> = std::sync::Mutex::new(());
        let mirror = self.mirror_image().await?;
        let places = Mirror::places(self.env(), self.journal.site(), &self.settings);
        blocking(self.env(), move |_| {
            let _alone = WRITING.lock();
            let written = places.map(|(shelf, name)| match Mirror::read(&*shelf, &name) {
                Ok(found) if found == mirror => Ok(()),
                _ => mirror.write(&*shelf, &name).map_err(|cause| unusable(&*shelf, &cause)),
            });
            written.into_iter().collect()
        })
        .await
    }

    /// Why the whole system should be copied now, if it should.
    pub async fn copy_is_due(&self) -> Result<Option<&'static str>> {
        let (recon, settings) = (Recon::load(&self.store).await?, &self.settings);
        let mut usable = recon.copies().rev().filter(|copy| !recon.is_left_out(copy));
        let newest = usable.find(|copy| copy.scope == Scope::System);
        let interval = settings.recovery.copy_interval;
        if !interval.is_zero()
            && newest.is_none_or(|it| self.env().now().since(it.time) >= interval)
        {
            return Ok(Some("recovery.copy_interval has passed"));
        }
        let Some(copy) = newest.or(recon.copies().next()) else { return Ok(None) };
        // A file is archived before it goes, so this order misses none.
        let online_from = self.journal.online_files().first().map_or(0, |file| file.first);
        let archives = self.archives().await?;
        let archived_through = reach(&archives, copy.position.saturating_sub(1));
        // The partner has the rest, but may be lost before it has archived that.
        let is_paired = !settings.xrf.witness.is_empty() && settings.log.archive;
        if is_paired && online_from > archived_through + 1 {
            return Ok(Some("this member's log does not reach back to the last copy"));
        }
        let since = archives.into_iter().filter(|it| it.last > copy.position);
        let most = (settings.log.archive_size.as_u64() / u64::from(settings.recovery.genmax))
            .max(copy.bytes);
        Ok((since.map(|it| it.bytes).sum::<u64>() > most)
            .then_some("the archives have outgrown log.archive_size"))
    }

    /// A warning for each disk that has less free space than `recovery.free_space_warning`.
    pub fn low_disks(&self) -> Vec<String> {
        let (settings, mut seen) = (&self.settings, BTreeSet::new());
        let data = self.journal.site().data();
        let others = [&settings.log.second, &settings.recovery.copies, &settings.recovery.archives];
        let folders = [data.into(), data.join("archive")].into_iter().chain(others.map(Into::into));
        let low = |folder: std::path::PathBuf| {
            let (free, all) =
                self.env().disk().space(&folder).filter(|(_, all)| seen.insert(*all))?;
            let percent = (u128::from(free) * 100).checked_div(all.into())?;
            (percent < settings.recovery.free_space_warning.into()).then(|| {
                format!(
                    "STO014 the disk of {} has {} MiB free, {percent}% of its size. Make room \
                     before it fills; DELETE.LOG INACTIVE removes the archives that no copy needs.",
                    folder.display(),
                    free >> 20
                )
            })
        };
        folders.filter_map(low).collect()
    }
}
