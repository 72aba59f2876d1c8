//! The queues by code. One that the start defined is made when it is first asked for, so that a code
//! that is not used costs neither time nor memory.
//!
//! Invariant: a queue that is not made has no state but its definition as it was at the start, and
//! the messages that the store counts. Whoever changes or stops a queue asks for it first, and the
//! [porter](super::porter) asks for each that has messages.

use std::collections::BTreeMap;
use std::ops::Index;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use downey_config::settings::Environment;
use downey_config::{Definitions, Name};
use downey_runtime::Store;
use downey_runtime::supervision::Handle;

use super::Queue;
use crate::Program;
use crate::current::{Listing, Table};
use crate::scheduler::Scheduler;
use crate::switches::{Resource, Switches};

/// It is read like a `BTreeMap`. To go through its values makes them all.
pub struct Queues {
    slots: Table<Name, Slot>,
    reserved: Box<[OnceLock<Arc<Queue>>]>,
    start: Start,
    /// The stored stops have been read, and each queue that has any is made.
    has_read_stops: AtomicBool,
}

#[derive(Clone)]
enum Slot {
    /// An index of [`Queues::reserved`].
    Reserved(usize),
    Added(Arc<Queue>),
}

/// What the start's queues are made of.
struct Start {
    store: Store,
    definitions: Arc<Definitions>,
    programs: BTreeMap<Name, Arc<Program>>,
    classes: BTreeMap<u16, Arc<Switches>>,
    scheduler: Handle<Scheduler>,
}

impl Queues {
    /// Also gives the classes of their codes.
    pub(crate) fn new(
        store: &Store,
        definitions: &Arc<Definitions>,
        programs: &BTreeMap<Name, Arc<Program>>,
        scheduler: &Handle<Scheduler>,
    ) -> (Self, Table<u16, Arc<Switches>>) {
        let has_messages = store.settings().system.environment != Environment::Dbctl;
        let count = if has_messages { definitions.transactions.len() } else { 0 };
        let mut classes: BTreeMap<u16, Arc<Switches>> = BTreeMap::new();
        let codes = definitions.transactions.iter().take(count).enumerate();
        let slots = Table::of_sorted(codes.map(|(index, (&code, transaction))| {
            let class = transaction.class;
            classes.entry(class).or_insert_with(|| Switches::new(Resource::Class(class)).into());
            (code, Slot::Reserved(index))
        }));
        let start = Start {
            store: store.clone(),
            definitions: definitions.clone(),
            programs: programs.clone(),
            classes: classes.clone(),
            scheduler: scheduler.clone(),
        };
        let reserved = (0..count).map(|_| OnceLock::new()).collect();
        (Self { slots, reserved, start, has_read_stops: false.into() }, classes.into())
    }

    #[inline]
    fn in_slot<'q>(&'q self, code: &Name, slot: &'q Slot) -> &'q Arc<Queue> {
        match slot {
            Slot::Reserved(index) => self.reserved[*index].get_or_init(|| self.make(code)),
            Slot::Added(queue) => queue,
        }
    }

    fn make(&self, code: &Name) -> Arc<Queue> {
        let Start { store, definitions, programs, classes, scheduler } = &self.start;
        let definition = definitions.transactions[code].clone();
        let program = programs.get(&definition.program).expect("definitions are checked").clone();
        let class = classes[&definition.class].clone();
        let queue = Queue::new(store, definition, program, class, scheduler);
        if self.has_read_stops.load(Ordering::SeqCst) {
            queue.switches.note_loaded();
        }
        Arc::new(queue)
    }

    /// The queue of `code`.
    pub fn get(&self, code: &Name) -> Option<&Arc<Queue>> {
        Some(self.in_slot(code, self.slots.get(code)?))
    }

    /// Whether there is such a code.
    pub fn contains_key(&self, code: &Name) -> bool {
        self.slots.contains_key(code)
    }

    /// Whether there was such a code, and is none now.
    pub fn has_lost(&self, code: &Name) -> bool {
        self.slots.has_lost(code)
    }

    /// The codes with their queues, in order.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = (&Name, &Arc<Queue>)> + Clone {
        self.slots.iter().map(|(code, slot)| (code, self.in_slot(code, slot)))
    }

    /// The codes, in order.
    pub fn keys(&self) -> impl DoubleEndedIterator<Item = &Name> + Clone {
        self.slots.keys()
    }

    /// The queues, in the order of their codes.
    pub fn values(&self) -> impl DoubleEndedIterator<Item = &Arc<Queue>> + Clone {
        self.iter().map(|(_, queue)| queue)
    }

    /// Those that have been asked for, in order.
    pub fn made(&self) -> impl Iterator<Item = &Arc<Queue>> {
        self.slots.values().filter_map(|slot| match slot {
            Slot::Reserved(index) => self.reserved[*index].get(),
            Slot::Added(queue) => Some(queue),
        })
    }

    /// How many codes there are. It counts them.
    pub fn len(&self) -> usize {
        self.slots.len()
    }

    /// Whether there is no code.
    pub fn is_empty(&self) -> bool {
        self.slots.is_empty()
    }

    /// Adds and removes queues, all at once. Only one caller may do so at a time.
    pub(crate) fn edit(&self, changes: impl Iterator<Item = (Name, Option<Arc<Queue>>)>) {
        self.slots.edit(changes.map(|(code, queue)| (code, queue.map(Slot::Added))));
    }

    /// Says that no queue which is yet to be made has stored stops.
    pub(crate) fn note_stops_read(&self) {
        self.has_read_stops.store(true, Ordering::SeqCst);
    }
}

/// A removed queue is still found here, so a code that was once seen never causes a panic.
impl Index<&Name> for Queues {
    type Output = Arc<Queue>;

    fn index(&self, code: &Name) -> &Arc<Queue> {
        self.in_slot(code, &self.slots[code])
    }
}

impl<'q> IntoIterator for &'q Queues {
    type Item = (&'q Name, &'q Arc<Queue>);
    type IntoIter = Box<dyn Iterator<Item = Self::Item> + 'q>;

    fn into_iter(self) -> Self::IntoIter {
        Box::new(self.iter())
    }
}

impl Listing<Name, Arc<Queue>> for Queues {
    fn get(&self, code: &Name) -> Option<&Arc<Queue>> {
        Self::get(self, code)
    }

    fn iter(&self) -> Box<dyn Iterator<Item = (&Name, &Arc<Queue>)> + '_> {
        self.into_iter()
    }
}
