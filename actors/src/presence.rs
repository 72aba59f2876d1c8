//! What the outside knows of a system. It outlives any one tree.

use std::sync::atomic::{AtomicBool, Ordering};

use downey_config::Name;
use downey_wire::http::{Endpoints, Role, Status};
use downey_xrf::Standby;
use tokio::sync::watch;

use crate::Refusal;
use crate::shutdown::Shutdown;

/// A system's role, its addresses, and whether it has been told to shut down.
pub struct Presence {
    status: watch::Sender<Status>,
    shutdown: watch::Sender<Option<Shutdown>>,
    standby: Option<Standby>,
    input_closed: AtomicBool,
}

impl Presence {
    /// A system that is starting.
    pub fn new(id: Name, endpoints: Endpoints) -> Self {
        let status = Status {
            id: id.to_string(),
            role: Role::Starting,
            protected: false,
            secured: false,
            endpoints,
            active: None,
            lag: None,
            tracker_lag: None,
            plex: None,
        };
        Self {
            status: watch::Sender::new(status),
            shutdown: watch::Sender::new(None),
            standby: None,
            input_closed: AtomicBool::new(false),
        }
    }

    /// The same system, as one of a pair or as a tracker.
    pub fn with_standby(self, standby: Option<Standby>) -> Self {
        Self { standby, ..self }
    }

    /// Its standby, if it has one.
    pub fn standby(&self) -> Option<&Standby> {
        self.standby.as_ref()
    }

    /// Closes the way in for a planned switch, while admitted input still runs, or opens it again.
    pub fn set_input_closed(&self, closed: bool) {
        self.input_closed.store(closed, Ordering::Release);
    }

    /// Whether it takes new input.
    pub fn takes_input(&self) -> bool {
        self.role() == Role::Active
            && self.shutdown().is_none()
            && !self.input_closed.load(Ordering::Acquire)
    }

    /// The refusal for input that it does not take, which names the active if it knows one.
    pub fn not_active(&self) -> Refusal {
        match self.status().active {
            Some(Endpoints { http: Some(http), connect: Some(connect), .. }) => {
                Refusal::ActiveElsewhere { http: http.into(), connect: connect.into() }
            }
            _ => Refusal::NotActive,
        }
    }

    /// What `GET /v1/status` answers.
    pub fn status(&self) -> Status {
        let mut status = self.status.borrow().clone();
        if let Some(standby) = &self.standby {
            crate::standby::describe(&mut status, &standby.view());
        }
        status.plex.iter_mut().for_each(|plex| plex.draining |= self.shutdown().is_some());
        status
    }

    /// Whether `/STOP VGRS` has asked gateways to spare this member of a plex.
    pub fn is_drained(&self) -> bool {
        self.status.borrow().plex.as_ref().is_some_and(|plex| plex.draining)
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
