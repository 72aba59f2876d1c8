//! The one way in for every kind of terminal: admission, routing, and the wait for the answer.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use downey_config::Name;
use downey_runtime::record::Record;
use downey_runtime::{Token, Unit, UnitError};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

use crate::exchange::{Exchange, Live};
use crate::message::{Answer, Message, Origin, QueueKind, Route, Segments, excerpt};
use crate::receipt::Receipt;
use crate::switches::Stopped;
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

/// A share of the memory for input that is not logged yet.
pub(crate) type Permit = OwnedSemaphorePermit;

pub(crate) struct Admission {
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
            senders: AtomicUsize::new(0),
        }
    }

    /// Takes `bytes` if they are free now.
    pub fn reserve(&self, bytes: usize) -> Option<Permit> {
        self.bytes.clone().try_acquire_many_owned(bytes.try_into().ok()?).ok()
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
    /// Enters input and waits until its answer is safe. If this future is dropped, the input may
    /// still run.
    pub async fn enter(&self, entry: Entry) -> Result<Answer, Refusal> {
        if entry.segments.first_word().starts_with(b"/") {
            return Box::pin(self.enter_command(entry)).await;
        }
        let permit = self.admit(&entry).await?;
        let exchange = match self.route(entry, self.waiters.new_ticket()) {
            Ok(exchange) => exchange,
            Err(refusal) => return self.once_safe(Err(refusal)).await,
        };
        let waiting = Waiting::new(self, exchange.clone());
        let destination = exchange.message.destination;
        let obstacle = self.obstacle(destination);
        match self.queues.get(&destination) {
            // A serial code's order is the order of its commits.
            Some(queue) if obstacle.is_none() && !queue.definition.serial => {
                queue.actor.tell(Live::new(exchange, permit));
                let alone = || self.admission.senders.load(Ordering::Relaxed) == 1;
                let worthwhile = || alone() && waiting.1.is_imminent(self.store.gate());
                if alone() {
                    self.env().stay_awake(self.settings.system.busy_wait, worthwhile).await;
                }
            }
            _ => drop((Box::pin(self.log_input(&exchange, obstacle, true)).await?, permit)),
        }
        loop {
            match waiting.1.outcome().await {
                Some(outcome) => return self.store.gate().release(outcome).await?,
                None => drop(Box::pin(self.log_input(&waiting.1, None, true)).await?),
            }
        }
    }

    /// Enters input and waits only until it is safe. Unless it has a key, its answer goes to `route`.
    pub async fn enter_for_later(&self, entry: Entry, route: Route) -> Result<(), Refusal> {
        if entry.segments.first_word().starts_with(b"/") {
            return Err(Refusal::Invalid("a command cannot be queued. Wait for its answer."));
        }
        let _permit = self.admit(&entry).await?;
        let exchange = match self.route(entry, route) {
            Ok(exchange) => exchange,
            Err(refusal) => return self.once_safe(Err(refusal)).await,
        };
        let obstacle = self.obstacle(exchange.message.destination).or_else(|| {
            let Route::Lterm(lterm) = exchange.message.route else { return None };
            self.is_full(lterm).then_some(Refusal::QueueFull(lterm))
        });
        let (refusal, token) = self.log_input(&exchange, obstacle, false).await?;
        self.store.gate().release(token.hold(refusal.map_or(Ok(()), Err))).await?
    }

    /// Gives `output` once all that can be seen now is safe.
    pub async fn once_safe<T>(&self, output: Result<T, Refusal>) -> Result<T, Refusal> {
        self.store.gate().release(self.store.token().hold(output)).await?
    }

    async fn enter_command(&self, entry: Entry) -> Result<Answer, Refusal> {
        if entry.key.is_some() {
            return Err(Refusal::Invalid("a command takes no idempotency key."));
        }
        let reply = self.command(entry.segments.to_text().join(" ")).await?;
        let lines =
            reply.text.iter().map(|line| if line.is_empty() { " " } else { line }).collect();
        Ok(if reply.rc == 0 { Answer::Reply(lines) } else { Answer::Rejected(lines) })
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

    fn route(&self, entry: Entry, route: Route) -> Result<Arc<Exchange>, Refusal> {
        let Entry { mut segments, origin, key } = entry;
        let fingerprint = if key.is_some() { segments.fingerprint() } else { 0 };
        let destination = Name::from_bytes(segments.first_word())
            .filter(|name| self.queues.contains_key(name) || self.lterms.get(*name).is_some())
            .ok_or_else(|| Refusal::Unknown(excerpt(segments.first_word(), 32)))?;
        if let Some(queue) = self.queues.get(&destination) {
            if !queue.definition.multi_segment && segments.iter().nth(1).is_some() {
                return Err(Refusal::MultiSegment(destination));
            }
            if queue.definition.upper_case {
                segments.make_upper_case();
            }
        }
        let route = key.map_or(route, Route::Receipt);
        let message =
            Message { route, ..Message::new(destination, segments, origin, self.env().now()) };
        Ok(Exchange::new(message, fingerprint))
    }

    /// Why new input for `destination` cannot be taken now, if it cannot.
    fn obstacle(&self, destination: Name) -> Option<Refusal> {
        if self
            .queues
            .get(&destination)
            .is_some_and(|queue| queue.switches.get().contains(Stopped::INPUT))
        {
            return Some(Refusal::Stopped(destination));
        }
        self.is_full(destination).then_some(Refusal::QueueFull(destination))
    }

    /// Whether the queue of a transaction or LTERM has reached its limit.
    pub fn is_full(&self, destination: Name) -> bool {
        let depth = match self.queues.get(&destination) {
            Some(queue) => queue.stored_depth() + queue.suspended(),
            None => self.lterms.get(destination).map_or(0, |lterm| lterm.depth()),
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
        if let Some(key) = key {
            Receipt::pending(exchange.fingerprint).write(unit, key)?;
        }
        if self.queues.contains_key(&message.destination) {
            unit.enqueue(QueueKind::Input.of(message.destination), message.to_value())?;
        } else {
            self.send(unit, &Message { route: Route::Nowhere, ..message.clone() })?;
            settlement.answer(self, unit, message, Answer::NoReply).await?;
        }
        Ok(None)
    }

    /// Queues a message for its transaction or LTERM when `unit` commits.
    pub fn send(&self, unit: &mut Unit, message: &Message) -> Result<(), UnitError> {
        let is_input = self.queues.contains_key(&message.destination);
        let kind = if is_input { QueueKind::Input } else { QueueKind::Output };
        unit.enqueue(kind.of(message.destination), message.to_value())
    }
}
