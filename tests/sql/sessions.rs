//! Sessions beside each other, beside transactions, and through failures.

use super::Client;
use crate::harness::{Folder, Server, assert_has, wait_for, wait_until};

const ENDLESS: &str = "SELECT count(*) FROM generate_series(1, 9000000000000)";

pub fn add(account: u32, amount: i64) -> String {
    format!("UPDATE account SET balance = balance + {amount} WHERE id = {account}")
}

pub fn bank(server: &Server) -> Client {
    Client::connect(server, "bank")
}

fn wait_until_running(server: &Server, client: &Client) {
    wait_until("the statement to run", || {
        let reply = server.command("QRY ODBM TYPE(THREAD)");
        let mut rows = reply["rows"].as_array().unwrap().iter();
        rows.any(|row| row["Thread"] == client.number() && row["LclStat"] == "ACTIVE")
    });
}

#[test]
fn sql_and_transactions_lose_none_of_each_others_updates() {
    let folder = Folder::bank();
    let mut server = folder.serve(&[]);
    std::thread::scope(|scope| {
        for _ in 0..3 {
            scope.spawn(|| {
                let mut client = bank(&server);
                (0..40).for_each(|_| drop(client.rows(&add(7, 100))));
            });
        }
        (0..40).for_each(|_| assert_has(&server.transact("DEBCRED 7 1 1 1"), "OK"));
    });
    server.kill();
    assert_eq!(folder.serve(&[]).transact("BALANCE 7"), "OK 12040");
}

#[test]
fn a_client_that_dies_or_idles_is_backed_out() {
    let folder = Folder::bank();
    let server = folder.serve(&["--set", "sql.idle_timeout=3s"]);
    let [mut idle, mut dead, mut busy] = [1, 2, 3].map(|account| {
        let mut client = bank(&server);
        client.rows(&format!("BEGIN; {}", add(account, 5)));
        client
    });
    dead.write(b"Q\0\0");
    busy.start(ENDLESS);
    drop((dead, busy));
    for account in 1..=3 {
        assert_eq!(server.transact(&format!("DEBCRED {account} 1 1 1")), "OK 1");
    }
    let answer = idle.read();
    assert_eq!((&*answer.state, answer.closed), ("25P03", true));
}

#[test]
fn a_statement_is_cancelled_only_with_its_secret() {
    let folder = Folder::bank();
    let server = folder.serve(&[]);
    let (mut holder, mut client) = (bank(&server), bank(&server));
    holder.rows(&format!("BEGIN; {}", add(1, 5)));
    client.start(&add(1, 1));
    wait_until("it to wait", || server.metric("downey_lock_waits_total") > 0.0);
    let key = client.key.clone();
    Client::cancel(&server, &[&key[..7], &[!key[7]]].concat());
    holder.rows("COMMIT");
    assert_eq!(client.read().lines, ["UPDATE 1"]);

    holder.rows(&format!("BEGIN; {}", add(1, 5)));
    for query in [ENDLESS, "SELECT pg_sleep(1000)", &add(1, 1)] {
        client.start(query);
        // A request that comes before the statement has begun is void.
        let answer = std::thread::scope(|scope| {
            let reading = scope.spawn(|| client.read());
            wait_until("the answer", || {
                Client::cancel(&server, &key);
                reading.is_finished()
            });
            reading.join().unwrap()
        });
        assert_eq!(answer.state, "57014", "{query}");
    }
    assert_eq!(client.answer(&format!("SET statement_timeout = 20; {ENDLESS}")).state, "57014");
    assert_eq!(client.rows("SELECT 1"), ["1"]);
}

#[test]
fn one_side_of_a_deadlock_is_backed_out() {
    let folder = Folder::bank();
    let server = folder.serve(&[]);
    let (mut older, mut younger) = (bank(&server), bank(&server));
    older.rows(&format!("BEGIN; {}", add(1, 1)));
    younger.rows(&format!("BEGIN; {}; SAVEPOINT s", add(2, 10)));
    older.start(&add(2, 1));
    assert_eq!(younger.answer(&add(1, 10)).state, "40P01");
    assert_eq!(older.read().lines, ["UPDATE 1"]);
    assert_eq!(younger.answer("ROLLBACK TO s").state, "3B001");
    assert_eq!(younger.answer("COMMIT").lines, ["ROLLBACK"]);
    older.rows("COMMIT");
    assert_eq!(younger.rows("SELECT balance FROM account WHERE id <= 2"), ["1", "1"]);
}

#[test]
fn a_long_query_reads_one_moment_and_holds_nobody_up() {
    let folder = Folder::bank();
    let server = folder.serve(&[]);
    let (mut reader, mut writer) = (bank(&server), bank(&server));
    writer.rows("INSERT INTO account (id) SELECT * FROM generate_series(101, 4000)");
    // Far more than the sockets hold, so the query stalls until its client reads on.
    reader.start("SELECT balance, repeat('x', 10000) FROM account");
    while reader.message().unwrap().0 != b'D' {}
    assert_eq!(server.transact("DEBCRED 1 1 1 5"), "OK 5");
    writer.rows("UPDATE account SET balance = 9; DELETE FROM account WHERE id > 3000");
    server.command("/CHECKPOINT");
    let rest = reader.read().rows;
    assert_eq!(rest.len(), 3999);
    assert!(rest.iter().all(|row| row.starts_with("0|")));

    reader.rows("BEGIN READ ONLY; SELECT 1 FROM account WHERE id = 1");
    writer.rows(&add(1, 1));
    assert_eq!(reader.rows("SELECT balance FROM account WHERE id = 1"), ["9"]);
}

#[test]
fn a_portal_gives_its_rows_in_turns() {
    let folder = Folder::bank();
    let server = folder.serve(&[]);
    let mut client = bank(&server);
    client.send(b'P', b"\0SELECT id FROM teller WHERE id > $1\0\0\0");
    client.send(b'B', b"\0\0\0\0\0\x01\0\0\0\x017\0\0");
    client.send(b'E', b"\0\0\0\0\x02");
    client.send(b'E', b"\0\0\0\0\x02");
    client.send(b'S', b"");
    assert_eq!(client.read().lines, ["8", "9", "suspended", "10", "SELECT 1"]);

    // An error backs out its batch, and the rest of that is passed over.
    for query in [&*add(1, 5), "SELECT 1 / 0", &add(2, 5)] {
        client.send(b'P', format!("\0{query}\0\0\0").as_bytes());
        client.send(b'B', &[0; 8]);
        client.send(b'E', &[0; 5]);
    }
    client.send(b'S', b"");
    assert_eq!(client.read().lines, ["UPDATE 1", "ERROR 22012: division by zero"]);
    assert_eq!(client.rows("SELECT sum(balance) FROM account"), ["0"]);
}

#[test]
fn a_prepared_transaction_keeps_its_locks_through_a_crash() {
    let folder = Folder::bank();
    let mut server = folder.serve(&[]);
    for (account, name) in [(1, "keep"), (2, "undo")] {
        bank(&server).rows(&format!("BEGIN; {}; PREPARE TRANSACTION '{name}'", add(account, 100)));
    }
    server.kill();
    let mut server = folder.serve(&[]);
    let mut client = bank(&server);
    let listed = "SELECT gid, owner, database FROM pg_prepared_xacts";
    assert_eq!(client.rows(listed), ["keep|clerk|bank", "undo|clerk|bank"]);
    assert_eq!(client.answer(&add(1, 1)).state, "55P03");
    client.rows("COMMIT PREPARED 'keep'; ROLLBACK PREPARED 'undo'");
    server.kill();
    let server = folder.serve(&[]);
    assert_eq!(
        bank(&server).rows(&format!("{listed}; SELECT balance FROM account WHERE id <= 2")),
        ["100", "0"]
    );
}

#[test]
fn operators_govern_sessions_and_their_data() {
    let folder = Folder::bank();
    let server = folder.serve(&["--set", "sql.connections=2"]);
    let refusal = |psb| Client::try_connect(&server, psb).err().unwrap_or_default();
    assert_eq!([refusal("nothing"), refusal("bank@ims9")], ["3D000", "3D000"]);
    let (mut client, mut other) = (Client::connect(&server, "BANK@ims1"), bank(&server));
    assert_eq!(refusal("bank"), "53300");

    other.start(&format!("BEGIN; {}; {ENDLESS}", add(1, 5)));
    wait_until_running(&server, &other);
    server.command(&format!("UPD ODBM CANCEL({})", other.number()));
    assert_eq!(other.read().state, "57P01");
    assert_eq!(server.transact("BALANCE 1"), "OK 0");

    server.command("UPD ODBM STOP(CONNECTION)");
    assert_eq!(refusal("bank"), "57P03");
    assert_eq!(server.command("QRY ODBM")["rows"][0]["LclStat"], "STOPPED");
    server.command("UPD ODBM START(CONNECTION)");
    wait_for("room for a session", || Client::try_connect(&server, "bank").ok());

    server.command("/DBDUMP DB ACCTDB");
    assert_eq!(client.answer(&add(1, 5)).state, "55000");
    assert_eq!(client.rows("SELECT balance FROM account WHERE id = 1"), ["0"]);
    server.command("/STOP DB ACCTDB");
    assert_eq!(client.answer("SELECT * FROM account").state, "55000");
    server.command("/START DB ACCTDB");
    client.rows(&format!("BEGIN; {}", add(1, 5)));
    server.command("/STOP DB ACCTDB");
    assert_eq!(client.answer("COMMIT").state, "55000");
    server.command("/START DB ACCTDB");
    assert_eq!(server.transact("BALANCE 1"), "OK 0");
}

#[test]
fn an_online_change_waits_for_a_transaction_and_not_for_a_session() {
    const ACCOUNTS: &str = "defs/ACCTDB.dbd";
    let folder = Folder::bank();
    let server = folder.serve(&[]);
    let (mut idle, mut client) = (bank(&server), bank(&server));
    idle.rows(&add(1, 1));
    client.rows(&format!("BEGIN; {}", add(1, 5)));
    folder.write(ACCOUNTS, folder.read(ACCOUNTS).replace("TYPE=P", "TYPE=P,EXTERNALNAME=FUNDS"));
    server.command("/MOD PREPARE ACBLIB");
    assert_has(&server.client("cmd", &["/MOD COMMIT"]).exits_with(1).stdout, "still has it open");
    client.rows("COMMIT");
    crate::definitions::commit(&server);
    assert_eq!(idle.rows("SELECT funds FROM account WHERE id = 1"), ["6"]);
}

#[test]
fn what_is_malformed_or_too_large_is_refused() {
    let folder = Folder::bank();
    let server = folder.serve(&["--set", "sql.memory=8MiB", "--set", "limits.unit_size=1MiB"]);
    for (bytes, state) in
        [(&b"Q\x7f\0\0\0"[..], "54000"), (b"?\0\0\0\x04", "08P01"), (b"B\0\0\0\x05\0", "08P01")]
    {
        let mut client = bank(&server);
        client.write(bytes);
        let answer = client.read();
        assert_eq!((&*answer.state, answer.closed), (state, true), "{bytes:?}");
    }
    let mut client = bank(&server);
    for (query, state) in [
        (format!("SELECT {}1", "1 + ".repeat(9000)), "54001"),
        (format!("SELECT {}1", "1 + ".repeat(3900)), "54001"),
        (format!("SELECT {}1{}", "(".repeat(2000), ")".repeat(2000)), "54001"),
        (format!("SELECT 1{}", " UNION SELECT 1,1".repeat(8100)), "54001"),
        (
            "SELECT repeat('x', 9999) || n FROM generate_series(1, 99999) n ORDER BY 1".into(),
            "53200",
        ),
        ("INSERT INTO account (id) SELECT * FROM generate_series(101, 999999999)".into(), "54000"),
        ("SELECT repeat('x', 999999999)".into(), "54000"),
    ] {
        assert_eq!(client.answer(&query).state, state, "{query:.60}");
    }
    assert_eq!(client.rows("\u{FEFF}sElEcT\tcount(*)\r\nFROM \"Account\";"), ["100"]);
}
