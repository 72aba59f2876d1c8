//! Terminals, their users, and which of them has each LTERM.
//!
//! Invariant: the tables here are a copy of the store. Changes take turns, and each reaches the
//! copy straight after its commit, with no `await` between. A dynamic terminal is in the table only
//! while it is in use or has something stored, so a plain one costs nothing once it has gone.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::time::Duration;

use bincode::{Decode, Encode};
use downey_config::{Definitions, Name, Terminal};
use downey_runtime::prefetch;
use downey_runtime::record::Record;
use downey_runtime::{Key, Order, Space, Unit, UnitError};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tokio::time::Instant;

use crate::lterm::{STOP, barred_by};
use crate::switches::Stopped;
use crate::{Hub, Refusal};

/// Who gets an LTERM's output.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
pub(crate) enum Owner {
    Node(Name),
    /// Whichever terminal this user is signed on at.
    User(Name),
}

/// A user at a terminal.
#[derive(Debug, Clone, Copy, PartialEq, Encode, Decode)]
pub(crate) struct User {
    pub name: Name,
    /// The descriptor that was asked for. `DFSUSER` stands in if there is none of this name.
    pub descriptor: Name,
}

/// What `/EXCLUSIVE` and `/TEST` set, and `/END` clears.
#[derive(Debug, Clone, Copy, Default, PartialEq, Encode, Decode)]
pub(crate) enum Manner {
    #[default]
    Plain,
    /// It gets only the replies to its own input.
    Exclusive,
    /// Its input comes straight back.
    Echo,
}

/// What is stored of a terminal, apart from its conversations.
#[derive(Debug, Clone, Copy, Default, PartialEq, Encode, Decode)]
pub(crate) struct State {
    pub stops: u16,
    pub user: Option<User>,
    /// Where `/SET` sends its input.
    pub preset: Option<Name>,
    pub manner: Manner,
}

impl State {
    /// Whether it has anything that ends with a sign-off.
    pub fn has_modes(&self) -> bool {
        Self { stops: 0, ..*self } != Self::default()
    }

    pub fn stops(&self) -> Stopped {
        Stopped::from_bits_retain(self.stops)
    }
}

/// One stored fact, under a key made of its kind and its name.
#[derive(Encode, Decode)]
pub(crate) enum Fact {
    Node(Name, State),
    UserStopped(Name, bool),
    /// None puts the LTERM back where its definition has it.
    Assigned(Name, Option<Owner>),
}

impl Record for Fact {
    const KIND: &'static str = "terminal status";
    const VERSION: u8 = 1;
}

impl Fact {
    fn key(&self) -> Key {
        let (kind, name) = match self {
            Self::Node(name, _) => (b"N", name),
            Self::UserStopped(name, _) => (b"U", name),
            Self::Assigned(name, _) => (b"A", name),
        };
        Space::TERMINALS.key(&[b"F", kind, name.padded()])
    }

    /// What it means that nothing is stored under `key`.
    fn default_under(key: &Key) -> Option<Self> {
        let name = Name::from_bytes(key.get(6..)?)?;
        let all = [
            Self::Node(name, State::default()),
            Self::UserStopped(name, false),
            Self::Assigned(name, None),
        ];
        all.into_iter().find(|fact| fact.key() == *key)
    }

    fn is_default(&self) -> bool {
        match self {
            Self::Node(_, state) => *state == State::default(),
            Self::UserStopped(_, is_stopped) => !is_stopped,
            Self::Assigned(_, owner) => owner.is_none(),
        }
    }
}

/// A protocol's connection, which a log-off closes.
pub trait Connection: Send + Sync {
    /// Closes it, without waiting.
    fn hang_up(&self);
}

/// One terminal.
pub(crate) struct Node {
    pub name: Name,
    /// None unless stage 1 defines it.
    pub definition: Option<Terminal>,
    pub needs_user: bool,
    /// How many inputs it has entered since it was made.
    pub received: AtomicU64,
    /// Its state, or its LTERMs, have changed.
    pub changed: Notify,
    state: Mutex<State>,
    /// It has no state and needs no user, so its input need not look at either.
    is_plain: AtomicBool,
    is_stirred: AtomicBool,
    /// This member of a plex has changed its state.
    pub(super) was_changed_here: AtomicBool,
    quiet_since: Mutex<Instant>,
    connections: Mutex<Vec<Weak<dyn Connection>>>,
}

impl Node {
    fn new(name: Name, definition: Option<Terminal>, needs_user: bool) -> Arc<Self> {
        let (received, changed, state, is_stirred, connections) = Default::default();
        Arc::new(Self {
            name,
            definition,
            needs_user,
            received,
            changed,
            state,
            is_plain: (!needs_user).into(),
            is_stirred,
            was_changed_here: false.into(),
            quiet_since: Mutex::new(Instant::now()),
            connections,
        })
    }

    pub fn state(&self) -> State {
        *self.state.lock()
    }

    pub fn is_plain(&self) -> bool {
        self.is_plain.load(Ordering::Relaxed)
    }

    /// Notes that it is not idle. It reads no clock.
    pub fn stir(&self) {
        self.is_stirred.store(true, Ordering::Relaxed);
    }

    /// Counts an input. Only the terminals' thread does, so no count is lost.
    pub fn note_input(&self) {
        self.received.store(self.received.load(Ordering::Relaxed) + 1, Ordering::Relaxed);
        self.stir();
        prefetch::later(&self.received);
        prefetch::later(&self.is_plain);
    }

    /// How long ago a call of this last found that it had stirred.
    pub(super) fn idle_time(&self) -> Duration {
        let mut since = self.quiet_since.lock();
        if self.is_stirred.swap(false, Ordering::Relaxed) {
            *since = Instant::now();
        }
        since.elapsed()
    }

    pub fn connect(&self, connection: Weak<dyn Connection>) {
        let mut connections = self.connections.lock();
        connections.retain(|other| other.strong_count() > 0);
        connections.push(connection);
    }

    pub fn connections(&self) -> Vec<Arc<dyn Connection>> {
        self.connections.lock().iter().filter_map(Weak::upgrade).collect()
    }
}

#[derive(Default)]
struct Table {
    dynamic: BTreeMap<Name, Arc<Node>>,
    /// The keys of the stored facts.
    facts: BTreeSet<Key>,
    /// Each user who is signed on, with the terminal.
    signed_on: BTreeMap<Name, Name>,
    stopped_users: BTreeSet<Name>,
    assigned: BTreeMap<Name, Owner>,
    assigned_to: BTreeMap<Owner, BTreeSet<Name>>,
}

/// A terminal that is in use.
pub(crate) struct Attached(Arc<Node>, Arc<Mutex<Table>>);

impl std::ops::Deref for Attached {
    type Target = Node;

    fn deref(&self) -> &Node {
        &self.0
    }
}

impl Drop for Attached {
    fn drop(&mut self) {
        let mut table = self.1.lock();
        let is_last = self.definition.is_none() && Arc::strong_count(&self.0) == 2;
        if is_last && self.state() == State::default() {
            table.dynamic.remove(&self.name);
        }
    }
}

/// The system's terminals and users.
pub(crate) struct Nodes {
    defined: BTreeMap<Name, Arc<Node>>,
    /// Who has each LTERM that a `NAME` statement or a user descriptor lists.
    homes: BTreeMap<Name, Owner>,
    /// The LTERMs of each static terminal.
    at_home: BTreeMap<Name, Vec<Name>>,
    table: Arc<Mutex<Table>>,
    /// Whether anything is stored. While nothing is, input need not lock the table.
    has_facts: AtomicBool,
    has_stopped_users: AtomicBool,
    /// Held from a change's checks to its end.
    pub turn: tokio::sync::Mutex<()>,
}

impl Nodes {
    pub fn new(definitions: &Definitions) -> Self {
        let (table, has_facts, has_stopped_users, turn) = Default::default();
        let (defined, homes, at_home) = Default::default();
        let mut nodes = Self { defined, homes, at_home, table, has_facts, has_stopped_users, turn };
        for (&user, descriptor) in &definitions.descriptors.users {
            let own = descriptor.lterms.is_empty().then_some(user);
            let lterms = descriptor.lterms.iter().copied().chain(own);
            nodes.homes.extend(lterms.map(|lterm| (lterm, Owner::User(user))));
        }
        for lterm in definitions.lterms.values() {
            let (terminal, name) = (lterm.terminal, lterm.terminal.node.unwrap_or(lterm.name));
            let node = || Node::new(name, Some(terminal), terminal.needs_user);
            nodes.defined.entry(name).or_insert_with(node);
            nodes.homes.insert(lterm.name, Owner::Node(name));
            nodes.at_home.entry(name).or_default().push(lterm.name);
        }
        nodes
    }

    pub fn is_defined(&self, node: Name) -> bool {
        self.defined.contains_key(&node)
    }

    /// The terminal of this name, if it is static, in use or has something stored.
    pub fn get(&self, name: Name) -> Option<Attached> {
        let table = self.table.lock();
        let node = self.defined.get(&name).or_else(|| table.dynamic.get(&name))?;
        Some(Attached(node.clone(), self.table.clone()))
    }

    /// All of those, by name.
    pub fn by_name(&self) -> BTreeMap<Name, Attached> {
        let table = self.table.lock();
        let all = self.defined.iter().chain(&table.dynamic);
        all.map(|(name, node)| (*name, Attached(node.clone(), self.table.clone()))).collect()
    }

    pub fn owner_of(&self, lterm: Name) -> Owner {
        let table = self.table.lock();
        let user = || table.signed_on.contains_key(&lterm).then_some(Owner::User(lterm));
        let listed = table.assigned.get(&lterm).or_else(|| self.homes.get(&lterm));
        listed.copied().or_else(user).unwrap_or(Owner::Node(lterm))
    }

    /// Where an LTERM is unless it has been assigned.
    pub fn home_of(&self, lterm: Name) -> Option<Owner> {
        self.homes.get(&lterm).copied()
    }

    /// Whether output to this name is for someone, although it may have no queue yet.
    pub fn expects(&self, lterm: Name) -> bool {
        self.homes.contains_key(&lterm)
            || (self.has_facts.load(Ordering::Relaxed) && {
                let table = self.table.lock();
                table.assigned.contains_key(&lterm) || table.signed_on.contains_key(&lterm)
            })
    }

    /// Those of `usual` that have not been assigned, and then those that were assigned to `owner`.
    fn after_assignment(&self, owner: Owner, usual: &[Name]) -> Vec<Name> {
        let table = self.table.lock();
        let stays = |lterm: &&Name| table.assigned.get(lterm).is_none_or(|its| *its == owner);
        let given = table.assigned_to.get(&owner).into_iter().flatten();
        usual.iter().filter(stays).chain(given.filter(|it| !usual.contains(it))).copied().collect()
    }

    pub fn terminal_of(&self, user: Name) -> Option<Name> {
        self.table.lock().signed_on.get(&user).copied()
    }

    pub fn is_stopped(&self, user: Name) -> bool {
        self.has_stopped_users.load(Ordering::Relaxed)
            && self.table.lock().stopped_users.contains(&user)
    }

    /// The users who are signed on or stopped, or have been assigned an LTERM.
    pub fn known_users(&self) -> BTreeSet<Name> {
        let table = self.table.lock();
        let owners = table.assigned_to.keys().filter_map(|owner| match owner {
            Owner::User(name) => Some(name),
            Owner::Node(_) => None,
        });
        table.signed_on.keys().chain(&table.stopped_users).chain(owners).copied().collect()
    }

    /// What the stops of an LTERM's terminal or user bar.
    pub fn barred_by_owner(&self, lterm: Name) -> Stopped {
        if !self.has_facts.load(Ordering::Relaxed) {
            return Stopped::empty();
        }
        match self.owner_of(lterm) {
            Owner::Node(name) => {
                barred_by(self.get(name).map_or_else(Stopped::empty, |it| it.state().stops()))
            }
            Owner::User(name) if self.is_stopped(name) => STOP,
            Owner::User(_) => Stopped::empty(),
        }
    }
}

impl Hub {
    /// The terminal that a client means by `name`: the one of that name, or the one that has the
    /// static LTERM of that name. A dynamic one is made if there is none.
    pub(crate) fn attach(&self, name: Name) -> Attached {
        let nodes = &self.desks.nodes;
        let is_lterm = !nodes.is_defined(name) && self.lterms.defined(name).is_some();
        match is_lterm.then(|| nodes.owner_of(name)) {
            Some(Owner::Node(node)) => self.make_node(node),
            _ => self.make_node(name),
        }
    }

    /// As [`Hub::attach`], but none where that would make a plain one.
    pub(crate) fn attach_if_known(&self, name: Name) -> Option<Attached> {
        let nodes = &self.desks.nodes;
        if nodes.is_defined(name) || self.lterms.defined(name).is_some() {
            return Some(self.attach(name));
        }
        nodes.has_facts.load(Ordering::Relaxed).then(|| nodes.get(name)).flatten()
    }

    pub(crate) fn make_node(&self, name: Name) -> Attached {
        let nodes = &self.desks.nodes;
        let node = nodes.defined.get(&name).cloned().unwrap_or_else(|| {
            let descriptor = self.definitions.descriptors.for_terminal(name);
            let needs_user = !self.is_master(name) && descriptor.is_some_and(|it| it.needs_user);
            let mut table = nodes.table.lock();
            table.dynamic.entry(name).or_insert_with(|| Node::new(name, None, needs_user)).clone()
        });
        Attached(node, nodes.table.clone())
    }

    fn is_master(&self, name: Name) -> bool {
        self.lterms.master() == Some(name)
    }

    /// Whether ETO's descriptors and time limits pass it by.
    pub(crate) fn is_static(&self, node: &Node) -> bool {
        node.definition.is_some() || self.lterms.defined(node.name).is_some()
    }

    /// The LTERMs that follow a user from one dynamic terminal to the next.
    pub(crate) fn lterms_of_user(&self, user: User) -> Vec<Name> {
        let descriptor = self.definitions.descriptors.for_user(user.descriptor);
        let listed = descriptor.map(|it| &it.lterms[..]).filter(|listed| !listed.is_empty());
        self.desks.nodes.after_assignment(Owner::User(user.name), listed.unwrap_or(&[user.name]))
    }

    /// The LTERMs whose output goes to a terminal now. Its input comes from the first.
    pub(crate) fn lterms_at(&self, node: &Node) -> Vec<Name> {
        let (nodes, name) = (&self.desks.nodes, [node.name]);
        let usual = nodes.at_home.get(&node.name).map_or(&name[..], Vec::as_slice);
        let own = nodes.after_assignment(Owner::Node(node.name), usual);
        match node.state().user {
            None => own,
            Some(user) if self.is_static(node) => {
                [own, nodes.after_assignment(Owner::User(user.name), &[])].concat()
            }
            Some(user) => [self.lterms_of_user(user), own].concat(),
        }
    }

    /// Stores a fact, with whatever else `work` does. The caller has the [turn](Nodes::turn).
    pub(crate) async fn establish(
        &self,
        fact: Fact,
        mut work: impl AsyncFnMut(&mut Unit) -> Result<(), UnitError>,
    ) -> Result<(), Refusal> {
        let (key, most) = (fact.key(), self.settings.terminals.lterms as usize);
        let nodes = &self.desks.nodes;
        let is_full = |table: &Table| {
            table.facts.len() >= most + nodes.defined.len() && !table.facts.contains(&key)
        };
        if !fact.is_default() && is_full(&nodes.table.lock()) {
            return Err(Refusal::TooMany("terminals.lterms"));
        }
        let store = async |unit: &mut Unit| {
            work(unit).await?;
            if fact.is_default() { unit.delete(&key) } else { unit.put(&key, fact.to_value()) }
        };
        let ((), _) = self.transact(store).await?;
        self.remember(&fact);
        if let Fact::Node(name, _) = fact {
            nodes
                .get(name)
                .iter()
                .for_each(|it| it.was_changed_here.store(true, Ordering::Relaxed));
        }
        Ok(())
    }

    fn remember(&self, fact: &Fact) {
        let nodes = &self.desks.nodes;
        let mut concerned = Vec::new();
        match *fact {
            Fact::Node(name, state) => {
                let node = self.make_node(name);
                let earlier = std::mem::replace(&mut *node.state.lock(), state);
                let is_plain = state == State::default() && !node.needs_user;
                node.is_plain.store(is_plain, Ordering::Relaxed);
                node.stir();
                node.changed.notify_waiters();
                let signed_on = &mut nodes.table.lock().signed_on;
                let left = earlier.user.filter(|user| signed_on.get(&user.name) == Some(&name));
                left.and_then(|user| signed_on.remove(&user.name));
                signed_on.extend(state.user.map(|user| (user.name, name)));
            }
            Fact::UserStopped(name, true) => drop(nodes.table.lock().stopped_users.insert(name)),
            Fact::UserStopped(name, false) => drop(nodes.table.lock().stopped_users.remove(&name)),
            Fact::Assigned(lterm, owner) => {
                concerned.push(nodes.owner_of(lterm));
                let mut table = nodes.table.lock();
                if let Some(earlier) = table.assigned.remove(&lterm)
                    && let Some(its) = table.assigned_to.get_mut(&earlier)
                    && its.remove(&lterm)
                    && its.is_empty()
                {
                    table.assigned_to.remove(&earlier);
                }
                if let Some(owner) = owner {
                    table.assigned.insert(lterm, owner);
                    table.assigned_to.entry(owner).or_default().insert(lterm);
                }
                drop(table);
                concerned.push(nodes.owner_of(lterm));
            }
        }
        for owner in concerned {
            let name = match owner {
                Owner::Node(name) => Some(name),
                Owner::User(user) => nodes.terminal_of(user),
            };
            name.and_then(|name| nodes.get(name)).iter().for_each(|it| it.changed.notify_waiters());
        }
        let mut table = nodes.table.lock();
        if fact.is_default() {
            table.facts.remove(&fact.key());
        } else {
            table.facts.insert(fact.key());
        }
        nodes.has_facts.store(!table.facts.is_empty(), Ordering::Relaxed);
        nodes.has_stopped_users.store(!table.stopped_users.is_empty(), Ordering::Relaxed);
    }

    pub(crate) async fn load_nodes(&self) -> Result<(), UnitError> {
        let _turn = self.desks.nodes.turn.lock().await;
        let (mut unit, all) = (self.store.begin_without_blocking(), Space::TERMINALS.key(&[b"F"]));
        let stored = unit.range(&all, &all.prefix_end(), Order::Ascending, usize::MAX).await?;
        // Another member of a plex may have undone some.
        let mut undone = self.desks.nodes.table.lock().facts.clone();
        undone.retain(|key| stored.binary_search_by(|fact| fact.0.cmp(key)).is_err());
        undone.iter().filter_map(Fact::default_under).for_each(|fact| self.remember(&fact));
        for (_, value) in stored {
            match Fact::from_value(&value)? {
                Fact::Node(name, state) if self.make_node(name).state() == state => {}
                fact => self.remember(&fact),
            }
        }
        Ok(())
    }
}
