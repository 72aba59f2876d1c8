//! A running system.

use std::ops::{Deref, DerefMut};
use std::path::Path;
use std::process::Command;

use serde_json::{Value, json};

use super::{Connection, Finished, Process, Response, downey, wait_for, wait_until};

/// A `downey serve` process. Its [`Process`] has `kill`, `terminate`, `signal` and `stderr`.
pub struct Server {
    process: Process,
    endpoints: Value,
}

/// What the bank's `AUDIT` finds, once its four sums have been seen to agree.
#[derive(Debug, PartialEq, Eq)]
pub struct Books {
    pub sum: i64,
    pub history: u64,
}

impl Server {
    /// Runs `command`, which must serve from the folder `data` in the process that it starts, and
    /// waits until the system has a role.
    #[track_caller]
    pub fn start(command: &mut Command, data: &Path) -> Self {
        let mut server = Self::spawn(command, data);
        wait_until("the system to start", || {
            assert!(server.is_running(), "the server has ended");
            server.status().is_some_and(|status| status["role"] != "starting")
        });
        server
    }

    /// As [`Server::start`], but waits only until the listeners are bound.
    #[track_caller]
    pub fn spawn(command: &mut Command, data: &Path) -> Self {
        let mut process = Process::spawn(command);
        let endpoints = wait_for("endpoints.json", || {
            assert!(process.is_running(), "the server has ended");
            let file = std::fs::read(data.join("endpoints.json")).ok()?;
            let endpoints: Value = serde_json::from_slice(&file).expect("it is never seen in part");
            (endpoints["pid"] == process.id()).then_some(endpoints)
        });
        Self { process, endpoints }
    }

    /// The `HOST:PORT` of a listener, such as `http` or `connect`.
    #[track_caller]
    pub fn address(&self, listener: &str) -> &str {
        self.endpoints[listener].as_str().unwrap_or_else(|| panic!("no {listener} listener"))
    }

    /// A new connection to a listener.
    #[track_caller]
    pub fn open(&self, listener: &str) -> Connection {
        Connection::open(self.address(listener)).unwrap()
    }

    /// None if it does not answer.
    pub fn status(&self) -> Option<Value> {
        let mut connection = Connection::open(self.address("http")).ok()?;
        let response = connection.request("GET", "/v1/status", &[], "").ok()?;
        (response.status == 200).then(|| response.json())
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> Response {
        self.open("http").request("GET", path, &[], "").unwrap()
    }

    #[track_caller]
    pub fn post(&self, path: &str, headers: &[(&str, &str)], body: impl ToString) -> Response {
        self.open("http").request("POST", path, headers, body.to_string()).unwrap()
    }

    /// Enters a transaction over HTTP, requires a reply, and gives a line for each segment.
    #[track_caller]
    pub fn transact(&self, text: &str) -> String {
        self.open("http").transact(text, None).unwrap().reply()
    }

    /// Enters a command, requires that it succeeds, and gives the JSON reply.
    #[track_caller]
    pub fn command(&self, text: &str) -> Value {
        let reply = self.post("/v1/commands", &[], json!({ "command": text })).json();
        assert_eq!(reply["rc"], 0, "{text}: {reply}");
        reply
    }

    /// The value of the series `name`, with its labels if it has any.
    #[track_caller]
    pub fn metric(&self, name: &str) -> f64 {
        let page = self.get("/metrics").body;
        let value = page.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
        value.unwrap_or_else(|| panic!("no {name} in:\n{page}")).parse().unwrap()
    }

    /// Runs `downey SUBCOMMAND --to ADDRESS ARGS` to its end.
    #[track_caller]
    pub fn client(&self, subcommand: &str, args: &[&str]) -> Finished {
        downey(&[&[subcommand, "--to", self.address("http")], args].concat())
    }

    #[track_caller]
    pub fn audit(&self) -> Books {
        let reply = self.transact("AUDIT");
        let words: Vec<_> = reply.split(' ').collect();
        assert!(words.len() == 6 && words[2..5] == [words[1]; 3], "the books differ: {reply}");
        Books { sum: words[1].parse().unwrap(), history: words[5].parse().unwrap() }
    }
}

impl Deref for Server {
    type Target = Process;

    fn deref(&self) -> &Process {
        &self.process
    }
}

impl DerefMut for Server {
    fn deref_mut(&mut self) -> &mut Process {
        &mut self.process
    }
}
