//! Any operator command, terminal command or DBRC command is understood, or refused at a place.

pub fn run(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    downey_actors::console::fuzz(&text);
    let _ = downey_recovery::Request::parse(&text);
}
