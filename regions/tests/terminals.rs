//! Golden scripts of LTERMs, conversations, IMS Connect and HTTP.
//!
//! The program `TALK` is conversational. It takes steps, parted by `;`:
//!
//! | Step              | What it does                                                        |
//! |-------------------|---------------------------------------------------------------------|
//! | `PUT N TEXT`      | writes at an offset of the work area                                |
//! | `SPA CODE`        | inserts the SPA on the I/O PCB; `-` is a blank code                 |
//! | `PASS PCB CODE`   | inserts it on an alternate PCB                                      |
//! | `TO PCB NAME`     | sets the destination of an alternate PCB                            |
//! | `ALT PCB TEXT`    | inserts a segment there, in which each `,` becomes `;`              |
//! | `SAY TEXT`, `SHOW`| replies with the text, or with the SPA's code and work area         |
//! | `SPOIL`, `PURG N` | changes the SPA's prefix; purges the I/O PCB (`IO`) or an alternate |
//! | `REJECT`, `FAIL`  | backs out, or abends                                                |
//!
//! A status that is not blank goes into the journal.

use std::time::Duration;

use downey_actors::Refusal;
use downey_actors::switches::{Resource, Stopped};
use downey_regions::exits::{
    ConversationEnd, DestinationCreation, EndCause, Exits, InputEdit, Logon, ResponseMode, SignOn,
    Spa, TransactionAuthorisation,
};
use downey_regions::{Abend, Ims, ImsProgram, Name, Pcb, Status, async_trait};
use downey_runtime::simulation::World;

use crate::fixture::{Journal, Plan, Site, entry, pause, run_script};

pub struct Talker(pub Journal);

fn segment(text: &str) -> Vec<u8> {
    [&(text.len() as u16 + 4).to_be_bytes(), &[0, 0], text.as_bytes()].concat()
}

#[async_trait(?Send)]
impl ImsProgram for Talker {
    async fn run(&mut self, ims: &mut Ims) -> Result<(), Abend> {
        let mut spa = Vec::new();
        while ims.call_by_code(Pcb::Io, b"GU", &[], &mut spa).await? == Status::OK {
            let mut input = segment("SPA -;SHOW");
            ims.call_by_code(Pcb::Io, b"GN", &[], &mut input).await?;
            for step in String::from_utf8_lossy(&input[4..]).split(';') {
                let status = obey(ims, &mut spa, step).await?;
                if status != Status::OK {
                    self.0.note(format!("[{}] {}", status.as_str(), step.trim()));
                }
            }
        }
        Ok(())
    }
}

async fn obey(ims: &mut Ims, spa: &mut [u8], step: &str) -> Result<Status, Abend> {
    let pcb = |number: &str| number.parse().map_or(Pcb::Io, Pcb::Alternate);
    let (pcb, code, mut area) = match step.split_whitespace().collect::<Vec<_>>()[..] {
        ["SPA", code] => {
            spa[6..14].copy_from_slice(format!("{:8}", code.trim_matches('-')).as_bytes());
            (Pcb::Io, "ISRT", spa.to_vec())
        }
        ["PASS", number, code] => {
            ims.call_by_code(pcb(number), b"CHNG", &[], &mut code.into()).await?;
            (pcb(number), "ISRT", spa.to_vec())
        }
        ["TO", number, code] => (pcb(number), "CHNG", code.into()),
        ["ALT", number, ref words @ ..] => {
            (pcb(number), "ISRT", segment(&words.join(" ").replace(',', ";")))
        }
        ["SAY", ref words @ ..] => (Pcb::Io, "ISRT", segment(&words.join(" "))),
        ["SHOW"] => {
            let area = String::from_utf8_lossy(&spa[14..]).replace('\0', ".");
            (Pcb::Io, "ISRT", segment(&format!("<{area}>")))
        }
        ["PURG", number] => (pcb(number), "PURG", Vec::new()),
        ["FAIL"] => return Err(Abend::new("it was told to fail")),
        ref other => {
            match other {
                ["PUT", at, text] => {
                    spa[14 + at.parse::<usize>()?..][..text.len()].copy_from_slice(text.as_bytes());
                }
                ["SPOIL"] => spa[4] ^= 1,
                ["REJECT"] => ims.reject(),
                _ => {}
            }
            return Ok(Status::OK);
        }
    };
    ims.call_by_code(pcb, code.as_bytes(), &[], &mut area).await
}

struct HouseRules;

impl InputEdit for HouseRules {
    fn edit(&self, _: Name, segments: &mut Vec<Vec<u8>>) -> Result<(), String> {
        assert!(!segments[0].ends_with(b"!"), "the exit was told to panic");
        if segments[0].ends_with(b"?") {
            return Err("no questions".into());
        }
        segments.push(b"EDITED".into());
        Ok(())
    }
}

impl DestinationCreation for HouseRules {
    fn creates(&self, name: Name, _: Name) -> bool {
        name.as_str().starts_with("NEW")
    }
}

impl Logon for HouseRules {
    fn log_on(&self, terminal: Name, user: Option<Name>) -> Result<ResponseMode, String> {
        match (terminal.as_str(), user) {
            (_, Some(user)) if user.as_str() == "NOBODY" => Err("not that user".into()),
            ("FORCED", _) => Ok(ResponseMode::Always),
            _ => Ok(ResponseMode::ByTransaction),
        }
    }
}

impl SignOn for HouseRules {
    fn sign_on(&self, _: Name, user: Name, descriptor: Name) -> Result<Name, String> {
        match user.as_str() {
            "NOBODY" => Err("not that user".into()),
            "UPSET" => panic!("the exit was told to panic"),
            "TEMP" => Ok(Name::new("CLERK")),
            _ => Ok(descriptor),
        }
    }
}

impl TransactionAuthorisation for HouseRules {
    fn authorise(&self, user: Name, code: Name) -> Result<(), String> {
        if (user.as_str(), code.as_str()) == ("TEMP", "U") {
            Err("not for temps".into())
        } else {
            Ok(())
        }
    }
}

impl ConversationEnd for HouseRules {
    fn ended(&self, terminal: Name, spa: &Spa, cause: EndCause) -> Option<Vec<u8>> {
        let area = String::from_utf8_lossy(&spa.area);
        Some(format!("T SEND PRINTER {terminal} {cause:?} <{area}>").into())
    }
}

const STAGE_1: &str = "APPLCTN PSB=P,SCHDTYP=PARALLEL
    TRANSACT CODE=(T,U),MODE=SNGL,PARLIM=0
    APPLCTN PSB=TALK
    TRANSACT CODE=BIG,SPA=22
    TRANSACT CODE=SMALL,SPA=(18,STRUNC)
    TRANSACT CODE=CUT,SPA=(18,RTRUNC)";

fn plan() -> Plan {
    let mut plan = Plan::new(STAGE_1, &[]);
    let journal = plan.journal.clone();
    plan.programs.add(Name::new("TALK"), move || Box::new(Talker(journal.clone())));
    let exits = Exits::default().input_edit("TIDY", HouseRules).destination_creation(HouseRules);
    let exits = exits.transaction_authorisation(HouseRules);
    plan.programs
        .add_exits(exits.logon(HouseRules).conversation_end(HouseRules).sign_on(HouseRules));
    plan.programs.check_json(Name::new("JSON"), |text| match text.contains("\"N\"") {
        true => Ok(()),
        false => Err("missing field N".into()),
    });
    plan
}

macro_rules! scripts {
    ($($name:ident)*) => {$(
        #[test]
        fn $name() -> std::io::Result<()> {
            run_script(concat!("tests/scripts/terminals/", stringify!($name)), plan())
        }
    )*};
}

scripts! {
    client_ids commit_then_send confirmation connect_conversations conversations gateway http lterms
    response_mode spa tpipes sign_on idle_terminals nodes terminal_modes
    users privacy program_authority guessing shared_terminals refused_logons
}

#[test]
fn a_sender_of_logged_input_is_told_when_the_tree_is_rebuilt() {
    World::run(1, async |world| {
        let hub = Site::start(&world, &plan()).await.hub().await;
        let code = Resource::Transaction(Name::new("T"));
        hub.switch(code, Stopped::SCHEDULING, Stopped::empty()).await.unwrap();
        let fail_the_core = async {
            pause(500).await;
            let core = hub.supervisor.actors().into_iter().find(|actor| actor.group == "core");
            assert!(hub.supervisor.kill("core", &core.unwrap().name));
        };
        let entered =
            tokio::time::timeout(Duration::from_secs(60), hub.enter(entry("T ECHO", None)));
        assert_eq!(tokio::join!(entered, fail_the_core).0, Ok(Err(Refusal::Interrupted)));
    });
}
