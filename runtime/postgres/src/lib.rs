//! PostgreSQL as the shared engine of an IMSplex.
//!
//! Every change is one statement that commits by itself, and statements that belong together are
//! pipelined. There is no stored procedure, `LISTEN`, advisory lock or prepared transaction.

mod engine;
pub mod schema;
#[doc(hidden)]
pub mod scratch;
mod servers;
mod session;
mod statements;

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use async_trait::async_trait;
use downey_config::Settings;
use downey_runtime::plex::{Facility, Purpose, Session, Trouble};
use downey_tls::Tls;
use engine::Engine;
use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use servers::Server;
use tokio_postgres::error::SqlState;
use tokio_postgres::{Client, NoTls};
use tokio_postgres_rustls::MakeRustlsConnect;

/// The version of the tables, and of the way in which members use them.
const VERSION: i64 = 1;
const SETUP_TRIES: usize = 5;

/// Lets this process join plexes.
pub fn install() {
    downey_runtime::plex::install(|settings| Ok(Arc::new(Postgres::new(settings)?)));
}

/// Gives the reader of `plex.url` a fuzzer's input. It connects to nothing.
#[doc(hidden)]
pub fn fuzz(url: &str) {
    let mut settings = Settings::default();
    settings.plex.url = url.into();
    let _ = Postgres::new(&settings);
}

struct Postgres {
    servers: Vec<Server>,
    tls: Option<Tls>,
    /// The server that commits go to. A deposed one may still look fit, and its reads are stale.
    chosen: AtomicUsize,
    /// How long a server may take to let a connection in.
    patience: Duration,
}

impl Postgres {
    fn new(settings: &Settings) -> Result<Self, String> {
        let (servers, tls) = servers::read(settings)?;
        let connecting = servers[0].config.get_connect_timeout().copied().unwrap_or_default();
        let patience = settings.plex.timeout.max(connecting);
        Ok(Self { servers, tls, chosen: 0.into(), patience })
    }

    /// Connects to the first server that takes writes. All are asked at once, since one that is
    /// frozen or cut off never says no.
    async fn find(&self, purpose: Purpose) -> Result<(&Server, Client, Engine), Trouble> {
        let tls = self.tls.as_ref().map(Tls::config).transpose();
        let tls =
            tls.map_err(|why| Trouble::Away(format!("PLX001 plex.authority is unfit: {why}")))?;
        let tls = tls.map(|config| MakeRustlsConnect::new((*config).clone()));
        let (chosen, may_choose) =
            (self.chosen.load(Ordering::Relaxed), purpose == Purpose::Commits);
        let attempt = async |at: usize| {
            let opened = open(&self.servers[at], purpose, tls.clone());
            match tokio::time::timeout(self.patience, opened).await {
                Ok(opened) => (at, opened.map_err(|error| causes(&error))),
                Err(_) => (at, Err(format!("it did not answer within {:?}", self.patience))),
            }
        };
        let asked = (0..self.servers.len()).filter(|&at| may_choose || at == chosen);
        let mut attempts: FuturesUnordered<_> = asked.map(&attempt).collect();
        let mut failures = Vec::new();
        while let Some((at, opened)) = attempts.next().await {
            match opened {
                Ok((client, engine)) => {
                    self.chosen.store(at, Ordering::Relaxed);
                    return Ok((&self.servers[at], client, engine));
                }
                Err(cause) => failures.push((&self.servers[at], cause)),
            }
        }
        Err(unusable(failures))
    }
}

fn unusable(mut failures: Vec<(&Server, String)>) -> Trouble {
    failures.sort_by_key(|(server, _)| &server.place);
    let each = failures.iter().map(|(it, cause)| format!("{} cannot be used: {cause}", it.place));
    Trouble::Away(format!(
        "PLX002 the engine at {}. Check plex.url, and that the engine is running.",
        each.collect::<Vec<_>>().join("; and that at ")
    ))
}

async fn open(
    server: &Server,
    purpose: Purpose,
    tls: Option<MakeRustlsConnect>,
) -> Result<(Client, Engine), tokio_postgres::Error> {
    let client = match tls {
        Some(tls) => server.config.connect(tls).await.map(driven)?,
        None => server.config.connect(NoTls).await.map(driven)?,
    };
    let engine = Engine::set_up(&client, purpose).await?;
    Ok((client, engine))
}

fn driven((client, connection): (Client, impl Future + 'static)) -> Client {
    tokio::task::spawn_local(async { drop(connection.await) });
    client
}

/// The version of the store, which is made or finished if need be. None if its row is gone.
async fn version(client: &Client) -> Result<Option<i64>, tokio_postgres::Error> {
    let read = async || {
        let row = client.query_opt(statements::VERSION, &[]).await?;
        row.map(|row| row.try_get(0)).transpose()
    };
    match read().await {
        Ok(None) => {}
        Err(error) if error.code() == Some(&SqlState::UNDEFINED_TABLE) => {
            for table in statements::TABLES {
                despite_rivals(async || client.batch_execute(table).await).await?;
            }
        }
        found => return found,
    }
    despite_rivals(async || client.execute(statements::FIRST_ROWS, &[&VERSION]).await).await?;
    read().await
}

/// Repeats a step in the making of the store, since another member may be taking it too.
async fn despite_rivals<T, E>(step: impl AsyncFn() -> Result<T, E>) -> Result<T, E> {
    for _ in 1..SETUP_TRIES {
        if let Ok(done) = step().await {
            return Ok(done);
        }
    }
    step().await
}

#[async_trait(?Send)]
impl Facility for Postgres {
    async fn connect(&self, purpose: Purpose) -> Result<Box<dyn Session>, Trouble> {
        let (server, client, engine) = self.find(purpose).await?;
        match version(&client).await.map_err(|error| unusable(vec![(server, causes(&error))]))? {
            Some(VERSION) => Ok(Box::new(session::Connection::new(client, engine))),
            Some(found) => Err(Trouble::Refused(format!(
                "PLX006 the plex at {} has format version {found}, and this build reads version \
                 {VERSION}. Nothing was changed. Use the newer Downey that wrote it.",
                server.place
            ))),
            None => Err(damaged("downey_plex")),
        }
    }
}

fn damaged(table: &str) -> Trouble {
    Trouble::Refused(format!("PLX007 the table {table} has lost its row. Restore the database."))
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
