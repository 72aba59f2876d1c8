//! The first bytes of a call on `listen.peer`, which the standby and MSC links share.

use downey_runtime::env::Stream;
use tokio::io::AsyncReadExt;

/// Whom a call is for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Greeting {
    /// The standby: an alternate or a tracker is calling.
    Standby,
    /// An MSC link.
    Msc,
}

impl Greeting {
    /// What a listener with TLS answers to plain text: an alert, as TLS writes it.
    pub const TLS_ONLY: &[u8] = &[21, 3, 3, 0, 2, 2, 10];

    /// What the caller sends.
    pub const fn bytes(self) -> &'static [u8; 8] {
        match self {
            Self::Standby => b"DOWNEYXR",
            Self::Msc => b"DOWNEYMS",
        }
    }

    /// Reads a greeting and no more. A stranger's first wrong byte ends it.
    pub async fn read(stream: &mut Stream) -> Option<Self> {
        let (mut theirs, mut filled) = ([0; 8], 0);
        loop {
            filled += stream.read(&mut theirs[filled..]).await.ok().filter(|&count| count > 0)?;
            let fits = |greeting: &Self| greeting.bytes().starts_with(&theirs[..filled]);
            let greeting = [Self::Standby, Self::Msc].into_iter().find(fits)?;
            if filled == theirs.len() {
                return Some(greeting);
            }
        }
    }
}
