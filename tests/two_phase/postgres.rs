//! A real PostgreSQL server, and a relay in front of it that can hold one exchange back.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;
use std::sync::{Arc, Mutex};

use super::own_address;
use crate::harness::{Finished, Folder, Process, Signal, run, wait_until};

const NOBODY: u32 = 65_534;

pub struct Postgres {
    process: Option<Process>,
    address: String,
    folder: Folder,
}

/// Debian keeps the server's programs out of the path.
fn program(name: &str) -> Command {
    let versions = std::fs::read_dir("/usr/lib/postgresql").into_iter().flatten().flatten();
    let found = versions.map(|it| it.path().join("bin").join(name)).filter(|it| it.exists()).max();
    let mut command = Command::new(found.unwrap_or(PathBuf::from(name)));
    // It refuses to run as root.
    if rustix::process::geteuid().is_root() {
        command.uid(NOBODY).gid(NOBODY);
    }
    command.current_dir("/").env_clear();
    command
}

impl Postgres {
    pub fn new() -> Self {
        Self::made_by("initdb", &["--auth=trust", "--username=bank", "--encoding=UTF8"])
    }

    /// Another server, without which this one commits nothing from now on.
    pub fn synchronous_replica(&self) -> Self {
        let replica = Self::made_by("pg_basebackup", &["-R", "-c", "fast", "-d", &self.url()]);
        self.query("ALTER SYSTEM SET synchronous_standby_names = '*'");
        self.query("SELECT pg_reload_conf()");
        let state = || self.query("SELECT sync_state FROM pg_stat_replication");
        wait_until("the replica", || state() == "sync");
        replica
    }

    /// Starts again with TLS, and gives the file of the authority that vouches for it.
    pub fn secure(&mut self) -> String {
        let host = self.address.split(':').next().unwrap();
        self.folder.run("certificates", &["--name", "server", "--host", host]).succeeds();
        if rustix::process::geteuid().is_root() {
            std::os::unix::fs::chown(self.folder.join("server.key"), Some(NOBODY), None).unwrap();
        }
        self.query("ALTER SYSTEM SET ssl = on");
        self.query("ALTER SYSTEM SET ssl_cert_file = 'server.pem'");
        self.kill();
        self.start(0);
        self.folder.join("authority.pem").display().to_string()
    }

    pub fn dump_into(&self, other: &Self) {
        let dump = run(program("pg_dump").arg(self.url()), "").succeeds();
        run(program("psql").args(["-Xq", "-vON_ERROR_STOP=1", &other.url()]), dump).succeeds();
    }

    /// What it has logged since it last started.
    pub fn log(&self) -> String {
        self.process.as_ref().map(Process::stderr).unwrap_or_default()
    }

    pub fn address(&self) -> &str {
        &self.address
    }

    pub fn url(&self) -> String {
        format!("postgresql://bank@{}/postgres", self.address)
    }

    fn made_by(maker: &str, options: &[&str]) -> Self {
        let folder = Folder::empty();
        if rustix::process::geteuid().is_root() {
            std::os::unix::fs::chown(folder.path(), Some(NOBODY), Some(NOBODY)).unwrap();
        }
        std::fs::set_permissions(folder.path(), PermissionsExt::from_mode(0o700)).unwrap();
        run(program(maker).args(options).args(["--no-sync", "-D", folder.path()]), "").succeeds();
        let mut postgres = Self { process: None, address: own_address(5432), folder };
        postgres.start(16);
        postgres
    }

    pub fn start(&mut self, prepared_transactions: u8) {
        let host = self.address.split(':').next().unwrap();
        let mut command = program("postgres");
        command.args(["-D", self.folder.path(), "-h", host, "-k", "", "-F", "-c"]);
        command.arg(format!("max_prepared_transactions={prepared_transactions}"));
        let process = self.process.insert(Process::spawn(&mut command));
        process.wait_for_output("ready to accept");
    }

    /// Ends every process of the server at once, so that its next start is a crash recovery.
    pub fn kill(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.signal(Signal::QUIT);
            let _: Finished = process.wait();
        }
    }

    /// The rows, a line each.
    #[track_caller]
    pub fn query(&self, sql: &str) -> String {
        run(program("psql").args(["-XAtq", &self.url(), "-c", sql]), "")
            .succeeds()
            .trim_end()
            .into()
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.kill();
    }
}

/// The request to hold, by a text in it; or the answer to it.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Step {
    Before(&'static str),
    After(&'static str),
    /// The statement arrives, but not the message after it, which commits it.
    Midway(&'static str),
}

#[derive(Clone, Copy, PartialEq)]
enum State {
    Open,
    Armed(Step),
    Holding,
    Released,
    Cut,
    Ended,
}

pub struct Relay {
    address: String,
    state: Arc<Mutex<State>>,
}

impl Relay {
    pub fn before(postgres: &Postgres) -> Self {
        let (address, server) = (own_address(5432), postgres.address.clone());
        let listener = TcpListener::bind(&address).unwrap();
        let relay = Self { address, state: Arc::new(Mutex::new(State::Open)) };
        let state = relay.state.clone();
        std::thread::spawn(move || {
            for near in listener.incoming().flatten() {
                if *state.lock().unwrap() == State::Ended {
                    return;
                } else if let Ok(far) = TcpStream::connect(&server) {
                    let link = Arc::new(Link { state: state.clone(), caught: Mutex::new(None) });
                    let ends = (near.try_clone().unwrap(), far.try_clone().unwrap(), link.clone());
                    std::thread::spawn(move || ends.2.carry_requests(ends.0, ends.1));
                    std::thread::spawn(move || link.carry_answers(far, near));
                }
            }
        });
        relay
    }

    pub fn address(&self) -> &str {
        &self.address
    }

    pub fn url(&self) -> String {
        format!("postgresql://bank@{}/postgres", self.address)
    }

    /// Runs `cause`, and waits until the exchange that it leads to has been held at `step`.
    pub fn hold(&self, step: Step, cause: impl FnOnce()) {
        *self.state.lock().unwrap() = State::Armed(step);
        cause();
        wait_until("the step", || *self.state.lock().unwrap() == State::Holding);
    }

    /// Holds every request back, on every connection, or lets them go on.
    pub fn cut(&self, is_cut: bool) {
        *self.state.lock().unwrap() = if is_cut { State::Cut } else { State::Open };
    }

    /// Delivers what was held, however late that is.
    pub fn release(&self) {
        *self.state.lock().unwrap() = State::Released;
    }

    /// Waits until the server has closed the connection that was held.
    pub fn wait_for_its_end(&self) {
        wait_until("the connection to end", || *self.state.lock().unwrap() == State::Open);
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        *self.state.lock().unwrap() = State::Ended;
        let _ = TcpStream::connect(&self.address);
    }
}

/// One connection through the relay.
struct Link {
    state: Arc<Mutex<State>>,
    /// The step, if it is this connection that has come to it.
    caught: Mutex<Option<Step>>,
}

impl Link {
    fn hold(&self) {
        *self.state.lock().unwrap() = State::Holding;
        wait_until("a release", || *self.state.lock().unwrap() != State::Holding);
    }

    fn carry_requests(&self, mut from: TcpStream, mut to: TcpStream) {
        let (mut buffer, _) = ([0; 8192], to.set_nodelay(true));
        while let Ok(count @ 1..) = from.read(&mut buffer) {
            wait_until("the cut to end", || *self.state.lock().unwrap() != State::Cut);
            let state = *self.state.lock().unwrap();
            let mut request = &buffer[..count];
            if let State::Armed(step) = state
                && let Step::Before(text) | Step::After(text) | Step::Midway(text) = step
                && String::from_utf8_lossy(request).contains(text)
            {
                *self.caught.lock().unwrap() = Some(step);
                if let Step::Midway(_) = step {
                    let sync = request.windows(5).position(|it| it == b"S\0\0\0\x04").unwrap();
                    let _ = to.write_all(request.split_off(..sync).unwrap());
                }
                if !matches!(step, Step::After(_)) {
                    self.hold();
                }
            }
            let _ = to.write_all(request);
        }
        let _ = to.shutdown(Shutdown::Write);
    }

    fn carry_answers(&self, mut from: TcpStream, mut to: TcpStream) {
        let (mut buffer, _) = ([0; 8192], to.set_nodelay(true));
        let state = || *self.state.lock().unwrap();
        while let Ok(count @ 1..) = from.read(&mut buffer) {
            let caught = *self.caught.lock().unwrap();
            if caught.is_some_and(|step| state() == State::Armed(step)) {
                // The answer is lost.
                self.hold();
                break;
            }
            let _ = to.write_all(&buffer[..count]);
        }
        if self.caught.lock().unwrap().is_some() {
            wait_until("a release", || state() != State::Holding);
            *self.state.lock().unwrap() = State::Open;
        }
        let _ = (to.shutdown(Shutdown::Both), from.shutdown(Shutdown::Both));
    }
}
