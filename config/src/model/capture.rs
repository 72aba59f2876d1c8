//! What `EXIT=` asks to have captured.

use bincode::{Decode, Encode};

/// What is captured of the changes to one segment type.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub struct Capture {
    /// What a change carries.
    pub parts: CapturedParts,
    /// Whether a replace also carries the data that it replaced.
    pub before: bool,
    /// Whether a delete that names the segment is captured.
    pub deletes: bool,
    /// What a delete that follows from an ancestor's carries, if that is captured.
    pub cascade: Option<CapturedParts>,
}

/// The optional parts of a captured change.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub struct CapturedParts {
    /// The concatenated key.
    pub key: bool,
    /// The segment's data.
    pub data: bool,
    /// The data of its ancestors.
    pub path: bool,
}

impl Default for Capture {
    fn default() -> Self {
        let parts = CapturedParts { key: true, data: true, path: false };
        Self { parts, before: true, deletes: true, cascade: Some(parts) }
    }
}

impl Capture {
    /// All that either asks for.
    pub fn or(self, other: Self) -> Self {
        Self {
            parts: self.parts.or(other.parts),
            before: self.before || other.before,
            deletes: self.deletes || other.deletes,
            cascade: self.cascade.into_iter().chain(other.cascade).reduce(CapturedParts::or),
        }
    }
}

impl CapturedParts {
    fn or(self, other: Self) -> Self {
        let (key, data, path) =
            (self.key | other.key, self.data | other.data, self.path | other.path);
        Self { key, data, path }
    }
}
