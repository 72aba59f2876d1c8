//! Who asks for something.

use std::fmt;
use std::net::IpAddr;

use downey_config::Name;

/// The way by which a principal came.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, bincode::Encode, bincode::Decode)]
#[allow(missing_docs, reason = "the names say it")]
pub enum Way {
    Http,
    Connect,
    /// A 3270 display, or the web console's.
    Screen,
    Sql,
    Dbctl,
    Msc,
    /// A program, a command or the schedule, on a user's behalf.
    Inside,
}

impl fmt::Display for Way {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let words = ["HTTP", "CONNECT", "3270", "SQL", "DBCTL", "MSC", "SYSTEM"];
        formatter.write_str(words[*self as usize])
    }
}

/// What showed that a client is a user. It lapses when that is changed or withdrawn.
#[derive(Debug, Clone, Copy, PartialEq, Eq, bincode::Encode, bincode::Decode)]
pub(super) enum Proof {
    /// The password of the user's record with this serial number.
    Password(u64),
    /// A ticket, while the record had this serial number.
    Ticket(u64),
    /// The token or web session with this id.
    Pass(u64),
    /// The system checked it earlier, or a linked system did.
    Vouched,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, bincode::Encode, bincode::Decode)]
pub(super) enum Who {
    Nobody,
    /// Code in the system's own process, which could do anything anyway.
    System,
    User(Name, Proof),
}

/// A client or a piece of work, as the checks see it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, bincode::Encode, bincode::Decode)]
pub struct Principal {
    pub(super) who: Who,
    pub(crate) way: Way,
    pub(super) address: Option<IpAddr>,
}

impl Principal {
    pub(crate) const NOBODY: Self = Self::nobody(Way::Inside, None);
    pub(crate) const SYSTEM: Self = Self { who: Who::System, ..Self::NOBODY };

    /// A client that has not signed on. It passes no check while security is on.
    pub const fn nobody(way: Way, address: Option<IpAddr>) -> Self {
        Self { who: Who::Nobody, way, address }
    }

    /// Work that the system does for `user`, who was checked when the work came in.
    pub(crate) fn on_behalf_of(user: Option<Name>, way: Way) -> Self {
        let who = user.map_or(Who::Nobody, |user| Who::User(user, Proof::Vouched));
        Self { who, way, address: None }
    }

    /// The user who has signed on.
    pub fn user(&self) -> Option<Name> {
        if let Who::User(name, _) = self.who { Some(name) } else { None }
    }

    /// Whether it gave a password, which lets a user make itself new secrets.
    pub(crate) fn gave_password(&self) -> bool {
        matches!(self.who, Who::User(_, Proof::Password(_)))
    }

    pub(crate) fn signed_off(self) -> Self {
        Self { who: Who::Nobody, ..self }
    }
}
