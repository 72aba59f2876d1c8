//! Concurrent units on a disk that loses power, fills up and fails.
//!
//! After each restart the store must equal the commits up to some position, replayed in order, and
//! that position must cover every token that passed the gate.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::rc::Rc;
use std::time::Duration;

use downey_config::Name;
use downey_runtime::simulation::World;
use downey_runtime::supervision::Ending;
use downey_runtime::{Key, Mode, OpenError, Order, QueueId, Store, UnitError, Value};
use tokio::time::sleep;

use crate::support::{System, contents, key, number, value, with_keys};

/// One seed in so many runs with encryption.
const ENCRYPTED_EVERY: u64 = 12;
const QUEUES: [QueueId; 2] =
    [QueueId { kind: 1, name: Name::new("A") }, QueueId { kind: 1, name: Name::new("B") }];

#[derive(Default)]
struct History {
    /// The changes of the commit at each position, from 1.
    commits: Vec<Vec<(Key, Option<Value>)>>,
    acknowledged: u64,
}

async fn one_unit(store: &Store, history: &RefCell<History>) -> Result<(), UnitError> {
    let random = |bound| store.env().random() % bound;
    let (mut unit, mut changes) = (store.begin(), Vec::new());
    let queue = QUEUES[random(2) as usize];
    for (message, _) in
        unit.range(&queue.start(), &queue.end(), Order::Ascending, random(3) as usize).await?
    {
        if unit.claim(&message).await?.is_some() {
            changes.push((message, None));
        }
    }
    for _ in 0..=random(3) {
        let key = key(random(24));
        unit.lock(&key, Mode::Exclusive).await?;
        let count = unit.get(&key).await?.map_or(0, |value| number(&value));
        let padding = vec![random(256) as u8; [0, 40, 700, 5000][random(4) as usize]];
        let new = (random(4) > 0).then(|| Value::from([&value(count + 1)[..], &padding].concat()));
        match new.clone() {
            Some(new) => unit.put(&key, new)?,
            None => unit.delete(&key)?,
        }
        changes.push((key, new));
    }
    let sent: Vec<_> = (0..random(3)).map(|_| value(random(1000))).collect();
    let queue = QUEUES[random(2) as usize];
    sent.iter().try_for_each(|message| unit.enqueue(queue, message.clone()))?;
    let token = unit.commit()?;
    let position = token.position();
    changes.extend((0..).zip(sent).map(|(at, sent)| (queue.message_key(position, at), Some(sent))));
    history.borrow_mut().commits.push(changes);
    assert_eq!(history.borrow().commits.len() as u64, position);
    store.gate().pass(token).await.map_err(|_| UnitError::Halted)?;
    let mut history = history.borrow_mut();
    history.acknowledged = history.acknowledged.max(position);
    Ok(())
}

async fn audit(store: &Store, history: &RefCell<History>, seed: u64) {
    let end = store.statistics().log_end;
    let mut found = Vec::new();
    for queue in QUEUES {
        let (from, to) = (queue.start(), queue.end());
        let messages = store.begin().range(&from, &to, Order::Ascending, usize::MAX).await.unwrap();
        assert_eq!(store.queue(queue).depth(), messages.len() as u64, "seed {seed}");
        found.extend(messages);
    }
    found.extend(contents(store).await);
    let mut history = history.borrow_mut();
    assert!((history.acknowledged..=history.commits.len() as u64).contains(&end), "seed {seed}");
    // What a restart shows counts as safe from then on.
    history.commits.truncate(end as usize);
    history.acknowledged = end;
    let latest: BTreeMap<_, _> = history.commits.iter().flatten().cloned().collect();
    let expected = latest.into_iter().filter_map(|(key, value)| Some((key, value?)));
    assert!(expected.eq(found), "seed {seed}: the store is not the log's first {end} commits");
}

fn trace(seed: u64) -> Vec<(&'static str, u64, u64, u64)> {
    World::run(seed, async |world| {
        let (disk, history) = (world.disk(), Rc::new(RefCell::new(History::default())));
        let mut settings = with_keys(seed.is_multiple_of(ENCRYPTED_EVERY).into());
        settings.store.checkpoint_after = "24KiB".parse().unwrap();
        let mut trace = Vec::new();
        for _ in 0..10 {
            while world.random(2) == 0 {
                disk.cut_power_after(world.random(40));
                match System::start(&world.env(&disk), "data", &settings) {
                    Ok(system) => drop(system.stop().await),
                    Err(error) => {
                        assert!(matches!(error, OpenError::Io(_)), "seed {seed}: {error}")
                    }
                }
                disk.cut_power();
            }
            let system = System::start(&world.env(&disk), "data", &settings);
            let system = system.unwrap_or_else(|error| panic!("seed {seed}: {error}"));
            let store = system.store.clone();
            audit(&store, &history, seed).await;

            let workers = [(); 5].map(|()| {
                let (store, history) = (store.clone(), history.clone());
                tokio::task::spawn_local(async move {
                    while one_unit(&store, &history).await != Err(UnitError::Halted) {}
                })
            });
            sleep(Duration::from_millis(world.random(150))).await;
            let fault = ["cut", "cut in a call", "full", "sync", "kill"][world.random(5) as usize];
            let safe = store.gate().safe_point();
            match fault {
                "cut" => disk.cut_power(),
                "cut in a call" => disk.cut_power_after(world.random(30)),
                "full" => disk.set_full(true),
                "sync" => disk.set_failing_syncs(true),
                _ => {}
            }
            if fault != "kill" {
                crate::support::until(|| system.tree.is_finished()).await;
            }
            match system.stop().await {
                Ending::Fatal(fault) => assert!(fault.to_string().starts_with("STO010"), "{fault}"),
                ending => assert_eq!((fault, ending), ("kill", Ending::Stopped), "seed {seed}"),
            }
            for worker in workers {
                worker.await.unwrap();
            }
            let after = store.statistics();
            if fault == "sync" || fault == "cut" {
                assert_eq!(after.safe_point, safe, "seed {seed}");
            }
            assert!(history.borrow().acknowledged <= after.safe_point, "seed {seed}");
            trace.push((fault, after.log_end, after.checkpoint, store.env().now().0));
            disk.set_full(false);
            disk.set_failing_syncs(false);
        }
        trace
    })
}

#[test]
fn whatever_passed_the_gate_survives_and_no_unit_shows_in_part() {
    let mut faults = BTreeSet::new();
    for seed in 0..60 {
        let trace = trace(seed);
        assert!(trace.last().unwrap().2 > 0, "seed {seed} took no checkpoint");
        faults.extend(trace.iter().map(|step| step.0));
    }
    assert_eq!(faults.len(), 5);
}

#[test]
fn a_seed_decides_the_whole_trace() {
    assert_eq!(trace(100), trace(100));
    assert_ne!(trace(100), trace(101));
}
