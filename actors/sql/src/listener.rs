//! The ODBM actor: it accepts connections, and starts a thread for each.
//!
//! The engine is not async, so a session blocks while it waits for a lock. Its socket is watched by
//! its own thread, so a statement costs the system's actors nothing.

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use downey_actors::Hub;
use downey_actors::odbm::{Order, Service, Signal};
use downey_actors::terminal::Host;
use downey_runtime::env::{Listener, Stream};
use downey_runtime::supervision::{Child, Place};
use tokio::runtime::{Builder, Runtime};
use tokio::sync::{Semaphore, oneshot};

use crate::link::Link;
use crate::{Copybooks, session};

/// Threads beyond `sql.connections`, for clients that only cancel a statement or are refused.
const SPARE_THREADS: usize = 32;
/// Enough for the deepest tree that a statement may make. Few pages are used.
const STACK_BYTES: usize = 64 << 20;

/// The SQL service, for the control region to run on `listen.sql`.
pub fn odbm(copybooks: Copybooks) -> Service {
    let copybooks = Arc::new(copybooks);
    Arc::new(move |hub, listener| {
        let (hub, listener, copybooks) = (hub.clone(), listener.clone(), copybooks.clone());
        let threads =
            Arc::new(Semaphore::new(hub.settings.sql.connections as usize + SPARE_THREADS));
        Child::task("odbm", Place::Shared, move || {
            let (hub, listener) = (hub.clone(), listener.clone());
            let (copybooks, threads) = (copybooks.clone(), threads.clone());
            async move {
                loop {
                    match accept_one(&hub, &*listener, &copybooks, &threads).await {
                        Err(error) if error.kind() != io::ErrorKind::ConnectionAborted => {
                            tracing::warn!("the SQL listener cannot take a connection: {error}");
                            tokio::time::sleep(Duration::from_millis(100)).await;
                        }
                        _ => {}
                    }
                }
            }
        })
    })
}

/// A runtime that may be dropped inside another.
pub struct Reactor(Option<Runtime>);

impl std::ops::Deref for Reactor {
    type Target = Runtime;

    fn deref(&self) -> &Runtime {
        self.0.as_ref().expect("it is there until it is dropped")
    }
}

impl Drop for Reactor {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

/// Ends a session when the tree drops the task that stands for it.
struct Tether(Arc<Signal>);

impl Drop for Tether {
    fn drop(&mut self) {
        self.0.raise(Order::End);
    }
}

async fn accept_one(
    hub: &Arc<Hub>,
    listener: &dyn Listener,
    copybooks: &Arc<Copybooks>,
    threads: &Arc<Semaphore>,
) -> io::Result<()> {
    let reactor = Reactor(Some(Builder::new_current_thread().enable_all().build()?));
    let (stream, peer) = accept_into(&reactor, listener).await?;
    let Ok(thread) = threads.clone().try_acquire_owned() else {
        tracing::debug!("refused {peer}: SQL has reached sql.connections");
        return Ok(());
    };
    let (signal, (running, ended)) = (Arc::<Signal>::default(), oneshot::channel::<()>());
    let link =
        Link::new(reactor, stream, listener.encryption_on_request(), signal.clone(), &hub.settings);
    let (shared, copybooks) = (hub.clone(), copybooks.clone());
    std::thread::Builder::new().name("sql".into()).stack_size(STACK_BYTES).spawn(move || {
        session::serve(&shared, &copybooks, link, peer);
        drop((running, thread));
    })?;
    let tether = Tether(signal);
    hub.adopt("sql", peer, Box::pin(async move { drop((ended.await, tether)) }));
    Ok(())
}

/// A socket belongs to the runtime that is current as it is accepted.
async fn accept_into(
    reactor: &Reactor,
    listener: &dyn Listener,
) -> io::Result<(Stream, SocketAddr)> {
    let mut accepting = listener.accept();
    std::future::poll_fn(|context| {
        let _current = reactor.enter();
        accepting.as_mut().poll(context)
    })
    .await
}

/// Serves a fuzzer's connection to its end, on this thread.
#[doc(hidden)]
pub fn fuzz_session(hub: &Arc<Hub>, stream: Stream) -> io::Result<()> {
    let reactor = Reactor(Some(Builder::new_current_thread().enable_all().build()?));
    let link = Link::new(reactor, stream, None, Arc::default(), &hub.settings);
    session::serve(hub, &Copybooks::default(), link, ([127, 0, 0, 1], 0).into());
    Ok(())
}
