//! A question to every other member, and their replies.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use bincode::{Decode, Encode};
use downey_runtime::UnitError;
use downey_runtime::plex::{Incarnation, Notice, Plex};
use downey_runtime::record::Record;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::Note;
use crate::Hub;
use crate::console::csl::routing::Routed;
use crate::definitions::{Hindrance, Step};
use crate::message::{Segments, Tag};

/// What a member can ask of the others.
#[derive(Encode, Decode)]
pub(crate) enum Question {
    /// Only that they reply, which they do once they have acted on all that came before.
    Heard,
    /// That the one with the terminal shows it a reply. See [`Hub::confirm`].
    Confirm { tag: Tag, segments: Segments, in_conversation: bool },
    /// Their part in a change of definitions.
    Change(Step),
    /// That these members, and no others, run a command and reply.
    Command { to: Vec<Incarnation>, routed: Routed },
}

/// One member's reply.
#[derive(PartialEq, Encode, Decode)]
pub(crate) enum Reply {
    Done,
    /// It is not this member's business, or this member has yet to start.
    Passed,
    Hindered(Vec<Hindrance>),
    /// A command's answer, as JSON.
    Answer(Vec<u8>),
    /// Why a command has none.
    Refused(String),
}

/// What came of a question to one member.
pub(crate) enum Heard {
    Reply(Reply),
    /// It is still a member, and has not replied in time.
    Nothing,
    Left,
}

#[derive(Default)]
struct Open {
    awaited: BTreeSet<Incarnation>,
    replies: BTreeMap<Incarnation, Reply>,
}

/// This member's questions that are not answered yet.
#[derive(Default)]
pub(super) struct Asked {
    count: AtomicU64,
    open: Mutex<BTreeMap<u64, Open>>,
    changed: Notify,
}

/// Forgets a question whose future is dropped.
struct Asking<'a>(&'a Asked, u64);

impl Drop for Asking<'_> {
    fn drop(&mut self) {
        self.0.open.lock().remove(&self.1);
    }
}

impl Asked {
    pub fn take_reply(&self, number: u64, from: Incarnation, reply: Reply) {
        if let Some(open) = self.open.lock().get_mut(&number) {
            open.awaited.remove(&from);
            open.replies.insert(from, reply);
        }
        self.changed.notify_waiters();
    }

    pub fn forget_absent(&self, plex: &Plex) {
        let mut open = self.open.lock();
        open.values_mut().for_each(|open| open.awaited.retain(|&member| plex.is_member(member)));
        self.changed.notify_waiters();
    }
}

impl Hub {
    /// Asks every other member, and gives their replies by name: none for one that is still a
    /// member and has not replied within `patience`.
    pub(crate) async fn ask_members(
        &self,
        question: Question,
        patience: Duration,
    ) -> Result<Vec<(String, Option<Reply>)>, UnitError> {
        let Some(plex) = self.store.plex() else { return Ok(Vec::new()) };
        let others = plex.others();
        let heard = self.ask_these(&others, question, patience).await?;
        let replies = others.into_iter().zip(heard).filter_map(|(member, heard)| match heard {
            Heard::Reply(reply) => Some((plex.name_of(member), Some(reply))),
            Heard::Nothing => Some((plex.name_of(member), None)),
            Heard::Left => None,
        });
        Ok(replies.collect())
    }

    /// Asks a question, and waits up to `patience` for the replies of `others`, in whose order it
    /// gives them.
    pub(crate) async fn ask_these(
        &self,
        others: &[Incarnation],
        question: Question,
        patience: Duration,
    ) -> Result<Vec<Heard>, UnitError> {
        let Some(plex) = self.store.plex().filter(|_| !others.is_empty()) else {
            return Ok(Vec::new());
        };
        let (asked, from) = (&self.sharing.asked, plex.incarnation());
        let asking = Asking(asked, asked.count.fetch_add(1, Ordering::Relaxed));
        let (number, awaited) = (asking.1, others.iter().copied().collect());
        asked.open.lock().insert(number, Open { awaited, ..Open::default() });
        asked.forget_absent(plex);
        self.tell_members(Note::Question { from, number, question })?;
        let all_replied = async {
            loop {
                let changed = asked.changed.notified();
                if asked.open.lock()[&number].awaited.is_empty() {
                    return;
                }
                changed.await;
            }
        };
        let _ = tokio::time::timeout(patience, all_replied).await;
        let Open { awaited, mut replies } = asked.open.lock().remove(&number).unwrap_or_default();
        let heard = others.iter().map(|member| match replies.remove(member) {
            Some(reply) => Heard::Reply(reply),
            None if awaited.contains(member) => Heard::Nothing,
            None => Heard::Left,
        });
        Ok(heard.collect())
    }

    /// Waits until every other member has acted on all that this one has committed, or is fenced.
    pub(crate) async fn until_members_have_heard(&self) -> Result<(), UnitError> {
        self.ask_members(Question::Heard, 2 * self.settings.plex.timeout).await.map(drop)
    }

    pub(super) fn take_question(self: &Arc<Self>, to: Incarnation, number: u64, asked: Question) {
        let hub = self.clone();
        tokio::task::spawn_local(async move {
            let reply = match asked {
                Question::Heard => Reply::Done,
                Question::Confirm { tag, segments, in_conversation } => {
                    let is_accepted = hub.confirm_here(tag, segments, in_conversation).await;
                    if is_accepted { Reply::Done } else { Reply::Passed }
                }
                Question::Change(step) => hub.take_step(to, step).await,
                Question::Command { to, routed } => {
                    if !hub.store.plex().is_some_and(|plex| to.contains(&plex.incarnation())) {
                        return;
                    }
                    hub.take_command(routed).await
                }
            };
            hub.reply(to, number, reply);
        });
    }

    fn reply(&self, to: Incarnation, number: u64, reply: Reply) {
        let from = self.store.plex().map_or(0, Plex::incarnation);
        // This fails only if this member is leaving, which the one who asked will see.
        let _ = self.tell_members(Note::Reply { to, number, from, reply });
    }

    /// Keeps the others from waiting for a member that has read nothing yet. It never ends.
    pub(crate) async fn pass_on_questions(&self, plex: &Plex) -> ! {
        loop {
            if let Notice::Note(note) = plex.notice().await
                && let Ok(Note::Question { from, number, .. }) = Note::from_file(&note)
            {
                self.reply(from, number, Reply::Passed);
            }
        }
    }
}
