//! Which output a terminal gets: the oldest on any of its LTERMs, as those change.

use std::sync::Arc;

use downey_config::Name;
use downey_runtime::record::Record;
use futures_util::future::select_all;

use super::{Lterm, NO_SENDING, Wanted, barred_by};
use crate::desk::{Manner, Node};
use crate::message::{Message, MessageId};
use crate::security::{Principal, Sight};
use crate::{Hub, Refusal};

/// A message that nobody has leased, and that may not be safe yet.
pub(crate) type Output = (Arc<Lterm>, MessageId, Message);

impl Hub {
    /// The LTERMs that a client reads under `name`, which stands for `node` or is one of its static
    /// LTERMs. One that has no queue yet gets one only if the client `waits`.
    pub(crate) fn lterms_for(&self, name: Name, node: &Node, waits: bool) -> Vec<Arc<Lterm>> {
        let names = if name == node.name { self.lterms_at(node) } else { vec![name] };
        let lterm = |name| if waits { self.make_lterm(name).ok() } else { self.lterms.get(name) };
        names.into_iter().filter_map(lterm).collect()
    }

    /// What `principal`, who has `at_terminal`, sees of one of that terminal's LTERMs.
    pub(crate) fn sight_of(
        &self,
        principal: &Principal,
        lterm: &Lterm,
        at_terminal: Sight,
    ) -> Sight {
        self.sight(principal, lterm.name, None).map_or(at_terminal, |own| own.max(at_terminal))
    }

    /// Durably removes output that the client called `name` has received, if it is still there.
    pub(crate) async fn acknowledge_for(
        &self,
        principal: &Principal,
        name: Name,
        id: MessageId,
    ) -> Result<(), Refusal> {
        let node = self.attach(name);
        let sight = self.authorise_terminal(principal, name, Some(&node))?;
        // No two LTERMs have a message with the same id.
        for lterm in self.lterms_for(name, &node, false) {
            let stored = self.store.begin_without_blocking().get(&id.key(lterm.queue())).await?;
            let Some(output) = stored.map(|it| Message::from_value(&it)).transpose()? else {
                continue;
            };
            if self.sight_of(principal, &lterm, sight).takes_in(&output) {
                return lterm.acknowledge(self, id).await.map(drop);
            }
        }
        self.once_safe(Ok(())).await
    }

    /// The next output that `principal` may see as the client called `name`. It gives none only if
    /// it does not wait.
    pub(crate) async fn output_for(
        &self,
        principal: &Principal,
        name: Name,
        waits: bool,
    ) -> Result<Option<Output>, Refusal> {
        loop {
            let node = self.attach(name);
            let (changed, state) = (node.changed.notified(), node.state());
            let sight = self.authorise_terminal(principal, name, Some(&node))?;
            let wanted = |lterm: &Lterm| match state.manner {
                Manner::Exclusive => Wanted::Replies(self.sight_of(principal, lterm, sight)),
                _ => Wanted::Free(self.sight_of(principal, lterm, sight)),
            };
            let mut lterms = self.lterms_for(name, &node, waits);
            if barred_by(state.stops()).contains(NO_SENDING) {
                lterms.clear();
            }
            let mut oldest: Option<Output> = None;
            for lterm in &lterms {
                let found = lterm.find(self, wanted(lterm)).await?;
                if let Some((id, message)) =
                    found.filter(|it| oldest.as_ref().is_none_or(|old| it.0 < old.1))
                {
                    oldest = Some((lterm.clone(), id, message));
                }
            }
            match oldest {
                // Another reader took it while the other LTERMs were read.
                Some((lterm, id, message)) if lterms.len() > 1 && lterm.is_leased(id, &message) => {
                    continue;
                }
                Some(output) => {
                    node.stir();
                    return Ok(Some(output));
                }
                None if !waits => return Ok(None),
                None => {}
            }
            let arrival = async {
                if lterms.is_empty() {
                    return std::future::pending().await;
                }
                let each = lterms.iter().map(|lterm| Box::pin(lterm.wait_for(self, wanted(lterm))));
                let (found, index, _) = select_all(each).await;
                found.map(|(id, message)| Some((lterms[index].clone(), id, message)))
            };
            tokio::select! {
                biased;
                () = changed => {}
                output = arrival => {
                    node.stir();
                    // The reader's authority may have changed while it waited.
                    if !self.security.is_on() || output.is_err() {
                        return output.map_err(Into::into);
                    }
                }
            }
        }
    }
}
