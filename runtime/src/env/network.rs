//! The one way to sockets.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;

use async_trait::async_trait;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, TcpSocket, TcpStream};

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

#[async_trait]
impl Listener for Bound {
    fn address(&self) -> SocketAddr {
        self.1
    }

    async fn accept(&self) -> io::Result<(Stream, SocketAddr)> {
        let (stream, peer) = self.0.accept().await?;
        // This fails only on a connection that is already broken, as its first read will show.
        let _ = stream.set_nodelay(true);
        Ok((Box::new(stream), peer))
    }
}
