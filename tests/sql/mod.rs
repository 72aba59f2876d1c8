//! SQL clients.

pub mod client;
#[cfg(feature = "outside-tests")]
mod drivers;
mod searches;
mod sessions;
mod two_phase;

use std::io::Write;

pub use client::Client;

use crate::harness::{Folder, Server};

const SCRIPTS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/sql/scripts");

/// A system with every kind of field, key, index and PCB, and no data.
fn shop() -> Folder {
    let folder = Folder::with_defs(&[("shop.asm", include_str!("shop.asm"))]);
    folder.write("programs/ITEM.cpy", include_str!("ITEM.cpy"));
    folder
}

fn serve_shop(folder: &Folder) -> Server {
    folder.serve(&["--set", "sql.copybooks=SHOPDB.ITEM=programs/ITEM.cpy"])
}

/// A line of a script that starts with a PSB's name and `>` is a query for that PSB's session. Its
/// answer follows it.
fn run_script(name: &str, folder: &Folder) {
    let mut mint = goldenfile::Mint::new(SCRIPTS);
    let (server, mut clients) = (serve_shop(folder), std::collections::BTreeMap::new());
    let script = std::fs::read_to_string(format!("{SCRIPTS}/{name}")).unwrap();
    let mut golden = mint.new_goldenfile(name).unwrap();
    for line in script.lines() {
        if line.is_empty() || line.starts_with("--") {
            writeln!(golden, "{line}").unwrap();
        } else if let Some((psb, query)) = line.split_once("> ").filter(|_| !line.starts_with(' '))
        {
            let client = clients.entry(psb).or_insert_with(|| Client::connect(&server, psb));
            writeln!(golden, "{line}").unwrap();
            client
                .answer(query)
                .lines
                .iter()
                .for_each(|line| writeln!(golden, "  {}", line.trim_end()).unwrap());
        }
    }
}

macro_rules! scripts {
    ($($name:ident)*) => {
        $(#[test]
        fn $name() {
            run_script(stringify!($name), &shop());
        })*
    };
}

scripts!(catalogue changes mistakes numbers queries transactions views);

#[test]
fn organisations() {
    let folder = shop();
    folder.write("defs/bank.asm", include_str!("bank.asm"));
    folder
        .dli(
            "BANK",
            r#"{"call":"ISRT","pcb":"NEWRATES","ssas":["RATE     "],"data":"EU\u0000\u001c"}"#,
        )
        .succeeds();
    run_script("organisations", &folder);
}
