//! Switching, archiving, retention and dual logging.

use std::ops::ControlFlow;
use std::path::Path;
use std::time::Duration;

use downey_config::Settings;
use downey_runtime::Env;
use downey_runtime::journal::{Archive, Entry, Journal, Site, Trail};
use downey_runtime::simulation::World;

use crate::support::{System, contents, key, put, settings, value};

async fn write(system: &System, numbers: impl IntoIterator<Item = u64>) {
    for number in numbers {
        let token = put(&system.store, &key(number), value(number));
        system.store.gate().pass(token).await.unwrap();
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

fn trail(env: &Env, settings: &Settings) -> Trail {
    let site = Site::new(env, "data".as_ref(), settings).unwrap();
    site.trail(site.origin().unwrap().unwrap()).unwrap()
}

/// The runs of positions that are there, and the gaps, as `1-4 gap:5-8 9-12`.
fn told(trail: &Trail) -> String {
    let mut runs: Vec<(&str, u64, u64)> = Vec::new();
    let mut visit = |entry: Entry<'_>| {
        match (entry, runs.last_mut()) {
            (Entry::Record(record), Some(("", _, last))) => *last = record.position,
            (Entry::Record(record), _) => runs.push(("", record.position, record.position)),
            (Entry::Gap { first, last }, _) => runs.push(("gap:", first, last)),
            (Entry::Damage(_), _) => {}
        }
        ControlFlow::Continue(())
    };
    trail.read(1, &mut visit).unwrap();
    let runs = runs.iter().map(|(kind, first, last)| format!("{kind}{first}-{last}"));
    runs.collect::<Vec<_>>().join(" ")
}

fn archives(trail: &Trail) -> Vec<Archive> {
    trail.archives().unwrap().into_iter().map(|(archive, _)| archive).collect()
}

fn flip(env: &Env, file: impl AsRef<Path>, at: usize) {
    let mut bytes = env.disk().read(file.as_ref()).unwrap();
    bytes[at] ^= 1;
    env.disk().replace(file.as_ref(), &bytes).unwrap();
}

fn dual() -> Settings {
    let mut settings = settings();
    settings.log.second = "second".into();
    settings
}

#[test]
fn a_switch_archives_exactly_what_was_committed() {
    World::run(1, async |world| {
        let env = world.env(&world.disk());
        for (round, last) in [(1, 2), (2, 3)] {
            let system = System::start(&env, "data", &settings()).unwrap();
            write(&system, round * 2 - 1..=last).await;
            let journal = system.store.journal().unwrap();
            for _repeated in 0..2 {
                assert_eq!(journal.archive_now().await.unwrap(), last);
            }
            system.stop().await;
        }
        let trail = trail(&env, &settings());
        let ranges: Vec<_> = archives(&trail).iter().map(|it| (it.first, it.last)).collect();
        assert_eq!((ranges, told(&trail)), (vec![(1, 2), (3, 3)], "1-3".into()));
    });
}

#[test]
fn no_power_cut_leaves_a_hole_in_the_archives() {
    for seed in 0..40 {
        World::run(seed, async |world| {
            let (disk, settings) = (world.disk(), if seed % 2 == 0 { dual() } else { settings() });
            for _ in 0..6 {
                let system = System::start(&world.env(&disk), "data", &settings).unwrap();
                disk.cut_power_after(world.random(300));
                let work = async {
                    loop {
                        let mut unit = system.store.begin();
                        unit.put(&key(world.random(9)), value(1)).ok()?;
                        system.store.gate().pass(unit.commit().ok()?).await.ok()?;
                        match world.random(6) {
                            0 => drop(system.store.checkpoint().await.ok()?),
                            1 => drop(system.store.journal()?.switch().await.ok()?),
                            _ => {}
                        }
                    }
                };
                let _: Result<Option<()>, _> =
                    tokio::time::timeout(Duration::from_secs(2), work).await;
                disk.cut_power();
                system.stop().await;
            }
            let env = world.env(&disk);
            let end = System::start(&env, "data", &settings).unwrap().store.statistics().log_end;
            let trail = trail(&env, &settings);
            assert_eq!(told(&trail), format!("1-{end}"), "seed {seed}");
            assert_eq!(trail.damaged_files().unwrap(), [""; 0], "seed {seed}");
        });
    }
}

#[test]
fn retention_keeps_what_a_copy_needs_and_drops_the_rest() {
    World::run(1, async |world| {
        let (env, mut settings) = (world.env(&world.disk()), settings());
        settings.log.archive_size = "1B".parse().unwrap();
        let system = System::start(&env, "data", &settings).unwrap();
        let (floor, position) = Journal::floor_change(Some(9));
        let _ = put(&system.store, &floor, position.unwrap());
        write(&system, 1..=20).await;
        system.store.checkpoint().await.unwrap();
        write(&system, [21]).await;
        assert_eq!(told(&trail(&env, &settings)), "gap:1-9 10-22");
    });
}

#[test]
fn a_damaged_archive_is_reported_and_never_read_as_good() {
    World::run(1, async |world| {
        let env = world.env(&world.disk());
        let system = System::start(&env, "data", &settings()).unwrap();
        write(&system, 1..=14).await;
        let trail = trail(&env, &settings());
        let second = archives(&trail)[1];
        flip(&env, format!("data/archive/{}", second.name()), second.bytes as usize / 2);
        assert_eq!(told(&trail), "1-14", "the online log makes up for it");
        system.store.checkpoint().await.unwrap();
        write(&system, [15]).await;
        assert_eq!(told(&trail), "1-4 gap:5-8 9-15");
        assert!(trail.damaged_files().unwrap()[0].contains(&second.name()));
    });
}

#[test]
fn each_half_of_a_dual_log_mends_the_other() {
    World::run(1, async |world| {
        let env = world.env(&world.disk());
        let count_after_start = async |settings: &Settings| {
            let system = System::start(&env, "data", settings).unwrap();
            let count = contents(&system.store).await.len();
            system.stop().await;
            count
        };
        // The second half begins late, and misses a run.
        for (settings, numbers) in [(settings(), 1..=2), (dual(), 3..=4), (settings(), 5..=10)] {
            let system = System::start(&env, "data", &settings).unwrap();
            write(&system, numbers).await;
            system.stop().await;
        }
        assert_eq!(count_after_start(&dual()).await, 10);
        flip(&env, "data/log/0000000001.log", 60);
        flip(&env, "second/0000000002.log", 4096 + 60);
        // In a single log this would pass for a torn write.
        flip(&env, "data/log/0000000003.log", 4096 + 60);
        assert_eq!(trail(&env, &dual()).damaged_files().unwrap().len(), 2);
        assert_eq!(count_after_start(&dual()).await, 10);
        assert_eq!(trail(&env, &dual()).damaged_files().unwrap(), [""; 0]);
        for lost in ["data/log", "second"] {
            env.disk().remove(lost.as_ref()).unwrap();
            assert_eq!(count_after_start(&dual()).await, 10, "{lost}");
        }
        let taken = System::start(&env, "other", &{
            let mut settings = dual();
            settings.log.second = "other/log".into();
            settings
        });
        assert!(taken.err().unwrap().to_string().starts_with("STO008"));
    });
}
