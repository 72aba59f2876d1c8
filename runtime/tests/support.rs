//! What the tests share.

use std::path::Path;
use std::time::{Duration, Instant};

use downey_config::Settings;
use downey_runtime::env::Thread;
use downey_runtime::supervision::{Ending, Supervisor, Tree};
use downey_runtime::{Core, DataFolder, Env, Key, OpenError, Order, Space, Store, Token, Value};
use tokio::task::JoinHandle;

pub const SPACE: Space = Space::FIRST_DATABASE;

pub fn key(number: u64) -> Key {
    SPACE.key(&[&number.to_be_bytes()])
}

pub fn value(number: u64) -> Value {
    number.to_be_bytes().into()
}

pub fn number(value: &[u8]) -> u64 {
    u64::from_be_bytes(*value.first_chunk().unwrap())
}

/// The smallest log files, so that a few commits fill one.
pub fn settings() -> Settings {
    let mut settings = Settings::default();
    settings.log.file_size = "16KiB".parse().unwrap();
    settings
}

/// The same, with so many keys. Each is made of its number.
pub fn with_keys(count: u8) -> Settings {
    let mut settings = settings();
    settings.encryption.key_command = (1..=count).map(|it| format!("echo {it:064};")).collect();
    settings
}

pub fn on_this_thread<T>(future: impl Future<Output = T>) -> T {
    Thread::new().unwrap().run(future)
}

pub async fn until(mut condition: impl FnMut() -> bool) {
    let began = tokio::time::Instant::now();
    while !condition() {
        assert!(began.elapsed() < Duration::from_secs(60), "the condition never held");
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
}

pub fn put(store: &Store, key: &Key, value: Value) -> Token {
    let mut unit = store.begin();
    unit.put(key, value).unwrap();
    unit.commit().unwrap()
}

pub async fn contents(store: &Store) -> Vec<(Key, Value)> {
    store.begin().range(&SPACE.key(&[]), &SPACE.end(), Order::Ascending, usize::MAX).await.unwrap()
}

/// A core whose actors run.
pub struct System {
    pub store: Store,
    pub tree: JoinHandle<Ending>,
    supervisor: Supervisor,
    _core: Core,
    _folder: DataFolder,
}

impl System {
    pub fn start(
        env: &Env,
        path: impl AsRef<Path>,
        settings: &Settings,
    ) -> Result<Self, OpenError> {
        let folder = DataFolder::open(env, path.as_ref(), settings)?;
        let core = match settings.plex.is_on() {
            true => Core::join(&folder, settings, Some(b""))?,
            false => Core::recover(&folder, settings)?,
        };
        let mut tree = Tree::new(env);
        tree.core("core", core.children());
        let (store, supervisor) = (core.store().clone(), tree.supervisor());
        let tree = tokio::task::spawn_local(tree.run());
        Ok(Self { store, tree, supervisor, _core: core, _folder: folder })
    }

    /// A process that another test is starting shares our locks until it runs its own program.
    pub fn start_real(path: &Path, settings: &Settings) -> Self {
        let began = Instant::now();
        loop {
            match Self::start(&Env::real(), path, settings) {
                Err(OpenError::InUse(_)) if began.elapsed().as_secs() < 60 => {
                    std::thread::sleep(Duration::from_millis(1));
                }
                started => return started.unwrap(),
            }
        }
    }

    /// Stops without a checkpoint.
    pub async fn stop(self) -> Ending {
        self.supervisor.stop();
        self.tree.await.unwrap()
    }
}
