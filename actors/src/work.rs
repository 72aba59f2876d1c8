//! A message in a region's hands: it joins a unit of work, and is answered when that commits.

use std::sync::Arc;
use std::time::Duration;

use downey_runtime::record::Record;
use downey_runtime::{Timestamp, Token, Unit, UnitError};
use smallvec::SmallVec;

use crate::Hub;
use crate::desk::Sequel;
use crate::exchange::{Exchange, Live};
use crate::message::{Answer, Message, NO_REPLY_TEXT, QueueKind, Route, Terms, clock_time};
use crate::plex::Note;
use crate::queue::{Claim, Queue};
use crate::receipt::Receipt;
use crate::timers::Timer;

/// A message that has been taken from its queue. If it is dropped, the message runs again.
pub struct Work(Source);

enum Source {
    Live(Live),
    /// The message is read when the work is first opened.
    Stored(Claim, Option<Arc<Exchange>>),
}

/// What must be done once a unit has committed.
#[derive(Default)]
pub struct Settlement {
    /// Answers for senders who registered under a route.
    answers: SmallVec<[(Route, Answer); 1]>,
    earliest_timer: Option<Timestamp>,
    /// The answer for the sender of live input, who needs no registering.
    direct: Option<Answer>,
}

impl Work {
    pub(crate) fn live(live: Live) -> Self {
        Self(Source::Live(live))
    }

    pub(crate) fn stored(claim: Claim) -> Self {
        Self(Source::Stored(claim, None))
    }

    /// A copy that can be read and answered, but does not own the message: dropping it does nothing.
    pub fn shadow(&self) -> Self {
        Self(match &self.0 {
            Source::Live(live) => Source::Live(live.shadow()),
            Source::Stored(claim, exchange) => Source::Stored(claim.shadow(), exchange.clone()),
        })
    }

    /// As [`Work::open`], for input that needs no check: it is not logged, and has no key.
    #[inline]
    pub fn open_at_once(&self) -> Option<Arc<Exchange>> {
        let Source::Live(Live { exchange, .. }) = &self.0 else { return None };
        (!matches!(exchange.message.route, Route::Receipt(_))).then(|| exchange.clone())
    }

    /// Whether its answer needs nothing of the unit, so that it can be [direct](Settlement::direct).
    #[inline]
    pub fn is_answered_directly(&self) -> bool {
        let is_plain = |it: &Message| it.terms.is_none() && matches!(it.route, Route::Sender(_));
        self.live_message().is_some_and(is_plain)
    }

    /// Locks and checks the input in `unit`. Gives none if it has been processed already; then the
    /// work must be [skipped](Work::skip).
    pub async fn open(&mut self, unit: &mut Unit) -> Result<Option<Arc<Exchange>>, UnitError> {
        match &mut self.0 {
            Source::Live(live) => {
                if let Route::Receipt(key) = &live.exchange.message.route
                    && Receipt::hold(unit, key).await?.is_some()
                {
                    return Ok(None);
                }
                Ok(Some(live.exchange.clone()))
            }
            Source::Stored(claim, exchange) => {
                let Some(value) = unit.claim(&claim.key).await? else { return Ok(None) };
                if exchange.is_none() {
                    *exchange = Some(Exchange::new(Message::from_value(&value)?, 0));
                }
                Ok(exchange.clone())
            }
        }
    }

    /// Whether it can join a unit that has `others` already. One that has expired cannot, since
    /// opening it would remove it unanswered. Nor can a repeat of one of the others, whose receipt
    /// is not written until they commit. One whose reply must be confirmed has a unit to itself.
    pub async fn can_join<'w>(
        &self,
        hub: &Hub,
        queue: &Queue,
        unit: &mut Unit,
        mut others: impl Iterator<Item = &'w Work> + Clone,
    ) -> Result<bool, UnitError> {
        let is_alone = |message: &Message| message.terms().confirm.is_some();
        if others.clone().last().is_some_and(|other| is_alone(other.message())) {
            return Ok(false);
        }
        Ok(match &self.0 {
            Source::Live(_) => {
                let route = &self.message().route;
                let is_repeat = matches!(route, Route::Receipt(_))
                    && others.any(|other| other.message().route == *route);
                !is_repeat && !is_alone(self.message()) && !self.has_expired(hub, queue)
            }
            Source::Stored(claim, _) => match unit.get(&claim.key).await? {
                Some(value) => {
                    let message = Message::from_value(&value)?;
                    !is_alone(&message) && !has_expired(&message, hub, queue)
                }
                None => false,
            },
        })
    }

    /// Lets go of a repeat. Live input returns to its terminal, which finds the first answer.
    pub fn skip(self) {
        if let Source::Stored(claim, _) = self.0 {
            claim.finish();
        }
    }

    fn exchange(&self) -> &Arc<Exchange> {
        match &self.0 {
            Source::Live(live) => &live.exchange,
            Source::Stored(_, exchange) => exchange.as_ref().expect("work is opened first"),
        }
    }

    /// The message, if it was never logged.
    #[inline]
    pub(crate) fn live_message(&self) -> Option<&Message> {
        if let Source::Live(live) = &self.0 { Some(&live.exchange.message) } else { None }
    }

    /// The message, once the work has been opened.
    pub fn message(&self) -> &Message {
        &self.exchange().message
    }

    /// Makes `answer` part of the unit that opened this work.
    pub async fn answer(
        &self,
        hub: &Hub,
        unit: &mut Unit,
        answer: Answer,
    ) -> Result<Settlement, UnitError> {
        self.answer_step(hub, unit, answer, &Sequel::Ends).await
    }

    /// As [`Work::answer`], with what is to become of the message's conversation.
    pub async fn answer_step(
        &self,
        hub: &Hub,
        unit: &mut Unit,
        answer: Answer,
        sequel: &Sequel,
    ) -> Result<Settlement, UnitError> {
        let (mut settlement, exchange) = (Settlement::default(), self.exchange());
        if let Route::Remote(..) = exchange.message.route {
            let commit = (unit, &mut settlement);
            Box::pin(hub.answer_abroad(commit, &exchange.message, answer, sequel)).await?;
            return Ok(settlement);
        }
        if exchange.message.terms.is_some() {
            Box::pin(meet_terms(hub, unit, &exchange.message, &answer, sequel)).await?;
        }
        match (&self.0, &exchange.message.route) {
            (Source::Live(_), Route::Sender(_)) => settlement.direct = Some(answer),
            (Source::Live(_), Route::Receipt(key)) => {
                let mut receipt =
                    Receipt { answer: Some(answer), ..Receipt::pending(exchange.fingerprint) };
                settlement.keep(hub, unit, key, &mut receipt)?;
                settlement.direct = receipt.answer;
            }
            _ => settlement.answer(hub, unit, &exchange.message, answer).await?,
        }
        Ok(settlement)
    }

    /// Says that the answer will come from `heirs` messages that the unit queues with this route.
    pub async fn pass_on(
        &self,
        hub: &Hub,
        unit: &mut Unit,
        heirs: usize,
    ) -> Result<Settlement, UnitError> {
        let (mut settlement, exchange) = (Settlement::default(), self.exchange());
        if let Source::Live(_) = self.0 {
            hub.waiters.register(exchange);
            if let Route::Receipt(key) = &exchange.message.route {
                Receipt::pending(exchange.fingerprint).write(unit, key)?;
            }
        }
        // None of several heirs can know that it is the last, so the receipt may never be answered.
        if let (2.., Route::Receipt(key)) = (heirs, &exchange.message.route)
            && let Some(mut receipt) = Receipt::hold(unit, key).await?
        {
            settlement.keep(hub, unit, key, &mut receipt)?;
        }
        Ok(settlement)
    }

    /// Has the message come again after `delay`.
    pub async fn postpone(
        &self,
        hub: &Hub,
        unit: &mut Unit,
        delay: Duration,
    ) -> Result<Settlement, UnitError> {
        let mut settlement = self.pass_on(hub, unit, 1).await?;
        let message = Message { retries: self.message().retries + 1, ..self.message().clone() };
        let due = hub.env().now().plus(delay);
        settlement.set_timer(unit, due, &Timer::Deliver(message))?;
        Note::tell(unit, || Note::Timer(due))?;
        Ok(settlement)
    }

    /// Whether the message has waited longer than its code allows.
    pub fn has_expired(&self, hub: &Hub, queue: &Queue) -> bool {
        has_expired(self.message(), hub, queue)
    }

    /// Ends the work. It must follow the commit that gave `token`, with no `await` between.
    pub fn finish(self, hub: &Hub, mut settlement: Settlement, token: Token) {
        match self.0 {
            Source::Live(live) => {
                if let Some(answer) = settlement.direct.take() {
                    live.exchange.conclude(hub.store.gate(), token.hold(Ok(answer)));
                }
                live.settle();
            }
            Source::Stored(claim, _) => claim.finish(),
        }
        settlement.deliver(hub, token);
    }
}

fn has_expired(message: &Message, hub: &Hub, queue: &Queue) -> bool {
    let own = queue.is_group.then(|| hub.queues.get(&message.destination)).flatten();
    let seconds = own.as_ref().map_or(queue, |own| own).definition.expiry_seconds.into();
    (seconds > 0 && hub.env().now().since(message.arrived) > Duration::from_secs(seconds))
        || message.terms().deadline.is_some_and(|deadline| hub.env().now() > deadline)
}

/// Frees the terminal that waits for `message`, and queues the answer if that is to be held.
async fn meet_terms(
    hub: &Hub,
    unit: &mut Unit,
    message: &Message,
    answer: &Answer,
    sequel: &Sequel,
) -> Result<(), UnitError> {
    let (terms, now) = (message.terms(), hub.env().now());
    if *answer == Answer::NoReply && message.route_is_shared {
        return Ok(());
    }
    if let Some(step) = &terms.step {
        hub.end_step(unit, step, answer, sequel).await?;
    }
    let Some(hold) = terms.hold else { return Ok(()) };
    let segments = match answer {
        Answer::NoReply if !hold.tells_no_reply && terms.step.is_none() => return Ok(()),
        Answer::NoReply => {
            [format!("DFS2082 {} {NO_REPLY_TEXT}", clock_time(now))].iter().collect()
        }
        answer => answer.clone().into_segments(),
    };
    let is_system_text = !matches!(answer, Answer::Reply(_) | Answer::Rejected(_));
    let terms = Terms { hold: Some(hold), is_system_text, ..Terms::default() }.packed();
    let output = Message { terms, ..Message::new(hold.lterm, segments, message.origin, now) };
    unit.enqueue(QueueKind::Output.of(hold.lterm), output.to_value())
}

impl Settlement {
    /// For work that [is answered directly](Work::is_answered_directly).
    #[inline]
    pub fn direct(answer: Answer) -> Self {
        Self { direct: Some(answer), ..Self::default() }
    }

    /// Sends `answer` along the route of a logged message, as part of `unit`. The first answer on a
    /// route counts.
    pub(crate) async fn answer(
        &mut self,
        hub: &Hub,
        unit: &mut Unit,
        message: &Message,
        answer: Answer,
    ) -> Result<(), UnitError> {
        if answer == Answer::NoReply && message.route_is_shared {
            return Ok(());
        }
        match &message.route {
            // An answer for another system leaves in `Work::answer_step`.
            Route::Nowhere | Route::Remote(..) => {}
            Route::Sender(_) => self.tell(unit, &message.route, answer)?,
            Route::Receipt(key) => {
                if let Some(mut receipt) = Receipt::hold(unit, key).await?
                    && receipt.answer.is_none()
                {
                    receipt.answer = Some(answer.clone());
                    self.keep(hub, unit, key, &mut receipt)?;
                    self.tell(unit, &message.route, answer)?;
                }
            }
            Route::Lterm(_) if answer == Answer::NoReply => {}
            Route::Lterm(lterm) => {
                let now = hub.env().now();
                hub.send(unit, &Message::new(*lterm, answer.into_segments(), message.origin, now))?;
            }
        }
        Ok(())
    }

    /// Has `answer` given to those who wait under `route`, on whichever member.
    fn tell(&mut self, unit: &mut Unit, route: &Route, answer: Answer) -> Result<(), UnitError> {
        Note::tell(unit, || Note::Answer(route.clone(), answer.clone()))?;
        self.answers.push((route.clone(), answer));
        Ok(())
    }

    /// Settles an answer that another system has sent back, as if its program had run here.
    pub(crate) async fn answer_returned(
        &mut self,
        hub: &Hub,
        unit: &mut Unit,
        message: &Message,
        answer: Answer,
        sequel: &Sequel,
    ) -> Result<(), UnitError> {
        if message.terms.is_some() {
            Box::pin(meet_terms(hub, unit, message, &answer, sequel)).await?;
        }
        // As in `Work::pass_on`: the receipt of several heirs may never be answered.
        if let (true, Route::Receipt(key)) = (message.route_is_shared, &message.route)
            && let Some(mut receipt) = Receipt::hold(unit, key).await?
            && receipt.expires.is_none()
        {
            self.keep(hub, unit, key, &mut receipt)?;
        }
        self.answer(hub, unit, message, answer).await
    }

    /// Writes a receipt that expires after its lifetime.
    fn keep(
        &mut self,
        hub: &Hub,
        unit: &mut Unit,
        key: &[u8],
        receipt: &mut Receipt,
    ) -> Result<(), UnitError> {
        // Whole seconds, so that receipts are swept in batches.
        let lifetime = downey_wire::key::lifetime(key, hub.settings.messages.key_lifetime);
        let expires = hub.env().now().plus(lifetime);
        let expires = Timestamp(expires.0.div_ceil(1_000_000).saturating_mul(1_000_000));
        receipt.expires = Some(expires);
        receipt.write(unit, key)?;
        self.set_timer(unit, expires, &Timer::ExpireReceipt(key.into()))
    }

    fn set_timer(
        &mut self,
        unit: &mut Unit,
        due: Timestamp,
        timer: &Timer,
    ) -> Result<(), UnitError> {
        self.earliest_timer = Some(self.earliest_timer.map_or(due, |earlier| earlier.min(due)));
        timer.set(unit, due)
    }

    pub(crate) fn deliver(self, hub: &Hub, token: Token) {
        for (route, answer) in self.answers {
            hub.waiters.conclude(hub.store.gate(), &route, &token.hold(Ok(answer)));
        }
        if let Some(due) = self.earliest_timer {
            hub.timers.note(due);
        }
    }
}
