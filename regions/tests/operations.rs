//! The way that commands take: authority, the audit trail, automation, the schedule and the doctor.

use std::sync::Arc;

use downey_actors::{Exits, Hub};
use downey_regions::exits::{Asked, CommandAuthorisation, Handling, OperatorExit, Seen};
use downey_regions::{AIB_BYTES, Abend, Ims, ImsProgram, Name, Pcb, Status, Unit, async_trait};
use downey_runtime::simulation::World;
use parking_lot::Mutex;
use serde_json::Value;

use crate::fixture::{Journal, Plan, Site, describe, entry, pause, run_script};

const STAGE_1: &str = "APPLCTN PSB=P\nTRANSACT CODE=T,MODE=SNGL,EDIT=ULC";

macro_rules! scripts {
    ($($name:ident)*) => {$(
        #[test]
        fn $name() -> std::io::Result<()> {
            run_script(concat!("tests/scripts/operations/", stringify!($name)), plan())
        }
    )*};
}

scripts! {
    members audit authority programs exits schedule general doctor inspection rest completion
    routing_codes displays dbctl dcctl format_ids job_names exclusive_codes
}

fn plan() -> Plan {
    let mut plan = Plan::default();
    let journal = plan.journal.clone();
    plan.programs.add(Name::new("ROBOT"), move || Box::new(Robot(journal.clone())));
    let watchers = Exits::default().operator(Watcher).type_1_operator(LateWatcher);
    plan.programs.add_exits(watchers.command_authorisation(Guard));
    plan
}

/// Refuses, allows or panics, as a command's comment says.
struct Guard;

impl CommandAuthorisation for Guard {
    fn authorise(&self, asked: &Asked<'_>) -> Result<(), String> {
        match asked.text.rsplit_once(". ").map(|(_, comment)| comment) {
            Some("refuse") => Err(format!("{} may not use {}", asked.identity, asked.profile)),
            Some("allow") => Ok(()),
            Some("panic") => panic!("the exit was told to panic"),
            _ if asked.is_allowed => Ok(()),
            _ => Err("the default stands".into()),
        }
    }
}

/// Acts on what concerns the code `WATCHED`.
struct Watcher;

impl OperatorExit for Watcher {
    fn see(&self, seen: Seen<'_>) -> Handling {
        let (nothing, token) = (Handling::default(), Name::new("ALERTS"));
        match seen {
            Seen::Message(text) if text.contains("QUIET") => nothing.suppress().skip_type_1_exit(),
            Seen::Message(text) if text.contains("WATCHED") => {
                nothing.edit(format!("{text} CALL THE NIGHT SHIFT AT ONCE")).pass_to_token(token)
            }
            Seen::Response { text, .. } if text.contains("WATCHED") => nothing.pass_to_token(token),
            _ => nothing,
        }
    }
}

struct LateWatcher;

impl OperatorExit for LateWatcher {
    fn see(&self, seen: Seen<'_>) -> Handling {
        match seen {
            Seen::Command { text, .. } | Seen::Message(text)
                if text.contains("WATCHED") || text.contains("QUIET") =>
            {
                Handling::default().pass_to(Name::new("PRINTER"))
            }
            _ => Handling::default(),
        }
    }
}

/// Makes the calls that its message lists, parted by `;`, and notes what each gives.
struct Robot(Journal);

#[async_trait(?Send)]
impl ImsProgram for Robot {
    async fn run(&mut self, ims: &mut Ims) -> Result<(), Abend> {
        while let Some(input) = ims.next_message().await? {
            let text = String::from_utf8_lossy(input.segments().next().unwrap()).into_owned();
            for step in text.split_once(' ').unwrap().1.split("; ") {
                let (call, rest) = step.split_once(' ').unwrap_or((step, ""));
                let outcome = obey(ims, call, rest).await?;
                self.0.note(format!("{step} -> {outcome}").trim_end().into());
            }
        }
        Ok(())
    }
}

async fn obey(ims: &mut Ims, call: &str, rest: &str) -> Result<String, Abend> {
    let mut area = [&(rest.len() as u16 + 4).to_be_bytes(), &[0, 0], rest.as_bytes()].concat();
    let text = |area: &[u8]| String::from_utf8_lossy(&area[4..]).into_owned();
    Ok(match call {
        "REJECT" => {
            ims.reject();
            "backed out".into()
        }
        "command" => format!("{:?}", Unit::new(ims).command(rest).await?),
        "message" => format!("{:?}", Unit::new(ims).operator_message(rest, false).await?),
        "CMD" | "GCMD" => {
            let status = ims.call_by_code(Pcb::Io, call.as_bytes(), &[], &mut area).await?;
            let has_text = status == Status::CC || (call, status) == ("GCMD", Status::OK);
            format!("[{status}] {}", if has_text { text(&area) } else { String::new() })
        }
        _ => {
            let (token, subfunction) = rest.split_once(' ').unwrap_or((rest, ""));
            let (token, subfunction) = if call == "GMSG" { (token, subfunction) } else { ("", "") };
            let mut aib = format!("DFSAIB  ....{subfunction:8}{token:8}").into_bytes();
            aib.resize(AIB_BYTES, 0);
            aib[8..12].copy_from_slice(&128_u32.to_be_bytes());
            aib[47] = if rest == "SHORT" { 12 } else { 250 };
            let code = ims.call_by_aib(&mut aib, call.as_bytes(), &[], &mut area).await?;
            let word = |at: usize| u32::from_be_bytes(*aib[at..].first_chunk().unwrap());
            let shown = if word(48) > 0 { text(&area) } else { String::new() };
            format!("{code:X}/{:X} {} {shown}", word(68), word(48))
        }
    })
}

async fn rows(hub: &Hub, text: &str) -> Vec<Value> {
    let reply = hub.command(text.into()).await.unwrap();
    assert_eq!(reply.rc, 0, "{text}: {:?}", reply.text);
    reply.rows.into_iter().map(Value::Object).collect()
}

#[test]
fn no_two_rows_of_the_table_have_one_name() {
    World::run(1, async |world| {
        let hub = Site::start(&world, &Plan::new(STAGE_1, &[])).await.hub().await;
        let help = hub.command("HELP".into()).await.unwrap().text;
        let is_name = |word: &&str| word.len() > 1 && !word.contains(char::is_lowercase);
        let name = |line: &str| line.split_whitespace().take_while(is_name).take(2).collect();
        let mut names: Vec<String> = help.iter().filter_map(|it| it.get(2..22)).map(name).collect();
        names.retain(|name| !name.is_empty());
        names.sort();
        assert!(names.len() > 100, "{names:?}");
        assert_eq!(names.windows(2).find(|pair| pair[0] == pair[1]), None);
    });
}

#[test]
fn the_trail_keeps_its_newest_entries_of_each_kind() {
    World::run(1, async |world| {
        let plan = Plan::new(STAGE_1, &["console.audit_entries=300"]);
        let mut site = Site::start(&world, &plan).await;
        for number in 0..1000 {
            rows(&*site.hub().await, &format!("/LOG remark {number}")).await;
            if number == 500 {
                site.crash(&world).await;
            }
        }
        let hub = site.hub().await;
        (0..1000).for_each(|number| hub.tell_master(format!("message {number}")).unwrap());
        pause(1000).await;
        for (kind, newest) in [("CMD", "/LOG remark 999"), ("MSG", "message 999")] {
            let kept = rows(&hub, &format!("QRY AUDIT TYPE({kind}) LIMIT(5000)")).await;
            assert!((300..=330).contains(&kept.len()), "{kind}: {}", kept.len());
            assert_eq!(kept.last().unwrap()["Text"], newest);
        }
    });
}

#[test]
fn the_longest_segment_is_queued_and_audited_whole() {
    World::run(1, async |world| {
        let hub = Site::start(&world, &Plan::new(STAGE_1, &[])).await.hub().await;
        let queue = |bytes| format!("QUE TRAN NAME(T) DATA({})", "x".repeat(bytes));
        rows(&hub, &queue(32_761)).await;
        assert_eq!(rows(&hub, "QRY AUDIT SHOW(ALL)").await[0]["Text"], queue(32_761));
        assert_eq!(hub.command(queue(32_762)).await.unwrap().rc, 8);
    });
}

/// Counts the commands that the schedule enters.
struct Witness(Arc<Mutex<u64>>);

impl OperatorExit for Witness {
    fn see(&self, seen: Seen<'_>) -> Handling {
        *self.0.lock() += u64::from(matches!(seen, Seen::Command { text: "/LOG tick", .. }));
        Handling::default()
    }
}

#[test]
fn the_schedule_fires_once_whenever_the_power_fails() {
    for seed in 0..20 {
        World::run(seed, async |world| {
            let (mut plan, entered) =
                (Plan::new(STAGE_1, &["messages.probation=0s"]), Arc::default());
            plan.programs.add_exits(Exits::default().operator(Witness(Arc::clone(&entered))));
            let mut site = Site::start(&world, &plan).await;
            let (hub, began) = (site.hub().await, site.env.now());
            rows(&hub, "CRE SCHEDULE NAME(A) EVERY(1S) INPUT(T ADD A 1)").await;
            rows(&hub, "CRE SCHEDULE NAME(B) EVERY(1S) CMD(/LOG tick)").await;
            for _ in 0..12 {
                // Close to a firing, and on either side of its commit.
                let into_second = site.env.now().since(began).as_millis() as u64 % 1000;
                pause(1000 - into_second + world.random(40)).await;
                site.crash(&world).await;
            }
            let hub = site.hub().await;
            rows(&hub, "UPD SCHEDULE NAME(*) STOP(SCHD)").await;
            let seconds = site.env.now().since(began).as_secs();
            pause(500).await;
            let entries = rows(&hub, "QRY SCHEDULE").await;
            let [inputs, commands] = [0, 1].map(|at| entries[at]["Runs"].as_u64().unwrap());
            assert!((seconds - 2..=seconds).contains(&inputs), "{inputs} in {seconds} s");
            assert_eq!(describe(hub.enter(entry("T GET A", None)).await), format!("A={inputs}"));
            assert!(commands <= seconds && *entered.lock() <= commands, "{entries:?}");
            let messages = rows(&hub, "QRY AUDIT TYPE(MSG) LIMIT(1000)").await;
            let reported = messages.iter().filter(|it| it.to_string().contains("CMD023")).count();
            assert!(*entered.lock() + reported as u64 >= commands, "one was lost in silence");
        });
    }
}
