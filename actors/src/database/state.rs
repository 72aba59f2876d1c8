//! What commands make of a database beyond its stops: its parts, its access and its quiet points.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use arc_swap::{ArcSwap, ArcSwapOption};
use downey_config::{Dbd, Name, Organisation};
use downey_dli::Parts;
use downey_runtime::record::Record;
use downey_runtime::{Key, Mode, Space, Unit, UnitError};
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{Access, Database};
use crate::{Hub, groups};

/// The `ACCESS=` of a database. With one system, `RO` acts as `RD` and `EX` as `UP`.
#[derive(Debug, Clone, Copy, PartialEq, Eq, bincode::Encode, bincode::Decode)]
pub(crate) enum Intent {
    Browse,
    Read,
    Update,
    Exclusive,
}

impl Record for Intent {
    const KIND: &'static str = "database's access";
    const VERSION: u8 = 1;
}

/// Copies of what is stored, and what lasts only as long as the tree.
pub(super) struct State {
    parts: ArcSwap<Parts>,
    /// None while the definition's holds.
    intent: ArcSwapOption<Intent>,
    /// The units whose locks keep updates out of the database, or of a part.
    quiet: Mutex<BTreeMap<Name, Unit>>,
    /// Wakes the reorganiser.
    pub stirred: Notify,
}

impl State {
    pub fn new(dbd: &Dbd) -> Self {
        let (intent, quiet, stirred) = Default::default();
        Self { parts: ArcSwap::from_pointee(Parts::declared(dbd)), intent, quiet, stirred }
    }
}

impl Database {
    /// Its partitions or areas.
    pub fn parts(&self) -> Arc<Parts> {
        self.state.parts.load_full()
    }

    pub(crate) fn intent(&self) -> Intent {
        let defined = if *self.updatable { Intent::Update } else { Intent::Read };
        self.state.intent.load().as_deref().copied().unwrap_or(defined)
    }

    /// The most that its access and its parts allow. An entry of an index may lie in any of its
    /// partitions, so those stop it whole.
    pub(super) fn greatest_access(&self) -> Access {
        let allow = |updates| {
            self.dbd.organisation != Organisation::Psindex
                || self.parts().all().iter().all(|part| part.stops.allow(updates))
        };
        match self.intent() {
            _ if !allow(false) => Access::Unavailable,
            Intent::Update | Intent::Exclusive if allow(true) => Access::Update,
            _ => Access::Read,
        }
    }

    fn intent_key(&self) -> Key {
        Space::PARTS.key(&[b"A", self.dbd.name.padded()])
    }

    /// Reads what is stored. The lock orders this with changes, which publish before they commit.
    pub(crate) async fn load_state(&self, unit: &mut Unit) -> Result<(), UnitError> {
        unit.lock(&Parts::key(self.dbd.name), Mode::Exclusive).await?;
        self.read_state(unit).await
    }

    /// Takes in what another member of a plex may have changed.
    pub(crate) async fn follow_state(&self, hub: &Hub) -> Result<(), UnitError> {
        let before = (self.parts(), self.intent());
        let ((), _) = hub.transact(async |unit| self.load_state(unit).await).await?;
        if before != (self.parts(), self.intent()) {
            self.reconsider();
        }
        Ok(())
    }

    /// The same without the lock, for a display on a system where nothing changes it.
    pub(crate) async fn read_state(&self, unit: &mut Unit) -> Result<(), UnitError> {
        self.state.parts.store(Arc::new(Parts::read(unit, &self.dbd).await?));
        let intent = unit.get(&self.intent_key()).await?.map(|it| Intent::from_value(&it));
        self.state.intent.store(intent.transpose()?.map(Arc::new));
        Ok(())
    }

    /// Stores its access.
    pub(crate) async fn set_intent(&self, hub: &Hub, intent: Intent) -> Result<(), UnitError> {
        let set = async |unit: &mut Unit| {
            unit.lock(&Parts::key(self.dbd.name), Mode::Exclusive).await?;
            unit.put(&self.intent_key(), intent.to_value())?;
            self.state.intent.store(Some(Arc::new(intent)));
            Ok(())
        };
        hub.transact(set).await.map(|_| self.reconsider())
    }

    /// Stores what `change` makes of its parts, unless that gives a reason not to.
    pub(crate) async fn change_parts(
        &self,
        hub: &Hub,
        change: impl AsyncFn(&mut Unit, &mut Parts) -> Result<Result<(), String>, UnitError>,
    ) -> Result<Result<(), String>, UnitError> {
        let key = Parts::key(self.dbd.name);
        let store = async |unit: &mut Unit| {
            unit.lock(&key, Mode::Exclusive).await?;
            let mut parts = Parts::read(unit, &self.dbd).await?;
            let outcome = change(unit, &mut parts).await?;
            if outcome.is_ok() {
                unit.put(&key, parts.to_value())?;
                self.state.parts.store(Arc::new(parts));
            }
            Ok(outcome)
        };
        let (outcome, _) = hub.transact(store).await?;
        self.reconsider();
        Ok(outcome)
    }

    /// Whether updates wait for `name`, which is its own or that of a part.
    pub(crate) fn is_quiesced(&self, name: Name) -> bool {
        self.state.quiet.lock().contains_key(&name)
    }

    /// Waits until no unit has changes in `from..to`, and makes later ones wait. Every change
    /// locks its root exclusively, so a shared lock on the range is such a point.
    pub(crate) async fn quiesce(
        &self,
        hub: &Arc<Hub>,
        name: Name,
        (from, to): (Key, Key),
    ) -> Result<(), UnitError> {
        while !self.is_quiesced(name) {
            let mut unit = hub.store.begin_without_blocking();
            match unit.lock_range(&from, &to, Mode::Shared).await {
                Ok(()) => drop(self.state.quiet.lock().insert(name, unit)),
                Err(UnitError::Deadlock) => {}
                Err(error) => return Err(error),
            }
        }
        // A shutdown waits for programs, which must not be left waiting for this.
        const KEEPER: &str = "quiesce";
        if hub.supervisor.actors().iter().all(|actor| actor.name != KEEPER) {
            let shared = hub.clone();
            hub.supervisor.adopt(
                groups::CSL,
                KEEPER.into(),
                Box::pin(async move {
                    shared.presence.shutdown_requested().await;
                    shared.databases.values().for_each(|it| it.state.quiet.lock().clear());
                }),
            );
        }
        Ok(())
    }

    /// Lets updates go on.
    pub(crate) fn end_quiesce(&self, name: Name) {
        self.state.quiet.lock().remove(&name);
    }
}

impl Hub {
    /// The database that has the partition or area `name`.
    pub(crate) fn owner_of_part(&self, name: Name) -> Option<&Arc<Database>> {
        self.databases.values().find(|database| database.parts().find(name).is_some())
    }

    /// The databases whose PCBs may reach `database`, through relationships and indexes.
    pub(crate) fn leading_to(&self, database: Name) -> BTreeSet<Name> {
        let mut found = BTreeSet::from([database]);
        loop {
            let before = found.len();
            for (&name, Database { dbd, .. }) in
                self.databases.iter().map(|(name, it)| (name, &**it))
            {
                let mut onward = dbd.related().chain(dbd.indexes.iter().map(|index| index.dbd));
                if onward.any(|other| found.contains(&other)) {
                    found.insert(name);
                }
            }
            if found.len() == before {
                return found;
            }
        }
    }

    /// For a region that has just set work aside for a database or partition, on the strength of
    /// an earlier grant.
    pub fn release_if_available(&self, name: Name) {
        if let Some(database) = self.databases.get(&name) {
            return database.release_if_available();
        }
        match self.owner_of_part(name) {
            Some(it) if it.parts().find(name).is_some_and(|part| !part.stops.allow(true)) => {}
            Some(database) => database.release_if_available(),
            // The partition has been deleted, and another has its keys.
            None => (self.databases.values())
                .filter(|database| database.dbd.is_partitioned())
                .for_each(|database| database.release_if_available()),
        }
    }
}
