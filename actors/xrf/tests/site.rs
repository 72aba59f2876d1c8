//! Systems that are only a core and a standby, on simulated machines.

use std::cell::RefCell;
use std::io;
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use downey_config::Settings;
use downey_runtime::simulation::{SimulatedDisk, World};
use downey_runtime::supervision::{Child, Place, Tree};
use downey_runtime::{Core, DataFolder, Key, Mode, Order, Space, Store, Value};
use downey_xrf::witness::{Record, Witness};
use downey_xrf::{Ending, Profile, Role, Standby, View};
use parking_lot::Mutex;
use tokio::task::JoinHandle;
use tokio::time::{sleep, timeout};

const DATA: Space = Space::FIRST_DATABASE;
/// Its place among the core's children.
const LOG_WRITER: usize = 1;

/// A witness in memory, which can be put out of reach.
#[derive(Default)]
pub struct Register {
    record: Mutex<Option<Record>>,
    pub down: AtomicBool,
}

impl Register {
    async fn travel(&self) -> io::Result<()> {
        sleep(Duration::from_millis(1)).await;
        if self.down.load(Ordering::Relaxed) { Err(io::Error::other("down")) } else { Ok(()) }
    }
}

#[async_trait]
impl Witness for Register {
    async fn read(&self) -> io::Result<Option<Record>> {
        self.travel().await.map(|()| self.record.lock().clone())
    }

    async fn swap(&self, expected: Option<&Record>, next: &Record) -> io::Result<Option<Record>> {
        if self.read().await?.as_ref() == expected {
            *self.record.lock() = Some(next.clone());
        }
        self.read().await
    }
}

/// One machine, and the process on it.
pub struct Host {
    pub disk: SimulatedDisk,
    pub settings: Settings,
    pub witness: Option<Arc<Register>>,
    pub programs: Vec<String>,
    pub address: String,
    /// Whether its next process never gets a log write done.
    pub log_hangs: bool,
    process: Option<(Standby, JoinHandle<()>)>,
    store: Rc<RefCell<Option<Store>>>,
    pub ending: Rc<RefCell<Option<Ending>>>,
}

impl Host {
    /// Its files and checkpoints are small, so that a short story uses many.
    pub fn new(world: &World, port: u16, witness: Option<&Arc<Register>>) -> Self {
        let mut settings = Settings::default();
        settings.log.file_size.0 = 32 << 10;
        settings.store.checkpoint_after.0 = 8 << 10;
        let (disk, witness, address) = (world.disk(), witness.cloned(), format!("10.0.0.1:{port}"));
        let (programs, process, store, ending) = Default::default();
        Self {
            disk,
            settings,
            witness,
            programs,
            address,
            log_hangs: false,
            process,
            store,
            ending,
        }
    }

    pub fn start(&mut self, world: &World) {
        let (env, settings) = (world.env(&self.disk), self.settings.clone());
        let listener = env.network().listen(self.address.parse().unwrap()).unwrap();
        let addresses = [("peer".into(), self.address.clone())].into();
        let profile = Profile { addresses, programs: self.programs.clone() };
        let witness = self.witness.clone().map(|witness| witness as Arc<dyn Witness>);
        let standby = Standby::new(&env, &settings, witness, listener, profile);
        (self.store, self.ending) = Default::default();
        let (handle, store, ending) = (standby.clone(), self.store.clone(), self.ending.clone());
        let log_hangs = self.log_hangs;
        let process = async move {
            let folder = DataFolder::open(&env, Path::new("data"), &settings).unwrap();
            let mut last = Ending::Rebuild;
            while last == Ending::Rebuild && standby.governs(&folder) {
                let (core, replica) = Core::recover_replica(&folder, &settings).unwrap();
                store.replace(Some(core.store().clone()));
                let mut tree = Tree::new(&env);
                let mut children = core.children();
                if log_hangs {
                    children[LOG_WRITER] = Child::task("log", Place::Shared, std::future::pending);
                }
                tree.core("core", [children, vec![standby.begin_life(replica)]].concat());
                let supervisor = tree.supervisor();
                let life = async {
                    let mut change = Ok(Role::Starting);
                    while let Ok(role) = change {
                        change = standby.change_from(role).await;
                    }
                    supervisor.stop();
                    change.unwrap_err()
                };
                last = tokio::join!(biased; tree.run(), life).1;
            }
            ending.replace(Some(last));
        };
        self.process = Some((handle, tokio::task::spawn_local(process)));
    }

    /// Cuts the power.
    pub async fn crash(&mut self) {
        let (_, process) = self.process.take().unwrap();
        process.abort();
        self.disk.cut_power();
        assert!(!process.await.is_err_and(|error| error.is_panic()));
        self.store.take();
        sleep(Duration::from_millis(1)).await;
    }

    pub fn standby(&self) -> &Standby {
        &self.process.as_ref().unwrap().0
    }

    pub fn view(&self) -> View {
        self.process.as_ref().map(|(standby, _)| standby.view()).unwrap_or_default()
    }

    pub fn store(&self) -> Store {
        self.store.borrow().clone().unwrap()
    }

    /// The store, for as long as this process lives.
    pub fn stores(&self) -> Rc<RefCell<Option<Store>>> {
        self.store.clone()
    }

    pub fn is_protected_active(&self) -> bool {
        self.view().role == Role::Active && self.view().protected
    }

    /// Why it refused to run.
    pub async fn refusal(&self) -> String {
        until("a refusal", || self.ending.borrow().is_some()).await;
        let Some(Ending::Fatal(text)) = self.ending.take() else { panic!("it did not fail") };
        text
    }
}

pub async fn until(what: &str, condition: impl Fn() -> bool) {
    let wait = async {
        while !condition() {
            sleep(Duration::from_millis(5)).await;
        }
    };
    timeout(Duration::from_secs(30), wait).await.unwrap_or_else(|_| panic!("waited for {what}"));
}

/// A protected pair, whose first is the active.
pub async fn pair(world: &World) -> [Host; 2] {
    let witness = Arc::default();
    let mut hosts = [1, 2].map(|port| Host::new(world, port, Some(&witness)));
    hosts[0].start(world);
    until("an active", || hosts[0].view().role == Role::Active).await;
    hosts[1].start(world);
    until("protection", || hosts.iter().all(|host| host.view().protected)).await;
    hosts
}

/// Adds one to a counter, and keeps a row for each of its last hundred values. Gives the new count
/// if that was acknowledged.
pub async fn count(store: &Store) -> Option<u64> {
    let (mut unit, counter) = (store.begin(), DATA.key(&[b"count"]));
    unit.lock(&counter, Mode::Exclusive).await.ok()?;
    let stored = unit.get(&counter).await.ok()?;
    let count = stored.map_or(0, |value| u64::from_le_bytes(value[..].try_into().unwrap())) + 1;
    unit.put(&counter, count.to_le_bytes().into()).ok()?;
    unit.put(&DATA.key(&[b"row", &count.to_be_bytes()]), [count as u8; 100].into()).ok()?;
    unit.delete(&DATA.key(&[b"row", &count.saturating_sub(100).to_be_bytes()])).ok()?;
    store.gate().pass(unit.commit().ok()?).await.ok().map(|()| count)
}

pub async fn count_times(store: &Store, times: usize) {
    for _ in 0..times {
        count(store).await.expect("it is the active");
    }
}

pub async fn contents(store: &Store) -> Vec<(Key, Value)> {
    store.begin().range(&DATA.key(&[]), &DATA.end(), Order::Ascending, 1000).await.unwrap()
}
