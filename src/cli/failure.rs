//! How a command fails.

use std::fmt::{self, Display};
use std::io;
use std::path::Path;

use super::output;
use super::service::Journal;

pub type Outcome<T = ()> = Result<T, Failure>;

/// The reason for status 1, unless the command has already given it.
#[derive(Debug)]
pub struct Failure(Option<String>);

impl Failure {
    /// There is nothing more to say.
    pub const SILENT: Self = Self(None);

    pub fn new(message: impl Display) -> Self {
        Self(Some(message.to_string()))
    }

    /// For `map_err`, on a file that could not be written.
    pub fn writing(path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |cause| Self::new(format_args!("{} cannot be written: {cause}", path.display()))
    }

    pub fn report(&self) {
        if let Some(message) = &self.0 {
            let prefix = Journal::found().map_or("", |it| it.prefix(tracing::Level::ERROR));
            output::note(format_args!("{prefix}error: {message}"));
        }
    }
}

impl Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.0.as_deref().unwrap_or_default())
    }
}

impl<E: std::error::Error> From<E> for Failure {
    fn from(error: E) -> Self {
        Self::new(error)
    }
}
