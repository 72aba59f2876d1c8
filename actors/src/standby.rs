//! What the actors do for the hot standby: they end their work for a planned switch, and show
//! outsiders where the active is.

use downey_wire::http::{Endpoints, Lag, Role, Status};
use downey_xrf::{Order, Partner, Standby, View};

use crate::Hub;

impl Hub {
    /// Lets running work finish, and then gives `order`, which ends this life of the core.
    pub async fn hand_over(&self, standby: &Standby, order: Order) -> Result<String, String> {
        self.presence.set_input_closed(true);
        self.quiesce(self.settings.system.shutdown_timeout).await;
        let _ = self.store.note_orderly_end();
        self.presence.update(|status| status.role = Role::Starting);
        standby.order(order).await
    }
}

/// Adds to `status` what only the standby knows.
pub(crate) fn describe(status: &mut Status, view: &View) {
    let lag = |partner: &Partner| Lag {
        records: partner.lag.records,
        milliseconds: partner.lag.time.as_millis() as u64,
    };
    let linked = |partner: &&Partner| partner.is_linked();
    status.protected = view.protected && !view.may_be_stale && status.role != Role::Starting;
    status.active = view.active.as_ref().map(|active| {
        let address = |kind: &str| active.member.addresses.get(kind).cloned();
        let (connect, http, peer) = (address("connect"), address("http"), address("peer"));
        Endpoints { connect, http, peer, ..Endpoints::default() }
    });
    status.lag = view.active.as_ref().or(view.alternate.as_ref()).filter(linked).map(lag);
    status.tracker_lag = view.tracker.as_ref().filter(linked).map(lag);
}

/// The name, help and value of each of the standby's metrics.
pub(crate) fn metrics(view: &View) -> Vec<(&'static str, &'static str, u64)> {
    let mut metrics = vec![
        ("xrf_protected", "Whether an alternate could take over now.", view.protected.into()),
        ("xrf_epoch", "How many times a system has become the active.", view.epoch),
        ("xrf_takeovers_total", "Takeovers by this process.", view.takeovers),
    ];
    let follows = view.active.as_ref();
    let is_tracker = view.role == downey_xrf::Role::Tracker;
    let (alternate, tracker) = match is_tracker {
        true => (None, follows),
        false => (follows.or(view.alternate.as_ref()), view.tracker.as_ref()),
    };
    for (partner, [records, time]) in [
        (alternate, ["xrf_lag_records", "xrf_lag_milliseconds"]),
        (tracker, ["rsr_lag_records", "rsr_lag_milliseconds"]),
    ] {
        if let Some(Partner { lag, .. }) = partner.filter(|partner| partner.is_linked()) {
            let milliseconds = lag.time.as_millis() as u64;
            metrics.push((records, "Log records that the follower has not synced.", lag.records));
            metrics.push((time, "The age of the oldest record that it lacks.", milliseconds));
        }
    }
    metrics
}
