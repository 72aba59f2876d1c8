//! Pairs, trackers, links and gateways.

use downey_wire::http::Role;

use super::{Site, status, transact};
use crate::gateway::Gateway;
use crate::harness::{Folder, Server, assert_has, downey, wait_until};

/// A gateway with the site's certificate, which trusts the site's authority.
pub fn gateway(site: &Site, systems: &str) -> Gateway {
    let settings =
        [("certificate", "system.pem"), ("key", "system.key"), ("authority", "authority.pem")];
    let settings =
        settings.map(|(key, file)| format!("--set=tls.{key}={}/{file}", site.file("tls")));
    let gateway = Gateway::start(&[systems, &settings[0], &settings[1], &settings[2]]);
    wait_until("the gateway to find the active", || {
        status(gateway.address("http"), site.trust()).unwrap().role == Role::Active
    });
    gateway
}

#[test]
fn a_pair_behind_a_gateway_takes_over() {
    let site = Site::bank();
    let witness = format!("xrf.witness=file:{}", site.file("witness"));
    let paired = [&witness, "xrf.timeout=10m", "tls.client_certificates=connect"];
    let mut first = site.serve(&paired);
    let second = site.spawn(
        "second",
        &[&paired[..], &["system.id=IMS2", "tls.plain=connect", "tls.client_certificates="]]
            .concat(),
    );
    site.wait_for_role(&first, Role::Active, true);
    site.wait_for_role(&second, Role::Alternate, true);
    let gateway = gateway(&site, &format!("{},{}", first.address("http"), second.address("http")));
    let deposit = || transact(gateway.address("connect"), &site.trust(), "DEBCRED 1 1 1 1");
    assert_eq!(deposit(), "OK 1");
    first.kill();
    assert_eq!(deposit(), "OK 2");
    let (to, authority) = (gateway.address("http"), site.file("tls/authority.pem"));
    assert_eq!(
        downey(&["send", "--to", to, "--tls-authority", &authority, "BALANCE 1"]).succeeds(),
        "OK 2\n"
    );
    downey(&["send", "--to", to, "BALANCE 1"]).fails_with("TLS_REQUIRED");
}

#[test]
fn only_a_system_that_belongs_gets_the_log() {
    let site = Site::bank();
    site.issue("other", &[]);
    site.issue("tls", &["--name", "stranger", "--host", "stranger.test"]);
    let witness = format!("xrf.witness=file:{}", site.file("witness"));
    let mut active = site.serve(&[&witness, "tls.peers=localhost"]);
    let follows = format!("rsr.active={}", active.address("peer"));
    let tracker = |data: &str, name: &str| {
        let (certificate, key) =
            (format!("tls.certificate={name}.pem"), format!("tls.key={name}.key"));
        site.spawn(data, &[&follows, &certificate, &key])
    };
    for (name, reason) in [
        ("tls/stranger", "it refuses our certificate"),
        ("tls/client", "it refuses our certificate"),
        ("other/system", "it does not trust the authority"),
    ] {
        let mut refused = tracker("refused", name);
        refused.wait_for_output(reason);
        assert!(!refused.stderr().contains("copying"));
    }
    active.wait_for_output("none of the names in tls.peers");
    site.spawn("refused", &[&follows, "tls.plain=peer"]).wait_for_output("speaks only TLS");
    site.spawn("refused", &[&follows, "tls.authority=other/authority.pem"])
        .wait_for_output("not from a trusted authority");
    tracker("tracker", "tls/system").wait_for_output("following the log");
}

#[test]
fn a_users_certificate_cannot_stand_for_a_system() {
    let site = Site::new(Folder::unloaded_bank());
    let mut server = site.serve(&["msc.listen=true"]);
    let refusal = status(server.address("peer"), site.showing("tls/client")).unwrap_err();
    assert_has(&refusal.to_string(), "it refuses our certificate");
    server.wait_for_output("is meant for another use");
}

#[test]
fn a_link_carries_transactions() {
    let site = Site::bank();
    let enter = |server: &Server, command: &str| site.client(server, "cmd", &[command]).succeeds();
    let back = site.serve(&["msc.listen=true"]);
    enter(&back, "CREATE MSPLINK NAME(FRONT)");
    enter(&back, "CREATE MSLINK NAME(FRONT) SET(PARTNER(AB),MSPLINK(FRONT))");
    enter(&back, "CREATE MSNAME NAME(FRONT) SET(MSLINK(FRONT),SIDR(2),SIDL(1))");
    enter(&back, "/RSTART LINK 1");
    let source = "TOBACK   MSPLINK TYPE=TCPIP,NAME=IMS1\n         MSLINK PARTNER=AB,MSPLINK=TOBACK\nPATH     MSNAME SYSID=(1,2)\n";
    site.0.write("defs/link.stage1", source);
    let partner = format!("msc.partners.IMS1={}", back.address("peer"));
    let mut front = site.spawn("front", &["system.id=FRONT", &partner]);
    front.wait_for_output("DFS994I");
    for command in
        ["/STOP TRAN DEBCRED", "/MSASSIGN TRAN DEBCRED MSNAME PATH", "/START TRAN DEBCRED"]
    {
        enter(&front, command);
    }
    assert_eq!(site.client(&front, "send", &["DEBCRED 1 1 1 7"]).succeeds(), "OK 7\n");
    assert_eq!(site.client(&back, "send", &["BALANCE 1"]).succeeds(), "OK 7\n");
}
