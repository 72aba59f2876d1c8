//! Each kind of limit, on a real server whose memory is watched while another client is served.
//!
//! A refusal must not rest on a timeout, so those are an hour unless they are what is tested, and
//! the harness gives up long before.

mod connections;
mod files;
mod page;
mod sizes;

use std::ops::Deref;

use crate::harness::{Folder, Server};

/// How much a server's resident memory may grow. Each flood offers more than this.
const MEMORY_BYTES: usize = 96 << 20;

struct Capped {
    server: Server,
    base_bytes: usize,
    folder: Folder,
}

impl Capped {
    /// A bank with every listener open.
    fn bank(settings: &[&str]) -> Self {
        let usual = [
            "listen.dbctl=127.0.0.1:0",
            "msc.listen=true",
            "msc.timeout=1h",
            "limits.client_timeout=1h",
        ];
        let args: Vec<_> = usual.iter().chain(settings).flat_map(|it| ["--set", it]).collect();
        let folder = Folder::bank();
        let mut capped = Self { server: folder.serve(&args), base_bytes: 0, folder };
        capped.serves();
        capped.base_bytes = capped.peak_bytes();
        capped
    }

    fn peak_bytes(&self) -> usize {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.id())).unwrap();
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).unwrap();
        peak.trim_end_matches("kB").trim().parse::<usize>().unwrap() << 10
    }

    #[track_caller]
    fn serves(&self) {
        assert_eq!(self.transact("BALANCE 1"), "OK 0");
        assert_eq!(self.open("connect").connect_transact("BALANCE 1").unwrap().unwrap(), "OK 0");
    }

    #[track_caller]
    fn kept_its_size(&self, what: &str) {
        let growth = self.peak_bytes().saturating_sub(self.base_bytes);
        assert!(growth < MEMORY_BYTES, "with {what}, the server grew by {} MiB", growth >> 20);
    }

    /// Requires that others are served, and that the memory has never passed its cap.
    #[track_caller]
    fn withstood(&self, what: &str) {
        self.serves();
        self.kept_its_size(what);
        assert_eq!(self.metric("downey_actor_restarts_total"), 0.0, "{what}");
    }
}

impl Deref for Capped {
    type Target = Server;

    fn deref(&self) -> &Server {
        &self.server
    }
}

fn post_head(length: usize) -> String {
    format!("POST /v1/transactions HTTP/1.1\r\nHost: localhost\r\nContent-Length: {length}\r\n\r\n")
}
