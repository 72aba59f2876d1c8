//! A 3270 terminal on a real connection.

use downey_screens::Display;
use downey_screens::stream::{Aid, Model};
use downey_screens::telnet::{Request, Telnet};
use tokio::net::TcpStream;
use tokio::runtime::{Builder, Runtime};

use super::Who;
use crate::harness::PATIENCE;

/// Where the sign-on screen takes the user and the password.
const FIELDS: [u16; 2] = [252, 412];

pub struct Screen {
    telnet: Telnet<TcpStream>,
    display: Display,
    runtime: Runtime,
}

impl Screen {
    pub fn open(address: &str, name: Option<&str>) -> Self {
        let runtime = Builder::new_current_thread().enable_all().build().unwrap();
        let request = Request { kind: "IBM-3278-2".into(), name: name.map(String::from) };
        let call = async { Telnet::call(TcpStream::connect(address).await?, &request).await };
        let (telnet, _) = runtime.block_on(call).unwrap().unwrap();
        let display = Display::new(Model::named(&request.kind).unwrap());
        let mut screen = Self { telnet, display, runtime };
        screen.next_write();
        screen
    }

    /// Waits for the system to write, and gives all that the screen then shows.
    pub fn next_write(&mut self) -> String {
        let read = async { tokio::time::timeout(PATIENCE, self.telnet.read()).await };
        self.display.write(&self.runtime.block_on(read).unwrap().unwrap()).unwrap();
        self.text()
    }

    pub fn text(&self) -> String {
        let shown = self.display.spans().into_iter().filter(|span| !span.is_hidden);
        Vec::from_iter(shown.map(|span| span.text)).join(" ")
    }

    fn press(&mut self, key: Aid) -> String {
        self.runtime.block_on(self.telnet.write(&self.display.press(key))).unwrap();
        loop {
            let text = self.next_write();
            if !self.display.is_locked {
                return text;
            }
        }
    }

    pub fn sign_on(&mut self, (user, password): Who) -> String {
        assert!(self.display.type_in(FIELDS[0], user) && self.display.type_in(FIELDS[1], password));
        self.press(Aid::Enter)
    }

    /// Enters text on a cleared screen, and waits until that shows something.
    pub fn enter(&mut self, text: &str) -> String {
        self.press(Aid::Clear);
        assert!(self.display.type_in(0, text));
        let mut shown = self.press(Aid::Enter);
        while shown.trim() == text {
            shown = self.next_write();
        }
        shown
    }
}
