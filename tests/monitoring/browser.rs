//! The web console in headless Chromium, through WebDriver.

use std::process::Command;

use serde_json::{Value, json};

use super::{abend, bank, rows};
use crate::harness::{Connection, Process, assert_has, wait_for, wait_until};

const MARKUP: &str = "<IMG SRC=X ONERROR=ALERT(1)>";
const ENTER_KEY: char = '\u{e007}';

struct Browser {
    address: String,
    session: String,
    _driver: Process,
}

impl Browser {
    fn start() -> Self {
        let mut driver = Process::spawn(Command::new("chromedriver").arg("--port=0"));
        driver.wait_for_output("started successfully on port ");
        let port = wait_for("the port", || {
            Some(
                driver
                    .stdout()
                    .split_once("successfully on port ")?
                    .1
                    .split_once('.')?
                    .0
                    .to_string(),
            )
        });
        let mut browser =
            Self { address: format!("127.0.0.1:{port}"), session: String::new(), _driver: driver };
        // The sandbox does not start as root. The rule keeps the browser's own traffic off the network.
        let args = [
            "--headless",
            "--no-sandbox",
            "--disable-dev-shm-usage",
            "--window-size=1280,900",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        ];
        let wanted = json!({ "goog:chromeOptions": { "args": args }, "goog:loggingPrefs": { "browser": "ALL" } });
        let session =
            browser.post("", json!({ "capabilities": { "alwaysMatch": wanted } })).unwrap();
        browser.session = format!("/{}", session["sessionId"].as_str().unwrap());
        browser
    }

    fn post(&self, path: &str, body: Value) -> Result<Value, String> {
        let (path, mut connection) =
            (format!("/session{}{path}", self.session), Connection::open(&self.address).unwrap());
        let response = connection.request("POST", &path, &[], body.to_string()).unwrap();
        if response.status == 200 {
            Ok(response.json()["value"].take())
        } else {
            Err(response.body)
        }
    }

    /// Waits until there is such an element, and it takes the action.
    fn act(&self, xpath: &str, action: &str, body: &Value) {
        wait_for(xpath, || {
            let found = self.post("/element", json!({ "using": "xpath", "value": xpath })).ok()?;
            let id = found.as_object()?.values().next()?.as_str()?;
            self.post(&format!("/element/{id}/{action}"), body.clone()).ok()
        });
    }

    fn click(&self, xpath: &str) {
        self.act(xpath, "click", &json!({}));
    }

    fn press(&self, within: &str, button: &str) {
        self.click(&format!("{within}//button[.='{button}' and not(@disabled)]"));
    }

    fn visit(&self, page: &str) {
        self.click(&format!("//nav/a[starts-with(., '{page}')]"));
    }

    fn enter(&self, label: &str, text: &str) {
        let keys = json!({ "text": format!("{text}{ENTER_KEY}") });
        self.act(&format!("//input[@aria-label='{label}']"), "value", &keys);
    }

    fn evaluate(&self, expression: &str) -> Value {
        self.post("/execute/sync", json!({ "script": format!("return {expression}"), "args": [] }))
            .unwrap()
    }

    /// Waits for `part` to be visible, and gives all the page's text.
    fn shows(&self, part: &str) -> String {
        wait_for(part, || {
            let text = self.evaluate("document.querySelector('main').innerText");
            text.as_str().filter(|text| text.contains(part)).map(String::from)
        })
    }
}

impl Drop for Browser {
    fn drop(&mut self) {
        let path = format!("/session{}", self.session);
        let _ =
            Connection::open(&self.address).and_then(|mut it| it.request("DELETE", &path, &[], ""));
    }
}

#[test]
fn a_secured_console_asks_who_is_there() {
    let folder = bank();
    crate::security::secure(&folder);
    let server = folder.serve(&["--set", "security.failure_delay=0s"]);
    let browser = Browser::start();
    let url = format!("http://{}/#commands", server.address("http"));
    browser.post("/url", json!({ "url": url })).unwrap();
    browser.enter("User", "admin");
    browser.enter("Password", "a wrong one");
    browser.shows("Not signed on");
    browser.enter("Password", crate::security::ADMIN.1);
    browser.enter("Command", "qry userid");
    browser.shows("ADMIN");
    assert_eq!(browser.evaluate("document.cookie"), "");
    browser.post("/refresh", json!({})).unwrap();
    browser.enter("Command", "qry security");
    browser.shows("REFUSED");
    browser.press("", "Sign off ADMIN");
    browser.shows("Who are you?");
}

#[test]
fn an_operator_finds_and_mends_trouble_in_a_browser() {
    let folder = bank();
    folder.write("defs/link.stage1", super::LINK);
    let mut server = folder.serve(&[]);
    for text in ["BROKEN 1 2 11", "BROKEN 1 2 22", "BROKEN 1 2 33"] {
        abend(&server, text);
    }
    server.command("/PSTOP TRAN BALANCE");
    server.post(
        "/v1/transactions",
        &[],
        json!({ "text": format!("BALANCE {MARKUP}"), "wait": false }),
    );
    let count = |code: &str, column: &str| {
        rows(&server, &format!("QRY TRAN NAME({code}) SHOW(ALL)"))[0][column].clone()
    };
    let browser = Browser::start();
    browser.post("/url", json!({ "url": format!("http://{}/", server.address("http")) })).unwrap();

    browser.shows("stuck");
    browser.click("//section[contains(., 'Needs attention')]//tr[contains(., 'BALANCE')]//button");
    browser.press("//dialog", "Cancel");
    browser.click("//main//a[.='BALANCE']");
    browser.shows(MARKUP);
    assert_eq!(browser.evaluate("document.querySelectorAll('main img').length"), 0);
    browser.press("", "Start");
    wait_until("the queue to drain", || count("BALANCE", "LQCnt") == 0);

    browser.visit("Dead letters");
    browser.press("//tr[contains(., '1 2 11')]", "Drop");
    browser.press("//dialog", "Cancel");
    browser.press("//tr[contains(., '1 2 22')]", "Details");
    browser.shows("Input:  BROKEN 1 2 22");
    assert_eq!(count("BROKEN", "LDeadCnt"), 3);
    for text in ["11", "33"] {
        browser.click(&format!("//tr[contains(., '1 2 {text}')]//input"));
    }
    browser.press("", "Drop selected");
    browser.press("//dialog", "Yes, go ahead");
    wait_until("two to be dropped", || count("BROKEN", "LDeadCnt") == 1);
    browser.press("//tr[contains(., '1 2 22')]", "Requeue");
    wait_until("it to run", || {
        server.metric(r#"downey_abends_total{transaction="BROKEN"}"#) == 4.0
    });

    browser.visit("Databases");
    browser.click("//a[.='ACCTDB']");
    browser.shows("100 bytes, key ID");
    browser.enter("Root key", "60");
    browser.shows("ID84");
    browser.press("", "Next");
    assert!(!browser.shows("ID100").contains("ID84"));

    browser.visit("Command line");
    browser.enter("Command", "/dis tran audit");
    browser.shows("PSBNAME: AUDIT");
    browser.enter("Command", "/stop tran audit");
    browser.press("//dialog", "Yes, go ahead");
    browser.shows("STOP COMMAND COMPLETED");

    server.post("/v1/transactions", &[], json!({ "text": "FARPRT HELLO", "wait": false }));
    browser.visit("Network");
    browser.shows("msc.partners.IMS2 is not set");
    let picture = browser.evaluate("document.querySelector('main svg').textContent");
    assert_has(picture.as_str().unwrap(), "PATH2, 1 waiting");
    browser.press("", "Stop");
    browser.press("//dialog", "Yes, go ahead");
    browser.shows("PSTOPPED IDLE");

    browser.visit("Terminal");
    browser.enter("LU name", "DESK1");
    browser.shows("NODE DESK1");
    browser.enter("Field at 1761", &format!("/BRO LTERM DESK1. {MARKUP}"));
    browser.shows("BROADCAST COMMAND COMPLETED");
    browser.press("", "PA2");
    browser.shows(MARKUP);
    browser.press("", "Disconnect");
    browser.shows("Not connected");

    browser.visit("Monitor and trace");
    browser.press("", "Record for a minute");
    browser.shows("Run profile");
    for (page, part) in [
        ("Actors", "region-008"),
        ("Regions", "No lock is held"),
        ("Standby", "IMS1"),
        ("Queues", "refuses input"),
    ] {
        browser.visit(page);
        browser.shows(part);
        assert_eq!(
            browser.evaluate("document.querySelector('#page > [role=alert]').textContent"),
            ""
        );
    }
    // A script's error, or a breach of the policy, would be here.
    assert_eq!(browser.post("/se/log", json!({ "type": "browser" })), Ok(json!([])));
    server.kill();
    assert_has(&browser.shows("does not answer"), "refuses input");
}

#[cfg(feature = "postgres")]
#[test]
fn an_operator_sees_every_member_and_drains_one() {
    let plex = crate::plex::Plex::new();
    let [first, second, mut third] = [1, 2, 3].map(|it| plex.serve(it, &["regions.count=1"]));
    let browser = Browser::start();
    let url = format!("http://{}/#members", first.address("http"));
    browser.post("/url", json!({ "url": url })).unwrap();
    browser.shows(third.address("http"));
    browser.press("//tr[contains(., 'IMS2')]", "Drain");
    browser.press("//dialog", "Yes, go ahead");
    browser.shows("drained");
    assert_eq!([&first, &second].map(|member| member.get("/readyz").status), [200, 503]);
    third.kill();
    browser.shows("failed");

    // The other pages act on the member that they show.
    browser.visit("Regions");
    browser.press("", "Start a region");
    let regions = || Vec::from_iter(rows(&first, "/DIS A").iter().map(|it| it["MbrName"].clone()));
    wait_until("one more region", || regions() == ["IMS1", "IMS1", "IMS2"]);
    assert_eq!(browser.post("/se/log", json!({ "type": "browser" })), Ok(json!([])));
}
