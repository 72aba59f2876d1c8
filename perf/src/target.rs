//! Where the load goes.

use std::net::SocketAddr;
use std::{panic, thread};

use downey_tls::Tls;
use downey_wire::connect::Name;
use downey_wire::http::{Client, Role, Status};

use crate::LoadError;

/// A listener, and the protocol to speak to it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    /// IMS Connect: send-receive in commit mode 1, on persistent sockets.
    Connect {
        /// The listener's `HOST:PORT`.
        address: String,
        /// The system's id.
        datastore: Name,
    },
    /// HTTP, with keep-alive.
    Http {
        /// The listener's `HOST:PORT`.
        address: String,
        /// Whether each request has an idempotency key of its own.
        idempotency_keys: bool,
    },
}

impl Target {
    /// Asks the system at an HTTP address for its IMS Connect listener and datastore.
    pub fn discover(http_address: &str) -> Result<Self, LoadError> {
        Ok(Self::complete(http_address, None, None, None)?.0)
    }

    /// Asks the system for whichever of the two is not given, and whether that listener has TLS.
    pub(crate) fn complete(
        http_address: &str,
        tls: Option<Tls>,
        address: Option<String>,
        datastore: Option<Name>,
    ) -> Result<(Self, bool), LoadError> {
        let not_ready = |problem| LoadError::NotReady { address: http_address.into(), problem };
        let status = fetch_status(http_address, tls)?;
        let has_tls = status.endpoints.has_tls("connect");
        match status.role {
            Role::Active => {}
            Role::Starting => return Err(not_ready("is still starting. Try again in a moment.")),
            _ => return Err(not_ready("is not active. Give --to the active system's address.")),
        }
        let address = address
            .or_else(|| status.endpoints.connect.map(|bound| reachable(bound, http_address)))
            .ok_or_else(|| not_ready("names no IMS Connect listener. Give --connect or --http."))?;
        let datastore = datastore
            .or_else(|| status.id.parse().ok())
            .ok_or_else(|| not_ready("has an id that is no datastore name. Give --datastore."))?;
        Ok((Self::Connect { address, datastore }, has_tls))
    }

    pub(crate) fn address(&self) -> &str {
        let (Self::Connect { address, .. } | Self::Http { address, .. }) = self;
        address
    }
}

/// Uses a thread of its own, because the caller's may already be running a Tokio runtime.
fn fetch_status(address: &str, tls: Option<Tls>) -> Result<Status, LoadError> {
    let fetch = || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        runtime.block_on(async { Ok(Client::connect_with(address, tls).await?.status().await?) })
    };
    thread::scope(|scope| scope.spawn(fetch).join().unwrap_or_else(|p| panic::resume_unwind(p)))
}

/// A listener that is bound to every interface is on the host where we found the HTTP listener.
fn reachable(bound: String, http_address: &str) -> String {
    match (bound.parse::<SocketAddr>(), http_address.rsplit_once(':')) {
        (Ok(socket), Some((host, _))) if socket.ip().is_unspecified() => {
            format!("{host}:{}", socket.port())
        }
        _ => bound,
    }
}
