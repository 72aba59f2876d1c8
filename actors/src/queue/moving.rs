//! Moves and discards stored messages in bulk, a bounded batch to each commit.

use std::sync::Arc;

use downey_runtime::{Key, Order, QueueId, Unit, UnitError, Value};

use super::Queue;
use crate::Hub;
use crate::message::{Answer, QueueKind};

const BATCH: usize = 64;

impl Hub {
    /// Takes the messages that `queue` has from `from` up to `to`, and gives each to `handle` in
    /// the unit that removes it. Returns how many there were.
    pub(crate) async fn drain(
        &self,
        (mut from, to): (Key, Key),
        handle: impl Fn(&mut Unit, Value) -> Result<(), UnitError>,
    ) -> Result<u64, UnitError> {
        let (mut total, most_bytes) = (0, self.settings.limits.unit_size.as_u64() / 4);
        loop {
            self.store.room().await;
            let batch = async |unit: &mut Unit| {
                let (mut count, mut bytes, mut last) = (0, 0, None);
                for (key, _) in unit.range(&from, &to, Order::Ascending, BATCH).await? {
                    if bytes <= most_bytes {
                        if let Some(message) = unit.claim(&key).await? {
                            (count, bytes) = (count + 1, bytes + message.len() as u64);
                            handle(unit, message)?;
                        }
                        last = Some(key);
                    }
                }
                Ok((count, last))
            };
            let ((count, last), _) = self.transact(batch).await?;
            total += count;
            let Some(last) = last else { return Ok(total) };
            from = last.successor();
        }
    }

    /// The bounds of what a stored queue holds now, leaving out whatever is queued later.
    pub(crate) fn present_extent(&self, queue: QueueId) -> (Key, Key) {
        (queue.start(), queue.message_key(self.store.queue_position() + 1, 0))
    }

    /// Returns a code's suspended messages to its queue; gives their number.
    pub async fn release_suspended(&self, queue: &Queue) -> Result<u64, UnitError> {
        let code = queue.definition.code;
        queue.history.note_release(self.env().now());
        if self.store.plex().is_some() {
            // A message has no place until its commit is in the engine.
            self.store.gate().pass(self.store.token()).await.map_err(|_| UnitError::Halted)?;
        }
        let extent = self.present_extent(QueueKind::Suspended.of(code));
        self.drain(extent, |unit, message| unit.enqueue(QueueKind::Input.of(code), message)).await
    }

    /// Drops up to `most` waiting messages, oldest first, and tells their senders. Gives their number.
    pub async fn discard_waiting(&self, queue: &Arc<Queue>, most: u64) -> Result<u64, UnitError> {
        let code = queue.definition.code;
        let answer =
            Answer::Discarded(format!("DFS2766I {code} INPUT WAS DEQUEUED BY AN OPERATOR"));
        let (most, mut count) = (most.min(queue.waiting()), 0);
        while count < most
            && let Some(mut work) =
                queue.take_through(|| self.store.begin_without_blocking()).await?
        {
            self.store.room().await;
            let discard = async |unit: &mut Unit| match work.open(unit).await? {
                Some(_) => work.answer(self, unit, answer.clone()).await.map(Some),
                None => Ok(None),
            };
            match self.transact(discard).await? {
                (Some(settlement), token) => {
                    work.finish(self, settlement, token);
                    count += 1;
                }
                (None, _) => work.skip(),
            }
            tokio::task::consume_budget().await;
        }
        Ok(count)
    }
}
