//! Types the manual's sequences of commands as a reader does, and compares what they print.
//!
//! Only the addresses differ: a server takes free ports, and a client is sent to the first server.

use std::path::Path;

use regex_lite::Regex;
use serde_json::{Value, json};

use super::pages::{Page, downey_commands};
use crate::harness::{Folder, Server, command, run, wait_until};

struct Reader {
    home: Folder,
    servers: Vec<Server>,
}

impl Reader {
    /// With the small bank in `bank`, as a page assumes that has no `init` of its own.
    fn with_bank() -> (Self, Folder) {
        let (reader, bank) = (Self::new(), Folder::bank());
        std::os::unix::fs::symlink(bank.path(), reader.home.join("bank")).unwrap();
        (reader, bank)
    }

    fn new() -> Self {
        Self { home: Folder::empty(), servers: Vec::new() }
    }

    /// Follows the blocks of shell under a heading.
    fn follow(&mut self, page: &str, heading: &str) {
        let blocks = Page::at(page).blocks.into_iter().filter(|block| block.heading == heading);
        let lines: Vec<_> = blocks.flat_map(|block| block.shell_lines()).collect();
        assert!(!lines.is_empty(), "{page} has no commands under {heading}");
        for (line, shown) in lines {
            let printed = self.enter(&line);
            assert!(shown.is_empty() || printed == shown, "{line} printed:\n{printed}");
        }
    }

    fn enter(&mut self, line: &str) -> String {
        let line = line.replace("/tmp/", &format!("{}/", self.home.path()));
        let commands = downey_commands(&line);
        assert!(!commands.is_empty(), "only downey can be run: {line}");
        commands.iter().map(|words| self.run(words)).collect()
    }

    fn run(&mut self, words: &[String]) -> String {
        let words: Vec<_> = words.iter().map(String::as_str).collect();
        let mut downey = command(&words[..1]);
        downey.current_dir(self.home.path());
        match words[0] {
            "serve" => {
                let given = words.iter().skip_while(|&&word| word != "--data").nth(1);
                let data = given.map_or(Path::new(words[1]).join("data"), Into::into);
                downey.args(words[1..].iter().filter(|&&word| word != "--free-ports"));
                let data = self.home.join(data.to_str().unwrap());
                self.servers.push(Server::start(downey.arg("--free-ports"), &data));
                return String::new();
            }
            "send" | "cmd" | "doctor" | "top" | "load" => {
                downey.args(["--to", self.servers[0].address("http")]);
            }
            "init" | "check" | "db" | "log" | "explain" => {}
            other => panic!("say whether `downey {other}` needs an address"),
        }
        run(downey.args(&words[1..]), "").succeeds()
    }

    /// Gives `downey console` the first block under a heading.
    fn script(&self, page: &str, heading: &str) {
        let block = Page::at(page).blocks.into_iter().find(|block| block.heading == heading);
        let mut console = command(&["console", "--to", self.servers[0].address("http")]);
        run(&mut console, block.expect(heading).text).succeeds();
    }

    fn column(&self, query: &str, column: &str) -> Vec<Value> {
        let reply = self.servers[0].command(query);
        reply["rows"].as_array().unwrap().iter().map(|row| row[column].clone()).collect()
    }
}

#[test]
fn a_system_is_made_used_and_shut_down() {
    let mut reader = Reader::new();
    reader.follow("docs/running.md", "Running a system");
    reader.servers.remove(0).wait().succeeds();
    reader.enter("downey serve bank");
    assert_eq!(reader.enter("downey send BALANCE 7"), "OK 100\n");
    reader.follow("docs/running.md", "Message codes");
}

#[test]
fn a_pair_is_set_up_and_changes_roles() {
    let mut reader = Reader::new();
    reader.follow("docs/standby.md", "Setting up a pair");
    let status = |server: &Server, member: &str| server.status().unwrap()[member].clone();
    wait_until("protection", || status(&reader.servers[0], "protected") == true);
    reader.enter("downey cmd /SWITCH SYSTEM");
    wait_until("the takeover", || status(&reader.servers[1], "role") == "active");
    assert_eq!(reader.servers[1].transact("BALANCE 7"), "OK 0");
}

#[test]
fn the_scripts_of_commands_run() {
    let (mut reader, _bank) = Reader::with_bank();
    reader.enter("downey serve bank");
    reader.follow("docs/commands.md", "Operator commands");
    reader.script("docs/changes.md", "Commands");
    assert_eq!(reader.column("QRY TRANDESC NAME(URGENT)", "CC"), [0]);
    reader.script("docs/automation.md", "The schedule");
    assert_eq!(reader.column("QRY SCHEDULE NAME(CLOSE,FEE)", "CC"), [0, 0]);
    reader.script("docs/operations.md", "The console");
    assert_eq!(reader.column("QRY TRAN STATUS(STOSCHD)", "Trancode"), ["DEBCRED"]);
    reader.script("docs/operations.md", "The audit trail");
}

#[test]
fn the_source_that_is_shown_has_no_problem() {
    let blocks = Page::at("docs/definitions.md").blocks;
    let folder = Folder::with_defs(&[("source", &blocks[0].text)]);
    let report = folder.run("check", &["--json"]).succeeds();
    assert_eq!(serde_json::from_str::<Value>(&report).unwrap()["problems"], Value::Array(vec![]));
}

#[test]
fn a_feature_is_missing_exactly_if_its_commands_do_nothing() {
    let folder = Folder::unloaded_bank();
    let server = folder.serve(&[]);
    let command = Regex::new(r"`(/[A-Z ]+|[A-Z]+ (?:TRAN|DEFN|OLC))`").unwrap();
    let mut tried = 0;
    for row in Page::at("docs/features.md").prose.lines() {
        let [feature, state, ..] = row.split(" | ").collect::<Vec<_>>()[..] else { continue };
        for found in command.captures_iter(feature) {
            let reply = server.post("/v1/commands", &[], json!({ "command": &found[1] })).json();
            let first_lines = format!("{} {}", reply["text"][0], reply["text"][1]);
            let does_nothing = first_lines.contains("CMD002") || first_lines.contains("no effect");
            assert_eq!(does_nothing, state == "Missing", "{row}\n{reply}");
            tried += 1;
        }
    }
    assert!(tried > 10, "only {tried} commands were found");
}
