//! An engine in memory, for simulations and test kits.

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use parking_lot::Mutex;

use super::{Change, Engine, Entries, Reader};
use crate::{Key, Order, Value};

#[derive(Default)]
pub(crate) struct Memory(Mutex<Arc<BTreeMap<Key, Value>>>);

impl FromIterator<(Key, Value)> for Memory {
    fn from_iter<I: IntoIterator<Item = (Key, Value)>>(entries: I) -> Self {
        Self(Mutex::new(Arc::new(entries.into_iter().collect())))
    }
}

impl Reader for Memory {
    fn get(&self, key: &Key) -> io::Result<Option<Value>> {
        Ok(self.0.lock().get(key).cloned())
    }

    fn range(&self, from: &Key, to: &Key, order: Order) -> Entries<'_> {
        let entries = self.0.lock().clone();
        let (mut from, mut to) = (from.clone(), to.clone());
        Box::new(std::iter::from_fn(move || {
            let mut rest = entries.range(&from..(&to).max(&from));
            let (key, value) =
                if order == Order::Ascending { rest.next() } else { rest.next_back() }?;
            match order {
                Order::Ascending => from = key.successor(),
                Order::Descending => to = key.clone(),
            }
            Some(Ok((key.clone(), value.clone())))
        }))
    }
}

impl Engine for Memory {
    fn write(&self, changes: &mut dyn Iterator<Item = Change<'_>>) -> io::Result<()> {
        let mut shared = self.0.lock();
        let entries = Arc::make_mut(&mut shared);
        for (key, value) in changes {
            match value {
                Some(value) => entries.insert(key.clone(), value.clone()),
                None => entries.remove(key),
            };
        }
        Ok(())
    }

    fn snapshot(&self) -> Arc<dyn Reader> {
        Arc::new(Self(Mutex::new(self.0.lock().clone())))
    }
}
