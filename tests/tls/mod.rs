//! TLS on every listener, between systems, and in every client.

mod clients;
mod files;
mod handshakes;
#[cfg(all(feature = "outside-tests", feature = "sql"))]
mod programs;
mod systems;

use std::time::{Duration, SystemTime};

use downey::Tls;
use downey_tls::{Authority, Purpose};
use downey_wire::connect::{self, Header};
use downey_wire::http::{Client, ClientError, Role, Status};

use crate::harness::{Finished, Folder, Server, downey, wait_until};

const SETTINGS: &str = "[tls]\ncertificate = 'tls/system.pem'\nkey = 'tls/system.key'\n\
                        authority = 'tls/authority.pem'\n";
const DAY: Duration = Duration::from_secs(24 * 3600);

/// A system folder with certificates in `tls/`, and settings that use them.
struct Site(Folder);

fn block_on<T>(future: impl Future<Output = T>) -> T {
    downey_runtime::env::Thread::new().unwrap().run(future)
}

fn status(address: &str, tls: Tls) -> Result<Status, ClientError> {
    block_on(async { Client::connect_with(address, Some(tls)).await?.status().await })
}

/// Enters a transaction over IMS Connect.
fn transact(address: &str, tls: &Tls, text: &str) -> String {
    block_on(async {
        let header = Header::new("IMS1".parse().unwrap());
        let mut client = connect::Client::connect_with(address, Some(tls), header).await.unwrap();
        client.transact([text]).await.unwrap().text().concat()
    })
}

impl Site {
    fn bank() -> Self {
        Self::new(Folder::bank())
    }

    fn new(folder: Folder) -> Self {
        folder.write("downey.toml", folder.read("downey.toml") + SETTINGS);
        let site = Self(folder);
        site.issue("tls", &[]);
        site.issue("tls", &["--client"]);
        site
    }

    fn file(&self, name: &str) -> String {
        self.0.join(name).display().to_string()
    }

    /// Runs `downey certificates` on a folder within the site's.
    fn issue(&self, folder: &str, args: &[&str]) -> String {
        downey(&[&["certificates", &self.file(folder)], args].concat()).succeeds()
    }

    /// Writes `tls/NAME.pem` and its key, for a system on this machine, with any dates.
    fn issue_dated(&self, name: &str, validity: std::ops::Range<SystemTime>) {
        let authority = Authority::open(&self.0.join("tls/authority.key")).unwrap();
        let issued =
            authority.issue(name, Purpose::System(&["127.0.0.1".into()]), validity).unwrap();
        self.0.write(&format!("tls/{name}.key"), issued.key);
        self.0.write(&format!("tls/{name}.pem"), issued.certificate);
    }

    fn trust(&self) -> Tls {
        Tls::trusting(self.file("tls/authority.pem"))
    }

    /// A client that shows `NAME.pem`.
    fn showing(&self, name: &str) -> Tls {
        self.trust()
            .with_certificate(self.file(&format!("{name}.pem")), self.file(&format!("{name}.key")))
    }

    /// Starts a system on a data folder, and does not wait for it.
    fn spawn(&self, data: &str, settings: &[&str]) -> Server {
        let mut command = self.0.command("serve", &["--free-ports", "--data", &self.file(data)]);
        command.args(settings.iter().flat_map(|setting| ["--set", setting]));
        Server::spawn(&mut command, &self.0.join(data))
    }

    fn serve(&self, settings: &[&str]) -> Server {
        let mut server = self.spawn("data", settings);
        server.wait_for_output("DFS994I");
        server
    }

    fn wait_for_role(&self, server: &Server, role: Role, protected: bool) {
        wait_until("a role", || {
            let status = status(server.address("http"), self.trust());
            status.is_ok_and(|status| (status.role, status.protected) == (role, protected))
        });
    }

    /// Runs a client command that trusts the site's authority.
    #[track_caller]
    fn client(&self, server: &Server, subcommand: &str, args: &[&str]) -> Finished {
        server.client(
            subcommand,
            &[&["--tls-authority", &self.file("tls/authority.pem")], args].concat(),
        )
    }
}
