//! Any SQL is translated and run, or refused. None meets a fault of Downey's, and none becomes a
//! query that the engine cannot read.

use std::sync::{Arc, LazyLock};

use downey_actors::Hub;
use downey_regions::Application;
use downey_regions::testing::TestSystem;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

const SOURCE: [(&str, &str); 3] = [
    ("system.stage1", " DATABASE DBD=SHOP,ACCESS=UP"),
    (
        "SHOP.dbd",
        " DBD NAME=SHOP,ACCESS=HDAM
 SEGM NAME=CUST,BYTES=22
 FIELD NAME=(CNO,SEQ,U),START=1,BYTES=3
 FIELD NAME=OWED,START=4,BYTES=5,TYPE=P
 FIELD NAME=AGE,START=9,BYTES=2,TYPE=H
 FIELD NAME=MARK,START=11,BYTES=2,TYPE=X
 FIELD NAME=TOWN,START=13,BYTES=10
 SEGM NAME=SALE,PARENT=CUST,BYTES=(16,6)
 FIELD NAME=(SNO,SEQ,U),START=3,BYTES=4,TYPE=F
 FIELD NAME=NOTE,START=7,BYTES=10
 DBDGEN",
    ),
    (
        "SHOP.psb",
        "SHOP PCB TYPE=DB,DBDNAME=SHOP,PROCOPT=A
 SENSEG NAME=CUST
 SENSEG NAME=SALE,PARENT=CUST
 PSBGEN PSBNAME=SHOP",
    ),
];
const CONTENTS: &[u8] = b"insert into cust (cno, owed, age, town) values \
    ('a', 10, 30, 'Leeds'), ('b', -5, 41, 'York'), ('c', 0, 30, ''); \
    insert into sale (cust_cno, sno, note) values ('a', 1, 'pens'), ('a', 2, 'cups'), ('b', 1, 'ink')";
const START: &[u8] = b"\0\x03\0\0user\0clerk\0database\0shop\0\0";

static HUB: LazyLock<Arc<Hub>> = LazyLock::new(|| {
    let system = Box::leak(Box::new(TestSystem::with_source(Application::new(), &SOURCE)));
    let hub = system.hub();
    assert_succeeds(&hub, &[CONTENTS]);
    hub
});

fn packet(kind: &[u8], body: &[u8]) -> Vec<u8> {
    [kind, &(body.len() as u32 + 4).to_be_bytes()[..], body].concat()
}

/// All that a session answers. A client that `hangs_up` ends a statement that runs for long.
fn answers(hub: &Arc<Hub>, queries: &[&[u8]], hangs_up: bool) -> String {
    let (mut client, server) = tokio::io::duplex(usize::MAX);
    let mut sent = packet(b"", START);
    sent.extend(queries.iter().flat_map(|&query| packet(b"Q", &[query, b"\0"].concat())));
    crate::now(async {
        client.write_all(&sent).await?;
        if hangs_up { client.shutdown().await } else { client.write_all(&packet(b"X", b"")).await }
    })
    .unwrap();
    // As deep a stack as a session has.
    std::thread::scope(|scope| {
        let thread = std::thread::Builder::new().stack_size(64 << 20);
        let serve = || downey_sql::fuzz_session(hub, Box::new(server)).unwrap();
        thread.spawn_scoped(scope, serve).unwrap();
    });
    let mut received = Vec::new();
    crate::now(client.read_to_end(&mut received)).unwrap();
    String::from_utf8_lossy(&received).into()
}

fn assert_succeeds(hub: &Arc<Hub>, queries: &[&[u8]]) {
    let said = answers(hub, queries, false);
    let times_ready = said.matches("Z\0\0\0\x05").count();
    assert!(times_ready == queries.len() + 1 && !said.contains("SERROR\0"), "{said:?}");
}

pub fn run(input: &[u8]) {
    // What it changes is backed out, unless it commits.
    let said = answers(&HUB, &[b"begin", input], true);
    for fault in ["\0CXX000\0", "the statement: near ", "the statement: unrecognized token"] {
        assert!(!said.contains(fault), "{said:?}");
    }
}

/// A seed that is refused would leave the rest of its statement untried.
#[test]
fn every_seed_is_carried_out() {
    for seed in crate::quick::seeds("statements") {
        assert_succeeds(&HUB, &[b"begin", &seed]);
    }
}
