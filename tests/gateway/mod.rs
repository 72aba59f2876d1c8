//! The gateway and the Rust client, in front of real systems and of stand-ins that misbehave.

mod client;
mod members;
mod outages;
pub mod payers;
mod refusals;
mod stand_in;

use std::net::TcpListener;

use serde_json::Value;

use crate::harness::{Connection, Process, command, wait_for, wait_until};

/// A `downey gateway` process.
pub struct Gateway {
    process: Process,
    endpoints: Value,
}

impl Gateway {
    pub fn start(args: &[&str]) -> Self {
        let mut process = Process::spawn(command(&["gateway", "--free-ports"]).args(args));
        let endpoints = wait_for("the gateway's addresses", || {
            assert!(process.is_running(), "the gateway has ended");
            serde_json::from_str(&process.stdout()).ok()
        });
        Self { process, endpoints }
    }

    /// Starts one, and waits until it has found the active.
    pub fn serving(args: &[&str]) -> Self {
        let gateway = Self::start(args);
        wait_until("the gateway to find the active", || gateway.status()["role"] == "active");
        gateway
    }

    pub fn address(&self, listener: &str) -> &str {
        self.endpoints[listener].as_str().unwrap()
    }

    pub fn open(&self, listener: &str) -> Connection {
        Connection::open(self.address(listener)).unwrap()
    }

    /// Waits until it has found these members of a plex.
    #[cfg(all(feature = "outside-tests", feature = "postgres"))]
    pub fn knows(&self, members: &[&str]) {
        let knows = |member| self.process.stderr().contains(&format!("the member {member} is at"));
        wait_until("the gateway to find the members", || members.iter().all(knows));
    }

    pub fn status(&self) -> Value {
        self.open("http").request("GET", "/v1/status", &[], "").unwrap().json()
    }
}

/// An address that is ours, and where nothing ever answers.
fn silent_address() -> (TcpListener, String) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap().to_string();
    (listener, address)
}
