//! What a handler does beyond its reply: timers, commands and outside calls; and exits.

use std::time::Duration;

use downey::exits::{DestinationCreation, Exits, InputEdit};
use downey::testing::{Failure, TestSystem};
use downey::{
    Application, Attempt, Attempted, Call, CallResult, Caller, Http, Name, Transaction, Unit,
};

use super::{assert_fails, run};

#[test]
fn timers_fire_in_the_order_of_their_times() {
    let relay = async |unit: &mut Unit<'_>, text: String| unit.send_to_lterm("DESK", &text);
    let system = run(Application::new().lterm("DESK").transaction("RELAY", relay), async |unit| {
        let now = unit.now();
        let after = |millis| now.plus(Duration::from_millis(millis));
        unit.send_to_lterm_at(after(3_600_000), "DESK", "much later")?;
        unit.send_at(after(60), "RELAY", "second")?;
        unit.send_to_lterm_at(after(30), "DESK", "first")?;
        let astray = unit.send_at(now, "NOWHERE", "lost").unwrap_err();
        assert!(astray.to_string().contains("no such transaction or LTERM"), "{astray}");
        let long = unit.send_at(now, "RELAY", &"x".repeat(40_000)).unwrap_err();
        assert!(long.to_string().contains("send JSON"), "{long}");
        Ok(())
    });
    assert_eq!([system.output("DESK"), system.output("DESK")], ["first", "second"]);
}

#[test]
fn a_handlers_command_outlasts_its_rejection() {
    let close = async |unit: &mut Unit<'_>, (): ()| {
        let answer = unit.command("/STOP TRAN PAY").await?;
        Err::<(), _>(downey::reject(format!("rc {}", answer.rc)))
    };
    let pay = async |_: &mut Unit<'_>, (): ()| Ok("paid");
    let system =
        TestSystem::start(Application::new().transaction("CLOSE", close).transaction("PAY", pay));
    assert_eq!(system.text("PAY").unwrap(), "paid");
    assert_fails(system.text("CLOSE"), Failure::Rejected, "rc 0");
    assert_fails(system.text("PAY"), Failure::Refused, "DFS065");
}

#[test]
fn a_caller_of_ones_own_gets_the_call_as_it_was_built() {
    struct Mirror;

    #[downey::async_trait(?Send)]
    impl Caller for Mirror {
        async fn attempt(&self, Attempt { call, .. }: Attempt<'_>) -> Attempted {
            let line = format!("{} {}?{} ", call.method, call.path, call.query);
            Attempted::Answered { status: 201, body: [line.as_bytes(), &call.body].concat() }
        }
    }
    let done = async |unit: &mut Unit<'_>, result: CallResult| {
        unit.send_to_lterm("DESK", &format!("{} {}", result.is_success(), result.body))
    };
    let application =
        Application::new().lterm("DESK").destination("MIRROR", Mirror).transaction("DONE", done);
    let system = run(application, async |unit| {
        let call = Call::new("PUT", "/files").segment("a/b").query("to", "x y").body("content");
        unit.call_outside("MIRROR", call, "DONE")
    });
    assert_eq!(system.output("DESK"), "true PUT /files/a%2Fb?to=x%20y content");
}

#[test]
fn a_url_that_cannot_be_called_says_what_can() {
    for url in ["", "payments:9000", "ftp://payments", "http://"] {
        let complaint = Http::new(url).unwrap_err().to_string();
        assert_eq!(complaint, format!("{url:?} is not of the form http[s]://HOST[:PORT][/PATH]."));
    }
}

#[test]
fn merged_applications_keep_their_exits_and_the_later_one_wins() {
    struct Append(&'static str);
    struct Only(&'static str);

    impl InputEdit for Append {
        fn edit(&self, _: Name, segments: &mut Vec<Vec<u8>>) -> Result<(), String> {
            segments[0].extend(self.0.bytes());
            Ok(())
        }
    }

    impl DestinationCreation for Only {
        fn creates(&self, name: Name, _: Name) -> bool {
            name.as_str() == self.0
        }
    }
    let tell = async |unit: &mut Unit<'_>, lterm: String| unit.send_to_lterm(&lterm, "hello");
    let exits = Exits::default().input_edit("TAIL", Append("2")).destination_creation(Only("PRT1"));
    let first = Application::new()
        .transaction(Transaction::new("TELL").input_edit("TAIL"), tell)
        .transaction("PLAIN", tell)
        .exits(exits);
    let second = Application::new().exits(Exits::default().destination_creation(Only("PRT2")));
    let system = TestSystem::start(first.merge(second));
    assert_eq!(system.text("TELL PRT").unwrap(), "");
    assert_eq!(system.output("PRT2"), "hello");
    assert_fails(system.text("PLAIN PRT1"), Failure::Abended, "PRT1");
}
