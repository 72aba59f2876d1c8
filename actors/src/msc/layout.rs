//! The links and paths in force: those of the source, with what commands have changed laid over.
//!
//! Only the changes are stored, so an edit of the source counts at the next start for every
//! resource that no command has touched.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use bincode::{Decode, Encode};
use downey_config::settings::msc::LOCAL;
use downey_config::{LinkPath, LogicalLink, Name, Network, PhysicalLink, Sysid};
use downey_runtime::record::Record;
use downey_runtime::{Key, QueueId, Space, Store, StoredQueue, UnitError};

use super::{Link, ledger, link};
use crate::{Hub, groups};

/// The kind of a path's first subqueue. The three after it are the others.
const FIRST_SUBQUEUE: u8 = 70;
pub(super) const SUBQUEUES: usize = 4;

/// An MSNAME that leads to another system, and the messages that wait for it.
pub(crate) struct Path {
    pub name: Name,
    pub remote: Sysid,
    pub local: Sysid,
    pub link: Option<Arc<Link>>,
    /// The most urgent first.
    pub(super) subqueues: [Arc<StoredQueue>; SUBQUEUES],
    pub traffic: Arc<Traffic>,
}

/// What has left along a path since the tree started.
#[derive(Default)]
pub(crate) struct Traffic {
    pub sent: AtomicU64,
    pub waited_us: AtomicU64,
}

fn subqueue(name: Name, index: usize) -> QueueId {
    QueueId { kind: FIRST_SUBQUEUE + index as u8, name }
}

impl Path {
    pub fn depth(&self) -> u64 {
        self.subqueues.iter().map(|queue| queue.depth()).sum()
    }

    pub fn is_live(&self) -> bool {
        self.link.as_ref().is_some_and(|link| link.is_active())
    }

    pub(super) fn subqueue(&self, index: usize) -> QueueId {
        subqueue(self.name, index)
    }

    /// The subqueue for what a transaction of this priority has caused.
    pub(super) fn subqueue_for(&self, priority: u8) -> QueueId {
        self.subqueue(SUBQUEUES - 1 - usize::from(priority / 4).min(SUBQUEUES - 1))
    }
}

/// A [`Network`], indexed, with the state of each link and path.
#[derive(Default)]
pub(crate) struct Layout {
    pub network: Network,
    pub links: BTreeMap<Name, Arc<Link>>,
    pub paths: BTreeMap<Name, Arc<Path>>,
    by_sysid: BTreeMap<Sysid, Arc<Path>>,
    pub locals: BTreeSet<Sysid>,
    /// The paths that take no new input from terminals.
    pub stopped_paths: BTreeSet<Name>,
}

impl Layout {
    fn after(&self, network: Network, stopped_paths: BTreeSet<Name>, store: &Store) -> Self {
        let link = |name| self.links.get(&name).cloned().unwrap_or_else(|| Link::new(name).into());
        let links: BTreeMap<_, _> = network.links.keys().map(|&name| (name, link(name))).collect();
        let paths = network.paths.iter().filter_map(|(&name, path)| {
            Some(Arc::new(Path {
                name,
                remote: path.remote?,
                local: path.local,
                link: path.link.and_then(|link| links.get(&link).cloned()),
                subqueues: std::array::from_fn(|index| store.queue(subqueue(name, index))),
                traffic: self.paths.get(&name).map(|old| old.traffic.clone()).unwrap_or_default(),
            }))
        });
        let paths: BTreeMap<_, _> = paths.map(|path| (path.name, path)).collect();
        let by_sysid = paths.values().map(|path| (path.remote, path.clone())).collect();
        Self { locals: network.local_sysids(), network, links, paths, by_sysid, stopped_paths }
    }

    pub fn owns(&self, sysid: Sysid) -> bool {
        self.locals.contains(&sysid)
    }

    pub fn path_to(&self, sysid: Sysid) -> Option<&Arc<Path>> {
        self.by_sysid.get(&sysid)
    }

    pub fn path_of_lterm(&self, lterm: Name) -> Option<&Arc<Path>> {
        self.paths.get(self.network.lterms.get(&lterm)?)
    }

    pub fn path_of_code(&self, code: Name) -> Option<&Arc<Path>> {
        self.path_to(self.network.codes.get(&code)?.0)
    }

    /// The remote transactions whose path is `path`.
    pub fn codes_on(&self, path: &Path) -> impl Iterator<Item = Name> {
        let remote = path.remote;
        self.network.codes.iter().filter(move |(_, it)| it.0 == remote).map(|(&code, _)| code)
    }

    pub fn paths_on(&self, link: Name) -> impl Iterator<Item = &Arc<Path>> {
        self.paths.values().filter(move |path| path.link.as_ref().is_some_and(|it| it.name == link))
    }
}

/// The resources that differ from the source. None is one that was deleted.
type Patch<T> = BTreeMap<Name, Option<T>>;

fn patch<T: Clone + PartialEq>(source: &BTreeMap<Name, T>, now: &BTreeMap<Name, T>) -> Patch<T> {
    let changed = source.keys().chain(now.keys()).filter(|name| source.get(name) != now.get(name));
    changed.map(|&name| (name, now.get(&name).cloned())).collect()
}

fn lay_over<T>(resources: &mut BTreeMap<Name, T>, patch: Patch<T>) {
    for (name, change) in patch {
        match change {
            Some(resource) => resources.insert(name, resource),
            None => resources.remove(&name),
        };
    }
}

#[derive(Default, Encode, Decode)]
struct Changes {
    physical_links: Patch<PhysicalLink>,
    links: Patch<LogicalLink>,
    paths: Patch<LinkPath>,
    lterms: Patch<Name>,
    codes: Patch<(Sysid, Sysid)>,
    routing: Patch<bool>,
    stopped: BTreeSet<Name>,
    stopped_paths: BTreeSet<Name>,
}

impl Record for Changes {
    const KIND: &'static str = "MSC definition";
    const VERSION: u8 = 2;

    fn migrate(version: u8, bytes: &[u8]) -> Option<Self> {
        // The first version ends before `stopped_paths`, and an empty set is one zero byte.
        (version == 1).then(|| Self::from_value(&[&[2], bytes, &[0]].concat()).ok())?
    }
}

fn changes_key() -> Key {
    Space::LINKS.key(&[b"C"])
}

impl Hub {
    /// Reads the network's definitions. It must come before any message is routed or scheduled.
    pub(crate) async fn load_network(&self) -> Result<(), UnitError> {
        let stored = self.store.begin_without_blocking().get(&changes_key()).await?;
        let changes = stored.map(|value| Changes::from_value(&value)).transpose()?;
        let (changes, mut network) =
            (changes.unwrap_or_default(), self.definitions.network.clone());
        lay_over(&mut network.physical_links, changes.physical_links);
        lay_over(&mut network.links, changes.links);
        lay_over(&mut network.paths, changes.paths);
        lay_over(&mut network.lterms, changes.lterms);
        lay_over(&mut network.codes, changes.codes);
        lay_over(&mut network.routing, changes.routing);
        // The source may since have given a created link's number to another.
        let mut numbers = BTreeSet::new();
        let mut last = network.links.values().map(|link| link.number).max().unwrap_or(0);
        for link in network.links.values_mut().filter(|link| !numbers.insert(link.number)) {
            last += 1;
            link.number = last;
        }
        self.lay_out(network, &changes.stopped, changes.stopped_paths);
        Ok(())
    }

    /// Makes the links, and the queues that they drain, fit the source and the codes in force.
    pub(crate) async fn follow_network(self: &Arc<Self>) -> Result<(), UnitError> {
        let before = self.msc.layout();
        self.load_network().await?;
        self.match_link_actors(&before);
        Ok(())
    }

    /// Reads the network's definitions, and starts an actor for each link.
    pub async fn start_network(self: &Arc<Self>) -> Result<(), UnitError> {
        self.follow_network().await?;
        let layout = self.msc.layout();
        for flaw in layout.network.flaws() {
            self.tell_master(format!(
                "MSC008 the source no longer fits what commands have changed: {} {}: {}. Mend it \
                 with UPDATE or DELETE.",
                flaw.kind, flaw.name, flaw.message
            ))?;
        }
        let routed = self.msc.with_router(|router| {
            let pinned = router.affinities().iter().flat_map(|affinity| &affinity.paths);
            pinned.chain(router.goals().keys()).copied().collect::<BTreeSet<_>>()
        });
        for name in routed.iter().filter(|&&it| it != LOCAL && !layout.paths.contains_key(&it)) {
            self.tell_master(format!(
                "MSC008 msc.goals or msc.affinities names {name}, which is no MSNAME, so the \
                 router passes it over. QRY MSNAME lists them."
            ))?;
        }
        if !layout.links.is_empty() {
            ledger::survey(self, &layout).await?;
        }
        Ok(())
    }

    /// Durably replaces the definitions. Only the console calls it, one change at a time.
    pub(crate) async fn change_network(
        self: &Arc<Self>,
        network: Network,
        stopped: &BTreeSet<Name>,
    ) -> Result<(), UnitError> {
        self.store_network(network, stopped, self.msc.layout().stopped_paths.clone()).await
    }

    /// As [`Hub::change_network`], and with other stopped paths.
    pub(crate) async fn store_network(
        self: &Arc<Self>,
        network: Network,
        stopped: &BTreeSet<Name>,
        mut stopped_paths: BTreeSet<Name>,
    ) -> Result<(), UnitError> {
        stopped_paths.retain(|name| network.paths.contains_key(name));
        let source = &self.definitions.network;
        let changes = Changes {
            physical_links: patch(&source.physical_links, &network.physical_links),
            links: patch(&source.links, &network.links),
            paths: patch(&source.paths, &network.paths),
            lterms: patch(&source.lterms, &network.lterms),
            codes: patch(&source.codes, &network.codes),
            routing: patch(&source.routing, &network.routing),
            stopped: stopped.iter().copied().filter(|it| network.links.contains_key(it)).collect(),
            stopped_paths,
        };
        let ((), _) =
            self.transact(async |unit| unit.put(&changes_key(), changes.to_value())).await?;
        let before = self.msc.layout();
        self.lay_out(network, stopped, changes.stopped_paths);
        self.match_link_actors(&before);
        Ok(())
    }

    fn lay_out(&self, network: Network, stopped: &BTreeSet<Name>, stopped_paths: BTreeSet<Name>) {
        let layout = Arc::new(self.msc.layout.load().after(network, stopped_paths, &self.store));
        self.msc.layout.store(layout.clone());
        self.msc.is_used.store(!layout.network.paths.is_empty(), Ordering::Release);
        let remote = layout.network.codes.keys().filter_map(|code| self.queues.get(code));
        for queue in self.queues.made().filter(|it| it.is_remote()).chain(remote) {
            let code = &queue.definition.code;
            let link = layout.path_of_code(*code).and_then(|path| path.link.clone());
            queue.set_outlet(layout.network.codes.contains_key(code), link);
        }
        layout.links.values().for_each(|link| link.set_stopped(stopped.contains(&link.name)));
    }

    fn match_link_actors(self: &Arc<Self>, before: &Layout) {
        let now = self.msc.layout();
        for name in before.links.keys().filter(|name| !now.links.contains_key(name)) {
            self.supervisor.remove(groups::NETWORK, &link::actor_name(*name));
        }
        now.links
            .values()
            .for_each(|it| self.supervisor.add(groups::NETWORK, link::child(self, it)));
    }

    /// How many messages wait for a path: on it, and on the queues of its transactions.
    pub(crate) fn waiting_for(&self, layout: &Layout, path: &Path) -> u64 {
        let queues = layout.codes_on(path).filter_map(|code| self.queues.get(&code));
        path.depth() + queues.map(|queue| queue.waiting()).sum::<u64>()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn changes_of_the_first_version_are_read() {
        let link = Name::new("LINK1");
        let first = (1_u8, [0_u8; 6], BTreeSet::from([link]));
        let stored = bincode::encode_to_vec(first, bincode::config::standard()).unwrap();
        let changes = Changes::from_value(&stored).unwrap();
        assert_eq!((changes.stopped, changes.stopped_paths), ([link].into(), [].into()));
    }
}
