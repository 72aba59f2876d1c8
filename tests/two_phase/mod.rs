//! Two-phase commit, with the system as a participant and as the coordinator.

mod adapter;
mod kills;
#[path = "../../examples/coordinator/log.rs"]
mod log;
#[path = "../../examples/coordinator/monitor.rs"]
mod monitor;
#[cfg(all(feature = "outside-tests", feature = "postgres"))]
pub mod postgres;
mod protocol;
#[cfg(all(feature = "outside-tests", feature = "postgres"))]
mod subsystem;

use std::sync::atomic::{AtomicU8, Ordering};

use crate::harness::{Folder, Server, wait_until};

/// An address that stays a server's own through its restarts: no other test listens on this host.
fn own_address(port: u16) -> String {
    static NEXT: AtomicU8 = AtomicU8::new(1);
    let [high, low] = (std::process::id() as u16).to_be_bytes();
    format!("127.{}.{low}.{}:{port}", high % 254 + 1, NEXT.fetch_add(1, Ordering::Relaxed))
}

fn serve(folder: &Folder, data: &str, settings: &[impl AsRef<str>]) -> Server {
    let data = folder.join(data).display().to_string();
    let settings = settings.iter().flat_map(|setting| ["--set", setting.as_ref()]);
    folder.serve(&["--data", &data].into_iter().chain(settings).collect::<Vec<_>>())
}

/// One system or a pair, whose active a test can kill.
struct Site {
    servers: Vec<Server>,
    settings: Vec<Vec<String>>,
    active: usize,
    launch: fn(&Folder, &str, &[String]) -> Server,
    folder: Folder,
}

impl Site {
    /// Starts a system for each list of settings. Two make a pair.
    fn new(folder: Folder, settings: Vec<Vec<String>>) -> Self {
        Self::launched_by(serve, folder, settings)
    }

    fn launched_by(
        launch: fn(&Folder, &str, &[String]) -> Server,
        folder: Folder,
        mut settings: Vec<Vec<String>>,
    ) -> Self {
        if settings.len() == 2 {
            for (at, settings) in settings.iter_mut().enumerate() {
                let witness = format!("xrf.witness=file:{}", folder.join("witness").display());
                let (id, peer) = (at + 1, own_address(9998));
                settings.extend([
                    witness,
                    format!("system.id=IMS{id}"),
                    format!("listen.peer={peer}"),
                ]);
                settings.push("xrf.timeout=10m".into());
            }
        }
        let mut site = Self { servers: Vec::new(), settings, active: 0, launch, folder };
        for at in 0..site.settings.len() {
            site.servers.push(site.start(at));
        }
        site.wait_for_protection();
        site
    }

    fn start(&self, at: usize) -> Server {
        (self.launch)(&self.folder, ["data", "second"][at], &self.settings[at])
    }

    fn active(&self) -> &Server {
        &self.servers[self.active]
    }

    fn wait_for_protection(&self) {
        let is_protected = |it: &Server| it.status().is_some_and(|it| it["protected"] == true);
        wait_until("a protected pair", || {
            self.servers.len() == 1 || self.servers.iter().all(is_protected)
        });
    }

    /// `kill -9`. The alternate takes over if there is one, and the system starts again.
    fn kill_active(&mut self) {
        let killed = self.active;
        self.servers[killed].kill();
        self.active = (killed + 1) % self.servers.len();
        let has_role = |it: &Server| it.status().is_some_and(|it| it["role"] == "active");
        wait_until("a takeover", || self.active == killed || has_role(self.active()));
        self.servers[killed] = self.start(killed);
        self.wait_for_protection();
    }
}

/// The values in one column of a command's rows.
fn column(server: &Server, command: &str, name: &str) -> Vec<String> {
    let reply = server.command(command);
    let cells = reply["rows"].as_array().into_iter().flatten().filter_map(|row| row.get(name));
    cells.map(|cell| cell.as_str().map_or_else(|| cell.to_string(), String::from)).collect()
}

/// The recovery tokens of all in-doubt units.
fn in_doubt(server: &Server) -> Vec<String> {
    column(server, "/DIS CCTL ALL INDOUBT", "RecoveryToken")
}

/// Enters a command that must fail, and gives its text.
fn refused(server: &Server, command: &str) -> String {
    let reply = server.post("/v1/commands", &[], serde_json::json!({ "command": command })).json();
    assert_ne!(reply["rc"], 0, "{command}: {reply}");
    reply["text"].to_string()
}
