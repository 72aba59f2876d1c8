//! The kinds of region, the watchdog and the system calls.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::time::Duration;

use downey_actors::{Exits, Hub};
use downey_regions::control::ControlRegion;
use downey_regions::exits::{AbendExit, Abended, Disposal, FastPathExit, Routing};
use downey_regions::{AIB_BYTES, Abend, Function, Ims, ImsProgram, Name, Pcb, Status, async_trait};
use downey_runtime::Env;
use downey_runtime::env::Thread;
use downey_runtime::simulation::World;

use crate::fixture::{Journal, Plan, Site, add, describe, entry, pause, read, run_script};

macro_rules! scripts {
    ($($name:ident)*) => {$(
        #[test]
        fn $name() -> std::io::Result<()> {
            run_script(concat!("tests/scripts/regions/", stringify!($name)), plan("", &[]))
        }
    )*};
}

scripts! {
    watchdog lock_timeout fast_path logged_fast_path jobs restart system_calls masks disposal dbctl
    dcctl held_replies jobs_and_commands
}

fn plan(stage1: &str, settings: &[&str]) -> Plan {
    let mut plan = Plan::new(stage1, settings);
    let journal = plan.journal.clone();
    plan.programs.add(Name::new("WORKER"), move || Box::new(Worker(journal.clone())));
    plan.programs.add_exits(Exits::default().abend(ByLabel).fast_path(ByLabel));
    plan
}

/// Both exits, which obey a label in the input.
struct ByLabel;

fn label(input: &[u8]) -> &[u8] {
    input.split(|byte| b" ;".contains(byte)).nth(1).unwrap_or_default()
}

impl AbendExit for ByLabel {
    fn decide(&self, abended: &Abended<'_>) -> Disposal {
        match label(abended.input) {
            b"DELETE" => Disposal::Delete,
            b"SUSPEND" => Disposal::Suspend,
            b"FORWARD" => Disposal::SendTo(Name::new("PRINTER")),
            b"UPSET" => panic!("the exit was told to panic"),
            _ => Disposal::Default,
        }
    }

    fn keeps_started(&self, abended: &Abended<'_>) -> bool {
        label(abended.input) != b"COUNTED"
    }
}

impl FastPathExit for ByLabel {
    fn route(&self, _: Name, input: &[u8]) -> Routing {
        match label(input) {
            b"QUEUE" => Routing::Queue,
            [b'#', code @ ..] => Routing::Code(Name::from_bytes(code).unwrap()),
            _ => Routing::Default,
        }
    }
}

/// Obeys the steps in its job's parameters, and then those in each message.
struct Worker(Journal);

#[async_trait(?Send)]
impl ImsProgram for Worker {
    async fn run(&mut self, ims: &mut Ims) -> Result<(), Abend> {
        let parameters = ims.parameters().to_owned();
        self.obey(ims, &parameters).await?;
        while let Some(input) = ims.next_message().await? {
            self.obey(ims, str::from_utf8(input.segments().next().unwrap())?).await?;
        }
        Ok(())
    }
}

impl Worker {
    async fn obey(&self, ims: &mut Ims, steps: &str) -> Result<(), Abend> {
        for step in steps.split(';').map(str::trim) {
            let mut area = Vec::new();
            let shown = match step.split(' ').collect::<Vec<_>>()[..] {
                ["ADD", name, amount] => add(ims, name, amount.parse()?).await.map(|()| None)?,
                ["GET", name] => Some(format!("{:?}", read(ims, Function::Gu, name).await?)),
                ["SLEEP", milliseconds] => {
                    pause(milliseconds.parse()?).await;
                    None
                }
                ["RC", code] => {
                    ims.set_return_code(code.parse()?);
                    None
                }
                ["COUNT", last] => count(ims, last.parse()?).await.map(|()| None)?,
                [pcb @ ("DB" | "DB1"), code] => {
                    let pcb = Pcb::Database(pcb.len() - 2);
                    let status = ims.call_by_code(pcb, code.as_bytes(), &[], &mut area).await?;
                    Some(format!("[{status}] {}", area[..area.len().min(8)].escape_ascii()))
                }
                ["CALL", pcb, call, ref words @ ..] => {
                    let text = words.join(" ").replace('^', "\u{A0}");
                    let text: Vec<u8> = text.chars().map(|char| char as u8).collect();
                    area = match call {
                        "CHNG" => text,
                        _ if text.is_empty() => text,
                        _ => [&[0, text.len() as u8 + 4, 0, 0], &text[..]].concat(),
                    };
                    let parts: Vec<_> = call.split('/').map(str::as_bytes).collect();
                    let pcb = pcb.parse().map_or(Pcb::Io, Pcb::Alternate);
                    let status = ims.call_by_code(pcb, parts[0], &parts[1..], &mut area).await?;
                    let returned = area.get(4..).filter(|_| call.starts_with("ROLS"));
                    Some(format!("[{status}] {}", returned.unwrap_or_default().escape_ascii()))
                }
                ["MASK", place] => {
                    let mask = ims.mask(ims.pcb_list()[place.parse::<usize>()?]).unwrap();
                    Some(format!("{} bytes {}", mask.len(), show(&mask)))
                }
                ["AIB", code, subfunction, name, size] => {
                    let subfunction = subfunction.trim_matches('-');
                    let mut aib = format!("DFSAIB  \0\0\0\0{subfunction:8}{name:8}").into_bytes();
                    aib.resize(AIB_BYTES, 0);
                    (aib[11], aib[47]) = (AIB_BYTES as u8, size.parse()?);
                    ims.call_by_aib(&mut aib, code.as_bytes(), &[], &mut area).await?;
                    Some(format!("{} {}", show(&aib[64..72]), show(&area)))
                }
                _ => None,
            };
            shown.into_iter().for_each(|it| self.0.note(format!("{step}: {it}").trim_end().into()));
        }
        Ok(())
    }
}

/// Capitals and blanks as they are, and other bytes in hexadecimal, a field being mostly one kind.
fn show(bytes: &[u8]) -> String {
    let one = |&byte: &u8| match byte {
        b'A'..=b'Z' | b' ' => char::from(byte).into(),
        _ => format!("{byte:02x}"),
    };
    bytes.iter().map(one).collect()
}

/// Adds 1 to a counter `last` times, with a symbolic checkpoint after each.
async fn count(ims: &mut Ims, last: u8) -> Result<(), Abend> {
    let done = ims.restart(b"").await?.map_or(0, |checkpoint| checkpoint.areas[0][0]);
    let key = ims.feedback(Pcb::Database(0)).unwrap().key().trim_ascii().escape_ascii().to_string();
    ims.print(&format!("from {done}, positioned at ({key})"))?;
    for next in done + 1..=last {
        add(ims, "N", 1).await?;
        pause(1000).await;
        let id = format!("CK{next}");
        if ims.symbolic_checkpoint(id.as_bytes(), &[&[next]]).await? == Status::XD {
            break;
        }
    }
    Ok(())
}

#[test]
fn all_999_regions_work_at_once() {
    World::run(1, async |world| {
        let stage1 = "APPLCTN PSB=P,SCHDTYP=PARALLEL\nTRANSACT CODE=T,MODE=SNGL,PARLIM=0";
        let site = Site::start(&world, &Plan::new(stage1, &["regions.count=999"])).await;
        let hub = site.hub().await;
        pause(50).await;
        let enter = async |_| describe(hub.enter(entry("T SLEEP 5000; SAY DONE", None)).await);
        let (answers, running) =
            tokio::join!(futures_util::future::join_all((0..999).map(enter)), async {
                pause(2000).await;
                hub.queues[&Name::new("T")].regions()
            });
        assert_eq!(running, 999);
        assert!(answers.iter().all(|answer| answer == "DONE"));
    });
}

#[test]
fn an_update_of_an_unavailable_dedb_backs_the_unit_out() {
    let source = "DBD NAME=QUICK,ACCESS=DEDB,RMNAME=DBFHDC40
        AREA DD1=QUICK1,SIZE=4096,UOW=(10,2),ROOT=(10,2)
        SEGM NAME=ROOT,PARENT=0,BYTES=(16,10)
        FIELD NAME=(KEY,SEQ,U),START=3,BYTES=8
        DBDGEN
        PCB TYPE=DB,DBDNAME=COUNTERS,PROCOPT=A,KEYLEN=8
        SENSEG NAME=COUNTER,PARENT=0
        PCB TYPE=DB,DBDNAME=QUICK,PROCOPT=A,KEYLEN=8
        SENSEG NAME=ROOT,PARENT=0
        PSBGEN PSBNAME=WORKER,LANG=ASSEM
        APPLCTN PGMTYPE=TP,PSB=WORKER
        TRANSACT CODE=T,MODE=SNGL";
    World::run(1, async |world| {
        let plan = plan(source, &[]);
        let hub = Site::start(&world, &plan).await.hub().await;
        assert_eq!(hub.command("/STOP DB QUICK".into()).await.unwrap().rc, 0);
        let steps = "T 0;CALL IO INIT STATUS GROUPA;ADD A 1;DB1 GU;GET A;DB1 ISRT;GET A";
        assert_eq!(describe(hub.enter(entry(steps, None)).await), "no reply");
        let seen = ["DB1 GU: [BA]", "GET A: Some(1)", "DB1 ISRT: [BB]", "GET A: None"];
        assert_eq!(plan.journal.take()[1..], seen);
    });
}

/// Takes a lock, and then computes until it is let go. If its input says so, it sleeps instead.
#[derive(Clone, Default)]
struct Stuck {
    released: Arc<AtomicBool>,
    refused_commits: Arc<AtomicU32>,
}

#[async_trait(?Send)]
impl ImsProgram for Stuck {
    async fn run(&mut self, ims: &mut Ims) -> Result<(), Abend> {
        let sleeps = ims.next_message().await?.unwrap().segments().eq([b"S SLEEP"]);
        add(ims, "A", 100).await?;
        while !self.released.load(Ordering::SeqCst) {
            if sleeps {
                std::thread::sleep(Duration::from_millis(5));
            }
        }
        let refused = ims.checkpoint().await.is_err();
        self.refused_commits.fetch_add(refused.into(), Ordering::SeqCst);
        Ok(())
    }
}

/// Runs `story` on real threads.
fn for_real(plan: &Plan, story: impl AsyncFnOnce(&Hub)) {
    Thread::new().unwrap().run(async {
        let mut setup = plan.setup(Env::in_memory());
        setup.listen = false;
        let region = ControlRegion::open(setup).unwrap();
        let (system, process) = (region.system(), tokio::task::spawn_local(region.run()));
        let hub = system.hub().await.unwrap();
        tokio::time::timeout(Duration::from_secs(60), story(&hub)).await.unwrap();
        system.shut_down();
        process.await.unwrap().unwrap();
    });
}

#[test]
fn proclim_bounds_processor_time() {
    let stage1 = "APPLCTN PSB=STUCK,FPATH=YES\nTRANSACT CODE=S,MODE=SNGL,PROCLIM=(65535,5)";
    let (mut plan, stuck) = (Plan::new(stage1, &["regions.time_limit=0s"]), Stuck::default());
    let program = stuck.clone();
    plan.programs.add(Name::new("STUCK"), move || Box::new(program.clone()));
    for_real(&plan, async |hub| {
        let answer = describe(hub.enter(entry("S SPIN", None)).await);
        stuck.released.store(true, Ordering::SeqCst);
        assert!(answer.starts_with("DFS555I TRAN S ABEND U0240"), "{answer}");
    });
}

#[test]
fn a_program_that_never_yields_loses_its_locks_its_message_and_its_thread() {
    let stage1 = "APPLCTN PSB=STUCK\nTRANSACT CODE=S,MODE=SNGL,PROCLIM=(65535,1)
                  APPLCTN PSB=P\nTRANSACT CODE=T,MODE=SNGL";
    let mut plan = Plan::new(stage1, &["regions.count=1", "regions.stuck_threads=1"]);
    plan.settings.push("regions.time_limit=2s".into());
    let stuck = Stuck::default();
    let program = stuck.clone();
    plan.programs.add(Name::new("STUCK"), move || Box::new(program.clone()));
    let ask = async |hub: &Hub, text| describe(hub.enter(entry(text, None)).await);
    let story = async |hub: &Hub| {
        assert!(ask(hub, "S SLEEP").await.starts_with("DFS555I TRAN S ABEND U0240"));
        let (_, letter) = hub.dead_letters(Name::new("S"), None, 1).await.unwrap().remove(0);
        assert!(letter.failure.reason.contains("regions.time_limit"), "sleep is not computing");
        assert_eq!(ask(hub, "T ADD A 1; GET A").await, "A=1");
        assert_eq!(hub.seats.stuck_threads(), 1);

        // Past the bound on stuck threads, the region runs nothing until one has ended.
        assert!(ask(hub, "S SLEEP").await.starts_with("DFS555I TRAN S ABEND U0240"));
        let release = async {
            while hub.queues[&Name::new("T")].waiting() == 0 {
                pause(5).await;
            }
            pause(500).await;
            assert_eq!(hub.queues[&Name::new("T")].waiting(), 1);
            stuck.released.store(true, Ordering::SeqCst);
        };
        assert_eq!(tokio::join!(ask(hub, "T GET A"), release).0, "A=1");
        while hub.seats.stuck_threads() > 0 {
            pause(5).await;
        }
        assert_eq!(stuck.refused_commits.load(Ordering::SeqCst), 2);
        assert_eq!(ask(hub, "T GET A").await, "A=1");
        let queue = &hub.queues[&Name::new("S")];
        assert_eq!((queue.dead_letters(), queue.waiting()), (2, 0));
    };
    for_real(&plan, story);
}
