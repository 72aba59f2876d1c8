//! The tree. Its groups start in this order, and stop in reverse.

use std::sync::Arc;

use downey_actors::console::Console;
use downey_actors::database::DatabaseActor;
use downey_actors::lterm::LtermActor;
use downey_actors::queue::QueueActor;
use downey_actors::scheduler::Scheduler;
use downey_actors::terminal::{connect, http};
use downey_actors::timers::Timers;
use downey_actors::{Hub, groups};
use downey_runtime::Core;
use downey_runtime::supervision::Tree;

use super::Listeners;
use crate::{Programs, message_region};

pub(super) fn declare(
    tree: &mut Tree,
    core: &Core,
    hub: &Arc<Hub>,
    programs: &Arc<Programs>,
    listeners: &Listeners,
) {
    let databases = hub.databases.values().map(|database| DatabaseActor::child(hub, database));
    let queues = hub.queues.values().map(|queue| QueueActor::child(hub, queue));
    let lterms = hub.lterms.all().map(|lterm| LtermActor::child(hub, lterm));
    let connect = listeners.connect.iter().map(|listener| connect::child(hub, listener));
    let http = listeners.http.iter().map(|listener| http::child(hub, listener));

    tree.core(groups::CORE, core.children());
    tree.group(groups::DATABASES, databases.collect());
    tree.group(groups::QUEUES, queues.chain([Scheduler::child(hub), Timers::child(hub)]).collect());
    tree.group(groups::LTERMS, lterms.collect());
    tree.group(groups::REGIONS, vec![message_region::roster(hub, programs)]);
    tree.group(groups::NETWORK, connect.chain(http).collect());
    tree.group(groups::CSL, vec![Console::child(hub)]);
}
