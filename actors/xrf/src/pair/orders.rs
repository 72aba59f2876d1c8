//! What a system of a pair does on an operator's order.

use std::time::Duration;

use downey_runtime::replication::{Pairing, Standing};
use tokio::time::{sleep, timeout};

use super::Pair;
use crate::machine::Event;
use crate::node::unfit;
use crate::peer::Goodbye;
use crate::standby::{Answer, Orders};
use crate::{Ending, Order, Role};

/// How long an order waits for another party.
const PATIENCE: Duration = Duration::from_secs(10);

/// Waits for `condition`, and says whether it came in time.
async fn until(condition: impl Fn() -> bool) -> bool {
    let wait = async {
        while !condition() {
            sleep(Duration::from_millis(1)).await;
        }
    };
    timeout(PATIENCE, wait).await.is_ok()
}

impl Pair<'_> {
    pub(super) async fn obey(&self, mut orders: Orders) -> Ending {
        while let Some((order, answer)) = orders.recv().await {
            let (text, ending) = self.carry_out(order).await;
            let _ = answer.send(text);
            if let Some(ending) = ending {
                return ending;
            }
        }
        std::future::pending().await
    }

    async fn carry_out(&self, order: Order) -> (Answer, Option<Ending>) {
        let (role, protected) = self.node.show(|view| (view.role, view.protected));
        if let (Order::TakeOver, Role::Alternate, Some(why)) = (order, role, self.node.objection())
        {
            return (Err(unfit(&self.node.me.name, &why)), None);
        }
        let refusal = match (order, role) {
            (Order::HandOver, Role::Active) => {
                return (self.hand_over().await, Some(Ending::Rebuild));
            }
            (Order::TakeOver, Role::Alternate) if protected => {
                return (self.take_over().await, None);
            }
            (Order::StopAlternate, Role::Active) if self.alternate.linked.get().is_some() => {
                return (self.stop_alternate().await, None);
            }
            (Order::StopAlternate, Role::Alternate) => {
                self.step(Event::Leaving);
                return (Ok("The alternate is shutting down.".into()), Some(Ending::Shutdown));
            }
            (Order::StopBoth, Role::Active) => {
                self.leave(Goodbye::Stop).await;
                return (Ok("The pair is shutting down.".into()), Some(Ending::Shutdown));
            }
            (Order::HandToTracker, Role::Active) => return self.hand_to_tracker().await,
            (Order::TakeOver, Role::Alternate) => {
                "this alternate is not in sync, so a takeover could lose work"
            }
            (Order::StopAlternate, Role::Active) => "no alternate is linked",
            (Order::Promote, _) => "this system is not a tracker",
            (Order::TakeOver, _) => "this system is not the alternate",
            _ => "this system is not the active",
        };
        (Err(format!("XRF021 {refusal}. Nothing was changed. See /DISPLAY HSB.")), None)
    }

    /// Makes the whole log safe, gives the alternate a last word, and waits for it to hang up. One
    /// that takes over hangs up once it leads, so our next life does not race it to the witness.
    async fn leave(&self, goodbye: Goodbye) {
        let replica = &self.node.replica;
        let _ = timeout(PATIENCE, replica.safe(replica.seal())).await;
        self.step(Event::Leaving);
        self.alternate.say(goodbye);
        until(|| self.alternate.linked.get().is_none()).await;
    }

    async fn hand_over(&self) -> Answer {
        self.leave(Goodbye::TakeOver).await;
        let witness = self.node.shared.witness.as_ref().expect("a pair has a witness");
        match timeout(super::WITNESS_TIMEOUT, witness.read()).await {
            Ok(Ok(Some(record))) if record.active.id != self.node.me.id => {
                Ok(format!("{} is now the active, in epoch {}.", record.active.name, record.epoch))
            }
            _ => Err("XRF022 the alternate has not taken over yet. Nothing was lost. The witness \
                      will settle which system is active; see /DISPLAY HSB."
                .into()),
        }
    }

    async fn take_over(&self) -> Answer {
        self.step(Event::Ordered);
        let state = || self.node.show(|view| (view.role, view.protected, view.epoch));
        until(|| !matches!(state(), (Role::Alternate, true, _))).await;
        match state() {
            (Role::Active, _, epoch) => {
                Ok(format!("This system is now the active, in epoch {epoch}."))
            }
            _ => {
                Err("XRF022 the witness has not let this system take over. See /DISPLAY HSB."
                    .into())
            }
        }
    }

    async fn stop_alternate(&self) -> Answer {
        self.alternate.say(Goodbye::Stop);
        if until(|| self.machine.borrow().is_alone()).await {
            self.alternate.release_log();
            return Ok("The alternate has stopped. This system runs unprotected.".into());
        }
        Err("XRF022 the alternate or the witness has not answered. See /DISPLAY HSB.".into())
    }

    /// Retires this site before the tracker is told, so that two sites are never both active.
    async fn hand_to_tracker(&self) -> (Answer, Option<Ending>) {
        let (node, failed) = (self.node, |cause: &str| Err(format!("XRF023 {cause}")));
        let end = node.replica.seal();
        let has_all = || self.tracker.linked.get().is_some_and(|(_, synced)| synced >= end);
        self.retiring.set(true);
        let caught_up = until(has_all).await;
        if caught_up {
            self.alternate.say(Goodbye::Stop);
        }
        if !caught_up || !until(|| self.machine.borrow().is_alone()).await {
            let cause = "the tracker has not caught up, or the witness has not answered. This site \
                         stays active. Try again when /DISPLAY HSB shows no lag.";
            return (failed(cause), Some(Ending::Rebuild));
        }
        let pairing = node.replica.folder().pairing().expect("an active has a pairing");
        if let Err(ending) = node.remember(Pairing { standing: Standing::Retired, ..pairing }).await
        {
            return (failed("the data folder cannot be written."), Some(ending));
        }
        self.tracker.say(Goodbye::TakeOver);
        until(|| self.tracker.linked.get().is_none()).await;
        let done = format!(
            "The tracker has every commit, up to position {end}, and was told to take over. This \
             site is shutting down. If the tracker is not active, enter /RTAKEOVER UNPLAN there."
        );
        (Ok(done), Some(Ending::Shutdown))
    }
}
