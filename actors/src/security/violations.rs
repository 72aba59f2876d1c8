//! The record of violations.
//!
//! A violation is first counted in memory, where its repeats cost nothing more, and one commit a
//! second stores what has gathered. So a flood cannot fill the log, and a crash loses at most that
//! second.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use downey_config::Name;
use downey_runtime::record::Record;
use downey_runtime::{Key, Mode, Order, Space, Timestamp, Unit, UnitError};
use downey_wire::http::Role;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{Principal, Way};
use crate::Hub;
use crate::console::report::harmless;

const PAUSE: Duration = Duration::from_secs(1);
/// The most kinds of violation that one commit tells apart. The rest are only counted.
const MAX_KINDS: usize = 256;
/// The most sources whose violations are counted towards an alert.
const MAX_SOURCES: usize = 4096;
/// The most alerts, and the most lines of the trace, after one commit.
const MAX_TOLD: usize = 8;

/// Violations that differ only in their time.
#[derive(bincode::Encode, bincode::Decode)]
pub(crate) struct Violation {
    /// That of the first.
    pub time: Timestamp,
    pub user: Option<Name>,
    /// The way in, and the client's address.
    pub source: String,
    pub what: String,
    pub count: u64,
}

impl Record for Violation {
    const KIND: &'static str = "security violation";
    const VERSION: u8 = 1;
}

type Kind = (Way, Option<IpAddr>, Option<Name>, String);

#[derive(Default)]
pub(super) struct Pending {
    /// Each with its place among the others, its time and its count.
    kinds: Mutex<BTreeMap<Kind, (usize, Timestamp, u64)>>,
    by_source: Mutex<BTreeMap<String, u64>>,
    total: AtomicU64,
    has_some: Notify,
}

fn key(number: u64) -> Key {
    Space::VIOLATIONS.key(&[b"V", &number.to_be_bytes()])
}

/// The keys of all that are stored, the oldest first.
pub(crate) fn extent() -> (Key, Key) {
    (key(0), key(u64::MAX))
}

impl super::Security {
    /// How many there have been since the tree started.
    pub(crate) fn violations(&self) -> u64 {
        self.violations.total.load(Ordering::Relaxed)
    }
}

impl Hub {
    /// `what` must hold no secret, and no text that a client chose but the name of a resource.
    pub(super) fn note_violation(&self, of: &Principal, user: Option<Name>, what: String) {
        let pending = &self.security.violations;
        let (mut kind, mut kinds) = ((of.way, of.address, user, what), pending.kinds.lock());
        let place = kinds.len();
        if place >= MAX_KINDS && !kinds.contains_key(&kind) {
            kind = (of.way, None, None, "too many others to tell apart".into());
        }
        kinds.entry(kind).or_insert_with(|| (place, self.env().now(), 0)).2 += 1;
        pending.total.fetch_add(1, Ordering::Relaxed);
        pending.has_some.notify_one();
    }

    /// Stores what has gathered. A system that is not active can only trace it.
    pub(crate) async fn store_violations(&self) -> Result<(), UnitError> {
        let mut kinds = Vec::from_iter(std::mem::take(&mut *self.security.violations.kinds.lock()));
        kinds.sort_by_key(|(_, (place, ..))| *place);
        let violations = kinds.into_iter().map(|((way, address, user, what), (_, time, count))| {
            let source = address.map_or(way.to_string(), |address| format!("{way} {address}"));
            Violation { time, user, source, what: harmless(&what), count }
        });
        let violations: Vec<_> = violations.collect();
        for Violation { user, source, what, count, .. } in violations.iter().take(MAX_TOLD) {
            let user = user.as_ref().map(Name::as_str);
            tracing::info!(source, user, count, "security violation: {what}");
        }
        if violations.is_empty() || self.presence.role() != Role::Active {
            return Ok(());
        }
        let ((), _) = self.transact(async |unit| self.append(unit, &violations).await).await?;
        let alarming = violations.iter().filter(|violation| self.is_alarming(violation));
        for Violation { source, what, .. } in alarming.take(MAX_TOLD) {
            self.tell_master(format!("DFS286 SECURITY VIOLATION from {source}: {what}"))?;
        }
        Ok(())
    }

    async fn append(&self, unit: &mut Unit, violations: &[Violation]) -> Result<(), UnitError> {
        let (start, end) = extent();
        unit.lock(&end, Mode::Exclusive).await?;
        let newest = unit.range(&start, &end, Order::Descending, 1).await?.pop();
        let mut number =
            newest.and_then(|it| it.0.last_chunk().copied()).map_or(0, u64::from_be_bytes);
        let surplus = |newest: u64| newest.saturating_sub(self.settings.security.violations.into());
        // A bound that has been lowered leaves records before those that this commit pushes out.
        let oldest =
            unit.range(&start, &key(surplus(number) + 1), Order::Ascending, MAX_KINDS).await?;
        oldest.iter().try_for_each(|(key, _)| unit.delete(key))?;
        for violation in violations {
            number += 1;
            unit.put(&key(number), violation.to_value())?;
            if surplus(number) > 0 {
                unit.delete(&key(surplus(number)))?;
            }
        }
        Ok(())
    }

    /// Whether it takes its source to `security.alert_after`, from where the count starts again.
    fn is_alarming(&self, violation: &Violation) -> bool {
        let limit = u64::from(self.settings.security.alert_after);
        let mut counts = self.security.violations.by_source.lock();
        if counts.len() >= MAX_SOURCES {
            counts.clear();
        }
        let count = counts.remove(&violation.source).unwrap_or(0) + violation.count;
        if count < limit {
            counts.insert(violation.source.clone(), count);
        }
        limit > 0 && count >= limit
    }
}

/// Stores violations as they come.
pub(crate) async fn keep_stored(hub: Arc<Hub>) {
    loop {
        hub.security.violations.has_some.notified().await;
        if let Err(error) = hub.store_violations().await {
            tracing::warn!("some security violations are not recorded: {error}");
        }
        tokio::time::sleep(PAUSE).await;
    }
}
