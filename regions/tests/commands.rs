//! Operator commands, judged by their effects.

use std::sync::Arc;

use downey_actors::console::Csl;
use downey_actors::message::Route;
use downey_actors::{Hub, Installed, Presence, groups};
use downey_config::{Definitions, Name, Transaction};
use downey_runtime::simulation::World;
use downey_runtime::supervision::Tree;
use downey_wire::http::{self, CommandReply, Endpoints, Role};
use serde_json::{Value, json};
use tokio::task::spawn_local;
use tokio::time::Instant;

use crate::fixture::{Plan, Site, describe, entry, pause, run_script};

const STAGE_1: &str =
    "APPLCTN PSB=P\nTRANSACT CODE=T,MODE=SNGL,EDIT=ULC\nTRANSACT CODE=U,MODE=SNGL";
const MANUAL: &str = "../docs/commands.md";
const BAD_SYNTAX: u32 = 8;

macro_rules! scripts {
    ($($name:ident)*) => {$(
        #[test]
        fn $name() -> std::io::Result<()> {
            run_script(concat!("tests/scripts/commands/", stringify!($name)), Plan::default())
        }
    )*};
}

scripts! { transactions programs regions databases dead_letters system mistakes }

async fn command(hub: &Hub, text: &str) -> CommandReply {
    hub.command(text.into()).await.unwrap_or_else(|refusal| panic!("{text:?}: {refusal}"))
}

async fn column(hub: &Hub, text: &str, column: &str) -> Vec<Value> {
    command(hub, text).await.rows.iter().map(|row| row[column].clone()).collect()
}

fn assert_harmless(reply: &CommandReply) {
    let all = reply.text.concat() + &serde_json::to_string(&reply.rows).unwrap();
    assert!(!all.contains(|c: char| c.is_control() || c == '\u{202e}'), "{all:?}");
}

/// The last cell of each row of the reference.
fn examples() -> Vec<String> {
    let reference = downey_actors::console::reference();
    let rows = reference.lines().filter(|line| line.matches(" | ").count() == 2);
    let cells = rows.filter_map(|row| row.strip_suffix("` |")?.rsplit('`').next());
    cells.map(String::from).collect()
}

#[test]
fn the_manual_lists_the_table() {
    let page = std::fs::read_to_string(MANUAL).unwrap().replace("\r\n", "\n");
    let (prose, _) = page.split_once("## Reference\n").unwrap();
    let expected = format!("{prose}## Reference\n\n{}", downey_actors::console::reference());
    if std::env::var_os("UPDATE_GOLDENFILES").is_some() {
        return std::fs::write(MANUAL, expected).unwrap();
    }
    assert!(page == expected, "{MANUAL} is out of step; run this test with UPDATE_GOLDENFILES=1");
}

#[test]
fn every_example_is_understood() {
    World::run(1, async |world| {
        assert!(examples().len() > 40);
        for example in examples() {
            let site = Site::start(&world, &Plan::new(STAGE_1, &["regions.count=1"])).await;
            let reply = command(&*site.hub().await, &example).await;
            assert_ne!(reply.rc, BAD_SYNTAX, "{example}: {:?}", reply.text);
            site.system.shut_down();
        }
    });
}

#[test]
fn both_forms_give_the_same_rows() {
    World::run(1, async |world| {
        let hub = Site::start(&world, &Plan::new(STAGE_1, &[])).await.hub().await;
        command(&hub, "\u{feff}\tpstop  tran\tt\r\n").await;
        hub.enter_for_later(entry("T ECHO", None), Route::Nowhere).await.unwrap();
        for (kind, name) in [("TRAN", "T"), ("PGM", "P"), ("DB", "COUNTERS")] {
            let display = command(&hub, &format!("/DIS {kind} {name}")).await;
            let query = command(&hub, &format!("QRY {kind} NAME({name}) SHOW(ALL)")).await;
            assert_eq!((display.rows.len(), display.rows), (1, query.rows));
        }
        assert_eq!(
            json!(command(&hub, "QRY TRAN NAME(T,NOSUCH)").await.rows),
            json!([
                {"Trancode": "NOSUCH", "MbrName": "IMS1", "CC": 16, "CCText": "not found"},
                {"Trancode": "T", "MbrName": "IMS1", "CC": 0, "LQCnt": 1, "LclStat": "STOSCHD"},
            ])
        );
    });
}

#[test]
fn generic_names_match_whole_names() {
    let codes = ["A", "AB", "ABAB", "BAB", "ABCDEFGH"].map(|code| format!("TRANSACT CODE={code}"));
    World::run(1, async |world| {
        let plan = Plan::new(&format!("APPLCTN PSB=P\n{}", codes.join("\n")), &[]);
        let hub = Site::start(&world, &plan).await.hub().await;
        for (generic, expected) in [
            ("%", &["A"][..]),
            ("A%*", &["AB", "ABAB", "ABCDEFGH"]),
            ("*AB", &["AB", "ABAB", "BAB"]),
            ("*B*B", &["ABAB", "BAB"]),
            ("%%%%%%%%", &["ABCDEFGH"]),
            ("**A**", &["A", "AB", "ABAB", "ABCDEFGH", "BAB"]),
        ] {
            let query = format!("QRY TRAN NAME({generic})");
            assert_eq!(column(&hub, &query, "Trancode").await, expected, "{generic}");
        }
    });
}

#[test]
fn dead_letters_come_in_pages_and_go_by_id() {
    World::run(1, async |world| {
        let plan = Plan::new(STAGE_1, &["messages.abend_limit=1000"]);
        let hub = Site::start(&world, &plan).await.hub().await;
        let inputs: Vec<_> =
            (0..200).map(|n| format!("{} {n}; FAIL", if n < 130 { "T" } else { "U" })).collect();
        for input in &inputs {
            hub.enter(entry(input, None)).await.unwrap();
        }
        let first = command(&hub, "QRY DEADLETTER").await;
        let next = first.text.last().unwrap().strip_prefix("There are more: ").unwrap();
        let second = command(&hub, next).await;
        assert!(!second.text.last().unwrap().contains("more"));
        let rows = [first.rows, second.rows].concat();
        assert_eq!(rows.iter().map(|row| row["Input"].clone()).collect::<Vec<_>>(), inputs);

        let id = |n: usize| rows[n]["Id"].as_str().unwrap();
        let drop = format!("UPD DEADLETTER NAME(*) ID({},{}) OPTION(DROP)", id(1), id(130));
        assert_eq!(column(&hub, &drop, "Count").await, [1, 1]);
        let left = column(&hub, "QRY DEADLETTER", "Input").await;
        assert_eq!(left[..2], ["T 0; FAIL", "T 2; FAIL"]);
        assert_eq!(column(&hub, "QRY TRAN SHOW(DEADLETTER)", "LDeadCnt").await, [129, 69]);
    });
}

#[test]
fn a_dead_letter_shows_its_backtrace_and_harmless_input() {
    World::run(1, async |world| {
        let hub = Site::start(&world, &Plan::new(STAGE_1, &[])).await.hub().await;
        let input = format!("T \u{1b}[2J\u{9b}\u{202e}\r\né; PANIC; {}", "é".repeat(100_000));
        hub.enter(entry(&input, None)).await.unwrap();
        let (brief, full) = ("QRY DEADLETTER", "QRY DEADLETTER SHOW(ALL)");
        let (brief, full) = (command(&hub, brief).await, command(&hub, full).await);
        for (reply, most_bytes) in [(&brief, 1000), (&full, 40_000)] {
            assert_harmless(reply);
            let text = reply.text.concat();
            assert!(text.contains(r"T \u{1b}[2J") && text.contains("told to panic"), "{text}");
            assert!(text.len() < most_bytes, "{}", text.len());
        }
        assert!(full.text.iter().any(|line| line.contains("puppet.rs")));
        assert!(full.rows[0]["Backtrace"].to_string().contains("puppet.rs"));
    });
}

/// A tree on the store of `active` that has only a console, as an alternate's has no workers.
async fn alternate_of(active: &Hub, definitions: Definitions) -> Arc<Hub> {
    let presence = Presence::new(active.settings.system.id, Endpoints::default());
    presence.update(|status| status.role = Role::Alternate);
    let (store, settings) = (active.store.clone(), active.settings.clone());
    let mut tree = Tree::new(active.env());
    let (installed, supervisor) = (Installed::default(), tree.supervisor());
    let hub = Hub::new(store, settings, definitions.into(), installed, presence.into(), supervisor);
    tree.group(groups::CSL, Csl::children(&hub));
    spawn_local(tree.run());
    hub.supervisor.started().await;
    hub
}

#[test]
fn an_alternate_shows_the_stored_states_and_changes_nothing() {
    World::run(1, async |world| {
        let active = Site::start(&world, &Plan::new(STAGE_1, &[])).await.hub().await;
        let hub = alternate_of(&active, Definitions::clone(&active.definitions)).await;
        for (change, stopped) in [("/STOP TRAN T", &["T"][..]), ("/START TRAN T", &[])] {
            command(&active, change).await;
            assert_eq!(column(&hub, "QRY TRAN STATUS(STOQ)", "Trancode").await, stopped);
        }
        let log_end = hub.store.statistics().log_end;
        for change in ["/STOP TRAN T", "UPD DB NAME(*) STOP(ACCESS)", "/CHE PURGE", "/STO REG 1"] {
            let reply = command(&hub, change).await;
            assert_eq!(reply.rc, 0x10);
            assert!(reply.text[0].starts_with("CMD003 IMS1 is the alternate"), "{reply:?}");
        }
        assert_eq!((hub.store.statistics().log_end, hub.presence.shutdown()), (log_end, None));
    });
}

#[test]
fn a_long_listing_is_cut_and_says_so() {
    World::run(1, async |world| {
        let active = Site::start(&world, &Plan::new(STAGE_1, &[])).await.hub().await;
        let mut definitions = Definitions::clone(&active.definitions);
        for code in (0..10_003).map(|number| Name::new(&format!("X{number}"))) {
            definitions.transactions.insert(code, Transaction::new(code, Name::new("P")));
        }
        let hub = alternate_of(&active, definitions).await;
        for (listing, lines_each) in [("QRY TRAN", 1), ("/DIS TRAN ALL", 3)] {
            let reply = command(&hub, listing).await;
            assert_eq!((reply.rc, reply.rows.len()), (4, 10_000));
            assert!(reply.text.len() < lines_each * 10_000 + 5);
            assert!(reply.text.iter().any(|line| line.starts_with("5 rows past the first")));
        }
    });
}

#[test]
fn changes_wait_for_a_slow_one_and_displays_do_not() {
    World::run(1, async |world| {
        let hub = Site::start(&world, &Plan::new(STAGE_1, &[])).await.hub().await;
        hub.enter_for_later(entry("T SLEEP 1500", None), Route::Nowhere).await.unwrap();
        pause(50).await;
        let in_background = |text: &'static str| {
            let hub = hub.clone();
            spawn_local(async move { command(&hub, text).await })
        };
        let slow = in_background("/DBR DB COUNTERS");
        // Its operator hangs up, and it runs all the same.
        let abandoned = in_background("/STOP TRAN U");
        pause(50).await;
        abandoned.abort();
        let crowd: Vec<_> = (0..100).map(|_| in_background("/STOP TRAN T")).collect();
        pause(50).await;
        assert_eq!(column(&hub, "QRY TRAN", "LclStat").await, ["", ""]);
        assert!(!slow.is_finished());

        assert!(slow.await.unwrap().text[1].starts_with("DFS0488I DBR COMMAND COMPLETED"));
        let replies = futures_util::future::try_join_all(crowd).await.unwrap();
        let refused = replies.iter().filter(|reply| reply.text[0].starts_with("CMD004"));
        assert_eq!(refused.count(), 100 + 2 - 64);
        assert_eq!(column(&hub, "QRY TRAN", "LclStat").await, ["STOQ,STOSCHD"; 2]);
    });
}

#[test]
fn a_shutdown_answers_its_operator_and_only_a_purge_empties_the_queues() {
    for seed in 0..15 {
        let (kind, drains) = [("FREEZE", false), ("DUMPQ", false), ("PURGE", true)][seed % 3];
        World::run(seed as u64, async |world| {
            let plan = Plan::new(STAGE_1, &[]);
            let mut site = Site::start(&world, &plan).await;
            let hub = site.hub().await;
            let backlog = if seed < 9 { 5 } else { 0 };
            for _ in 0..backlog {
                let slow = entry("T slow; SLEEP 1000; ADD A 1", None);
                hub.enter_for_later(slow, Route::Nowhere).await.unwrap();
            }
            while backlog > 0 && hub.queues[&Name::new("T")].waiting() == backlog as u64 {
                pause(1).await;
            }
            let address = site.system.status().endpoints.http.unwrap();
            let stream = site.env.network().connect(&address).await.unwrap();
            let mut client = http::Client::new(stream, &address);
            let reply = client.command(&format!("/CHE {kind}")).await.unwrap();
            assert!(reply.text[0].ends_with("CHECKPOINT COMMAND IN PROGRESS"), "{reply:?}");

            let began = Instant::now();
            while site.system.hub().await.is_some() {
                assert!(began.elapsed().as_secs() < 60, "it did not shut down");
                pause(10).await;
            }
            let ran = plan.journal.take().iter().filter(|line| *line == "T slow").count();
            assert_eq!(ran, if drains { backlog } else { backlog.min(1) });
            site.restart(&world).await;
            let total = describe(site.hub().await.enter(entry("T GET A", None)).await);
            assert_eq!(total, format!("A={backlog}"));
        });
    }
}

#[test]
fn no_text_breaks_the_console_and_a_mistake_changes_nothing() {
    let long = ["é".repeat(3000), "T ".repeat(150), "(".repeat(500), "*".repeat(40)];
    let odd = "(|)|,|.|=| |*|%|/|-|\0|\u{1b}[0m|\u{202e}|é|\u{a0}|\r\n|0|65536|99999999999999999999|T|TO|ALL";
    let examples: Vec<_> = examples().into_iter().filter(|it| !it.starts_with("/CHE ")).collect();
    let words = examples.iter().flat_map(|example| example.split_inclusive([' ', '(', ')', ',']));
    let pieces: Vec<&str> = odd.split('|').chain(long.iter().map(String::as_str)).collect();
    let words: Vec<&str> = words.collect();
    World::run(7, async |world| {
        // The trail would record a change that only its action finds to be a mistake.
        let plan = Plan::new(STAGE_1, &["regions.count=1", "console.audit=none"]);
        let hub = Site::start(&world, &plan).await.hub().await;
        let below = |bound: usize| world.random(bound as u64) as usize;
        let mut mistakes = 0;
        for _ in 0..4000 {
            let mut text = examples[below(examples.len())].clone();
            for _ in 0..=below(3) {
                let start = text.floor_char_boundary(below(text.len() + 1));
                let end = text.floor_char_boundary(start + [0, 0, 1, 5, 100][below(5)]);
                let source = [&pieces, &words][below(2)];
                text.replace_range(start..end, ["", source[below(source.len())]][below(4).min(1)]);
            }
            let log_end = hub.store.statistics().log_end;
            let reply = command(&hub, &text).await;
            assert_harmless(&reply);
            if reply.rc == BAD_SYNTAX {
                mistakes += 1;
                assert!(reply.text.concat().len() < 2000, "{text:?}: {reply:?}");
                let points = reply.text.iter().any(|line| line.ends_with('^'));
                let is_secret = downey_actors::console::redacted(&text).is_some();
                assert_eq!(points, !is_secret, "{text:?}: {reply:?}");
                assert_eq!(hub.store.statistics().log_end, log_end, "{text:?}");
            }
        }
        assert!((1000..3900).contains(&mistakes), "{mistakes}");
        assert!(hub.supervisor.actors().iter().all(|actor| actor.restarts == 0));
    });
}
