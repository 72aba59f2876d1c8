//! Online change: puts the source in `defs/` in force while the system runs.
//!
//! A commit ends the programs that it affects, and takes each changed database's layout out of
//! reach. Once nobody has a copy of it, nobody can write under the earlier DBD. New indexes are then
//! built in pieces, each of which the earlier DBD can still undo. Last, one unit binds every DBD
//! and stores the library. So a crash leaves all of the old definitions or all of the new.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use downey_config::resources::{Id, Kind};
use downey_config::{Dbd, Definitions, Name};
use downey_dli::{BindError, Layout, catalog};
use downey_runtime::UnitError;

use super::DefinitionError::{self, Refused};
use super::commands::is_upheaval;
use super::differences::{self, Difference};
use super::in_use::{Sort, Use, names, until};
use super::library::{self, Library, Part};
use super::stored;
use crate::Hub;
use crate::switches::Stopped;

/// What to take from `defs/`.
pub(crate) struct Request {
    pub parts: Vec<Part>,
    /// Single DBDs and PSBs.
    pub members: Vec<Name>,
    /// A DBD among them does not bring its PSBs and related DBDs.
    pub members_only: bool,
    /// Codes go on taking input, unless their own definitions change.
    pub keeps_input: bool,
}

/// A change that has been checked, and waits for its commit.
pub(crate) struct Prepared {
    pub differences: Vec<Difference>,
    /// What the operator should know beyond them.
    pub remarks: Vec<String>,
    /// The codes that refuse input until the commit.
    pub quiesced: BTreeSet<Id>,
    library: Library,
    base: Arc<Definitions>,
    /// The resources that nothing may use during the commit.
    affected: BTreeSet<Id>,
    /// The codes whose own definitions change, so that none of their messages may be left.
    upset: BTreeSet<Id>,
    deleted: BTreeSet<Id>,
    dbds: Vec<Arc<Dbd>>,
}

/// `names`, and every database that a call on one of them may go on to.
fn reach(definitions: &Definitions, names: impl IntoIterator<Item = Name>) -> BTreeSet<Name> {
    let (mut pending, mut reached) = (Vec::from_iter(names), BTreeSet::new());
    while let Some(name) = pending.pop() {
        if let Some(dbd) = definitions.dbds.get(&name).filter(|_| reached.insert(name)) {
            pending.extend(dbd.related().chain(dbd.indexes.iter().map(|index| index.dbd)));
        }
    }
    reached
}

/// The PSBs that reach any of `dbds`.
fn users<'d>(all: &'d Definitions, dbds: &'d BTreeSet<Name>) -> impl Iterator<Item = Name> + 'd {
    let psbs = all.psbs.values().take_while(|_| !dbds.is_empty());
    let psbs =
        psbs.filter(|psb| !reach(all, psb.databases.iter().map(|pcb| pcb.dbd)).is_disjoint(dbds));
    psbs.map(|psb| psb.name)
}

/// The members that `request` stands for.
fn members(request: &Request, staged: &Definitions) -> Result<Vec<Name>, DefinitionError> {
    let is_staged = |name: &&Name| staged.dbds.contains_key(name) || staged.psbs.contains_key(name);
    if let Some(name) = request.members.iter().find(|name| !is_staged(name)) {
        return Err(Refused(format!("defs/ has no DBD or PSB named {name}.")));
    }
    let mut members = request.members.clone();
    if !request.members_only {
        let dbds = reach(staged, request.members.iter().copied());
        members.extend(users(staged, &dbds).chain(dbds.iter().copied()));
    }
    Ok(members)
}

/// Says why members of different versions of `defs/` do not go together.
fn misfit(old: &Definitions, new: &Definitions, staged: &Definitions) -> Option<String> {
    let (dbds, psbs) = old.differing_members(new);
    for name in reach(new, dbds.iter().copied()).union(&reach(staged, dbds.iter().copied())) {
        if new.dbds.get(name) != staged.dbds.get(name) {
            return Some(format!("the related DBD {name} has changed too"));
        }
    }
    for psb in users(new, &dbds).chain(psbs).filter_map(|name| new.psbs.get(&name)) {
        for pcb in &psb.databases {
            let dbd = new.dbds.get(&pcb.dbd);
            let lacks = |name| dbd.is_none_or(|dbd| dbd.position(name).is_none());
            let is_stale =
                staged.psbs.get(&psb.name) == Some(psb) && dbd != staged.dbds.get(&pcb.dbd);
            if is_stale || pcb.segments.iter().any(|segment| lacks(segment.name)) {
                return Some(format!("PSB {} needs another version of DBD {}", psb.name, pcb.dbd));
            }
        }
    }
    None
}

/// The catalog records a removal before the commit, and with it a length that could not be undone.
fn removes_and_lengthens(old: &Dbd, new: &Dbd) -> bool {
    let after = |name| new.segments.iter().find(|segment| segment.name == name);
    old.segments.iter().any(|before| after(before.name).is_none())
        && old
            .segments
            .iter()
            .any(|before| after(before.name).is_some_and(|it| it.bytes > before.bytes))
}

impl Hub {
    /// Reads `defs/`, checks what `request` takes from it, and quiesces the codes that it affects.
    pub(crate) async fn prepare_change(
        self: &Arc<Self>,
        request: Request,
    ) -> Result<Arc<Prepared>, DefinitionError> {
        self.in_turn(async move |hub| hub.prepare_now(request).await).await
    }

    async fn prepare_now(
        self: &Arc<Self>,
        request: Request,
    ) -> Result<Arc<Prepared>, DefinitionError> {
        if self.registry.prepared().is_some() {
            return Err(Refused(
                "an online change is prepared already. Commit or abort it.".into(),
            ));
        }
        self.require_none_prepared_elsewhere()?;
        self.require_room_for_change()?;
        let (start, current) = (self.registry.start.clone(), self.registry.library());
        let keeps_input = request.keeps_input;
        let read = move || {
            let staged = library::accepted(start.provenance.read_again());
            let staged =
                staged.map_err(|errors| Refused(format!("defs/ is refused. It has {errors}")))?;
            let library = current.after(&staged, &request.parts, &members(&request, &staged)?);
            let base = library.assemble(&start)?;
            Ok::<_, DefinitionError>((staged, library, base))
        };
        let (staged, library, base) = self.env().off_thread(read).await?;
        let (old, (new, ignored)) = (self.registry.in_force(), self.sum_with_changes(&base).await?);
        if let Some(problem) = misfit(&self.definitions, &base, &staged) {
            return Err(Refused(format!("{problem}. Change them together.")));
        }
        self.registry.hooks.vets.iter().try_for_each(|vet| vet(&new)).map_err(Refused)?;
        let (changed, (dbds, psbs)) = (old.differences(&new), old.differing_members(&new));
        for code in Vec::from_iter(names(&changed, Kind::Tran)) {
            if !old.transactions.contains_key(&code) && self.is_name_of_lterm(code).await? {
                let problem = format!("the new transaction {code} has the name of an LTERM.");
                return Err(Refused(problem));
            }
        }
        let bound: Vec<_> = dbds.iter().filter_map(|name| new.dbds.get(name).cloned()).collect();
        for dbd in &bound {
            if old.dbds.get(&dbd.name).is_some_and(|old| removes_and_lengthens(old, dbd)) {
                let problem =
                    "removes one segment type and lengthens another. Make two changes of it.";
                return Err(Refused(format!("DBD {} {problem}", dbd.name)));
            }
            while !self.try_piece(dbd, false).await? {}
        }

        let upset: BTreeSet<Id> =
            changed.iter().copied().filter(|&id| is_upheaval(id, &old, &new)).collect();
        let mut affected = upset.clone();
        affected.extend(dbds.iter().map(|&name| Kind::Db.id(name)));
        affected.extend(users(&old, &dbds).chain(psbs).map(|name| Kind::Pgm.id(name)));
        let codes =
            old.transactions.values().map(|it| (Kind::Tran.id(it.code), Kind::Pgm.id(it.program)));
        let codes =
            codes.filter(|(code, program)| changed.contains(code) || affected.contains(program));
        let codes: Vec<Id> = codes.map(|(code, _)| code).collect();
        affected.extend(&codes);
        let prepared = Arc::new(Prepared {
            differences: differences::between(&old, &new),
            remarks: self.remarks(&staged, &base, &new, ignored),
            quiesced: codes
                .into_iter()
                .filter(|code| !keeps_input || upset.contains(code))
                .collect(),
            deleted: upset.iter().copied().filter(|&id| new.resource(id).is_none()).collect(),
            library,
            base: Arc::new(base),
            affected,
            upset,
            dbds: bound,
        });

        // From now on a restart does not take this version of `defs/` for an edit to start with.
        let mut current = Library::clone(&self.registry.library());
        if current.note(&staged) {
            let ((), _) = self.transact(async |unit| current.write(unit).await).await?;
            self.registry.state.lock().library = Some(Arc::new(current));
        }
        self.mark(&prepared.quiesced, Stopped::QUIESCED, true);
        self.registry.state.lock().prepared = Some(prepared.clone());
        self.announce_prepared(Some(&prepared.quiesced)).await?;
        Ok(prepared)
    }

    async fn sum_with_changes(
        &self,
        base: &Definitions,
    ) -> Result<(Definitions, Vec<(Id, String)>), UnitError> {
        let changes = stored::read_changes(&mut self.store.begin_without_blocking()).await?;
        Ok(stored::apply(base, &changes))
    }

    fn remarks(
        &self,
        staged: &Definitions,
        base: &Definitions,
        new: &Definitions,
        ignored: Vec<(Id, String)>,
    ) -> Vec<String> {
        let lost = ignored
            .into_iter()
            .map(|(id, why)| format!("What commands made of {id} is dropped: {why}."));
        let edited = self.definitions.differences(base).into_iter();
        let overridden = edited
            .filter(|&id| base.resource(id).is_some() && base.resource(id) != new.resource(id));
        let overridden = overridden.map(|id| {
            format!(
                "Commands have changed {id}, and that stays. IMP DEFN SOURCE(DEFS) OPTION(UPDATE) \
                 undoes it."
            )
        });
        let terminals =
            (staged.lterms != base.lterms).then(|| "Terminals change at the next start.".into());
        lost.chain(overridden).chain(terminals).collect()
    }

    /// Does one piece of binding `dbd`, and says whether to stop. A piece that would be the last is
    /// undone, as is any piece unless `keeps`.
    async fn try_piece(&self, dbd: &Arc<Dbd>, keeps: bool) -> Result<bool, DefinitionError> {
        self.store.room().await;
        tokio::task::yield_now().await;
        let mut unit = self.store.begin_without_blocking();
        match catalog::bind_piece(&mut unit, dbd).await {
            Ok(None) if keeps => Ok(unit.commit().map(|_| false)?),
            Ok(_) => Ok(true),
            Err(BindError::Unit(UnitError::Deadlock)) => Ok(false),
            Err(error) => Err(error.into()),
        }
    }

    /// Forgets the prepared change. Says whether there was one.
    pub(crate) async fn abort_change(self: &Arc<Self>) -> Result<bool, DefinitionError> {
        self.in_turn(async |hub| Ok(hub.end_preparation().await?)).await
    }

    async fn end_preparation(&self) -> Result<bool, UnitError> {
        let Some(prepared) = self.registry.state.lock().prepared.take() else { return Ok(false) };
        self.mark(&prepared.quiesced, Stopped::QUIESCED, false);
        self.announce_prepared(None).await.map(|()| true)
    }

    fn blocks(&self, prepared: &Prepared, Use { id, sort, .. }: &Use) -> bool {
        let is_held = || self.queues.get(&id.name).is_none_or(|queue| !queue.is_schedulable());
        match sort {
            Sort::Waiting => {
                prepared.upset.contains(id) || prepared.quiesced.contains(id) && !is_held()
            }
            Sort::Kept => prepared.deleted.contains(id),
            Sort::Conversation => prepared.quiesced.contains(id),
            Sort::Program | Sort::Job => true,
        }
    }

    /// The work that a commit of `prepared` has to wait for.
    pub(crate) async fn obstacles(&self, prepared: &Prepared) -> Result<Vec<Use>, UnitError> {
        let mut uses =
            self.uses(&prepared.affected, &mut self.store.begin_without_blocking()).await?;
        uses.retain(|it| self.blocks(prepared, it));
        // The changes of such a unit were made under the earlier DBD, and may yet commit.
        let in_doubt =
            if prepared.dbds.is_empty() { Vec::new() } else { self.in_doubt(None).await? };
        for unit in in_doubt {
            let id = Kind::Pgm.id(unit.provenance.psb);
            if prepared.affected.contains(&id) || !self.programs.contains_key(&id.name) {
                let text = format!("the unit {} is in doubt", unit.name.to_string().escape_debug());
                uses.push(Use { id, sort: Sort::Job, text });
            }
        }
        Ok(uses)
    }

    /// Puts the prepared change in force. If it gives any work, that was in the way, and nothing
    /// has changed.
    pub(crate) async fn commit_change(self: &Arc<Self>) -> Result<Vec<Use>, DefinitionError> {
        self.in_turn(async |hub| hub.commit_now().await).await
    }

    async fn commit_now(self: &Arc<Self>) -> Result<Vec<Use>, DefinitionError> {
        let prepared = self.registry.prepared();
        self.require_none_prepared_elsewhere()?;
        let prepared = prepared.ok_or_else(|| Refused("no online change is prepared.".into()))?;
        if prepared.library.modify_id != self.registry.library().modify_id + 1 {
            let remedy = "another member has committed an online change since this one was prepared. \
                          Abort it, and prepare it again.";
            return Err(Refused(remedy.into()));
        }
        let drains = |it: &Use| it.sort == Sort::Waiting && self.blocks(&prepared, it);
        until(|| !self.queued_uses(&prepared.quiesced).iter().any(drains)).await;
        let obstacles = self.obstacles(&prepared).await?;
        if obstacles.iter().any(|it| it.sort != Sort::Program) {
            return Ok(obstacles);
        }
        // The databases are barred last, or a program's final call would find one unavailable.
        let programs =
            prepared.affected.iter().copied().filter(|id| id.of.kind != Kind::Db).collect();
        self.mark(&programs, Stopped::CHANGING, true);
        let outcome = async {
            self.dismiss_users(&prepared.affected).await;
            let mut obstacles = self.hold_members(&prepared.affected, &prepared.upset).await?;
            obstacles.extend(self.obstacles(&prepared).await?);
            // What other programs have queued since the first look can run after the change.
            obstacles.retain(|it| it.sort != Sort::Waiting || prepared.upset.contains(&it.id));
            if !obstacles.is_empty() {
                return Ok(obstacles);
            }
            self.mark(&prepared.affected, Stopped::CHANGING, true);
            self.swap(&prepared).await
        };
        let outcome = outcome.await;
        self.mark(&prepared.affected, Stopped::CHANGING, false);
        self.release_members().await?;
        if outcome.as_ref().is_ok_and(Vec::is_empty) {
            self.end_preparation().await?;
            self.export_automatically().await;
        }
        outcome
    }

    async fn swap(self: &Arc<Self>, prepared: &Prepared) -> Result<Vec<Use>, DefinitionError> {
        let (new, ignored) = self.sum_with_changes(&prepared.base).await?;
        let databases =
            names(&prepared.affected, Kind::Db).filter_map(|name| self.databases.get(&name));
        let taken: Vec<_> = databases.filter_map(|it| Some((it, it.layout.swap(None)?))).collect();
        self.registry.staleness.send_replace(());
        let shared = || taken.iter().filter(|(_, layout)| Arc::strong_count(layout) > 1);
        until(|| shared().next().is_none()).await;
        let text = || "a client, or a program that is stuck, still has it open".into();
        let ids = shared().map(|(database, _)| Kind::Db.id(database.dbd.name));
        let obstacles: Vec<_> = ids.map(|id| Use { id, sort: Sort::Job, text: text() }).collect();
        if !obstacles.is_empty() {
            taken.into_iter().for_each(|(database, layout)| database.layout.store(Some(layout)));
            return Ok(obstacles);
        }
        let layouts = match self.bind_and_store(prepared).await {
            Ok(layouts) => layouts,
            Err(error) => {
                for (database, _) in taken {
                    database.layout.store(Some(self.open_database(&database.dbd).await?));
                }
                return Err(error);
            }
        };
        let rebound: Vec<_> = taken.iter().map(|&(database, _)| database).collect();
        for (database, layout) in taken {
            database.layout.store(Some(layouts.get(&database.dbd.name).cloned().unwrap_or(layout)));
        }
        let staffing = self.install(&prepared.base, new, &layouts);
        // A new DBD may have other areas or partitions.
        for database in rebound {
            if let Err(error) = self.transact(async |unit| database.load_state(unit).await).await {
                tracing::warn!(
                    "{} keeps its old parts until a restart: {error}",
                    database.dbd.name
                );
            }
        }
        {
            let mut state = self.registry.state.lock();
            state.library = Some(Arc::new(prepared.library.clone()));
            state.ignored = ignored.into_iter().map(|(id, _)| id).collect();
        }
        self.staff(staffing).await?;
        Ok(Vec::new())
    }

    async fn bind_and_store(
        &self,
        prepared: &Prepared,
    ) -> Result<BTreeMap<Name, Arc<Layout>>, DefinitionError> {
        for dbd in &prepared.dbds {
            while !self.try_piece(dbd, true).await? {}
        }
        loop {
            let (mut unit, mut layouts) = (self.store.begin_without_blocking(), BTreeMap::new());
            let bind = async {
                for dbd in &prepared.dbds {
                    layouts.insert(dbd.name, catalog::bind(&mut unit, dbd).await?);
                }
                Ok::<_, BindError>(prepared.library.write(&mut unit).await?)
            };
            match bind.await {
                Ok(()) => return Ok(unit.commit().map(|_| layouts)?),
                Err(BindError::Unit(UnitError::Deadlock)) => {}
                Err(error) => return Err(error.into()),
            }
        }
    }
}
