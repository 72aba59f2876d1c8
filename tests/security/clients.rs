//! Where the command-line clients find credentials, and the gateway's care for whom it serves.

use downey::{BlockingClient, Client, Credentials};

use super::{GUEST, TELLER, secret, site, transact};
use crate::harness::{Folder, Process, assert_has, command, downey, run, wait_for};

#[test]
fn credentials_come_from_a_file_or_a_variable() {
    let (folder, server) = site(&[]);
    let token = secret(&server, "CRE TOKEN NAME(CRON) USERID(TELLER) EXPIRES(1D)");
    let file = folder.join("credentials").display().to_string();
    let to = format!("--to={}", server.address("http"));
    let send = || command(&["send", &to, "BALANCE 7"]);
    for text in [format!("\u{feff}{token}\r\n"), format!("teller:{}\n", TELLER.1)] {
        folder.write("credentials", text);
        assert_eq!(run(send().args(["--credentials", &file]), "").succeeds(), "OK 0\n");
        assert_eq!(run(send().env("DOWNEY_CREDENTIALS", &file), "").succeeds(), "OK 0\n");
    }
    assert_eq!(run(send().env("DOWNEY_TOKEN", &token), "").succeeds(), "OK 0\n");
    let client = Client::new([server.address("http")]).unwrap();
    let client = BlockingClient::new(client.with_credentials(Credentials::token(&token))).unwrap();
    assert_eq!(client.send("BALANCE 1").unwrap(), ["OK 0"]);
    run(send().env("DOWNEY_PASSWORD", TELLER.1), "").fails_with("DOWNEY_USER");
    run(send().args(["--credentials", "/dev/null"]), "").fails_with("USER:PASSWORD");

    folder.write("load.toml", "[[request]]\ntext = \"BALANCE 7\"\nreply = \"OK 0\"\n");
    let workload = format!("--workload={}", folder.join("load.toml").display());
    for protocol in [&[][..], &["--http"]] {
        let load = [&["load", &to, &workload, "--count=200", "--clients=8"], protocol].concat();
        run(command(&load).args(["--credentials", &file]), "").succeeds();
        downey(&load).fails_with("of the requests failed");
    }

    let change = |owner| {
        let mut command = command(&["password", &to, "--user=guest", owner]);
        run(command.env("DOWNEY_PASSWORD", GUEST.1), "It's (new) now\n")
    };
    assert_has(&change("TELLER").exits_with(1).stdout, "only an administrator");
    change("GUEST").succeeds();
    transact(&server, GUEST, "BALANCE 7").is_problem(401, "NOT_SIGNED_ON");
    transact(&server, (GUEST.0, "It's (new) now"), "BALANCE 7").is_problem(403, "DFS1292E");
}

#[test]
fn a_secured_gateway_passes_over_a_system_with_security_off() {
    let folder = Folder::with_defs(&[]);
    let server = folder.serve(&[]);
    let args = ["gateway", "--free-ports", "--secured", "--hold=500ms", server.address("http")];
    let gateway = Process::spawn(&mut command(&args));
    let at: serde_json::Value =
        wait_for("its address", || serde_json::from_str(&gateway.stdout()).ok());
    wait_for("its verdict", || {
        let refused =
            downey(&["cmd", "--to", at["http"].as_str().unwrap(), "QRY TRAN"]).exits_with(1);
        refused.stderr.contains("it has security off").then_some(())
    });
}
