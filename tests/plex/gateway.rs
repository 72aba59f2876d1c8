//! The gateway in front of a plex, with clients that never reconnect or retry.

use serde_json::{Value, json};

use super::Plex;
use crate::gateway::Gateway;
use crate::gateway::payers::Payers;
use crate::harness::{Folder, Server, Signal, wait_until};
use crate::screens::emulator::Emulator;

/// A column of the member's own row.
fn figure(member: &Server, column: &str) -> u64 {
    let id = member.status().unwrap()["id"].as_str().unwrap().to_owned();
    member.command(&format!("QRY MEMBER SHOW(ALL) ROUTE({id})"))["rows"][0][column]
        .as_u64()
        .unwrap()
}

#[track_caller]
fn gets_work(member: &Server) {
    let before = figure(member, "Processed");
    wait_until("the member to get work", || figure(member, "Processed") > before + 5);
}

fn command(gateway: &Gateway, text: &str) -> Value {
    let body = json!({ "command": text }).to_string();
    let reply = gateway.open("http").request("POST", "/v1/commands", &[], body).unwrap().json();
    assert_eq!(reply["rc"], 0, "{text}: {reply}");
    reply
}

#[test]
fn three_members_are_drained_and_restarted_in_turn_with_no_failed_request() {
    let plex = Plex::new();
    let mut members = [1, 2, 3].map(|number| plex.serve(number, &[]));
    // Each restart takes new ports, so in the end none of the addresses is one that was given.
    let gateways = [Gateway::serving(&[members[0].address("http")])];
    gateways[0].knows(&["IMS1", "IMS2", "IMS3"]);
    let mut terminal = Emulator::with(&[]);
    terminal.run(&format!("Connect(DESK1@{})", gateways[0].address("tn3270")));
    let payers = Payers::start(&gateways, &[members[1].address("http")]);
    members.iter().for_each(gets_work);
    assert!(members.iter().filter(|it| figure(it, "Sessions") > 0).count() > 1);
    for (at, name) in ["IMS1", "IMS2", "IMS3"].into_iter().enumerate() {
        command(&gateways[0], &format!("/STOP VGRS ROUTE({name})"));
        members[at].get("/readyz").is_problem(503, "DRAINED");
        // A 3270 terminal stays until the shutdown.
        let screens = || {
            let actors = members[at].command(&format!("QRY ACTOR ROUTE({name})")).to_string();
            u64::from(actors.contains("\"tn3270 "))
        };
        wait_until("its sessions to move", || figure(&members[at], "Sessions") == screens());
        members[at].terminate().succeeds();
        payers.make_progress();
        members[at] = plex.serve(at + 1, &[]);
        gets_work(&members[at]);
        wait_until("the terminal to be back", || {
            command(&gateways[0], "QRY NODE").to_string().contains("CON,")
        });
    }
    terminal.run(r#"Wait(Unlock) Clear() String("BALANCE 99") Enter()"#);
    terminal.shows("OK 0");
    assert_eq!(gateways[0].status().get("plex"), None);
    payers.agree_with(&members[0]);
}

#[test]
fn members_are_killed_and_frozen_with_no_failed_request() {
    let plex = Plex::new();
    let mut members = [1, 2, 3].map(|number| plex.serve(number, &["plex.timeout=2s"]));
    let addresses = members.each_ref().map(|member| member.address("http"));
    let gateways = [Gateway::serving(&addresses)];
    let payers = Payers::start(&gateways, &addresses);
    let mut idle = [(); 3].map(|()| gateways[0].open("connect"));
    let mut ask = || {
        for client in &mut idle {
            assert_eq!(client.connect_transact("BALANCE 99").unwrap().unwrap(), "OK 0");
        }
    };
    ask();
    members[0].kill();
    ask();
    payers.make_progress();
    members[1].signal(Signal::STOP);
    ask();
    payers.make_progress();
    members[1].signal(Signal::CONT);
    members[1].wait_for_output("PLX009");
    payers.agree_with(&members[2]);
}

#[test]
fn a_stranger_at_a_members_old_address_gets_no_work() {
    let (plex, other) = (Plex::new(), Folder::bank());
    let mut members = [1, 2].map(|number| plex.serve(number, &[]));
    let gateway = Gateway::serving(&[members[0].address("http"), "--hold", "200ms"]);
    gateway.knows(&["IMS1", "IMS2"]);
    members.iter_mut().for_each(|member| member.signal(Signal::STOP));
    members.iter_mut().for_each(|member| member.kill());
    let _stranger = other.serve(&["--set", &format!("listen.http={}", members[1].address("http"))]);
    wait_until("the stranger to be refused", || {
        let response = gateway.open("http").transact("BALANCE 1", None).unwrap();
        assert_eq!(response.status, 503);
        response.body.contains("does not share the data")
    });
}
