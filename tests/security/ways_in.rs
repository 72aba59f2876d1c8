//! Every way in, tried as nobody, with a wrong password, as the wrong user and as the right one.

use std::path::Path;

use downey::dbctl::{Adapter, ErrorKind, Options};
use downey::{BlockingClient, Client, ClientError, Credentials, Name};
use downey_wire::connect::{Extensions, Header, Phrase, Status};
use serde_json::{Value, json};

use super::screen::Screen;
use super::{ADMIN, GUEST, TELLER, Who, administer, command, request, secret, site, transact};
use crate::gateway::Gateway;
use crate::harness::{Connection, Folder, Server, assert_has, run, wait_for};

#[derive(Debug, PartialEq)]
enum Verdict {
    NotSignedOn,
    NotAuthorised,
    Served,
}

use Verdict::{NotAuthorised, NotSignedOn, Served};

struct Site {
    server: Server,
    gateway: Gateway,
    folder: Folder,
}

/// For a way in that answers in words.
#[track_caller]
fn in_words(text: &str, served: &str) -> Verdict {
    match text {
        _ if text.contains("SECURITY VIOLATION") => NotAuthorised,
        _ if text.contains("NOT_SIGNED_ON") || text.contains("DFS3649A") => NotSignedOn,
        _ if text.contains(served) => Served,
        _ => panic!("neither refused nor served: {text}"),
    }
}

fn http(address: &str, who: Option<Who>, route: &str, body: Value, served: &str) -> Verdict {
    let (method, path) = route.split_once(' ').unwrap();
    let response = request(address, who, method, path, body);
    assert_eq!(response.status == 401, response.header("www-authenticate").is_some());
    in_words(&format!("{} {}", response.status, response.body), served)
}

fn connect(address: &str, who: Option<Who>, text: &str, served: &str) -> Verdict {
    let (user, secret) = who.unwrap_or_default();
    let (mut header, mut frame) = (Header::new("IMS1".parse().unwrap()), Vec::new());
    header.user = user.parse().unwrap();
    let in_header = secret.parse().map(|password| header.password = password);
    let phrase = Phrase::new(secret.as_bytes()).filter(|_| in_header.is_err());
    header.encode_extended(Extensions { key: None, phrase }, [text], &mut frame).unwrap();
    let mut connection = Connection::open(address).unwrap();
    connection.write(frame).unwrap();
    match connection.connect_response().unwrap() {
        Ok(reply) => in_words(&reply, served),
        Err(status) => {
            assert!(status.is(Status::BAD_CREDENTIALS), "{status}");
            assert_eq!(connection.until_closed(), b"");
            NotSignedOn
        }
    }
}

fn screen(address: &str, who: Option<Who>, text: &str, served: &str) -> Verdict {
    let mut screen = Screen::open(address, None);
    assert_has(&screen.text(), "DFS3649A");
    who.into_iter().for_each(|who| drop(screen.sign_on(who)));
    let verdict = in_words(&screen.enter(text), served);
    screen.enter("/SIGN OFF");
    verdict
}

fn web_terminal(site: &Site, who: Option<Who>) -> Verdict {
    let post = |path: &str, body| request(site.server.address("http"), who, "POST", path, body);
    let opened = post("/v1/screens", json!({}));
    let Some(id) = opened.json()["id"].as_str().map(String::from) else {
        return in_words(&opened.body, "never");
    };
    let keys = json!({ "key": "ENTER", "fields": { "1761": "BALANCE 7" } });
    let other = request(
        site.server.address("http"),
        Some(ADMIN),
        "GET",
        &format!("/v1/screens/{id}"),
        json!(null),
    );
    other.is_problem(404, "NO_SUCH_SCREEN");
    assert_eq!(post(&format!("/v1/screens/{id}/keys"), keys).status, 200);
    wait_for("an answer", || {
        let path = format!("/v1/screens/{id}");
        let picture = request(site.server.address("http"), who, "GET", &path, json!(null)).body;
        (!picture.contains("DFS3650I")).then(|| in_words(&picture, "OK 0"))
    })
}

#[cfg(feature = "sql")]
fn sql(site: &Site, who: Option<Who>) -> Verdict {
    let (user, secret) = who.unwrap_or((TELLER.0, ""));
    match crate::sql::Client::sign_on(&site.server, "bank", &user.to_lowercase(), secret) {
        Ok(mut client) => in_words(&client.rows("SELECT id FROM account WHERE id = 77")[0], "77"),
        Err(state) if state == "42501" => NotAuthorised,
        Err(state) if state == "28P01" => NotSignedOn,
        Err(state) => panic!("{state}"),
    }
}

fn dbctl(site: &Site, who: Option<Who>) -> Verdict {
    let mut options = Options::new(Name::new("CICS"), [site.server.address("dbctl")]);
    options.credentials = who.map(|(user, secret)| Credentials::password(user, secret));
    let adapter = Adapter::start(options, |_| None);
    match adapter.wait_until_ready().and_then(|()| adapter.schedule(Name::new("BANK"), 1)) {
        Ok(task) => {
            task.commit().unwrap();
            let refused = adapter.schedule(Name::new("AUDIT"), 2).err().unwrap();
            assert_eq!(refused.kind(), ErrorKind::NotAuthorised);
            assert_eq!(adapter.command("/DIS DB ACCTDB").unwrap().0, 0);
            assert_eq!(adapter.command("/STOP DB ACCTDB").unwrap().0, 0x14);
            adapter.disconnect().map(|_| Served).unwrap()
        }
        Err(error) if error.to_string().contains("SECURITY VIOLATION") => NotAuthorised,
        Err(error) => {
            assert_eq!(error.kind(), ErrorKind::NotAuthorised, "{error}");
            NotSignedOn
        }
    }
}

fn rust_client(site: &Site, who: Option<Who>) -> Verdict {
    let mut client = Client::new([site.server.address("http")]).unwrap();
    if let Some((user, secret)) = who {
        client = client.with_credentials(Credentials::password(user, secret));
    }
    match BlockingClient::new(client).unwrap().send("BALANCE 7") {
        Ok(reply) => in_words(&reply[0], "OK 0"),
        Err(ClientError::Refused(problem)) => in_words(&problem.to_string(), "never"),
        Err(other) => panic!("{other}"),
    }
}

fn command_line(who: Option<Who>, mut command: std::process::Command) -> Verdict {
    command.envs(who.iter().flat_map(|it| [("DOWNEY_USER", it.0), ("DOWNEY_PASSWORD", it.1)]));
    let finished = run(&mut command, "/DIS TRAN BALANCE\n");
    let output = format!("{}{}{:?}", finished.stdout, finished.stderr, finished.status);
    in_words(&output, "Some(0)")
}

fn client(site: &Site, who: Option<Who>, name: &str, args: &[&str]) -> Verdict {
    let to = ["--to", site.server.address("http")];
    command_line(who, crate::harness::command(&[&[name][..], &to, args].concat()))
}

type Way = fn(&Site, Option<Who>) -> Verdict;

#[rustfmt::skip]
const WAYS: &[(&str, Way)] = &[
    ("IMS Connect", |site, who| connect(site.server.address("connect"), who, "BALANCE 7", "OK 0")),
    ("a command over IMS Connect", |site, who| connect(site.server.address("connect"), who, "/DIS A", "REGID")),
    ("TN3270", |site, who| screen(site.server.address("tn3270"), who, "BALANCE 7", "OK 0")),
    ("a command over TN3270", |site, who| screen(site.server.address("tn3270"), who, "/DIS A", "REGID")),
    ("the web terminal", web_terminal),
    #[cfg(feature = "sql")]
    ("SQL", sql),
    ("DBCTL", dbctl),
    ("the gateway's HTTP", |site, who| http(site.gateway.address("http"), who, "POST /v1/transactions", json!({ "text": "BALANCE 7" }), "OK 0")),
    ("the gateway's IMS Connect", |site, who| connect(site.gateway.address("connect"), who, "BALANCE 7", "OK 0")),
    ("the gateway's TN3270", |site, who| screen(site.gateway.address("tn3270"), who, "BALANCE 7", "OK 0")),
    ("the Rust client", rust_client),
    ("downey send", |site, who| client(site, who, "send", &["BALANCE 7"])),
    ("downey cmd", |site, who| client(site, who, "cmd", &["QRY TRAN"])),
    ("downey console", |site, who| client(site, who, "console", &[])),
    ("downey run", |site, who| command_line(who, site.folder.command("run", &["BALANCE"]))),
];

/// A route, a body, and part of the answer to one who is served.
const ROUTES: [(&str, &str, &str); 16] = [
    ("POST /v1/transactions", r#"{"text":"BALANCE 7"}"#, "OK 0"),
    ("POST /v1/transactions", r#"{"text":"BALANCE 7","wait":false,"user":"ADMIN"}"#, "202 "),
    ("POST /v1/transactions", r#"{"text":"/DIS A"}"#, "REGID"),
    ("POST /v1/transactions", r#"{"text":"BALANCE 7","lterm":"DESK1"}"#, "OK 0"),
    ("GET /v1/lterms/DESK1/output", "null", "204 "),
    ("POST /v1/commands", r#"{"command":"QRY TRAN"}"#, "DEBCRED"),
    ("GET /ims/api/v1/PLEX1/transaction", "null", "DEBCRED"),
    ("GET /v1/doctor", "null", "200 "),
    ("POST /v1/jobs", r#"{"program":"BALANCE"}"#, "return_code"),
    ("POST /v1/callouts/OUT", "null", "204 "),
    ("GET /v1/changes", "null", "units"),
    ("GET /v1/databases/ACCTDB/segments?limit=1", "null", "ACCOUNT"),
    ("POST /v1/inputs", "{}", "inputs"),
    ("GET /v1/messages", "null", "messages"),
    ("GET /v1/monitor", "null", "transactions"),
    ("GET /metrics", "null", "downey_security_violations_total"),
];

/// Every file under `folder` that has `secret` in it.
fn holders(folder: &Path, secret: &str) -> Vec<std::path::PathBuf> {
    let paths = std::fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let found = paths.flat_map(|path| match std::fs::read(&path) {
        Ok(bytes) => {
            Vec::from_iter(String::from_utf8_lossy(&bytes).contains(secret).then_some(path))
        }
        Err(_) => holders(&path, secret),
    });
    found.collect()
}

#[test]
fn each_lets_in_only_the_right_user_and_no_secret_is_kept() {
    const WRONG: Who = (TELLER.0, "Not it. At all");
    let settings = [
        "listen.dbctl=127.0.0.1:0",
        "effects.callouts=OUT",
        "console.audit=all",
        "security.lockout_after=1000",
    ];
    let (folder, mut server) = site(&settings);
    server.terminate().succeeds();
    let mut serve = folder.command("serve", &["--free-ports", "--set=security.failure_delay=10ms"]);
    serve
        .args(settings.map(|it| format!("--set={it}")))
        .env("DOWNEY_TRACE", "trace,fjall=info,lsm_tree=info,actix_http=debug,mio=debug");
    let server = Server::start(&mut serve, &folder.join("data"));
    let gateway = Gateway::serving(&[server.address("http")]);
    let token = secret(&server, "CRE TOKEN NAME(JOBS) USERID(TELLER)");
    let ticket = secret(&server, "CRE TICKET USERID(TELLER)");
    administer(&server, "/TRACE SET ON TRAN BALANCE");
    let mut site = Site { server, gateway, folder };

    let tries = [
        (Some(TELLER), Served),
        (Some((TELLER.0, &*token)), Served),
        (Some(GUEST), NotAuthorised),
        (Some(WRONG), NotSignedOn),
        (Some((GUEST.0, &*token)), NotSignedOn),
        (None, NotSignedOn),
    ];
    for (who, expected) in tries {
        for (name, way) in WAYS {
            assert_eq!(way(&site, who), expected, "{name}, as {who:?}");
        }
        for (route, body, served) in ROUTES {
            let body = serde_json::from_str(body).unwrap();
            let verdict = http(site.server.address("http"), who, route, body, served);
            assert_eq!(verdict, expected, "{route}, as {who:?}");
        }
    }

    let server = &mut site.server;
    assert_eq!(transact(server, (TELLER.0, &ticket), "BALANCE 7").reply(), "OK 0");
    let mut answers = String::new();
    for slip in [
        format!("CRE USERID NAME(NEW) PASWORD({})", WRONG.1),
        format!("CRE USERID NAME(TOOLONGNAME) PASSWORD({})", WRONG.1),
        format!("UPD SECURITY STOP(CHECKS) PASSWORD({})", WRONG.1),
        format!("CRE SCHEDULE NAME(S) AFTER(1H) CMD(UPD USERID NAME(GUEST) PASSWORD({}))", WRONG.1),
        format!("/SIGN ON GUEST {}", GUEST.1),
    ] {
        let reply = command(server, ADMIN, &slip);
        assert_ne!(reply.json()["rc"], 0, "{slip}");
        answers += &reply.body;
    }
    transact(server, (GUEST.1, GUEST.0), "BALANCE 7").is_problem(401, "NOT_SIGNED_ON");
    let violations = administer(server, "QRY VIOLATION LIMIT(5000)").to_string();
    for source in ["HTTP", "CONNECT", "3270", "DBCTL"] {
        assert_has(&violations, &format!("{source} 127.0.0.1"));
    }
    assert_has(&violations, "GUEST lacks READ access to TRAN BALANCE");
    let trail = administer(server, "QRY AUDIT LIMIT(5000) SHOW(ALL)").to_string();
    assert_has(&trail, "JOIN(TELLERS) PASSWORD(...)");
    assert_has(&trail, r#""User":"TELLER","Source":"LTERM"#);
    assert_has(&trail, "DFS286 SECURITY VIOLATION from");
    let ended = server.terminate();
    let said = [answers, violations, trail, ended.stdout, ended.stderr].concat().to_uppercase();
    assert_ne!(holders(&site.folder.join("data"), "JOIN(TELLERS)"), [""; 0].map(Path::new));
    for secret in [ADMIN.1, TELLER.1, GUEST.1, WRONG.1, &token, &ticket] {
        assert!(!said.contains(&secret.to_uppercase()), "{secret}");
        for form in [secret.to_owned(), secret.to_uppercase()] {
            assert_eq!(holders(&site.folder.join("data"), &form), [""; 0].map(Path::new), "{form}");
        }
    }
}

#[test]
fn no_route_is_open_but_those_that_show_nothing() {
    let (_folder, server) = site(&[]);
    let address = server.address("http");
    let description = request(address, Some(GUEST), "GET", "/v1/openapi.json", json!(null)).json();
    let mut open = Vec::new();
    for (path, methods) in description["paths"].as_object().unwrap() {
        for method in methods.as_object().unwrap().keys() {
            let filled = path.replace("{file}", "main.js").replace(['{', '}'], "");
            if request(address, None, &method.to_uppercase(), &filled, json!(null)).status != 401 {
                open.push(path.as_str());
            }
        }
    }
    open.sort_unstable();
    assert_eq!(open, ["/", "/healthz", "/readyz", "/v1/status", "/web/{file}"]);

    // A page elsewhere gets nowhere, even with credentials that a browser might add for it.
    let authorization = Credentials::password(ADMIN.0, ADMIN.1).authorization();
    for origin in ["http://elsewhere.test", "null"] {
        let headers = [("Authorization", &*authorization), ("Origin", origin)];
        server.post("/v1/sign-on", &headers, "").is_problem(403, "FOREIGN_ORIGIN");
    }
    let mut rebound = server.open("http");
    let head = format!("Host: elsewhere.test\r\nAuthorization: {authorization}");
    rebound.write(format!("GET /v1/monitor HTTP/1.1\r\n{head}\r\n\r\n")).unwrap();
    rebound.response().unwrap().is_problem(403, "FOREIGN_HOST");

    let violations = administer(&server, "QRY VIOLATION LIMIT(5000)");
    let count = |code: &str| -> u64 {
        let rows = violations.as_array().unwrap().iter();
        let rows = rows.filter(|row| row["Text"] == format!("refused as {code}"));
        let rows = rows.filter(|row| row["Source"] == "HTTP 127.0.0.1");
        rows.map(|row| row["Count"].as_u64().unwrap()).sum()
    };
    assert_eq!([count("FOREIGN_ORIGIN"), count("FOREIGN_HOST")], [2, 1], "{violations}");
    assert!(!violations.to_string().contains("elsewhere"), "{violations}");
}
