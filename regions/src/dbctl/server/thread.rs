//! A coordinator's thread: a socket, served on a thread of its own as a region is, so that a read
//! from the disk stalls nothing else.
//!
//! | It has            | Its end, however that comes |
//! |-------------------|-----------------------------|
//! | no task           | changes nothing             |
//! | a task in flight  | backs the unit out          |
//! | a task that voted | leaves the unit in doubt    |

use std::sync::Arc;

use downey_actors::coordinators::Thread;
use downey_actors::{Hub, groups};
use downey_runtime::supervision::{Child, Place};
use parking_lot::Mutex;

use super::require_active;
use super::socket::{Closed, Socket};
use super::task::{Stage, Task};
use crate::dbctl::protocol::{self, Call, Heard, Refused, Request, Usage, refusal};

pub fn attach(hub: &Arc<Hub>, name: &str, key: u64) -> Result<Thread, Refused> {
    require_active(hub)?;
    let coordinator = name.parse().ok().and_then(|name| hub.coordinators.get(name));
    let coordinator = coordinator.filter(|it| it.key == key && !it.ended.is_raised());
    let Some(coordinator) = coordinator.filter(|it| it.is_ready()) else {
        let why = "a thread needs the name and key of a connection that has resynchronised";
        return Err(Refused::new(refusal::NOT_ACTIVE, why));
    };
    let why = "the coordinator has its most threads, or the system has dbctl.threads of them";
    hub.add_thread(&coordinator).ok_or_else(|| Refused::new(refusal::NO_THREAD, why))
}

pub fn start(thread: Thread, socket: Socket) {
    let hub = thread.hub.clone();
    let name = format!("thread-{} {:08x}", thread.number, hub.env().random() as u32);
    // An instance that follows a failure finds nothing to serve, and ends.
    let once = Mutex::new(Some((thread, socket)));
    let run = move || {
        let taken = once.lock().take();
        async move {
            if let Some((thread, socket)) = taken {
                let _ = Served { task: None, thread, socket }.run().await;
            }
            Ok(())
        }
    };
    hub.supervisor.add(groups::REGIONS, Child::task(name, Place::ReplaceableThread, run));
}

/// The fields are dropped in this order: when the client sees the end, the locks and the thread
/// are free.
struct Served {
    task: Option<Task>,
    thread: Thread,
    socket: Socket,
}

async fn is_ended(thread: &Thread) {
    tokio::select! {
        biased;
        () = thread.coordinator.ended.raised() => {}
        () = thread.doomed.raised() => {}
    }
}

fn not_scheduled() -> Refused {
    Refused::new(refusal::NOT_SCHEDULED, "the thread has no PSB; schedule one first")
}

impl Served {
    async fn run(&mut self) -> Result<(), Closed> {
        self.socket.take_calls();
        self.socket.answer(Ok(self.thread.number)).await?;
        let mut frame = Vec::new();
        loop {
            self.next_request(&mut frame).await?;
            match protocol::decode_request(&frame) {
                Ok(Heard::Own(request)) => self.serve(request).await?,
                Ok(Heard::Call(call)) => self.call(call).await?,
                Err(refused) => self.socket.answer::<()>(Err(refused)).await?,
            }
        }
    }

    async fn next_request(&mut self, frame: &mut Vec<u8>) -> Result<(), Closed> {
        let Self { task, thread, socket } = self;
        let settings = &thread.hub.settings.dbctl;
        let read = async {
            let patience = match task.as_mut().map(|task| &mut task.stage) {
                Some(Stage::InFlight) => Some(settings.idle_timeout),
                Some(Stage::Voted(deciding)) => {
                    if tokio::time::timeout(settings.decision_wait, socket.stirs()).await.is_err() {
                        *deciding = None;
                    }
                    None
                }
                _ => None,
            };
            socket.read_within(patience, frame).await
        };
        tokio::select! {
            biased;
            () = is_ended(thread) => Err(Closed),
            read = read => read,
        }
    }

    async fn serve(&mut self, request: Request<'_>) -> Result<(), Closed> {
        match request {
            Request::Schedule(psb, unit, wants_io_pcb) => {
                let scheduled = match self.task {
                    Some(_) => {
                        let why = "the thread has a PSB already; commit or abort first";
                        Err(Refused::new(refusal::ALREADY_SCHEDULED, why))
                    }
                    None => Task::schedule(&self.thread, psb, unit, wants_io_pcb).await,
                };
                let pcbs = scheduled.map(|task| self.task.insert(task).pcbs(wants_io_pcb));
                self.socket.answer(pcbs).await
            }
            Request::Prepare => {
                let vote = match &mut self.task {
                    Some(task) => task.prepare(&self.thread).await,
                    None => Err(not_scheduled()),
                };
                if vote.is_err() {
                    self.end_task();
                }
                self.socket.answer(vote).await
            }
            Request::Commit | Request::Abort => {
                let usage = self.finish(matches!(request, Request::Commit)).await;
                self.socket.answer(usage).await
            }
            Request::Command(text) => {
                let Thread { hub, coordinator, .. } = &self.thread;
                let reply = hub.command_of_coordinator(coordinator, text).await;
                let reply = reply.map_err(Refused::from);
                self.socket.answer(reply.map(|reply| (reply.rc, reply.text))).await
            }
            _ => {
                let why = "that request belongs on the connection, or at the start of a socket";
                self.socket.answer::<()>(Err(Refused::new(refusal::BAD_REQUEST, why))).await
            }
        }
    }

    async fn finish(&mut self, commit: bool) -> Result<Usage, Refused> {
        let task = self.task.as_mut().ok_or_else(not_scheduled)?;
        let usage = task.finish(&self.thread, commit).await;
        self.end_task();
        usage
    }

    fn end_task(&mut self) {
        self.task = None;
        self.thread.end();
    }

    /// A call may wait long for a lock, so whatever ends the thread cuts it short.
    async fn call(&mut self, call: Call<'_>) -> Result<(), Closed> {
        let Self { task, thread, socket } = self;
        let task = match task {
            Some(task) if matches!(task.stage, Stage::InFlight) => task,
            Some(_) => {
                let why = "the unit has voted, and takes only COMMIT or ABORT";
                return socket.answer::<()>(Err(Refused::new(refusal::BAD_REQUEST, why))).await;
            }
            None => return socket.answer::<()>(Err(not_scheduled())).await,
        };
        let outcome = tokio::select! {
            biased;
            outcome = task.call(&thread.hub, call) => outcome,
            () = is_ended(thread) => return Err(Closed),
            () = socket.stirs() => return Err(Closed),
        };
        if outcome.is_err() {
            self.end_task();
        }
        self.socket.answer(outcome).await
    }
}
