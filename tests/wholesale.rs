//! The wholesale sample, and the workload that drives it.

use serde_json::Value;

use crate::harness::{Folder, assert_has};

#[test]
fn orders_and_payments_tally_and_a_refused_order_leaves_nothing() {
    let folder = Folder::empty();
    folder.run("init", &["--sample", "wholesale"]).succeeds();
    assert_has(&folder.run("check", &[]).succeeds(), "no problems");
    let server = folder.serve(&[]);

    // Items 1 and 2 cost 137 and 174. The discount is 1.37%, and the taxes are 1.37% and 18.37%.
    assert_eq!(server.transact("NEWORDER 1 1 1 2 10 1 1 2 3"), "ORDER 1 TOTAL 2833");
    assert_eq!(server.transact("PAYMENT 1 10 300 250"), "PAID 250");
    for (text, reason) in [
        ("NEWORDER 1 1 1 7 5 10001 1", "there is no item 10001"),
        ("NEWORDER 2 1 1 7 5", "there is no such customer"),
        ("NEWORDER 1 1 1 7 11", "a quantity of 1 to 10"),
        ("NEWORDER 1 1 1 7", "expected NEWORDER"),
        ("PAYMENT 4294967295 1 1 5", "there is no such customer"),
        ("PAYMENT 1 1 1 -5", "expected PAYMENT"),
    ] {
        assert_has(&server.transact(text), reason);
    }
    let tally = "PAID 250,250,250,250 PAYMENTS 1,1 ORDERS 1,1,1 LINES 3,3,3 UNITS 14,14";
    assert_eq!(server.transact("TALLY"), tally);

    let load = server.client("load", &["-w", "wholesale", "-n", "600", "--seed", "1", "--json"]);
    let report: Value = serde_json::from_str(&load.succeeds()).unwrap();
    let count = |reply| report["ok_by_reply"][reply].as_u64().unwrap();
    let (orders, payments) = (count("ORDER {number} TOTAL {number}"), count("PAID {number}"));
    let rollbacks = count("ERROR there is no item 10001");
    assert!(rollbacks > 0 && orders + payments + rollbacks == 600, "{report}");

    let tally = server.transact("TALLY");
    assert_has(&tally, &format!("PAYMENTS {0},{0} ORDERS {1},{1},{1} ", payments + 1, orders + 1));
    for list in tally.split(' ') {
        assert!(list.split(',').all(|figure| list.split(',').next() == Some(figure)), "{tally}");
    }
}
