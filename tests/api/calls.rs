//! The calls of the IMS layer. [`check`] holds wherever [`application`] runs, in a child process too.

use std::time::Duration;

use downey::testing::TestSystem;
use downey::{
    Abend, Application, Call, Error, Function, Ims, ImsProgram, Input, Name, Pcb, Status, Unit,
};

pub const DEFS: &str = "
         DBD   NAME=STOPDB,ACCESS=HIDAM
         SEGM  NAME=STOP,PARENT=0,BYTES=4
         FIELD NAME=(ID,SEQ,U),START=1,BYTES=4
         DBDGEN
OUT      PCB   TYPE=TP,MODIFY=YES
STOPS    PCB   TYPE=DB,DBDNAME=STOPDB,PROCOPT=A,KEYLEN=6
         SENSEG NAME=STOP,PARENT=0
         PSBGEN PSBNAME=TOUR,LANG=ASSEM
         DATABASE DBD=STOPDB,ACCESS=UP
         APPLCTN PSB=TOUR,PGMTYPE=TP
         TRANSACT CODE=TOUR,MODE=SNGL
         TRANSACT CODE=FIRST,MODE=SNGL,SPA=18
         TRANSACT CODE=SECOND,MODE=SNGL,SPA=18
";
const TOUR: Name = Name::new("TOUR");
const SECOND: Name = Name::new("SECOND");
const NOWHERE: Name = Name::new("NOWHERE");
const STOPS: Pcb = Pcb::Database(0);

pub fn application() -> Application {
    Application::new().ims_program("TOUR", || Tour)
}

/// Makes the calls that its input names, and replies with what they gave.
struct Tour;

#[downey::async_trait(?Send)]
impl ImsProgram for Tour {
    async fn run(&mut self, ims: &mut Ims) -> Result<(), Abend> {
        while let Some(input) = ims.next_message().await? {
            let text = String::from_utf8_lossy(input.segments().next().unwrap_or_default());
            let reply = match text.split(' ').collect::<Vec<_>>()[..] {
                _ if input.is_conversational() => converse(ims, &input)?,
                [_, "FACTS"] => Some(facts(ims, &input)),
                [_, "ADD", key] => Some(add(ims, key).await?.to_string()),
                [_, "FIND", key] => Some(find(ims, key).await?),
                [_, "LATER"] => retry(ims, &input).await?,
                [_, "ATTEMPT"] => Some(attempt(ims).await?),
                [_, "SEND"] => Some(send(ims)?),
                [_, "PRINT"] => Some(print(ims).await?),
                [_, "COMMAND"] => Some(command(ims).await?),
                [_, "OUTSIDE"] => Some(outside(ims).await?),
                _ => return Err(Abend::new(text)),
            };
            reply.map(|reply| ims.reply(reply.as_bytes())).transpose()?;
        }
        Ok(())
    }
}

fn facts(ims: &mut Ims, input: &Input) -> String {
    let mask = ims.mask(Pcb::Io).unwrap();
    assert_eq!(&mask[..8], input.lterm().padded());
    assert!(input.arrived() <= ims.now().plus(Duration::from_secs(60)));
    assert!(ims.now().since(input.arrived()) < Duration::from_secs(600));
    let (file, stray) = (ims.file(Name::new("LISTING")), ims.mask(Pcb::Database(1)));
    let kept = ims.keep_spa(None, b"x");
    format!("{file:?} {stray:?} {:?} {kept}", ims.parameters())
}

async fn add(ims: &mut Ims, key: &str) -> Result<Status, Abend> {
    ims.call(STOPS, Function::Isrt, &[b"STOP     "], &mut key.into()).await
}

async fn find(ims: &mut Ims, key: &str) -> Result<String, Abend> {
    let ssa = format!("STOP    (ID      = {key})");
    if ims.call(STOPS, Function::Gu, &[ssa.as_bytes()], &mut Vec::new()).await? != Status::OK {
        return Ok("absent".into());
    }
    let feedback = ims.feedback(STOPS).unwrap();
    let (digits, area) = (feedback.level_digits(), feedback.key_area().escape_ascii());
    Ok(format!("{} {} {} [{area}]", feedback.database(), feedback.level(), digits.escape_ascii()))
}

async fn retry(ims: &mut Ims, input: &Input) -> Result<Option<String>, Abend> {
    let status = add(ims, "LATE").await?;
    if input.retries() < 2 {
        return ims.retry_later(Duration::from_millis(1)).map(|()| None);
    }
    Ok(Some(format!("{} {}", input.retries(), status.is_success())))
}

async fn attempt(ims: &mut Ims) -> Result<String, Abend> {
    let mut unit = Unit::new(ims);
    unit.attempt(async |unit| Ok(add(unit.ims(), "KEPT").await?)).await?;
    let failed = unit.attempt::<()>(async |unit| {
        add(unit.ims(), "LOST").await?;
        Err(Error::abend("undone"))
    });
    Ok(failed.await.unwrap_err().to_string())
}

fn send(ims: &mut Ims) -> Result<String, Abend> {
    let distant = ims.now().plus(Duration::from_secs(3600));
    let statuses = [
        ims.send_at(distant, TOUR, &[b"TOUR ADD HOUR"])?,
        ims.send_at(ims.now(), TOUR, &[b"TOUR ADD SOON"])?,
        ims.send(NOWHERE, &[b"x"])?,
    ];
    Ok(joined(&statuses))
}

/// The conversation goes from `FIRST` to `SECOND`, which ends it.
fn converse(ims: &mut Ims, input: &Input) -> Result<Option<String>, Abend> {
    let spa = ims.spa().unwrap();
    if input.code() == SECOND {
        let statuses = [ims.keep_spa(Some(NOWHERE), &spa), ims.keep_spa(None, &spa)];
        return Ok(Some(format!("{} {}", spa.escape_ascii(), joined(&statuses))));
    }
    assert_eq!(spa, [0; 4]);
    let statuses = [NOWHERE, TOUR, SECOND].map(|code| ims.pass_spa(code, b"MEMO"));
    assert_eq!(statuses, [Status::A1, Status::X4, Status::OK]);
    Ok(None)
}

async fn print(ims: &mut Ims) -> Result<String, Abend> {
    let framed = |text: &[u8]| [&[0, text.len() as u8 + 4, 0, 0], text].concat();
    let (out, mut units, mut feedback) = (Pcb::Alternate(0), Vec::new(), framed(&[b'.'; 14]));
    let set = ims.set_options(&framed(b"PRTO=\0\x0aCLASS(A)"), &mut units, &mut feedback)?;
    assert_eq!(units, b"\0\x0aCLASS(A)");
    let options = framed(&[b"IAFP=N0M,TXTU=", &units[..]].concat());
    let statuses = [
        set,
        ims.change_with_options(out, b"REPORT  ", &options, &mut feedback)?,
        ims.call(out, Function::Isrt, &[], &mut framed(&framed(b"a line"))).await?,
        ims.print_file(Name::new("NOTE"), "CLASS(", b"text")?,
        ims.print_file(Name::new("NOTE"), "CLASS(B)", b"a note")?,
        ims.change_with_options(out, b"REPORT  ", &framed(b"HUE=RED"), &mut feedback)?,
    ];
    let complaint = feedback[4..].escape_ascii().to_string();
    let unset = ims.set_options(&framed(b"PRTO=\0\x03("), &mut units, &mut feedback)?;
    Ok(format!("{} {complaint} {unset} {}", joined(&statuses), feedback[6..16].escape_ascii()))
}

async fn command(ims: &mut Ims) -> Result<String, Abend> {
    let shown = Unit::new(ims).command("/DIS TRAN SECOND").await?;
    let (named, wrong) = (shown.lines.concat().contains("SECOND"), ims.command("/FROB").await?);
    let message = ims.operator_message(Name::new("TOKEN"), false).await?;
    Ok(format!("{} {named} {} {message:?}", shown.rc, wrong.rc != 0))
}

async fn outside(ims: &mut Ims) -> Result<String, Abend> {
    let (moment, mut response) = (Duration::from_millis(1), Vec::new());
    let called = ims.call_outside(NOWHERE, &Call::get("/"), TOUR)?;
    let asked = ims.callout(NOWHERE, b"?", moment, (&mut response, 8)).await?;
    let kept = ims.receive_callout((&mut response, 8));
    let refused = ims.sql(NOWHERE, "SELECT $1", &[None]).await?.unwrap_err();
    assert!(refused.to_string().contains("no subsystem NOWHERE"), "{refused}");
    Ok(format!("{called}; {}; {}", asked.meaning(), kept.meaning()))
}

fn joined(statuses: &[Status]) -> String {
    let shown = |it: &Status| if *it == Status::OK { "ok".into() } else { it.to_string() };
    statuses.iter().map(shown).collect::<Vec<_>>().join(" ")
}

/// `enter` gives the reply to an input.
pub fn check(enter: impl Fn(&str) -> String) {
    let expected = [
        ("TOUR FACTS", "None None \"\" AD"),
        ("TOUR LATER", "2 true"),
        ("TOUR FIND LATE", "STOPDB 1 01 [LATE  ]"),
        ("TOUR ATTEMPT", "undone"),
        ("TOUR FIND KEPT", "STOPDB 1 01 [KEPT  ]"),
        ("TOUR FIND LOST", "absent"),
        ("TOUR SEND", "ok ok A1"),
        ("FIRST", "MEMO X6 ok"),
        ("TOUR PRINT", "ok ok ok AS ok AR \\x00\\x0bHUE(0002)... AS PRTO(000E)"),
        ("TOUR COMMAND", "0 true true None"),
        ("TOUR OUTSIDE", "A1; there is no such callout destination; no response is being kept"),
    ];
    assert_eq!(expected.map(|(input, _)| enter(input)), expected.map(|(_, reply)| reply));
    crate::harness::wait_until("the timer", || enter("TOUR FIND SOON") != "absent");
    assert_eq!(enter("TOUR FIND HOUR"), "absent");
}

#[test]
fn each_call_gives_what_it_documents() {
    let system = TestSystem::with_source(application(), &[("all.asm", DEFS)]);
    check(|input| system.text(input).unwrap_or_else(|failure| failure.to_string()));
}

#[test]
fn a_function_says_what_kind_of_call_it_is() {
    let codes = "GU GN GNP GHU GHN GHNP ISRT REPL DLET FLD POS DEQ OPEN CLSE";
    let those = |are: fn(Function) -> bool| {
        let all = codes.split(' ').map(|code| Function::parse(code.as_bytes()).unwrap());
        all.filter(|it| are(*it)).map(Function::as_str).collect::<Vec<_>>().join(" ")
    };
    assert_eq!(those(|_| true), codes);
    assert_eq!(those(Function::is_update), "ISRT REPL DLET");
    assert_eq!(those(Function::holds), "GHU GHN GHNP");
    assert_eq!(those(Function::is_get), "GU GN GNP GHU GHN GHNP POS");
}
