//! Screen formats, and the messages that are mapped to and from them. Text is ISO 8859-1.

mod code_page;

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::sync::Arc;

pub use code_page::{from_ebcdic, to_ebcdic};

use bincode::{Decode, Encode};

use crate::Name;

/// The bits of a field's attribute, as a program gives them.
pub mod attribute {
    /// The user cannot type in it.
    pub const PROTECTED: u8 = 0x20;
    /// It takes digits. A protected one is skipped.
    pub const NUMERIC: u8 = 0x10;
    /// It is intensified.
    pub const BRIGHT: u8 = 0x08;
    /// It is not displayed.
    pub const HIDDEN: u8 = 0x04;
    /// A light pen can select it.
    pub const DETECTABLE: u8 = 0x02;
    /// It is sent back although nothing was typed in it.
    pub const MODIFIED: u8 = 0x01;
}

/// The format library.
#[derive(Debug, Clone, Default, PartialEq, Encode, Decode)]
pub struct Formats {
    /// Each `FMT`.
    pub formats: BTreeMap<Name, Arc<Format>>,
    /// Each input `MSG`, or MID.
    pub inputs: BTreeMap<Name, Arc<Message>>,
    /// Each output `MSG`, or MOD.
    pub outputs: BTreeMap<Name, Arc<Message>>,
    /// Each `TABLE`.
    pub tables: BTreeMap<Name, Vec<Test>>,
}

/// A `FMT`.
#[derive(Debug, Clone, Default, PartialEq, Encode, Decode)]
pub struct Format {
    /// Its layouts for 3270 displays.
    pub devices: Vec<Device>,
    /// It also has a `DEV` for something else, whose fields are not known.
    pub has_other_devices: bool,
}

/// The size of a screen.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub struct Size {
    /// Its height.
    pub lines: u16,
    /// Its width.
    pub columns: u16,
}

impl Size {
    /// The size that every display has.
    pub const USUAL: Self = Self { lines: 24, columns: 80 };

    /// How many characters it holds.
    pub const fn cells(self) -> u16 {
        self.lines * self.columns
    }
}

/// A `DEV`, with its `DIV`.
#[derive(Debug, Clone, PartialEq, Encode, Decode)]
pub struct Device {
    /// The screen that it is for.
    pub size: Size,
    /// `FEAT=IGNORE`.
    pub suits_any_features: bool,
    /// `TYPE=INOUT`.
    pub takes_input: bool,
    /// The field that gets a PF key's literal.
    pub key_field: Option<Name>,
    /// What each PF key does, by its number.
    pub keys: BTreeMap<u8, Key>,
    /// `SYSMSG`.
    pub system_field: Option<Name>,
    /// The second byte of `DSCA`.
    pub control: u8,
    /// At least one.
    pub pages: Vec<DevicePage>,
}

/// What a PF key does.
#[derive(Debug, Clone, PartialEq, Encode, Decode)]
pub enum Key {
    /// It enters the screen, with this text.
    Literal(Vec<u8>),
    /// It pages.
    Function(Function),
}

/// A control function.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub enum Function {
    /// `NEXTPP`.
    NextPhysicalPage,
    /// `NEXTLP`.
    NextLogicalPage,
    /// `NEXTMSG`.
    NextMessage,
    /// `NEXTMSGP`, which says so if none waits.
    NextMessageOrNone,
    /// `ENDMPPI`.
    EndInput,
    /// `PAGEREQ`: the field holds a request for a page.
    PageRequest,
}

/// What pads a short field.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub enum Fill {
    /// This character.
    With(u8),
    /// Nothing: input closes up, and the screen keeps what it had.
    Null,
    /// `PT`: the rest of a field that gets data is erased.
    Erase,
}

/// A `DPAGE`.
#[derive(Debug, Clone, Default, PartialEq, Encode, Decode)]
pub struct DevicePage {
    /// Its label.
    pub name: Option<Name>,
    /// For each physical page, the cursor's address and the field that gets its place on input.
    pub cursors: Vec<(u16, Option<Name>)>,
    /// None leaves it to the message.
    pub fill: Option<Fill>,
    /// `MULT=YES`: one input spans the physical pages.
    pub gathers: bool,
    /// Its fields.
    pub fields: Vec<DeviceField>,
}

/// A `DFLD`.
#[derive(Debug, Clone, Default, PartialEq, Encode, Decode)]
pub struct DeviceField {
    /// Its label.
    pub name: Option<Name>,
    /// Its fixed text.
    pub literal: Option<Vec<u8>>,
    /// The physical page, from 0.
    pub page: u8,
    /// Where its first character is, from 0. The attribute comes just before.
    pub address: u16,
    /// How many characters it has.
    pub length: u16,
    /// Bits of [`attribute`].
    pub attribute: u8,
    /// The 3270 code of its highlighting, or 0.
    pub highlight: u8,
    /// The 3270 code of its colour, or 0.
    pub colour: u8,
    /// `OPCTL`.
    pub table: Option<Name>,
}

/// Which orderings satisfy an operator.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Encode, Decode)]
pub struct Comparison(pub(crate) [bool; 3]);

impl Comparison {
    /// Whether it holds between things that are ordered so.
    pub fn holds(self, ordering: Ordering) -> bool {
        self.0[(ordering as i8 + 1) as usize]
    }

    /// Whether it holds between two texts, in EBCDIC order. The shorter is padded with blanks.
    pub fn holds_between(self, left: &[u8], right: &[u8]) -> bool {
        let code = |text: &[u8], at: usize| to_ebcdic(text.get(at).copied().unwrap_or(b' '));
        let places = 0..left.len().max(right.len());
        self.holds(places.clone().map(|at| code(left, at)).cmp(places.map(|at| code(right, at))))
    }
}

/// An `IF` of a `TABLE`.
#[derive(Debug, Clone, PartialEq, Encode, Decode)]
pub struct Test {
    /// How the field compares with the operand.
    pub comparison: Comparison,
    /// What it is compared with.
    pub operand: Operand,
    /// What happens if that holds.
    pub consequence: Consequence,
}

/// What a [`Test`] compares a field with.
#[derive(Debug, Clone, PartialEq, Encode, Decode)]
pub enum Operand {
    /// Its text with this.
    Data(Vec<u8>),
    /// Its length with this.
    Length(u16),
}

/// What follows a [`Test`] that holds.
#[derive(Debug, Clone, Copy, PartialEq, Encode, Decode)]
pub enum Consequence {
    /// This function; none for `NOFUNC`.
    Run(Option<Function>),
    /// Testing goes on at this later place in the table.
    Skip(usize),
}

/// A `MSG`.
#[derive(Debug, Clone, PartialEq, Encode, Decode)]
pub struct Message {
    /// Its label.
    pub name: Name,
    /// `SOR`.
    pub format: Name,
    /// `OPT`, from 1 to 3.
    pub option: u8,
    /// `NXT`.
    pub next: Option<Name>,
    /// `PAGE=YES`.
    pub takes_page_requests: bool,
    /// What pads output where the `DPAGE` does not say.
    pub fill: Fill,
    /// At least one.
    pub pages: Vec<LogicalPage>,
}

/// An `LPAGE`.
#[derive(Debug, Clone, Default, PartialEq, Encode, Decode)]
pub struct LogicalPage {
    /// `SOR`.
    pub device_pages: Vec<Name>,
    /// `NXT`.
    pub next: Option<Name>,
    /// `COND`: an offset in the first segment's data, an operator and a text.
    pub condition: Option<(usize, Comparison, Vec<u8>)>,
    /// `PROMPT`.
    pub prompt: Option<(Name, Vec<u8>)>,
    /// At least one.
    pub segments: Vec<Segment>,
}

/// A `SEG`.
#[derive(Debug, Clone, Default, PartialEq, Encode, Decode)]
pub struct Segment {
    /// `GRAPHIC=NO`.
    pub keeps_case: bool,
    /// Its fields.
    pub fields: Vec<Field>,
}

/// An `MFLD`.
#[derive(Debug, Clone, PartialEq, Encode, Decode)]
pub struct Field {
    /// Its label.
    pub label: Option<Name>,
    /// The `DFLD` that it maps.
    pub device_field: Option<Name>,
    /// What it holds.
    pub content: Content,
    /// How many bytes of the device's input it passes over.
    pub skipped: u16,
    /// Its bytes, attributes included.
    pub length: u16,
    /// `JUST=R`.
    pub is_right_justified: bool,
    /// It starts with two bytes of attributes.
    pub has_attribute: bool,
    /// How many pairs of extended attributes follow those.
    pub pairs: u8,
    /// What pads input.
    pub fill: Fill,
}

impl Field {
    /// The bytes before its data.
    pub fn attribute_bytes(&self) -> usize {
        2 * (usize::from(self.has_attribute) + usize::from(self.pairs))
    }

    /// The bytes that it takes in an output segment.
    pub fn output_bytes(&self) -> usize {
        match self.content {
            Content::Data | Content::Control => self.length.into(),
            Content::Literal(_) | Content::System(_) => 0,
        }
    }
}

/// What an `MFLD` holds.
#[derive(Debug, Clone, PartialEq, Encode, Decode)]
pub enum Content {
    /// The program's or the user's data.
    Data,
    /// This text; in input, unless the user gives other.
    Literal(Vec<u8>),
    /// Something that the system knows.
    System(SystemLiteral),
    /// `SCA`.
    Control,
}

/// What the system can put on a screen.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum SystemLiteral {
    /// The date or time, laid out as `strftime` would.
    Clock(&'static str),
    /// `LTNAME`.
    Lterm,
    /// `LTSEQ`.
    Sequence,
    /// `LPAGENO`.
    PageNumber,
    /// `LTMSG`.
    Waiting,
}
