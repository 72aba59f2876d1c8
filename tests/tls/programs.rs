//! curl, psql, s3270 and OpenSSL.

use std::process::Command;

use super::Site;
use super::systems::gateway;
use crate::harness::{Finished, assert_has, run};
use crate::screens::emulator::Emulator;

/// Runs a command line, whose words have no blanks, in the site's folder.
#[track_caller]
fn shell(site: &Site, line: &str, input: &str) -> Finished {
    let mut words = line.split_whitespace();
    let mut command = Command::new(words.next().unwrap());
    command.args(words).current_dir(site.0.path()).env_clear().env("HOME", site.0.path());
    run(command.env("PATH", std::env::var_os("PATH").unwrap()), input)
}

#[test]
fn curl_verifies_the_system_and_shows_a_certificate() {
    let site = Site::bank();
    let server = site.serve(&["tls.client_certificates=http"]);
    let curl = |flags: &str| {
        let url = format!("https://{}/v1/transactions", server.address("http"));
        shell(&site, &format!("curl -sS {flags} -d @- {url}"), r#"{"text":"BALANCE 1"}"#)
    };
    let flags = "--cacert tls/authority.pem --cert tls/client.pem --key tls/client.key";
    for version in ["--tls-max 1.2", "--tlsv1.3"] {
        assert_eq!(curl(&format!("{flags} {version}")).succeeds(), r#"{"segments":["OK 0"]}"#);
    }
    let _ = curl("").exits_with(60);
    assert_has(&curl("--cacert tls/authority.pem").stderr, "certificate required");
}

#[test]
fn psql_asks_for_tls() {
    let site = Site::bank();
    let server = site.serve(&[]);
    let psql = |options: &str| {
        let url = format!("postgresql://clerk@{}/bank?{options}", server.address("sql"));
        shell(
            &site,
            &format!("psql -XAt {url}"),
            "SELECT count(*) FROM accounts.account;\n\\conninfo\n",
        )
    };
    let output = psql("sslmode=verify-full&sslrootcert=tls/authority.pem").succeeds();
    assert!(output.starts_with("100\n"), "{output}");
    assert_has(&output, "TLSv1.3");
    assert_has(&psql("sslmode=disable").exits_with(2).stderr, "speaks only TLS");
}

#[test]
fn s3270_reaches_the_system_and_its_gateway() {
    let site = Site::bank();
    let server = site.serve(&[]);
    let gateway = gateway(&site, server.address("http"));
    for address in [server.address("tn3270"), gateway.address("tn3270")] {
        let port = address.rsplit_once(':').unwrap().1;
        let mut emulator = Emulator::with(&["-cafile", &site.file("tls/authority.pem")]);
        emulator.run(&format!("Connect(L:localhost:{port})"));
        assert_has(&emulator.run("Query(Tls)"), "secure host-verified");
        emulator.run(r#"String("BALANCE 1") Enter()"#);
        emulator.shows("OK 0");
    }
}

#[test]
fn openssl_verifies_every_listener() {
    let site = Site::bank();
    let server = site.serve(&["listen.dbctl=127.0.0.1:0", "msc.listen=true"]);
    let client = |listener: &str, flags: &str| {
        let address = server.address(listener);
        let verify =
            "-CAfile tls/authority.pem -verify_return_error -x509_strict -verify_ip 127.0.0.1";
        shell(&site, &format!("openssl s_client -brief -connect {address} {verify} {flags}"), "")
    };
    for (listener, flags) in [
        ("http", ""),
        ("connect", "-tls1_2"),
        ("tn3270", ""),
        ("dbctl", ""),
        ("sql", "-starttls postgres"),
        ("peer", "-tls1_2 -cert tls/system.pem -key tls/system.key"),
    ] {
        assert_has(&client(listener, flags).exits_with(0).stderr, "Verification: OK");
    }
    let _ = client("peer", "-tls1_2").exits_with(1);
    assert_has(&client("http", "-tls1_1 -cipher ALL@SECLEVEL=0").exits_with(1).stderr, "alert");
}

#[test]
fn an_rsa_chain_that_openssl_made_is_served() {
    let site = Site::bank();
    let make = |name: &str, rest: &str| {
        let new = format!("openssl req -x509 -nodes -newkey rsa:2048 -days 20000 -subj /CN={name}");
        shell(&site, &format!("{new} -keyout {name}.key -out {name}.pem {rest}"), "").succeeds()
    };
    make("root", "");
    make("middle", "-CA root.pem -CAkey root.key");
    let leaf = "-addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1";
    make("leaf", &format!("-CA middle.pem -CAkey middle.key {leaf}"));
    shell(&site, "openssl rsa -traditional -in leaf.key -out old.key", "").succeeds();
    site.0.write("chain.pem", site.0.read("leaf.pem") + &site.0.read("middle.pem"));
    let server = site.serve(&["tls.certificate=chain.pem", "tls.key=old.key"]);
    server.client("send", &["--tls-authority", &site.file("root.pem"), "BALANCE 1"]).succeeds();
}

#[test]
fn the_c_client_speaks_tls_if_it_was_built_for_that() {
    let site = Site::bank();
    site.issue("other", &[]);
    let server = site.serve(&["listen.dbctl=127.0.0.1:0", "tls.client_certificates=dbctl"]);
    for (program, flags) in [("plain", ""), ("secure", "-DDOWNEY_TLS -lssl -lcrypto")] {
        let mut compiler = Command::new("cc");
        compiler.current_dir(env!("CARGO_MANIFEST_DIR"));
        compiler.args([
            "-std=c11",
            "-Wall",
            "-Wextra",
            "-Werror",
            "-Iclients/c",
            "-o",
            &site.file(program),
        ]);
        compiler.args(["clients/c/downey_dbctl.c", "tests/two_phase/client.c"]);
        run(compiler.args(flags.split_whitespace()), "").succeeds();
    }
    let client = |program: &str, files: &str| {
        let mut command = Command::new(site.file(program));
        command.current_dir(site.0.path()).args(server.address("dbctl").split(':'));
        run(command.args(files.split_whitespace()), "")
    };
    client("plain", "").fails_with("speaks only TLS");
    client("plain", "tls/authority.pem").fails_with("without -DDOWNEY_TLS");
    client("secure", "other/authority.pem").fails_with("unable to get local issuer");
    client("secure", "tls/authority.pem").fails_with("certificate required");
    client("secure", "tls/authority.pem tls/client.pem tls/system.key").fails_with("no TLS");
    let all = "tls/authority.pem tls/client.pem tls/client.key";
    assert_has(&client("secure", all).succeeds(), "asked about 3");
    assert_eq!(site.client(&server, "send", &["BALANCE 2"]).succeeds(), "OK 8\n");
    site.issue("tls", &["--host", "bank.test"]);
    client("secure", all).fails_with("IP address mismatch");
}
