//! Who may use a terminal, and which of its output they see.
//!
//! | The name is                                     | It is for                         |
//! |-------------------------------------------------|-----------------------------------|
//! | a user's, or an LTERM that is assigned to one   | that user                         |
//! | covered by a profile                            | those who have UPDATE access      |
//! | of the form that the system makes up            | anyone, for their own output only |
//!
//! A name of that form is for anyone only if no profile spells out more of it than the start that
//! the system gives it. Whoever may use a terminal, a reply is seen only by the user whose input it answers.

use downey_config::Name;

use super::checks::Standing;
use super::directory::Directory;
use super::{Access, Class, Principal, Way};
use crate::desk::{Node, Owner};
use crate::message::{Message, Origin};
use crate::session::{ANONYMOUS, Session};
use crate::{Hub, Refusal};

/// How the names start that IMS Connect, TN3270 and the gateway make up.
const MADE_UP: [&str; 3] = ["HWS", "TN", "G$"];

/// Which of an LTERM's output a reader sees. A later one sees more.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Sight {
    /// What this user's input caused.
    Own(Name),
    /// That, and whatever is no reply to another user.
    Shared(Name),
    All,
}

impl Sight {
    pub fn takes_in(self, output: &Message) -> bool {
        let Origin { lterm, user } = output.origin;
        let is_reply = || output.terms().hold.is_some() || lterm == output.destination;
        match self {
            Self::Own(own) => user == Some(own),
            Self::Shared(own) => user.is_none_or(|user| user == own) || !is_reply(),
            Self::All => true,
        }
    }
}

impl Hub {
    fn sight_by_name(
        &self,
        directory: &Directory,
        standing: Standing<'_>,
        name: Name,
    ) -> Option<Sight> {
        let Standing::User(user, _) = standing else { return Some(Sight::All) };
        let nodes = &self.desks.nodes;
        let is_static = nodes.is_defined(name) || self.lterms.defined(name).is_some();
        let owner = match nodes.owner_of(name) {
            Owner::User(owner) => Some(owner),
            Owner::Node(_) => (!is_static && directory.users.contains_key(&name)).then_some(name),
        };
        let text = name.as_str();
        if let Some(owner) = owner {
            (owner == user).then_some(Sight::Shared(user))
        } else if self.grants(directory, standing, (Class::Lterm, text), Access::Update) {
            Some(Sight::Shared(user))
        } else {
            let start = MADE_UP.iter().find(|it| text.len() == 8 && text.starts_with(*it))?;
            let is_claimed = directory.covering_closely(Class::Lterm, text, start.len() + 1);
            (is_claimed.is_none() && !is_static).then_some(Sight::Own(user))
        }
    }

    /// What `principal` sees under `name`, at which `node` may have a user. None if it may not use
    /// that terminal. It records nothing.
    pub(crate) fn sight(
        &self,
        principal: &Principal,
        name: Name,
        node: Option<&Node>,
    ) -> Option<Sight> {
        if !self.security.is_on() {
            return Some(Sight::All);
        }
        let directory = self.security.directory.load();
        let sight = self.sight_by_name(&directory, self.standing(&directory, principal)?, name)?;
        let seated = node.filter(|node| !node.is_plain()).and_then(|node| node.state().user);
        let is_free = seated.is_none_or(|seated| Some(seated.name) == principal.user());
        (is_free || sight == Sight::All).then_some(sight)
    }

    /// As [`Hub::sight`], but a refusal is recorded.
    pub(crate) fn authorise_terminal(
        &self,
        principal: &Principal,
        name: Name,
        node: Option<&Node>,
    ) -> Result<Sight, Refusal> {
        if let Some(sight) = self.sight(principal, name, node) {
            return Ok(sight);
        }
        self.authorise(principal, Class::Lterm, name.as_str(), Access::Update)?;
        Err(self.violation(principal, format!("the terminal {name} is another user's")))
    }

    /// Refuses a session whose principal may not enter anything at it, or not from `origin`. Gives
    /// the principal, and puts its user in place of whichever the client named.
    pub(crate) fn authorise_session(
        &self,
        session: &Session,
        origin: &mut Origin,
    ) -> Result<Principal, Refusal> {
        let principal = session.principal();
        if session.node.is_some() || session.lterm.is_some() {
            self.authorise_terminal(&principal, session.name, session.node.as_deref())?;
        } else {
            self.require_sign_on(&principal)?;
        }
        if origin.lterm != session.name && origin.lterm != ANONYMOUS {
            self.authorise_terminal(&principal, origin.lterm, None)?;
        }
        origin.user = principal.user().or(origin.user);
        Ok(principal)
    }

    /// Refuses a sign-on, a sign-off or a mode that would end or divert another user's work at
    /// `node`. A screen has its terminal to itself, so whoever was there before has left.
    pub(crate) async fn authorise_change(
        &self,
        principal: &Principal,
        node: &Node,
    ) -> Result<(), Refusal> {
        let name = node.name;
        if !self.security.is_on() || principal.way == Way::Screen {
            return Ok(());
        }
        if principal.way == Way::Http
            && matches!(self.sight(principal, name, Some(node)), Some(Sight::Own(_)))
        {
            let what = format!("only the connection that has the terminal {name} may change it");
            return Err(self.violation(principal, what));
        }
        for terminal in self.desks_of(node) {
            for conversation in self.desk(terminal).await?.conversations() {
                self.authorise_conversation(principal, terminal, conversation.user)?;
            }
        }
        Ok(())
    }

    /// Refuses `principal` a conversation that `owner` began.
    pub(crate) fn authorise_conversation(
        &self,
        principal: &Principal,
        terminal: Name,
        owner: Option<Name>,
    ) -> Result<(), Refusal> {
        if !self.security.is_on() || *principal == Principal::SYSTEM {
            return Ok(());
        }
        self.require_sign_on(principal)?;
        if owner == principal.user() {
            return Ok(());
        }
        Err(self.violation(principal, format!("the conversation at {terminal} is another user's")))
    }
}
