use downey_config::{Depth, Name, Source, read_sources};
use downey_screens::stream::{Aid, Model};
use downey_screens::{Action, Display, Input, Span, Station, Surroundings};

/// Both ends of a session.
pub struct Desk {
    pub station: Station,
    pub display: Display,
    pub around: Surroundings,
}

impl Desk {
    pub fn new(source: &str) -> Self {
        Self::of_kind("IBM-3279-2-E", source)
    }

    pub fn of_kind(kind: &str, source: &str) -> Self {
        let report = read_sources(&[Source::new("deck", source)], Depth::SyntaxOnly);
        assert!(report.problems.is_empty(), "{}", report.render(false));
        let (model, formats) = (Model::named(kind).unwrap(), report.definitions.formats);
        let (now, lterm) = ("2024-02-29T13:05:09Z".parse().unwrap(), Name::new("DESK1"));
        let system = Name::new("IMS1");
        let around = Surroundings { formats, now, system, lterm, sequence: 7, has_more: false };
        Self { station: Station::new(model), display: Display::new(model), around }
    }

    /// Gives the write.
    pub fn show(&mut self, name: &str, segments: &[&[u8]]) -> Vec<u8> {
        let segments = segments.iter().map(|segment| segment.to_vec()).collect();
        let write = self.station.show(name.as_bytes(), segments, &self.around);
        self.display.write(&write).unwrap();
        write
    }

    pub fn tell(&mut self, text: &str) {
        self.display.write(&self.station.tell(vec![text.into()], &self.around)).unwrap();
    }

    /// Types at some lines and columns, and presses a key. A write is carried out.
    pub fn press(&mut self, typed: &[(u16, u16, &str)], key: &str) -> Action {
        for &(line, column, text) in typed {
            assert!(self.display.type_in(self.address(line, column), text));
        }
        let record = self.display.press(Aid::named(key).unwrap());
        let action = self.station.press(&record, &self.around).unwrap();
        if let Action::Write(write) | Action::Clear(write) = &action {
            self.display.write(write).unwrap();
        }
        action
    }

    #[track_caller]
    pub fn enter(&mut self, typed: &[(u16, u16, &str)], key: &str) -> Input {
        match self.press(typed, key) {
            Action::Enter(input) => input,
            other => panic!("no input, but {other:?}"),
        }
    }

    pub fn address(&self, line: u16, column: u16) -> u16 {
        (line - 1) * self.display.size.columns + column - 1
    }

    pub fn field(&self, line: u16, column: u16) -> Span {
        let mut spans = self.display.spans().into_iter();
        spans.find(|span| span.address == self.address(line, column)).unwrap()
    }

    /// The texts on the screen, with a bar between fields.
    pub fn text(&self) -> String {
        let texts = self.display.spans().into_iter().map(|span| span.text);
        texts.filter(|text| !text.is_empty()).collect::<Vec<_>>().join("|")
    }
}
