//! Logical terminals.

use std::collections::BTreeMap;
use std::sync::Arc;

use downey_config::Name;

use crate::Hub;
use crate::console::call::{Call, Outcome};
use crate::console::report::{Code, Report, harmless};
use crate::lterm::Lterm;
use crate::message::{Message, Origin};

const NAME_COLUMN: &str = "LTerm";

fn by_name(hub: &Hub) -> BTreeMap<Name, &Arc<Lterm>> {
    hub.lterms.all().map(|lterm| (lterm.name, lterm)).collect()
}

pub fn display(call: &Call) -> Outcome {
    let (hub, mut report) = (&call.hub, Report::new(call, NAME_COLUMN));
    report.line("LTERM         QCT");
    for (name, lterm) in call.select(&by_name(hub), &mut report) {
        let status = if hub.lterms.master() == Some(name) { "STATIC,MASTER" } else { "STATIC" };
        let depth = lterm.depth();
        report.add(name, vec![("LQCnt", depth.into()), ("LclStat", status.into())]);
        report.line(format!("{name:8} {depth:8} {status}"));
    }
    report.finish()
}

pub async fn broadcast(call: &Call) -> Outcome {
    let (hub, mut report) = (&call.hub, Report::new(call, NAME_COLUMN));
    let origin = Origin { lterm: hub.settings.system.id, user: None };
    for name in call.select(&by_name(hub), &mut report).into_keys() {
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
