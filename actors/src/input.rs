//! The one way in for every kind of terminal: admission, routing, and the wait for the answer.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use downey_config::Name;
use downey_runtime::record::Record;
use downey_runtime::{Token, Unit, UnitError};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, SemaphorePermit};

use crate::desk::Manner;
use crate::exchange::{Exchange, Live};
use crate::message::{Answer, Message, Origin, QueueKind, Route, Segments, Terms};
use crate::receipt::Receipt;
use crate::security::Principal;
use crate::session::Session;
use crate::work::Settlement;
use crate::{Hub, Refusal};

/// How long input waits for room before it is refused.
const ADMISSION_PATIENCE: Duration = Duration::from_secs(5);
/// What a message in flight costs beyond its text.
const OVERHEAD_BYTES: usize = 512;
/// The longest idempotency key.
pub const MAX_KEY_BYTES: usize = 255;

/// What a terminal has read.
#[derive(Debug, Clone)]
pub struct Entry {
    /// The text, whose first word routes it.
    pub segments: Segments,
    /// Who sent it.
    pub origin: Origin,
    /// Makes it run once, however often it is entered.
    pub key: Option<Box<[u8]>>,
}

/// The exit that `TRANSACT EDIT=(,name)` names. It sees a terminal's input once that is routed.
pub trait InputEdit: Send + Sync + 'static {
    /// Changes the segments, or says why they are refused.
    fn edit(&self, code: Name, segments: &mut Vec<Vec<u8>>) -> Result<(), String>;
}

/// A share of the memory for input that is not logged yet.
pub(crate) type Permit = OwnedSemaphorePermit;

/// Input that is longer than this counts for as long as its sender waits, even once it is logged.
const LONG_INPUT_BYTES: usize = 16 << 10;
/// The memory for that, as a multiple of the memory for input that is not logged yet.
const LONG_INPUT_SHARES: usize = 4;

pub(crate) struct Admission {
    long_input_bytes: Semaphore,
    bytes: Arc<Semaphore>,
    total: usize,
    /// How many terminals wait for an answer.
    senders: AtomicUsize,
}

impl Admission {
    pub fn new(bytes: u64) -> Self {
        Self {
            bytes: Arc::new(Semaphore::new(bytes as usize)),
            total: bytes as usize,
            long_input_bytes: Semaphore::new(LONG_INPUT_SHARES * bytes as usize),
            senders: AtomicUsize::new(0),
        }
    }

    /// Takes `bytes` if they are free now.
    pub fn reserve(&self, bytes: usize) -> Option<Permit> {
        self.bytes.clone().try_acquire_many_owned(bytes.try_into().ok()?).ok()
    }

    /// A sender that waits keeps its input in memory. Short input needs no share of this, so long
    /// input that is held up keeps out only its like.
    fn keep(&self, bytes: usize) -> Result<Option<Box<SemaphorePermit<'_>>>, Refusal> {
        let share =
            || self.long_input_bytes.try_acquire_many(bytes.min(self.total) as u32).map(Box::new);
        (bytes > LONG_INPUT_BYTES).then(share).transpose().map_err(|_| Refusal::Overloaded)
    }

    pub fn bytes_in_use(&self) -> usize {
        self.total - self.bytes.available_permits()
    }
}

/// Makes sure that a sender who has stopped waiting is forgotten.
struct Waiting<'a>(&'a Hub, Arc<Exchange>);

impl<'a> Waiting<'a> {
    fn new(hub: &'a Hub, exchange: Arc<Exchange>) -> Self {
        hub.admission.senders.fetch_add(1, Ordering::Relaxed);
        Self(hub, exchange)
    }
}

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.admission.senders.fetch_sub(1, Ordering::Relaxed);
        self.0.waiters.forget(&self.1);
    }
}

impl Hub {
    /// Enters input of the system's own process, and waits until its answer is safe. If this future
    /// is dropped, the input may still run.
    pub async fn enter(&self, entry: Entry) -> Result<Answer, Refusal> {
        self.enter_in(&self.own_session(entry.origin.lterm), entry, Terms::default()).await
    }

    /// As [`Hub::enter`], for a terminal that has logged on.
    pub async fn enter_in(
        &self,
        session: &Session,
        entry: Entry,
        terms: Terms,
    ) -> Result<Answer, Refusal> {
        if entry.segments.first_word().starts_with(b"/") {
            return Box::pin(self.enter_command(session, entry)).await;
        }
        if let Some(node) = session.node_of_note().filter(|it| it.state().manner == Manner::Echo) {
            node.note_input();
            return Box::pin(self.once_safe(Ok(Answer::Reply(entry.segments)))).await;
        }
        let _kept = self.admission.keep(entry.segments.bytes())?;
        let permit = self.admit(&entry).await?;
        let copy = self.monitor.capture.copy(&entry);
        let (exchange, obstacle) =
            self.route(session, entry, self.waiters.new_ticket(), terms).await?;
        let waiting = Waiting::new(self, exchange.clone());
        let destination = exchange.message.destination;
        let terms = exchange.message.terms();
        let is_promised = terms.step.is_some()
            || terms.hold.is_some()
            || exchange.detour.load(Ordering::Relaxed) != 0;
        let (mut obstacle, queue) = (obstacle, self.queues.get(&destination));
        let group = queue
            .filter(|_| obstacle.is_none() && !is_promised)
            .filter(|it| !it.is_remote())
            .and_then(|queue| {
                self.expedite(queue, &exchange.message).map_err(|it| obstacle = Some(it)).ok()?
            });
        let stay_awake = async {
            let alone = || self.admission.senders.load(Ordering::Relaxed) == 1;
            let worthwhile = || alone() && waiting.1.is_imminent(self.store.gate());
            if alone() {
                self.env().stay_awake(self.settings.system.busy_wait, worthwhile).await;
            }
        };
        match (queue, group) {
            (_, Some((group, inquiry))) => {
                exchange.inquiry.store(inquiry, Ordering::Relaxed);
                group.offer(Live::new(exchange, permit));
                stay_awake.await;
            }
            // A serial code's order is the order of its commits.
            (Some(queue), _) if obstacle.is_none() && !queue.definition.serial && !is_promised => {
                queue.receive(Live::new(exchange, permit));
                stay_awake.await;
            }
            _ => drop((Box::pin(self.log_input(&exchange, obstacle, true)).await?, permit)),
        }
        loop {
            match waiting.1.outcome().await {
                Some(outcome) => {
                    let token = outcome.token();
                    let answer = self.store.gate().release(outcome).await??;
                    self.keep_copy(copy, &waiting.1.message, token, Some(&answer));
                    return Ok(answer);
                }
                None => drop(Box::pin(self.log_input(&waiting.1, None, true)).await?),
            }
        }
    }

    /// Enters input and waits only until it is safe. Unless it has a key, its answer goes to `route`.
    pub async fn enter_for_later(&self, entry: Entry, route: Route) -> Result<(), Refusal> {
        let session = self.own_session(entry.origin.lterm);
        self.enter_for_later_in(&session, entry, route, Terms::default()).await
    }

    pub(crate) async fn enter_for_later_in(
        &self,
        session: &Session,
        entry: Entry,
        route: Route,
        terms: Terms,
    ) -> Result<(), Refusal> {
        let (refusal, token) = self.log_for_later(session, entry, route, terms).await?;
        self.store.gate().release(token.hold(refusal.map_or(Ok(()), Err))).await?
    }

    /// Logs input, or finds why it is refused. Neither may be told until the token is safe.
    pub(crate) async fn log_for_later(
        &self,
        session: &Session,
        entry: Entry,
        route: Route,
        terms: Terms,
    ) -> Result<(Option<Refusal>, Token), Refusal> {
        if entry.segments.first_word().starts_with(b"/") {
            return Err(Refusal::Invalid("a command cannot be queued. Wait for its answer."));
        }
        let _permit = self.admit(&entry).await?;
        let copy = self.monitor.capture.copy(&entry);
        let (exchange, obstacle) = self.route(session, entry, route, terms).await?;
        let (refusal, token) = self.log_input(&exchange, obstacle, false).await?;
        self.keep_copy(copy.filter(|_| refusal.is_none()), &exchange.message, token, None);
        Ok((refusal, token))
    }

    /// The answer to the input that has this key, which it waits up to `patience` for. The outer
    /// option is none if the key is unknown.
    pub(crate) async fn answer_under(
        &self,
        principal: &Principal,
        key: &[u8],
        patience: Duration,
    ) -> Result<Option<Option<Answer>>, Refusal> {
        self.require_sign_on(principal)?;
        let key = &*self.own_key(principal, key.into());
        let (lterm, now) = (self.settings.system.id, self.env().now());
        let blank = Message::new(lterm, Segments::default(), Origin { lterm, user: None }, now);
        let listener = Exchange::new(Message { route: Route::Receipt(key.into()), ..blank }, 0);
        let waiting = Waiting::new(self, listener);
        self.waiters.register(&waiting.1);
        let (receipt, _) = self.transact(async |unit| Receipt::hold(unit, key).await).await?;
        let known = receipt.map(|receipt| receipt.answer);
        if known == Some(None)
            && let Ok(Some(outcome)) = tokio::time::timeout(patience, waiting.1.outcome()).await
        {
            return self.store.gate().release(outcome).await?.map(|answer| Some(Some(answer)));
        }
        self.once_safe(Ok(known)).await
    }

    /// Gives `output` once all that can be seen now is safe.
    pub async fn once_safe<T>(&self, output: Result<T, Refusal>) -> Result<T, Refusal> {
        self.store.gate().release(self.store.token().hold(output)).await?
    }

    async fn admit(&self, entry: &Entry) -> Result<Permit, Refusal> {
        let takes_input = || self.presence.takes_input();
        if !takes_input() {
            return Err(self.presence.not_active());
        }
        if entry.key.as_ref().is_some_and(|key| !(1..=MAX_KEY_BYTES).contains(&key.len())) {
            return Err(Refusal::Invalid("an idempotency key has 1 to 255 bytes."));
        }
        let bytes = (entry.segments.bytes() + OVERHEAD_BYTES).min(self.admission.total);
        if !self.store.is_behind()
            && let Some(permit) = self.admission.reserve(bytes)
        {
            return Ok(permit);
        }
        let room = async {
            self.store.room().await;
            self.admission.bytes.clone().acquire_many_owned(bytes as u32).await.ok()
        };
        let permit = Box::pin(tokio::time::timeout(ADMISSION_PATIENCE, room)).await.ok().flatten();
        match permit {
            Some(_) if !takes_input() => Err(Refusal::NotActive),
            Some(permit) => Ok(permit),
            None => Err(Refusal::Overloaded),
        }
    }

    /// Whether the queue of a transaction or LTERM has reached its limit.
    pub fn is_full(&self, destination: Name) -> bool {
        let depth = match self.queues.get(&destination) {
            Some(queue) => queue.stored_depth() + queue.suspended(),
            None => (self.msc.depth_towards(destination))
                .unwrap_or_else(|| self.lterms.get(destination).map_or(0, |lterm| lterm.depth())),
        };
        depth >= self.settings.limits.queue_depth
    }

    /// Puts input on its stored queue, unless its key shows that it has been entered before. An
    /// `obstacle` refuses only new input. If the sender `waits`, it will be told the outcome.
    pub(crate) async fn log_input(
        &self,
        exchange: &Arc<Exchange>,
        obstacle: Option<Refusal>,
        waits: bool,
    ) -> Result<(Option<Refusal>, Token), UnitError> {
        let mut settlement = Settlement::default();
        let (known, token) = self
            .transact(async |unit| {
                let known = self.queue_once(unit, exchange, &obstacle, &mut settlement).await?;
                if known.is_none() && waits {
                    self.waiters.register(exchange);
                }
                Ok(known)
            })
            .await?;
        settlement.deliver(self, token);
        let refusal = known.clone().and_then(Result::err);
        if let Some(outcome) = known {
            exchange.conclude(self.store.gate(), token.hold(outcome));
        }
        Ok((refusal, token))
    }

    /// Gives the outcome if it is known already.
    async fn queue_once(
        &self,
        unit: &mut Unit,
        exchange: &Exchange,
        obstacle: &Option<Refusal>,
        settlement: &mut Settlement,
    ) -> Result<Option<Result<Answer, Refusal>>, UnitError> {
        let message = &exchange.message;
        let key = if let Route::Receipt(key) = &message.route { Some(key) } else { None };
        if let Some(key) = key
            && let Some(receipt) = Receipt::hold(unit, key).await?
        {
            let same_input = receipt.fingerprint == exchange.fingerprint;
            return Ok(if same_input {
                receipt.answer.map(Ok)
            } else {
                Some(Err(Refusal::KeyReused))
            });
        }
        if let Some(refusal) = obstacle {
            return Ok(Some(Err(refusal.clone())));
        }
        // The code may have been deleted since the input was routed.
        if self.queues.has_lost(&message.destination)
            && self.lterms.get(message.destination).is_none()
        {
            return Ok(Some(Err(Refusal::Unknown(message.destination.to_string()))));
        }
        if let Some(step) = &message.terms().step
            && let Some(refusal) =
                self.begin_step(unit, step, (message.destination, message.origin.user)).await?
        {
            return Ok(Some(Err(refusal)));
        }
        if let Some(key) = key {
            Receipt::pending(exchange.fingerprint).write(unit, key)?;
        }
        let detour = exchange.detour.load(Ordering::Relaxed);
        if detour != 0 && self.send_to_system(unit, message, detour)? {
            return Ok(None);
        }
        if self.queues.contains_key(&message.destination) {
            unit.enqueue(QueueKind::Input.of(message.destination), message.to_value())?;
        } else {
            self.send(unit, &Message { route: Route::Nowhere, terms: None, ..message.clone() })?;
            settlement.answer(self, unit, message, Answer::NoReply).await?;
        }
        Ok(None)
    }

    /// Queues a message for its transaction or LTERM when `unit` commits.
    pub fn send(&self, unit: &mut Unit, message: &Message) -> Result<(), UnitError> {
        if self.msc.is_used() && self.send_abroad(unit, message, None)? {
            return Ok(());
        }
        self.send_here(unit, message)
    }

    /// As [`Hub::send`], to a queue of this system's and past the workload router.
    pub(crate) fn send_here(&self, unit: &mut Unit, message: &Message) -> Result<(), UnitError> {
        let is_input = self.queues.contains_key(&message.destination);
        let kind = if is_input { QueueKind::Input } else { QueueKind::Output };
        unit.enqueue(kind.of(message.destination), message.to_value())
    }
}
