//! What a terminal says to its client, and how it waits.

use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use downey_runtime::env::Stream;
use downey_wire::connect::{
    Dialect, Flags, Header, MessageType, Name, Reply, SocketType, Status, TimerUse, Wait,
};

use super::clients::{Line, Signal};
use super::socket::{Request, Socket};
use crate::lterm::Lterm;
use crate::message::{Answer, NO_REPLY_TEXT, Segments, clock_time};
use crate::{Hub, Refusal};

/// The socket is to be closed, once its output is sent.
pub(super) struct Closed;

pub(super) type Flow<T = ()> = Result<T, Closed>;

pub(super) const ACK_REQUIRED: Flags = Flags { ack_required: true, ..Flags::NONE };

pub(super) struct Voice {
    hub: Arc<Hub>,
    line: Arc<Line>,
    pub socket: Socket,
    /// The latest request decides the dialect, the timer and the socket's type.
    pub latest: Header,
    pub client_id: Name,
    pub tpipe: Option<Arc<Lterm>>,
    pub in_conversation: bool,
    /// The output being sent is itself on the tpipe, and does not count as held.
    pub sends_from_tpipe: bool,
}

impl Voice {
    pub fn new(hub: &Arc<Hub>, stream: Stream, line: &Arc<Line>) -> Self {
        Self {
            hub: hub.clone(),
            line: line.clone(),
            socket: Socket::new(hub.clone(), stream),
            latest: Header::default(),
            client_id: Name::BLANK,
            tpipe: None,
            in_conversation: false,
            sends_from_tpipe: false,
        }
    }

    pub async fn next_request(&mut self) -> Flow<Request> {
        let request = self.socket.next_request().await.ok_or(Closed)?;
        (self.latest, self.sends_from_tpipe) = (request.header, false);
        self.line.clear();
        Ok(request)
    }

    /// Reads the ACK or NAK that is due, and says whether it is an ACK. None if it is overdue.
    pub async fn verdict(&mut self) -> Flow<Option<bool>> {
        let timeout = self.hub.settings.terminals.ack_timeout;
        let Ok(request) = tokio::time::timeout(timeout, self.next_request()).await else {
            return Ok(None);
        };
        match request?.header.message_type {
            MessageType::Ack => Ok(Some(true)),
            MessageType::Nak => Ok(Some(false)),
            _ => self.report(Status::OUT_OF_SEQUENCE).await.and(Err(Closed)),
        }
    }

    /// How long the latest request lets the system wait for output.
    pub fn limit(&self, on: TimerUse) -> Option<Duration> {
        match self.latest.timer.wait(on) {
            Wait::For(limit) => Some(limit),
            Wait::Forever => None,
            Wait::ServerDefault | Wait::NoReply => Some(self.hub.settings.limits.reply_timeout),
        }
    }

    /// Runs `future`, and gives none if it takes longer than `limit`. It ends early if the wait is
    /// cancelled, or if the client is seen to be gone, which it looks for if it `watches`.
    pub async fn wait<T>(
        &mut self,
        limit: Option<Duration>,
        watches: bool,
        future: impl Future<Output = T>,
    ) -> Flow<Option<T>> {
        let (line, mut future) = (&self.line, pin!(future));
        let unless_cancelled =
            std::future::poll_fn(|context| match future.as_mut().poll(context) {
                Poll::Pending if line.is_raised(Signal::CancelWait) => Poll::Ready(None),
                polled => polled.map(Some),
            });
        let watches = || watches || line.is_raised(Signal::WatchPeer);
        match self.socket.while_open(limit, watches, unless_cancelled).await {
            Some(Ok(Some(value))) => Ok(Some(value)),
            Some(Ok(None)) => {
                Status::WAIT_CANCELLED.encode(self.latest.dialect, &mut self.socket.output);
                Err(Closed)
            }
            Some(Err(Closed)) => Err(Closed),
            None => Ok(None),
        }
    }

    fn flags(&self, given: Flags) -> Flags {
        let held = self.tpipe.as_ref().map_or(0, |tpipe| tpipe.depth());
        self.tpipe.iter().for_each(|tpipe| tpipe.prefetch_later());
        Flags {
            held_output: held > self.sends_from_tpipe.into(),
            in_conversation: self.in_conversation,
            ..given
        }
    }

    pub async fn report(&mut self, status: Status) -> Flow {
        let status = Status { flags: self.flags(Flags::NONE), ..status };
        status.encode(self.latest.dialect, &mut self.socket.output);
        if status.closes(self.latest.socket_type) {
            return Err(Closed);
        }
        self.socket.flush().await.map_err(|_| Closed)
    }

    pub async fn time_out(&mut self) -> Flow {
        self.report(Status::timeout(self.latest.timer, self.latest.socket_type)).await
    }

    async fn reply(&mut self, dialect: Dialect, segments: &Segments, flags: Flags) -> Flow {
        let (options, flags) = (self.latest.options, self.flags(flags));
        let reply = Reply {
            flags,
            mod_name: options
                .return_mod_name
                .then(|| segments.mod_name().map_or(Name::BLANK, |name| Name::from_bytes(&name))),
            client_id: options.return_client_id.then_some(self.client_id),
        };
        reply.encode(dialect, segments.iter(), &mut self.socket.output);
        let goes_on = flags.ack_required || flags.in_conversation;
        if self.latest.socket_type == SocketType::Transaction && !goes_on {
            return Err(Closed);
        }
        self.socket.flush().await.map_err(|_| Closed)
    }

    /// Sends a program's output.
    pub async fn send(&mut self, segments: &Segments, flags: Flags) -> Flow {
        self.reply(self.latest.dialect, segments, flags).await
    }

    /// Sends the system's own words.
    pub async fn say(&mut self, text: &str, flags: Flags) -> Flow {
        let segments = [text].into_iter().collect();
        Box::pin(self.reply(self.latest.dialect.for_system_text(), &segments, flags)).await
    }

    async fn say_stamped(&mut self, code: &str, text: &str, flags: Flags) -> Flow {
        self.say(&format!("{code} {} {text}", clock_time(self.hub.env().now())), flags).await
    }

    pub async fn answer(&mut self, answer: Answer, flags: Flags) -> Flow {
        match answer {
            Answer::Reply(segments) | Answer::Rejected(segments) => {
                self.send(&segments, flags).await
            }
            Answer::Abended(text) | Answer::Discarded(text) => self.say(&text, flags).await,
            Answer::NoReply => self.say_stamped("DFS2082", NO_REPLY_TEXT, flags).await,
        }
    }

    /// Ends an exchange that needs no ACK. No outcome means that the timer has expired.
    pub async fn conclude(&mut self, outcome: Option<Result<Answer, Refusal>>) -> Flow {
        match outcome {
            Some(Ok(answer)) => self.answer(answer, Flags::NONE).await,
            Some(Err(refusal)) => Box::pin(self.refuse(&refusal)).await,
            None => self.time_out().await,
        }
    }

    /// The status for a refusal that is the listener's own, and not the transaction manager's.
    pub fn status_of(&self, refusal: &Refusal) -> Option<Status> {
        match refusal {
            Refusal::NotActive if self.hub.presence.shutdown().is_some() => {
                Some(Status::SHUTTING_DOWN)
            }
            Refusal::NotActive | Refusal::ActiveElsewhere { .. } => Some(Status::DATASTORE_STOPPED),
            Refusal::NotSignedOn(_) => Some(Status::BAD_CREDENTIALS),
            Refusal::Interrupted => Some(Status::INTERRUPTED),
            _ => None,
        }
    }

    pub async fn refuse(&mut self, refusal: &Refusal) -> Flow {
        if let Some(status) = self.status_of(refusal) {
            return self.report(status).await;
        }
        let text = match refusal {
            Refusal::Unknown(name) => {
                format!("DESTINATION CAN NOT BE FOUND OR CREATED, DEST={name}")
            }
            _ if refusal.code() == "DFS065" => "TRAN/LTERM STOPPED".into(),
            other => other.to_string(),
        };
        self.say_stamped(refusal.code(), &text, Flags::NONE).await
    }
}
