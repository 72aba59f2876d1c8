//! Output waits until what it depends on is safe, and never waits for a core that is gone.

use std::time::Duration;

use downey_runtime::simulation::World;
use downey_runtime::{Core, DataFolder, GateClosed, UnitError};
use futures_util::FutureExt;

use crate::support::{System, key, put, settings, until, value};

#[test]
fn a_commit_is_seen_at_once_but_its_readers_wait_for_the_sync() {
    World::run(1, async |world| {
        let system = System::start(&world.env(&world.disk()), "data", &settings()).unwrap();
        let (store, gate) = (&system.store, system.store.gate());
        let written = put(store, &key(1), value(7));
        let mut reader = store.begin();
        assert_eq!(reader.get(&key(1)).now_or_never(), Some(Ok(Some(value(7)))));
        let read = reader.commit().unwrap();
        assert_eq!(read.position(), written.position());
        assert_eq!(gate.pass(read).now_or_never(), None);
        assert_eq!(gate.release(read.hold("reply")).await, Ok("reply"));
        assert_eq!((gate.safe_point(), store.statistics().log_syncs), (1, 1));
    });
}

#[test]
fn a_failed_sync_closes_the_gate_for_good() {
    World::run(1, async |world| {
        let disk = world.disk();
        let system = System::start(&world.env(&disk), "data", &settings()).unwrap();
        let (store, gate) = (&system.store, system.store.gate());
        let safe = put(store, &key(1), value(1));
        gate.pass(safe).await.unwrap();
        disk.set_failing_syncs(true);
        let lost = put(store, &key(2), value(2));
        assert_eq!(gate.pass(lost).await, Err(GateClosed));
        disk.set_failing_syncs(false);
        until(|| system.tree.is_finished()).await;
        assert_eq!((gate.pass(safe).await, gate.pass(lost).await), (Ok(()), Err(GateClosed)));
        let mut unit = store.begin();
        unit.put(&key(3), value(3)).unwrap();
        assert_eq!(unit.commit(), Err(UnitError::Halted));
    });
}

/// The next core writes to the same engine, so what the old one reads is a mixture.
#[test]
fn a_stopped_core_refuses_readers_and_checkpoints() {
    World::run(1, async |world| {
        let system = System::start(&world.env(&world.disk()), "data", &settings()).unwrap();
        let store = system.store.clone();
        store.gate().pass(put(&store, &key(1), value(1))).await.unwrap();
        system.stop().await;
        assert_eq!(store.begin().commit(), Err(UnitError::Halted));
        let checkpoint = tokio::time::timeout(Duration::from_secs(600), store.checkpoint());
        assert_eq!(checkpoint.await, Ok(Err(GateClosed)));
    });
}

#[test]
fn an_offline_job_is_told_why_its_work_is_not_safe() {
    World::run(1, async |world| {
        let disk = world.disk();
        let folder = DataFolder::open(&world.env(&disk), "data".as_ref(), &settings()).unwrap();
        let core = Core::recover(&folder, &settings()).unwrap();
        let store = core.store().clone();
        disk.set_failing_syncs(true);
        let fault = core.run_while(async { put(&store, &key(1), value(1)) }).await.unwrap_err();
        assert!(fault.to_string().starts_with("STO010"), "{fault}");
    });
}
