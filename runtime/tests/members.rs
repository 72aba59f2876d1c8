//! The stores of several members of one plex. `.ci/plex` runs these.

use std::time::Duration;

use downey_config::Name;
use downey_runtime::{Core, DataFolder, Env, Mode, Order, QueueId, Store, Unit, UnitError};
use futures_util::future::join_all;
use tokio::time::timeout;

use crate::support::{SPACE, contents, key, number, on_this_thread, settings, until, value};

/// Long enough for a lock to be granted, were it free.
const A_WHILE: Duration = Duration::from_millis(200);

pub fn join(url: &str, member: usize) -> Core {
    let mut settings = settings();
    (settings.plex.url, settings.system.id) = (url.into(), format!("IMS{member}").parse().unwrap());
    settings.plex.timeout = Duration::from_secs(60);
    let folder = DataFolder::open(&Env::in_memory(), "data".as_ref(), &settings).unwrap();
    Core::join(&folder, &settings, Some(b"")).unwrap()
}

fn new_plex() -> String {
    downey_postgres::scratch::url().expect("PLEX_TEST_URL is set")
}

fn members<const N: usize>() -> [Core; N] {
    let url = new_plex();
    std::array::from_fn(|member| join(&url, member))
}

async fn add(unit: &mut Unit, at: u64, amount: i64) -> Result<(), UnitError> {
    // Shared first, so that locks are strengthened as well.
    unit.lock(&key(at), Mode::Shared).await?;
    let before = unit.get(&key(at)).await?.map_or(0, |value| number(&value));
    unit.lock(&key(at), Mode::Exclusive).await?;
    unit.put(&key(at), value(before.wrapping_add_signed(amount)))
}

async fn insist(store: &Store, work: impl AsyncFn(&mut Unit) -> Result<(), UnitError>) {
    let mut unit = store.begin();
    while let Err(error) = work(&mut unit).await {
        assert_eq!(error, UnitError::Deadlock);
        unit = store.begin_again(unit.age());
    }
    store.gate().pass(unit.commit().unwrap()).await.unwrap();
}

#[test]
#[ignore = "needs PostgreSQL"]
fn transfers_that_deadlock_across_members_all_end_and_every_scan_sees_a_balance() {
    let cores = members::<3>();
    let work = async |(seed, store): (u64, &Store)| {
        let mut random = fastrand::Rng::with_seed(seed);
        for _ in 0..15 {
            let (from, to) = (random.u64(1..5), random.u64(1..5));
            let transfer = async |unit: &mut Unit| {
                add(unit, from, -7).await?;
                add(unit, to, 7).await?;
                add(unit, 0, 1).await
            };
            insist(store, transfer).await;
            let audit = async |unit: &mut Unit| {
                let all =
                    unit.scan(&key(1), &SPACE.end(), Order::Ascending, 9, Mode::Shared).await?;
                assert_eq!(all.iter().fold(0, |sum, it| number(&it.1).wrapping_add(sum)), 0);
                Ok(())
            };
            insist(store, audit).await;
        }
    };
    on_this_thread(async {
        join_all((0..6).zip(cores.iter().map(Core::store).cycle()).map(work)).await;
        assert_eq!(number(&contents(cores[0].store()).await[0].1), 6 * 15);
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_member_that_keeps_a_record_busy_does_not_starve_another() {
    let [busy, other] = members();
    let keep_busy = async {
        loop {
            // It never waits for the engine, so the record is always locked by a commit on its way.
            let mut unit = busy.store().begin();
            unit.lock(&key(1), Mode::Exclusive).await.unwrap();
            unit.put(&key(1), value(1)).unwrap();
            let _ = unit.commit().unwrap();
            tokio::task::yield_now().await;
        }
    };
    let take_turns = async {
        for _ in 0..20 {
            insist(other.store(), async |unit| unit.lock(&key(1), Mode::Exclusive).await).await;
        }
    };
    on_this_thread(async {
        tokio::select! { () = keep_busy => {} () = take_turns => {} }
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_member_that_was_alone_keeps_its_locks_and_forgets_what_it_has_read() {
    let url = new_plex();
    let first = join(&url, 1);
    on_this_thread(async {
        insist(first.store(), async |unit| add(unit, 1, 1).await).await;
        let mut holder = first.store().begin();
        add(&mut holder, 2, 5).await.unwrap();
        let second = join(&url, 2);
        insist(second.store(), async |unit| add(unit, 1, 1).await).await;
        let mut waiter = std::pin::pin!(insist(second.store(), async |unit| add(unit, 2, 5).await));
        assert!(timeout(A_WHILE, &mut waiter).await.is_err());
        let _ = holder.commit().unwrap();
        waiter.await;
        assert_eq!(contents(first.store()).await, [(key(1), value(2)), (key(2), value(10))]);
        assert_eq!(first.store().begin().get(&key(1)).await, Ok(Some(value(2))));
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_scanned_gap_stays_empty_and_stamps_follow_the_lock() {
    let [first, second] = members();
    on_this_thread(async {
        let mut reader = first.store().begin();
        let found = reader.scan(&key(1), &key(9), Order::Ascending, 5, Mode::Shared).await;
        assert_eq!(found, Ok(Vec::new()));
        let mut writer = second.store().begin();
        writer.lock(&key(9), Mode::Exclusive).await.unwrap();
        assert!(timeout(A_WHILE, writer.lock(&key(5), Mode::Exclusive)).await.is_err());
        let earlier = reader.stamp();
        drop(reader);
        writer.lock(&key(5), Mode::Exclusive).await.unwrap();
        assert!(writer.stamp() > earlier);
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_member_that_leaves_frees_its_locks_and_can_commit_nothing() {
    let [first, second] = members();
    on_this_thread(async {
        let mut late = first.store().begin();
        add(&mut late, 1, 100).await.unwrap();
        let reservation = first.store().reserve(key(2)).await.unwrap();
        assert!(second.store().try_reserve(key(2)).await.unwrap().is_none());
        drop(first);
        insist(second.store(), async |unit| add(unit, 1, 1).await).await;
        assert!(second.store().try_reserve(key(2)).await.unwrap().is_some());
        assert_eq!(late.commit(), Err(UnitError::Halted));
        assert_eq!(contents(second.store()).await, [(key(1), value(1))]);
        drop(reservation);
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn every_member_sees_a_queue_in_one_order_and_a_snapshot_holds_still() {
    let (url, queue) = (new_plex(), QueueId { kind: 1, name: Name::new("Q") });
    let cores = [1, 2].map(|member| join(&url, member));
    on_this_thread(async {
        for (message, core) in (0..6).zip(cores.iter().cycle()) {
            insist(core.store(), async |unit| unit.enqueue(queue, value(message))).await;
        }
        let (late, mut still) = (join(&url, 3), cores[0].store().begin_snapshot());
        let read = async |unit: &mut Unit| {
            unit.range(&queue.start(), &queue.end(), Order::Ascending, 9).await.unwrap()
        };
        let all = read(&mut still).await;
        assert!(all.iter().map(|it| number(&it.1)).eq(0..6));
        insist(late.store(), async |unit| unit.claim(&all[0].0).await.map(drop)).await;
        for core in cores.iter().chain([&late]) {
            until(|| core.store().queue_depth(queue) == 5).await;
            assert_eq!(read(&mut core.store().begin()).await, all[1..]);
        }
        assert_eq!(read(&mut still).await, all);
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_queue_is_empty_after_its_messages_are_taken_before_the_news_of_them() {
    let ([sender, taker], queue) = (members(), QueueId { kind: 1, name: Name::new("Q") });
    let take_all = async |unit: &mut Unit| {
        let all = unit.range(&queue.start(), &queue.end(), Order::Ascending, 9).await?;
        unit.discard(all.into_iter().map(|(key, _)| key));
        Ok(())
    };
    on_this_thread(async {
        for message in 0..20 {
            insist(sender.store(), async |unit| unit.enqueue(queue, value(message))).await;
            insist(taker.store(), take_all).await;
            sender.store().catch_up().await.unwrap();
            assert_eq!([&sender, &taker].map(|it| it.store().queue_depth(queue)), [0, 0]);
        }
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_longest_key_is_stored_and_a_longer_one_is_refused_at_its_commit() {
    let [member] = members();
    let mut random = fastrand::Rng::with_seed(1);
    let bytes: Vec<u8> = std::iter::repeat_with(|| random.u8(..)).take(2597).collect();
    on_this_thread(async {
        let longest = SPACE.key(&[&bytes[1..]]);
        insist(member.store(), async |unit| unit.put(&longest, value(1))).await;
        let mut unit = member.store().begin();
        unit.put(&SPACE.key(&[&bytes]), value(2)).unwrap();
        assert_eq!(unit.commit(), Err(UnitError::KeyTooLongToShare(2601)));
        assert_eq!(contents(member.store()).await, [(longest, value(1))]);
    });
}
