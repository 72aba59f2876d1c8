//! A logical link, and the actor that keeps it in session.
//!
//! Both ends call, so either may restart or be taken over, and only one needs the other's address. A
//! new call replaces a session, whose other end may be gone without a word. When two calls cross,
//! that of the system with the lower name stands.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use downey_config::settings::msc::Whereabouts;
use downey_config::{LogicalLink, Name, PhysicalLink};
use downey_msc::frame::{Call, Frame};
use downey_msc::handshake::{Agreement, Hello, Ledger, agree};
use downey_runtime::supervision::{Child, Fault, Place};
use downey_xrf::{Greeting, witness};
use futures_util::future::select_ok;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};

use super::wire::Wire;
use super::{ledger, session};
use crate::Hub;
use crate::message::excerpt;

const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_millis(500);
/// The most messages to the master terminal about one outage.
const MAX_COMPLAINTS: usize = 8;

/// Why there is no session, or no longer.
pub(super) struct Trouble(pub String);

impl<E: std::error::Error> From<E> for Trouble {
    fn from(error: E) -> Self {
        Self(error.to_string())
    }
}

/// How far a link has got.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Phase {
    /// It does nothing, because it is stopped or this system takes no input.
    Idle,
    /// It calls its partner, and waits to be called.
    Connecting,
    Active,
}

/// One logical link.
pub(crate) struct Link {
    pub name: Name,
    phase: watch::Sender<Phase>,
    stopped: watch::Sender<bool>,
    trouble: Mutex<String>,
    /// The troubles that the master terminal has heard of since the last session.
    told: Mutex<BTreeSet<String>>,
    /// A stop does not wait for what is in flight.
    pub hurried: AtomicBool,
    /// Its calls restart the other end, until there is a session.
    pub restarts: AtomicBool,
    /// The next session may begin although the ends have lost step.
    pub cold: AtomicBool,
    pub traced: AtomicBool,
    pub sent: AtomicU64,
    pub received: AtomicU64,
    /// Messages that have left, and are not known to have arrived.
    pub in_doubt: AtomicU64,
    pub sessions: AtomicU64,
    /// The remote transactions that have had input since the session last looked.
    pub(super) offered: Mutex<BTreeSet<Name>>,
    pub(super) stirred: Notify,
    call: Mutex<Option<Wire>>,
    called: Notify,
}

impl Link {
    pub(super) fn new(name: Name) -> Self {
        Self {
            name,
            phase: watch::Sender::new(Phase::Idle),
            stopped: watch::Sender::new(false),
            trouble: Mutex::default(),
            told: Mutex::default(),
            hurried: AtomicBool::default(),
            restarts: AtomicBool::default(),
            cold: AtomicBool::default(),
            traced: AtomicBool::default(),
            sent: AtomicU64::default(),
            received: AtomicU64::default(),
            in_doubt: AtomicU64::default(),
            sessions: AtomicU64::default(),
            offered: Mutex::default(),
            stirred: Notify::new(),
            call: Mutex::default(),
            called: Notify::new(),
        }
    }

    pub fn phase(&self) -> Phase {
        *self.phase.borrow()
    }

    pub fn is_with_another_member(&self, hub: &Hub) -> bool {
        hub.store.plex().is_some() && self.phase() == Phase::Idle && !self.is_stopped()
    }

    pub fn is_stopped(&self) -> bool {
        *self.stopped.borrow()
    }

    pub fn is_active(&self) -> bool {
        self.phase() == Phase::Active && !self.is_stopped()
    }

    /// Its state, in the words of `/DISPLAY`.
    pub fn status(&self) -> &'static str {
        match (self.is_stopped(), self.phase()) {
            (true, Phase::Idle) => "PSTOPPED IDLE",
            (true, _) => "PSTOPPED NOTIDLE",
            (false, Phase::Idle) => "IDLE",
            (false, Phase::Connecting) => "CONNECTING",
            (false, Phase::Active) => "ACTIVE",
        }
    }

    /// Why it has no session; empty if it has one.
    pub fn trouble(&self) -> String {
        self.trouble.lock().clone()
    }

    pub async fn idle(&self) {
        let _ = self.phase.subscribe().wait_for(|&phase| phase == Phase::Idle).await;
    }

    /// Says that a remote transaction has input.
    pub fn offer(&self, code: Name) {
        self.offered.lock().insert(code);
        self.stirred.notify_one();
    }

    pub(super) fn set_stopped(&self, stopped: bool) {
        self.stopped.send_replace(stopped);
        self.stirred.notify_one();
    }

    async fn until_stopped_is(&self, stopped: bool) {
        let _ = self.stopped.subscribe().wait_for(|&now| now == stopped).await;
    }

    pub(super) fn show(&self, ledger: Ledger, acknowledged: u64) {
        self.sent.store(ledger.sent, Ordering::Relaxed);
        self.received.store(ledger.received, Ordering::Relaxed);
        self.in_doubt.store(ledger.sent - acknowledged, Ordering::Relaxed);
    }

    /// Hands it a call from its partner, which replaces any that it has not taken yet.
    pub(super) fn ring(&self, wire: Wire) {
        *self.call.lock() = Some(wire);
        self.called.notify_one();
    }

    async fn rung(&self) {
        while self.call.lock().is_none() {
            self.called.notified().await;
        }
    }

    /// Shows its trouble, and tells the master terminal unless that knows.
    fn complain(&self, hub: &Hub, number: u16, Trouble(trouble): Trouble) -> Result<(), Fault> {
        self.trouble.lock().clone_from(&trouble);
        let mut told = self.told.lock();
        if told.len() < MAX_COMPLAINTS && told.insert(trouble.clone()) {
            hub.tell_master(format!(
                "MSC001 LINK {number} is down, and its messages wait: {trouble}"
            ))?;
        }
        Ok(())
    }
}

pub(super) fn actor_name(link: Name) -> String {
    format!("link {link}")
}

pub(super) fn child(hub: &Arc<Hub>, link: &Arc<Link>) -> Child {
    let (hub, link) = (hub.clone(), link.clone());
    Child::task(actor_name(link.name), Place::Shared, move || run(hub.clone(), link.clone()))
}

/// Leaves the link idle, however its actor ends.
struct Busy<'a>(&'a Link);

impl Drop for Busy<'_> {
    fn drop(&mut self) {
        self.0.phase.send_replace(Phase::Idle);
    }
}

async fn run(hub: Arc<Hub>, link: Arc<Link>) -> Result<(), Fault> {
    let (_busy, mut pause) = (Busy(&link), Duration::ZERO);
    let _duty = hub.duty(&actor_name(link.name)).await?;
    loop {
        while link.is_stopped() || !hub.presence.takes_input() {
            link.phase.send_replace(Phase::Idle);
            *link.call.lock() = None;
            link.until_stopped_is(false).await;
            pause = Duration::ZERO;
            if !hub.presence.takes_input() {
                sleep(FIRST_PAUSE).await;
            }
        }
        link.phase.send_replace(Phase::Connecting);
        let layout = hub.msc.layout();
        let Some(logical) = layout.network.links.get(&link.name) else { return Ok(()) };
        let opening = Opening { hub: &hub, link: &link, logical };
        let opened = tokio::select! {
            biased;
            () = link.until_stopped_is(true) => continue,
            opened = opening.open(layout.network.physical_of(logical), pause) => opened,
        };
        pause = (pause * 2).clamp(FIRST_PAUSE, LONGEST_PAUSE);
        let (wire, agreement, theirs) = match opened {
            Ok(opened) => opened,
            Err(trouble) => {
                link.complain(&hub, logical.number, trouble)?;
                continue;
            }
        };
        *link.call.lock() = None;
        link.trouble.lock().clear();
        link.told.lock().clear();
        link.restarts.store(false, Ordering::Relaxed);
        link.sessions.fetch_add(1, Ordering::Relaxed);
        link.phase.send_replace(Phase::Active);
        let (number, partner, began) = (logical.number, theirs.system, tokio::time::Instant::now());
        tracing::info!("DFS2160I LINK {number} STARTED WITH {partner}");
        if let Some(how) = &agreement.forced_past {
            hub.tell_master(format!("MSC007 LINK {number} was forced to start: {how}."))?;
        }
        let ended = tokio::select! {
            biased;
            () = link.rung() => Ok(()),
            ended = session::run(&hub, &link, logical, wire, (agreement, theirs)) => ended,
        };
        link.phase.send_replace(Phase::Connecting);
        match ended {
            Ok(()) => tracing::info!("DFS2169I LINK {number} ENDED ITS SESSION WITH {partner}"),
            Err(trouble) => link.complain(&hub, number, trouble)?,
        }
        if began.elapsed() > LONGEST_PAUSE {
            pause = FIRST_PAUSE;
        }
    }
}

/// The way to one session.
struct Opening<'a> {
    hub: &'a Hub,
    link: &'a Link,
    logical: &'a LogicalLink,
}

impl Opening<'_> {
    /// Takes a call, or makes one after about `pause`, and shakes hands.
    async fn open(
        &self,
        physical: Option<&PhysicalLink>,
        pause: Duration,
    ) -> Result<(Wire, Agreement, Hello), Trouble> {
        let (hub, link) = (self.hub, self.link);
        let pause = pause / 2 + pause.mul_f32((hub.env().random() % 100) as f32 / 100.0);
        let Some(physical) = physical else {
            sleep(pause).await;
            return Err(Trouble("it has no MSPLINK; /MSASSIGN LINK gives it one".into()));
        };
        if let Some(plex) = hub.store.plex()
            && (physical.system == hub.settings.msc_name()
                || plex.members().iter().any(|member| member.name == physical.system.as_str()))
        {
            sleep(LONGEST_PAUSE).await;
            let system = physical.system;
            return Err(Trouble(format!("DFS2149I {system} shares this system's queues")));
        }
        let (patience, is_senior) =
            (hub.settings.msc.timeout, hub.settings.msc_name() < physical.system);
        let too_slow =
            |_| Trouble(format!("{} did not answer within msc.timeout", physical.system));
        let dialled = tokio::select! {
            biased;
            () = link.rung() => None,
            () = sleep(pause) => tokio::select! {
                biased;
                // A partner that calls soon after it has started gets through meanwhile.
                () = async { link.rung().await; if is_senior { sleep(LONGEST_PAUSE).await } } => None,
                dialled = timeout(patience, self.dial(physical)) => Some(dialled.map_err(too_slow)??),
            },
        };
        let (mut wire, theirs) = match dialled {
            Some((wire, theirs)) => (wire, Some(theirs)),
            None => (link.call.lock().take().expect("only this actor takes a call"), None),
        };
        let shake = async {
            let ours = self.hello(physical).await?;
            wire.say(Frame::Hello(ours.clone())).await?;
            let theirs = match theirs {
                Some(theirs) => theirs,
                None => hear_hello(&mut wire).await?,
            };
            Ok::<_, Trouble>((agree(&ours, &theirs)?, theirs))
        };
        let (agreement, theirs) = timeout(patience, shake).await.map_err(too_slow)??;
        Ok((wire, agreement, theirs))
    }

    /// Calls every address at once, since only the partner's active system answers.
    async fn dial(&self, physical: &PhysicalLink) -> Result<(Wire, Hello), Trouble> {
        let (env, system) = (self.hub.env(), physical.system);
        let known = physical.address.as_ref().or(self.hub.settings.msc.partners.get(&system));
        let addresses: Vec<String> = match known.and_then(|text| Whereabouts::parse(text)) {
            Some(Whereabouts::Addresses(all)) => all.into_iter().map(String::from).collect(),
            Some(Whereabouts::Witness(url)) => {
                let record = witness::open(env, url).map_err(Trouble)?.read().await;
                let record = record.map_err(|it| Trouble(format!("{url} cannot be read: {it}")))?;
                let address = record.and_then(|mut record| record.active.addresses.remove("peer"));
                vec![address.ok_or_else(|| Trouble(format!("{url} names no active system")))?]
            }
            // Why the last call came to nothing says more than that it waits for the next.
            None if self.link.trouble().starts_with("MSC") => {
                return Err(Trouble(self.link.trouble()));
            }
            None => {
                return Err(Trouble(format!(
                    "it waits for a call, as msc.partners.{system} is not set"
                )));
            }
        };
        let call = Call {
            system: self.hub.settings.msc_name(),
            partner: self.logical.partner,
            restarts: self.link.restarts.load(Ordering::Relaxed),
        };
        let troubles = Mutex::new(BTreeSet::new());
        let attempt = async |address: &str| {
            let mut wire = Wire::new(env.call_peer(address).await?);
            wire.writer.buffer.extend(Greeting::Msc.bytes());
            wire.say(Frame::Call(call.clone())).await?;
            let theirs = hear_hello(&mut wire).await?;
            Ok::<_, Trouble>((wire, theirs))
        };
        let (attempt, noted) = (&attempt, &troubles);
        let attempts = addresses.iter().map(|address| {
            Box::pin(async move {
                let note = |Trouble(it)| noted.lock().insert(format!("{address}: {it}"));
                attempt(address).await.map_err(note)
            })
        });
        let answered = select_ok(attempts).await.map(|(answered, _)| answered);
        answered.map_err(|_| Trouble(Vec::from_iter(troubles.lock().clone()).join("; ")))
    }

    async fn hello(&self, physical: &PhysicalLink) -> Result<Hello, Trouble> {
        let (hub, partner) = (self.hub, self.logical.partner);
        let read_or_make = async |unit: &mut downey_runtime::Unit| {
            if let Some(ledger) = ledger::read(unit, partner).await? {
                return Ok(ledger);
            }
            let ledger = Ledger { identity: hub.env().random(), ..Ledger::default() };
            ledger::write(unit, partner, ledger).map(|()| ledger)
        };
        let (ledger, token) = hub.transact(read_or_make).await?;
        Ok(Hello {
            system: hub.settings.msc_name(),
            expects: physical.required_name(),
            sysids: hub.msc.layout().locals.clone(),
            buffer_bytes: physical.buffer_bytes,
            forced: self.logical.forced,
            cold: self.link.cold.load(Ordering::Relaxed),
            timeout_ms: hub.settings.msc.timeout.as_millis() as u64,
            ledger: hub.store.gate().release(token.hold(ledger)).await?,
        })
    }
}

async fn hear_hello(wire: &mut Wire) -> Result<Hello, Trouble> {
    match wire.hear().await? {
        Frame::Hello(hello) => Ok(hello),
        Frame::Refusal(why) => Err(Trouble(excerpt(why.as_bytes(), 300))),
        _ => Err(downey_msc::Violation::Misplaced.into()),
    }
}
