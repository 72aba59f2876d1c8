//! Any DFSDDLT0 deck, BTS script, DBRC deck, line at the `dli` prompt or code for `explain` is
//! read, or refused.

use std::sync::LazyLock;

use downey_config::{Definitions, Name};

pub static SHOP: LazyLock<Definitions> = LazyLock::new(|| {
    crate::definitions(
        " DBD NAME=SHOP,ACCESS=HDAM
 SEGM NAME=CUST,BYTES=11
 FIELD NAME=(CNO,SEQ,U),START=1,BYTES=3
 FIELD NAME=OWED,START=4,BYTES=2,TYPE=P
 FIELD NAME=AGE,START=6,BYTES=2,TYPE=H
 FIELD NAME=SIZE,START=8,BYTES=4,TYPE=F
 SEGM NAME=NOTE,PARENT=CUST,BYTES=(12,3)
 FIELD NAME=TEXT,START=3,BYTES=9
 DBDGEN",
    )
});

pub fn run(input: &[u8]) {
    downey::fuzz(input, &SHOP.dbds[&Name::new("SHOP")]);
}
