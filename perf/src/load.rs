//! A run from start to end: its settings, its threads and its progress bar.

use std::net::{SocketAddr, TcpStream, ToSocketAddrs};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};
use std::{io, iter, panic, thread};

use downey_tls::{ClientConnection, Tls};
use downey_wire::credentials::Credentials;
use indicatif::{HumanCount, ProgressBar, ProgressStyle};

use crate::tally::{Tally, Totals};
use crate::worker::Worker;
use crate::{LoadError, Report, Target, Workload};

pub(crate) const DEFAULT_CLIENTS: usize = 64;
pub(crate) const DEFAULT_DURATION: Duration = Duration::from_secs(10);
const MAX_CLIENTS: usize = 50_000;
const MAX_THREADS: usize = 256;
const MAX_TIME: Duration = Duration::from_secs(30 * 24 * 3600);
const REDRAW_INTERVAL: Duration = Duration::from_millis(250);

/// A connection, with its handshake done if it has TLS.
pub(crate) type Opened = (TcpStream, Option<ClientConnection>);

/// How much of a run is measured.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Length {
    /// The requests that start within this time.
    Time(Duration),
    /// This many requests.
    Count(u64),
}

/// The settings of a run.
#[derive(Clone, Debug)]
pub struct Load {
    /// Where the requests go.
    pub target: Target,
    /// How to speak TLS there, and the `HOST:PORT` whose host the certificate must be for.
    pub tls: Option<(Tls, String)>,
    /// What each of them signs on with.
    pub credentials: Option<Credentials>,
    /// What they are.
    pub workload: Workload,
    /// Connections, each with one request in flight.
    pub clients: usize,
    /// Threads that share the clients.
    pub threads: usize,
    /// Requests a second, for an open loop. Without it, each reply starts the next request.
    pub rate: Option<f64>,
    /// How long to run before measuring.
    pub warm_up: Duration,
    /// How much to measure.
    pub length: Length,
    /// How long to wait for a reply or a connection.
    pub timeout: Duration,
    /// Makes each thread's sequence of requests repeatable.
    pub seed: Option<u64>,
    /// Whether to draw a progress bar, if standard error is a terminal.
    pub progress: bool,
}

impl Load {
    /// A closed loop of 64 clients on one thread, for ten seconds after one of warm-up.
    pub fn new(target: Target, workload: Workload) -> Self {
        Self {
            target,
            tls: None,
            credentials: None,
            workload,
            clients: DEFAULT_CLIENTS,
            threads: 1,
            rate: None,
            warm_up: Duration::from_secs(1),
            length: Length::Time(DEFAULT_DURATION),
            timeout: Duration::from_secs(10),
            seed: None,
            progress: true,
        }
    }

    /// Runs the load, and blocks until every request has ended.
    pub fn run(&self) -> Result<Report, LoadError> {
        self.check()?;
        let (address, mut streams) = self
            .connect()
            .map_err(|cause| LoadError::Connect { address: self.target.address().into(), cause })?;
        let totals = Totals::default();
        let mut workers = Vec::new();
        for thread in 0..self.threads {
            let share = streams.split_off(streams.len() - streams.len() / (self.threads - thread));
            workers.push(Worker::new(self, thread, address, share, &totals)?);
        }
        let began = Instant::now();
        thread::scope(|scope| {
            let (running, stopped) = mpsc::channel::<()>();
            let mut threads = Vec::new();
            for worker in workers {
                let running = running.clone();
                threads.push(thread::Builder::new().name("load".into()).spawn_scoped(
                    scope,
                    move || {
                        let _running = running;
                        worker.run(began)
                    },
                )?);
            }
            drop(running);
            if self.progress {
                self.show_progress(began, &totals, &stopped);
            }
            let mut sum = Tally::new(&totals, self.warm_up);
            let mut end = Duration::ZERO;
            for thread in threads {
                let (tally, ended) = thread.join().unwrap_or_else(|p| panic::resume_unwind(p))?;
                sum.absorb(tally);
                end = end.max(ended);
            }
            Ok(sum.report(self, end))
        })
    }

    fn check(&self) -> Result<(), LoadError> {
        let is_time = |time: Duration| !time.is_zero() && time <= MAX_TIME;
        let problem = if !(1..=MAX_CLIENTS).contains(&self.clients) {
            format!("give 1 to {MAX_CLIENTS} clients")
        } else if !(1..=self.clients.min(MAX_THREADS)).contains(&self.threads) {
            format!("give 1 to {MAX_THREADS} threads, and no more threads than clients")
        } else if self.rate.is_some_and(|rate| !(0.001..=1e9).contains(&rate)) {
            "give a rate of 0.001 to 1000000000 a second".into()
        } else if self.length == Length::Count(0) {
            "give a count of 1 or more".into()
        } else if matches!(self.length, Length::Time(time) if !is_time(time)) {
            "give a duration above 0, and of at most 30 days".into()
        } else if !is_time(self.timeout) {
            "give a timeout above 0, and of at most 30 days".into()
        } else if self.warm_up > MAX_TIME {
            "give a warm-up of at most 30 days".into()
        } else if !self.target.address().bytes().all(|byte| byte.is_ascii_graphic()) {
            format!("{:?} is not an address; give HOST:PORT", self.target.address())
        } else {
            return Ok(());
        };
        Err(LoadError::Setting(problem))
    }

    /// Opens every client's connection, to the first of the target's addresses that answers.
    fn connect(&self) -> io::Result<(SocketAddr, Vec<Opened>)> {
        let dial = |address| -> io::Result<Opened> {
            let mut socket = TcpStream::connect_timeout(&address, self.timeout)?;
            let Some((tls, name)) = &self.tls else { return Ok((socket, None)) };
            socket.set_nodelay(true)?;
            socket.set_read_timeout(Some(self.timeout))?;
            let session = tls.shake_hands(name, &mut socket)?;
            Ok((socket, Some(session)))
        };
        let mut failure = io::Error::other("the host has no address");
        for address in self.target.address().to_socket_addrs()? {
            match dial(address) {
                Ok(first) => {
                    let others = (1..self.clients).map(|_| dial(address));
                    let streams = iter::once(Ok(first)).chain(others).collect::<io::Result<_>>()?;
                    return Ok((address, streams));
                }
                Err(error) => failure = error,
            }
        }
        Err(failure)
    }

    /// Draws the bar until every sender of `stopped` is gone.
    fn show_progress(&self, began: Instant, totals: &Totals, stopped: &mpsc::Receiver<()>) {
        let style = ProgressStyle::with_template("{bar:32} {percent:>3}%  {msg}");
        let bar = ProgressBar::new(match self.length {
            Length::Time(time) => time.as_millis() as u64,
            Length::Count(count) => count,
        })
        .with_style(style.expect("the template is valid"));
        while !bar.is_hidden()
            && stopped.recv_timeout(REDRAW_INTERVAL) == Err(RecvTimeoutError::Timeout)
        {
            let measured = began.elapsed().saturating_sub(self.warm_up);
            if measured.is_zero() {
                bar.set_message("warming up");
                continue;
            }
            bar.set_position(match self.length {
                Length::Time(_) => measured.as_millis() as u64,
                Length::Count(_) => totals.finished.load(Relaxed),
            });
            let rate = totals.ok.load(Relaxed) as f64 / measured.as_secs_f64();
            let errors = HumanCount(totals.errors.load(Relaxed));
            bar.set_message(format!("{} a second, {errors} errors", HumanCount(rate as u64)));
        }
        bar.finish_and_clear();
    }
}
