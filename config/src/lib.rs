//! Names, settings, and the readers of IMS definition source: text in, checked definitions out.

mod model;
mod name;
pub mod settings;

pub use model::*;
pub use name::{Name, NameError};
pub use settings::Settings;
