//! Listeners, and one terminal for each connection that they accept.

pub mod connect;
pub mod http;
mod impatient;
pub mod screen;

use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use downey_config::settings::Settings;
use downey_runtime::env::{Listener, Stream};
use downey_runtime::supervision::{Child, Place};
use futures_util::FutureExt;
use futures_util::future::LocalBoxFuture;
use impatient::Impatient;
use tokio::sync::OwnedSemaphorePermit;

use crate::security::Principal;
use crate::{Hub, groups};

/// Whatever serves terminals, and sets their bounds: a system, or a gateway in front of one.
pub trait Host: Send + Sync {
    /// The settings, of which terminals read `listen` and `limits`.
    fn settings(&self) -> &Settings;
    /// Takes `bytes` of the memory for input, if they are free now.
    fn reserve(&self, bytes: usize) -> Option<OwnedSemaphorePermit>;
    /// Runs the terminal of one connection.
    fn adopt(&self, kind: &str, peer: SocketAddr, terminal: LocalBoxFuture<'static, ()>);
    /// Hears that a client was turned away before any sign-on. `what` has none of the client's text.
    fn note_stranger(&self, _client: Principal, _what: String) {}
}

impl Host for Hub {
    fn settings(&self) -> &Settings {
        &self.settings
    }

    fn reserve(&self, bytes: usize) -> Option<OwnedSemaphorePermit> {
        self.admission.reserve(bytes)
    }

    fn adopt(&self, kind: &str, peer: SocketAddr, terminal: LocalBoxFuture<'static, ()>) {
        let name = format!("{kind} {peer} {:08x}", self.env().random() as u32);
        self.supervisor.adopt(groups::NETWORK, name, terminal);
    }

    fn note_stranger(&self, client: Principal, what: String) {
        if self.security.is_on() {
            self.violation(&client, what);
        }
    }
}

/// The recipe for a listener that gives each connection to `serve`.
pub fn listener<F: Future<Output = ()> + 'static>(
    hub: &Arc<Hub>,
    listener: &Arc<dyn Listener>,
    kind: &'static str,
    serve: fn(Arc<Hub>, Stream, SocketAddr) -> F,
) -> Child {
    let (hub, listener) = (hub.clone(), listener.clone());
    Child::task(kind, Place::Shared, move || {
        let (hub, listener) = (hub.clone(), listener.clone());
        async move {
            accept(&hub, &*listener, kind, |stream, peer| serve(hub.clone(), stream, peer)).await
        }
    })
}

/// Accepts connections for ever, and has `host` run what `terminal` makes of each. Past the limit,
/// a connection is closed at once.
pub async fn accept<F: Future<Output = ()> + 'static>(
    host: &Arc<impl Host>,
    listener: &dyn Listener,
    kind: &str,
    terminal: impl Fn(Stream, SocketAddr) -> F,
) -> ! {
    let (open, limits) = (Rc::new(()), &host.settings().limits);
    // HTTP clients and coordinators are silent while they wait, and have rules of their own.
    let idle =
        if matches!(kind, "connect" | "tn3270") { limits.idle_timeout } else { Duration::ZERO };
    loop {
        match listener.accept().await {
            Ok((stream, peer)) if Rc::strong_count(&open) <= limits.connections as usize => {
                let stream = Box::new(Impatient::new(stream, limits.client_timeout, idle));
                let (counted, session) = (open.clone(), terminal(stream, peer));
                // An async block would hold room for the session twice.
                let session = session.map(move |()| drop(counted));
                host.adopt(kind, peer, Box::pin(session));
            }
            Ok((_, peer)) => {
                tracing::debug!("refused {peer}: {kind} has reached limits.connections")
            }
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                tracing::warn!("the {kind} listener cannot accept a connection: {error}");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}
