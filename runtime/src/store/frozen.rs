//! Units that read a snapshot.
//!
//! Such a unit belongs to a store of its own, which shares the real one's data as it was and has its
//! own locks. So it waits for nobody, nobody waits for it, and the code above it needs no other case.

use std::collections::VecDeque;
use std::io;
use std::sync::Arc;

use super::overlay::Overlay;
use super::{Shared, Store};
use crate::engine::{Change, Engine, Entries, Reader};
use crate::log::Log;
use crate::{Key, Order, Token, Unit, Value};

/// Up to this weight the latest changes are copied. Past it they are frozen, which is quick but
/// starts a checkpoint.
const COPIED_WEIGHT: u64 = 256 << 10;

struct Unchanging(Arc<dyn Reader>);

impl Reader for Unchanging {
    fn get(&self, key: &Key) -> io::Result<Option<Value>> {
        self.0.get(key)
    }

    fn range(&self, from: &Key, to: &Key, order: Order) -> Entries<'_> {
        self.0.range(from, to, order)
    }
}

impl Engine for Unchanging {
    fn write(&self, _: &mut dyn Iterator<Item = Change<'_>>) -> io::Result<()> {
        Err(io::ErrorKind::ReadOnlyFilesystem.into())
    }

    fn snapshot(&self) -> Arc<dyn Reader> {
        self.0.clone()
    }
}

impl Store {
    /// Begins a unit that sees what is committed now, however long it lasts. It cannot commit a
    /// change. What it reads must wait for a [`Store::token`] that is taken after this call.
    pub fn begin_snapshot(&self) -> Unit {
        let shared = &self.0;
        if let Some(plex) = self.plex() {
            let engine = plex.snapshot(Token::at(shared.log.end()));
            return self.begin_over(Unchanging(engine), Overlay::default(), VecDeque::new());
        }
        let mut tables = shared.tables.write();
        if shared.durable && tables.active.weight > COPIED_WEIGHT {
            shared.freeze(&mut tables);
            shared.checkpoint_due.notify_one();
        }
        let active = Overlay { changes: tables.active.changes.clone(), ..Overlay::default() };
        let (frozen, engine) = (tables.frozen.clone(), Unchanging(shared.engine.snapshot()));
        drop(tables);
        self.begin_over(engine, active, frozen)
    }

    fn begin_over(
        &self,
        engine: Unchanging,
        active: Overlay,
        frozen: VecDeque<Arc<Overlay>>,
    ) -> Unit {
        let shared = &self.0;
        let own =
            Shared::new(shared.env.clone(), Arc::new(engine), &shared.settings, Log::new(0, 0), 0);
        let mut tables = own.tables.write();
        (tables.active, tables.frozen, tables.read_only) = (active, frozen, true);
        drop(tables);
        Self(Arc::new(own)).begin()
    }
}
