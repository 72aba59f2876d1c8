//! What a restart makes of log files that are torn, damaged, missing or reused.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use downey_runtime::simulation::World;
use downey_runtime::{Core, DataFolder, Env, OpenError, Restart};
use tracing::span::{Attributes, Id, Record};

use crate::support::{System, contents, key, number, put, settings, value};

const BLOCK: usize = 4096;

type Image = BTreeMap<PathBuf, Vec<u8>>;

fn file(number: u64) -> PathBuf {
    format!("data/log/{number:010}.log").into()
}

fn image(env: &Env) -> Image {
    let folder = Path::new("data/log");
    let paths = env.disk().list(folder).unwrap().into_iter().map(|name| folder.join(name));
    paths.map(|path| (path.clone(), env.disk().read(&path).unwrap())).collect()
}

fn machine_with(world: &World, image: &Image) -> Env {
    let env = world.env(&world.disk());
    for (path, bytes) in image {
        env.disk().replace(path, bytes).unwrap();
    }
    env
}

fn start(env: &Env) -> System {
    System::start(env, "data", &settings()).unwrap()
}

/// Commits each number as a batch of one block. Four fill a file.
async fn write(system: &System, numbers: impl IntoIterator<Item = u64>) {
    for number in numbers {
        let token = put(&system.store, &key(number), value(number));
        system.store.gate().pass(token).await.unwrap();
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

async fn log_of(world: &World, batches: u64) -> Env {
    let env = world.env(&world.disk());
    let system = start(&env);
    write(&system, 1..=batches).await;
    system.stop().await;
    env
}

async fn numbers(system: &System) -> Vec<u64> {
    contents(&system.store).await.iter().map(|(_, value)| number(value)).collect()
}

fn refusal(env: &Env) -> String {
    let before = image(env);
    let error = System::start(env, "data", &settings()).err().expect("a refusal");
    assert!(image(env) == before, "a refusal changed the log");
    error.to_string()
}

thread_local!(static WARNINGS: RefCell<String> = const { RefCell::new(String::new()) });

struct Warnings;

impl tracing::Subscriber for Warnings {
    fn enabled(&self, metadata: &tracing::Metadata<'_>) -> bool {
        *metadata.level() == tracing::Level::WARN
    }
    fn event(&self, event: &tracing::Event<'_>) {
        WARNINGS.set(format!("{event:?}"));
    }
    fn new_span(&self, _: &Attributes<'_>) -> Id {
        Id::from_u64(1)
    }
    fn record(&self, _: &Id, _: &Record<'_>) {}
    fn record_follows_from(&self, _: &Id, _: &Id) {}
    fn enter(&self, _: &Id) {}
    fn exit(&self, _: &Id) {}
}

#[test]
fn the_last_batch_may_be_cut_zeroed_or_garbled_at_any_byte() {
    const LABEL_BYTES: usize = 24;
    tracing::subscriber::set_global_default(Warnings).unwrap();
    // The last batch is in the middle of a file, and then the first of a file.
    for (earlier, last_file, offset) in [(1, 1, BLOCK), (4, 2, 0)] {
        World::run(earlier, async |world| {
            let env = log_of(&world, earlier).await;
            let system = start(&env);
            let _ = put(&system.store, &key(90), [&value(90)[..], &[7; 500]].concat().into());
            write(&system, [91]).await;
            system.stop().await;
            let whole = image(&env);
            let batch = &whole[&file(last_file)][offset..];
            let length = batch.iter().rposition(|&byte| byte != 0).unwrap() + 1;
            assert!((600..BLOCK).contains(&length), "both commits share one batch");

            for (at, harm) in (0..length).flat_map(|at| ["cut", "zero", "garble"].map(|h| (at, h)))
            {
                let mut harmed = whole.clone();
                let bytes = harmed.get_mut(&file(last_file)).unwrap();
                match harm {
                    "cut" => bytes.truncate(offset + at),
                    "zero" => bytes[offset + at..].fill(0),
                    _ => bytes[offset + at] ^= 0x10,
                }
                let env = machine_with(&world, &harmed);
                WARNINGS.take();
                let system = start(&env);
                let warning = WARNINGS.take();
                assert!(at < LABEL_BYTES || warning.contains("cut a torn write"), "{harm} {at}");
                write(&system, [99]).await;
                system.stop().await;

                let system = start(&env);
                assert_eq!(WARNINGS.take(), "", "{harm} {at}");
                let expected: Vec<_> = (1..=earlier).chain([99]).collect();
                assert_eq!(numbers(&system).await, expected, "{harm} {at}");
                system.stop().await;
            }
        });
    }
}

#[test]
fn damage_before_the_tail_is_refused() {
    World::run(1, async |world| {
        let whole = image(&log_of(&world, 10).await);
        for batch in 0..9 {
            for at in [0, 20, 30, 45, 53, 60, 90] {
                let (path, offset) = (file(batch as u64 / 4 + 1), batch % 4 * BLOCK);
                let mut harmed = whole.clone();
                harmed.get_mut(&path).unwrap()[offset + at] ^= 1;
                let error = refusal(&machine_with(&world, &harmed));
                let place = format!("{} at byte {offset},", path.display());
                assert!(error.starts_with("STO003") && error.contains(&place), "{place} {error}");
            }
        }
    });
}

#[test]
fn a_missing_file_is_refused() {
    World::run(1, async |world| {
        // The third file holds the tail, and the fourth is a spare.
        let whole = image(&log_of(&world, 11).await);
        assert!(whole.contains_key(&file(4)));
        for missing in 1..=3 {
            let mut harmed = whole.clone();
            harmed.remove(&file(missing));
            let error = refusal(&machine_with(&world, &harmed));
            assert!(error.starts_with("STO003"), "{missing}: {error}");
        }
    });
}

#[test]
fn a_missing_log_is_refused() {
    World::run(1, async |world| {
        let env = log_of(&world, 2).await;
        let system = start(&env);
        system.store.checkpoint().await.unwrap();
        system.stop().await;
        env.disk().remove(&file(1)).unwrap();
        assert!(refusal(&env).starts_with("STO004"));
        env.disk().remove(Path::new("data/log")).unwrap();
        assert!(refusal(&env).starts_with("STO005"));
    });
}

#[test]
fn a_lost_store_is_rebuilt_from_a_whole_log_and_otherwise_refused() {
    World::run(1, async |world| {
        let env = log_of(&world, 2).await;
        let system = start(&env);
        system.store.checkpoint().await.unwrap();
        system.stop().await;
        env.disk().remove(Path::new("data/store")).unwrap();
        let system = start(&env);
        assert_eq!(numbers(&system).await, [1, 2]);
        write(&system, 3..=6).await;
        system.store.checkpoint().await.unwrap();
        write(&system, [7]).await;
        system.stop().await;
        env.disk().remove(Path::new("data/store")).unwrap();
        assert!(refusal(&env).starts_with("STO003"));
    });
}

#[test]
fn a_lost_generation_file_does_not_cost_the_store() {
    World::run(1, async |world| {
        let (env, note) = (world.env(&world.disk()), Path::new("data/generation"));
        let folder = DataFolder::open(&env, "data".as_ref(), &settings()).unwrap();
        folder.begin_copy().unwrap().install(5).unwrap();
        drop(folder);
        let system = start(&env);
        write(&system, [1]).await;
        system.store.checkpoint().await.unwrap();
        system.stop().await;
        let saved = env.disk().read(note).unwrap();
        env.disk().remove(note).unwrap();
        assert!(refusal(&env).starts_with("STO003"));
        env.disk().replace(note, &saved).unwrap();
        assert_eq!(numbers(&start(&env)).await, [1]);
    });
}

#[test]
fn files_are_trimmed_and_recycled_and_their_old_batches_never_count() {
    World::run(1, async |world| {
        let env = world.env(&world.disk());
        let mut stale_spares = 0;
        for last in 1..=60 {
            let system = start(&env);
            assert_eq!(system.store.statistics().log_end, last - 1);
            assert_eq!(numbers(&system).await, Vec::from_iter(1..last));
            write(&system, [last]).await;
            if last % 7 == 0 {
                assert_eq!(system.store.checkpoint().await, Ok(last));
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
            system.stop().await;
            let files = image(&env);
            assert!(files.len() <= 6, "{:?}", files.keys());
            let spare = files.get(&file(last.div_ceil(4) + 1));
            stale_spares += u32::from(spare.is_some_and(|bytes| bytes.starts_with(b"DOWNEY")));
        }
        assert!(stale_spares > 10 && !image(&env).contains_key(&file(12)));
    });
}

#[test]
fn a_failed_sync_while_a_file_is_recycled_leaves_a_readable_log() {
    World::run(1, async |world| {
        let disk = world.disk();
        let env = world.env(&disk);
        let system = start(&env);
        write(&system, 1..=6).await;
        system.store.checkpoint().await.unwrap();
        disk.set_failing_syncs(true);
        tokio::time::sleep(Duration::from_millis(10)).await;
        disk.set_failing_syncs(false);
        tokio::time::sleep(Duration::from_secs(2)).await;
        write(&system, 7..=14).await;
        system.stop().await;
        assert_eq!(numbers(&start(&env)).await, Vec::from_iter(1..=14));
    });
}

#[test]
fn a_newer_or_garbled_identity_is_refused() {
    World::run(1, async |world| {
        let mut files = image(&log_of(&world, 2).await);
        for (text, code) in
            [("downey 999 new", "STO002"), ("downey 1 12 34", "STO005"), ("", "STO005")]
        {
            files.insert("data/log/identity".into(), text.into());
            assert!(refusal(&machine_with(&world, &files)).starts_with(code), "{text}");
        }
    });
}

#[test]
fn a_second_opener_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let open = || DataFolder::open(&Env::real(), folder.path(), &settings());
    let _first = open().unwrap();
    assert!(matches!(open(), Err(OpenError::InUse(_))));
}

#[test]
fn a_start_knows_how_the_last_run_ended() {
    World::run(1, async |world| {
        let folder = DataFolder::open(&world.env(&world.disk()), "data".as_ref(), &settings());
        let folder = folder.unwrap();
        for (expected, orderly) in
            [(Restart::Cold, false), (Restart::Emergency, true), (Restart::Warm, true)]
        {
            let core = Core::recover(&folder, &settings()).unwrap();
            let mut tree = downey_runtime::supervision::Tree::new(core.store().env());
            tree.core("core", core.children());
            let (supervisor, tree) = (tree.supervisor(), tokio::task::spawn_local(tree.run()));
            assert_eq!(core.begin_run().await, Ok(expected));
            if orderly {
                core.end_run().await.unwrap();
            }
            core.store().gate().pass(core.store().token()).await.unwrap();
            supervisor.stop();
            tree.await.unwrap();
        }
    });
}
