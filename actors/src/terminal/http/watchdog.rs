//! actix-web times only the first request's head. A client could begin a second and never end it,
//! or take a reply a byte at a time, and so keep its connection and its buffers for ever.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

/// Counts the requests of one connection.
#[derive(Clone, Default)]
pub(super) struct Watchdog(Rc<Counts>);

#[derive(Default)]
struct Counts {
    begun: Cell<u64>,
    ended: Cell<u64>,
}

/// A request that a route is working on.
pub(super) struct Busy(Rc<Counts>);

impl Drop for Busy {
    fn drop(&mut self) {
        self.0.ended.update(|count| count + 1);
    }
}

impl Watchdog {
    pub fn begin(&self) -> Busy {
        self.0.begun.update(|count| count + 1);
        Busy(self.0.clone())
    }

    /// Runs a connection until no route has worked for it in a whole `period`.
    pub async fn watch(self, period: Duration, connection: impl Future) {
        let dozed = async {
            loop {
                let ended = self.0.ended.get();
                tokio::time::sleep(period).await;
                if self.0.begun.get() == ended {
                    return;
                }
            }
        };
        tokio::select! {
            biased;
            _ = connection => {}
            () = dozed => {}
        }
    }
}
