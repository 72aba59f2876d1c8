//! The audit trail: commands with their answers, and system messages.
//!
//! Both are ordinary stored data, so they survive a restart and reach the standby. Each kind has
//! its own bound, so a flood of messages pushes out no command. Messages are a stored queue, which
//! gives them the order of their commits: a reader that has passed one will find none before it.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use downey_config::Name;
use downey_runtime::record::Record;
use downey_runtime::{Key, Order, QueueId, Space, Timestamp, Unit, UnitError};
use downey_wire::http::Role;
use tokio::sync::Notify;
use tokio::time::Instant;

use super::authority::Issuer;
use crate::console::parse::MAX_TEXT_BYTES;
use crate::console::report::harmless;
use crate::message::MessageId;
use crate::{Hub, Refusal};

pub(in crate::console) const MESSAGES: QueueId = QueueId { kind: 60, name: Name::new("MESSAGES") };
/// How many entries are read at once.
const PAGE: usize = 256;
const MAX_ANSWER_LINES: usize = 20;
const MAX_LINE_CHARS: usize = 320;
/// A standby's store can be replaced under a reader, who would then wait in vain.
const LONGEST_WAIT: Duration = Duration::from_secs(1);

/// One command.
#[derive(bincode::Encode, bincode::Decode)]
pub(in crate::console) struct Audited {
    pub time: Timestamp,
    pub source: String,
    pub address: String,
    pub user: String,
    pub text: String,
    /// The return code and the first lines; none if it has not been answered.
    pub answer: Option<(u32, Vec<String>)>,
}

impl Record for Audited {
    const KIND: &'static str = "audited command";
    const VERSION: u8 = 1;
}

/// One system message.
#[derive(bincode::Encode, bincode::Decode)]
pub(crate) struct Told {
    pub time: Timestamp,
    /// As the system wrote it.
    pub text: String,
    /// What an exit made of it.
    pub edited: Option<String>,
    /// An exit kept it from the master terminal.
    pub is_suppressed: bool,
}

impl Record for Told {
    const KIND: &'static str = "audited message";
    const VERSION: u8 = 1;
}

/// Says when the trail needs trimming.
#[derive(Default)]
pub(super) struct Trail {
    written: AtomicU32,
    overgrown: Notify,
}

fn cut(line: &str) -> String {
    line.chars().take(MAX_LINE_CHARS).collect()
}

impl Hub {
    /// Records a command, and gives what [`Hub::audit_answer`] needs. Only an active system can.
    pub(super) fn audit_command(&self, issuer: &Issuer, text: &str) -> Option<(Key, Audited)> {
        let entry = Audited {
            time: self.env().now(),
            source: issuer.source.to_string(),
            address: issuer.address.map(|address| address.to_string()).unwrap_or_default(),
            user: issuer.user.clone().unwrap_or_default(),
            text: text[..text.floor_char_boundary(MAX_TEXT_BYTES)].trim().into(),
            answer: None,
        };
        let (source, user) = (&entry.source, harmless(&entry.user));
        tracing::info!(source, user, "command: {}", harmless(&cut(&entry.text)));
        let key = Space::AUDIT.key(&[&self.store.begin_without_blocking().stamp()]);
        self.write_audited(&key, &entry).then_some((key, entry))
    }

    pub(super) fn audit_answer(&self, (key, entry): (Key, Audited), rc: u32, lines: &[String]) {
        let answer = (rc, lines.iter().take(MAX_ANSWER_LINES).map(|line| cut(line)).collect());
        self.write_audited(&key, &Audited { answer: Some(answer), ..entry });
    }

    fn write_audited(&self, key: &Key, entry: &Audited) -> bool {
        if self.presence.role() != Role::Active {
            return false;
        }
        let mut unit = self.store.begin_without_blocking();
        // A store that refuses this refuses the command's own changes too.
        let written = unit.put(key, entry.to_value()).and_then(|()| unit.commit());
        self.note_audit_growth();
        written.is_ok()
    }

    /// Records a system message when `unit` commits.
    pub(super) fn audit_message(&self, unit: &mut Unit, told: &Told) -> Result<(), UnitError> {
        self.note_audit_growth();
        unit.enqueue(MESSAGES, told.to_value())
    }

    /// The trail is trimmed at the first write, and whenever it may be a tenth over its bound.
    fn note_audit_growth(&self) {
        let slack = (self.settings.console.audit_entries / 10).max(1);
        if self.csl.trail.written.fetch_add(1, Ordering::Relaxed).is_multiple_of(slack) {
            self.csl.trail.overgrown.notify_one();
        }
    }

    /// Gives `visit` the entries from `from` up to `to`, newest first, for as long as it says so.
    pub(in crate::console) async fn read_backwards(
        &self,
        (from, mut to): (Key, Key),
        mut visit: impl FnMut(&Key, &[u8]) -> Result<bool, UnitError>,
    ) -> Result<(), UnitError> {
        loop {
            let mut unit = self.store.begin_without_blocking();
            let page = unit.range(&from, &to, Order::Descending, PAGE).await?;
            for (key, value) in &page {
                if !visit(key, value)? {
                    return Ok(());
                }
            }
            let Some((last, _)) = page.get(PAGE - 1) else { return Ok(()) };
            to = last.clone();
        }
    }

    /// The newest of these entries that is beyond the bound.
    async fn newest_surplus(&self, extent: (Key, Key)) -> Result<Option<Key>, UnitError> {
        let (mut room, mut surplus) = (self.settings.console.audit_entries, None);
        self.read_backwards(extent, |key, _| {
            match room.checked_sub(1) {
                Some(left) => room = left,
                None => surplus = Some(key.clone()),
            }
            Ok(surplus.is_none())
        })
        .await?;
        Ok(surplus)
    }

    async fn trim_audit(&self) -> Result<(), UnitError> {
        if self.store.queue_depth(MESSAGES) > self.settings.console.audit_entries.into()
            && let Some(last) = self.newest_surplus((MESSAGES.start(), MESSAGES.end())).await?
        {
            self.drain((MESSAGES.start(), last.successor()), |_, _| Ok(())).await?;
        }
        let start = Space::AUDIT.key(&[]);
        let Some(last) = self.newest_surplus((start.clone(), Space::AUDIT.end())).await? else {
            return Ok(());
        };
        let delete_some = async |unit: &mut Unit| {
            let page = unit.range(&start, &last.successor(), Order::Ascending, PAGE).await?;
            page.iter().try_for_each(|(key, _)| unit.delete(key)).map(|()| page.len())
        };
        while self.transact(&delete_some).await?.0 == PAGE {}
        Ok(())
    }

    /// The id of the newest system message.
    pub(crate) async fn newest_message(&self) -> Result<MessageId, UnitError> {
        let mut unit = self.store.begin_without_blocking();
        let newest = unit.range(&MESSAGES.start(), &MESSAGES.end(), Order::Descending, 1).await?;
        Ok(newest.first().map_or(MessageId::first_at(0), |(key, _)| MessageId::of(key)))
    }

    /// The next system messages after `after`, once they are safe. It waits up to `patience` for one.
    pub(crate) async fn messages_after(
        &self,
        after: MessageId,
        patience: Duration,
    ) -> Result<Vec<(MessageId, Told)>, Refusal> {
        let (stored, deadline) = (self.store.queue(MESSAGES), Instant::now() + patience);
        let (from, to) = (after.key(MESSAGES).successor(), MESSAGES.end());
        loop {
            let (seen, mut unit) = (stored.grown_at(), self.store.begin_without_blocking());
            let found = unit.range(&from, &to, Order::Ascending, PAGE).await?;
            if !found.is_empty() {
                let read = |(key, value): &(Key, downey_runtime::Value)| {
                    Told::from_value(value).map(|told| (MessageId::of(key), told))
                };
                let found = found.iter().map(read).collect::<Result<_, _>>()?;
                let is_active = self.presence.role() == Role::Active;
                return if is_active { self.once_safe(Ok(found)).await } else { Ok(found) };
            } else if Instant::now() >= deadline {
                return Ok(Vec::new());
            }
            let wake = deadline.min(Instant::now() + LONGEST_WAIT);
            let _ = tokio::time::timeout_at(wake, stored.grown_past(seen)).await;
        }
    }
}

/// Drops the oldest entries whenever there are too many.
pub(super) async fn keep_bounded(hub: Arc<Hub>) {
    loop {
        hub.csl.trail.overgrown.notified().await;
        if hub.presence.role() == Role::Active
            && let Err(error) = hub.trim_audit().await
        {
            tracing::debug!("the audit trail is not trimmed for now: {error}");
        }
    }
}
