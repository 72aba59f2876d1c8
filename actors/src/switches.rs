//! What operators and abends have stopped. It is stored, so it survives restart and takeover.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU16, Ordering};

use downey_config::Name;
use downey_runtime::record::Record;
use downey_runtime::{Key, Mode, Order, Space, Store, Unit, UnitError, Value};

bitflags::bitflags! {
    /// The ways in which a resource can be stopped. The bits are part of the stored format.
    #[derive(Debug, Clone, Copy, PartialEq, Eq, Default)]
    pub struct Stopped: u16 {
        /// A transaction or LTERM takes no input from terminals.
        const INPUT = 1;
        /// A transaction, program or class is not scheduled; a database is barred to programs.
        const SCHEDULING = 1 << 1;
        /// As `SCHEDULING`, but only an unlock clears it.
        const LOCKED = 1 << 2;
        /// A transaction is not scheduled because its data was unavailable.
        const UNAVAILABLE_DATA = 1 << 3;
        /// A database is closed.
        const ACCESS = 1 << 4;
        /// A database can only be read.
        const UPDATES = 1 << 5;
        /// A transaction takes no new input until its definition has changed. It is never stored.
        const QUIESCED = 1 << 14;
        /// A resource is kept from work while its definition changes. It is never stored.
        const CHANGING = 1 << 15;
    }
}

impl Stopped {
    /// Whatever keeps a transaction from being scheduled.
    pub const BLOCKS_SCHEDULING: Self =
        Self::SCHEDULING.union(Self::LOCKED).union(Self::UNAVAILABLE_DATA).union(Self::CHANGING);
    const UNSTORED: Self = Self::QUIESCED.union(Self::CHANGING);
}

/// Something that can be stopped.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[allow(missing_docs, reason = "the names say it")]
pub enum Resource {
    Transaction(Name),
    Program(Name),
    Class(u16),
    Database(Name),
    Region(u16),
}

impl Resource {
    pub(crate) fn key(self) -> Key {
        match self {
            Self::Transaction(name) => Space::STATUSES.key(&[b"T", name.padded()]),
            Self::Program(name) => Space::STATUSES.key(&[b"P", name.padded()]),
            Self::Class(class) => Space::STATUSES.key(&[b"C", &class.to_be_bytes()]),
            Self::Database(name) => Space::STATUSES.key(&[b"D", name.padded()]),
            Self::Region(id) => Space::STATUSES.key(&[b"R", &id.to_be_bytes()]),
        }
    }

    /// The code, if `key` is a transaction's.
    fn transaction_in(key: &Key) -> Option<Name> {
        let code = Name::from_bytes(key.last_chunk::<8>()?)?;
        (Self::Transaction(code).key() == *key).then_some(code)
    }
}

#[derive(bincode::Encode, bincode::Decode)]
struct StoredSwitches(u16);

impl Record for StoredSwitches {
    const KIND: &'static str = "status";
    const VERSION: u8 = 1;
}

/// One resource's stops, with a copy in memory that the hot path reads.
pub struct Switches {
    resource: Resource,
    stopped: AtomicU16,
    /// An actor has read the stops, and keeps the copy true from then on.
    loaded: AtomicBool,
}

impl Switches {
    pub(crate) fn new(resource: Resource) -> Self {
        Self { resource, stopped: AtomicU16::new(0), loaded: AtomicBool::new(false) }
    }

    /// What is stopped now.
    pub fn get(&self) -> Stopped {
        Stopped::from_bits_retain(self.stopped.load(Ordering::SeqCst))
    }

    /// Reads the stored stops, as an actor does when it is built.
    pub(crate) async fn load(&self, store: &Store) -> Result<(), UnitError> {
        if self.loaded.swap(true, Ordering::SeqCst) {
            return Ok(());
        }
        // Under the lock, or a change that commits during the read would be overwritten here.
        let mut unit = store.begin();
        unit.lock(&self.resource.key(), Mode::Exclusive).await?;
        self.copy(self.read(&mut unit).await?.bits());
        Ok(())
    }

    /// Says that there are no stored stops to read.
    pub(crate) fn note_loaded(&self) {
        self.loaded.store(true, Ordering::SeqCst);
    }

    /// Sets and clears stops in `unit`, which the caller must go on to commit at once.
    pub(crate) async fn change(
        &self,
        unit: &mut Unit,
        set: Stopped,
        clear: Stopped,
    ) -> Result<(), UnitError> {
        let key = self.resource.key();
        unit.lock(&key, Mode::Exclusive).await?;
        let before = self.read(unit).await?;
        let after = (before - clear) | set;
        if after.is_empty() && !before.is_empty() {
            unit.delete(&key)?;
        } else if after != before {
            unit.put(&key, StoredSwitches(after.bits()).to_value())?;
        }
        self.copy(after.bits());
        Ok(())
    }

    /// Sets or clears stops that are never stored.
    pub(crate) fn mark(&self, stops: Stopped, on: bool) {
        match on {
            true => self.stopped.fetch_or(stops.bits(), Ordering::SeqCst),
            false => self.stopped.fetch_and(!stops.bits(), Ordering::SeqCst),
        };
    }

    fn copy(&self, stored: u16) {
        let merge = |now: u16| Some(now & Stopped::UNSTORED.bits() | stored);
        let _ = self.stopped.fetch_update(Ordering::SeqCst, Ordering::SeqCst, merge);
    }

    fn bits_among(&self, stored: &BTreeMap<Key, Value>) -> Result<u16, UnitError> {
        let value = (!stored.is_empty()).then(|| stored.get(&self.resource.key())).flatten();
        value.map_or(Ok(0), |value| Ok(StoredSwitches::from_value(value)?.0))
    }

    async fn read(&self, unit: &mut Unit) -> Result<Stopped, UnitError> {
        let stored = unit.get(&self.resource.key()).await?;
        let stored = stored.map(|value| StoredSwitches::from_value(&value)).transpose()?;
        Ok(Stopped::from_bits_retain(stored.map_or(0, |stored| stored.0)))
    }
}

async fn stored_switches(unit: &mut Unit) -> Result<BTreeMap<Key, Value>, UnitError> {
    let (from, to) = (Space::STATUSES.key(&[]), Space::STATUSES.end());
    Ok(unit.range(&from, &to, Order::Ascending, usize::MAX).await?.into_iter().collect())
}

impl crate::Hub {
    /// Reads the stops that no actor has loaded, for a display on a system that is not active.
    pub(crate) async fn refresh_switches(&self) -> Result<(), UnitError> {
        // The standby reports definitions that cannot be followed.
        let _ = self.follow_definitions().await;
        self.read_switches(false).await
    }

    /// Reads, all at once, the stops of resources that are new to an active system's tables.
    pub(crate) async fn load_switches(&self) -> Result<(), UnitError> {
        self.read_switches(true).await
    }

    /// Takes in the stops that other members of a plex have changed.
    pub(crate) async fn follow_switches(&self) -> Result<(), UnitError> {
        let stored = stored_switches(&mut self.store.begin_without_blocking()).await?;
        for switches in self.all_switches(&stored) {
            let bits = switches.bits_among(&stored)?;
            if bits != (switches.get() - Stopped::UNSTORED).bits() {
                // That reads them again, under the lock that a change on this member takes.
                self.switch(switches.resource, Stopped::empty(), Stopped::empty()).await?;
            }
        }
        Ok(())
    }

    /// All but those of the queues that are not made, and have no stops in `stored`.
    fn all_switches(&self, stored: &BTreeMap<Key, Value>) -> impl Iterator<Item = &Switches> {
        let stopped = stored.keys().filter_map(Resource::transaction_in);
        stopped.for_each(|code| _ = self.queues.get(&code));
        (self.queues.made().map(|queue| &queue.switches))
            .chain(self.programs.values().map(|program| &program.switches))
            .chain(self.classes.values().map(|class| &**class))
            .chain(self.databases.values().map(|database| &database.switches))
    }

    async fn read_switches(&self, for_good: bool) -> Result<(), UnitError> {
        let mut unit = self.store.begin_without_blocking();
        let stored = stored_switches(&mut unit).await?;
        for switches in self.all_switches(&stored).filter(|it| !it.loaded.load(Ordering::SeqCst)) {
            switches.copy(switches.bits_among(&stored)?);
            switches.loaded.store(for_good, Ordering::SeqCst);
        }
        if for_good {
            self.queues.note_stops_read();
        }
        for database in self.databases.values().filter(|database| database.layout().is_none()) {
            database.read_state(&mut unit).await?;
        }
        Ok(())
    }

    /// Durably sets and clears the stops of a transaction, program, class or database, and tells
    /// whoever must act on it. A resource that does not exist is left alone.
    pub async fn switch(
        &self,
        resource: Resource,
        set: Stopped,
        clear: Stopped,
    ) -> Result<(), UnitError> {
        let switches = match resource {
            Resource::Transaction(code) => self.queues.get(&code).map(|queue| &queue.switches),
            Resource::Program(name) => self.programs.get(&name).map(|program| &program.switches),
            Resource::Class(class) => self.classes.get(&class).map(|class| &**class),
            Resource::Database(name) => {
                self.databases.get(&name).map(|database| &database.switches)
            }
            Resource::Region(_) => None,
        };
        let Some(switches) = switches else { return Ok(()) };
        let ((), _) = self.transact(async |unit| switches.change(unit, set, clear).await).await?;
        match resource {
            Resource::Transaction(code) => self.queues[&code].reconsider(),
            Resource::Database(name) => self.databases[&name].reconsider(),
            _ => (self.queues.made())
                .filter(|queue| {
                    resource == Resource::Program(queue.definition.program)
                        || resource == Resource::Class(queue.definition.class)
                })
                .for_each(|queue| queue.reconsider()),
        }
        Ok(())
    }
}
