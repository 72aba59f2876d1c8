//! Reads COBOL copybooks, and places their items as IBM's compilers do.
//!
//! ```
//! let text = "01 PART.  05 NUM PIC X(6).  05 PRICE PIC S9(5)V99 COMP-3.";
//! let records = downey_config::copybook::read("PART.cpy", text.as_bytes())?;
//! assert_eq!((records[0].children[1].offset, records[0].bytes), (6, 10));
//! # Ok::<(), downey_config::copybook::Error>(())
//! ```

mod copy;
mod entry;
mod picture;
mod place;
#[cfg(test)]
mod tests;
mod words;

use std::collections::BTreeMap;
use std::path::Path;

use words::Format;

use crate::deck::{files, member_name};

/// The longest record, with its tables at their largest.
pub const MAX_RECORD_BYTES: usize = 16 << 20;

/// A record, a group or an elementary item.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Item {
    /// In upper case; none for a `FILLER`.
    pub name: Option<String>,
    /// The line that it starts on, counted from 1.
    pub line: usize,
    /// Its first byte in the record, counted from 0, in the first occurrence of every table.
    pub offset: usize,
    /// The length of one occurrence, slack bytes included.
    pub bytes: usize,
    /// What its bytes mean.
    pub kind: Kind,
    /// Set if it is a table.
    pub occurs: Option<Occurs>,
    /// The item whose bytes it shares.
    pub redefines: Option<String>,
    /// Its level 88 entries.
    pub conditions: Vec<Condition>,
    /// The items of a group.
    pub children: Vec<Item>,
}

impl Item {
    /// The length of all its occurrences.
    pub fn extent(&self) -> usize {
        self.bytes * self.occurs.as_ref().map_or(1, |occurs| occurs.most)
    }
}

/// What the bytes of an item mean.
#[derive(Debug, Clone, Copy, PartialEq, Eq, bincode::Encode, bincode::Decode)]
#[non_exhaustive]
pub enum Kind {
    /// Its children say.
    Group,
    /// Characters, edited numbers included.
    Text,
    /// `DISPLAY`: a digit to a byte.
    Zoned(Number, SignPlace),
    /// `COMP-3`.
    Packed(Number),
    /// `COMP`, `COMP-4` or `BINARY`.
    Binary(Number),
    /// `COMP-5`: binary in the machine's byte order, and not limited to its digits.
    NativeBinary(Number),
    /// `COMP-1` or `COMP-2`.
    Float,
    /// `PIC N` or `PIC G`: two bytes to a character.
    DoubleByte,
    /// A pointer or an index.
    Address,
}

/// What a numeric picture says.
#[derive(Debug, Clone, Copy, PartialEq, Eq, bincode::Encode, bincode::Decode)]
pub struct Number {
    /// The digits that are stored.
    pub digits: u8,
    /// The value is the stored number over ten to this power.
    pub scale: i8,
    /// Whether the picture has an `S`.
    pub signed: bool,
}

/// Where a signed `DISPLAY` number has its sign.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Default, bincode::Encode, bincode::Decode)]
pub struct SignPlace {
    /// At the start, not the end.
    pub leading: bool,
    /// In a byte of its own, not in a digit's.
    pub separate: bool,
}

/// An `OCCURS` clause.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Occurs {
    /// The least number of occurrences.
    pub least: usize,
    /// The greatest number. Later items are placed as if there were so many.
    pub most: usize,
    /// The item that holds the present number.
    pub depending_on: Option<String>,
}

/// A level 88 entry.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Condition {
    /// Its name.
    pub name: String,
    /// Each literal as it is written, quotes included, with the one after its `THRU`.
    pub values: Vec<(String, Option<String>)>,
}

/// Why a copybook cannot be read.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("{file}:{line}: {message}")]
pub struct Error {
    /// The copybook.
    pub file: String,
    /// The line, counted from 1.
    pub line: usize,
    /// What is wrong, and what to do about it.
    pub message: String,
}

/// A line, and what is wrong there.
type Fault = (usize, String);

/// Reads the records of a copybook in fixed or free format, however its text was saved.
///
/// Items that come under no level 01 form one record without a name.
pub fn read(file: &str, bytes: &[u8]) -> Result<Vec<Item>, Error> {
    let none = &mut |name: &str| Err(format!("COPY {name:.40} needs a folder; put its text here"));
    read_with(file, bytes, none)
}

/// As [`read`], for the content of the file `path`. A `COPY` finds its member in the same folder.
pub fn read_in_folder(path: &str, bytes: &[u8]) -> Result<Vec<Item>, Error> {
    let (mut neighbours, mut loaded) = (files::Neighbours::default(), BTreeMap::new());
    read_with(path, bytes, &mut |name| {
        let (member, path) = (member_name(name.as_ref()), Path::new(path));
        let load = || neighbours.load(&path.with_file_name(""), &member, path);
        let mut found: Vec<_> = loaded.entry(member.clone()).or_insert_with(load).iter().collect();
        if found.len() > 1 {
            let endings = [".CPY", ".COPY", ".CBL", ".COB"];
            found
                .retain(|it| endings.iter().any(|end| it.name.to_ascii_uppercase().ends_with(end)));
        }
        match found[..] {
            [file] => file.content.as_ref().cloned().map_err(|refusal| refusal.message.clone()),
            _ => Err(format!("COPY {name:.40} needs one file of that name in this folder; add it")),
        }
    })
}

/// As [`read`], with `members` to give the content of each copybook that a `COPY` names.
pub fn read_with(
    file: &str,
    bytes: &[u8],
    members: &mut dyn FnMut(&str) -> Result<Vec<u8>, String>,
) -> Result<Vec<Item>, Error> {
    let error = |(line, message)| Error { file: file.to_owned(), line, message };
    let text = crate::deck::decode(bytes)
        .map_err(|refusal| error((1, format!("{}; give a COBOL copybook", refusal.message))))?;
    let mut attempt = |format| {
        let words = copy::Copier::new(members).expand(words::split(&text.lines, format)?)?;
        place::records(entry::parse(&words)?)
    };
    // Sequence numbers and continuations are errors in free format, which drops no text. So what
    // reads as free format is never misread.
    let free = match attempt(Format::Free) {
        Err(fault) if words::may_be_fixed(&text.lines) => fault,
        result => return result.map_err(error),
    };
    attempt(Format::Fixed)
        .map_err(|fixed| error(if words::has_early_level(&text.lines) { free } else { fixed }))
}
