//! etcd as the witness. These tests need `etcd` on the path.

use std::net::TcpListener;
use std::process::Command;

use downey_runtime::Env;
use downey_runtime::env::Thread;
use downey_xrf::witness::{self, Member, Record};

use super::failures::kill_and_freeze_the_active;
use super::pair::{PATIENT, Pair};
use crate::harness::{Folder, Process, Signal, wait_until};

struct Etcd {
    process: Process,
    url: String,
    _folder: Folder,
}

impl Etcd {
    fn start() -> Self {
        let sockets = [(); 2].map(|()| TcpListener::bind("127.0.0.3:0").unwrap());
        let [client, peer] = sockets.map(|socket| socket.local_addr().unwrap());
        let folder = Folder::empty();
        let process = Process::spawn(Command::new("etcd").args([
            format!("--data-dir={}", folder.join("etcd").display()),
            format!("--listen-client-urls=http://{client}"),
            format!("--advertise-client-urls=http://{client}"),
            format!("--listen-peer-urls=http://{peer}"),
            format!("--initial-advertise-peer-urls=http://{peer}"),
            format!("--initial-cluster=default=http://{peer}"),
        ]));
        let url = format!("etcd://{client}/bank");
        let witness = witness::open(&Env::real(), &url).unwrap();
        wait_until("etcd", || Thread::new().unwrap().run(witness.read()).is_ok());
        Self { process, url, _folder: folder }
    }

    fn setting(&self) -> String {
        format!("xrf.witness={}", self.url)
    }
}

#[test]
fn of_two_swaps_from_one_record_exactly_one_succeeds() {
    let etcd = Etcd::start();
    let witness = witness::open(&Env::real(), &etcd.url).unwrap();
    Thread::new().unwrap().run(async {
        let mut current = None;
        for version in 1..=5 {
            let [a, b] = [1, 2].map(|id| {
                let active = Member { id, ..Member::default() };
                Record { version, lineage: u64::MAX, epoch: version, active, alternate: None }
            });
            let from = current.as_ref();
            let answers = tokio::try_join!(witness.swap(from, &a), witness.swap(from, &b)).unwrap();
            current = witness.read().await.unwrap();
            assert!(current == Some(a) || current == Some(b));
            assert_eq!(answers, (current.clone(), current.clone()));
        }
    });
}

#[test]
fn a_killed_active_and_a_frozen_one_are_replaced_and_rejoin() {
    let etcd = Etcd::start();
    kill_and_freeze_the_active(Pair::new(&[&etcd.setting()])).heals();
}

#[test]
fn with_etcd_down_a_healthy_pair_works_and_a_takeover_waits() {
    let mut etcd = Etcd::start();
    let mut pair = Pair::new(&[&etcd.setting(), PATIENT]);
    etcd.process.signal(Signal::STOP);
    pair.is_served();
    pair[0].kill();
    pair[1].wait_for_output("XRF006");
    assert_eq!(pair[1].status().unwrap()["role"], "alternate");
    etcd.process.signal(Signal::CONT);
    pair.is_served();
    pair.start(0);
    pair.heals();
}
