//! The tables, and every statement on them.
//!
//! | Table            | A row for each                | Its lock orders                      |
//! |------------------|-------------------------------|--------------------------------------|
//! | `downey_entries` | key                           |                                      |
//! | `downey_plex`    | plex: version, last position  | the batches that have news           |
//! | `downey_news`    | such batch, until it is heard |                                      |
//! | `downey_members` | life of a member              | that life's batches and its fencing  |
//! | `downey_turns`   | plex: last turn               | postings and joins                   |
//! | `downey_boards`  | life that is not fenced       |                                      |
//!
//! Each statement takes its locks in the order member, plex or turns, and then the rest.

pub fn tables(version: i64) -> String {
    format!(
        "CREATE TABLE downey_plex (
             one int PRIMARY KEY, version bigint NOT NULL, position bigint NOT NULL);
         CREATE TABLE downey_turns (one int PRIMARY KEY, turn bigint NOT NULL);
         CREATE TABLE downey_entries (key bytea PRIMARY KEY, value bytea NOT NULL)
             WITH (fillfactor = 85);
         CREATE TABLE downey_news (position bigint PRIMARY KEY, news bytea NOT NULL);
         CREATE TABLE downey_members (
             incarnation bigint PRIMARY KEY, name text NOT NULL, card bytea NOT NULL,
             session bigint NOT NULL, beat bigint NOT NULL, heard bigint NOT NULL,
             enrolled timestamptz NOT NULL, fenced timestamptz);
         CREATE TABLE downey_boards (
             incarnation bigint PRIMARY KEY, turn bigint NOT NULL, board bytea NOT NULL);
         INSERT INTO downey_turns VALUES (1, 0);
         INSERT INTO downey_plex VALUES (1, {version}, 0);"
    )
}

pub const VERSION: &str = "SELECT version FROM downey_plex";

/// Plans must not depend on how large a table was when a member joined. A connection may be idle
/// for any time, but one whose machine has gone must not keep its place or its snapshot for hours.
pub const TUNING: [&str; 7] = [
    "SET default_transaction_isolation = 'read committed'",
    "SET plan_cache_mode = force_generic_plan",
    "SET enable_seqscan = off",
    "SET enable_bitmapscan = off",
    "SET jit = off",
    "SET idle_session_timeout = 0",
    "SET tcp_keepalives_idle = 10; SET tcp_keepalives_interval = 5; SET tcp_keepalives_count = 4",
];

/// Anything less would let a failover lose what has been acknowledged.
pub const SYNCHRONOUS: &str = "SELECT set_config('synchronous_commit', 'on', false)
    WHERE current_setting('synchronous_commit') IN ('off', 'local', 'remote_write')";
pub const ASYNCHRONOUS: &str = "SET synchronous_commit = off";

/// From here on the news is kept for the member, though no other sees it yet.
pub const ENROL: &str = "
    WITH turn AS (UPDATE downey_turns SET turn = turn + 1 WHERE one = 1 RETURNING turn)
    INSERT INTO downey_members
    SELECT turn, $1::text, $2::bytea, pg_backend_pid(), 0, 0, now(), NULL FROM turn
    RETURNING incarnation";

pub const APPEAR: &str = "
    INSERT INTO downey_boards
    SELECT incarnation, 0, ''::bytea FROM downey_members WHERE incarnation = $1 AND fenced IS NULL
    FOR UPDATE";

pub const MEMBERS: &str = "
    SELECT incarnation, name, card FROM downey_members
    WHERE incarnation IN (SELECT incarnation FROM downey_boards) ORDER BY incarnation";

/// The row without a queue has the position.
pub const CENSUS: &str = "
    SELECT NULL::bytea, position FROM downey_plex
    UNION ALL
    SELECT substring(key, 1, 13), count(*) FROM downey_entries WHERE key >= $1 AND key < $2
    GROUP BY substring(key, 1, 13)";

pub const POST: &str = "
    WITH next AS (UPDATE downey_turns SET turn = turn + 1 WHERE one = 1 RETURNING turn)
    UPDATE downey_boards SET board = $2, turn = next.turn FROM next WHERE incarnation = $1
    RETURNING next.turn";

pub const BOARDS: &str = "
    SELECT b.incarnation,
        (SELECT beat FROM downey_members m WHERE m.incarnation = b.incarnation), b.turn, b.board
    FROM downey_boards b WHERE b.incarnation <> $1";

pub const NEWS: &str =
    "SELECT position, news FROM downey_news WHERE position > $1 ORDER BY position";

/// A message's key is its queue's start, its position in eight bytes, and its index.
pub const COMMIT: &str = "
    WITH member AS (
        UPDATE downey_members SET beat = $2, heard = $3 WHERE incarnation = $1 AND fenced IS NULL
        RETURNING 1),
    plex AS (
        UPDATE downey_plex SET position = position + $4::bigint
        WHERE one = 1 AND $4::bigint > 0 AND EXISTS (SELECT FROM member) RETURNING position),
    news AS (INSERT INTO downey_news SELECT position, $5::bytea FROM plex),
    go AS (SELECT (SELECT position FROM plex) - $4::bigint AS base FROM member),
    put AS (
        INSERT INTO downey_entries
        SELECT p.key, p.value FROM go, unnest($6::bytea[], $7::bytea[]) AS p (key, value)
        UNION ALL
        SELECT m.queue || decode(lpad(to_hex(go.base + m.place), 16, '0'), 'hex') || m.tail, m.value
        FROM go, unnest($8::bytea[], $9::bigint[], $10::bytea[], $11::bytea[])
            AS m (queue, place, tail, value)
        ON CONFLICT (key) DO UPDATE SET value = excluded.value),
    gone AS (DELETE FROM downey_entries WHERE key = ANY ($12::bytea[]) AND EXISTS (SELECT FROM go))
    SELECT base FROM go";

pub const GET: &str = "SELECT key, value FROM downey_entries WHERE key = ANY ($1::bytea[])";
pub const ASCENDING: &str =
    "SELECT key, value FROM downey_entries WHERE key >= $1 AND key < $2 ORDER BY key LIMIT $3";
pub const DESCENDING: &str =
    "SELECT key, value FROM downey_entries WHERE key >= $1 AND key < $2 ORDER BY key DESC LIMIT $3";

pub const BEGIN_SNAPSHOT: &str = "BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY";
pub const END_SNAPSHOT: &str = "ROLLBACK";

/// A distributed engine lists only the sessions of the node that is asked.
pub const HAS_HUNG_UP: &str = "
    SELECT version() LIKE 'PostgreSQL%' AND version() NOT LIKE '%-YB-%' AND NOT EXISTS (
        SELECT FROM pg_stat_activity, downey_members WHERE incarnation = $1 AND pid = session)";

/// A statement commits only when the message after it arrives. If its member is cut off between the
/// two, it keeps its rows locked, and no timeout of the engine's covers that.
pub const END_STALLED: &str = "
    SELECT pg_terminate_backend(pid) FROM pg_stat_activity
    WHERE datname = current_database() AND usename = session_user
        AND application_name LIKE 'downey %' AND strpos(query, 'downey_') > 0
        AND state = 'active' AND wait_event = 'ClientRead' AND backend_xid IS NOT NULL
        AND query_start < now() - interval '1 second'";

pub const FENCE: &str = "
    WITH member AS (
        UPDATE downey_members SET fenced = now() WHERE incarnation IN (
            SELECT incarnation FROM downey_members WHERE incarnation = $1 AND beat = $2
            FOR UPDATE SKIP LOCKED)
        RETURNING incarnation)
    DELETE FROM downey_boards WHERE incarnation IN (SELECT incarnation FROM member)";

pub const LEAVE: &str = "
    WITH member AS (
        UPDATE downey_members SET fenced = now() WHERE incarnation = $1
        RETURNING incarnation, beat),
    board AS (DELETE FROM downey_boards WHERE incarnation IN (SELECT incarnation FROM member))
    SELECT beat FROM member";

/// A member that has not appeared within a minute has given up.
pub const TIDY: &str = "
    WITH news AS (
        DELETE FROM downey_news
        WHERE position <= (SELECT min(heard) FROM downey_members WHERE fenced IS NULL))
    DELETE FROM downey_members
    WHERE fenced < now() - interval '1 hour'
        OR fenced IS NULL AND beat = 0 AND enrolled < now() - interval '1 minute'
            AND incarnation NOT IN (SELECT incarnation FROM downey_boards)";

pub const RAISE: &str = "
    WITH plex AS (
        UPDATE downey_plex SET position = greatest(position, $1) WHERE one = 1 RETURNING position)
    UPDATE downey_turns SET turn = greatest(turn, $1) FROM plex
    RETURNING greatest(turn, plex.position)";
