//! Creates, updates and deletes resources, as commands ask.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use downey_config::resources::{Edit, Id, Kind, Objection};
use downey_config::{Definitions, Name};
use downey_dli::Layout;
use downey_runtime::Unit;

use super::in_use::{Sort, Use};
use super::{DefinitionError, stored};
use crate::Hub;
use crate::switches::{Resource, Stopped};

/// The most resources and descriptors that commands may bring a system to.
const MAX_RESOURCES: usize = 100_000;

/// Why one resource was left as it was.
pub(crate) struct Denial {
    pub id: Id,
    pub reason: Reason,
    /// It reads on from the resource's name.
    pub text: String,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Reason {
    Invalid,
    InUse,
}

impl From<(Id, Objection)> for Denial {
    fn from((id, Objection { keyword, reason: text }): (Id, Objection)) -> Self {
        Self { id, reason: if keyword.is_empty() { Reason::InUse } else { Reason::Invalid }, text }
    }
}

/// Whether a resource that `old` has is gone in `new`, or differs by more than what may be tuned.
pub(super) fn is_upheaval(id: Id, old: &Definitions, new: &Definitions) -> bool {
    let Some(before) = old.resource(id).filter(|_| !id.of.descriptor) else { return false };
    let Some(after) = new.resource(id) else { return true };
    let fixed = |word: &str| id.of.kind.keywords().iter().any(|it| it.word == word && !it.tunable);
    after.values_unlike(&before).iter().any(|(word, _)| fixed(word))
}

/// The stored stops of a resource, which must not pass to a later one of its name.
fn stops_of(id: Id) -> Option<Resource> {
    match id.of.kind {
        _ if id.of.descriptor => None,
        Kind::Db => Some(Resource::Database(id.name)),
        Kind::Pgm => Some(Resource::Program(id.name)),
        Kind::Tran => Some(Resource::Transaction(id.name)),
        Kind::Rtc => None,
    }
}

impl Hub {
    /// Makes as many of `edits` as it can, in one commit, and says why not the others. If `whole`,
    /// it makes all or none.
    pub(crate) async fn redefine(
        self: &Arc<Self>,
        edits: Vec<Edit>,
        whole: bool,
    ) -> Result<Vec<Denial>, DefinitionError> {
        self.in_turn(async move |hub| hub.redefine_now(edits, whole).await).await
    }

    async fn redefine_now(
        self: &Arc<Self>,
        mut edits: Vec<Edit>,
        whole: bool,
    ) -> Result<Vec<Denial>, DefinitionError> {
        self.require_room_for_change()?;
        let old = self.registry.in_force();
        let (draft, refused) = old.edited(edits.clone());
        let mut denials: Vec<Denial> = refused.into_iter().map(Denial::from).collect();
        let changed = old.differences(&draft);
        let (mut upset, mut is_new) = (BTreeSet::new(), false);
        for &id in &changed {
            is_new |= old.resource(id).is_none();
            upset.extend(is_upheaval(id, &old, &draft).then_some(id));
        }
        if (is_new || !upset.is_empty()) && self.registry.prepared().is_some() {
            let remedy = "an online change is prepared. Commit or abort it first.";
            return Err(DefinitionError::Refused(remedy.into()));
        }
        if is_new || !upset.is_empty() {
            self.require_none_prepared_elsewhere()?;
        }
        let Definitions { databases, programs, transactions, models, .. } = &draft;
        if is_new
            && databases.len() + programs.len() + transactions.len() + models.len() > MAX_RESOURCES
        {
            let problem =
                format!("a system has at most {MAX_RESOURCES} resources. Delete some first.");
            return Err(DefinitionError::Refused(problem));
        }
        let layouts = self.admit_newcomers(&changed, &old, &draft, &mut denials).await?;

        // Input is refused only if the change has a chance, and only for as long as it takes.
        let deny = |uses: Vec<Use>, denials: &mut Vec<Denial>, upset: &mut BTreeSet<Id>| {
            for Use { id, sort, text } in uses {
                if (sort != Sort::Kept || draft.resource(id).is_none()) && upset.remove(&id) {
                    denials.push(Denial {
                        id,
                        reason: Reason::InUse,
                        text: format!("in use; {text}"),
                    });
                }
            }
        };
        let mut uses = self.uses(&upset, &mut self.store.begin_without_blocking()).await?;
        uses.retain(|it| it.sort != Sort::Program);
        deny(uses, &mut denials, &mut upset);
        if whole && !denials.is_empty() {
            return Ok(denials);
        }
        let (held, stops) = (upset.clone(), Stopped::CHANGING | Stopped::QUIESCED);
        let mark = |on| {
            if !held.is_empty() {
                self.mark(&held, stops, on);
            }
        };
        mark(true);
        let outcome = async {
            self.dismiss_users(&held).await;
            let mut uses = self.hold_members(&held, &held).await?;
            uses.extend(self.uses(&held, &mut self.store.begin_without_blocking()).await?);
            deny(uses, &mut denials, &mut upset);
            let denied: BTreeSet<Id> = denials.iter().map(|denial| denial.id).collect();
            edits.retain(|(id, _)| !denied.contains(id));
            let (new, refused) = old.edited(edits);
            denials.extend(refused.into_iter().map(Denial::from));
            if denials.is_empty() || !whole {
                self.put_in_force(&old, new, &layouts).await?;
            }
            Ok(denials)
        };
        let outcome = outcome.await;
        mark(false);
        if !held.is_empty() {
            self.release_members().await?;
        }
        outcome
    }

    /// Checks new resources against the running system, and opens the new databases.
    async fn admit_newcomers(
        &self,
        changed: &BTreeSet<Id>,
        old: &Definitions,
        draft: &Definitions,
        denials: &mut Vec<Denial>,
    ) -> Result<BTreeMap<Name, Arc<Layout>>, DefinitionError> {
        let mut layouts = BTreeMap::new();
        for &id in changed.iter().filter(|&&id| !id.of.descriptor && old.resource(id).is_none()) {
            let text = match (id.of.kind, draft.dbds.get(&id.name)) {
                (Kind::Tran, _) if self.is_name_of_lterm(id.name).await? => {
                    "an LTERM has this name".into()
                }
                (Kind::Tran, _) if self.msc.depth_towards(id.name).is_some() => {
                    "an MSNAME or a remote LTERM has this name".into()
                }
                (Kind::Db, Some(dbd)) => match self.open_database(dbd).await.map_err(Into::into) {
                    Ok(layout) => {
                        layouts.insert(id.name, layout);
                        continue;
                    }
                    Err(DefinitionError::Refused(text)) => text,
                    Err(error) => return Err(error),
                },
                _ => continue,
            };
            denials.push(Denial { id, reason: Reason::Invalid, text });
        }
        Ok(layouts)
    }

    async fn put_in_force(
        self: &Arc<Self>,
        old: &Definitions,
        new: Definitions,
        layouts: &BTreeMap<Name, Arc<Layout>>,
    ) -> Result<(), DefinitionError> {
        let (changed, base) = (old.differences(&new), Arc::clone(&self.definitions));
        if changed.is_empty() {
            return Ok(());
        }
        let ignored = self.registry.state.lock().ignored.clone();
        let store = async |unit: &mut Unit| {
            stored::revise(unit).await?;
            for &id in changed.iter().chain(&ignored) {
                stored::write_change(unit, id, &base, &new)?;
                if let Some(stops) = stops_of(id).filter(|_| new.resource(id).is_none()) {
                    unit.delete(&stops.key())?;
                }
            }
            Ok(())
        };
        let ((), _) = self.transact(store).await?;
        self.registry.state.lock().ignored.clear();
        let staffing = self.install(&base, new, layouts);
        // At a cold start the tree has yet to be declared, and takes its children from the tables.
        if self.registry.state.lock().staffed {
            self.staff(staffing).await?;
            self.export_automatically().await;
        }
        Ok(())
    }
}
