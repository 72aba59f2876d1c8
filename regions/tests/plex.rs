//! Messages and terminals that move between the members of a plex. `.ci/plex` runs these.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use downey_actors::Hub;
use downey_actors::message::{QueueKind, Route};
use downey_actors::scheduler::JobRequest;
use downey_config::Name;
use downey_regions::{Abend, Ims, ImsProgram, async_trait};
use downey_runtime::Order;
use downey_runtime::env::Thread;
use downey_wire::connect::{Client, ClientError, Header, Status, SyncLevel, Timer};
use futures_util::future::join_all;

use crate::fixture::{Journal, Plan, Site, describe, entry, pause};
use crate::terminals::Talker;

const STAGE_1: &str = "APPLCTN PSB=P,SCHDTYP=PARALLEL
    TRANSACT CODE=(T,FAR),MODE=SNGL,PARLIM=0
    TRANSACT CODE=ORDERED,MODE=SNGL,SERIAL=YES
    APPLCTN PSB=ONE
    TRANSACT CODE=SOLE,MODE=SNGL
    APPLCTN PSB=TALK
    TRANSACT CODE=BIG,SPA=22
    APPLCTN PSB=HANG
    TRANSACT CODE=HANG,MODE=SNGL
    APPLCTN PSB=JOB,PGMTYPE=BATCH";

/// Blocks its thread until it is let go, as a job or if its input says so.
struct Hanging(Journal, Arc<AtomicBool>);

#[async_trait(?Send)]
impl ImsProgram for Hanging {
    async fn run(&mut self, ims: &mut Ims) -> Result<(), Abend> {
        if ims.psb().name == Name::new("HANG") {
            let Some(input) = ims.next_message().await? else { return Ok(()) };
            if input.segments().eq([b"HANG NOT"]) {
                return ims.reply(b"DONE").map(drop);
            }
        }
        self.0.note("hanging".into());
        while !self.1.load(Ordering::SeqCst) {
            std::thread::sleep(Duration::from_millis(5));
        }
        Ok(())
    }
}

/// Two members. Only the second runs `FAR`.
struct Pair {
    sites: Vec<Site>,
    hubs: Vec<Arc<Hub>>,
    plans: [Plan; 2],
    let_go: Arc<AtomicBool>,
}

fn with_pair(shares_journal: bool, test: impl AsyncFnOnce(&mut Pair)) {
    let url = downey_postgres::scratch::url().expect("PLEX_TEST_URL is set");
    let let_go = Arc::<AtomicBool>::default();
    let mut plans = ["IMS1", "IMS2"].map(|id| {
        let (url, id) = (format!("plex.url={url}"), format!("system.id={id}"));
        let rest = ["plex.affinities=FAR=IMS2", "plex.timeout=1m", "regions.count=3"];
        let mut plan = Plan::new(STAGE_1, &[&[&url[..], &id], &rest[..]].concat());
        let journal = plan.journal.clone();
        plan.programs.add(Name::new("TALK"), move || Box::new(Talker(journal.clone())));
        for name in ["HANG", "JOB"].map(Name::new) {
            let (journal, let_go) = (plan.journal.clone(), let_go.clone());
            plan.programs.add(name, move || Box::new(Hanging(journal.clone(), let_go.clone())));
        }
        plan
    });
    if shares_journal {
        plans[1].journal = plans[0].journal.clone();
    }
    Thread::new().unwrap().run(async {
        let sites = join_all(plans.iter().map(Site::start_for_real)).await;
        let hubs = join_all(sites.iter().map(Site::hub)).await;
        let mut pair = Pair { sites, hubs, plans, let_go };
        tokio::time::timeout(Duration::from_secs(120), test(&mut pair)).await.unwrap();
    });
}

impl Pair {
    async fn enter(&self, at: usize, text: &str, key: Option<&str>) -> String {
        describe(self.hubs[at].enter(entry(text, key)).await)
    }

    async fn queue(&self, at: usize, text: &str) {
        let route = Route::Lterm(Name::new("PRINTER"));
        self.hubs[at].enter_for_later(entry(text, None), route).await.unwrap();
    }

    async fn command(&self, at: usize, text: &str) {
        let reply = self.hubs[at].command(text.into()).await.unwrap();
        assert_eq!(reply.rc, 0, "{text}: {:?}", reply.text);
    }

    async fn print(&self, at: usize) -> String {
        let (hub, patience) = (&self.hubs[at], Duration::from_secs(100));
        let printer = hub.lterms.get(Name::new("PRINTER")).unwrap();
        let (id, message) = printer.next(hub, patience).await.unwrap().unwrap();
        assert_eq!(printer.acknowledge(hub, id).await, Ok(true));
        message.segments.to_text().concat()
    }

    /// The codes and labels of the messages that a member has run since the last call.
    fn ran(&self, at: usize) -> Vec<String> {
        self.plans[at].journal.take().into_iter().filter(|it| !it.starts_with(['+', '-'])).collect()
    }

    async fn hangs(&self, at: usize) {
        while self.ran(at).is_empty() {
            pause(1).await;
        }
    }

    async fn connect(&self, at: usize, id: &str) -> Client {
        let mut header = Header::new(format!("IMS{}", at + 1).parse().unwrap());
        header.client_id = id.parse().unwrap();
        let address = self.sites[at].system.status().endpoints.connect.unwrap();
        Client::connect(&address, header).await.unwrap()
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_reply_finds_its_sender_and_its_key_from_the_member_that_an_affinity_names() {
    with_pair(false, async |pair| {
        assert_eq!(pair.enter(0, "FAR A;ADD X 1;GET X", None).await, "X=1");
        let repeats = [0, 1, 0].map(|at| pair.enter(at, "FAR B;ADD X 1;GET X", Some("k")));
        assert_eq!(join_all(repeats).await, ["X=2"; 3]);
        assert_eq!(pair.enter(0, "T C;SEND FAR D,GET X", None).await, "X=2");
        assert!(pair.enter(0, "FAR E;FAIL", None).await.starts_with("DFS555I"));
        assert_eq!(pair.ran(0), ["T C"]);
        assert_eq!(pair.ran(1), ["FAR A", "FAR B", "FAR D", "FAR E"]);
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn both_members_drain_a_backlog_and_each_message_runs_once() {
    with_pair(false, async |pair| {
        pair.command(0, "/PSTOP TRAN T").await;
        for at in 0..40 {
            pair.queue(at % 2, &format!("T {at};SLEEP 50;ADD X 1;GET X")).await;
        }
        assert_eq!([pair.ran(0), pair.ran(1)], [[""; 0]; 2]);
        pair.command(1, "/START TRAN T").await;
        for count in 1..=40 {
            assert_eq!(pair.print(count % 2).await, format!("X={count}"));
        }
        assert!(!pair.ran(0).is_empty() && !pair.ran(1).is_empty());
        assert_eq!(pair.enter(0, "T Z;GET X", None).await, "X=40");
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn serial_work_runs_on_one_member_at_a_time_and_in_order() {
    with_pair(true, async |pair| {
        for code in ["ORDERED", "SOLE"] {
            for at in 0..12 {
                pair.queue(at % 2, &format!("{code} {at};SLEEP 20;CALL IO ISRT {at}")).await;
            }
            for at in 0..12 {
                assert_eq!(pair.print(0).await, at.to_string());
            }
            let steps =
                (0..12).flat_map(|at| [format!("{code} {at}"), format!("[  ] IO ISRT {at}")]);
            assert_eq!(pair.ran(0), steps.collect::<Vec<_>>());
        }
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_serial_code_waits_for_a_first_message_that_another_member_has_yet_to_let_go() {
    with_pair(false, async |pair| {
        pair.command(0, "/PSTOP TRAN ORDERED").await;
        for id in 1..=3 {
            pair.hubs[1].stop_region(id).await.unwrap();
        }
        for label in ["A", "B"] {
            pair.queue(1, &format!("ORDERED {label};SAY {label}")).await;
        }
        let (store, queue) = (&pair.hubs[1].store, QueueKind::Input.of(Name::new("ORDERED")));
        let found = store.begin().range(&queue.start(), &queue.end(), Order::Ascending, 1).await;
        let first = store.reserve(found.unwrap().remove(0).0).await.unwrap();
        pair.command(0, "/START TRAN ORDERED").await;
        // Long enough for the second to run, were it taken.
        pause(200).await;
        drop(first);
        assert_eq!([pair.print(0).await, pair.print(0).await], ["A", "B"]);
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn the_message_and_the_timers_of_a_member_that_dies_go_to_the_other() {
    for victim in [0, 1] {
        with_pair(false, async |pair| {
            let survivor = 1 - victim;
            pair.command(0, "/PSTOP TRAN T").await;
            for id in 1..=3 {
                pair.hubs[survivor].stop_region(id).await.unwrap();
            }
            pair.queue(victim, "T SLOW;ADD X 1;SLEEP 500;RETRY 100 2;GET X").await;
            pair.command(0, "/START TRAN T").await;
            while pair.ran(victim).is_empty() {
                pause(1).await;
            }
            pair.sites[victim].abort();
            pair.hubs[survivor].start_region(1, None).await.unwrap();
            assert_eq!(pair.print(survivor).await, "X=1");
        });
    }
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_conversation_goes_on_at_whichever_member_its_terminal_returns_to() {
    with_pair(false, async |pair| {
        assert_eq!(pair.enter(0, "BIG PUT 0 ONE;SPA BIG;SAY OK", None).await, "OK");
        assert_eq!(pair.enter(1, "PUT 3 TWO;SPA BIG;SHOW", None).await, "<ONETWO..>");
        pair.sites[1].abort();
        assert_eq!(pair.enter(0, "SPA -;SHOW", None).await, "<ONETWO..>");
        assert_eq!(pair.enter(0, "T A;SAY OVER", None).await, "OVER");
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_client_confirms_a_reply_that_another_member_has_made() {
    with_pair(false, async |pair| {
        let mut client = pair.connect(0, "TILL").await;
        client.header.sync_level = SyncLevel::Confirm;
        let text = ["FAR A;ADD X 1;GET X"];
        assert_eq!(client.transact(text).await.unwrap().text(), ["X=1"]);
        let _ = client.nak(Timer::default()).await;
        let mut client = pair.connect(0, "TILL2").await;
        client.header.sync_level = SyncLevel::Confirm;
        assert_eq!(client.transact(text).await.unwrap().text(), ["X=1"]);
        let _ = client.ack(Timer::default()).await;
        assert_eq!(pair.enter(0, "T B;GET X", None).await, "X=1");
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_client_id_and_a_user_are_active_on_one_member() {
    with_pair(false, async |pair| {
        let mut first = pair.connect(0, "TILL").await;
        first.transact(["/SIGN ON ANN"]).await.unwrap();
        let refused = pair.connect(1, "TILL").await.transact(["T A;SAY HI"]).await;
        assert!(
            matches!(refused, Err(ClientError::Status(it)) if it == Status::DUPLICATE_CLIENT_ID)
        );
        let mut other = pair.connect(1, "DESK2").await;
        let said = other.transact(["/SIGN ON ANN"]).await.unwrap().text().concat();
        assert!(said.contains("signed on at TILL"), "{said}");

        let mut second = pair.connect(1, "TILL").await;
        second.header.options.cancel_duplicate = true;
        assert_eq!(second.transact(["T A;SAY HI"]).await.unwrap().text(), ["HI"]);
        assert!(first.transact(["T A;SAY HI"]).await.is_err());
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn stops_and_definitions_hold_on_every_member_once_their_command_is_answered() {
    with_pair(false, async |pair| {
        for (stop, start, refusal) in [
            ("/STOP TRAN T", "/START TRAN T", "DFS065 T is stopped"),
            ("/STOP USER ANN", "/START USER ANN", "DFS065 the USER ANN is stopped"),
            ("/STOP LTERM PRINTER", "/START LTERM PRINTER", "DFS065 the LTERM PRINTER is stopped"),
            ("DEL TRAN NAME(T)", "CRE TRAN NAME(T) SET(PGM(P))", "DFS064"),
        ] {
            let mut input = entry("T A;SAY HI", None);
            (input.origin.lterm, input.origin.user) =
                (Name::new("PRINTER"), Some(Name::new("ANN")));
            pair.command(0, stop).await;
            let said = describe(pair.hubs[1].enter(input.clone()).await);
            assert!(said.starts_with(refusal), "{stop}: {said}");
            pair.command(1, start).await;
            for hub in &pair.hubs {
                assert_eq!(describe(hub.enter(input.clone()).await), "HI", "{start}");
            }
        }
        pair.command(0, "/DBRECOVERY DB COUNTERS").await;
        pair.queue(1, "FAR A;ADD X 1;GET X").await;
        while pair.hubs[0].queues[&Name::new("FAR")].suspended() == 0 {
            pause(1).await;
        }
        pair.command(0, "/START DB COUNTERS").await;
        assert_eq!(pair.print(0).await, "X=1");
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_serial_program_that_is_stuck_and_ended_on_one_member_runs_on_the_other() {
    with_pair(false, async |pair| {
        for id in 1..=3 {
            pair.hubs[1].stop_region(id).await.unwrap();
        }
        let end = async {
            pair.hangs(0).await;
            pair.command(0, "/STOP REGION 1 ABDUMP HANG").await;
        };
        let (said, ()) = tokio::join!(pair.enter(0, "HANG NOW", None), end);
        assert!(said.starts_with("DFS555I"), "{said}");
        pair.hubs[1].start_region(1, None).await.unwrap();
        assert_eq!(pair.enter(1, "HANG NOT", None).await, "DONE");
        pair.let_go.store(true, Ordering::SeqCst);
    });
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_job_runs_on_one_member_at_a_time() {
    with_pair(false, async |pair| {
        let run = |at: usize| pair.hubs[at].run_job(JobRequest::new(Name::new("JOB")));
        let repeat = async {
            pair.hangs(0).await;
            let refused = run(1).await.unwrap_err().to_string();
            assert!(refused.ends_with("it is running already, on another member."), "{refused}");
            pair.let_go.store(true, Ordering::SeqCst);
        };
        tokio::join!(run(0), repeat).0.unwrap();
        run(1).await.unwrap();
    });
}
