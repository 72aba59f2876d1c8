//! The project's own clients.

use downey::dbctl::{Adapter, Options};
use downey::testing::TestSystem;
use downey::{Application, BlockingClient, Call, CallResult, Client, Http, Tls, Unit};
use downey_tls::{Acceptor, Callers, Files, Lobby, Notice};
use downey_wire::connect::Status;
use tokio::io::AsyncReadExt;

use super::{Site, block_on, status, transact};
use crate::harness::{PATIENCE, assert_has, command, downey, run};
use crate::security::{ADMIN, secure};

const WORKLOAD: &str = "[[request]]\ntext = 'BALANCE 1'\nreply = 'OK 0'\n";

#[test]
fn every_command_speaks_tls() {
    let site = Site::bank();
    let server = site.serve(&[]);
    assert_eq!(site.client(&server, "send", &["BALANCE 1"]).succeeds(), "OK 0\n");
    assert_has(&site.client(&server, "cmd", &["/DIS TRAN DEBCRED"]).succeeds(), "DEBCRED");
    assert_has(&site.client(&server, "top", &["--once"]).succeeds(), "IMS1");
    site.0.write("load.toml", WORKLOAD);
    let load = ["--workload", &site.file("load.toml"), "--clients", "4", "--count", "50"];
    site.client(&server, "load", &load).succeeds();
    site.client(&server, "load", &[&load[..], &["--http"]].concat()).succeeds();

    let (url, authority) =
        (format!("https://{}/", server.address("http")), site.file("tls/authority.pem"));
    for (variable, to) in
        [("DOWNEY_TLS_AUTHORITY", server.address("http")), ("SSL_CERT_FILE", &url)]
    {
        let mut console = command(&["console", "--to", to]);
        assert_has(
            &run(console.env(variable, &authority), "/DIS TRAN AUDIT\n").succeeds(),
            "AUDIT",
        );
    }
    let client = Client::new([server.address("http")]).unwrap().with_tls(site.trust());
    assert_eq!(BlockingClient::new(client).unwrap().send("BALANCE 1").unwrap(), ["OK 0"]);
    assert_eq!(transact(server.address("connect"), &site.trust(), "BALANCE 1"), "OK 0");
}

#[test]
fn an_outside_call_trusts_whom_it_is_told_to() {
    let site = Site::bank();
    let server = site.serve(&[]);
    let http = Http::new(&format!("https://{}", server.address("http"))).unwrap();
    let ask = async |unit: &mut Unit<'_>, destination: String| {
        let call = Call::get("/v1/status").give_up_after(std::time::Duration::ZERO);
        unit.call_outside(&destination, call, "DONE")
    };
    let done = async |unit: &mut Unit<'_>, result: CallResult| {
        unit.send_to_lterm("DESK", &result.error.unwrap_or(result.body))
    };
    let application = Application::new()
        .destination("OWN", http.clone().with_tls(site.trust()))
        .destination("MACHINE", http.with_tls(Tls::trusting_machine()));
    let system = TestSystem::start(
        application.lterm("DESK").transaction("ASK", ask).transaction("DONE", done),
    );
    for (destination, result) in [("OWN", "IMS1"), ("MACHINE", "not from a trusted authority")] {
        system.text(&format!("ASK {destination}")).unwrap();
        assert_has(&system.output("DESK"), result);
    }
}

#[test]
fn a_client_can_check_its_files_before_it_connects() {
    let site = Site::bank();
    site.showing("tls/client").check().unwrap();
    let complaint = |tls: Tls| tls.check().unwrap_err().to_string();
    assert_has(&complaint(Tls::trusting(site.file("none"))), "none cannot be read");
    let (certificate, key) = (site.file("tls/client.pem"), site.file("tls/system.key"));
    assert_has(&complaint(site.trust().with_certificate(certificate, key)), "system.key");
}

#[test]
fn the_load_generator_shakes_hands_again_after_a_lost_connection() {
    let site = Site::bank();
    let server = site.serve(&[]);
    // This refusal ends its connection.
    let wrong = ["--datastore=NONE", "--clients=1", "--count=3", "--json"];
    let report = site.client(&server, "load", &wrong).exits_with(1).stdout;
    assert_has(&report, "no such datastore");
    assert_has(&report, r#""count":3"#);
}

#[test]
fn a_command_that_is_given_the_folder_needs_no_flags() {
    let site = Site::bank();
    site.issue("tls", &["--host", "bank.test"]);
    for settings in [&[][..], &["tls.client_certificates=http"]] {
        let _server = site.serve(settings);
        site.0.run("run", &["AUDIT"]).succeeds();
        site.0.run("dbrc", &["LIST.RECON"]).succeeds();
    }
}

#[test]
fn users_sign_on_over_tls() {
    let site = Site::bank();
    let server = site.serve(&["security.failure_delay=10ms"]);
    secure(&site.0);
    site.client(&server, "cmd", &["QRY TRAN"]).fails_with("NOT_SIGNED_ON");
    site.0.write("admin", format!("{}:{}", ADMIN.0, ADMIN.1));
    site.0.write("load.toml", WORKLOAD);
    let (admin, workload) =
        (format!("--credentials={}", site.file("admin")), site.file("load.toml"));
    site.client(&server, "cmd", &[&admin, "CRE PROFILE TYPE(TRAN) NAME(BALANCE) UPDATE(ADMIN)"])
        .succeeds();
    site.client(&server, "load", &[&admin, "--workload", &workload, "--clients=4", "--count=50"])
        .succeeds();
}

#[test]
fn a_client_says_what_is_wrong_with_a_server() {
    let site = Site::bank();
    site.issue("other", &[]);
    site.issue("tls", &["--host", "bank.test,10.1.2.3"]);
    let server = site.serve(&[]);
    let other = ["--tls-authority", &site.file("other/authority.pem"), "BALANCE 1"];
    server.client("send", &other).fails_with("is not from a trusted authority");
    site.client(&server, "send", &["BALANCE 1"])
        .fails_with("is not for 127.0.0.1, but for [bank.test, 10.1.2.3]");
    server
        .client("send", &["--tls-authority", &site.file("none"), "X"])
        .fails_with("none cannot be read");
    drop(server);
    let plain = site.serve(&["tls.plain=http,connect"]);
    site.client(&plain, "send", &["BALANCE 1"]).fails_with("it does not speak TLS");
    let load = ["load", "--connect", plain.address("connect"), "--tls"];
    downey(&load).fails_with("not speak TLS");
    assert_eq!(plain.transact("BALANCE 1"), "OK 0");
}

#[test]
fn plain_text_is_refused_in_each_listeners_own_words() {
    let site = Site::bank();
    let mut server = site.serve(&["listen.dbctl=127.0.0.1:0", "tls.handshake_timeout=2s"]);
    let terminal = server.open("tn3270");
    server.client("send", &["DEBCRED 1 1 1 1"]).fails_with("TLS_REQUIRED");
    server.wait_for_output("on listen.http: it sent plain text");
    let answer = server.open("connect").connect_transact("DEBCRED 1 1 1 1").unwrap();
    assert_eq!(answer, Err(Status::BAD_CONTENTS));
    let options = Options::new("CICS1".parse().unwrap(), [server.address("dbctl")]);
    let refusal = Adapter::start(options, |_| None).wait_until_ready().unwrap_err();
    assert_has(&refusal.to_string(), "speaks only TLS");
    assert_has(&String::from_utf8_lossy(&terminal.until_closed()), "speaks only TLS");
    #[cfg(feature = "sql")]
    for (bytes, reason) in [
        (&b"\0\0\0\x10\0\x03\0\0user\0a\0\0"[..], "speaks only TLS"),
        // What follows a request for TLS in the clear must never count as part of the session.
        (b"\0\0\0\x08\x04\xD2\x16\x2F\0\0\0\x10\0\x03\0\0user\0a\0\0", "plain text followed"),
    ] {
        let mut sql = server.open("sql");
        sql.write(bytes).unwrap();
        assert_has(&String::from_utf8_lossy(&sql.until_closed()), reason);
    }
    assert_eq!(site.client(&server, "send", &["BALANCE 1"]).succeeds(), "OK 0\n");
}

#[test]
fn a_listener_can_ask_clients_for_certificates() {
    let site = Site::bank();
    site.issue("other", &["--client"]);
    let now = std::time::SystemTime::now();
    site.issue_dated("old", now - 2 * super::DAY..now - super::DAY);
    let server = site.serve(&["listen.dbctl=127.0.0.1:0", "tls.client_certificates=http,dbctl"]);
    site.client(&server, "send", &["BALANCE 1"])
        .fails_with("takes only clients with a certificate");
    let (certificate, key) = (site.file("tls/client.pem"), site.file("tls/client.key"));
    site.client(
        &server,
        "send",
        &["--tls-certificate", &certificate, "--tls-key", &key, "BALANCE 1"],
    )
    .succeeds();
    for (name, reason) in
        [("other/client", "does not trust the authority"), ("tls/old", "expired at")]
    {
        assert_has(
            &status(server.address("http"), site.showing(name)).unwrap_err().to_string(),
            reason,
        );
    }
    assert_eq!(transact(server.address("connect"), &site.trust(), "BALANCE 1"), "OK 0");

    let start = |tls: Tls| {
        let mut options = Options::new("CICS1".parse().unwrap(), [server.address("dbctl")]);
        options.tls = Some(tls);
        Adapter::start(options, |_| None)
    };
    let coordinator = start(site.showing("tls/client"));
    coordinator.wait_until_ready().unwrap();
    for _ in 0..3 {
        assert_eq!(coordinator.command("/DISPLAY TRAN ALL").unwrap().0, 0);
    }
    for (tls, reason) in [
        (Tls::trusting(site.file("other/authority.pem")), "not from a trusted authority"),
        (site.trust(), "takes only clients with a certificate"),
    ] {
        assert_has(&start(tls).wait_until_ready().unwrap_err().to_string(), reason);
    }
}

#[test]
fn spans_go_to_a_collector_over_https() {
    let site = Site::bank();
    let files = Files {
        identity: Some((site.0.join("tls/system.pem"), site.0.join("tls/system.key"))),
        authority: None,
    };
    let lobby = Lobby::open(1, PATIENCE).unwrap();
    let acceptor =
        Acceptor::new("otlp", files, Callers::Anyone, Notice::default(), &lobby).unwrap();
    block_on(async {
        let collector = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let server =
            site.serve(&[&format!("monitor.otlp=https://{}", collector.local_addr().unwrap())]);
        site.client(&server, "send", &["BALANCE 1"]).succeeds();
        let (stream, peer) =
            tokio::time::timeout(PATIENCE, collector.accept()).await.unwrap().unwrap();
        let mut start = [0; 15];
        acceptor.accept(stream, peer).read_exact(&mut start).await.unwrap();
        assert_eq!(&start, b"POST /v1/traces");
    });
}
