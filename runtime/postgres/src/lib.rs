//! PostgreSQL as the shared engine of an IMSplex.
//!
//! Every change is one statement that commits by itself, and statements that belong together are
//! pipelined. There is no stored procedure, `LISTEN`, advisory lock or prepared transaction.

#[doc(hidden)]
pub mod scratch;
mod session;
mod statements;

use std::sync::Arc;
use std::time::Duration;

use async_trait::async_trait;
use downey_config::Settings;
use downey_runtime::plex::{Facility, Purpose, Session, Trouble};
use downey_tls::Tls;
use tokio_postgres::config::{Host, SslMode, TargetSessionAttrs};
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, Config, NoTls};
use tokio_postgres_rustls::MakeRustlsConnect;

/// The version of the tables, and of the way in which members use them.
const VERSION: i64 = 1;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);
const SETUP_TRIES: usize = 5;

/// Lets this process join plexes.
pub fn install() {
    downey_runtime::plex::install(|settings| Ok(Arc::new(Postgres::new(settings)?)));
}

struct Postgres {
    config: Config,
    tls: Option<Tls>,
    /// Where it is, without the password.
    place: String,
}

impl Postgres {
    fn new(settings: &Settings) -> Result<Self, String> {
        let mut config: Config = settings.plex.url.parse().map_err(|error| {
            format!(
                "PLX001 plex.url cannot be read: {}. Give it as \
                 postgresql://USER:PASSWORD@HOST:PORT/DATABASE.",
                causes(&error)
            )
        })?;
        config.target_session_attrs(TargetSessionAttrs::ReadWrite);
        config.application_name(format!("downey {}", settings.system.id));
        if config.get_connect_timeout().is_none() {
            config.connect_timeout(CONNECT_TIMEOUT);
        }
        // TLS whose certificate is not checked would only look safe.
        let tls = match (&settings.plex.authority[..], config.get_ssl_mode()) {
            ("", SslMode::Require) => Some(Tls::trusting_machine()),
            ("", _) => None,
            (authority, _) => Some(Tls::trusting(authority)),
        };
        config.ssl_mode(if tls.is_some() { SslMode::Require } else { SslMode::Disable });
        let ports = config.get_ports();
        let hosts = config.get_hosts().iter().enumerate().map(|(at, host)| {
            let port = ports.get(at).or(ports.first()).unwrap_or(&5432);
            match host {
                Host::Tcp(name) => format!("{name}:{port}"),
                Host::Unix(folder) => format!("{}:{port}", folder.display()),
            }
        });
        Ok(Self { place: hosts.collect::<Vec<_>>().join(", "), config, tls })
    }

    async fn open(
        &self,
        purpose: Purpose,
        tls: Option<MakeRustlsConnect>,
    ) -> Result<Client, tokio_postgres::Error> {
        let client = match tls {
            Some(tls) => self.config.connect(tls).await.map(driven)?,
            None => self.config.connect(NoTls).await.map(driven)?,
        };
        let durability = match purpose {
            Purpose::Commits => Some(statements::SYNCHRONOUS),
            Purpose::Boards => Some(statements::ASYNCHRONOUS),
            Purpose::Reads => None,
        };
        for statement in statements::TUNING {
            // Another engine may not know it.
            let _ = client.batch_execute(statement).await;
        }
        if let Some(statement) = durability {
            client.batch_execute(statement).await?;
        }
        Ok(client)
    }
}

fn driven((client, connection): (Client, impl Future + 'static)) -> Client {
    tokio::task::spawn_local(async { drop(connection.await) });
    client
}

/// The version of the store, which is made if there is none.
async fn version(client: &Client) -> Result<i64, tokio_postgres::Error> {
    let mut tries = 1..SETUP_TRIES;
    loop {
        match client.query_one(statements::VERSION, &[]).await {
            Err(error) if error.code() == Some(&SqlState::UNDEFINED_TABLE) => {}
            found => return found?.try_get(0),
        }
        // Another member may be making it too.
        if let Err(error) = client.batch_execute(&statements::tables(VERSION)).await
            && tries.next().is_none()
        {
            return Err(error);
        }
    }
}

#[async_trait(?Send)]
impl Facility for Postgres {
    async fn connect(&self, purpose: Purpose) -> Result<Box<dyn Session>, Trouble> {
        let unusable = |error| {
            Trouble::Away(format!(
                "PLX002 the engine at {} cannot be used: {}. Check plex.url, and that the engine \
                 is running.",
                self.place,
                causes(&error)
            ))
        };
        let tls = self.tls.as_ref().map(Tls::config).transpose();
        let tls =
            tls.map_err(|why| Trouble::Away(format!("PLX001 plex.authority is unfit: {why}")))?;
        let tls = tls.map(|config| MakeRustlsConnect::new((*config).clone()));
        let client = self.open(purpose, tls).await.map_err(unusable)?;
        match version(&client).await.map_err(unusable)? {
            VERSION => Ok(Box::new(session::Connection::new(client))),
            found => Err(Trouble::Refused(format!(
                "PLX006 the plex at {} has format version {found}, and this build reads version \
                 {VERSION}. Nothing was changed. Use the newer Downey that wrote it.",
                self.place
            ))),
        }
    }
}

/// An error with all that led to it, on one line.
fn causes(error: &tokio_postgres::Error) -> String {
    if let Some(refusal) = error.as_db_error() {
        return refusal.message().into();
    }
    let first: &dyn std::error::Error = error;
    let all = std::iter::successors(Some(first), |error| error.source()).map(ToString::to_string);
    all.collect::<Vec<_>>().join(": ")
}
