//! Passwords, tokens and tickets. Only their hashes are ever stored.

use argon2::{Algorithm, Argon2, Params, Version};
use base64::Engine;
use base64::prelude::BASE64_URL_SAFE_NO_PAD;
use bincode::{Decode, Encode};
use downey_config::Name;
use ring::digest::{SHA256, digest};
use ring::rand::{SecureRandom, SystemRandom};

/// IMS Connect's header has room for the shortest, and the sign-on screen for the longest.
const PASSWORD_BYTES: std::ops::RangeInclusive<usize> = 8..=100;
const TOKEN_PREFIX: &str = "dwn_";
const TOKEN_SECRET_BYTES: usize = 32;
/// There are 32, so each is as likely as the next; and none can be mistaken for another.
const LEGIBLE: &[u8; 32] = b"ABCDEFGHJKLMNPQRSTUVWXYZ23456789";

pub(crate) type Digest = [u8; 32];

/// A password under Argon2id.
#[derive(Clone, Encode, Decode)]
pub(crate) struct Hashed {
    memory_kib: u32,
    passes: u32,
    salt: [u8; 16],
    hash: Digest,
}

impl Hashed {
    /// It takes tens of milliseconds.
    pub fn new(password: &str) -> Self {
        let (memory_kib, passes) = (Params::DEFAULT_M_COST, Params::DEFAULT_T_COST);
        let blank = Self { memory_kib, passes, salt: random(), hash: Digest::default() };
        Self { hash: blank.hash_of(password).expect("the default parameters are valid"), ..blank }
    }

    /// It takes as long.
    pub fn is_of(&self, password: &str) -> bool {
        self.hash_of(password) == Some(self.hash)
    }

    fn hash_of(&self, password: &str) -> Option<Digest> {
        let (params, mut hash) =
            (Params::new(self.memory_kib, self.passes, 1, None).ok()?, [0; 32]);
        let argon2 = Argon2::new(Algorithm::Argon2id, Version::V0x13, params);
        argon2.hash_password_into(password.as_bytes(), &self.salt, &mut hash).ok().map(|()| hash)
    }
}

/// Bytes from the operating system, which nobody can guess.
pub(crate) fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    SystemRandom::new().fill(&mut bytes).expect("the operating system has randomness");
    bytes
}

pub(crate) fn random_number() -> u64 {
    u64::from_le_bytes(random())
}

pub(crate) fn digest_of(secret: &[u8]) -> Digest {
    digest(&SHA256, secret).as_ref().try_into().expect("SHA-256 has 32 bytes")
}

/// The start of a digest, as a number.
pub(crate) fn id_of(digest: &Digest) -> u64 {
    digest.first_chunk().copied().map_or(0, u64::from_le_bytes)
}

/// It fits IMS Connect's password field.
pub(crate) fn new_ticket() -> String {
    random::<8>().iter().map(|byte| char::from(LEGIBLE[usize::from(byte % 32)])).collect()
}

/// A token names its user, so it is enough by itself.
pub(crate) fn new_token(user: Name) -> String {
    let bytes = [&user.padded()[..], &random::<TOKEN_SECRET_BYTES>()].concat();
    TOKEN_PREFIX.to_owned() + &BASE64_URL_SAFE_NO_PAD.encode(bytes)
}

/// The user that `secret` names, if it has the form of a token.
pub(crate) fn user_of_token(secret: &str) -> Option<Name> {
    let mut bytes = [0; 8 + TOKEN_SECRET_BYTES + 2];
    let length =
        BASE64_URL_SAFE_NO_PAD.decode_slice(secret.strip_prefix(TOKEN_PREFIX)?, &mut bytes);
    Name::from_bytes(&bytes[..8]).filter(|_| length == Ok(8 + TOKEN_SECRET_BYTES))
}

/// `text` without the words `GROUP name` at its end, and that name.
pub(crate) fn without_group(text: &str) -> Option<(&str, Name)> {
    let (rest, name) = text.rsplit_once(char::is_whitespace)?;
    let rest = rest.trim_end();
    let (rest, keyword) = rest.rsplit_once(char::is_whitespace).unwrap_or(("", rest));
    keyword.eq_ignore_ascii_case("GROUP").then_some((rest.trim_end(), name.parse().ok()?))
}

/// Says why `password` may not be that of `user`, if that is so.
pub fn check_password(user: Name, password: &str) -> Result<(), &'static str> {
    let is_keyword = |word: &str| ["NEWPW", "USERD"].iter().any(|it| it.eq_ignore_ascii_case(word));
    if !PASSWORD_BYTES.contains(&password.len()) {
        Err("A password has 8 to 100 bytes.")
    } else if password.contains(char::is_control) || password.trim() != password {
        Err("A password has no control characters, and no blank at either end.")
    } else if password.split(' ').any(is_keyword) || password.starts_with(TOKEN_PREFIX) {
        Err("A password cannot have NEWPW or USERD as a word, or start as a token does.")
    } else if without_group(password).is_some() {
        Err("A password cannot end in GROUP and a name. In /SIGN ON, GROUP comes before NEWPW.")
    } else if password.eq_ignore_ascii_case(user.as_str()) {
        Err("A password cannot be the user's name.")
    } else {
        Ok(())
    }
}
