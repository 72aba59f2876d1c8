//! IMS Connect terminals: send-and-receive in commit mode 1, with no confirmation.

mod socket;

use std::sync::Arc;

use downey_config::Name;
use downey_runtime::env::{Listener, Stream};
use downey_runtime::supervision::{Child, Place};
use downey_wire::connect::{
    self, Header, MessageType, Reply, SocketType, Status, SyncLevel, TimerUse, Wait,
};
pub use socket::{Alarm, Request, Socket};

use crate::input::Entry;
use crate::message::{Answer, Origin, Segments, clock_time};
use crate::{Hub, Refusal};

/// The recipe for the listener.
pub fn child(hub: &Arc<Hub>, listener: &Arc<dyn Listener>) -> Child {
    let (hub, listener) = (hub.clone(), listener.clone());
    Child::task("connect", Place::Shared, move || {
        let (hub, listener) = (hub.clone(), listener.clone());
        async move {
            super::accept(&hub, &*listener, "connect", |stream, _| serve(hub.clone(), stream)).await
        }
    })
}

/// What a request is answered with.
enum Response {
    Data(Segments),
    /// The system's own words.
    Text(String),
    Status(Status),
}

struct Terminal {
    hub: Arc<Hub>,
    socket: Socket,
    /// Stands in for a client id that is blank.
    generated_id: Name,
}

async fn serve(hub: Arc<Hub>, stream: Stream) {
    let generated_id = Name::new(&format!("HWS{:05X}", hub.env().random() & 0xF_FFFF));
    let mut terminal = Terminal { socket: Socket::new(hub.clone(), stream), hub, generated_id };
    while let Some(Request { header, key, segments }) = terminal.socket.next_request().await {
        let response = terminal.respond(&header, key, segments).await;
        let closes = match &response {
            Response::Status(status) => status.closes(header.socket_type),
            _ => header.socket_type == SocketType::Transaction,
        };
        terminal.encode(&header, response);
        if closes {
            Box::pin(terminal.socket.close::<()>()).await;
        }
        if closes || terminal.socket.flush().await.is_err() {
            return;
        }
    }
}

impl Terminal {
    async fn respond(
        &mut self,
        header: &Header,
        key: Option<Box<[u8]>>,
        segments: Segments,
    ) -> Response {
        match header.message_type {
            MessageType::SendReceive if header.sync_level == SyncLevel::None => {}
            MessageType::Ack | MessageType::Nak | MessageType::Deallocate => {
                return Response::Status(Status::OUT_OF_SEQUENCE);
            }
            _ => return Response::Status(Status::BAD_CONTENTS),
        }
        if segments.iter().next().is_some_and(|first| first.trim_ascii_end() == b"PING IMS_CONNECT")
        {
            return Response::Text("HWSC0030I *PING RESPONSE*".into());
        }
        if header.datastore.padded() != *self.hub.settings.system.id.padded() {
            return Response::Status(Status::UNKNOWN_DATASTORE);
        }
        let name = |name: connect::Name| Name::from_bytes(name.as_bytes());
        let lterm =
            name(header.lterm).or_else(|| name(header.client_id)).unwrap_or(self.generated_id);
        let entry = Entry { segments, origin: Origin { lterm, user: name(header.user) }, key };
        let limit = match header.timer.wait(TimerUse::Input) {
            Wait::For(limit) => Some(limit),
            Wait::Forever => None,
            Wait::ServerDefault | Wait::NoReply => Some(self.hub.settings.limits.reply_timeout),
        };
        match self.socket.alarm.within(limit, self.hub.enter(entry)).await {
            Some(Ok(Answer::Reply(segments) | Answer::Rejected(segments))) => {
                Response::Data(segments)
            }
            Some(Ok(Answer::Abended(text) | Answer::Discarded(text))) => Response::Text(text),
            Some(Ok(Answer::NoReply)) => {
                self.stamped("DFS2082", "RESPONSE MODE TRANSACTION TERMINATED WITHOUT REPLY")
            }
            Some(Err(refusal)) => self.refuse(&refusal),
            None => Response::Status(Status::timeout(header.timer, header.socket_type)),
        }
    }

    fn refuse(&self, refusal: &Refusal) -> Response {
        let text = match refusal {
            Refusal::NotActive if self.hub.presence.shutdown().is_some() => {
                return Response::Status(Status::SHUTTING_DOWN);
            }
            Refusal::NotActive | Refusal::ActiveElsewhere { .. } => {
                return Response::Status(Status::DATASTORE_STOPPED);
            }
            Refusal::Interrupted => return Response::Status(Status::INTERRUPTED),
            Refusal::Unknown(name) => {
                format!("DESTINATION CAN NOT BE FOUND OR CREATED, DEST={name}")
            }
            Refusal::Stopped(_) => "TRAN/LTERM STOPPED".into(),
            other => other.to_string(),
        };
        self.stamped(refusal.code(), &text)
    }

    fn stamped(&self, code: &str, text: &str) -> Response {
        Response::Text(format!("{code} {} {text}", clock_time(self.hub.env().now())))
    }

    fn encode(&mut self, header: &Header, response: Response) {
        let generated = connect::Name::from_bytes(self.generated_id.padded());
        let client_id = if header.client_id.is_blank() { generated } else { header.client_id };
        let reply = Reply {
            mod_name: header.options.return_mod_name.then_some(connect::Name::BLANK),
            client_id: header.options.return_client_id.then_some(client_id),
            ..Reply::default()
        };
        let output = &mut self.socket.output;
        match response {
            Response::Data(segments) => reply.encode(header.dialect, segments.iter(), output),
            Response::Text(text) => reply.encode(header.dialect.for_system_text(), [text], output),
            Response::Status(status) => status.encode(header.dialect, output),
        }
    }
}
