//! Any file is refused at a place, or loads, and then survives a round trip in every format.

use std::sync::LazyLock;

use downey_config::{Name, copybook};
use downey_runtime::Store;
use downey_unload::{CodePage, Copybook, Error, Format, LoadOptions, Mapping, UnloadOptions};

use crate::{definitions, now};

static SHOP: LazyLock<Mapping> = LazyLock::new(|| {
    let shop = definitions(
        " DBD NAME=SHOP,ACCESS=HDAM
 SEGM NAME=CUST,BYTES=8
 FIELD NAME=(CNO,SEQ,U),START=1,BYTES=2
 FIELD NAME=OWED,START=3,BYTES=3,TYPE=P
 SEGM NAME=NOTE,PARENT=CUST,BYTES=(12,3)
 SEGM NAME=ITEM,PARENT=CUST,BYTES=9
 DBDGEN",
    );
    let book = b"01 ITEM. 5 N PIC S999 COMP-3. 5 Z PIC S99V9. 5 T PIC S9(4) COMP OCCURS 2.";
    let record = copybook::read("ITEM", book).unwrap().remove(0);
    let books = [Copybook { segment: Name::new("ITEM"), record }];
    Mapping::new(&shop.dbds[&Name::new("SHOP")], &books, &[], CodePage::default()).unwrap()
});

async fn load(file: &[u8]) -> Result<Store, Error> {
    let store = Store::in_memory();
    downey_unload::load(&store, &SHOP, file, LoadOptions::default()).await.map(|_| store)
}

async fn unload(store: &Store, format: Format) -> Vec<u8> {
    let (mut file, options) = (Vec::new(), UnloadOptions { conversion: None, format });
    downey_unload::unload(store, &SHOP, &mut file, options, drop).await.unwrap();
    file
}

async fn check(input: &[u8]) {
    let store = match load(input).await {
        Ok(store) => store,
        Err(error) => return assert!(matches!(error, Error::Input { .. }), "{error}"),
    };
    let expected = unload(&store, Format::Hd).await;
    for format in [Format::Hd, Format::HdBare, Format::Json, Format::JsonRaw] {
        let copy = load(&unload(&store, format).await).await.unwrap();
        assert_eq!(unload(&copy, Format::Hd).await, expected);
    }
}

pub fn run(input: &[u8]) {
    now(check(input));
}
