//! Where a new application gets Downey, which is on no registry.

use std::fmt::{self, Display};
use std::fs;
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::cli::{Failure, Outcome};

pub enum Origin {
    Git { url: String, rev: Option<String> },
    Clone(String),
}

impl Origin {
    pub fn git(url: &str, rev: Option<String>) -> Outcome<Self> {
        if !url.contains("://") {
            return Err(Failure::new(format_args!(
                "Cargo needs a whole URL, and `{url}` has no scheme. Start it with https://, \
                 ssh:// or file://, or name a clone with --path."
            )));
        }
        Ok(Self::Git { url: url.into(), rev })
    }

    pub fn clone_at(folder: &Path) -> Outcome<Self> {
        let refusal = |why| Failure::new(format_args!("{} {why}", folder.display()));
        let manifest = fs::read_to_string(folder.join("Cargo.toml")).unwrap_or_default();
        if !manifest.lines().any(|line| line == r#"name = "downey""#) {
            return Err(refusal("is not a clone of Downey. Name the folder that has its README."));
        }
        let whole = fs::canonicalize(folder)?.into_os_string().into_string();
        whole.map(Self::Clone).map_err(|_| refusal("is not UTF-8, which Cargo needs. Rename it."))
    }

    /// The commit that `cargo install --git` built, or else the folder that was built. That order
    /// matters: Cargo deletes its own checkouts once they are unused.
    pub fn of_this_binary() -> Outcome<Self> {
        let built_in = || Self::clone_at(Path::new(env!("CARGO_MANIFEST_DIR"))).ok();
        Self::installed().or_else(built_in).ok_or_else(|| {
            Failure::new(
                "an application is built with Downey's source, and this binary's is not on this \
                 machine. Give its repository with --git URL, or a clone with --path FOLDER.",
            )
        })
    }

    /// Reads the list that `cargo install` keeps beside `bin/`, which has keys such as
    /// `downey 0.1.0 (git+URL?branch=main#COMMIT)`.
    fn installed() -> Option<Self> {
        let root: PathBuf = std::env::current_exe().ok()?.parent()?.parent()?.into();
        let list: Value =
            serde_json::from_slice(&fs::read(root.join(".crates2.json")).ok()?).ok()?;
        let start = concat!("downey ", env!("CARGO_PKG_VERSION"), " (git+");
        let source =
            list["installs"].as_object()?.keys().find_map(|key| key.strip_prefix(start))?;
        let (url, commit) = source.strip_suffix(')')?.rsplit_once('#')?;
        Some(Self::Git { url: url.split('?').next()?.into(), rev: Some(commit.into()) })
    }

    /// The keys of the dependency in `Cargo.toml`.
    pub fn keys(&self) -> String {
        // A JSON string is a TOML string too.
        let quoted = |text: &str| Value::from(text).to_string();
        match self {
            Self::Git { url, rev: None } => format!("git = {}", quoted(url)),
            Self::Git { url, rev: Some(rev) } => {
                format!("git = {}, rev = {}", quoted(url), quoted(rev))
            }
            Self::Clone(folder) => format!("path = {}", quoted(folder)),
        }
    }
}

impl Display for Origin {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (Self::Git { url: place, .. } | Self::Clone(place)) = self;
        f.write_str(place)
    }
}
