//! Units of work whose outcome an outside coordinator decides.
//!
//! Every answer here has passed the gate. The system never settles such a unit by itself.

use std::fmt;
use std::sync::Arc;

use downey_config::Name;
use downey_runtime::record::Record;
use downey_runtime::{Deciding, Decision, PrepareError, Timestamp, Token, Unit, UnitError};

use crate::Hub;
use crate::queue::{Queue, ReleaseSuspended};
use crate::switches::{Resource, Stopped};
use crate::work::Work;

/// The coordinator under which the units of all SQL clients are prepared.
pub const SQL: Name = Name::new("SQL");

/// What a coordinator calls a unit.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct UnitName {
    /// The coordinator.
    pub coordinator: Name,
    /// Tells the unit from the coordinator's others.
    pub id: String,
}

impl fmt::Display for UnitName {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{}/{}", self.coordinator, self.id)
    }
}

/// Where a prepared unit ran.
#[derive(Debug, Clone, PartialEq, Eq, bincode::Encode, bincode::Decode)]
pub struct Provenance {
    /// Its PSB.
    pub psb: Name,
    /// The user whom the client named, or nothing.
    pub user: String,
    /// Its DBCTL thread, or 0.
    pub thread: u16,
}

impl Record for Provenance {
    const KIND: &'static str = "provenance of a prepared unit";
    const VERSION: u8 = 1;
}

/// A unit that has voted, and has no outcome yet.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct InDoubt {
    /// What its coordinator calls it.
    pub name: UnitName,
    /// What operators call it, in eight hexadecimal digits.
    pub short_token: u32,
    /// When it voted.
    pub time: Timestamp,
    /// Where it ran.
    pub provenance: Provenance,
}

impl Hub {
    /// Prepares `unit`, and returns once its vote is safe. Others wait for its locks while the
    /// result is kept, and are refused after. [`UnitError::Halted`] leaves it open whether the unit
    /// is prepared; any other error has backed it out.
    pub async fn prepare(
        &self,
        unit: Unit,
        name: &UnitName,
        provenance: &Provenance,
    ) -> Result<Deciding, PrepareError> {
        let prepared = unit.prepare(&name.to_string(), &provenance.to_value());
        self.pass(prepared.as_ref().map_or_else(|_| self.store.token(), |it| it.1)).await?;
        prepared.map(|(deciding, _)| deciding)
    }

    /// The prepared units of one coordinator, or of all, oldest first.
    pub async fn in_doubt(&self, coordinator: Option<Name>) -> Result<Vec<InDoubt>, UnitError> {
        let prefix = coordinator.map(|name| format!("{name}/")).unwrap_or_default();
        let mut units = self.store.prepared_units(&prefix).await?;
        self.pass(self.store.token()).await?;
        units.sort_by_key(|unit| unit.number);
        let listed = units.iter().filter_map(|unit| {
            let (coordinator, id) = unit.name.split_once('/')?;
            let name = UnitName { coordinator: coordinator.parse().ok()?, id: id.into() };
            let (short_token, time) = (unit.number as u32, unit.time);
            let provenance = Provenance::from_value(&unit.note);
            Some(provenance.map(|provenance| InDoubt { name, short_token, time, provenance }))
        });
        listed.collect()
    }

    /// Commits or backs out a prepared unit, and returns once that is safe. False if there is no
    /// such unit. The input that its locks had turned away runs again.
    pub async fn settle(&self, name: &UnitName, decision: Decision) -> Result<bool, UnitError> {
        let settled = self.store.settle(&name.to_string(), decision).await?;
        if settled.is_some_and(|settled| settled.was_in_doubt) {
            for queue in self.queues.made() {
                self.release_held_up(queue).await?;
            }
        }
        self.pass(settled.map_or_else(|| self.store.token(), |settled| settled.token)).await?;
        Ok(settled.is_some())
    }

    /// Sets aside a message that met the locks of the in-doubt `unit`, until that is settled.
    pub async fn suspend_for_doubt(
        &self,
        queue: &Arc<Queue>,
        work: Option<Work>,
        unit: &str,
    ) -> Result<(), UnitError> {
        let own = work.as_ref().map_or(queue, |work| self.queue_of(queue, work.message())).clone();
        let why = format!(
            "it needs data of the in-doubt unit {}. Its coordinator or /CHANGE CCTL",
            unit.escape_debug()
        );
        self.suspend_because(queue, work, |_| why).await?;
        match self.store.is_in_doubt(unit) {
            true => Ok(()),
            false => self.release_held_up(&own).await,
        }
    }

    /// What waited for another reason is suspended again when it runs.
    async fn release_held_up(&self, queue: &Queue) -> Result<(), UnitError> {
        if queue.suspended() > 0 {
            queue.actor.tell(ReleaseSuspended);
        }
        if queue.switches.get().contains(Stopped::UNAVAILABLE_DATA) {
            let code = Resource::Transaction(queue.definition.code);
            self.switch(code, Stopped::empty(), Stopped::UNAVAILABLE_DATA).await?;
        }
        Ok(())
    }

    async fn pass(&self, token: Token) -> Result<(), UnitError> {
        self.store.gate().pass(token).await.map_err(|_| UnitError::Halted)
    }
}
