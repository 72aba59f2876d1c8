//! What ETO descriptors say of the terminals and users that stage 1 does not define.

use std::collections::BTreeMap;

use bincode::{Decode, Encode};

use crate::{Name, ResponseMode};

/// The logon and user descriptors, by name.
#[derive(Debug, Clone, Default, PartialEq, Encode, Decode)]
pub struct Descriptors {
    /// Type `L`.
    pub logons: BTreeMap<Name, Descriptor>,
    /// Type `U`.
    pub users: BTreeMap<Name, Descriptor>,
}

/// One descriptor.
#[derive(Debug, Clone, Default, PartialEq, Encode, Decode)]
pub struct Descriptor {
    /// A user's LTERMs. With none, there is one that has the user's name.
    pub lterms: Vec<Name>,
    /// `NORESP`, `TRANRESP` or `FORCRESP`, if it has one.
    pub response: Option<ResponseMode>,
    /// `OPTIONS=SIGNON`: the terminal's input needs a user.
    pub needs_user: bool,
    /// `ASOT`: after so many idle minutes the user is signed off. 0 and 1440 are never.
    pub sign_off_minutes: Option<u16>,
    /// `ALOT`: after so many idle minutes with no user the terminal is logged off. Likewise.
    pub log_off_minutes: Option<u16>,
}

impl Descriptors {
    /// The one of a dynamic terminal: its own, or else the default for display terminals.
    pub fn for_terminal(&self, name: Name) -> Option<&Descriptor> {
        const DEFAULTS: [Name; 2] = [Name::new("DFSSLU2"), Name::new("DFS3270")];
        [name].iter().chain(&DEFAULTS).find_map(|name| self.logons.get(name))
    }

    /// The user descriptor of this name, or else `DFSUSER`.
    pub fn for_user(&self, name: Name) -> Option<&Descriptor> {
        const DEFAULT: Name = Name::new("DFSUSER");
        self.users.get(&name).or_else(|| self.users.get(&DEFAULT))
    }
}
