//! The function codes of database calls.

use std::fmt;

/// What a database call does.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Function {
    /// Get unique.
    Gu,
    /// Get next.
    Gn,
    /// Get next within parent.
    Gnp,
    /// Get hold unique.
    Ghu,
    /// Get hold next.
    Ghn,
    /// Get hold next within parent.
    Ghnp,
    /// Insert.
    Isrt,
    /// Replace.
    Repl,
    /// Delete.
    Dlet,
}

impl Function {
    /// Reads a function code, with or without the blanks that pad it to four bytes.
    pub fn parse(code: &[u8]) -> Option<Self> {
        Some(match code.trim_ascii_end() {
            b"GU" => Self::Gu,
            b"GN" => Self::Gn,
            b"GNP" => Self::Gnp,
            b"GHU" => Self::Ghu,
            b"GHN" => Self::Ghn,
            b"GHNP" => Self::Ghnp,
            b"ISRT" => Self::Isrt,
            b"REPL" => Self::Repl,
            b"DLET" => Self::Dlet,
            _ => return None,
        })
    }

    /// The code, without padding.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Gu => "GU",
            Self::Gn => "GN",
            Self::Gnp => "GNP",
            Self::Ghu => "GHU",
            Self::Ghn => "GHN",
            Self::Ghnp => "GHNP",
            Self::Isrt => "ISRT",
            Self::Repl => "REPL",
            Self::Dlet => "DLET",
        }
    }

    /// Whether the call fills the I/O area. The others read it and change the database.
    pub fn is_get(self) -> bool {
        !matches!(self, Self::Isrt | Self::Repl | Self::Dlet)
    }

    /// Whether the call prepares for a REPL or DLET.
    pub fn holds(self) -> bool {
        matches!(self, Self::Ghu | Self::Ghn | Self::Ghnp)
    }
}

impl fmt::Display for Function {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(self.as_str())
    }
}
