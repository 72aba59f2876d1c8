//! Messages that were given up, which operators read, requeue or drop.

use downey_config::Name;
use downey_runtime::record::Record;
use downey_runtime::{Order, Timestamp, Unit, UnitError};

use crate::Hub;
use crate::abend::Failure;
use crate::message::{Message, MessageId, QueueKind, Route};

/// A message that abended.
#[derive(Debug, Clone, PartialEq, Eq, bincode::Encode, bincode::Decode)]
pub struct DeadLetter {
    /// The input.
    pub message: Message,
    /// Why it abended.
    pub failure: Failure,
    /// When.
    pub time: Timestamp,
}

impl Record for DeadLetter {
    const KIND: &'static str = "dead letter";
    const VERSION: u8 = 1;
}

impl Hub {
    /// Up to `limit` of a code's dead letters, oldest first, from `from` on.
    pub async fn dead_letters(
        &self,
        code: Name,
        from: Option<MessageId>,
        limit: usize,
    ) -> Result<Vec<(MessageId, DeadLetter)>, UnitError> {
        let queue = QueueKind::DeadLetters.of(code);
        let (start, end) = (from.map_or_else(|| queue.start(), |id| id.key(queue)), queue.end());
        let mut unit = self.store.begin_without_blocking();
        let found = unit.range(&start, &end, Order::Ascending, limit).await?;
        found
            .iter()
            .map(|(key, value)| Ok((MessageId::of(key), DeadLetter::from_value(value)?)))
            .collect()
    }

    /// Removes one of a code's dead letters, or all, and gives their number. If they are to be
    /// `requeued`, they run again; their senders have had an answer, and get no other.
    pub async fn remove_dead_letters(
        &self,
        code: Name,
        only: Option<MessageId>,
        requeued: bool,
    ) -> Result<u64, UnitError> {
        let queue = QueueKind::DeadLetters.of(code);
        let one = |id: MessageId| (id.key(queue), id.key(queue).successor());
        let extent = only.map_or_else(|| self.present_extent(queue), one);
        let handle = |unit: &mut Unit, letter: downey_runtime::Value| {
            if !requeued {
                return Ok(());
            }
            if code == crate::msc::STRAYS {
                return self.requeue_stray(unit, DeadLetter::from_value(&letter)?);
            }
            let Message { destination, segments, origin, route, .. } =
                DeadLetter::from_value(&letter)?.message;
            let route = if let Route::Lterm(_) = route { route } else { Route::Nowhere };
            self.send(
                unit,
                &Message { route, ..Message::new(destination, segments, origin, self.env().now()) },
            )
        };
        self.drain(extent, handle).await
    }
}
