//! Commit mode 0: output is queued by the commit, and stays until its ACK.
//!
//! The commit puts it where it belongs if it is never acknowledged: on the client's tpipe, on the
//! reroute tpipe, or nowhere. A lease hides it from other readers while the client is there. So a
//! NAK, a late reply, a lost socket and a crash all need nothing to be done.

use std::sync::Arc;

use downey_config::Name;
use downey_wire::connect::{
    Flags, Header, MessageType, ResumeMode, SocketType, Status, TimerUse, Wait,
};

use super::voice::{ACK_REQUIRED, Closed, Flow};
use super::{Terminal, name_of};
use crate::Refusal;
use crate::input::Entry;
use crate::lterm::{Lterm, Wanted};
use crate::message::{Answer, Hold, Message, MessageId, Route, Tag, Terms};

const DEFAULT_REROUTE: Name = Name::new("HWS$DEF");
/// The return code of the transaction manager's own refusals.
const FROM_OTMA: u32 = 12;

impl Terminal<'_> {
    /// Where `header` wants output that is not delivered; none to discard it.
    fn fallback(&self, header: &Header) -> Result<Option<Arc<Lterm>>, Refusal> {
        let name = match (header.options.purge, header.options.reroute) {
            (true, false) if !header.message_type.is_send_only() => return Ok(None),
            (false, true) if header.alternate_id.is_blank() => DEFAULT_REROUTE,
            (false, true) => {
                let name = name_of(self.hub, header.alternate_id);
                self.hub.authorise_terminal(&self.session.principal(), name, None).map(|_| name)?
            }
            _ => self.hub.source_of(self.session),
        };
        self.hub.make_lterm(name).map(Some)
    }

    fn is_own(&self, tpipe: &Lterm) -> bool {
        self.voice.tpipe.as_ref().is_some_and(|own| own.name == tpipe.name)
    }

    fn holding(&self, terms: Terms, tag: Tag, tpipe: Option<&Arc<Lterm>>) -> Terms {
        let options = self.voice.latest.options;
        let (tells_no_reply, ignores_purge) = (options.dfs2082, options.ignore_purg);
        let hold = tpipe.map(|it| Hold { lterm: it.name, tag, tells_no_reply, ignores_purge });
        let send_only = self.voice.latest.message_type.is_send_only();
        Terms { hold, bars_conversation: true, bars_response_mode: send_only, ..terms }
    }

    pub(super) async fn send_only(&mut self, entry: Entry, terms: Terms) -> Flow {
        let header = self.voice.latest;
        let queued = async {
            let (tpipe, tag) = (self.fallback(&header)?, self.tag_of(&entry));
            let terms = self.holding(terms, tag, tpipe.as_ref());
            let logged = self.hub.log_for_later(self.session, entry, Route::Nowhere, terms);
            let (refusal, token) = logged.await?;
            // Input that gets no answer need not wait for the disk, so a stream of it shares syncs.
            let is_silent = header.message_type != MessageType::SendOnlyWithAck
                && header.socket_type == SocketType::Persistent;
            if is_silent && refusal.is_none() {
                tokio::task::consume_budget().await;
                return Ok(());
            }
            self.hub.store.gate().release(token.hold(refusal.map_or(Ok(()), Err))).await?
        };
        let queued: Result<(), Refusal> = queued.await;
        let status = queued.as_ref().err().and_then(|refusal| self.voice.status_of(refusal));
        match (header.message_type, queued, status) {
            (MessageType::SendOnly, _, Some(_)) => Err(Closed),
            (_, _, Some(status)) => self.voice.report(status).await,
            (MessageType::SendOnlyWithAck, Ok(()), _) => {
                self.voice.send(&Default::default(), Flags::NONE).await
            }
            (MessageType::SendOnlyWithAck, Err(_), _) if header.options.no_text_in_ack => {
                self.voice.report(Status::new(FROM_OTMA, 0)).await
            }
            (MessageType::SendOnlyWithAck, Err(refusal), _) => self.voice.refuse(&refusal).await,
            (_, Err(refusal), _) => {
                tracing::debug!("send-only input from {} is dropped: {refusal}", self.session.name);
                Ok(())
            }
            (_, Ok(()), _) => Ok(()),
        }
    }

    pub(super) async fn commit_then_send(&mut self, entry: Entry, terms: Terms) -> Flow {
        let (hub, input, tag) = (self.hub, self.voice.latest, self.tag_of(&entry));
        let tpipe = match self.fallback(&input) {
            Ok(tpipe) => tpipe,
            Err(refusal) => return self.voice.refuse(&refusal).await,
        };
        let _lease = tpipe.as_ref().map(|tpipe| tpipe.lease_output_of(tag));
        let (terms, has_key) = (self.holding(terms, tag, tpipe.as_ref()), entry.key.is_some());
        let since_now = Wanted::OutputOf(tag, MessageId::first_at(hub.store.queue_position()));
        let entered = async {
            let answer = hub.enter_in(self.session, entry, terms).await?;
            if answer == Answer::NoReply && !input.options.dfs2082 {
                std::future::pending::<()>().await;
            }
            let Some(tpipe) = &tpipe else { return Ok((answer, None)) };
            let mut queued = tpipe.find(hub, since_now).await?;
            if queued.is_none() && has_key {
                queued = tpipe.find(hub, Wanted::OutputOf(tag, MessageId::first_at(0))).await?;
            }
            Ok::<_, Refusal>(match queued {
                Some((id, first)) => (answer_in(first), Some(id)),
                None => (answer, None),
            })
        };
        let limit = self.voice.limit(TimerUse::Input);
        let (mut answer, mut id) = match self.voice.wait(limit, true, entered).await? {
            Some(Ok(output)) => output,
            Some(Err(refusal)) => return self.voice.refuse(&refusal).await,
            None => return self.voice.time_out().await,
        };
        loop {
            let queued = tpipe.as_ref().zip(id);
            self.voice.sends_from_tpipe = queued.is_some_and(|it| self.is_own(it.0));
            self.voice.answer(answer, ACK_REQUIRED).await?;
            let accepted = self.voice.verdict().await?.ok_or(Closed)?;
            if let Some((tpipe, id)) = queued {
                self.settle(tpipe, id, accepted).await?;
            }
            let no_wait = input.options.no_wait_ack || self.voice.latest.options.no_wait_ack;
            let on = TimerUse::AckCommitThenSend { no_wait };
            if self.voice.latest.timer.wait(on) == Wait::NoReply {
                return Ok(());
            }
            let further = async {
                let Some((tpipe, id)) = queued else { return std::future::pending().await };
                let found = tpipe.wait_for(hub, Wanted::OutputOf(tag, id.next())).await?;
                hub.once_safe(Ok(found)).await
            };
            (id, answer) = match self.voice.wait(self.voice.limit(on), true, further).await? {
                Some(Ok((id, message))) => (Some(id), answer_in(message)),
                Some(Err(refusal)) => return self.voice.refuse(&refusal).await,
                None => return self.voice.time_out().await,
            };
        }
    }

    /// Removes output that was accepted. A NAK leaves it, unless it asks to purge or reroute.
    async fn settle(&mut self, tpipe: &Lterm, id: MessageId, accepted: bool) -> Flow {
        let (header, hub) = (self.voice.latest, self.hub);
        let settled = match (accepted, header.options.purge != header.options.reroute) {
            (true, _) => tpipe.acknowledge(hub, id).await,
            (false, true) => match self.fallback(&header) {
                Ok(to) if to.as_ref().is_none_or(|to| to.name != tpipe.name) => {
                    tpipe.remove(hub, id, to.as_deref()).await
                }
                _ => Ok(false),
            },
            (false, false) => Ok(false),
        };
        match settled {
            Ok(_) => Ok(()),
            Err(refusal) => self.voice.refuse(&refusal).await.and(Err(Closed)),
        }
    }

    pub(super) async fn resume(&mut self, mode: ResumeMode) -> Flow {
        let (hub, other) = (self.hub, self.voice.latest.alternate_id);
        let name = if other.is_blank() { self.session.name } else { name_of(hub, other) };
        if !hub.presence.takes_input() {
            return self.voice.refuse(&hub.presence.not_active()).await;
        }
        let principal = self.session.principal();
        if let Err(refusal) = hub.authorise_terminal(&principal, name, None) {
            return self.voice.refuse(&refusal).await;
        }
        if !hub.desks.nodes.is_defined(name)
            && let Err(refusal) = hub.make_lterm(name)
        {
            return self.voice.refuse(&refusal).await;
        }
        let is_single = matches!(mode, ResumeMode::Single | ResumeMode::SingleWait);
        let waits = matches!(mode, ResumeMode::SingleWait | ResumeMode::Auto);
        if hub.store.plex().is_some()
            && let Err(refusal) = hub.once_safe(Ok(())).await
        {
            return self.voice.refuse(&refusal).await;
        }
        let newer = MessageId::first_at(hub.store.queue_position() + 1);
        let (mut on, mut is_over) = (TimerUse::Resume, false);
        loop {
            let next = async {
                let found =
                    if is_over { None } else { hub.output_for(&principal, name, waits).await? };
                let Some((tpipe, id, message)) = found.filter(|it| waits || it.1 < newer) else {
                    return std::future::pending().await;
                };
                hub.once_safe(Ok((tpipe.lease(id), tpipe, id, message))).await
            };
            let (_lease, tpipe, id, message) =
                match self.voice.wait(self.voice.limit(on), true, next).await? {
                    Some(Ok(output)) => output,
                    Some(Err(refusal)) => return self.voice.refuse(&refusal).await,
                    None => return self.voice.time_out().await,
                };
            self.voice.sends_from_tpipe = self.is_own(&tpipe);
            self.voice.answer(answer_in(message), ACK_REQUIRED).await?;
            let accepted = self.voice.verdict().await?.ok_or(Closed)?;
            self.settle(&tpipe, id, accepted).await?;
            on = if is_single { TimerUse::AckSingle } else { TimerUse::AckStream };
            if self.voice.latest.timer.wait(on) == Wait::NoReply {
                return Ok(());
            }
            is_over = is_single || !accepted;
        }
    }
}

/// The system's own words are translated even for a client whose data is not.
fn answer_in(output: Message) -> Answer {
    match output.terms().is_system_text {
        true => Answer::Discarded(output.segments.to_text().concat()),
        false => Answer::Reply(output.segments),
    }
}
