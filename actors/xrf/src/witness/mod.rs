//! The third party that settles which system is active: one record, changed by compare-and-swap.

mod etcd;
mod file;

#[doc(hidden)]
pub use etcd::fuzz;

use std::collections::BTreeMap;
use std::io;
use std::sync::Arc;

use async_trait::async_trait;
use downey_runtime::Env;
use serde::{Deserialize, Serialize};

const FORMAT: u32 = 1;

/// One life of one system.
#[derive(
    Debug,
    Clone,
    Default,
    PartialEq,
    Eq,
    Hash,
    Serialize,
    Deserialize,
    bincode::Encode,
    bincode::Decode,
)]
pub struct Member {
    /// The identity of its data folder.
    pub id: u64,
    /// Tells this life from the folder's others.
    pub life: u64,
    /// Its `system.id`.
    pub name: String,
    /// The `HOST:PORT` of each listener: `peer`, `http`, `connect` and so on.
    pub addresses: BTreeMap<String, String>,
}

/// What the witness holds.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Record {
    /// Counts the swaps, from 1.
    pub version: u64,
    /// The data that the pair holds.
    pub lineage: u64,
    /// Counts the starts of an active.
    pub epoch: u64,
    /// The one system that may acknowledge work.
    pub active: Member,
    /// The one system that may take over.
    pub alternate: Option<Member>,
}

#[derive(Serialize, Deserialize)]
struct Stored<R> {
    downey_witness: u32,
    record: R,
}

impl Record {
    fn to_json(&self) -> Vec<u8> {
        let stored = Stored { downey_witness: FORMAT, record: self };
        serde_json::to_vec(&stored).expect("a record is plain data")
    }

    fn from_json(bytes: &[u8]) -> io::Result<Self> {
        match serde_json::from_slice(bytes) {
            Ok(Stored { downey_witness: FORMAT, record }) => Ok(record),
            _ => Err(io::Error::new(
                io::ErrorKind::InvalidData,
                "it holds something that is not a witness record that this build can read",
            )),
        }
    }
}

/// A linearizable register. After an error, a swap may have happened or may still happen.
#[async_trait]
pub trait Witness: Send + Sync {
    /// The record, if there is one.
    async fn read(&self) -> io::Result<Option<Record>>;
    /// Replaces `expected` by `next`, if it is still there. Returns the record after that.
    async fn swap(&self, expected: Option<&Record>, next: &Record) -> io::Result<Option<Record>>;
}

/// The witness at `file:PATH` or `etcd://HOST:PORT[,HOST:PORT...]/NAME`. Nothing is touched yet.
pub fn open(env: &Env, url: &str) -> Result<Arc<dyn Witness>, String> {
    let file = url.strip_prefix("file:").filter(|path| !path.is_empty());
    let etcd = url.strip_prefix("etcd://").and_then(|rest| etcd::Etcd::at(env, rest));
    match (file, etcd) {
        (Some(path), _) => Ok(Arc::new(file::Folder::at(env, path))),
        (_, Some(etcd)) => Ok(Arc::new(etcd)),
        _ => Err(format!(
            "XRF001 xrf.witness cannot be {url:?}. Write file:PATH or etcd://HOST:PORT/NAME."
        )),
    }
}
