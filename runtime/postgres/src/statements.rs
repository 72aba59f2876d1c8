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
//!
//! All of this is SQL that PostgreSQL, CockroachDB and YugabyteDB each document; the rest is in
//! [`crate::engine`]. For CockroachDB, each change within `WITH` has `RETURNING`, and each number
//! that is passed or read is a `bigint`. Only PostgreSQL can make tables and rows in one transaction.

pub const PRODUCT: &str = "SELECT version()";
pub const ISOLATION: &str = "SET default_transaction_isolation = 'read committed'";

/// Each is sent alone. The table that [`VERSION`] reads comes last, so it shows that all are there.
pub const TABLES: [&str; 6] = [
    "CREATE TABLE IF NOT EXISTS downey_entries (key bytea PRIMARY KEY, value bytea NOT NULL)
        WITH (fillfactor = 85)",
    "CREATE TABLE IF NOT EXISTS downey_news (position bigint PRIMARY KEY, news bytea NOT NULL)",
    "CREATE TABLE IF NOT EXISTS downey_members (
        incarnation bigint PRIMARY KEY, name text NOT NULL, card bytea NOT NULL,
        session bigint NOT NULL, beat bigint NOT NULL, heard bigint NOT NULL,
        enrolled timestamptz NOT NULL, fenced timestamptz)",
    "CREATE TABLE IF NOT EXISTS downey_boards (
        incarnation bigint PRIMARY KEY, turn bigint NOT NULL, board bytea NOT NULL)",
    "CREATE TABLE IF NOT EXISTS downey_turns (one int PRIMARY KEY, turn bigint NOT NULL)",
    "CREATE TABLE IF NOT EXISTS downey_plex (
        one int PRIMARY KEY, version bigint NOT NULL, position bigint NOT NULL)",
];

/// It makes both rows or neither. A plex that has been used and has lost one does not begin again.
pub const FIRST_ROWS: &str = "
    WITH turns AS (
        INSERT INTO downey_turns SELECT 1, 0 WHERE NOT EXISTS (SELECT 1 FROM downey_entries)
        ON CONFLICT (one) DO NOTHING RETURNING one)
    INSERT INTO downey_plex SELECT one, $1::bigint, 0 FROM turns";

pub const VERSION: &str = "SELECT version FROM downey_plex";

/// From here on the news is kept for the member, though no other sees it yet.
pub const ENROL: &str = "
    WITH turn AS (UPDATE downey_turns SET turn = turn + 1 WHERE one = 1 RETURNING turn)
    INSERT INTO downey_members
    SELECT turn, $1::text, $2::bytea, $3::bigint, 0, 0, now(), NULL FROM turn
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
///
/// No row is both put and deleted: a batch has one change for each key, and a message's key has a
/// position that no earlier key has.
pub const COMMIT: &str = "
    WITH member AS (
        UPDATE downey_members SET beat = $2, heard = $3 WHERE incarnation = $1 AND fenced IS NULL
        RETURNING 1),
    plex AS (
        UPDATE downey_plex SET position = position + $4::bigint
        WHERE one = 1 AND $4::bigint > 0 AND EXISTS (SELECT 1 FROM member) RETURNING position),
    news AS (INSERT INTO downey_news SELECT position, $5::bytea FROM plex RETURNING 1),
    go AS (SELECT (SELECT position FROM plex) - $4::bigint AS base FROM member),
    put AS (
        INSERT INTO downey_entries
        SELECT p.key, p.value FROM go, unnest($6::bytea[], $7::bytea[]) AS p (key, value)
        UNION ALL
        SELECT m.queue || decode(lpad(to_hex(go.base + m.place), 16, '0'), 'hex') || m.tail, m.value
        FROM go, unnest($8::bytea[], $9::bigint[], $10::bytea[], $11::bytea[])
            AS m (queue, place, tail, value)
        ON CONFLICT (key) DO UPDATE SET value = excluded.value RETURNING 1),
    gone AS (
        DELETE FROM downey_entries WHERE key = ANY ($12::bytea[]) AND EXISTS (SELECT 1 FROM go)
        RETURNING 1)
    SELECT base FROM go";

pub const GET: &str = "SELECT key, value FROM downey_entries WHERE key = ANY ($1::bytea[])";
pub const ASCENDING: &str =
    "SELECT key, value FROM downey_entries WHERE key >= $1 AND key < $2 ORDER BY key LIMIT $3";
pub const DESCENDING: &str =
    "SELECT key, value FROM downey_entries WHERE key >= $1 AND key < $2 ORDER BY key DESC LIMIT $3";

pub const END_SNAPSHOT: &str = "ROLLBACK";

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
    board AS (
        DELETE FROM downey_boards WHERE incarnation IN (SELECT incarnation FROM member) RETURNING 1)
    SELECT beat FROM member";

/// A member that has not appeared within a minute has given up.
pub const TIDY: &str = "
    WITH news AS (
        DELETE FROM downey_news
        WHERE position <= (SELECT min(heard) FROM downey_members WHERE fenced IS NULL) RETURNING 1)
    DELETE FROM downey_members
    WHERE fenced < now() - interval '1 hour'
        OR fenced IS NULL AND beat = 0 AND enrolled < now() - interval '1 minute'
            AND incarnation NOT IN (SELECT incarnation FROM downey_boards)";

pub const RAISE: &str = "
    WITH plex AS (
        UPDATE downey_plex SET position = greatest(position, $1::bigint) WHERE one = 1
        RETURNING position)
    UPDATE downey_turns SET turn = greatest(turn, $1::bigint) FROM plex WHERE one = 1
    RETURNING greatest(turn, plex.position)";

/// These keep out the known ways of differing. They do not show that another engine takes the rest.
#[cfg(test)]
mod tests {
    /// Every statement above, with one blank between words.
    fn statements() -> Vec<String> {
        let source = include_str!("statements.rs").split("#[cfg(test)]").next().unwrap();
        let literals = source.split('"').skip(1).step_by(2);
        literals.map(|text| Vec::from_iter(text.split_whitespace()).join(" ")).collect()
    }

    /// The text up to the parenthesis that it is within.
    fn enclosed(text: &str) -> &str {
        let mut depth = 0;
        let end = text.find(|it| {
            depth += i32::from(it == '(') - i32::from(it == ')');
            depth < 0
        });
        &text[..end.unwrap()]
    }

    #[test]
    fn every_function_is_one_that_all_three_engines_document() {
        let text = statements().join(" ");
        let is_in_word = |it: char| it.is_ascii_alphanumeric() || it == '_';
        let name = |(at, _)| text[..at].rsplit(|it| !is_in_word(it)).next();
        let called = text.match_indices('(').filter_map(name).filter(|it| !it.is_empty());
        let documented = "count decode greatest lpad min now substring to_hex unnest version";
        assert_eq!(std::collections::BTreeSet::from_iter(called), documented.split(' ').collect());
    }

    #[test]
    fn no_statement_has_a_form_that_one_of_them_refuses() {
        let mut changes = 0;
        for text in statements() {
            for foreign in [";", "pg_", "SELECT FROM"] {
                assert!(!text.contains(foreign), "{foreign} in {text}");
            }
            for part in text.split(" AS (").skip(1).map(|rest| enclosed(rest).trim()) {
                if !part.starts_with("SELECT") {
                    assert!(part.contains(" RETURNING "), "{part}");
                    changes += 1;
                }
            }
        }
        assert!(changes > 0);
    }
}
