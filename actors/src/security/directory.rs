//! The users, groups and profiles of one moment. It has no clock and no store.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bincode::{Decode, Encode};
use downey_config::Name;
use downey_runtime::Timestamp;

use super::principal::Proof;
use super::secrets::{self, Digest, Hashed};
use crate::console::words::fits;

/// A kind of resource. The order is part of the stored format.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
pub enum Class {
    /// Transaction codes.
    Transaction,
    /// Commands, as `STO.TRAN`.
    Command,
    /// PSBs and batch programs.
    Psb,
    /// LTERMs and terminals.
    Lterm,
    /// Databases.
    Database,
    /// Services of the system, such as `MONITOR`.
    Facility,
    /// Only `AUTH` asks about these three.
    Segment,
    /// As [`Class::Segment`].
    Field,
    /// As [`Class::Segment`].
    Other,
}

impl Class {
    pub(crate) const WORDS: [&str; 9] =
        ["TRAN", "CMD", "PSB", "LTERM", "DB", "FACILITY", "SEGMENT", "FIELD", "OTHER"];
    pub(crate) const ALL: [Self; 9] = [
        Self::Transaction,
        Self::Command,
        Self::Psb,
        Self::Lterm,
        Self::Database,
        Self::Facility,
        Self::Segment,
        Self::Field,
        Self::Other,
    ];

    /// As commands spell it.
    pub fn word(self) -> &'static str {
        Self::WORDS[self as usize]
    }
}

/// How much of a resource a user has. Each level includes those before it.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
#[allow(missing_docs, reason = "each class gives them a meaning")]
pub enum Access {
    #[default]
    None,
    Read,
    Update,
}

impl Access {
    pub(crate) const WORDS: [&str; 3] = ["NONE", "READ", "UPDATE"];
    pub(crate) const ALL: [Self; 3] = [Self::None, Self::Read, Self::Update];

    /// As commands spell it.
    pub fn word(self) -> &'static str {
        Self::WORDS[self as usize]
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Encode, Decode)]
pub(crate) enum PassKind {
    Token(Name),
    /// A sign-on to the web console.
    Session,
    Ticket,
}

/// A secret that the system made for a user.
#[derive(Clone, Encode, Decode)]
pub(crate) struct Pass {
    pub kind: PassKind,
    pub digest: Digest,
    pub made: Timestamp,
    pub expires: Option<Timestamp>,
}

impl Pass {
    pub fn id(&self) -> u64 {
        secrets::id_of(&self.digest)
    }

    pub fn is_valid(&self, now: impl FnOnce() -> Timestamp) -> bool {
        self.expires.is_none_or(|expires| now() < expires)
    }
}

#[derive(Clone, Default, Encode, Decode)]
pub(crate) struct User {
    /// It changes with the password, which ends whatever the old one had opened.
    pub serial: u64,
    pub password: Option<Hashed>,
    pub groups: BTreeSet<Name>,
    pub is_administrator: bool,
    pub is_stopped: bool,
    pub locked_until: Timestamp,
    pub passes: Vec<Pass>,
}

impl User {
    pub fn new() -> Self {
        Self { serial: secrets::random_number(), ..Self::default() }
    }

    /// Tokens outlast a password. Sessions, tickets and a lockout do not.
    pub fn set_password(&mut self, password: Hashed) {
        (self.serial, self.password) = (secrets::random_number(), Some(password));
        self.locked_until = Timestamp(0);
        self.passes.retain(|pass| matches!(pass.kind, PassKind::Token(_)));
    }

    /// Whether it could sign on and manage the others.
    pub fn can_administer(&self) -> bool {
        self.is_administrator && !self.is_stopped && self.password.is_some()
    }

    pub(super) fn honours(&self, proof: Proof, now: impl FnOnce() -> Timestamp) -> bool {
        !self.is_stopped
            && match proof {
                Proof::Password(serial) | Proof::Ticket(serial) => serial == self.serial,
                Proof::Pass(id) => self.pass(id).is_some_and(|pass| pass.is_valid(now)),
                Proof::Vouched => true,
            }
    }

    pub(super) fn pass(&self, id: u64) -> Option<&Pass> {
        self.passes.iter().find(|pass| pass.id() == id)
    }
}

#[derive(Clone, Default, Encode, Decode)]
pub(crate) struct Profile {
    /// What those have whom it does not list.
    pub universal: Access,
    /// Users and groups.
    pub permits: BTreeMap<Name, Access>,
}

impl Profile {
    /// A user's own entry decides; failing that, the best of its groups.
    pub fn access_of(&self, name: Name, user: &User) -> Access {
        let of_groups = || user.groups.iter().filter_map(|group| self.permits.get(group)).max();
        *self.permits.get(&name).or_else(of_groups).unwrap_or(&self.universal)
    }
}

/// One stored entry. None, or false, removes it.
#[derive(Clone, Encode, Decode)]
pub(crate) enum Fact {
    Switch(bool),
    User(Name, Option<User>),
    Group(Name, bool),
    Profile(Class, String, Option<Profile>),
}

/// The profiles whose names have the same start before any `*` or `%`, the most exact first.
type Kin = Vec<(Box<str>, Arc<Profile>)>;

/// A copy shares whatever is not changed.
#[derive(Clone, Default)]
pub(crate) struct Directory {
    /// That of the store which it agrees with; none until it has been read.
    pub(super) revision: Option<u64>,
    pub is_on: bool,
    pub users: Arc<BTreeMap<Name, Arc<User>>>,
    pub groups: Arc<BTreeSet<Name>>,
    profiles: [Arc<BTreeMap<Box<str>, Kin>>; Class::ALL.len()],
}

fn stem(name: &str) -> &str {
    name.split(['*', '%']).next().unwrap_or_default()
}

impl Directory {
    pub(super) fn apply(&mut self, fact: Fact) {
        match fact {
            Fact::Switch(is_on) => self.is_on = is_on,
            Fact::User(name, Some(user)) => {
                Arc::make_mut(&mut self.users).insert(name, Arc::new(user));
            }
            Fact::User(name, None) => drop(Arc::make_mut(&mut self.users).remove(&name)),
            Fact::Group(name, true) => drop(Arc::make_mut(&mut self.groups).insert(name)),
            Fact::Group(name, false) => drop(Arc::make_mut(&mut self.groups).remove(&name)),
            Fact::Profile(class, name, profile) => {
                let all = Arc::make_mut(&mut self.profiles[class as usize]);
                let kin = all.entry(stem(&name).into()).or_default();
                kin.retain(|(other, _)| **other != name);
                kin.extend(profile.map(|profile| (name.as_str().into(), Arc::new(profile))));
                kin.sort_by_cached_key(|(name, _)| {
                    let count = |wild| name.matches(wild).count();
                    let (runs, ones) = (count('*'), count('%'));
                    (Reverse(name.len() - runs - ones), runs, Reverse(ones), name.clone())
                });
                if kin.is_empty() {
                    all.remove(stem(&name));
                }
            }
        }
    }

    /// The profile that covers a resource: of those that fit, the one with the longest exact start.
    pub fn covering(&self, class: Class, resource: &str) -> Option<&Profile> {
        self.covering_closely(class, resource, 0)
    }

    /// The same, if its exact start has at least so many characters.
    pub fn covering_closely(&self, class: Class, resource: &str, least: usize) -> Option<&Profile> {
        let all = &self.profiles[class as usize];
        (least..=resource.len()).rev().find_map(|length| {
            let kin = all.get(resource.get(..length)?)?;
            kin.iter().find(|(name, _)| fits(name, resource)).map(|(_, profile)| &**profile)
        })
    }

    /// The profile that has exactly this name.
    pub fn profile(&self, class: Class, name: &str) -> Option<&Profile> {
        let kin = self.profiles[class as usize].get(stem(name))?;
        kin.iter().find(|(other, _)| **other == *name).map(|(_, profile)| &**profile)
    }

    pub fn profiles(&self) -> impl Iterator<Item = (Class, &str, &Profile)> {
        Class::ALL.into_iter().flat_map(|class| {
            let all = self.profiles[class as usize].values().flatten();
            all.map(move |(name, profile)| (class, &**name, &**profile))
        })
    }

    /// Whether a user or a group has this name.
    pub fn knows(&self, name: Name) -> bool {
        self.users.contains_key(&name) || self.groups.contains(&name)
    }

    /// What takes `name` out of every profile, so that a later owner of it inherits nothing.
    pub fn without_permits_of(&self, name: Name) -> impl Iterator<Item = Fact> {
        let listing = self.profiles().filter(move |(.., it)| it.permits.contains_key(&name));
        listing.map(move |(class, resource, profile)| {
            let mut profile = profile.clone();
            profile.permits.remove(&name);
            Fact::Profile(class, resource.into(), Some(profile))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_most_exact_profile_covers_a_resource() {
        let (mut directory, names) =
            (Directory::default(), ["*", "*X", "PA*", "PAY*", "PAY", "PAY%"]);
        for (index, name) in names.into_iter().enumerate() {
            let permits = [(format!("P{index}").parse().unwrap(), Access::Read)].into();
            let profile = Profile { permits, ..Profile::default() };
            directory.apply(Fact::Profile(Class::Transaction, name.into(), Some(profile)));
        }
        let covering = |directory: &Directory, resource| {
            let profile = directory.covering(Class::Transaction, resource)?;
            Some(names[profile.permits.keys().next()?.as_str()[1..].parse::<usize>().ok()?])
        };
        for (resource, name) in
            [("PAY", "PAY"), ("PAYX", "PAY%"), ("PAYXX", "PAY*"), ("PAX", "PA*"), ("BOX", "*X")]
        {
            assert_eq!(covering(&directory, resource), Some(name), "{resource}");
        }
        assert_eq!(covering(&directory, "B"), Some("*"));
        directory.apply(Fact::Profile(Class::Transaction, "*".into(), None));
        assert_eq!(covering(&directory, "B"), None);
        assert!(directory.covering(Class::Psb, "PAY").is_none());
    }
}
