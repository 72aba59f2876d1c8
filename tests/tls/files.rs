//! Certificates and keys: making them, mistakes in them, and renewing them.

use std::os::unix::fs::PermissionsExt;
use std::time::SystemTime;

use downey::Tls;
use downey_wire::connect::{Client, Header};

use super::{DAY, Site, block_on, status};
use crate::harness::{Folder, assert_has, downey, run};

#[test]
fn the_command_prints_settings_that_work() {
    let site = Site(Folder::bank());
    site.0.write("downey.toml", site.0.read("downey.toml") + &site.issue("tls", &[]));
    let authority = site.0.read("tls/authority.pem");
    site.issue("tls", &["--name", "ims2", "--host", "*.bank.test"]);
    assert_eq!(site.0.read("tls/authority.pem"), authority);
    for private in ["tls", "tls/authority.key", "tls/ims2.key"] {
        assert_eq!(site.0.join(private).metadata().unwrap().permissions().mode() & 0o077, 0);
    }
    let server = site.serve(&[]);
    assert_eq!(site.client(&server, "send", &["BALANCE 1"]).succeeds(), "OK 0\n");

    let folder = site.file("tls");
    downey(&["certificates", &folder, "--host", "a:80"]).fails_with("is no host");
    let _ = downey(&["certificates", &folder, "--name", "authority"]).exits_with(2);
    std::fs::remove_file(site.file("tls/authority.key")).unwrap();
    downey(&["certificates", &folder]).fails_with("has no authority.key");
}

#[test]
fn an_unfit_file_stops_the_start_and_is_named() {
    let site = Site::new(Folder::unloaded_bank());
    let (now, key) = (SystemTime::now(), site.0.read("tls/system.key"));
    site.issue_dated("old", now - 2 * DAY..now - DAY);
    site.issue_dated("early", now + DAY..now + 2 * DAY);
    site.0.write("locked.key", key.replace("PRIVATE", "ENCRYPTED PRIVATE"));
    site.0.write("cut.key", &key[..100]);
    site.0.write("cut.pem", "-----BEGIN CERTIFICATE-----\nMIIB\n-----END CERTIFICATE-----\n");
    for (settings, reason) in [
        ("tls.certificate=none.pem", "none.pem cannot be read"),
        ("tls.certificate=tls", "it is not a file"),
        ("tls.certificate=tls/system.key", "system.key holds no certificate"),
        ("tls.certificate=cut.pem", "cut.pem is damaged"),
        ("tls.certificate=tls/old.pem tls.key=tls/old.key", "old.pem expired at"),
        ("tls.certificate=tls/early.pem tls.key=tls/early.key", "early.pem is not valid before"),
        ("tls.key=tls/client.key", "client.key does not belong to the first certificate"),
        ("tls.key=tls/system.pem", "system.pem holds no private key"),
        ("tls.key=locked.key", "locked.key has a passphrase"),
        ("tls.key=cut.key", "cut.key is damaged"),
        ("tls.key=", "tls.key is out of range"),
        ("tls.authority=downey.toml", "downey.toml holds no certificate"),
        ("tls.authority= msc.listen=true", "Set tls.authority"),
        ("tls.peers=a:1 msc.listen=true", "Give a host, and no port"),
        ("tls.plain=htp", "tls.plain is out of range"),
        ("tls.plain=sql tls.client_certificates=sql", "tls.client_certificates is out of range"),
    ] {
        let args = settings.split(' ').flat_map(|setting| ["--set", setting]);
        let ended = site.0.run("serve", &Vec::from_iter(args.chain(["--free-ports"])));
        assert!(!ended.stderr.contains(key.lines().nth(1).unwrap()), "{settings} shows the key");
        ended.fails_with(reason);
    }
}

#[test]
fn files_as_people_save_them_are_read() {
    let site = Site::bank();
    let both = site.0.read("tls/system.pem") + "Bag Attributes\n" + &site.0.read("tls/system.key");
    site.0.write("both.pem", format!("\u{feff}{}", both.replace('\n', " \r\n\t")));
    let server = site.serve(&["tls.certificate=both.pem", "tls.key=both.pem"]);
    status(server.address("http"), site.trust()).unwrap();
}

#[test]
fn a_renewal_needs_no_restart_and_ends_no_connection() {
    let site = Site::bank();
    site.issue("tls", &["--days", "3"]);
    site.issue("next", &[]);
    let mut server = site.serve(&["console.disk_reserve=0"]);
    let findings = || site.client(&server, "doctor", &[]).exits_with(1).stdout;
    assert_has(&findings(), "system.pem, which lasts 3 days more");
    let (renewed, http) = (Tls::trusting(site.file("next/authority.pem")), server.address("http"));
    let thread = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let (header, old) = (Header::new("IMS1".parse().unwrap()), site.trust());
    let connecting = Client::connect_with(server.address("connect"), Some(&old), header);
    let mut client = thread.block_on(connecting).unwrap();

    site.0.write("tls/system.pem", site.0.read("next/system.pem"));
    assert_has(&findings(), "system.key does not belong");
    status(http, renewed.clone()).unwrap_err();
    site.0.write("tls/system.key", site.0.read("next/system.key"));
    status(http, site.trust()).unwrap_err();
    let doctor = block_on(async {
        downey_wire::http::Client::connect_with(http, Some(renewed))
            .await?
            .command("QRY HEALTH")
            .await
    });
    assert_eq!(doctor.unwrap().rc, 0);
    assert_eq!(thread.block_on(client.transact(["DEBCRED 1 1 1 5"])).unwrap().text(), ["OK 5"]);
    server.wait_for_output("TLS002");
}

#[test]
fn a_client_refuses_a_certificate_that_expires_while_the_system_runs() {
    let site = Site::bank();
    let server = site.serve(&[]);
    let now = SystemTime::now();
    site.issue_dated("system", now - DAY..now + std::time::Duration::from_secs(5));
    let refusal = crate::harness::wait_for("its end", || {
        std::thread::sleep(std::time::Duration::from_millis(100));
        status(server.address("http"), site.trust()).err()
    });
    assert_has(&refusal.to_string(), "its certificate expired at");
}

/// A system stands in for the service, so any answer shows that the handshake has succeeded.
#[test]
fn a_bucket_is_trusted_by_the_machine_or_by_the_setting() {
    let (site, copied) = (Site::bank(), Folder::bank());
    let (server, authority) = (site.serve(&[]), site.file("tls/authority.pem"));
    let endpoint = format!("recovery.s3_endpoint=https://{}", server.address("http"));
    site.issue("other", &[]);
    for (setting, of_machine, reason) in [
        ("", "other/authority.pem", "invalid peer certificate"),
        ("", "tls/authority.pem", "the service answered"),
        (&*authority, "other/authority.pem", "the service answered"),
        ("none.pem", "tls/authority.pem", "none.pem cannot be read"),
    ] {
        let setting = format!("tls.authority={setting}");
        let settings = ["recovery.copies=s3://backup/copies", &*endpoint, &*setting];
        let mut copy = copied.command("db copy", settings.map(|it| ["--set", it]).as_flattened());
        copy.env("AWS_ACCESS_KEY_ID", "test-key").env("AWS_SECRET_ACCESS_KEY", "test-secret");
        copy.env("SSL_CERT_FILE", site.file(of_machine));
        run(copy.env_remove("AWS_SESSION_TOKEN"), "").fails_with(reason);
    }
}
