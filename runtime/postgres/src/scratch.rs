//! Empty plexes for the test suites, which run on PostgreSQL if `PLEX_TEST_URL` names a database.

use std::cell::RefCell;
use std::collections::VecDeque;

use downey_config::Settings;
use downey_runtime::env::Thread;
use downey_runtime::{Core, DataFolder, Env, Store};
use tokio_postgres::NoTls;

/// A test may go on using its first store, and its latest ones, up to this many in all.
const KEPT: usize = 4;

thread_local! {
    static CORES: RefCell<VecDeque<Core>> = RefCell::default();
}

/// The `plex.url` of a new schema in that database; none if the variable is not set.
pub fn url() -> Option<String> {
    let database = std::env::var("PLEX_TEST_URL").ok()?;
    crate::install();
    let schema = format!("plex_{:x}", Env::real().random());
    let create = async || {
        let (client, connection) = tokio_postgres::connect(&database, NoTls).await?;
        tokio::task::spawn_local(connection);
        client.batch_execute(&format!("CREATE SCHEMA {schema}")).await
    };
    let run = || Thread::new().expect("a thread starts").run(create());
    let created = std::thread::scope(|scope| scope.spawn(run).join());
    created.expect("it does not panic").expect("PLEX_TEST_URL names a database that can be used");
    Some(format!("{database}?options=-csearch_path%3D{schema}"))
}

/// An empty store that never has to be waited for: in a new plex if there can be one, and otherwise
/// in memory.
pub fn store() -> Store {
    let Some(url) = url() else { return Store::in_memory() };
    let mut settings = Settings::default();
    settings.plex.url = url;
    let folder = DataFolder::open(&Env::in_memory(), "data".as_ref(), &settings);
    let core = folder.and_then(|it| Core::recover(&it, &settings)).expect("a new plex is joined");
    let store = core.store().clone();
    store.keep_in_step();
    CORES.with_borrow_mut(|cores| {
        cores.push_back(core);
        if cores.len() > KEPT {
            cores.remove(1);
        }
    });
    store
}
