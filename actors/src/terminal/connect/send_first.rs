//! Commit mode 1 with confirmation: the reply leaves first, and the client's ACK commits.

use std::pin::pin;

use downey_wire::connect::{Flags, Status, TimerUse};
use futures_util::future::{Either, select};

use super::Terminal;
use super::voice::{ACK_REQUIRED, Closed, Flow};
use crate::input::Entry;
use crate::message::{Answer, Terms};

impl Terminal<'_> {
    pub(super) async fn send_then_commit(&mut self, entry: Entry, terms: Terms) -> Flow {
        let tag = self.tag_of(&entry);
        let mut offers = self.hub.offers(tag);
        let terms = Terms { confirm: Some(tag), ..terms };
        let mut outcome = pin!(self.hub.enter_in(self.session, entry, terms));
        let first = async {
            match select(outcome.as_mut(), pin!(offers.receiver.recv())).await {
                Either::Left((outcome, _)) => Err(outcome),
                Either::Right((Some(offer), _)) => Ok(offer),
                // A repeat under the same key, on another socket, is asked instead.
                Either::Right((None, outcome)) => Err(outcome.await),
            }
        };
        let first = self.voice.wait(self.voice.limit(TimerUse::Input), true, first).await?;
        drop(offers);
        let offer = match first.transpose() {
            Ok(Some(offer)) => offer,
            unoffered => {
                self.note_conversation().await;
                return self.voice.conclude(unoffered.err()).await;
            }
        };
        self.voice.in_conversation = offer.in_conversation;
        self.voice.send(&offer.segments, ACK_REQUIRED).await?;
        let verdict = self.voice.verdict().await?;
        match verdict {
            Some(true) => offer.accept(),
            _ => drop(offer),
        }
        // The unit has only to commit or back out, so the client's timer does not cut this short.
        let limit = Some(self.hub.settings.limits.reply_timeout);
        let outcome = self.voice.wait(limit, false, outcome).await?;
        let was_to_go_on = self.voice.in_conversation;
        self.note_conversation().await;
        match (verdict, outcome) {
            (None, _) => self.voice.report(Status::ABORTED).await.and(Err(Closed)),
            (Some(true), Some(Ok(Answer::Reply(_) | Answer::Rejected(_)))) if was_to_go_on => {
                Ok(())
            }
            (Some(true), Some(Ok(Answer::Reply(_) | Answer::Rejected(_)))) => {
                self.voice.report(Status::COMMITTED).await
            }
            (Some(true), Some(Ok(_))) => self.voice.report(Status::ABORTED).await,
            (Some(false), Some(Ok(answer))) => self.voice.answer(answer, Flags::NONE).await,
            (_, Some(Err(refusal))) => self.voice.refuse(&refusal).await,
            (_, None) => self.voice.report(Status::INTERRUPTED).await,
        }
    }
}
