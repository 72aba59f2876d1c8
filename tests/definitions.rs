//! Definitions that change in a real process.

use std::fs;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use serde_json::json;

use crate::harness::{Books, Connection, Folder, Server, assert_has, wait_until};

const ACCOUNTS: &str = "defs/ACCTDB.dbd";
const CLIENTS: usize = 3;
const RICHEST: &str = "
RICHEST  PCB   TYPE=DB,DBDNAME=ACCTDB,PROCOPT=G,PROCSEQ=BYBAL
         SENSEG NAME=ACCOUNT
         SENSEG NAME=NOTE,PARENT=ACCOUNT
         PSBGEN PSBNAME=RICHEST
         DBD   NAME=BYBAL,ACCESS=INDEX
         SEGM  NAME=ENTRY,BYTES=12
         FIELD NAME=(KEY,SEQ,U),START=1,BYTES=12
         LCHILD NAME=(ACCOUNT,ACCTDB),INDEX=XBAL
         DBDGEN
";

fn edit(folder: &Folder, file: &str, old: &str, new: &str) {
    let text = folder.read(file);
    assert_has(&text, old);
    folder.write(file, text.replace(old, new));
}

/// Gives the accounts a field, an index on their balance and a segment type, and adds a PSB that
/// needs them all and the code `PEEK`.
pub fn extend_the_bank(folder: &Folder) {
    let more = "FIELD NAME=OWNER,START=13,BYTES=20
         FIELD NAME=/SX1
         LCHILD NAME=(ENTRY,BYBAL),POINTER=INDX
         XDFLD NAME=XBAL,SRCH=BALANCE,SUBSEQ=/SX1
         SEGM  NAME=NOTE,PARENT=ACCOUNT,BYTES=40
         DBDGEN";
    edit(folder, ACCOUNTS, "DBDGEN", more);
    folder.write("defs/richest", RICHEST);
    folder.write("defs/peek", "CREATE TRAN NAME(PEEK) SET(PGM(BALANCE))\n");
}

/// Commits the prepared change. On a busy machine a program may be slow to end.
pub fn commit(server: &Server) {
    wait_until("the commit", || {
        let reply = server.post("/v1/commands", &[], json!({ "command": "/MOD COMMIT" })).json();
        assert!(reply["rc"] == 0 || reply["rows"][0]["CC"] == 0xB1, "{reply}");
        reply["rc"] == 0
    });
}

#[test]
fn an_online_change_under_load_fails_no_transaction_and_lasts() {
    let folder = Folder::bank();
    let mut server = folder.serve(&["--set", "regions.count=2"]);
    let (address, stopping) = (server.address("http").to_owned(), AtomicBool::new(false));
    let balances: [AtomicU64; CLIENTS] = Default::default();
    let deposit = |account: usize| {
        let (mut connection, balance) =
            (Connection::open(&address).unwrap(), &balances[account - 1]);
        while !stopping.load(SeqCst) {
            let response = connection.transact(&format!("DEBCRED {account} 1 1 1"), None).unwrap();
            assert_eq!(response.reply(), format!("OK {}", balance.fetch_add(1, SeqCst) + 1));
        }
    };
    std::thread::scope(|scope| {
        let clients: Vec<_> = (1..=CLIENTS).map(|n| scope.spawn(move || deposit(n))).collect();
        let _stop = Stop(&stopping);
        let is_served = || {
            for (balance, client) in balances.iter().zip(&clients) {
                let before = balance.load(SeqCst);
                wait_until("deposits", || {
                    client.is_finished() || balance.load(SeqCst) > before + 5
                });
            }
        };
        is_served();
        extend_the_bank(&folder);
        let shown = server.command("/MOD PREPARE ALL NOQSTOP")["text"].to_string();
        for difference in ["segment NOTE added", "ACCOUNT.OWNER added", "index XBAL added", "PEEK"]
        {
            assert_has(&shown, difference);
        }
        commit(&server);
        for (old, new) in [("BYTES=40", "BYTES=50"), ("BYTES=50", "BYTES=60")] {
            is_served();
            edit(&folder, ACCOUNTS, old, new);
            server.command("/MOD PREPARE ACBLIB NOQSTOP");
            commit(&server);
        }
        is_served();
    });
    let history: u64 = balances.iter().map(|balance| balance.load(SeqCst)).sum();
    server.kill();

    // The files are old again, as on a machine that never got the new ones.
    let stale = Folder::unloaded_bank();
    folder.write(ACCOUNTS, stale.read(ACCOUNTS));
    ["defs/richest", "defs/peek"].iter().for_each(|it| fs::remove_file(folder.join(it)).unwrap());
    let mut server = folder.serve(&[]);
    server.wait_for_output("defs/ differs from the source that online change has stored");
    assert_eq!(server.audit(), Books { sum: history as i64, history });
    assert_eq!(server.transact("PEEK 1"), format!("OK {}", balances[0].load(SeqCst)));
    server.terminate().succeeds();
    assert_has(&folder.run("db verify", &[]).succeeds(), "ACCTDB");
    let replies = folder.dli("RICHEST", &"{\"call\":\"GN\",\"pcb\":\"RICHEST\"}\n".repeat(101));
    let found = replies.succeeds().matches(r#""status":"  ""#).count();
    assert_eq!(found, Folder::ACCOUNTS as usize);
}

/// Ends the clients, also when the test fails.
struct Stop<'f>(&'f AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, SeqCst);
    }
}

#[test]
fn bad_source_is_refused_online_and_at_a_start_until_it_is_restored() {
    let folder = Folder::bank();
    let mut server = folder.serve(&[]);
    extend_the_bank(&folder);
    server.command("/MOD PREPARE ALL");
    commit(&server);
    let good = folder.read(ACCOUNTS);
    for (bad, reason) in [("BYTES=8,TYP=P", "ACCTDB.dbd:6: "), ("BYTES=8,TYPE=X", "field BALANCE")]
    {
        folder.write(ACCOUNTS, good.replace("BYTES=8,TYPE=P", bad));
        assert_has(&server.client("cmd", &["/MOD PREPARE ALL"]).exits_with(1).stdout, reason);
        assert_eq!(server.transact("PEEK 1"), "OK 0");
    }
    server.kill();
    folder.run("serve", &["--free-ports"]).fails_with("field BALANCE");
    folder.write(ACCOUNTS, good);
    assert_eq!(folder.serve(&[]).transact("PEEK 1"), "OK 0");
}

#[test]
fn a_cold_start_imports_what_was_exported() {
    for place in ["rdds", "repo"] {
        let folder = Folder::unloaded_bank();
        let mut server = folder.serve(&["--set", &format!("definitions.autoexport={place}")]);
        server.command("CRE TRAN NAME(PEEK) SET(PGM(BALANCE),NPRI(7))");
        server.command("DEL TRAN NAME(TRANSFER)");
        server.kill();
        for (import, expected) in [("auto", json!(["PEEK", 7])), ("no", json!(["TRANSFER", 1]))] {
            fs::remove_dir_all(folder.join("data")).unwrap();
            let server = folder.serve(&["--set", &format!("definitions.autoimport={import}")]);
            let rows = server.command("QRY TRAN SHOW(NPRI)")["rows"].clone();
            assert_eq!(rows.as_array().unwrap().len(), 4, "{rows}");
            let last = json!([rows[3]["Trancode"], rows[3]["LNPRI"]]);
            assert_eq!(last, expected);
        }
    }
}

#[test]
fn an_export_serves_in_place_of_stage_1() {
    let folder = Folder::bank();
    let shown = |server: &Server| {
        ["TRAN", "PGM", "DB"]
            .map(|of| server.command(&format!("QRY {of} SHOW(DEFN)"))["rows"].take())
    };
    let mut server = folder.serve(&[]);
    let before = shown(&server);
    let file = server.command("EXP DEFN TARGET(RDDS)")["rows"][0]["File"].take();
    server.terminate().succeeds();
    fs::rename(file.as_str().unwrap(), folder.join("defs/STAGE1.asm")).unwrap();
    let server = folder.serve(&[]);
    assert_eq!(shown(&server), before);
    assert_eq!(server.transact("DEBCRED 7 1 1 5"), "OK 5");
}

#[test]
fn a_start_uses_the_checked_definitions_of_the_last_only_while_they_are_true() {
    use std::os::unix::fs::MetadataExt;

    let folder = Folder::bank();
    let cache = folder.join("data/definitions.cache");
    let start = || {
        let server = folder.serve(&[]);
        let codes = server.command("QRY TRAN NAME(*)")["rows"].as_array().unwrap().len();
        assert_eq!(server.transact("BALANCE 1"), "OK 0");
        let file = fs::metadata(&cache).unwrap();
        (codes, file.ino(), file.modified().unwrap())
    };
    let first = start();
    assert_eq!(start(), first, "the cache was written again");

    folder.write("defs/peek", "CREATE TRAN NAME(PEEK) SET(PGM(BALANCE))\n");
    assert_eq!(start().0, first.0 + 1);
    fs::write(&cache, "damaged").unwrap();
    assert_eq!(start().0, first.0 + 1);
    assert_ne!(fs::read(&cache).unwrap(), b"damaged");

    folder.set_key();
    crate::harness::downey(&["key", "apply", folder.path()]).succeeds();
    assert_eq!(folder.serve(&[]).transact("BALANCE 1"), "OK 0");
    assert!(!cache.exists(), "an encrypted folder holds plain definitions");
}
