//! Holds back a REPL whose status is known, so that it crosses to the region with the next request.
//!
//! The region makes the two calls in their order, and a program learns nothing from the region but
//! by a request. So it cannot tell, except that an abend of the REPL shows one call later.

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

/// Makes the frame of `request`, after the REPL that has been held back, if one has.
pub fn encode(request: impl Encode, frame: &mut Vec<u8>) {
    protocol::encode(request, frame);
    if let Some(Held { pcb, segment, is_replaced: true, .. }) = HELD.take() {
        let next = std::mem::replace(frame, Vec::with_capacity(frame.len() + segment.len() + 64));
        protocol::encode(Request::Replaced(pcb, &segment, &next), frame);
    }
}
