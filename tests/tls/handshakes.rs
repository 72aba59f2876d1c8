//! Handshakes that never end, and streams under pressure.

use downey_tls::{Acceptor, Callers, Files, Lobby, Notice};
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::{Site, block_on, transact};
use crate::harness::{Connection, Folder, PATIENCE, Server};

/// Sends the start of a hello, and no more.
fn stall(server: &Server) -> Connection {
    let mut client = server.open("connect");
    client.write([22, 3, 1, 1, 0, 1]).unwrap();
    client
}

#[test]
fn a_handshake_that_stalls_is_given_up() {
    let site = Site::bank();
    let mut server = site.serve(&["tls.handshake_timeout=500ms"]);
    for client in [stall(&server), server.open("connect"), server.open("http")] {
        assert_eq!(client.until_closed(), b"");
    }
    server.wait_for_output("longer than tls.handshake_timeout");
}

#[test]
fn stalled_handshakes_make_room_for_others() {
    let site = Site::bank();
    let mut server = site.serve(&["tls.handshake_timeout=1h", "tls.handshakes=4"]);
    let _silent: Vec<_> = (0..50).map(|_| server.open("connect")).collect();
    let _stalled: Vec<_> = (0..8).map(|_| stall(&server)).collect();
    server.wait_for_output("while all of tls.handshakes were under way");
    assert_eq!(transact(server.address("connect"), &site.trust(), "BALANCE 1"), "OK 0");
    server.terminate().succeeds();
}

/// rustls keeps what the socket has no room for, and the protocols do not flush.
#[test]
fn what_counts_as_written_arrives_without_a_flush() {
    let site = Site::new(Folder::unloaded_bank());
    let identity = Some((site.0.join("tls/system.pem"), site.0.join("tls/system.key")));
    let (files, lobby) = (Files { identity, authority: None }, Lobby::open(1, PATIENCE).unwrap());
    let acceptor =
        Acceptor::new("test", files, Callers::Anyone, Notice::default(), &lobby).unwrap();
    let mut random = fastrand::Rng::with_seed(1);
    let sent: Vec<u8> = std::iter::repeat_with(|| random.u8(..)).take(300_000).collect();
    let (near, far) = tokio::io::duplex(1000);
    let mut server = acceptor.accept(far, ([127, 0, 0, 1], 1).into());
    let receive = async {
        let mut client = site.trust().secure("localhost", near).await.unwrap();
        let mut received = vec![0; sent.len()];
        client.read_exact(&mut received).await.map(|_| received)
    };
    let both = async { tokio::try_join!(server.write_all(&sent), receive) };
    let ((), received) =
        block_on(async { tokio::time::timeout(PATIENCE, both).await }).unwrap().unwrap();
    assert!(received == sent);
}
