//! The roll of members, which tells a member that has failed from one that was shut down.
//!
//! Each life writes an entry as it starts, and deletes it when it is asked to shut down. So an
//! entry whose life has ended is that of a failure. Others touch an entry only after that end.

use std::time::Duration;

use bincode::{Decode, Encode};
use downey_config::Name;
use downey_runtime::plex::{Incarnation, Plex};
use downey_runtime::record::Record;
use downey_runtime::{Key, Mode, Order, Space, Timestamp, Unit, UnitError};
use downey_wire::http::{Endpoints, PlexMember};

use crate::Hub;

/// How long a failed member is listed, if it does not come back.
const REMEMBERED: Duration = Duration::from_secs(24 * 3600);

#[derive(Encode, Decode)]
pub(crate) struct Enrolled {
    life: Incarnation,
    pub name: Name,
    pub joined: Timestamp,
    /// When another member found that it had failed.
    pub failed: Option<Timestamp>,
}

impl Record for Enrolled {
    const KIND: &'static str = "entry of the roll of members";
    const VERSION: u8 = 1;
}

/// What tells a plex from any other, and from its own copies.
#[derive(Encode, Decode)]
struct Identity(u64);

impl Record for Identity {
    const KIND: &'static str = "identity of a plex";
    const VERSION: u8 = 1;
}

/// No member's own keys start with these bytes.
const ROLL: &[u8] = b"+";
const IDENTITY: &[u8] = b"=";

fn key(life: Incarnation) -> Key {
    Space::MEMBERS.key(&[ROLL, &life.to_be_bytes()])
}

impl Hub {
    /// Puts this life on the roll, and the plex into its status. It must be called before the system
    /// is active.
    pub async fn enrol(&self) -> Result<(), UnitError> {
        let Some(plex) = self.store.plex() else { return Ok(()) };
        let (life, name) = (plex.incarnation(), self.settings.system.id);
        let enrol = async |unit: &mut Unit| {
            let entry = Enrolled { life, name, joined: self.env().now(), failed: None };
            let identity = Space::MEMBERS.key(&[IDENTITY]);
            unit.lock(&identity, Mode::Exclusive).await?;
            unit.put(&key(life), entry.to_value())?;
            if let Some(found) = unit.get(&identity).await? {
                return Identity::from_value(&found);
            }
            let made = Identity(self.env().random());
            unit.put(&identity, made.to_value()).map(|()| made)
        };
        let (Identity(identity), _) = self.transact(enrol).await?;
        self.presence.update(|status| {
            status.plex.get_or_insert_default().id = format!("{identity:016x}");
        });
        self.publish_members(plex);
        Ok(())
    }

    /// Puts the members' addresses into the status, where gateways read them.
    pub(super) fn publish_members(&self, plex: &Plex) {
        let members = plex.members().into_iter().filter_map(|member| {
            let Endpoints { http, .. } = serde_json::from_slice(&member.card).ok()?;
            Some(PlexMember { id: member.name, http })
        });
        let members = members.collect();
        self.presence.update(|status| status.plex.get_or_insert_default().members = members);
    }

    /// Tells the master terminal of this member's coming and going, and of others' failures.
    pub(super) async fn keep_roll(&self, plex: &Plex) -> Result<(), UnitError> {
        let name = self.settings.system.id;
        let announce =
            |text| if plex.others().is_empty() { Ok(()) } else { self.tell_master(text) };
        announce(format!("PLX016 {name} has joined the plex"))?;
        let watch = async {
            loop {
                self.publish_members(plex);
                self.note_failures(plex).await?;
                self.sharing.members_changed.notified().await;
            }
        };
        tokio::select! {
            biased;
            () = self.presence.shutdown_requested() => {}
            error = watch => return error,
        }
        let mut unit = self.store.begin();
        // These fail only if this life has ended, which is then rightly taken for a failure.
        let _ = unit.delete(&key(plex.incarnation())).and_then(|()| unit.commit());
        let _ = announce(format!("PLX017 {name} is shutting down, and leaves the plex"));
        Ok(())
    }

    async fn roll(&self) -> Result<Vec<Enrolled>, UnitError> {
        let (all, mut unit) = (Space::MEMBERS.key(&[ROLL]), self.store.begin_without_blocking());
        let entries = unit.range(&all, &all.prefix_end(), Order::Ascending, usize::MAX).await?;
        entries.iter().map(|(_, value)| Enrolled::from_value(value)).collect()
    }

    async fn note_failures(&self, plex: &Plex) -> Result<(), UnitError> {
        let (roll, now) = (self.roll().await?, self.env().now());
        for Enrolled { life, name, .. } in roll.iter().filter(|it| !plex.is_member(it.life)) {
            let is_back = roll.iter().any(|later| later.name == *name && later.life > *life);
            let note = async |unit: &mut Unit| {
                // The lock also brings the list of members up to date.
                unit.lock(&key(*life), Mode::Exclusive).await?;
                let found = unit.get(&key(*life)).await?.filter(|_| !plex.is_member(*life));
                let Some(found) = found else { return Ok(false) };
                let entry = Enrolled::from_value(&found)?;
                match entry.failed {
                    _ if is_back => unit.delete(&key(*life)).map(|()| false),
                    Some(at) if now.since(at) > REMEMBERED => {
                        unit.delete(&key(*life)).map(|()| false)
                    }
                    Some(_) => Ok(false),
                    None => {
                        let entry = Enrolled { failed: Some(now), ..entry };
                        unit.put(&key(*life), entry.to_value()).map(|()| true)
                    }
                }
            };
            if self.transact(note).await?.0 {
                self.tell_master(format!(
                    "PLX018 {name} has failed, and the others have its work"
                ))?;
            }
        }
        Ok(())
    }

    /// The members that have failed within a day, and are not back.
    pub(crate) async fn failed_members(&self) -> Result<Vec<Enrolled>, UnitError> {
        let Some(plex) = self.store.plex() else { return Ok(Vec::new()) };
        let (mut roll, members, now) = (self.roll().await?, plex.members(), self.env().now());
        roll.retain(|entry| {
            entry.failed.is_some_and(|at| now.since(at) <= REMEMBERED)
                && members.iter().all(|member| member.name != entry.name.as_str())
        });
        Ok(roll)
    }
}
