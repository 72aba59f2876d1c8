//! Units against a plain ordered map, on each engine.

use std::collections::BTreeMap;

use downey_config::{Name, Settings};
use downey_runtime::simulation::World;
use downey_runtime::{Env, Key, Mode, Order, QueueId, Store, Unit, UnitError, Value};
use fastrand::Rng;

use crate::support::{SPACE, System, contents, key, on_this_thread, put, settings, value};

type Model = BTreeMap<Key, Value>;

/// Neighbours, prefixes of each other, and keys too long to be kept inline.
fn any_key(random: &mut Rng) -> Key {
    let tail: &[u8] = [&[][..], &[0], &[255; 40]][random.usize(..3)];
    Key::joined(&[&key(random.u64(..200)), tail])
}

async fn compare_a_range(unit: &mut Unit, model: &Model, random: &mut Rng) {
    let (from, to) = (any_key(random), any_key(random));
    let order = if random.bool() { Order::Ascending } else { Order::Descending };
    let limit = [0, 1, 2, 7, 300, usize::MAX][random.usize(..6)];
    let within = model.range(&from..(&to).max(&from));
    let mut expected: Vec<_> = within.map(|(key, value)| (key.clone(), value.clone())).collect();
    if order == Order::Descending {
        expected.reverse();
    }
    expected.truncate(limit);
    let found = match random.bool() {
        true => unit.range(&from, &to, order, limit).await,
        false => unit.scan(&from, &to, order, limit, Mode::Shared).await,
    };
    assert_eq!(found.unwrap(), expected, "{from:?} to {to:?}, {order:?}, {limit}");
}

async fn one_unit(store: &Store, committed: &mut Model, random: &mut Rng) {
    let mut unit = if random.bool() { store.begin() } else { store.begin_without_blocking() };
    let (mut model, mut savepoints) = (committed.clone(), Vec::new());
    for _ in 0..random.usize(..25) {
        let key = any_key(random);
        match random.u8(..20) {
            0..5 => {
                for _ in 0..random.usize(1..30) {
                    let (key, value) = (any_key(random), vec![random.u8(..); random.usize(..9)]);
                    unit.put(&key, value[..].into()).unwrap();
                    model.insert(key, value.into());
                }
            }
            5..7 => {
                let run: Vec<_> = model.range(key..).take(random.usize(..80)).collect();
                for key in run.iter().map(|entry| entry.0.clone()).collect::<Vec<_>>() {
                    unit.delete(&key).unwrap();
                    model.remove(&key);
                }
            }
            7..10 => assert_eq!(unit.get(&key).await.unwrap().as_ref(), model.get(&key)),
            10..12 => savepoints.push((unit.savepoint(), model.clone())),
            12 if !savepoints.is_empty() => {
                savepoints.truncate(random.usize(1..=savepoints.len()));
                let (savepoint, then) = savepoints.last().unwrap();
                unit.roll_back_to(*savepoint);
                model = then.clone();
            }
            13 if random.bool() => {
                unit.roll_back();
                (model, savepoints) = (committed.clone(), Vec::new());
            }
            _ => compare_a_range(&mut unit, &model, random).await,
        }
    }
    if random.u8(..5) > 0 {
        let _ = unit.commit().unwrap();
        *committed = model;
    }
}

async fn conform(seed: u64, start: impl Fn() -> System) {
    let (mut random, mut model) = (Rng::with_seed(seed), Model::new());
    for _ in 0..5 {
        let system = start();
        let store = &system.store;
        assert!(contents(store).await.into_iter().eq(model.clone()), "seed {seed}");
        for _ in 0..25 {
            one_unit(store, &mut model, &mut random).await;
            if random.u8(..8) == 0 {
                store.checkpoint().await.unwrap();
            }
        }
        store.gate().pass(store.token()).await.unwrap();
        system.stop().await;
    }
}

#[test]
fn the_memory_engine_conforms() {
    let mut settings = settings();
    settings.store.checkpoint_after = "32KiB".parse().unwrap();
    for seed in 0..6 {
        World::run(seed, async |world| {
            let env = world.env(&world.disk());
            conform(seed, || System::start(&env, "data", &settings).unwrap()).await;
        });
    }
}

#[test]
fn fjall_conforms() {
    let folder = tempfile::tempdir().unwrap();
    on_this_thread(conform(7, || System::start_real(folder.path(), &settings())));
}

/// The overlay hashes these, and must find their order for whichever reader comes first.
#[test]
fn thousands_of_changes_by_key_are_then_read_in_order() {
    let folder = tempfile::tempdir().unwrap();
    let (mut random, mut model) = (Rng::with_seed(3), Model::new());
    on_this_thread(async {
        let system = System::start_real(folder.path(), &Settings::default());
        let store = &system.store;
        for first_reader in ["checkpoint", "snapshot", "scan", "nobody"] {
            store.checkpoint().await.unwrap();
            for _ in 0..3000 {
                let (key, mut unit) = (key(random.u64(..4000)), store.begin());
                assert_eq!(unit.get(&key).await.unwrap().as_ref(), model.get(&key));
                let value = Value::from(vec![random.u8(..); random.usize(98..100)]);
                unit.put(&key, value.clone()).unwrap();
                model.insert(key, value);
                let _ = unit.commit().unwrap();
            }
            let mut unit = match first_reader {
                "checkpoint" => store.checkpoint().await.map(|_| store.begin()).unwrap(),
                "snapshot" => store.begin_snapshot(),
                "scan" => store.begin(),
                _ => continue,
            };
            let (from, to) = (SPACE.key(&[]), SPACE.end());
            let all = unit.range(&from, &to, Order::Descending, usize::MAX).await.unwrap();
            assert!(all.into_iter().rev().eq(model.clone()), "{first_reader}");
        }
        store.gate().pass(store.token()).await.unwrap();
        system.stop().await;
        let system = System::start_real(folder.path(), &Settings::default());
        assert!(contents(&system.store).await.into_iter().eq(model));
        system.stop().await;
    });
}

#[test]
#[ignore = "needs PostgreSQL; `.ci/plex` runs it"]
fn postgresql_conforms_with_and_without_another_member() {
    for has_company in [false, true] {
        let mut settings = settings();
        settings.plex.url = downey_postgres::scratch::url().expect("PLEX_TEST_URL is set");
        let _other = has_company.then(|| crate::members::join(&settings.plex.url, 2));
        let start = || System::start(&Env::in_memory(), "data", &settings).unwrap();
        on_this_thread(conform(7, start));
    }
}

#[test]
fn limits_are_refused_and_the_longest_key_works() {
    let (folder, mut settings) = (tempfile::tempdir().unwrap(), settings());
    settings.limits.unit_size = "64KiB".parse().unwrap();
    on_this_thread(async {
        let system = System::start_real(folder.path(), &settings);
        let longest = SPACE.key(&[&[1; Key::MAX_BYTES - 4]]);
        let _ = put(&system.store, &longest, value(1));
        system.store.checkpoint().await.unwrap();
        let mut unit = system.store.begin();
        let found = unit.scan(&longest, &SPACE.end(), Order::Ascending, 1, Mode::Shared).await;
        assert_eq!(found, Ok(vec![(longest.clone(), value(1))]));
        let too_long = Err(UnitError::KeyTooLong(Key::MAX_BYTES + 1));
        assert_eq!(unit.put(&longest.successor(), value(1)), too_long);
        assert_eq!(unit.get(&[]).await, Ok(None));
        for reserved in [&[][..], &[0], &[0; 4]] {
            assert_eq!(unit.put(reserved, value(1)), Err(UnitError::KeyReserved));
        }
        let large = Value::from(vec![0; 20_000]);
        for number in [1, 1, 1, 1, 1, 2, 3] {
            unit.put(&key(number), large.clone()).unwrap();
        }
        assert_eq!(unit.put(&key(4), large), Err(UnitError::TooLarge { limit: 65_536 }));
        system.stop().await;
    });
}

#[test]
fn a_message_is_taken_once_and_output_follows_savepoints() {
    on_this_thread(async {
        let (store, queue) = (Store::in_memory(), QueueId { kind: 1, name: Name::new("Q") });
        let mut unit = store.begin();
        unit.enqueue(queue, value(1)).unwrap();
        let savepoint = unit.savepoint();
        unit.enqueue(queue, value(2)).unwrap();
        unit.roll_back_to(savepoint);
        let message = queue.message_key(unit.commit().unwrap().position(), 0);
        assert_eq!(store.queue(queue).depth(), 1);
        assert_eq!(store.begin().claim(&message).await, Ok(Some(value(1))));
        let mut unit = store.begin();
        assert_eq!(unit.claim(&message).await, Ok(Some(value(1))));
        assert_eq!(unit.claim(&message).await, Ok(None));
        let _ = unit.commit().unwrap();
        assert_eq!(store.begin().claim(&message).await, Ok(None));
        assert_eq!(store.queue(queue).depth(), 0);
    });
}
