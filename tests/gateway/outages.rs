//! Clients that never reconnect or retry, through every kind of outage.

use downey::{BlockingClient, Client};

use super::Gateway;
use super::payers::Payers;
use crate::harness::{Folder, Server, Signal, assert_has, downey, wait_until};

/// Starts `folder` again at the HTTP address of its last life.
fn restart(folder: &Folder, old: &Server, args: &[&str]) -> Server {
    let http = format!("listen.http={}", old.address("http"));
    folder.serve(&[args, &["--set", &http]].concat())
}

#[test]
fn a_single_system_is_killed_and_stopped_behind_two_gateways() {
    let folder = Folder::bank();
    let mut server = folder.serve(&[]);
    let address = server.address("http").to_owned();
    let gateways = [Gateway::start(&[&address]), Gateway::start(&[&address])];
    let mut idle = gateways[0].open("connect");
    assert_eq!(idle.connect_transact("BALANCE 99").unwrap().unwrap(), "OK 0");
    let payers = Payers::start(&gateways, &[&address]);
    for orderly in [false, true, false] {
        if orderly {
            drop(server.terminate().succeeds())
        } else {
            server.kill()
        }
        server = restart(&folder, &server, &[]);
        payers.make_progress();
    }
    payers.agree_with(&server);
    assert_eq!(idle.connect_transact("BALANCE 99").unwrap().unwrap(), "OK 0");
}

/// Two systems with different ids, and a gateway of each kind. The first system is the active.
struct Pair {
    payers: Payers,
    gateways: [Gateway; 2],
    servers: [Server; 2],
    folders: [Folder; 2],
    witness: String,
}

impl Pair {
    fn under_load() -> Self {
        let folders = [Folder::bank(), Folder::unloaded_bank()];
        let url = format!("file:{}", folders[0].join("witness").display());
        let witness = format!("xrf.witness={url}");
        let servers = [0, 1].map(|n| folders[n].serve(&Self::args(&witness, n)));
        let systems = servers.each_ref().map(|server| server.address("http"));
        let gateways = [Gateway::start(&systems), Gateway::start(&["--witness", &url])];
        let pair = Self {
            payers: Payers::start(&gateways, &systems),
            gateways,
            servers,
            folders,
            witness,
        };
        pair.settles_on(0);
        pair
    }

    fn args(witness: &str, n: usize) -> [&str; 4] {
        ["--set", witness, "--set", ["system.id=IMS1", "system.id=IMS2"][n]]
    }

    fn rejoin(&mut self, n: usize) {
        self.servers[n] =
            restart(&self.folders[n], &self.servers[n], &Self::args(&self.witness, n));
    }

    fn settles_on(&self, n: usize) {
        wait_until("a protected active", || {
            self.servers[n]
                .status()
                .is_some_and(|it| it["role"] == "active" && it["protected"] == true)
        });
        self.payers.make_progress();
        for gateway in &self.gateways {
            assert_eq!(gateway.status()["id"], ["IMS1", "IMS2"][n]);
        }
    }
}

#[test]
fn each_system_of_a_pair_is_killed_in_turn() {
    let mut pair = Pair::under_load();
    for active in [0, 1] {
        pair.servers[active].kill();
        pair.payers.make_progress();
        pair.rejoin(active);
        pair.settles_on(1 - active);
    }
    pair.payers.agree_with(&pair.servers[0]);
}

#[test]
fn the_active_freezes_and_wakes() {
    let mut pair = Pair::under_load();
    pair.servers[0].signal(Signal::STOP);
    pair.payers.make_progress();
    pair.servers[0].signal(Signal::CONT);
    pair.settles_on(1);
    pair.payers.agree_with(&pair.servers[1]);
}

#[test]
fn a_switch_is_ordered_through_the_gateway_and_happens_once() {
    let pair = Pair::under_load();
    for (gateway, next) in pair.gateways.iter().zip([1, 0]) {
        let client = BlockingClient::new(Client::new([gateway.address("http")]).unwrap()).unwrap();
        let reply = client.command("/SWITCH SYSTEM ACTIVE").unwrap();
        assert_eq!(reply.rc, 0, "{reply:?}");
        pair.settles_on(next);
    }
    pair.payers.agree_with(&pair.servers[0]);
}

#[test]
fn the_demo_shows_a_takeover() {
    let shown = downey(&["demo", "--takeover"]).succeeds();
    for line in ["IMS2 is the active", "0 errors and 0 lost connections", "The books balance."] {
        assert_has(&shown, line);
    }
}
