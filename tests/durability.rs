//! What was acknowledged stays, whatever happens to the process or its disk.

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use crate::harness::{Books, Connection, Folder, Server, wait_for, wait_until};

const CLIENTS: u32 = 8;

/// Clients that each deposit 1 at a time into an account of their own, under a new key each time.
#[derive(Default)]
struct Depositors {
    /// None while no server is up.
    address: Mutex<Option<String>>,
    acknowledged: AtomicU64,
    finish: AtomicBool,
}

impl Depositors {
    /// Repeats each deposit until it is answered. The balance shows any loss or repeat at once.
    fn run(&self, account: u32) {
        let mut connection = None;
        for number in (1..).take_while(|_| !self.finish.load(SeqCst)) {
            let (text, key) = (format!("DEBCRED {account} 1 1 1"), format!("{account}-{number}"));
            let response = wait_for("an answer", || {
                let mut open = connection.take().or_else(|| self.connect())?;
                let response = open.transact(&text, Some(&key)).ok()?;
                connection = Some(open);
                (response.status != 503).then_some(response)
            });
            assert_eq!(response.reply(), format!("OK {number}"), "account {account}");
            self.acknowledged.fetch_add(1, SeqCst);
        }
    }

    fn connect(&self) -> Option<Connection> {
        // The lock is held so that the port cannot pass to another test's server meanwhile.
        Connection::open(self.address.lock().unwrap().as_ref()?).ok()
    }

    fn aim_at(&self, server: Option<&Server>) {
        *self.address.lock().unwrap() = server.map(|server| server.address("http").into());
    }
}

/// Ends a server five times under load, with checkpoints going on, and audits the last one.
fn survives(end: impl Fn(&mut Server)) {
    let (folder, depositors) = (Folder::bank(), Depositors::default());
    let serve = || folder.serve(&["--set", "store.checkpoint_after=32KiB"]);
    let server = std::thread::scope(|scope| {
        let depositors = &depositors;
        let clients: Vec<_> =
            (1..=CLIENTS).map(|account| scope.spawn(move || depositors.run(account))).collect();
        for round in 1..=5 {
            let (mut server, goal) = (serve(), depositors.acknowledged.load(SeqCst) + 37 * round);
            depositors.aim_at(Some(&server));
            wait_until("deposits", || {
                depositors.acknowledged.load(SeqCst) >= goal
                    || clients.iter().any(|c| c.is_finished())
            });
            depositors.aim_at(None);
            end(&mut server);
        }
        let server = serve();
        depositors.aim_at(Some(&server));
        depositors.finish.store(true, SeqCst);
        server
    });
    let count = depositors.acknowledged.load(SeqCst);
    assert_eq!(server.audit(), Books { sum: count as i64, history: count });
    let first_again = server.open("http").transact("DEBCRED 1 1 1 1", Some("1-1")).unwrap();
    assert_eq!(first_again.reply(), "OK 1");
}

#[test]
fn kills_under_keyed_load_lose_and_repeat_nothing() {
    survives(|server| server.kill());
}

#[test]
fn shutdowns_under_keyed_load_lose_and_repeat_nothing() {
    survives(|server| drop(server.terminate().succeeds()));
}

#[test]
fn queued_input_outlives_a_kill_and_runs_once() {
    let folder = Folder::bank();
    let mut server = folder.serve(&[]);
    server.command("/PSTOP TRAN DEBCRED");
    for _ in 0..3 {
        server.client("send", &["--no-wait", "DEBCRED 1 1 1 1"]).succeeds();
    }
    server.kill();

    let server = folder.serve(&[]);
    assert_eq!(server.transact("BALANCE 1"), "OK 0");
    server.command("/START TRAN DEBCRED");
    wait_until("the queue to drain", || server.transact("BALANCE 1") == "OK 3");
    assert_eq!(server.audit(), Books { sum: 3, history: 3 });
}

/// Requires that the server has stopped for a failure of its disk, and that a new one has the
/// `acknowledged` deposits, and perhaps the one that was in flight.
#[cfg(target_os = "linux")]
fn assert_stops_and_loses_nothing(mut server: Server, folder: &Folder, acknowledged: u64) {
    server.wait().fails_with("STO010");
    let server = folder.serve(&[]);
    let Books { sum, history } = server.audit();
    assert!((acknowledged..=acknowledged + 1).contains(&history), "{history} of {acknowledged}");
    assert_eq!(server.transact("DEBCRED 1 1 1 1"), format!("OK {}", sum + 1));
}

#[cfg(target_os = "linux")]
fn deposit_is_acknowledged(server: &Server) -> bool {
    let connection = Connection::open(server.address("http"));
    let response = connection.and_then(|mut open| open.transact("DEBCRED 1 1 1 1", None));
    response.is_ok_and(|response| response.status == 200)
}

#[test]
#[cfg(target_os = "linux")]
fn a_full_disk_acknowledges_nothing_and_loses_nothing() {
    use rustix::process::{Pid, Resource, Rlimit, prlimit};

    // The second limit cuts a write in two.
    for room in [128 << 10, (128 << 10) + 100] {
        let folder = Folder::bank();
        let server = folder.serve(&[]);
        let limit = Rlimit { current: Some(room), maximum: Some(room) };
        prlimit(Pid::from_raw(server.id() as i32), Resource::Fsize, limit).unwrap();
        let acknowledged = (0..1000).take_while(|_| deposit_is_acknowledged(&server)).count();
        assert!((1..1000).contains(&acknowledged), "{acknowledged}");
        assert_stops_and_loses_nothing(server, &folder, acknowledged as u64);
    }
}

#[cfg(all(target_os = "linux", feature = "outside-tests"))]
mod syncs {
    use std::process::Command;
    use std::time::Duration;

    use super::*;
    use crate::harness::{PATIENCE, Process};

    /// Has strace tamper with the server's `fdatasync` until the result is dropped.
    fn tamper(server: &Server, fault: &str) -> Process {
        let mut strace = Command::new("strace");
        strace.args([
            "--follow-forks",
            "--trace=fdatasync",
            &format!("--inject=fdatasync:{fault}"),
        ]);
        let mut strace = Process::spawn(strace.arg(format!("--attach={}", server.id())));
        strace.wait_for_output("attached");
        strace
    }

    fn post(server: &Server, body: &str) -> Connection {
        let mut connection = server.open("http");
        let head = "POST /v1/transactions HTTP/1.1\r\nHost: localhost\r\nContent-Length";
        connection.write(format!("{head}: {}\r\n\r\n{body}", body.len())).unwrap();
        connection
    }

    #[test]
    fn no_answer_leaves_while_a_sync_is_held_up() {
        let folder = Folder::bank();
        let server = folder.serve(&[]);
        let processed = |code: &str, count: f64| {
            let series = format!("downey_transactions_total{{transaction=\"{code}\"}}");
            wait_until(code, || server.metric(&series) == count);
        };
        let strace = tamper(&server, "delay_exit=1000s");

        let mut deposit = post(&server, r#"{"text":"DEBCRED 1 1 1 1"}"#);
        processed("DEBCRED", 1.0);
        let mut read = post(&server, r#"{"text":"BALANCE 1"}"#);
        processed("BALANCE", 1.0);
        let mut queued = post(&server, r#"{"text":"TRANSFER 8 9 1","wait":false}"#);
        processed("TRANSFER", 1.0);
        let mut connect = server.open("connect");
        connect.write(Connection::connect_frame("DEBCRED 1 1 1 1")).unwrap();
        processed("DEBCRED", 2.0);
        for waiting in [&connect, &deposit, &read, &queued] {
            waiting.stream.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
            assert!(waiting.stream.peek(&mut [0]).is_err(), "an answer left before the sync");
            waiting.stream.set_read_timeout(Some(PATIENCE)).unwrap();
        }

        drop(strace);
        assert_eq!(deposit.response().unwrap().reply(), "OK 1");
        assert_eq!(read.response().unwrap().reply(), "OK 1");
        assert_eq!(queued.response().unwrap().status, 202);
        assert_eq!(connect.connect_response().unwrap().unwrap(), "OK 2");
    }

    #[test]
    fn a_failed_sync_is_not_retried_and_acknowledges_nothing() {
        for error in ["EIO", "ENOSPC"] {
            let folder = Folder::bank();
            let server = folder.serve(&[]);
            assert!(deposit_is_acknowledged(&server));
            let _strace = tamper(&server, &format!("error={error}:when=1"));
            assert!(!deposit_is_acknowledged(&server));
            assert_stops_and_loses_nothing(server, &folder, 1);
        }
    }
}
