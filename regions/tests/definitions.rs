//! Definitions that change while the system runs.

use downey_actors::Hub;
use downey_actors::message::Route;
use downey_actors::prepared::{Provenance, SQL, UnitName};
use downey_config::Name;
use downey_regions::{Abend, Ims, ImsProgram, Pcb, Status, async_trait};
use downey_runtime::simulation::World;
use downey_runtime::{Decision, Space, Value};
use tokio::task::spawn_local;

use crate::fixture::{Defs, Plan, Site, describe, entry, pause, run_script};

const STAGE_1: &str = "APPLCTN PSB=P,SCHDTYP=PARALLEL\nTRANSACT CODE=T,MODE=SNGL,PARLIM=0";
const INDEX: &str = "counters.dbd DBDGEN => FIELD NAME=COUNT,START=9,BYTES=8,TYPE=X|\
    FIELD NAME=/SX1|LCHILD NAME=(ENTRY,BYCOUNT),POINTER=INDX|\
    XDFLD NAME=XCOUNT,SRCH=COUNT,SUBSEQ=/SX1|DBDGEN|\
    DBD NAME=BYCOUNT,ACCESS=INDEX|SEGM NAME=ENTRY,BYTES=12|\
    FIELD NAME=(KEY,SEQ,U),START=1,BYTES=12|LCHILD NAME=(COUNTER,COUNTERS),INDEX=XCOUNT|DBDGEN";

/// Keeps its conversation going.
struct Talker;

#[async_trait(?Send)]
impl ImsProgram for Talker {
    async fn run(&mut self, ims: &mut Ims) -> Result<(), Abend> {
        let mut spa = Vec::new();
        while ims.call_by_code(Pcb::Io, b"GU", &[], &mut spa).await? == Status::OK {
            ims.call_by_code(Pcb::Io, b"ISRT", &[], &mut spa).await?;
            ims.reply(b"GO ON")?;
        }
        Ok(())
    }
}

fn with_defs(stage_1: &str) -> Plan {
    let mut plan = Plan { defs: Some(Defs::new()), ..Plan::new(stage_1, &[]) };
    plan.programs.add(Name::new("TALK"), || Box::new(Talker));
    plan
}

macro_rules! scripts {
    ($($name:ident)*) => {$(
        #[test]
        fn $name() -> std::io::Result<()> {
            run_script(concat!("tests/scripts/definitions/", stringify!($name)), with_defs(""))
        }
    )*};
}

scripts! { resources in_use descriptors exports online_change obstacles members without_commands }

async fn succeed(hub: &Hub, text: &str) {
    let reply = hub.command(text.into()).await.unwrap();
    assert_eq!(reply.rc, 0, "{text}: {:?}", reply.text);
}

#[test]
fn a_crash_during_a_commit_leaves_all_of_the_change_or_none() {
    let mut outcomes = Vec::new();
    for seed in 0..10 {
        let outcome = World::run(seed, async |world| {
            let plan = with_defs(STAGE_1);
            let (mut site, defs) = (Site::start(&world, &plan).await, plan.defs.as_ref().unwrap());
            let hub = site.hub().await;
            // More than one piece of an index.
            let additions: String = (0..600).map(|n| format!("ADD C{n} 7;")).collect();
            hub.enter(entry(&format!("T {additions}"), None)).await.unwrap();
            defs.change("edit", INDEX).unwrap();
            defs.change("write", "more CREATE TRAN NAME(NEW) SET(PGM(P))").unwrap();
            succeed(&hub, "/MOD PREPARE ALL NOQSTOP").await;
            let commit = spawn_local(async move { hub.command("/MOD COMMIT".into()).await });
            pause(seed * seed * 2).await;
            let was_answered = commit.is_finished();
            commit.abort();
            site.crash(&world).await;

            let hub = site.hub().await;
            let has_index = !hub.databases[&Name::new("COUNTERS")].dbd.indexes.is_empty();
            assert_eq!(hub.queues.contains_key(&Name::new("NEW")), has_index);
            assert!(has_index || !was_answered);
            let reply = hub.enter(entry("T ADD C599 1; GET C599", None)).await;
            assert_eq!(describe(reply), "C599=8");
            succeed(&hub, "/MOD PREPARE ALL").await;
            succeed(&hub, "/MOD COMMIT").await;
            assert_eq!(describe(hub.enter(entry("NEW GET C599", None)).await), "C599=8");
            has_index
        });
        outcomes.push(outcome);
    }
    assert!(outcomes.contains(&true) && outcomes.contains(&false), "{outcomes:?}");
}

#[test]
fn a_unit_in_doubt_holds_up_a_change_of_its_database() {
    World::run(1, async |world| {
        let plan = with_defs(STAGE_1);
        let hub = Site::start(&world, &plan).await.hub().await;
        let (mut unit, name) = (hub.store.begin(), UnitName { coordinator: SQL, id: "7".into() });
        unit.put(&Space::PROGRAMS.key(&[b"scratch"]), Value::from([])).unwrap();
        let provenance = Provenance { psb: Name::new("P"), user: String::new(), thread: 0 };
        drop(hub.prepare(unit, &name, &provenance).await.unwrap());

        plan.defs.as_ref().unwrap().change("edit", INDEX).unwrap();
        succeed(&hub, "/MOD PREPARE ALL").await;
        let text = hub.command("/MOD COMMIT".into()).await.unwrap().text.concat();
        assert!(text.contains("PGM P: the unit SQL/7 is in doubt"), "{text}");
        assert!(hub.settle(&name, Decision::Commit).await.unwrap());
        succeed(&hub, "/MOD COMMIT").await;
    });
}

#[test]
fn input_that_races_with_a_deletion_is_either_refused_or_run() {
    for seed in 0..20 {
        World::run(seed, async |world| {
            let hub = Site::start(&world, &Plan::new(STAGE_1, &[])).await.hub().await;
            let sender = hub.clone();
            let client = spawn_local(async move {
                let mut taken = 0;
                for number in 0..100 {
                    let input = entry("NEW ADD A 1", None);
                    taken += usize::from(match number % 2 {
                        0 => sender.enter(input).await.is_ok(),
                        _ => sender.enter_for_later(input, Route::Nowhere).await.is_ok(),
                    });
                    pause(number * 7 % 20).await;
                }
                taken
            });
            while !client.is_finished() {
                for text in ["CRE TRAN NAME(NEW) SET(PGM(P))", "DEL TRAN NAME(NEW)"] {
                    hub.command(text.into()).await.unwrap();
                    pause(world.random(20)).await;
                }
            }
            let taken = client.await.unwrap();
            pause(1000).await;
            assert!((1..100).contains(&taken), "{taken}");
            assert_eq!(describe(hub.enter(entry("T GET A", None)).await), format!("A={taken}"));
        });
    }
}

#[test]
fn each_of_many_codes_runs_although_few_have_actors() {
    let codes: String = (0..1000).map(|n| format!("\nTRANSACT CODE=X{n:03},MODE=SNGL")).collect();
    World::run(1, async |world| {
        let mut site = Site::start(&world, &Plan::new(&format!("{STAGE_1}{codes}"), &[])).await;
        let hub = site.hub().await;
        assert!(hub.supervisor.actors().len() < 100 && hub.queues.made().count() < 10);
        assert_eq!(describe(hub.enter(entry("X999 SAY HELLO", None)).await), "HELLO");
        succeed(&hub, "/PSTOP TRAN X998").await;
        hub.enter_for_later(entry("X998 ADD A 1", None), Route::Nowhere).await.unwrap();
        succeed(&hub, "/STOP TRAN X994").await;
        succeed(&hub, "UPD TRAN NAME(X993) SET(CLASS(7))").await;
        site.crash(&world).await;

        let hub = site.hub().await;
        assert!(hub.queues.made().count() < 10);
        assert!(describe(hub.enter(entry("X994 SAY HELLO", None)).await).contains("DFS065"));
        assert_eq!(hub.queues[&"X993".parse().unwrap()].definition.class, 7);
        hub.enter(entry("T SEND X997 ADD A 10", None)).await.unwrap();
        pause(500).await;
        assert_eq!(describe(hub.enter(entry("X996 GET A", None)).await), "A=10");
        succeed(&hub, "/START TRAN X998").await;
        succeed(&hub, "DEL TRAN NAME(X995)").await;
        succeed(&hub, "CRE TRAN NAME(X995) SET(PGM(P))").await;
        pause(500).await;
        assert_eq!(describe(hub.enter(entry("X995 GET A", None)).await), "A=11");
    });
}
