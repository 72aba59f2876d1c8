//! 3270 terminals: the TN3270 listener, and the logon that it shares with the web console.

mod attendant;
mod test_formats;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

pub(crate) use attendant::{Line, attend};
use downey_config::Name;
use downey_runtime::env::{Listener, Stream};
use downey_runtime::supervision::Child;
use downey_screens::stream::Model;
use downey_screens::telnet::{Rejection, Request, Telnet};
use tokio::sync::Notify;
use tokio::time::timeout;

use crate::desk::Connection;
use crate::security::{Principal, Way};
use crate::session::{Session, made_up_name};
use crate::{Hub, Refusal};

/// The recipe for the listener.
pub fn child(hub: &Arc<Hub>, listener: &Arc<dyn Listener>) -> Child {
    super::listener(hub, listener, "tn3270", serve)
}

async fn serve(hub: Arc<Hub>, stream: Stream, peer: SocketAddr) {
    let negotiate = async {
        let (mut telnet, mut request) = Telnet::answer(stream).await?;
        loop {
            match Seat::take(&hub, &request, Principal::nobody(Way::Screen, Some(peer.ip()))).await
            {
                Ok(seat) => {
                    return telnet.accept(&request, seat.name()).await.map(|()| (telnet, seat));
                }
                Err(rejection) => request = telnet.reject(rejection).await?,
            }
        }
    };
    let negotiated = timeout(hub.settings.limits.client_timeout, negotiate).await;
    match negotiated.map_err(io::Error::from).and_then(|negotiated| negotiated) {
        Ok((telnet, seat)) => attend(&hub, seat, telnet).await,
        Err(error) => tracing::debug!("a 3270 terminal gets no session: {error}"),
    }
}

impl Line for Telnet<Stream> {
    async fn receive(&mut self) -> io::Result<Vec<u8>> {
        self.read().await
    }

    async fn send(&mut self, record: &[u8]) -> io::Result<()> {
        self.write(record).await
    }

    async fn say_goodbye(&mut self) {
        let _ = self.log_out().await;
    }
}

#[derive(Default)]
struct Closer(Notify);

impl Connection for Closer {
    fn hang_up(&self) {
        self.0.notify_one();
    }
}

/// A terminal's name, which no other screen can have until this is dropped.
pub(crate) struct Seat {
    session: Session,
    closer: Arc<Closer>,
    pub model: Model,
    is_generated: bool,
    _shared: crate::plex::NameClaim,
}

impl Seat {
    pub async fn take(
        hub: &Hub,
        request: &Request,
        mut client: Principal,
    ) -> Result<Self, Rejection> {
        client.way = Way::Screen;
        let model = Model::named(&request.kind).ok_or(Rejection::BadType)?;
        if !hub.presence.takes_input() {
            return Err(Rejection::Unavailable);
        }
        let name = match &request.name {
            Some(given) => Name::from_bytes(given.as_bytes()),
            None => std::iter::repeat_with(|| made_up_name("TN", hub.tag(None)))
                .find(|name| hub.lterms.get(*name).is_none()),
        };
        let session = name
            .and_then(|name| hub.log_on_client(name, client, None).ok())
            .ok_or(Rejection::BadName)?;
        match hub.make_lterm(hub.source_of(&session)) {
            Ok(_) => {}
            Err(Refusal::TooMany(_)) => return Err(Rejection::Unavailable),
            Err(_) => return Err(Rejection::BadName),
        }
        let (node, closer) = (session.node.as_ref(), Arc::<Closer>::default());
        let node = node.filter(|node| node.connections().is_empty()).ok_or(Rejection::InUse)?;
        node.connect(Arc::<Closer>::downgrade(&closer));
        let claimed = hub.claim_name(node.name).await.map_err(|_| Rejection::Unavailable)?;
        let _shared = claimed.ok_or(Rejection::InUse)?;
        Ok(Self { session, closer, model, is_generated: request.name.is_none(), _shared })
    }

    pub fn name(&self) -> Name {
        self.session.name
    }
}
