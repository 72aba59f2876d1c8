//! Whether a principal may use a resource. With security off, each check is one branch.

use downey_config::Name;
use downey_config::settings::{MscCheck, MscIdentity};

use super::directory::{Directory, User};
use super::principal::{Proof, Who};
use super::{Access, Class, Principal, Way, secrets};
use crate::exits::guarded;
use crate::message::{Message, Tag};
use crate::{Hub, Refusal};

/// The exit that sees each use of a transaction code which the profiles allow, as IMS's DFSCTRN0
/// does. It runs only while security is on.
pub trait TransactionAuthorisation: Send + Sync + 'static {
    /// Lets `user` enter `code`, or have a program switch to it; or says why not.
    fn authorise(&self, user: Name, code: Name) -> Result<(), String>;
}

/// A principal whose sign-on holds.
#[derive(Clone, Copy)]
pub(super) enum Standing<'d> {
    System,
    User(Name, &'d User),
}

impl Hub {
    pub(super) fn standing<'d>(
        &self,
        directory: &'d Directory,
        of: &Principal,
    ) -> Option<Standing<'d>> {
        match of.who {
            Who::Nobody => None,
            Who::System => Some(Standing::System),
            Who::User(name, proof) => {
                let user = directory.users.get(&name)?;
                user.honours(proof, || self.env().now()).then_some(Standing::User(name, user))
            }
        }
    }

    /// Records that `principal` has no standing, and gives its refusal.
    #[cold]
    pub(super) fn lacks_sign_on(&self, principal: &Principal) -> Refusal {
        let (what, text) = match principal.who {
            Who::User(name, Proof::Vouched) => {
                return self.violation(principal, format!("{name} is no user here, or is stopped"));
            }
            Who::User(..) => (
                "the sign-on has lapsed",
                "the sign-on has ended, since its user, password or token has changed or expired. \
                 Sign on again.",
            ),
            _ => ("not signed on", super::sign_on::NO_SECRET),
        };
        self.note_violation(principal, principal.user(), what.into());
        Refusal::NotSignedOn(text)
    }

    /// Records what `principal` may not do, and gives its refusal.
    #[cold]
    pub fn violation(&self, principal: &Principal, what: String) -> Refusal {
        self.note_violation(principal, principal.user(), what.clone());
        Refusal::NotAuthorised(what)
    }

    pub(super) fn grants(
        &self,
        directory: &Directory,
        standing: Standing<'_>,
        (class, resource): (Class, &str),
        wanted: Access,
    ) -> bool {
        let Standing::User(name, user) = standing else { return true };
        user.is_administrator
            || match directory.covering(class, resource) {
                Some(profile) => profile.access_of(name, user) >= wanted,
                None => self.settings.security.allow_unprofiled,
            }
    }

    /// Refuses a principal that has not signed on, or whose sign-on has lapsed.
    #[inline]
    pub fn require_sign_on(&self, principal: &Principal) -> Result<(), Refusal> {
        if !self.security.is_on()
            || self.standing(&self.security.directory.load(), principal).is_some()
        {
            return Ok(());
        }
        Err(self.lacks_sign_on(principal))
    }

    /// Refuses a principal that lacks the `wanted` access to a resource, and records that.
    #[inline]
    pub fn authorise(
        &self,
        principal: &Principal,
        class: Class,
        resource: &str,
        wanted: Access,
    ) -> Result<(), Refusal> {
        if self.security.is_on() {
            self.look_up(principal, class, resource, wanted)
        } else {
            Ok(())
        }
    }

    fn look_up(
        &self,
        principal: &Principal,
        class: Class,
        resource: &str,
        wanted: Access,
    ) -> Result<(), Refusal> {
        let directory = self.security.directory.load();
        let standing = self.standing(&directory, principal);
        let standing = standing.ok_or_else(|| self.lacks_sign_on(principal))?;
        let Standing::User(name, _) = standing else { return Ok(()) };
        if !self.grants(&directory, standing, (class, resource), wanted) {
            let (wanted, kind) = (wanted.word(), class.word());
            let covered = directory.covering(class, resource).is_some();
            let cause = if covered { "" } else { ", which no profile covers" };
            let what = format!("{name} lacks {wanted} access to {kind} {resource}{cause}");
            return Err(self.violation(principal, what));
        }
        let exit = self.exits.transaction_authorisation.as_ref();
        let (Some(exit), Class::Transaction, Some(code)) = (exit, class, resource.parse().ok())
        else {
            return Ok(());
        };
        guarded("transaction authorisation", || exit.authorise(name, code)).flatten().map_err(
            |why| {
                let why: String = why.trim_end_matches('.').chars().take(300).collect();
                self.violation(principal, format!("the exit refused {code} to {name}: {why}"))
            },
        )
    }

    /// Whether `principal` passes every check. With security off, everyone does.
    pub fn is_administrator(&self, principal: &Principal) -> bool {
        !self.security.is_on()
            || match self.standing(&self.security.directory.load(), principal) {
                Some(Standing::User(_, user)) => user.is_administrator,
                standing => standing.is_some(),
            }
    }

    /// Refuses input for a transaction, or a message for an LTERM, that `principal` may not send.
    pub(crate) fn authorise_destination(
        &self,
        principal: &Principal,
        to: Name,
    ) -> Result<(), Refusal> {
        match self.queues.contains_key(&to) {
            true => self.authorise(principal, Class::Transaction, to.as_str(), Access::Read),
            false if principal.user() == Some(to) => self.require_sign_on(principal),
            false => self.authorise(principal, Class::Lterm, to.as_str(), Access::Read),
        }
    }

    /// Whose authority counts for input that has come over a link from `system`.
    fn principal_of_remote(&self, system: u16, user: Option<Name>) -> Principal {
        let user = match self.settings.security.msc_identity {
            MscIdentity::User => user,
            MscIdentity::Path => self.msc.layout().path_to(system).map(|path| path.name),
            MscIdentity::System => Some(self.settings.system.id),
        };
        Principal::on_behalf_of(user, Way::Msc)
    }

    /// Refuses a transaction that has arrived over a link, if the settings have it checked.
    pub(crate) fn authorise_arrival(
        &self,
        input: &Message,
        is_directed: bool,
    ) -> Result<(), Refusal> {
        let is_checked = match self.settings.security.msc_check {
            MscCheck::All => true,
            MscCheck::Directed => is_directed,
            MscCheck::Undirected => !is_directed,
            MscCheck::None => false,
        };
        let system = input.route.remote_system().filter(|_| is_checked && self.security.is_on());
        let Some(system) = system else { return Ok(()) };
        let principal = self.principal_of_remote(system, input.origin.user);
        self.authorise(&principal, Class::Transaction, input.destination.as_str(), Access::Read)
    }

    /// Whose authority a program has: that of its `input`, or else of its job's `user`. Work that no
    /// user entered is the system's own.
    pub fn principal_of_program(&self, input: Option<&Message>, user: Option<Name>) -> Principal {
        let user = input.map_or(user, |input| input.origin.user);
        match input.and_then(|input| input.route.remote_system()) {
            Some(system) => self.principal_of_remote(system, user),
            None if user.is_none() => Principal::SYSTEM,
            None => Principal::on_behalf_of(user, Way::Inside),
        }
    }

    pub(crate) fn is_group(&self, name: Name) -> bool {
        self.security.directory.load().groups.contains(&name)
    }

    /// Refuses a principal that is not in `group`, and records that.
    pub(crate) fn require_member(&self, principal: &Principal, group: Name) -> Result<(), Refusal> {
        match self.standing(&self.security.directory.load(), principal) {
            Some(Standing::User(name, user)) if !user.groups.contains(&group) => {
                Err(self.violation(principal, format!("{name} is not in the group {group}")))
            }
            Some(_) => Ok(()),
            None => Err(self.lacks_sign_on(principal)),
        }
    }

    /// Whether a profile covers a resource.
    pub fn has_profile(&self, class: Class, resource: &str) -> bool {
        self.security.directory.load().covering(class, resource).is_some()
    }

    /// An idempotency key as it is stored. Each user has keys of its own.
    pub(crate) fn own_key(&self, principal: &Principal, key: Box<[u8]>) -> Box<[u8]> {
        match principal.user().filter(|_| self.security.is_on()) {
            Some(user) => [&[0][..], user.padded(), &key].concat().into(),
            None => key,
        }
    }

    /// As [`Hub::tag`], but no user can choose a key that gives the tag of another's input.
    pub(crate) fn tag_of(&self, principal: &Principal, key: Option<&[u8]>) -> Tag {
        match key.filter(|_| self.security.is_on()) {
            Some(key) => {
                Tag(secrets::id_of(&secrets::digest_of(&self.own_key(principal, key.into()))))
            }
            None => self.tag(key),
        }
    }
}
