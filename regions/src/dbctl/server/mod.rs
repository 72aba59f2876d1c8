//! The system's side: a listener, and a socket for each connection and for each of its threads.
//!
//! Every answer has passed the gate. If the gate closes, the socket is closed without an answer,
//! and the coordinator learns the outcome when it resynchronises.

mod connection;
mod socket;
mod task;
mod thread;

use std::net::SocketAddr;
use std::sync::Arc;

use downey_actors::{Hub, Refusal, terminal};
use downey_runtime::UnitError;
use downey_runtime::env::{Listener, Stream};
use downey_runtime::supervision::Child;
use socket::Socket;

use super::protocol::{self, Heard, Refused, Request, refusal};
use crate::Abend;
use crate::ims::{Cause, code};

/// IMS's abend codes for a deadlock and for unavailable data.
pub(super) const DEADLOCK: u16 = 777;
pub(super) const UNAVAILABLE: u16 = 3303;

/// The recipe for the listener.
pub(crate) fn child(hub: &Arc<Hub>, listener: &Arc<dyn Listener>) -> Child {
    terminal::listener(hub, listener, "dbctl", open)
}

/// The first request says whether a socket is a connection or a thread.
async fn open(hub: Arc<Hub>, stream: Stream, peer: SocketAddr) {
    let (mut socket, mut frame) = (Socket::new(&hub, stream), Vec::new());
    if socket.read_within(Some(hub.settings.limits.client_timeout), &mut frame).await.is_err() {
        return;
    }
    let request = protocol::decode_request(&frame);
    let secret =
        if let Ok(Heard::Own(Request::SignOn(.., secret))) = request { secret } else { "" };
    let refused = match request {
        Ok(Heard::Own(Request::Identify(_, identity) | Request::SignOn(_, identity, _))) => {
            match connection::sign_on(&hub, &identity, secret, peer).await {
                Ok(coordinator) => {
                    return connection::serve(&hub, coordinator, identity.silence_ms, socket).await;
                }
                Err(refused) => refused,
            }
        }
        Ok(Heard::Own(Request::Attach(_, name, key))) => match thread::attach(&hub, name, key) {
            Ok(thread) => return thread::start(thread, socket),
            Err(refused) => refused,
        },
        Ok(_) => Refused::new(refusal::BAD_REQUEST, "a socket begins with IDENTIFY or ATTACH"),
        Err(refused) => refused,
    };
    let _ = socket.answer::<()>(Err(refused)).await;
}

fn require_active(hub: &Hub) -> Result<(), Refused> {
    let why = || format!("{} is not active, or is shutting down", hub.settings.system.id);
    if hub.presence.takes_input() { Ok(()) } else { Err(Refused(refusal::NOT_ACTIVE, why())) }
}

impl From<Abend> for Refused {
    fn from(abend: Abend) -> Self {
        let code = match &*abend.0 {
            Cause::Failure(failure) => failure.code,
            Cause::Deadlock => DEADLOCK,
            Cause::Unavailable(_) | Cause::InDoubt(_) | Cause::Suspended => UNAVAILABLE,
            Cause::Revoked => code::OPERATOR,
            Cause::Halted(_) => refusal::NO_CONNECTION,
        };
        Self::new(code, abend)
    }
}

impl From<Refusal> for Refused {
    fn from(refused: Refusal) -> Self {
        let is_denial = matches!(refused, Refusal::NotSignedOn(_) | Refusal::NotAuthorised(_));
        Self::new(if is_denial { refusal::NOT_AUTHORISED } else { refusal::NOT_ACTIVE }, refused)
    }
}

impl From<UnitError> for Refused {
    fn from(error: UnitError) -> Self {
        Abend::of_unit(error).into()
    }
}
