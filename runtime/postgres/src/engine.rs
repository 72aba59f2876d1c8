//! The engines that speak PostgreSQL's protocol, and every statement that is not for all of them.
//!
//! Invariant: an engine is PostgreSQL unless it names itself as another. So no failed look-up can
//! leave a PostgreSQL with asynchronous commits. The other two replicate each commit before they
//! answer, and have nothing to set for that.

use downey_runtime::plex::Purpose;
use tokio_postgres::{Client, Error};

use crate::statements;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Engine {
    Postgres,
    Cockroach,
    Yugabyte,
}

/// Plans must not depend on how large a table was when a member joined. A connection may be idle
/// for any time, but one whose machine has gone must not keep its place or its snapshot for hours.
const POSTGRES_TUNING: &[&str] = &[
    "SET plan_cache_mode = force_generic_plan",
    "SET enable_seqscan = off",
    "SET enable_bitmapscan = off",
    "SET jit = off",
    "SET idle_session_timeout = 0",
    "SET tcp_keepalives_idle = 10; SET tcp_keepalives_interval = 5; SET tcp_keepalives_count = 4",
];

/// [`statements::COMMIT`] changes one table twice, though no row. Without this it is refused.
const COCKROACH_TUNING: &[&str] = &["SET enable_multiple_modifications_of_table = on"];

/// Otherwise new tables are spread by a hash of their keys, and a range of keys is a whole scan.
const YUGABYTE_TUNING: &[&str] = &["SET yb_use_hash_splitting_by_default = off"];

/// Anything less would let a failover lose what has been acknowledged.
const SYNCHRONOUS: &str = "SELECT set_config('synchronous_commit', 'on', false)
    WHERE current_setting('synchronous_commit') IN ('off', 'local', 'remote_write')";
const ASYNCHRONOUS: &str = "SET synchronous_commit = off";

/// This and the next two are only for an engine that [lists its sessions](Engine::lists_sessions).
pub const SESSION: &str = "SELECT pg_backend_pid()::bigint";

pub const HAS_HUNG_UP: &str = "
    SELECT NOT EXISTS (
        SELECT FROM pg_stat_activity, downey_members WHERE incarnation = $1 AND pid = session)";

/// A statement commits only when the message after it arrives. If its member is cut off between the
/// two, it keeps its rows locked, and no timeout of the engine's covers that.
pub const END_STALLED: &str = "
    SELECT pg_terminate_backend(pid) FROM pg_stat_activity
    WHERE datname = current_database() AND usename = session_user
        AND application_name LIKE 'downey %' AND strpos(query, 'downey_') > 0
        AND state = 'active' AND wait_event = 'ClientRead' AND backend_xid IS NOT NULL
        AND query_start < now() - interval '1 second'";

impl Engine {
    /// Finds out what a new connection leads to, and makes it fit for `purpose`.
    pub async fn set_up(client: &Client, purpose: Purpose) -> Result<Self, Error> {
        let product: String = client.query_one(statements::PRODUCT, &[]).await?.try_get(0)?;
        let (engine, tuning) = match product {
            it if it.starts_with("CockroachDB") => (Self::Cockroach, COCKROACH_TUNING),
            it if it.contains("-YB-") => (Self::Yugabyte, YUGABYTE_TUNING),
            _ => (Self::Postgres, POSTGRES_TUNING),
        };
        // Another version may not know them.
        futures_util::future::join_all(tuning.iter().map(|it| client.batch_execute(it))).await;
        client.batch_execute(statements::ISOLATION).await?;
        match (engine, purpose) {
            (Self::Postgres, Purpose::Commits) => client.batch_execute(SYNCHRONOUS).await?,
            (Self::Postgres, Purpose::Boards) => client.batch_execute(ASYNCHRONOUS).await?,
            _ => {}
        }
        Ok(engine)
    }

    /// A distributed engine shows at most the sessions of the node that is asked.
    pub fn lists_sessions(self) -> bool {
        self == Self::Postgres
    }

    /// The weakest isolation under which all of a transaction's reads see one state.
    pub fn begin_snapshot(self) -> &'static str {
        match self {
            Self::Postgres | Self::Yugabyte => "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY",
            Self::Cockroach => "BEGIN ISOLATION LEVEL SERIALIZABLE READ ONLY",
        }
    }
}
