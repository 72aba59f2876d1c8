//! An encrypted log that is torn, damaged or forged, and resealing that is cut short.

use std::ops::RangeInclusive;
use std::path::Path;

use downey_config::Settings;
use downey_runtime::simulation::World;
use downey_runtime::{DataFolder, Env, OpenError};

use crate::support::{System, contents, key, number, put, value, with_keys};

const BLOCK: usize = 4096;
const FIRST_FILE: &str = "data/log/0000000001.log";
const MARKER: &[u8] = b"a secret";

/// Commits each number as a batch of one block, with a checkpoint after 5.
async fn write(env: &Env, settings: &Settings, numbers: RangeInclusive<u64>) {
    let system = System::start(env, "data", settings).unwrap();
    for number in numbers {
        let token = put(&system.store, &key(number), [&value(number), MARKER].concat().into());
        system.store.gate().pass(token).await.unwrap();
        if number == 5 {
            system.store.checkpoint().await.unwrap();
        }
    }
    system.stop().await;
}

async fn read(env: &Env, settings: &Settings) -> Result<Vec<u64>, OpenError> {
    let system = System::start(env, "data", settings)?;
    let numbers = contents(&system.store).await.iter().map(|(_, value)| number(value)).collect();
    system.stop().await;
    Ok(numbers)
}

#[test]
fn only_a_last_batch_with_a_wrong_checksum_is_cut() {
    World::run(1, async |world| {
        let (env, file) = (world.env(&world.disk()), Path::new(FIRST_FILE));
        write(&env, &with_keys(1), 1..=2).await;
        let whole = env.disk().read(file).unwrap();
        let length = whole[BLOCK..].iter().rposition(|&byte| byte != 0).unwrap() + 1;
        for (batch, at) in (0..length).flat_map(|at| [(0, at), (1, at)]) {
            let mut harmed = whole.clone();
            harmed[batch * BLOCK + at] ^= 0x10;
            env.disk().replace(file, &harmed).unwrap();
            match read(&env, &with_keys(1)).await {
                Ok(numbers) => assert_eq!((batch, numbers), (1, vec![1]), "{at}"),
                Err(error) => {
                    assert!(batch == 0 && error.to_string().contains("STO003"), "{error}")
                }
            }
        }

        let mut forged = whole.clone();
        let batch = &mut forged[BLOCK..][..length];
        batch[60] ^= 1;
        for (part, at) in [(56..length, 48), (0..52, 52)] {
            let checksum = crc32fast::hash(&batch[part]);
            batch[at..at + 4].copy_from_slice(&checksum.to_le_bytes());
        }
        let mut stranger = with_keys(0);
        stranger.encryption.key_command = format!("echo {:064}", 9);
        let cases = [
            (&forged, with_keys(1), "STO003"),
            (&whole, stranger, "STO016"),
            (&whole, with_keys(0), "STO016"),
        ];
        for (bytes, settings, code) in cases {
            env.disk().replace(file, bytes).unwrap();
            assert!(read(&env, &settings).await.unwrap_err().to_string().starts_with(code));
            assert!(env.disk().read(file).unwrap() == *bytes, "a refusal changed the log");
        }
    });
}

#[test]
fn resealing_may_lose_power_at_any_point() {
    let dual = |mut settings: Settings| {
        settings.log.second = "second".into();
        settings
    };
    let (both, mut newest) = (dual(with_keys(2)), dual(with_keys(0)));
    newest.encryption.key_command = format!("echo {:064}", 2);
    let all = Vec::from_iter(1..=10);
    for earlier_keys in [0, 1] {
        let is_whole_after = |calls| {
            World::run(calls, async |world| {
                let disk = world.disk();
                write(&world.env(&disk), &dual(with_keys(earlier_keys)), 1..=10).await;
                disk.cut_power_after(calls);
                let is_whole =
                    DataFolder::reseal(&world.env(&disk), "data".as_ref(), &both).is_ok();
                disk.cut_power();
                let env = world.env(&disk);
                match read(&env, &both).await {
                    Ok(numbers) => assert_eq!(numbers, all, "{calls}"),
                    Err(error) => {
                        let is_plain = matches!(error, OpenError::Plain(_));
                        assert!(is_plain && earlier_keys == 0 && !is_whole, "{calls}: {error}");
                    }
                }
                if !is_whole {
                    DataFolder::reseal(&env, "data".as_ref(), &both).unwrap();
                }
                assert_eq!(read(&env, &newest).await.unwrap(), all, "{calls}");
                for folder in ["data/log", "second"].map(Path::new) {
                    for name in env.disk().list(folder).unwrap() {
                        let bytes = env.disk().read(&folder.join(&name)).unwrap();
                        assert!(!bytes.windows(8).any(|it| it == MARKER), "{calls}: {name}");
                    }
                }
                is_whole
            })
        };
        assert!((0..).step_by(3).find(|&calls| is_whole_after(calls)) > Some(50));
    }
}
