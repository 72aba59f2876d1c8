//! Logical terminals.

use downey_config::Name;

use super::words_for;
use crate::console::call::{Call, Outcome};
use crate::console::report::{Code, MAX_ROWS, Report, harmless};
use crate::desk::Order;
use crate::lterm::{NO_INPUT, NO_SENDING, NO_SWITCHES};
use crate::message::{Message, Origin};
use crate::switches::Stopped;

const NAME_COLUMN: &str = "LTerm";

pub const START: Stopped = Stopped::empty();
pub const STOP: Stopped = PSTOP.union(PURGE);
pub const PSTOP: Stopped = NO_INPUT.union(NO_SENDING);
pub const PURGE: Stopped = NO_INPUT.union(NO_SWITCHES);

pub fn display(call: &Call) -> Outcome {
    let (lterms, mut report) = (&call.hub.lterms, Report::new(call, NAME_COLUMN));
    report.line("LTERM         QCT");
    for (name, lterm) in call.select(&lterms.by_name(), &mut report) {
        let (depth, stops) = (lterm.depth(), lterm.stops());
        let status = words_for([
            (stops == STOP, "STOP"),
            (stops == PSTOP, "PSTOP"),
            (stops == PURGE, "PURGE"),
            (lterms.defined(name).is_some(), "STATIC"),
            (lterms.master() == Some(name), "MASTER"),
        ])
        .join(",");
        report.add(name, vec![("LQCnt", depth.into()), ("LclStat", status.as_str().into())]);
        report.line(format!("{name:8} {depth:8} {status}").trim_end());
    }
    report.finish()
}

pub async fn change(call: &Call, stops: Stopped) -> Outcome {
    let (hub, mut report) = (&call.hub, Report::new(call, NAME_COLUMN));
    for (name, lterm) in call.select(&hub.lterms.by_name(), &mut report) {
        tokio::task::consume_budget().await;
        hub.stop_lterm(lterm, stops).await?;
        if stops == START {
            let _ = hub.order(name, Order::Reset).await?;
        }
        report.add(name, Vec::new());
    }
    report.finish()
}

pub async fn dequeue(call: &Call) -> Outcome {
    let (hub, mut report) = (&call.hub, Report::new(call, NAME_COLUMN));
    for (name, lterm) in call.select(&hub.lterms.by_name(), &mut report) {
        if !lterm.stops().contains(NO_SENDING) {
            report.fail(
                name,
                Code::WrongState,
                format!("it is not stopped; enter /STOP LTERM {name}"),
            );
            continue;
        }
        let count = lterm.discard(hub, call.has("PURGE1").then_some(1)).await?;
        report.add(name, vec![("Count", count.into())]);
    }
    report.finish()
}

pub async fn display_conversations(call: &Call) -> Outcome {
    let (mut report, mut after, mut rows) = (Report::new(call, NAME_COLUMN), None, 0);
    report.line("TERMINAL USER     ID   TRAN     STATUS");
    while rows <= MAX_ROWS {
        let page = call.hub.desks_after(after).await?;
        let Some((last, _)) = page.last() else { break };
        after = Some(*last);
        for (name, desk) in &page {
            let status = if desk.awaited.is_some() { "SCHEDULED" } else { "ACTIVE" };
            let active = desk.active.iter().filter(|_| !call.has("HELD")).map(|it| (it, status));
            let held = desk.held.iter().filter(|_| !call.has("BUSY")).map(|it| (it, "HELD"));
            for (conversation, status) in active.chain(held) {
                let user = conversation.user.as_ref().map_or("", Name::as_str);
                let (id, code) = (conversation.id, conversation.spa.code.as_str());
                let fields = [("User", user), ("Trancode", code), ("LclStat", status)];
                let fields = fields.map(|(column, text)| (column, text.into()));
                report.add(name, [("ConvID", id.into())].into_iter().chain(fields).collect());
                report.line(format!("{name:8} {user:8} {id:04} {code:8} {status}"));
                rows += 1;
            }
        }
        tokio::task::consume_budget().await;
    }
    report.finish()
}

pub async fn order(call: &Call, order: fn(Option<u16>) -> Order) -> Outcome {
    let mut report = Report::new(call, NAME_COLUMN);
    // No conversation has the id 0.
    let id = call.values("CONV").first().map(|id| id.text.parse().unwrap_or(0));
    for name in call.names().iter().filter_map(|name| name.text.parse::<Name>().ok()) {
        match call.hub.order(name, order(id)).await? {
            Ok(_) => report.add(name, Vec::new()),
            Err(why) => report.fail(name, Code::WrongState, why),
        }
    }
    report.finish()
}

pub async fn broadcast(call: &Call) -> Outcome {
    let (hub, mut report) = (&call.hub, Report::new(call, NAME_COLUMN));
    let origin = Origin { lterm: hub.settings.system.id, user: None };
    for name in call.select(&hub.lterms.by_name(), &mut report).into_keys() {
        if hub.is_full(name) {
            report.fail(name, Code::WrongState, "its queue has reached limits.queue_depth");
            continue;
        }
        let segments = call.text().lines().map(harmless).collect();
        let message = Message::new(name, segments, origin, hub.env().now());
        tokio::task::consume_budget().await;
        let ((), _) = hub.transact(async |unit| hub.send(unit, &message)).await?;
        report.add(name, Vec::new());
    }
    report.finish()
}
