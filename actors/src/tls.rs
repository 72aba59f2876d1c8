//! Puts the settings of `[tls]` on the listeners, and on calls to other systems.

use std::io;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;

use async_trait::async_trait;
use downey_config::settings::TlsSettings;
use downey_runtime::Env;
use downey_runtime::env::{Dial, Encrypt, Listener, Stream};
use downey_tls::{Acceptor, Callers, Files, Lobby, Notice, Tls};
use downey_wire::connect::{Dialect, Status};
use downey_wire::http::Problem;
use downey_xrf::Greeting;

/// What a client that sends plain text is told, where its protocol has room for words.
pub const TLS_REQUIRED: &str = "this listener speaks only TLS. Turn TLS on in the client";

/// The files that the settings name.
pub fn files(settings: &TlsSettings) -> Files {
    let path = |text: &String| (!text.is_empty()).then(|| PathBuf::from(text));
    Files {
        identity: path(&settings.certificate).zip(path(&settings.key)),
        authority: path(&settings.authority),
    }
}

/// How a system calls a server that is not Downey's.
pub fn for_outside(settings: &TlsSettings) -> Tls {
    Tls::from_files(Files { identity: None, ..files(settings) }).and_machine()
}

/// `env`, with mutual TLS on its calls to other systems if their listeners have it.
pub fn with_secure_calls(env: Env, settings: &TlsSettings) -> Env {
    if !settings.covers("peer") {
        return env;
    }
    let tls = Tls::from_files(files(settings));
    env.with_peers(Arc::new(SecureCalls { env: env.clone(), tls }))
}

struct SecureCalls {
    env: Env,
    tls: Tls,
}

#[async_trait]
impl Dial for SecureCalls {
    async fn dial(&self, address: &str) -> io::Result<Stream> {
        let stream = self.env.network().connect(address).await?;
        Ok(Box::new(self.tls.secure(address, stream).await?))
    }
}

/// Secures the listeners of one system or gateway.
pub struct Doors<'a> {
    settings: &'a TlsSettings,
    /// Other systems have one of their own, so that no crowd of clients keeps a standby out.
    clients: Option<Lobby>,
    dbctl_notice: Vec<u8>,
}

impl<'a> Doors<'a> {
    /// `dbctl_notice` is the frame that refuses a coordinator's plain text.
    pub fn new(settings: &'a TlsSettings, dbctl_notice: Vec<u8>) -> Self {
        Self { settings, clients: None, dbctl_notice }
    }

    /// Gives `listener` TLS, if the settings ask that for its `kind`, such as `http`.
    pub fn secure(
        &mut self,
        kind: &str,
        listener: Box<dyn Listener>,
    ) -> io::Result<Box<dyn Listener>> {
        let settings = self.settings;
        if !settings.covers(kind) {
            return Ok(listener);
        }
        let open = || Lobby::open(settings.handshakes as usize, settings.handshake_timeout);
        let lobby = match &self.clients {
            _ if kind == "peer" => open()?,
            Some(lobby) => lobby.clone(),
            None => self.clients.insert(open()?).clone(),
        };
        let callers = match kind {
            "peer" => Callers::Systems(settings.peers.clone()),
            _ if settings.asks_for_certificates(kind) => Callers::Certified,
            _ => Callers::Anyone,
        };
        let acceptor = Acceptor::new(kind, files(settings), callers, self.notice(kind), &lobby)?;
        let encrypt: Encrypt =
            Arc::new(move |stream, peer| Box::new(acceptor.accept(stream, peer)));
        Ok(Box::new(SecureListener { listener, encrypt, waits_to_be_asked: kind == "sql" }))
    }

    fn notice(&self, kind: &str) -> Notice {
        let mut bytes = Vec::new();
        match kind {
            "http" => bytes = http_notice().into(),
            "connect" => Status::BAD_CONTENTS.encode(Dialect::default(), &mut bytes),
            "dbctl" => bytes.clone_from(&self.dbctl_notice),
            "tn3270" => bytes = format!("Downey: {TLS_REQUIRED}.\r\n").into(),
            _ => bytes = Greeting::TLS_ONLY.into(),
        }
        Notice { bytes, answers_silence: kind == "tn3270" }
    }
}

fn http_notice() -> String {
    let problem = Problem {
        title: "Bad Request".into(),
        status: 400,
        code: "TLS_REQUIRED".into(),
        detail: format!("{TLS_REQUIRED}, with https:// or --tls-authority."),
    };
    let body = serde_json::to_string(&problem).expect("it is plain data");
    format!(
        "HTTP/1.1 400 Bad Request\r\nConnection: close\r\nContent-Type: {}\r\n\
         Content-Length: {}\r\n\r\n{body}",
        Problem::CONTENT_TYPE,
        body.len()
    )
}

struct SecureListener {
    listener: Box<dyn Listener>,
    encrypt: Encrypt,
    waits_to_be_asked: bool,
}

#[async_trait]
impl Listener for SecureListener {
    fn address(&self) -> SocketAddr {
        self.listener.address()
    }

    async fn accept(&self) -> io::Result<(Stream, SocketAddr)> {
        let (stream, peer) = self.listener.accept().await?;
        Ok((if self.waits_to_be_asked { stream } else { (self.encrypt)(stream, peer) }, peer))
    }

    fn encryption_on_request(&self) -> Option<Encrypt> {
        self.waits_to_be_asked.then(|| self.encrypt.clone())
    }
}
