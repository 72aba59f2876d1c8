//! A running system, as the client commands reach it.

use std::path::PathBuf;
use std::time::Duration;

use downey_tls::{Tls, TlsArgs};
use downey_wire::http::{Client, Problem, Response};
use serde::de::DeserializeOwned;

use super::credentials::Identity;
use super::{Failure, Outcome};

pub const DEFAULT_ADDRESS: &str = "127.0.0.1:8080";

#[derive(clap::Args, Clone)]
pub struct Remote {
    /// The system's HTTP listener
    #[arg(long, value_name = "HOST:PORT", default_value = DEFAULT_ADDRESS, value_parser = address)]
    to: String,
    /// How long to wait for a reply
    // By default the server gives up first, and says what became of the input.
    #[arg(long, value_name = "TIME", default_value = "150s", value_parser = time)]
    timeout: Duration,
    #[command(flatten)]
    tls: TlsArgs,
    #[command(flatten)]
    pub identity: Identity,
}

impl Remote {
    pub fn address(&self) -> &str {
        TlsArgs::bare(&self.to)
    }

    pub async fn connect(&self) -> Outcome<Client> {
        let mut client =
            Client::connect_with(self.address(), self.tls.for_address(&self.to)?).await?;
        client.timeout = self.timeout;
        self.identity.present(client).await
    }
}

/// The JSON of a response, or else its problem.
pub fn answer<T: DeserializeOwned>(response: &Response) -> Outcome<T> {
    let foreign = |_| Failure::new("the reply is not Downey's. Check the address after --to.");
    match response.status {
        200 => serde_json::from_slice(&response.body).map_err(foreign),
        _ => Err(serde_json::from_slice::<Problem>(&response.body).map_err(foreign)?.into()),
    }
}

fn address(text: &str) -> Result<String, &'static str> {
    match TlsArgs::bare(text).rsplit_once(':') {
        Some((host, port)) if !host.is_empty() && port.parse::<u16>().is_ok() => Ok(text.into()),
        _ => Err("give HOST:PORT, such as 127.0.0.1:8080"),
    }
}

pub fn time(text: &str) -> Result<Duration, &'static str> {
    let time = text.parse().map(Duration::from_secs).or_else(|_| humantime::parse_duration(text));
    time.ok().filter(|time| !time.is_zero()).ok_or("give a time such as 500ms, 30s or 5m")
}

/// The HTTP listener of a system that was found through its data folder.
pub struct Holder {
    address: String,
    tls: Option<Tls>,
}

impl Holder {
    pub async fn connect(&self) -> Outcome<Client> {
        Identity::default()
            .present(Client::connect_with(&self.address, self.tls.clone()).await?)
            .await
    }
}

/// The system that runs on the data folder `data`, if one does.
pub fn holder(data: &std::path::Path) -> Option<Holder> {
    #[derive(serde::Deserialize)]
    struct Published {
        pid: i32,
        #[serde(flatten)]
        endpoints: downey_wire::http::Endpoints,
        certificate: Option<PathBuf>,
        key: Option<PathBuf>,
    }

    let published = std::fs::read(data.join("endpoints.json")).unwrap_or_default();
    // A system that has ended leaves the file behind, and another may have its port by now.
    let is_alive = |published: &Published| {
        let process = rustix::process::Pid::from_raw(published.pid.max(0));
        process.is_some_and(|it| {
            rustix::process::test_kill_process(it) != Err(rustix::io::Errno::SRCH)
        })
    };
    let Published { endpoints, certificate, key, .. } =
        serde_json::from_slice(&published).ok().filter(is_alive)?;
    let tls = certificate.map(|certificate| match key {
        Some(key) => Tls::expecting(certificate.clone()).with_certificate(certificate, key),
        None => Tls::expecting(certificate),
    });
    Some(Holder { address: endpoints.http?, tls })
}
