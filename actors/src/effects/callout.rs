//! Synchronous callouts: a program waits while a client takes its request and answers it.
//!
//! Invariant: a request is in memory only, and only while its program waits. So a client that takes
//! one and vanishes holds nothing past the program's timeout, and a late answer finds nothing.

use std::collections::BTreeMap;
use std::time::Duration;

use downey_config::Name;
use parking_lot::Mutex;
use tokio::sync::{Notify, oneshot};
use tokio::time::{Instant, timeout_at};

use crate::Hub;

/// The most programs that wait on one destination.
const MAX_WAITING: usize = 1024;

/// What a client answers.
pub struct Reply {
    /// The response, or what the client says of its error.
    pub data: Vec<u8>,
    /// The client's code, if it reports an error.
    pub error: Option<u16>,
}

/// Why a callout has no reply.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Unanswered {
    /// Too many programs wait already.
    Crowded,
    /// No client took the request in time.
    NotTaken,
    /// A client took it, and did not answer in time.
    Taken,
}

/// A request, as a client gets it.
pub struct Request {
    /// What to answer it under.
    pub id: String,
    /// What the program sent.
    pub data: Vec<u8>,
    /// When the program stops waiting.
    pub deadline: Instant,
}

/// Where the programs and the clients of one destination meet.
#[derive(Default)]
pub struct Desk {
    line: Mutex<Line>,
    arrived: Notify,
}

#[derive(Default)]
struct Line {
    count: u64,
    /// By id, which orders them by age.
    waiting: BTreeMap<String, Waiting>,
}

struct Waiting {
    /// None once a client has it.
    data: Option<Vec<u8>>,
    deadline: Instant,
    reply: oneshot::Sender<Reply>,
}

/// Withdraws a request however its program stops waiting.
struct Ticket<'a>(&'a Desk, String);

impl Drop for Ticket<'_> {
    fn drop(&mut self) {
        self.0.line.lock().waiting.remove(&self.1);
    }
}

impl Hub {
    /// The callout destination of this name.
    pub fn callout_desk(&self, name: Name) -> Option<&Desk> {
        self.effects.desks.get(&name)
    }
}

impl Desk {
    /// Offers `data` to the clients, and waits for the reply.
    pub async fn ask(&self, hub: &Hub, data: &[u8], wait: Duration) -> Result<Reply, Unanswered> {
        let (deadline, (reply, replied)) = (Instant::now() + wait, oneshot::channel());
        let ticket = {
            let mut line = self.line.lock();
            if line.waiting.len() >= MAX_WAITING {
                return Err(Unanswered::Crowded);
            }
            line.count += 1;
            // The random part keeps an answer that outlived a restart from a new request.
            let id = format!("{:016x}{:016x}", line.count, hub.env().random());
            line.waiting.insert(id.clone(), Waiting { data: Some(data.into()), deadline, reply });
            Ticket(self, id)
        };
        self.arrived.notify_waiters();
        let mut replied = std::pin::pin!(replied);
        if let Ok(Ok(reply)) = timeout_at(deadline, &mut replied).await {
            return Ok(reply);
        }
        let withdrawn = self.line.lock().waiting.remove(&ticket.1);
        match withdrawn {
            Some(Waiting { data: Some(_), .. }) => Err(Unanswered::NotTaken),
            Some(_) => Err(Unanswered::Taken),
            // The client has just been told that its answer was in time.
            None => replied.await.map_err(|_| Unanswered::Taken),
        }
    }

    /// Takes the oldest request that no client has, waiting up to `patience` for one. It tells of
    /// what its program has read, so it must wait at the gate before it leaves.
    pub async fn take(&self, patience: Duration) -> Option<Request> {
        let until = Instant::now() + patience;
        loop {
            let arrived = self.arrived.notified();
            let taken = self.line.lock().waiting.iter_mut().find_map(|(id, waiting)| {
                let data = waiting.data.take()?;
                Some(Request { id: id.clone(), data, deadline: waiting.deadline })
            });
            if taken.is_some() || timeout_at(until, arrived).await.is_err() {
                return taken;
            }
        }
    }

    /// Hands `reply` to the program that waits under `id`. Says whether one still did.
    pub fn answer(&self, id: &str, reply: Reply) -> bool {
        let waiting = self.line.lock().waiting.remove(id);
        waiting.is_some_and(|waiting| waiting.reply.send(reply).is_ok())
    }
}
