//! The tree. Its groups start in this order, and stop in reverse.

use std::sync::Arc;

use downey_actors::console::Csl;
use downey_actors::database::DatabaseActor;
use downey_actors::effects::Effects;
use downey_actors::lterm::{Housekeeper, LtermActor};
use downey_actors::queue::QueueActor;
use downey_actors::scheduler::Scheduler;
use downey_actors::terminal::{connect, http, screen};
use downey_actors::timers::Timers;
use downey_actors::{Hub, groups, monitor};
use downey_runtime::Core;
use downey_runtime::supervision::{Child, Tree};

use super::Listeners;
use crate::{Programs, message_region};

pub(super) fn declare(
    tree: &mut Tree,
    core: &Core,
    hub: &Arc<Hub>,
    programs: &Arc<Programs>,
    listeners: &Listeners,
) {
    tree.core(groups::CORE, core.children());
    for (group, children) in workers(hub, programs) {
        tree.group(group, children);
    }
    declare_terminals(tree, hub, listeners);
}

/// The groups that only an active system runs.
pub(super) fn workers(hub: &Arc<Hub>, programs: &Arc<Programs>) -> [(&'static str, Vec<Child>); 4] {
    let databases = hub.databases.values().map(|database| DatabaseActor::child(hub, database));
    let databases = databases.chain([downey_actors::sweeper::child(hub)]);
    let databases = databases.chain([downey_actors::dbrc::Dbrc::child(hub)]);
    let databases = databases.chain(downey_actors::subsystem::children(hub));
    let queues = QueueActor::children(hub).into_iter();
    let queues = queues.chain(Effects::children(hub));
    let queues = queues.chain(downey_actors::plex::child(hub));
    let lterms = hub.lterms.all().map(|lterm| LtermActor::child(hub, lterm));
    [
        (groups::DATABASES, databases.collect()),
        (groups::QUEUES, queues.chain([Scheduler::child(hub), Timers::child(hub)]).collect()),
        (groups::LTERMS, lterms.chain([Housekeeper::child(hub)]).collect()),
        (
            groups::REGIONS,
            vec![message_region::roster(hub, programs), message_region::watchdog(hub, programs)],
        ),
    ]
}

/// The groups that a system runs in any role.
pub(super) fn declare_terminals(tree: &mut Tree, hub: &Arc<Hub>, listeners: &Listeners) {
    let connect = listeners.connect.iter().map(|listener| connect::child(hub, listener));
    let http = listeners.http.iter().map(|listener| http::child(hub, listener));
    let http = http.chain(listeners.dbctl.iter().map(|it| crate::dbctl::server::child(hub, it)));
    let screens = listeners.tn3270.iter().map(|listener| screen::child(hub, listener));
    let has_peer = listeners.links.is_some() || hub.presence.standby().is_some();
    let peer = has_peer.then(|| downey_actors::msc::listener::child(hub, listeners.links.clone()));
    tree.group(groups::NETWORK, connect.chain(http).chain(screens).chain(peer).collect());
    let odbm = listeners.sql.iter().map(|(listener, service)| service(hub, listener));
    let csl = Csl::children(hub).into_iter().chain(monitor::exporter(hub));
    tree.group(groups::CSL, csl.chain(odbm).collect());
}
