//! The called end.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rustls::ServerConfig;
use rustls::pki_types::ServerName;
use rustls::server::danger::ClientCertVerifier;
use rustls::server::{NoServerSessionStorage, WebPkiClientVerifier};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::time::{Instant, timeout, timeout_at};

use crate::explain::{explain, refusal};
use crate::files::{Contents, Renewable};
use crate::verify::SystemsOnly;
use crate::{Accepted, Files, Lobby, Secured, TlsError};

/// The first byte of every client's hello.
const HANDSHAKE_RECORD: u8 = 22;
const LINGER: Duration = Duration::from_secs(1);
const LINGER_BYTES: u64 = 1 << 20;
/// A listener warns of failed handshakes no more often than this.
const WARNING_INTERVAL: Duration = Duration::from_secs(10);

/// Who may finish a handshake.
#[derive(Debug, Clone)]
pub enum Callers {
    /// No certificate is asked for.
    Anyone,
    /// Those with a certificate from the authority.
    Certified,
    /// Those whose certificate could also serve, and is for one of these names if any is given.
    Systems(Vec<String>),
}

/// What a client that does not speak TLS is told, in the listener's own protocol.
#[derive(Debug, Clone, Default)]
pub struct Notice {
    /// The whole answer.
    pub bytes: Vec<u8>,
    /// In this protocol the server speaks first, so such a client only waits.
    pub answers_silence: bool,
}

/// Secures the connections of one listener.
#[derive(Clone)]
pub struct Acceptor(Arc<Shared>);

struct Shared {
    listener: String,
    config: Renewable<ServerConfig>,
    callers: Callers,
    notice: Notice,
    lobby: Lobby,
    warned: Mutex<Option<Instant>>,
}

impl Acceptor {
    /// Fails unless the files are fit for use now. `listener` names it in the log.
    pub fn new(
        listener: &str,
        files: Files,
        callers: Callers,
        notice: Notice,
        lobby: &Lobby,
    ) -> Result<Self, TlsError> {
        let (listener, config, lobby) = (listener.into(), Renewable::new(files), lobby.clone());
        let shared = Shared { listener, config, callers, notice, lobby, warned: Mutex::default() };
        shared.config()?;
        Ok(Self(Arc::new(shared)))
    }

    /// Returns at once. The first read or write waits for the handshake, and fails if that does.
    pub fn accept<S>(&self, stream: S, peer: SocketAddr) -> Accepted<S>
    where
        S: AsyncRead + AsyncWrite + Unpin + Send + 'static,
    {
        let shared = self.0.clone();
        Accepted::new(async move {
            let lobby = shared.lobby.clone();
            lobby.run(async move { shared.admit(stream, peer).await }).await
        })
    }
}

impl Shared {
    fn config(&self) -> Result<Arc<ServerConfig>, TlsError> {
        self.config.current(|contents| {
            let identity = contents.identity()?;
            let identity =
                identity.ok_or_else(|| TlsError("tls.certificate is not set.".into()))?;
            let builder = ServerConfig::builder_with_provider(crate::provider());
            let builder = builder.with_safe_default_protocol_versions().expect("ring has both");
            let builder = builder.with_client_cert_verifier(self.verifier(contents)?);
            let mut config = builder.with_cert_resolver(identity);
            // A resumed session would skip the check of a certificate that has since expired.
            config.session_storage = Arc::new(NoServerSessionStorage {});
            config.send_tls13_tickets = 0;
            Ok(config)
        })
    }

    fn verifier(&self, contents: &Contents) -> Result<Arc<dyn ClientCertVerifier>, TlsError> {
        let (roots, provider) = (Arc::new(contents.roots()?), crate::provider());
        let algorithms = provider.signature_verification_algorithms;
        let clients = WebPkiClientVerifier::builder_with_provider(roots.clone(), provider).build();
        let clients = clients.map_err(|_| {
            TlsError(format!(
                "listen.{} checks the certificates of its callers. Set tls.authority to the \
                 certificate of whoever issued them.",
                self.listener
            ))
        });
        let host = |name: &String| {
            ServerName::try_from(name.clone())
                .map_err(|_| TlsError(format!("tls.peers has {name:?}. Give a host, and no port.")))
        };
        match &self.callers {
            Callers::Anyone => Ok(WebPkiClientVerifier::no_client_auth()),
            Callers::Certified => clients,
            Callers::Systems(names) => {
                let names = names.iter().map(host).collect::<Result<_, _>>()?;
                Ok(Arc::new(SystemsOnly { clients: clients?, roots, names, algorithms }))
            }
        }
    }

    async fn admit<S>(&self, mut stream: S, peer: SocketAddr) -> io::Result<Secured<S>>
    where
        S: AsyncRead + AsyncWrite + Unpin,
    {
        let deadline = Instant::now() + self.lobby.timeout;
        let (cause, notice) = match timeout_at(deadline, stream.read_u8()).await {
            Ok(Ok(HANDSHAKE_RECORD)) => return self.shake_hands(stream, peer, deadline).await,
            Ok(Ok(_)) => ("it sent plain text. Turn TLS on there.", &self.notice.bytes),
            Ok(Err(error)) => return Err(error),
            Err(_) if !self.notice.answers_silence => return Err(ErrorKind::TimedOut.into()),
            Err(_) => ("it began no handshake. Turn TLS on there.", &self.notice.bytes),
        };
        Err(self.turn_away(Some((stream, notice)), peer, refusal(cause)).await)
    }

    async fn shake_hands<S>(
        &self,
        stream: S,
        peer: SocketAddr,
        deadline: Instant,
    ) -> io::Result<Secured<S>>
    where
        S: AsyncRead + AsyncWrite + Unpin,
    {
        let handshake = async {
            let config = self.config().expect("what was once in force stays so");
            let accepting = tokio_rustls::TlsAcceptor::from(config)
                .accept_with(stream, |session| {
                    drop(session.read_tls(&mut &[HANDSHAKE_RECORD][..]))
                });
            // Boxed, so that only a caller with a seat has the memory.
            Box::pin(accepting.into_fallible()).await
        };
        let (error, stream) = match timeout_at(deadline, self.lobby.seated(handshake)).await {
            Ok(Some(Ok(secure))) => return Ok(Secured::new(secure.into())),
            Ok(Some(Err((error, stream)))) => (explain(error), Some((stream, &[][..]))),
            Ok(None) => (refusal("it was slow while all of tls.handshakes were under way."), None),
            Err(_) => (refusal("it took longer than tls.handshake_timeout."), None),
        };
        Err(self.turn_away(stream, peer, error).await)
    }

    /// Closing with input unread would reset the connection, and the caller might never see why.
    async fn turn_away<S: AsyncRead + AsyncWrite + Unpin>(
        &self,
        last_words: Option<(S, &[u8])>,
        peer: SocketAddr,
        error: io::Error,
    ) -> io::Error {
        self.report(peer, &error);
        if let Some((mut stream, words)) = last_words {
            let part = async {
                stream.write_all(words).await?;
                stream.shutdown().await?;
                tokio::io::copy(&mut stream.take(LINGER_BYTES), &mut tokio::io::sink()).await
            };
            let _ = timeout(LINGER, part).await;
        }
        error
    }

    fn report(&self, peer: SocketAddr, error: &io::Error) {
        let (listener, mut warned) = (&self.listener, self.warned.lock());
        let has_left =
            matches!(error.kind(), ErrorKind::UnexpectedEof | ErrorKind::ConnectionReset);
        if has_left || warned.is_some_and(|time| time.elapsed() < WARNING_INTERVAL) {
            tracing::debug!("no TLS with {peer} on listen.{listener}: {error}");
        } else {
            *warned = Some(Instant::now());
            tracing::warn!("TLS003 no TLS with {peer} on listen.{listener}: {error}");
        }
    }
}
