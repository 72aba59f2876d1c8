//! Moves the overlay into the engine, so that the log can be trimmed.
//!
//! An overlay is written only once its last record is safe, and in one atomic batch with that
//! record's position. So the engine never holds anything that the log could lose, and always knows
//! where redo begins.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use super::overlay::Overlay;
use super::pace::Pace;
use super::{Shared, Store, Tables};
use crate::engine::{Engine, Reader};
use crate::log::Files;
use crate::{GateClosed, Key, Position, Space, Token, Value};

/// A quiet system checkpoints this often, which keeps its log short and its restart quick.
const LONGEST_INTERVAL: Duration = Duration::from_secs(60);

/// The least of all keys, so that it leads each batch.
pub(super) fn position_key() -> Key {
    Space::STORE.key(&[])
}

/// The position of the checkpoint that `engine` holds.
pub(super) fn position_in(engine: &dyn Reader) -> io::Result<Position> {
    let stored = engine.get(&position_key())?;
    Ok(stored.and_then(|value| value.first_chunk().copied()).map_or(0, u64::from_le_bytes))
}

impl Store {
    /// Takes a checkpoint of everything committed so far, and returns its position.
    pub async fn checkpoint(&self) -> Result<Position, GateClosed> {
        let token = Token::at(self.0.log.end());
        self.gate().pass(token).await?;
        self.0.checkpoint_due.notify_one();
        let mut checkpointed = self.0.checkpointed.subscribe();
        let over = |&position: &Position| position >= token.position || self.gate().is_closed();
        let reached = *checkpointed.wait_for(over).await.map_err(|_| GateClosed)?;
        if reached >= token.position { Ok(reached) } else { Err(GateClosed) }
    }
}

impl Shared {
    /// Takes checkpoints as they fall due, until one fails or the core stops.
    pub(super) async fn run_checkpoints(&self, files: &Files) -> io::Result<()> {
        loop {
            let _ = tokio::time::timeout(LONGEST_INTERVAL, self.checkpoint_due.notified()).await;
            self.freeze(&mut self.tables.write());
            while let Some(overlay) = self.oldest_frozen() {
                if self.gate.pass(Token::at(overlay.through)).await.is_err() {
                    return Ok(());
                }
                self.env.disk_latency().await;
                let pace = Pace::new(self, || self.is_next_checkpoint_far_off());
                write_in_steps(&*self.engine, &overlay, &|| pace.step())?;
                self.env.disk_latency().await;
                self.tables.write().frozen.pop_front();
                self.checkpointed.send_replace(overlay.through);
                self.reconsider_room();
                files.trim_before(overlay.through);
                tracing::debug!("checkpoint at {}", overlay.through);
                if let Some(overlay) = Arc::into_inner(overlay) {
                    overlay.changes.free(&|| pace.step());
                }
            }
        }
    }

    pub(super) fn freeze(&self, tables: &mut Tables) {
        let through = self.log.end();
        let covered = tables.frozen.back().map_or(*self.checkpointed.borrow(), |last| last.through);
        if through > covered {
            let next = Overlay { changes: tables.active.changes.sequel(), ..Overlay::default() };
            let overlay = Overlay { through, ..std::mem::replace(&mut tables.active, next) };
            tables.frozen.push_back(Arc::new(overlay));
        }
        tables.queues.retain(|_, queue| queue.depth() > 0 || Arc::strong_count(queue) > 1);
    }

    fn is_next_checkpoint_far_off(&self) -> bool {
        let tables = self.tables.read();
        tables.frozen.len() <= 1 && tables.active.weight < self.checkpoint_after / 2
    }

    fn oldest_frozen(&self) -> Option<Arc<Overlay>> {
        self.tables.read().frozen.front().cloned()
    }
}

/// Writes `overlay` and its position in one batch.
pub(super) fn write(engine: &dyn Engine, overlay: &Overlay) -> io::Result<()> {
    write_in_steps(engine, overlay, &|| ())
}

fn write_in_steps(engine: &dyn Engine, overlay: &Overlay, step: &dyn Fn()) -> io::Result<()> {
    let (key, position) = (position_key(), Value::from(overlay.through.to_le_bytes()));
    overlay.changes.find_order(step);
    let changes = overlay.changes.iter().map(|(key, value)| (key, value.as_ref()));
    engine.write_in_steps(&mut std::iter::once((&key, Some(&position))).chain(changes), step)
}
