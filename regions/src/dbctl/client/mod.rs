//! The coordinator's side, which IMS calls the database resource adapter. Its calls block.
//!
//! Invariant: the resolver is never asked about a unit that a [`Task`] or a [`Prepared`] still
//! stands for. Such a unit's outcome may not be in the coordinator's log yet, and "abort" would be
//! a guess.

mod error;
mod keeper;
mod line;
mod task;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use downey_config::Name;
use downey_wire::credentials::Credentials;
pub use error::{Error, ErrorKind};
use line::{Hook, Line};
use parking_lot::{Condvar, Mutex};
pub use task::{Prepared, Task};

use super::protocol::{Request, VERSION};
use super::{Decision, Statistics};

/// How often a task that the system had no thread for asks again.
const THREAD_RETRY: Duration = Duration::from_millis(20);

/// How a coordinator connects.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Options {
    /// The coordinator's name, which is the first half of each of its recovery tokens.
    pub name: Name,
    /// The `listen.dbctl` of the system, or of each system of a pair. They are tried in turn.
    pub addresses: Vec<String>,
    /// The user who is recorded with its prepared units.
    pub user: String,
    /// What it signs on with. Their user takes the place of [`Options::user`].
    pub credentials: Option<Credentials>,
    /// The threads that last as long as the connection. The default is 1.
    pub min_threads: u16,
    /// The most threads. Further tasks queue. The default is 8.
    pub max_threads: u16,
    /// The time between attempts to connect, and between looks at the connection. The default is 1 s.
    pub retry: Duration,
    /// The longest wait for the connection, for a thread, and for tasks at a disconnect; and the
    /// silence after which either side gives the other up. The default is 60 s.
    pub timeout: Duration,
    /// How it speaks TLS, if the listener does. The default is plain text.
    pub tls: Option<downey_tls::Tls>,
}

impl Options {
    /// The defaults.
    pub fn new(name: Name, addresses: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self {
            name,
            addresses: addresses.into_iter().map(Into::into).collect(),
            user: String::new(),
            credentials: None,
            min_threads: 1,
            max_threads: 8,
            retry: Duration::from_secs(1),
            timeout: Duration::from_secs(60),
            tls: None,
        }
    }
}

/// Where a connection stands.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum State {
    /// It is looking for the active system.
    Connecting,
    /// It has signed on, and settles its in-doubt units.
    Resynchronising,
    /// It takes tasks.
    Ready,
    /// No system took it in the last round. It goes on trying.
    CannotConnect,
    /// It waits for its tasks to end, and takes no more.
    Disconnecting,
    /// It has ended.
    Disconnected,
}

/// A coordinator's connection, which mends itself, and its threads. Any number of the
/// coordinator's own threads can share it.
///
/// Dropping it disconnects at once: units that have voted stay in doubt, and the others are backed
/// out.
pub struct Adapter {
    shared: Arc<Shared>,
    keeper: Option<JoinHandle<()>>,
}

struct Shared {
    options: Options,
    resolver: Box<dyn Fn(u64) -> Option<Decision> + Send + Sync>,
    /// The connection's socket. It is locked before `pool`.
    control: Mutex<Option<Line>>,
    pool: Mutex<Pool>,
    changed: Condvar,
    wakes_keeper: Condvar,
}

struct Pool {
    state: State,
    /// Why it last failed to connect, or lost its connection.
    fault: Option<Error>,
    /// The address and the key of the connection.
    link: Option<(String, u64)>,
    /// Ends the connection's socket from outside.
    control: Option<Hook>,
    /// Every thread that it has or is attaching, by a number that is never used again.
    threads: BTreeMap<u64, Option<Hook>>,
    last_thread: u64,
    idle: Vec<(u64, Line, Instant)>,
    /// The units that tasks stand for.
    live: BTreeSet<u64>,
    /// A task has left something for the keeper to see to.
    needs_keeper: bool,
}

impl Pool {
    /// Ends every socket, so that whoever waits on one fails.
    fn hang_up(&mut self) {
        let threads = std::mem::take(&mut self.threads).into_values().flatten();
        threads.chain(self.control.take()).for_each(Hook::pull);
        (self.link, self.idle) = (None, Vec::new());
    }

    fn is_refused(&self) -> bool {
        self.fault.as_ref().is_some_and(|fault| fault.kind() == ErrorKind::NotAuthorised)
    }

    fn not_connected(&self) -> Error {
        let cause = self.fault.as_ref().map(|fault| format!(": {fault}")).unwrap_or_default();
        let kind =
            if self.is_refused() { ErrorKind::NotAuthorised } else { ErrorKind::NotConnected };
        Error::new(kind, format!("the coordinator is not connected{cause}"))
    }
}

impl Adapter {
    /// Begins to connect, and returns at once.
    ///
    /// `resolver` gives the outcome of a unit that is in doubt, from the coordinator's log: commit
    /// if that has a commit record, abort if it is complete and has none, and nothing if it cannot
    /// tell, which leaves the unit to an operator. It runs on the adapter's thread, and must not
    /// call the adapter.
    pub fn start(
        options: Options,
        resolver: impl Fn(u64) -> Option<Decision> + Send + Sync + 'static,
    ) -> Self {
        let pool = Pool {
            state: State::Connecting,
            fault: None,
            link: None,
            control: None,
            threads: BTreeMap::new(),
            last_thread: 0,
            idle: Vec::new(),
            live: BTreeSet::new(),
            needs_keeper: false,
        };
        let shared = Arc::new(Shared {
            options,
            resolver: Box::new(resolver),
            control: Mutex::new(None),
            pool: Mutex::new(pool),
            changed: Condvar::new(),
            wakes_keeper: Condvar::new(),
        });
        let kept = shared.clone();
        Self { shared, keeper: Some(std::thread::spawn(move || kept.keep())) }
    }

    /// Where the connection stands.
    pub fn state(&self) -> State {
        self.shared.pool.lock().state
    }

    /// Waits until it takes tasks, for at most [`Options::timeout`]. A system's refusal of the
    /// options ends the wait at once.
    pub fn wait_until_ready(&self) -> Result<(), Error> {
        let (shared, mut pool) = (&self.shared, self.shared.pool.lock());
        let waits = |pool: &mut Pool| {
            let kind = pool.fault.as_ref().map(Error::kind);
            !matches!(pool.state, State::Ready | State::Disconnected)
                && !matches!(kind, Some(ErrorKind::BadRequest | ErrorKind::NotAuthorised))
        };
        shared.changed.wait_while_for(&mut pool, waits, shared.options.timeout);
        if pool.state == State::Ready { Ok(()) } else { Err(pool.not_connected()) }
    }

    /// Schedules a PSB on a thread, waiting for one if all are busy. `unit` is the second half of
    /// the recovery token: use each number once, also across restarts.
    pub fn schedule(&self, psb: Name, unit: u64) -> Result<Task, Error> {
        Task::schedule(Thread::take(&self.shared)?, psb, unit)
    }

    /// Runs an operator command, and gives its return code and its lines.
    pub fn command(&self, text: &str) -> Result<(u32, Vec<String>), Error> {
        Thread::take(&self.shared)?.ask(super::protocol::own(Request::Command(text)))
    }

    /// The coordinator's units that the system has as prepared. A unit that has voted, and is not
    /// among them, is settled for good, so the log need keep it no longer.
    pub fn in_doubt(&self) -> Result<Vec<u64>, Error> {
        self.shared.ask(Request::InDoubt)
    }

    /// The figures of the present connection.
    pub fn statistics(&self) -> Result<Statistics, Error> {
        self.shared.ask(Request::Statistics)
    }

    /// Disconnects in order: it takes no more tasks, waits for those that run, settles what they
    /// have left in doubt, and gives the connection's figures.
    pub fn disconnect(&self) -> Result<Statistics, Error> {
        let (shared, mut pool) = (&self.shared, self.shared.pool.lock());
        pool.state = State::Disconnecting;
        shared.changed.notify_all();
        shared.changed.wait_while_for(&mut pool, |it| !it.live.is_empty(), shared.options.timeout);
        drop(pool);
        let statistics = shared.resolve().and_then(|()| shared.ask(Request::Disconnect));
        shared.end();
        statistics
    }
}

impl Drop for Adapter {
    fn drop(&mut self) {
        self.shared.end();
        // Its resolver may have the coordinator's log open.
        let _ = self.keeper.take().map(JoinHandle::join);
    }
}

/// One of the connection's threads, which goes back to the pool when this is dropped.
struct Thread {
    shared: Arc<Shared>,
    id: u64,
    /// None once it has failed.
    line: Option<Line>,
    /// The unit that it stands for.
    unit: Option<u64>,
}

impl Thread {
    fn take(shared: &Arc<Shared>) -> Result<Self, Error> {
        let (options, mut pool) = (&shared.options, shared.pool.lock());
        let deadline = Instant::now() + options.timeout;
        loop {
            if pool.state != State::Ready {
                return Err(pool.not_connected());
            }
            if let Some((id, line, _)) = pool.idle.pop() {
                if line.is_open() {
                    return Ok(Self { shared: shared.clone(), id, line: Some(line), unit: None });
                }
                pool.threads.remove(&id);
                continue;
            }
            let mut until = deadline;
            if pool.threads.len() < usize::from(options.max_threads) {
                match shared.attach(&mut pool) {
                    Ok(()) => continue,
                    Err(error) if error.kind() != ErrorKind::NoThread => return Err(error),
                    Err(_) => until = until.min(Instant::now() + THREAD_RETRY),
                }
            }
            if Instant::now() >= deadline {
                let why = format!("no thread came free within {:?}", options.timeout);
                return Err(Error::new(ErrorKind::NoThread, why));
            }
            shared.changed.wait_until(&mut pool, until);
        }
    }

    fn ask<T: bincode::Decode<()>>(&mut self, request: impl bincode::Encode) -> Result<T, Error> {
        let lost = || Error::new(ErrorKind::ConnectionLost, "the thread has ended");
        let answer = self.line.as_mut().ok_or_else(lost)?.ask(request);
        if answer.as_ref().is_err_and(|error| error.kind() == ErrorKind::ConnectionLost) {
            self.abandon();
        }
        answer
    }

    /// Ends the thread at the system, which backs its unit out or leaves it in doubt.
    fn abandon(&mut self) {
        self.line.take().into_iter().for_each(Line::close);
    }
}

impl Drop for Thread {
    fn drop(&mut self) {
        let mut pool = self.shared.pool.lock();
        if let Some(unit) = self.unit {
            pool.live.remove(&unit);
        }
        match self.line.take().filter(|_| pool.threads.contains_key(&self.id)) {
            Some(line) => pool.idle.push((self.id, line, Instant::now())),
            None => {
                pool.threads.remove(&self.id);
                pool.needs_keeper = true;
                self.shared.wakes_keeper.notify_one();
            }
        }
        self.shared.changed.notify_all();
    }
}

impl Shared {
    /// Adds an idle thread. The pool is unlocked meanwhile.
    fn attach(&self, pool: &mut parking_lot::MutexGuard<'_, Pool>) -> Result<(), Error> {
        let (address, key) = pool.link.clone().ok_or_else(|| pool.not_connected())?;
        pool.last_thread += 1;
        let (id, options) = (pool.last_thread, &self.options);
        pool.threads.insert(id, None);
        let attached = parking_lot::MutexGuard::unlocked(pool, || {
            let mut line = Line::open(&address, options)?;
            let attach = Request::Attach(VERSION, options.name.as_str(), key);
            line.ask::<u16>(super::protocol::own(attach))?;
            // A call may wait long for a lock. The keeper ends it if the system falls silent.
            line.wait_without_limit()?;
            Ok::<_, Error>((line.hook(), line))
        });
        self.changed.notify_all();
        match (pool.threads.remove(&id), attached) {
            (Some(_), Ok((hook, line))) => {
                pool.threads.insert(id, Some(hook));
                pool.idle.push((id, line, Instant::now()));
                Ok(())
            }
            (_, Err(error)) => Err(error),
            (None, Ok(_)) => Err(pool.not_connected()),
        }
    }
}
