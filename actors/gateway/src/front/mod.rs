//! The gateway: one address of each protocol for a pair or an IMSplex. It keeps nothing but its
//! connections.

mod connect;
pub(crate) mod http;
mod tn3270;

use std::io;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use downey_actors::terminal::{self, Host};
use downey_actors::tls::{self, Doors};
use downey_config::Name;
use downey_config::settings::Settings;
use downey_runtime::Env;
use downey_runtime::env::Listener;
use downey_tls::Tls;
use downey_wire::http::Endpoints;
use downey_xrf::witness::{self, Witness};
use futures_util::future::LocalBoxFuture;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{sleep, timeout};

use crate::delivery::{Keys, LONGEST_HOLD};
use crate::finder::{Asking, BadAddress, Finder};

/// The witness only says whom to ask, and it names an alternate before that can take over. So a
/// takeover does not wait for this.
const WITNESS_INTERVAL: Duration = Duration::from_millis(100);
const WITNESS_PATIENCE: Duration = Duration::from_secs(5);

/// What a gateway stands for, and how.
#[derive(Debug, Clone)]
pub struct Options {
    /// The `HOST:PORT` of each system's HTTP listener.
    pub systems: Vec<String>,
    /// The pair's `xrf.witness`, which names more of them.
    pub witness: Option<String>,
    /// How long a request is held while no system is active.
    pub hold: Duration,
    /// The one datastore name that IMS Connect clients may give. With none, any will do.
    pub datastore: Option<Name>,
    /// A system counts as active only if it has security on. The listeners may then leave loopback.
    pub secured: bool,
    /// A gateway reads `listen`, `tls`, and the `limits` on connections and requests.
    pub settings: Settings,
}

/// Why a gateway cannot run.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "the messages say it")]
pub enum GatewayError {
    #[error("the gateway has no system to stand for. Give HTTP addresses, or --witness.")]
    NoSystems,
    #[error(transparent)]
    Address(#[from] BadAddress),
    #[error("{0}")]
    Witness(String),
    #[error("the hold time is out of range: it takes 10ms to 1h.")]
    Hold,
    #[error(
        "{setting} is {address}, which other machines can reach. Use a loopback address; or give \
         --secured, if the systems have security on; or let anyone in with listen.insecure=true."
    )]
    Exposed { setting: &'static str, address: SocketAddr },
    #[error("cannot listen on {address}: {cause}. Change {setting}, or use --free-ports.")]
    Listen { setting: &'static str, address: SocketAddr, cause: io::Error },
    #[error("TLS001 {0}")]
    Tls(io::Error),
    #[error("the HTTP listener failed: {0}")]
    Http(String),
}

/// What the terminals share.
struct Front {
    options: Options,
    endpoints: Endpoints,
    finder: Finder,
    keys: Keys,
    memory: Arc<Semaphore>,
}

impl Host for Front {
    fn settings(&self) -> &Settings {
        &self.options.settings
    }

    fn reserve(&self, bytes: usize) -> Option<OwnedSemaphorePermit> {
        self.memory.clone().try_acquire_many_owned(bytes.try_into().ok()?).ok()
    }

    fn adopt(&self, _: &str, _: SocketAddr, terminal: LocalBoxFuture<'static, ()>) {
        tokio::task::spawn_local(terminal);
    }
}

/// A gateway whose addresses are bound.
pub struct Gateway {
    front: Arc<Front>,
    witness: Option<Arc<dyn Witness>>,
    http: Box<dyn Listener>,
    connect: Box<dyn Listener>,
    tn3270: Box<dyn Listener>,
}

impl Gateway {
    /// Binds the addresses. It must be called on the [thread](downey_runtime::env::Thread) that
    /// will run the gateway.
    pub fn bind(env: Env, options: Options) -> Result<Self, GatewayError> {
        if options.systems.is_empty() && options.witness.is_none() {
            return Err(GatewayError::NoSystems);
        }
        options.systems.iter().try_for_each(|address| BadAddress::check(address))?;
        if !(Duration::from_millis(10)..=LONGEST_HOLD).contains(&options.hold) {
            return Err(GatewayError::Hold);
        }
        let witness = options.witness.as_ref().map(|url| witness::open(&env, url));
        let witness = witness.transpose().map_err(GatewayError::Witness)?;
        let listen = &options.settings.listen;
        let secure = &options.settings.tls;
        let to_systems =
            (!secure.authority.is_empty()).then(|| Tls::from_files(tls::files(secure)));
        to_systems
            .iter()
            .try_for_each(Tls::check)
            .map_err(|error| GatewayError::Tls(error.into()))?;
        let mut doors = Doors::new(secure, Vec::new());
        let mut bind = |setting: &'static str, address: SocketAddr| {
            if !address.ip().is_loopback() && !listen.insecure && !options.secured {
                return Err(GatewayError::Exposed { setting, address });
            }
            let listener = env.network().listen(address);
            let listener =
                listener.map_err(|cause| GatewayError::Listen { setting, address, cause })?;
            doors.secure(setting.trim_start_matches("listen."), listener).map_err(GatewayError::Tls)
        };
        let http = bind("listen.http", listen.http)?;
        let connect = bind("listen.connect", listen.connect)?;
        let tn3270 = bind("listen.tn3270", listen.tn3270)?;
        let front = Front {
            endpoints: Endpoints {
                http: Some(http.address().to_string()),
                connect: Some(connect.address().to_string()),
                tn3270: Some(tn3270.address().to_string()),
                tls: secure.covered(),
                ..Endpoints::default()
            },
            keys: Keys::new(&env, options.hold),
            finder: Finder::new(env, to_systems, Asking::Always, options.secured),
            memory: Arc::new(
                Semaphore::new(options.settings.limits.input_memory.as_u64() as usize),
            ),
            options,
        };
        Ok(Self { front: Arc::new(front), witness, http, connect, tn3270 })
    }

    /// Where it listens.
    pub fn endpoints(&self) -> &Endpoints {
        &self.front.endpoints
    }

    /// Serves until the future is dropped.
    pub async fn run(self) -> Result<(), GatewayError> {
        let front = &self.front;
        let session = |stream, _| connect::serve(front.clone(), stream);
        let screen = |stream, _| tn3270::serve(front.clone(), stream);
        tokio::select! {
            biased;
            () = follow(front, self.witness.as_deref()) => Ok(()),
            ended = terminal::http::serve(front.clone(), &*self.http, http::configure) => {
                ended.map_err(|fault| GatewayError::Http(fault.to_string()))
            }
            never = terminal::accept(front, &*self.connect, "connect", session) => never,
            never = terminal::accept(front, &*self.tn3270, "tn3270", screen) => never,
        }
    }
}

/// Tells the finder whom to ask, for ever. While the witness is out of reach, that stays as it was.
async fn follow(front: &Front, witness: Option<&dyn Witness>) {
    front.finder.watch(&front.options.systems);
    let Some(witness) = witness else { return std::future::pending().await };
    let mut reported = None;
    loop {
        let trouble = match timeout(WITNESS_PATIENCE, witness.read()).await {
            Ok(Ok(Some(record))) => {
                let members = [record.active].into_iter().chain(record.alternate);
                let named = members.filter_map(|mut member| member.addresses.remove("http"));
                front.finder.watch(&Vec::from_iter(named.chain(front.options.systems.clone())));
                None
            }
            Ok(Ok(None)) => Some("names no system yet".into()),
            Ok(Err(error)) => Some(format!("cannot be read: {error}")),
            Err(_) => Some("does not answer".into()),
        };
        if let Some(trouble) = trouble.as_ref().filter(|_| trouble != reported) {
            tracing::warn!("the witness {trouble}");
        }
        reported = trouble;
        sleep(WITNESS_INTERVAL).await;
    }
}
