//! A network that delays bytes and splits them at random.

use std::collections::BTreeMap;
use std::io::{self, ErrorKind};
use std::net::SocketAddr;

use async_trait::async_trait;
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc;

use super::Delays;
use crate::env::{Listener, Network, Stream};

const BUFFER_BYTES: usize = 64 << 10;

type Arrival = (Stream, SocketAddr);

pub(super) struct SimulatedNetwork(Mutex<State>);

struct State {
    random: fastrand::Rng,
    delays: Delays,
    listeners: BTreeMap<SocketAddr, mpsc::UnboundedSender<Arrival>>,
    last_port: u16,
}

struct Bound(SocketAddr, tokio::sync::Mutex<mpsc::UnboundedReceiver<Arrival>>);

impl SimulatedNetwork {
    pub(super) fn new(seed: u64, delays: Delays) -> Self {
        let random = fastrand::Rng::with_seed(seed);
        Self(Mutex::new(State { random, delays, listeners: BTreeMap::new(), last_port: 30_000 }))
    }
}

impl State {
    fn free_port(&mut self) -> u16 {
        self.last_port = self.last_port.checked_add(1).unwrap_or(30_000);
        self.last_port
    }
}

#[async_trait]
impl Network for SimulatedNetwork {
    fn listen(&self, mut address: SocketAddr) -> io::Result<Box<dyn Listener>> {
        let mut state = self.0.lock();
        if address.port() == 0 {
            address.set_port(state.free_port());
        }
        if state.listeners.get(&address).is_some_and(|listener| !listener.is_closed()) {
            return Err(ErrorKind::AddrInUse.into());
        }
        let (sender, arrivals) = mpsc::unbounded_channel();
        state.listeners.insert(address, sender);
        Ok(Box::new(Bound(address, arrivals.into())))
    }

    async fn connect(&self, address: &str) -> io::Result<Stream> {
        let address: SocketAddr = address.parse().map_err(io::Error::other)?;
        let mut state = self.0.lock();
        let (client, client_side) = tokio::io::duplex(BUFFER_BYTES);
        let (server, server_side) = tokio::io::duplex(BUFFER_BYTES);
        let peer = SocketAddr::new(address.ip(), state.free_port());
        let listener = state.listeners.get(&address).ok_or(ErrorKind::ConnectionRefused)?;
        listener.send((Box::new(server), peer)).map_err(|_| ErrorKind::ConnectionRefused)?;
        let (from_client, to_client) = tokio::io::split(client_side);
        let (from_server, to_server) = tokio::io::split(server_side);
        tokio::spawn(carry(from_client, to_server, state.random.fork(), state.delays));
        tokio::spawn(carry(from_server, to_client, state.random.fork(), state.delays));
        Ok(Box::new(client))
    }
}

async fn carry(
    mut from: impl AsyncRead + Unpin,
    mut to: impl AsyncWrite + Unpin,
    mut random: fastrand::Rng,
    delays: Delays,
) -> io::Result<()> {
    let mut buffer = vec![0; BUFFER_BYTES];
    loop {
        let split = matches!(delays, Delays::Random) && random.u8(..8) == 0;
        let most = if split { random.usize(1..100) } else { BUFFER_BYTES };
        let count = from.read(&mut buffer[..most]).await?;
        tokio::time::sleep(delays.next(|| random.u64(..3))).await;
        if count == 0 {
            return to.shutdown().await;
        }
        to.write_all(&buffer[..count]).await?;
    }
}

#[async_trait]
impl Listener for Bound {
    fn address(&self) -> SocketAddr {
        self.0
    }

    async fn accept(&self) -> io::Result<Arrival> {
        self.1.lock().await.recv().await.ok_or(ErrorKind::NotConnected.into())
    }
}
