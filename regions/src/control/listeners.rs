//! The system's addresses. They are bound once, and keep their ports through every restart of the tree.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use downey_actors::tls::Doors;
use downey_config::settings::TlsSettings;
use downey_runtime::OpenError;
use downey_runtime::env::Listener;
use downey_wire::http::Endpoints;

use super::{Setup, SystemError};

#[derive(Default)]
pub(super) struct Listeners {
    pub connect: Option<Arc<dyn Listener>>,
    pub http: Option<Arc<dyn Listener>>,
    pub dbctl: Option<Arc<dyn Listener>>,
    pub tn3270: Option<Arc<dyn Listener>>,
    pub sql: Option<(Arc<dyn Listener>, downey_actors::odbm::Service)>,
    /// Until the standby takes it.
    pub peer: Option<Box<dyn Listener>>,
    /// The same listener, if links need it and there is no standby to share it with.
    pub links: Option<Arc<dyn Listener>>,
}

/// The contents of `endpoints.json`.
#[derive(serde::Serialize)]
struct Published<'a> {
    pid: u32,
    #[serde(flatten)]
    endpoints: &'a Endpoints,
    /// What the HTTP listener shows, so that a command that is given the folder can know it.
    #[serde(skip_serializing_if = "Option::is_none")]
    certificate: Option<PathBuf>,
    /// The file with its key, if such a command must show a certificate itself.
    #[serde(skip_serializing_if = "Option::is_none")]
    key: Option<PathBuf>,
}

impl<'a> Published<'a> {
    fn new(endpoints: &'a Endpoints, tls: &TlsSettings) -> Self {
        let file = |name: &str| std::path::absolute(name).ok().filter(|it| it.to_str().is_some());
        Self {
            pid: std::process::id(),
            endpoints,
            certificate: file(&tls.certificate).filter(|_| tls.covers("http")),
            key: file(&tls.key).filter(|_| tls.asks_for_certificates("http")),
        }
    }
}

impl Listeners {
    pub fn bind(setup: &Setup) -> Result<(Self, Endpoints), SystemError> {
        let listen = &setup.settings.listen;
        let has_peers =
            !setup.settings.xrf.witness.is_empty() || !setup.settings.rsr.active.is_empty();
        let msc = &setup.settings.msc;
        let has_links =
            msc.listen || !msc.partners.is_empty() || !setup.definitions.network.links.is_empty();
        let mut doors = Doors::new(&setup.settings.tls, crate::dbctl::tls_notice());
        let mut open = |setting: &'static str, address| {
            let (kind, listener) =
                (setting.trim_start_matches("listen."), bind(setup, setting, address)?);
            doors.secure(kind, listener).map_err(SystemError::Tls)
        };
        let mut listeners = Self {
            connect: Some(open("listen.connect", listen.connect)?.into()),
            http: Some(open("listen.http", listen.http)?.into()),
            tn3270: Some(open("listen.tn3270", listen.tn3270)?.into()),
            sql: match setup.programs.sql.clone() {
                Some(service) => Some((open("listen.sql", listen.sql)?.into(), service)),
                None => None,
            },
            peer: (has_peers || has_links).then(|| open("listen.peer", listen.peer)).transpose()?,
            links: None,
            dbctl: (setup.settings.dbctl_address())
                .map(|address| open("listen.dbctl", address).map(Arc::from))
                .transpose()?,
        };
        let address =
            |listener: &Option<Arc<dyn Listener>>| Some(listener.as_ref()?.address().to_string());
        let endpoints = Endpoints {
            connect: address(&listeners.connect),
            http: address(&listeners.http),
            dbctl: address(&listeners.dbctl),
            tn3270: address(&listeners.tn3270),
            sql: listeners.sql.as_ref().map(|(sql, _)| sql.address().to_string()),
            peer: listeners.peer.as_ref().map(|peer| peer.address().to_string()),
            tls: setup.settings.tls.covered(),
        };
        listeners.links = listeners.peer.take_if(|_| !has_peers).map(Arc::from);
        let published = Published::new(&endpoints, &setup.settings.tls);
        let json = serde_json::to_string(&published).expect("it is plain data") + "\n";
        let file = setup.data.join("endpoints.json");
        setup.env.disk().replace(&file, json.as_bytes()).map_err(OpenError::Io)?;
        Ok((listeners, endpoints))
    }
}

fn bind(
    setup: &Setup,
    setting: &'static str,
    address: SocketAddr,
) -> Result<Box<dyn Listener>, SystemError> {
    // Nobody gets in by the others unless security is on, which the start of the tree checks.
    let is_unguarded = setting == "listen.peer" && !setup.settings.tls.covers("peer");
    if is_unguarded && !address.ip().is_loopback() && !setup.settings.listen.insecure {
        return Err(SystemError::Exposed { setting, address });
    }
    let listener = setup.env.network().listen(address);
    listener.map_err(|cause| SystemError::Listen { setting, address, cause })
}
