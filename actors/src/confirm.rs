//! Replies that their client must accept before the unit commits.
//!
//! This is the one kind of reply that goes round the gate: it promises nothing until its client is
//! told of the commit. The region holds its locks meanwhile, so it keeps the time itself, and
//! whatever becomes of the terminal, they are free within `terminals.ack_timeout`.

use dashmap::DashMap;
use tokio::sync::{mpsc, oneshot};

use crate::Hub;
use crate::message::{Segments, Tag};
use crate::plex::{Question, Reply};

/// The abend of a unit whose reply was not accepted. It is no fault of the program's.
pub const NOT_CONFIRMED: u16 = 119;

/// A reply whose unit waits. Dropping it backs the unit out.
pub(crate) struct Offer {
    pub segments: Segments,
    /// A conversation will go on after the commit.
    pub in_conversation: bool,
    accepted: oneshot::Sender<()>,
}

impl Offer {
    pub fn accept(self) {
        let _ = self.accepted.send(());
    }
}

pub(crate) type Confirmers = DashMap<Tag, mpsc::Sender<Offer>>;

/// A terminal's readiness to confirm the reply to one input.
pub(crate) struct Offers<'h> {
    hub: &'h Hub,
    tag: Tag,
    pub receiver: mpsc::Receiver<Offer>,
}

impl Drop for Offers<'_> {
    fn drop(&mut self) {
        self.receiver.close();
        self.hub.confirmers.remove_if(&self.tag, |_, sender| sender.is_closed());
    }
}

impl Hub {
    pub(crate) fn offers(&self, tag: Tag) -> Offers<'_> {
        let (sender, receiver) = mpsc::channel(1);
        self.confirmers.insert(tag, sender);
        Offers { hub: self, tag, receiver }
    }

    /// Shows a reply to the terminal that waits under `tag`, and says whether it was accepted.
    pub async fn confirm(&self, tag: Tag, segments: Segments, in_conversation: bool) -> bool {
        if self.store.plex().is_none() || self.confirmers.contains_key(&tag) {
            return self.confirm_here(tag, segments, in_conversation).await;
        }
        let question = Question::Confirm { tag, segments, in_conversation };
        let replies =
            Box::pin(self.ask_members(question, self.settings.terminals.ack_timeout)).await;
        replies.iter().flatten().any(|(_, reply)| *reply == Some(Reply::Done))
    }

    pub(crate) async fn confirm_here(
        &self,
        tag: Tag,
        segments: Segments,
        in_conversation: bool,
    ) -> bool {
        let (accepted, verdict) = oneshot::channel();
        let offer = Offer { segments, in_conversation, accepted };
        self.confirmers.get(&tag).is_some_and(|terminal| terminal.try_send(offer).is_ok())
            && tokio::time::timeout(self.settings.terminals.ack_timeout, verdict).await
                == Ok(Ok(()))
    }
}
