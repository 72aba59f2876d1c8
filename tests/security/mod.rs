//! Sign-on and checks, on real processes. The scripts of the regions' tests have the finer rules.

mod clients;
#[cfg(feature = "outside-tests")]
mod cobol;
mod lifetime;
#[cfg(all(feature = "outside-tests", feature = "postgres"))]
mod plex;
mod screen;
mod ways_in;

use downey::Credentials;
use serde_json::{Value, json};

use crate::harness::{Folder, Response, Server, run};

/// A user and its secret.
type Who<'a> = (&'a str, &'a str);

pub const ADMIN: Who = ("ADMIN", "The admin's phrase.");
/// Has every profile that [`site`] makes.
const TELLER: Who = ("TELLER", "Tell it. To (nobody)");
/// Has none.
const GUEST: Who = ("GUEST", "Guest-08");

const PROFILES: [(&str, &str); 7] = [
    ("TRAN", "DEB* BALANCE"),
    ("CMD", "DIS.* QRY.*"),
    ("PSB", "BANK BALANCE"),
    ("LTERM", "DESK%"),
    ("DB", "ACCTDB"),
    ("FACILITY", "MONITOR CAPTURE CHANGES CALLOUT.*"),
    ("FACILITY", "CCTL.*"),
];

pub fn secure(folder: &Folder) {
    run(&mut folder.command("secure", &[ADMIN.0]), format!("{}\r\n", ADMIN.1)).succeeds();
}

fn serve(folder: &Folder, settings: &[&str]) -> Server {
    let usual = ["security.failure_delay=10ms", "security.hash_rate=1000", "regions.count=2"];
    folder.serve(&Vec::from_iter(usual.iter().chain(settings).flat_map(|it| ["--set", it])))
}

/// A secured bank with the three users.
fn site(settings: &[&str]) -> (Folder, Server) {
    let folder = Folder::bank();
    secure(&folder);
    let server = serve(&folder, settings);
    enrol(&server);
    (folder, server)
}

fn enrol(server: &Server) {
    administer(server, "CRE GROUP NAME(TELLERS)");
    administer(server, &format!("CRE USERID NAME(TELLER) JOIN(TELLERS) PASSWORD({})", TELLER.1));
    administer(server, &format!("cre userid name(guest) password({})", GUEST.1));
    for (kind, names) in PROFILES {
        administer(server, &format!("CRE PROFILE TYPE({kind}) NAME({names}) UPDATE(TELLERS)"));
    }
}

fn request(address: &str, who: Option<Who>, method: &str, path: &str, body: Value) -> Response {
    let value = who.map(|(user, secret)| match user {
        "" => format!("Bearer {secret}"),
        _ => Credentials::password(user, secret).authorization(),
    });
    let headers = Vec::from_iter(value.as_deref().map(|value| ("Authorization", value)));
    let body = if body.is_null() { String::new() } else { body.to_string() };
    crate::harness::Connection::open(address)
        .unwrap()
        .request(method, path, &headers, body)
        .unwrap()
}

fn command(server: &Server, who: Who, text: &str) -> Response {
    request(server.address("http"), Some(who), "POST", "/v1/commands", json!({ "command": text }))
}

fn transact(server: &Server, who: Who, text: &str) -> Response {
    request(server.address("http"), Some(who), "POST", "/v1/transactions", json!({ "text": text }))
}

/// Enters a command that must succeed, and gives its rows.
#[track_caller]
fn administer(server: &Server, text: &str) -> Value {
    let mut reply = command(server, ADMIN, text).json();
    assert_eq!(reply["rc"], 0, "{text}: {reply}");
    reply["rows"].take()
}

/// What `CRE TOKEN` or `CRE TICKET` gives.
#[track_caller]
fn secret(server: &Server, text: &str) -> String {
    administer(server, text)[0]["Secret"].as_str().unwrap().into()
}
