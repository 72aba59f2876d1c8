//! The remote site: it receives the safe part of the log, is never waited for, and takes over only
//! when it is told to.

use std::time::{Duration, SystemTime};

use downey_runtime::Timestamp;
use downey_runtime::replication::{Pairing, Standing};
use tokio::time::sleep;

use crate::follower::{News, Parting, follow};
use crate::node::{Node, RETRY_PAUSE, turn_down, unfit};
use crate::peer::Goodbye;
use crate::standby::Orders;
use crate::{Ending, Order, Phase, Role};

const ROUND_PAUSE: Duration = RETRY_PAUSE.saturating_mul(4);

pub(crate) async fn run(node: &Node, mut orders: Orders) -> Ending {
    let has_data = || node.replica.store().statistics().log_end > 0;
    let standing = node.replica.folder().pairing().map(|pairing| pairing.standing);
    if has_data() && standing != Some(Standing::Tracking) {
        return Ending::Fatal(format!(
            "XRF003 {} has data of its own, which tracking would overwrite. Nothing was changed. \
             Give the tracker an empty folder with --data, or unset rsr.active.",
            node.replica.folder().path().display()
        ));
    }
    node.take_role(Role::Tracker);
    let news = News::default();
    let promotion = async {
        while let Some((order, answer)) = orders.recv().await {
            let refusal: &str = match order {
                Order::Promote if has_data() => match node.objection() {
                    Some(objection) => &unfit(&node.me.name, &objection),
                    None => return answer,
                },
                Order::Promote => "XRF021 this tracker has no copy yet, so it cannot take over.",
                _ => "XRF021 this system is a tracker. It takes over by /RTAKEOVER UNPLAN.",
            };
            let _ = answer.send(Err(refusal.into()));
        }
        std::future::pending().await
    };
    let turn_all_down = async |link, _| turn_down(link, "it is a tracker").await;
    let (parting, answer) = tokio::select! {
        biased;
        answer = promotion => (Parting::Goodbye(Goodbye::TakeOver), Some(answer)),
        parting = track(node, &news) => (parting, None),
        ending = node.take_calls(turn_all_down) => return ending,
    };
    match parting {
        Parting::Rebase(rebase) => return rebase.decide(node).await,
        Parting::End(ending) => return ending,
        _ => {}
    }
    let end = node.replica.seal();
    node.replica.limiter().synced_past(end.saturating_sub(1)).await;
    let pairing = node.replica.folder().pairing().expect("a tracker with data has a pairing");
    if let Err(ending) = node.remember(Pairing { standing: Standing::Promoted, ..pairing }).await {
        return ending;
    }
    node.show(|view| view.takeovers += 1);
    match answer {
        Some(answer) => {
            let report = possible_loss(end, &news);
            tracing::warn!("{report}");
            let _ = answer.send(Ok(report));
        }
        None => tracing::info!("XRF012 the active site has handed over. Nothing was lost."),
    }
    Ending::Rebuild
}

/// Follows whichever of the addresses is active, until that is more than a matter of calling again.
async fn track(node: &Node, news: &News) -> Parting {
    loop {
        let mut causes = Vec::new();
        for address in &node.shared.settings.rsr.active {
            let cause = match follow(node, news, address, None, &mut None).await {
                Parting::Lost(error) => error.to_string(),
                Parting::TurnedDown(reason) => reason,
                Parting::Goodbye(Goodbye::Stop) => return Parting::End(Ending::Shutdown),
                parting => return parting,
            };
            node.show(|view| view.active.iter_mut().for_each(|a| a.phase = Phase::Unlinked));
            causes.push(format!("{address}: {cause}"));
        }
        node.complain(format!("XRF011 no active can be tracked ({}).", causes.join("; ")));
        sleep(ROUND_PAUSE).await;
    }
}

fn possible_loss(end: u64, news: &News) -> String {
    let when = |time: Timestamp| {
        humantime::format_rfc3339_millis(SystemTime::UNIX_EPOCH + time.since(Timestamp(0)))
    };
    let committed = news.record_time.get().map(|time| format!(", committed at {}", when(time)));
    let beyond = match news.beat.get() {
        Some(beat) => format!(
            "When the old active was last heard, at {}, it had {} more. Those, and all that it did \
             later, may be lost.",
            when(beat.time),
            beat.end.saturating_sub(end)
        ),
        None => "All that the old active did after that may be lost.".into(),
    };
    format!(
        "XRF013 this site takes over with every commit up to position {end}{}. {beyond} Make sure \
         that the old site stays down.",
        committed.unwrap_or_default()
    )
}
