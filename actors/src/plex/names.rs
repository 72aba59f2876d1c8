//! A terminal's name is in use on one member at most.
//!
//! The name's key holds the life that has it. Only that life deletes it, and it counts for nothing
//! once that life is fenced.

use downey_config::Name;
use downey_runtime::plex::{Incarnation, Plex};
use downey_runtime::record::Record;
use downey_runtime::{Key, Mode, Order, Space, Store, Unit, UnitError};

use crate::Hub;

#[derive(bincode::Encode, bincode::Decode)]
struct Holder(Incarnation);

impl Record for Holder {
    const KIND: &'static str = "holder of a terminal's name";
    const VERSION: u8 = 1;
}

/// No member's own keys start with this byte.
fn key(terminal: &[u8]) -> Key {
    Space::MEMBERS.key(&[b"*", terminal])
}

/// A name, until this is dropped. In a single system it is nothing.
#[derive(Default)]
pub(crate) struct NameClaim(Option<(Store, Key)>);

impl Drop for NameClaim {
    fn drop(&mut self) {
        if let Some((store, key)) = &self.0 {
            let mut unit = store.begin();
            // This fails only if this life has ended, and its names with it.
            let _ = unit.delete(key).and_then(|()| unit.commit());
        }
    }
}

/// The life that has the name, unless that has ended.
async fn holder(unit: &mut Unit, key: &Key) -> Result<Option<Incarnation>, UnitError> {
    // The lock also brings the list of members up to date.
    unit.lock(key, Mode::Exclusive).await?;
    let found = unit.get(key).await?.map(|value| Holder::from_value(&value)).transpose()?;
    let is_alive = |life: &Incarnation| unit.store().plex().is_some_and(|it| it.is_member(*life));
    Ok(found.map(|holder| holder.0).filter(is_alive))
}

impl Hub {
    /// Takes the name of `terminal` for this member, unless another has it. The caller has made sure
    /// that no other connection to this member has.
    pub(crate) async fn claim_name(&self, terminal: Name) -> Result<Option<NameClaim>, UnitError> {
        let Some(plex) = self.store.plex() else { return Ok(Some(NameClaim::default())) };
        let (key, us) = (key(terminal.padded()), plex.incarnation());
        let take = async |unit: &mut Unit| match holder(unit, &key).await? {
            Some(holder) if holder != us => Ok(false),
            _ => unit.put(&key, Holder(us).to_value()).map(|()| true),
        };
        let (is_taken, _) = Box::pin(self.transact(take)).await?;
        Ok(is_taken.then(|| NameClaim(Some((self.store.clone(), key)))))
    }

    /// Whether `terminal` has a connection to another member.
    pub(crate) async fn is_connected_elsewhere(&self, terminal: Name) -> Result<bool, UnitError> {
        let Some(plex) = self.store.plex() else { return Ok(false) };
        let find = async |unit: &mut Unit| holder(unit, &key(terminal.padded())).await;
        Ok(Box::pin(self.transact(find)).await?.0.is_some_and(|life| life != plex.incarnation()))
    }

    /// Whether an LTERM has this name here, or a terminal that is connected to another member.
    pub(crate) async fn is_name_of_lterm(&self, name: Name) -> Result<bool, UnitError> {
        Ok(self.lterms.get(name).is_some() || self.is_connected_elsewhere(name).await?)
    }

    /// The eldest member deletes the names that ended lives have left.
    pub(super) async fn free_names_of_the_departed(&self, plex: &Plex) -> Result<(), UnitError> {
        if plex.others().iter().any(|&other| other < plex.incarnation()) {
            return Ok(());
        }
        let (all, mut unit) = (key(b""), self.store.begin_without_blocking());
        for (key, value) in
            unit.range(&all, &all.prefix_end(), Order::Ascending, usize::MAX).await?
        {
            if !plex.is_member(Holder::from_value(&value)?.0) {
                let free = async |unit: &mut Unit| match holder(unit, &key).await? {
                    Some(_) => Ok(()),
                    None => unit.delete(&key),
                };
                let ((), _) = self.transact(free).await?;
            }
        }
        Ok(())
    }
}
