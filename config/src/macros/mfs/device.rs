//! The statements between `FMT` and `FMTEND`.

use super::values::{FUNCTIONS, fill, hex, is_literal, literal, subject, suffixed};
use super::{Reference, Repeat};
use crate::Name;
use crate::deck::Value;
use crate::gaps::Feature;
use crate::macros::Call;
use crate::mfs::attribute::{BRIGHT, DETECTABLE, HIDDEN, MODIFIED, NUMERIC, PROTECTED};
use crate::mfs::{Device, DeviceField, DevicePage, Fill, Format, Key, Size};
use crate::report::Spot;

const MAX_PAGES: usize = 255;

#[derive(Default)]
pub struct FormatDraft {
    pub format: Format,
    /// Whether the latest `DEV` is a display; none before the first.
    is_display: Option<bool>,
    /// Which cells of each physical page of the latest `DPAGE` are taken.
    taken: Vec<Vec<bool>>,
}

/// The sizes that the numbered types have by convention.
fn size_of(call: &mut Call) -> Option<Size> {
    let value = call.required("TYPE");
    let mut items = value.items().map(|item| item.text);
    let (lines, columns) = match (items.next()?, items.next()) {
        ("3270", None | Some("2" | "")) => (24, 80),
        (kind, None) => match kind.strip_prefix("3270-A")?.parse::<u8>().ok()? {
            1 => (12, 80),
            2 => (24, 80),
            3 => (32, 80),
            4 => (43, 80),
            7 => (27, 132),
            _ => return None,
        },
        _ => return None,
    };
    Some(Size { lines, columns })
}

fn address(call: &mut Call, size: Size, line: Value, column: Value) -> Option<u16> {
    if line.is_empty() != column.is_empty() {
        call.error(line, "a position has a line and a column", "write it as (line,column)");
    }
    let line: Option<u16> = call.number(line, 1..=size.lines.into());
    let column: Option<u16> = call.number(column, 1..=size.columns.into());
    Some((line? - 1) * size.columns + column? - 1)
}

impl FormatDraft {
    pub fn statement(&mut self, call: &mut Call, references: &mut Vec<(Reference, Spot)>) {
        if call.name == "DEV" {
            return self.device(call);
        }
        if self.is_display.is_none() {
            self.is_display = Some(false);
            call.reject(format!("{} needs a DEV before it", call.name), "add DEV TYPE=(3270,2)");
        }
        let Some(device) = self.display() else { return };
        match call.name {
            "DIV" => {
                let kind = call.choice(call.value("TYPE"), &["INOUT", "OUTPUT", "INPUT"]);
                device.takes_input = kind != Some("OUTPUT");
            }
            "DPAGE" if device.pages.len() >= MAX_PAGES => {
                call.reject(format!("a DEV has at most {MAX_PAGES} DPAGEs"), "use several formats");
            }
            "DPAGE" => {
                let page = read_page(call, device.size);
                device.pages.push(page);
                self.taken.clear();
            }
            "DFLD" => {
                let Some(field) = read_field(call, device.size) else { return };
                let spot = call.spot(call.value("OPCTL"));
                references.extend(field.table.map(|table| (Reference::Table(table), spot)));
                self.place(call, field);
            }
            _ => {}
        }
    }

    fn display(&mut self) -> Option<&mut Device> {
        self.format.devices.last_mut().filter(|_| self.is_display == Some(true))
    }

    fn device(&mut self, call: &mut Call) {
        let size = size_of(call);
        self.is_display = Some(size.is_some());
        self.taken.clear();
        let Some(size) = size else {
            self.format.has_other_devices = true;
            let kind = call.value("TYPE");
            return call.gap(Feature::MfsDevice, Some(kind));
        };
        let control = call.value("DSCA").bare();
        let control = match is_literal(control) {
            true => hex(call, control).and_then(|bytes| bytes.last().copied()),
            false => call.number::<u16>(control, 0..=0xFFFF).map(|number| number as u8),
        };
        let mut device = Device {
            size,
            suits_any_features: call.value("FEAT").bare().text == "IGNORE",
            takes_input: true,
            key_field: None,
            keys: Default::default(),
            system_field: call.name(call.value("SYSMSG")),
            control: control.unwrap_or(0),
            pages: Vec::new(),
        };
        read_keys(call, &mut device);
        self.format.devices.push(device);
    }

    /// Adds a field to the latest page, if it fits the screen.
    fn place(&mut self, call: &mut Call, field: DeviceField) {
        let is_display = self.is_display == Some(true);
        let Some(device) = self.format.devices.last_mut().filter(|_| is_display) else { return };
        let (cells, start) = (usize::from(device.size.cells()), usize::from(field.address));
        let end = start + usize::from(field.length);
        if start == 0 {
            let message = "a field cannot start at (1,1), since its attribute comes before it";
            return call.reject(message, "start it at (1,2)");
        } else if end > cells {
            return call.reject("a field runs off the end of the screen", "move or shorten it");
        }
        let page = usize::from(field.page);
        self.taken.resize(self.taken.len().max(page + 1), Vec::new());
        self.taken[page].resize(cells, false);
        let own = &mut self.taken[page][start - 1..end];
        if own.contains(&true) {
            let (spot, message) = (call.spot(call.value("POS")), "this field overlaps another");
            call.problems().warning(spot, message, "leave one cell before each, for its attribute");
        }
        own.fill(true);
        if device.pages.is_empty() {
            device.pages.push(plain_page());
        }
        device.pages.iter_mut().rev().take(1).for_each(|page| page.fields.push(field.clone()));
    }

    /// How many fields the latest page has.
    pub fn field_count(&mut self) -> usize {
        self.display().and_then(|device| device.pages.last()).map_or(0, |page| page.fields.len())
    }

    /// Repeats the fields that a `DO` encloses.
    pub fn repeat(&mut self, call: &mut Call, repeat: &Repeat) {
        let Some(device) = self.display() else { return };
        let columns = u32::from(device.size.columns);
        let Some(page) = device.pages.last_mut() else { return };
        let pattern = page.fields.get(repeat.first..).unwrap_or_default().to_vec();
        for field in page.fields.iter_mut().skip(repeat.first) {
            field.name = field.name.map(|name| suffixed(name, repeat.suffix));
        }
        // How far down and how far right each field has moved.
        let mut shifts = vec![(0, 0); pattern.len()];
        for pass in 1..repeat.count {
            let overflows = |field: &DeviceField, right: u32| {
                let end = u32::from(field.address) % columns + u32::from(field.length);
                repeat.columns.is_none_or(|step| end + right + step > columns)
            };
            let any = pattern.iter().zip(&shifts).any(|(field, shift)| overflows(field, shift.1));
            for (field, (down, right)) in pattern.iter().zip(&mut shifts) {
                match if repeat.bounds_each_field { overflows(field, *right) } else { any } {
                    true => (*down, *right) = (*down + repeat.lines, 0),
                    false => *right += repeat.columns.unwrap_or(0),
                }
                let address = u32::from(field.address) + *down * columns + *right;
                let address = u16::try_from(address).unwrap_or(u16::MAX);
                let name = field.name.map(|name| suffixed(name, repeat.suffix + pass));
                self.place(call, DeviceField { name, address, ..field.clone() });
                if call.is_faulty() {
                    return;
                }
            }
        }
    }

    pub fn finish(mut self) -> Format {
        let empty = self.format.devices.iter_mut().filter(|device| device.pages.is_empty());
        empty.for_each(|device| device.pages.push(plain_page()));
        self.format
    }
}

fn plain_page() -> DevicePage {
    DevicePage { fill: Some(Fill::Erase), ..DevicePage::default() }
}

fn read_keys(call: &mut Call, device: &mut Device) {
    let mut items = call.value("PFK").items();
    device.key_field = items.next().and_then(|name| call.name(name));
    for (place, item) in items.enumerate().filter(|(_, item)| !item.is_empty()) {
        let numbered = item.text.split_once('=').filter(|(number, _)| !number.contains('\''));
        let (number, meaning) = match numbered {
            Some((number, text)) => (
                call.number(Value { text: number, ..item }, 1..=36),
                Value { text, offset: item.offset + number.len() + 1, ..item },
            ),
            None => (u8::try_from(place + 1).ok(), item),
        };
        let key = match is_literal(meaning) {
            true => literal(call, meaning).map(Key::Literal),
            false => call.lookup(meaning, &FUNCTIONS[..5]).map(Key::Function),
        };
        device.keys.extend(number.zip(key));
    }
}

fn read_page(call: &mut Call, size: Size) -> DevicePage {
    let words = [("PT", Some(Fill::Erase)), ("NULL", Some(Fill::Null)), ("NONE", None)];
    let mut page = DevicePage {
        name: call.label(),
        fill: fill(call, &words).unwrap_or(Some(Fill::Erase)),
        gathers: call.yes("MULT").unwrap_or(false),
        ..DevicePage::default()
    };
    let all = call.value("CURSOR");
    let cursors = if all.items().any(Value::is_list) { all.items().collect() } else { vec![all] };
    for cursor in cursors {
        let [line, column, name] = call.list(cursor);
        page.cursors.push((address(call, size, line, column).unwrap_or(1), call.name(name)));
    }
    page
}

fn read_field(call: &mut Call, size: Size) -> Option<DeviceField> {
    let mut field = DeviceField { name: call.label(), ..DeviceField::default() };
    let text = subject(call);
    match text.text {
        // With no name, no message can map it.
        "PASSWORD" => (field.name, field.attribute, field.length) = (None, HIDDEN, 8),
        _ => field.literal = literal(call, text),
    }
    let usual = field.literal.as_ref().map_or(field.length, |text| text.len() as u16).max(1);
    field.length = call.number(call.value("LTH"), 1..=size.cells().into()).unwrap_or(usual);
    // The cursor skips a literal, unless that is ALPHA.
    if field.literal.is_some() {
        field.attribute |= NUMERIC;
    }
    for word in call.value("ATTR").items() {
        let (cleared, set) = call.lookup(word, ATTRIBUTES).unwrap_or((0, 0));
        field.attribute = field.attribute & !cleared | set;
    }
    if field.literal.is_some() {
        field.attribute |= PROTECTED;
    }
    for word in call.value("EATTR").items() {
        let is_unused = ["PX'", "PC'", "EGCS", "V", "OUTL", "BOX", "MIX"]
            .iter()
            .any(|start| word.text.starts_with(start))
            || matches!(word.text, "LEFT" | "RIGHT" | "OVER" | "UNDER");
        if is_unused {
            call.gap(Feature::MfsHardware, Some(word));
        } else if let Some((is_colour, code)) = call.lookup(word, EXTENDED) {
            *(if is_colour { &mut field.colour } else { &mut field.highlight }) = code;
        }
    }
    field.table = call.name(call.value("OPCTL"));
    let position = call.required("POS");
    let [line, column, page] = call.list(position);
    field.page = call.number::<u8>(page, 1..=255).map_or(0, |page| page - 1);
    field.address = address(call, size, line, column)?;
    Some(field)
}

/// The bits that each word clears and sets.
const ATTRIBUTES: &[(&str, (u8, u8))] = &[
    ("ALPHA", (NUMERIC, 0)),
    ("NUM", (0, NUMERIC)),
    ("NOPROT", (PROTECTED, 0)),
    ("PROT", (0, PROTECTED)),
    ("NORM", (BRIGHT | HIDDEN, 0)),
    ("HI", (HIDDEN, BRIGHT)),
    ("NODISP", (BRIGHT, HIDDEN)),
    ("NOMOD", (MODIFIED, 0)),
    ("MOD", (0, MODIFIED)),
    ("NODET", (DETECTABLE, 0)),
    ("DET", (0, DETECTABLE)),
    ("IDET", (0, DETECTABLE)),
    ("STRIP", (0, 0)),
    ("NOSTRIP", (0, 0)),
    ("YES", (0, 0)),
    ("NO", (0, 0)),
];

/// Whether each word is a colour, and its code.
const EXTENDED: &[(&str, (bool, u8))] = &[
    ("HD", (false, 0)),
    ("HBLINK", (false, 0xF1)),
    ("HREV", (false, 0xF2)),
    ("HUL", (false, 0xF4)),
    ("CD", (true, 0)),
    ("BLUE", (true, 0xF1)),
    ("RED", (true, 0xF2)),
    ("PINK", (true, 0xF3)),
    ("GREEN", (true, 0xF4)),
    ("TURQ", (true, 0xF5)),
    ("YELLOW", (true, 0xF6)),
    ("NEUTRAL", (true, 0xF7)),
];

/// The names by which a message may refer to something on a screen of this format.
pub fn names_in(format: &Format) -> impl Iterator<Item = Name> {
    format.devices.iter().flat_map(|device| {
        let pages = device.pages.iter();
        let fields = pages.clone().flat_map(|page| &page.fields).filter_map(|field| field.name);
        let cursors = pages.flat_map(|page| &page.cursors).filter_map(|(_, name)| *name);
        fields.chain(cursors).chain(device.key_field)
    })
}
