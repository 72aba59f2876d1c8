//! Knows which system is active, by asking each for its status.
//!
//! A wrong belief costs time, never safety: a system that has been replaced can acknowledge
//! nothing. So the finder believes whoever made the freshest claim, and needs no quorum.
//!
//! | A system                           | Becomes the active if                                    |
//! |------------------------------------|----------------------------------------------------------|
//! | says "active", after another role  | always: it has just taken over                           |
//! | says "active", as it did before    | there is none, or the one that we have has fallen silent |
//! | says anything else, or is gone     | never; if it was the active, there is none               |

use std::collections::BTreeMap;
use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use downey_runtime::Env;
use downey_runtime::env::Stream;
use downey_tls::Tls;
use downey_wire::http::{Role, Status};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep, timeout};

use crate::upstream::{self, Pool};

const PROBE_INTERVAL: Duration = Duration::from_millis(20);
/// An active that is silent for this long yields to another that claims the role.
const RIVAL_AFTER: Duration = Duration::from_millis(200);
/// An active that is silent for this long counts as gone, even with no rival.
const GONE_AFTER: Duration = Duration::from_secs(2);

/// Text that is not `HOST:PORT`.
#[derive(Debug, thiserror::Error)]
#[error(
    "{0:?} is not an address. Write the HOST:PORT of an HTTP listener, such as 127.0.0.1:8080."
)]
pub struct BadAddress(String);

impl BadAddress {
    pub(crate) fn check(address: &str) -> Result<(), Self> {
        let is_host = |host: &str| {
            let allowed = |c: char| c.is_ascii_alphanumeric() || ".-_[]:%".contains(c);
            !host.is_empty() && host.chars().all(allowed)
        };
        match address.rsplit_once(':') {
            Some((host, port)) if is_host(host) && matches!(port.parse::<u16>(), Ok(1..)) => Ok(()),
            _ => Err(Self(address.chars().take(100).collect())),
        }
    }
}

/// One system's time as the active.
pub(crate) struct Active {
    pub http: String,
    pub connect: Option<String>,
    pub id: String,
    pub pool: Pool,
    /// Its latest status, and when that came.
    heard: Mutex<(Status, Instant)>,
}

/// A system that listens on every interface is reached where its HTTP listener was.
fn reachable(address: &str, http: &str) -> String {
    match (address.parse::<SocketAddr>(), http.rsplit_once(':')) {
        (Ok(bound), Some((host, _))) if bound.ip().is_unspecified() => {
            format!("{host}:{}", bound.port())
        }
        _ => address.into(),
    }
}

impl Active {
    fn new(http: &str, status: Status) -> Self {
        Self {
            http: http.into(),
            connect: status.endpoints.connect.as_ref().map(|it| reachable(it, http)),
            id: status.id.clone(),
            pool: Pool::default(),
            heard: Mutex::new((status, Instant::now())),
        }
    }

    pub fn tn3270(&self) -> Option<String> {
        self.heard.lock().0.endpoints.tn3270.as_ref().map(|it| reachable(it, &self.http))
    }

    pub fn status(&self) -> Status {
        self.heard.lock().0.clone()
    }
}

pub(crate) type Belief = watch::Receiver<Option<Arc<Active>>>;

/// When the systems are asked.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Asking {
    Always,
    /// Only while someone holds a [`Belief`], so that an idle client costs nothing.
    OnDemand,
}

struct Shared {
    env: Env,
    tls: Option<Tls>,
    asking: Asking,
    needs_security: bool,
    active: watch::Sender<Option<Arc<Active>>>,
    demand: Notify,
    /// Why each address is not the active's.
    reasons: Mutex<BTreeMap<String, String>>,
}

pub(crate) struct Finder {
    shared: Arc<Shared>,
    probes: Mutex<BTreeMap<String, Probe>>,
}

struct Probe(AbortHandle);

impl Drop for Probe {
    fn drop(&mut self) {
        self.0.abort();
    }
}

impl Finder {
    pub fn new(env: Env, tls: Option<Tls>, asking: Asking, needs_security: bool) -> Self {
        let (active, demand) = (watch::Sender::new(None), Notify::new());
        let shared = Arc::new(Shared {
            env,
            tls,
            asking,
            needs_security,
            active,
            demand,
            reasons: Mutex::default(),
        });
        Self { shared, probes: Mutex::default() }
    }

    pub fn env(&self) -> &Env {
        &self.shared.env
    }

    /// Connects to the active's listener of some `kind`, such as `connect`, at `address`.
    pub async fn connect(&self, active: &Active, kind: &str, address: &str) -> Option<Stream> {
        let has_tls = kind == "http" || active.heard.lock().0.endpoints.has_tls(kind);
        let stream = self.shared.connect(address, has_tls.then_some(&active.http)).await;
        stream.inspect_err(|error| tracing::debug!("cannot connect to {address}: {error}")).ok()
    }

    /// Asks these addresses from now on, and no others.
    pub fn watch(&self, addresses: &[String]) {
        let mut probes = self.probes.lock();
        for (address, probe) in probes.extract_if(.., |address, _| !addresses.contains(address)) {
            drop(probe);
            self.shared.rule_out(&address, String::new());
            self.shared.reasons.lock().remove(&address);
        }
        for address in addresses {
            probes.entry(address.clone()).or_insert_with(|| {
                Probe(tokio::spawn(probe(self.shared.clone(), address.clone())).abort_handle())
            });
        }
    }

    pub fn belief(&self) -> Belief {
        let belief = self.shared.active.subscribe();
        if self.shared.asking == Asking::OnDemand {
            self.shared.demand.notify_waiters();
        }
        belief
    }

    /// What each system last said or did, for an error message.
    pub fn reasons(&self) -> String {
        let reasons = self.shared.reasons.lock();
        let each = reasons.iter().map(|(address, reason)| format!("{address}: {reason}"));
        let all = each.collect::<Vec<_>>().join("; ");
        if all.is_empty() { "none has said why".into() } else { all }
    }
}

impl Shared {
    /// A system's certificate is for the host under which its HTTP listener was found.
    async fn connect(&self, address: &str, secure_as: Option<&str>) -> io::Result<Stream> {
        let stream = self.env.network().connect(address).await?;
        Ok(match self.tls.as_ref().zip(secure_as) {
            Some((tls, http)) => Box::new(tls.secure(http, stream).await?),
            None => stream,
        })
    }

    fn claim(&self, address: &str, status: Status, has_taken_over: bool) {
        self.reasons.lock().remove(address);
        self.active.send_if_modified(|active| {
            if let Some(active) = active {
                let mut heard = active.heard.lock();
                // A new port for another listener is no reason to abandon what is under way.
                if active.http == address && heard.0.endpoints.connect == status.endpoints.connect {
                    *heard = (status, Instant::now());
                    return false;
                }
                if active.http != address && !has_taken_over && heard.1.elapsed() < RIVAL_AFTER {
                    return false;
                }
            }
            tracing::info!("the active is {} at {address}", status.id);
            *active = Some(Arc::new(Active::new(address, status)));
            true
        });
    }

    fn rule_out(&self, address: &str, reason: String) {
        if self.active.send_if_modified(|active| active.take_if(|it| it.http == address).is_some())
        {
            tracing::info!("{address} is no longer the active: {reason}");
        }
        self.reasons.lock().insert(address.into(), reason);
    }

    async fn ask(&self, address: &str, kept: &mut Option<Stream>) -> io::Result<Status> {
        // A kept connection may have been closed for being idle, which says nothing of the system.
        if let Some(mut stream) = kept.take()
            && let Ok(status) = upstream::status(&mut stream, address).await
        {
            *kept = Some(stream);
            return Ok(status);
        }
        let stream = kept.insert(self.connect(address, Some(address)).await?);
        upstream::status(stream, address).await
    }
}

async fn probe(shared: Arc<Shared>, address: String) {
    let (mut kept, mut had_other_role) = (None, false);
    loop {
        let demand = shared.demand.notified();
        if shared.asking == Asking::OnDemand && shared.active.receiver_count() == 0 {
            demand.await;
        }
        let answer = timeout(GONE_AFTER, shared.ask(&address, &mut kept)).await;
        match answer.unwrap_or_else(|_| Err(io::Error::other("it does not answer"))) {
            Ok(status)
                if status.role == Role::Active && shared.needs_security && !status.secured =>
            {
                shared.rule_out(&address, "it has security off".into());
            }
            Ok(status) if status.role == Role::Active => {
                shared.claim(&address, status, std::mem::take(&mut had_other_role));
            }
            Ok(status) => {
                had_other_role = true;
                shared.rule_out(&address, format!("its role is {:?}", status.role).to_lowercase());
            }
            Err(error) => {
                kept = None;
                shared.rule_out(&address, error.to_string());
            }
        }
        sleep(PROBE_INTERVAL).await;
    }
}
