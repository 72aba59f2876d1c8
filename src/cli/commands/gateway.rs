//! `downey gateway`

use std::time::Duration;

use downey_config::settings::Layers;
use downey_config::{Name, Settings};
use downey_gateway::Options;
use downey_runtime::Env;
use serde_json::json;

use crate::cli::process::{self, StopRequest};
use crate::cli::{Failure, Outcome, output};

/// The settings that have an effect on a gateway.
const SETTINGS: &[&str] = &[
    "listen.http",
    "listen.connect",
    "listen.tn3270",
    "listen.hosts",
    "listen.insecure",
    "limits.connections",
    "limits.client_timeout",
    "limits.idle_timeout",
    "limits.input_memory",
    "limits.message_size",
    "tls.certificate",
    "tls.key",
    "tls.authority",
    "tls.plain",
    "tls.client_certificates",
    "tls.handshake_timeout",
    "tls.handshakes",
];

#[derive(clap::Args)]
pub struct Gateway {
    /// The HOST:PORT of each system's HTTP listener; one member of an IMSplex names the others
    #[arg(value_name = "ADDRESS", value_delimiter = ',', required_unless_present = "witness")]
    systems: Vec<String>,
    /// Learn the addresses from the pair's witness: file:PATH or etcd://HOST:PORT/NAME
    #[arg(long, value_name = "URL")]
    witness: Option<String>,
    /// How long a request is held while no system is active
    #[arg(long, value_name = "TIME", default_value = "30s", value_parser = humantime::parse_duration)]
    hold: Duration,
    /// The one datastore name that IMS Connect clients may give [default: any]
    #[arg(long, value_name = "NAME")]
    datastore: Option<Name>,
    /// Serve only systems that have security on, which lets the listeners leave loopback
    #[arg(long)]
    secured: bool,
    /// A setting, such as listen.http=127.0.0.1:8000; may be repeated
    #[arg(long = "set", value_name = "KEY=VALUE")]
    assignments: Vec<String>,
    /// Take any free port for each listener that --set does not give
    #[arg(long)]
    free_ports: bool,
}

impl Gateway {
    pub fn run(self) -> Outcome {
        process::trace("info")?;
        process::raise_open_file_limit();
        let stop = StopRequest::listen(|| ())?;
        let settings = self.settings()?;
        let Self { systems, witness, hold, datastore, secured, .. } = self;
        let options = Options { systems, witness, hold, datastore, secured, settings };
        process::block_on(async {
            let gateway = downey_gateway::Gateway::bind(Env::real(), options)?;
            let (pid, at) = (std::process::id(), gateway.endpoints());
            output::line(
                json!({ "pid": pid, "connect": at.connect, "http": at.http, "tn3270": at.tn3270 }),
            )?;
            tokio::select! {
                ended = gateway.run() => Ok(ended?),
                () = stop.made() => Ok(()),
            }
        })
    }

    fn settings(&self) -> Outcome<Settings> {
        let free =
            ["listen.http=127.0.0.1:0", "listen.connect=127.0.0.1:0", "listen.tn3270=127.0.0.1:0"];
        let layers =
            Layers::default().assignments(if self.free_ports { &free[..] } else { &[] })?;
        let settings = layers.assignments(&self.assignments)?.settings()?;
        let mut keys = self.assignments.iter().filter_map(|given| given.split('=').next());
        match keys.find(|key| !SETTINGS.contains(&key.trim().to_lowercase().as_str())) {
            Some(key) => Err(Failure::new(format_args!(
                "{key} has no effect on a gateway, which takes: {}.",
                SETTINGS.join(", ")
            ))),
            None => Ok(settings),
        }
    }
}
