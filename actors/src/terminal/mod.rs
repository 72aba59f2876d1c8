//! Listeners, and one terminal for each connection that they accept.

pub mod connect;
pub mod http;

use std::io;
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use downey_runtime::env::{Listener, Stream};

use crate::{Hub, groups};

/// Accepts connections for ever, and runs what `terminal` makes of each as an actor of the network
/// group. Past the limit, a connection is closed at once.
async fn accept<F: Future<Output = ()> + 'static>(
    hub: &Arc<Hub>,
    listener: &dyn Listener,
    kind: &str,
    terminal: impl Fn(Stream, SocketAddr) -> F,
) -> ! {
    let open = Rc::new(());
    loop {
        match listener.accept().await {
            Ok((stream, peer))
                if Rc::strong_count(&open) <= hub.settings.limits.connections as usize =>
            {
                let (counted, session) = (open.clone(), terminal(stream, peer));
                let name = format!("{kind} {peer} {:08x}", hub.env().random() as u32);
                hub.supervisor.adopt(groups::NETWORK, name, async move {
                    session.await;
                    drop(counted);
                });
            }
            Ok((_, peer)) => {
                tracing::debug!("refused {peer}: {kind} has reached limits.connections")
            }
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                tracing::warn!("the {kind} listener cannot accept a connection: {error}");
                tokio::time::sleep(Duration::from_millis(100)).await;
            }
        }
    }
}
