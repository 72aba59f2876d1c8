//! Databases, programs, routing codes and transactions as type-2 commands see them: a name, and
//! values for keywords. A descriptor is such a set of values that only serves as a model.

pub mod attributes;
mod editing;
pub(crate) mod script;

use std::fmt;

use attributes::{Attribute, Keyword, NO_TIME_LIMIT};
pub use editing::Edit;
pub use script::{read_export, write_export};

use bincode::{Decode, Encode};

use crate::{Database, Name, Program, Transaction};

/// Stands for the program of a model that names none.
const UNSET: Name = Name::new("$NOTSET$");
/// The keyword that makes a descriptor the model of whatever names no other.
pub const DEFAULT: &str = "DEFAULT";

/// The kinds of resource. Each may refer only to those before it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
#[allow(missing_docs, reason = "IMS's own names")]
pub enum Kind {
    Db,
    Pgm,
    Rtc,
    Tran,
}

/// Resources, or descriptors, of one kind.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
pub struct Type {
    /// Whether they are descriptors.
    pub descriptor: bool,
    /// What they are, or are models of.
    pub kind: Kind,
}

/// One resource or descriptor.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Encode, Decode)]
pub struct Id {
    /// What it is.
    pub of: Type,
    /// Its name.
    pub name: Name,
}

impl Type {
    /// The keywords of all types, in the order of the types.
    pub const KEYWORDS: [&'static str; 8] =
        ["DB", "PGM", "RTC", "TRAN", "DBDESC", "PGMDESC", "RTCDESC", "TRANDESC"];

    /// Every type, in order.
    pub fn all() -> impl Iterator<Item = Self> + Clone {
        let kinds = [Kind::Db, Kind::Pgm, Kind::Rtc, Kind::Tran];
        [false, true]
            .into_iter()
            .flat_map(move |it| kinds.map(|kind| Self { descriptor: it, kind }))
    }

    /// The type that has this keyword.
    pub fn named(keyword: &str) -> Option<Self> {
        Self::all().find(|it| it.keyword() == keyword)
    }

    /// Such as `TRAN` or `TRANDESC`.
    pub fn keyword(self) -> &'static str {
        Self::KEYWORDS[usize::from(self.descriptor) * 4 + self.kind as usize]
    }

    /// The one of this type that is called `name`.
    pub fn id(self, name: Name) -> Id {
        Id { of: self, name }
    }
}

impl Kind {
    /// The resource of this kind that is called `name`.
    pub fn id(self, name: Name) -> Id {
        Type { descriptor: false, kind: self }.id(name)
    }

    /// The descriptor that is always there, and never changes.
    pub fn built_in(self) -> Id {
        let name = ["DFSDSDB1", "DFSDSPG1", "DBFDSRT1", "DFSDSTR1"][self as usize];
        Type { descriptor: true, kind: self }.id(Name::new(name))
    }

    /// Its attributes.
    pub fn keywords(self) -> Vec<Keyword> {
        fn of<T>(attributes: &[Attribute<T>]) -> Vec<Keyword> {
            attributes.iter().map(|attribute| attribute.keyword).collect()
        }
        match self {
            Self::Db => of(attributes::DB),
            Self::Pgm => of(attributes::PGM),
            Self::Rtc => of(attributes::RTC),
            Self::Tran => of(attributes::TRAN),
        }
    }
}

impl fmt::Display for Id {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{} {}", self.of.keyword(), self.name)
    }
}

/// A transaction, with what its program decides about it.
#[derive(Debug, Clone, PartialEq, Encode, Decode)]
pub struct Tran {
    code: Transaction,
    /// The time limit, which the model has in a unit that depends on the program.
    hundredths: u32,
    exclusive: bool,
}

/// A program, without its routing codes.
#[derive(Debug, Clone, PartialEq, Encode, Decode)]
pub struct Pgm {
    program: Program,
    generated: bool,
}

/// A routing code.
#[derive(Debug, Clone, PartialEq, Encode, Decode)]
pub struct Rtc {
    program: Name,
    inquiry: bool,
}

#[derive(Debug, Clone, PartialEq, Encode, Decode)]
enum Body {
    Db(Database),
    Pgm(Pgm),
    Rtc(Rtc),
    Tran(Tran),
}

/// The attributes of one resource or descriptor.
#[derive(Debug, Clone, PartialEq, Encode, Decode)]
pub struct Resource {
    body: Body,
    /// For a descriptor, whether it is the default.
    is_default: Option<bool>,
}

/// Keywords with their values.
pub type Values = Vec<(String, String)>;

/// Why a definition cannot be as it is asked to be.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Objection {
    /// The keyword that is at fault; empty if the resource is in use.
    pub keyword: String,
    /// It reads on from the resource's name.
    pub reason: String,
}

impl Objection {
    fn new(keyword: &str, reason: impl Into<String>) -> Self {
        Self { keyword: keyword.into(), reason: reason.into() }
    }
}

impl Resource {
    /// What the built-in descriptor gives. That differs from the defaults of the macros.
    pub fn built_in(of: Type) -> Self {
        let body = match of.kind {
            Kind::Db => Body::Db(Database { name: UNSET, updatable: true }),
            Kind::Pgm => {
                let program = Program { parallel: true, ..Program::new(UNSET) };
                Body::Pgm(Pgm { program, generated: false })
            }
            Kind::Rtc => Body::Rtc(Rtc { program: UNSET, inquiry: false }),
            Kind::Tran => {
                let code = Transaction { single_mode: true, ..Transaction::new(UNSET, UNSET) };
                Body::Tran(Tran { code, hundredths: NO_TIME_LIMIT, exclusive: false })
            }
        };
        Self { body, is_default: of.descriptor.then_some(false) }
    }

    /// Each attribute that has a value.
    pub fn values(&self) -> Values {
        fn of<T>(attributes: &[Attribute<T>], it: &T) -> Values {
            let all = attributes.iter().map(|row| (row.keyword.word.into(), (row.get)(it)));
            all.filter(|(_, value): &(String, String)| !value.is_empty()).collect()
        }
        let mut values = match &self.body {
            Body::Db(it) => of(attributes::DB, it),
            Body::Pgm(it) => of(attributes::PGM, it),
            Body::Rtc(it) => of(attributes::RTC, it),
            Body::Tran(it) => of(attributes::TRAN, it),
        };
        values
            .extend(self.is_default.map(|it| (DEFAULT.into(), if it { "Y" } else { "N" }.into())));
        values
    }

    /// The values that `earlier` does not have.
    pub fn values_unlike(&self, earlier: &Self) -> Values {
        let (mut values, earlier) = (self.values(), earlier.values());
        values.retain(|value| !earlier.contains(value));
        values
    }

    /// The same with other values. A keyword that it lacks is passed over.
    pub fn with(mut self, values: &[(String, String)]) -> Result<Self, Objection> {
        fn set<T>(
            attributes: &[Attribute<T>],
            it: &mut T,
            values: &[(String, String)],
        ) -> Result<(), Objection> {
            for Attribute { keyword: Keyword { word, form, .. }, set, .. } in attributes {
                if let Some((_, value)) = values.iter().find(|(keyword, _)| keyword == word) {
                    let objection = |form| Objection::new(word, format!("{word} takes {form}"));
                    form.check(value).map_err(objection)?;
                    set(it, value);
                }
            }
            Ok(())
        }
        match &mut self.body {
            Body::Db(it) => set(attributes::DB, it, values)?,
            Body::Pgm(it) => set(attributes::PGM, it, values)?,
            Body::Rtc(it) => set(attributes::RTC, it, values)?,
            Body::Tran(it) => set(attributes::TRAN, it, values)?,
        }
        if let Some((_, value)) = values.iter().find(|(keyword, _)| keyword == DEFAULT) {
            if !matches!(value.as_str(), "Y" | "N") {
                return Err(Objection::new(DEFAULT, "DEFAULT takes N or Y"));
            }
            self.is_default = self.is_default.map(|_| value == "Y");
        }
        Ok(self)
    }
}
