//! The keys for encryption at rest, and the one way in which bytes are sealed with them.
//!
//! Sealed bytes are AES-256-GCM's ciphertext and tag, a random salt, the key's id, and a version.
//! Invariant: each sealing has a key of its own, which HKDF-SHA256 derives from the salt. So no nonce
//! is counted or stored, and no crash, restore or second system can use one twice.

mod source;

use std::fmt;
use std::io;
use std::sync::Arc;

use ring::aead::{AES_256_GCM, Aad, LessSafeKey, Nonce};
use ring::hkdf::{HKDF_SHA256, Prk, Salt};
use ring::rand::{SecureRandom, SystemRandom};
pub use source::{add_key, new_key_file};

const VERSION: u8 = 1;
const KEY_BYTES: usize = 32;
const TAG_BYTES: usize = 16;
const SALT_BYTES: usize = 24;
const ID_BYTES: usize = 8;

/// Why keys cannot be had, or are not the right ones. It never holds a key.
#[derive(Debug, Clone, thiserror::Error)]
#[error("{0}")]
pub struct KeyError(pub(crate) String);

impl KeyError {
    /// `what` is encrypted, and no key is set.
    pub(crate) fn none_for(what: impl fmt::Display) -> Self {
        Self(format!(
            "STO016 {what} is encrypted, and no key is set. Give encryption.key_file or \
             encryption.key_command"
        ))
    }
}

/// Like data from a newer version, data without its key is refused, and never taken for damaged.
impl From<KeyError> for io::Error {
    fn from(error: KeyError) -> Self {
        Self::new(io::ErrorKind::Unsupported, error)
    }
}

/// Names a key, and tells nothing of it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct KeyId([u8; ID_BYTES]);

impl fmt::Display for KeyId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:016x}", u64::from_be_bytes(self.0))
    }
}

struct Secret {
    id: KeyId,
    root: Prk,
}

impl Secret {
    fn new(key: &[u8; KEY_BYTES]) -> Self {
        let (root, mut digest) = (Salt::new(HKDF_SHA256, b"downey").extract(key), [0; 32]);
        let filled = root.expand(&[b"id"], HKDF_SHA256).and_then(|it| it.fill(&mut digest));
        filled.expect("one hash is not too long");
        Self { id: KeyId(std::array::from_fn(|at| digest[at])), root }
    }

    fn cipher(&self, salt: &[u8]) -> (LessSafeKey, Nonce) {
        let purpose = [b"seal", salt];
        let key = self.root.expand(&purpose, &AES_256_GCM).expect("one key is not too long");
        (LessSafeKey::new(key.into()), Nonce::assume_unique_for_key([0; 12]))
    }
}

fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    SystemRandom::new().fill(&mut bytes).expect("the operating system gives random bytes");
    bytes
}

/// A system's keys: the last seals, and each opens what it has sealed. With none, encryption is off.
#[derive(Clone, Default)]
pub struct Keys(Option<Arc<[Secret]>>);

impl Keys {
    /// How much longer sealing makes any bytes.
    pub(crate) const OVERHEAD_BYTES: usize = TAG_BYTES + SALT_BYTES + ID_BYTES + 1;

    /// Whether there are any.
    pub fn is_on(&self) -> bool {
        self.0.is_some()
    }

    /// Their ids. The last is that of the current key.
    pub fn ids(&self) -> Vec<KeyId> {
        self.all().iter().map(|secret| secret.id).collect()
    }

    fn all(&self) -> &[Secret] {
        self.0.as_deref().unwrap_or_default()
    }

    /// Seals `bytes[from..]`, which then opens only with the same `context`. With no key, it does
    /// nothing.
    pub(crate) fn seal(&self, context: &[u8], bytes: &mut Vec<u8>, from: usize) {
        let Some(secret) = self.all().last() else { return };
        let salt = random::<SALT_BYTES>();
        let (key, nonce) = secret.cipher(&salt);
        let tag = key.seal_in_place_separate_tag(nonce, Aad::from(context), &mut bytes[from..]);
        bytes.extend_from_slice(tag.expect("nothing that is sealed has 64 GiB").as_ref());
        bytes.extend(salt.into_iter().chain(secret.id.0).chain([VERSION]));
    }

    /// Opens sealed bytes in place. Says whether they were as they had been sealed.
    pub(crate) fn open(&self, context: &[u8], bytes: &mut Vec<u8>) -> Result<bool, KeyError> {
        let Some(length) = bytes.len().checked_sub(Self::OVERHEAD_BYTES) else { return Ok(false) };
        let secret = self.sealer_of(bytes)?;
        let (tagged, trailer) = bytes.split_at_mut(length + TAG_BYTES);
        let (key, nonce) = secret.cipher(&trailer[..SALT_BYTES]);
        let is_whole = key.open_in_place(nonce, Aad::from(context), tagged).is_ok();
        bytes.truncate(length);
        Ok(is_whole)
    }

    /// Whether the current key sealed these bytes.
    pub(crate) fn is_current(&self, sealed: &[u8]) -> bool {
        self.sealer_of(sealed).ok().map(|it| it.id) == self.all().last().map(|it| it.id)
    }

    fn sealer_of(&self, sealed: &[u8]) -> Result<&Secret, KeyError> {
        let Some(&[id @ .., VERSION]) = sealed.last_chunk::<{ ID_BYTES + 1 }>() else {
            let why =
                "STO002 the data is encrypted in a newer way. Use the newer Downey that wrote it";
            return Err(KeyError(why.into()));
        };
        let id = KeyId(id);
        self.all().iter().find(|secret| secret.id == id).ok_or_else(|| {
            let given: Vec<_> = self.ids().iter().map(KeyId::to_string).collect();
            match given.is_empty() {
                true => KeyError::none_for("the data"),
                false => KeyError(format!(
                    "STO016 the data is encrypted with the key {id}, which is not among those \
                     given ({}). Give the right keys, or add that one to them",
                    given.join(", ")
                )),
            }
        })
    }

    /// Keys that are made of one byte each.
    #[cfg(test)]
    pub(crate) fn for_test(bytes: &[u8]) -> Self {
        Self(Some(bytes.iter().map(|&byte| Secret::new(&[byte; KEY_BYTES])).collect()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sealed(keys: &Keys) -> Vec<u8> {
        let mut bytes = b"a secret".to_vec();
        keys.seal(b"here", &mut bytes, 0);
        bytes
    }

    #[test]
    fn bytes_open_only_unchanged_and_in_their_place() {
        let keys = Keys::for_test(&[1]);
        let (whole, mut opened) = (sealed(&keys), sealed(&keys));
        assert_ne!(whole[..8], opened[..8], "a key stream was used twice");
        assert!(keys.open(b"here", &mut opened).unwrap() && opened == b"a secret");
        assert!(!keys.open(b"there", &mut whole.clone()).unwrap());
        for bit in 0..whole.len() * 8 {
            let mut flipped = whole.clone();
            flipped[bit / 8] ^= 1 << (bit % 8);
            assert!(!keys.open(b"here", &mut flipped).unwrap_or(false), "{bit}");
        }
    }

    #[test]
    fn the_last_key_seals_and_earlier_ones_still_open() {
        let (old, both) = (Keys::for_test(&[1]), Keys::for_test(&[1, 2]));
        assert!(both.open(b"here", &mut sealed(&old)).unwrap());
        assert!(both.is_current(&sealed(&both)) && !both.is_current(&sealed(&old)));
        let refusal = old.open(b"here", &mut sealed(&both)).unwrap_err().to_string();
        assert!(refusal.contains(&format!("the key {}, which", both.ids()[1])), "{refusal}");
    }
}
