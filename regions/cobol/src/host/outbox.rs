//! Holds back a REPL and a reply whose statuses are known, so that they cross to the region with the
//! next request.
//!
//! The region makes the calls in their order, and a program learns nothing from the region but by a
//! request. So it cannot tell, except that an abend of such a call shows at a later one.

use std::cell::Cell;
use std::ops::Range;

use bincode::Encode;
use downey_regions::Pcb;
use downey_regions::protocol::{self, Request};

/// A segment that the last request held, and where its key is.
struct Held {
    pcb: Pcb,
    segment: Vec<u8>,
    key: Range<usize>,
    is_replaced: bool,
}

thread_local! {
    static HELD: Cell<Option<Held>> = const { Cell::new(None) };
    /// The most text of a reply that the last answer promised to accept.
    static SURE_REPLY_BYTES: Cell<usize> = const { Cell::new(0) };
    /// The I/O area of such a reply.
    static REPLY: Cell<Option<Vec<u8>>> = const { Cell::new(None) };
}

/// Notes that the region has promised to accept a reply of up to `bytes`.
pub fn note_sure_reply(bytes: usize) {
    SURE_REPLY_BYTES.set(bytes);
}

/// Takes an ISRT on the I/O PCB with no MOD, if the promise covers it.
pub fn take_reply(area: &[u8]) -> bool {
    let [high, low, 0, _, text @ ..] = area else { return false };
    let is_whole = usize::from(u16::from_be_bytes([*high, *low])) == area.len();
    let is_covered = is_whole && (1..=SURE_REPLY_BYTES.take()).contains(&text.len());
    if is_covered {
        // A REPL that came after it would be made before it.
        HELD.set(HELD.take().filter(|held| held.is_replaced));
        REPLY.set(Some(area.into()));
    }
    is_covered
}

/// Notes that the region has promised to accept a replacement of `segment`.
pub fn note_hold(pcb: Pcb, segment: &[u8], key: Range<usize>) {
    HELD.set(Some(Held { pcb, segment: segment.into(), key, is_replaced: false }));
}

/// Takes a REPL with no SSA, if the promise covers it.
pub fn take_replacement(pcb: Pcb, segment: &[u8]) -> bool {
    let Some(mut held) = HELD.take() else { return false };
    let is_covered = !held.is_replaced
        && (held.pcb, held.segment.len()) == (pcb, segment.len())
        && held.segment.get(held.key.clone()) == segment.get(held.key.clone());
    if is_covered {
        held.segment.copy_from_slice(segment);
        held.is_replaced = true;
    }
    HELD.set(Some(held));
    is_covered
}

/// Makes the frame of `request`, after the calls that have been held back.
pub fn encode(request: impl Encode, frame: &mut Vec<u8>) {
    protocol::encode(request, frame);
    SURE_REPLY_BYTES.set(0);
    if let Some(area) = REPLY.take() {
        let next = std::mem::replace(frame, Vec::with_capacity(frame.len() + area.len() + 64));
        protocol::encode(Request::Replied(&area, &next), frame);
    }
    if let Some(Held { pcb, segment, is_replaced: true, .. }) = HELD.take() {
        let next = std::mem::replace(frame, Vec::with_capacity(frame.len() + segment.len() + 64));
        protocol::encode(Request::Replaced(pcb, &segment, &next), frame);
    }
}
