//! An IMSplex of real processes, on a real PostgreSQL.

mod changes;
mod commands;
mod demo;
mod engines;
mod failures;
mod gateway;
mod growth;
mod links;
mod moving;
mod refusals;

use std::sync::Mutex;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use crate::harness::{Books, Connection, Folder, Server, wait_for, wait_until};
use crate::two_phase::postgres::Postgres;

const CLIENTS: usize = 4;

/// The small bank, moved into a new plex.
pub struct Plex {
    pub folder: Folder,
    pub url: String,
    pub engine: Postgres,
}

impl Plex {
    pub fn new() -> Self {
        let (folder, engine) = (Folder::bank(), Postgres::new());
        let plex = Self { folder, url: engine.url(), engine };
        plex.folder.run("plex enter", &["--set", &plex.setting()]).succeeds();
        plex
    }

    pub fn setting(&self) -> String {
        format!("plex.url={}", self.url)
    }

    /// The arguments that make a command that of member `number`. Only a test of timeouts has one
    /// that a busy machine could reach.
    pub fn arguments(&self, number: usize, settings: &[&str]) -> Vec<String> {
        let own = [self.setting(), format!("system.id=IMS{number}"), "plex.timeout=1m".into()];
        let settings = own.into_iter().chain(settings.iter().map(|&it| it.into()));
        let data = self.folder.join(&format!("data{number}")).display().to_string();
        ["--data".into(), data]
            .into_iter()
            .chain(settings.flat_map(|it| ["--set".into(), it]))
            .collect()
    }

    pub fn serve(&self, number: usize, settings: &[&str]) -> Server {
        self.folder.serve(&borrowed(&self.arguments(number, settings)))
    }
}

fn borrowed(words: &[String]) -> Vec<&str> {
    words.iter().map(String::as_str).collect()
}

/// Clients that each deposit 1 after 1 into an account of their own. One that gets no answer
/// repeats its request, under the same key, at the next member.
#[derive(Default)]
struct Depositors {
    addresses: Mutex<Vec<String>>,
    balances: [AtomicU64; CLIENTS],
    stopping: AtomicBool,
}

impl Depositors {
    fn at(members: &[&Server]) -> Self {
        let clients = Self::default();
        clients.point_at(members);
        clients
    }

    /// Runs `story` under their load, and gives the books that they must leave.
    fn during(self, story: impl FnOnce(&Self)) -> Books {
        let clients = self;
        std::thread::scope(|scope| {
            let clients = &clients;
            (0..CLIENTS).for_each(|client| drop(scope.spawn(move || clients.deposit(client))));
            let _stop = Stop(&clients.stopping);
            clients.are_served();
            story(clients);
            clients.are_served();
        });
        let history: u64 = clients.balances.iter().map(|balance| balance.load(SeqCst)).sum();
        Books { sum: history as i64, history }
    }

    fn point_at(&self, members: &[&Server]) {
        *self.addresses.lock().unwrap() =
            members.iter().map(|it| it.address("http").into()).collect();
    }

    #[track_caller]
    fn are_served(&self) {
        for balance in &self.balances {
            let before = balance.load(SeqCst);
            wait_until("deposits", || {
                self.stopping.load(SeqCst) || balance.load(SeqCst) > before + 2
            });
        }
    }

    fn deposit(&self, client: usize) {
        let (_stop, balance, mut turn) = (Stop(&self.stopping), &self.balances[client], client);
        while !self.stopping.load(SeqCst) {
            let (text, next) = (format!("DEBCRED {} 1 1 1", client + 1), balance.load(SeqCst) + 1);
            let response = wait_for("an answer", || {
                let addresses = self.addresses.lock().unwrap().clone();
                let connection = Connection::open(&addresses[turn % addresses.len()]);
                let key = format!("{client}-{next}");
                let response = connection.and_then(|mut it| it.transact(&text, Some(&key)));
                let response = response.ok().filter(|response| response.status != 503);
                turn += usize::from(response.is_none());
                response
            });
            assert_eq!(response.reply(), format!("OK {next}"));
            balance.store(next, SeqCst);
        }
    }
}

/// Ends the clients, also when the test or one of them fails.
struct Stop<'f>(&'f AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}
