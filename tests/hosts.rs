//! Programs in child processes. The host is this test binary, behind a script that names its build.

use std::collections::BTreeSet;
use std::os::unix::fs::PermissionsExt;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use downey::prelude::*;
use downey::{Abend, Function, Ims, ImsProgram, Pcb};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use crate::api::calls;
use crate::harness::{Folder, Server, assert_has, wait_until};

const BUILD: &str = "HOST_BUILD";
const DEFS: &str = "
         DBD   NAME=COUNTER,ACCESS=HIDAM
         SEGM  NAME=COUNTER,PARENT=0,BYTES=12
         FIELD NAME=(ID,SEQ,U),START=1,BYTES=4,TYPE=F
         DBDGEN
COUNTS   PCB   TYPE=DB,DBDNAME=COUNTER,PROCOPT=A,KEYLEN=4
         SENSEG NAME=COUNTER,PARENT=0
         PSBGEN PSBNAME=COUNT,LANG=ASSEM
COUNTS   PCB   TYPE=DB,DBDNAME=COUNTER,PROCOPT=A,KEYLEN=4
         SENSEG NAME=COUNTER,PARENT=0
         PSBGEN PSBNAME=CALLS,LANG=ASSEM
COUNTS   PCB   TYPE=DB,DBDNAME=COUNTER,PROCOPT=A,KEYLEN=4
         SENSEG NAME=COUNTER,PARENT=0
         PSBGEN PSBNAME=TOTAL,LANG=ASSEM
         DATABASE DBD=COUNTER,ACCESS=UP
         APPLCTN PSB=COUNT,PGMTYPE=TP,SCHDTYP=PARALLEL
         TRANSACT CODE=COUNT,MODE=SNGL,PARLIM=0
         TRANSACT CODE=WAITER,MODE=SNGL,WFI
         TRANSACT CODE=HASTY,MODE=SNGL,PROCLIM=(100,1)
         APPLCTN PSB=CALLS,PGMTYPE=TP
         TRANSACT CODE=CALLS,MODE=SNGL
         APPLCTN GPSB=LATE,PGMTYPE=TP
         TRANSACT CODE=LATE,MODE=SNGL
         APPLCTN PSB=TOTAL,PGMTYPE=BATCH
         APPLCTN GPSB=FILES,PGMTYPE=BATCH
";

#[derive(Segment)]
struct Counter {
    #[segment(key)]
    id: u32,
    count: u64,
}

/// Counts, then misbehaves as it is told, or replies with its build, its process and the count.
async fn count(unit: &mut Unit<'_>, order: String) -> Result<String> {
    let count = match unit.hold::<Counter>(1).await? {
        Some(mut counter) => {
            counter.count += 1;
            unit.replace(&counter).await.map(|()| counter.count)?
        }
        None => unit.insert(&Counter { id: 1, count: 1 }).await.map(|()| 1)?,
    };
    match order.as_str() {
        "CRASH" => kill_process(rustix::process::getpid(), Signal::KILL).unwrap(),
        "PANIC" => panic!("as ordered"),
        "REJECT" => return Err(reject("as ordered")),
        "SLEEP" => std::thread::sleep(Duration::from_secs(600)),
        "LOOP" => loop {
            std::hint::spin_loop();
        },
        _ => {}
    }
    Ok(format!("{} {} {count}", std::env::var(BUILD).unwrap(), std::process::id()))
}

async fn total(unit: &mut Unit<'_>, label: String) -> Result<String> {
    let (mut scan, mut total) = (unit.scan::<Counter>(), 0);
    while let Some(counter) = scan.next(unit).await? {
        total += counter.count;
    }
    unit.resume_progress::<u64>().await?;
    unit.save_progress(&total).await?;
    Ok(format!("{label} {total}"))
}

async fn files(unit: &mut Unit<'_>, (): ()) -> Result<String> {
    let [given, other] = ["LISTING", "OTHER"].map(|dd| unit.ims().file(downey::Name::new(dd)));
    unit.ims().set_return_code(8);
    Ok(format!("{} {other:?}", given.unwrap().display()))
}

/// Replies with what the IMS layer's calls give.
struct Calls;

#[downey::async_trait(?Send)]
impl ImsProgram for Calls {
    async fn run(&mut self, ims: &mut Ims) -> Result<(), Abend> {
        while let Some(input) = ims.next_message().await? {
            let (pcb, mut area) = (ims.pcb("COUNTS".parse()?).unwrap(), b"KEY!12345678".to_vec());
            let inserted = ims.call(pcb, Function::Isrt, &[b"COUNTER  "], &mut area).await?;
            let feedback = ims.feedback(pcb).unwrap().clone();
            let unknown = ims.call_by_code(pcb, b"FROB", &[], &mut area).await?;
            let mut aib = [b"DFSAIB  \0\0\0\x80PROGRAM IOPCB   ".as_slice(), &[0; 100]].concat();
            aib[47] = 8;
            let inquired = ims.call_by_aib(&mut aib, b"INQY", &[], &mut area).await?;
            let facts = [
                format!("{} {:?}", input.code(), input.segments().next().map(<[u8]>::len)),
                format!(
                    "{} {:?} {}",
                    inserted.is_success(),
                    feedback.segment(),
                    feedback.key().escape_ascii()
                ),
                format!("{unknown} {}", ims.feedback(pcb).unwrap().status()),
                format!("{inquired} {} {}", aib[51], area.escape_ascii()),
                format!("{} {:?}", ims.pcb_list() == [Pcb::Io, pcb], ims.spa()),
                ims.send_after(Duration::ZERO, "NOWHERE".parse()?, &[b"x"])?.to_string(),
            ];
            ims.reject();
            ims.reply(facts.join("|").as_bytes())?;
        }
        Ok(())
    }
}

fn application(build: &str) -> Application {
    let application =
        Application::new().program("COUNT", count).batch("TOTAL", total).batch("FILES", files);
    let calls = |application: Application| application.ims_program("CALLS", || Calls);
    match build {
        "small" => application,
        "tour" => calls::application(),
        "large" => calls(application).program("LATE", async |_: &mut Unit<'_>, ()| Ok("here")),
        _ => calls(application),
    }
}

fn install(folder: &Folder, build: &str) {
    let (tests, entry) = (std::env::current_exe().unwrap(), "hosts::a_child_has_the_same_calls");
    let script = format!("#!/bin/sh\n{BUILD}={build} exec '{}' --exact {entry}\n", tests.display());
    // A file that this process has had open for writing may be busy in another test's child.
    folder.write("script", script);
    let copied = std::process::Command::new("cp")
        .arg("script")
        .arg("next")
        .current_dir(folder.path())
        .status();
    assert!(copied.unwrap().success());
    std::fs::set_permissions(folder.join("next"), PermissionsExt::from_mode(0o755)).unwrap();
    std::fs::rename(folder.join("next"), folder.join("application")).unwrap();
}

fn start() -> (Folder, Server) {
    let folder = Folder::with_defs(&[("all.asm", DEFS)]);
    install(&folder, "one");
    let server = folder.serve(&["--set", "regions.host=application"]);
    (folder, server)
}

/// The build, the process and the count.
fn enter(server: &Server, text: &str) -> (String, Pid, u64) {
    let reply = server.transact(text);
    let words: Vec<_> = reply.split(' ').collect();
    let process = Pid::from_raw(words[1].parse().unwrap()).unwrap();
    (words[0].into(), process, words[2].parse().unwrap())
}

fn has_ended(process: Pid) -> bool {
    let status = std::fs::read_to_string(format!("/proc/{}/status", process.as_raw_nonzero()));
    status.map_or(true, |status| status.contains("zombie"))
}

fn refused(server: &Server, text: &str) -> String {
    server.post("/v1/transactions", &[], json!({ "text": text })).body
}

#[test]
fn a_child_has_the_same_calls() {
    if let Ok(build) = std::env::var(BUILD) {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        return runtime.block_on(application(&build).host()).unwrap();
    }
    let (folder, server) = start();
    let (_, process, count) = enter(&server, "COUNT");
    assert_eq!((process.as_raw_nonzero().get() as u32 != server.id(), count), (true, 1));
    assert_has(&refused(&server, "COUNT REJECT"), "as ordered");
    assert_has(
        &refused(&server, "CALLS 1"),
        "CALLS Some(7)|true Some(COUNTER) KEY!|AD AD|0 8 CALLS   |true None|A1",
    );
    assert_eq!(folder.run("run", &["TOTAL", "--parm", "sum"]).succeeds(), "sum 1\n");
}

#[test]
fn each_call_gives_a_child_what_it_documents() {
    let folder = Folder::with_defs(&[("all.asm", calls::DEFS)]);
    install(&folder, "tour");
    let server = folder.serve(&["--set", "regions.host=application"]);
    calls::check(|input| server.transact(input));
}

#[test]
fn a_job_in_a_child_has_its_files_and_its_return_code() {
    let (folder, _server) = start();
    let ended = folder.run("run", &["FILES", "--dd", "LISTING=list.txt"]).exits_with(1);
    assert_has(&ended.stdout, "list.txt None");
    assert_has(&ended.stderr, "8");
}

#[test]
fn a_region_that_is_stuck_in_a_message_is_busy_until_that_is_ended() {
    let (_folder, server) = start();
    let reading = || {
        let overview = server.get("/v1/monitor").json();
        let regions = overview["regions"].as_array().unwrap().iter();
        let busy: u64 = regions.map(|region| region["busy_micros"].as_u64().unwrap()).sum();
        (overview["time_micros"].as_u64().unwrap(), busy)
    };
    server.client("send", &["--no-wait", "COUNT SLEEP"]).succeeds();
    wait_until("the program to begin", || reading().1 > 0);
    let (before, after) = (reading(), reading());
    assert_eq!(after.1 - before.1, after.0 - before.0);
    let frame = server.client("top", &["--interval", "10ms"]).succeeds();
    let row = frame.lines().find(|line| line.contains("MPP  COUNT")).expect(&frame);
    assert_has(row, " 0  100% ");

    let region = row.split_whitespace().next().unwrap();
    let series = format!("downey_region_busy_seconds_total{{region=\"{region}\"}}");
    assert!(server.metric(&series) >= after.1 as f64 / 1e6);
    server.command(&format!("/STOP REGION {region} ABDUMP COUNT"));
    wait_until("the dead letter", || server.get("/v1/monitor").json()["dead_letters"] == 1);
    let ended = reading().1;
    assert_eq!(reading().1, ended);
    enter(&server, "COUNT");
    wait_until("the region to rest", || reading().1 == reading().1);
    assert!(reading().1 > ended);
}

#[test]
fn a_crash_or_a_loop_ends_one_child_and_commits_nothing() {
    let (_folder, mut server) = start();
    assert_has(&refused(&server, "COUNT CRASH"), "U4006");
    server.wait_for_output("its process ended (signal: 9");
    assert_has(&refused(&server, "COUNT PANIC"), "U4002");
    let (_, idle, count) = enter(&server, "COUNT");
    assert_eq!(count, 1);

    kill_process(idle, Signal::KILL).unwrap();
    wait_until("the idle child to die", || has_ended(idle));
    assert_eq!(enter(&server, "COUNT").2, 2);

    let idle = || server.command("QRY HOST")["rows"][0]["IdlePids"].as_str().unwrap().to_owned();
    wait_until("the child to be idle", || !idle().is_empty());
    let before = idle();
    assert_has(&refused(&server, "HASTY LOOP"), "U0240");
    let children = before.split(',').map(|id| Pid::from_raw(id.parse().unwrap()).unwrap());
    wait_until("the looping child to be killed", || children.clone().any(has_ended));
    assert_eq!(enter(&server, "COUNT").2, 3);
    assert_eq!(server.command("QRY DEADLETTER")["rows"].as_array().unwrap().len(), 3);
}

#[test]
fn children_end_with_a_killed_server() {
    let (_folder, mut server) = start();
    let (_, child, _) = enter(&server, "COUNT");
    server.kill();
    wait_until("the orphan to end", || has_ended(child));
}

#[test]
fn a_new_build_takes_over_under_load_and_no_message_is_lost() {
    let (folder, server) = start();
    let (_, waiter, _) = enter(&server, "WAITER");
    let (done, latest) = (AtomicBool::new(false), AtomicU64::new(0));
    let client = || {
        let mut counts = Vec::new();
        while !done.load(Relaxed) {
            counts.push(enter(&server, "COUNT").2);
            latest.fetch_add(1, Relaxed);
        }
        counts
    };
    let mut counts: Vec<u64> = std::thread::scope(|scope| {
        let clients: Vec<_> = (0..4).map(|_| scope.spawn(client)).collect();
        let replaced = scope.spawn(|| {
            ["two", "three", "four"].map(|build| {
                let seen = latest.load(Relaxed);
                wait_until("some load", || latest.load(Relaxed) > seen + 20);
                install(&folder, build);
                server.command("UPD HOST START(REFRESH)");
                let (used, _, count) = enter(&server, "COUNT");
                assert_eq!(used, build);
                count
            })
        });
        let replaced = replaced.join();
        done.store(true, Relaxed);
        clients.into_iter().flat_map(|it| it.join().unwrap()).chain(replaced.unwrap()).collect()
    });
    let (build, _, last) = enter(&server, "WAITER");
    assert_eq!(build, "four");
    wait_until("the old build's child to end", || has_ended(waiter));
    counts.extend([1, last]);
    assert_eq!(counts.len() as u64, last);
    assert_eq!(counts.into_iter().collect::<BTreeSet<_>>(), (1..=last).collect());
}

#[test]
fn a_build_may_add_a_program_and_an_unfit_one_is_refused() {
    let (folder, server) = start();
    let refresh = || server.client("cmd", &["UPD HOST START(REFRESH)"]).exits_with(1).stdout;
    install(&folder, "small");
    assert_has(&refresh(), "lacks the program CALLS");
    std::fs::remove_file(folder.join("application")).unwrap();
    assert_has(&refresh(), "RGN001");
    assert_eq!(server.command("QRY HOST")["rows"][0]["Build"], 1);

    std::thread::scope(|scope| {
        let reply = scope.spawn(|| server.transact("LATE"));
        let queued = || server.command("QRY TRAN NAME(LATE)")["rows"][0]["LQCnt"] == 1;
        wait_until("the message to wait", queued);
        install(&folder, "large");
        server.command("UPD HOST START(REFRESH)");
        assert_eq!(reply.join().unwrap(), "here");
    });
}

#[test]
fn the_bank_runs_in_children_of_its_own_binary() {
    let folder = Folder::bank();
    folder.run("serve", &["--set", "regions.host=/bin/true"]).fails_with("RGN001");
    let host = format!("regions.host={}", env!("CARGO_BIN_EXE_downey"));
    let server = folder.serve(&["--set", &host]);
    assert_eq!(server.transact("DEBCRED 1 1 1 5"), "OK 5");
    assert_eq!(server.transact("AUDIT"), "OK 5 5 5 5 1");
    assert_has(server.command("QRY HOST")["rows"][0]["Programs"].as_str().unwrap(), "DEBCRED");
}
