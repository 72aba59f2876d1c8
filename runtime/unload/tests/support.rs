//! A shop's database, and ways to fill and read it.

use std::sync::Arc;

use downey_config::{Dbd, Depth, Name, Source, copybook, read_sources};
use downey_runtime::{Order, Space, Store};
use downey_unload::*;

pub const SHOP: &str = "
 SEGM NAME=CUST,BYTES=8
 FIELD NAME=(CNO,SEQ,U),START=1,BYTES=2
 FIELD NAME=OWED,START=3,BYTES=3,TYPE=P
 SEGM NAME=ORDER,PARENT=CUST,BYTES=3
 FIELD NAME=(ONO,SEQ,M),START=1,BYTES=1
 SEGM NAME=NOTE,PARENT=CUST,BYTES=(12,3)";

pub const LINES: &str = r#"{"segment":"CUST","fields":{"CNO":"1","OWED":-5,"@6":"abc"}}
{"segment":"ORDER","fields":{"ONO":"1","@2":"z"}}
{"segment":"ORDER","fields":{"ONO":"1","@2":"a"}}
{"segment":"ORDER","fields":{"ONO":"A"}}
{"segment":"NOTE","length":6,"fields":{"@3":"\"\u00E9"}}
{"segment":"CUST","fields":{"CNO":"A","OWED":{"hex":"404040"}}}
"#;

pub fn dbd(segments: &str) -> Arc<Dbd> {
    let deck = format!(" DBD NAME=SHOP,ACCESS=HDAM\n{segments}\n DBDGEN\n END\n");
    let report = read_sources(&[Source::new("SHOP", deck)], Depth::Full);
    assert!(!report.has_errors(), "{}", report.render(false));
    report.definitions.dbds[&Name::new("SHOP")].clone()
}

pub fn now<T>(future: impl Future<Output = T>) -> T {
    tokio::runtime::Builder::new_current_thread().build().unwrap().block_on(future)
}

pub struct Database {
    pub store: Store,
    pub mapping: Mapping,
    pub conversion: Option<Conversion>,
}

impl Database {
    pub fn new(mapping: Mapping) -> Self {
        Self { store: Store::in_memory(), mapping, conversion: None }
    }

    pub fn shop() -> Self {
        let shop = Self::new(Mapping::of(&dbd(SHOP)));
        shop.load(LINES).unwrap();
        shop
    }

    /// A database of one segment type, R, which `text` describes.
    pub fn described(bytes: &str, text: &str, selections: &[&str]) -> Result<Self, String> {
        let record = copybook::read("R.cpy", text.as_bytes()).unwrap().remove(0);
        let books = [Copybook { segment: Name::new("R"), record }];
        let selections: Vec<Selection> = selections.iter().map(|s| s.parse().unwrap()).collect();
        let dbd = dbd(&format!(" SEGM NAME=R,BYTES={bytes}"));
        let mapping = Mapping::new(&dbd, &books, &selections, CodePage::default());
        mapping.map(Self::new).map_err(|error| error.to_string())
    }

    pub fn load(&self, file: impl AsRef<[u8]>) -> Result<Vec<u64>, String> {
        let options = LoadOptions { conversion: self.conversion, allow_empty: false };
        let loaded = now(load(&self.store, &self.mapping, file.as_ref(), options));
        loaded.map(|summary| summary.counts).map_err(|error| error.to_string())
    }

    pub fn try_unload(&self, format: Format) -> Result<Vec<u8>, String> {
        let (mut file, options) = (vec![], UnloadOptions { conversion: self.conversion, format });
        let unloaded = now(unload(&self.store, &self.mapping, &mut file, options, drop));
        unloaded.map(|_| file).map_err(|error| error.to_string())
    }

    pub fn unload(&self, format: Format) -> Vec<u8> {
        self.try_unload(format).unwrap()
    }

    pub fn json(&self) -> String {
        String::from_utf8(self.unload(Format::Json)).unwrap()
    }

    /// The values in every generation, whether in use or not.
    pub fn stored(&self) -> Vec<Vec<u8>> {
        let (from, to) = (Space::FIRST_DATABASE.prefix(), Space(1 << 30).prefix());
        let all = now(self.store.begin().range(&from, &to, Order::Ascending, usize::MAX));
        all.unwrap().into_iter().map(|(_, value)| value.to_vec()).collect()
    }
}

/// A line that gives the bytes of a segment.
pub fn raw(segment: &str, data: &[u8]) -> String {
    let data: String = data.iter().copied().map(char::from).collect();
    format!("{}\n", serde_json::json!({ "segment": segment, "data": data }))
}
