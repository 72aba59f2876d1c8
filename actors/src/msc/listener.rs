//! Takes the calls of other systems on `listen.peer`, and hands each to its link.
//!
//! In a pair the standby accepts every call, on its own thread, and passes on those that greet it as
//! links do. A system that is not active refuses them, so the caller tries its next address.

use std::sync::Arc;
use std::time::Duration;

use downey_msc::frame::Frame;
use downey_runtime::env::{Listener, Stream};
use downey_runtime::supervision::{Child, Fault, Place};
use downey_xrf::Greeting;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use tokio::sync::mpsc;
use tokio::time::{sleep, timeout};

use super::wire::Wire;
use crate::Hub;

/// The most calls that have not yet named their link. Past it, the oldest ends.
const MAX_CALLS: usize = 64;

/// The recipe for the actor. `listener` is none if the standby has it.
pub fn child(hub: &Arc<Hub>, listener: Option<Arc<dyn Listener>>) -> Child {
    let hub = hub.clone();
    Child::task("peer", Place::Shared, move || run(hub.clone(), listener.clone()))
}

async fn run(hub: Arc<Hub>, listener: Option<Arc<dyn Listener>>) -> Result<(), Fault> {
    let (taker, mut passed) = mpsc::channel(MAX_CALLS);
    let standby = hub.presence.standby();
    standby.iter().for_each(|standby| standby.pass_msc_calls_to(taker.clone()));
    let inherited = standby.filter(|standby| standby.is_retired()).map(|it| it.listener());
    let listener = listener.as_deref().or(inherited);
    let (mut calls, mut dismissals) = (FuturesUnordered::new(), std::collections::VecDeque::new());
    loop {
        let accept = async {
            match listener {
                Some(listener) => listener.accept().await,
                None => std::future::pending().await,
            }
        };
        let (stream, is_greeted) = tokio::select! {
            biased;
            Some(()) = calls.next() => continue,
            Some(stream) = passed.recv() => (stream, true),
            accepted = accept => match accepted {
                Ok((stream, _)) => (stream, false),
                Err(_) => {
                    sleep(Duration::from_millis(10)).await;
                    continue;
                }
            },
        };
        let (dismissal, dismissed) = tokio::sync::oneshot::channel::<()>();
        dismissals.push_back(dismissal);
        dismissals.drain(..dismissals.len().saturating_sub(MAX_CALLS));
        let call = timeout(hub.settings.msc.timeout, take(&hub, stream, is_greeted));
        calls.push(async move {
            tokio::select! {
                biased;
                _ = call => {}
                _ = dismissed => {}
            }
        });
    }
}

async fn take(hub: &Hub, mut stream: Stream, is_greeted: bool) -> Option<()> {
    if !is_greeted && Greeting::read(&mut stream).await? != Greeting::Msc {
        return None;
    }
    let (mut wire, here) = (Wire::new(stream), hub.settings.msc_name());
    let call = match wire.hear().await {
        Ok(Frame::Call(call)) => call,
        Ok(_) => return None,
        Err(error) => return wire.say(Frame::Refusal(format!("{here} says: {error}"))).await.ok(),
    };
    let layout = hub.msc.layout();
    let found = layout.network.links.iter().find(|(_, link)| link.partner == call.partner);
    let physical = found.and_then(|(_, link)| layout.network.physical_of(link));
    let expected = physical.and_then(|physical| physical.required_name());
    let refusal = match (found, expected.filter(|&name| name != call.system)) {
        _ if !hub.presence.takes_input() => format!("{here} is not active"),
        (None, _) => format!("MSC002 {here} has no MSLINK with PARTNER={}", call.partner),
        (_, Some(name)) => {
            format!(
                "MSC002 on {here}, PARTNER={} leads to {name}, not {}",
                call.partner, call.system
            )
        }
        (Some((name, link)), None) if physical.is_none() => {
            format!("MSC002 link {} ({name}) of {here} has no MSPLINK", link.number)
        }
        (Some((name, link)), None) if layout.links[name].is_with_another_member(hub) => {
            format!("another member of {here} has link {}", link.number)
        }
        (Some((name, link)), None) => {
            let is_restarted = call.restarts && physical.is_some_and(|it| it.starts_from_one_end());
            if layout.links[name].is_stopped() && is_restarted {
                hub.command(format!("UPDATE MSLINK NAME({name}) START(COMM)")).await.ok()?;
            }
            if !layout.links[name].is_stopped() {
                layout.links[name].ring(wire);
                return Some(());
            }
            format!("it is stopped at {here}, where /RSTART LINK {} starts it", link.number)
        }
    };
    wire.say(Frame::Refusal(refusal)).await.ok()
}
