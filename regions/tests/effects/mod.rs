//! Timers, outside calls, callouts and print files.

mod mock;
mod program;
mod story;

use std::collections::BTreeSet;
use std::time::Duration;

use downey_regions::{Application, Call, CallResult, ErrorKind, Result, Unit};
use downey_runtime::simulation::World;

use crate::fixture::{Site, describe, entry, pause};

macro_rules! scripts {
    ($($name:ident)*) => {$(
        #[test]
        fn $name() -> std::io::Result<()> {
            story::run(concat!("tests/scripts/effects/", stringify!($name)))
        }
    )*};
}

scripts! { timers calls call_crashes call_limits callouts spool spool_options spool_encrypted }

/// The power fails at any call to the disk. A unit's timer, call and file all take effect, once
/// each, or none does; and no call is made for a unit that is lost.
#[test]
fn effects_share_the_fate_of_their_unit() {
    let (mut survivors, mut lost) = (0, 0);
    for seed in 0..40 {
        World::run(seed, async |world| {
            let mock = mock::Mock::start(&world);
            let mut site = Site::start(&world, &program::plan()).await;
            let mut acknowledged = BTreeSet::new();
            for round in 0..3 {
                site.disk.cut_power_after(1 + world.random(80));
                let hub = site.hub().await;
                for n in round * 5..round * 5 + 5 {
                    let text = format!("T AFTER 30 PRINTER T{n}; POST A ok {n}; PRINT R{n} P{n}");
                    let patience = Duration::from_secs(1);
                    let answer = tokio::time::timeout(patience, hub.enter(entry(&text, None)));
                    if let Ok(Ok(downey_actors::message::Answer::NoReply)) = answer.await {
                        acknowledged.insert(n);
                    }
                }
                site.crash(&world).await;
            }
            pause(20_000).await;
            // A result that was running at two crashes has been set aside as their suspect.
            let hub = site.hub().await;
            for (_, letter) in hub.dead_letters("RESULT".parse().unwrap(), None, 99).await.unwrap()
            {
                assert_eq!(letter.failure.code, 4005);
            }
            hub.remove_dead_letters("RESULT".parse().unwrap(), None, true).await.unwrap();
            pause(1000).await;
            let (output, files) = (story::read(&site, "PRINTER").await, story::files(&site));
            let results: Vec<CallResult> =
                output.iter().filter_map(|text| serde_json::from_str(text).ok()).collect();
            let requests = mock.take();
            assert!(!files.iter().any(|file| file.starts_with("hidden")), "{seed}: {files:?}");
            for n in 0..15 {
                let timers = output.iter().filter(|text| **text == format!("T{n}")).count();
                let calls = results.iter().filter(|it| it.context == format!("ok/{n}")).count();
                let prints = files.iter().filter(|it| it.starts_with(&format!("R{n} "))).count();
                let made = requests.iter().filter(|it| it.contains(&format!("/ok/{n} ")));
                let keys = made.collect::<BTreeSet<_>>().len();
                assert_eq!([calls, prints, keys], [timers; 3], "seed {seed}, message {n}");
                assert!(timers == 1 || (timers == 0 && !acknowledged.contains(&n)), "{seed} {n}");
                (survivors, lost) = (survivors + timers, lost + 1 - timers);
            }
        });
    }
    assert!(survivors > 0 && lost > 0, "{survivors} survived and {lost} were lost");
}

#[test]
fn the_alternate_makes_no_call_until_it_takes_over() {
    let witness = format!("{}/effects-{}", env!("CARGO_TARGET_TMPDIR"), std::process::id());
    std::fs::create_dir_all(&witness).unwrap();
    World::run(1, async |world| {
        let (mock, mut plan) = (mock::Mock::start(&world), program::plan());
        plan.settings.push(format!("xrf.witness=file:{witness}"));
        plan.settings.push("listen.peer=127.0.0.1:0".into());
        let first = Site::start(&world, &plan).await;
        let fail = async {
            while !first.system.status().protected {
                pause(10).await;
            }
            let input = entry("T POST A slow 800; AFTER 900 PRINTER TIMER", None);
            first.hub().await.enter(input).await.unwrap();
            pause(400).await;
            assert_eq!(mock.take(), ["POST /a/slow/800 key1"]);
            let hub = first.hub().await;
            first.disk.cut_power();
            // It notices at its next write, which must come before the call's answer.
            hub.tell_master("ANYTHING".into()).unwrap();
        };
        // The second has started once it is active.
        let (second, ()) = tokio::join!(biased; Site::start(&world, &plan), fail);
        pause(5000).await;
        assert_eq!(mock.take(), ["POST /a/slow/800 key1"]);
        let output = story::read(&second, "PRINTER").await;
        let output: Vec<_> = output.iter().map(|text| story::printed(text)).collect();
        assert_eq!(output, ["PRINTER: TIMER", "result of A slow/800: 200 DONE"]);
    });
    std::fs::remove_dir_all(witness).unwrap();
}

#[test]
fn a_typed_handler_calls_out_prints_and_sets_a_timer() {
    async fn handler(unit: &mut Unit<'_>, name: String) -> Result<String> {
        let second = Duration::from_secs(1);
        let rate: String = match unit.callout("ASK", &name, second).await {
            Err(error) if error.kind() == ErrorKind::Unanswered => "UNKNOWN".into(),
            answer => answer?,
        };
        unit.print_file("RATES", "CLASS(A)", &rate)?;
        unit.send_to_lterm_after(second, "PRINTER", &rate)?;
        unit.call_outside("A", Call::get("/rates").segment(name), "RESULT")?;
        Ok(rate)
    }
    World::run(1, async |world| {
        let mut plan = program::plan();
        plan.stage1.extend(["APPLCTN PSB=RATE".into(), "TRANSACT CODE=RATE,MODE=SNGL".into()]);
        let application = Application::new().program("RATE", handler);
        plan.programs.extend(application.programs(&Default::default()).unwrap());
        let site = Site::start(&world, &plan).await;
        let hub = site.hub().await;
        let enter = async |text| describe(hub.enter(entry(text, None)).await);
        let client = async {
            let request = story::post(&site, "ASK?wait_ms=500", "").await.unwrap();
            assert_eq!(request.body, b"EUR");
            let id = request.header("Downey-Callout").unwrap();
            story::post(&site, &format!("ASK/{id}"), "1.08").await.unwrap();
        };
        assert_eq!(tokio::join!(biased; enter("RATE EUR"), client).0, "1.08");
        assert_eq!(enter("RATE XXX").await, "UNKNOWN");
        assert!(enter("RATE ..").await.contains(r#"rejected: cannot call A: ".." cannot be"#));
        pause(2000).await;
        assert_eq!(story::read(&site, "PRINTER").await, ["1.08", "UNKNOWN"]);
        let files = [r#"RATES N [CLASS(A)] "1.08""#, r#"RATES N [CLASS(A)] "UNKNOWN""#];
        assert_eq!(story::files(&site), files);
    });
}
