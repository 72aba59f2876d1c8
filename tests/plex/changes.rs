//! Online change, on every member or on none.

use serde_json::json;

use super::{Depositors, Plex};
use crate::definitions::{commit, extend_the_bank};
use crate::harness::{Server, assert_has, wait_until};

fn refusal(member: &Server, command: &str) -> String {
    member.client("cmd", &[command]).exits_with(1).stdout
}

#[test]
fn a_new_index_comes_into_force_on_every_member_under_load() {
    let plex = Plex::new();
    let mut members = [1, 2].map(|number| plex.serve(number, &[]));
    let books = Depositors::at(&members.each_ref()).during(|_| {
        extend_the_bank(&plex.folder);
        // One that joins keeps what the others have, whatever its defs/ says.
        let mut late = plex.serve(3, &[]);
        late.wait_for_output("defs/ differs");
        members[0].command("/MOD PREPARE ALL NOQSTOP");
        assert_has(&refusal(&members[1], "/MOD PREPARE ALL"), "prepared on IMS1");
        commit(&members[0]);
        for member in [&members[1], &late] {
            assert_eq!(member.transact("PEEK 50"), "OK 0");
        }
    });
    assert_eq!(members[1].audit(), books);
    members.iter_mut().for_each(|member| drop(member.terminate().succeeds()));
    // Deposits on either member have kept the index.
    let verified = plex.folder.run("db verify", &["--set", &plex.setting()]).succeeds();
    assert_has(&verified, "ACCTDB: segments 100, index entries 100, faults 0");
}

#[test]
fn a_change_ends_with_the_member_that_prepared_it() {
    let plex = Plex::new();
    let [mut master, other] = [1, 2].map(|number| plex.serve(number, &[]));
    extend_the_bank(&plex.folder);
    master.command("/MOD PREPARE ALL");
    let ask = || other.post("/v1/transactions", &[], json!({ "text": "BALANCE 1" }));
    assert_eq!(ask().json()["code"], "DFS3470");
    master.kill();
    wait_until("input to be taken", || ask().status == 200);
    other.command("/MOD PREPARE ALL");
    commit(&other);
    assert_eq!(plex.serve(1, &[]).transact("PEEK 1"), "OK 0");
}

#[cfg(feature = "sql")]
#[test]
fn an_sql_transaction_keeps_its_locks_from_other_members_and_has_one_phase() {
    let plex = Plex::new();
    let [first, second] = [1, 2].map(|number| plex.serve(number, &[]));
    let mut clerk = crate::sql::client::Client::connect(&first, "BANK");
    clerk.rows("BEGIN; UPDATE accounts.account SET balance = 40 WHERE id = 7");
    let mut reader = crate::sql::client::Client::connect(&second, "BANK");
    reader.rows("BEGIN READ ONLY");
    assert_eq!(reader.rows("SELECT sum(balance) FROM accounts.account"), ["0"]);
    std::thread::scope(|scope| {
        let deposit = scope.spawn(|| second.transact("DEBCRED 7 1 1 2"));
        clerk.rows("COMMIT");
        assert_eq!(deposit.join().unwrap(), "OK 42");
    });
    assert_eq!(reader.rows("SELECT sum(balance) FROM accounts.account"), ["0"]);
    reader.rows("COMMIT");
    let vote =
        "BEGIN; UPDATE accounts.account SET balance = 0 WHERE id = 7; PREPARE TRANSACTION 'x'";
    assert_has(&clerk.answer(vote).lines.concat(), "no two-phase commit");
    assert_eq!(reader.rows("SELECT sum(balance) FROM accounts.account"), ["42"]);
}
