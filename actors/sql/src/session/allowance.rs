//! The memory for statements as they are parsed and kept, which the engine's own limit does not see.
//!
//! A parsed statement is hundreds of times as large as its text. Each session may hold a little
//! freely, so that none can be starved, and all together may hold `sql.memory` beyond that.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use crate::error::{Result, fail};

const FREE_BYTES: usize = 4 << 20;
/// Roughly what the tokens, the tree and the plan take for each sign or blank of the text.
const BYTES_PER_SIGN: usize = 320;

/// What the sessions of this process hold beyond their free bytes.
static SHARED_BYTES: AtomicUsize = AtomicUsize::new(0);

/// One session's account.
pub struct Allowance {
    held_bytes: Cell<usize>,
    most_shared_bytes: usize,
}

/// Bytes that count until this is dropped.
pub struct Charge(Rc<Allowance>, usize);

fn beyond_free(bytes: usize) -> usize {
    bytes.saturating_sub(FREE_BYTES)
}

impl Allowance {
    pub fn new(most_shared_bytes: u64) -> Rc<Self> {
        Rc::new(Self { held_bytes: Cell::new(0), most_shared_bytes: most_shared_bytes as usize })
    }

    /// For a text that is about to be parsed, and `other_bytes` that are kept with it.
    pub fn charge_text(self: &Rc<Self>, text: &str, other_bytes: usize) -> Result<Charge> {
        let signs = text.bytes().filter(|byte| byte.is_ascii() && !byte.is_ascii_alphanumeric());
        self.charge(signs.count() * BYTES_PER_SIGN + 2 * text.len() + other_bytes)
    }

    pub fn charge(self: &Rc<Self>, bytes: usize) -> Result<Charge> {
        let held = self.held_bytes.replace(self.held_bytes.get() + bytes);
        let (charge, more) =
            (Charge(self.clone(), bytes), beyond_free(held + bytes) - beyond_free(held));
        if more > 0 && SHARED_BYTES.fetch_add(more, Relaxed) + more > self.most_shared_bytes {
            fail!(
                OUT_OF_MEMORY,
                "statements have used up sql.memory; send shorter ones, or close some"
            );
        }
        Ok(charge)
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        let Self(allowance, bytes) = self;
        let held = allowance.held_bytes.replace(allowance.held_bytes.get() - *bytes);
        if let less @ 1.. = beyond_free(held) - beyond_free(held - *bytes) {
            SHARED_BYTES.fetch_sub(less, Relaxed);
        }
    }
}
