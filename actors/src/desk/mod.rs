//! What is stored about a terminal between its inputs: its conversations, and whether it waits.
//!
//! Invariant: a terminal has at most one [`Step`] that counts. The commit that logs the input
//! notes the step's number at the desk, and the commit that answers it clears that number. A step
//! whose number the desk no longer has (after `/EXIT`, `/START LTERM` or expiry) still runs, but
//! changes nothing here. The SPA travels with the step, so no lock is held between steps, and a
//! step that is backed out leaves the conversation as it was.

mod access;
pub(crate) mod commands;
pub(crate) mod credentials;
mod entry;
mod nodes;
pub(crate) mod requests;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

pub use access::SignOn;
use bincode::{Decode, Encode};
pub(crate) use commands::Order;
use downey_config::{Definitions, Name, ResponseMode};
use downey_runtime::record::Record;
use downey_runtime::{Key, Mode, Space, Timestamp, Unit, UnitError};
pub use nodes::Connection;
pub(crate) use nodes::{Attached, Fact, Manner, Node, Owner, State, User};
pub(crate) use requests::Request;

use crate::message::{Answer, Segments};
use crate::{Hub, Refusal};

/// The bytes of a SPA before its work area: the length, four reserved bytes and the code.
pub const SPA_PREFIX_BYTES: usize = 14;
const PAGE: usize = 64;

/// A scratchpad.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct Spa {
    /// The transaction that gets it next.
    pub code: Name,
    /// The work area. It may be shorter or longer than that transaction's.
    pub area: Vec<u8>,
}

/// Input that its terminal waits for: a step of a conversation, or input in response mode.
#[derive(Debug, Clone, PartialEq, Eq, Encode, Decode)]
pub struct Step {
    pub(crate) terminal: Name,
    pub(crate) number: u64,
    /// The step that left the SPA; none if this one continues no conversation.
    pub(crate) after: Option<u64>,
    /// The work area, if the input is conversational.
    pub area: Option<Vec<u8>>,
}

impl Step {
    /// Whether an earlier step of its conversation has committed.
    pub fn continues(&self) -> bool {
        self.after.is_some() && self.area.is_some()
    }
}

#[derive(Debug, Clone, Encode, Decode)]
pub(crate) struct Conversation {
    pub id: u16,
    pub user: Option<Name>,
    pub spa: Spa,
    /// The latest step that committed; none during the first.
    pub after: Option<u64>,
    pub last_output: Segments,
    used: Timestamp,
}

#[derive(Debug, Default, Encode, Decode)]
pub(crate) struct Desk {
    /// The step that is not answered yet, and when it was entered.
    pub awaited: Option<(u64, Timestamp)>,
    pub active: Option<Conversation>,
    pub held: Vec<Conversation>,
}

impl Record for Desk {
    const KIND: &'static str = "terminal";
    const VERSION: u8 = 1;
}

/// Why a conversation ended without its program's word.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum EndCause {
    /// `/EXIT`, or its client deallocated it or disconnected.
    Exit,
    /// A step abended, was not confirmed, or was discarded.
    Abend,
    /// A step committed with neither a reply nor a switch.
    NoResponse,
    /// It was idle for `terminals.conversation_timeout`.
    Expired,
}

/// The exit that sees a conversation which its program did not end, as IMS's DFSCONE0 does.
pub trait ConversationEnd: Send + Sync + 'static {
    /// Gets the last SPA that was committed. It may give input for a transaction that is not
    /// conversational, such as one that cleans up, which is queued in the commit that ends the
    /// conversation. After a deadlock or a crash it may be asked again.
    fn ended(&self, terminal: Name, spa: &Spa, cause: EndCause) -> Option<Vec<u8>>;
}

pub(crate) struct Desks {
    /// Whether any definition can give a terminal something to store.
    pub in_use: AtomicBool,
    /// How many conversations there are. A backout can leave it a little off until the next sweep.
    conversations: AtomicU64,
    pub nodes: nodes::Nodes,
    /// Lets one `/TEST MFS` at a time read `defs/`, so that terminals cannot crowd out other work.
    pub reading_formats: tokio::sync::Mutex<()>,
}

impl Desks {
    pub fn new(definitions: &Definitions) -> Self {
        let mut codes = definitions.transactions.values();
        let in_use = codes.any(|code| code.spa_bytes.is_some() || code.response_mode)
            || definitions.lterms.values().any(|lterm| lterm.response == ResponseMode::Always);
        Self {
            in_use: in_use.into(),
            reading_formats: tokio::sync::Mutex::default(),
            conversations: AtomicU64::new(0),
            nodes: nodes::Nodes::new(definitions),
        }
    }

    pub fn are_in_use(&self) -> bool {
        self.in_use.load(Ordering::Relaxed)
    }

    fn count_one_less(&self) {
        let less = |count: u64| count.checked_sub(1);
        let _ = self.conversations.fetch_update(Ordering::Relaxed, Ordering::Relaxed, less);
    }
}

fn key(terminal: Name) -> Key {
    Space::TERMINALS.key(&[b"D", terminal.padded()])
}

/// How many conversations, active or held, go on with each code.
pub(crate) async fn conversations_by_code(
    unit: &mut Unit,
) -> Result<std::collections::BTreeMap<Name, u64>, UnitError> {
    let (all, mut counts) = (Space::TERMINALS.key(&[b"D"]), std::collections::BTreeMap::new());
    let (mut from, to) = (all.clone(), all.prefix_end());
    loop {
        let page = unit.range(&from, &to, downey_runtime::Order::Ascending, PAGE).await?;
        let Some((last, _)) = page.last() else { return Ok(counts) };
        from = last.successor();
        for (_, value) in &page {
            for conversation in Desk::from_value(value)?.conversations() {
                *counts.entry(conversation.spa.code).or_insert(0) += 1;
            }
        }
    }
}

impl Desk {
    async fn read(unit: &mut Unit, terminal: Name) -> Result<Self, UnitError> {
        let value = unit.get(&key(terminal)).await?;
        value.map_or_else(|| Ok(Self::default()), |value| Self::from_value(&value))
    }

    async fn hold(unit: &mut Unit, terminal: Name) -> Result<Self, UnitError> {
        unit.lock(&key(terminal), Mode::Exclusive).await?;
        Self::read(unit, terminal).await
    }

    fn write(&self, unit: &mut Unit, terminal: Name) -> Result<(), UnitError> {
        if self.awaited.is_none() && self.active.is_none() && self.held.is_empty() {
            unit.delete(&key(terminal))
        } else {
            unit.put(&key(terminal), self.to_value())
        }
    }

    pub fn conversations(&self) -> impl Iterator<Item = &Conversation> {
        self.active.iter().chain(&self.held)
    }
}

impl Hub {
    /// A terminal's desk, read without a lock.
    pub(crate) async fn desk(&self, terminal: Name) -> Result<Desk, UnitError> {
        Desk::read(&mut self.store.begin_without_blocking(), terminal).await
    }

    /// Some desks, in order, from the one after `after`; none at the end.
    pub(crate) async fn desks_after(
        &self,
        after: Option<Name>,
    ) -> Result<Vec<(Name, Desk)>, UnitError> {
        let all = Space::TERMINALS.key(&[b"D"]);
        let from = after.map_or_else(|| all.clone(), |name| key(name).successor());
        let (mut unit, order) =
            (self.store.begin_without_blocking(), downey_runtime::Order::Ascending);
        let found = unit.range(&from, &all.prefix_end(), order, PAGE).await?;
        let named =
            found.iter().filter_map(|(key, value)| Some((Name::from_bytes(&key[5..])?, value)));
        named.map(|(name, value)| Ok((name, Desk::from_value(value)?))).collect()
    }

    /// Notes `step` at its desk, in the unit that logs its input, or says why it may not begin.
    pub(crate) async fn begin_step(
        &self,
        unit: &mut Unit,
        step: &Step,
        (code, user): (Name, Option<Name>),
    ) -> Result<Option<Refusal>, UnitError> {
        let (mut desk, now) = (Desk::hold(unit, step.terminal).await?, self.env().now());
        if desk.awaited.is_some() || desk.active.as_ref().and_then(|it| it.after) != step.after {
            return Ok(Some(Refusal::AwaitsReply(step.terminal)));
        }
        let count = &self.desks.conversations;
        match (&mut desk.active, &step.area) {
            (Some(conversation), Some(_)) => conversation.used = now,
            (None, Some(_)) => {
                if count.load(Ordering::Relaxed) >= self.settings.terminals.conversations {
                    return Ok(Some(Refusal::TooMany("terminals.conversations")));
                }
                count.fetch_add(1, Ordering::Relaxed);
                let is_free = |id: &u16| desk.held.iter().all(|held| held.id != *id);
                let id = (1..u16::MAX).find(is_free).unwrap_or_default();
                let (spa, last_output) = (Spa { code, area: Vec::new() }, Segments::default());
                desk.active =
                    Some(Conversation { id, user, spa, after: None, last_output, used: now });
            }
            // The SPA named a code that is not conversational, and this is its input.
            (Some(_), None) => {
                desk.active = None;
                self.desks.count_one_less();
            }
            (None, None) => {}
        }
        desk.awaited = Some((step.number, now));
        desk.write(unit, step.terminal).map(|()| None)
    }

    /// Frees the terminal, in the unit that answers its `step`. A conversation goes on if that
    /// replied and left a SPA, or was rejected after an earlier step.
    pub(crate) async fn end_step(
        &self,
        unit: &mut Unit,
        step: &Step,
        answer: &Answer,
        next: &Sequel,
    ) -> Result<(), UnitError> {
        let mut desk = Desk::hold(unit, step.terminal).await?;
        if desk.awaited.take().is_none_or(|(number, _)| number != step.number) {
            return Ok(());
        }
        if let Some(conversation) = desk.active.take() {
            let used = self.env().now();
            match (answer, next) {
                (Answer::Rejected(_), _) if conversation.after.is_some() => {
                    desk.active = Some(Conversation { used, ..conversation });
                }
                (Answer::Reply(output), Sequel::Continues(spa)) => {
                    let (spa, after, last_output) =
                        (spa.clone(), Some(step.number), output.clone());
                    desk.active =
                        Some(Conversation { spa, after, last_output, used, ..conversation });
                }
                (Answer::Abended(_) | Answer::Discarded(_), _) => {
                    self.cut_short(unit, step.terminal, &conversation, EndCause::Abend)?;
                }
                (_, Sequel::Unanswered) => {
                    self.cut_short(unit, step.terminal, &conversation, EndCause::NoResponse)?;
                }
                _ => self.desks.count_one_less(),
            }
        }
        desk.write(unit, step.terminal)
    }

    /// Shows the exit the SPA of a remote step whose conversation ended while it was away.
    pub(crate) async fn note_if_late(
        &self,
        unit: &mut Unit,
        step: &Step,
        (spa, user): (&Spa, Option<Name>),
    ) -> Result<(), UnitError> {
        let desk = Desk::hold(unit, step.terminal).await?;
        if desk.awaited.is_some_and(|(number, _)| number == step.number) {
            return Ok(());
        }
        self.tell_conversation_end(unit, step.terminal, (spa, user), EndCause::Exit)
    }

    /// Ends the conversations that have been idle too long, and counts the rest.
    pub(crate) async fn sweep_desks(&self) -> Result<(), UnitError> {
        let (now, timeout) = (self.env().now(), self.settings.terminals.conversation_timeout);
        let is_old = |conversation: &Conversation| now.since(conversation.used) >= timeout;
        let waits_in_vain =
            |desk: &Desk| desk.awaited.is_some_and(|(_, at)| now.since(at) >= timeout);
        let (mut after, mut count) = (None, 0);
        loop {
            let page = self.desks_after(after).await?;
            let Some((last, _)) = page.last() else { break };
            after = Some(*last);
            for (terminal, desk) in page {
                count += desk.conversations().filter(|it| !is_old(it)).count() as u64;
                if !waits_in_vain(&desk) && !desk.conversations().any(is_old) {
                    continue;
                }
                let expire = async |unit: &mut Unit| {
                    let mut desk = Desk::hold(unit, terminal).await?;
                    if waits_in_vain(&desk) {
                        desk.awaited = None;
                    }
                    let active = desk.active.take_if(|it| is_old(it));
                    for old in desk.held.extract_if(.., |it| is_old(it)).chain(active) {
                        self.cut_short(unit, terminal, &old, EndCause::Expired)?;
                    }
                    desk.write(unit, terminal)
                };
                let ((), _) = self.transact(expire).await?;
            }
            tokio::task::yield_now().await;
        }
        self.desks.conversations.store(count, Ordering::Relaxed);
        Ok(())
    }
}

/// What a program has decided for its conversation.
#[derive(Debug, Clone, Default, PartialEq, Eq, Encode, Decode)]
pub enum Sequel {
    /// It ends, if there is one.
    #[default]
    Ends,
    /// The terminal's next input goes with this SPA.
    Continues(Spa),
    /// It was neither ended, answered nor passed on.
    Unanswered,
}
