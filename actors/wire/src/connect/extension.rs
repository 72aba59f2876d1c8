//! The header extension that carries an idempotency key: `LL ZZ *IDMKEY* key`.

use super::segment::PREFIX_BYTES;
use super::{Code, Status};
use crate::key::MAX_BYTES;

const ID: [u8; 8] = *b"*IDMKEY*";
const HEAD_BYTES: usize = PREFIX_BYTES + ID.len();

/// Makes input run once, however often it is sent. Its bytes are never translated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Key<'a>(&'a [u8]);

impl<'a> Key<'a> {
    /// Gives none unless there are 1 to [`MAX_BYTES`] bytes.
    pub fn new(bytes: &'a [u8]) -> Option<Self> {
        (1..=MAX_BYTES).contains(&bytes.len()).then_some(Self(bytes))
    }

    /// The key.
    pub fn as_bytes(self) -> &'a [u8] {
        self.0
    }

    /// Looks for the id itself instead of walking the extensions, so that one we do not know can
    /// neither hide a key nor get a request refused.
    pub(super) fn find(header: &'a [u8], code: Code) -> Result<Option<Self>, Status> {
        let id = code.encoded(ID);
        let Some(start) = header.windows(HEAD_BYTES).position(|head| head.ends_with(&id)) else {
            return Ok(None);
        };
        let length = usize::from(u16::from_be_bytes([header[start], header[start + 1]]));
        let key = header.get(start + HEAD_BYTES..start + length).and_then(Self::new);
        key.map(Some).ok_or(Status::BAD_CONTENTS)
    }

    pub(super) fn extension_length(self) -> u16 {
        (HEAD_BYTES + self.0.len()) as u16
    }

    pub(super) fn append(self, code: Code, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.extension_length().to_be_bytes());
        out.extend_from_slice(&[0, 0]);
        out.extend_from_slice(&code.encoded(ID));
        out.extend_from_slice(self.0);
    }
}
