//! What a coordinator and an operator can do, through the Rust client.

use std::time::Duration;

use downey::dbctl::{Adapter, Decision, Error, ErrorKind, Options, State, Task};
use downey::{Function, Name, Pcb, Status};
use serde_json::json;

use super::{Site, column, in_doubt, own_address, refused};
use crate::harness::{Folder, PATIENCE, Server, Signal, assert_has, wait_for, wait_until};

const BANK: Name = Name::new("BANK");
const ACCOUNTS: Pcb = Pcb::Database(0);

fn site(settings: &[&str]) -> Site {
    let settings = settings.iter().map(ToString::to_string);
    let settings = settings.chain([format!("listen.dbctl={}", own_address(9997))]);
    Site::new(Folder::bank(), vec![settings.collect()])
}

fn options(server: &Server, name: &str) -> Options {
    let mut options = Options::new(name.parse().unwrap(), [server.address("dbctl")]);
    (options.retry, options.timeout) = (Duration::from_millis(20), PATIENCE);
    options
}

/// A coordinator that has lost its log.
fn connect(options: Options) -> Adapter {
    let adapter = Adapter::start(options, |_| None);
    adapter.wait_until_ready().unwrap();
    adapter
}

fn hold(task: &mut Task, account: u32) -> Result<(Status, Vec<u8>), Error> {
    let ssa = [&b"ACCOUNT (ID      = "[..], &account.to_be_bytes(), b")"].concat();
    let mut area = Vec::new();
    Ok((task.call(ACCOUNTS, Function::Ghu, &[&ssa], &mut area)?, area))
}

/// A task that has set the balance of the account with its unit's number to 5.
fn set_five(adapter: &Adapter, unit: u32) -> Task {
    let mut task = adapter.schedule(BANK, unit.into()).unwrap();
    let (_, mut area) = hold(&mut task, unit).unwrap();
    area[11] = 0x5C;
    assert_eq!(task.call(ACCOUNTS, Function::Repl, &[], &mut area).unwrap(), Status::OK);
    task
}

fn kind<T>(outcome: Result<T, Error>) -> Option<ErrorKind> {
    outcome.err().map(|error| error.kind())
}

fn waits_for_a_lock(server: &Server, count: u8) {
    wait_until("a lock wait", || server.metric("downey_lock_waits_total") >= f64::from(count));
}

#[test]
fn tasks_make_calls_and_commit_in_one_phase_or_two() {
    let site = site(&[]);
    let (server, adapter) = (site.active(), connect(options(site.active(), "CICS1")));
    let usage = set_five(&adapter, 1).commit().unwrap();
    assert_eq!((usage.psb, usage.calls), (BANK, [0, 0, 0, 1, 0, 0, 0, 0, 1]));
    assert!(usage.reads > 0 && usage.processor_time > Duration::ZERO, "{usage:?}");
    set_five(&adapter, 2).prepare().unwrap().commit().unwrap();
    set_five(&adapter, 3).prepare().unwrap().abort().unwrap();
    set_five(&adapter, 4).abort().unwrap();
    drop(set_five(&adapter, 5));
    let balances = [1, 2, 3, 4, 5].map(|account| server.transact(&format!("BALANCE {account}")));
    assert_eq!(balances, ["OK 5", "OK 5", "OK 0", "OK 0", "OK 0"]);

    let mut task = set_five(&adapter, 6);
    assert_eq!(task.pcb(Name::new("ACCOUNTS")), Some(ACCOUNTS));
    assert_eq!(task.feedback(ACCOUNTS).unwrap().key(), [0, 0, 0, 6]);
    let mask = task.mask(ACCOUNTS).unwrap();
    assert_eq!((&mask[..12], &mask[20..28]), (&b"ACCTDB  01  "[..], &b"ACCOUNT "[..]));
    assert_eq!(task.mask(Pcb::Database(99)), None);
    let mut call = |pcb, code: &str, token: &[&[u8]]| {
        task.call_by_code(pcb, code.as_bytes(), token, &mut Vec::new()).unwrap()
    };
    for barred in ["CHKP", "SYNC", "XRST", "ROLB", "ROLL", "GU", "ISRT"] {
        assert_eq!(call(Pcb::Io, barred, &[]), Status::AD, "{barred}");
    }
    assert_eq!(call(Pcb::Database(usize::MAX), "GU", &[]), Status::AD);
    assert_eq!(call(Pcb::Alternate(usize::MAX), "ISRT", &[]), Status::AD);
    assert_eq!(call(Pcb::Io, "SETS", &[b"HERE"]), Status::OK);
    let (_, mut area) = hold(&mut task, 7).unwrap();
    assert_eq!(task.call(ACCOUNTS, Function::Dlet, &[], &mut area).unwrap(), Status::OK);
    assert_eq!(task.call_by_code(Pcb::Io, b"ROLS", &[b"HERE"], &mut area).unwrap(), Status::OK);
    task.commit().unwrap();
    assert_eq!([6, 7].map(|it| server.transact(&format!("BALANCE {it}"))), ["OK 5", "OK 0"]);

    let mut reader = adapter.schedule(BANK, 7).unwrap();
    hold(&mut reader, 7).unwrap();
    let voted = reader.prepare().unwrap();
    assert_eq!(adapter.in_doubt().unwrap(), [0_u64; 0], "a unit without changes needs no record");
    voted.commit().unwrap();

    let (code, lines) = adapter.command("/DIS DB ACCTDB").unwrap();
    assert!(code == 0 && lines.concat().contains("ACCTDB"), "{lines:?}");
    assert_has(&adapter.command("/CHE FREEZE").unwrap().1.concat(), "CTL005");
    assert_eq!(column(server, "/DIS CCTL CICS1 STATISTICS", "Schedules"), ["7"]);
    let figures = adapter.statistics().unwrap();
    assert_eq!((figures.system, figures.schedules), (Name::new("IMS1"), 7));
    assert_eq!(adapter.disconnect().unwrap().schedules, 7);
    assert_eq!(kind(adapter.statistics()), Some(ErrorKind::NotConnected));
    let began = std::time::Instant::now();
    assert_eq!(kind(adapter.wait_until_ready()), Some(ErrorKind::NotConnected));
    assert!(began.elapsed() < PATIENCE, "it waits for a connection that cannot come");
    assert_eq!(adapter.state(), State::Disconnected);
    assert_eq!(kind(adapter.schedule(BANK, 8)), Some(ErrorKind::NotConnected));
}

#[test]
fn refusals_name_their_cause() {
    let site = site(&["dbctl.threads=8"]);
    let (server, adapter) = (site.active(), connect(options(site.active(), "CICS1")));
    assert_eq!(kind(adapter.schedule(Name::new("NONE"), 1)), Some(ErrorKind::UnknownPsb));
    server.command("/STOP PGM BANK");
    assert_eq!(kind(adapter.schedule(BANK, 1)), Some(ErrorKind::PsbUnavailable));
    server.command("/START PGM BANK");
    server.command("/STOP DB ACCTDB");
    let mut task = adapter.schedule(BANK, 1).unwrap();
    assert_eq!(kind(adapter.schedule(BANK, 1)), Some(ErrorKind::DuplicateToken));
    assert_eq!(task.feedback(ACCOUNTS).unwrap().status(), Status::NA);
    assert_eq!(kind(hold(&mut task, 1)), Some(ErrorKind::DataUnavailable));
    assert_eq!(kind(task.prepare()), Some(ErrorKind::NotScheduled));

    let refusal = |options| Adapter::start(options, |_| None).wait_until_ready().unwrap_err();
    assert_has(&refusal(options(server, "SQL")).to_string(), "kept for SQL clients");
    let mut greedy = options(server, "CICS2");
    greedy.max_threads = 9;
    assert_has(&refusal(greedy).to_string(), "dbctl.threads");

    let twin = Adapter::start(options(server, "CICS1"), |_| None);
    wait_until("a refusal", || twin.state() == State::CannotConnect);
    assert_has(&twin.schedule(BANK, 2).err().unwrap().to_string(), "/STOP CCTL CICS1");
    drop(adapter);
    twin.wait_until_ready().unwrap();
}

#[test]
fn tasks_queue_for_threads_and_locks_and_a_deadlock_has_one_victim() {
    let site = site(&["dbctl.decision_wait=1h"]);
    let (server, mut options) = (site.active(), options(site.active(), "CICS1"));
    options.max_threads = 2;
    let adapter = connect(options);
    let (mut older, mut younger) = (set_five(&adapter, 1), set_five(&adapter, 2));
    std::thread::scope(|scope| {
        let queued = scope.spawn(|| {
            let mut task = adapter.schedule(BANK, 3).unwrap();
            (hold(&mut task, 1).unwrap().1[11], task.commit().unwrap().lock_waits)
        });
        let victim = scope.spawn(move || kind(hold(&mut younger, 1)));
        waits_for_a_lock(server, 1);
        assert_eq!(hold(&mut older, 2).unwrap().1[11], 0x0C);
        assert_eq!(victim.join().unwrap(), Some(ErrorKind::Deadlock));
        waits_for_a_lock(server, 3);
        older.prepare().unwrap().commit().unwrap();
        assert_eq!(queued.join().unwrap(), (0x5C, 1));
    });
    let figures = adapter.disconnect().unwrap();
    assert_eq!((figures.peak_threads, figures.times_at_maximum, figures.schedules), (2, 2, 3));
}

#[test]
fn in_doubt_units_keep_their_data_until_an_operator_settles_them() {
    let mut site = site(&[]);
    let adapter = connect(options(site.active(), "CICS1"));
    let voted = [1, 2].map(|unit| set_five(&adapter, unit).prepare().unwrap());
    let token = column(site.active(), "/DIS CCTL CICS1 INDOUBT", "PseudoRtkn").remove(0);
    let commit = format!("/CHANGE CCTL CICS1 PRTKN {token} COMMIT");
    assert_has(&refused(site.active(), &commit), "still deciding");
    drop((adapter, voted));
    site.kill_active();
    assert_eq!(site.servers[0].terminate().status, Some(0));
    site.servers[0] = site.start(0);

    let (server, adapter) = (site.active(), connect(options(site.active(), "CICS1")));
    assert_has(&server.stderr(), "DFS2283I the coordinator CICS1 has left units in doubt: 2");
    assert_eq!(in_doubt(server), ["0000000000000001", "0000000000000002"]);
    assert_eq!(
        ["downey_units_in_doubt", "downey_coordinators"].map(|it| server.metric(it)),
        [2.0, 1.0]
    );
    assert_eq!(kind(adapter.schedule(BANK, 1)), Some(ErrorKind::DuplicateToken));
    let error = hold(&mut adapter.schedule(BANK, 3).unwrap(), 1).unwrap_err();
    assert_eq!(error.kind(), ErrorKind::DataUnavailable);
    assert_has(&error.to_string(), "CICS1/0000000000000001");
    let mut task = set_five(&adapter, 4);
    task.call_by_code(Pcb::Io, b"INIT", &[], &mut b"\0\x11\0\0STATUS GROUPA".to_vec()).unwrap();
    assert_eq!(hold(&mut task, 2).unwrap().0, Status::BB);
    task.commit().unwrap();
    assert_eq!(server.transact("BALANCE 4"), "OK 0");

    let deposit = json!({ "text": "DEBCRED 1 1 1 1", "wait": false });
    assert_eq!(server.post("/v1/transactions", &[], deposit).status, 202);
    wait_until("a suspension", || server.stderr().contains("DFS3324I TRAN DEBCRED"));
    assert_has(&refused(server, "/CHA CCTL CICS1 PRTKN FFFFFFFF ABORT"), "no such in-doubt unit");
    assert_has(&refused(server, "/CHA CCTL CICS1 PRTKN X ABORT"), "Expected ALL");
    server.command(&commit);
    server.command("/CHA CCTL CICS1 PRTKN ALL ABORT");
    wait_until("the deposit", || server.transact("BALANCE 1") == "OK 6");
    assert_eq!(
        (server.transact("BALANCE 2"), in_doubt(server)),
        ("OK 0".to_owned(), Vec::<String>::new())
    );
}

#[test]
fn a_coordinator_that_falls_silent_holds_nobody_up() {
    let site = site(&["dbctl.idle_timeout=2s", "dbctl.decision_wait=50ms"]);
    let (server, adapter) = (site.active(), connect(options(site.active(), "CICS1")));
    let idle = set_five(&adapter, 1);
    assert_eq!(server.transact("BALANCE 1"), "OK 0");
    assert_eq!(kind(idle.prepare()), Some(ErrorKind::ConnectionLost));

    let voted = set_five(&adapter, 2).prepare().unwrap();
    assert_eq!(
        kind(hold(&mut adapter.schedule(BANK, 3).unwrap(), 2)),
        Some(ErrorKind::DataUnavailable)
    );
    voted.commit().unwrap();
    assert_eq!(server.transact("BALANCE 2"), "OK 5");
}

#[test]
fn an_operator_ends_a_thread_or_a_connection() {
    let site = site(&["dbctl.idle_timeout=1h", "dbctl.decision_wait=1h"]);
    let server = site.active();
    let adapter = Adapter::start(options(server, "CICS1"), |_| Some(Decision::Commit));
    adapter.wait_until_ready().unwrap();
    let (voted, mut waiter) = (set_five(&adapter, 1).prepare().unwrap(), set_five(&adapter, 2));
    let waiter = std::thread::spawn(move || kind(hold(&mut waiter, 1)));
    waits_for_a_lock(server, 1);
    let states = column(server, "/DIS CCTL", "LclStat");
    assert_eq!(states, ["ATTACHED", "ACTIVE", "PREPARED", "INDOUBT"]);
    let thread = column(server, "/DIS CCTL", "RegId").remove(0);
    assert_has(&refused(server, &format!("/START REGION {thread}")), "coordinator's thread");
    server.command(&format!("/STOP THREAD {thread} ABDUMP"));
    assert_eq!(waiter.join().unwrap(), Some(ErrorKind::ConnectionLost));
    assert_eq!(server.transact("BALANCE 2"), "OK 0");

    server.command("/STOP CCTL CICS1");
    wait_until("a new connection", || server.stderr().matches("CTL001").count() == 2);
    adapter.wait_until_ready().unwrap();
    assert_eq!(in_doubt(server).len(), 1, "the resolver is not asked while a task is deciding");
    assert_eq!(kind(voted.commit()), Some(ErrorKind::ConnectionLost));
    assert_eq!(server.transact("BALANCE 1"), "OK 5");
}

#[test]
fn a_database_is_closed_only_when_its_threads_have_finished() {
    let site = site(&["system.environment=dbctl", "dbctl.idle_timeout=1h"]);
    let (server, adapter) = (site.active(), connect(options(site.active(), "CICS1")));
    let task = set_five(&adapter, 1);
    let thread = column(server, "/DIS CCTL", "RegId").remove(0);
    let (_, lines) = adapter.command("/DBR DB ACCTDB").unwrap();
    assert_has(&lines.concat(), &format!("still used in region {thread}"));
    let mut late = adapter.schedule(BANK, 2).unwrap();
    assert_eq!(kind(hold(&mut late, 2)), Some(ErrorKind::DataUnavailable));
    assert!(!server.stderr().contains("DFS0488I DBR"));
    task.prepare().unwrap().commit().unwrap();
    wait_until("the close", || server.stderr().contains("DFS0488I DBR"));
    server.command("/START DB ACCTDB");
    assert_eq!(hold(&mut adapter.schedule(BANK, 3).unwrap(), 1).unwrap().1[11], 0x5C);
}

#[test]
fn a_shutdown_waits_for_the_sync_point() {
    let mut site = site(&["system.shutdown_timeout=10m", "dbctl.idle_timeout=1h"]);
    let adapter = connect(options(site.active(), "CICS1"));
    let task = set_five(&adapter, 1);
    site.servers[0].signal(Signal::TERM);
    let refusal = wait_for("a refusal", || kind(adapter.schedule(BANK, 2).and_then(Task::abort)));
    assert_eq!(refusal, ErrorKind::NotConnected);
    task.prepare().unwrap().commit().unwrap();
    site.servers[0].wait().succeeds();
    assert_eq!(site.start(0).transact("BALANCE 1"), "OK 5");
}
