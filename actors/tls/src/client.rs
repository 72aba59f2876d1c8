//! The calling end.

use std::fmt::{self, Debug};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};

use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, ClientConnection};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;

use crate::explain::{explain_handshake, refusal};
use crate::files::{Contents, Pem, Renewable};
use crate::verify::Exactly;
use crate::{Files, Secured, TlsError};

static MACHINE_AUTHORITIES: LazyLock<Vec<CertificateDer<'static>>> =
    LazyLock::new(|| rustls_native_certs::load_native_certs().certs);

/// The machine's authorities and those in `file`, for a library that sets up its own TLS.
pub fn authorities_with(file: Option<&Path>) -> Result<Vec<CertificateDer<'static>>, TlsError> {
    let own = file.map(|file| Pem::read("authority", file)?.certificates()).transpose()?;
    Ok(own.into_iter().flatten().chain(MACHINE_AUTHORITIES.iter().cloned()).collect())
}

/// How a client speaks TLS: whom it trusts, and what it shows to a server that asks.
///
/// The server's certificate must be for the host in its address. The files are PEM, and are read
/// for each new connection, so they can be renewed while the program runs.
#[derive(Clone)]
pub struct Tls {
    trust: Trust,
    config: Arc<Renewable<ClientConfig>>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Trust {
    Authority,
    AuthorityAndMachine,
    /// The file for the authority holds the server's own certificate.
    Exactly,
}

impl Tls {
    /// Trusts only the authorities whose certificates are in this file.
    pub fn trusting(authority: impl Into<PathBuf>) -> Self {
        Self::from_files(Files { identity: None, authority: Some(authority.into()) })
    }

    /// Trusts the authorities that this machine does, or those in `SSL_CERT_FILE`.
    pub fn trusting_machine() -> Self {
        Self::from_files(Files::default()).and_machine()
    }

    /// Shows this certificate to a server that asks for one.
    #[must_use]
    pub fn with_certificate(
        self,
        certificate: impl Into<PathBuf>,
        key: impl Into<PathBuf>,
    ) -> Self {
        let identity = Some((certificate.into(), key.into()));
        Self::new(self.trust, Files { identity, ..self.config.files.clone() })
    }

    /// Reads the files now, so that a mistake shows before the first connection.
    pub fn check(&self) -> Result<(), TlsError> {
        self.config().map(drop)
    }

    fn new(trust: Trust, files: Files) -> Self {
        Self { trust, config: Arc::new(Renewable::new(files)) }
    }

    fn build(&self, contents: &Contents) -> Result<ClientConfig, TlsError> {
        let provider = crate::provider();
        let algorithms = provider.signature_verification_algorithms;
        let builder = ClientConfig::builder_with_provider(provider);
        let builder = builder.with_safe_default_protocol_versions().expect("ring has both");
        let mut roots = contents.roots()?;
        if self.trust == Trust::AuthorityAndMachine {
            roots.add_parsable_certificates(MACHINE_AUTHORITIES.iter().cloned());
        }
        let builder = match (&contents.authority, &self.config.files.authority) {
            (Some(own), Some(file)) if self.trust == Trust::Exactly => {
                let (certificate, file) = (own.certificates()?.swap_remove(0), file.clone());
                let verifier = Arc::new(Exactly { certificate, file, algorithms });
                builder.dangerous().with_custom_certificate_verifier(verifier)
            }
            _ => builder.with_root_certificates(roots),
        };
        Ok(match contents.identity()? {
            Some(identity) => builder.with_client_cert_resolver(identity),
            None => builder.with_no_client_auth(),
        })
    }
}

/// For Downey's own parts.
#[doc(hidden)]
impl Tls {
    /// Trusts the authority of `files`, and shows their certificate.
    pub fn from_files(files: Files) -> Self {
        Self::new(Trust::Authority, files)
    }

    /// Trusts only the server that has this certificate, whatever its address.
    pub fn expecting(certificate: PathBuf) -> Self {
        Self::new(Trust::Exactly, Files { identity: None, authority: Some(certificate) })
    }

    /// Trusts the machine's authorities as well.
    #[must_use]
    pub fn and_machine(self) -> Self {
        Self::new(Trust::AuthorityAndMachine, self.config.files.clone())
    }

    /// What rustls needs, from the files as they are now.
    pub fn config(&self) -> Result<Arc<ClientConfig>, TlsError> {
        self.config.current(|contents| self.build(contents))
    }

    /// Shakes hands with the server at `HOST[:PORT]`. The caller bounds the time.
    pub async fn secure<S>(&self, address: &str, stream: S) -> io::Result<Secured<S>>
    where
        S: AsyncRead + AsyncWrite + Unpin,
    {
        // The standby's thread must never wait for a disk.
        let tls = self.clone();
        let config = tokio::task::spawn_blocking(move || tls.config()).await??;
        let connecting = tokio_rustls::TlsConnector::from(config).connect(host(address)?, stream);
        Ok(Secured::new(connecting.await.map_err(explain_handshake)?.into()))
    }

    /// A session that has not begun, for a client with an event loop of its own.
    pub fn session(&self, address: &str) -> io::Result<ClientConnection> {
        ClientConnection::new(self.config()?, host(address)?).map_err(io::Error::other)
    }

    /// Shakes hands on a socket that blocks.
    pub fn shake_hands(
        &self,
        address: &str,
        socket: &mut (impl Read + Write),
    ) -> io::Result<ClientConnection> {
        let mut session = self.session(address)?;
        while session.is_handshaking() {
            session.complete_io(socket).map_err(explain_handshake)?;
        }
        Ok(session)
    }
}

impl Debug for Tls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("Tls").field(&self.trust).field(&self.config.files).finish()
    }
}

fn host(address: &str) -> io::Result<ServerName<'static>> {
    let with_port = address.rsplit_once(':').filter(|_| !address.ends_with(']'));
    let host = with_port.map_or(address, |(host, _)| host).trim_matches(['[', ']']);
    ServerName::try_from(host.to_owned())
        .map_err(|_| refusal(format!("no certificate can be for {host:?}. Use a host's name.")))
}

/// A client's socket, with TLS or without.
pub trait Connection: AsyncRead + AsyncWrite + Debug + Unpin + Send + Sync {}

impl<T: AsyncRead + AsyncWrite + Debug + Unpin + Send + Sync> Connection for T {}

/// Connects to `HOST:PORT`. The caller bounds the time.
pub async fn dial(address: &str, tls: Option<&Tls>) -> io::Result<Box<dyn Connection>> {
    let socket = TcpStream::connect(address).await?;
    socket.set_nodelay(true)?;
    Ok(match tls {
        Some(tls) => Box::new(tls.secure(address, socket).await?),
        None => Box::new(socket),
    })
}
