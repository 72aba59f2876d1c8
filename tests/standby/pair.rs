//! Two servers of one bank, and the clients that keep it busy.

use std::ops::{Index, IndexMut};
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::Duration;

use serde_json::json;

use crate::harness::{Books, Connection, Folder, Server, wait_for, wait_until};

const CLIENTS: usize = 3;
/// For tests in which silence is no failure, so that a busy machine causes no takeover.
pub const PATIENT: &str = "xrf.timeout=10m";

pub struct Pair {
    servers: Vec<Server>,
    pub settings: Vec<String>,
    load: Arc<Load>,
    clients: Vec<JoinHandle<()>>,
    pub folder: Folder,
}

#[derive(Default)]
struct Load {
    addresses: Mutex<Vec<String>>,
    balances: [AtomicU64; CLIENTS],
    stopping: AtomicBool,
    abandoned: AtomicBool,
}

impl Pair {
    /// One server, with a file witness unless `settings` name another, under load.
    pub fn half(settings: &[&str]) -> Self {
        let folder = Folder::bank();
        let witness = format!("xrf.witness=file:{}", folder.join("witness").display());
        let host = own_loopback_address();
        let [http, peer] = ["http", "peer"].map(|kind| format!("listen.{kind}={host}:0"));
        let usual = [&witness, &http, &peer, "store.checkpoint_after=64KiB", "regions.count=2"];
        let settings = usual.iter().chain(settings).map(ToString::to_string).collect();
        let (servers, load, clients) = Default::default();
        let mut pair = Self { servers, settings, load, clients, folder };
        pair.start(0);
        for client in 0..CLIENTS {
            let load = pair.load.clone();
            pair.clients.push(std::thread::spawn(move || load.deposit(client)));
        }
        pair.is_served();
        pair
    }

    /// A protected pair under load.
    pub fn new(settings: &[&str]) -> Self {
        let mut pair = Self::half(settings);
        pair.start(1);
        pair.protected_active();
        pair
    }

    pub fn data(&self, at: usize) -> String {
        self.folder.join(["data", "second", "third"][at]).display().to_string()
    }

    /// The arguments with which a server is started.
    pub fn arguments(&self, at: usize) -> Vec<String> {
        let (id, data) = (format!("system.id=IMS{}", at + 1), self.data(at));
        let settings = self.settings.iter().chain([&id]).flat_map(|set| ["--set", set]);
        ["--data", &data].into_iter().chain(settings).map(String::from).collect()
    }

    /// Starts a server, for the first time or again.
    pub fn start(&mut self, at: usize) {
        let arguments = self.arguments(at);
        let server = self.folder.serve(&arguments.iter().map(String::as_str).collect::<Vec<_>>());
        match self.servers.get_mut(at) {
            Some(place) => *place = server,
            None => self.servers.push(server),
        }
        let addresses = self.servers.iter().map(|server| server.address("http").into());
        *self.load.addresses.lock().unwrap() = addresses.collect();
    }

    pub fn has(&self, at: usize, role: &str, protected: bool) -> bool {
        self[at].status().is_some_and(|now| now["role"] == role && now["protected"] == protected)
    }

    /// Waits until one is the active and the other could take over; gives the first.
    pub fn protected_active(&self) -> usize {
        let is_it =
            |&at: &usize| self.has(at, "active", true) && self.has(1 - at, "alternate", true);
        wait_for("a protected active", || (0..2).find(is_it))
    }

    /// Waits until each client has had an answer to input that it sent from now on.
    pub fn is_served(&self) {
        for (balance, client) in self.load.balances.iter().zip(&self.clients) {
            let before = balance.load(SeqCst);
            wait_until("a deposit", || {
                assert!(!client.is_finished(), "a client got a wrong answer");
                balance.load(SeqCst) > before + 2
            });
        }
    }

    /// Ends the load; gives the books that the clients were promised.
    pub fn stop_load(&mut self) -> Books {
        self.is_served();
        self.load.stopping.store(true, SeqCst);
        wait_until("the last answers", || self.clients.iter().all(JoinHandle::is_finished));
        self.clients.drain(..).for_each(|client| client.join().unwrap());
        let history = self.load.balances.iter().map(|balance| balance.load(SeqCst)).sum();
        Books { sum: history as i64, history }
    }

    /// Requires that the pair heals, and that each of the two holds every deposit once.
    pub fn heals(mut self) {
        self.protected_active();
        let books = self.stop_load();
        let active = self.protected_active();
        assert_eq!(self[active].audit(), books);
        self[active].kill();
        wait_until("a takeover", || self.has(1 - active, "active", false));
        assert_eq!(self[1 - active].audit(), books);
    }
}

/// Clients go on calling a dead server's port, so no other test may come to listen there.
fn own_loopback_address() -> String {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    let [high, low] = (std::process::id() as u16).to_be_bytes();
    format!("127.{}.{low}.{}", high % 254 + 1, NEXT.fetch_add(1, SeqCst))
}

impl Load {
    /// Deposits 1 at a time into an account of its own, so the nth answer must be n.
    fn deposit(&self, client: usize) {
        let (account, mut target) = (client + 1, client);
        while !self.stopping.load(SeqCst) {
            let next = self.balances[client].load(SeqCst) + 1;
            let response = loop {
                let addresses = self.addresses.lock().unwrap().clone();
                let response = Connection::open(&addresses[target % addresses.len()]);
                let response = response.and_then(|mut connection| {
                    connection.stream.set_read_timeout(Some(Duration::from_secs(1)))?;
                    let text = format!("DEBCRED {account} {account} 1 1");
                    connection.transact(&text, Some(&format!("{account}-{next}")))
                });
                match response {
                    Ok(response) if response.status != 503 => break response,
                    _ if self.abandoned.load(SeqCst) => return,
                    _ => target += 1,
                }
                std::thread::sleep(Duration::from_millis(10));
            };
            assert_eq!(response.reply(), format!("OK {next}"));
            self.balances[client].store(next, SeqCst);
            std::thread::sleep(Duration::from_millis(5));
        }
    }
}

impl Drop for Pair {
    fn drop(&mut self) {
        self.load.stopping.store(true, SeqCst);
        self.load.abandoned.store(true, SeqCst);
    }
}

impl Index<usize> for Pair {
    type Output = Server;

    fn index(&self, at: usize) -> &Server {
        &self.servers[at]
    }
}

impl IndexMut<usize> for Pair {
    fn index_mut(&mut self, at: usize) -> &mut Server {
        &mut self.servers[at]
    }
}

/// Enters a command that must fail, and gives its text.
#[track_caller]
pub fn refused(server: &Server, command: &str) -> String {
    let reply = server.post("/v1/commands", &[], json!({ "command": command })).json();
    assert_ne!(reply["rc"], 0, "{command}: {reply}");
    reply["text"].to_string()
}
