//! The header's extensions: `LL ZZ *IDMKEY* key`, and `LL ZZ *PHRASE* secret`.

use std::fmt;

use super::segment::PREFIX_BYTES;
use super::{Code, Status};
use crate::key::MAX_BYTES;

const KEY_ID: [u8; 8] = *b"*IDMKEY*";
const PHRASE_ID: [u8; 8] = *b"*PHRASE*";
const HEAD_BYTES: usize = PREFIX_BYTES + KEY_ID.len();

/// Makes input run once, however often it is sent. Its bytes are never translated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Key<'a>(&'a [u8]);

/// A password or a token that the header's eight bytes cannot hold. It is UTF-8 in every dialect.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Phrase<'a>(Key<'a>);

/// What follows a header's fields.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Extensions<'a> {
    /// The idempotency key.
    pub key: Option<Key<'a>>,
    /// Stands in for the password.
    pub phrase: Option<Phrase<'a>>,
}

impl<'a> Key<'a> {
    /// Gives none unless there are 1 to [`MAX_BYTES`] bytes.
    pub fn new(bytes: &'a [u8]) -> Option<Self> {
        (1..=MAX_BYTES).contains(&bytes.len()).then_some(Self(bytes))
    }

    /// The key.
    pub fn as_bytes(self) -> &'a [u8] {
        self.0
    }
}

impl<'a> Phrase<'a> {
    /// Gives none unless there are 1 to [`MAX_BYTES`] bytes.
    pub fn new(bytes: &'a [u8]) -> Option<Self> {
        Key::new(bytes).map(Self)
    }

    /// The secret.
    pub fn as_bytes(self) -> &'a [u8] {
        self.0.0
    }
}

impl fmt::Debug for Phrase<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("Phrase(..)")
    }
}

impl<'a> Extensions<'a> {
    /// Looks for the ids themselves instead of walking the extensions, so that one we do not know
    /// can neither hide ours nor get a request refused.
    pub(super) fn find(mut header: &'a [u8], code: Code) -> Result<Self, Status> {
        let (mut found, ids) = (Self::default(), [KEY_ID, PHRASE_ID].map(|id| code.encoded(id)));
        let is_ours = |head: &[u8]| ids.iter().any(|id| head.ends_with(id));
        while let Some(start) = header.windows(HEAD_BYTES).position(is_ours) {
            let end = start + usize::from(u16::from_be_bytes([header[start], header[start + 1]]));
            let data = header.get(start + HEAD_BYTES..end).and_then(Key::new);
            let data = data.ok_or(Status::BAD_CONTENTS)?;
            match header[..start + HEAD_BYTES].ends_with(&ids[0]) {
                true => found.key = found.key.or(Some(data)),
                false => found.phrase = found.phrase.or(Some(Phrase(data))),
            }
            header = &header[end..];
        }
        Ok(found)
    }

    fn each(self) -> impl Iterator<Item = ([u8; 8], &'a [u8])> {
        let (key, phrase) = (self.key.map(Key::as_bytes), self.phrase.map(Phrase::as_bytes));
        [(KEY_ID, key), (PHRASE_ID, phrase)].into_iter().filter_map(|(id, data)| Some((id, data?)))
    }

    pub(super) fn length(self) -> u16 {
        self.each().map(|(_, data)| (HEAD_BYTES + data.len()) as u16).sum()
    }

    pub(super) fn append(self, code: Code, out: &mut Vec<u8>) {
        for (id, data) in self.each() {
            out.extend_from_slice(&((HEAD_BYTES + data.len()) as u16).to_be_bytes());
            out.extend_from_slice(&[0, 0]);
            out.extend_from_slice(&code.encoded(id));
            out.extend_from_slice(data);
        }
    }
}
