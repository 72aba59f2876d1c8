//! What the outside knows of a system. It outlives any one tree.

use downey_config::Name;
use downey_wire::http::{Endpoints, Role, Status};
use tokio::sync::watch;

use crate::shutdown::Shutdown;

/// A system's role, its addresses, and whether it has been told to shut down.
pub struct Presence {
    status: watch::Sender<Status>,
    shutdown: watch::Sender<Option<Shutdown>>,
}

impl Presence {
    /// A system that is starting.
    pub fn new(id: Name, endpoints: Endpoints) -> Self {
        let status =
            Status { id: id.to_string(), role: Role::Starting, protected: false, endpoints };
        Self { status: watch::Sender::new(status), shutdown: watch::Sender::new(None) }
    }

    /// What `GET /v1/status` answers.
    pub fn status(&self) -> Status {
        self.status.borrow().clone()
    }

    /// Changes the status.
    pub fn update(&self, change: impl FnOnce(&mut Status)) {
        self.status.send_modify(change);
    }

    /// The role. Only an active system takes input and schedules programs.
    pub fn role(&self) -> Role {
        self.status.borrow().role
    }

    /// Follows the status as it changes.
    pub fn watch(&self) -> watch::Receiver<Status> {
        self.status.subscribe()
    }

    /// Asks for an orderly shutdown. A freeze cuts a purge short; nothing takes a request back.
    pub fn request_shutdown(&self, kind: Shutdown) {
        self.shutdown.send_modify(|requested| *requested = (*requested).max(Some(kind)));
    }

    /// The shutdown that was asked for, if any.
    pub fn shutdown(&self) -> Option<Shutdown> {
        *self.shutdown.borrow()
    }

    /// Waits until a shutdown is asked for.
    pub async fn shutdown_requested(&self) {
        let _ = self.shutdown.subscribe().wait_for(Option::is_some).await;
    }
}
