//! Divides a program's message into pages, and finds what each field of a page is to show.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use downey_config::Name;
use downey_config::mfs::{
    Content, Device, DevicePage, Field, Format, LogicalPage, Message, SystemLiteral, to_ebcdic,
};

use crate::stream::{Look, Model};
use crate::{NULL, Surroundings};

/// One physical page of a format, as one kind of terminal shows it.
#[derive(Clone)]
pub struct Layout {
    pub format: Arc<Format>,
    device: usize,
    page: usize,
    pub physical: u8,
}

impl Layout {
    /// The first page of the largest layout that `model` can show.
    pub fn best(format: &Arc<Format>, model: Model) -> Option<Self> {
        let all = format.devices.iter().enumerate().rev();
        let fitting = all.filter(|(_, device)| model.mode_for(device.size).is_some());
        let (device, _) = fitting.max_by_key(|(_, it)| (it.size.cells(), it.suits_any_features))?;
        Some(Self { format: format.clone(), device, page: 0, physical: 0 })
    }

    pub fn device(&self) -> &Device {
        &self.format.devices[self.device]
    }

    pub fn page(&self) -> &DevicePage {
        &self.device().pages[self.page]
    }

    pub fn fields(&self) -> impl Iterator<Item = &downey_config::mfs::DeviceField> + Clone {
        self.page().fields.iter().filter(|field| field.page == self.physical)
    }

    pub fn last_physical(&self) -> u8 {
        self.page().fields.iter().map(|field| field.page).max().unwrap_or(0)
    }

    pub fn is_same(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.format, &other.format)
            && (self.device, self.page, self.physical) == (other.device, other.page, other.physical)
    }
}

/// What a message says about one field of the screen.
#[derive(Default)]
pub struct Value {
    pub text: Vec<u8>,
    pub is_right_justified: bool,
    pub wants_cursor: bool,
    /// The second attribute byte, if it is valid.
    attribute: Option<u8>,
    highlight: Option<u8>,
    colour: Option<u8>,
}

impl Value {
    pub fn of(text: impl Into<Vec<u8>>) -> Self {
        Self { text: text.into(), ..Self::default() }
    }

    /// `bytes` are the program's, and may be fewer than the field has.
    fn read(field: &Field, bytes: &[u8]) -> Self {
        const VALID: u8 = 0x80;
        const CURSOR: u8 = 0xC0;
        let (attributes, text) = bytes.split_at(field.attribute_bytes().min(bytes.len()));
        let mut value = Self::of(text.split(|&byte| byte == NULL).next().unwrap_or_default());
        // Programs write attributes as bytes, or as the text that has those bytes in EBCDIC.
        let code = |byte: u8| if byte & VALID == 0 { to_ebcdic(byte) } else { byte };
        // A pair's first byte tells its kind, so the plain one may come before or after the rest.
        for pair in attributes.as_chunks::<2>().0 {
            let is_unused_type = matches!(pair[0], 0x01..=0x06);
            match pair.map(code) {
                [0xC1, code @ (0 | 0xF1 | 0xF2 | 0xF4)] => value.highlight = Some(code),
                [0xC1, _] => value.highlight = None,
                [0xC2, code @ (0 | 0xF1..=0xF7)] => value.colour = Some(code),
                [0xC2, _] => value.colour = None,
                [first, second] if field.has_attribute && !is_unused_type && first != 0xC3 => {
                    value.wants_cursor |= first == CURSOR;
                    value.attribute = Some(second).filter(|it| it & VALID != 0).or(value.attribute);
                }
                _ => {}
            }
        }
        value
    }

    /// What becomes of a field that is defined as `usual`.
    pub fn look(&self, usual: Look) -> Look {
        const REPLACES: u8 = 0x40;
        let attribute = match self.attribute {
            Some(given) if given & REPLACES != 0 => given,
            given => usual.attribute | given.unwrap_or(0),
        };
        Look {
            attribute,
            highlight: self.highlight.unwrap_or(usual.highlight),
            colour: self.colour.unwrap_or(usual.colour),
        }
    }
}

/// All that one logical page says.
#[derive(Default)]
pub struct Values {
    pub fields: BTreeMap<Name, Value>,
    /// The first field to ask for the cursor.
    pub cursor: Option<Name>,
    /// The second byte of the `SCA`.
    pub control: u8,
}

/// A message that is being shown.
pub struct Paged {
    pub message: Arc<Message>,
    first: Layout,
    segments: Vec<Vec<u8>>,
    /// Each logical page's `LPAGE`, and its segments. There is at least one.
    pages: Vec<(usize, Range<usize>)>,
    /// The logical and the physical page on the screen; none if the first comes next.
    pub at: Option<(usize, u8)>,
}

impl Paged {
    pub fn new(message: Arc<Message>, first: Layout, segments: Vec<Vec<u8>>) -> Self {
        let (mut pages, mut start) = (Vec::new(), 0);
        while pages.is_empty() || start < segments.len() {
            let data = segments.get(start).map_or(&[][..], Vec::as_slice);
            let fits = |page: &LogicalPage| {
                page.condition.as_ref().is_none_or(|(offset, comparison, text)| {
                    let rest = data.get(*offset..).unwrap_or_default();
                    comparison.holds_between(&rest[..text.len().min(rest.len())], text)
                })
            };
            let kind = message.pages.iter().position(fits).unwrap_or(message.pages.len() - 1);
            let rest = &segments[start..];
            let count = if message.option == 3 {
                let numbers = || rest.iter().map(|segment| segment.first_chunk::<2>());
                1 + numbers().zip(numbers().skip(1)).take_while(|(one, next)| one < next).count()
            } else {
                message.pages[kind].segments.len()
            };
            let end = start + count.min(rest.len());
            pages.push((kind, start..end));
            start = end;
        }
        Self { message, first, segments, pages, at: None }
    }

    pub fn page_count(&self) -> usize {
        self.pages.len()
    }

    pub fn definition(&self, logical: usize) -> &LogicalPage {
        &self.message.pages[self.pages[logical].0]
    }

    pub fn layout(&self, (logical, physical): (usize, u8)) -> Layout {
        let (wanted, mut pages) = (self.definition(logical), self.first.device().pages.iter());
        let page = pages.position(|it| it.name.is_some_and(|it| wanted.device_pages.contains(&it)));
        Layout { page: page.unwrap_or(0), physical, ..self.first.clone() }
    }

    /// The page after the one on the screen, if there is one.
    pub fn following(&self, skips_physical: bool) -> Option<(usize, u8)> {
        match self.at {
            None => Some((0, 0)),
            Some(at) if !skips_physical && at.1 < self.layout(at).last_physical() => {
                Some((at.0, at.1 + 1))
            }
            Some((logical, _)) => (logical + 1 < self.pages.len()).then_some((logical + 1, 0)),
        }
    }

    pub fn has_several_pages(&self) -> bool {
        self.pages.len() > 1 || self.layout((0, 0)).last_physical() > 0
    }

    pub fn values(&self, logical: usize, around: &Surroundings) -> Values {
        let (page, given) =
            (self.definition(logical), &self.segments[self.pages[logical].1.clone()]);
        let mut values = Values::default();
        for (index, segment) in page.segments.iter().enumerate() {
            let is_sparse = self.message.option == 3;
            let number = (index as u16 + 1).to_be_bytes();
            let data = match is_sparse {
                true => given.iter().find_map(|data| data.strip_prefix(&number)),
                false => given.get(index).map(Vec::as_slice).filter(|data| **data != [NULL]),
            };
            let (data, mut offset) = (data.unwrap_or_default(), 0);
            let sparse: BTreeMap<_, _> = sparse_fields(data).take_while(|_| is_sparse).collect();
            for field in &segment.fields {
                let bytes =
                    if is_sparse { sparse.get(&offset).copied() } else { data.get(offset..) };
                let bytes = bytes.unwrap_or_default();
                values.take(
                    field,
                    &bytes[..field.output_bytes().min(bytes.len())],
                    logical,
                    around,
                );
                offset += field.output_bytes();
            }
        }
        if let Some((name, text)) = &page.prompt {
            let text = if logical + 1 == self.pages.len() { text } else { &b" "[..] };
            values.fields.insert(*name, Value::of(text));
        }
        values
    }
}

/// The fields of a segment in option 3, each with its offset in the data of the defined segment.
fn sparse_fields(mut rest: &[u8]) -> impl Iterator<Item = (usize, &[u8])> {
    const PREFIX_BYTES: usize = 4;
    std::iter::from_fn(move || {
        let (&[a, b, c, d], after) = rest.split_first_chunk()?;
        let [length, offset] = [[a, b], [c, d]].map(|it| usize::from(u16::from_be_bytes(it)));
        let text;
        (text, rest) = after.split_at(length.checked_sub(PREFIX_BYTES)?.min(after.len()));
        Some((offset.checked_sub(PREFIX_BYTES)?, text))
    })
}

impl Values {
    fn take(&mut self, field: &Field, bytes: &[u8], logical: usize, around: &Surroundings) {
        let mut value = match &field.content {
            Content::Data => Value::read(field, bytes),
            Content::Literal(text) => Value::of(&text[..text.len().min(field.length.into())]),
            Content::System(literal) => Value::of(match literal {
                SystemLiteral::Clock(form) => around.now.strftime(form).to_string(),
                SystemLiteral::Lterm => format!("{:8}", around.lterm.as_str()),
                SystemLiteral::Sequence => format!("{:05}", around.sequence % 100_000),
                SystemLiteral::PageNumber => format!("{:04}", (logical + 1) % 10_000),
                SystemLiteral::Waiting if around.has_more => "MSG WAITING Q4".into(),
                SystemLiteral::Waiting => " ".into(),
            }),
            Content::Control => {
                self.control |= bytes.get(1).filter(|&&bits| bits & 0x80 != 0).unwrap_or(&0);
                return;
            }
        };
        let Some(name) = field.device_field else { return };
        value.is_right_justified = field.is_right_justified;
        if value.wants_cursor {
            self.cursor.get_or_insert(name);
        }
        self.fields.insert(name, value);
    }
}
