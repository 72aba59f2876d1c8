//! What definitions were read from, so that a running system can read it again, or store it.

use std::fmt;
use std::sync::Arc;

use bincode::de::Decoder;
use bincode::enc::Encoder;
use bincode::error::{DecodeError, EncodeError};

use crate::{Depth, Reader, Report};

/// One file of source, as it was read.
#[derive(Debug, Clone, PartialEq, Eq, bincode::Encode, bincode::Decode)]
pub struct SourceFile {
    /// What problems call it.
    pub name: String,
    /// Its content.
    pub bytes: Vec<u8>,
    /// It was asked for by name, and not met in a folder.
    pub named: bool,
}

/// The inputs of a read. It plays no part in the equality of definitions.
#[derive(Clone, Default)]
pub struct Provenance(pub(crate) Arc<(Reader, Vec<SourceFile>)>);

impl Provenance {
    /// The source as it was then.
    pub fn files(&self) -> &[SourceFile] {
        &self.0.1
    }

    /// Reads the same paths as they are now. It blocks.
    pub fn read_again(&self) -> Report {
        self.0.0.clone().finish(Depth::Full)
    }

    /// Reads `files` with the same Rust declarations.
    pub fn read_instead(&self, files: &[SourceFile]) -> Report {
        self.0.0.clone().finish_with(files)
    }
}

impl PartialEq for Provenance {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

/// It is left out of a cache, whose reader has the inputs at hand.
impl bincode::Encode for Provenance {
    fn encode<E: Encoder>(&self, _: &mut E) -> Result<(), EncodeError> {
        Ok(())
    }
}

impl<C> bincode::Decode<C> for Provenance {
    fn decode<D: Decoder<Context = C>>(_: &mut D) -> Result<Self, DecodeError> {
        Ok(Self::default())
    }
}

bincode::impl_borrow_decode!(Provenance);

impl fmt::Debug for Provenance {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str("..")
    }
}
