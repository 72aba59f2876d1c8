//! Idempotency keys, which mean the same in every protocol.
//!
//! A key that ends in `;keep=SECONDS` asks to be forgotten that long after its answer. The request
//! is part of the key, so it lasts wherever the key does, and a repeat cannot ask for another time.

use std::time::Duration;

/// The longest key.
pub const MAX_BYTES: usize = 255;

/// A key may ask for this long on any system, so that a gateway's repeats are safe whatever the
/// system's settings.
pub const ALWAYS_GRANTED: Duration = Duration::from_secs(2 * 3600);

const KEEP: &str = ";keep=";

/// What to append to a key that is needed only for `lifetime`, which is rounded up to seconds.
pub fn suffix(lifetime: Duration) -> String {
    format!("{KEEP}{}", lifetime.as_millis().div_ceil(1000))
}

/// How long a system keeps `key`, if it keeps one that asks for nothing for `usual`.
pub fn lifetime(key: &[u8], usual: Duration) -> Duration {
    let digits = key.iter().rev().take_while(|byte| byte.is_ascii_digit()).count();
    let (name, digits) = key.split_at(key.len() - digits);
    match str::from_utf8(digits).ok().and_then(|digits| digits.parse().ok()) {
        Some(seconds @ 1..) if name.ends_with(KEEP.as_bytes()) => {
            usual.max(ALWAYS_GRANTED).min(Duration::from_secs(seconds))
        }
        _ => usual,
    }
}
