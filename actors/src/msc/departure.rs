//! Decides which messages leave this system, and makes parcels of them.
//!
//! The input system keeps nothing about a message that has left but its idempotency key and its
//! terminal's desk. The message carries a *ticket*: itself, without its text. Programs that switch
//! pass the ticket on, and the answer brings it back, where it is settled as if the program had run
//! there. So replies, keys, held output and conversations work alike on any number of systems.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use downey_config::{Name, Sysid};
use downey_msc::{Candidate, Choice};
use downey_runtime::record::Record;
use downey_runtime::{Unit, UnitError};

use super::exit::Steering;
use super::parcel::{Addressing, Content, Parcel, Returned};
use super::{Layout, Path};
use crate::desk::{Sequel, Step};
use crate::message::{Answer, Message, Route, Segments, Terms};
use crate::queue::Queue;
use crate::work::Settlement;
use crate::{Hub, Refusal};

/// The priority of a path against remote transactions, and of what no transaction has caused.
pub(super) const PATH_PRIORITY: u8 = 7;
/// Starts the segment that names the destination of a message for an MSNAME, and is not sent.
const ADDRESS_MARK: u8 = 0;
/// The high bits of the number of a step that was sent to a chosen system, whose SYSID follows. The
/// desk keeps the number, which is how the next step finds the same system.
const PINNED: u64 = 0xD0C5A;

fn pin(step: &mut Step, system: Sysid) {
    step.number = PINNED << 44 | u64::from(system) << 32 | u64::from(step.number as u32);
}

fn pinned_system(number: u64) -> Option<Sysid> {
    (number >> 44 == PINNED).then_some((number >> 32) as Sysid & 0xFFF)
}

impl Segments {
    /// What a message for an MSNAME must hold to reach `destination` there with this text.
    pub fn addressed_to(&self, destination: Name) -> Self {
        let address = [&[ADDRESS_MARK][..], destination.padded()].concat();
        [&address[..]].into_iter().chain(self.iter()).collect()
    }
}

/// `message` as another system is to see it, whose answer comes back to `local`.
fn for_abroad(message: &Message, local: Sysid) -> Message {
    let terms = message.terms();
    let mut abroad = message.clone();
    if message.route.remote_system().is_none() {
        let is_awaited =
            message.route != Route::Nowhere || terms.hold.is_some() || terms.step.is_some();
        let segments = std::mem::take(&mut abroad.segments);
        let area = abroad.terms.as_mut().and_then(|terms| terms.step.as_mut()?.area.as_mut());
        area.into_iter().for_each(Vec::clear);
        let ticket = if is_awaited { abroad.to_value()[..].into() } else { Box::default() };
        (abroad.segments, abroad.route) = (segments, Route::Remote(local, ticket));
    }
    abroad.terms = message.terms.as_deref().and_then(|terms| {
        let step = terms.step.clone().filter(|step| step.area.is_some());
        Terms { confirm: None, hold: None, step, ..terms.clone() }.packed()
    });
    abroad
}

impl Hub {
    pub(super) fn parcel(
        &self,
        (to, from): (Sysid, Sysid),
        priority: u8,
        content: Content,
    ) -> Parcel {
        Parcel { queued: self.env().now(), to, from, priority, passed: Vec::new(), content }
    }

    pub(super) fn parcel_of(
        &self,
        message: &Message,
        (to, from): (Sysid, Sysid),
        addressing: Addressing,
        priority: u8,
    ) -> Parcel {
        let (destination, message) = (message.destination, for_abroad(message, from).to_value());
        let content = Content::Input { destination, addressing, message: message.to_vec() };
        self.parcel((to, from), priority, content)
    }

    fn post(
        &self,
        unit: &mut Unit,
        path: &Path,
        message: &Message,
        (addressing, priority): (Addressing, u8),
    ) -> Result<(), UnitError> {
        let parcel = self.parcel_of(message, (path.remote, path.local), addressing, priority);
        unit.enqueue(path.subqueue_for(priority), parcel.to_value())
    }

    /// Queues a message on the path to `system`, if there is one.
    pub(crate) fn send_to_system(
        &self,
        unit: &mut Unit,
        message: &Message,
        system: Sysid,
    ) -> Result<bool, UnitError> {
        let layout = self.msc.layout.load();
        let Some(path) = layout.path_to(system) else { return Ok(false) };
        let manner = match self.queues.get(&message.destination).map(|queue| &queue.definition) {
            Some(code) => (Addressing::Code(code.spa_bytes), code.normal_priority),
            None => (Addressing::Name, PATH_PRIORITY),
        };
        self.post(unit, path, message, manner).map(|()| true)
    }

    /// Queues a message on a path, if it is for an MSNAME or a remote LTERM, or if the workload
    /// router takes it. `cause` is the input that its program had.
    pub(crate) fn send_abroad(
        &self,
        unit: &mut Unit,
        message: &Message,
        cause: Option<&Message>,
    ) -> Result<bool, UnitError> {
        let layout = self.msc.layout.load();
        if let Some(queue) = self.queues.get(&message.destination) {
            let stays = message.retries > 0 || queue.definition.spa_bytes.is_some();
            let path = if stays { None } else { self.routed_path(&layout, queue) };
            return path.map_or(Ok(false), |path| self.send_to_system(unit, message, path.remote));
        }
        let priority = cause.map_or(PATH_PRIORITY, |cause| self.priority_of(cause));
        if let Some(path) = layout.path_of_lterm(message.destination) {
            return self.post(unit, path, message, (Addressing::Name, priority)).map(|()| true);
        }
        let Some(path) = layout.paths.get(&message.destination) else { return Ok(false) };
        let mut directed = message.clone();
        let (name, addressing) = match message.segments.iter().next() {
            Some([ADDRESS_MARK, name @ ..]) if name.len() == 8 => {
                directed.segments = message.segments.iter().skip(1).collect();
                (name, Addressing::Name)
            }
            _ => (message.segments.first_word(), Addressing::Directed),
        };
        // What is no name is for the other system to refuse, as an unknown one is.
        directed.destination = Name::from_bytes(name).unwrap_or(super::STRAYS);
        self.post(unit, path, &directed, (addressing, priority)).map(|()| true)
    }

    /// As [`Hub::send`], for a program's output. `cause` is the input that it had.
    pub fn send_caused(
        &self,
        unit: &mut Unit,
        message: &Message,
        cause: &Message,
    ) -> Result<(), UnitError> {
        if !self.msc.is_used() {
            return self.send(unit, message);
        }
        let is_directed = self.msc.is_path(message.destination);
        let is_input = is_directed || self.queues.contains_key(&message.destination);
        let route = match cause.route {
            _ if message.route != Route::Nowhere || !is_input => None,
            // It keeps its origin, although nobody there waits for it.
            Route::Remote(system, _) => Some(Route::Remote(system, Box::default())),
            // Response mode does not follow a directed message, but its reply does come.
            _ if is_directed && cause.terms().step.is_some() => {
                Some(Route::Lterm(cause.origin.lterm))
            }
            _ => None,
        };
        let rerouted = route.map(|route| Message { route, ..message.clone() });
        let message = rerouted.as_ref().unwrap_or(message);
        match self.send_abroad(unit, message, Some(cause))? {
            true => Ok(()),
            false => self.send_here(unit, message),
        }
    }

    /// Whether a message that `cause` has switched to `destination` can answer in its place.
    pub fn can_answer_for(&self, destination: Name, cause: &Message) -> bool {
        self.queues.contains_key(&destination)
            || (self.msc.is_path(destination) && cause.terms().step.is_none())
    }

    fn priority_of(&self, input: &Message) -> u8 {
        let queue = self.queues.get(&input.destination);
        queue.map_or(PATH_PRIORITY, |queue| queue.definition.normal_priority)
    }

    fn routed_path<'l>(&self, layout: &'l Layout, queue: &Queue) -> Option<&'l Arc<Path>> {
        if !self.msc.is_routing.load(Ordering::Acquire) || queue.is_fast_path() {
            return None;
        }
        let (code, class) = (queue.definition.code, queue.definition.class);
        let remote = layout.network.codes.get(&code).map(|sysids| sysids.0);
        let is_open = |path: &Path| {
            path.depth() < self.settings.limits.queue_depth
                && !layout.stopped_paths.contains(&path.name)
        };
        let is_live = |name| layout.paths.get(&name).is_some_and(|it| it.is_live() && is_open(it));
        match self.msc.router.lock().choose(Candidate { code, class, remote }, is_live) {
            Choice::AsDefined => None,
            Choice::Path(name) => layout.paths.get(&name),
        }
    }

    /// Shows a terminal's new input to the routing exit, if there is one.
    pub(crate) fn steer_input(
        &self,
        message: &mut Message,
    ) -> Result<Option<Steering<()>>, Refusal> {
        let Some(exit) = &self.exits.msc else { return Ok(None) };
        let is_fast = |name: &Name| self.queues.get(name).is_some_and(|queue| queue.is_fast_path());
        let named = Name::from_bytes(message.segments.first_word()).filter(|name| !is_fast(name));
        let Some(destination) = named else { return Ok(None) };
        let (text, source) = (message.segments.first_mut(), (message.origin, &message.route));
        let ask =
            self.ask_routing_exit((destination, text), source, |it, paths| exit.entered(it, paths));
        ask.map(Some).ok_or_else(|| Refusal::BadMessage("the routing exit panicked.".into()))
    }

    /// The system that routed input is to go to in place of its queue: the one that its conversation
    /// began on, the one that the exit `chose`, or the workload router's. A stopped path refuses it.
    pub(crate) fn detour(
        &self,
        destination: Name,
        terms: &mut Terms,
        chose: Option<Sysid>,
    ) -> Result<Option<Sysid>, Refusal> {
        let layout = self.msc.layout.load();
        let continues = terms.step.as_ref().is_some_and(Step::continues);
        let unless_stopped = |path: Option<&Arc<Path>>| match path {
            Some(path) if !continues && layout.stopped_paths.contains(&path.name) => {
                Err(Refusal::OwnerStopped("MSNAME", path.name))
            }
            _ => Ok(()),
        };
        let Some(queue) = self.queues.get(&destination) else {
            return unless_stopped(layout.path_of_lterm(destination)).map(|()| None);
        };
        let step = terms.step.as_mut().filter(|step| step.area.is_some());
        let path = match (step.as_ref().and_then(|step| step.after), chose) {
            (Some(after), _) => pinned_system(after).and_then(|system| layout.path_to(system)),
            (None, Some(system)) => layout.path_to(system),
            (None, None) => self.routed_path(&layout, queue),
        };
        unless_stopped(path.or_else(|| layout.path_of_code(destination)))?;
        let Some(path) = path else { return Ok(None) };
        if path.depth() >= self.settings.limits.queue_depth {
            return Err(Refusal::QueueFull(path.name));
        }
        step.into_iter().for_each(|step| pin(step, path.remote));
        Ok(Some(path.remote))
    }

    /// Sends the answer to a message from another system on its way back, as part of `unit`.
    pub(crate) async fn answer_abroad(
        &self,
        (unit, settlement): (&mut Unit, &mut Settlement),
        message: &Message,
        answer: Answer,
        sequel: &Sequel,
    ) -> Result<(), UnitError> {
        let Route::Remote(system, ticket) = &message.route else { return Ok(()) };
        if ticket.is_empty() {
            return Ok(());
        }
        let content = Content::Answer(Returned {
            ticket: ticket.clone(),
            origin: message.origin,
            answer,
            sequel: sequel.clone(),
            is_shared: message.route_is_shared,
        });
        self.dispatch((unit, settlement), *system, self.priority_of(message), content).await
    }

    /// What a program with `ROUTING=YES` sees in place of the LTERM of input from another system.
    pub fn path_to_origin(&self, input: &Message) -> Option<Name> {
        let system = input.route.remote_system()?;
        let layout = self.msc.layout.load();
        let path = layout.path_to(system)?;
        layout.network.routing.contains_key(&input.destination).then_some(path.name)
    }
}
