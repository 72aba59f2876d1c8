//! `downey new`

mod origin;

use std::fs;
use std::path::{Path, PathBuf};

use origin::Origin;

use crate::cli::{Failure, Outcome, output};

/// A link to the source of `examples/stock`, which the workspace compiles and tests. Cargo leaves
/// that crate's folder out of this package, but follows the link.
const MAIN: &str = include_str!("main.rs.in");
const OWN_MANIFEST: &str = include_str!("../../../../Cargo.toml");
/// Starts an application on the libraries' tested versions. Cargo drops what it does not need.
const OWN_LOCK: &str = include_str!("../../../../Cargo.lock");

const IGNORED: &str = "/target\n/system/data\n/system/copies\n";
const SETTINGS: &str = "# Every setting has a default. This is the name that IMS Connect clients give.\n\
     [system]\nid = \"IMS1\"\n";
/// The application's dependencies, and the folders that Cargo keeps beside a binary.
const TAKEN_NAMES: [&str; 6] = ["downey", "mimalloc", "build", "deps", "examples", "incremental"];

#[derive(clap::Args)]
pub struct New {
    /// The folder to make, whose last part names the crate
    #[arg(value_name = "NAME")]
    folder: PathBuf,
    /// Take Downey from this git repository [default: where this binary came from]
    #[arg(long, value_name = "URL")]
    git: Option<String>,
    /// The commit or tag to take from it
    #[arg(long, value_name = "REV", requires = "git")]
    rev: Option<String>,
    /// Take Downey from this clone
    #[arg(long, value_name = "FOLDER", conflicts_with = "git")]
    path: Option<PathBuf>,
}

impl New {
    pub fn run(self) -> Outcome {
        let folder = &self.folder;
        let name = crate_name(folder)?;
        let origin = match (self.git, self.path) {
            (Some(url), _) => Origin::git(&url, self.rev)?,
            (None, Some(path)) => Origin::clone_at(&path)?,
            (None, None) => Origin::of_this_binary()?,
        };
        let is_free = match fs::read_dir(folder) {
            Ok(mut entries) => entries.all(|entry| entry.is_ok_and(|it| it.file_name() == ".git")),
            Err(_) => folder.symlink_metadata().is_err(),
        };
        if !is_free {
            return Err(Failure::new(format_args!(
                "{} is there already, and `new` overwrites nothing. Name a new or an empty folder.",
                folder.display()
            )));
        }
        for (file, text) in [
            ("src/main.rs", MAIN),
            ("system/downey.toml", SETTINGS),
            (".gitignore", IGNORED),
            ("Cargo.lock", OWN_LOCK),
            ("Cargo.toml", &manifest(&name, &origin)),
        ] {
            let file = folder.join(file);
            fs::create_dir_all(file.parent().unwrap_or(folder))
                .and_then(|()| fs::write(&file, text))
                .map_err(Failure::writing(&file))?;
        }
        output::line(format_args!(
            "Wrote the application {name} to {}. It takes Downey from {origin}. In its folder:\n\n  \
             cargo test\n  \
             cargo run -- serve system\n  \
             cargo run -- send 'ADD {{\"sku\": \"TEA\", \"stock\": 5}}'    # in another terminal",
            folder.display()
        ))
    }
}

fn crate_name(folder: &Path) -> Outcome<String> {
    let whole = std::path::absolute(folder)?;
    let name = whole.file_name().unwrap_or_default().to_string_lossy();
    let is_plain = name.starts_with(|first: char| first.is_ascii_alphabetic())
        && name.chars().all(|it| it.is_ascii_alphanumeric() || matches!(it, '-' | '_'));
    if !is_plain {
        return Err(Failure::new(format_args!(
            "`{name}` cannot name a crate. Start with a letter, and use letters, digits, - and _."
        )));
    }
    if TAKEN_NAMES.contains(&&*name) {
        return Err(Failure::new(format_args!(
            "`{name}` cannot name the crate, since its build needs that name. Choose another."
        )));
    }
    Ok(name.into())
}

fn manifest(name: &str, origin: &Origin) -> String {
    format!(
        r#"[package]
name = "{name}"
version = "0.1.0"
edition = "2024"
rust-version = "{rust}"
publish = false

[dependencies]
downey = {{ {dependency} }}
mimalloc = "3"

# Cargo reads profiles only at the root of a workspace.
[workspace]

# Passwords take seconds to check without this.
[profile.dev.package.argon2]
opt-level = 3

# Downey's own release profile, with which its speed is measured.
{release}
"#,
        rust = env!("CARGO_PKG_RUST_VERSION"),
        dependency = origin.keys(),
        release = release_profile(OWN_MANIFEST),
    )
}

/// The tables of `manifest` that make up its release profile, without comments.
fn release_profile(manifest: &str) -> String {
    let mut is_inside = false;
    let lines = manifest.lines().filter(|line| {
        if line.starts_with('[') {
            is_inside =
                line.starts_with("[profile.release]") || line.starts_with("[profile.release.");
        }
        is_inside && !line.starts_with('#')
    });
    lines.collect::<Vec<_>>().join("\n").trim_end().into()
}
