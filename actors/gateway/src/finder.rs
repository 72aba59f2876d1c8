//! Knows which systems are active, by asking each for its status.
//!
//! A wrong belief costs time, never safety: a system that has been replaced can acknowledge
//! nothing. So the finder believes whoever made the freshest claim, and needs no quorum.
//!
//! | A system                           | Becomes the active if                                    |
//! |------------------------------------|----------------------------------------------------------|
//! | says "active", after another role  | always: it has just taken over                           |
//! | says "active", as it did before    | there is none, or the one that we have has fallen silent |
//! | says anything else, or is gone     | never; if it was the active, there is none               |
//!
//! The members of an IMSplex are all active at once, and each names the others. An address that was
//! learnt that way counts only while its system says that it is of the same plex.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::net::SocketAddr;
use std::sync::atomic::AtomicU64;
use std::sync::{Arc, Weak};
use std::time::Duration;

use downey_runtime::Env;
use downey_runtime::env::Stream;
use downey_tls::Tls;
use downey_wire::http::{PlexStatus, Role, Status};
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
/// The most addresses that are learnt from members.
const MAX_LEARNT: usize = 64;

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
    pub is_member: bool,
    /// How many requests and sessions it has now.
    pub open: AtomicU64,
    /// How many all systems have been given, and which of those was its latest.
    pub turns: Arc<AtomicU64>,
    pub last_turn: AtomicU64,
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
    fn new(http: &str, status: Status, turns: Arc<AtomicU64>) -> Self {
        Self {
            http: http.into(),
            connect: status.endpoints.connect.as_ref().map(|it| reachable(it, http)),
            id: status.id.clone(),
            pool: Pool::default(),
            is_member: status.plex.is_some(),
            open: AtomicU64::new(0),
            turns,
            last_turn: AtomicU64::new(0),
            heard: Mutex::new((status, Instant::now())),
        }
    }

    pub fn tn3270(&self) -> Option<String> {
        self.heard.lock().0.endpoints.tn3270.as_ref().map(|it| reachable(it, &self.http))
    }

    pub fn status(&self) -> Status {
        self.heard.lock().0.clone()
    }

    fn of_plex<T: Default>(&self, read: impl FnOnce(&PlexStatus) -> T) -> T {
        self.heard.lock().0.plex.as_ref().map(read).unwrap_or_default()
    }

    pub fn is_draining(&self) -> bool {
        self.of_plex(|plex| plex.draining)
    }

    /// How many members joined before it.
    pub fn seniority(&self) -> u64 {
        self.of_plex(|plex| plex.members.iter().take_while(|it| it.id != self.id).count() as u64)
    }

    pub fn is_slow(&self) -> bool {
        self.heard.lock().1.elapsed() >= RIVAL_AFTER
    }
}

/// The active, if there is one; or the members of a plex.
pub(crate) type Belief = watch::Receiver<Vec<Arc<Active>>>;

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
    active: watch::Sender<Vec<Arc<Active>>>,
    /// The id of the plex whose members are believed.
    plex: Mutex<Option<String>>,
    turns: Arc<AtomicU64>,
    demand: Notify,
    /// Why each address is not the active's.
    reasons: Mutex<BTreeMap<String, String>>,
}

pub(crate) struct Finder {
    shared: Arc<Shared>,
    roster: Arc<Mutex<Roster>>,
}

/// Whom to ask.
#[derive(Default)]
struct Roster {
    given: Vec<String>,
    /// The addresses that members have named. While no member is active, they stay.
    learnt: BTreeSet<String>,
    probes: BTreeMap<String, Probe>,
}

struct Probe(AbortHandle);

impl Drop for Probe {
    fn drop(&mut self) {
        self.0.abort();
    }
}

impl Finder {
    pub fn new(env: Env, tls: Option<Tls>, asking: Asking, needs_security: bool) -> Self {
        let (active, demand) = (watch::Sender::new(Vec::new()), Notify::new());
        let shared = Arc::new(Shared {
            env,
            tls,
            asking,
            needs_security,
            active,
            plex: Mutex::default(),
            turns: Arc::default(),
            demand,
            reasons: Mutex::default(),
        });
        Self { shared, roster: Arc::default() }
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

    /// Asks these addresses from now on, and those of their plex.
    pub fn watch(&self, addresses: &[String]) {
        self.shared.revise(&self.roster, |roster| roster.given = addresses.into());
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

    /// Changes the roster, and starts and ends probes to match.
    fn revise(self: &Arc<Self>, roster: &Arc<Mutex<Roster>>, change: impl FnOnce(&mut Roster)) {
        let mut locked = roster.lock();
        change(&mut locked);
        let Roster { given, learnt, probes } = &mut *locked;
        let is_wanted = |address: &String| given.contains(address) || learnt.contains(address);
        for (address, probe) in probes.extract_if(.., |address, _| !is_wanted(address)) {
            drop(probe);
            self.rule_out(&address, "it has left".into());
            self.reasons.lock().remove(&address);
        }
        for address in given.iter().chain(&*learnt) {
            probes.entry(address.clone()).or_insert_with(|| {
                let probe = probe(self.clone(), Arc::downgrade(roster), address.clone());
                Probe(tokio::spawn(probe).abort_handle())
            });
        }
    }

    /// Has the addresses asked that the active members name, and those at which they answer.
    fn learn(self: &Arc<Self>, roster: &Arc<Mutex<Roster>>) {
        let actives = self.active.borrow().clone();
        let mut learnt: BTreeSet<_> = actives.iter().map(|active| active.http.clone()).collect();
        for active in &actives {
            for member in active.of_plex(|plex| plex.members.clone()) {
                let is_new = actives.iter().all(|known| known.id != member.id);
                let address = member.http.filter(|it| BadAddress::check(it).is_ok());
                if let Some(address) = address.filter(|_| is_new && learnt.len() < MAX_LEARNT) {
                    learnt.insert(reachable(&address, &active.http));
                }
            }
        }
        if !learnt.is_empty() {
            self.revise(roster, |roster| roster.learnt = learnt);
        }
    }

    /// Why a system that says that it is active cannot be used beside the others, if so.
    fn objection(&self, status: &Status, is_given: bool) -> Option<&'static str> {
        let (mut ours, theirs) = (self.plex.lock(), status.plex.as_ref().map(|plex| &plex.id));
        if self.needs_security && !status.secured {
            return Some("it has security off");
        } else if ours.as_ref() != theirs && is_given && self.active.borrow().is_empty() {
            *ours = theirs.cloned();
        }
        let is_ours = ours.as_ref() == theirs && (is_given || theirs.is_some());
        (!is_ours).then_some("it does not share the data of the systems in use")
    }

    /// Says whether the members, or what one says of them, may have changed.
    fn claim(&self, address: &str, status: Status, has_taken_over: bool) -> bool {
        self.reasons.lock().remove(address);
        let is_member = status.plex.is_some();
        let is_news = self.active.send_if_modified(|actives| {
            for active in &*actives {
                let mut heard = active.heard.lock();
                let is_same = active.http == address && active.id == status.id;
                // A new port for another listener is no reason to abandon what is under way.
                if is_same && heard.0.endpoints.connect == status.endpoints.connect {
                    let is_news = heard.0.plex != status.plex;
                    *heard = (status, Instant::now());
                    return is_news;
                }
                // A member may answer at two addresses.
                let is_rival = active.http != address && (!is_member || active.id == status.id);
                if is_rival && (is_member || !has_taken_over) && heard.1.elapsed() < RIVAL_AFTER {
                    return false;
                }
            }
            actives.retain(|it| is_member && it.http != address && it.id != status.id);
            match is_member {
                true => tracing::info!("the member {} is at {address}", status.id),
                false => tracing::info!("the active is {} at {address}", status.id),
            }
            actives.push(Arc::new(Active::new(address, status, self.turns.clone())));
            true
        });
        is_news && is_member
    }

    /// Says whether a member has gone. The others may already name a new address for it.
    fn rule_out(&self, address: &str, reason: String) -> bool {
        let mut gone = None;
        self.active.send_if_modified(|actives| {
            gone = actives.extract_if(.., |it| it.http == address).last();
            gone.is_some()
        });
        if gone.is_some() {
            tracing::info!("{address} is no longer active: {reason}");
        }
        self.reasons.lock().insert(address.into(), reason);
        gone.is_some_and(|it| it.is_member)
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

async fn probe(shared: Arc<Shared>, roster: Weak<Mutex<Roster>>, address: String) {
    let (mut kept, mut had_other_role) = (None, false);
    loop {
        let demand = shared.demand.notified();
        if shared.asking == Asking::OnDemand && shared.active.receiver_count() == 0 {
            demand.await;
        }
        let answer = timeout(GONE_AFTER, shared.ask(&address, &mut kept)).await;
        let Some(roster) = roster.upgrade() else { return };
        let is_news = match answer.unwrap_or_else(|_| Err(io::Error::other("it does not answer"))) {
            Ok(status) if status.role == Role::Active => {
                let is_given = roster.lock().given.contains(&address);
                match shared.objection(&status, is_given) {
                    Some(objection) => shared.rule_out(&address, objection.into()),
                    None => shared.claim(&address, status, std::mem::take(&mut had_other_role)),
                }
            }
            Ok(status) => {
                had_other_role = true;
                shared.rule_out(&address, format!("its role is {:?}", status.role).to_lowercase())
            }
            Err(error) => {
                kept = None;
                shared.rule_out(&address, error.to_string())
            }
        };
        if is_news {
            shared.learn(&roster);
        }
        // A probe must not keep the roster that ends it.
        drop(roster);
        sleep(PROBE_INTERVAL).await;
    }
}
