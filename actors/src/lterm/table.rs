//! Which LTERMs there are: the static ones, and those that are made on demand.
//!
//! Invariant: a dynamic LTERM is nothing but its stored queue and its stored stops. The table is a
//! cache of those, plus the names in recent use, so one that vanishes just before output for it
//! commits is found again.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use downey_config::{Definitions, Name};
use downey_runtime::record::Record;
use downey_runtime::{Key, Order, Space, Store, Unit, UnitError};
use parking_lot::Mutex;
use tokio::time::Instant;

use super::Lterm;
use crate::exits::guarded;
use crate::message::{Origin, QueueKind};
use crate::switches::Stopped;
use crate::{Hub, Refusal};

const DEFAULT_MASTER: Name = Name::new("MASTER");

/// The exit that decides whether output to an unknown name makes an LTERM, as IMS's DFSINSX0 does.
/// Without it, the setting `terminals.create_destinations` decides.
pub trait DestinationCreation: Send + Sync + 'static {
    /// Whether to make `name`, for output that input from the terminal `source` has caused.
    fn creates(&self, name: Name, source: Name) -> bool;
}

#[derive(bincode::Encode, bincode::Decode)]
struct StoredStops(u16);

impl Record for StoredStops {
    const KIND: &'static str = "LTERM status";
    const VERSION: u8 = 1;
}

fn stops_key(name: &[u8]) -> Key {
    Space::TERMINALS.key(&[b"S", name])
}

/// The system's logical terminals.
pub struct Lterms {
    store: Store,
    defined: BTreeMap<Name, Arc<Lterm>>,
    dynamic: Mutex<BTreeMap<Name, (Arc<Lterm>, Seen)>>,
    master: Option<Name>,
    /// Held from a read or write of stored stops until the LTERMs agree with it.
    turn: tokio::sync::Mutex<()>,
    /// It gets copies of the system messages.
    pub(crate) secondary: Option<Name>,
}

/// When an LTERM was last seen in use, and when last empty or with a reader.
struct Seen {
    used: Instant,
    attended: Instant,
}

fn is_needed(lterm: &Arc<Lterm>) -> bool {
    Arc::strong_count(lterm) > 1 || lterm.depth() > 0 || !lterm.stops().is_empty()
}

impl Lterms {
    pub(crate) fn new(store: &Store, definitions: &Definitions) -> Self {
        let defined =
            definitions.lterms.values().find(|lterm| lterm.master).map(|lterm| lterm.name);
        let implied =
            (!definitions.transactions.contains_key(&DEFAULT_MASTER)).then_some(DEFAULT_MASTER);
        let master = defined.or(implied);
        let names = definitions.lterms.keys().copied().chain(master);
        let defined = names.map(|name| (name, Lterm::new(store, name))).collect();
        let mut others = definitions.lterms.values().filter(|lterm| !lterm.master);
        let secondary = others.find(|lterm| lterm.secondary).map(|lterm| lterm.name);
        let (dynamic, turn) = Default::default();
        Self { store: store.clone(), defined, dynamic, master, turn, secondary }
    }

    /// The LTERM of this name.
    pub fn get(&self, name: Name) -> Option<Arc<Lterm>> {
        let cached = || Some(self.dynamic.lock().get(&name)?.0.clone());
        let has_output = || self.store.queue_depth(QueueKind::Output.of(name)) > 0;
        self.defined(name)
            .cloned()
            .or_else(cached)
            .or_else(|| has_output().then(|| self.adopt(name)))
    }

    pub(crate) fn defined(&self, name: Name) -> Option<&Arc<Lterm>> {
        self.defined.get(&name)
    }

    /// The static ones, by name.
    pub fn all(&self) -> impl Iterator<Item = &Arc<Lterm>> {
        self.defined.values()
    }

    /// The static and the dynamic ones.
    pub(crate) fn by_name(&self) -> BTreeMap<Name, Arc<Lterm>> {
        self.adopt_those_with_output();
        let mut all = self.defined.clone();
        all.extend(self.dynamic.lock().iter().map(|(name, (lterm, _))| (*name, lterm.clone())));
        all
    }

    /// The one that receives system messages.
    pub fn master(&self) -> Option<Name> {
        self.master
    }

    fn adopt(&self, name: Name) -> Arc<Lterm> {
        self.defined(name).cloned().unwrap_or_else(|| {
            let (mut dynamic, now) = (self.dynamic.lock(), Instant::now());
            let seen = Seen { used: now, attended: now };
            let entry =
                dynamic.entry(name).or_insert_with(|| (Lterm::new(&self.store, name), seen));
            entry.1.used = now;
            entry.0.clone()
        })
    }

    fn adopt_those_with_output(&self) {
        for (name, _) in self.store.filled_queues(QueueKind::Output as u8) {
            self.adopt(name);
        }
    }

    /// Forgets the dynamic ones that have had no user, output or stop for `idle`.
    pub(super) fn sweep(&self, idle: Duration) {
        let now = Instant::now();
        self.dynamic.lock().retain(|_, (lterm, Seen { used, attended })| {
            if lterm.is_read.swap(false, Ordering::Relaxed) || lterm.depth() == 0 {
                *attended = now;
            }
            if !idle.is_zero() {
                lterm.is_dead.store(now - *attended >= idle, Ordering::Relaxed);
            }
            if is_needed(lterm) {
                *used = now;
                return true;
            }
            now - *used < idle
        });
        self.store.forget_unused_queues(QueueKind::Output as u8);
    }

    /// Forgets one at once, unless it is needed.
    pub(crate) fn forget(&self, name: Name) {
        let mut dynamic = self.dynamic.lock();
        if dynamic.get(&name).is_some_and(|(lterm, _)| !is_needed(lterm)) {
            dynamic.remove(&name);
            self.store.forget_queue_if_unused(QueueKind::Output.of(name));
        }
    }

    pub(crate) async fn load(&self) -> Result<(), UnitError> {
        let _turn = self.turn.lock().await;
        let mut started = self.by_name();
        let (mut unit, all) = (self.store.begin_without_blocking(), stops_key(b""));
        for (key, value) in
            unit.range(&all, &all.prefix_end(), Order::Ascending, usize::MAX).await?
        {
            let stops = Stopped::from_bits_retain(StoredStops::from_value(&value)?.0);
            if let Some(name) = Name::from_bytes(&key[all.len()..]) {
                self.adopt(name).set_stops(stops);
                started.remove(&name);
            }
        }
        let started = started.values().filter(|lterm| !lterm.stops().is_empty());
        started.for_each(|lterm| lterm.set_stops(Stopped::empty()));
        Ok(())
    }
}

impl Hub {
    /// The LTERM of this name, which is made if there is none.
    pub(crate) fn make_lterm(&self, name: Name) -> Result<Arc<Lterm>, Refusal> {
        if self.queues.contains_key(&name) {
            return Err(Refusal::Invalid("a terminal cannot have a transaction's name."));
        }
        if self.msc.depth_towards(name).is_some() {
            return Err(Refusal::Invalid(
                "a terminal cannot have an MSNAME or a remote LTERM's name.",
            ));
        }
        let lterms = &self.lterms;
        let is_full = || lterms.dynamic.lock().len() >= self.settings.terminals.lterms as usize;
        if is_full() && lterms.get(name).is_none() {
            lterms.sweep(Duration::ZERO);
            if is_full() {
                return Err(Refusal::TooMany("terminals.lterms"));
            }
        }
        Ok(lterms.adopt(name))
    }

    /// Whether output from `origin` can go to the LTERM `name`, which is made if that is allowed.
    pub fn reaches_lterm(&self, name: Name, origin: Origin) -> bool {
        let may_create = || match &self.exits.destination_creation {
            _ if self.desks.nodes.expects(name) => true,
            Some(exit) => guarded("destination", || exit.creates(name, origin.lterm)) == Ok(true),
            None => self.settings.terminals.create_destinations,
        };
        self.lterms.get(name).is_some()
            || self.msc.is_remote_lterm(name)
            || (may_create() && self.make_lterm(name).is_ok())
    }

    /// Durably replaces an LTERM's stops. Only the console calls it, one change at a time.
    pub(crate) async fn stop_lterm(&self, lterm: &Lterm, stops: Stopped) -> Result<(), UnitError> {
        let (key, _turn) = (stops_key(lterm.name.padded()), self.lterms.turn.lock().await);
        let store = async |unit: &mut Unit| match stops.bits() {
            0 => unit.delete(&key),
            bits => unit.put(&key, StoredStops(bits).to_value()),
        };
        let ((), _) = self.transact(store).await?;
        lterm.set_stops(stops);
        Ok(())
    }
}
