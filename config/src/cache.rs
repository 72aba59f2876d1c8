//! The outcome of a read as bytes, so that a start whose source has not changed need not check it.
//!
//! Invariant: a cache is used only for the very inputs that made it: the same build, declarations,
//! file names and contents. Anything else, damage included, is a miss, and the source is read. So the
//! body needs no migration, and the file may be deleted at any time.
//!
//! | Bytes | Hold |
//! |---|---|
//! | 8 | `DWNYDEF`, and the version of this layout |
//! | 16 | The XXH3 hash of the inputs |
//! | 16 | The XXH3 hash of the rest |
//! | The rest | The [`Report`] without its transactions, and then those, in bincode |

use bincode::config::legacy;
use bincode::enc::write::Writer;
use bincode::error::EncodeError;
use xxhash_rust::xxh3::{Xxh3, xxh3_128};

use crate::{Definitions, Name, Report, SourceFile, Transaction};

/// The name of the cache in a data folder.
pub const DEFINITIONS_CACHE: &str = "definitions.cache";

const MARK: &[u8; 8] = b"DWNYDEF\x01";

/// Stands for the inputs of one read.
#[derive(Clone, Copy)]
pub(crate) struct Inputs([u8; 16]);

struct Hashing(Xxh3);

impl Writer for Hashing {
    fn write(&mut self, bytes: &[u8]) -> Result<(), EncodeError> {
        self.0.update(bytes);
        Ok(())
    }
}

impl Inputs {
    pub fn of(build: &[u8], declared: &[Definitions], files: &[SourceFile]) -> Option<Self> {
        let mut hash = Hashing(Xxh3::new());
        bincode::encode_into_writer((build, declared, files), &mut hash, legacy()).ok()?;
        Some(Self(hash.0.digest128().to_le_bytes()))
    }

    /// What `cache` holds, if it was made from these inputs. Its definitions lack their provenance.
    pub fn recall(self, cache: &[u8]) -> Option<Report> {
        let (hash, body) = cache.strip_prefix(MARK)?.strip_prefix(&self.0)?.split_first_chunk()?;
        let body = (xxh3_128(body).to_le_bytes() == *hash).then_some(body)?;
        // A map is built from a sorted list in a third of the time that its own decoding takes.
        let ((mut report, codes), _): ((Report, Vec<(Name, Transaction)>), _) =
            bincode::decode_from_slice(body, legacy()).ok()?;
        report.definitions.transactions = codes.into_iter().collect();
        Some(report)
    }

    pub fn cache(self, report: &mut Report) -> Option<Vec<u8>> {
        let codes = std::mem::take(&mut report.definitions.transactions);
        let body = bincode::encode_to_vec((&*report, Vec::from_iter(&codes)), legacy());
        report.definitions.transactions = codes;
        let body = body.ok()?;
        Some([&MARK[..], &self.0, &xxh3_128(&body).to_le_bytes(), &body].concat())
    }
}
