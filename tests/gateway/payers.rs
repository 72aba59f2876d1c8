//! Load that notices a failed, lost or repeated transaction.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::thread::{self, JoinHandle};

use downey::{BlockingClient, Client};

use super::Gateway;
use crate::harness::{Books, Server, wait_until};

/// Clients that each pay 1 into an account of their own, so each reply must be one more than the
/// last. A transaction that is lost or repeated shows at once.
#[derive(Default)]
pub struct Payers {
    stop: Arc<AtomicBool>,
    each: Vec<(Arc<AtomicU64>, JoinHandle<()>)>,
}

impl Payers {
    /// Four on each protocol at each gateway, and Rust clients that go straight to `systems`.
    pub fn start(gateways: &[Gateway], systems: &[&str]) -> Self {
        let mut payers = Self::default();
        for gateway in gateways.iter().flat_map(|gateway| [gateway; 4]) {
            let (mut http, mut connect) = (gateway.open("http"), gateway.open("connect"));
            payers.add(move |text| http.transact(text, None).unwrap().reply());
            payers.add(move |text| connect.connect_transact(text).unwrap().unwrap());
        }
        let addresses = gateways.iter().map(|gateway| gateway.address("http"));
        for client in [Client::new(systems.iter().copied()), Client::new(addresses)] {
            let client = BlockingClient::new(client.unwrap()).unwrap();
            payers.add(move |text| client.send(text).unwrap().concat());
        }
        payers.make_progress();
        payers
    }

    fn add(&mut self, mut enter: impl FnMut(&str) -> String + Send + 'static) {
        let text = format!("DEBCRED {} 1 1 1", self.each.len() + 1);
        let (stop, paid) = (self.stop.clone(), Arc::new(AtomicU64::new(0)));
        let count = paid.clone();
        let pay = move || {
            while !stop.load(SeqCst) {
                assert_eq!(enter(&text), format!("OK {}", paid.load(SeqCst) + 1));
                paid.fetch_add(1, SeqCst);
            }
        };
        self.each.push((count, thread::spawn(pay)));
    }

    pub fn make_progress(&self) {
        let goals = Vec::from_iter(self.each.iter().map(|(paid, _)| paid.load(SeqCst) + 10));
        for ((paid, thread), goal) in self.each.iter().zip(goals) {
            wait_until("every client to be served", || {
                assert!(!thread.is_finished(), "a client has failed");
                paid.load(SeqCst) >= goal
            });
        }
    }

    pub fn agree_with(mut self, active: &Server) {
        self.make_progress();
        self.stop.store(true, SeqCst);
        let mut history = 0;
        for (paid, thread) in self.each.drain(..) {
            thread.join().unwrap();
            history += paid.load(SeqCst);
        }
        assert_eq!(active.audit(), Books { sum: history as i64, history });
    }
}

impl Drop for Payers {
    fn drop(&mut self) {
        self.stop.store(true, SeqCst);
    }
}
