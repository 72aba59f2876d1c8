//! The master terminal's screen, where messages scroll above a display that stays.
//!
//! | Lines  | Hold                                      |
//! |--------|-------------------------------------------|
//! | 1      | the date, the time and the system's name  |
//! | 2-10   | the newest messages                       |
//! | 12-21  | a page of the last display                |
//! | 22     | a warning, such as that more pages follow |
//! | 23, 24 | input                                     |
//!
//! The display is the message of [`MASTER_MOD`](crate::built_in::MASTER_MOD), so it is paged as any
//! other is. The fields above it are filled from here.

use downey_config::Name;

use crate::Surroundings;
use crate::built_in::COLUMNS;
use crate::output::{Value, Values};

/// The lines for messages.
pub const MESSAGE_LINES: usize = 9;

/// What the screen has shown, so that it can be painted again.
#[derive(Default)]
pub struct Master {
    messages: Vec<Vec<u8>>,
    pub display: Vec<Vec<u8>>,
    /// It is on the terminal, and whatever is in its input lines has yet to be entered.
    pub is_in_use: bool,
}

impl Master {
    pub fn scroll(&mut self, lines: Vec<Vec<u8>>) {
        self.messages.extend(lines);
        self.messages.drain(..self.messages.len().saturating_sub(MESSAGE_LINES));
    }

    /// Adds the fields above the display.
    pub fn fill(&self, values: &mut Values, around: &Surroundings) {
        let mut set = |field: &str, text: &[u8]| {
            values.fields.insert(Name::new(field), Value::of(text));
        };
        set("CLOCK", around.now.strftime("%y/%m/%d %H:%M:%S").to_string().as_bytes());
        set("SYSTEM", around.system.padded());
        for line in 0..MESSAGE_LINES {
            set(
                &format!("NOTE{:02}", line + 1),
                self.messages.get(line).map_or(&[], Vec::as_slice),
            );
        }
        set("RULE", &[b'-'; COLUMNS]);
    }
}
