//! A terminal as the way in sees it, whichever protocol it speaks.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use downey_config::{Name, ResponseMode, Transaction};
use parking_lot::Mutex;

use crate::desk::{Attached, Node};
use crate::exits::guarded;
use crate::lterm::Lterm;
use crate::message::Tag;
use crate::security::Principal;
use crate::{Hub, Refusal};

/// The LTERM name of HTTP input that names none.
pub(crate) const ANONYMOUS: Name = Name::new("HTTP");

/// The exit that admits a terminal which no source defines, as IMS's DFSLGNX0 does.
pub trait Logon: Send + Sync + 'static {
    /// Gives the terminal's response mode, or why it is refused. Only security checks `user`.
    fn log_on(&self, terminal: Name, user: Option<Name>) -> Result<ResponseMode, String>;
}

/// Who enters input.
pub struct Session {
    /// Its conversations are stored under this name.
    pub(crate) name: Name,
    /// None if it has no queue for output.
    pub(crate) lterm: Option<Arc<Lterm>>,
    /// None if it is no terminal of its own.
    pub(crate) node: Option<Attached>,
    /// It has entered `/RCLSDST`, so its connection is to close.
    pub(crate) has_logged_off: AtomicBool,
    pub(crate) response: ResponseMode,
    /// Its input is meant for a conversation, and is refused if there is none.
    pub(crate) must_converse: bool,
    /// Its input is JSON, whatever its program takes.
    pub(crate) sends_json: bool,
    /// Its desk may have something. While this is false, its input costs no read.
    pub(crate) engaged: AtomicBool,
    /// Who it is, and whether that lasts only while the user is signed on at its terminal.
    pub(crate) client: Mutex<(Principal, bool)>,
}

impl Session {
    /// The same terminal, used by `principal`. Until then it is used by nobody.
    pub(crate) fn used_by(self, principal: Principal) -> Self {
        self.set_principal(principal);
        self
    }

    pub(crate) fn set_principal(&self, principal: Principal) {
        *self.client.lock() = (principal, false);
    }

    /// Takes a principal who has signed on at the terminal itself.
    pub(crate) fn seat(&self, principal: Principal) {
        *self.client.lock() = (principal, true);
    }

    /// A sign-off is for good, even if the user comes back to the terminal by another way.
    pub(crate) fn principal(&self) -> Principal {
        let (principal, is_seated) = &mut *self.client.lock();
        let seated = || Some(self.node.as_ref()?.state().user?.name);
        if *is_seated && seated() != principal.user() {
            *principal = principal.signed_off();
        }
        *principal
    }

    /// Its terminal, if that may change its input or refuse it.
    pub(crate) fn node_of_note(&self) -> Option<&Node> {
        self.node.as_deref().filter(|node| !node.is_plain() || node.definition.is_some())
    }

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
        let (lterm, node) = (self.lterms.defined(name).cloned(), self.attach_if_known(name));
        let is_static = lterm.is_some() || self.desks.nodes.is_defined(name);
        let first = || node.as_ref().map_or(name, |node| self.source_at(node));
        let source = is_static.then(|| if lterm.is_some() { name } else { first() });
        let defined = source.and_then(|source| self.definitions.lterms.get(&source));
        let response = defined.map_or(ResponseMode::Never, |lterm| lterm.response);
        let (engaged, has_logged_off) = (self.desks.are_in_use().into(), false.into());
        Session {
            name,
            lterm,
            node,
            has_logged_off,
            response,
            must_converse: false,
            sends_json: false,
            engaged,
            client: Mutex::new((Principal::NOBODY, false)),
        }
    }

    /// As [`Hub::session`], for code in the system's own process, which no check stops.
    pub fn own_session(&self, name: Name) -> Session {
        self.session(name).used_by(Principal::SYSTEM)
    }

    /// The terminal `name`. If it is not static, the logon exit must admit it, and it gets an
    /// LTERM unless there are too many or a transaction has that name.
    pub fn log_on(&self, name: Name, user: Option<Name>) -> Result<Session, Refusal> {
        let session = self.session(name);
        if session.lterm.is_some() || self.desks.nodes.is_defined(name) {
            return Ok(session);
        }
        let (node, all) = (self.attach(name), &self.definitions.descriptors);
        let usual = all.for_terminal(name).and_then(|descriptor| descriptor.response);
        let response = match &self.exits.logon {
            Some(exit) => guarded("logon", || exit.log_on(name, user))
                .and_then(|decided| decided)
                .map_err(Refusal::LogonRefused)?,
            None => usual.unwrap_or(ResponseMode::ByTransaction),
        };
        let of_user = node.state().user.and_then(|user| all.for_user(user.descriptor)?.response);
        let response = of_user.unwrap_or(response);
        let engaged = (self.desks.are_in_use() || response == ResponseMode::Always).into();
        let lterm = self.make_lterm(name).ok();
        Ok(Session { lterm, node: Some(node), response, engaged, ..session })
    }

    /// As [`Hub::log_on`], for `client`, whose refusal is a violation while security is on. The user
    /// that it has `named` counts only if it has not signed on.
    pub(crate) fn log_on_client(
        &self,
        name: Name,
        client: Principal,
        named: Option<Name>,
    ) -> Result<Session, Refusal> {
        let outcome = self.log_on(name, client.user().or(named));
        if let Err(Refusal::LogonRefused(why)) = &outcome
            && self.security.is_on()
        {
            let why: String = why.chars().take(300).collect();
            self.violation(&client, format!("the logon exit refused the terminal {name}: {why}"));
        }
        outcome.map(|session| session.used_by(client))
    }

    /// The LTERM that a terminal's input comes from.
    pub(crate) fn source_at(&self, node: &Node) -> Name {
        self.lterms_at(node).first().copied().unwrap_or(node.name)
    }

    /// The LTERM that a session's input comes from, and that holds its replies.
    pub(crate) fn source_of(&self, session: &Session) -> Name {
        let node = session.node_of_note().filter(|node| node.name == session.name);
        node.map_or(session.name, |node| self.source_at(node))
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
