//! Multiple Systems Coupling: store-and-forward links between separate systems.
//!
//! A remote transaction has an ordinary [`Queue`](crate::queue::Queue), which a link drains in place
//! of a region. Everything else for another system waits on a `Path`. `departure` makes parcels,
//! `sources` picks them by priority, `session` carries them, and `arrival` takes them in.

mod arrival;
mod departure;
mod exit;
mod layout;
mod ledger;
mod link;
pub mod listener;
mod parcel;
mod session;
mod sources;
mod verify;
mod wire;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use arc_swap::ArcSwap;
pub(crate) use arrival::STRAYS;
use downey_config::{Name, Outline, Settings};
use downey_msc::Router;
pub use exit::{MscRouting, Paths, Routed};
pub(crate) use layout::{Layout, Path};
pub(crate) use link::{Link, Phase};
use parking_lot::Mutex;
use tokio::sync::oneshot;

type Enquiries = BTreeMap<u64, oneshot::Sender<Result<Box<Outline>, String>>>;

/// This system's part of the network.
pub struct Msc {
    layout: ArcSwap<Layout>,
    /// Whether there is any path. While there is none, a message costs one load of this.
    is_used: AtomicBool,
    router: Mutex<Router>,
    is_routing: AtomicBool,
    /// The `/MSVERIFY` commands that wait for an answer.
    enquiries: Mutex<Enquiries>,
}

impl Msc {
    pub(crate) fn new(settings: &Settings) -> Self {
        let router = Router::new(&settings.msc);
        Self {
            layout: ArcSwap::default(),
            is_used: AtomicBool::new(false),
            is_routing: AtomicBool::new(router.enabled),
            router: Mutex::new(router),
            enquiries: Mutex::default(),
        }
    }

    pub(crate) fn is_used(&self) -> bool {
        self.is_used.load(Ordering::Acquire)
    }

    pub(crate) fn layout(&self) -> Arc<Layout> {
        self.layout.load_full()
    }

    /// Whether `name` is an MSNAME that leads to another system.
    pub fn is_path(&self, name: Name) -> bool {
        self.is_used() && self.layout.load().paths.contains_key(&name)
    }

    /// Whether `name` is an LTERM of another system.
    pub fn is_remote_lterm(&self, name: Name) -> bool {
        self.is_used() && self.layout.load().path_of_lterm(name).is_some()
    }

    /// How many messages wait on the path that an MSNAME or a remote LTERM stands for.
    pub(crate) fn depth_towards(&self, name: Name) -> Option<u64> {
        let layout = self.is_used().then(|| self.layout.load())?;
        layout.paths.get(&name).or_else(|| layout.path_of_lterm(name)).map(|path| path.depth())
    }

    /// Reads or changes the workload router.
    pub(crate) fn with_router<T>(&self, work: impl FnOnce(&mut Router) -> T) -> T {
        let mut router = self.router.lock();
        let value = work(&mut router);
        self.is_routing.store(router.enabled, Ordering::Release);
        value
    }
}

/// Gives the reader of a link's batches a fuzzer's input.
#[doc(hidden)]
pub fn fuzz(batch: &[u8]) {
    parcel::Parcel::queued_at(batch);
    parcel::Parcel::unpack(batch).for_each(drop);
}
