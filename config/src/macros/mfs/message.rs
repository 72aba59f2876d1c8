//! The statements between `MSG` and `MSGEND`.

use bincode::de::Decoder;
use bincode::enc::Encoder;
use bincode::error::{DecodeError, EncodeError};

use super::values::{comparison, fill, is_literal, literal, subject, suffixed};
use super::{Reference, Repeat};
use crate::Name;
use crate::deck::Value;
use crate::macros::Call;
use crate::mfs::SystemLiteral::{self, Clock};
use crate::mfs::{Comparison, Content, Field, Fill, LogicalPage, Message, Segment};
use crate::report::{Problems, Spot};

/// A segment's length is stated in 15 bits, with its prefix.
const MAX_SEGMENT_BYTES: usize = 32_763;
const PREFIX_BYTES: usize = 4;
const UNNAMED: Name = Name::new("$");

const SYSTEM_LITERALS: &[(&str, SystemLiteral)] = &[
    ("TIME", Clock("%H:%M:%S")),
    ("DATE1", Clock("%y.%j")),
    ("DATE2", Clock("%m/%d/%y")),
    ("DATE3", Clock("%d/%m/%y")),
    ("DATE4", Clock("%y/%m/%d")),
    ("YYDDD", Clock("%y.%j")),
    ("MMDDYY", Clock("%m/%d/%y")),
    ("DDMMYY", Clock("%d/%m/%y")),
    ("YYMMDD", Clock("%y/%m/%d")),
    ("DATE1Y4", Clock("%Y.%j")),
    ("DATE2Y4", Clock("%m/%d/%Y")),
    ("DATE3Y4", Clock("%d/%m/%Y")),
    ("DATE4Y4", Clock("%Y/%m/%d")),
    ("YYYYDDD", Clock("%Y.%j")),
    ("MMDDYYYY", Clock("%m/%d/%Y")),
    ("DDMMYYYY", Clock("%d/%m/%Y")),
    ("YYYYMMDD", Clock("%Y/%m/%d")),
    ("DATEJUL", Clock("%Y.%j")),
    ("DATEUSA", Clock("%m/%d/%Y")),
    ("DATEEUR", Clock("%d/%m/%Y")),
    ("DATEISO", Clock("%Y/%m/%d")),
    ("LTNAME", SystemLiteral::Lterm),
    ("LTSEQ", SystemLiteral::Sequence),
    ("LPAGENO", SystemLiteral::PageNumber),
    ("LTMSG", SystemLiteral::Waiting),
];

/// A literal is cached as its place in the table.
impl bincode::Encode for SystemLiteral {
    fn encode<E: Encoder>(&self, encoder: &mut E) -> Result<(), EncodeError> {
        let place = SYSTEM_LITERALS.iter().position(|(_, known)| known == self);
        place.ok_or(EncodeError::Other("no such literal"))?.encode(encoder)
    }
}

impl<C> bincode::Decode<C> for SystemLiteral {
    fn decode<D: Decoder<Context = C>>(decoder: &mut D) -> Result<Self, DecodeError> {
        let known = SYSTEM_LITERALS.get(usize::decode(decoder)?);
        Ok(known.ok_or(DecodeError::Other("no such literal"))?.1)
    }
}

bincode::impl_borrow_decode!(SystemLiteral);

pub struct MessageDraft {
    pub is_output: bool,
    message: Message,
    /// Between `PASSWORD` and the next `SEG`, where fields are no part of the message.
    is_in_password: bool,
    /// The pages whose `COND` names a field, which comes later.
    conditions: Vec<(usize, Name, Spot)>,
}

fn ignored(call: &mut Call, value: Value, reason: &str) {
    if !value.is_empty() {
        let (spot, message) = (call.spot(value), format!("{} has no effect", value.shown()));
        call.problems().warning(spot, format!("{message} {reason}"), "remove it");
    }
}

impl MessageDraft {
    pub fn begin(
        call: &mut Call,
        name: Option<Name>,
        references: &mut Vec<(Reference, Spot)>,
    ) -> Self {
        let is_output = call.choice(call.value("TYPE"), &["INPUT", "OUTPUT"]) == Some("OUTPUT");
        let source = call.required("SOR");
        let [format, features] = call.list(source);
        call.choice(features, &["IGNORE"]);
        let found = call.name(format);
        references.extend(found.map(|name| (Reference::Format(name), call.spot(format))));
        let words = [("PT", Some(Fill::Erase)), ("NULL", Some(Fill::Null))];
        let message = Message {
            name: name.unwrap_or(UNNAMED),
            format: found.unwrap_or(UNNAMED),
            option: call.number(call.value("OPT"), 1..=3).unwrap_or(1),
            next: next(call, is_output, references),
            takes_page_requests: call.yes("PAGE").unwrap_or(false),
            fill: fill(call, &words).flatten().unwrap_or(Fill::With(b' ')),
            pages: Vec::new(),
        };
        Self { is_output, message, is_in_password: false, conditions: Vec::new() }
    }

    pub fn statement(&mut self, call: &mut Call, references: &mut Vec<(Reference, Spot)>) {
        match call.name {
            "LPAGE" => self.begin_page(call, references),
            "PASSWORD" => self.is_in_password = true,
            "SEG" => {
                let keeps_case = call.yes("GRAPHIC") == Some(false);
                self.is_in_password = false;
                self.page().segments.push(Segment { keeps_case, fields: Vec::new() });
            }
            _ => {
                let (field, spot) = (self.read_field(call), call.spot(call.value("LTH")));
                let spot = call.positional.first().map_or(spot, |value| call.spot(*value));
                let format = self.message.format;
                let named = field.device_field.map(|name| (Reference::Field(format, name), spot));
                references.extend(named);
                if !self.is_in_password {
                    self.fields().push(field);
                }
            }
        }
    }

    fn page(&mut self) -> &mut LogicalPage {
        if self.message.pages.is_empty() {
            self.message.pages.push(LogicalPage::default());
        }
        self.message.pages.last_mut().expect("there is one now")
    }

    pub fn fields(&mut self) -> &mut Vec<Field> {
        let segments = &mut self.page().segments;
        if segments.is_empty() {
            segments.push(Segment::default());
        }
        &mut segments.last_mut().expect("there is one now").fields
    }

    fn begin_page(&mut self, call: &mut Call, references: &mut Vec<(Reference, Spot)>) {
        let mut page = LogicalPage::default();
        for source in call.value("SOR").items() {
            let Some(name) = call.name(source) else { continue };
            page.device_pages.push(name);
            references.push((Reference::Page(self.message.format, name), call.spot(source)));
        }
        page.next = next(call, self.is_output, references);
        if call.has("PROMPT") {
            let [field, text] = call.list(call.value("PROMPT"));
            page.prompt = call.name(field).zip(literal(call, text));
        }
        if call.has("COND") {
            page.condition = self.read_condition(call);
        }
        self.is_in_password = false;
        self.message.pages.push(page);
    }

    /// An offset counts the segment's prefix. `field(n)` is the nth byte of a field.
    fn read_condition(&mut self, call: &mut Call) -> Option<(usize, Comparison, Vec<u8>)> {
        let [place, operator, text] = call.list(call.value("COND"));
        let offset = if place.text.starts_with(|first: char| first.is_ascii_digit()) {
            call.number::<usize>(place, PREFIX_BYTES as u32..=32_767)? - PREFIX_BYTES
        } else {
            let (name, rest) = place.text.split_once('(').unwrap_or((place.text, "1"));
            let name = call.name(Value { text: name, ..place })?;
            self.conditions.push((self.message.pages.len(), name, call.spot(place)));
            call.number::<usize>(Value { text: rest.trim_end_matches(')'), ..place }, 1..=8000)? - 1
        };
        Some((offset, comparison(call, operator)?, literal(call, text)?))
    }

    fn read_field(&self, call: &mut Call) -> Field {
        let written = subject(call);
        let [mut name, mut text] = call.list(written);
        if is_literal(name) {
            (name, text) = (text, name);
        }
        let mut content = match text.text {
            "" => Content::Data,
            "SCA" => Content::Control,
            _ if is_literal(text) => literal(call, text).map_or(Content::Data, Content::Literal),
            _ => call.lookup(text, SYSTEM_LITERALS).map_or(Content::Data, Content::System),
        };
        let mut device_field = call.name(name);
        if !self.is_output && matches!(content, Content::System(_) | Content::Control) {
            ignored(call, text, "in input");
            (content, device_field) = (Content::Data, None);
        }
        let (mut has_attribute, mut pairs) = (false, 0);
        for item in call.value("ATTR").items() {
            if item.text.starts_with(|first: char| first.is_ascii_digit()) {
                pairs = call.number(item, 0..=6).unwrap_or(0);
            } else {
                has_attribute |= call.choice(item, &["YES", "NO"]) == Some("YES");
            }
        }
        let [mut start, mut length] = call.list(call.value("LTH"));
        if length.is_empty() {
            std::mem::swap(&mut start, &mut length);
        }
        let mut field = Field {
            label: call.label(),
            device_field,
            skipped: call.number::<u16>(start, 1..=8000).map_or(0, |start| start - 1),
            length: 0,
            is_right_justified: call.choice(call.value("JUST"), &["L", "R"]) == Some("R"),
            has_attribute,
            pairs,
            fill: Fill::With(b' '),
            content,
        };
        let usual = match &field.content {
            Content::Literal(text) => text.len(),
            Content::Control => 2,
            Content::Data | Content::System(_) => 1,
        };
        let usual = (usual + field.attribute_bytes()) as u16;
        field.length = call.number(length, 1..=MAX_SEGMENT_BYTES as u32).unwrap_or(usual);
        if usize::from(field.length) < field.attribute_bytes() {
            call.invalid(length, "LTH includes two bytes for each attribute");
        }
        if matches!(field.content, Content::System(_)) {
            ignored(call, length, "on a system literal");
        }
        if self.is_output {
            ignored(call, start, "in output");
            ignored(call, call.value("FILL"), "in output, where DPAGE or MSG gives the fill");
        } else if let Some(fill) = fill(call, &[("NULL", Some(Fill::Null))]).flatten() {
            field.fill = fill;
        }
        field
    }

    /// Repeats the fields that a `DO` encloses.
    pub fn repeat(&mut self, repeat: &Repeat, references: &mut Vec<(Reference, Spot)>) {
        let format = self.message.format;
        references.truncate(repeat.references);
        let fields = self.fields();
        let pattern = fields.split_off(repeat.first.min(fields.len()));
        for suffix in (0..repeat.count).map(|pass| repeat.suffix + pass) {
            for field in &pattern {
                let renamed = |name: Option<Name>| name.map(|name| suffixed(name, suffix));
                let (label, device_field) = (renamed(field.label), renamed(field.device_field));
                let named = device_field.filter(|_| suffix == repeat.suffix);
                references.extend(named.map(|name| (Reference::Field(format, name), repeat.spot)));
                fields.push(Field { label, device_field, ..field.clone() });
            }
        }
    }

    pub fn finish(mut self, start: Spot, problems: &mut Problems) -> Message {
        self.page();
        for page in self.message.pages.iter_mut().filter(|page| page.segments.is_empty()) {
            page.segments.push(Segment::default());
        }
        for (page, name, spot) in self.conditions {
            let page = &mut self.message.pages[page];
            let fields = &page.segments[0].fields;
            let Some(at) = fields.iter().position(|field| field.label == Some(name)) else {
                let message = format!("the page's first segment has no MFLD labelled {name}");
                problems.error(spot, message, "put that label in column 1 of the MFLD");
                continue;
            };
            let before: usize = fields[..at].iter().map(Field::output_bytes).sum();
            let before = before + fields[at].attribute_bytes();
            page.condition.iter_mut().for_each(|(offset, ..)| *offset += before);
        }
        // Option 3 puts a length and an offset before each field.
        let extra = if self.message.option == 3 { PREFIX_BYTES } else { 0 };
        let bytes = |segment: &Segment| -> usize {
            segment.fields.iter().map(|field| usize::from(field.length) + extra).sum()
        };
        let mut segments = self.message.pages.iter().flat_map(|page| &page.segments);
        if segments.any(|segment| bytes(segment) + extra > MAX_SEGMENT_BYTES) {
            let message = format!("a segment of this message is over {MAX_SEGMENT_BYTES} bytes");
            problems.error(start, message, "divide its fields among several SEGs");
        }
        self.message
    }
}

fn next(call: &mut Call, is_output: bool, references: &mut Vec<(Reference, Spot)>) -> Option<Name> {
    let value = call.value("NXT");
    let name = call.name(value)?;
    let reference = if is_output { Reference::Input(name) } else { Reference::Output(name) };
    references.push((reference, call.spot(value)));
    Some(name)
}
