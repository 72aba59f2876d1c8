//! A link between two servers that a test can cut.

use std::io::{Read, Write};
use std::net::{Shutdown, SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

/// The setting that has a server tell its partner to call the relay.
pub const BY_RELAY: &str = "xrf.host=127.0.0.2";

/// Listens on a server's port, at the address of [`BY_RELAY`].
pub struct Relay {
    address: SocketAddr,
    state: Arc<State>,
}

#[derive(Default)]
struct State {
    allowed_bytes: AtomicU64,
    ended: AtomicBool,
}

impl Relay {
    /// It carries `bytes`, and then holds everything back without closing.
    pub fn before(server: &str, bytes: u64) -> Self {
        let server: SocketAddr = server.parse().unwrap();
        let address = SocketAddr::from(([127, 0, 0, 2], server.port()));
        let listener = TcpListener::bind(address).unwrap();
        let state = Arc::new(State { allowed_bytes: bytes.into(), ..State::default() });
        let relay = Self { address, state: state.clone() };
        std::thread::spawn(move || {
            for near in listener.incoming().flatten().take_while(|_| !state.ended.load(SeqCst)) {
                let Ok(far) = TcpStream::connect(server) else { continue };
                for (from, to) in [(&near, &far), (&far, &near)] {
                    let (from, to) = (from.try_clone().unwrap(), to.try_clone().unwrap());
                    let state = state.clone();
                    std::thread::spawn(move || state.carry(from, to));
                }
            }
        });
        relay
    }

    pub fn allow(&self, bytes: u64) {
        self.state.allowed_bytes.store(bytes, SeqCst);
    }
}

impl State {
    fn carry(&self, mut from: TcpStream, mut to: TcpStream) {
        let (mut buffer, _) = ([0; 1024], to.set_nodelay(true));
        loop {
            let count = from.read(&mut buffer).unwrap_or(0);
            let spend = |left: u64| left.checked_sub(count.max(1) as u64);
            while self.allowed_bytes.fetch_update(SeqCst, SeqCst, spend).is_err()
                && !self.ended.load(SeqCst)
            {
                std::thread::sleep(Duration::from_millis(5));
            }
            if count == 0 || self.ended.load(SeqCst) || to.write_all(&buffer[..count]).is_err() {
                let _ = to.shutdown(Shutdown::Both);
                return;
            }
        }
    }
}

impl Drop for Relay {
    fn drop(&mut self) {
        self.state.ended.store(true, SeqCst);
        let _ = TcpStream::connect(self.address);
    }
}
