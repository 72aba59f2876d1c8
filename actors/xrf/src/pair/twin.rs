//! Notices a data folder that was copied from one that is running.
//!
//! The witness cannot tell the two apart, so it would let the copy begin an epoch, and an original
//! that has no alternate would never hear of it. This is a guard against a mistake, and no part of
//! the protocol: an original that cannot be reached goes unnoticed.

use std::io;
use std::time::Duration;

use tokio::time::timeout;

use crate::Ending;
use crate::node::Node;
use crate::peer::{Frame, Hello, Link, Message};
use crate::witness::Member;

pub(super) const SAME_FOLDER: &str = "its data folder is a copy of this one, or this one of it";
const PATIENCE: Duration = Duration::from_millis(500);

/// Fails if `active`, which has our identity at another address, is still running.
pub(super) async fn rule_out(node: &Node, active: &Member) -> Result<(), Ending> {
    let elsewhere = |address: &&String| Some(*address) != node.me.addresses.get("peer");
    let address = active.addresses.get("peer").filter(elsewhere);
    let Some(address) = address.filter(|_| active.id == node.me.id) else { return Ok(()) };
    match timeout(PATIENCE, is_twin(node, address)).await {
        Ok(Ok(true)) => Err(Ending::Fatal(format!(
            "XRF017 {} is a copy of the data folder of {}, which is running at {address}. Nothing \
             was changed. Join it with an empty folder (--data), which is filled by itself.",
            node.replica.folder().path().display(),
            active.name
        ))),
        _ => Ok(()),
    }
}

async fn is_twin(node: &Node, address: &str) -> io::Result<bool> {
    let mut link = Link::open(node.env().call_peer(address).await?, true).await?;
    // No system is in epoch zero, so whoever is there turns this down.
    let hello = Hello {
        member: node.me.clone(),
        epoch: Some(0),
        lineage: None,
        history: Default::default(),
        safe_point: 0,
        objection: None,
    };
    link.writer.send(Message::Hello(hello)).await?;
    let answer = link.reader.next(|| {}).await?;
    Ok(matches!(answer, Frame::Message(Message::TurnedDown(reason)) if reason == SAME_FOLDER))
}
