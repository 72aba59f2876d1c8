//! What follows from each way in which a handler can end.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use downey::testing::{Failure, TestSystem};
use downey::{
    Abend, Application, Held, Ims, ImsProgram, Program, Result, Segment, Transaction, Unit, reject,
    retry_later,
};

use super::assert_fails;

#[derive(Segment, Debug, PartialEq)]
struct Counter {
    #[segment(key)]
    id: u8,
    #[segment(packed, bytes = 1)]
    value: u8,
}

async fn increment(unit: &mut Unit<'_>, id: u8) -> Result<()> {
    let mut counter = unit.hold::<Counter>(id).await?.unwrap();
    counter.value += 1;
    unit.replace(&counter).await
}

fn start(application: Application) -> TestSystem {
    let system = TestSystem::start(application.segment::<Counter>());
    system.insert(&Counter { id: 1, value: 0 });
    system.insert(&Counter { id: 2, value: 0 });
    system
}

fn values(system: &TestSystem) -> Vec<u8> {
    system.scan::<Counter>().iter().map(|counter| counter.value).collect()
}

#[test]
fn only_a_handler_that_returns_ok_leaves_a_trace() {
    async fn end(unit: &mut Unit<'_>, how: String) -> Result<&'static str> {
        increment(unit, 1).await?;
        unit.send_to_lterm("DESK", &how)?;
        match how.as_str() {
            "reject" => return Err(reject("not today")),
            "misfit" => unit.insert(&Counter { id: 3, value: 10 }).await?,
            "error" => drop("x".parse::<u8>()?),
            "panic" => panic!("out of tea"),
            "astray" => unit.send("NOWHERE", "hello")?,
            "retry" if unit.input().unwrap().retries() < 2 => {
                return Err(retry_later(Duration::from_millis(1)));
            }
            _ => {}
        }
        Ok("done")
    }
    let system = start(Application::new().lterm("DESK").transaction("END", end));
    assert_fails(system.text("END reject"), Failure::Rejected, "not today");
    assert_fails(system.text("END misfit"), Failure::Rejected, "Counter.value holds at most 1");
    assert_fails(system.text("END error"), Failure::Abended, "DFS555");
    assert_fails(system.text("END panic"), Failure::Abended, "DFS555");
    assert_eq!(values(&system), [0, 0]);

    assert_eq!(system.text("END retry").unwrap(), "done");
    assert_fails(system.text("END astray"), Failure::Abended, "DFS555");
    assert_fails(system.text("NOSUCH"), Failure::Refused, "DFS064");
    assert_eq!(values(&system), [1, 0]);
    assert_eq!(system.output("DESK"), "retry");

    let letters = system.dead_letters("END");
    let expected =
        [("END error", "invalid digit"), ("END panic", "out of tea"), ("END astray", "NOWHERE")];
    assert_eq!(letters.len(), expected.len());
    for (letter, (text, reason)) in letters.iter().zip(expected) {
        assert!(letter.text == text && letter.reason.contains(reason), "{letter:?}");
    }
}

#[test]
fn a_deadlock_victim_runs_again_unnoticed() {
    let runs = Arc::new(AtomicU32::new(0));
    let shared = runs.clone();
    let both = async move |unit: &mut Unit<'_>, first: String| {
        let first = first.parse()?;
        increment(unit, first).await?;
        shared.fetch_add(1, Ordering::SeqCst);
        while shared.load(Ordering::SeqCst) < 2 {
            tokio::time::sleep(Duration::from_millis(1)).await;
        }
        increment(unit, 3 - first).await?;
        Ok("done")
    };
    let system = &start(Application::new().transaction("BOTH", both));
    std::thread::scope(|scope| {
        for text in ["BOTH 1", "BOTH 2"] {
            scope.spawn(move || assert_eq!(system.text(text).unwrap(), "done"));
        }
    });
    assert!(runs.load(Ordering::SeqCst) > 2);
    assert_eq!(values(system), [2, 2]);
    assert_eq!(system.dead_letters("BOTH"), []);
}

#[test]
fn a_hold_does_not_outlive_its_message() {
    #[derive(Default)]
    struct Hoarder(Option<Held<Counter>>);

    impl Program for Hoarder {
        type Input = ();
        type Output = ();

        async fn handle(&mut self, unit: &mut Unit<'_>, (): ()) -> Result<()> {
            match &self.0 {
                Some(held) => unit.replace(held).await?,
                None => self.0 = unit.hold(1).await?,
            }
            Ok(())
        }
    }
    let waiting = Transaction::new("HOARD").serial().wait_for_input();
    let system = start(Application::new().transaction(waiting, Hoarder::default));
    system.text("HOARD").unwrap();
    assert_fails(system.text("HOARD"), Failure::Abended, "held before the last commit");
}

#[test]
fn merged_applications_share_their_segments() {
    let part = |code| {
        let handler = async |unit: &mut Unit<'_>, (): ()| increment(unit, 1).await;
        Application::new().segment::<Counter>().transaction(code, handler)
    };
    let inquiry = Transaction::new("LOOK").inquiry();
    let system = start(part("ONE").merge(part("TWO")).code(inquiry, "ONE"));
    system.text("ONE").unwrap();
    system.text("TWO").unwrap();
    assert_fails(system.text("LOOK"), Failure::Abended, "status AM");
    assert_eq!(values(&system), [2, 0]);
}

#[test]
#[should_panic(expected = "two programs named SAME")]
fn a_name_is_given_once() {
    let nothing = async |_: &mut Unit<'_>, (): ()| Ok(());
    drop(Application::new().transaction("SAME", nothing).program("same", nothing));
}

#[test]
fn a_program_of_the_ims_layer_can_feed_a_typed_one() {
    struct Relay;

    #[downey::async_trait(?Send)]
    impl ImsProgram for Relay {
        async fn run(&mut self, ims: &mut Ims) -> Result<(), Abend> {
            while ims.next_message().await?.is_some() {
                ims.send("ECHO".parse()?, &[b"ECHO one", b"two"])?;
            }
            Ok(())
        }
    }
    let echo = async |_: &mut Unit<'_>, text: String| Ok(text);
    let system = TestSystem::with_source(
        Application::new().ims_program("RELAY", || Relay).transaction("ECHO", echo),
        &[("stage1", " APPLCTN GPSB=RELAY\n TRANSACT CODE=PASS,MODE=SNGL")],
    );
    assert_eq!(system.text("PASS").unwrap(), "one\ntwo");
    assert_fails(system.command("/FROB"), Failure::Rejected, "");
}
