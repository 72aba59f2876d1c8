//! Units that contend for locks.

use std::time::Duration;

use downey_runtime::simulation::World;
use downey_runtime::{Mode, Order, Space, Store, Unit, UnitError};
use fastrand::Rng;
use futures_util::FutureExt;

use crate::support::{SPACE, System, contents, key, number, on_this_thread, put, settings, value};

const ACCOUNTS: u64 = 6;
const TOTAL: u64 = 1_000_000;

fn sum(entries: &[(downey_runtime::Key, downey_runtime::Value)]) -> u64 {
    entries.iter().map(|(_, value)| number(value)).sum()
}

/// An audit, or transfers. An empty account is deleted, so audits must lock gaps too.
async fn attempt(mut unit: Unit, mut random: Rng) -> Result<(), UnitError> {
    if random.u8(..4) == 0 {
        let order = if random.bool() { Order::Ascending } else { Order::Descending };
        let middle = key(random.u64(..ACCOUNTS));
        let low = unit.scan(&key(0), &middle, order, 100, Mode::Shared).await?;
        tokio::task::yield_now().await;
        let high = unit.scan(&middle, &SPACE.end(), order, 100, Mode::Shared).await?;
        assert_eq!(sum(&low) + sum(&high), TOTAL);
        return Ok(());
    }
    let mut carried = 0;
    for stops_left in (0..random.u8(2..5)).rev() {
        let account = key(random.u64(..ACCOUNTS));
        unit.lock(&account, if random.bool() { Mode::Shared } else { Mode::Exclusive }).await?;
        let balance = carried + unit.get(&account).await?.map_or(0, |value| number(&value));
        tokio::task::yield_now().await;
        unit.lock(&account, Mode::Exclusive).await?;
        carried = if stops_left == 0 { 0 } else { balance / random.u64(1..4) };
        match balance - carried {
            0 => unit.delete(&account)?,
            left => unit.put(&account, value(left))?,
        }
    }
    unit.commit().map(drop)
}

async fn work(store: Store, seed: u64, units: u64) {
    for number in 0..units {
        let mut unit = store.begin();
        let age = unit.age();
        for runs in 1.. {
            match attempt(unit, Rng::with_seed(seed * 1000 + number)).await {
                Err(UnitError::Deadlock) => unit = store.begin_again(age),
                outcome => {
                    outcome.unwrap();
                    break;
                }
            }
            assert!(runs < 200, "unit {number} of seed {seed} starves");
        }
    }
}

#[test]
fn simulated_units_all_finish_and_keep_their_sum() {
    let mut deadlocks = 0;
    for seed in 0..40 {
        World::run(seed, async |world| {
            let mut settings = settings();
            settings.limits.locks = [2, 4096][seed as usize % 2];
            settings.store.checkpoint_after = "1KiB".parse().unwrap();
            let system = System::start(&world.env(&world.disk()), "data", &settings).unwrap();
            let store = &system.store;
            let _ = put(store, &key(0), value(TOTAL));
            let workers =
                (0..8).map(|at| tokio::task::spawn_local(work(store.clone(), seed * 8 + at, 15)));
            for worker in workers.collect::<Vec<_>>() {
                let finished = tokio::time::timeout(Duration::from_secs(600), worker).await;
                finished.unwrap_or_else(|_| panic!("seed {seed} is stuck")).unwrap();
            }
            assert_eq!(sum(&contents(store).await), TOTAL);
            deadlocks += store.statistics().deadlocks;
        });
    }
    assert!(deadlocks > 100);
}

#[test]
fn units_on_real_threads_all_finish_and_keep_their_sum() {
    let store = Store::in_memory();
    let _ = put(&store, &key(0), value(TOTAL));
    std::thread::scope(|scope| {
        for thread in 0..4 {
            let workers = [0, 4].map(|task| work(store.clone(), thread + task, 300));
            scope.spawn(move || {
                on_this_thread(async {
                    for worker in workers.map(tokio::task::spawn_local) {
                        let finished = tokio::time::timeout(Duration::from_secs(120), worker);
                        finished.await.expect("a unit is stuck").unwrap();
                    }
                })
            });
        }
    });
    assert_eq!(sum(&on_this_thread(contents(&store))), TOTAL);
    assert!(store.statistics().deadlocks > 0);
}

fn is_free(store: &Store, key: &[u8], mode: Mode) -> bool {
    store.begin().lock(key, mode).now_or_never().is_some()
}

#[test]
fn many_locks_escalate_to_their_space_alone() {
    World::run(1, async |world| {
        let mut settings = settings();
        settings.limits.locks = 3;
        let system = System::start(&world.env(&world.disk()), "data", &settings).unwrap();
        let (store, mut unit) = (&system.store, system.store.begin());
        for at in 0..4 {
            assert!(is_free(store, &key(99), Mode::Exclusive));
            unit.lock(&key(at), Mode::Shared).await.unwrap();
        }
        assert!(!is_free(store, &key(99), Mode::Exclusive));
        assert!(is_free(store, &key(99), Mode::Shared));
        assert!(is_free(store, &Space(SPACE.0 + 1).key(&[]), Mode::Exclusive));
        // A key that is too short to name a space is covered by none.
        for short in b'a'..b'g' {
            unit.lock(&[short], Mode::Exclusive).await.unwrap();
            assert!(!is_free(store, &[short], Mode::Shared));
        }
        drop(unit);
        assert!(is_free(store, &key(0), Mode::Exclusive));
    });
}

#[test]
fn a_scan_locks_as_far_as_it_read() {
    on_this_thread(async {
        let store = Store::in_memory();
        for at in [2, 4, 6] {
            let _ = put(&store, &key(at), value(at));
        }
        for (order, limit, locked) in [
            (Order::Ascending, 2, 1..5),
            (Order::Descending, 1, 6..8),
            (Order::Ascending, 4, 1..8),
            (Order::Ascending, 0, 0..0),
        ] {
            let mut unit = store.begin();
            unit.scan(&key(1), &key(8), order, limit, Mode::Shared).await.unwrap();
            let found = (0..10).filter(|&at| !is_free(&store, &key(at), Mode::Exclusive));
            assert_eq!(found.collect::<Vec<_>>(), Vec::from_iter(locked));
        }
    });
}
