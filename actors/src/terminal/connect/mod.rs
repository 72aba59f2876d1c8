//! IMS Connect terminals.
//!
//! Each flow is one function, which reads its own ACKs and returns when the client may enter new
//! input. Whatever a flow has in hand (an offered reply, a lease, an id) is undone by dropping it,
//! so a client may vanish at any `await`.

mod clients;
mod held;
mod send_first;
mod sign_on;
mod socket;
mod voice;

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::task::Poll;

use clients::{Claim, Clients, Line, Signal};
use downey_config::{Name, ResponseMode};
use downey_runtime::env::{Listener, Stream};
use downey_runtime::supervision::{Child, Place};
use downey_wire::connect::{
    self, CommitMode, Flags, Header, MessageType, SocketType, Status, SyncLevel, TimerUse,
};
use sign_on::Signer;
pub use socket::{Alarm, Request, Socket};
use voice::{Closed, Flow, Voice};

use crate::Hub;
use crate::console::csl::ways_in::WayIn;
use crate::desk::Order;
use crate::input::Entry;
use crate::message::{Label, Origin, Tag, Terms};
use crate::session::{Session, made_up_name};

/// The recipe for the listener.
pub fn child(hub: &Arc<Hub>, listener: &Arc<dyn Listener>) -> Child {
    let (hub, listener, clients) = (hub.clone(), listener.clone(), Arc::<Clients>::default());
    Child::task("connect", Place::Shared, move || {
        let (hub, listener, clients) = (hub.clone(), listener.clone(), clients.clone());
        async move {
            let terminal = |stream, peer| serve(hub.clone(), clients.clone(), stream, peer);
            super::accept(&hub, &*listener, "connect", terminal).await
        }
    })
}

/// A socket that has its client id.
struct Terminal<'a> {
    hub: &'a Hub,
    session: &'a Session,
    voice: &'a mut Voice,
}

async fn serve(hub: Arc<Hub>, clients: Arc<Clients>, stream: Stream, peer: SocketAddr) {
    let line = Line::open().await;
    let mut voice = Voice::new(&hub, stream, &line);
    {
        let mut served = pin!(attend(&hub, &clients, &line, &mut voice, Signer::new(peer.ip())));
        let unless_closed = |context: &mut std::task::Context| match line.is_raised(Signal::Close) {
            true => Poll::Ready(Err(Closed)),
            false => served.as_mut().poll(context),
        };
        let _ = std::future::poll_fn(unless_closed).await;
    }
    Box::pin(voice.socket.close::<()>()).await;
}

/// Serves a socket until it is to be closed. Its id is free before its last words are sent.
async fn attend(
    hub: &Hub,
    clients: &Arc<Clients>,
    line: &Arc<Line>,
    voice: &mut Voice,
    mut signer: Signer,
) -> Flow {
    let mut request = voice.next_request().await?;
    let header = request.header;
    Box::pin(sign_on(hub, &mut signer, &request, voice)).await?;
    if header.message_type == MessageType::CancelTimer {
        clients.cancel_wait(name_of(hub, header.client_id));
        return voice.report(Status::TIMER_CANCELLED).await;
    }
    let Some((claim, is_generated)) = Box::pin(identify(hub, clients, line, &header)).await else {
        return voice.report(Status::DUPLICATE_CLIENT_ID).await;
    };
    let user = signer.principal.user().or(Name::from_bytes(header.user.as_bytes()));
    let Ok(mut session) = hub.log_on_client(claim.id, signer.principal, user) else {
        return voice.report(Status::BAD_CREDENTIALS).await;
    };
    // A socket takes one input at a time anyway.
    session.response = ResponseMode::Never;
    session.node.iter().for_each(|node| node.connect(Arc::<Line>::downgrade(line)));
    voice.tpipe = hub.lterms.get(hub.source_of(&session));
    voice.client_id =
        if is_generated { connect::Name::from_bytes(claim.id.padded()) } else { header.client_id };
    let mut terminal = Terminal { hub, session: &session, voice };
    let mut was_of_note = session.node_of_note().is_some();
    loop {
        // A sign-on, a sign-off or an assignment may have given it another LTERM.
        let is_of_note = session.node_of_note().is_some();
        if std::mem::replace(&mut was_of_note, is_of_note) || is_of_note {
            terminal.voice.tpipe = hub.lterms.get(hub.source_of(&session));
        }
        let flowed = terminal.take(request, clients).await;
        let voice = &mut *terminal.voice;
        let is_over = voice.latest.socket_type == SocketType::Transaction && !voice.in_conversation;
        if flowed.is_err() || is_over || session.has_logged_off.load(Ordering::Relaxed) {
            break;
        }
        let Ok(next) = voice.next_request().await else { break };
        request = next;
        let cancels = request.header.message_type == MessageType::CancelTimer;
        if hub.security.is_on() && (cancels || !signer.has_verified(&request)) {
            let Ok(()) = Box::pin(sign_on(hub, &mut signer, &request, voice)).await else { break };
            session.set_principal(signer.principal);
        }
    }
    // When it is the system that goes, the conversation stays for its successor.
    if hub.presence.takes_input() && hub.is_conversing(&session).await == Ok(true) {
        let _ = Box::pin(hub.order_at(&session, Order::Exit(None))).await;
    }
    if let Some(node) = session.node.take()
        && hub.presence.takes_input()
        && node.connections().len() == 1
        && node.state().has_modes()
        && hub.sight(&signer.principal, claim.id, Some(&node)).is_some()
    {
        let _ = Box::pin(hub.sign_off(&node)).await;
    }
    if is_generated {
        (session.lterm, voice.tpipe) = (None, None);
        hub.lterms.forget(claim.id);
    }
    Err(Closed)
}

/// Verifies a request's credentials, and that their user may have the client id that it gives.
async fn sign_on(hub: &Hub, signer: &mut Signer, request: &Request, voice: &mut Voice) -> Flow {
    let id = request.header.client_id;
    let admitted = signer.verify(hub, request).await.and_then(|()| match id.is_blank() {
        true => Ok(()),
        false => hub.authorise_terminal(&signer.principal, name_of(hub, id), None).map(drop),
    });
    match admitted {
        Ok(()) => Ok(()),
        Err(refusal) => voice.refuse(&refusal).await.and(Err(Closed)),
    }
}

/// The protocol allows any bytes in an id. One that is no valid name stands for one that is.
fn name_of(hub: &Hub, id: connect::Name) -> Name {
    let made_up = || made_up_name("#", hub.tag(Some(id.as_bytes())));
    Name::from_bytes(id.as_bytes()).unwrap_or_else(made_up)
}

/// Claims the id that a socket's first request asks for, and says whether it had to be generated.
async fn identify(
    hub: &Hub,
    clients: &Arc<Clients>,
    line: &Arc<Line>,
    header: &Header,
) -> Option<(Claim, bool)> {
    if !header.client_id.is_blank() {
        let signal =
            if header.options.cancel_duplicate { Signal::Close } else { Signal::WatchPeer };
        let claim = clients.claim(name_of(hub, header.client_id), line, signal).await;
        let claim = match claim {
            Some(claim) => claim.across_members(hub, signal).await,
            None => None,
        };
        if claim.is_some() || !header.options.generate_client_id {
            return claim.map(|claim| (claim, false));
        }
    }
    let ids = std::iter::repeat_with(|| made_up_name("HWS", hub.tag(None)));
    let mut unused = ids.filter(|id| hub.lterms.get(*id).is_none());
    unused.find_map(|id| clients.try_claim(id, line).ok()).map(|claim| (claim, true))
}

impl Terminal<'_> {
    async fn take(&mut self, request: Request, clients: &Clients) -> Flow {
        let Request { header, key, mut segments, .. } = request;
        match header.message_type {
            MessageType::Ack | MessageType::Nak => {
                return self.voice.report(Status::OUT_OF_SEQUENCE).await;
            }
            MessageType::CancelTimer => {
                clients.cancel_wait(name_of(self.hub, header.client_id));
                return self.voice.report(Status::TIMER_CANCELLED).await;
            }
            MessageType::Deallocate => return Box::pin(self.deallocate()).await,
            _ => {}
        }
        if segments.iter().next().is_some_and(|first| first.trim_ascii_end() == b"PING IMS_CONNECT")
        {
            let was_conversing = std::mem::take(&mut self.voice.in_conversation);
            self.voice.say("HWSC0030I *PING RESPONSE*", Flags::NONE).await?;
            return if was_conversing { Err(Closed) } else { Ok(()) };
        }
        if header.datastore.padded() != *self.hub.settings.system.id.padded() {
            return match header.message_type {
                MessageType::SendOnly => Err(Closed),
                _ => self.voice.report(Status::UNKNOWN_DATASTORE).await,
            };
        }
        if self.hub.csl.ways_in.is_stopped(WayIn::Otma) && !segments.first_word().starts_with(b"/")
        {
            return match header.message_type {
                MessageType::SendOnly => Err(Closed),
                _ => self.voice.report(Status::DATASTORE_STOPPED).await,
            };
        }
        if !header.mod_name.is_blank() {
            segments.set_label(Label::named(header.mod_name.as_bytes()));
        }
        let name = |name: connect::Name| Name::from_bytes(name.as_bytes());
        let lterm = name(header.lterm).unwrap_or(self.session.name);
        let entry = Entry { segments, origin: Origin { lterm, user: name(header.user) }, key };
        let limit = self.voice.limit(TimerUse::Input);
        let expires = limit.filter(|_| header.options.expire_input);
        let deadline = expires.map(|limit| self.hub.env().now().plus(limit));
        let terms = Terms { deadline, ..Terms::default() };
        match (header.message_type, header.commit_mode, header.sync_level) {
            (MessageType::SendReceive, CommitMode::SendThenCommit, SyncLevel::None) => {
                // Pinned here, or each layer of the wait would copy the whole future.
                let entered = pin!(self.hub.enter_in(self.session, entry, terms));
                let outcome = self.voice.wait(limit, false, entered).await?;
                self.note_conversation().await;
                self.voice.conclude(outcome).await
            }
            (MessageType::SendReceive, CommitMode::SendThenCommit, SyncLevel::Confirm) => {
                Box::pin(self.send_then_commit(entry, terms)).await
            }
            (MessageType::SendReceive, ..) => Box::pin(self.commit_then_send(entry, terms)).await,
            (MessageType::Resume(mode), ..) => Box::pin(self.resume(mode)).await,
            _ => Box::pin(self.send_only(entry, terms)).await,
        }
    }

    fn tag_of(&self, entry: &Entry) -> Tag {
        self.hub.tag_of(&self.session.principal(), entry.key.as_deref())
    }

    async fn note_conversation(&mut self) {
        self.voice.in_conversation = self.hub.is_conversing(self.session).await == Ok(true);
    }

    async fn deallocate(&mut self) -> Flow {
        if !self.hub.presence.takes_input() {
            return self.voice.refuse(&self.hub.presence.not_active()).await;
        }
        let ended = self.hub.order_at(self.session, Order::Exit(None)).await;
        self.voice.in_conversation = false;
        match self.hub.once_safe(ended).await {
            Ok(Ok(_)) => self.voice.report(Status::COMMITTED).await,
            Ok(Err(_)) => self.voice.report(Status::OUT_OF_SEQUENCE).await,
            Err(refusal) => self.voice.refuse(&refusal).await,
        }
    }
}
