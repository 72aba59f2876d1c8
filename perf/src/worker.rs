//! One thread's event loop, which drives its share of the clients.
//!
//! Invariant: every request that starts is recorded exactly once, as a reply or as a failure, and
//! none is sent twice.
//!
//! The generator may share its cores with the server, so a request costs one write and one read,
//! and a share of a poll. No request has a timer: a periodic sweep finds those that are overdue,
//! and reopens lost connections.

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use downey_tls::ClientConnection;
use fastrand::Rng;
use mio::event::Event;
use mio::net::TcpStream;
use mio::{Events, Interest, Poll, Token};
use rustix::event::{PollFd, PollFlags, Timespec};

use crate::Load;
use crate::line::Line;
use crate::load::Opened;
use crate::protocol::{Protocol, Verdict};
use crate::schedule::{Schedule, Start};
use crate::tally::{Failure, Tally, Totals};
use crate::template::Pattern;

/// This bounds the error in a timeout, and in the length of an outage.
const SWEEP_INTERVAL: Duration = Duration::from_millis(10);
const READ_BUFFER_BYTES: usize = 16 << 10;

#[derive(Clone, Copy)]
enum State<'a> {
    Closed,
    Connecting { since: Duration },
    Idle,
    Waiting { start: Start, since: Duration, expected: &'a Pattern },
}

struct Client<'a> {
    state: State<'a>,
    /// Absent exactly when the state is `Closed`.
    stream: Option<Line>,
    unsent: Vec<u8>,
    received: Vec<u8>,
}

impl Client<'_> {
    /// Writes as much as the socket takes. The rest waits for the next event.
    fn flush(&mut self) -> io::Result<()> {
        self.stream.as_mut().map_or(Ok(()), |stream| stream.send(&mut self.unsent))
    }
}

pub(crate) struct Worker<'a> {
    load: &'a Load,
    address: SocketAddr,
    poll: Poll,
    clients: Vec<Client<'a>>,
    /// The clients whose state is `Idle`, longest idle first.
    idle: VecDeque<usize>,
    in_flight: usize,
    /// When a connection was last known to be open.
    last_connected: Duration,
    schedule: Schedule,
    protocol: Protocol,
    tally: Tally<'a>,
    rng: Rng,
    text: String,
    read_buffer: Vec<u8>,
}

impl<'a> Worker<'a> {
    pub fn new(
        load: &'a Load,
        thread: usize,
        address: SocketAddr,
        streams: Vec<Opened>,
        totals: &'a Totals,
    ) -> io::Result<Self> {
        let seeded = |seed: u64| Rng::with_seed(seed.wrapping_add(thread as u64)).fork();
        let mut worker = Self {
            load,
            address,
            poll: Poll::new()?,
            clients: Vec::new(),
            idle: (0..streams.len()).collect(),
            in_flight: 0,
            last_connected: Duration::ZERO,
            schedule: Schedule::new(load, thread),
            protocol: Protocol::new(load),
            tally: Tally::new(totals, load.warm_up),
            rng: load.seed.map_or_else(Rng::new, seeded),
            text: String::new(),
            read_buffer: vec![0; READ_BUFFER_BYTES],
        };
        for (id, (stream, tls)) in streams.into_iter().enumerate() {
            stream.set_nonblocking(true)?;
            let stream = Some(worker.register(id, TcpStream::from_std(stream), tls)?);
            let (unsent, received) = Default::default();
            worker.clients.push(Client { state: State::Idle, stream, unsent, received });
        }
        Ok(worker)
    }

    /// Returns the counts, and the time at which the last request ended.
    pub fn run(mut self, began: Instant) -> io::Result<(Tally<'a>, Duration)> {
        let mut events = Events::with_capacity(self.clients.len());
        let mut next_sweep = SWEEP_INTERVAL;
        let end = loop {
            let now = began.elapsed();
            if now >= next_sweep {
                self.sweep(now);
                next_sweep = now + SWEEP_INTERVAL;
            }
            self.start_requests(began);
            if self.in_flight == 0 && (self.schedule.is_over(now) || self.is_hopeless(now)) {
                break now;
            }
            match self.wait(&mut events, began, next_sweep) {
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                waited => waited?,
            }
            for event in &events {
                self.handle(event, began);
                self.start_requests(began);
            }
        };
        if let count @ 1.. = self.schedule.unsent() {
            let cause = "no client was free and connected; add clients or lower the rate";
            self.tally.fail(Failure::new("not sent", cause), count);
        }
        Ok((self.tally, end))
    }

    /// A timed run outlasts any outage, but a counted one would wait for ever.
    fn is_hopeless(&self, now: Duration) -> bool {
        self.schedule.is_counted() && now > self.last_connected + self.load.timeout + SWEEP_INTERVAL
    }

    fn wait(&mut self, events: &mut Events, began: Instant, until: Duration) -> io::Result<()> {
        let now = began.elapsed();
        let can_start = !self.idle.is_empty() && !self.schedule.is_over(now);
        let Some(due) = self.schedule.next_due().filter(|&due| can_start && due < until) else {
            return self.poll.poll(events, Some(until.saturating_sub(now)));
        };
        // The poll's own timeout is in whole milliseconds, which would be added to the latency.
        if due > now {
            let pause = Timespec::try_from(due - now).expect("it is less than a sweep interval");
            let registry = self.poll.registry().as_fd();
            let watched = &mut [PollFd::new(&registry, PollFlags::IN)];
            if rustix::event::poll(watched, Some(&pause))? == 0 {
                events.clear();
                return Ok(());
            }
        }
        self.poll.poll(events, Some(Duration::ZERO))
    }

    fn start_requests(&mut self, began: Instant) {
        while let Some(&id) = self.idle.front() {
            let now = began.elapsed();
            let Some(start) = self.schedule.take(now) else { return };
            self.idle.pop_front();
            self.in_flight += 1;
            let client = &mut self.clients[id];
            let expected = self.load.workload.draw(&mut self.rng, &mut self.text);
            client.state = State::Waiting { start, since: now, expected };
            self.protocol.encode(&self.text, &mut client.unsent);
            if let Err(error) = client.flush() {
                self.lose(id, now, error);
            }
        }
    }

    fn handle(&mut self, event: &Event, began: Instant) {
        let Token(id) = event.token();
        let client = &mut self.clients[id];
        let Some(stream) = &client.stream else { return };
        if let State::Connecting { .. } = client.state {
            if event.is_error() || event.is_read_closed() {
                return self.close(id);
            }
            if stream.socket.peer_addr().is_err() {
                return;
            }
            self.make_idle(id);
        }
        let closing = event.is_read_closed() || event.is_error();
        let mut progress = Ok(());
        if event.is_readable() || closing {
            progress = self.receive(id, closing, began);
        }
        if let Err(error) = progress.and_then(|()| self.clients[id].flush()) {
            self.lose(id, began.elapsed(), error);
        }
    }

    /// Reads what has arrived, and ends the request if its response is whole.
    ///
    /// A read that does not fill the buffer has emptied the socket, so no second one is needed to
    /// rearm the poll, unless the server is `closing` and the end of the stream is still to be read.
    fn receive(&mut self, id: usize, closing: bool, began: Instant) -> io::Result<()> {
        loop {
            let client = &mut self.clients[id];
            let Some(stream) = &mut client.stream else { return Ok(()) };
            let count = match stream.receive(&mut self.read_buffer, &mut client.received) {
                Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(()),
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                read => read?,
            };
            let State::Waiting { expected, .. } = client.state else {
                if count > 0 && client.received.is_empty() {
                    // It was TLS's own business.
                    continue;
                } else if count > 0 {
                    let cause = "the server sent bytes when no request was in flight";
                    self.tally.fail(Failure::new("malformed reply", cause), 1);
                }
                return Err(ErrorKind::ConnectionAborted.into());
            };
            match self.protocol.judge(&client.received, count == 0, expected) {
                Some(verdict) => self.finish(id, began.elapsed(), verdict),
                None if count == 0 => return Err(io::Error::other("the server closed it")),
                None => {}
            }
            if count < self.read_buffer.len() && !closing {
                return Ok(());
            }
        }
    }

    fn finish(&mut self, id: usize, now: Duration, verdict: Verdict) {
        let client = &mut self.clients[id];
        if let State::Waiting { start, expected, .. } = client.state {
            self.in_flight -= 1;
            self.tally.record(start, now, verdict.outcome.map(|()| &*expected.text));
        }
        client.received.clear();
        if verdict.reusable && client.unsent.is_empty() {
            self.make_idle(id);
        } else {
            self.tally.lost_connections += 1;
            self.last_connected = now;
            self.close(id);
        }
    }

    fn lose(&mut self, id: usize, now: Duration, cause: io::Error) {
        self.finish(id, now, Verdict::broken(Failure::new("connection lost", cause)));
    }

    fn make_idle(&mut self, id: usize) {
        self.clients[id].state = State::Idle;
        self.idle.push_back(id);
    }

    fn close(&mut self, id: usize) {
        let client = &mut self.clients[id];
        if let State::Idle = client.state {
            self.idle.retain(|&other| other != id);
        }
        client.state = State::Closed;
        client.stream = None;
        client.unsent.clear();
    }

    fn sweep(&mut self, now: Duration) {
        let timeout = self.load.timeout;
        for id in 0..self.clients.len() {
            match self.clients[id].state {
                State::Closed if !self.schedule.is_over(now) => self.reopen(id, now),
                State::Connecting { since } if now >= since + timeout => self.close(id),
                State::Closed | State::Connecting { .. } => {}
                State::Waiting { since, .. } if now >= since + timeout => {
                    let failure = Failure::new("timeout", format!("no reply in {timeout:?}"));
                    self.finish(id, now, Verdict::broken(failure));
                }
                State::Idle | State::Waiting { .. } => self.last_connected = now,
            }
        }
    }

    /// Starts to connect. After a failure, the next sweep tries again.
    fn reopen(&mut self, id: usize, now: Duration) {
        let open = || {
            let tls = self.load.tls.as_ref().map(|(tls, name)| tls.session(name)).transpose()?;
            self.register(id, TcpStream::connect(self.address)?, tls)
        };
        if let Ok(stream) = open() {
            self.clients[id].stream = Some(stream);
            self.clients[id].state = State::Connecting { since: now };
        }
    }

    fn register(
        &self,
        id: usize,
        mut stream: TcpStream,
        tls: Option<ClientConnection>,
    ) -> io::Result<Line> {
        stream.set_nodelay(true)?;
        let interest = Interest::READABLE | Interest::WRITABLE;
        self.poll.registry().register(&mut stream, Token(id), interest)?;
        Ok(Line::new(stream, tls))
    }
}
