//! Pairs and trackers on simulated disks, which lose what was not synced.

use std::cell::{Cell, RefCell};
use std::path::Path;
use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use downey_runtime::simulation::World;
use downey_runtime::{Core, DataFolder, Space, UnitError};
use downey_xrf::{Ending, Order, Phase, Role};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::{sleep, timeout};

use crate::site::{Host, contents, count, count_times, pair, until};

fn ms(milliseconds: u64) -> Duration {
    Duration::from_millis(milliseconds)
}

async fn assert_in_step(leader: &Host, follower: &Host) {
    let end = |host: &Host| host.stores().borrow().as_ref().map(|s| s.statistics().log_end);
    until("the follower to catch up", || end(leader) == end(follower)).await;
    assert_eq!(contents(&leader.store()).await, contents(&follower.store()).await);
}

fn tracker(world: &World, hosts: &[Host]) -> Host {
    let mut tracker = Host::new(world, 3, None);
    tracker.settings.rsr.active = hosts.iter().map(|host| host.address.clone()).collect();
    tracker
}

#[test]
fn power_cuts_at_any_moment_lose_and_repeat_nothing() {
    for seed in 0..12 {
        World::run(seed, async |world| {
            let [first, second] = pair(&world).await;
            let mut remote = tracker(&world, &[]);
            remote.settings.rsr.active = vec![first.address.clone(), second.address.clone()];
            remote.start(&world);
            let hosts = Rc::new([first, second, remote].map(|host| RefCell::new(Some(host))));
            let (counts, going) = (Rc::new(RefCell::new(Vec::new())), Rc::new(Cell::new(true)));
            let clients = [0, 1, 0, 1].map(|at: usize| {
                let (hosts, counts, going) = (hosts.clone(), counts.clone(), going.clone());
                tokio::task::spawn_local(async move {
                    while going.get() {
                        let store =
                            hosts[at].borrow().as_ref().and_then(|h| h.stores().borrow().clone());
                        let counted = async { count(&store?).await }.await;
                        counts.borrow_mut().extend(counted);
                        sleep(ms(if counted.is_some() { 1 } else { 10 })).await;
                    }
                })
            });
            for _ in 0..25 {
                sleep(ms(world.random(250))).await;
                let at = world.random(3) as usize;
                let mut host = hosts[at].take().unwrap();
                assert_eq!(*host.ending.borrow(), None, "seed {seed}");
                host.crash().await;
                if at == 2 && world.random(3) == 0 {
                    host.disk = world.disk();
                }
                sleep(ms(world.random(2) * world.random(100))).await;
                host.start(&world);
                hosts[at].replace(Some(host));
            }
            going.set(false);
            futures_util::future::try_join_all(clients).await.unwrap();

            let hosts = [0, 1, 2].map(|at| hosts[at].take().unwrap());
            until("protection", || hosts.iter().any(Host::is_protected_active)).await;
            let active = hosts.iter().find(|host| host.is_protected_active()).unwrap();
            let last = count(&active.store()).await.unwrap();
            let mut counts = counts.take();
            counts.push(last);
            counts.sort();
            assert!(counts.len() > 100 && counts.last() == Some(&last), "seed {seed}");
            assert!(counts.windows(2).all(|pair| pair[0] < pair[1]), "seed {seed} lost a commit");
            for host in &hosts {
                assert_in_step(active, host).await;
            }
        });
    }
}

#[test]
fn a_healthy_pair_works_without_its_witness_and_a_lone_active_does_not() {
    World::run(1, async |world| {
        let [active, mut alternate] = pair(&world).await;
        let (witness, store) = (active.witness.clone().unwrap(), active.store());
        witness.down.store(true, Relaxed);
        count_times(&store, 500).await;
        store.gate().pass(store.token()).await.unwrap();

        alternate.crash().await;
        let read = store.token();
        assert!(read.position() <= store.gate().safe_point());
        assert!(timeout(ms(5000), store.gate().pass(read)).await.is_err(), "the read may be stale");
        assert!(timeout(ms(5000), count(&store)).await.is_err());
        assert!(active.view().trouble.unwrap().starts_with("XRF006"));

        witness.down.store(false, Relaxed);
        store.gate().pass(read).await.unwrap();
        assert_eq!(count(&store).await, Some(502));
    });
}

#[test]
fn many_reads_share_a_round_trip_and_wait_for_no_signal() {
    World::run(2, async |world| {
        let [active, _alternate] = pair(&world).await;
        let (store, began) = (active.store(), tokio::time::Instant::now());
        for _ in 0..10 {
            let reads = (0..1000).map(|_| store.gate().pass(store.token()));
            futures_util::future::try_join_all(reads).await.unwrap();
        }
        assert!((ms(5)..ms(100)).contains(&began.elapsed()), "{:?}", began.elapsed());
    });
}

#[test]
fn a_deposed_active_drops_what_was_never_acknowledged() {
    World::run(3, async |world| {
        let [mut first, mut second] = pair(&world).await;
        count_times(&first.store(), 3).await;
        first.witness.as_ref().unwrap().down.store(true, Relaxed);
        second.crash().await;
        assert!(timeout(ms(100), count(&first.store())).await.is_err());
        first.crash().await;
        first.witness.as_ref().unwrap().down.store(false, Relaxed);

        second.start(&world);
        until("a takeover", || second.view().role == Role::Active).await;
        first.start(&world);
        until("protection", || second.is_protected_active()).await;
        assert_in_step(&second, &first).await;
        assert_eq!(count(&second.store()).await, Some(4));
        let names = world.env(&first.disk).disk().read(Path::new("data/generation")).unwrap();
        assert!(names.starts_with(b"1 0 0 "), "it cut back, and took no copy");
    });
}

#[test]
fn an_alternate_that_was_not_in_sync_never_takes_over() {
    World::run(4, async |world| {
        let [mut first, mut second] = pair(&world).await;
        second.crash().await;
        count_times(&first.store(), 3).await;
        first.crash().await;
        second.start(&world);
        sleep(ms(10_000)).await;
        assert_eq!(second.view().role, Role::Alternate);
        assert!(second.standby().order(Order::TakeOver).await.unwrap_err().contains("not in sync"));
        first.start(&world);
        until("protection", || first.is_protected_active()).await;
        assert_in_step(&first, &second).await;
    });
}

#[test]
fn log_is_kept_for_an_absent_alternate_within_a_bound() {
    for (keep_bytes, copies) in [(64 << 20, false), (64 << 10, true)] {
        World::run(5, async |world| {
            let [mut first, mut second] = pair(&world).await;
            first.settings.xrf.keep_log.0 = keep_bytes;
            first.crash().await;
            until("a takeover", || second.view().role == Role::Active).await;
            first.start(&world);
            until("protection", || second.is_protected_active()).await;
            second.standby().order(Order::HandOver).await.unwrap();
            until("protection", || first.is_protected_active()).await;

            second.crash().await;
            let read =
                |host: &Host| world.env(&host.disk).disk().read(Path::new("data/generation"));
            let before = read(&second).unwrap();
            count_times(&first.store(), 400).await;
            let files = world.env(&first.disk).disk().list(Path::new("data/log")).unwrap().len();
            assert_eq!(files < 25, copies, "{files} files");
            second.start(&world);
            until("protection", || first.is_protected_active()).await;
            assert_in_step(&first, &second).await;
            assert_eq!(read(&second).unwrap() != before, copies);
        });
    }
}

#[test]
fn a_record_larger_than_a_frame_and_the_window_is_shipped() {
    World::run(6, async |world| {
        let [first, second] = pair(&world).await;
        let mut unit = first.store().begin();
        unit.put(&Space::FIRST_DATABASE.key(&[b"large"]), vec![7; 9 << 20].into()).unwrap();
        first.store().gate().pass(unit.commit().unwrap()).await.unwrap();
        count_times(&first.store(), 3).await;
        assert!(first.is_protected_active());
        assert_in_step(&first, &second).await;
    });
}

#[test]
fn a_paired_folder_refuses_offline_writes_and_the_wrong_witness() {
    World::run(7, async |world| {
        let [mut first, mut second] = pair(&world).await;
        count_times(&first.store(), 3).await;
        second.crash().await;
        first.crash().await;

        let env = world.env(&first.disk);
        let folder = DataFolder::open(&env, Path::new("data"), &first.settings).unwrap();
        let core = Core::recover(&folder, &first.settings).unwrap();
        let store = core.store().clone();
        let job = async {
            let mut unit = store.begin();
            unit.delete(&contents(&store).await[0].0).unwrap();
            unit.commit()
        };
        assert_eq!(core.run_while(job).await.unwrap(), Err(UnitError::NotActive));
        drop(folder);

        first.witness = Some(Arc::default());
        first.start(&world);
        assert!(first.refusal().await.starts_with("XRF008"));
        first.crash().await;

        let mut stranger = Host::new(&world, 9, first.witness.as_ref());
        stranger.start(&world);
        until("an active", || stranger.view().role == Role::Active).await;
        first.start(&world);
        assert!(first.refusal().await.starts_with("XRF009"));
    });
}

#[test]
fn strangers_on_the_peer_port_are_dropped() {
    World::run(8, async |world| {
        let [first, _second] = pair(&world).await;
        let (env, opening) = (world.env(&world.disk()), b"DOWNEYXR\x01\0\x01\0");
        let noise: Vec<u8> = (0..5000).map(|_| world.random(256) as u8).collect();
        let mut idle = Vec::new();
        for _ in 0..200 {
            idle.push(env.network().connect(&first.address).await.unwrap());
        }
        for (bytes, answer) in [
            (b"GET / HTTP/1.1\r\n\r\n".to_vec(), &b""[..]),
            (b"DOWNEYXR\x09\0\x09\0".to_vec(), opening),
            ([opening, &[0xFF; 8][..]].concat(), opening),
            ([opening, &[9, 0, 0, 0][..], &noise].concat(), opening),
        ] {
            let mut stream = env.network().connect(&first.address).await.unwrap();
            stream.write_all(&bytes).await.unwrap();
            let mut heard = Vec::new();
            timeout(ms(1000), stream.read_to_end(&mut heard)).await.unwrap().unwrap();
            assert_eq!(heard, answer);
        }
        assert!(first.is_protected_active() && first.view().epoch == 1);
        count_times(&first.store(), 3).await;
    });
}

#[test]
fn an_alternate_names_the_programs_that_it_lacks() {
    World::run(9, async |world| {
        let witness = Arc::default();
        let [mut first, mut second] = [1, 2].map(|port| Host::new(&world, port, Some(&witness)));
        first.programs = vec!["OLD".into(), "NEW".into()];
        second.programs = vec!["OLD".into()];
        first.start(&world);
        until("an active", || first.view().role == Role::Active).await;
        second.start(&world);
        until("protection", || first.is_protected_active()).await;
        assert_eq!(second.view().missing_programs, ["NEW"]);
    });
}

#[test]
fn a_planned_remote_takeover_loses_nothing_and_retires_the_old_site() {
    World::run(10, async |world| {
        let mut hosts = pair(&world).await;
        let mut remote = tracker(&world, &hosts);
        remote.witness = Some(Arc::default());
        remote.start(&world);
        until("tracking", || hosts[0].view().tracker.is_some_and(|t| t.phase == Phase::Tracking))
            .await;
        count_times(&hosts[0].store(), 20).await;
        hosts[0].standby().order(Order::HandToTracker).await.unwrap();
        until("the new site", || remote.view().role == Role::Active).await;
        assert_eq!(count(&remote.store()).await, Some(21));

        for host in &mut hosts {
            assert_eq!(*host.ending.borrow(), Some(Ending::Shutdown));
            host.crash().await;
            host.start(&world);
        }
        assert!(hosts[0].refusal().await.starts_with("XRF005"));
        sleep(ms(5000)).await;
        assert_eq!(hosts[1].view().role, Role::Alternate);
    });
}
