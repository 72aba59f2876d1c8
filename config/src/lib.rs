//! Names, settings, and the readers of IMS definition source: text in, checked definitions out.

mod cache;
mod checks;
pub mod copybook;
mod deck;
mod gaps;
mod limits;
mod macros;
mod members;
pub mod mfs;
mod model;
mod name;
mod outline;
mod partitions;
mod provenance;
mod reader;
mod report;
pub mod resources;
pub mod settings;
pub mod wording;

pub use cache::DEFINITIONS_CACHE;
pub use deck::decode_source;
pub use deck::files::read_source_file;
pub use model::*;
pub use name::{Name, NameError};
pub use outline::{Mismatch, Outline, Traits, verify_network};
pub use provenance::{Provenance, SourceFile};
pub use reader::{Depth, Reader, Source, read_paths, read_sources};
pub use report::{Problem, Report, Severity};
pub use settings::Settings;
