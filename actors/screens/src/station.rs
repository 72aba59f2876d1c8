//! What the system knows of one terminal's screen, and what each key does there.

use std::collections::VecDeque;
use std::sync::Arc;

use downey_config::Name;
use downey_config::mfs::{Formats, Function, Key, Message, Size};

use crate::built_in::{
    self, COLUMNS, DEFAULT_MOD, MASTER_MOD, SIGN_ON_MOD, STATUS, SYSTEM_MOD, wrapped,
};
use crate::input::{self, Input, Typed};
use crate::master::{MESSAGE_LINES, Master};
use crate::output::{Layout, Paged, Value, Values};
use crate::paint::{Canvas, control};
use crate::stream::{Aid, Malformed, Model, Pressed, Writer, command};

/// What a screen may need to know of the system.
#[derive(Clone)]
pub struct Surroundings {
    /// The formats in force.
    pub formats: Arc<Formats>,
    /// The time.
    pub now: jiff::Timestamp,
    /// The system's name.
    pub system: Name,
    /// The terminal's LTERM.
    pub lterm: Name,
    /// The number of the message among those of that LTERM.
    pub sequence: u64,
    /// Another message waits.
    pub has_more: bool,
}

/// What a key asks of the system. Unless it is `Write`, the message on the screen is done with.
#[derive(Debug, PartialEq, Eq)]
pub enum Action {
    /// Send this.
    Write(Vec<u8>),
    /// Send this, and wait for another key.
    Clear(Vec<u8>),
    /// Enter this.
    Enter(Input),
    /// Show the next message, if one waits.
    Next,
    /// The same, and say so if none does.
    NextOrNone,
}

/// A formatted screen. It keeps the definitions that it was made from, so a change of formats
/// never has its input read by another layout.
struct Screen {
    layout: Layout,
    formats: Arc<Formats>,
    /// The MID.
    next: Option<Name>,
    /// The input of earlier physical pages, under `MULT=YES`.
    gathered: Typed,
    has_system_text: bool,
}

/// One terminal's screen. Each method that gives bytes gives one record for the terminal.
pub struct Station {
    model: Model,
    screen: Option<Screen>,
    paged: Option<(Paged, Arc<Formats>)>,
    /// The lines of a system message that its field has not shown yet.
    untold: VecDeque<Vec<u8>>,
    master: Master,
    is_protected: bool,
}

impl Station {
    /// That of a terminal that has just connected.
    pub fn new(model: Model) -> Self {
        let (screen, paged, untold, master, is_protected) = Default::default();
        Self { model, screen, paged, untold, master, is_protected }
    }

    /// Whether output may replace the screen before a key is pressed.
    pub fn takes_output(&self) -> bool {
        !self.is_protected
    }

    /// Whether the screen is one of the application's.
    pub fn is_formatted(&self) -> bool {
        self.screen.as_ref().is_some_and(|it| !Arc::ptr_eq(&it.formats, &built_in::FORMATS))
    }

    /// Whether the message on the screen goes on.
    pub fn has_unseen_pages(&self) -> bool {
        self.paged.as_ref().is_some_and(|(paged, _)| paged.following(false).is_some())
    }

    /// Frees the keyboard, and changes nothing else.
    pub fn unlock(&self) -> Vec<u8> {
        Writer::new(command::WRITE, command::UNLOCK).0
    }

    /// Shows a line that any output may replace.
    pub fn greet(&mut self, text: &str, around: &Surroundings) -> Vec<u8> {
        let write = self.show(DEFAULT_MOD.padded(), vec![text.into()], around);
        self.is_protected = false;
        write
    }

    /// As [`Station::greet`], on an empty screen of the master terminal.
    pub fn greet_master(&mut self, text: &str, around: &Surroundings) -> Vec<u8> {
        self.master = Master::default();
        self.log(vec![text.into()], around)
    }

    /// Asks for a user and a password.
    pub fn ask_for_user(&mut self, around: &Surroundings) -> Vec<u8> {
        self.master = Master::default();
        self.show(SIGN_ON_MOD.padded(), Vec::new(), around)
    }

    /// Shows the first page of a message, by the MOD called `name`.
    pub fn show(&mut self, name: &[u8], segments: Vec<Vec<u8>>, around: &Surroundings) -> Vec<u8> {
        self.untold.clear();
        let (paged, formats) =
            self.divide(name, segments, &around.formats).unwrap_or_else(|name| {
                let name = name.trim_ascii_end().escape_ascii();
                let text = format!("DFS057I REQUESTED BLOCK NOT AVAILABLE: {name} RC = 04");
                self.text(Name::new("DFSMO3"), vec![text.into()])
            });
        self.paged = Some((paged, formats));
        self.turn_to((0, 0), around)
    }

    /// Shows a system message, in the screen's field for those if it has one.
    pub fn tell(&mut self, segments: Vec<Vec<u8>>, around: &Surroundings) -> Vec<u8> {
        let field = self.screen.as_ref().and_then(|screen| {
            let name = screen.layout.device().system_field?;
            screen.layout.fields().find(|field| field.name == Some(name))
        });
        let Some(field) = field else {
            let (mut text, formats) = self.text(SYSTEM_MOD, segments);
            let write = self.paint(&mut text, &formats, (0, 0), around);
            if self.paged.is_none() || text.has_several_pages() {
                self.paged = Some((text, formats));
            }
            return write;
        };
        let width = usize::from(field.length);
        let mut lines = wrapped(&segments, width);
        if lines.len() > 1 && width > 2 {
            lines = wrapped(&segments, width - 2);
            lines.iter_mut().rev().skip(1).for_each(|line| line.extend(b" +"));
        }
        self.untold = lines.into();
        self.tell_more()
    }

    /// Adds a message to the master terminal's screen, and leaves its display and what is being
    /// typed there. One that is too long for that gets a screen of its own.
    pub fn log(&mut self, segments: Vec<Vec<u8>>, around: &Surroundings) -> Vec<u8> {
        let lines = wrapped(&segments, COLUMNS);
        if lines.len() > MESSAGE_LINES {
            return self.show(DEFAULT_MOD.padded(), segments, around);
        }
        self.master.scroll(lines);
        let Some(screen) = self.screen.as_ref().filter(|_| self.master.is_in_use) else {
            let display = std::mem::take(&mut self.master.display);
            return self.present(display, around);
        };
        let mut values = Values::default();
        self.master.fill(&mut values, around);
        self.is_protected = false;
        Canvas { layout: &screen.layout, model: self.model }.touch_up(&values, command::UNLOCK)
    }

    /// Shows the first page of a display on the master terminal's screen, below its messages.
    pub fn present(&mut self, lines: Vec<Vec<u8>>, around: &Surroundings) -> Vec<u8> {
        self.untold.clear();
        self.paged = Some(self.text(MASTER_MOD, lines.clone()));
        self.master.display = lines;
        self.turn_to((0, 0), around)
    }

    /// Takes a record from the terminal.
    pub fn press(&mut self, record: &[u8], around: &Surroundings) -> Result<Action, Malformed> {
        let canvas =
            self.screen.as_ref().map(|it| Canvas { layout: &it.layout, model: self.model });
        let pressed = Pressed::read(record, canvas.map_or(Size::USUAL, |canvas| canvas.size()))?;
        if pressed.key == Aid::Enter && !self.untold.is_empty() {
            return Ok(Action::Write(self.tell_more()));
        }
        self.untold.clear();
        let action = match pressed.key {
            Aid::Clear => self.clear(),
            Aid::Attention(1) => self.perform(Function::NextPhysicalPage, around),
            Aid::Attention(2) => Action::Next,
            Aid::Attention(_) => Action::NextOrNone,
            Aid::Other(_) => Action::Write(self.unlock()),
            Aid::Enter | Aid::Function(_) => self.take(pressed, around),
        };
        match action {
            Action::Write(_) => {}
            // The master's next message goes above its display, which stays.
            Action::Next | Action::NextOrNone if self.master.is_in_use => self.is_protected = false,
            _ => {
                (self.paged, self.is_protected) = (None, matches!(action, Action::Clear(_)));
                self.master.is_in_use = false;
            }
        }
        Ok(action)
    }

    /// Gives the name of whatever is missing.
    fn divide(
        &self,
        given: &[u8],
        segments: Vec<Vec<u8>>,
        formats: &Arc<Formats>,
    ) -> Result<(Paged, Arc<Formats>), Vec<u8>> {
        let name = Name::from_bytes(given).ok_or(given)?;
        let libraries = [formats, &*built_in::FORMATS];
        let found = libraries.into_iter().find_map(|all| Some((all.outputs.get(&name)?, all)));
        let (message, formats) = found.ok_or(given)?;
        let format = formats.formats.get(&message.format);
        let layout = format.and_then(|format| Layout::best(format, self.model));
        let layout = layout.ok_or(&message.format.padded()[..])?;
        let segments =
            if is_text(message, formats) { wrapped(&segments, COLUMNS) } else { segments };
        Ok((Paged::new(message.clone(), layout, segments), formats.clone()))
    }

    fn text(&self, name: Name, segments: Vec<Vec<u8>>) -> (Paged, Arc<Formats>) {
        self.divide(name.padded(), segments, &built_in::FORMATS)
            .expect("every terminal shows these")
    }

    fn turn_to(&mut self, at: (usize, u8), around: &Surroundings) -> Vec<u8> {
        let Some((mut paged, formats)) = self.paged.take() else { return self.unlock() };
        let write = self.paint(&mut paged, &formats, at, around);
        self.paged = Some((paged, formats));
        write
    }

    fn paint(
        &mut self,
        paged: &mut Paged,
        formats: &Arc<Formats>,
        at: (usize, u8),
        around: &Surroundings,
    ) -> Vec<u8> {
        paged.at = Some(at);
        let (layout, mut values) = (paged.layout(at), paged.values(at.0, around));
        let (old, device) = (self.screen.take(), layout.device());
        let mut bits = values.control | device.control;
        match old.filter(|old| old.layout.is_same(&layout)) {
            None => bits |= control::FULL_WRITE,
            Some(old) => {
                for name in device.system_field.into_iter().filter(|_| old.has_system_text) {
                    let value = values.fields.entry(name).or_default();
                    if !value.is_right_justified || value.text.is_empty() {
                        value.text.resize(device.size.cells().into(), 0);
                    }
                }
            }
        }
        let is_master = is_text(&paged.message, formats) && paged.message.name == MASTER_MOD;
        if is_master {
            self.master.fill(&mut values, around);
        }
        if is_text(&paged.message, formats) {
            let status = match paged.following(false) {
                Some(_) => "MORE: PA1",
                None if around.has_more && !is_master => "WAITING: PA2",
                None => "",
            };
            values.fields.insert(STATUS, Value::of(status));
        }
        let fill = layout.page().fill.unwrap_or(paged.message.fill);
        let write = Canvas { layout: &layout, model: self.model }.paint(&values, fill, bits);
        let next = paged.definition(at.0).next.or(paged.message.next);
        let (formats, next) = (formats.clone(), next.filter(|_| device.takes_input));
        self.is_protected =
            !is_master && (bits & control::UNPROTECTED == 0 || paged.has_several_pages());
        self.screen =
            Some(Screen { layout, formats, next, gathered: Typed::new(), has_system_text: false });
        self.master.is_in_use = is_master;
        write
    }

    fn tell_more(&mut self) -> Vec<u8> {
        let line = self.untold.pop_front().unwrap_or_default();
        let Some(screen) = &mut self.screen else { return self.unlock() };
        let mut values = Values::default();
        values.fields.extend(screen.layout.device().system_field.map(|it| (it, Value::of(line))));
        (screen.has_system_text, self.is_protected) = (true, true);
        let canvas = Canvas { layout: &screen.layout, model: self.model };
        canvas.touch_up(&values, command::UNLOCK | command::ALARM)
    }

    /// A message of several pages stays, so that a page can be asked for.
    fn clear(&mut self) -> Action {
        (self.screen, self.master, self.is_protected) = (None, Master::default(), true);
        let write = Writer::new(command::ERASE_WRITE, command::UNLOCK).0;
        match self.paged.as_ref().is_some_and(|(paged, _)| paged.has_several_pages()) {
            true => Action::Write(write),
            false => Action::Clear(write),
        }
    }

    fn perform(&mut self, function: Function, around: &Surroundings) -> Action {
        let paged = self.paged.as_mut();
        let Some((paged, formats)) = paged.filter(|_| function != Function::NextMessage) else {
            return if function == Function::NextMessageOrNone {
                Action::NextOrNone
            } else {
                Action::Next
            };
        };
        match paged.following(function == Function::NextLogicalPage) {
            _ if function == Function::NextMessageOrNone => Action::NextOrNone,
            Some(at) => Action::Write(self.turn_to(at, around)),
            None if paged.message.takes_page_requests && !is_text(&paged.message, formats) => {
                paged.at = None;
                self.complain("DFS223 THAT WAS THE LAST PAGE; PA1 SHOWS THE FIRST", around)
            }
            None => Action::Next,
        }
    }

    fn complain(&mut self, text: &str, around: &Surroundings) -> Action {
        Action::Write(self.tell(vec![text.into()], around))
    }

    /// Carries out what follows the `=` of a request for a page, if it is one and may be made.
    fn request_page(&mut self, text: &[u8], around: &Surroundings) -> Option<Action> {
        let (paged, _) = self.paged.as_ref().filter(|it| it.0.message.takes_page_requests)?;
        let (count, now) = (paged.page_count() as i64, paged.at.map_or(0, |at| at.0 as i64 + 1));
        let wanted = match str::from_utf8(text.trim_ascii()).ok()? {
            "" => now + 1,
            "L" | "l" => count,
            step if step.starts_with(['+', '-']) => now + i64::from(step.parse::<i32>().ok()?),
            number => number.parse::<u32>().ok()?.into(),
        };
        Some(if (1..=count).contains(&wanted) {
            Action::Write(self.turn_to((wanted as usize - 1, 0), around))
        } else {
            self.complain(
                &format!("DFS223 PAGE {wanted} IS NOT IN THIS MESSAGE OF {count}"),
                around,
            )
        })
    }

    /// ENTER, or a PF key.
    fn take(&mut self, pressed: Pressed, around: &Surroundings) -> Action {
        let texts: Vec<_> = pressed.fields.iter().map(|(_, text)| &text[..]).collect();
        let plain = Input::plain(&texts.join(&b' '));
        let Some(screen) = &mut self.screen else { return self.enter(plain, &[], around) };
        let (layout, formats) = (screen.layout.clone(), screen.formats.clone());
        let (mid, mut typed) = (screen.next, screen.gathered.clone());
        let mut function = None;
        for field in layout.fields() {
            let sent = pressed.fields.iter().find(|(address, _)| *address == field.address);
            let text =
                sent.map_or(&[][..], |(_, text)| &text[..text.len().min(field.length.into())]);
            typed.extend(field.name.filter(|_| !text.is_empty()).map(|name| (name, text.into())));
            let table = field.table.and_then(|name| formats.tables.get(&name));
            function =
                function.or(table.and_then(|it| Some((input::function_for(it, text)?, text))));
        }
        let (device, page) = (layout.device(), layout.page());
        if let Aid::Function(number) = pressed.key {
            match device.keys.get(&number) {
                Some(Key::Function(own)) => function = Some((*own, &[])),
                Some(Key::Literal(text)) => {
                    typed.extend(device.key_field.map(|name| (name, text.clone())));
                    function = None;
                }
                None => {}
            }
        }
        if let Some((_, Some(name))) = page.cursors.get(usize::from(layout.physical)) {
            let place =
                [pressed.cursor / device.size.columns, pressed.cursor % device.size.columns];
            typed.insert(*name, place.map(|it| (it + 1).to_be_bytes()).concat());
        }
        match function {
            Some((Function::PageRequest, text)) => {
                let action = self.request_page(text.strip_prefix(b"=").unwrap_or(text), around);
                return action
                    .unwrap_or_else(|| self.complain("DFS224 NO SUCH PAGE REQUEST", around));
            }
            Some((Function::EndInput, _)) => {}
            Some((function, _)) => return self.perform(function, around),
            None if page.gathers
                && layout.physical < layout.last_physical()
                && self.paged.is_some() =>
            {
                let action = self.perform(Function::NextPhysicalPage, around);
                self.screen.iter_mut().for_each(|screen| screen.gathered = typed.clone());
                return action;
            }
            None => {}
        }
        let Some(mid) = mid else { return self.enter(plain, &[], around) };
        let Some(message) = formats.inputs.get(&mid).or(built_in::FORMATS.inputs.get(&mid)) else {
            let text = format!("DFS258 REQUIRED FORMAT BLOCK {mid} NOT AVAILABLE; INPUT IGNORED");
            return self.complain(&text, around);
        };
        let mut input = Input::mapped(message, page.name, &typed);
        if Arc::ptr_eq(&formats, &built_in::FORMATS) {
            input.option = 0;
        }
        self.enter(input, input::first_field(message, page.name, &typed), around)
    }

    fn enter(&mut self, input: Input, first_field: &[u8], around: &Surroundings) -> Action {
        let Some(first) = input.segments.first() else {
            return self.perform(Function::NextPhysicalPage, around);
        };
        let request = [first_field, first].into_iter().find_map(|it| it.strip_prefix(b"="));
        request.and_then(|text| self.request_page(text, around)).unwrap_or(Action::Enter(input))
    }
}

/// Whether it is a built-in MOD that shows any text.
fn is_text(message: &Message, formats: &Arc<Formats>) -> bool {
    Arc::ptr_eq(formats, &built_in::FORMATS) && built_in::shows_text(message.name)
}
