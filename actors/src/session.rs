//! A terminal as the way in sees it, whichever protocol it speaks.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use downey_config::{Name, ResponseMode, Transaction};

use crate::lterm::Lterm;
use crate::message::Tag;
use crate::{Hub, Refusal};

/// The exit that admits a terminal which no source defines, as IMS's DFSLGNX0 does.
pub trait Logon: Send + Sync + 'static {
    /// Gives the terminal's response mode, or why it is refused. Nothing has checked `user`.
    fn log_on(&self, terminal: Name, user: Option<Name>) -> Result<ResponseMode, String>;
}

/// Who enters input.
pub struct Session {
    /// Its conversations are stored under this name.
    pub(crate) name: Name,
    /// None if it has no queue for output.
    pub(crate) lterm: Option<Arc<Lterm>>,
    pub(crate) response: ResponseMode,
    /// Its input is meant for a conversation, and is refused if there is none.
    pub(crate) must_converse: bool,
    /// Its desk may have something. While this is false, its input costs no read.
    pub(crate) engaged: AtomicBool,
}

impl Session {
    pub(crate) fn is_engaged(&self) -> bool {
        self.engaged.load(Ordering::Relaxed)
    }

    pub(crate) fn waits_for(&self, transaction: &Transaction) -> bool {
        match self.response {
            ResponseMode::Never => false,
            ResponseMode::ByTransaction => transaction.response_mode,
            ResponseMode::Always => true,
        }
    }
}

/// `prefix`, filled up to eight characters with some that `tag` decides.
pub(crate) fn made_up_name(prefix: &str, Tag(mut tag): Tag) -> Name {
    let mut name = [0; 8];
    for character in &mut name {
        *character = b"0123456789ABCDEFGHIJKLMNOPQRSTUVWXYZ"[(tag % 36) as usize];
        tag /= 36;
    }
    name[..prefix.len()].copy_from_slice(prefix.as_bytes());
    Name::from_bytes(&name).expect("it has only letters and digits")
}

impl Hub {
    /// The terminal `name`, with its options if it is static. No LTERM is made for it.
    pub fn session(&self, name: Name) -> Session {
        let lterm = self.lterms.defined(name).cloned();
        let defined = lterm.as_ref().and_then(|_| self.definitions.lterms.get(&name));
        let response = defined.map_or(ResponseMode::Never, |lterm| lterm.response);
        Session { name, lterm, response, must_converse: false, engaged: self.desks.in_use.into() }
    }

    /// The terminal `name`. If it is not static, the logon exit must admit it, and it gets an
    /// LTERM unless there are too many or a transaction has that name.
    pub fn log_on(&self, name: Name, user: Option<Name>) -> Result<Session, Refusal> {
        let session = self.session(name);
        if session.lterm.is_some() {
            return Ok(session);
        }
        let response = match &self.exits.logon {
            Some(exit) => exit.log_on(name, user).map_err(Refusal::LogonRefused)?,
            None => ResponseMode::ByTransaction,
        };
        let engaged = (self.desks.in_use || response == ResponseMode::Always).into();
        Ok(Session { lterm: self.make_lterm(name).ok(), response, engaged, ..session })
    }

    /// Whether the terminal's next input goes to a conversation.
    pub async fn is_conversing(&self, session: &Session) -> Result<bool, Refusal> {
        if !session.is_engaged() {
            return Ok(false);
        }
        let desk = Box::pin(self.desk(session.name)).await?;
        session.engaged.store(
            desk.conversations().next().is_some() || desk.awaited.is_some(),
            Ordering::Relaxed,
        );
        Ok(desk.active.is_some())
    }

    /// Names one input. A repeat under the same key gets the same tag.
    pub(crate) fn tag(&self, key: Option<&[u8]>) -> Tag {
        Tag(key.map_or_else(|| self.env().random(), xxhash_rust::xxh3::xxh3_64))
    }
}
