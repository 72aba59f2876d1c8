//! Where handshakes take place.
//!
//! A stranger can ask for a signature, which costs as much as many transactions. So handshakes
//! have one thread of their own, at a low priority, and the thread that serves terminals gets a
//! connection only once it is secure. One that has sent nothing takes no seat, and so no memory.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::{Builder, Handle};
use tokio::sync::{Semaphore, oneshot};
use tokio::task::AbortHandle;
use tokio::time::sleep;

/// While every seat is taken, a caller that has had one for this long must give it up.
const CROWDED_PATIENCE: Duration = Duration::from_secs(1);

/// A thread for handshakes, which are bounded in number and in time. It ends with its last clone.
#[derive(Clone)]
pub struct Lobby {
    thread: Handle,
    seats: Arc<Semaphore>,
    pub(crate) timeout: Duration,
    _open: Arc<oneshot::Sender<()>>,
}

struct Abort(AbortHandle);

impl Drop for Abort {
    fn drop(&mut self) {
        self.0.abort();
    }
}

impl Lobby {
    /// Has `seats` handshakes under way at most, and gives each caller `timeout` in all.
    pub fn open(seats: usize, timeout: Duration) -> io::Result<Self> {
        let (open, closed) = oneshot::channel::<()>();
        let (built, outcome) = std::sync::mpsc::sync_channel(1);
        std::thread::Builder::new().name("tls".into()).spawn(move || {
            #[cfg(target_os = "linux")]
            let _ = rustix::process::nice(5);
            match Builder::new_current_thread().enable_time().build() {
                Ok(runtime) => {
                    let _ = built.send(Ok(runtime.handle().clone()));
                    let _ = runtime.block_on(closed);
                }
                Err(error) => drop(built.send(Err(error))),
            }
        })?;
        let (thread, seats) = (outcome.recv().map_err(io::Error::other)??, Semaphore::new(seats));
        Ok(Self { thread, seats: Arc::new(seats), timeout, _open: Arc::new(open) })
    }

    /// Runs `work` on the lobby's thread, for as long as somebody waits for it.
    pub(crate) async fn run<T: Send + 'static>(
        &self,
        work: impl Future<Output = io::Result<T>> + Send + 'static,
    ) -> io::Result<T> {
        let task = self.thread.spawn(work);
        let _abort = Abort(task.abort_handle());
        task.await?
    }

    /// Runs a handshake once it has a seat. Gives none if it had to make room.
    pub(crate) async fn seated<T>(&self, handshake: impl Future<Output = T>) -> Option<T> {
        let _seat = self.seats.acquire().await.ok()?;
        let crowded = async {
            sleep(CROWDED_PATIENCE).await;
            while self.seats.available_permits() > 0 {
                sleep(CROWDED_PATIENCE / 4).await;
            }
        };
        tokio::select! {
            biased;
            outcome = handshake => Some(outcome),
            () = crowded => None,
        }
    }
}
