//! Any Telnet stream is read or refused. With any formats, any message gives a write that a 3270
//! takes, and any record from the terminal gives an action or a refusal.
//!
//! The first part is the stream, and the second is MFS source. Each later one is a record from the
//! terminal; or `>`, a MOD's name and segments, each after a `|`; or `<` and a write to a terminal.

use downey_config::{Depth, Name, Source, read_sources};
use downey_screens::stream::{Aid, Model};
use downey_screens::telnet::{Rejection, Request, Telnet};
use downey_screens::{Action, Display, Station, Surroundings};

use crate::{connection, now, parts};

pub fn run(input: &[u8]) {
    let mut parts = parts(input);
    let [stream, source] = [(); 2].map(|()| parts.next().unwrap_or_default());
    let kind = now(answer(stream)).unwrap_or_default();
    now(call(stream));
    let model = Model::named(&kind).or(Model::named("IBM-3279-2-E")).unwrap();
    let report = read_sources(&[Source::new("formats", source)], Depth::Full);
    if report.has_errors() {
        return;
    }
    let (formats, now) = (report.definitions.formats, Default::default());
    let (system, lterm) = (Name::new("IMS1"), Name::new("DESK"));
    let around = Surroundings { formats, now, system, lterm, sequence: 1, has_more: false };
    let (mut station, mut display) = (Station::new(model), Display::new(model));
    for part in parts.take(16) {
        let write = match part {
            [b'>', message @ ..] => {
                let mut pieces = message.split(|&byte| byte == b'|');
                let name = pieces.next().unwrap_or_default();
                station.show(name, pieces.map(Vec::from).collect(), &around)
            }
            [b'<', write @ ..] => {
                let mut other = display.clone();
                let _ = other.write(write);
                other.spans();
                other.press(Aid::named("ENTER").unwrap());
                continue;
            }
            record => match station.press(record, &around) {
                Ok(Action::Write(write) | Action::Clear(write)) => write,
                _ => continue,
            },
        };
        display.write(&write).unwrap();
    }
}

/// Gives the terminal's type.
async fn answer(stream: &[u8]) -> Option<String> {
    let (mut telnet, mut request) = Telnet::answer(connection(stream)).await.ok()?;
    if Model::named(&request.kind).is_none() {
        request = telnet.reject(Rejection::BadType).await.ok()?;
    }
    telnet.accept(&request, Name::new("DESK")).await.ok()?;
    while telnet.read().await.is_ok() {}
    Some(request.kind)
}

async fn call(stream: &[u8]) {
    let request = Request { kind: "IBM-3278-2".into(), name: None };
    let _ = Telnet::call(connection(stream), &request).await;
}
