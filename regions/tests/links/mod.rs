//! Three systems in a row, in one simulated world: IMS1, IMS2 and IMS3.

mod behaviour;
mod faults;
mod placement;
mod security;

use std::time::Duration;

use downey_config::Name;
use downey_runtime::simulation::World;
use serde_json::Value;

use crate::fixture::{Plan, Site, describe, entry, pause};

const LINKS: [&str; 3] = [
    "TO2 MSPLINK TYPE=TCPIP,NAME=IMS2
     MSLINK PARTNER=AB,MSPLINK=TO2
     PATH2 MSNAME SYSID=(2,1)
     PATH3 MSNAME SYSID=(3,1)
     NAME FARPRT",
    "TO1 MSPLINK TYPE=TCPIP,NAME=IMS1
     TO3 MSPLINK TYPE=CTC
     MSLINK PARTNER=AB,MSPLINK=TO1
     PATH1 MSNAME SYSID=(1,2)
     MSLINK PARTNER=BC,MSPLINK=TO3
     PATH3 MSNAME SYSID=(3,2)",
    "TO2 MSPLINK TYPE=CTC
     MSLINK PARTNER=BC,MSPLINK=TO2
     PATH1 MSNAME SYSID=(1,3)
     PATH2 MSNAME SYSID=(2,3)
     TERMINAL NAME=FARNODE
     NAME FARPRT",
];

/// The code `ONn` runs on system n, and is remote on the others. `ANY` is local on all.
/// `more` has further statements for each system.
fn plans(more: [&str; 3]) -> [Plan; 3] {
    [1, 2, 3].map(|here| {
        let mut stage1 =
            format!("{}\nAPPLCTN PSB=WORKER\nTRANSACT CODE=ANY,MODE=SNGL\n", LINKS[here - 1]);
        let mut plan = Plan::new("", &[]);
        for there in 1..=3 {
            stage1 +=
                &format!("TRANSACT CODE=ON{there},MODE=SNGL,EDIT=ULC,SYSID=({there},{here})\n");
            let address = format!("127.0.0.1:700{there}");
            plan.settings.extend(match here == there {
                true => [format!("system.id=IMS{here}"), format!("listen.peer={address}")],
                false => ["IMS", "TO"].map(|name| format!("msc.partners.{name}{there}={address}")),
            });
        }
        plan.stage1 = (stage1 + more[here - 1]).lines().map(String::from).collect();
        plan
    })
}

async fn start(world: &World, plans: &[Plan; 3]) -> [Site; 3] {
    let [first, second, third] = plans;
    let sites = [
        Site::start(world, first).await,
        Site::start(world, second).await,
        Site::start(world, third).await,
    ];
    pause(2000).await;
    sites
}

async fn enter(site: &Site, text: &str) -> String {
    let (hub, patience) = (site.hub().await, Duration::from_secs(60));
    describe(tokio::time::timeout(patience, hub.enter(entry(text, None))).await.expect(text))
}

/// Enters a command that must give `rc`, and gives its text.
async fn command(site: &Site, rc: u32, text: &str) -> String {
    let reply = site.hub().await.command(text.into()).await.unwrap();
    assert_eq!(reply.rc, rc, "{text}: {:#?}", reply.text);
    reply.text.join("\n")
}

/// One column of a command's first row.
async fn cell(site: &Site, text: &str, column: &str) -> Value {
    site.hub().await.command(text.into()).await.unwrap().rows[0][column].clone()
}

/// Lets things settle, and takes all that an LTERM has.
async fn output(site: &Site, lterm: &str) -> Vec<String> {
    pause(3000).await;
    let (hub, mut all) = (site.hub().await, Vec::new());
    let lterm = hub.lterms.get(Name::new(lterm)).unwrap();
    while let Some((id, message)) = lterm.next(&hub, Duration::ZERO).await.unwrap() {
        all.push(message.segments.to_text().join("|"));
        lterm.acknowledge(&hub, id).await.unwrap();
    }
    all
}

#[track_caller]
fn assert_has(text: &str, part: &str) {
    assert!(text.contains(part), "expected {part:?} in:\n{text}");
}
