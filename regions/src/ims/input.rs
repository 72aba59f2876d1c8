//! Getting messages, and the commits and backouts that end them.

use std::rc::Rc;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use downey_actors::Hub;
use downey_actors::message::{Answer, Message, Segments};
use downey_actors::probation::{Screening, Turn};
use downey_actors::queue::Queue;
use downey_actors::scheduler::Occupant;
use downey_actors::work::{Settlement, Work};
use downey_runtime::{Savepoint, Token, Unit, UnitError};
use smallvec::SmallVec;

use super::conversation::Scratch;
use super::{Abend, Cause, Input, Session, code};

/// Under `MODE=MULT` no reply leaves until the program commits, so after this many messages it is
/// told that there are no more.
const MAX_MESSAGES_IN_A_UNIT: usize = 256;

/// The queue that a scheduling drains.
pub(super) struct Source {
    occupant: Rc<Occupant>,
    pub queue: Arc<Queue>,
    /// Messages so far, for the processing limit.
    count: u32,
    /// Messages so far, for the I/O PCB.
    pub sequence: u32,
    /// How many messages wait at the post to run again.
    reruns: usize,
    pub was_asked: bool,
}

impl Source {
    pub fn new(occupant: &Rc<Occupant>, queue: &Arc<Queue>) -> Self {
        let (occupant, queue) = (occupant.clone(), queue.clone());
        Self { occupant, queue, count: 0, sequence: 0, reruns: 0, was_asked: false }
    }

    pub fn region(&self) -> u16 {
        self.occupant.id()
    }

    /// Makes `work` the next message. If the post is revoked, it goes back to its queue.
    fn put_back(&mut self, work: Work) {
        if let Some(mut charge) = self.occupant.post().charge() {
            charge.again.push_front(work);
            self.reruns += 1;
        }
    }

    fn take_rerun(&mut self) -> Option<Work> {
        self.reruns = self.reruns.checked_sub(1)?;
        self.occupant.post().charge()?.again.pop_front()
    }
}

/// One message in the unit of work, with the output that it has caused.
#[derive(Default)]
pub(super) struct Job {
    pub input: Option<(Work, Input)>,
    pub segments_read: usize,
    pub reply: Segments,
    /// The MOD that the program has named for its reply.
    pub mod_name: Option<[u8; 8]>,
    pub sent: Vec<Message>,
    pub segments_sent: u32,
    pub scratch: Scratch,
    /// Whether the reply is being given on a response PCB.
    pub replies_on_alternate: bool,
    /// The bytes of `reply` that a PURG has completed.
    pub purged_bytes: usize,
    /// Whether a PURG has moved a reply to `sent`.
    pub purged_a_reply: bool,
    verdict: Verdict,
    /// Where its changes and its statements begin, if it is not the first in the unit.
    pub start: Option<(Savepoint, u64)>,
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

    fn has_terms(&self) -> bool {
        self.input.as_ref().is_some_and(|(_, input)| input.message().terms.is_some())
    }

    pub fn is_processed(&self) -> bool {
        self.verdict == Verdict::Processed
    }

    /// Makes its output part of `unit`, and its answer too unless a switched message is to give it.
    async fn settle(
        &mut self,
        hub: &Hub,
        unit: &mut Unit,
        is_watched: bool,
    ) -> Result<Settlement, UnitError> {
        let Some((work, _)) = &self.input else {
            self.sent.iter().try_for_each(|message| hub.send(unit, message))?;
            return Ok(Settlement::default());
        };
        let answer = match self.verdict {
            Verdict::Postponed(delay) => return Box::pin(work.postpone(hub, unit, delay)).await,
            Verdict::Rejected => Answer::Rejected(self.reply.clone()),
            Verdict::Processed if self.reply.is_empty() => Answer::NoReply,
            // Only a reply that must be confirmed, or that the monitor wants, is needed again.
            Verdict::Processed
                if !is_watched && work.message().terms.is_none() && !self.scratch.is_passed() =>
            {
                Answer::Reply(std::mem::take(&mut self.reply))
            }
            Verdict::Processed => Answer::Reply(self.reply.clone()),
        };
        let is_step = work.message().terms().step.as_ref().is_some_and(|step| step.area.is_some());
        if is_step || self.scratch.is_passed() {
            return Box::pin(self.settle_step(hub, unit, work, answer)).await;
        }
        let inherits = |sent: &&Message| {
            answer == Answer::NoReply
                && !self.purged_a_reply
                && hub.can_answer_for(sent.destination, work.message())
        };
        let (heirs, ours) = (self.sent.iter().filter(inherits).count(), work.message());
        for sent in &self.sent {
            if inherits(&sent) {
                hub.send_caused(unit, &ours.bequeath(sent, heirs, None), ours)?;
            } else {
                hub.send_caused(unit, sent, ours)?;
            }
        }
        match heirs {
            0 => work.answer(hub, unit, answer).await,
            _ => Box::pin(work.pass_on(hub, unit, heirs)).await,
        }
    }
}

impl Session {
    /// Gets the next message, as GU on the I/O PCB does. Under `MODE=SNGL` it commits first. None
    /// means that the program should return.
    pub async fn next_message(&mut self) -> Result<Option<Input>, Abend> {
        self.alive()?;
        self.require_restart_if_asked()?;
        let Some(source) = &mut self.source else { return Ok(None) };
        source.was_asked = true;
        let single_mode = source.queue.definition.single_mode;
        if !single_mode && !self.has_output_in_the_way() {
            self.end_job()?;
        } else if self.jobs.is_empty()
            && self.unit.is_untouched()
            && self.branches.is_empty()
            && !self.has_open_output()
        {
            // Nothing to commit, and the unit may have an age to keep.
        } else {
            let _ = self.commit().await?;
        }
        let watched = || self.hub.as_ref().is_some_and(|hub| hub.probation.is_on());
        if self.jobs.len() >= MAX_MESSAGES_IN_A_UNIT || (!self.jobs.is_empty() && watched()) {
            return Ok(None);
        }
        if self.is_outdated() {
            return Ok(None);
        }
        tokio::task::consume_budget().await;
        self.store.room().await;
        let opened = self.open_next().await;
        let Some((work, input, turn)) = self.unless_ended(opened)? else {
            self.restart_clock();
            return Ok(None);
        };
        let work = self.hand_to_post(work, true)?;
        if self.jobs.is_empty() && self.is_outdated() {
            // The program waited for this message while its build was replaced.
            self.roll_back();
            return Ok(None);
        }
        if let (Some(hub), Some(source)) = (&self.hub, &mut self.source) {
            source.sequence = source.sequence.wrapping_add(1);
            if source.queue.is_group {
                let is_inquiry = hub.queue_of(&source.queue, work.message()).definition.inquiry;
                self.schedule.set_read_only(is_inquiry || input.is_inquiry());
            }
        }
        self.probe.begin(work.message(), self.unit.age(), self.jobs.is_empty());
        let start =
            (!self.jobs.is_empty()).then(|| (self.unit.savepoint(), self.branches.statements));
        self.jobs.push(Job {
            input: Some((work, input.clone())),
            start,
            _turn: turn,
            ..Job::default()
        });
        Ok(Some(input))
    }

    /// Says which child process the program runs in, if any, with the flag that outdates its build.
    /// Once that is set, the program is told that there are no more messages.
    pub(crate) fn run_in(&mut self, child: Option<(u32, Arc<AtomicBool>)>) {
        let process;
        (process, self.outdated) = child.unzip();
        self.post.iter().for_each(|post| post.set_child(process));
    }

    /// A message-driven BMP is exempt, since it would take that for the end of its job.
    fn is_outdated(&self) -> bool {
        self.outdated.as_ref().is_some_and(|it| it.load(Ordering::Acquire) && self.batch.is_none())
    }

    /// Leaves a message of the unit where the watchdog can take it, and gives its shadow.
    fn hand_to_post(&mut self, work: Work, is_progress: bool) -> Result<Work, Abend> {
        let charge = self.post.as_ref().and_then(|post| post.charge());
        let (mut charge, shadow) =
            (charge.ok_or_else(|| Abend::of(Cause::Revoked))?, work.shadow());
        charge.in_hand.push(work);
        if is_progress {
            charge.advance(self.unit.age());
        }
        Ok(shadow)
    }

    /// Whether the program made output before its first message, which may need a unit of its own.
    /// It would never get one, since the program makes that output again each time that it starts.
    fn has_output_in_the_way(&self) -> bool {
        self.jobs.iter().all(|job| job.input.is_none())
            && (self.has_reruns() || self.hub.as_ref().is_some_and(|hub| hub.probation.is_on()))
    }

    async fn open_next(&mut self) -> Result<Option<(Work, Input, Option<Turn>)>, UnitError> {
        let (Some(hub), Some(source)) = (&self.hub, &mut self.source) else { return Ok(None) };
        let first = self.jobs.is_empty();
        loop {
            let mut work = match source.take_rerun() {
                Some(work) => work,
                None => {
                    let Source { occupant, queue, count, .. } = source;
                    let next = match occupant.next_message_at_once(queue, count) {
                        None => Box::pin(occupant.next_message(queue, count, first)).await?,
                        ready => ready,
                    };
                    let Some(work) = next else { return Ok(None) };
                    work
                }
            };
            let queue = &source.queue;
            if !first {
                let others = self.jobs.iter().filter_map(|job| Some(&job.input.as_ref()?.0));
                let joins = Box::pin(work.can_join(hub, queue, &mut self.unit, others)).await;
                if joins != Ok(true) {
                    source.put_back(work);
                    return joins.map(|_| None);
                }
            }
            let opened = match work.open_at_once() {
                None => match Box::pin(work.open(&mut self.unit)).await {
                    Ok(opened) => opened,
                    Err(error) => {
                        source.put_back(work);
                        return Err(error);
                    }
                },
                opened => opened,
            };
            match opened {
                Some(exchange) if !first || !work.has_expired(hub, queue) => {
                    if !hub.probation.is_on() {
                        return Ok(Some((work, Input::of(exchange), None)));
                    }
                    let screening = hub.probation.screen(work.message(), source.occupant.id());
                    if let Screening::Run(turn) = Box::pin(screening).await? {
                        return Ok(Some((work, Input::of(exchange), turn)));
                    }
                    let mut unit = Box::new(std::mem::replace(&mut self.unit, self.store.begin()));
                    let settlement = Box::pin(hub.set_aside(&work, &mut unit)).await?;
                    work.finish(hub, settlement, unit.commit()?);
                }
                // In a unit that has begun, it is left for the next one, where it can go at once.
                None if !first => {
                    source.put_back(work);
                    return Ok(None);
                }
                Some(_) => {
                    let code = work.message().destination;
                    let answer = Answer::Discarded(format!(
                        "DFS3688I TRAN {code} EXPIRED BEFORE IT COULD RUN (U0243)"
                    ));
                    let mut unit = Box::new(std::mem::replace(&mut self.unit, self.store.begin()));
                    let settlement = Box::pin(work.answer(hub, &mut unit, answer)).await?;
                    work.finish(hub, settlement, unit.commit()?);
                }
                None => {
                    let _ = std::mem::replace(&mut self.unit, self.store.begin()).commit()?;
                    work.skip();
                }
            }
            self.schedule.reset();
            source.occupant.post().charge().ok_or(UnitError::Revoked)?.advance(self.unit.age());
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
            (job.replies_on_alternate, job.purged_a_reply, job.purged_bytes) = (false, false, 0);
        }
    }

    fn undo_changes(&mut self) {
        self.points.clear();
        match self.jobs.last().and_then(|job| job.start) {
            Some((start, statements)) => {
                self.unit.roll_back_to(start);
                self.branches.undo_since(statements);
            }
            None => {
                self.unit.roll_back();
                self.branches.roll_back();
            }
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
        self.points.clear();
        if self.jobs.last().is_some_and(|job| job.verdict != Verdict::Processed) {
            self.undo_changes();
        }
        Ok(())
    }

    /// Commits the changes, the input's removal and the output as one record.
    pub(super) async fn commit(&mut self) -> Result<Token, Abend> {
        self.alive()?;
        self.require_restart_if_asked()?;
        self.end_job()?;
        self.seal_prints()?;
        let settlements = match self.settle_at_once() {
            Some(settlement) => SmallVec::from_buf([settlement]),
            None => {
                let settled = Box::pin(self.settle_jobs()).await;
                self.unless_ended(settled)?
            }
        };
        if !self.branches.is_empty() {
            Box::pin(self.prepare_branches()).await?;
        }
        if self.jobs.last().is_some_and(Job::has_terms) {
            Box::pin(self.confirm()).await?;
        }
        self.decide_branches()?;
        self.note_commit();
        let committed = self.commit_jobs(settlements);
        self.branches.conclude(committed.as_ref().ok().copied());
        if committed.is_ok() {
            self.prints.keep();
        }
        self.kept_response = None;
        self.schedule.reset();
        self.output_bytes = 0;
        self.unless_ended(committed)
    }

    /// Gives up the unit of work, for the caller to prepare or commit, and begins another. Every
    /// position is lost. It is for a session that has no input messages.
    #[doc(hidden)]
    pub async fn take_unit(&mut self) -> Result<Unit, Abend> {
        self.alive()?;
        if self.source.is_some() {
            return Err(self.end(Abend::new("a message's unit of work cannot be given up")));
        }
        self.end_job()?;
        let settled = self.settle_jobs().await;
        self.unless_ended(settled)?;
        let unit = std::mem::replace(&mut self.unit, self.store.begin());
        self.roll_back();
        Ok(unit)
    }

    /// Settles the usual unit, which has one message and only a reply for a sender who waits.
    #[inline]
    fn settle_at_once(&mut self) -> Option<Settlement> {
        let [job] = &mut self.jobs[..] else { return None };
        let is_usual = job.is_processed()
            && job.sent.is_empty()
            && !(job.reply.is_empty() || job.scratch.is_passed() || self.probe.wants_output())
            && job.input.as_ref().is_some_and(|(work, _)| work.is_answered_directly());
        is_usual.then(|| Settlement::direct(Answer::Reply(std::mem::take(&mut job.reply))))
    }

    async fn settle_jobs(&mut self) -> Result<SmallVec<[Settlement; 1]>, UnitError> {
        let mut settlements = SmallVec::new();
        if let Some(hub) = &self.hub {
            // IMS releases the output of several messages last first.
            for job in self.jobs.iter_mut().rev() {
                settlements.push(job.settle(hub, &mut self.unit, self.probe.wants_output()).await?);
            }
        }
        Ok(settlements)
    }

    fn commit_jobs(&mut self, settlements: SmallVec<[Settlement; 1]>) -> Result<Token, UnitError> {
        let charge = self.post.as_ref().map(|post| post.charge().ok_or(UnitError::Revoked));
        let mut charge = charge.transpose()?;
        let token = std::mem::replace(&mut self.unit, self.store.begin()).commit()?;
        let Some(charge) = &mut charge else {
            self.jobs.clear();
            return Ok(token);
        };
        charge.advance(self.unit.age());
        for (job, settlement) in self.jobs.drain(..).rev().zip(settlements) {
            if let (Some(hub), Some(source), Some((_, input))) =
                (&self.hub, &self.source, &job.input)
            {
                let queue = hub.queue_of(&source.queue, input.message());
                let work = charge.in_hand.pop().expect("the post has each message of the unit");
                work.finish(hub, settlement, token);
                queue.committed();
                self.probe.end(&queue.counters, input.message(), job.ending());
            }
        }
        Ok(token)
    }

    /// Backs out to the last commit, as ROLB with an I/O area does. The messages since then will come again.
    pub fn roll_back(&mut self) {
        self.probe.rest();
        drop(self.back_out(false));
    }

    /// Backs out to the last commit, but keeps the message in hand, which counts as read.
    pub(super) async fn roll_back_and_go_on(&mut self) -> Result<(), Abend> {
        let turn = self.jobs.last_mut().and_then(|job| job._turn.take());
        let Some(mut work) = self.back_out(true) else { return Ok(()) };
        match work.open(&mut self.unit).await {
            Ok(Some(exchange)) => {
                let input = Some((self.hand_to_post(work, false)?, Input::of(exchange)));
                self.jobs.push(Job {
                    input,
                    segments_read: usize::MAX,
                    _turn: turn,
                    ..Job::default()
                });
            }
            Ok(None) => {
                self.probe.rest();
                work.skip();
            }
            Err(error) => return self.unless_ended(Err(error)),
        }
        Ok(())
    }

    /// Backs out after an abend. Unless that was a deadlock, gives the message that was in hand.
    pub(crate) fn recover(&mut self, abend: &Abend) -> Option<Work> {
        self.note_abend(abend);
        self.abend = None;
        self.tolerance = super::Tolerance::None;
        self.source.iter_mut().for_each(|source| source.was_asked = false);
        self.back_out(!matches!(*abend.0, Cause::Deadlock))
    }

    fn back_out(&mut self, keep_last: bool) -> Option<Work> {
        self.unit = self.store.begin_again(self.unit.age());
        self.branches.roll_back();
        self.prints.delete_since(0);
        self.kept_response = None;
        self.schedule.reset();
        self.reset_alternates();
        self.output_bytes = 0;
        self.points.clear();
        self.jobs.clear();
        let mut charge = self.post.as_ref()?.charge()?;
        charge.set_unit(self.unit.age());
        let last = if keep_last { charge.in_hand.pop() } else { None };
        while let Some(work) = charge.in_hand.pop() {
            charge.again.push_front(work);
        }
        self.source.iter_mut().for_each(|source| source.reruns = charge.again.len());
        last
    }

    /// Whether messages that were backed out wait to run again in this scheduling.
    pub(crate) fn has_reruns(&self) -> bool {
        self.source.as_ref().is_some_and(|source| source.reruns > 0)
    }

    /// Ends the scheduling. Messages that have not run again go back to their queue.
    pub(crate) fn detach(&mut self) {
        self.probe.rest();
        if let Some(mut source) = self.source.take() {
            while source.take_rerun().is_some() {}
        }
    }
}
