//! IMS Connect clients. Each has a socket of its own to the active, opened when it is needed.
//!
//! Invariant: that socket is replaced unnoticed only while it holds nothing of the client's. Input
//! that begins an exchange is held and repeated under its key, and so is a request to resume, which
//! changes nothing. All that follows on the same socket (a confirmation, further output) passes
//! through, and *binds* the client to it. If a socket is lost while it binds, the client is told so
//! and disconnected. A conversation does not bind: it is stored under the client's id, which every
//! socket for that client gives.
//!
//! A socket to a member that is draining is closed once that member would end nothing with it.

use std::sync::Arc;
use std::time::Duration;

use downey_actors::terminal::Host;
use downey_actors::terminal::connect::{Alarm, Request, Socket};
use downey_runtime::env::Stream;
use downey_wire::connect::{
    CommitMode, Dialect, Extensions, Flags, Header, Key, MessageType, Name, Phrase, Response,
    SocketType, Status, Timer, TimerUse, Wait, decode_response,
};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::time::Instant;

use super::Front;
use crate::delivery::{Delivery, Miss, Repeat, replaced};
use crate::finder::{Active, Belief};
use crate::spread::{Placement, Share, is_spared};
use crate::upstream::{MAX_RESPONSE_BYTES, is_command};

const IDLE_BUFFER_BYTES: usize = 512;
/// Lets the system's own timer expire first, when the system is there.
const TIMER_MARGIN: Duration = Duration::from_millis(250);
/// How long a member may take to learn that another has let a client's id go, or has been killed.
const ID_RELEASE: Duration = Duration::from_secs(1);

/// A socket to a system.
struct Link {
    active: Arc<Active>,
    stream: Stream,
    received: Vec<u8>,
    _share: Share,
}

/// A response that lies at the start of a link's buffer.
#[derive(Clone, Copy)]
struct Received {
    length: usize,
    flags: Flags,
    status: Option<Status>,
    overloaded: bool,
}

impl Link {
    async fn open(front: &Front, active: &Arc<Active>) -> Option<Self> {
        let _share = Share::of(active);
        let stream = front.finder.connect(active, "connect", active.connect.as_ref()?).await?;
        Some(Self { active: active.clone(), stream, received: Vec::new(), _share })
    }

    async fn send(&mut self, request: &Request) -> Option<()> {
        let datastore = Name::from_bytes(self.active.id.as_bytes());
        let key = request.key.as_deref().and_then(Key::new);
        let phrase = request.phrase.as_deref().and_then(Phrase::new);
        let mut frame = Vec::with_capacity(request.segments.bytes() + 256);
        Header { datastore, ..request.header }
            .encode_extended(Extensions { key, phrase }, request.segments.iter(), &mut frame)
            .expect("the segments came out of a frame");
        self.stream.write_all(&frame).await.ok()
    }

    /// Gives none if the socket is lost. Dropping the future loses nothing.
    async fn receive(&mut self, dialect: Dialect) -> Option<Received> {
        let dialect = dialect.for_system_text();
        loop {
            match decode_response(&self.received, dialect, MAX_RESPONSE_BYTES).ok()? {
                Some((Response::Status(status), length)) => {
                    let flags = status.flags;
                    return Some(Received {
                        length,
                        flags,
                        status: Some(status),
                        overloaded: false,
                    });
                }
                Some((Response::Reply(reply, mut segments), length)) => {
                    let overloaded =
                        segments.next().is_some_and(|text| text.starts_with(b"OVERLOADED "));
                    return Some(Received { length, flags: reply.flags, status: None, overloaded });
                }
                None => self.received.reserve(IDLE_BUFFER_BYTES),
            }
            self.stream.read_buf(&mut self.received).await.ok().filter(|&bytes| bytes > 0)?;
        }
    }
}

impl Received {
    /// Tells a refusal that another attempt may cure from an answer.
    fn miss(&self, in_doubt: bool, awaits_id: bool) -> Option<Miss> {
        let is = |other| self.status.is_some_and(|status| status.is(other));
        if is(Status::SHUTTING_DOWN)
            || is(Status::DATASTORE_STOPPED)
            || awaits_id && is(Status::DUPLICATE_CLIENT_ID)
        {
            return Some(Miss::NotTaken);
        }
        // These two speak of this attempt, and would mislead about the one before.
        let misleads = in_doubt && (self.overloaded || is(Status::DUPLICATE_CLIENT_ID));
        (is(Status::INTERRUPTED) || misleads).then_some(Miss::InDoubt)
    }
}

enum Event {
    Request(Request),
    Response(Received),
    LinkLost,
    ClientGone,
}

struct Session {
    front: Arc<Front>,
    client: Socket,
    belief: Belief,
    link: Option<Link>,
    /// The header of the latest request.
    latest: Header,
    /// The flags of the latest response.
    flags: Flags,
    /// A request has passed through, and the system has said nothing since.
    unanswered: bool,
    /// Stands in for a blank client id.
    made_up_id: Name,
    /// A system has answered under the client's id.
    has_had_id: bool,
    /// It has entered a command, so it may have a sign-on or a mode, which end with its socket.
    has_commanded: bool,
    alarm: Alarm,
}

fn made_up_id(front: &Front) -> Name {
    let (mut id, mut random) = (*b"G$      ", front.finder.env().random());
    for character in &mut id[2..] {
        *character = b"0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ"[(random % 36) as usize];
        random /= 36;
    }
    Name::from_bytes(&id)
}

pub(super) async fn serve(front: Arc<Front>, stream: Stream) {
    let mut session = Session {
        client: Socket::new(front.clone(), stream),
        belief: front.finder.belief(),
        made_up_id: made_up_id(&front),
        front,
        link: None,
        latest: Header::default(),
        flags: Flags::NONE,
        unanswered: false,
        has_had_id: false,
        has_commanded: false,
        alarm: Alarm::default(),
    };
    loop {
        let stays = match session.next_event().await {
            Event::Request(request) => session.forward(request).await,
            Event::Response(response) => session.relay(response),
            Event::LinkLost => session.lose_link(),
            Event::ClientGone => return,
        };
        if !stays {
            session.link = None;
            Box::pin(session.client.close::<()>()).await;
            return;
        }
        if !session.client.output.is_empty() && session.client.flush().await.is_err() {
            return;
        }
    }
}

/// Each step says whether the client stays connected.
impl Session {
    async fn next_event(&mut self) -> Event {
        let may_move = !(self.is_bound() || self.flags.in_conversation || self.has_commanded);
        let Some(link) = &mut self.link else {
            return self.client.next_request().await.map_or(Event::ClientGone, Event::Request);
        };
        let active = link.active.clone();
        let (belief, hold) = (&mut self.belief, self.front.options.hold);
        if may_move && is_spared(&active, &belief.borrow()) {
            return Event::LinkLost;
        }
        let lost = async {
            let is_there = |now: &[Arc<Active>]| now.iter().any(|it| Arc::ptr_eq(it, &active));
            let _ =
                belief.wait_for(|now| !is_there(now) || may_move && is_spared(&active, now)).await;
            if !is_there(&belief.borrow()) {
                replaced(belief, &active, hold).await;
            }
        };
        tokio::select! {
            biased;
            response = link.receive(self.latest.dialect) => {
                response.map_or(Event::LinkLost, Event::Response)
            }
            request = self.client.next_request() => request.map_or(Event::ClientGone, Event::Request),
            () = lost => Event::LinkLost,
        }
    }

    fn is_bound(&self) -> bool {
        self.unanswered || self.flags.ack_required
    }

    fn placement(&self) -> Placement {
        match self.latest.client_id {
            id if id == self.made_up_id => Placement::LeastBusy,
            id => Placement::of_name(id.as_bytes()),
        }
    }

    fn lose_link(&mut self) -> bool {
        self.link = None;
        let has_ended = self.latest.socket_type == SocketType::Transaction
            && self.latest.message_type.is_send_only();
        !has_ended && (!self.is_bound() || self.tell(Status::INTERRUPTED))
    }

    fn tell(&mut self, status: Status) -> bool {
        status.encode(self.latest.dialect, &mut self.client.output);
        !status.closes(self.latest.socket_type)
    }

    fn relay(&mut self, response: Received) -> bool {
        let link = self.link.as_mut().expect("a response comes over a link");
        self.client.output.extend_from_slice(&link.received[..response.length]);
        link.received.drain(..response.length);
        link.received.shrink_to(2 * IDLE_BUFFER_BYTES);
        (self.flags, self.unanswered) = (response.flags, false);
        match response.status {
            Some(status) => !status.closes(self.latest.socket_type),
            None => {
                self.latest.socket_type == SocketType::Persistent
                    || self.is_bound()
                    || self.flags.in_conversation
            }
        }
    }

    async fn forward(&mut self, mut request: Request) -> bool {
        if request.header.client_id.is_blank() {
            request.header.client_id = self.made_up_id;
        }
        let (front, header) = (self.front.clone(), request.header);
        self.latest = header;
        let is_ours = |name: downey_config::Name| *name.padded() == header.datastore.padded();
        if header.message_type.has_data() && !front.options.datastore.is_none_or(is_ours) {
            return self.tell(Status::UNKNOWN_DATASTORE);
        }
        let is_answered =
            matches!(header.message_type, MessageType::SendReceive | MessageType::SendOnlyWithAck);
        let resumes = matches!(header.message_type, MessageType::Resume(_));
        if self.is_bound() || !(is_answered || resumes) {
            return Box::pin(self.pass_through(&request)).await;
        }
        let repeat = if resumes {
            Repeat::Waiting
        } else if is_command(request.segments.first_word()) {
            Repeat::Never
        } else {
            Repeat::Harmless
        };
        self.has_commanded |= repeat == Repeat::Never;
        if repeat == Repeat::Harmless && request.key.is_none() {
            request.key = Some(front.keys.make().into_bytes().into());
        }
        let on = if resumes { TimerUse::Resume } else { TimerUse::Input };
        let limit = match header.timer.wait(on) {
            Wait::For(limit) => Some(limit + TIMER_MARGIN),
            _ => None,
        };
        // A member that is frozen keeps the id until the others fence it.
        let id_patience = if self.has_had_id { front.options.hold } else { ID_RELEASE };
        let way = (self.link.take(), self.placement(), id_patience);
        // Pinned here, or each of the two waits would hold a copy.
        let exchange = std::pin::pin!(exchange(&front, way, &request, repeat));
        let outcome = if resumes {
            // A client that has gone must not keep its id, or have output taken for it.
            match self.client.while_connected(limit, exchange).await {
                Some(None) => return false,
                waited => waited.flatten(),
            }
        } else {
            self.alarm.within(limit, exchange).await
        };
        match outcome {
            Some(Ok((link, response))) => {
                (self.link, self.has_had_id) = (Some(link), true);
                self.relay(response)
            }
            Some(Err(Miss::NotTaken)) => self.tell(Status::DATASTORE_STOPPED),
            Some(Err(Miss::InDoubt)) => self.tell(Status::INTERRUPTED),
            None => self.tell(Status::timeout(header.timer, header.socket_type)),
        }
    }

    /// Sends a request once. Whatever answers it comes as an event.
    async fn pass_through(&mut self, request: &Request) -> bool {
        let mut delivery = Delivery::new(
            &self.front.finder,
            Repeat::Never,
            self.placement(),
            self.front.options.hold,
        );
        let link = loop {
            if let Some(link) = &mut self.link {
                break link;
            }
            let Ok(active) = delivery.target().await else {
                return self.tell(Status::DATASTORE_STOPPED);
            };
            self.link = delivery.prepare(&active, Link::open(&self.front, &active)).await;
        };
        let limit = Some(self.front.settings().limits.client_timeout);
        if self.alarm.within(limit, link.send(request)).await.flatten().is_none() {
            return self.tell(Status::INTERRUPTED);
        }
        let header = &request.header;
        // If such an ACK is lost, the output stays held, and the client has nothing to be told.
        let ends_exchange = matches!(header.message_type, MessageType::Ack | MessageType::Nak)
            && header.commit_mode == CommitMode::CommitThenSend
            && header.timer == Timer::NO_WAIT
            && header.options.no_wait_ack;
        (self.flags.ack_required, self.unanswered) = (false, !ends_exchange);
        !ends_exchange || header.socket_type == SocketType::Persistent
    }
}

/// Gets the first response to a request from whichever system is active.
async fn exchange(
    front: &Front,
    (mut kept, placement, id_patience): (Option<Link>, Placement, Duration),
    request: &Request,
    repeat: Repeat,
) -> Result<(Link, Received), Miss> {
    let mut delivery = Delivery::new(&front.finder, repeat, placement, front.options.hold);
    let began = Instant::now();
    loop {
        let link = match kept.take().filter(|link| delivery.may_stay_with(&link.active)) {
            Some(link) => Some(link),
            None => {
                let active = delivery.target().await?;
                delivery.prepare(&active, Link::open(front, &active)).await
            }
        };
        let Some(mut link) = link else { continue };
        let active = link.active.clone();
        let awaits_id = active.is_member && began.elapsed() < id_patience;
        let in_doubt = delivery.is_in_doubt();
        let attempt = async {
            // A system may refuse a large request before all is written.
            link.send(request).await;
            let response = link.receive(request.header.dialect).await.ok_or(Miss::InDoubt)?;
            response.miss(in_doubt, awaits_id).map_or(Ok(response), Err)
        };
        if let Some(response) = delivery.attempt(&active, attempt).await {
            return Ok((link, response));
        }
    }
}
