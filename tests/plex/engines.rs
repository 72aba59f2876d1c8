//! What a member says to each kind of engine. PostgreSQL poses as the others, which shows what they
//! would be sent and that a plex needs no more, but not that they would take it.

use super::{Depositors, Plex};
use crate::harness::{Folder, assert_has};
use crate::two_phase::postgres::Postgres;

fn survives_a_kill_on(product: &str, own_statements: &[&str]) {
    let (folder, engine) = (Folder::bank(), Postgres::new());
    engine.query(&format!(
        "CREATE FUNCTION version() RETURNS text RETURN '{product}';
         ALTER ROLE bank SET search_path = public, pg_catalog;
         ALTER ROLE bank SET log_statement = 'all';
         ALTER ROLE bank SET log_parameter_max_length = 0"
    ));
    let plex = Plex { folder, url: engine.url(), engine };
    plex.folder.run("plex enter", &["--set", &plex.setting()]).succeeds();
    let [mut first, second] = [1, 2].map(|number| plex.serve(number, &["plex.timeout=2s"]));
    let books = Depositors::at(&[&first, &second]).during(|_| {
        first.kill();
        let copy = plex.folder.join("copy").display().to_string();
        plex.folder.run("plex copy", &[&copy, "--set", &plex.setting()]).succeeds();
    });
    assert_eq!(second.audit(), books);

    let sent = plex.engine.log();
    own_statements.iter().for_each(|statement| assert_has(&sent, statement));
    for foreign in ["pg_", "synchronous_commit", "enable_seqscan", "tcp_keepalives"] {
        assert_eq!(sent.lines().find(|line| line.contains(foreign)), None);
    }
}

#[test]
fn one_that_calls_itself_cockroachdb_gets_nothing_that_is_only_postgresql_s() {
    let own = ["SET enable_multiple_modifications_of_table = on", "SERIALIZABLE READ ONLY"];
    survives_a_kill_on("CockroachDB CCL v25.2.0", &own);
}

#[test]
fn one_that_calls_itself_yugabytedb_gets_nothing_that_is_only_postgresql_s() {
    let own = ["SET yb_use_hash_splitting_by_default = off"];
    survives_a_kill_on("PostgreSQL 15.2-YB-2.25.0.0-b0", &own);
}

#[test]
fn any_other_commits_synchronously_whatever_its_default() {
    let plex = Plex::new();
    plex.engine.query(
        "CREATE FUNCTION version() RETURNS text RETURN 'Unheard of';
         ALTER ROLE bank SET search_path = public, pg_catalog;
         ALTER ROLE bank SET synchronous_commit = off;
         ALTER TABLE downey_entries ADD waited text;
         ALTER TABLE downey_entries ALTER waited SET DEFAULT current_setting('synchronous_commit')",
    );
    assert_eq!(plex.serve(1, &[]).transact("DEBCRED 7 1 1 5"), "OK 5");
    let used = "SELECT DISTINCT waited FROM downey_entries WHERE waited IS NOT NULL";
    assert_eq!(plex.engine.query(used), "on");
}

#[test]
fn tables_whose_making_was_cut_short_are_finished() {
    let plex = Plex::new();
    let empty = "TRUNCATE downey_entries, downey_news, downey_members, downey_turns, downey_plex";
    for rest in ["", "DROP TABLE downey_turns, downey_plex"] {
        plex.engine.query(&format!("{empty}; {rest}"));
        Folder::bank().run("plex enter", &["--set", &plex.setting()]).succeeds();
    }
    assert_eq!(plex.serve(1, &[]).transact("DEBCRED 7 1 1 5"), "OK 5");
}
