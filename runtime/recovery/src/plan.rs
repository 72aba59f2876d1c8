//! Picks the inputs of a recovery, and reads them.
//!
//! The state at a position comes from the records on its *path*. The path runs back through the
//! log, and at each record of a recovery of the whole system jumps to the position that this
//! recovery restored. A base can serve if it lies on the path and no record after it on the path is
//! missing. So what one recovery left out, no later one redoes, whichever copy that starts from.

use std::ops::ControlFlow::{Break, Continue};
use std::ops::RangeInclusive;
use std::sync::Arc;

use downey_config::Name;
use downey_config::wording::joined;
use downey_runtime::journal::{Entry, Rebuild, Recovery, Shelf, Snapshot, Trail};
use downey_runtime::record::Record;
use downey_runtime::{Position, Space, Timestamp};

use crate::image::{Image, MESSAGE_SPACES, ReadError, Scope};
use crate::recon::Recon;
use crate::{Abandoned, Error, Result, shown};

/// What is to be recovered, and how far.
#[derive(Debug, Clone, Default)]
pub(crate) struct Goal {
    /// None stands for the whole system.
    pub databases: Vec<Name>,
    pub time: Option<Timestamp>,
    /// The position past which the log does not count.
    pub limit: Option<Position>,
    /// Allows a time that an earlier recovery left out.
    pub reapply: bool,
}

/// All that a recovery can draw on.
pub(crate) struct Inputs {
    pub trail: Trail,
    pub shelf: Arc<dyn Shelf>,
    /// The oldest first.
    pub images: Vec<Image>,
    /// The store that is being replaced, if it opens.
    pub old_store: Option<Snapshot>,
    pub recon: Recon,
    /// A position that the log is known to have reached.
    pub reached: Position,
    /// What has been found unusable.
    pub faults: Vec<String>,
}

#[derive(Clone)]
enum Base {
    /// A copy, and perhaps an accumulation that carries on from it.
    Images(Vec<Image>),
    /// The empty state before the first record.
    Nothing,
    OldStore(Position),
}

impl Base {
    fn position(&self) -> Position {
        match self {
            Self::Images(images) => images.last().map_or(0, |image| image.position),
            Self::Nothing => 0,
            Self::OldStore(position) => *position,
        }
    }

    fn time(&self) -> Option<Timestamp> {
        if let Self::Images(images) = self { images.last().map(|image| image.time) } else { None }
    }
}

/// What the log holds after a base.
#[derive(Default)]
struct Survey {
    recoveries: Vec<(Position, Recovery)>,
    /// Each with the time of the last record before it.
    gaps: Vec<(RangeInclusive<Position>, Option<Timestamp>)>,
    end: Position,
    /// The last position that is not after the goal's time, and the time of its record.
    target: Position,
    target_time: Option<Timestamp>,
}

impl Survey {
    /// The runs of the path to `end` that lie after `base`; none if `base` is not on that path.
    fn path(&self, base: Position, mut end: Position) -> Option<Vec<RangeInclusive<Position>>> {
        let mut runs = Vec::new();
        for (position, recovery) in self.recoveries.iter().rev().filter(|(at, _)| *at > base) {
            if *position <= end {
                runs.push(*position..=end);
                end = recovery.carries_on_from;
            }
        }
        runs.extend((end > base).then_some(base + 1..=end));
        runs.reverse();
        (end >= base).then_some(runs)
    }
}

/// How a recovery will go.
pub(crate) struct Plan {
    base: Base,
    runs: Vec<RangeInclusive<Position>>,
    pub target: Position,
    target_time: Option<Timestamp>,
    /// The last position that is known to have been used.
    pub end: Position,
    pub has_gaps: bool,
}

impl Inputs {
    fn learn(&mut self, recon: &[u8]) {
        let newer = Recon::from_file(recon).ok().filter(|it| it.serial > self.recon.serial);
        newer.into_iter().for_each(|newer| self.recon = newer);
    }

    /// The bases that might serve, the best first.
    fn bases(&self, goal: &Goal) -> Vec<Base> {
        let is_early = |image: &&Image| {
            goal.time.is_none_or(|time| image.time <= time)
                && goal.limit.is_none_or(|limit| image.position <= limit)
        };
        let images = || self.images.iter().rev().filter(is_early);
        let mut bases = Vec::new();
        for copy in images().filter(|image| image.scope.covers(&goal.databases)) {
            let carries_on = |it: &&Image| matches!(it.scope, Scope::ChangesAfter(from) if (from..it.position).contains(&copy.position));
            bases.extend(
                images().filter(carries_on).map(|it| Base::Images(vec![copy.clone(), it.clone()])),
            );
            bases.push(Base::Images(vec![copy.clone()]));
        }
        bases.sort_by_key(|base| std::cmp::Reverse(base.position()));
        bases.push(Base::Nothing);
        let old_store = self.old_store.as_ref().filter(|_| goal.time.is_none());
        bases.extend(old_store.map(|store| Base::OldStore(store.position())));
        bases
    }

    fn survey(&mut self, base: &Base, goal: &Goal, abandoned: &Abandoned) -> Result<Survey> {
        let (start, limit) = (base.position(), goal.limit.unwrap_or(Position::MAX));
        let mut survey =
            Survey { end: start, target: start, target_time: base.time(), ..Survey::default() };
        let (mut last_time, mut is_fixed, mut recon) = (base.time(), false, Vec::new());
        let (faults, recon_key) = (&mut self.faults, Recon::key());
        self.trail.read(start + 1, &mut |entry| {
            match entry {
                _ if survey.end >= limit || abandoned.check().is_err() => return Break(()),
                Entry::Record(record) => {
                    let recovery = record.as_recovery();
                    if !is_fixed && goal.time.is_some_and(|time| record.time > time) {
                        is_fixed = true;
                        survey.target =
                            recovery.map_or(survey.end, |it| it.ended_at.min(survey.end));
                    } else if !is_fixed {
                        (survey.target, survey.target_time) = (record.position, Some(record.time));
                    }
                    survey.recoveries.extend(recovery.map(|it| (record.position, it)));
                    let mut own =
                        record.changes().take_while(|(key, _)| Space::of(key) <= Space::RECON);
                    if let Some((_, Some(value))) = own.find(|(key, _)| **key == *recon_key) {
                        value.clone_into(&mut recon);
                    }
                    (survey.end, last_time) = (record.position, Some(record.time));
                }
                Entry::Gap { first, last } => {
                    // The time of the last record before a gap names that record.
                    is_fixed |= goal.time.is_some() && goal.time == last_time;
                    survey.gaps.push((first..=last, last_time));
                    survey.end = last.min(limit);
                }
                Entry::Damage(why) if faults.iter().any(|known| known == why) => {}
                Entry::Damage(why) => faults.push(why.into()),
            }
            Continue(())
        })?;
        abandoned.check()?;
        self.learn(&recon);
        let reached = goal.limit.unwrap_or(self.reached);
        if reached > survey.end {
            is_fixed |= goal.time.is_some() && goal.time == last_time;
            survey.gaps.push((survey.end + 1..=reached, last_time));
            survey.end = reached;
        }
        if !is_fixed {
            survey.target = survey.end;
        }
        Ok(survey)
    }

    /// Finds the latest base from which the log reaches the goal.
    pub fn plan(&mut self, goal: &Goal, abandoned: &Abandoned) -> Result<Plan> {
        for image in self.images.clone() {
            self.learn(&image.recon);
            self.reached = self.reached.max(image.position);
        }
        self.reached = self.reached.max(self.old_store.as_ref().map_or(0, Snapshot::position));
        let mut hole: Option<(RangeInclusive<Position>, Option<Timestamp>)> = None;
        for base in self.bases(goal) {
            let start = base.position();
            if hole.as_ref().is_some_and(|(hole, _)| start < *hole.start()) {
                continue;
            }
            let survey = self.survey(&base, goal, abandoned)?;
            let Some(runs) = survey.path(start, survey.target) else { continue };
            let is_needed = |(gap, _): &&(RangeInclusive<Position>, _)| {
                runs.iter().any(|run| run.start() <= gap.end() && gap.start() <= run.end())
            };
            if let Some(gap) = survey.gaps.iter().find(is_needed) {
                hole = hole.or(Some(gap.clone()));
                continue;
            }
            self.require_not_left_out(goal, &survey)?;
            let Survey { target, target_time, end, .. } = survey;
            if end == 0 {
                break;
            } else if target == 0 {
                return Err(Error(
                    "RCV005 nothing had been committed by that time. Nothing was changed. `downey \
                     log print` shows the times of commits."
                        .into(),
                ));
            }
            return Ok(Plan {
                base,
                runs,
                target,
                target_time,
                end,
                has_gaps: !survey.gaps.is_empty(),
            });
        }
        let faults: String = self.faults.iter().map(|fault| format!("\n  {fault}")).collect();
        Err(Error(match hole {
            Some((hole, Some(time))) => format!(
                "RCV002 the log lacks positions {} to {}, which the recovery needs. Nothing was \
                 changed. Put the missing files back, or give up all that came later with --to {}{faults}",
                hole.start(),
                hole.end(),
                shown(time)
            ),
            _ => format!(
                "RCV001 {} has no sound copy of {} that is early enough, and the log does not reach \
                 back to its beginning. Nothing was changed. Put a copy there, or name its place \
                 with --set recovery.copies=PLACE.{faults}",
                self.shelf,
                subject(&goal.databases)
            ),
        }))
    }

    fn require_not_left_out(&self, goal: &Goal, survey: &Survey) -> Result<()> {
        let concerns = |databases: &[Name]| {
            !databases.is_empty()
                && (goal.databases.is_empty()
                    || databases.iter().any(|it| goal.databases.contains(it)))
        };
        let mut recoveries = self.recon.recoveries.iter();
        let is_left_out = survey.path(survey.target, survey.end).is_none()
            || recoveries.any(|it| concerns(&it.databases) && it.left_out(survey.target));
        match is_left_out && goal.time.is_some() && !goal.reapply {
            false => Ok(()),
            true => Err(Error(
                "RCV003 an earlier recovery left that time out. Nothing was changed. LIST.HISTORY \
                 shows the recoveries. Choose another time, or take that recovery back with --reapply."
                    .into(),
            )),
        }
    }

    /// Fills `rebuild` with the state that the goal asks for. If a base turns out to be damaged,
    /// it plans again without it. `show` gets each plan before that is carried out.
    pub fn restore(
        &mut self,
        goal: &Goal,
        rebuild: &mut Rebuild,
        abandoned: &Abandoned,
        show: &mut dyn FnMut(String),
    ) -> Result<Plan> {
        loop {
            let plan = self.plan(goal, abandoned)?;
            self.describe(goal, &plan).into_iter().for_each(&mut *show);
            let written = |cause| {
                Error(format!(
                    "RCV004 the new store cannot be written: {cause}. The old one is as it was."
                ))
            };
            rebuild.begin().map_err(written)?;
            match self.fill(goal, &plan, rebuild, abandoned) {
                Ok(()) => return Ok(plan),
                Err(ReadError::File(fault)) => self.faults.push(fault),
                Err(ReadError::Sink(cause)) => return Err(written(cause)),
            }
        }
    }

    fn fill(
        &mut self,
        goal: &Goal,
        plan: &Plan,
        rebuild: &mut Rebuild,
        abandoned: &Abandoned,
    ) -> Result<(), ReadError> {
        let unwanted = match &plan.base {
            Base::Images(images) => images[0].spaces_beside(&goal.databases),
            _ if goal.databases.is_empty() => Vec::new(),
            _ => MESSAGE_SPACES.into(),
        };
        let mut sink = |key: &[u8], value: Option<&[u8]>| {
            abandoned.check()?;
            if unwanted.binary_search(&Space::of(key)).is_ok() {
                Ok(())
            } else {
                rebuild.apply(key, value)
            }
        };
        match &plan.base {
            Base::Images(images) => images.iter().try_for_each(|image| {
                let outcome = image.read(&*self.shelf, &mut sink);
                self.images.retain(|it| outcome.is_ok() || it.name() != image.name());
                outcome
            })?,
            Base::Nothing => {}
            Base::OldStore(_) => {
                let mut store = self.old_store.take().expect("it was planned with");
                let fault = |cause| ReadError::File(format!("the old store: {cause}"));
                self.learn(&store.get(&Recon::key()).map_err(fault)?.unwrap_or_default());
                while let Some(piece) =
                    Some(store.next_piece().map_err(fault)?).filter(|it| !it.is_empty())
                {
                    for (key, value) in Snapshot::entries_of(&piece).unwrap_or_default() {
                        sink(key, Some(value)).map_err(ReadError::Sink)?;
                    }
                }
            }
        }
        for run in &plan.runs {
            redo(&self.trail, run, &mut sink).map_err(ReadError::Sink)?;
        }
        Ok(())
    }

    pub fn describe(&self, goal: &Goal, plan: &Plan) -> Vec<String> {
        let time = plan.target_time.map(|time| format!(", {}", shown(time))).unwrap_or_default();
        let mut lines = vec![format!(
            "Plan: recover {} to position {}{time}",
            subject(&goal.databases),
            plan.target
        )];
        lines.extend(self.faults.iter().map(|fault| format!("  pass over {fault}")));
        match &plan.base {
            Base::Images(images) => lines.extend(images.iter().map(|image| {
                let (what, time) = (image.scope.describe(), shown(image.time));
                format!("  restore the {what} as of {time}: {}/{}", self.shelf, image.name())
            })),
            Base::Nothing => {
                lines.push("  begin with nothing, since the whole log is there".into())
            }
            Base::OldStore(position) => {
                lines.push(format!("  begin with the old store, at position {position}"))
            }
        }
        lines.extend(
            plan.runs
                .iter()
                .map(|run| format!("  redo positions {} to {}", run.start(), run.end())),
        );
        if plan.target < plan.end {
            lines.push(format!("  leave out positions {} to {}", plan.target + 1, plan.end));
        }
        if !self.trail.has_online_log() {
            lines
                .push("  the online log is not here, so work that was not archived is lost".into());
        }
        lines
    }
}

pub(crate) fn subject(databases: &[Name]) -> String {
    if databases.is_empty() { "the whole system".into() } else { joined(databases, ", ") }
}

/// Gives `sink` the changes of every record of `run`, or fails.
fn redo(
    trail: &Trail,
    run: &RangeInclusive<Position>,
    sink: &mut crate::image::Sink<'_>,
) -> std::io::Result<()> {
    let (mut next, mut outcome) = (*run.start(), Ok(()));
    trail.read(next, &mut |entry| match entry {
        Entry::Record(record) => {
            outcome = record.changes().try_for_each(|(key, value)| sink(key, value));
            next += 1;
            if outcome.is_ok() && next <= *run.end() { Continue(()) } else { Break(()) }
        }
        Entry::Gap { .. } => Break(()),
        Entry::Damage(_) => Continue(()),
    })?;
    outcome?;
    match next > *run.end() {
        true => Ok(()),
        false => Err(std::io::Error::other(format!("position {next} can no longer be read"))),
    }
}
