//! The commands of earlier consoles, a line each. A console works without it.

use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use crate::cli::output;

pub const MAX_LINES: usize = 1000;

pub struct History(Option<PathBuf>);

impl History {
    pub fn at(given: Option<&Path>) -> Self {
        let folder = |name| std::env::var_os(name).map(PathBuf::from).filter(|it| it.is_absolute());
        let state = folder("XDG_STATE_HOME").or_else(|| Some(folder("HOME")?.join(".local/state")));
        Self(given.map(Into::into).or_else(|| Some(state?.join("downey/history"))))
    }

    /// The newest lines. A file that has grown to twice the limit is cut back to them.
    pub fn load(&self) -> Vec<String> {
        let Some(file) = &self.0 else { return Vec::new() };
        let bytes = fs::read(file).unwrap_or_default();
        let text = String::from_utf8_lossy(&bytes);
        let lines = text.lines().filter(|line| !line.contains(char::is_control));
        let mut lines: Vec<String> = lines.map(String::from).collect();
        let surplus = lines.drain(..lines.len().saturating_sub(MAX_LINES)).count();
        if surplus >= MAX_LINES {
            let _ = fs::write(file, lines.join("\n") + "\n");
        }
        lines
    }

    /// Whether `line` may be remembered. One that may hold a password is not.
    pub fn takes(line: &str) -> bool {
        downey_actors::console::redacted(line).is_none() && !line.contains(char::is_control)
    }

    pub fn append(&mut self, line: &str) {
        let Some(file) = &self.0 else { return };
        let append = || -> io::Result<()> {
            file.parent().map_or(Ok(()), fs::create_dir_all)?;
            let mut opened = OpenOptions::new().append(true).create(true).mode(0o600).open(file)?;
            opened.write_all(format!("{line}\n").as_bytes())
        };
        if let Err(cause) = append() {
            output::note(format_args!("the history is not saved in {}: {cause}", file.display()));
            self.0 = None;
        }
    }
}
