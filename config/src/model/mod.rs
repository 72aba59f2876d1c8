//! Checked definitions, whether they came from macro source or from Rust declarations.

mod capture;
mod dbd;
mod descriptors;
mod links;
mod network;
mod psb;
mod storage;
mod system;

use std::collections::BTreeMap;
use std::sync::Arc;

pub use capture::*;
pub use dbd::*;
pub use descriptors::*;
pub use links::*;
pub use network::*;
pub use psb::*;
pub use storage::*;
pub use system::*;

use bincode::{Decode, Encode};

use crate::Name;

/// Everything that a system defines. References between members have been checked.
#[derive(Debug, Clone, Default, PartialEq, Encode, Decode)]
pub struct Definitions {
    /// What they were read from.
    pub provenance: crate::Provenance,
    /// The descriptors for `CREATE`, apart from those that are built in.
    pub models: BTreeMap<crate::resources::Id, crate::resources::Resource>,
    /// Database descriptions.
    pub dbds: BTreeMap<Name, Arc<Dbd>>,
    /// Program views, including those that `GPSB=` implies.
    pub psbs: BTreeMap<Name, Arc<Psb>>,
    /// Online databases: one for each DBD, with defaults where stage-1 names none.
    pub databases: BTreeMap<Name, Database>,
    /// Programs, named as their PSBs are: one for each PSB, with defaults where stage-1 names none.
    pub programs: BTreeMap<Name, Program>,
    /// Transaction codes.
    pub transactions: BTreeMap<Name, Transaction>,
    /// Static logical terminals.
    pub lterms: BTreeMap<Name, Lterm>,
    /// ETO descriptors.
    pub descriptors: Descriptors,
    /// The links to other systems, and what is remote.
    pub network: Network,
    /// Screen formats and their messages.
    pub formats: Arc<crate::mfs::Formats>,
}
