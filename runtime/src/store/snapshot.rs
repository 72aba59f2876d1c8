//! The whole state as of one log position, read while commits go on.
//!
//! Invariant: the overlays and the engine's snapshot are taken under the lock that commits and
//! freezes take. So whatever checkpoint the engine has reached, the overlays carry on from there.

use std::io;
use std::sync::Arc;

use super::overlay::Overlay;
use super::{Shared, checkpoint};
use crate::engine::Reader;
use crate::{Key, Order, Position, Space};

/// A piece ends with the entry that takes it past this size.
const PIECE_BYTES: usize = 512 << 10;

/// Frozen overlays above a snapshot of the engine.
pub struct Snapshot {
    position: Position,
    /// The newest first.
    overlays: Vec<Arc<Overlay>>,
    engine: Arc<dyn Reader>,
    unread_from: Key,
}

impl Snapshot {
    pub(super) fn take(shared: &Shared) -> Self {
        let mut tables = shared.tables.write();
        shared.freeze(&mut tables);
        shared.checkpoint_due.notify_one();
        Self {
            position: shared.log.end(),
            overlays: tables.frozen.iter().rev().cloned().collect(),
            engine: shared.engine.snapshot(),
            unread_from: checkpoint::position_key().successor(),
        }
    }

    /// The last record that it covers.
    pub fn position(&self) -> Position {
        self.position
    }

    /// The next entries, for [`IncomingCopy::add`](super::IncomingCopy::add); empty at the end. It
    /// blocks.
    pub fn next_piece(&mut self) -> io::Result<Vec<u8>> {
        let from = self.unread_from.clone();
        let overlays = self.overlays.iter();
        let mut overlays: Vec<_> = overlays.map(|o| o.changes.range(&from..).peekable()).collect();
        let mut stored = self.engine.range(&from, &Space::END.key(&[]), Order::Ascending);
        let mut next_stored = stored.next().transpose()?;
        let (mut piece, mut last) = (Vec::new(), None);
        while piece.len() < PIECE_BYTES {
            let changed = overlays.iter_mut().filter_map(|changes| Some(changes.peek()?.0));
            let least = changed.chain(next_stored.as_ref().map(|(key, _)| key)).min();
            let Some(key) = least.cloned() else { break };
            let mut value = next_stored.take_if(|(found, _)| *found == key).map(|(_, value)| value);
            if value.is_some() {
                next_stored = stored.next().transpose()?;
            }
            for changes in overlays.iter_mut().rev() {
                if let Some((_, newer)) = changes.next_if(|(found, _)| **found == key) {
                    value = newer.clone();
                }
            }
            if let Some(value) = value {
                let entry = (&key[..], &value[..]);
                bincode::encode_into_std_write(entry, &mut piece, bincode::config::standard())
                    .expect("writing to memory cannot fail");
            }
            last = Some(key);
        }
        self.unread_from = last.map_or(from.clone(), |key| key.successor());
        Ok(piece)
    }
}
