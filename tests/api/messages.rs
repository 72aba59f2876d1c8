//! JSON and text, in and out.

use downey::testing::{Failure, TestSystem};
use downey::{Application, Message, Result, Transaction, Unit};

use super::assert_fails;

#[derive(Message, Debug, PartialEq)]
#[message(rename_all = "camelCase")]
struct Parcel {
    weight_grams: u32,
    #[message(rename = "type")]
    kind: Kind,
    contents: Vec<Content>,
    note: Option<String>,
    #[message(default)]
    fragile: bool,
}

#[derive(Message, Debug, PartialEq)]
enum Kind {
    Letter,
    Crate { sides: u8 },
}

#[derive(Message, Debug, PartialEq)]
struct Content {
    name: String,
    count: u32,
}

async fn echo<M>(_: &mut Unit<'_>, message: M) -> Result<M> {
    Ok(message)
}

#[test]
fn a_client_must_give_exactly_the_fields() {
    let system = TestSystem::start(Application::new().transaction("ECHO", echo::<Parcel>));
    assert_eq!(
        system.post("ECHO", r#"{"weightGrams":1,"type":"Letter","contents":[]}"#).unwrap(),
        r#"{"weightGrams":1,"type":"Letter","contents":[],"note":null,"fragile":false}"#
    );
    for (json, reason) in [
        (r#"{"type":"Letter","contents":[]}"#, "missing field `weightGrams`"),
        (r#"{"weightGrams":1,"contents":[]}"#, "missing field `type`"),
        (r#"{"wieghtGrams":1}"#, "unknown field `wieghtGrams`"),
        (r#"{"contents":[{"name":"a"}]}"#, "missing field `count`"),
        (r#"{"weightGrams":-1}"#, "expected u32"),
        (r#"{"weightGrams":null}"#, "expected u32"),
        ("7", "expected the JSON form of Parcel"),
    ] {
        assert_fails(system.post("ECHO", json), Failure::Invalid, reason);
    }
    assert!(system.text("ECHO {").is_err());
    assert_eq!(system.dead_letters("ECHO"), []);
}

#[test]
fn a_queued_message_outlives_an_added_field() {
    #[derive(Message)]
    struct Older {
        name: String,
    }
    // Priority 0 is never scheduled.
    let waiting = Transaction::new("PACK").priority(0);
    let mut system = TestSystem::start(Application::new().transaction(waiting, echo::<Vec<Older>>));
    system.enqueue(r#"PACK [{"name":"tea"}]"#).unwrap();

    let pack = async |unit: &mut Unit<'_>, all: Vec<Content>| unit.send_to_lterm("DESK", &all);
    system.upgrade(Application::new().lterm("DESK").transaction("PACK", pack));
    assert_eq!(system.output("DESK"), r#"[{"name":"tea","count":0}]"#);
    assert_fails(system.post("PACK", r#"[{"name":"tea"}]"#), Failure::Invalid, "`count`");
}

#[test]
fn a_message_of_many_segments_keeps_its_text() {
    let forward = async |unit: &mut Unit<'_>, parcel: Parcel| {
        unit.send("PRINT", &parcel)?;
        Ok(parcel)
    };
    let print = async |unit: &mut Unit<'_>, parcel: Parcel| {
        unit.send_to_lterm("DESK", &parcel.note.unwrap())
    };
    let application = Application::new().transaction("SEND", forward).transaction("PRINT", print);
    let system = TestSystem::start(application.lterm("DESK"));
    let (note, kind) = (Some("Ab €\n".repeat(20_000)), Kind::Crate { sides: 6 });
    let parcel = Parcel { weight_grams: 1, kind, contents: Vec::new(), note, fragile: true };
    assert!(system.call::<Parcel>("SEND", &parcel).unwrap() == parcel);
    assert!(Some(system.output("DESK")) == parcel.note);
}

#[test]
fn text_stays_text_and_json_gets_json() {
    let system = TestSystem::start(
        Application::new()
            .transaction("ECHO", echo::<String>)
            .code("AGAIN", "ECHO")
            .transaction("NAME", async |_: &mut Unit<'_>, content: Content| Ok(content.name))
            .transaction("KIND", async |_: &mut Unit<'_>, (): ()| Ok(Kind::Letter)),
    );
    assert_eq!(system.text("echo  Grüße, world").unwrap(), " Grüße, world");
    assert_eq!(system.text("AGAIN x").unwrap(), "x");
    assert_eq!(system.text("ECHO").unwrap(), "");
    assert_fails(system.post("ECHO", "{}"), Failure::Invalid, "takes text");
    assert_eq!(system.post("NAME", r#"{"name":"a\"b","count":1}"#).unwrap(), r#""a\"b""#);
    assert_eq!(system.call::<Kind>("KIND", &()), Ok(Kind::Letter));
}
