//! The one way to sockets.

use std::io;
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::sync::{Arc, Once};
use std::time::Duration;

use async_trait::async_trait;
use rustix::process::{Resource, getrlimit};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket, TcpStream};

/// After this much silence the kernel asks whether a client's machine is still there.
const PROBE_AFTER: Duration = Duration::from_secs(300);
/// A quarter of the process's file descriptors, but no more than this, is never given to a client.
const MAX_RESERVED_FILES: u64 = 4096;

/// Bytes in both directions.
pub trait Duplex: AsyncRead + AsyncWrite + Unpin + Send {}

impl<T: AsyncRead + AsyncWrite + Unpin + Send> Duplex for T {}

/// A connection.
pub type Stream = Box<dyn Duplex>;

/// Makes and takes connections.
#[async_trait]
pub trait Network: Send + Sync {
    /// Listens on `address`; port 0 is any free port.
    fn listen(&self, address: SocketAddr) -> io::Result<Box<dyn Listener>>;
    /// Connects to `HOST:PORT`.
    async fn connect(&self, address: &str) -> io::Result<Stream>;
}

/// Makes connections of one kind.
#[async_trait]
pub trait Dial: Send + Sync {
    /// Connects to `HOST:PORT`.
    async fn dial(&self, address: &str) -> io::Result<Stream>;
}

/// Puts TLS on a connection that was accepted from an address.
pub type Encrypt = Arc<dyn Fn(Stream, SocketAddr) -> Stream + Send + Sync>;

/// A bound address.
#[async_trait]
pub trait Listener: Send + Sync {
    /// The address that it took.
    fn address(&self) -> SocketAddr;
    /// Waits for a connection. Dropping the future loses none.
    async fn accept(&self) -> io::Result<(Stream, SocketAddr)>;
    /// The TLS that its connections must ask for, if their protocol begins in the clear.
    fn encryption_on_request(&self) -> Option<Encrypt> {
        None
    }
}

pub(super) struct Tcp;

struct Bound(TcpListener, SocketAddr);

#[async_trait]
impl Network for Tcp {
    fn listen(&self, address: SocketAddr) -> io::Result<Box<dyn Listener>> {
        let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(true)?;
        // Each accepted socket inherits these.
        socket.set_keepalive(true)?;
        rustix::net::sockopt::set_tcp_keepidle(&socket, PROBE_AFTER)?;
        socket.bind(address)?;
        let listener = socket.listen(4096)?;
        let address = listener.local_addr()?;
        Ok(Box::new(Bound(listener, address)))
    }

    async fn connect(&self, address: &str) -> io::Result<Stream> {
        let stream = TcpStream::connect(address).await?;
        stream.set_nodelay(true)?;
        Ok(Box::new(stream))
    }
}

/// A log that cannot open its next file stops the system. The kernel gives out the lowest free
/// number, so a high one shows that all below it are taken.
fn require_spare_files(accepted: &TcpStream) -> io::Result<()> {
    static WARNING: Once = Once::new();
    let most = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
    if (accepted.as_raw_fd() as u64) < most - MAX_RESERVED_FILES.min(most / 4) {
        return Ok(());
    }
    WARNING.call_once(|| {
        tracing::warn!(
            "NET003 connections are refused while this process is near its limit of {most} open \
             files. Raise that with `ulimit -n`."
        );
    });
    Err(io::ErrorKind::ConnectionAborted.into())
}

#[async_trait]
impl Listener for Bound {
    fn address(&self) -> SocketAddr {
        self.1
    }

    async fn accept(&self) -> io::Result<(Stream, SocketAddr)> {
        let (stream, peer) = self.0.accept().await?;
        require_spare_files(&stream)?;
        // This fails only on a connection that is already broken, as its first read will show.
        let _ = stream.set_nodelay(true);
        Ok((Box::new(stream), peer))
    }
}
