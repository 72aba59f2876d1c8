//! What systemd wants of a service: a word once it is ready, and a priority on each line.

use std::io::{self, Write};

use tracing::{Level, Metadata};
use tracing_subscriber::fmt::MakeWriter;

/// Tells systemd, if that has started the process, that its listeners are bound.
pub fn announce_readiness() {
    if let Err(error) = sd_notify::notify(&[sd_notify::NotifyState::Ready]) {
        tracing::warn!("systemd cannot be told that the server is ready: {error}");
    }
}

/// Standard error, if it leads to the journal.
#[derive(Clone, Copy)]
pub struct Journal;

impl Journal {
    pub fn found() -> Option<Self> {
        let named = std::env::var("JOURNAL_STREAM").ok()?;
        let stream = rustix::fs::fstat(io::stderr()).ok()?;
        (named == format!("{}:{}", stream.st_dev, stream.st_ino)).then_some(Self)
    }

    /// What a line of this level starts with.
    pub fn prefix(self, level: Level) -> &'static str {
        match level {
            Level::ERROR => "<3>",
            Level::WARN => "<4>",
            Level::INFO => "<6>",
            _ => "<7>",
        }
    }
}

/// Writes one event, with the prefix on each of its lines.
pub struct Entry(&'static str);

impl MakeWriter<'_> for Journal {
    type Writer = Entry;

    fn make_writer(&self) -> Entry {
        Entry(self.prefix(Level::INFO))
    }

    fn make_writer_for(&self, event: &Metadata<'_>) -> Entry {
        Entry(self.prefix(*event.level()))
    }
}

impl Write for Entry {
    fn write(&mut self, text: &[u8]) -> io::Result<usize> {
        let lines = text.split_inclusive(|&byte| byte == b'\n');
        let parts = Vec::from_iter(lines.flat_map(|line| [self.0.as_bytes(), line]));
        io::stderr().write_all(&parts.concat()).map(|()| text.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
