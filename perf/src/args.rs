//! The command line of `downey load`.

use std::path::PathBuf;
use std::time::Duration;

use downey_tls::{Tls, TlsArgs};
use downey_wire::connect::Name;
use downey_wire::credentials::Credentials;

use crate::load::{DEFAULT_CLIENTS, DEFAULT_DURATION};
use crate::{Length, Load, LoadError, Report, Target, Workload};

const DEFAULT_HTTP_ADDRESS: &str = "127.0.0.1:8080";
const DEFAULT_DATASTORE: &[u8] = b"IMS1";

/// Sends transactions to a running system, checks every reply, and reports rate and latency.
#[derive(Clone, Debug, clap::Args)]
pub struct LoadArgs {
    /// The system's HTTP listener, which tells where IMS Connect is [default: 127.0.0.1:8080]
    #[arg(long, value_name = "HOST:PORT")]
    to: Option<String>,
    /// The IMS Connect listener, if not the one that the system names
    #[arg(long, value_name = "HOST:PORT", conflicts_with = "http")]
    connect: Option<String>,
    /// The IMS Connect datastore [default: the system's id, or IMS1 with --connect alone]
    #[arg(long, value_name = "NAME", conflicts_with = "http")]
    datastore: Option<Name>,
    /// Send the transactions over HTTP, not IMS Connect
    #[arg(long)]
    http: bool,
    /// Give each HTTP request an idempotency key of its own
    #[arg(long, requires = "http")]
    idempotency_keys: bool,
    /// debit-credit, transfer, balance or mixed for the bank sample, wholesale, or a TOML file
    #[arg(long, short, value_name = "NAME|FILE", default_value = "debit-credit")]
    workload: String,
    /// The scale that the sample was loaded with [default: 1]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    scale: Option<u32>,
    /// Connections, each with one request in flight
    #[arg(long, short, value_name = "N", default_value_t = DEFAULT_CLIENTS)]
    clients: usize,
    /// Start this many requests a second, and count latency from when each was due
    #[arg(long, short, value_name = "PER_SECOND")]
    rate: Option<f64>,
    /// How long to measure, such as 30s or 5m [default: 10s]
    #[arg(long, short, value_name = "TIME", value_parser = parse_time)]
    duration: Option<Duration>,
    /// Measure this many requests instead
    #[arg(long, short = 'n', value_name = "N", conflicts_with = "duration")]
    count: Option<u64>,
    /// How long to run before measuring [default: 1s, or none with --count]
    #[arg(long, alias = "warmup", value_name = "TIME", value_parser = parse_time)]
    warm_up: Option<Duration>,
    /// How long to wait for a reply
    #[arg(long, value_name = "TIME", value_parser = parse_time, default_value = "10s")]
    timeout: Duration,
    /// Threads that share the clients
    #[arg(long, value_name = "N", default_value_t = 1)]
    threads: usize,
    /// Repeat the same random requests
    #[arg(long, value_name = "N")]
    seed: Option<u64>,
    /// Who signs on, with $DOWNEY_PASSWORD [default: $DOWNEY_USER]
    #[arg(long, value_name = "NAME")]
    user: Option<String>,
    /// A file with a token, or with USER:PASSWORD [default: $DOWNEY_CREDENTIALS]
    #[arg(long, value_name = "FILE", conflicts_with = "user")]
    credentials: Option<PathBuf>,
    /// Print the report as JSON
    #[arg(long)]
    pub json: bool,
    #[command(flatten)]
    tls: TlsArgs,
}

/// Runs the load that `args` describes. The caller prints the report.
pub fn run(args: &LoadArgs) -> Result<Report, LoadError> {
    let workload = Workload::named(&args.workload, args.scale)?;
    let (length, default_warm_up) = match args.count {
        Some(count) => (Length::Count(count), Duration::ZERO),
        None => (Length::Time(args.duration.unwrap_or(DEFAULT_DURATION)), Duration::from_secs(1)),
    };
    let (target, tls) = args.target()?;
    Load {
        tls,
        credentials: Credentials::find(args.user.as_deref(), args.credentials.as_deref())?,
        clients: args.clients,
        threads: args.threads,
        rate: args.rate,
        length,
        warm_up: args.warm_up.unwrap_or(default_warm_up),
        timeout: args.timeout,
        seed: args.seed,
        ..Load::new(target, workload)
    }
    .run()
}

impl LoadArgs {
    fn target(&self) -> Result<(Target, Option<(Tls, String)>), LoadError> {
        let to = self.to.as_deref().unwrap_or(DEFAULT_HTTP_ADDRESS);
        let (http_address, tls) = (TlsArgs::bare(to), self.tls.for_address(to)?);
        let (target, has_tls) = match (self.connect.clone(), self.datastore) {
            _ if self.http => {
                let idempotency_keys = self.idempotency_keys;
                (Target::Http { address: http_address.into(), idempotency_keys }, true)
            }
            (Some(address), None) if self.to.is_none() => {
                (Target::Connect { address, datastore: Name::from_bytes(DEFAULT_DATASTORE) }, true)
            }
            (Some(address), Some(datastore)) => (Target::Connect { address, datastore }, true),
            (address, datastore) => {
                Target::complete(http_address, tls.clone(), address, datastore)?
            }
        };
        // A system names its listeners by number, which its certificate may not have.
        let name = self.connect.as_deref().unwrap_or(http_address);
        Ok((target, tls.filter(|_| has_tls).map(|tls| (tls, name.into()))))
    }
}

/// Reads a time with its unit, or a bare number of seconds.
fn parse_time(text: &str) -> Result<Duration, String> {
    let time = match text.parse() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok(),
        Err(_) => humantime::parse_duration(text).ok(),
    };
    time.ok_or_else(|| "give a time such as 500ms, 30s or 5m".into())
}
