//! Recovers a whole data folder, in place or into a scratch folder.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use downey_config::Settings;
use downey_runtime::journal::{Archive, Rebuild, Recovery, Site};
use downey_runtime::{DataFolder, Env, OpenError, Timestamp};

use crate::image::{self, Image};
use crate::places::{copy_shelf, second_archive_shelf, whole_trail};
use crate::plan::{Goal, Inputs};
use crate::recon::{Mirror, Recon, Recovered};
use crate::{Abandoned, Error, Result, shown};

/// When the log's end is not certain, positions go on at a multiple of this. So none that the lost
/// end had is used again, and nor is any message id or call id that was made from one.
const LEAP: u64 = 1_000_000_000;

/// What to do, beyond recovering to the end of the log.
#[derive(Debug, Clone, Default)]
pub struct SystemRecovery {
    /// Leave out what was committed after this time.
    pub to: Option<Timestamp>,
    /// Allow a time that an earlier recovery left out.
    pub reapply: bool,
    /// Only show the plan.
    pub plan_only: bool,
    /// Build a system of its own in this empty folder, and leave the data folder alone.
    pub into: Option<PathBuf>,
    /// Which system's copies to use, if there are several and the data folder is lost.
    pub origin: Option<u64>,
    /// Allow a folder that is one of a pair, which it then no longer is.
    pub leave_pair: bool,
}

pub(crate) fn require_past(env: &Env, time: Option<Timestamp>) -> Result<()> {
    time.filter(|time| *time > env.now()).map_or(Ok(()), |time| {
        Err(Error(format!(
            "RCV005 {} has not come yet. Nothing was changed. Give an earlier time, or none.",
            shown(time)
        )))
    })
}

/// What the system `origin` has left at `site` and in the places that the settings name.
pub(crate) fn inputs(env: &Env, settings: &Settings, site: &Site, origin: u64) -> Result<Inputs> {
    let shelf = copy_shelf(env, settings)?;
    let inventory = Image::inventory(&*shelf, origin)?;
    let files = Mirror::places(env, site, settings).into_iter();
    let files = files.chain([(shelf.clone(), Mirror::backup_name(origin))]);
    let mirrors = files.filter_map(|(shelf, name)| Mirror::read(&*shelf, &name).ok());
    let mirrors: Vec<_> = mirrors.filter(|mirror| mirror.origin == origin).collect();
    Ok(Inputs {
        trail: whole_trail(env, settings, site, origin)?,
        shelf,
        images: inventory.sound.into_iter().map(|(image, _)| image).collect(),
        old_store: None,
        reached: mirrors.iter().map(|mirror| mirror.reached).max().unwrap_or(0),
        recon: mirrors
            .into_iter()
            .map(|it| it.recon)
            .max_by_key(|it| it.serial)
            .unwrap_or_default(),
        faults: inventory.faults,
    })
}

/// Which system is to be recovered.
fn origin(env: &Env, settings: &Settings, site: &Site, wanted: Option<u64>) -> Result<u64> {
    let shelf = copy_shelf(env, settings)?;
    let mut copied: BTreeSet<_> = image::names_on(&*shelf)?.into_iter().map(|it| it.0).collect();
    let data = site.data().display();
    if let Some(own) = site.origin()? {
        let is_stranger =
            wanted.map_or(!copied.is_empty() && !copied.contains(&own), |it| it != own);
        return match is_stranger {
            false => Ok(own),
            true => Err(Error(format!(
                "RCV006 {data} holds the system {own:016x}, and the copies in {shelf} are of \
                 another. Nothing was changed. Move that folder away, or name a new one with \
                 --data; or recover it from its own log with --origin {own:016x}."
            ))),
        };
    }
    let archived: BTreeSet<_> =
        Archive::list(&site.archive_shelf())?.iter().map(|it| it.origin).collect();
    if archived.len() == 1 {
        copied = archived;
    } else if let Some(second) = second_archive_shelf(env, settings)?.filter(|_| copied.is_empty())
    {
        copied.extend(Archive::list(&*second)?.iter().map(|it| it.origin));
    }
    let all: Vec<_> = copied.iter().map(|origin| format!("{origin:016x}")).collect();
    wanted.or(copied.first().copied().filter(|_| all.len() == 1)).ok_or_else(|| {
        Error(match all.is_empty() {
            true => format!(
                "RCV001 there is no log in {data}, and no copy in {shelf}. Name their places with \
                 --data and --set recovery.copies=PLACE."
            ),
            false => format!(
                "RCV006 {shelf} has copies of several systems. Choose one with --origin: {}.",
                all.join(", ")
            ),
        })
    })
}

/// Recovers the data folder `data`. `show` gets the plan and the outcome, line by line. It blocks.
/// Unless it was only to plan, it gives the recovered folder.
pub fn recover_system(
    env: &Env,
    settings: &Settings,
    data: &Path,
    options: &SystemRecovery,
    show: &mut dyn FnMut(String),
) -> Result<Option<DataFolder>> {
    if settings.plex.is_on() {
        return Err(Error(crate::NOT_IN_A_PLEX.into()));
    }
    require_past(env, options.to)?;
    let site = Site::new(env, data, settings)?;
    let origin = origin(env, settings, &site, options.origin)?;
    let goal = Goal { time: options.to, reapply: options.reapply, ..Goal::default() };
    let rebuild = match &options.into {
        _ if options.plan_only => None,
        Some(scratch) if env.disk().list(scratch).is_ok_and(|names| !names.is_empty()) => {
            let scratch = scratch.display();
            return Err(Error(format!(
                "RCV007 {scratch} is not empty. Name a new folder for the rehearsal."
            )));
        }
        Some(scratch) => Some(Rebuild::open(env, scratch, &for_scratch(settings))?),
        None => Some(Rebuild::open(env, data, settings).map_err(|error| match error {
            OpenError::InUse(_) => Error(format!(
                "STO001 {} is in use, and the whole system can be recovered only while it is \
                 stopped. Stop it; or name one database; or rehearse with --into.",
                data.display()
            )),
            other => other.into(),
        })?),
    };
    let mut inputs = inputs(env, settings, &site, origin)?;
    let Some(mut rebuild) = rebuild else {
        let plan = inputs.plan(&goal, &Abandoned::default())?;
        inputs.describe(&goal, &plan).into_iter().for_each(show);
        return Ok(None);
    };
    let was_paired = rebuild.is_paired();
    if was_paired && !options.leave_pair {
        return Err(Error(format!(
            "RCV008 {} is one of a pair. Nothing was changed. If the partner is sound, empty this \
             folder and start it, and it copies the partner. If not, add --leave-pair, and begin \
             the pair again with a new witness and an empty partner.",
            data.display()
        )));
    }
    inputs.old_store = rebuild.old_store();
    let plan = inputs.restore(&goal, &mut rebuild, &Abandoned::default(), show)?;
    let is_end_certain = inputs.trail.has_online_log() && !plan.has_gaps && !was_paired;
    let Inputs { mut recon, images, old_store, .. } = inputs;
    drop(old_store);

    let position = if is_end_certain { plan.end + 1 } else { (plan.end / LEAP + 2) * LEAP };
    for flags in recon.databases.values_mut() {
        flags.whole_until = flags.whole_until.filter(|until| *until < plan.target);
        flags.recovery_needed = flags.whole_until.is_some();
    }
    let (databases, time) = (Vec::new(), env.now());
    recon.recoveries.push(Recovered { databases, time, to: plan.target, resumed_at: position });
    // Copies that it does not list yet are adopted later, and their log must last until then.
    let mut oldest = images.first().map(|image| image.position);
    let mut new_origin = origin;
    if options.into.is_some() {
        // Its log will differ from the real system's, so its files must never pass for those.
        (new_origin, oldest) = (env.random(), None);
        recon = Recon { images: Vec::new(), recoveries: Vec::new(), ..recon };
    }
    let recovery = Recovery { carries_on_from: plan.target, ended_at: plan.end };
    let folder = rebuild.install(new_origin, position, recovery, recon.changes(oldest))?;
    show(format!(
        "Recovered the whole system to position {} in {}.",
        plan.target,
        folder.path().display()
    ));
    if plan.has_gaps {
        show("The log is incomplete, so make a new copy with `downey db copy`.".into());
    }
    Ok(Some(folder))
}

/// The settings for a folder that must not touch the real system's second log.
pub(crate) fn for_scratch(settings: &Settings) -> Settings {
    let mut settings = settings.clone();
    settings.log.second.clear();
    settings
}
