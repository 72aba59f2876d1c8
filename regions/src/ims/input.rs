//! Getting messages, and the commits and backouts that end them.

use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use downey_actors::Hub;
use downey_actors::exchange::Exchange;
use downey_actors::message::{Answer, Message, Segments};
use downey_actors::probation::{Screening, Turn};
use downey_actors::queue::Queue;
use downey_actors::scheduler::Occupant;
use downey_actors::work::{Settlement, Work};
use downey_config::Name;
use downey_runtime::{Savepoint, Timestamp, Token, Unit, UnitError};
use smallvec::SmallVec;

use super::conversation::Scratch;
use super::{Abend, Cause, Ims, code};

/// Under `MODE=MULT` no reply leaves until the program commits, so after this many messages it is
/// told that there are no more.
const MAX_MESSAGES_IN_A_UNIT: usize = 256;

/// A message that a program has been given.
#[derive(Clone)]
pub struct Input(Arc<Exchange>);

impl Input {
    /// Its transaction code.
    pub fn code(&self) -> Name {
        self.0.message.destination
    }

    /// Its segments. The first starts with the code, if a terminal sent it and the code is not
    /// conversational.
    pub fn segments(&self) -> impl Iterator<Item = &[u8]> + Clone {
        self.0.message.segments.iter()
    }

    /// Whether it is a step of a conversation.
    pub fn is_conversational(&self) -> bool {
        self.0.message.terms().step.as_ref().is_some_and(|step| step.area.is_some())
    }

    /// The logical terminal that it came from.
    pub fn lterm(&self) -> Name {
        self.0.message.origin.lterm
    }

    /// The user whom its sender named. Nothing has checked that.
    pub fn user(&self) -> Option<Name> {
        self.0.message.origin.user
    }

    /// When it was entered.
    pub fn arrived(&self) -> Timestamp {
        self.0.message.arrived
    }

    /// How often the program has asked to get it again later.
    pub fn retries(&self) -> u32 {
        self.0.message.retries
    }
}

/// The queue that a scheduling drains.
pub(super) struct Source {
    occupant: Rc<Occupant>,
    pub queue: Arc<Queue>,
    /// Messages so far, for the processing limit.
    count: u32,
    /// Messages that were backed out through no fault of their own, and come first.
    again: VecDeque<Work>,
    pub was_asked: bool,
}

impl Source {
    pub fn new(occupant: &Rc<Occupant>, queue: &Arc<Queue>) -> Self {
        let (occupant, queue) = (occupant.clone(), queue.clone());
        Self { occupant, queue, count: 0, again: VecDeque::new(), was_asked: false }
    }
}

/// One message in the unit of work, with the output that it has caused.
#[derive(Default)]
pub(super) struct Job {
    pub input: Option<(Work, Input)>,
    pub segments_read: usize,
    pub reply: Segments,
    pub sent: Vec<Message>,
    pub segments_sent: u32,
    pub scratch: Scratch,
    verdict: Verdict,
    /// Where its changes begin, if it is not the first in the unit.
    start: Option<Savepoint>,
    _turn: Option<Turn>,
}

#[derive(Default, Clone, Copy, PartialEq)]
enum Verdict {
    #[default]
    Processed,
    Rejected,
    Postponed(Duration),
}

impl Job {
    pub fn is_rejected(&self) -> bool {
        self.verdict == Verdict::Rejected
    }

    /// Makes its output part of `unit`, and its answer too unless a switched message is to give it.
    async fn settle(&self, hub: &Hub, unit: &mut Unit) -> Result<Settlement, UnitError> {
        let Some((work, _)) = &self.input else {
            self.sent.iter().try_for_each(|message| hub.send(unit, message))?;
            return Ok(Settlement::default());
        };
        let answer = match self.verdict {
            Verdict::Postponed(delay) => return Box::pin(work.postpone(hub, unit, delay)).await,
            Verdict::Rejected => Answer::Rejected(self.reply.clone()),
            Verdict::Processed if self.reply.is_empty() => Answer::NoReply,
            Verdict::Processed => Answer::Reply(self.reply.clone()),
        };
        let is_step = work.message().terms().step.as_ref().is_some_and(|step| step.area.is_some());
        if is_step || self.scratch.is_passed() {
            return Box::pin(self.settle_step(hub, unit, work, answer)).await;
        }
        let inherits = |sent: &&Message| {
            answer == Answer::NoReply && hub.queues.contains_key(&sent.destination)
        };
        let (heirs, ours) = (self.sent.iter().filter(inherits).count(), work.message());
        for sent in &self.sent {
            if inherits(&sent) {
                hub.send(unit, &ours.bequeath(sent, heirs, None))?;
            } else {
                hub.send(unit, sent)?;
            }
        }
        match heirs {
            0 => work.answer(hub, unit, answer).await,
            _ => Box::pin(work.pass_on(hub, unit, heirs)).await,
        }
    }
}

impl Ims {
    /// Gets the next message, as GU on the I/O PCB does. Under `MODE=SNGL` it commits first. None
    /// means that the program should return.
    pub async fn next_message(&mut self) -> Result<Option<Input>, Abend> {
        self.alive()?;
        let Some(source) = &mut self.source else { return Ok(None) };
        source.was_asked = true;
        let single_mode = source.queue.definition.single_mode;
        if !single_mode && !self.has_output_in_the_way() {
            self.end_job()?;
        } else if self.jobs.is_empty() && self.unit.is_untouched() && !self.has_open_output() {
            // Nothing to commit, and the unit may have an age to keep.
        } else {
            let _ = self.commit().await?;
        }
        let watched = || self.hub.as_ref().is_some_and(|hub| hub.probation.is_on());
        if self.jobs.len() >= MAX_MESSAGES_IN_A_UNIT || (!self.jobs.is_empty() && watched()) {
            return Ok(None);
        }
        tokio::task::consume_budget().await;
        self.store.room().await;
        let opened = self.open_next().await;
        let Some((work, input, turn)) = self.unless_ended(opened)? else { return Ok(None) };
        let start = (!self.jobs.is_empty()).then(|| self.unit.savepoint());
        self.jobs.push(Job {
            input: Some((work, input.clone())),
            start,
            _turn: turn,
            ..Job::default()
        });
        Ok(Some(input))
    }

    /// Whether the program made output before its first message, which may need a unit of its own.
    /// It would never get one, since the program makes that output again each time that it starts.
    fn has_output_in_the_way(&self) -> bool {
        self.jobs.iter().all(|job| job.input.is_none())
            && (self.has_reruns() || self.hub.as_ref().is_some_and(|hub| hub.probation.is_on()))
    }

    async fn open_next(&mut self) -> Result<Option<(Work, Input, Option<Turn>)>, UnitError> {
        let (Some(hub), Some(source)) = (&self.hub, &mut self.source) else { return Ok(None) };
        let (queue, first) = (&source.queue, self.jobs.is_empty());
        loop {
            let mut work = match source.again.pop_front() {
                Some(work) => work,
                None => {
                    match source.occupant.next_message(queue, &mut source.count, first).await? {
                        Some(work) => work,
                        None => return Ok(None),
                    }
                }
            };
            if !first {
                let others = self.jobs.iter().filter_map(|job| Some(&job.input.as_ref()?.0));
                let joins = Box::pin(work.can_join(hub, queue, &mut self.unit, others)).await;
                if joins != Ok(true) {
                    source.again.push_front(work);
                    return joins.map(|_| None);
                }
            }
            let opened = match work.open(&mut self.unit).await {
                Ok(opened) => opened,
                Err(error) => {
                    source.again.push_front(work);
                    return Err(error);
                }
            };
            match opened {
                Some(exchange) if !first || !work.has_expired(hub, queue) => {
                    if !hub.probation.is_on() {
                        return Ok(Some((work, Input(exchange), None)));
                    }
                    let screening = hub.probation.screen(work.message(), source.occupant.id());
                    if let Screening::Run(turn) = Box::pin(screening).await? {
                        return Ok(Some((work, Input(exchange), turn)));
                    }
                    let mut unit = std::mem::replace(&mut self.unit, self.store.begin());
                    let settlement = Box::pin(hub.set_aside(&work, &mut unit)).await?;
                    work.finish(hub, settlement, unit.commit()?);
                }
                // In a unit that has begun, it is left for the next one, where it can go at once.
                None if !first => {
                    source.again.push_front(work);
                    return Ok(None);
                }
                Some(_) => {
                    let code = queue.definition.code;
                    let answer = Answer::Discarded(format!(
                        "DFS3688I TRAN {code} EXPIRED BEFORE IT COULD RUN (U0243)"
                    ));
                    let mut unit = std::mem::replace(&mut self.unit, self.store.begin());
                    let settlement = Box::pin(work.answer(hub, &mut unit, answer)).await?;
                    work.finish(hub, settlement, unit.commit()?);
                }
                None => {
                    let _ = std::mem::replace(&mut self.unit, self.store.begin()).commit()?;
                    work.skip();
                }
            }
            self.schedule.reset();
        }
    }

    /// Drops the changes and output of the message in hand. What the program replies after this
    /// reaches the sender as a rejection, and nothing else that it does for the message is kept.
    pub fn reject(&mut self) {
        self.undo_job(Verdict::Rejected);
    }

    /// Drops the changes and output of the message in hand, and has it come again after `delay`.
    pub fn retry_later(&mut self, delay: Duration) -> Result<(), Abend> {
        self.alive()?;
        let limit = self.hub.as_ref().map_or(0, |hub| hub.settings.messages.retry_limit);
        match self.jobs.last().and_then(|job| job.input.as_ref()) {
            Some((_, input)) if input.retries() < limit => {
                self.undo_job(Verdict::Postponed(delay));
                Ok(())
            }
            Some(_) => {
                let reason = format!(
                    "the message has been retried {limit} times, which is messages.retry_limit"
                );
                Err(self.end(Abend::with_code(code::LIMIT, reason)))
            }
            None => Err(self.end(Abend::new("there is no message to retry"))),
        }
    }

    fn undo_job(&mut self, verdict: Verdict) {
        self.undo_changes();
        if let Some(job) = self.jobs.last_mut() {
            (job.reply, job.segments_sent, job.verdict) = (Segments::default(), 0, verdict);
        }
    }

    fn undo_changes(&mut self) {
        match self.jobs.last().and_then(|job| job.start) {
            Some(start) => self.unit.roll_back_to(start),
            None => self.unit.roll_back(),
        }
        self.schedule.reset();
        self.reset_alternates();
        self.prints.delete_since(self.jobs.len());
        if let Some(job) = self.jobs.last_mut() {
            job.sent.clear();
            job.scratch = Scratch::Untouched;
        }
    }

    fn end_job(&mut self) -> Result<(), Abend> {
        self.complete_alternates()?;
        self.prints.turn_all_away();
        if self.jobs.last().is_some_and(|job| job.verdict != Verdict::Processed) {
            self.undo_changes();
        }
        Ok(())
    }

    /// Commits the changes, the input's removal and the output as one record.
    pub(super) async fn commit(&mut self) -> Result<Token, Abend> {
        self.alive()?;
        self.end_job()?;
        self.seal_prints()?;
        let settled = self.settle_jobs().await;
        let settlements = self.unless_ended(settled)?;
        self.confirm().await?;
        let committed = self.commit_jobs(settlements);
        if committed.is_ok() {
            self.prints.keep();
        }
        self.kept_response = None;
        self.schedule.reset();
        self.output_bytes = 0;
        self.unless_ended(committed)
    }

    async fn settle_jobs(&mut self) -> Result<SmallVec<[Settlement; 1]>, UnitError> {
        let mut settlements = SmallVec::new();
        if let Some(hub) = &self.hub {
            // IMS releases the output of several messages last first.
            for job in self.jobs.iter().rev() {
                settlements.push(job.settle(hub, &mut self.unit).await?);
            }
        }
        Ok(settlements)
    }

    fn commit_jobs(&mut self, settlements: SmallVec<[Settlement; 1]>) -> Result<Token, UnitError> {
        let token = std::mem::replace(&mut self.unit, self.store.begin()).commit()?;
        for (job, settlement) in self.jobs.drain(..).rev().zip(settlements) {
            if let (Some(hub), Some(source), Some((work, input))) =
                (&self.hub, &self.source, job.input)
            {
                work.finish(hub, settlement, token);
                source.queue.committed();
                if !matches!(job.verdict, Verdict::Postponed(_)) {
                    source.queue.counters.processed_after(hub.env().now().since(input.arrived()));
                }
            }
        }
        Ok(token)
    }

    /// Backs out to the last commit, as ROLB with an I/O area does. The messages since then will come again.
    pub fn roll_back(&mut self) {
        drop(self.back_out(false));
    }

    /// Backs out to the last commit, but keeps the message in hand, which counts as read.
    pub(super) async fn roll_back_and_go_on(&mut self) -> Result<(), Abend> {
        let turn = self.jobs.last_mut().and_then(|job| job._turn.take());
        let Some(mut work) = self.back_out(true) else { return Ok(()) };
        match work.open(&mut self.unit).await {
            Ok(Some(exchange)) => self.jobs.push(Job {
                input: Some((work, Input(exchange))),
                segments_read: usize::MAX,
                _turn: turn,
                ..Job::default()
            }),
            Ok(None) => work.skip(),
            Err(error) => return self.unless_ended(Err(error)),
        }
        Ok(())
    }

    /// Backs out after an abend. Unless that was a deadlock, gives the message that was in hand.
    pub(crate) fn recover(&mut self, abend: &Abend) -> Option<Work> {
        self.abend = None;
        self.source.iter_mut().for_each(|source| source.was_asked = false);
        self.back_out(!matches!(*abend.0, Cause::Deadlock))
    }

    fn back_out(&mut self, keep_last: bool) -> Option<Work> {
        self.unit = self.store.begin_again(self.unit.age());
        self.prints.delete_since(0);
        self.kept_response = None;
        self.schedule.reset();
        self.reset_alternates();
        self.output_bytes = 0;
        let mut works = self.jobs.drain(..).rev().filter_map(|job| Some(job.input?.0));
        let last = if keep_last { works.next() } else { None };
        if let Some(source) = &mut self.source {
            works.for_each(|work| source.again.push_front(work));
        }
        last
    }

    /// Whether messages that were backed out wait to run again in this scheduling.
    pub(crate) fn has_reruns(&self) -> bool {
        self.source.as_ref().is_some_and(|source| !source.again.is_empty())
    }

    /// Ends the scheduling. Messages that have not run again go back to their queue.
    pub(crate) fn detach(&mut self) {
        self.source = None;
    }
}
