//! A region's actor in its seat: how it gets its programs, and their messages.

use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use downey_runtime::UnitError;

use super::seat::SeatState;
use super::{Hint, Kind, MayGoOn, Post, Seat};
use crate::Hub;
use crate::queue::Queue;
use crate::work::Work;

/// How often an IFP region whose program is stopped looks again.
const STOPPED_POLL: Duration = Duration::from_millis(100);

/// A region's actor in its seat. Dropping it frees whatever the seat was given.
pub struct Occupant {
    hub: Arc<Hub>,
    seat: Arc<Seat>,
    number: u64,
    post: Arc<Post>,
}

impl Occupant {
    /// Takes the seat, from an earlier actor if one never left.
    pub fn new(hub: Arc<Hub>, seat: Arc<Seat>) -> Self {
        let clock = hub.env().processor_clock();
        let mut state = seat.state.lock();
        state.attended = true;
        let number = seat.occupant.fetch_add(1, Ordering::SeqCst) + 1;
        let post = Arc::new(Post::new(clock));
        if let Some(earlier) = state.post.replace(post.clone()) {
            drop(earlier.revoke_if(&hub.store, |_| true));
        }
        seat.vacate(&hub, &mut state);
        drop(state);
        Self { hub, seat, number, post }
    }

    /// Its seat.
    pub fn seat(&self) -> &Seat {
        &self.seat
    }

    /// Where it keeps its messages.
    pub fn post(&self) -> &Arc<Post> {
        &self.post
    }

    /// Takes up the work of a region that the scheduler does not serve.
    pub fn engage(&self, queue: Option<&Arc<Queue>>) {
        self.if_seated(|state| self.seat.engage(&self.hub, state, queue));
    }

    /// Waits until the watchdog, which has revoked its post, frees the seat. Until then the
    /// program's next message must not be scheduled.
    pub async fn evicted(&self) {
        while self.is_seated() {
            tokio::time::sleep(STOPPED_POLL).await;
        }
    }

    /// Whether a job should end at its next checkpoint.
    pub fn is_stopping(&self) -> bool {
        self.seat.is_closing() || self.hub.presence.shutdown().is_some()
    }

    /// The region's number.
    pub fn id(&self) -> u16 {
        self.seat.id
    }

    /// Waits for the scheduler to give the region a code. Gives none once the region is stopped.
    pub async fn next_assignment(&self) -> Option<Arc<Queue>> {
        loop {
            if !self.is_seated() || self.post.is_revoked() {
                return None;
            }
            if let Some(queue) = self.seat.running() {
                return Some(queue);
            }
            if self.seat.is_closing() && self.hub.seats.remove_if_closed(&self.seat) {
                return None;
            }
            match &self.seat.kind {
                Kind::FastPath(group) if group.is_schedulable() && !self.is_stopping() => {
                    self.engage(Some(group));
                }
                Kind::FastPath(group) => {
                    group.return_input();
                    tokio::time::sleep(STOPPED_POLL).await;
                }
                _ => self.seat.wake.notified().await,
            }
        }
    }

    /// Whether its program is to get no further message from `queue`.
    pub fn must_leave(&self, queue: &Queue) -> bool {
        self.seat.leaving.load(Ordering::SeqCst) || !self.is_seated() || !queue.is_started()
    }

    /// Gives the code back.
    pub fn end_assignment(&self) {
        self.give_up_turn();
        self.post.doomed.store(false, Ordering::Relaxed);
        self.if_seated(|state| self.seat.vacate(&self.hub, state));
    }

    /// As [`Occupant::next_message`], if there is a message that it plainly may have.
    pub fn next_message_at_once(&self, queue: &Arc<Queue>, count: &mut u32) -> Option<Work> {
        if has_reached_limit(queue, *count) || self.must_leave(queue) {
            return None;
        }
        let (work, waiting) = queue.take_at_once()?;
        *count += 1;
        self.hub.store.expect_commits(waiting);
        Some(work)
    }

    /// The next message for a program that has had `count` in this scheduling, which it may reset.
    /// None tells the program to end. It waits for input only if `may_wait`.
    pub async fn next_message(
        &self,
        queue: &Arc<Queue>,
        count: &mut u32,
        may_wait: bool,
    ) -> Result<Option<Work>, UnitError> {
        let definition = &queue.definition;
        let must_leave = || self.must_leave(queue);
        if has_reached_limit(queue, *count) {
            if must_leave() || !Box::pin(self.may_reschedule_quickly(queue)).await {
                return Ok(None);
            }
            *count = 0;
        }
        let pseudo_wfi = self.hub.settings.regions.pseudo_wfi
            && definition.single_mode
            && self.seat.is_general()
            && definition.processing_limit != Some(0);
        let mut waited = false;
        loop {
            if must_leave() {
                return Ok(None);
            }
            let mut work = None;
            if may_wait && queue.takes_turns() {
                let has_turn = Box::pin(self.take_turn(queue)).await?;
                if !has_turn && (definition.wait_for_input || pseudo_wfi) {
                    Box::pin(self.wait_for_input(queue)).await;
                    continue;
                } else if !has_turn {
                    return Ok(None);
                }
            }
            if queue.is_group {
                work = queue.take_logged(&self.hub.store).await?;
            }
            if work.is_none() {
                work = queue.take(&self.hub.store).await?;
            }
            if let Some(work) = work {
                *count += 1;
                let waiting = queue.waiting();
                self.hub.store.expect_commits(waiting);
                // One wake-up can stand for several messages, so it is passed on.
                if waited && waiting > 0 {
                    queue.stirred.notify_one();
                }
                return Ok(Some(work));
            }
            if !may_wait || !(definition.wait_for_input || pseudo_wfi) {
                return Ok(None);
            }
            Box::pin(self.wait_for_input(queue)).await;
            waited = true;
        }
    }

    /// Lets other members have the program between two of its units, and takes it again if there is
    /// work. Says whether it has.
    async fn take_turn(&self, queue: &Queue) -> Result<bool, UnitError> {
        self.give_up_turn();
        if queue.waiting() == 0 {
            return Ok(false);
        }
        self.post.idle.store(true, Ordering::Relaxed);
        let turn = queue.turn(&self.hub.store).await;
        self.post.idle.store(false, Ordering::Relaxed);
        let turn = turn?;
        Ok(self.post.charge().map(|mut charge| charge.turn = Some(turn)).is_some())
    }

    fn give_up_turn(&self) {
        if self.hub.store.plex().is_some() {
            drop(self.post.charge().and_then(|mut charge| charge.turn.take()));
        }
    }

    async fn may_reschedule_quickly(&self, queue: &Queue) -> bool {
        let definition = &queue.definition;
        definition.processing_limit != Some(0)
            && !definition.wait_for_input
            && self.seat.is_general()
            && !queue.program.definition.dynamic
            && self.hub.scheduler.ask(MayGoOn(self.seat.clone())).await.unwrap_or(false)
    }

    async fn wait_for_input(&self, queue: &Queue) {
        self.give_up_turn();
        let mut stirred = pin!(queue.stirred.notified());
        stirred.as_mut().enable();
        if queue.waiting() > 0 || !queue.is_started() {
            return tokio::task::yield_now().await;
        }
        if !queue.definition.wait_for_input {
            self.if_seated(|state| state.lingering = true);
            self.hub.scheduler.tell(Hint::Regions);
        }
        self.post.idle.store(true, Ordering::Relaxed);
        tokio::select! {
            biased;
            () = stirred => {}
            () = self.seat.wake.notified() => {}
        }
        self.post.idle.store(false, Ordering::Relaxed);
        if !queue.definition.wait_for_input {
            self.if_seated(|state| state.lingering = false);
        }
    }

    fn is_seated(&self) -> bool {
        self.seat.occupant.load(Ordering::SeqCst) == self.number
    }

    fn if_seated(&self, act: impl FnOnce(&mut SeatState)) {
        let mut state = self.seat.state.lock();
        if self.is_seated() {
            act(&mut state);
        }
    }
}

fn has_reached_limit(queue: &Queue, count: u32) -> bool {
    queue.definition.processing_limit.is_some_and(|limit| count >= limit.max(1).into())
}

impl Drop for Occupant {
    fn drop(&mut self) {
        self.post.close();
        self.if_seated(|state| {
            state.attended = false;
            state.post = None;
            self.seat.vacate(&self.hub, state);
        });
    }
}
